"""`HypothesisTest`, and the Wald, smooth-term and inequality tests that models build one from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ParamSpec, TypeVar

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import solve_triangular

from nonsep._typing import Array
from nonsep.errors import IdentificationError
from nonsep.inference.bands import simulated_t
from nonsep.inference.uncertainty import UNDERSMOOTHED, Uncertainty
from nonsep.report.cells import (
    Count,
    Number,
    Section,
    Span,
    Worded,
    format_number,
    format_pvalue,
    format_to_precision,
    shared_digits,
)
from nonsep.report.column import PrintedTest
from nonsep.report.frames import LABEL_DIGITS, format_label
from nonsep.report.table import Printable, TableContents
from nonsep.solvers.linalg import independent_columns, inverse

Arguments = ParamSpec("Arguments")
H = TypeVar("H", bound="HypothesisTest")

# These are the words for each `distribution` of a test's statistic.
_STATISTIC_NAMES = {"chi2": "chi-squared", "F": "F", "min t": "smallest t"}


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest(Printable):
    """The outcome of a test.

    Attributes
    ----------
    null : str
        The null hypothesis, in words.
    statistic : float
        The test statistic.
    df : float
        Its degrees of freedom, which need not be whole for a test of a smooth term.
    pvalue : float
        The probability of a statistic as extreme, under the null.
    distribution : str
        "chi2", "F", or "min t" for the smallest of several t statistics.
    df_denom : float
        The denominator degrees of freedom of an F statistic.
    details : pandas.DataFrame or None
        The test point by point, where it has points.
    name : str
        A few words for the null, such as "Exogeneity", which name the test's row in a table. By default the null.

    Examples
    --------
    >>> import nonsep as ns
    >>> data = ns.datasets.sorting(2000, seed=0).data
    >>> ns.ControlFunction("lny ~ s(x) + cf(v) | z", data).fit().test_endogeneity().pvalue < 0.01
    True
    """

    null: str
    statistic: float
    df: float
    pvalue: float
    distribution: str = "chi2"
    df_denom: float = np.inf
    details: pd.DataFrame | None = None
    name: str = field(default="", kw_only=True)

    def __post_init__(self) -> None:
        """Name the test by its null, if it has no shorter name."""
        object.__setattr__(self, "name", self.name or self.null)

    @property
    def fvalue(self) -> float:
        """The F statistic, under statsmodels' name. Other tests have none."""
        if self.distribution != "F":
            raise AttributeError(f"This is a {self.distribution} test, so it has no fvalue. See statistic.")
        return self.statistic

    @property
    def df_num(self) -> float:
        """The degrees of freedom `df`, under statsmodels' name."""
        return self.df

    @property
    def _notes(self) -> Sequence[str]:
        """Return what any table that shows the test should add to it."""
        return ()

    @property
    def _printed_test(self) -> PrintedTest:
        """Return the name, the statistic, the p-value and any notes, for a row of `summary_col`."""
        kind = _STATISTIC_NAMES.get(self.distribution, self.distribution)
        return PrintedTest(self.name, kind, np.asarray(self.statistic).item(), float(self.pvalue), self._notes)

    def _contents(self) -> TableContents:
        """Return the test as one narrow grid: any details, and under them the statistic and the p-value."""
        test = self._printed_test
        heading = test.kind[0].upper() + test.kind[1:]
        facts = {heading: format_number(test.statistic, 3)}
        if self.distribution != "min t":
            facts = {f"{heading} statistic": facts[heading], "Degrees of freedom": Number(f"{round(self.df, 2):g}")}
        facts["p-value" if self.details is None else "Joint p-value"] = format_pvalue(test.pvalue)
        section = Section([], []) if self.details is None else _details_section(self.details)
        blanks = [] if self.details is None else [""] * (section.width - 2)
        rows = [[name, *blanks, Count(value)] for name, value in facts.items()]
        section = Section([], rows) if self.details is None else Section(section.header, section.body, rows)
        return TableContents("", [section], [f"The null hypothesis is “{self.null}”.", *test.notes])


def _details_section(details: pd.DataFrame) -> Section:
    """Format a test's details. A column such as ``slope_treated`` is headed "Slope", under its group "Treated"."""
    names = [str(name).partition("_") for name in details.columns]
    columns = [_point_labels(details.index)]
    for (statistic, _, group), (_, values) in zip(names, details.items(), strict=True):
        if statistic == "pvalue":
            columns.append([format_pvalue(value) for value in values])
        elif statistic != "t" and f"t_{group}" in details:
            std_errs = (values / details[f"t_{group}"]).abs().tolist()
            rows = zip(values, std_errs, shared_digits(std_errs, 3), strict=True)
            columns.append([format_to_precision(value, std_err, 3, shared) for value, std_err, shared in rows])
        else:
            columns.append([format_number(value, 2 if statistic == "t" else 3) for value in values])
    headings = [{"pvalue": "p-value", "t": "t"}.get(name, name[0].upper() + name[1:]) for name, _, _ in names]
    header: list[list[str | Span]] = [[str(details.index.name or ""), *headings]]
    if all(groups := Counter(group for _, _, group in names)):
        header.insert(0, ["", *(Span(group.capitalize(), size) for group, size in groups.items())])
    return Section(header, list(zip(*columns, strict=True)))


def _point_labels(index: pd.Index) -> list[str]:
    """Return the labels of a test's points. Numbers all get the fewest decimal places that print each one whole."""
    if index.dtype.kind != "f":
        return [label[:1].upper() + label[1:] for label in map(format_label, index)]
    values = index.to_numpy()
    is_whole = (np.allclose(values.round(digits), values, rtol=1e-9, atol=0) for digits in range(LABEL_DIGITS))
    digits = next((digits for digits, whole in enumerate(is_whole) if whole), LABEL_DIGITS)
    return [f"{value:.{digits}f}" for value in values]


def tests_section(tests: Mapping[str, HypothesisTest], stub: str) -> Section:
    """Return a section of a table with a row for each named test. `stub` heads the column of names."""
    body = [
        [
            name,
            Worded.of(test.distribution, _STATISTIC_NAMES[test.distribution]),
            format_number(test.statistic, 3),
            Number(f"{round(test.df, 2):g}"),
            format_number(test.pvalue, 3),
        ]
        for name, test in tests.items()
    ]
    return Section([[stub, "Test", "statistic", "df", "p-value"]], body, label_columns=2)


def _from_chi2(null: str, chi2: float, df: float, df_denom: float) -> HypothesisTest:
    """Return the test for a chi-squared statistic, which becomes an F test if `df_denom` is finite."""
    if np.isinf(df_denom):
        return HypothesisTest(null, chi2, df, float(special.chdtrc(df, chi2)))
    return HypothesisTest(null, chi2 / df, df, float(special.fdtrc(df, df_denom, chi2 / df)), "F", df_denom)


def wald_test(null: str, values: Array, cov: Array, df_denom: float = np.inf) -> HypothesisTest:
    """Test that `values` with the covariance `cov` are all zero. Redundant restrictions count once."""
    kept = independent_columns(cov)
    if not kept.any():
        raise IdentificationError(f"There is nothing to test in '{null}': it restricts no estimated quantity.")
    chi2 = float(values[kept] @ inverse(cov[np.ix_(kept, kept)]) @ values[kept])
    return _from_chi2(null, chi2, int(kept.sum()), df_denom)


def smooth_test(
    null: str, values: Array, cov: Array, classical: Array, ranks: Sequence[int], df_denom: float
) -> HypothesisTest:
    """Test that a curve's coefficients are zero, giving its r-th smoothest component the weight 1/r.

    A Wald test spends its power on wiggles, and inverts a robust covariance that is noisy in just those
    directions. Here `classical`, the covariance under constant variance, turns the coefficients into components
    that each add to the smoother ones. The statistic is a weighted sum of their squared robust t ratios. Its
    null distribution is the scaled chi-squared with the same mean and variance.
    """
    order = np.argsort(ranks, kind="stable")[::-1]
    order = order[independent_columns(classical[np.ix_(order, order)])]
    if not len(order):
        raise IdentificationError(f"There is nothing to test in '{null}': other terms span these.")
    root = np.linalg.cholesky(classical[np.ix_(order, order)])
    rotation = solve_triangular(root, np.eye(len(order)), lower=True)
    component_cov = rotation @ cov[np.ix_(order, order)] @ rotation.T
    if not (component_cov.diagonal() > 0).all():
        raise IdentificationError(f"'{null}' cannot be tested: the residuals do not vary, or other terms span these.")
    std_err = np.sqrt(component_cov.diagonal())
    weights = 1 / np.asarray(ranks)[order]
    t = rotation @ values[order] / std_err
    df = weights.sum() ** 2 / (weights @ (component_cov / np.outer(std_err, std_err)) ** 2 @ weights)
    return _from_chi2(null, float(df * weights @ t**2 / weights.sum()), float(df), df_denom)


def inequality_test(
    null: str, values: Array, uncertainty: Uncertainty, df: float, details: pd.DataFrame
) -> HypothesisTest:
    """Test that no value is negative, by the least t statistic. The test is conservative unless all are zero."""
    std_err = np.sqrt(uncertainty.variance(UNDERSMOOTHED))
    smallest = float((values / np.where(std_err > 0, std_err, np.inf)).min())
    pvalue = float((simulated_t(uncertainty, UNDERSMOOTHED, df).min(axis=0) <= smallest).mean())
    return HypothesisTest(null, smallest, len(values), pvalue, "min t", details=details)


def unless_unidentified(
    test: Callable[Arguments, H], *arguments: Arguments.args, **keywords: Arguments.kwargs
) -> H | None:
    """Run a test for a summary, or return None if the fit leaves it nothing to test."""
    try:
        return test(*arguments, **keywords)
    except IdentificationError:
        return None
