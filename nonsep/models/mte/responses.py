"""Curves in u or in the propensity score: the MTE, the two potential outcomes, and the mean outcome.

Each curve is evaluated at the means of the covariates, after any that the user's argument `at` names have been set. If
no points are given, they are a grid over the common support.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset, Weights
from nonsep.errors import IdentificationError
from nonsep.inference.equations import SampleMeans
from nonsep.inference.quantity import Presentation, Quantity
from nonsep.inference.uncertainty import Linearized
from nonsep.models.base.points import read_shares, set_covariates
from nonsep.models.mte.estimator import MTEParameters
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.layout import GAIN, SCORE, Y0, Y1, Response


class _ResponsePart(NamedTuple):
    """One response's part in a curve: a multiple of its mean X′β, plus its curve's coefficients times `functions`.

    `multiple` has a number for each point. `functions` has an array for each of the layout's parts, of the shape (basis
    functions, points).
    """

    response: Response
    multiple: Array
    functions: list[Array]


class _CovariateMeans(NamedTuple):
    """The means of the `covariates`' columns, and for each part of the curves, those of its modifier or else one."""

    covariates: Array
    by_part: list[Array]


# A curve is defined by a function that takes some points and gives the parts that add up to it there.
_CurveDefinition = Callable[[Array], list[_ResponsePart]]


def mte(fit: MTEFit, u: Any = None, at: Any = None) -> Quantity:
    """Return the marginal treatment effect, x′(β₁ − β₀) + k(u), at each `u`."""
    return _estimate_curves(fit, "MTE", "Marginal treatment effect", "u", u, at, {"": _mean_given_u(fit, GAIN)})


def potential_outcomes(fit: MTEFit, u: Any = None, at: Any = None) -> Quantity:
    """Return E[Y₀ | u] and then E[Y₁ | u] at each `u`. Local IV does not identify them, so there it is an error."""
    if not fit.layout.separate:
        raise IdentificationError("Local IV identifies the gain alone. For each outcome, fit with approach='separate'.")
    definitions = {"untreated": _mean_given_u(fit, Y0), "treated": _mean_given_u(fit, Y1)}
    return _estimate_curves(fit, f"Mean of {fit.outcome_name}", "Potential outcomes", "u", u, at, definitions)


def expected_outcome(fit: MTEFit, p: Any = None, at: Any = None) -> Quantity:
    """Return the mean outcome E[Y | P = p] = x′β₀ + p·x′(β₁ − β₀) + K(p) at each propensity score `p`."""

    def mean_given_score(p: Array) -> list[_ResponsePart]:
        integrals = [part.curves.integral(p) for part in fit.layout.parts]
        zeros = [np.zeros_like(values) for values in integrals]
        return [_ResponsePart(Y0, np.ones(len(p)), zeros), _ResponsePart(GAIN, p, integrals)]

    name = f"E[{fit.outcome_name} | P]"
    return _estimate_curves(fit, name, "Mean outcome given the score", "P", p, at, {"": mean_given_score})


def point_estimates(fit: MTEFit, u: Array, responses: Sequence[Response]) -> Array:
    """Return the mean of each response at each `u`, one response after another, without finding standard errors."""
    curves = [_ResponseCurve(fit, fit.data, _mean_given_u(fit, response)(u)) for response in responses]
    means = curves[0].covariate_means(None)
    return np.concatenate([curve.functional(means) @ fit.parameters.outcome.coef for curve in curves])


def _mean_given_u(fit: MTEFit, response: Response) -> _CurveDefinition:
    """Return the definition of the curve E[response | u]."""
    return lambda u: [_ResponsePart(response, np.ones(len(u)), [part.curves.functions(u) for part in fit.layout.parts])]


@dataclass(frozen=True, eq=False)
class _ResponseCurve:
    """A curve at some points, as a sum of `parts`, with the covariates at their means in `data`."""

    fit: MTEFit
    data: Dataset
    parts: Sequence[_ResponsePart]

    def functional(self, means: _CovariateMeans) -> Array:
        """Return the matrix from the outcome's coefficients to the curve's points, at these covariate `means`."""
        layout = self.fit.layout
        by_part = []
        for response, multiple, functions in self.parts:
            at_means = np.vstack(
                [mean * values for by_copy, values in zip(means.by_part, functions, strict=True) for mean in by_copy]
            )
            by_part.append(layout.functional(response, np.outer(multiple, means.covariates), at_means.T))
        functional: Array = np.sum(by_part, axis=0)
        return functional

    def covariate_means(self, weights: Weights) -> _CovariateMeans:
        """Return the means of the covariates' columns under a draw's `weights`, or with None, under the sample's."""
        covariates = self.fit.layout.covariates
        data = self.data.reweighted(weights)
        totals = data.sum(lambda block: covariates.total(block, block.weights))
        by_part = [data.mean(part.modifier) if part.modifier else np.ones(1) for part in self.fit.layout.parts]
        return _CovariateMeans(totals / data.total_weight, by_part)

    def uncertainty(self) -> Linearized:
        """Return the curve's uncertainty, which comes from the coefficients and from the means of the covariates."""
        fit = self.fit
        means = self.covariate_means(None)
        covariates = fit.layout.covariates
        betas = [fit.layout.beta(fit.parameters.outcome.coef, part.response) for part in self.parts]

        modifiers = {i: part.modifier for i, part in enumerate(fit.layout.parts) if part.modifier}

        def deviations(block: Block) -> Array:
            levels = [covariates.predict(block, beta) - means.covariates @ beta for beta in betas]
            return np.vstack(
                [*levels, *(block[modifier] - means.by_part[i][:, None] for i, modifier in modifiers.items())]
            )

        slopes = [*(part.multiple for part in self.parts), *map(self._slopes_in_modifier, modifiers)]
        multiples = np.vstack(slopes).T / self.data.total_weight
        through_means = fit.influence.of_means(SampleMeans(self.data, deviations), multiples)
        return fit.influence.of(self.functional(means)).plus(through_means)

    def _slopes_in_modifier(self, number: int) -> Array:
        """Return the curve's derivatives in the modifier of the layout's part `number`, as (columns, points)."""
        layout, coef = self.fit.layout, self.fit.parameters.outcome.coef
        slopes = [
            layout.curve(coef, part.response).coef_by_part[number] @ part.functions[number] for part in self.parts
        ]
        return np.asarray(np.sum(slopes, axis=0))


def _estimate_curves(
    fit: MTEFit,
    name: str,
    title: str,
    axis_name: str,
    given_points: Any,
    at: Any,
    definitions: Mapping[str, _CurveDefinition],
) -> Quantity:
    """Estimate each of the labelled curves in `definitions`, for each row of `at`, and stack them in one quantity.

    `name` says what the values are, and `axis_name` what the points are. Points outside the support are flagged.
    """
    support = fit.support
    points = support.default_grid() if given_points is None else read_shares(given_points, axis_name)
    scenarios = set_covariates(fit.spec, fit.sample.frame, at)
    curves, labels = [], []
    for scenario, frame in scenarios.frames.items():
        data = fit.data_at(frame)
        scenario_label = scenario if len(scenarios.frames) > 1 else ""
        for curve_label, definition in definitions.items():
            curves.append(_ResponseCurve(fit, data, definition(points)))
            labels.append(", ".join(filter(None, [curve_label, scenario_label])))
    index = pd.Index(points, name=axis_name)
    if len(curves) > 1:
        index = pd.MultiIndex.from_product([labels, list(points)], names=[None, axis_name])

    def functional(weights: Weights) -> Array:
        return np.vstack([curve.functional(curve.covariate_means(weights)) for curve in curves])

    in_sample = functional(None)

    def value(parameters: MTEParameters, weights: Weights) -> Array:
        return parameters.outcome.apply(in_sample if weights is None else functional(weights))

    def influence() -> Linearized:
        return Linearized.stack([curve.uncertainty() for curve in curves])

    is_outside = (points < support.low) | (points > support.high)
    flags, flag_notes = support.flag_extrapolation(np.tile(is_outside, len(curves)))
    notes = scenarios.notes
    if not notes and fit.spec.inputs:
        notes = ("At the sample means of the covariates.",)
    presentation = Presentation(
        name,
        title,
        (*notes, *flag_notes),
        flagged=flags | np.repeat(scenarios.is_extrapolated, len(definitions) * len(points)),
        data=fit.data.preview.collect(SCORE),
        support=(support.low, support.high),
    )
    return fit.average_quantity(index, value, influence, presentation, in_sample)
