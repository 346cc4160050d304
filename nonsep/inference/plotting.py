"""The plot of some estimates, whose kind follows from their index: a curve, a surface, or labelled intervals."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import NonsepError, NonsepWarning, listing
from nonsep.inference.quantity import IntervalKind, Quantity
from nonsep.report import plots
from nonsep.report.plot_style import read_line_options

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A curve is drawn at this many evenly spaced points, and at as many quantiles of the data.
FINE_GRID_POINTS = 100


class FineCurve(NamedTuple):
    """A way to find a curve at more points than its table has, so that it is drawn smoothly.

    Attributes
    ----------
    evaluate
        A function that gives the curve at any points.
    table_points
        The default points, whose range the finer ones keep to.
    sample
        The variable's values in the sample, or None if the curve has a meaning between them whatever they are.
    """

    evaluate: Callable[[Array], Quantity]
    table_points: Array
    sample: Array | None

    def points(self) -> Array:
        """Return an even grid together with quantiles of the data; or the variable's own values, if they are few."""
        low, high = self.table_points.min(), self.table_points.max()
        even = np.linspace(low, high, FINE_GRID_POINTS)
        if self.sample is None:
            return even
        observed = np.unique(self.sample[(low <= self.sample) & (self.sample <= high)])
        if len(observed) <= FINE_GRID_POINTS and 2 * len(observed) <= len(self.sample):
            return observed
        points = np.union1d(even, np.quantile(observed, np.linspace(0, 1, FINE_GRID_POINTS), method="nearest"))
        return np.unique(np.round(points)) if (observed == np.round(observed)).all() else points

    def on_fine_grid(self) -> Quantity | None:
        """Return the curve at the finer points, or None if the fit does not identify it at them all.

        Its warnings were given when the curve was first asked for, and are not repeated.
        """
        with warnings.catch_warnings(), suppress(NonsepError):
            warnings.simplefilter("ignore", NonsepWarning)
            return self.evaluate(self.points())
        return None


def plot_quantity(
    quantity: Quantity,
    ax: Axes | None,
    alpha: float,
    uniform: bool,
    kind: IntervalKind,
    label: str | None,
    band: bool,
    line_options: Mapping[str, Any],
) -> Axes:
    """Draw estimates with their intervals, and return the axes. The arguments are those of `Estimates.plot`."""
    options = read_line_options(line_options)
    # The mixed kind's interval is not centred on its estimate, and a curve should lie inside its band.
    kind = IntervalKind.UNDERSMOOTHED if kind is IntervalKind.MIXED else kind
    presentation, index = quantity.presentation, quantity.index
    frame = quantity.frame(alpha, uniform, kind)
    frame[["ci_lower", "ci_upper"]] = frame[["ci_lower", "ci_upper"]].clip(*presentation.limits)
    if not band:
        frame[["ci_lower", "ci_upper"]] = np.nan
    name = presentation.name if label is None else label
    is_numeric = [index.get_level_values(level).dtype.kind in "iuf" for level in range(index.nlevels)]

    if is_numeric == [True, True] and plots.is_grid(frame):
        if options:
            raise NonsepError(f"A surface is drawn as contours, which take no {listing(options)}. Leave that out.")
        has_observations = presentation.data is not None and presentation.data.ndim == 2
        ax = plots.ensure_axes(ax)
        plots.draw_contours(ax, frame, name, presentation.data if has_observations else None)
        return plots.finish_axes(ax, str(index.names[0]), str(index.names[1]))

    ax = plots.ensure_axes(ax)
    if is_numeric not in ([True], [False, True]):
        plots.draw_intervals(ax, frame.rename(index=presentation.labels), quantity.is_extrapolated, name, options)
        return plots.finish_axes(ax, presentation.name, "", legend=label is not None)

    curves = {name: frame}
    if index.nlevels > 1:
        curves = {
            str(key) if label is None else f"{label}, {key}": pd.DataFrame(frame.xs(key)) for key in index.unique(0)
        }
    plots.draw_curves(ax, curves, options)
    if presentation.data is not None:
        plots.draw_data_strip(ax, presentation.data)
    if presentation.support:
        plots.hatch_outside(ax, *presentation.support)
    has_legend = label is not None or index.nlevels > 1
    return plots.finish_axes(ax, str(index.names[-1] or ""), presentation.name, legend=has_legend)
