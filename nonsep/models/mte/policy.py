"""Policies, as the change that they make to each person's score."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import Caution, DataError, IdentificationError, NonsepError, check_choice, listing
from nonsep.formula.columns import Column, Source
from nonsep.formula.frame import Frame, read_frame
from nonsep.formula.sample import Sample
from nonsep.models.mte.effects import Population
from nonsep.models.mte.weighting import Below, Weighting
from nonsep.models.points import is_frame, nudge, regressors, require_slope
from nonsep.models.redundancy import extrapolation_notes
from nonsep.models.selection.stage import ChoiceStage
from nonsep.smoothing.design import Design


@dataclass(frozen=True, eq=False)
class Policy:
    """`weighting` takes the population, and the sample with any covariates set as they are for it."""

    weighting: Callable[[Population, Frame], Weighting]
    notes: tuple[str, ...] = ()


def read_policy(policy: Any, sample: Sample, stage: ChoiceStage, covariates: frozenset[str], score: Array) -> Policy:
    """A function of the data, a counterfactual frame, or new scores."""
    function = policy if callable(policy) else None
    if function:
        policy = function(_sample_rows(sample, stage.spec.inputs, sample.frame))
    if is_frame(policy):
        return _from_frame(policy, function, sample, stage, covariates)
    if np.ndim(policy) != 1:
        raise NonsepError(
            "A policy is a function that returns the changed data, such data themselves, or an array of new scores."
        )
    new = sample.extra(policy, "The policy's score")
    if not new.is_numeric or ((new.values < 0) | (new.values > 1)).any():
        raise DataError("New scores must lie between 0 and 1.")
    change = new.values - score

    def weighting(people: Population, _: Frame) -> Weighting:
        moved = people.score + change
        after = Below(1.0, np.clip(moved, 0, 1), people.design, (moved > 1e-12) & (moved < 1 - 1e-12))
        return Weighting([after, Below(-1.0, people.score, people.design)])

    return Policy(weighting, ("The change in each person's score is taken as known.",))


def read_shift(shift: str, sample: Sample, stage: ChoiceStage, covariates: frozenset[str]) -> Policy:
    """An infinitesimal policy: "additive", "proportional", or the name of a variable that rises."""
    numeric = [name for name in regressors(stage.spec, sample.frame) if sample.frame.columns[name].is_numeric]
    check_choice("shift", shift, ["additive", "proportional", *numeric])
    if shift not in numeric:
        return Policy(lambda people, _: people.marginal(shift == "proportional"))
    h = 10 * float(nudge({shift: 1.0}, sample.frame, {shift: sample.frame.columns[shift].values.min()}))
    require_slope(stage.spec, sample.frame, shift, h)

    def weighting(people: Population, frame: Frame) -> Weighting:
        return people.between(*(stage.design(frame.assign({shift: frame.columns[shift].values + d})) for d in (-h, h)))

    return Policy(weighting, _covariate_notes([shift], covariates))


def movement(weighting: Weighting, weights: Array) -> dict[str, float]:
    """The shares of people who move in and out. An error if they cancel, since the effect is per net mover."""
    change, n = weighting.totals(len(weights)), len(weights)
    net, gross = (float(np.average(values, weights=weights)) for values in (change, np.abs(change)))
    noise = float(np.sqrt(np.sum((weights * (change - net)) ** 2)) / n)
    if gross < 1e-13 or abs(net) < 0.01 * gross or abs(net) < min(3 * noise, 0.5 * gross):
        moved = (
            f"{(gross + net) / 2:.2%} move in and {(gross - net) / 2:.2%} move out"
            if gross >= 1e-13
            else "no score changes"
        )
        raise IdentificationError(
            f"The policy moves nobody on net ({moved}), so its effect per person moved is undefined. Change a "
            "variable of the choice equation, in one direction; or evaluate the two directions separately."
        )
    return {"share_moved": net, "moved_in": (gross + net) / 2, "moved_out": (gross - net) / 2}


def _sample_rows(sample: Sample, inputs: frozenset[str], frame: Frame) -> Any:
    """The sample's rows of the user's own data, with covariates as in `frame`, and narrow dtypes widened."""
    data, source = sample.data, Source(sample.data)
    given = [name for name in inputs if name in source]
    if source.n != len(sample.kept) or not all(
        _same(source.column(n).take(sample.kept), sample.frame.columns[n]) for n in given
    ):
        raise DataError("The data have changed since the model was made. Make the model again.")
    held = {name: np.asarray(frame.columns[name].values) for name in _held(sample, frame)}
    if isinstance(data, Mapping):
        data = pd.DataFrame({name: np.asarray(values) for name, values in data.items()})
    if not isinstance(data, pd.DataFrame):
        return data.filter(sample.kept).with_columns(**{name: type(data[name])(v.tolist()) for name, v in held.items()})
    rows = data[sample.kept].assign(**held)
    narrow = [
        name for name in given if name in rows and rows[name].dtype.kind in "iuf" and rows[name].dtype.itemsize < 8
    ]
    return rows.astype({name: np.float64 if rows[name].dtype.kind == "f" else np.int64 for name in narrow})


def _held(sample: Sample, frame: Frame) -> list[str]:
    """The covariates that ``at=`` has set."""
    return [name for name, column in frame.columns.items() if column is not sample.frame.columns[name]]


def _from_frame(data: Any, function: Any, sample: Sample, stage: ChoiceStage, covariates: frozenset[str]) -> Policy:
    """`function`, if the data came from one, is applied afresh where covariates are set: it may depend on them."""
    changed = _changes(data, sample, sample.frame, stage)

    @cache
    def after(frame: Frame) -> Design:
        if function and _held(sample, frame):
            own = _changes(function(_sample_rows(sample, stage.spec.inputs, frame)), sample, frame, stage)
            return stage.design(frame.assign(own))
        if clash := changed.keys() & set(_held(sample, frame)):
            raise NonsepError(
                f"Both the policy's data and at= set {listing(sorted(clash))}. Give the policy as a function."
            )
        return stage.design(frame.assign(changed))

    notes = extrapolation_notes(stage.spec, sample.frame.assign(changed), after(sample.frame))
    return Policy(
        lambda people, frame: people.between(people.design, after(frame)),
        (*_covariate_notes(list(changed), covariates), *notes),
    )


def _changes(data: Any, sample: Sample, before: Frame, stage: ChoiceStage) -> dict[str, Column]:
    """The choice equation's columns that differ from `before`."""
    source = Source(data)
    new = read_frame(source, stage.spec.inputs, "The policy's data")
    if new.n not in (sample.n, len(sample.kept)):
        raise DataError(
            f"The policy's data have {new.n:,} rows. They need one for each of the {sample.n:,} people in the sample."
        )
    rows = slice(None) if new.n == sample.n else sample.kept
    if not source.index[rows].equals(sample.index) and not isinstance(source.index, pd.RangeIndex):
        raise DataError(
            "The policy's data have other row labels than the sample, or another order. Keep the rows as they were."
        )
    changed = {name: c for name, c in new.take(rows).columns.items() if not _same(c, before.columns[name])}
    if lacking := [name for name, column in changed.items() if column.missing.any()]:
        raise DataError(f"The policy's data have missing values in {listing(lacking)}.")
    return changed


def _covariate_notes(changed: list[str], covariates: frozenset[str]) -> tuple[str, ...]:
    both = [name for name in changed if name in covariates]
    note = f"The policy changes {listing(both)}, a covariate of the outcome. Only its effect through the choice counts."
    return (Caution(note),) * bool(both)


def _same(a: Column, b: Column) -> bool:
    return a.is_numeric == b.is_numeric and np.array_equal(a.values, b.values)
