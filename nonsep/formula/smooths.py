"""Read the options of ``s()``, ``cf()``, ``te()`` and ``ti()``, and build the spline bases that they ask for."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.columns import distinct_of_sorted
from nonsep.errors import DataError, FormulaError, Note, check_choice, check_integer
from nonsep.formula.expressions import MAX_BASIS_SIZE
from nonsep.formula.terms import TENSOR_FUNCTIONS, ParsedTerm
from nonsep.splines.bases import Basis, cubic_regression, natural_splines, p_spline, polynomial, quantile_knots
from nonsep.splines.piecewise import Piecewise
from nonsep.thresholds import BASIS_SIZE_TO_STOP_GROWING, BASIS_SIZE_TO_STOP_TESTING, MAX_DISCRETE_VALUES

# This is the default k of a smooth of one variable.
DEFAULT_BASIS_SIZE = 10

# This is the default k of each variable in a tensor product.
DEFAULT_MARGIN_SIZE = 5

# A tensor product may have at most this many basis functions.
MAX_TENSOR_SIZE = 1000

# Basis functions that are used only in a test, and are never fitted, need only be evaluated to this accuracy.
TEST_BASIS_ACCURACY = 1e-7


class BasisGrowthNote(Note):
    """The note that a default basis was given more knots. Its type lets callers tell it from other notes."""

    brief: str | None = ""


@dataclass(frozen=True)
class SmoothOptions:
    """The validated options of one smooth.

    Attributes
    ----------
    k
        The number of basis functions, or None for the default.
    bs
        The kind of basis: "cr" for a cubic regression spline, or "ps" for a P-spline.
    knots
        "quantile", "uniform", or the knots themselves.
    sp
        The smoothing parameter. It is None if the data choose it, and 0 for ``fx=True``.
    degree
        The degree of an unpenalized polynomial that takes the place of the spline.
    steps
        Whether the spline has a penalized step between each two values of its variable.
    margin_sizes
        The k of each variable of a tensor product, if the formula lists them.
    grown_size
        The size to which the data made a default basis grow.
    """

    k: int | None = None
    bs: str = "cr"
    knots: str | tuple[float, ...] = "quantile"
    sp: float | None = None
    degree: int | None = None
    margin_sizes: tuple[int, ...] = ()
    grown_size: int | None = None
    steps: bool = False


@dataclass(frozen=True, eq=False)
class LargerBasis:
    """The alternative against which a spline's basis is tested. See "Growing a basis" in docs/math/splines.md.

    Attributes
    ----------
    size
        The k that the basis would grow to.
    knots
        The finer knots that the test uses.
    is_automatic
        Whether the basis may grow without being asked. If the formula fixes its size or penalty, or if it is already
        large, only a diagnostic check tries the larger one.
    nested
        The current basis, if `knots` are its knots and one more between each pair, and otherwise None.
    """

    size: int
    knots: Array
    is_automatic: bool
    nested: Basis | None = None

    @cached_property
    def functions(self) -> Piecewise:
        """Return the natural splines that the test adds, each of which is one at its knot and zero at the others.

        If the current basis is `nested`, only the splines at the new knots are needed, followed by a constant.
        """
        at_all_knots = natural_splines(self.knots)[0].coef
        at_new_knots = np.concatenate([at_all_knots[:, :, 1::2], np.zeros_like(at_all_knots[:, :, :1])], axis=2)
        at_new_knots[0, :, -1] = 1
        return Piecewise(self.knots, at_new_knots if self.nested else at_all_knots, TEST_BASIS_ACCURACY)

    def step_coefficients(self, centre: Array) -> Array:
        """Express in `functions` the step splines, which are one at every knot up to some knot and zero beyond it.

        The result has the shape (knots, functions). If the current basis is `nested`, each step leaves out the part
        which that basis spans, and `centre` gives the means at which that basis's functions are centred.
        """
        basis = self.nested
        if not basis:
            return np.tri(len(self.knots))
        # The finer spline at an old knot is the current one, less that one's values at the new knots times their
        # splines. The model holds the current spline less its mean, so the mean is left over as a constant.
        remainders = np.column_stack([-basis.functions(self.knots[1::2]), centre])
        by_knot = np.empty((len(self.knots), remainders.shape[1]))
        by_knot[::2] = basis.tails.embedding.T @ remainders if basis.tails else remainders
        by_knot[1::2] = np.eye(remainders.shape[1])[:-1]
        return by_knot.cumsum(axis=0)


def read_smooth_options(function: str, label: str, given: Mapping[str, Any]) -> SmoothOptions:
    """Validate the evaluated options of the smooth `label`, a call of `function`, and fill in the defaults."""
    given = {name: value for name, value in given.items() if value is not None}
    if "degree" in given:
        if len(given) > 1:
            raise FormulaError(f"{label} is an unpenalized polynomial, and takes no spline options.")
        return SmoothOptions(degree=check_integer(f"degree in {label}", given["degree"], 1, 10, FormulaError))
    if function in TENSOR_FUNCTIONS and isinstance(given.get("k"), list | tuple):
        sizes = tuple(check_integer(f"k in {label}", k, 3, MAX_BASIS_SIZE, FormulaError) for k in given.pop("k"))
        return replace(read_smooth_options(function, label, given), margin_sizes=sizes)
    bs = given.get("bs", "cr")
    check_choice(f"bs in {label}", bs, ("cr", "ps"), FormulaError)
    is_p_spline = bs == "ps"
    k = given.get("k")
    if k is not None:
        k = check_integer(f"k in {label}", k, 4 if is_p_spline else 3, MAX_BASIS_SIZE, FormulaError)
    knots = given.get("knots", "uniform" if is_p_spline else "quantile")
    if isinstance(knots, str):
        check_choice(f"knots in {label} (or give a list)", knots, ("quantile", "uniform"), FormulaError)
    else:
        knots = _read_knot_list(label, knots)
        implied_k = len(knots) + _functions_beyond_knots(bs)
        if k not in (None, implied_k):
            raise FormulaError(f"{label} has {len(knots)} knots, which make k={implied_k}. Leave k out.")
    sp = _read_smoothing_parameter(label, given.get("sp"), given.get("fx", False))
    return SmoothOptions(k, bs, knots, sp, steps=_read_steps(label, given.get("steps", False), sp))


def _read_steps(label: str, steps: Any, sp: float | None) -> bool:
    """Validate ``steps``, which cannot go with a fixed smoothing parameter `sp`."""
    if not isinstance(steps, bool | np.bool_):
        raise FormulaError(f"steps in {label} must be True or False, not {steps!r}.")
    if steps and sp is not None:
        raise FormulaError(
            f"steps=True in {label} has two penalties that the data choose, so it takes neither sp nor fx=True. For a "
            "free level at each value, use C()."
        )
    return bool(steps)


def check_steps(term: ParsedTerm, options: SmoothOptions, has_fixed_size: bool) -> None:
    """Refuse ``steps=True`` in a product, or in an equation whose splines are unpenalized and of a fixed size."""
    if options.steps and term.factors:
        raise FormulaError(
            f"{term.label}: steps=True cannot go with by= or a product. Give the steps to the smooth alone, or fit "
            "each group by itself."
        )
    if options.steps and has_fixed_size:
        raise FormulaError(
            f"{term.label}: steps=True needs a penalty, and this model fits the term without one. For a free level at "
            "each value use C(), or use GAM or ControlFunction."
        )


def _functions_beyond_knots(bs: str) -> int:
    """Return how many more functions than knots a kind of basis has: two for a P-spline, and otherwise none."""
    return 2 if bs == "ps" else 0


def _read_smoothing_parameter(label: str, sp: Any, fx: Any) -> float | None:
    """Validate ``sp`` and ``fx``, and return the fixed smoothing parameter, or None if the data are to choose it."""
    if not isinstance(fx, bool | np.bool_):
        raise FormulaError(f"fx in {label} must be True or False, not {fx!r}.")
    if sp is None:
        return 0.0 if fx else None
    if fx or not isinstance(sp, numbers.Real) or not 0 <= float(sp) < np.inf:
        raise FormulaError(f"sp in {label} must be a finite number, zero or more, and cannot go with fx=True.")
    return float(sp)


def _read_knot_list(label: str, knots: Any) -> tuple[float, ...]:
    """Validate knots that the user listed, which must be at least three increasing finite numbers."""
    try:
        values = np.array(knots, dtype=float) if 3 <= len(knots) <= MAX_BASIS_SIZE else np.empty(0)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all() or (np.diff(values) <= 0).any():
        raise FormulaError(
            f"knots in {label} must be 'quantile', 'uniform', or a list of increasing numbers: at least 3, and "
            f"at most the limit of {MAX_BASIS_SIZE}."
        )
    return tuple(values.tolist())


def distinct_values(x: Array) -> Array:
    """Return the sorted distinct values of an array, counting once those that differ only by rounding error."""
    return distinct_of_sorted(np.sort(x))


def make_basis(
    function: str, label: str, name: str, options: SmoothOptions, distinct: Array
) -> tuple[Basis, list[str]]:
    """Build the basis of the smooth `label`, and return it with any notes on its size.

    `function` is "s" or "cf", `name` is the smooth's variable, and `distinct` holds its sorted distinct values.
    """
    if options.degree:
        return polynomial(options.degree), []
    if options.steps:
        return _basis_with_steps(function, label, name, options, distinct)
    is_p_spline = options.bs == "ps"
    if len(distinct) < (4 if is_p_spline else 3):
        linear = f"cf({name}, degree=1)" if function == "cf" else name
        raise DataError(
            f"{label}: {name} takes only {len(distinct)} distinct values, too few for a curve. Enter it "
            f"linearly, as {linear}."
        )
    notes = []
    if isinstance(options.knots, str):
        requested = options.grown_size or options.k or DEFAULT_BASIS_SIZE
        size = min(requested, len(distinct))
        if size < requested:
            notes.append(f"{label}: k was reduced from {requested} to {size}, the number of distinct values of {name}.")
        if options.grown_size:
            is_saturated = size == len(distinct) and options.knots == "quantile"
            detail = f", a knot at each value of {name}" if is_saturated else ""
            notes.append(
                BasisGrowthNote(
                    f"{label}: the basis grew to k={size}{detail}, since that fits clearly better. "
                    f"Write k={DEFAULT_BASIS_SIZE} to keep the default."
                )
            )
        knots = _place_knots(options, size, distinct)
    else:
        knots = np.array(options.knots)
    basis = (p_spline if is_p_spline else cubic_regression)(knots).scaled_like_mgcv(distinct)
    # A penalized s() of the default kind has extra knots in its tails, which the undersmoothed fit uses.
    has_tails = function == "s" and (options.bs, options.knots) == ("cr", "quantile") and options.sp != 0
    return basis.with_tails(distinct) if has_tails else basis, notes


def _basis_with_steps(
    function: str, label: str, name: str, options: SmoothOptions, distinct: Array
) -> tuple[Basis, list[str]]:
    """Build the basis of ``s(x, steps=True)``, with a note on its steps. The arguments are those of `make_basis`."""
    if len(distinct) > MAX_DISCRETE_VALUES:
        raise DataError(
            f"{label}: steps=True is for a variable with at most {MAX_DISCRETE_VALUES} values, and {name} has more. "
            f"For a jump at a known value c, add I({name} >= c)."
        )
    # Two-stage least squares takes the penalties away, and the steps then leave the curve free at each value.
    if options.sp == 0:
        basis, _ = make_basis(function, label, name, SmoothOptions(len(distinct), sp=0.0), distinct)
        return basis, [f"{label} is unpenalized here, so steps=True gives each value of {name} a free level."]
    spline, notes = make_basis(function, label, name, replace(options, steps=False), distinct)
    note = f"{label} has a penalized step between each two of the {len(distinct)} values of {name}."
    return spline.with_steps(distinct), [*notes, note]


def _place_knots(options: SmoothOptions, size: int, distinct: Array) -> Array:
    """Return the knots of a basis of `size` functions, at quantiles of the distinct values or evenly spaced."""
    n_knots = size - _functions_beyond_knots(options.bs)
    if options.knots == "quantile":
        return quantile_knots(distinct, n_knots)
    # As in mgcv, a P-spline's knots reach slightly beyond the data.
    padding = 0.001 * (distinct[-1] - distinct[0]) if options.bs == "ps" else 0.0
    return np.linspace(distinct[0] - padding, distinct[-1] + padding, n_knots)


def larger_basis(options: SmoothOptions, basis: Basis, distinct: Array) -> LargerBasis | None:
    """Return the basis to test this one against: one twice the size, or with a knot at each of a few distinct values.

    The result is None for a polynomial, for steps, for listed knots, and for a basis that can be no larger.
    """
    if options.degree or options.steps or not isinstance(options.knots, str):
        return None
    if basis.size >= min(len(distinct), BASIS_SIZE_TO_STOP_TESTING):
        return None
    is_automatic = not options.k and options.sp is None and basis.size < BASIS_SIZE_TO_STOP_GROWING
    if len(distinct) <= max(MAX_DISCRETE_VALUES, 2 * basis.size):
        return LargerBasis(len(distinct), distinct, is_automatic)
    # This count keeps the current knots, and adds one between each pair.
    n_knots = 2 * len(basis.knots) - 1
    if options.knots == "quantile":
        knots = quantile_knots(distinct, n_knots)
    else:
        knots = np.linspace(basis.knots[0], basis.knots[-1], n_knots)
    return LargerBasis(2 * basis.size, knots, is_automatic, basis if basis.kind == "cr" else None)
