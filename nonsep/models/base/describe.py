"""Descriptive statistics for a sample, or for its treated and its untreated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.columns import Column
from nonsep.report.cells import Section, Span, format_count, format_to_precision, shared_digits
from nonsep.report.frames import format_label
from nonsep.report.table import Table
from nonsep.report.wording import Wording, read_labels
from nonsep.thresholds import MAX_DISCRETE_VALUES


class DescribedGroup(NamedTuple):
    """A mask of some `rows`, with their `key` in the table's frame and the `heading` over their columns."""

    key: str
    heading: str
    rows: Array


def describe_columns(
    columns: Mapping[str, Column],
    groups: Sequence[DescribedGroup],
    weights: Array,
    is_weighted: bool,
    labels: Any = None,
) -> Table:
    """Tabulate each column's weighted mean and standard deviation in each group. A lone group gets no heading.

    An unobserved outcome is NaN, and so are its statistics. `labels` is the argument of `describe`.
    """
    arms = {group.key: group.rows for group in groups}
    rows = {
        label: [value for arm in arms.values() for value in _mean_and_sd(x[arm], weights[arm])]
        for name, column in columns.items()
        for label, x in _numeric_columns(name, column)
    }
    frame = pd.DataFrame(rows, pd.MultiIndex.from_product([list(arms), ["mean", "sd"]])).T
    # A mean and a standard deviation are printed as finely as an estimate with that standard error.
    scales = [max((sd for sd in row[1::2] if sd > 0), default=np.nan) for row in rows.values()]
    body = [
        [name, *(format_to_precision(x, scale, 3, shared) for x in row)]
        for (name, row), scale, shared in zip(rows.items(), scales, shared_digits(scales, 3), strict=True)
    ]
    levels = {name: list(column.values.categories) for name, column in columns.items() if not column.is_numeric}
    wording = Wording(read_labels(labels), levels)
    header: list[list[str | Span]] = [
        ["", *(Span(_heading(group.heading, wording), 2) for group in groups)],
        ["", *["Mean", "SD"] * len(groups)],
    ]
    if len(groups) == 1:
        header, frame = header[1:], frame.droplevel(0, axis=1)
    footer = [["Observations", *(cell for arm in arms.values() for cell in (format_count(arm.sum()), ""))]]
    notes = ["Means and standard deviations are weighted."] if is_weighted else []
    if left_out := [name for name, column in columns.items() if not any(_numeric_columns(name, column))]:
        notes.append(f"Left out for having over {MAX_DISCRETE_VALUES} levels: {', '.join(left_out)}.")
    return Table("Descriptive statistics", [wording.section(Section(header, body, footer))], frame, notes)


def _heading(heading: str, wording: Wording) -> str:
    """Return a group's heading, such as "college = 1", with the user's label for it or for its variable."""
    variable, _, value = heading.rpartition(" = ")
    if heading in wording.labels or not variable:
        return format_label(wording.labels.get(heading, heading))
    return wording.words(f"{variable}[T.{value}]")


def _numeric_columns(name: str, column: Column) -> Iterator[tuple[str, Array]]:
    """Yield a label and values for a numeric column, or a dummy for each level, or nothing if levels are many."""
    if column.is_numeric:
        yield name, column.values
    elif len(codes := np.unique(column.codes)) <= MAX_DISCRETE_VALUES:
        for code in codes:
            yield f"{name}[{column.values.categories[code]}]", (column.codes == code).astype(float)


def _mean_and_sd(x: Array, weights: Array) -> tuple[float, float]:
    """Return the weighted mean and standard deviation of x, with the correction n/(n − 1) to the variance."""
    mean = float(np.average(x, weights=weights))
    variance = np.average((x - mean) ** 2, weights=weights) * len(x) / max(len(x) - 1, 1)
    return mean, float(np.sqrt(variance))
