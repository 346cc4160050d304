"""The directions in which a design's coefficients may move once its smooths are centred, and their penalties.

See "The problem" in docs/math/splines.md.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from nonsep._typing import Array
from nonsep.design.design import Design

# Each pair is a term's index in the design and a matrix of columns that belong to that term.
_TermColumns = list[tuple[int, Array]]


@dataclass(frozen=True, eq=False)
class Directions:
    """Directions of the coefficients, as the columns of `matrix`, with the index of each one's term in `owner`.

    Indexing selects some directions, and adding joins two sets.
    """

    matrix: Array
    owner: Array

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, kept: Array) -> Directions:
        return Directions(self.matrix[:, kept], self.owner[kept])

    def __add__(self, other: Directions) -> Directions:
        return Directions(np.concatenate([self.matrix, other.matrix], 1), np.concatenate([self.owner, other.owner]))


@dataclass(frozen=True, eq=False)
class Space:
    """The coefficients that a design allows, β = Fa + Qb, with the penalty Σⱼ λⱼ Σᵢ dᵢⱼbᵢ².

    Attributes
    ----------
    free
        The unpenalized directions F. Of two that are collinear, the earlier is kept.
    wiggly
        The penalized directions Q.
    tails
        Further penalized directions, from knots in the tails, that only the undersmoothed estimate uses.
    penalties
        The weights d, in the shape (wiggly directions, smoothing parameters). Penalties overlap where a row has
        several entries.
    penalty_owner
        The index of each smoothing parameter's term.
    fixed
        Each log λ that the formula gives, and NaN for each that is to be chosen.
    components
        For each term whose directions are collinear by design, the rows that map coefficients to its components.
    """

    free: Directions
    wiggly: Directions
    tails: Directions
    penalties: Array
    penalty_owner: Array
    fixed: Array
    components: Mapping[int, Array]

    @classmethod
    def of(cls, design: Design, centres: Mapping[int, Array], subspaces: Mapping[int, Array]) -> Space:
        """Build a design's space, with each smooth centred at `centres`, the means of its basis functions.

        `subspaces` confines some smooths to the given directions, which are then unpenalized. Both are keyed by term.
        """
        free = [
            (index, np.eye(term.width))
            for index, term in enumerate(design.terms)
            if not (term.smooth or term.is_absorbed or term.is_offset)
        ]
        wiggly: _TermColumns = []
        tails: _TermColumns = []
        penalties: _TermColumns = []
        fixed: list[float] = []
        components = {}
        for index, term in enumerate(design.terms):
            smooth = term.smooth
            if not smooth:
                continue
            basis = smooth.basis
            centring = np.eye(term.width) - np.outer(basis.unit, centres[index])
            if smooth.sp == 0 and basis.kind == "steps" and basis.penalties is not None:
                # The steps span the spline, and are far from collinear.
                free.append((index, centring @ basis.wiggly[:, basis.penalties[:, -1] > 0]))
                continue
            if smooth.keeps_constant:
                free.append((index, basis.unit[:, None]))
            free.append((index, centring @ subspaces.get(index, basis.free)))
            if index in subspaces or not basis.wiggly.size:
                continue
            if smooth.sp == 0:
                free.append((index, centring @ basis.wiggly))
                continue
            wiggly.append((index, centring @ basis.wiggly))
            if basis.tails:
                tails.append((index, centring @ basis.tails.directions))
            if basis.components is not None:
                components[index] = _embed(design, [(index, basis.components.T)]).matrix.T
            weights = np.ones((basis.wiggly.shape[1], 1)) if basis.penalties is None else basis.penalties
            penalties.append((index, weights))
            fixed += [np.nan if smooth.sp is None else np.log(smooth.sp)] * weights.shape[1]
        wiggly_directions = _embed(design, wiggly)
        penalized_rows = {index: wiggly_directions.owner == index for index, _ in penalties}
        return cls(
            _embed(design, free),
            wiggly_directions,
            _embed(design, tails),
            _side_by_side(penalties, penalized_rows, len(wiggly_directions)),
            _owners(penalties),
            np.array(fixed),
            components,
        )

    @property
    def spanning(self) -> Directions:
        """Return the free and wiggly directions, but of a spline with steps only the steps, which span the rest.

        With them all, rounding could make a redundant direction pass for an independent one.
        """
        directions = self.free + self.wiggly
        for index in self.components:
            steps_penalty = self.penalties[:, self.penalty_owner == index][:, -1]
            directions = directions[directions.owner != index] + self.wiggly[steps_penalty > 0]
        return directions

    def recentred(self, design: Design, centres: Mapping[int, Array]) -> Space:
        """Return the space with some smooths centred at other means, by term. They must have no constant direction."""
        if not centres:
            return self
        units, means = np.zeros((2, len(centres), design.width))
        for row, (index, centre) in enumerate(centres.items()):
            smooth, span = design.terms[index].smooth, design.slices[index]
            assert smooth
            units[row, span] = smooth.basis.unit
            means[row, span] = centre
        return self.transformed(lambda matrix: matrix - units.T @ (means @ matrix))

    def transformed(self, transform: Callable[[Array], Array]) -> Space:
        """Return the space with a linear map applied to all its directions, and with the same penalties."""
        groups = (self.free, self.wiggly, self.tails)
        free, wiggly, tails = (Directions(transform(group.matrix), group.owner) for group in groups)
        return Space(free, wiggly, tails, self.penalties, self.penalty_owner, self.fixed, self.components)

    def by_penalty(self, by_term: Mapping[int, float]) -> Array | None:
        """Repeat each term's value for each of its smoothing parameters. Return None if `by_term` is empty."""
        return np.array([by_term[index] for index in self.penalty_owner]) if by_term else None


def _embed(design: Design, parts: _TermColumns) -> Directions:
    """Turn directions within single terms into directions of all the design's coefficients, by padding with zeros."""
    return Directions(_side_by_side(parts, dict(enumerate(design.slices)), design.width), _owners(parts))


def _owners(parts: _TermColumns) -> Array:
    """Return the index of the term that each column belongs to, with the parts side by side."""
    return np.array([index for index, columns in parts for _ in range(columns.shape[1])], dtype=int)


def _side_by_side(parts: _TermColumns, rows: Mapping[int, slice | Array], height: int) -> Array:
    """Return a matrix of `height` rows that holds the parts' columns in turn, each in its term's `rows`."""
    matrix = np.zeros((height, sum(columns.shape[1] for _, columns in parts)))
    start = 0
    for index, columns in parts:
        matrix[rows[index], start : start + columns.shape[1]] = columns
        start += columns.shape[1]
    return matrix
