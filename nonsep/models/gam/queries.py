"""The arguments of `ate` and its kin, as points at which to evaluate the regression function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.columns import Column, few_values
from nonsep.data.frame import Frame
from nonsep.data.source import is_frame
from nonsep.errors import Caution, DataError, NonsepError, check_choice
from nonsep.models.base.points import (
    beyond_data,
    default_points,
    nudge,
    read_numbers,
    read_points,
    regressors,
    require_slope,
)
from nonsep.models.gam.fit import GAMFit
from nonsep.models.gam.functionals import Evaluation

LEAST_SPANNED = 0.5  # the share of the rows that default points should span


@dataclass(frozen=True, eq=False)
class Query:
    """`direction` is empty for the level of the regression function."""

    points: Frame
    direction: Mapping[str, float]
    evaluations: Sequence[Evaluation]
    outside: Array
    notes: tuple[str, ...]
    change: str  # in words


def numeric_regressor(fit: GAMFit, name: Any) -> str:
    sample = fit.sample.frame.preview
    check_choice("regressor", name, regressors(fit.spec, sample))
    if not sample.columns[name].is_numeric:
        raise DataError(
            f"{name} holds labels, so it has no step. Make it a 0/1 column, or compare levels with asf(at=)."
        )
    return str(name)


def read_level(fit: GAMFit, at: Any, of: str | None) -> Query:
    """The regression function itself."""
    points = _given_points(fit, at)
    if points is None:
        points = _points_along(fit, numeric_regressor(fit, fit.default_regressor() if of is None else of), at, 0.0)
    return Query(points, {}, [Evaluation(1.0, points)], *beyond_data(fit.sample.frame, [points]), change="")


def read_change(fit: GAMFit, at: Any, step: Any, of: str | None, derivative: bool) -> Query:
    """Its change over a step, or its derivative along one."""
    if step is None:
        raise NonsepError("step must be a number. For the slope at a point, pass derivative=True.")
    given = _given_points(fit, at)
    steps = _steps(fit, given, step, of)
    direction = {name: size for name, size in steps.items() if size}
    if not direction:
        raise NonsepError("step is zero. For the slope at a point, pass derivative=True.")
    if given is None:
        if len(steps) > 1:
            raise NonsepError(f"To move several regressors, give at= as a frame with the columns {list(steps)}.")
        ((name, size),) = steps.items()
        given = _points_along(fit, name, at, 0.0 if derivative else size)
    points, sample = given, fit.sample.frame.preview
    for name in direction:
        if name not in points.columns or not points.columns[name].is_numeric:
            raise DataError(f"at needs a numeric column {name!r}, the regressor that moves.")
    here = {name: points.columns[name].values for name in direction}

    def moved(multiple: Array | float) -> Frame:
        return points.assign({name: here[name] + multiple * size for name, size in direction.items()})

    change = " and ".join(f"{name} by {size:g}" for name, size in direction.items())
    if not derivative:
        evaluations = [Evaluation(1.0, moved(1.0)), Evaluation(-1.0, points)]
        outside, notes = beyond_data(sample, [moved(1.0), points])
        long_step = _long_step(sample, points, direction) if at is None else []
        return Query(points, direction, evaluations, outside, (*notes, *long_step), change)
    h = nudge(direction, sample, here)
    for name, size in direction.items():
        require_slope(fit.spec, points, name, h * size)
    if list(direction.values()) == [1]:
        (change,) = direction
    evaluations = [Evaluation(0.5 / h, moved(h)), Evaluation(-0.5 / h, moved(-h))]
    return Query(points, direction, evaluations, *beyond_data(sample, [points]), change=f"{change}, as a derivative")


def _long_step(sample: Frame, points: Frame, direction: Mapping[str, float]) -> list[str]:
    """Default points keep the step within the data, so a long one leaves them all at one end."""
    ((name, size),) = direction.items()
    x, at = sample.columns[name].ordered, points.columns[name].values
    share = (x.searchsorted(at.max(), "right") - x.searchsorted(at.min())) / len(x)
    if share >= LEAST_SPANNED or few_values(x) is not None:
        return []
    return [
        Caution(
            f"A step of {size:g} is long for {name}, which runs from {x.min():.4g} to {x.max():.4g}, so these points "
            f"span only {share:.0%} of the rows. Give a smaller step=, or derivative=True."
        )
    ]


def _given_points(fit: GAMFit, at: Any) -> Frame | None:
    """`at`, if it names its variables."""
    sample = fit.sample.frame.preview
    is_row = isinstance(at, pd.Series) and len(at) > 0 and all(label in sample.columns for label in at.index)
    return read_points(at, regressors(fit.spec, sample)) if is_frame(at) or is_row else None


def _points_along(fit: GAMFit, name: str, at: Any, step: float) -> Frame:
    values = (
        default_points(fit.sample.frame.preview.columns[name], name, step) if at is None else read_numbers(at, "at")
    )
    return Frame({name: Column(values)}, len(values))


def _steps(fit: GAMFit, points: Frame | None, step: Any, of: str | None) -> dict[str, float]:
    """How far each regressor moves."""
    if isinstance(step, Mapping):
        if of is not None:
            raise NonsepError("A dict for step already names the regressors. Leave out of=.")
        named = dict(step)
    elif points is not None and of is None and len(points.columns) == 1:
        named = dict.fromkeys(points.columns, step)
    else:
        named = {fit.default_regressor() if of is None else of: 0.0 if step is None else step}
    if any(np.ndim(size) for size in named.values()):
        raise NonsepError("step must be a number, or a dict with a number for each regressor that moves.")
    return {numeric_regressor(fit, name): float(read_numbers(size, "step")[0]) for name, size in named.items()}
