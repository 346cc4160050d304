"""The summary and the plots of a fitted MTE model."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from nonsep.errors import NonsepWarning, check_choice, listing
from nonsep.inference.hypothesis import tests_section, unless_unidentified
from nonsep.models.mte.estimator import LeastSquares
from nonsep.models.mte.switching import implied_normal
from nonsep.models.selection.results import NAMES
from nonsep.models.summary import assemble, coefficient_section, degrees
from nonsep.report import plots
from nonsep.report.cells import Section, count, number
from nonsep.report.table import Table

if TYPE_CHECKING:
    from nonsep.models.mte.results import MTEResults

_METHODS = {
    "spline": "Spline (REML)",
    "local": "Local polynomial",
    "polynomial": "Polynomial",
    "normal": "Normal (ML)",
    "two-step": "Normal (two-step)",
}


def summarize(results: MTEResults, alpha: float) -> Table:
    model, estimator, layout = results._model, results._estimator, results._layout
    left = [
        ("Treatment", model._treatment.label),
        ("Method", _METHODS[results._method]),
        ("Approach", "separate" if layout.separate else "local IV"),
        ("Choice Model", NAMES[results._stage.equation.kind]),
    ]
    right = [
        ("No. Treated", count(model._treated.sum())),
        ("Common Support", "[{:.3f}, {:.3f}]".format(*results.support)),
        ("First-stage F", number(results._footer["First-stage F"], 2)),
        ("Df Residuals", degrees(results.df_resid)),
    ]
    right += [("Log-Likelihood", number(results.llf, 3))] if results._method == "normal" else []
    right += [("Bandwidth", number(results.bandwidth, 3))] if results.bandwidth else []
    equations = dict.fromkeys(name for name, _ in results._labels)
    sections = [coefficient_section(results, results.equation(name), alpha, name.capitalize()) for name in equations]
    notes = [f"{model._treatment.label} is instrumented by {listing((term.label for term in model._instruments), 30)}."]
    if isinstance(estimator, LeastSquares):
        sections += _smooth_section(results, estimator)
        if results._method == "two-step" and layout.separate:
            implied = implied_normal(estimator, results._sampling.weights)
            notes.append(
                "Implied sigma and rho: {:.4f} and {:.4f} untreated, {:.4f} and {:.4f} treated.".format(*implied)
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NonsepWarning)  # the notes say it
        effects = results.effects().summary(alpha)
    (section,) = effects._sections
    sections.append(Section([["Effects", *section.header[0][1:]]], section.body))
    if test := unless_unidentified(results.test_linearity):
        sections.append(tests_section({"Flat MTE": test}, "Null hypothesis"))
    notes += [note.replace("Intervals and", "The effects' intervals and") for note in effects.notes]
    return assemble(results, "Marginal Treatment Effect Results", left, right, sections, notes, alpha)


def _smooth_section(results: MTEResults, estimator: LeastSquares) -> list[Section]:
    layout, terms = results._layout, results._spec.terms
    roles = {(1, 1): "", (0, 1): "treated: ", (1, 0): "untreated: "}
    names = {
        i: roles[s.untreated, s.treated] + terms[s.source].name
        for i, s in enumerate(layout.slots)
        if terms[s.source].is_spline
    }
    if results._method == "spline":
        names |= dict(enumerate(["E[U1 - U0 | u]", "E[U0 | u]"][: 1 + layout.separate], layout.gain_term))
    body = [[name, number(estimator.fit.term_edf(i), 2)] for i, name in names.items()]
    return [Section([["Smooth terms", "edf"]], body)] if body else []


def plot_weights(results: MTEResults, ax: Any, parameters: Sequence[str], policy: Any) -> Any:
    weights = results.weights(policy=policy)
    for name in parameters:
        check_choice("parameter", name, weights.columns)
    ax = plots.axes(ax)
    plots.lines(ax, weights[list(dict.fromkeys([*parameters, *["PRTE"] * (policy is not None)]))])
    ax.set_xlim(0, 1)
    plots.hatch_outside(ax, *results.support)
    return plots.finish(ax, "u", "Weight on the MTE", legend=True)


def plot_propensity(results: MTEResults, ax: Any) -> Any:
    ax = plots.axes(ax)
    plots.mirrored_histogram(ax, results._score, results._model._treated == 1, results._sampling.weights)
    plots.hatch_outside(ax, *results.support)
    return plots.finish(ax, "Propensity score", "People", legend=True)


def overview(results: MTEResults, alpha: float, uniform: bool) -> Any:
    figure, axes = plots.panels(4)
    outcomes = results.potential_outcomes() if results._layout.separate else results.expected_outcome()
    for curve, ax in ((results.mte(), axes[0]), (outcomes, axes[1])):
        curve.plot(ax, alpha=alpha, uniform=uniform)
    results.plot_weights(axes[2])
    results.plot_propensity(axes[3])
    return figure
