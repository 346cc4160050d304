"""Penalized least squares from cross-products."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nonsep._typing import Array
from nonsep.errors import DataError
from nonsep.smoothing.criteria import Ridge, reselect, select, undersmoothed
from nonsep.smoothing.design import Design
from nonsep.smoothing.linalg import independent_columns, inverse
from nonsep.smoothing.moments import Moments


@dataclass(frozen=True, eq=False)
class Solution:
    """What is kept of a fit in every bootstrap draw.

    `coef` has two rows: the estimate, and the undersmoothed estimate that bias-robust intervals are built on.
    Adding a column of `null` to them would not change the fitted values.
    """

    coef: Array
    null: Array

    def estimable(self, functional: Array) -> Array:
        """Which rows of `functional` the data determine."""
        return (np.abs(functional @ self.null) <= 1e-5 * (np.abs(functional) @ np.abs(self.null))).all(axis=1)

    def apply(self, functional: Array, check: bool = True) -> Array:
        """Both estimates of each linear functional; with `check`, NaN where it is not estimable."""
        value = self.coef @ functional.T
        return np.where(self.estimable(functional), value, np.nan) if check and self.null.size else value


@dataclass(frozen=True, eq=False)
class Directions:
    """The directions in which coefficients may move, as columns, and the term that owns each."""

    matrix: Array
    owner: Array

    def __getitem__(self, kept: Array) -> Directions:
        return Directions(self.matrix[:, kept], self.owner[kept])


@dataclass(frozen=True, eq=False)
class PenalizedFit:
    """A fit with the matrices that its covariance and degrees of freedom come from."""

    solution: Solution
    moments: Moments
    free: Directions  # unpenalized, redundant ones included
    kept: Array
    wiggly: Directions
    ridge: Ridge
    rho: Array  # log smoothing parameters, a row for each of the two estimates
    chosen: Array  # which of them came from the data
    free_inverse: Array
    tails: Directions  # wiggly too, but open to the undersmoothed estimate alone
    partialled: Array  # the wiggly directions and then those, net of the free ones
    inverses: list[Array]  # of each estimate's penalized cross-products in them
    sizes: Mapping[int, int] = field(default_factory=dict)  # of a series fit's bases
    unrestricted: PenalizedFit | None = None  # a series fit's undersmoothed companion

    @property
    def coef(self) -> Array:
        return self.solution.coef[0]

    @cached_property
    def bread(self) -> Array:
        """For both estimates, ``(X'WX + S)⁻¹`` in terms of the shifted columns."""
        free = self.free.matrix[:, self.kept]
        fixed = free @ self.free_inverse @ free.T
        breads = [
            fixed + self.partialled[:, : len(inv)] @ inv @ self.partialled[:, : len(inv)].T for inv in self.inverses
        ]
        bread = np.stack(breads)
        if self.unrestricted:
            bread[1] = self.unrestricted.bread[1]
        return bread

    @cached_property
    def sensitivity(self) -> Array:
        """`bread`, plus for the reported estimate what the data do to it by moving the smoothing parameters."""
        sensitivity = self.bread.copy()
        if self.chosen.any():
            own = self.partialled[:, : len(self.wiggly.owner)]
            sensitivity[0] += own @ self.ridge.selection_effect(self.rho[0], self.chosen) @ own.T
        return sensitivity

    @cached_property
    def smoother(self) -> Array:
        """The matrix F that maps unpenalized to penalized coefficients, for the wiggly directions."""
        return self.inverses[0] @ self.ridge.gram

    @property
    def used(self) -> Array:
        """Which columns of the design have a coefficient that was estimated, not dropped."""
        return np.count_nonzero(np.hstack([self.free.matrix[:, self.kept], self.wiggly.matrix]), axis=1) > 0

    def term_edf(self, index: int) -> float:
        own = self.smoother.diagonal()[self.wiggly.owner == index]
        return float((self.free.owner[self.kept] == index).sum() + own.sum())

    @property
    def edf(self) -> float:
        return float(self.kept.sum() + self.smoother.trace())

    def directions(self, index: int) -> Array:
        """A term's directions in the undersmoothed estimate, smoothest first."""
        fit = self.unrestricted or self
        return np.hstack([group[group.owner == index].matrix for group in (fit.free[fit.kept], fit.wiggly, fit.tails)])


def unshifted(coef: Array, shift: Array) -> Array:
    """Coefficients of the columns themselves, from those of the shifted columns (second-last axis)."""
    if shift.any():
        coef = coef.copy()
        coef[..., 0, :] -= shift @ coef
    return coef


def solve(
    design: Design,
    moments: Moments,
    n: int,
    method: str,
    *,
    resampled: PenalizedFit | None = None,
    subspaces: Mapping[int, Array] | None = None,
) -> PenalizedFit:
    """Minimise ``Σ w (y - Xβ)² + Σⱼ λⱼ β'Sⱼβ``, choosing λ by "gcv" or "reml", or leaving it out ("none").

    In a resample of the fit `resampled`, its smoothing parameters are the start, and its normalisations stand.
    `subspaces` confines some smooths to given unpenalized directions.
    """
    free, wiggly, tails, fixed = _directions(design, moments, resampled, subspaces or {})
    free_gram = free.matrix.T @ moments.gram
    square = free_gram @ free.matrix
    floor = 1e-24 * n * (design.shift @ free.matrix) ** 2
    allowed = resampled.kept if resampled and not subspaces else np.ones(len(square), dtype=bool)
    kept = independent_columns(square, np.where(allowed, floor, np.inf))
    count = int(kept.sum())
    if n <= count:
        raise DataError(f"There are {n} rows for {count} or more coefficients. Use fewer terms or more data.")
    basis, free_inverse = free.matrix[:, kept], inverse(square[kept][:, kept])
    explained = basis @ (free_inverse @ (basis.T @ moments.xy))
    penalized, size = np.hstack([wiggly.matrix, tails.matrix]), len(wiggly.owner)
    partialled = penalized - basis @ (free_inverse @ (free_gram[kept] @ penalized))
    gram, xy = partialled.T @ moments.gram @ partialled, partialled.T @ moments.xy
    # Rounding must not make the matrix indefinite where other terms span a direction.
    gram[np.diag_indices_from(gram)] += 1e-12 * np.abs((penalized * (moments.gram @ penalized)).sum(axis=0)) + 1e-100
    terms, sizes = np.unique(wiggly.owner, return_counts=True)
    yy = max(moments.yy - float(explained @ moments.xy), 1e-13 * moments.yy)
    ridge = Ridge(gram[:size, :size], xy[:size], yy, tuple(sizes.tolist()), n, count, method)

    rho = np.empty((2, 0))
    if size:
        if method == "none":
            chosen = ridge.limits[0]
        else:
            chosen = reselect(ridge, fixed, resampled.ridge, resampled.rho[0]) if resampled else select(ridge, fixed)
        rho = np.stack([chosen, undersmoothed(ridge, chosen)])
    light = np.exp(rho[1])[np.searchsorted(terms, np.r_[wiggly.owner, tails.owner])]
    inverses = [ridge.inverse(rho[0]), inverse(gram + np.diag(light))] if size else [gram, gram]
    coef = np.stack([explained + partialled[:, : len(inv)] @ (inv @ xy[: len(inv)]) for inv in inverses])
    coef[:, 0] += moments.level - coef @ design.shift

    lost = allowed & ~kept
    null = free.matrix[:, lost] - basis @ (free_inverse @ square[kept][:, lost])
    if null.size:
        size = np.abs(null) * np.sqrt(moments.gram.diagonal())[:, None]
        null[(size < 1e-7 * size.max(axis=0)) & (size > 0)] = 0
    solution = Solution(coef, unshifted(null, design.shift))
    return PenalizedFit(
        solution,
        moments,
        free,
        kept,
        wiggly,
        ridge,
        rho,
        np.isnan(fixed) & (method != "none"),
        free_inverse,
        tails,
        partialled,
        inverses,
    )


def _directions(
    design: Design, moments: Moments, resampled: PenalizedFit | None, subspaces: Mapping[int, Array]
) -> tuple[Directions, Directions, Directions, Array]:
    """Free directions, in the order that decides which of two collinear ones stays; wiggly ones; tails; fixed ρ."""
    free: list[tuple[int, Array]] = []
    wiggly: list[tuple[int, Array]] = []
    tails: list[tuple[int, Array]] = []
    fixed = []
    for index, term in sorted(enumerate(design.terms), key=lambda pair: pair[1].smooth is not None):
        if not (smooth := term.smooth):
            free.append((index, np.eye(term.width)))
            continue
        basis = smooth.basis
        centre = (resampled.moments if resampled and not smooth.control else moments).centres[index]
        centring = np.eye(term.width) - np.outer(basis.unit, centre)
        if smooth.constant:
            free.append((index, basis.unit[:, None]))
        free.append((index, centring @ subspaces.get(index, basis.free)))
        if index in subspaces or not basis.wiggly.size:
            continue
        if smooth.sp == 0:
            free.append((index, centring @ basis.wiggly))
        else:
            wiggly.append((index, centring @ basis.wiggly))
            tails += [(index, centring @ basis.tails.directions)] if basis.tails else []
            fixed.append(np.nan if smooth.sp is None else np.log(smooth.sp))
    return _embed(design, free), _embed(design, wiggly), _embed(design, tails), np.array(fixed)


def _embed(design: Design, blocks: list[tuple[int, Array]]) -> Directions:
    owner = np.array([index for index, block in blocks for _ in range(block.shape[1])], dtype=int)
    matrix, start = np.zeros((design.width, len(owner))), 0
    for index, block in blocks:
        matrix[design.slices[index], start : start + block.shape[1]] = block
        start += block.shape[1]
    return Directions(matrix, owner)
