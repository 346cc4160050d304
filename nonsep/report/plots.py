"""The elements of nonsep's plots, all legible in greyscale. matplotlib is imported only when a plot is drawn.

Several results can be drawn on the same axes. Each gets its own dash or marker, and a legend then names them. The axes'
limits are left to matplotlib, so that they take in later results, and so that limits which the user has set stay.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.rows import evenly_spaced
from nonsep.report.frames import format_label
from nonsep.report.plot_style import import_pyplot, line_style, literal, marker_for, setting, shade
from nonsep.report.wording import Wording, read_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Each panel of a figure that has several is this share of matplotlib's default figure, in width and in height.
_PANEL_SCALE = 0.72

# The ticks divide the horizontal axis into at most this many intervals.
_MAX_TICK_INTERVALS = 6

# A row of the legend has room for about this many characters.
_LEGEND_WIDTH = 55

# The sample of a line beside each name in the legend takes the room of this many characters.
_LEGEND_HANDLE_WIDTH = 7

# A contour plot shows at most this many observations.
_MAX_SCATTER_POINTS = 1500

# The strip of data has a bar for each value of a variable with at most this many values, and is otherwise binned.
_MAX_DISCRETE_BARS = 60

# Only this many leading rows are read to count those values.
_ROWS_TO_COUNT_VALUES = 20_000

# Each further set of intervals lies this share of a row below the one before it.
_INTERVAL_OFFSET = 0.18

# These labels tell nonsep's artists from the others on the axes. A leading underscore keeps them out of the legend.
_BAND, _EDGES, _HATCHING, _STRIP, _ZERO_LINE = "_band", "_edges", "_hatching", "_data strip", "_zero line"


@dataclass
class _Drawn:
    """A record of what nonsep has drawn on one pair of axes so far.

    Attributes
    ----------
    names
        The name of each curve or set of intervals, which the legend shows.
    rows
        The labels of the rows of intervals, from the top.
    samples
        The values that the strip of data counts.
    x_range, y_range
        The least and the greatest coordinate that was drawn, leaving out the room made for a strip or a legend.
    quantities
        The names in the vertical axis's label.
    wants_legend
        Whether a legend was asked for, even of a single curve.
    """

    names: list[str] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)
    samples: list[Array] = field(default_factory=list)
    x_range: tuple[float, float] = (np.inf, -np.inf)
    y_range: tuple[float, float] = (np.inf, -np.inf)
    quantities: list[str] = field(default_factory=list)
    wants_legend: bool = False

    def add(self, name: str) -> tuple[int, str]:
        """Record one more curve, and return its number and its legend entry. A repeated name is numbered."""
        repeats = self.names.count(name)
        self.names.append(name)
        return len(self.names) - 1, literal(name) + (f" ({repeats + 1})" if repeats else "")

    def cover(self, x: Any, y: Any) -> None:
        """Extend the recorded ranges to the finite ones among these coordinates."""
        self.x_range, self.y_range = _extended(self.x_range, x), _extended(self.y_range, y)


_DRAWN: WeakKeyDictionary[Any, _Drawn] = WeakKeyDictionary()


def _drawn_on(ax: Axes) -> _Drawn:
    """Return the record of what is on the axes, starting afresh if they are new or have been cleared."""
    if ax not in _DRAWN or not ax.has_data():
        _DRAWN[ax] = _Drawn()
    return _DRAWN[ax]


def _extended(ends: tuple[float, float], values: Any) -> tuple[float, float]:
    """Return the least range that holds these `ends` and the finite `values`."""
    values = np.asarray(values, dtype=float)
    finite = values[np.isfinite(values)]
    return float(finite.min(initial=ends[0])), float(finite.max(initial=ends[1]))


# Figures and axes.


def ensure_axes(ax: Axes | None = None) -> Axes:
    """Return `ax` if it is given, and otherwise the axes of a new figure."""
    if ax is not None:
        return ax
    figure: Figure = import_pyplot().figure(layout="constrained")
    return figure.add_subplot()


def make_panels(n_panels: int) -> tuple[Figure, list[Axes]]:
    """Create a figure with `n_panels` axes, two to a row, and return the figure and its axes."""
    n_columns = min(n_panels, 2)
    n_rows = (n_panels + 1) // 2
    width, height = _PANEL_SCALE * np.array(setting("figure.figsize"))
    figure: Figure = import_pyplot().figure(figsize=(width * n_columns, height * n_rows), layout="constrained")
    return figure, [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]


def finish_axes(ax: Axes, xlabel: str, ylabel: str, legend: bool = False) -> Axes:
    """Label the axes, tidy their frame and ticks, and return them. Call this after drawing.

    There is a legend if one is asked for, or if several results are drawn. A label that the user has set stays.
    """
    drawn = _drawn_on(ax)
    if not ax.get_xlabel():
        ax.set_xlabel(literal(xlabel))
    if ax.get_ylabel() == ", ".join(map(literal, drawn.quantities)):
        drawn.quantities = list(dict.fromkeys([*drawn.quantities, ylabel]))
        ax.set_ylabel(", ".join(map(literal, drawn.quantities)))
    ax.spines[["top", "right"]].set_visible(False)
    _adjust_x_ticks(ax, nbins=_MAX_TICK_INTERVALS)
    drawn.wants_legend |= legend
    if drawn.wants_legend or len(drawn.names) > 1:
        add_legend_on_top(ax)
    return ax


def relabel(figure: Figure, labels: Any, terms: Sequence[str] = (), levels: Mapping[str, Any] | None = None) -> Figure:
    """Replace each axis label, title, legend entry or named row that is among the user's `labels`.

    Any of the formula's `terms` is put into words, given the `levels` of categorical variables. Return the figure.
    """
    wording = Wording(read_labels(labels), levels or {})
    texts = {term: wording.words(term) for term in terms} | dict(wording.labels)
    new = {literal(key): literal(format_label(text)) for key, text in texts.items() if isinstance(key, str)}
    for ax in figure.axes:
        legend = ax.get_legend()
        for text in (ax.xaxis.label, ax.yaxis.label, ax.title, *(legend.get_texts() if legend else ())):
            text.set_text(new.get(text.get_text(), text.get_text()))
        if rows := _drawn_on(ax).rows:
            ax.set_yticks(range(len(rows)), [new.get(row, row) for row in rows])
    return figure


def _adjust_x_ticks(ax: Axes, **options: Any) -> None:
    """Pass options to the horizontal axis's tick locator, unless the user has set the ticks or scale of that axis."""
    if type(ax.xaxis.get_major_locator()).__name__ == "AutoLocator":
        ax.locator_params(axis="x", **options)


def add_legend_on_top(ax: Axes, *twins: Axes) -> None:
    """Put a legend for the axes and their `twins` at the top, and make room there so that it covers nothing."""
    entries = [entry for axes in (ax, *twins) for entry in zip(*axes.get_legend_handles_labels(), strict=True)]
    if not entries:
        return
    handles, names = zip(*entries, strict=True)
    entry_width = max(map(len, names)) + _LEGEND_HANDLE_WIDTH
    n_columns = max(min(len(names), _LEGEND_WIDTH // entry_width), 1)
    room = 0.03 + 0.1 * np.ceil(len(names) / n_columns)
    for axes in (ax, *twins):
        _make_room(axes, -room if axes.yaxis_inverted() else room)
    options: dict[str, Any] = {"fontsize": "small", "framealpha": 1, "edgecolor": "none", "borderaxespad": 0}
    (ax, *twins)[-1].legend(handles, names, loc="upper center", ncols=n_columns, **options)


def _make_room(ax: Axes, share: float) -> None:
    """Extend the automatic vertical limits by a `share` of what is drawn: upwards, or downwards if it is negative."""
    low, high = _drawn_on(ax).y_range
    if low <= high:
        ax.update_datalim([(0, (high if share > 0 else low) + share * (high - low))], updatex=False)
        ax.autoscale_view(scalex=False)


# Curves.


def draw_curves(ax: Axes, frames: Mapping[str, pd.DataFrame], options: Mapping[str, Any] | None = None) -> None:
    """Draw each frame as a curve with a shaded confidence band, named in the legend by the frame's key.

    Each frame has a numeric index, and the columns `estimate`, `ci_lower` and `ci_upper`. `options` are the user's
    properties of a line.
    """
    for name, frame in frames.items():
        frame = frame.sort_index()
        x = frame.index.to_numpy(float)
        # A curve of one point would be invisible without a marker.
        style = draw_line(ax, x, frame["estimate"], name, {"marker": "o" if len(x) < 2 else "", **(options or {})})
        if frame["ci_lower"].notna().any():
            draw_band(ax, x, frame["ci_lower"], frame["ci_upper"], style)
    draw_zero_line(ax)


def draw_line(ax: Axes, x: Any, y: Any, name: str, options: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Draw one named line with the next dash pattern, unless the `options` give another, and return its properties."""
    drawn = _drawn_on(ax)
    number, label = drawn.add(name)
    style = line_style(ax, number, options or {})
    ax.plot(x, y, label=label, **style)
    drawn.cover(x, y)
    return style


def draw_lines(ax: Axes, frame: pd.DataFrame) -> None:
    """Draw each column of a frame as a line against the index, named in the legend by the column's name."""
    for name in frame.columns:
        draw_line(ax, frame.index, frame[name], name)


def draw_band(ax: Axes, x: Array, lower: Any, upper: Any, style: Mapping[str, Any] | None = None) -> None:
    """Shade the band between the curves `lower` and `upper`, behind every line.

    The shade is light in itself, since PostScript has no transparency. Where there are several bands, they show through
    one another, and each has thin upper and lower edges in the colour and dash of its curve's `style`.
    """
    from matplotlib.collections import LineCollection

    style = style or line_style(ax, 0, {})
    fill = shade(ax, 0.26, style["color"])
    ax.fill_between(x, lower, upper, facecolor=fill, alpha=0.5, linewidth=0, zorder=1, label=_BAND)
    edges = LineCollection([np.column_stack([x, y]) for y in (lower, upper)], zorder=1.2, label=_EDGES)
    dashes = style["linestyle"] if style["linestyle"] not in ("", " ", "none", "None") else "-"
    edges.set(color=shade(ax, 0.6, style["color"]), linewidth=0.4 * setting("lines.linewidth"), linestyle=dashes)
    ax.add_collection(edges, autolim=False)
    all_edges = [collection for collection in ax.collections if collection.get_label() == _EDGES]
    for collection in all_edges:
        collection.set_visible(len(all_edges) > 1)
    _drawn_on(ax).cover(x, [lower, upper])


def draw_zero_line(ax: Axes) -> None:
    """Draw a faint horizontal line at zero, if what is drawn lies on both sides of it and there is none yet."""
    from matplotlib.collections import LineCollection

    low, high = _drawn_on(ax).y_range
    if low < 0 < high and not any(collection.get_label() == _ZERO_LINE for collection in ax.collections):
        line = LineCollection([[(0, 0), (1, 0)]], transform=ax.get_yaxis_transform(), label=_ZERO_LINE, zorder=1.5)
        line.set(color=shade(ax, 0.4), linewidth=setting("axes.linewidth"))
        ax.add_collection(line, autolim=False)


def draw_reference_line(ax: Axes) -> None:
    """Draw a faint vertical line at zero."""
    ax.axvline(0, color=shade(ax, 0.4), linewidth=setting("axes.linewidth"))


def draw_data_strip(ax: Axes, values: Array) -> None:
    """Draw a low histogram of the sample's `values` under the curves, to show where the data lie.

    If the axes have curves from several samples, it counts them all.
    """
    drawn = _drawn_on(ax)
    if not any(np.array_equal(values, sample) for sample in drawn.samples):
        drawn.samples.append(values)
    for container in [container for container in ax.containers if container.get_label() == _STRIP]:
        container.remove()
    left, right = drawn.x_range if drawn.x_range[0] < drawn.x_range[1] else ax.get_xlim()
    pooled = np.concatenate(drawn.samples)
    if 1 < len(np.unique(pooled[:_ROWS_TO_COUNT_VALUES])) <= _MAX_DISCRETE_BARS:
        centres, counts = np.unique(pooled, return_counts=True)
        if (centres == np.round(centres)).all():
            _adjust_x_ticks(ax, integer=True, steps=[1, 2, 3, 4, 5, 10])
        width = max(0.6 * np.diff(centres).min(), (right - left) / 200)
        is_inside = (left <= centres) & (centres <= right)
        centres, counts = centres[is_inside], counts[is_inside]
    else:
        counts, edges = np.histogram(pooled, bins=50, range=(left, right))
        centres = (edges[1:] + edges[:-1]) / 2
        width = edges[1] - edges[0]
    # The heights are fractions of the plot's height.
    heights = 0.08 * counts / counts.max(initial=1)
    bars = ax.bar(
        centres, heights, width, color=shade(ax, 0.55), linewidth=0, transform=ax.get_xaxis_transform(), label=_STRIP
    )
    for bar in bars:
        bar.sticky_edges.y.clear()
    _make_room(ax, -0.1)


def hatch_outside(ax: Axes, low: float, high: float) -> None:
    """Hatch the values of u to the left of `low` and to the right of `high`, which are the ends of the support."""
    from matplotlib.patches import Rectangle

    # The rectangles reach beyond [0, 1] and are clipped by the axes, so that they have no say in the limits.
    for start, stop in ((-1.0, low), (high, 2.0)):
        hatching = Rectangle((start, 0), stop - start, 1, transform=ax.get_xaxis_transform(), label=_HATCHING)
        hatching.set(facecolor="none", edgecolor=shade(ax, 0.25), hatch="///", linewidth=0, zorder=0, in_layout=False)
        ax.add_artist(hatching)


# Surfaces.


def is_grid(frame: pd.DataFrame) -> bool:
    """Return whether a frame's two-level index is a complete grid of at least 3 × 3 points, as contours require."""
    n_x, n_y = (frame.index.unique(level).size for level in (0, 1))
    return min(n_x, n_y) > 2 and frame.index.is_unique and len(frame) == n_x * n_y


def draw_contours(ax: Axes, frame: pd.DataFrame, title: str, observations: Array | None) -> None:
    """Draw the contours of an estimated surface, and shade the region where its confidence interval contains zero.

    `frame` is indexed by a grid of (x, y), and has the columns `estimate`, `ci_lower` and `ci_upper`. `observations`
    holds the sample's x and y with shape (2, n), and an evenly spaced subset of them is drawn as dots.
    """
    estimate, lower, upper = (frame[name].unstack(0) for name in ("estimate", "ci_lower", "ci_upper"))
    x = estimate.columns.to_numpy(float)
    y = estimate.index.to_numpy(float)
    # This is negative where the interval contains zero.
    distance_from_zero = np.maximum(lower, -upper)
    lowest = np.nan_to_num(distance_from_zero).min()
    if lowest < 0:
        ax.contourf(x, y, distance_from_zero, [lowest, 0], colors=[shade(ax, 0.1)])
    ax.clabel(ax.contour(x, y, estimate, 8, colors=[shade(ax)]), fontsize="small")
    if observations is not None:
        points = observations[:, evenly_spaced(observations.shape[1], _MAX_SCATTER_POINTS)]
        ax.scatter(points[0], points[1], s=3, color=shade(ax, 0.45), linewidths=0)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    ax.set_title(literal(title), fontsize="medium")


# Labelled rows.


def draw_intervals(ax: Axes, frame: pd.DataFrame, flagged: Array, name: str, options: Mapping[str, Any]) -> None:
    """Draw each row's estimate as a dot on its horizontal confidence interval, with the first row at the top.

    `frame` has the columns `estimate`, `ci_lower` and `ci_upper`. The dot is hollow in rows where `flagged` is true.
    `name` is for the legend, and `options` are the user's properties of a line.
    """
    number, label, heights = _place_rows(ax, frame.index, name)
    style = line_style(ax, 0, {"marker": marker_for(number), **options})
    _draw_segments(ax, heights, frame["ci_lower"], frame["ci_upper"], style)
    dots: dict[str, Any] = {**style, "linestyle": "none"}
    dots.pop("dashes", None)
    hollow_dots: dict[str, Any] = {**dots, "markerfacecolor": shade(ax, 0)}
    estimates = frame["estimate"].to_numpy()
    ax.plot(estimates[~flagged], heights[~flagged], label=label, **dots)
    ax.plot(estimates[flagged], heights[flagged], **hollow_dots)


def draw_bounds(ax: Axes, frame: pd.DataFrame, name: str, options: Mapping[str, Any]) -> None:
    """Draw each row's bounds as a bar on its horizontal confidence interval, with the first row at the top.

    The four columns of `frame` are the lower and upper bounds, and then the lower and upper ends of the interval. An
    infinite end runs a little beyond zero and every finite value. `name` and `options` are as for `draw_intervals`.
    """
    number, label, heights = _place_rows(ax, frame.index, name)
    values = frame.to_numpy()
    low, high = _extended((0.0, 0.0), values)
    margin = 0.05 * (high - low or 1)
    lower, upper, ci_lower, ci_upper = np.clip(values, low - margin, high + margin).T
    style = line_style(ax, number, options)
    _draw_segments(ax, heights, ci_lower, ci_upper, style)
    fill = shade(ax, (0.4, 0.1, 0.75)[number % 3], style["color"])
    bars = ax.barh(
        heights,
        upper - lower,
        0.9 * _INTERVAL_OFFSET,
        lower,
        color=fill,
        edgecolor=style["color"],
        label=label,
        zorder=3,
    )
    for bar in bars:
        bar.sticky_edges.x.clear()


def _place_rows(ax: Axes, index: pd.Index, name: str) -> tuple[int, str, Array]:
    """Give each label a row of the axes, and return this set of intervals' number, its legend entry and its heights.

    A label that the axes already have keeps its row, and each further set lies a little lower.
    """
    drawn = _drawn_on(ax)
    number, label = drawn.add(name)
    if not number:
        draw_reference_line(ax)
        ax.yaxis.set_inverted(True)
    labels = [literal(format_label(key)) for key in index]
    drawn.rows = list(dict.fromkeys([*drawn.rows, *labels]))
    ax.set_yticks(range(len(drawn.rows)), drawn.rows)
    heights = np.array([drawn.rows.index(text) for text in labels]) + _INTERVAL_OFFSET * number
    drawn.cover([], [-0.4, heights.max() + 0.4])
    ax.update_datalim([(0, end) for end in drawn.y_range], updatex=False)
    return number, label, heights


def _draw_segments(ax: Axes, heights: Array, starts: Any, stops: Any, style: Mapping[str, Any]) -> None:
    """Draw a horizontal segment at each height, as one line with gaps that has these properties and no marker."""
    gaps = np.full(len(heights), np.nan)
    x, y = np.column_stack([starts, stops, gaps]), np.column_stack([heights, heights, gaps])
    ax.plot(x.ravel(), y.ravel(), **{**style, "marker": ""})


# Histograms.


def draw_mirrored_histogram(ax: Axes, propensity: Array, treated: Array, weights: Array) -> None:
    """Draw weighted histograms of the propensity score, with the treated above the axis and the untreated below.

    Each array has a value for each person, and `treated` is boolean.
    """
    drawn = _drawn_on(ax)
    edges = np.linspace(0, 1, 41)
    for name, rows, sign, strength in (("Treated", treated, 1, 0.65), ("Untreated", ~treated, -1, 0.22)):
        counts, _ = np.histogram(propensity[rows], edges, weights=weights[rows])
        ax.stairs(sign * counts, edges, fill=True, color=shade(ax, strength), label=name)
        drawn.cover(edges, sign * counts)
    ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):,.0f}")
    ax.set_xlim(0, 1)
