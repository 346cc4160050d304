"""The summary and the plots of a fitted extended Roy model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from nonsep.inference.hypothesis import tests_section
from nonsep.models.selection.results import NAMES
from nonsep.models.summary import assemble, coefficient_section
from nonsep.report import plots
from nonsep.report.cells import count, number
from nonsep.report.table import Table

if TYPE_CHECKING:
    from nonsep.models.roy.results import ExtendedRoyResults

_EQUATIONS = {"choice": "Choice index", "sector0": "Sector 0", "sector1": "Sector 1", "nonpecuniary": "Non-pecuniary"}


def summarize(results: ExtendedRoyResults, alpha: float) -> Table:
    model, scale = results._model, results.index_scale()
    left = [
        ("Treatment", model._treatment.label),
        ("Choice Model", NAMES[results._stage.equation.kind]),
        ("Third Stage", "unconstrained" if results._stages.problem.exclude is None else "constrained"),
    ]
    right = [
        ("No. in Sector 1", count(model._treated.sum())),
        ("Series Orders", "{}, {}".format(*results.order)),
        ("Bandwidth", number(results.bandwidth)),
    ]
    present = {name for name, _ in results._labels}
    sections = [
        coefficient_section(results, results.equation(name), alpha, title)
        for name, title in _EQUATIONS.items()
        if name in present
    ]
    sections.append(coefficient_section(results, scale, alpha, "Index scale"))
    tests = {f"No excluded variable for {name}": test for name, test in results._strength.items()}
    sections.append(tests_section({**tests, "Increasing distribution": results.test_monotonicity()}, "Null hypothesis"))
    taste = results._sampling.weights @ (results.nonpecuniary().to_numpy() < 0) / results.nobs
    notes = [
        f"The non-pecuniary component is a cost of sector 1. It is negative, a taste for it, for {taste:.1%} of people."
    ]
    notes += results._doubts
    return assemble(results, "Extended Roy Model Results", left, right, sections, notes, alpha)


def plot_returns(results: ExtendedRoyResults, ax: Any, treated: bool, alpha: float, uniform: bool) -> Any:
    frame, ax = results.returns_cdf(treated=treated, alpha=alpha, uniform=uniform), plots.axes(ax)
    plots.lines(ax, frame[["lower", "upper"]].set_axis(["Lower bound", "Upper bound"], axis=1))
    plots.band(ax, frame.index.to_numpy(), frame["ci_lower"], frame["ci_upper"])
    ax.axvline(0, color="0.6", linewidth=0.8)
    # Choices reveal the return of those who are indifferent, which equals their G.
    plots.data_strip(ax, results.nonpecuniary().to_numpy()[(results._model._treated == 1) | (not treated)])
    return plots.finish(ax, "Ex ante return", "Distribution, " + ("treated" if treated else "everyone"), legend=True)


def overview(results: ExtendedRoyResults, alpha: float, uniform: bool) -> Any:
    curve = results.mte()
    figure, axes = plots.panels(4)
    for ax, treated in zip(axes, (False, True), strict=False):
        plot_returns(results, ax, treated, alpha, uniform)
    curve.plot(axes[2], alpha=alpha, uniform=uniform)
    axes[3].hist(results.nonpecuniary(), 40, weights=results._sampling.weights, color="0.55")
    plots.finish(axes[3], "Non-pecuniary cost G", "People")
    return figure
