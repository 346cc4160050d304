"""The additive regression, with any first stages that generate its variables. See docs/math/control-functions.md."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block, PerRow
from nonsep.data.dataset import Dataset
from nonsep.design.design import Design
from nonsep.design.term import Term
from nonsep.errors import IdentificationError
from nonsep.formula.spec import DesignSpec
from nonsep.inference.equations import EstimatingEquations, SampleMeans, least_squares_equations
from nonsep.inference.leverage import hat_values
from nonsep.inference.sampling import Sampling
from nonsep.inference.scores import ScorePart
from nonsep.matrices.regressors import Regressors
from nonsep.solvers.fit import PenalizedFit, Solution
from nonsep.solvers.least_squares import cached_residual, regress
from nonsep.stages.basis_growth import BasisTest, basis_tests
from nonsep.stages.clustered_smoothing import regress_by_cluster
from nonsep.stages.control_functions import ControlFunctions
from nonsep.stages.earlier import EarlierStage
from nonsep.stages.estimator import RegressionEstimator, RegressionParameters
from nonsep.stages.score_tests import NullModel
from nonsep.thresholds import MAX_ROWS_FOR_LEVERAGE_CORRECTION

# The HC2 correction of a smoothed fit's residuals treats any higher leverage as this.
MAX_CORRECTED_LEVERAGE = 0.9


class Refittable(Protocol):
    """Anything that can stand in for an earlier stage when that is fitted again on a resample."""

    def refit(self, data: Dataset, /) -> RegressionParameters:
        """Fit the stage again on a resample. The result's `outcome` is the new solution."""


@dataclass(frozen=True, eq=False)
class Regression(RegressionEstimator, EarlierStage):
    """An additive regression that was fitted by penalized least squares. It holds no data.

    It can itself be an earlier stage of another regression, and then generates its residual.

    Attributes
    ----------
    outcome
        The outcome's name in the data, or a function that computes it from a block.
    method
        How the smoothing is chosen: "gcv", "reml", "series" or "none".
    stages
        The earlier stages in the order of fitting, each under the name that its generated variable has in the data.
    """

    design: Design
    outcome: PerRow
    method: str
    fit: PenalizedFit
    stages: Mapping[str, EarlierStage]

    @classmethod
    def of(
        cls,
        design: Design,
        data: Dataset,
        outcome: PerRow,
        method: str,
        stages: Mapping[str, EarlierStage] | None = None,
    ) -> Regression:
        """Fit the regression of `outcome` on `design`. The data must already hold what any `stages` generate."""
        return cls(design, outcome, method, regress_by_cluster(design, data, outcome, method), stages or {})

    @cached_property
    def parameters(self) -> RegressionParameters:
        """Return the sample's coefficients of the regression and of each earlier stage."""
        return RegressionParameters(self.fit.solution, {key: stage.solution for key, stage in self.stages.items()})

    def fitted(self, block: Block, coef: Array) -> Array:
        """Return a block's fitted values at these coefficients."""
        return self.design.predict(block, coef)

    def residual(self, block: Block, coef: Array | None = None) -> Array:
        """Return a block's outcomes less their fitted values at `coef`, which is by default the estimate."""
        return block[self.outcome] - self.fitted(block, self.fit.coef if coef is None else coef)

    def score(self, block: Block) -> Array:
        """Return the e in the estimating equations Σ wxe = 0 for a block. In least squares it is the residual."""
        return cached_residual(self.design, self.outcome, self.fit, True, block)

    def curvature(self, block: Block) -> Array | float:
        """Return minus the derivative of each row's `score` in its index x′β. In least squares it is one."""
        return 1.0

    def with_generated(self, data: Dataset, stages: Mapping[str, Solution]) -> Dataset:
        """Return the data with the variables that the earlier stages generate at the coefficients in `stages`."""
        for key, solution in stages.items():
            data = data.derive(key, self.stages[key].generated_variable(solution))
        return data

    def slopes_by_stage(self, block: Block, slopes: Mapping[str, Array]) -> dict[str, Array]:
        """Convert derivatives in the generated variables to derivatives in each earlier stage's fitted value."""
        by_stage: dict[str, Array] = {}
        for key, slope in slopes.items():
            for name, rate in self.stages[key].generated_slopes(key, block).items():
                by_stage[name] = by_stage[name] + slope * rate if name in by_stage else slope * rate
        return by_stage

    # These methods fit the regression again on a resample.

    def refit(self, data: Dataset) -> RegressionParameters:
        """Fit every stage again on a resample. Knots stay where they were, so that all draws share one basis."""
        data, solutions = self.refit_earlier_stages(data, {})
        return self.parameters_of_draw(self._refit_last_stage(data), solutions)

    def refit_earlier_stages(
        self, data: Dataset, substitutes: Mapping[str, Refittable]
    ) -> tuple[Dataset, dict[str, Solution]]:
        """Fit the earlier stages again on a resample. Return it with their new variables, and their coefficients.

        A stage that is named in `substitutes` is refitted by the quicker equivalent given there.
        """
        solutions = {}
        for key, stage in self.stages.items():
            solutions[key] = substitutes.get(key, stage).refit(data).outcome
            data = data.derive(key, stage.generated_variable(solutions[key]))
        return data, solutions

    def _refit_last_stage(self, data: Dataset) -> PenalizedFit:
        """Fit the regression alone again, on a resample that already has its new generated variables."""
        return regress(self.design, data, self.outcome, self.method, self.fit)

    def parameters_of_draw(
        self, fit: PenalizedFit, stages: Mapping[str, Solution], kept_products: Array | None = None
    ) -> RegressionParameters:
        """Gather what a bootstrap draw keeps from its last stage's `fit` and its earlier `stages`.

        A draw that dropped a control function as collinear is not identified, and raises an error.
        """
        dropped = [self.design.terms[index] for index in fit.dropped_by_term]
        if any(term.generated_basis and len(term.factors) == 1 for term in dropped):
            raise IdentificationError("The instruments did not vary in the resample.")
        return RegressionParameters(fit.solution, stages, kept_products)

    def for_refitting(self, data: Dataset) -> Dataset:
        """Return the data prepared for many refits, with every stage's bases evaluated ahead and without the frame."""
        for stage in (self, *self.stages.values()):
            data = stage.design.precompute_bases(data)
        return data.without_frame()

    # These methods serve specification tests.

    @property
    def null_model(self) -> NullModel:
        """Return the fit as the null model of score tests for added terms."""
        return NullModel.from_regression(self.design, self.fit, self.outcome)

    def basis_tests(self, spec: DesignSpec, data: Dataset) -> list[BasisTest]:
        """Test each of the regression's splines against a larger basis. `spec` is the recipe of its design."""
        return basis_tests(dict(enumerate(spec.terms)), self.null_model, self.fit, data)

    def with_added_term(self, term: Term, data: Dataset, unpenalized: bool = False) -> Regression:
        """Fit the regression with one more term at the end, so that its coefficients can be tested.

        The existing smooths lose their penalties if `unpenalized` is true, or if this is a series fit.
        """
        terms = self.design.terms
        if unpenalized or self.method == "series":
            terms = tuple(replace(old, smooth=replace(old.smooth, sp=0.0)) if old.smooth else old for old in terms)
        return self._fit_on_design(Design.centred((*terms, term), data), data)

    def _fit_on_design(self, design: Design, data: Dataset) -> Regression:
        """Fit a regression with the same outcome, method and earlier stages on another design."""
        return Regression.of(design, data, self.outcome, self.method, self.stages)

    # These methods state the equations from which standard errors follow.

    def estimating_equations(
        self, data: Dataset, sampling: Sampling, residual: PerRow | None = None
    ) -> list[EstimatingEquations]:
        """State the estimating equations of the earlier stages, and then the regression's.

        The reported and the undersmoothed estimate both use the reported fit's slopes and residuals, which are the
        less noisy. A hypothesis test may put another `residual` in their place.
        """
        design, fit = self.design, self.fit
        residual = residual or self.score
        controls = ControlFunctions(design, fit.coef, self.slopes_by_stage)
        equations = least_squares_equations("outcome", design, fit, residual, controls.slopes if self.stages else None)

        is_small = data.n <= MAX_ROWS_FOR_LEVERAGE_CORRECTION and not design.has_sparse
        if sampling.cov_type == "robust" and is_small and fit.is_smoothed:
            # The correction for leverage takes the place of the factor n/(n − edf).
            equations = replace(equations, scores=partial(self._leverage_corrected_scores, residual), edf=0)
        if controls.terms:
            # The control functions have mean zero in the population, but were centred in the sample. So the
            # coefficients move with their sample means, at the rate bread · X′WX · U − U.
            by_mean = np.array([bread @ (fit.moments.gram @ controls.units) - controls.units for bread in fit.breads])
            means = SampleMeans(data, controls.values, controls.derivatives)
            equations = replace(equations, centring=(means, by_mean / data.total_weight))
        earlier = [stage.equations_as_earlier(key) for key, stage in self.stages.items()]
        return [*earlier, self._finish_equations(equations, data, sampling)]

    def _leverage_corrected_scores(self, residual: PerRow, block: Block) -> list[ScorePart]:
        """Return a block's HC2 scores, in which each residual is divided by √(1 − leverage).

        A spline follows the few points in its tails, so their raw residuals understate the noise.
        """
        x = self.design.regressors(block)
        leverage = self.curvature(block) * hat_values(self.design, self.fit.reported.bread, None, block)
        return [ScorePart(x, block[residual] / np.sqrt(1 - np.minimum(leverage, MAX_CORRECTED_LEVERAGE)))]

    def _finish_equations(
        self, equations: EstimatingEquations, data: Dataset, sampling: Sampling
    ) -> EstimatingEquations:
        """Add the columns' derivatives to the equations, which robust standard errors need after a likelihood stage."""
        if sampling.cov_type != "nonrobust" and any(stage.is_likelihood for stage in self.stages.values()):
            return replace(equations, column_slopes=self._column_slopes)
        return equations

    def _column_slopes(self, block: Block) -> Iterator[tuple[str, Regressors]]:
        """Yield parts of the columns' derivative in each earlier stage's fitted value, times the residual."""
        for key in self.stages:
            for name, rate in self.slopes_by_stage(block, {key: self.score(block)}).items():
                yield name, self.design.column_slopes(block, key).times(rate)

    # These methods let a regression serve as an earlier stage.

    @property
    def solution(self) -> Solution:
        """Return the regression's coefficients in the sample."""
        return self.fit.solution

    def generated_variable(self, solution: Solution) -> Callable[[Block], Array]:
        """Return the function that computes a block's residuals at these coefficients."""
        return lambda block: self.residual(block, solution.coef)

    def equations_as_earlier(self, key: str) -> EstimatingEquations:
        """State the regression's normal equations, whose residual the data hold under `key`."""
        return least_squares_equations(key, self.design, self.fit, key, slopes=None, is_last=False)

    def generated_slopes(self, key: str, block: Block) -> Mapping[str, Array | float]:
        """Return the residual's derivative in the regression's fitted value, which is minus one."""
        return {key: -1.0}
