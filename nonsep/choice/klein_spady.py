"""Klein and Spady's (1993) leave-one-out likelihood, binned, with its exact gradient."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from nonsep._typing import Array
from nonsep.choice.fit import plain
from nonsep.errors import ConvergenceError
from nonsep.smoothing.design import Design
from nonsep.smoothing.kernel import convolve, gaussian
from nonsep.smoothing.panel import BLOCK

CELLS = 3  # grid cells to a bandwidth
FARTHEST = 10_000  # cells from the centre; outliers beyond it share the last cell
PRIOR = 0.02  # pseudo-observations of each choice beside every row, so that no probability is 0 or 1

# Quadratic B-spline binning makes the likelihood differentiable. It adds a variance of 1/4 at each end.
_KERNEL = gaussian(np.sqrt(CELLS**2 - 0.5))
_KERNEL /= _KERNEL.max()
_NEAR = _KERNEL[len(_KERNEL) // 2 + np.subtract.outer(np.arange(3), np.arange(3))]
_OFFSETS = np.arange(3)[:, None]


class _Binned:
    """Some rows, each shared among three cells. The two choices lie end to end on one grid, `length` apart."""

    def __init__(self, position: Array, treated: Array, low: float, length: int) -> None:
        nearest = np.rint(position)
        gap = position - nearest
        cell = (nearest - low).astype(np.intp) + _OFFSETS
        self.shares = np.array([0.5 * (0.5 - gap) ** 2, 0.75 - gap**2, 0.5 * (0.5 + gap) ** 2])
        self.slopes = np.array([gap - 0.5, -2 * gap, gap + 0.5])
        self.own = cell + length * treated.astype(np.intp)
        self.other = 2 * cell + length - self.own
        self.size = 2 * length

    def sums(self, cells: Array, values: Array) -> Array:
        return np.bincount(cells.ravel(), (self.shares * values).ravel(), self.size)


def log_likelihood(index: Array, treated: Array, weights: Array) -> tuple[float, Array]:
    """The likelihood at a bandwidth of one, and its derivative with respect to each row's index.

    A row's own weight is left out of its probability, which in a resample removes all its copies.
    """
    position = np.clip(index * CELLS, -FARTHEST, FARTHEST)
    low = float(np.rint(position.min()))
    length = int(np.rint(position.max()) - low) + 2 + len(_KERNEL)  # so that the choices do not blur into each other

    @lru_cache(maxsize=1)
    def binned(start: int) -> _Binned:
        return _Binned(position[start : start + BLOCK], treated[start : start + BLOCK], low, length)

    def blocks() -> Iterator[tuple[slice, _Binned]]:
        return ((slice(start, start + BLOCK), binned(start)) for start in range(0, len(index), BLOCK))

    density = convolve(sum((b.sums(b.own, weights[rows]) for rows, b in blocks()), np.zeros(2 * length)), _KERNEL)
    value, gradient, pull = 0.0, np.empty(len(index)), np.zeros(2 * length)
    for rows, b in blocks():
        weight = weights[rows]
        itself = weight * (_NEAR @ b.shares)
        near_own, near_other = density.take(b.own) - itself, density.take(b.other)
        same = np.maximum((b.shares * near_own).sum(axis=0), 0) + PRIOR
        total = same + (b.shares * near_other).sum(axis=0) + PRIOR
        by_other = -weight / total
        by_same = weight / same + by_other
        value += float(weight @ np.log(same / total))
        pull += b.sums(b.own, by_same) + b.sums(b.other, by_other)
        gradient[rows] = (b.slopes * (by_same * (near_own - itself) + by_other * near_other)).sum(axis=0)
    pull = convolve(pull, _KERNEL)  # on a row, from the probabilities of its neighbours
    for rows, b in blocks():
        gradient[rows] += weights[rows] * (b.slopes * pull.take(b.own)).sum(axis=0)
    return value, CELLS * gradient * (np.abs(position) < FARTHEST)


def klein_spady(
    design: Design, treated: Array, weights: Array, start: Array, axes: Array, bandwidth: float
) -> tuple[Array, float, float]:
    """Coefficients of the shifted columns, bandwidth and likelihood, chosen jointly.

    The coefficients move from `start` along `axes`, each about one standard error long. The bandwidth is from one
    to five times the pilot `bandwidth`: below it the likelihood is rough, and its local maxima are noise.
    """
    used = slice(None) if weights.all() else np.flatnonzero(weights)
    chosen, weight = treated[used], weights[used]
    stretch = 0.3  # the usual standard error of the log bandwidth

    def loss(theta: Array) -> tuple[float, Array]:
        coef = (start + axes @ theta[1:]) / (bandwidth * np.exp(stretch * theta[0]))
        index = design.predict(plain(coef, design))[used]
        value, slopes = log_likelihood(index, chosen, weight)
        by_row = np.zeros(design.n)
        by_row[used] = slopes / (bandwidth * np.exp(stretch * theta[0]))
        return -value, -np.r_[-stretch * slopes @ index, design.total(by_row, shifted=True) @ axes]

    bounds = [(0, np.log(5) / stretch)] + [(None, None)] * axes.shape[1]
    options = {"gtol": 1e-5, "ftol": 1e-14, "maxiter": 500, "maxcor": 30}
    theta = np.zeros(len(bounds))
    for _ in range(4):  # a search that stalls starts afresh from where it stopped
        found = minimize(loss, theta, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        theta = found.x
        if np.abs(found.jac[1:]).max(initial=0) < 0.01:
            break
    else:
        raise ConvergenceError("Klein-Spady did not converge. Try choice='mixture', or normalise another covariate.")
    return start + axes @ found.x[1:], bandwidth * float(np.exp(stretch * found.x[0])), -float(found.fun)
