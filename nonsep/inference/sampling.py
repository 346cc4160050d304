"""How the rows were sampled, and so how the variance of a sum of scores is estimated."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from scipy import sparse

from nonsep._typing import Array, Rows
from nonsep.smoothing.linalg import independent_columns
from nonsep.smoothing.panel import BLOCK, Panel, row_blocks, stack


@dataclass(frozen=True, eq=False)
class Piece:
    """Some scores for a block of rows: columns times a residual, or the columns alone.

    `edf` is the number of parameters behind the residual, for the small-sample factor. `pooled` says
    that a classical covariance may take the residual's variance to be constant.
    """

    columns: Panel
    residual: Array | None = None
    edf: float = 1.0
    pooled: bool = True

    @property
    def is_classical(self) -> bool:
        return self.pooled and self.residual is not None


class Scores:
    """Each row's contribution to some estimating equations, before weighting, made a block at a time."""

    def __init__(self, block: Callable[[Rows], list[Piece]], block_size: int = BLOCK) -> None:
        self.block = block
        self.block_size = block_size
        self.meat: Array | None = None

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))


@dataclass(frozen=True, eq=False)
class Sampling:
    """`cov_type` is "robust", "HC0", "nonrobust" or "cluster". `sample` has ``same_rows(other)``."""

    cov_type: str
    weights: Array
    clusters: Array | None
    use_t: bool
    sample: Any

    @property
    def n(self) -> int:
        return len(self.weights)

    @property
    def groups(self) -> int:
        """The number of independent units."""
        return self.n if self.clusters is None else int(self.clusters.max()) + 1

    @property
    def description(self) -> str:
        if self.cov_type == "cluster":
            return f"clustered ({self.groups:,} clusters)"
        return "classical" if self.cov_type == "nonrobust" else "robust to heteroskedasticity"

    def matches(self, other: Sampling) -> bool:
        if self.clusters is None or other.clusters is None:
            return self.cov_type == other.cov_type
        return np.array_equal(self.clusters, other.clusters)

    def meat(self, scores: Sequence[Scores], visit: Callable[[Rows, list[Piece]], None] | None = None) -> Array:
        """The covariance of the weighted sums of all these scores. `visit` sees each block on the way."""
        if len(scores) == 1 and scores[0].meat is not None and not visit:
            return scores[0].meat

        def blocks() -> Iterator[tuple[Rows, list[Piece]]]:
            order = None if self.clusters is None else np.argsort(self.clusters, kind="stable")
            for block in row_blocks(self.n, size=max(s.block_size for s in scores)):
                rows = block if order is None else order[block]
                pieces = [piece for s in scores for piece in s.block(rows)]
                if visit:
                    visit(rows, pieces)
                yield rows, pieces

        meat = self._classical(blocks()) if self.cov_type == "nonrobust" else self._robust(blocks())
        if len(scores) == 1:
            scores[0].meat = meat
        return meat

    def likelihood_bread(self, inverse_information: Array, scores: Scores) -> Array:
        """The map from likelihood scores to estimates. For a classical covariance it is adjusted, so that the
        sandwich equals the inverse information while correlations with other scores are kept."""
        if self.cov_type != "nonrobust":
            return inverse_information
        used = independent_columns(inverse_information)
        root = np.linalg.cholesky(inverse_information[np.ix_(used, used)])
        half = np.linalg.solve(root, inverse_information[used]).T
        roots, vectors = np.linalg.eigh(half.T @ self.meat([scores]) @ half)
        return half @ (vectors / np.sqrt(np.maximum(roots, 1e-8))) @ vectors.T @ half.T

    def _scaled(self, rows: Rows, pieces: list[Piece]) -> tuple[Panel, Array]:
        weight, multipliers = self.weights[rows], []
        for piece in pieces:
            factor = np.sqrt(1.0 if self.cov_type == "HC0" else self.n / max(self.n - piece.edf, 1))
            multipliers.append(factor * weight if piece.residual is None else factor * weight * piece.residual)
        return stack([piece.columns for piece in pieces], multipliers)

    def _robust(self, blocks: Iterator[tuple[Rows, list[Piece]]]) -> Array:
        meat: Any = 0.0
        carried, open_cluster = np.empty(0), -1
        for rows, pieces in blocks:
            panel, position = self._scaled(rows, pieces)
            if self.clusters is not None:
                codes = self.clusters[rows]
                panel = _cluster_sums(panel, codes)
                ends = np.zeros((panel.dense.shape[1], 2))
                ends[0, 0] = ends[-1, 1] = 1
                first, last = panel.total(ends).T
                if codes[0] == open_cluster:  # it began in an earlier block
                    meat += np.outer(carried, first) + np.outer(first, carried)
                    last = last + carried * (codes[0] == codes[-1])
                carried, open_cluster = last, codes[-1]
            meat += panel.cross(panel)
        if self.clusters is not None:
            meat *= self.groups / (self.groups - 1) * (self.n - 1) / self.n
        return meat[np.ix_(position, position)]

    def _classical(self, blocks: Iterator[tuple[Rows, list[Piece]]]) -> Array:
        """Residuals have constant covariances. Scores that are not of that form keep the robust estimate."""
        gram: Any = 0.0
        products: Any = 0.0
        robust: Any = 0.0
        for rows, pieces in blocks:
            root = np.sqrt(self.weights[rows])
            panel, position = stack([piece.columns for piece in pieces], [root] * len(pieces))
            residuals = np.array([root * (0.0 if p.residual is None else p.residual) for p in pieces])
            gram += panel.cross(panel)
            products += residuals @ residuals.T
            if not all(piece.is_classical for piece in pieces):
                scaled = self._scaled(rows, pieces)[0]
                robust += scaled.cross(scaled)
        owner = np.repeat(np.arange(len(pieces)), [piece.columns.width for piece in pieces])
        root_df = np.sqrt([max(self.n - piece.edf, 1) for piece in pieces])
        order = np.ix_(position, position)
        meat = gram[order] * (products / np.outer(root_df, root_df))[np.ix_(owner, owner)]
        plain = np.array([not piece.is_classical for piece in pieces])[owner]
        return np.where(plain | plain[:, None], robust[order], meat) if plain.any() else meat


def _cluster_sums(panel: Panel, sorted_codes: Array) -> Panel:
    starts = np.flatnonzero(np.r_[True, sorted_codes[1:] != sorted_codes[:-1]])
    dense = np.add.reduceat(panel.dense, starts, axis=1)
    if panel.sparse is None:
        return Panel(dense)
    count = len(sorted_codes)
    member = sparse.csc_array((np.ones(count), np.arange(count), np.r_[starts, count]), (count, len(starts)))
    return Panel(dense, (panel.sparse @ member).tocsr())
