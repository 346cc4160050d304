"""The look of nonsep's plots: greys between matplotlib's current colours, dashes, and labels that print literally.

Nothing here fixes a colour, a width or a size. They all come from matplotlib's `rcParams`, so that a plot follows the
user's style, a dark one included.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from nonsep.errors import KeywordError, NonsepError, check_choice
from nonsep.report.cells import Latex
from nonsep.report.latex import escape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Successive lines on one plot take these dash patterns in turn, and successive sets of intervals these markers.
_DASHES: list[Any] = ["-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3))]
_MARKERS = "osD^vPX"

# A user who misspells one of these arguments of `plot` should be offered it, along with the properties of a line.
_PLOT_ARGUMENTS = ("ax", "alpha", "uniform", "interval", "label", "band", "color", "linestyle", "linewidth", "marker")

Colour = tuple[float, float, float]


def import_pyplot() -> Any:
    """Import and return `matplotlib.pyplot`, or raise an error that says how to install it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it, or nonsep's 'plot' extra.") from error
    return plt


def setting(name: str) -> Any:
    """Return the current value of one of matplotlib's `rcParams`."""
    return import_pyplot().rcParams[name]


def shade(ax: Axes, strength: float = 1.0, colour: Any = None) -> Colour:
    """Return an opaque colour that is `strength` of the way from the axes' background to `colour`, or to the text's."""
    from matplotlib.colors import to_rgb, to_rgba

    ink = np.array(to_rgb(setting("text.color") if colour is None else colour))
    # A transparent background is taken to be the opposite of the text's colour.
    *background, opacity = to_rgba(ax.get_facecolor())
    paper = np.array(background) if opacity else 1 - np.array(to_rgb(setting("text.color")))
    red, green, blue = (strength * ink + (1 - strength) * paper).tolist()
    return red, green, blue


def line_style(ax: Axes, number: int, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the properties of the line with this `number` on its axes, overridden by the user's `options`."""
    return {"color": shade(ax), "linestyle": _DASHES[number % len(_DASHES)], **options}


def marker_for(number: int) -> str:
    """Return the marker of the set of intervals with this `number` on its axes."""
    return _MARKERS[number % len(_MARKERS)]


def read_line_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return a user's properties of a line under matplotlib's full names, or refuse a name or value that it lacks."""
    import_pyplot()
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    properties = [name.removeprefix("set_") for name in dir(Line2D) if name.startswith("set_")]
    for name in options:
        check_choice("option", name, dict.fromkeys([*_PLOT_ARGUMENTS, *properties]), KeywordError)
    try:
        normalized = normalize_kwargs(dict(options), Line2D)
        Line2D([], []).set(**normalized)
    except (AttributeError, TypeError, ValueError) as error:
        raise NonsepError(f"matplotlib refuses these options for a line: {error}") from None
    return normalized


def literal(text: str) -> str:
    """Return a label that matplotlib prints as it stands, with or without TeX. A `Latex` label is left as it is."""
    if isinstance(text, Latex):
        return text
    return escape(text) if setting("text.usetex") else text.replace("$", r"\$")
