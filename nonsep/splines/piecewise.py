"""Sets of piecewise polynomials, which represent every spline basis and every fitted curve.

A `Piecewise` stores each function's polynomial coefficients on each piece, so derivatives and integrals are exact. The
direct way to evaluate it is to find each point's piece and apply Horner's rule, which suits a single curve. To evaluate
all the functions at once, it is quicker to write them as a table times a few shared functions: those in `cubes.py` for
a whole cubic basis, and those in `powers.py` otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import comb, factorial
from typing import Any, NamedTuple, Protocol

import numpy as np

from nonsep._typing import Array
from nonsep.matrices.products import MIN_ROWS_TO_CHUNK, chunk_length
from nonsep.splines.cubes import AbsoluteCubes
from nonsep.splines.powers import LocalForm, Powers
from nonsep.tolerances import TIE

# With at most this many points, the direct methods are quicker than setting up any shortcut.
MAX_POINTS_FOR_DIRECT_METHODS = 200
# Ramps are quicker than finding each point's piece if the points span at most this many pieces.
MAX_PIECES_FOR_RAMPS = 4
# Truncated powers are quicker than finding each point's piece if the points span at most this many pieces.
MAX_PIECES_FOR_TRUNCATED_POWERS = 8
# Truncated powers lose digits if their pieces together are more than this many times as long as the shortest.
MAX_LENGTH_RATIO = 9
# With at most this many breakpoints, counting those below a point is quicker than bisection.
MAX_BREAKS_TO_COUNT = 48


class Functions(Protocol):
    """A set of functions of one variable, which can serve as the columns of a term."""

    @property
    def width(self) -> int:
        """Return the number of functions."""

    @property
    def derivative(self) -> Functions:
        """Return the first derivatives of the functions."""

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """Evaluate all functions at `x`, in the shape (width, points), writing into `out` if it is given."""

    def curve(self, weights: Array, x: Array) -> Array:
        """Evaluate at `x` the linear combination of the functions whose coefficients are `weights`."""


class PiecePositions(NamedTuple):
    """The positions of points among breakpoints: each one's `piece`, and its `offset` from that piece's origin."""

    piece: Array
    offset: Array


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Functions that are polynomial between shared breakpoints and in the two tails.

    Attributes
    ----------
    breaks
        The breakpoints, in increasing order. There is one more piece than there are breakpoints.
    coef
        The coefficients, of shape (degree + 1, pieces, functions). ``coef[d, piece, f]`` multiplies
        ``(x - origin[piece]) ** d`` in function ``f``. Piece 0 is the left tail, and its origin is the first
        breakpoint. Every other piece's origin is its left end.
    accuracy
        The largest relative error that is accepted from evaluating the functions as `AbsoluteCubes`.
    """

    breaks: Array
    coef: Array
    accuracy: float = 1e-10

    @classmethod
    def with_linear_tails(cls, breaks: Array, spline: Any) -> Piecewise:
        """Convert a vector-valued SciPy cubic spline, and continue it linearly beyond the outer `breaks`."""
        origins = np.r_[breaks[0], breaks]
        coef = np.stack([spline(origins, nu=d) / factorial(d) for d in range(4)])
        coef[2:, [0, -1]] = 0
        return cls(breaks, coef)

    @classmethod
    def powers(cls, degree: int, centre: float = 0.0) -> Piecewise:
        """Build the powers 0 to `degree` of ``x - centre``."""
        return cls(np.array([centre]), np.repeat(np.eye(degree + 1)[:, None, :], 2, axis=1))

    @classmethod
    def hats(cls, grid: Array) -> Piecewise:
        """Build the hat functions, which interpolate linearly between values on `grid` and are constant beyond it."""
        identity = np.eye(len(grid))
        slopes = np.zeros((len(grid) + 1, len(grid)))
        slopes[1:-1] = np.diff(identity, axis=0) / np.diff(grid)[:, None]
        return cls(grid, np.stack([np.vstack([identity[0], identity]), slopes]))

    @classmethod
    def steps(cls, grid: Array) -> Piecewise:
        """Build a function for each interval of `grid`, which rises from zero to one across it in a straight line."""
        hats = cls.hats(grid)
        return cls(grid, hats.coef @ np.tri(len(grid))[:, 1:])

    @property
    def width(self) -> int:
        """Return the number of functions."""
        return int(self.coef.shape[2])

    @property
    def degree(self) -> int:
        """Return the degree of the polynomials."""
        return len(self.coef) - 1

    @property
    def probe_points(self) -> Array:
        """Return a grid with enough points between each pair of breakpoints to determine a cubic."""
        count = len(self.breaks)
        return np.interp(np.linspace(0, count - 1, 5 * count), np.arange(count), self.breaks)

    @cached_property
    def is_continuous(self) -> bool:
        """Return whether every function is continuous at every breakpoint."""
        return bool(self._continuity[0].all())

    @property
    def has_corners(self) -> bool:
        """Return whether the slope of some function jumps at a breakpoint."""
        return not self._continuity[1:2].all()

    @cached_property
    def roughness(self) -> Array:
        """Return the integrals of fⱼ″fₖ″ between the outer breakpoints, which are exact up to degree three."""
        # Gauss's rule with two points on each piece is exact for the square of a line.
        half_widths, midpoints = np.diff(self.breaks) / 2, (self.breaks[1:] + self.breaks[:-1]) / 2
        points = np.r_[midpoints - half_widths / np.sqrt(3), midpoints + half_widths / np.sqrt(3)]
        curvature = self.derivative.derivative(points)
        return np.asarray((curvature * np.tile(half_widths, 2)) @ curvature.T)

    # These members derive other functions.

    @cached_property
    def derivative(self) -> Piecewise:
        """Return the first derivatives of the functions."""
        if len(self.coef) == 1:
            return Piecewise(self.breaks, np.zeros_like(self.coef))
        return Piecewise(self.breaks, self.coef[1:] * np.arange(1, len(self.coef))[:, None, None])

    @cached_property
    def integral(self) -> Piecewise:
        """Return the exact integrals of the functions from zero to x."""
        exponents = np.arange(1, len(self.coef) + 1)
        coef = np.concatenate([np.zeros_like(self.coef[:1]), self.coef / exponents[:, None, None]])
        length_powers = np.diff(self.breaks) ** exponents[:, None]
        over_each_piece = np.einsum("dp,dpf->pf", length_powers, coef[1:, 1:-1])
        coef[0, 2:] = np.cumsum(over_each_piece, axis=0)
        coef[0] -= Piecewise(self.breaks, coef)(np.zeros(1))[:, 0]
        return Piecewise(self.breaks, coef)

    def refined(self, breaks: Array) -> Piecewise:
        """Rewrite the same functions on finer `breaks`, which must include the present breakpoints."""
        old_piece = np.append(0, self.breaks.searchsorted(breaks, "right"))
        distances = np.append(breaks[0], breaks) - self._origins[old_piece]
        return Piecewise(breaks, _move_origins(self.coef[:, old_piece], distances))

    def beside(self, other: Piecewise) -> Piecewise:
        """Return these functions followed by some others, on the breakpoints of both."""
        breaks = np.union1d(self.breaks, other.breaks)
        degree = max(self.degree, other.degree)
        parts = [
            np.pad(part.refined(breaks).coef, ((0, degree - part.degree), (0, 0), (0, 0))) for part in (self, other)
        ]
        return Piecewise(breaks, np.concatenate(parts, axis=2))

    def minus(self, constants: Array) -> Piecewise:
        """Return the functions with one of the `constants` subtracted from each."""
        return Piecewise(self.breaks, np.concatenate([self.coef[:1] - constants, self.coef[1:]]))

    # These methods evaluate the functions.

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """Evaluate all functions at `x`, in the shape (width, points). The functions must be continuous."""
        out = np.empty((self.width, len(x))) if out is None else out
        if len(x) > MAX_POINTS_FOR_DIRECT_METHODS and (
            cubes := self.cubes_within(np.minimum.reduce(x), np.maximum.reduce(x))
        ):
            return cubes.write(x, out)
        powers, constant, table = self._on_ramps(0, len(self.breaks), self.degree)
        length = max(chunk_length(len(table) + 1), MIN_ROWS_TO_CHUNK)
        for start in range(0, len(x), length):
            rows = slice(start, start + length)
            np.add(table.T @ powers(x[rows]), constant[:, None], out[:, rows])
        return out

    def curve(self, weights: Array, x: Array) -> Array:
        """Evaluate at `x` the linear combination with the coefficients `weights`, without forming each function."""
        return self.curve_at(weights, self.locate(x))

    def curve_at(self, weights: Array, positions: PiecePositions) -> Array:
        """Evaluate the linear combination with the coefficients `weights` at points that are already located."""
        piece, offset = positions
        coef = self.coef @ weights
        # This is Horner's rule.
        value: Array = np.asarray(coef[-1].take(piece, mode="wrap"))
        for by_piece in coef[-2::-1]:
            value *= offset
            value += by_piece.take(piece, mode="wrap")
        return value

    def total_at(self, weights: Array, positions: PiecePositions) -> Array:
        """Return each function's weighted sum over located points, from the sums of their offsets' powers by piece."""
        piece, offset = positions
        total = np.zeros(self.width)
        weighted_power = weights
        for degree, coef in enumerate(self.coef):
            if degree:
                weighted_power = weighted_power * offset
            total += np.bincount(piece, weighted_power, len(coef)) @ coef
        return total

    def pieces_of(self, x: Array) -> Array:
        """Return the number of the piece that each point lies in. A breakpoint belongs to the piece on its right."""
        if x.size > MAX_POINTS_FOR_DIRECT_METHODS and x.ndim == 1 and len(self.breaks) <= MAX_BREAKS_TO_COUNT:
            return np.asarray((x >= self.breaks[:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8))
        return np.searchsorted(self.breaks, x, side="right")

    def locate(self, x: Array) -> PiecePositions:
        """Return the piece that each point lies in, and the point's distance from that piece's origin."""
        piece = self.pieces_of(x).astype(np.intp, copy=False)
        # The indices are always in range, and mode="wrap" only spares NumPy the time of checking that.
        return PiecePositions(piece, x - self._origins.take(piece, mode="wrap"))

    # These members rewrite the functions in forms that are quicker to evaluate.

    def cubes_within(self, low: float, high: float) -> AbsoluteCubes | None:
        """Return the functions as absolute cubes, or None unless that form is accurate from `low` to `high`."""
        cubes = self._cubes
        return cubes if cubes and cubes.low <= low and high <= cubes.high else None

    def local_form(self, low: float, high: float) -> LocalForm | None:
        """Return the functions from `low` to `high` as a table times a few powers.

        Returns None if that range covers too many pieces, has a missing end, or includes a jump.
        """
        first, last = self.breaks.searchsorted((low, high), "right").tolist()
        if not low <= high or last - first >= min(MAX_PIECES_FOR_TRUNCATED_POWERS, len(self.breaks)):
            return None
        if (first, last) not in self._local_forms:
            form = self._on_truncated_powers(first, last)
            if form is None and (first == last or (last - first < MAX_PIECES_FOR_RAMPS and self.is_continuous)):
                # Ramps go up to cubes even for a lower degree, so that a spline and its derivative can share them.
                form = self._on_ramps(first, last, max(self.degree, 3))
            self._local_forms[first, last] = form
        return self._local_forms[first, last]

    def _on_ramps(self, first: int, last: int, degree: int) -> LocalForm:
        """Write the functions on the pieces `first` to `last`, inclusive, in powers of ramps up to `degree`."""
        origins = self._origins[first : last + 1].tolist()
        lengths = self._lengths[first:last].tolist()
        # The first ramp has no lower limit and the last no upper limit, so the end pieces extend outwards.
        powers = Powers(tuple(origins), (-np.inf, *[0.0] * len(lengths)), (*lengths, np.inf), degree)
        return LocalForm(powers, self.coef[0, first], self.coef[1:, first : last + 1].reshape(-1, self.width))

    def _on_truncated_powers(self, first: int, last: int) -> LocalForm | None:
        """Write the functions on the pieces `first` to `last`, inclusive, in truncated powers.

        The form is the middle piece's polynomial, plus a term for each knot that applies only on the side away from the
        middle. Returns None for a single piece, for pieces of very different lengths, or if any derivative below the
        highest jumps.
        """
        lengths = self._lengths[first : last + 1]
        if first == last or not self.degree or lengths.sum() > MAX_LENGTH_RATIO * lengths.min():
            return None
        if not self._continuity[:-1, first:last].all():
            return None
        middle = (first + last + 1) // 2
        # Each knot is numbered by the piece that starts there.
        knots = range(first + 1, last + 1)
        lows, highs, jumps = [-np.inf], [np.inf], []
        for knot in knots:
            applies_on_left = knot <= middle
            jump = self.coef[-1, knot] - self.coef[-1, knot - 1]
            lows.append(-np.inf if applies_on_left else 0.0)
            highs.append(0.0 if applies_on_left else np.inf)
            jumps.append(-jump if applies_on_left else jump)
        origins = self._origins[[middle, *knots]].tolist()
        powers = Powers(tuple(origins), tuple(lows), tuple(highs), self.degree, truncated=True)
        return LocalForm(powers, self.coef[0, middle], np.vstack([self.coef[1:, middle], *jumps]))

    @cached_property
    def _cubes(self) -> AbsoluteCubes | None:
        """Return the functions as absolute cubes, or None if they have no accurate form of that kind."""
        return AbsoluteCubes.of(self.breaks, self.coef, self.accuracy)

    @cached_property
    def _local_forms(self) -> dict[tuple[int, int], LocalForm | None]:
        """Return the cache of local forms, whose keys are the first and last piece."""
        return {}

    @cached_property
    def _continuity(self) -> Array:
        """Return whether each derivative of all the functions is continuous, in the shape (degree + 1, breakpoints)."""
        scales = self._lengths[:-1, None] ** np.arange(len(self.coef))[:, None, None]
        from_left = _move_origins(self.coef[:, :-1], self._lengths[:-1])
        jumps = (from_left - self.coef[:, 1:]) * scales
        return np.asarray(np.abs(jumps).max(axis=2) <= TIE * np.abs(scales * self.coef[:, :-1]).max())

    @cached_property
    def _origins(self) -> Array:
        """Return the point about which each piece's polynomials are expanded."""
        return np.concatenate([self.breaks[:1], self.breaks])

    @cached_property
    def _lengths(self) -> Array:
        """Return the distance from each piece's origin to its right end: zero and infinity for the two tails."""
        return np.asarray(np.concatenate([self.breaks, [np.inf]]) - self._origins)


def _move_origins(coef: Array, distances: Array) -> Array:
    """Re-expand each piece's polynomials about an origin that is further right by that piece's entry in `distances`.

    `coef` and the result have the shape (degree + 1, pieces, functions).
    """
    orders = range(len(coef))
    return np.array([sum(comb(j, d) * distances[:, None] ** (j - d) * coef[j] for j in orders[d:]) for d in orders])
