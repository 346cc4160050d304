"""The plots of a fitted MTE model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import TREATED
from nonsep.data.columns import distinct_if_few
from nonsep.data.source import is_frame
from nonsep.errors import NonsepError, as_list, check_choice
from nonsep.inference.estimates import curve_estimates
from nonsep.inference.plotting import FINE_GRID_POINTS
from nonsep.models.mte import responses
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.layout import SCORE
from nonsep.models.mte.weights import warn_if_curves_differ, weights
from nonsep.report import plots
from nonsep.report.plot_style import setting, shade

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The parameters whose weights are drawn by default.
DEFAULT_PARAMETERS = ("ATE", "TT", "TUT", "IV")

# A policy's weights are drawn smoothed by a normal kernel in u with this standard deviation.
POLICY_BANDWIDTH = 0.02


def plot_weights(
    fit: MTEFit,
    ax: Axes | None,
    parameters: Sequence[str] = DEFAULT_PARAMETERS,
    policy: Any = None,
    per: str = "mover",
    with_mte: bool = False,
    at: Any = None,
) -> Axes:
    """Draw the weights that some parameters and policies put on the MTE, hatched outside the common support.

    If `with_mte`, the curve itself is drawn over them, against a second vertical axis on the right. Both are
    for the covariates in `at`.
    """
    parameters = as_list("parameters", parameters)
    policy_column = "PRTE" if per == "mover" else "Per person"
    policies = _policies_by_name(fit, policy, policy_column)
    if not parameters and not policies:
        raise NonsepError("Name at least one of the parameters.")
    if "OLS" in parameters and not fit.layout.separate:
        raise NonsepError("The weights of OLS need both potential outcomes' curves. Fit with approach='separate'.")
    if "OLS" in parameters and fit.layout.modifiers:
        raise NonsepError("The weights of OLS need curves that everyone shares. Fit without varying=.")
    frames = {name: weights(fit, at=at, policy=given, per=per) for name, given in policies.items()}
    frame = next(iter(frames.values())) if frames else weights(fit, at=at, per=per)
    for name in parameters:
        check_choice("parameter", name, frame.columns)
    warn_if_curves_differ(fit, at)
    # A policy's column may also have been named among the parameters, and is then drawn once.
    columns = [name for name in dict.fromkeys(parameters) if name != policy_column]

    if "OLS" in columns:  # These weights divide by the MTE, and so have a pole wherever its extrapolation is zero.
        frame["OLS"] = frame["OLS"].where((fit.support.low <= frame.index) & (frame.index <= fit.support.high))

    ax = plots.ensure_axes(ax)
    plots.draw_lines(ax, frame[columns])
    for name, of_policy in frames.items():
        plots.draw_line(ax, of_policy.index, _smoothed(fit, of_policy[policy_column].to_numpy()), name)
    plots.draw_zero_line(ax)
    ax.set_xlim(0, 1)
    plots.hatch_outside(ax, fit.support.low, fit.support.high)
    plots.finish_axes(ax, "u", "Weight on the MTE", legend=True)
    if with_mte:
        _draw_mte_over(fit, ax, at)
    return ax


def _policies_by_name(fit: MTEFit, policy: Any, default_name: str) -> dict[str, Any]:
    """Return the policies in the argument `policy`, by name. A dict that has the data's columns is one policy."""
    if not isinstance(policy, Mapping):
        return {} if policy is None else {default_name: policy}
    has_a_column = not fit.sample.frame.preview.columns.keys().isdisjoint(policy)
    if has_a_column and not any(callable(value) or is_frame(value) for value in policy.values()):
        return {default_name: policy}
    return {name if isinstance(name, str) else str(name): given for name, given in policy.items()}


def _smoothed(fit: MTEFit, weights_on_grid: Array) -> Array:
    """Smooth a policy's weights, which are on an even grid over [0, 1], unless the propensity score has few values.

    A small policy takes few people past any one value of u, so its exact weights are as ragged as a fine histogram.
    Reflection at both ends keeps their integral.
    """
    from scipy.ndimage import gaussian_filter1d

    if distinct_if_few(fit.data.preview.collect(SCORE)) is not None:
        return weights_on_grid
    return np.asarray(gaussian_filter1d(weights_on_grid, POLICY_BANDWIDTH * (len(weights_on_grid) - 1), mode="mirror"))


def _draw_mte_over(fit: MTEFit, ax: Axes, at: Any) -> None:
    """Draw the MTE within the common support as a thick line on a twin of the axes, with one legend for both."""
    default_grid = fit.support.default_grid()
    u = np.linspace(default_grid[0], default_grid[-1], FINE_GRID_POINTS)
    twin = ax.twinx()
    style = {"linewidth": 2.5 * setting("lines.linewidth"), "color": shade(ax, 0.55)}
    plots.draw_line(twin, u, responses.mte(fit, u, at).estimate, "MTE (right axis)", style)
    twin.set_ylabel("MTE")
    twin.spines["top"].set_visible(False)
    if legend := ax.get_legend():
        legend.remove()
    plots.add_legend_on_top(ax, twin)


def plot_propensity(fit: MTEFit, ax: Axes | None) -> Axes:
    """Draw mirrored histograms of the two arms' propensity scores, hatched outside the common support."""
    ax = plots.ensure_axes(ax)
    preview = fit.data.preview
    # On a Dask frame the preview has only some rows, so their weights are scaled up to the whole sample.
    counts = preview.weights * (fit.n / preview.n)
    plots.draw_mirrored_histogram(ax, preview.collect(SCORE), preview.collect(TREATED) == 1, counts)
    plots.hatch_outside(ax, fit.support.low, fit.support.high)
    return plots.finish_axes(ax, "Propensity score", "People", legend=True)


def plot_overview(fit: MTEFit, alpha: float, uniform: bool) -> Figure:
    """Draw four panels: the MTE, the potential outcomes (or E[Y | P] under local IV), the weights, and the scores."""
    figure, axes = plots.make_panels(4)
    outcomes = responses.potential_outcomes if fit.layout.separate else responses.expected_outcome
    for curve, ax in ((responses.mte, axes[0]), (outcomes, axes[1])):
        curve_estimates(partial(curve, fit), None, follows_data=False).plot(ax, alpha=alpha, uniform=uniform)
    plot_weights(fit, axes[2])
    plot_propensity(fit, axes[3])
    return figure
