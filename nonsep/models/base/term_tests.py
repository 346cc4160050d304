"""A Wald test of each term's coefficients, for `wald_test_terms`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nonsep.errors import IdentificationError, listing
from nonsep.models.base.contrasts import joint_test
from nonsep.models.base.fit import Fit
from nonsep.report.cells import Worded
from nonsep.report.frames import frame_section
from nonsep.report.table import Table
from nonsep.report.wording import Wording


class TermTests(Table):
    """The result of `wald_test_terms`: a `Table` that also has its numbers under statsmodels' name."""

    @property
    def table(self) -> pd.DataFrame:
        """Each term's `statistic`, `pvalue` and `df_constraint`, and for F tests `df_denom`."""
        return self.to_frame()


def coefficients_by_term(fit: Fit[Any]) -> dict[str, list[int]]:
    """Return the positions in `params` of each term's coefficients. One that belongs to no term stands alone."""
    terms = {
        (equation.name, label): term.name
        for equation in fit.fitted_equations
        for term in equation.spec.terms
        for label in term.labels
    }
    positions: dict[str, list[int]] = {}
    for position, label in enumerate(fit.labels):
        name = ".".join(filter(None, [label.equation, terms.get(label, label.term)]))
        positions.setdefault(name, []).append(position)
    return positions


def term_tests(fit: Fit[Any], terms: Mapping[str, list[int]]) -> TermTests:
    """Test that the coefficients of each of the `terms` are all zero. A term with a singular covariance gets NaN."""
    identity, df_denom = np.eye(len(fit.index)), fit.df.conventional
    rows, untestable = [], []
    for name, positions in terms.items():
        try:
            test = joint_test(fit, identity[positions], df_denom)
            rows.append((test.statistic, test.pvalue, len(positions)))
        except IdentificationError:
            rows.append((np.nan, np.nan, len(positions)))
            untestable.append(name)
    frame = pd.DataFrame(rows, list(terms), ["statistic", "pvalue", "df_constraint"])
    statistic = "chi2"
    if np.isfinite(df_denom):
        frame, statistic = frame.assign(df_denom=df_denom), "F"

    notes = [fit.error_note]
    if untestable:
        notes.append(f"Not tested, for being fixed or needing more clusters or draws: {listing(untestable)}.")
    if fit.spline_edfs:
        notes.append(f"Splines are not tested here: {listing(fit.spline_edfs)}.")
    headings = {"statistic": statistic, "pvalue": "p-value", "df_constraint": "df", "df_denom": "df denom"}
    section = frame_section(frame.rename(columns=headings), {statistic: 3, "p-value": 3, "df": 0, "df denom": 0})
    words = {"chi2": "Chi-squared", "df denom": "Denominator df"}
    header = [Worded.of(text, words.get(text, text)) for text in map(str, section.header[0])]
    section = Wording().section(replace(section, header=[header]))
    return TermTests("Wald tests of terms", [section], frame, notes)
