"""The rows at the foot of `summary_col`: those that the fits supply, and those that the user adds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from nonsep.errors import NonsepError, as_list, listing
from nonsep.report.cells import Answer, format_count
from nonsep.report.column import ModelColumn, PrintedTest, Provenance, read_test
from nonsep.report.frames import format_label
from nonsep.report.rows import EstimateFormat
from nonsep.report.terms import has_effects


class StackedEntries(tuple[Any, ...]):
    """The different entries that the fits stacked in one column have in a footer row, such as their sample sizes."""


def by_column(what: str, entries: Any, names: Sequence[Sequence[str]]) -> list[Any]:
    """Return `entries` as a list in the order of the columns, matching a dict or a Series to them by name.

    Each list in `names` is one way to name all the columns, and `what` names the entries in errors. A column that a
    dict leaves out gets None. A Series with pandas' default index is read as a list, unless that names every column.
    """
    if not isinstance(entries, Mapping | pd.Series):
        return as_list(what, entries)
    named = {format_label(key): entry for key, entry in entries.items()}
    if len(named) < len(entries):
        raise NonsepError(f"{what} repeats a name. Give each column one entry.")
    matches = [columns for columns in names if named.keys() >= set(columns)]
    if not matches and isinstance(entries, pd.Series) and entries.index.equals(pd.RangeIndex(len(entries))):
        return list(entries)
    matches += [columns for columns in names if named.keys() <= set(columns)]
    if not matches:
        raise NonsepError(
            f"{what} has entries for {listing(named)}, but the columns are {listing(names[0])}. Give them the same "
            "names, or give a list in the order of the columns."
        )
    return [named.get(name) for name in matches[0]]


def footer_entries(
    results: list[Any], columns: list[ModelColumn], names: Sequence[Sequence[str]], footer: Any
) -> dict[str, list[Any]]:
    """Return the unformatted entries of each footer row, one for each column, as the option `footer` asks."""
    if footer is False or footer is None:
        return {}
    rows = _default_entries(columns)
    if footer is True:
        return rows
    if not isinstance(footer, Mapping):
        raise NonsepError("footer must be True, False, or a dict from a row's name to its entries.")
    for name, entries in footer.items():
        if callable(entries):
            row = [entries(result) for result in results]
        elif np.isscalar(entries):
            row = [entries] * len(results)
        else:
            row = by_column(f"The footer row {name!r}", entries, names)
        if len(row) != len(results):
            raise NonsepError(f"The footer row {name!r} needs {len(results)} entries, one for each column.")
        rows[name] = [read_test(entry) or entry for entry in row]
    return rows


def _default_entries(columns: list[ModelColumn]) -> dict[str, list[Any]]:
    """Return the footer rows that the fits supply, with fixed effects first and goodness of fit last."""
    footers = [source.footer for column in columns for source in column.sources]
    names = dict.fromkeys(name for footer in footers for name, entry in footer.items() if entry is not None)
    rows: dict[str, list[Any]] = {}
    for name in sorted(names, key=lambda name: (name.startswith(("R²", "Deviance")), not name.startswith("fe("))):
        rows[name] = []
        for column in columns:
            entries = dict.fromkeys(_default_entry(source, name) for source in column.sources)
            rows[name].append(StackedEntries(entry for entry in entries if entry is not None))
    return rows


def _default_entry(source: Provenance, name: str) -> Any:
    """Return a fit's entry in a footer row, or None if it has none. A row of fixed effects counts dummies too."""
    if name.startswith("fe(") and name not in source.footer and (source.coefficients or source.fixed_effects):
        return has_effects(source, name[3:-1])
    return source.footer.get(name)


def footer_rows(
    entries_by_name: Mapping[str, list[Any]], labels: Mapping[Any, str], style: EstimateFormat, has_stat_columns: bool
) -> list[list[str]]:
    """Format the footer's entries as rows of cells. A test's p-value goes beside its statistic, or in a row below."""
    rows = []
    for name, entries in entries_by_name.items():
        pairs = [
            style.test_cells(entry) if isinstance(entry, PrintedTest) else [_format_entry(entry, style, name), ""]
            for entry in entries
        ]
        label = format_label(labels.get(name, name))
        if has_stat_columns:
            rows.append([label, *(cell for pair in pairs for cell in pair)])
            continue
        values, pvalues = zip(*pairs, strict=True)
        rows += [[label, *values], ["", *pvalues]] if any(pvalues) else [[label, *values]]
    return rows


def _format_entry(value: Any, style: EstimateFormat, name: str) -> str:
    """Format an entry of the row `name`: None is blank, a bool is Yes or No, and a float follows `style`."""
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, tuple | list):
        cells = [_format_entry(part, style, name) for part in value]
        return cells[0] if len(cells) == 1 else (" / " if isinstance(value, StackedEntries) else ", ").join(cells)
    if isinstance(value, bool | np.bool_):
        return Answer("Yes" if value else "No")
    if isinstance(value, int | np.integer):
        return format_count(int(value))
    if isinstance(value, float | np.floating):
        return style.fact(float(value), 2) if name == "First-stage F" else style.fact(float(value))
    return Answer(value) if type(value) is str else format_label(value)
