"""The summary of a fitted extended Roy model."""

from __future__ import annotations

from nonsep.errors import Note, listing
from nonsep.inference.hypothesis import tests_section
from nonsep.models.base.summary import assemble_summary, coefficient_section, coefficient_sections
from nonsep.models.choice.fit import CHOICE_NAMES
from nonsep.models.roy.diagnostics import monotonicity
from nonsep.models.roy.fit import RoyFit
from nonsep.report.cells import format_count, format_number
from nonsep.report.table import Table

# Each equation's coefficients are printed under this heading, and in this order.
_SECTION_TITLES = {
    "nonpecuniary": "Non-pecuniary",
    "choice": "Choice index",
    "sector0": "Sector 0",
    "sector1": "Sector 1",
}


def summarize(fit: RoyFit, alpha: float, all_coefficients: bool) -> Table:
    """Return the summary table: the cost, the other equations, α, and the tests of exclusion and monotonicity."""
    stages = fit.stages
    left = [
        ("Treatment", fit.treatment.label),
        ("Choice Model", CHOICE_NAMES[fit.stage.equation.kind]),
        ("Third Stage", "unconstrained" if stages.specification.excluded_column is None else "constrained"),
    ]
    right = [
        ("No. in Sector 1", format_count(fit.treated.sum())),
        ("Series Orders", ", ".join(str(sector.order) for sector in stages.earnings.sectors)),
        ("Bandwidth", format_number(stages.third.bandwidth)),
    ]
    sections, notes = coefficient_sections(fit, alpha, all_coefficients, _SECTION_TITLES)
    sections.append(coefficient_section(fit, fit.index_scale().frame(alpha), alpha, "Index scale"))
    tests = {f"No excluded variable for {name}": test for name, test in fit.strength.items()}
    sections.append(tests_section({**tests, "Increasing distribution": monotonicity(fit)}, "Null hypothesis"))
    share_negative = fit.sampling.weights @ (fit.nonpecuniary < 0) / fit.n
    notes += [
        "The non-pecuniary component is a cost of sector 1. "
        f"It is negative, a taste for it, for {share_negative:.1%} of people."
    ]
    if fit.spline_edfs:
        notes.append(
            Note(
                f"G also has {listing(fit.spline_edfs)}, which curve() gives.",
                brief=f"G also has {listing(fit.spline_edfs)}.",
            )
        )
    return assemble_summary(
        fit, "Extended Roy Model Results", left, right, sections, [*notes, *fit.alpha_warnings], alpha
    )
