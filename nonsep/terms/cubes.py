"""Cubic splines as a line plus multiples of |x − knot|³, which is the quickest way to evaluate them all."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nonsep._typing import Array
from nonsep.terms.products import aligned, longest_run

MOST_KNOTS = 50


@dataclass(frozen=True, eq=False)
class Cubes:
    """The `loadings` of some functions on |x − knot|³ for each knot, x less the first, and one.

    They hold from `low` to `high`.
    """

    origins: Array  # a column of the knots, and the first again
    loadings: Array
    low: float
    high: float

    @classmethod
    def of(cls, knots: Array, coef: Array, accuracy: float) -> Cubes | None:
        """From a `Piecewise`, or None if that loses the accuracy, as it does where knots crowd together."""
        if len(coef) != 4 or not 3 <= len(knots) <= MOST_KNOTS:
            return None
        gone, gaps = knots - knots[0], knots[1:] - knots[:-1]
        length, left = gone[-1], gone[-1] - gone
        loadings = np.empty((len(knots) + 2, coef.shape[2]))
        cubes, inner = loadings[:-2], (coef[3, 2:-1] - coef[3, 1:-2]) / 2  # from the jumps in the third derivative
        cubes[1:-1] = inner
        # The outer knots' multiples give the second derivative at the other end, and the line gives the two values.
        cubes[-1] = (coef[2, 1] / 3 - gone[1:-1] @ inner) / length
        cubes[0] = (coef[2, -2] / 3 + gaps[-1] * coef[3, -2] - left[1:-1] @ inner) / length
        loadings[-1] = coef[0, 1] - gone**3 @ cubes
        loadings[-2] = (coef[0, -1] - left**3 @ cubes - loadings[-1]) / length

        # It is tried within every piece, the tails included.
        offsets = np.concatenate([[-length / 2], gaps / 3, [length / 2]])[:, None]
        exact = coef[0] + offsets * (coef[1] + offsets * (coef[2] + offsets * coef[3]))
        x = np.concatenate([knots[:1], knots]) + offsets[:, 0]
        found = np.abs(x[:, None] - knots) ** 3 @ cubes + (x[:, None] - knots[0]) * loadings[-2] + loadings[-1]
        is_right = np.abs(found - exact).max(axis=1) < accuracy * np.abs(coef[0]).max()
        if not is_right[1:-1].all():
            return None
        low, high = (x[0], x[-1]) if is_right.all() else (knots[0], knots[-1])
        return cls(np.append(knots, knots[0])[:, None], loadings.T.copy(), low, high)

    def write(self, x: Array, out: Array) -> Array:
        for rows, features in self._features(x):
            np.matmul(self.loadings, features, out[:, rows])
        return out

    def total(self, x: Array, weights: Array) -> Array:
        """Each function's weighted sum."""
        return np.asarray(self.loadings @ sum(features @ weights[rows] for rows, features in self._features(x)))

    def _features(self, x: Array) -> Iterator[tuple[slice, Array]]:
        """A chunk of rows at a time, each in the place of the last."""
        count = len(self.origins) - 1
        size = min(longest_run(2 * count + 2), len(x))
        space = aligned(2 * count + 2, size)
        space[count + 1] = 1
        for start in range(0, len(x), size):
            rows, own = slice(start, start + size), space[:, : len(x) - start]
            cubes, squares = own[:count], own[count + 2 :]
            np.subtract(x[rows], self.origins, own[: count + 1])
            np.square(cubes, squares)
            np.abs(cubes, cubes)
            cubes *= squares
            yield rows, own[: count + 2]
