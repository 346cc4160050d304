"""The value and the influence of each treatment parameter, for one fit and one set of row weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonsep._typing import Array
from nonsep.inference.influence import Influence, of_deviations
from nonsep.inference.uncertainty import Linearized
from nonsep.models.mte.estimator import Problem, State
from nonsep.models.mte.layout import GAIN, UNTREATED, Layout
from nonsep.models.mte.weighting import Below, Weighting
from nonsep.smoothing.design import Design
from nonsep.smoothing.panel import row_blocks
from nonsep.smoothing.piecewise import Functions
from nonsep.smoothing.regression import Projection


@dataclass(frozen=True, eq=False)
class Parameter:
    """``functional @ coef + constant``. `sensitivity` gives each row's deviation, and the choice's gradient."""

    functional: Array
    sensitivity: Callable[[], tuple[Array, Array]]
    weighting: Weighting | None = None
    constant: float = 0.0


@dataclass(frozen=True, eq=False)
class Population:
    """The people that parameters average over: the sample, or the sample with some covariates set."""

    problem: Problem
    layout: Layout
    design: Design  # of the choice
    state: State
    weights: Array

    @cached_property
    def score(self) -> Array:
        return self.state.choice.score(self.design)

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.layout.covariates, self.weights)

    @cached_property
    def gains(self) -> Array:
        return self.layout.observed(self.state.outcome.coef[0], GAIN)

    def everyone(self) -> Weighting:
        return Weighting([Below(1.0, 1.0)])

    def treated(self) -> Weighting:
        return Weighting([Below(1.0, self.score, self.design)])

    def untreated(self) -> Weighting:
        return Weighting([Below(1.0, 1.0), Below(-1.0, self.score, self.design)])

    def marginal(self, proportional: bool = False) -> Weighting:
        return Weighting((), self.score if proportional else 1.0, float(proportional), self.score)

    def between(self, before: Design, after: Design) -> Weighting:
        """Those whom a change in the choice equation's variables moves."""
        return Weighting([Below(sign, self.state.choice.score(d), d) for sign, d in ((1.0, after), (-1.0, before))])

    def average(self, weighting: Weighting, instrument: str | None = None, of_u0: bool = False) -> Parameter:
        """The weighted average of the MTE, or with `of_u0`, of E[U₀ | u].

        For IV the weights are an instrument's residuals; `instrument` says whether it is "given" or the "score".
        """
        layout, weights, n = self.layout, self.weights, len(self.weights)
        curves, outcome = layout.curves, UNTREATED if of_u0 else GAIN
        totals = weighting.totals(n)
        total = weights @ totals
        functions = sum(
            (_total(curves.integral, s.limit, weights * s.height) for s in weighting.steps),
            np.zeros(curves.integral.width),
        )
        if weighting.mass is not None:
            functions += _total(curves.functions, weighting.score, weights * weighting.mass)
        covariates = layout.covariates.total(weights * totals) * (not of_u0)
        functional = layout.functional(outcome, covariates[None] / total, functions[None] / total)[0]

        def sensitivity() -> tuple[Array, Array]:
            coef, choice = self.state.outcome.coef[0], self.state.choice
            curve, excess = layout.unobserved(coef, outcome), self.gains * (not of_u0) - functional @ coef
            deviation, gradient = np.zeros(n), np.zeros(len(choice.link.params) + self.design.width)
            for step in weighting.steps:
                limit = np.atleast_1d(step.limit)
                gained = excess * limit + curves.integral.curve(curve, limit)
                gained = self.projection.residuals(gained) if instrument else gained
                deviation += step.height * gained
                if step.design:
                    slope = (curves.functions.curve(curve, limit) + excess) * step.height * step.rate
                    slope += gained if instrument == "score" else 0
                    gradient += choice.total_gradient(step.design, np.multiply(slope, weights, out=slope))
                    del slope
            if weighting.mass is not None:
                margin = excess + curves.functions.curve(curve, weighting.score)
                deviation += weighting.mass * margin
                slope = weighting.mass * curves.slope(curve, weighting.score) + weighting.mass_rate * margin
                gradient += choice.total_gradient(self.design, weights * slope)
            return deviation / total, gradient / total

        return Parameter(functional, sensitivity, weighting)

    def iv(self, instrument: Array | None = None) -> Parameter:
        """What two-stage least squares estimates, given the covariates. By default the instrument is the score."""
        residual = self.projection.residuals(self.score if instrument is None else instrument)
        return self.average(
            Weighting([Below(residual, self.score, self.design)]), "score" if instrument is None else "given"
        )

    def ols(self) -> Parameter:
        """The treatment's coefficient in the least-squares regression of the outcome on it and the covariates."""
        treated = self.projection.residuals(self.problem.choice.treated)
        total = self.weights @ treated**2
        value = float((self.weights * treated) @ self.problem.y / total)

        def sensitivity() -> tuple[Array, Array]:
            residual = self.projection.residuals(self.problem.y) - value * treated
            return treated * residual / total, np.zeros(len(self.state.choice.link.params) + self.design.width)

        return Parameter(np.zeros(self.layout.columns.width), sensitivity, constant=value)

    def ols_weights(self, size: int, observed: bool) -> Array:
        """1 + (E[U₁ | u]h₁ − E[U₀ | u]h₀)/MTE(u), on a grid. For the sample's own regression, h₁ and h₀ weight each
        person as least squares does; at given covariates they are the weights of TT and TUT."""
        arms = [self.treated(), self.untreated()]
        if observed:
            treated, score = self.problem.choice.treated, np.clip(self.score, 1e-9, 1 - 1e-9)
            residual = self.projection.residuals(treated)
            above = residual * (1 - treated) / (1 - score)
            arms = [
                Weighting([Below(residual * treated / score, score)]),
                Weighting([Below(above, 1.0), Below(-above, score)]),
            ]
        h1, h0 = (arm.on_grid(self.weights, size) for arm in arms)
        coef, u = self.state.outcome.coef[0], np.linspace(0, 1, size)
        u[[0, -1]] = 0.25 / size, 1 - 0.25 / size
        m0, gain = (self.layout.curves.functions.curve(self.layout.unobserved(coef, o), u) for o in (UNTREATED, GAIN))
        mte = np.average(self.gains, weights=self.weights) + gain
        return 1 + ((m0 + gain) * h1 - m0 * h0) / np.where(mte == 0, np.nan, mte)


def values_of(parameters: Sequence[Parameter], state: State) -> Array:
    return state.outcome.apply(np.array([p.functional for p in parameters])) + [p.constant for p in parameters]


def influence_of(parameters: Sequence[Parameter], influence: Influence) -> Linearized:
    deviations, gradients = np.empty((len(parameters), influence.sampling.n)), []
    for row, parameter in zip(deviations, parameters, strict=True):
        row[:], gradient = parameter.sensitivity()
        gradients.append(gradient)
    fitted = influence.of(np.array([p.functional for p in parameters])).plus(influence.of_step(0, np.array(gradients)))
    return fitted.plus(of_deviations(influence.sampling, deviations))


@dataclass(frozen=True, eq=False)
class Curve:
    """At each point, a sum over outcomes of a multiple of mean covariates and of values of the curves' functions."""

    layout: Layout
    parts: Sequence[tuple[tuple[int, int], Array, Array]]

    def functional(self, weights: Array) -> Array:
        means = self.layout.covariates.total(weights) / weights.sum()
        return np.sum(
            [self.layout.functional(o, np.outer(scale, means), rows) for o, scale, rows in self.parts], axis=0
        )

    def influence(self, state: State, influence: Influence) -> Linearized:
        weights = influence.sampling.weights
        observed = np.array([self.layout.observed(state.outcome.coef[0], outcome) for outcome, _, _ in self.parts])
        deviations = (observed - np.average(observed, axis=1, weights=weights)[:, None]) / weights.sum()
        scales = np.array([scale for _, scale, _ in self.parts]).T
        return influence.of(self.functional(weights)).plus(
            of_deviations(influence.sampling, deviations).map(lambda x: scales @ x)
        )


def _total(functions: Functions, at: Array | float, weights: Array) -> Array:
    if np.ndim(at) == 0:
        return functions(np.array([at], dtype=float))[:, 0] * weights.sum()
    return np.sum([functions(np.asarray(at)[rows]) @ weights[rows] for rows in row_blocks(len(weights))], axis=0)
