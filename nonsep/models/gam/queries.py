"""The arguments of `ate` and its kin, as sets of points with signs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import DataError, NonsepError, check_choice
from nonsep.formula.columns import Column
from nonsep.formula.frame import Frame
from nonsep.formula.spec import DesignSpec
from nonsep.models.gam.effects import Signed
from nonsep.models.points import (
    beyond_data,
    default_points,
    is_frame,
    nudge,
    read_numbers,
    read_points,
    regressors,
    require_slope,
)


@dataclass(frozen=True, eq=False)
class Query:
    """`direction` is empty for the level of the regression function."""

    points: Frame
    direction: Mapping[str, float]
    signed: Signed
    outside: Array
    notes: tuple[str, ...]
    change: str  # in words


def numeric_regressor(name: Any, spec: DesignSpec, sample: Frame) -> str:
    check_choice("regressor", name, regressors(spec, sample))
    if not sample.columns[name].is_numeric:
        raise DataError(
            f"{name} holds labels, so it has no step. Make it a 0/1 column, or compare levels with asf(at=)."
        )
    return name


def read_query(
    spec: DesignSpec,
    sample: Frame,
    default: Any,
    at: Any,
    step: Any = None,
    of: str | None = None,
    derivative: bool = False,
) -> Query:
    """`default` is called for the regressor to vary, when the arguments do not say which."""
    names = regressors(spec, sample)
    is_row = isinstance(at, pd.Series) and len(at) > 0 and all(label in sample.columns for label in at.index)
    points = read_points(at, names) if is_frame(at) or is_row else None
    if isinstance(step, Mapping):
        if of is not None:
            raise NonsepError("A dict for step already names the regressors. Leave out of=.")
        named = dict(step)
    elif points is not None and (step is None or (of is None and len(points.columns) == 1)):
        named = {} if step is None else dict.fromkeys(points.columns, step)
    else:
        named = {default() if of is None else of: step or 0.0}
    if any(np.ndim(size) for size in named.values()):
        raise NonsepError("step must be a number, or a dict with a number for each regressor that moves.")
    steps = {
        numeric_regressor(name, spec, sample): float(read_numbers(size, "step")[0]) for name, size in named.items()
    }
    direction = {name: size for name, size in steps.items() if size}
    if step is not None and not direction:
        raise NonsepError("step is zero. For the slope at a point, pass derivative=True.")
    if points is None:
        if len(steps) > 1:
            raise NonsepError(f"To move several regressors, give at= as a frame with the columns {list(steps)}.")
        ((name, size),) = steps.items()
        x = sample.columns[name].values
        values = default_points(x, name, 0.0 if derivative else size) if at is None else read_numbers(at, "at")
        points = Frame({name: Column(values)}, len(values))
    for name in direction:
        if name not in points.columns or not points.columns[name].is_numeric:
            raise DataError(f"at needs a numeric column {name!r}, the regressor that moves.")
    here = {name: points.columns[name].values for name in direction}

    def moved(multiple: Any) -> Frame:
        return points.assign({name: here[name] + multiple * size for name, size in direction.items()})

    change = " and ".join(f"{name} by {size:g}" for name, size in direction.items())
    signed: Signed = [(1.0, moved(1.0)), (-1.0, points)] if direction else [(1.0, points)]
    outside, notes = beyond_data(sample, [points] if derivative else [frame for _, frame in signed])
    if derivative:
        h = nudge(direction, sample, here)
        for name, size in direction.items():
            require_slope(spec, points, name, h * size)
        signed = [(0.5 / h, moved(h)), (-0.5 / h, moved(-h))]
        change = (
            f"{change}, as a derivative"
            if list(direction.values()) != [1]
            else f"{next(iter(direction))}, as a derivative"
        )
    return Query(points, direction, signed, outside, notes, change)
