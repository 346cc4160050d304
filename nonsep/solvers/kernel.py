"""Kernel regression on binned data, whose cost is linear in the number of rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.errors import IdentificationError
from nonsep.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Bins:
    """An even grid, with each value shared between the two points around it."""

    grid: Array
    left: Array
    share: Array

    @classmethod
    def of(cls, x: Array, size: int, low: float | None = None, high: float | None = None) -> Bins:
        low, high = x.min() if low is None else low, x.max() if high is None else high
        position = np.clip((x - low) * ((size - 1) / (high - low)), 0, size - 1)
        left = np.minimum(position.astype(np.intp), size - 2)
        return cls(np.linspace(low, high, size), left, position - left)

    @property
    def spacing(self) -> float:
        return float(self.grid[1] - self.grid[0])

    def sums(self, values: Array) -> Array:
        upper = np.bincount(self.left, values * self.share, len(self.grid))
        return np.bincount(self.left, values, len(self.grid)) - upper + np.roll(upper, 1)

    def interpolate(self, values: Array) -> Array:
        """Values on the grid, at each row."""
        interpolated: Array = values.take(self.left) + self.share * np.diff(values).take(self.left)
        return interpolated


def weighted_quantiles(values: Array, weights: Array, shares: Any) -> Array:
    """Quantiles that interpolate between the midpoints of each value's weight."""
    if weights.min() == weights.max():
        return np.asarray(np.quantile(values, shares, method="hazen"))
    order = np.flatnonzero(weights)[np.argsort(values[weights != 0])]
    quantiles: Array = np.interp(
        shares, (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum(), values[order]
    )
    return quantiles


def quartic(bandwidth: float) -> Array:
    """The weights of the quartic kernel, for a bandwidth in grid steps. They sum to one."""
    reach = int(bandwidth)
    weights = (1 - (np.arange(-reach, reach + 1) / bandwidth) ** 2) ** 2
    kernel: Array = weights / weights.sum()
    return kernel


def gaussian(bandwidth: float, reach: float = 6) -> Array:
    steps = int(np.ceil(reach * bandwidth))
    weights = np.exp(-0.5 * (np.arange(-steps, steps + 1) / bandwidth) ** 2)
    kernel: Array = weights / weights.sum()
    return kernel


def convolve(values: Array, kernel: Array) -> Array:
    return np.convolve(values, kernel)[len(kernel) // 2 :][: len(values)]


def local_polynomial(grid: Array, counts: Array, bandwidth: float, degree: int) -> tuple[Array, Array]:
    """The matrices that turn binned sums into a local polynomial's level and slope, with a Gaussian kernel."""
    scale = min(bandwidth, grid[-1] - grid[0])
    distance = grid - grid[:, None]
    powers = (distance / scale)[:, None, :] ** np.arange(degree + 1)[:, None]
    weighted = powers * np.exp(-0.5 * (distance / bandwidth) ** 2)[:, None, :]
    moments = (weighted * counts) @ powers.transpose(0, 2, 1)
    roots = np.linalg.eigvalsh(moments)
    if not (roots[:, 0] > ROUNDING * roots[:, -1]).all():
        raise IdentificationError(
            f"A bandwidth of {bandwidth:.3g} leaves too few distinct scores near some points. Give a larger "
            "bandwidth=, or trim= the thin tails."
        )
    operators = np.linalg.solve(moments, weighted)
    return operators[:, 0], operators[:, 1] / scale
