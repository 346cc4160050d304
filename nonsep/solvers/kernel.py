"""Kernel regression on binned data, whose cost is linear in the number of rows, and weighted quantiles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.errors import IdentificationError
from nonsep.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Bins:
    """Linear binning, which shares each row between the two points of an even `grid` that lie around its value.

    Attributes
    ----------
    left
        The position in the grid of the lower of each row's two points.
    share
        The share of each row that goes to the upper point.
    """

    grid: Array
    left: Array
    share: Array

    @classmethod
    def of(cls, x: Array, size: int, low: float | None = None, high: float | None = None) -> Bins:
        """Bin `x` on `size` points from `low` to `high`, by default its range. Values outside go to the nearer end."""
        low = x.min() if low is None else low
        high = x.max() if high is None else high
        position = np.clip((x - low) * ((size - 1) / (high - low)), 0, size - 1)
        left = np.minimum(position.astype(np.intp), size - 2)
        return cls(np.linspace(low, high, size), left, position - left)

    @property
    def spacing(self) -> float:
        """Return the distance between neighbouring points of the grid."""
        return float(self.grid[1] - self.grid[0])

    def sums(self, values: Array) -> Array:
        """Return the total that each point of the grid receives from `values`, which has one value for each row."""
        upper = np.bincount(self.left, values * self.share, len(self.grid))
        return np.bincount(self.left, values, len(self.grid)) - upper + np.roll(upper, 1)

    def interpolate(self, values: Array) -> Array:
        """Interpolate linearly from `values`, which has one value for each point of the grid, to each row."""
        interpolated: Array = values.take(self.left) + self.share * np.diff(values).take(self.left)
        return interpolated


def weighted_quantiles(values: Array, weights: Array, shares: Any) -> Array:
    """Return the quantiles at the probabilities `shares`, interpolated between the midpoints of the values' weights."""
    if weights.min() == weights.max():
        return np.asarray(np.quantile(values, shares, method="hazen"))
    order = np.flatnonzero(weights)[np.argsort(values[weights != 0])]
    midpoints = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.asarray(np.interp(shares, midpoints, values[order]))


def quartic_kernel(bandwidth: float) -> Array:
    """Return the quartic kernel's weights on a grid, which sum to one. `bandwidth` is its half-width in grid steps."""
    reach = int(bandwidth)
    weights = (1 - (np.arange(-reach, reach + 1) / bandwidth) ** 2) ** 2
    kernel: Array = weights / weights.sum()
    return kernel


def gaussian_kernel(bandwidth: float) -> Array:
    """Return the Gaussian kernel's weights on a grid, which sum to one.

    `bandwidth` is its standard deviation in grid steps. It is cut off six standard deviations from the centre.
    """
    steps = int(np.ceil(6 * bandwidth))
    weights = np.exp(-0.5 * (np.arange(-steps, steps + 1) / bandwidth) ** 2)
    kernel: Array = weights / weights.sum()
    return kernel


def convolve(values: Array, kernel: Array) -> Array:
    """Smooth values on a grid with a centred kernel, taking them as zero beyond its ends. The length is unchanged."""
    return np.convolve(values, kernel)[len(kernel) // 2 :][: len(values)]


def local_polynomial(grid: Array, counts: Array, bandwidth: float, degree: int) -> tuple[Array, Array]:
    """Return the matrices that turn an outcome's binned sums into a local polynomial regression's level and slope.

    Each has the shape (points, points), with a row for each point of the `grid` at which the regression is evaluated.
    `counts` is the weight in each bin, and `bandwidth` is the Gaussian kernel's standard deviation in the grid's units.
    """
    scale = min(bandwidth, grid[-1] - grid[0])
    distance = grid - grid[:, None]
    powers = (distance / scale)[:, None, :] ** np.arange(degree + 1)[:, None]
    weighted = powers * np.exp(-0.5 * (distance / bandwidth) ** 2)[:, None, :]
    moments = (weighted * counts) @ powers.transpose(0, 2, 1)
    eigenvalues = np.linalg.eigvalsh(moments)
    if not (eigenvalues[:, 0] > ROUNDING * eigenvalues[:, -1]).all():
        raise IdentificationError(
            f"A bandwidth of {bandwidth:.3g} leaves too few distinct scores near some points. Give a larger "
            "bandwidth=, or trim= the thin tails."
        )
    operators = np.linalg.solve(moments, weighted)
    return operators[:, 0], operators[:, 1] / scale
