"""The choice of rows that `summary_col` shows, and the formatting of the estimates in them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from nonsep.errors import NonsepError, as_list, did_you_mean
from nonsep.report.cells import (
    DAGGER,
    Answer,
    Count,
    Number,
    bounds_precision,
    format_number,
    format_pvalue,
    format_to_precision,
    shared_digits,
    significance_stars,
)
from nonsep.report.column import ModelColumn, PrintedTest
from nonsep.report.frames import term_of

# A term with more coefficients than this is collapsed to one line, which says whether each model includes it.
MAX_PRINTED_COEFFICIENTS = 20

# Unless the user sets `digits`, a number usually has this many decimal places.
USUAL_COMPARISON_DIGITS = 3


@dataclass(frozen=True)
class RowSelection:
    """The rows that `summary_col` shows.

    Attributes
    ----------
    keys
        The key of each selected coefficient, effect or spline, in the order of the table.
    collapsed_terms
        The terms that have so many coefficients that one line is printed in place of them all.
    """

    keys: list[Any]
    collapsed_terms: set[str]

    @classmethod
    def from_options(
        cls, columns: Sequence[ModelColumn], spellings: Mapping[Any, str], order: Any, keep: Any, drop: Any
    ) -> RowSelection:
        """Select and order the rows of all the columns, following `summary_col`'s `order`, `keep` and `drop`.

        `spellings` maps the other names of an interaction to the one that its row has.
        """
        all_keys = _all_keys(columns)
        kept = all_keys if keep is None else _matching_keys(keep, all_keys, "keep", spellings)
        leading = _matching_keys(order, all_keys, "order", spellings)
        dropped = _matching_keys(drop, all_keys, "drop", spellings)
        selected = set(kept) - set(dropped)
        keys = [key for key in dict.fromkeys([*leading, *kept]) if key in selected]
        if not keys:
            raise NonsepError("No rows are left to show. Check keep and drop.")
        # A term that the user asked to keep is printed in full, however many coefficients it has.
        if keep is not None:
            return cls(keys, set())
        term_sizes = Counter(term_of(key) for key in keys if isinstance(key, str) and "[" in key)
        return cls(keys, {term for term, size in term_sizes.items() if size > MAX_PRINTED_COEFFICIENTS})

    @property
    def printed_keys(self) -> list[Any]:
        """Return the key of each printed row. The name of a collapsed term stands in for all its coefficients."""
        return list(dict.fromkeys(term_of(key) if term_of(key) in self.collapsed_terms else key for key in self.keys))


@dataclass(frozen=True)
class EstimateFormat:
    """The way in which `summary_col` prints an estimate.

    Attributes
    ----------
    digits
        The number of decimal places, or None to follow each estimate's standard error.
    star_levels
        The significance levels that each earn a star.
    stat
        The statistic that is shown with the estimate: "se", "t", "p", "ci", or None.
    """

    digits: int | None
    star_levels: Sequence[float]
    stat: str | None

    def column_cells(self, column: ModelColumn, keys: Sequence[Any]) -> list[list[str]]:
        """Return a model's cells in each of the rows `keys`, with decimal places that are as even as they can be."""
        std_errs = [_precision(column, key) for key in keys]
        digits = shared_digits(std_errs, USUAL_COMPARISON_DIGITS)
        if self.digits is not None:
            digits = [None] * len(keys)
        return [self._cells(column, key, shared) for key, shared in zip(keys, digits, strict=True)]

    def _cells(self, column: ModelColumn, key: Any, shared: int | None) -> list[str]:
        """Return a model's cells in the row `key`: the estimate and then, unless `stat` is None, its statistic.

        Bounds come with their confidence interval, and a spline with its effective degrees of freedom. The cells are
        blank if the model has no such row. `shared` is the row's entry in `shared_digits`.
        """
        cells: list[str]
        if key in column.tests:
            cells = self.test_cells(column.tests[key])
        elif column.bounds is not None and key in column.bounds.index:
            cells = self._bounds_cells(column.bounds.loc[[key]].iloc[0], column.frame.loc[[key]].iloc[0], shared)
        elif key in column.frame.index:
            cells = self._point_estimate_cells(column, key, shared)
        elif key in column.smooths:
            cells = [Answer("Yes"), Answer(f"(edf {column.smooths[key]:.1f})")]
        else:
            cells = ["", ""]
        return cells if self.stat else cells[:1]

    def test_cells(self, test: PrintedTest) -> list[str]:
        """Return two cells: a test's statistic with its stars, and its p-value in brackets."""
        statistic = self.plain_number(test.statistic) + significance_stars(test.pvalue, self.star_levels)
        return [Count(statistic), Count(f"[{self._pvalue(test.pvalue)}]")]

    def fact(self, value: float, usual_digits: int = USUAL_COMPARISON_DIGITS) -> Number:
        """Format a number in the footer, with commas between its thousands. By default a large one has fewer places."""
        if self.digits is not None or not 1 <= abs(value) < 1e12:
            text = self.plain_number(value)
        else:
            text = format_number(
                value, usual_digits if abs(value) < 10 else sum(abs(value) < limit for limit in (1e3, 1e4))
            )
        return Count(re.sub(r"^-?\d{4,}", lambda match: f"{int(match[0]):,}", text))

    def _pvalue(self, pvalue: float) -> Number:
        """Format a p-value with `digits` decimal places, or the usual number."""
        return format_pvalue(pvalue, USUAL_COMPARISON_DIGITS if self.digits is None else self.digits)

    def plain_number(self, value: float) -> Number:
        """Format a number that has no standard error. By default a large one keeps only five significant digits."""
        return self._estimate(value, max(abs(value) / 100, 0.1))

    def _estimate(self, value: float, std_err: float, shared: int | None = None) -> Number:
        """Format a number with exactly `digits` decimal places, or else with those that suit this standard error."""
        if self.digits is None:
            return format_to_precision(value, std_err, USUAL_COMPARISON_DIGITS, shared)
        return format_number(value, self.digits)

    def _bounds_cells(self, bounds: Any, statistics: Any, shared: int | None) -> list[str]:
        """Return two cells: a row's bounds in brackets, and the interval among its `statistics` in parentheses."""
        ends = [*bounds, statistics["ci_lower"], statistics["ci_upper"]]
        lower, upper, ci_lower, ci_upper = (self._estimate(end, bounds_precision(*ends), shared) for end in ends)
        return [Number(f"[{lower}, {upper}]"), Number(f"({ci_lower}, {ci_upper})")]

    def _point_estimate_cells(self, column: ModelColumn, key: Any, shared: int | None) -> list[str]:
        """Return two cells: the estimate with its stars and any dagger, and its statistic in brackets.

        The second cell is blank if the standard error is zero or missing.
        """
        estimate, std_err, pvalue, lower, upper = column.frame.loc[[key]].iloc[0]
        stars = significance_stars(pvalue, self.star_levels)
        format_value = partial(self._estimate, std_err=std_err, shared=shared)
        dagger = DAGGER if key in column.flagged else ""
        estimate_cell = Number(format_value(estimate) + stars + dagger)
        if not std_err > 0:
            return [estimate_cell, ""]
        if self.stat == "ci":
            return [estimate_cell, Number(f"[{format_value(lower)}, {format_value(upper)}]")]
        if self.stat == "se":
            return [estimate_cell, Number(f"({format_value(std_err)})")]
        t = (estimate - column.nulls.get(key, 0.0)) / std_err
        statistic = self.plain_number(t) if self.stat == "t" else self._pvalue(pvalue)
        return [estimate_cell, Number(f"({statistic})")]


def _precision(column: ModelColumn, key: Any) -> float:
    """Return the standard error that sets the decimal places of a model's row, or NaN if it has none."""
    if key not in column.frame.index:
        return math.nan
    statistics = column.frame.loc[[key]].iloc[0]
    if column.bounds is not None and key in column.bounds.index:
        lower, upper = column.bounds.loc[[key]].iloc[0]
        return bounds_precision(lower, upper, statistics["ci_lower"], statistics["ci_upper"])
    return float(statistics["std_err"])


def _all_keys(columns: Sequence[ModelColumn]) -> list[Any]:
    """Return all the columns' row keys: headline effects, other estimates, splines, and then tests.

    Each kind is in order of first appearance, except that estimates are sorted if all their keys are numbers.
    """
    tests = dict.fromkeys(key for column in columns for key in column.tests)
    headline = [key for column in columns for key in column.headline]
    estimates = [key for column in columns for key in column.frame.index if key not in tests]
    keys = list(dict.fromkeys([*headline, *estimates]))
    if all(isinstance(key, int | float) for key in keys):
        keys.sort()
    splines = dict.fromkeys(name for column in columns for name in column.smooths if name not in keys)
    return [*keys, *splines, *tests]


def _matching_keys(names: Iterable[Any], keys: list[Any], option: str, spellings: Mapping[Any, str]) -> list[Any]:
    """Return the row keys that the user's `names` refer to, where a term's name refers to all its coefficients.

    A name that matches no row raises an error, which mentions the `option` in which it was given.
    """
    all_matches = []
    for name in as_list(option, names):
        spelling = spellings.get(name, name) if isinstance(name, str) else name
        matches = [key for key in keys if key == spelling or term_of(key) == spelling]
        if not matches:
            raise NonsepError(f"{option} names {name!r}, which is not a row.{did_you_mean(name, keys)}")
        all_matches += matches
    return list(dict.fromkeys(all_matches))
