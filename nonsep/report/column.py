"""The contents of one column of `summary_col`, read from the results of nonsep or of statsmodels."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonsep.errors import NonsepError
from nonsep.report.cells import format_percent
from nonsep.report.frames import format_label

# The frame of a `ModelColumn` has these columns, in this order.
STATISTICS = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]

# These phrases describe the standard errors for each of statsmodels' common values of `cov_type`.
_COV_TYPE_DESCRIPTIONS = {
    "nonrobust": "classical",
    **dict.fromkeys(("HC0", "HC1", "HC2", "HC3"), "robust to heteroskedasticity"),
}


@dataclass(frozen=True)
class Provenance:
    """The facts that `summary_col` reports about the fit from which a column's estimates came.

    Attributes
    ----------
    error_description
        A phrase that completes the sentence "Standard errors are ...".
    footer
        The column's entry in each footer row, such as "Observations", keyed by the row's name. None is left blank.
    footer_notes
        Notes that explain the footer, and are printed only if the footer is.
    warnings
        The warnings that the fit gave, which are repeated as notes.
    included_stages
        The earlier stages whose error the standard errors include, such as "the estimated first stage".
    error_notes
        Caveats on the standard errors, which are printed wherever those are described.
    coefficients
        The equation and the label of each of the fit's coefficients, whether or not the column shows them.
    fixed_effects
        The terms whose effects the fit absorbs.
    levels
        The levels of each categorical variable, by its label.
    """

    error_description: str = ""
    footer: Mapping[str, Any] = field(default_factory=dict)
    footer_notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    error_notes: tuple[str, ...] = ()
    coefficients: Sequence[tuple[str, str]] = ()
    fixed_effects: Sequence[str] = ()
    levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    included_stages: tuple[str, ...] = ()


class PrintedTest(NamedTuple):
    """A hypothesis test as a comparison prints it: its row's `name`, the `kind` of statistic, and any `notes`."""

    name: str
    kind: str
    statistic: float
    pvalue: float
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class ModelColumn:
    """The unformatted contents of one column of `summary_col`. A row's key is its entry in the index of `frame`.

    Attributes
    ----------
    frame
        A row for each coefficient or effect, with the columns in `STATISTICS`.
    provenance
        Facts about the fit from which the estimates came.
    notes
        Notes on these estimates, to print under the table.
    flagged
        The keys of the rows that are marked with a dagger.
    smooths
        The effective degrees of freedom of each spline, which are shown in place of its coefficients.
    labels
        The text to print for a row's key, unless the user gives another label.
    bounds
        The columns `lower` and `upper`, for rows that are partially identified and so have no estimate.
    tests
        The hypothesis tests among the rows, which have a p-value and no estimate.
    stacked
        The provenance of each part, if the column stacks several.
    headline
        The keys of the rows that are a fit's headline effects, which come first in the table.
    title
        What the estimates are, such as "Average derivative". A fit's coefficients have none.
    row_titles
        The `title` of each stacked row whose key is only the name of a variable, and so does not say what the row is.
    nulls
        The value that a row's p-value tests, where that is not zero.
    """

    frame: pd.DataFrame
    provenance: Provenance
    notes: Sequence[str] = ()
    flagged: Sequence[Any] = ()
    smooths: Mapping[str, float] = field(default_factory=dict)
    labels: Mapping[Any, str] = field(default_factory=dict)
    bounds: pd.DataFrame | None = None
    tests: Mapping[str, PrintedTest] = field(default_factory=dict)
    stacked: Sequence[Provenance] = ()
    headline: Sequence[Any] = ()
    title: str = ""
    row_titles: Mapping[str, str] = field(default_factory=dict)
    nulls: Mapping[Any, float] = field(default_factory=dict)

    @property
    def sources(self) -> Sequence[Provenance]:
        """Return the provenance of each fit that the column draws on."""
        return self.stacked or [self.provenance]

    @property
    def has_point_estimates(self) -> bool:
        """Return whether any row is neither a pair of bounds nor a test."""
        return len(self.frame) > len(self.tests) + (0 if self.bounds is None else len(self.bounds))


def bounds_column(frame: pd.DataFrame, provenance: Provenance, notes: Sequence[str]) -> ModelColumn:
    """Convert a frame with the columns `lower`, `upper`, `ci_lower` and `ci_upper` into a column of bounds."""
    intervals = frame[["ci_lower", "ci_upper"]].reindex(columns=STATISTICS)
    return ModelColumn(intervals, provenance, notes, bounds=frame[["lower", "upper"]])


def bounds_legend(alpha: float, uniform: bool = False) -> str:
    """Return the note that says how a comparison prints bounds and their intervals of level 1 − `alpha`."""
    kind = "uniform band" if uniform else "intervals"
    return f"Bounds are in brackets, and their {format_percent(1 - alpha)} {kind} in parentheses."


def read_test(entry: Any) -> PrintedTest | None:
    """Return what a comparison prints of a `HypothesisTest`, or None if `entry` is anything else."""
    test: PrintedTest | None = getattr(entry, "_printed_test", None)
    return test


def read_result(
    result: Any, alpha: float, interval: str | None, bias_robust: bool | None, effects: bool
) -> ModelColumn:
    """Convert one of the results passed to `summary_col` into a column. The options are those of `summary_col`.

    `result` is a nonsep object with a `_comparison_column` method, a statsmodels result, or a list of these to stack.
    """
    if isinstance(result, list | tuple) and result:
        return _stack_columns([read_result(part, alpha, interval, bias_robust, effects) for part in result])
    if test := read_test(result):
        frame = pd.DataFrame({"pvalue": [test.pvalue]}, [test.name]).reindex(columns=STATISTICS)
        return ModelColumn(frame, Provenance(), test.notes, tests={test.name: test})
    if hasattr(result, "_comparison_column"):
        is_fit = hasattr(result, "_column_with_effects")
        read = result._column_with_effects if effects and is_fit else result._comparison_column
        column: ModelColumn = read(alpha, interval, bias_robust)
        return column
    if not all(hasattr(result, name) for name in ("params", "bse", "pvalues", "conf_int")):
        raise NonsepError(f"summary_col takes fitted results, Estimates, bounds or tests, not {type(result).__name__}.")
    return _read_statsmodels_column(result, alpha)


def with_effects(coefficients: ModelColumn, effects: Sequence[ModelColumn], notes: Sequence[str]) -> ModelColumn:
    """Put a fit's headline `effects` above its column of `coefficients`, and add these `notes`."""
    keys = [key for part in effects for key in part.frame.index]
    check_no_coefficient_named(keys, [coefficients])
    column = _stack_columns([*effects, coefficients])
    # All the parts come from one fit, whose footer is the one under its coefficients.
    return replace(column, provenance=coefficients.provenance, stacked=(), notes=[*column.notes, *notes], headline=keys)


def check_no_coefficient_named(effects: Sequence[Any], columns: Sequence[ModelColumn]) -> None:
    """Raise an error if a column has a coefficient that would share a row with one of the `effects`."""
    for key in effects:
        for column in columns:
            is_coefficient = any(("", key) in source.coefficients for source in column.sources)
            if is_coefficient and key in column.frame.index and key not in column.headline:
                raise NonsepError(f"{key!r} names both an effect and a coefficient. Rename the variable in the data.")


def _read_statsmodels_column(result: Any, alpha: float) -> ModelColumn:
    """Convert a statsmodels result into a column of coefficients, with the sample size and R² in its footer."""
    index = result.params.index if hasattr(result.params, "index") else result.model.exog_names
    values = np.column_stack([result.params, result.bse, result.pvalues, result.conf_int(alpha)])
    frame = pd.DataFrame(values, index, STATISTICS)
    footer = {
        "Observations": round(result.nobs) if hasattr(result, "nobs") else None,
        "R²": getattr(result, "rsquared", None),
    }
    provenance = Provenance(
        _describe_statsmodels_errors(result),
        footer,
        coefficients=[("", str(label)) for label in index],
        levels=_statsmodels_levels(result),
    )
    return ModelColumn(frame, provenance)


def _statsmodels_levels(result: Any) -> dict[str, Sequence[Any]]:
    """Return the levels of each categorical variable in a statsmodels result's formula, as patsy recorded them."""
    data = getattr(getattr(result, "model", None), "data", None)
    design = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    factors = getattr(design, "factor_infos", {})
    return {factor.name(): info.categories for factor, info in factors.items() if info.categories}


def _describe_statsmodels_errors(result: Any) -> str:
    """Return the phrase that completes "Standard errors are ..." for a statsmodels result, or "" if it is unknown."""
    cov_type = str(getattr(result, "cov_type", ""))
    if not cov_type:
        return ""
    if cov_type != "cluster":
        return _COV_TYPE_DESCRIPTIONS.get(cov_type, f"of the type {cov_type}")
    groups: Any = getattr(result, "cov_kwds", {}).get("groups")
    if np.ndim(groups) != 1:
        return "clustered"
    name = getattr(groups, "name", None)
    clustered = f"clustered by {name}" if name else "clustered"
    return f"{clustered} ({len(np.unique(groups)):,} clusters)"


def _stack_columns(parts: list[ModelColumn]) -> ModelColumn:
    """Stack columns that share no row into one column, which keeps the provenance of each."""
    frame = pd.concat([part.frame for part in parts])
    if frame.index.has_duplicates:
        repeated_key = frame.index[frame.index.duplicated()][0]
        raise NonsepError(f"Estimates stacked in one column share the row {format_label(repeated_key)!r}.")
    variables = {part.frame.index.name for part in parts} - {None}
    variables |= {word for part in parts for name in part.smooths for word in re.findall(r"\w+", name)}
    averages = [part for part in parts if part.title and set(part.frame.index) <= variables]
    row_titles = {key: part.title for part in averages for key in part.frame.index}
    # Neither a test nor an average runs along the variable that indexes the estimates.
    along = [part for part in parts if not part.tests and not row_titles.keys() & set(part.frame.index)]
    index_names = {tuple(part.frame.index.names) for part in along}
    if len(index_names) == 1 and len(names := index_names.pop()) == frame.index.nlevels:
        frame = frame.rename_axis(list(names))
    bounds = [part.bounds for part in parts if part.bounds is not None]
    return ModelColumn(
        frame,
        parts[0].provenance,
        notes=[note for part in parts for note in part.notes],
        flagged=[key for part in parts for key in part.flagged],
        smooths={name: edf for part in parts for name, edf in part.smooths.items()},
        labels={key: text for part in parts for key, text in part.labels.items()},
        bounds=pd.concat(bounds) if bounds else None,
        tests={key: test for part in parts for key, test in part.tests.items()},
        stacked=[source for part in parts for source in part.sources],
        headline=[key for part in parts for key in part.headline],
        row_titles=row_titles,
        nulls={key: null for part in parts for key, null in part.nulls.items()},
    )
