"""The notes that `summary_col` writes: how to read its cells, and what the fits in its columns have to say."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from nonsep.report.cells import format_percent
from nonsep.report.column import ModelColumn, PrintedTest
from nonsep.report.footer import StackedEntries
from nonsep.report.notes import ColumnNote, ErrorNote, inclusion
from nonsep.report.rows import EstimateFormat, RowSelection
from nonsep.report.terms import base_level_notes

# The notes on each column of a table.
NotesByColumn = Sequence[Sequence[str]]


def comparison_notes(
    columns: list[ModelColumn],
    headings: list[str],
    selection: RowSelection,
    footer: Mapping[str, list[Any]],
    style: EstimateFormat,
    alpha: float,
) -> list[str]:
    """Return the legend, and then the columns' notes: on standard errors, estimates and the footer, and warnings."""
    row_tests = {key: [column.tests.get(key) for column in columns] for key in selection.keys}
    has_row_tests = any(any(row) for row in row_tests.values())
    footer_tests = [[row[i] for row in footer.values() if isinstance(row[i], PrintedTest)] for i in range(len(columns))]
    has_estimates = any(column.has_point_estimates for column in columns)

    legend = [_statistic_legend(style.stat, alpha)] if has_estimates and style.stat else []
    if has_row_tests or any(footer_tests):
        legend.append(_tests_legend(row_tests | dict(footer), headings, bool(style.stat or any(footer_tests))))
    if style.stat and any(key in column.smooths for column in columns for key in selection.keys):
        legend.append("Splines show their effective degrees of freedom (edf).")
    if style.star_levels and (has_estimates or has_row_tests or any(footer_tests)):
        meanings = [f"{'*' * n_stars} p < {level:g}" for n_stars, level in enumerate(style.star_levels, start=1)]
        legend.append(", ".join(meanings) + ".")

    groups: list[NotesByColumn] = [[legend] * len(columns)]
    if style.stat or style.star_levels:
        groups.append([_error_notes(column) for column in columns])
    groups += [base_level_notes(columns, selection.printed_keys), [column.notes for column in columns]]
    if footer:
        groups.append(_footer_notes(columns, footer))
        groups.append([[note for test in tests for note in test.notes] for tests in footer_tests])
    groups.append([[note for source in column.sources for note in source.warnings] for column in columns])
    positions_by_note: dict[str, list[int]] = {}
    for notes_by_column in groups:
        for position, notes in enumerate(notes_by_column):
            for note in notes:
                positions_by_note.setdefault(note, []).append(position)
    return [ColumnNote.on(note, positions, headings) for note, positions in positions_by_note.items()]


def _statistic_legend(stat: str, alpha: float) -> str:
    """Return the note that says what is printed with each estimate."""
    if stat == "se":
        return ErrorNote.saying(place="in parentheses")
    if stat == "ci":
        return f"{format_percent(1 - alpha)} confidence intervals in brackets."
    return f"{'t statistics' if stat == 't' else 'p-values'} in parentheses."


def _tests_legend(rows: Mapping[Any, list[Any]], headings: list[str], has_pvalues: bool) -> str:
    """Return the note that says which statistic most tests among these `rows` show, and names the exceptions."""
    tests = [(i, entry) for row in rows.values() for i, entry in enumerate(row) if isinstance(entry, PrintedTest)]
    usual, *others = (kind for kind, _ in Counter(test.kind for _, test in tests).most_common())
    exceptions = []
    for kind in others:
        # A test's column is named only if the same test has another statistic elsewhere.
        mixed = {test.name for _, test in tests if test.kind != kind}
        names = (test.name + f" in {headings[i]}" * (test.name in mixed) for i, test in tests if test.kind == kind)
        exceptions.append(f"{kind} for {', '.join(dict.fromkeys(names))}")
    remark = f" ({'; '.join(exceptions)})" if exceptions else ""
    return f"Tests show {usual} statistics{remark}{', with p-values in brackets' if has_pvalues else ''}."


def _error_notes(column: ModelColumn) -> list[str]:
    """Return the notes on a column's standard errors: their kind, the earlier stages in them, and any caveats."""
    sources = column.sources
    kinds = dict.fromkeys(source.error_description for source in sources if source.error_description)
    notes: list[str] = [ErrorNote.saying(f"are {', or '.join(kinds)}")] if kinds else []
    notes += map(ErrorNote.saying, inclusion(stage for source in sources for stage in source.included_stages))
    return [*notes, *(note for source in sources for note in source.error_notes)]


def _footer_notes(columns: list[ModelColumn], footer: Mapping[str, list[Any]]) -> NotesByColumn:
    """Return the notes that explain the footer. They name no column if every entry that they explain has the same."""
    notes = [[note for source in column.sources for note in source.footer_notes] for column in columns]
    supplied = {name for column in columns for source in column.sources for name in source.footer}
    is_as_supplied = all(isinstance(footer[name][0], StackedEntries) for name in supplied & footer.keys())
    distinct = list(dict.fromkeys(note for of_column in notes for note in of_column))
    return [distinct] * len(columns) if is_as_supplied and len(distinct) == 1 else notes
