"""`summary_col`, which sets several results side by side in one table."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence, ValuesView
from typing import Any, Literal

import numpy as np
import pandas as pd

from nonsep.arguments import checked
from nonsep.errors import NonsepError, as_list, check_between, check_choice, check_integer, listing
from nonsep.report.cells import DEFAULT_STARS, Answer, Section, Span
from nonsep.report.column import ModelColumn, check_no_coefficient_named, read_result
from nonsep.report.comparison_notes import comparison_notes
from nonsep.report.footer import by_column, footer_entries, footer_rows
from nonsep.report.frames import digits_to_distinguish, format_label, term_of
from nonsep.report.rows import EstimateFormat, RowSelection
from nonsep.report.table import Table
from nonsep.report.terms import common_spellings, has_term, respelled
from nonsep.report.wording import Wording, read_labels

# In a wide table, the statistic has a separate column with one of these headings.
_STAT_HEADINGS = {"se": "SE", "t": "t", "p": "p", "ci": "CI"}


@checked
def summary_col(
    results: Any,
    *,
    effects: bool = False,
    model_names: Sequence[str] | None = None,
    labels: Mapping[Any, str] | None = None,
    order: Sequence[Any] = (),
    keep: Sequence[Any] | None = None,
    drop: Sequence[Any] = (),
    digits: int | None = None,
    stars: bool | Sequence[float] = True,
    stat: str | None = "se",
    alpha: float = 0.05,
    interval: Literal["posterior", "undersmoothed", "conventional"] | None = None,
    bias_robust: bool | None = None,
    wide: bool = False,
    footer: Mapping[str, Callable[[Any], Any] | Sequence[Any] | Mapping[Any, Any]] | bool = True,
    title: str | None = "",
    notes: str | Sequence[str] | bool = (),
) -> Table:
    """Set results or `Estimates` side by side, one column each.

    Parameters
    ----------
    results : list or dict
        nonsep results, `Estimates`, `Bounds`, the Roy model's tables of bounds, or statsmodels results. A dict's keys
        head the columns. A list within it is stacked in one column, where a `HypothesisTest` takes a row.
    effects : bool
        Put the effects that lead the summary of a control function or an MTE above the coefficients. Other results
        have none.
    model_names : list of str, optional
        Column headings.
    labels : dict, optional
        New names for rows, including footer rows, or for the variables in them: ``"age"`` also names ``s(age)`` and
        ``age:female``. Wrap a name in `Latex` to leave it unescaped.
    order, keep, drop : list, optional
        Rows to put first, the only rows to show, and rows to leave out. A term's name stands for all its
        columns: ``"region"`` matches ``region[T.north]``. A term with more than 20 columns takes one line that says
        "Yes", unless `keep` names it.
    digits : int, optional
        Decimal places, for every number. By default an estimate has three, with more if its standard error would
        show under two significant digits, and fewer if it would show over three. A column's rows get the same number
        where that costs at most one more place.
    stars : bool or list of float
        The p-values below which one, two and three stars are given: 0.1, 0.05 and 0.01 by default.
    stat : {"se", "t", "p", "ci", None}
        The statistic shown with each estimate: its standard error, t statistic, p-value or confidence interval.
    alpha : float
        One minus the confidence level of the intervals.
    interval, bias_robust
        The kind of interval to use for effects. See `Estimates.summary_frame`.
    wide : bool
        Put `stat` beside each estimate, not under it.
    footer : bool or dict
        False leaves out the rows for the sample size, R² and first-stage F. A dict adds rows: each value is a
        function of a result, a list with an entry for each column, a dict or Series by the columns' names, or one
        entry for all. An entry may be a `HypothesisTest`.
    title : str
        The heading in text and HTML. In LaTeX, give `as_latex` a caption.
    notes : str, list of str or bool
        Further notes, to print after the automatic ones. False leaves out all notes.

    Returns
    -------
    Table

    Examples
    --------
    >>> import nonsep as ns
    >>> data = ns.datasets.sorting(2000, seed=0).data
    >>> fit = ns.ControlFunction("lny ~ s(x) + cf(v) + cf(v):x | z", data).fit()
    >>> table = ns.summary_col({name: f.ate(at=[8, 10]) for name, f in fit.nested().items()})
    >>> list(table.to_frame().columns)
    ['Uncorrected', 'Additive', 'Sorting']
    """
    check_between("alpha", alpha, 0, 1)
    if digits is not None:
        check_integer("digits", digits, 0, 15)
    if stat is not None:
        check_choice("stat", stat, _STAT_HEADINGS)
    if interval is not None:
        check_choice("interval", interval, ("posterior", "undersmoothed", "conventional"))
    results, keys, headings = _results_and_names(results, model_names)
    columns = [read_result(result, alpha, interval, bias_robust, effects) for result in results]
    check_no_coefficient_named([key for column in columns for key in column.headline], columns)
    spellings = common_spellings(columns)
    columns = [respelled(column, spellings) for column in columns]
    style = EstimateFormat(digits, _star_levels(stars), stat)
    _check_same_index_variable(columns)
    entries = footer_entries(results, columns, [headings, keys], footer)
    selection = RowSelection.from_options(columns, spellings, order, keep, drop)
    row_labels = _row_labels(columns, labels, spellings, [*selection.printed_keys, *entries])

    has_stat_columns = bool(wide and stat)
    section = Section(
        header=_header_rows(columns, headings, row_labels, stat if has_stat_columns else None),
        body=_body_rows(columns, selection, style, row_labels | _average_labels(columns, row_labels), wide),
        footer=footer_rows(entries, row_labels, style, has_stat_columns),
    )
    all_notes = comparison_notes(columns, headings, selection, entries, style, alpha)
    if isinstance(notes, bool | np.bool_):
        all_notes = all_notes if notes else []
    else:
        all_notes += map(format_label, as_list("notes", notes))
    return Table(title or "", [section], _unrounded_frame(columns, headings, selection.keys), all_notes)


def _results_and_names(results: Any, model_names: Any) -> tuple[list[Any], list[str], list[str]]:
    """Return the results as a list, the key of each as text, and the heading of each one's column.

    The keys are those of a dict of results, or else (1), (2) and so on. `model_names` replaces them as headings.
    """
    if isinstance(results, Mapping):
        result_list = list(results.values())
        digits = digits_to_distinguish(results)
        keys = [format_label(name, digits) for name in results]
    else:
        result_list = list(results) if isinstance(results, list | tuple | ValuesView) else [results]
        keys = [f"({i + 1})" for i in range(len(result_list))]
    names = keys
    if model_names is not None:
        is_named = isinstance(results, Mapping)
        names = by_column("model_names", model_names, [keys]) if is_named else as_list("model_names", model_names)
    if not result_list or len(names) != len(result_list):
        raise NonsepError("summary_col needs at least one result, and as many model_names as results.")
    headings = [key if name is None else format_label(name) for key, name in zip(keys, names, strict=True)]
    return result_list, keys, headings


def _star_levels(stars: Any) -> list[float]:
    """Convert the option `stars` to a list of significance levels, largest first. It is empty for no stars."""
    if stars is None or isinstance(stars, bool | np.bool_):
        return list(DEFAULT_STARS) if stars else []
    levels = list(stars.values()) if isinstance(stars, Mapping) else as_list("stars", stars)
    return sorted((check_between("Each of stars", level, 0, 1) for level in levels), reverse=True)


def _check_same_index_variable(columns: list[ModelColumn]) -> None:
    """Raise an error if the columns are indexed by different variables, such as effects at values of x and of age."""
    variables = {column.frame.index.name for column in columns} - {None}
    if len(variables) > 1:
        names = listing(sorted(variables, key=str))
        raise NonsepError(f"The columns run along different variables ({names}). Make a table for each.")


def _row_labels(
    columns: list[ModelColumn], user_labels: Any, spellings: Mapping[Any, str], keys: Sequence[Any]
) -> dict[Any, str]:
    """Return the labels to print in place of row keys. The user's dict or Series overrides the columns' defaults.

    `keys` are those of the printed rows and the footer. Any that are terms get words, with their variables' labels.
    """
    given = {spellings.get(key, key): text for key, text in read_labels(user_labels).items()}
    sources = [source for column in columns for source in column.sources]
    terms = {name: ("", name) for column in columns for name in column.smooths}
    # A test's name may end with the variable that it is about, as in "Linearity: x".
    terms |= {name: ("", name) for column in columns for name in column.tests if re.fullmatch(r"[\w ]+: \w+", name)}
    terms |= {name: ("", name) for source in sources for name in source.footer if name.startswith("fe(")}
    for equation, label in {pair for source in sources for pair in source.coefficients}:
        for name in (label, term_of(label)):
            terms |= {name: ("", name), f"{equation}.{name}": (equation, name)}
    wording = Wording(given, {name: levels for source in sources for name, levels in source.levels.items()})
    labels = wording.cells({key: terms[key] for key in keys if key in terms})
    return labels | {key: text for column in columns for key, text in column.labels.items()} | given


def _average_labels(columns: list[ModelColumn], labels: Mapping[Any, str]) -> dict[Any, str]:
    """Return the label of each stacked average: what it is, and of which variable unless the heading says that."""
    averages = {}
    for key in dict.fromkeys(key for column in columns for key in column.row_titles):
        first, *others = dict.fromkeys(column.row_titles[key] for column in columns if key in column.row_titles)
        title = "Average effect" if others else first
        is_in_heading = key == columns[0].frame.index.name
        averages[key] = labels.get(title, title if is_in_heading else Wording(labels).words(key, title))
    return averages


def _header_rows(
    columns: list[ModelColumn], headings: list[str], labels: Mapping[Any, str], stat_beside: str | None
) -> list[list[str | Span]]:
    """Build the table's header, whose first column names the variables that index the rows.

    `stat_beside` is the statistic that a wide table shows beside each estimate. If there is one, each model's heading
    spans two columns, and a second row names them.
    """
    index_names = ", ".join(str(name) for name in columns[0].frame.index.names if name)
    index_heading = format_label(labels.get(index_names, index_names))
    if stat_beside is None:
        return [[index_heading, *headings]]
    subheadings = []
    for column in columns:
        is_of_tests = len(column.tests) == len(column.frame)
        subheadings += ["Statistic", "p-value"] if is_of_tests else ["Estimate", _STAT_HEADINGS[stat_beside]]
    return [["", *(Span(heading, 2) for heading in headings)], [index_heading, *subheadings]]


def _body_rows(
    columns: list[ModelColumn],
    selection: RowSelection,
    estimate_format: EstimateFormat,
    labels: Mapping[Any, str],
    wide: bool,
) -> list[list[str]]:
    """Build the table's rows of estimates. Each statistic goes beside its estimate if `wide`, and otherwise below."""
    printed_keys = selection.printed_keys
    label_digits = digits_to_distinguish(printed_keys)
    cells_by_column = [estimate_format.column_cells(column, printed_keys) for column in columns]
    rows = []
    for i, key in enumerate(printed_keys):
        row_label = format_label(labels.get(key, key), label_digits)
        if key in selection.collapsed_terms:
            blank_stat = [""] if wide and estimate_format.stat else []
            cells_by_model = [[Answer("Yes" if has_term(column, key) else "No"), *blank_stat] for column in columns]
        else:
            cells_by_model = [cells[i] for cells in cells_by_column]
        if wide or len(cells_by_model[0]) == 1:
            rows.append([row_label, *(cell for cells in cells_by_model for cell in cells)])
        else:
            estimates, statistics = zip(*cells_by_model, strict=True)
            rows += [[row_label, *estimates], ["", *statistics]]
    return rows


def _unrounded_frame(columns: list[ModelColumn], headings: list[str], keys: list[Any]) -> pd.DataFrame:
    """Build the frame that `Table.to_frame` returns, with a column for each model and the index (row, statistic).

    It includes every coefficient of a term that is collapsed to one line in print, and leaves out the lines for
    splines, which hold no estimate.
    """
    estimate_keys = [key for key in keys if any(key in column.frame.index for column in columns)]
    frames = [column.frame if column.bounds is None else column.frame.join(column.bounds) for column in columns]
    for j, column in enumerate(columns):
        if column.tests:
            test_statistics = [
                column.tests[key].statistic if key in column.tests else np.nan for key in frames[j].index
            ]
            frames[j] = frames[j].assign(test_statistic=test_statistics)
    statistics = list(dict.fromkeys(name for frame in frames for name in frame.columns))
    index = pd.MultiIndex.from_tuples(
        [(key, statistic) for key in estimate_keys for statistic in statistics], names=["row", "statistic"]
    )
    values = np.full((len(estimate_keys), len(statistics), len(columns)), np.nan)
    for j, frame in enumerate(frames):
        rows = frame.reindex(columns=statistics).to_numpy()
        # The rows are reversed so that a repeated key keeps its first row, as it does in the printed table.
        row_by_key = dict(zip(frame.index[::-1], rows[::-1], strict=True))
        for i, key in enumerate(estimate_keys):
            values[i, :, j] = row_by_key.get(key, np.nan)
    return pd.DataFrame(values.reshape(-1, len(columns)), index, headings)
