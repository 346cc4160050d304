"""The outcome stage of the MTE model by least squares, and what its other estimators share with that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nonsep._typing import Array, Rows
from nonsep.choice.fit import Choice
from nonsep.inference.influence import Influence, linearize
from nonsep.inference.sampling import Piece, Sampling
from nonsep.models.mte.layout import Layout
from nonsep.models.selection.estimator import ChoiceEquation
from nonsep.smoothing.design import Design, Term
from nonsep.smoothing.penalized import PenalizedFit, Solution, unshifted
from nonsep.smoothing.regression import regress


@dataclass(frozen=True, eq=False)
class State:
    """A fit's parameters. `ancillary` holds σ₀, ρ₀, σ₁ and ρ₁ under maximum likelihood."""

    choice: Choice
    outcome: Solution
    ancillary: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class Problem:
    """The data of the outcome stage. Rows whose score is outside `window` take no part in it."""

    choice: ChoiceEquation
    layout: Layout
    y: Array
    window: tuple[float, float]

    def inside(self, score: Array) -> Array:
        return (self.window[0] <= score) & (score <= self.window[1])


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The spline, polynomial and two-step estimators. Any penalties are chosen by REML."""

    problem: Problem
    state: State
    fit: PenalizedFit

    @classmethod
    def of(
        cls,
        problem: Problem,
        weights: Array,
        choice: Choice,
        resampled: PenalizedFit | None = None,
        extra: Sequence[Term] = (),
    ) -> LeastSquares:
        score = choice.score(problem.choice.design)
        design = problem.layout.design(score, problem.choice.treated, extra)
        fit = regress(design, problem.y, weights * problem.inside(score), "reml", resampled)
        return cls(problem, State(choice, fit.solution), fit)

    @property
    def edf(self) -> float:
        return self.fit.edf

    def stored(self) -> LeastSquares:
        """The same estimator, laid out for refitting many times."""
        problem = self.problem
        choice = replace(problem.choice, design=problem.choice.design.stored())
        return replace(
            self, problem=replace(problem, choice=choice, layout=problem.layout.on(problem.layout.covariates.stored()))
        )

    def refit(self, weights: Array) -> State:
        return LeastSquares.of(self.problem, weights, self.problem.choice.refit(weights).choice, self.fit).state

    def influence(self, sampling: Sampling, extra: Sequence[Term] = ()) -> Influence:
        problem, coef = self.problem, self.fit.coef
        score = self.state.choice.score(problem.choice.design)
        design = problem.layout.design(score, problem.choice.treated, extra)
        own = coef[design.columns(range(len(problem.layout.columns.terms)))]
        structural = np.empty(len(own))
        structural[problem.layout.columns.columns(range(len(problem.layout.columns.terms)))] = own
        bread = unshifted(self.fit.sensitivity, design.shift)
        return two_step_influence(
            problem, sampling, score, structural, problem.y - design.predict(coef), design, bread, self.edf
        )


def two_step_influence(
    problem: Problem,
    sampling: Sampling,
    score: Array,
    coef: Array,
    residual: Array,
    design: Design,
    bread: Array,
    edf: float,
) -> Influence:
    """The influence of ``bread @ design'W residual``, where the fitted values depend on the estimated score."""
    treated, inside = problem.choice.treated, problem.inside(score)
    slope = problem.layout.slope(coef, score, treated) * (
        inside & (score > 0) & (score < 1)
    )  # a clipped score stays put
    spread = None
    if sampling.cov_type == "nonrobust":  # each arm has a variance of its own, and trimmed rows have none
        arms = treated.astype(np.intp) * problem.layout.separate
        weights = sampling.weights * inside
        deviation = np.sqrt(np.bincount(arms, weights * residual**2) / np.bincount(arms, weights))[arms]
        spread, residual, slope = (deviation * inside, np.where(inside, residual / deviation, 1), slope / deviation)
    else:
        residual = residual * inside

    def piece(rows: Rows) -> Piece:
        panel = design.panel(rows)
        return Piece(panel if spread is None else panel.times(spread[rows]), residual[rows], edf)

    steps = problem.choice.influence(sampling).steps
    return linearize(sampling, piece, bread, steps, lambda rows: {0: slope[rows]}, block_size=design.block_size)
