"""The summary of an additive model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from nonsep.models.base.summary import (
    Facts,
    assemble_summary,
    coefficient_sections,
    dummy_controls,
    format_degrees_of_freedom,
)
from nonsep.models.gam.fit import GAMFit
from nonsep.report.cells import Number, Section, Worded, format_number
from nonsep.report.table import Table
from nonsep.report.wording import Wording
from nonsep.solvers.families import NegativeBinomial

_METHOD_LABELS = {"gcv": "GCV", "reml": "REML", "series": "Series (CV)"}


@dataclass(frozen=True)
class SummaryAdditions:
    """The parts of a summary that differ between a GAM and the models that build on it.

    Attributes
    ----------
    facts
        Labelled values for the left half of the header.
    effects
        Sections that go before the coefficients.
    sections
        Sections that go after the coefficients and the smooth terms.
    """

    title: str
    facts: Facts = ()
    effects: Sequence[Section] = ()
    sections: Sequence[Section] = ()
    notes: Sequence[str] = ()


def summarize(
    fit: GAMFit, smooth_terms: pd.DataFrame, additions: SummaryAdditions, alpha: float, all_coefficients: bool
) -> Table:
    """Build the summary of a fit, with intervals at the level 1 − `alpha`. `smooth_terms` has a row for each spline."""
    family = fit.family
    if len(smooth_terms):
        method = _METHOD_LABELS[fit.regression.method]
    else:
        method = "Maximum Likelihood" if family else "Least Squares"
    left = [*additions.facts, ("Method", method)]
    right = [
        ("Df Residuals", format_degrees_of_freedom(fit.df_resid)),
        ("Effective Df", format_degrees_of_freedom(fit.edf)),
    ]
    if family:
        left.append(("Family", family.name))
        right += [("Deviance", format_number(fit.ssr, 2)), ("Deviance Explained", format_number(fit.rsquared, 3))]
        if isinstance(family, NegativeBinomial):
            right.append(("Theta", format_number(family.theta, 3)))
    else:
        right += [("R-squared", format_number(fit.rsquared, 3)), ("GCV", Number(f"{fit.gcv:.5g}"))]
    controls = fit.control_labels or dummy_controls(fit.spec, next(iter(fit.formula.terms), None))
    coefficients, notes = coefficient_sections(fit, alpha, all_coefficients, controls=controls)
    sections = [*additions.effects, *coefficients]
    if len(smooth_terms):
        sections.append(Wording(levels=fit.provenance.levels).section(_smooth_section(smooth_terms)))
    sections += additions.sections
    return assemble_summary(fit, additions.title, left, right, sections, [*notes, *additions.notes], alpha)


def _smooth_section(smooth_terms: pd.DataFrame) -> Section:
    """Format each spline's effective degrees of freedom, and the test that it is zero, as a section of the summary."""
    decimals = {"edf": 2, "df": 2, "statistic": 3, "pvalue": 3}
    body = [
        [str(name), *(format_number(row[column], places) for column, places in decimals.items())]
        for name, row in smooth_terms.iterrows()
    ]
    return Section([["Smooth terms", "edf", "df", "F", Worded.of("P>F", "p-value")]], body)
