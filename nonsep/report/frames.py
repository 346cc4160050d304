"""Row labels, and the sections of a table that are built from a data frame or from a list of facts."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from nonsep.report.cells import (
    DAGGER,
    Number,
    Section,
    bounds_precision,
    format_number,
    format_to_precision,
    shared_digits,
)

# A number that labels a row has this many significant digits, unless it needs more.
LABEL_DIGITS = 6

# The numbers in a summary or a table of estimates usually have this many decimal places.
USUAL_DIGITS = 4


def format_label(key: Any, digits: int = LABEL_DIGITS) -> str:
    """Format an entry of an index as a row label. The parts of a tuple are joined by commas.

    A float gets `digits` significant digits, or more if that lets up to 15 whole digits print without an exponent.
    """
    if isinstance(key, tuple | list):
        return ", ".join(format_label(part, digits) for part in key)
    if isinstance(key, float | np.floating):
        whole_digits = len(f"{abs(key):.0f}")
        precision = max(digits, whole_digits) if whole_digits < 16 else digits
        # Adding zero turns −0.0 into 0.0.
        return f"{key + 0.0:.{precision}g}"
    return key if isinstance(key, str) else str(key)


def digits_to_distinguish(keys: Iterable[Any]) -> int:
    """Return the fewest significant digits, and at least `LABEL_DIGITS`, that give distinct keys distinct labels."""
    distinct_keys = set(keys)
    for digits in range(LABEL_DIGITS, 17):
        if len({format_label(key, digits) for key in distinct_keys}) == len(distinct_keys):
            return digits
    return LABEL_DIGITS


def term_of(key: Any) -> Any:
    """Return the name of the term to which a coefficient belongs, so that ``g[T.b]:x`` gives ``g:x``.

    A key that is not a string is returned unchanged.
    """
    return re.sub(r"(?<=[^\s\[(,])\[.*?\](?=:|$)", "", key) if isinstance(key, str) else key


def frame_section(
    frame: pd.DataFrame, digits: Mapping[str, int] | None = None, index_heading: str = "", flagged: Any = None
) -> Section:
    """Format a data frame as a section of a table, with its index as row labels and its column names as headings.

    `digits` sets the decimal places of the columns that it names. In the others they follow each row's standard error,
    if there is a column "std err" or the first four columns are bounds and their interval. `index_heading` heads any
    level of the index that has no name. `flagged` has a bool for each row, which says whether its first value is
    marked with a dagger.
    """
    n_levels = frame.index.nlevels
    label_digits = digits_to_distinguish(frame.index)
    digits = digits or {}
    rows = [list(zip(frame.columns, values, strict=True)) for values in frame.itertuples(index=False)]
    numbers = [{name: x for name, x in row if name not in digits and not isinstance(x, str)} for row in rows]
    std_errs = list(map(_row_precision, numbers))
    shared = shared_digits(std_errs, USUAL_DIGITS)
    body = []
    for i, key in enumerate(frame.index):
        cells = _format_row(rows[i], digits, std_errs[i], shared[i])
        if flagged is not None and flagged[i]:
            cells[0] = Number(cells[0] + DAGGER)
        key_parts = key if n_levels > 1 else [key]
        body.append([*(format_label(part, label_digits) for part in key_parts), *cells])
    header = [str(name or index_heading) for name in frame.index.names] + list(map(format_label, frame.columns))
    return Section([header], body, label_columns=n_levels)


def _format_row(
    named_values: Sequence[tuple[str, Any]], digits: Mapping[str, int], std_err: float, shared: int | None
) -> list[str]:
    """Format a row, given as pairs of a column's name and its value. Strings are left as they are.

    Columns named in `digits` get that many decimal places. The rest follow `format_to_precision`.
    """
    cells = []
    for name, value in named_values:
        if isinstance(value, str):
            cells.append(value)
        elif name in digits:
            cells.append(format_number(value, digits[name]))
        else:
            cells.append(format_to_precision(value, std_err, USUAL_DIGITS, shared))
    return cells


def _row_precision(numbers: Mapping[str, float]) -> float:
    """Return the standard error that sets the decimal places of a row, given its numbers by their columns' names.

    A row that has none may mix units, so it gets the usual decimals, or more if all its numbers are small.
    """
    std_err = numbers.get("std err", math.nan)
    if list(numbers)[:2] == ["lower", "upper"] and len(numbers) >= 4:
        std_err = bounds_precision(*list(numbers.values())[:4])
    if 0 < std_err < math.inf:
        return std_err
    largest = max((abs(value) for value in numbers.values() if math.isfinite(value)), default=0)
    return min(largest, 0.1) or 0.1


def facts_section(left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]] = ()) -> Section:
    """Build the section at the top of a summary, which sets one or two lists of (name, value) pairs side by side."""
    sides = []
    for facts in (left, right):
        if facts:
            sides.append([(f"{name}:", value) for name, value in facts])
    body = [sum(pairs, ()) for pairs in zip_longest(*sides, fillvalue=("", ""))]
    return Section([], body, has_label_value_pairs=True)
