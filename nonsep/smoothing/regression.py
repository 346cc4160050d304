"""The smoothing engine's entry point, and the series fit whose sizes cross-validation chooses."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from nonsep._typing import Array
from nonsep.smoothing.design import Design
from nonsep.smoothing.moments import Moments, cross_products
from nonsep.smoothing.penalized import PenalizedFit, Solution, solve, unshifted


def regress(
    design: Design, y: Array, weights: Array, method: str, resampled: PenalizedFit | None = None
) -> PenalizedFit:
    """Fit an additive model by "gcv", "reml" or "series"."""
    moments = cross_products(design, y, weights)
    n = design.n if resampled else int(np.count_nonzero(weights))
    if method == "series":
        return _series(design, moments, y, weights, n, resampled)
    return solve(design, moments, n, method, resampled=resampled)


class Projection:
    """Least-squares residuals of any variable on one design, with its splines unpenalized."""

    def __init__(self, design: Design, weights: Array) -> None:
        self._design, self._weights = design, weights
        fit = solve(design, cross_products(design, np.zeros(design.n), weights), design.n, "none")
        self._bread = unshifted(fit.bread[0], design.shift)

    def residuals(self, values: Array) -> Array:
        return values - self._design.predict(self._bread @ self._design.total(self._weights * values, shifted=True))


def leave_one_out(design: Design, y: Array, weights: Array, fits: list[PenalizedFit]) -> Array:
    """Each fit's weighted sum of squared leave-one-out errors. In a resample, all copies of a row leave."""
    loss = np.zeros(len(fits))
    breads = []
    for fit in fits:
        basis = fit.free.matrix[:, fit.kept]
        breads.append((basis @ np.linalg.cholesky(fit.free_inverse)).T)
    for rows in design.blocks(weights):
        panel, weight = design.panel(rows), weights[rows]
        for i, (fit, root) in enumerate(zip(fits, breads, strict=True)):
            scaled = panel.combine(root)
            room = 1 - weight * np.einsum("ij,ij->j", scaled, scaled)
            error = (y[rows] - design.combine(panel, fit.coef)) / np.maximum(room, 1e-6)
            loss[i] += weight @ error**2
    return loss


def _series(
    design: Design, moments: Moments, y: Array, weights: Array, n: int, resampled: PenalizedFit | None
) -> PenalizedFit:
    """Choose each smooth's number of knots in turn, until no change lowers the leave-one-out error."""
    bases = {
        i: term.smooth.basis
        for i, term in enumerate(design.terms)
        if term.smooth and term.smooth.sp is None and term.smooth.basis.wiggly.size
    }
    if not bases:
        return solve(design, moments, n, "none", resampled=resampled)
    subspace = cache(lambda i, size: bases[i].subspace(size))

    def fit_with(sizes: dict[int, int]) -> PenalizedFit:
        subspaces = {i: subspace(i, size) for i, size in sizes.items()}
        return solve(design, moments, n, "none", resampled=resampled, subspaces=subspaces)

    sizes = dict(resampled.sizes) if resampled else dict.fromkeys(bases, 2)
    settled, turn = 0, 0
    while settled < len(bases):
        index = list(bases)[turn % len(bases)]
        room = (n - design.width + sum(basis.width for basis in bases.values())) // 2 - sum(sizes.values())
        options = range(2, min(bases[index].size, sizes[index] + max(room, 0)) + 1)
        loss = leave_one_out(design, y, weights, [fit_with({**sizes, index: size}) for size in options])
        better = loss.min() < loss[sizes[index] - 2] * (1 - 1e-10)
        sizes[index] = options[int(loss.argmin())] if better else sizes[index]
        settled, turn = 1 if better else settled + 1, turn + 1
    fit = fit_with(sizes)
    full = solve(design, moments, n, "none", resampled=resampled.unrestricted if resampled else None)
    solution = Solution(np.stack([fit.coef, full.solution.coef[1]]), full.solution.null)
    return replace(fit, solution=solution, sizes=sizes, unrestricted=full)
