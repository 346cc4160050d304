"""Spline and polynomial bases of one variable, with their roughness penalties.

A smooth is a combination of basis functions, and its penalty is a quadratic form in their coefficients. A `Basis` does
not store that form as a matrix. It splits the coefficients into three sets of directions: the constant, the other
directions that have no penalty, and *wiggly* directions, which are scaled so that the penalty is a plain sum of
squares. Penalized least squares is then a ridge regression. See "The problem" in docs/math/splines.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from nonsep._typing import Array
from nonsep.errors import FormulaError
from nonsep.splines.piecewise import Piecewise
from nonsep.thresholds import MAX_VALUES_FOR_PENALTY_SCALE, MIN_VALUES_FOR_TAIL_KNOTS

# An end interval gets extra knots only if it is more than this many times as long as the median interval.
LONG_TAIL_RATIO = 3


@dataclass(frozen=True, eq=False)
class TailRefinement:
    """The link between a basis with extra knots in its tails and the coarser basis that the reported fit uses.

    Attributes
    ----------
    knots
        The knots of the coarser basis.
    embedding
        The coefficients of each coarser function in the finer basis, of shape (finer functions, coarser functions).
    directions
        The wiggly directions that only the finer basis has, as columns. Only the undersmoothed fit may use them.
    """

    knots: Array
    embedding: Array
    directions: Array


@dataclass(frozen=True, eq=False)
class Basis:
    """Basis functions, with their coefficients split into unpenalized and penalized directions.

    Attributes
    ----------
    kind
        The type of basis, such as "cr", "ps", "steps", "polynomial" or "tensor".
    functions
        The basis functions. For a tensor product, these are only the first margin's.
    unit
        The coefficients of the constant function, of shape (width,).
    free
        The other directions that have no penalty, as columns. For a spline, this is the straight line.
    wiggly
        The penalized directions, as columns, smoothest first. The penalty is the sum of their squared coefficients.
    tails
        The extra knots that the undersmoothed fit has in the tails, or None. With them, `width` exceeds `size`.
    penalties
        For a basis with several smoothing parameters, the weight that each puts on each squared coefficient, in the
        shape (wiggly directions, parameters). They may overlap, as the margins of a tensor product do.
    components
        For a basis whose functions are collinear in the data, the rows that map its coefficients to components that are
        not. The straight line comes first, and then the others, smoothest first.
    """

    kind: str
    functions: Piecewise
    unit: Array
    free: Array
    wiggly: Array
    tails: TailRefinement | None = None
    penalties: Array | None = None
    components: Array | None = None

    @property
    def width(self) -> int:
        """Return the number of basis functions, including any that were added in the tails."""
        return len(self.unit)

    @property
    def size(self) -> int:
        """Return the number of basis functions in the reported fit, which is the k of ``s(x, k=)``."""
        return len(self.tails.knots) if self.tails else self.width

    @property
    def knots(self) -> Array:
        """Return the knots of the reported fit, without any that were added in the tails."""
        return self.tails.knots if self.tails else self.functions.breaks

    def with_tails(self, distinct: Array) -> Basis:
        """Add two knots in each end interval that is far longer than the rest, for the undersmoothed fit alone.

        `distinct` holds the variable's sorted distinct values. Quantile knots leave long intervals in a variable's
        tails. In a large sample, the error of one cubic piece across such an interval outgrows the standard error,
        however light the penalty.
        """
        added = _tail_knots(self.knots, distinct)
        if not added:
            return self
        fine = cubic_regression(np.sort(np.r_[self.knots, added]))
        embedding = self.functions(fine.knots).T
        wiggly = embedding @ self.wiggly
        # In coordinates where the penalty is a sum of squares, the new directions are orthogonal to the old.
        lengths = np.linalg.norm(fine.wiggly, axis=0)
        old = (fine.wiggly / lengths**2).T @ wiggly
        new = np.linalg.qr(old, mode="complete")[0][:, old.shape[1] :] * np.linalg.norm(old[:, 0])
        tails = TailRefinement(self.knots, embedding, fine.wiggly @ new)
        return replace(fine, free=embedding @ self.free, wiggly=wiggly, tails=tails)

    def with_steps(self, distinct: Array) -> Basis:
        """Add a step between each two of a variable's sorted `distinct` values, with a ridge penalty of their own.

        At those values the steps span the spline, so only the two penalties divide a curve between them.
        """
        steps = Piecewise.steps(distinct)
        functions = self.functions.beside(steps)
        through_values = cubic_regression(distinct)
        curves = np.c_[through_values.free, through_values.wiggly, through_values.unit]
        return Basis(
            "steps",
            functions,
            unit=np.pad(self.unit, (0, steps.width)),
            free=np.pad(self.free, ((0, steps.width), (0, 0))),
            wiggly=block_diag(self.wiggly, np.eye(steps.width)),
            penalties=block_diag(np.ones((self.wiggly.shape[1], 1)), np.ones((steps.width, 1))),
            components=np.linalg.solve(curves / np.linalg.norm(curves, axis=0), functions(distinct).T)[:-1],
        )

    def scaled_like_mgcv(self, distinct: Array) -> Basis:
        """Rescale the penalty so that a smoothing parameter means what it does in mgcv, in any units.

        `distinct` holds the variable's sorted distinct values.
        """
        ranks = np.linspace(0, len(distinct) - 1, min(len(distinct), MAX_VALUES_FOR_PENALTY_SCALE)).astype(int)
        largest_row = np.abs(self.functions(distinct[ranks])).sum(axis=0).max()
        root = self.wiggly / (self.wiggly**2).sum(axis=0)
        return replace(self, wiggly=self.wiggly * np.sqrt(np.linalg.norm(root @ root.T, 1)) / largest_row)

    def subspace(self, size: int) -> Array:
        """Return the directions that span a smaller basis of `size` functions, apart from its constant.

        A series fit uses these. The smaller basis has an evenly spaced subset of the knots, or is a polynomial if
        `size` is too small for a spline. The result has the shape (width, size - 1).
        """
        if self.kind == "steps":
            raise FormulaError("steps=True needs a penalty, and method='series' has none. Use 'gcv' or 'reml'.")
        if size == 2:
            return self.free
        knots = self.knots
        is_p_spline = self.kind == "ps"
        knot_count = size - 2 if is_p_spline else size
        if knot_count < 2:
            smaller = Piecewise.powers(size - 1, knots.mean())
        else:
            subset = knots[np.round(np.linspace(0, len(knots) - 1, knot_count)).astype(int)]
            smaller = (p_spline(subset) if is_p_spline else cubic_regression(subset)).functions
        grid = self.functions.probe_points
        coef = np.linalg.lstsq(self.functions(grid).T, smaller(grid)[1:].T, rcond=None)[0]
        curved = coef - self._unpenalized_part(coef)
        # The straight line goes first, so that it is what gets dropped when another term spans it.
        directions: Array = np.c_[self.free, np.linalg.svd(curved, full_matrices=False)[0][:, : size - 2]]
        return directions

    def _unpenalized_part(self, coef: Array) -> Array:
        """Project each column of `coef` on the null space of the penalty: the constant and the free directions."""
        null = np.linalg.qr(np.c_[self.unit, self.free])[0]
        projection: Array = null @ (null.T @ coef)
        return projection


def quantile_knots(distinct: Array, count: int) -> Array:
    """Return `count` knots at evenly spaced quantiles of the sorted `distinct` values, including both extremes."""
    position = np.linspace(0, len(distinct) - 1, count)
    below = np.minimum(position.astype(int), len(distinct) - 2)
    share = position - below
    knots: Array = distinct[below] * (1 - share) + distinct[below + 1] * share
    return knots


def cubic_regression(knots: Array) -> Basis:
    """Build mgcv's ``cr`` basis: the natural cubic splines on `knots`, with the penalty ∫f″²."""
    functions, curvature = natural_splines(knots)
    # f″ is linear on each piece, so two Gauss-Legendre nodes integrate its square exactly.
    middle = (curvature[:-1] + curvature[1:]) / 2
    tilt = np.diff(curvature, axis=0) / (2 * np.sqrt(3))
    root = np.vstack([middle - tilt, middle + tilt]) * np.sqrt(np.tile(np.diff(knots) / 2, 2))[:, None]
    return _penalized_basis("cr", functions, knots, root)


def natural_splines(knots: Array) -> tuple[Piecewise, Array]:
    """Return the natural cubic splines that are each one at one knot and zero at the others.

    They are linear beyond the outer knots. Their second derivatives at the knots are also returned, in the shape
    (knots, functions). SciPy's ``CubicSpline`` gives the same functions, but takes four times as long to build them,
    which would slow a small fit by about 5%.
    """
    values = np.eye(len(knots))
    gaps = np.diff(knots)[:, None]
    chords = np.diff(values, axis=0) / gaps
    curvature = np.zeros_like(values)
    if len(knots) > 2:
        # These tridiagonal equations make the slope continuous at each inner knot.
        inner = np.diag(gaps[:-1, 0] + gaps[1:, 0]) / 3 + (np.diag(gaps[1:-1, 0], 1) + np.diag(gaps[1:-1, 0], -1)) / 6
        curvature[1:-1] = np.linalg.solve(inner, np.diff(chords, axis=0))
    slopes = chords - gaps * (2 * curvature[:-1] + curvature[1:]) / 6
    coef = np.zeros((4, len(knots) + 1, len(knots)))
    coef[:, 1:-1] = values[:-1], slopes, curvature[:-1] / 2, np.diff(curvature, axis=0) / (6 * gaps)
    coef[:2, 0] = values[0], slopes[0]
    coef[:2, -1] = values[-1], chords[-1] + gaps[-1] * curvature[-2] / 6
    return Piecewise(knots, coef), curvature


def p_spline(breaks: Array) -> Basis:
    """Build the ``ps`` basis: cubic B-splines on `breaks`, with a penalty on the coefficients' second differences.

    The first differences are divided by the spacing, so a straight line has no penalty even on uneven knots.
    """
    steps = np.arange(1, 4)
    before = breaks[0] - (breaks[1] - breaks[0]) * steps[::-1]
    after = breaks[-1] + (breaks[-1] - breaks[-2]) * steps
    knots = np.r_[before, breaks, after]
    identity = np.eye(len(breaks) + 2)
    # These Greville points are the coefficients of the function f(x) = x.
    line = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
    root = np.diff(np.diff(identity, axis=0) / np.diff(line)[:, None], axis=0)
    return _penalized_basis("ps", Piecewise.with_linear_tails(breaks, BSpline(knots, identity, 3)), line, root)


def polynomial(degree: int, centre: float = 0.0) -> Basis:
    """Build the unpenalized basis of the powers 0 to `degree` of ``x - centre``."""
    identity = np.eye(degree + 1)
    return Basis("polynomial", Piecewise.powers(degree, centre), identity[0], identity[:, 1:], identity[:, :0])


def legendre(degree: int, low: float, high: float) -> Basis:
    """Build the unpenalized basis of Legendre polynomials on [`low`, `high`], which is less collinear than powers."""
    coef = np.zeros((degree + 1, 2, degree + 1))
    for order, unit in enumerate(np.eye(degree + 1)):
        powers = np.polynomial.legendre.leg2poly(unit)
        coef[: order + 1, :, order] = (powers / ((high - low) / 2) ** np.arange(order + 1))[:, None]
    return replace(polynomial(degree), functions=Piecewise(np.array([(low + high) / 2]), coef))


def _tail_knots(knots: Array, distinct: Array) -> list[float]:
    """Return the knots to add in long end intervals, a sixteenth and a third of the way in through their values."""
    median_gap = np.median(np.diff(knots))
    # Each tail lists its distinct values from the outermost inwards.
    lower_tail = distinct[: distinct.searchsorted(knots[1])]
    upper_tail = distinct[distinct.searchsorted(knots[-2], "right") :][::-1]
    added = []
    for tail, gap in ((lower_tail, knots[1] - knots[0]), (upper_tail, knots[-1] - knots[-2])):
        if gap > LONG_TAIL_RATIO * median_gap and len(tail) >= MIN_VALUES_FOR_TAIL_KNOTS:
            added += [tail[len(tail) // 16], tail[len(tail) // 3]]
    return added


def _penalized_basis(kind: str, functions: Piecewise, line: Array, root: Array) -> Basis:
    """Build a spline basis by diagonalising its penalty matrix, ``root.T @ root``.

    The penalty must be zero only for the constant, whose coefficients are ones, and for the straight line, whose
    coefficients are `line`.
    """
    unit = np.ones(len(line))
    line = (line - line.mean()) / line.std()
    complement = np.linalg.qr(np.c_[unit, line], mode="complete")[0][:, 2:]
    if not complement.size:
        return Basis(kind, functions, unit, line[:, None], complement)
    _, roughness, rotation = np.linalg.svd(root @ complement, full_matrices=False)
    return Basis(kind, functions, unit, line[:, None], (complement @ rotation.T / roughness)[:, ::-1])
