"""The summary of a fitted MTE model."""

from __future__ import annotations

import warnings

from nonsep.errors import NonsepWarning, Note, listing
from nonsep.inference.hypothesis import tests_section, unless_unidentified
from nonsep.inference.quantity import IntervalKind, Quantity
from nonsep.models.base.summary import (
    Facts,
    assemble_summary,
    coefficient_sections,
    format_degrees_of_freedom,
)
from nonsep.models.choice.fit import CHOICE_NAMES, count_treated
from nonsep.models.mte.effects import effects
from nonsep.models.mte.estimator import LeastSquaresEstimator
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.linearity import flat_mte_test
from nonsep.models.mte.local_polynomial import LocalPolynomialEstimator
from nonsep.models.mte.normal import NormalLikelihoodEstimator, implied_sigma_and_rho
from nonsep.report.cells import Section, format_count, format_number
from nonsep.report.table import Table

# How the summary names each method.
_METHOD_NAMES = {
    "spline": "Spline (REML)",
    "local": "Local polynomial",
    "polynomial": "Polynomial",
    "normal": "Normal (ML)",
    "two-step": "Normal (two-step)",
}


def summarize(fit: MTEFit, alpha: float, all_coefficients: bool) -> Table:
    """Return the summary table: the effects, each equation's coefficients, any smooth terms, and the flat-MTE test."""
    headings = {name: name.capitalize() for name in fit.equation_names}
    sections, notes = coefficient_sections(fit, alpha, all_coefficients, headings)
    notes.append(f"{fit.treatment.label} is instrumented by {listing((term.label for term in fit.instruments), 30)}.")
    notes.append(
        Note(
            "From their 1st to 99th percentile, the instruments move a person's score by "
            f"{fit.score_change_from_instruments:.3f} on average. The covariates supply the rest of its range.",
            brief="",
        )
    )
    if smooths := fit.spline_edfs:
        sections.append(
            Section([["Smooth terms", "edf"]], [[name, format_number(edf, 2)] for name, edf in smooths.items()])
        )
    if isinstance(fit.estimator, LeastSquaresEstimator) and fit.method == "two-step" and fit.layout.separate:
        (sigma0, sigma1), (rho0, rho1) = implied_sigma_and_rho(fit.estimator, fit.data)
        notes.append(
            f"Implied sigma and rho: {sigma0:.4f} and {rho0:.4f} untreated, {sigma1:.4f} and {rho1:.4f} treated."
        )
    estimates = summary_effects(fit)
    section = estimates.section(estimates.frame(alpha), alpha)
    sections.insert(0, Section([["Effects", *section.header[0][1:]]], section.body))
    if test := unless_unidentified(flat_mte_test, fit):
        sections.append(tests_section({"Flat MTE": test}, "Null hypothesis"))
    notes += [*estimates.presentation.notes, *estimates.smoothing_note(IntervalKind.POSTERIOR, "The effects' errors")]
    return assemble_summary(fit, "Marginal Treatment Effect Results", *_header_facts(fit), sections, notes, alpha)


def summary_effects(fit: MTEFit) -> Quantity:
    """Return the effects that lead a summary. A table prints their notes, so those are not issued as warnings too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NonsepWarning)
        return effects(fit, None)


def _header_facts(fit: MTEFit) -> tuple[Facts, Facts]:
    """Return the two columns at the head of the summary: how the model was fitted, and statistics of the fit."""
    left = [
        ("Treatment", fit.treatment.label),
        ("Method", _METHOD_NAMES[fit.method]),
        ("Approach", "separate" if fit.layout.separate else "local IV"),
        ("Choice Model", CHOICE_NAMES[fit.stage.equation.kind]),
    ]
    right = [
        ("No. Treated", format_count(count_treated(fit.data))),
        ("Common Support", f"[{fit.support.low:.3f}, {fit.support.high:.3f}]"),
        ("Instruments Move P By", format_number(fit.score_change_from_instruments, 3)),
        ("First-stage F", format_number(fit.footer["First-stage F"], 2)),
        ("Df Residuals", format_degrees_of_freedom(fit.df_resid)),
    ]
    if isinstance(fit.estimator, NormalLikelihoodEstimator):
        right.append(("Log-Likelihood", format_number(fit.estimator.llf, 3)))
    if isinstance(fit.estimator, LocalPolynomialEstimator):
        right.append(("Bandwidth", format_number(fit.estimator.bandwidth, 3)))
    return left, right
