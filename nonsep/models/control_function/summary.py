"""The parts that a control-function model adds to the summary of an additive one."""

from __future__ import annotations

from nonsep.errors import listing
from nonsep.inference.hypothesis import tests_section, unless_unidentified
from nonsep.models.control_function import diagnostics
from nonsep.models.control_function.estimator import ControlFunctionFit
from nonsep.models.control_function.headline import headline_sections
from nonsep.models.first_stage.strength import stock_yogo_note, strength_section
from nonsep.models.gam.summary import SummaryAdditions
from nonsep.report.cells import Section

TITLE = "Control Function Results"

# The header lists the instruments only if that takes fewer characters than this.
MAX_INSTRUMENT_LIST_WIDTH = 30


def summary_additions(fit: ControlFunctionFit, alpha: float) -> SummaryAdditions:
    """Return a summary's headline effects, tests and facts about instruments. Intervals have the level 1 − `alpha`."""
    # The effects come first, because the tests can then share their pass over the data.
    effect_sections, effect_notes = headline_sections(fit, alpha)
    test_sections = _test_sections(fit)
    if not fit.first:
        return SummaryAdditions(TITLE, effects=effect_sections, sections=test_sections, notes=effect_notes)

    labels = dict.fromkeys(term.label for regressor in fit.endogenous for term in regressor.excluded)
    instruments = listing(labels, 3)
    facts = [
        ("Endogenous", listing(regressor.expr.label for regressor in fit.endogenous)),
        ("Instruments", instruments if len(instruments) < MAX_INSTRUMENT_LIST_WIDTH else "see the notes"),
    ]
    notes = []
    for regressor in fit.endogenous:
        excluded = listing((term.label for term in regressor.excluded), 30)
        notes.append(f"{regressor.expr.label} is endogenous, and instrumented by {excluded}.")
    strength = fit.first.diagnostics
    notes += [*stock_yogo_note(strength), *effect_notes]
    return SummaryAdditions(TITLE, facts, effect_sections, [strength_section(strength), *test_sections], notes)


def _test_sections(fit: ControlFunctionFit) -> list[Section]:
    """Return the section of the hypothesis tests that apply to the fit, or no section if none does."""
    tests = [
        unless_unidentified(diagnostics.endogeneity_test, fit),
        unless_unidentified(diagnostics.sorting_test, fit) if fit.sorting_terms else None,
        unless_unidentified(diagnostics.linearity_test, fit) if fit.first else None,
        unless_unidentified(diagnostics.overidentification_test, fit),
    ]
    applicable = {test.name: test for test in tests if test}
    return [tests_section(applicable, "Null hypothesis")] if applicable else []
