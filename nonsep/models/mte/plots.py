"""The plots of a fitted MTE model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from nonsep.data.block import TREATED
from nonsep.errors import NonsepError, as_list, check_choice
from nonsep.inference.estimates import Estimates
from nonsep.models.mte import responses
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.layout import SCORE
from nonsep.models.mte.weights import weights
from nonsep.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PARAMETERS = ("ATE", "TT", "TUT", "IV")


def plot_weights(
    fit: MTEFit, ax: Axes | None, parameters: Sequence[str] = PARAMETERS, policy: Any = None, per: str = "mover"
) -> Axes:
    frame = weights(fit, policy=policy, per=per)
    if not (parameters := as_list("parameters", parameters)) and policy is None:
        raise NonsepError("Name at least one of the parameters.")
    for name in parameters:
        check_choice("parameter", name, frame.columns)
    shown = parameters if policy is None else [*parameters, "PRTE" if per == "mover" else "Per person"]
    ax = plots.axes(ax)
    plots.lines(ax, frame[list(dict.fromkeys(shown))])
    ax.set_xlim(0, 1)
    plots.hatch_outside(ax, fit.support.low, fit.support.high)
    return plots.finish(ax, "u", "Weight on the MTE", legend=True)


def plot_propensity(fit: MTEFit, ax: Axes | None) -> Axes:
    ax = plots.axes(ax)
    people = fit.data.preview
    plots.mirrored_histogram(
        ax, people.collect(SCORE), people.collect(TREATED) == 1, people.weights * (fit.n / people.n)
    )
    plots.hatch_outside(ax, fit.support.low, fit.support.high)
    return plots.finish(ax, "Propensity score", "People", legend=True)


def overview(fit: MTEFit, alpha: float, uniform: bool) -> Figure:
    figure, axes = plots.panels(4)
    outcomes = responses.potential_outcomes(fit) if fit.layout.separate else responses.expected_outcome(fit)
    for curve, ax in ((responses.mte(fit), axes[0]), (outcomes, axes[1])):
        Estimates(curve).plot(ax, alpha=alpha, uniform=uniform)
    plot_weights(fit, axes[2])
    plot_propensity(fit, axes[3])
    return figure
