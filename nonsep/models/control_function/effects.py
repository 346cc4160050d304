"""The effects that control functions add to those of an additive model (Rau 2013).

See "Effects" in docs/math/control-functions.md.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nonsep.data.columns import distinct_if_few
from nonsep.errors import Caution, Note, check_between
from nonsep.inference.algebra import SUBTRACT, with_estimates
from nonsep.inference.quantity import Presentation, Quantity
from nonsep.models.base.grouping import PeopleByGroup
from nonsep.models.base.points import check_differentiable, difference_step
from nonsep.models.control_function.estimator import ControlFunctionFit
from nonsep.models.gam.conditioning import Conditioning, conditional_on, within_groups
from nonsep.models.gam.effects import (
    answer_query,
    ate,
    control_terms,
    effect_on_index,
    effect_on_response,
    family_for_scale,
)
from nonsep.models.gam.functionals import Perturbation, effect_at_observed_values
from nonsep.models.gam.queries import EffectQuery, read_change_query, require_numeric_regressor

# An average effect has a warning if its step takes more than this share of people beyond the regressor's range.
MAX_SHARE_EXTRAPOLATED = 0.05


def sate(
    fit: ControlFunctionFit, at: Any, step: Any, of: str | None, derivative: bool, scale: str = "response"
) -> Quantity:
    """Return the average effect among those who chose each point. The arguments are those of `GAMResults.ate`."""
    query = read_change_query(fit, at, step, of, derivative)
    title = f"Subpopulation average treatment effect of raising {query.description}"
    all_terms = list(range(len(fit.spec.terms)))
    return answer_query(fit, "SATE", title, query, all_terms, scale, _people_at_points(fit, query))


def sorting(
    fit: ControlFunctionFit, at: Any, step: Any, of: str | None, derivative: bool, scale: str = "response"
) -> Quantity:
    """Return the sorting effect, the control functions' part in the SATE. The arguments are those of `GAMResults.ate`.

    On the response scale of a family the terms do not add up, so it is defined as the SATE less the ATE.
    """
    query = read_change_query(fit, at, step, of, derivative)
    title = f"Sorting effect on raising {query.description}"
    if family_for_scale(fit, scale):
        gap = with_estimates(SUBTRACT, sate(fit, at, step, of, derivative), ate(fit, at, step, of, derivative))
        return replace(gap, presentation=replace(gap.presentation, name="Sorting effect", title=title))
    if not fit.sorting_terms:
        note = Note(
            "The formula has no sorting term such as cf(v):x, so this is zero by assumption.",
            brief="The model has no sorting term, so this is zero by assumption.",
        )
        query = replace(query, notes=(*query.notes, note))
    return answer_query(fit, "Sorting effect", title, query, control_terms(fit), scale, _people_at_points(fit, query))


def average_effect(
    fit: ControlFunctionFit,
    step: float | None,
    of: str | None,
    scale: str = "response",
    quiet: bool = False,
    by: str | None = None,
) -> Quantity:
    """Return the sample mean of each person's effect at their own value of the regressor, with a row for each one.

    The arguments are those of `ControlFunctionResults.average_effect`. `quiet` leaves out the warning for a step that
    takes many people beyond the data.
    """
    names = fit.regressors_of_interest if of is None else [of]
    preview = fit.sample.frame.preview
    # Each regressor's effect is a difference of two perturbations, each given as (weight, multiplier, shift).
    perturbations = {}
    differentiated = []
    notes: list[str] = []
    for name in (require_numeric_regressor(fit, name) for name in names):
        x = preview.columns[name].values
        if step is not None:
            size = check_between("step", step, -np.inf, np.inf)
            perturbations[name] = [Perturbation(1.0, 1, size), Perturbation(-1.0, 1, 0.0)]
            share_beyond = np.mean((x + size > x.max()) | (x + size < x.min()))
            if share_beyond > MAX_SHARE_EXTRAPOLATED and not quiet:
                notes.append(Caution(f"That step takes {share_beyond:.0%} of people beyond the range of {name}."))
        elif (two_values := distinct_if_few(x, 2)) is not None:
            low, high = two_values[0], two_values[1]
            perturbations[name] = [Perturbation(1 / (high - low), 0, high), Perturbation(-1 / (high - low), 0, low)]
        else:
            h = float(difference_step({name: 1.0}, preview, {name: x.min()}))
            check_differentiable(fit.spec, preview, name, h)
            perturbations[name] = [Perturbation(0.5 / h, 1, h), Perturbation(-0.5 / h, 1, -h)]
            differentiated.append(name)

    title = "Average derivative" if step is None else f"Average effect of a step of {step:g}"
    index, conditioning = pd.Index(names), None
    if by is not None:
        grouping = PeopleByGroup.read(fit, by)
        index, conditioning = grouping.repeated(index), within_groups(grouping.codes, len(grouping.labels), len(names))
        notes += grouping.notes
    presentation = Presentation("Average effect", title, tuple(notes))
    family = family_for_scale(fit, scale)
    if not family:
        build = partial(
            effect_at_observed_values, fit, perturbations, differentiated=differentiated, conditioning=conditioning
        )
        return effect_on_index(fit, build, index, presentation)
    # The weights apply to the two mean outcomes, so they are taken out of the indices.
    weights, builders = [], []
    for side in (0, 1):
        weights.append(np.resize([pair[side].weight for pair in perturbations.values()], len(index)))
        unweighted = {name: [pair[side]._replace(weight=1.0)] for name, pair in perturbations.items()}
        builders.append(
            partial(effect_at_observed_values, fit, unweighted, whole_index=True, conditioning=conditioning)
        )
    return effect_on_response(fit, family, weights, builders, index, presentation)


def _people_at_points(fit: ControlFunctionFit, query: EffectQuery) -> Conditioning:
    """Return the conditioning on the regressors that move, and on any other endogenous ones that the points set."""
    names = [name for name in query.points.columns if name in query.direction or name in fit.endogenous_columns]
    return conditional_on(names, fit.sample, query.points)
