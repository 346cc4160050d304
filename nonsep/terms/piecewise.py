"""Sets of piecewise polynomials: the one representation of every spline basis and fitted curve."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import Any, NamedTuple, Protocol

import numpy as np

from nonsep._typing import Array

CUBES_ACCURACY = 1e-10
FEW_POINTS = 200  # for which plain bisection is the quickest


class Functions(Protocol):
    """A set of functions of one variable."""

    @property
    def width(self) -> int: ...

    @property
    def derivative(self) -> Functions: ...

    def __call__(self, x: Array, out: Array | None = None) -> Array: ...

    def curve(self, weights: Array, x: Array) -> Array: ...


class Placed(NamedTuple):
    """Each value's piece, or one number if they share it; and its distance from that piece's origin."""

    piece: Array | int
    offset: Array


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Functions that are polynomial between shared breakpoints and in the two tails.

    ``coef[d, piece, f]`` multiplies ``(x - origin[piece]) ** d`` in function ``f``. Piece 0 is the left tail,
    with its origin at the first breakpoint; every other piece has its origin at its own left end.
    """

    breaks: Array
    coef: Array

    @classmethod
    def with_linear_tails(cls, breaks: Array, spline: Any) -> Piecewise:
        """Convert a vector-valued SciPy cubic spline, continuing it linearly beyond its ends."""
        origins = np.r_[breaks[0], breaks]
        coef = np.stack([spline(origins, nu=d) / factorial(d) for d in range(4)])
        coef[2:, [0, -1]] = 0
        return cls(breaks, coef)

    @classmethod
    def powers(cls, degree: int, centre: float = 0.0) -> Piecewise:
        """The powers 0 to `degree` of ``x - centre``."""
        return cls(np.array([centre]), np.repeat(np.eye(degree + 1)[:, None, :], 2, axis=1))

    @classmethod
    def hats(cls, grid: Array) -> Piecewise:
        """Linear interpolation between values on a grid, constant beyond it."""
        identity = np.eye(len(grid))
        slopes = np.zeros((len(grid) + 1, len(grid)))
        slopes[1:-1] = np.diff(identity, axis=0) / np.diff(grid)[:, None]
        return cls(grid, np.stack([np.vstack([identity[0], identity]), slopes]))

    @property
    def width(self) -> int:
        return int(self.coef.shape[2])

    @property
    def probes(self) -> Array:
        """Enough points in every piece to determine a cubic."""
        count = len(self.breaks)
        return np.interp(np.linspace(0, count - 1, 5 * count), np.arange(count), self.breaks)

    @cached_property
    def _ramps(self) -> tuple[Array, Array, Array, Array]:
        origins = np.r_[self.breaks[0], self.breaks][:, None]
        low = np.r_[-np.inf, np.zeros(len(self.breaks))][:, None]
        high = np.r_[0.0, np.diff(self.breaks), np.inf][:, None]
        loadings = np.vstack([self.coef[1:].reshape(-1, self.width), self.coef[0, :1]])
        return origins, low, high, np.ascontiguousarray(loadings.T)

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """All functions at `x`, one row each. They must be continuous.

        A continuous piecewise polynomial is a sum of powers of ramps, each clipped to one piece. That takes
        a few vector operations and one matrix product, and unlike truncated powers it cancels no digits.
        """
        if len(x) > 1000 and self._cubes and self.breaks[0] <= x.min() and x.max() <= self.breaks[-1]:
            return np.matmul(self._cubes[1], _cube_features(x, self._cubes[0]), out=out)
        origins, low, high, loadings = self._ramps
        pieces = len(origins)
        ramps = np.empty((loadings.shape[1], len(x)))
        ramps[-1] = 1
        if len(self.coef) > 1:
            first = np.subtract(x, origins, out=ramps[:pieces])
            np.clip(first, low, high, out=first)
            for start in range(pieces, len(ramps) - 1, pieces):
                np.multiply(ramps[start - pieces : start], first, out=ramps[start : start + pieces])
        return np.matmul(loadings, ramps, out=out)

    @cached_property
    def _cubes(self) -> tuple[Array, Array] | None:
        """A cubic spline is also a cubic plus multiples of |x − knot|³, which is twice as quick to evaluate.
        That form cancels digits where knots crowd together, so it is kept only if it is good to ten of them."""
        if len(self.coef) != 4 or not 3 <= len(self.breaks) <= 50:
            return None
        origins = np.r_[self.breaks, self.breaks.mean()][:, None]
        exact, features = self(self.probes), _cube_features(self.probes, origins)
        scale = np.abs(features).max(axis=1)
        loadings = np.linalg.lstsq(features.T / scale, exact.T, rcond=None)[0].T / scale
        error = np.abs(loadings @ features - exact).max()
        return (origins, loadings) if error < CUBES_ACCURACY * np.abs(exact).max() else None

    def curve(self, weights: Array, x: Array) -> Array:
        """One linear combination of the functions at `x`, without forming them all."""
        return self.curve_at(weights, self.placed(x))

    def curve_at(self, weights: Array, placed: Placed) -> Array:
        (piece, offset), coef = placed, self.coef @ weights
        value: Array = np.full(offset.shape, coef[-1].take(piece, mode="wrap"))
        for row in coef[-2::-1]:
            value *= offset
            value += row.take(piece, mode="wrap")
        return value

    def total_at(self, weights: Array, placed: Placed) -> Array:
        """Each function's weighted sum, from the sums of the powers within each piece."""
        (piece, offset), total = placed, np.zeros(self.width)
        for degree, coef in enumerate(self.coef):
            weights = weights * offset if degree else weights
            total += (
                weights.sum() * coef[piece] if isinstance(piece, int) else np.bincount(piece, weights, len(coef)) @ coef
            )
        return total

    def placed(self, x: Array) -> Placed:
        origins = self._ramps[0].ravel()
        first, last = (
            self.breaks.searchsorted([x.min(), x.max()], "right").tolist() if x.size > FEW_POINTS else (0, np.inf)
        )
        if first == last < len(self.breaks):  # NaN is beyond every break
            return Placed(first, x - origins[first])
        if last - first <= 48 and x.ndim == 1 and first < len(self.breaks):  # counting is faster than bisection
            piece = (x >= self.breaks[first:last, None]).sum(axis=0, dtype=np.uint8).astype(np.intp) + first
        else:
            piece = np.searchsorted(self.breaks, x, side="right")
        return Placed(piece, x - origins.take(piece, mode="wrap"))  # which only spares NumPy a check of the bounds

    @cached_property
    def derivative(self) -> Piecewise:
        if len(self.coef) == 1:
            return Piecewise(self.breaks, np.zeros_like(self.coef))
        return Piecewise(self.breaks, self.coef[1:] * np.arange(1, len(self.coef))[:, None, None])

    def less(self, constants: Array) -> Piecewise:
        return Piecewise(self.breaks, np.concatenate([self.coef[:1] - constants, self.coef[1:]]))

    @cached_property
    def integral(self) -> Piecewise:
        """The exact integrals from zero."""
        exponents = np.arange(1, len(self.coef) + 1)
        coef = np.concatenate([np.zeros_like(self.coef[:1]), self.coef / exponents[:, None, None]])
        spans = np.diff(self.breaks) ** exponents[:, None]
        coef[0, 2:] = np.cumsum(np.einsum("dp,dpf->pf", spans, coef[1:, 1:-1]), axis=0)
        coef[0] -= Piecewise(self.breaks, coef)(np.zeros(1))[:, 0]
        return Piecewise(self.breaks, coef)


def _cube_features(x: Array, origins: Array) -> Array:
    """|x − knot|³ for each knot, then x less the last origin, then one."""
    features = np.empty((len(origins) + 1, len(x)))
    features[-1] = 1
    np.subtract(x, origins, out=features[:-1])
    cubes = np.abs(features[:-2], out=features[:-2])
    cubes *= cubes * cubes
    return features
