"""Sums, differences, products, ratios and stacks of estimates. See docs/math/inference.md."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import Caution, NonsepError, Note, listing, warn_of_cautions
from nonsep.inference.labels import index_from_levels, match_rows, row_name, tidied
from nonsep.inference.overlap import check_separate
from nonsep.inference.quantity import Presentation, Quantity, combined, with_every_sample
from nonsep.inference.uncertainty import REPAIRED_COVARIANCE_NOTE, REPORTED, samples_of
from nonsep.report.frames import format_label

# A standard error below this share of those that went into it is rounding error, left by terms that cancel.
CANCELLED_SHARE = 1e-10
# A ratio has a warning if its denominator is within this many standard errors of zero.
MIN_DENOMINATOR_T = 2.0


class Operation(NamedTuple):
    """An arithmetic operation: its `symbol`, the `noun` for its result, its `value`, and its two `slopes`."""

    symbol: str
    noun: str
    value: Callable[[Any, Any], Any]
    slopes: Callable[[Any, Any], tuple[Any, Any]]


ADD = Operation("+", "Sum of", np.add, lambda a, b: (1.0, 1.0))
SUBTRACT = Operation("−", "Difference in", np.subtract, lambda a, b: (1.0, -1.0))
MULTIPLY = Operation("×", "Product of", np.multiply, lambda a, b: (b, a))
DIVIDE = Operation("/", "Ratio of", np.divide, lambda a, b: (1 / b, -a / b / b))


def with_number(operation: Operation, quantity: Quantity, number: Any, is_number_first: bool = False) -> Quantity:
    """Return the result of an operation on each estimate and one `number`."""
    number = number.item() if isinstance(number, np.ndarray) and not number.ndim else number
    if not isinstance(number, numbers.Real) or not np.isfinite(float(number)):
        raise NonsepError(f"Estimates combine with one finite number or with other Estimates, not with {number!r:.60}.")
    _require_zero_null(quantity)
    constant = float(number)

    def in_order(of_estimates: Any, of_number: Any) -> tuple[Any, Any]:
        return (of_number, of_estimates) if is_number_first else (of_estimates, of_number)

    cautions: tuple[str, ...] = ()
    is_reciprocal = operation is DIVIDE and is_number_first
    if is_reciprocal:
        cautions = _check_denominator(quantity)
    elif operation is DIVIDE and not constant:
        raise NonsepError("These estimates cannot be divided by zero.")
    arguments = in_order(quantity.values, constant)
    with np.errstate(all="ignore"):  # The slope in the number is not used, and may overflow.
        slopes = np.broadcast_to(operation.slopes(*arguments)[is_number_first], quantity.values.shape)

    def written(text: str) -> str:
        return f" {operation.symbol} ".join(in_order(_bracketed(text), format_label(constant)))

    shown = quantity.presentation
    limits = (-np.inf, np.inf)
    if not is_reciprocal and slopes.all():
        limits = tuple(sorted(operation.value(*in_order(np.array(shown.limits), constant))))
    shown = replace(
        shown,
        name=written(_name(quantity)),
        title=written(shown.title or shown.name),
        notes=(*shown.notes, *cautions),
        limits=limits,
        beside=None,
    )
    result = quantity.linear(partial(_scaled, slopes, np.arange(len(quantity.index))), quantity.index, shown)
    return tidied(replace(result, values=operation.value(*arguments)))


def with_estimates(operation: Operation, a: Quantity, b: Quantity, independent: bool = False) -> Quantity:
    """Return the result of an operation on the rows that have the same label, or on each row and a single one.

    `independent` declares that the two come from separate samples. A difference of tests has the difference of their
    nulls as its own, and no other operation takes tests of values other than zero.
    """
    if operation is not SUBTRACT:
        _require_zero_null(a, b)
    if not independent:  # Different samples are the first thing to hear of, since their default points differ too.
        with_every_sample([a, b])
    index, rows_a, rows_b = _aligned(operation, a, b)
    cautions = _check_denominator(b) if operation is DIVIDE else ()
    if independent:
        cautions += warn_of_cautions(check_separate(samples_of(a.uncertainty), samples_of(b.uncertainty)))
    null = np.broadcast_to(a.null, len(a.index))[rows_a] - np.broadcast_to(b.null, len(b.index))[rows_b]
    if null.any():
        cautions += ("P-values test that each difference is that of the two hypothesised values.",)
    arguments = a.values[:, rows_a], b.values[:, rows_b]
    values = operation.value(*arguments)
    slopes_a, slopes_b = (np.broadcast_to(slopes, values.shape) for slopes in operation.slopes(*arguments))
    maps = [partial(_scaled, slopes_a, rows_a), partial(_scaled, slopes_b, rows_b)]
    names = _name(a), _name(b)
    name = f"{operation.noun} {names[0]}" if names[0] == names[1] else _joined(operation, *names)
    result = combined([a, b], maps, index, values, name, independent)
    shown = replace(
        result.presentation,
        notes=tuple(dict.fromkeys((*result.presentation.notes, *cautions))),
        flagged=a.is_extrapolated[rows_a] | b.is_extrapolated[rows_b],
    )
    if len(a.index) == len(b.index):
        shown = _with_shared_axis(shown, [a, b]) if index is a.index else replace(shown, data=None, support=None)
    gross = np.abs(slopes_a[REPORTED]) * a.std_err[rows_a] + np.abs(slopes_b[REPORTED]) * b.std_err[rows_b]
    return tidied(without_rounding_error(replace(result, presentation=shown, null=null), gross))


def difference_of(a: Quantity, b: Quantity, independent: bool) -> Quantity:
    """Return ``a - b`` with the labels that `difference` has always had.

    Equal points are paired even if they are of different variables, and two single rows are named by their keys.
    """
    has_same_points = a.index.equals(b.index)
    result = with_estimates(SUBTRACT, a, replace(b, index=a.index) if has_same_points else b, independent)
    if len(result.index) > 1 or has_same_points:
        return result
    return replace(result, index=pd.Index([f"{a.index[0]} − {b.index[0]}"]))


def _attributed(note: str, names: list[Any]) -> str:
    """Return a note after the names of the parts that it holds of, and do the same to any brief form that it has."""
    brief = note.brief if isinstance(note, Note) else None
    return Note(f"{listing(names)}: {note}", brief=f"{listing(names)}: {brief}" if brief else brief)


def stacked(parts: Mapping[Any, Quantity]) -> Quantity:
    """Return several estimates one after another, with their names as a new first level of the labels."""
    quantities = list(parts.values())
    index = _stacked_index(parts)
    ends = np.cumsum([len(quantity.index) for quantity in quantities])
    maps = [partial(_padded, end - len(q.index), len(index) - end) for q, end in zip(quantities, ends, strict=True)]
    presentations = [quantity.presentation for quantity in quantities]
    names, titles = {shown.name for shown in presentations}, {shown.title for shown in presentations}
    values = np.hstack([quantity.values for quantity in quantities])
    result = combined(quantities, maps, index, values, names.pop() if len(names) == 1 else "Estimates")
    shared_notes = (*result.presentation.notes, REPAIRED_COVARIANCE_NOTE)
    holders: dict[str, list[Any]] = {}
    for name, part in parts.items():
        for note in part.presentation.notes:
            if note not in shared_notes:
                holders.setdefault(note, []).append(name)
    details = [shown.details for shown in presentations if shown.details is not None]
    has_details = len(details) == len(parts) and len({tuple(frame.columns) for frame in details}) == 1
    shown = replace(
        _with_shared_axis(result.presentation, quantities),
        title=titles.pop() if len(titles) == 1 else "",
        notes=(*(_attributed(note, names) for note, names in holders.items()), *result.presentation.notes),
        details=pd.concat(details, ignore_index=True).set_axis(index) if has_details else None,
        flagged=np.concatenate([quantity.is_extrapolated for quantity in quantities]),
        limits=(min(shown.limits[0] for shown in presentations), max(shown.limits[1] for shown in presentations)),
        labels={key: text for shown in presentations for key, text in shown.labels.items() if key not in parts},
        row_notes={},
    )
    if index.nlevels == 1:
        shown = replace(shown, data=None, support=None)
    null = np.concatenate([np.broadcast_to(quantity.null, len(quantity.index)) for quantity in quantities])
    return replace(result, presentation=shown, null=null)


def without_rounding_error(quantity: Quantity, gross_std_err: Array) -> Quantity:
    """Return the estimates with no error in the rows whose terms cancel, so that rounding error earns no stars.

    `gross_std_err` is what each row's standard error would be if the errors of its terms all added up.
    """
    noise = CANCELLED_SHARE * gross_std_err
    is_exact = quantity.std_err < noise
    if not is_exact.any():
        return quantity
    exact = quantity.linear(lambda x: x * ~is_exact[:, None], quantity.index, quantity.presentation)
    values = np.where(is_exact & (np.abs(quantity.values) < noise), 0.0, quantity.values)
    return replace(exact, values=values, null=quantity.null)


def _aligned(operation: Operation, a: Quantity, b: Quantity) -> tuple[pd.Index, Array, Array]:
    """Return the labels of an operation's result, and the row of each operand that goes into each of its rows."""
    if min(len(a.index), len(b.index)) > 1:
        return a.index, np.arange(len(a.index)), match_rows(a.index, b.index)
    index = max(a.index, b.index, key=len)
    if len(index) == 1 and not (a.index.equals(b.index) and a.index.names == b.index.names):
        index = pd.Index([_joined(operation, row_name(a), row_name(b))])
    rows = np.arange(len(index))
    return index, rows % len(a.index), rows % len(b.index)


def _stacked_index(parts: Mapping[Any, Quantity]) -> pd.Index:
    """Return the labels of a stack. Single rows take their parts' names, and labels of unequal depth become text."""
    indexes = [quantity.index for quantity in parts.values()]
    names = [name for name, index in zip(parts, indexes, strict=True) for _ in index]
    if len(names) == len(parts):
        return index_from_levels([names], [None])
    if len({index.nlevels for index in indexes}) > 1:
        indexes = [pd.Index([format_label(key) for key in index]) for index in indexes]
    levels = range(indexes[0].nlevels)
    columns = [[label for index in indexes for label in index.get_level_values(level)] for level in levels]
    level_names = [indexes[0].names[i] if len({index.names[i] for index in indexes}) == 1 else None for i in levels]
    return index_from_levels([names, *columns], [None, *level_names])


def _with_shared_axis(shown: Presentation, quantities: list[Quantity]) -> Presentation:
    """Return a presentation without its data strip or its support, unless all the `quantities` have the same."""
    first, *others = (quantity.presentation for quantity in quantities)
    has_data = first.data is not None and all(
        other.data is not None and np.array_equal(first.data, other.data) for other in others
    )
    has_support = all(other.support == first.support for other in others)
    return replace(shown, data=first.data if has_data else None, support=first.support if has_support else None)


def _check_denominator(quantity: Quantity) -> tuple[str, ...]:
    """Refuse to divide by an estimate of zero, and warn of one that the data cannot tell from zero."""
    if (is_zero := (quantity.values == 0).any(axis=0)).any():
        raise NonsepError(
            f"The denominator is zero at {listing(quantity.index[is_zero])}, so there is no ratio. Select other rows."
        )
    if not (np.abs(quantity.estimate) < MIN_DENOMINATOR_T * quantity.std_err).any():
        return ()
    note = (
        f"A denominator is within {MIN_DENOMINATOR_T:g} standard errors of zero, so the ratio's standard error and "
        "interval are unreliable."
    )
    return warn_of_cautions([Caution(note)])


def _require_zero_null(*quantities: Quantity) -> None:
    """Refuse arithmetic on tests against values other than zero, whose labels would then misstate the hypothesis."""
    if any(np.any(quantity.null) for quantity in quantities):
        raise NonsepError("These rows test values other than zero. Do the arithmetic first, and then call t_test().")


def _name(quantity: Quantity) -> str:
    """Return what an expression calls an operand: a single row's label if that is all it has, or else its name."""
    index, shown = quantity.index, quantity.presentation
    return row_name(quantity) if len(index) == 1 and shown.name in ("Effect", "Estimates") else shown.name


def _joined(operation: Operation, left: str, right: str) -> str:
    """Write an operation on two named operands."""
    return f"{_bracketed(left)} {operation.symbol} {_bracketed(right)}"


def _bracketed(name: str) -> str:
    """Put a name of several words in parentheses."""
    return f"({name})" if " " in name else name


def _scaled(slopes: Array, rows: Array, errors: Array) -> Array:
    """Multiply some `rows` of each version's errors by its `slopes`. An allowance has the reported version alone."""
    return np.asarray(slopes[: len(errors), :, None] * errors[:, rows])


def _padded(before: int, after: int, errors: Array) -> Array:
    """Put rows of zeros before and after some estimates' errors."""
    return np.pad(errors, ((0, 0), (before, after), (0, 0)))
