"""Scores: each row's contribution to some estimating equations, before weighting."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cloudpickle
import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset
from nonsep.matrices.regressors import Regressors


@dataclass(frozen=True, eq=False)
class ScorePart:
    """Some scores for a block of rows: `columns` times a `residual`, or the columns alone.

    `edf` is the number of parameters behind the residual, for the small-sample factor; `sandwich` fills it in.
    `may_be_homoskedastic` says that a classical covariance may take the residual's variance to be constant.
    """

    columns: Regressors
    residual: Array | None = None
    edf: float = 1.0
    may_be_homoskedastic: bool = True

    @property
    def is_classical(self) -> bool:
        """Return whether a classical covariance treats these scores as a homoskedastic regression's."""
        return self.may_be_homoskedastic and self.residual is not None


class Scores:
    """The scores of every row of a dataset, as a function of its blocks, with what is known of their covariance.

    Attributes
    ----------
    pieces
        The function that gives a block's scores.
    is_wide
        Whether absorbed fixed effects make the scores too many for their covariance to be formed.
    stated_meats
        The span of each group of scores whose covariance theory gives, with that covariance. Such a group is
        uncorrelated with the rest of these scores.
    has_stand_in_residuals
        Whether some equations hold among part of the rows, and give the other rows a stand-in for their residual.
    meat
        The covariance of their weighted sums, once a pass has found it.
    joint_meats
        The covariance of other scores and then these, by the other scores.
    """

    def __init__(
        self,
        data: Dataset,
        pieces: Callable[[Block], list[ScorePart]],
        is_wide: bool = False,
        stated_meats: Sequence[tuple[slice, Array]] = (),
        has_stand_in_residuals: bool = False,
    ) -> None:
        self.data = data
        self.pieces = pieces
        self.is_wide = is_wide
        self.stated_meats = stated_meats
        self.has_stand_in_residuals = has_stand_in_residuals
        self.meat: Array | None = None
        self.joint_meats: dict[tuple[Scores, ...], Array] = {}

    @cached_property
    def width(self) -> int:
        """Return the number of scores in each row."""
        if self.meat is not None:
            return len(self.meat)
        return sum(piece.columns.width for piece in self.pieces(self.data.preview.block(slice(1))))

    @cached_property
    def has_classical_piece(self) -> bool:
        """Return whether a classical covariance would treat some of the scores as a homoskedastic regression's."""
        return any(piece.is_classical for piece in self.pieces(self.data.preview.block(slice(1))))

    def projected(self, loading: Array, block: Block) -> list[ScorePart]:
        """Return a block's pieces with their parts of ``loading @ scores`` in place of their columns.

        `loading` has the shape (estimates, scores). A later piece on which it is zero is left out.
        """
        pieces = self.pieces(block)
        parts = np.split(loading, np.cumsum([piece.columns.width for piece in pieces])[:-1], axis=1)
        return [
            replace(piece, columns=Regressors(piece.columns.combine(part)))
            for piece, part in zip(pieces, parts, strict=True)
            if part.any() or part is parts[0]
        ]

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(self.__dict__))

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))
