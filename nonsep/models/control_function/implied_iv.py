"""The 2SLS estimate that a fitted control-function model implies, against the sample's own.

See "The 2SLS that a curve implies" in docs/math/checks.md. Here h holds the instruments of two-stage least squares,
which are the unpenalized first stages' fitted values net of the controls, with a row for each endogenous regressor.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, Block, PerRow
from nonsep.inference.equations import SampleMeans
from nonsep.inference.hypothesis import wald_test
from nonsep.inference.quantity import Presentation
from nonsep.models.control_function.estimator import ControlFunctionFit
from nonsep.models.first_stage.estimator import fit_first_stages
from nonsep.solvers.linalg import generalized_inverse
from nonsep.stages.control_functions import ControlFunctions
from nonsep.stages.score_tests import MIN_UNEXPLAINED_SHARE, ROBUST_RETEST_LEVEL

_NULL = "The fitted curve implies the sample's 2SLS"


class ImpliedAndActual(NamedTuple):
    """The 2SLS coefficients that a fit implies and those of `linear_iv`, by regressor, with the p-value of the gap."""

    implied: pd.Series
    actual: pd.Series
    pvalue: float


def implied_and_actual_2sls(fit: ControlFunctionFit) -> ImpliedAndActual | None:
    """Compare the 2SLS estimate that a fit implies with the sample's, in one pass unless they seem to differ.

    Return None if the fit has a family or no first stage, or if it is 2SLS itself.
    """
    if not fit.first or fit.family or fit.is_two_stage_least_squares:
        return None
    fit = replace(fit, draws=None) if fit.draws else fit
    gap = _InstrumentedGap.from_fit(fit)
    # Where the two are equal by construction, this keeps rounding error from counting as a gap.
    floor = MIN_UNEXPLAINED_SHARE * fit.regression.fit.residual_variance * gap.gram
    pvalue = wald_test(_NULL, gap.value, gap.classical_cov + floor).pvalue
    if pvalue < ROBUST_RETEST_LEVEL:
        pvalue = max(pvalue, wald_test(_NULL, gap.value, gap.cov() + floor, fit.df.default).pvalue)
    names = [stage.regressor.expr.label for stage in fit.stages]
    actual, difference = np.linalg.solve(gap.gram, np.array([gap.with_outcome, gap.value]).T).T
    return ImpliedAndActual(pd.Series(actual - difference, names), pd.Series(actual, names), pvalue)


def _terms_unrelated_to_instruments(fit: ControlFunctionFit) -> list[int]:
    """Return the positions of the control functions if the model makes them uncorrelated with h, and else none.

    It does if the residuals are independent of the instruments, and multiply no function of an endogenous regressor
    other than that regressor itself.
    """
    controls = [i for i, term in enumerate(fit.spec.terms) if term.source.is_control]
    regressors = {(stage.regressor.expr,) for stage in fit.stages}
    endogenous = set(fit.endogenous_columns)
    are_unrelated = fit.estimator.first_stage == "additive" and all(
        term.source.factors in regressors or not term.inputs & endogenous
        for term in (fit.spec.terms[i] for i in controls)
    )
    return controls if are_unrelated else []


def _instruments_of_2sls(fit: ControlFunctionFit) -> tuple[PerRow, Array]:
    """Return the variable that holds h, and its weighted cross-products."""
    assert fit.first
    first = fit.first
    if first.sizes:  # Linear IV keeps the bases at their default sizes.
        first = fit_first_stages(fit.endogenous, fit.vocabulary.unpenalized(), fit.sampling, "none", "additive", {})
    design, effects = first.pooled.design, first.pooled.effects
    coefs = design.from_shifted(first.pooled.directions @ effects).T
    return lambda block: np.array([design.predict(block, coef) for coef in coefs]), effects.T @ effects


@dataclass(frozen=True, eq=False)
class _InstrumentedGap:
    """The sums Σ w·h·(y − ŷ), where ŷ is the fitted value less what the model makes uncorrelated with h.

    Attributes
    ----------
    value
        Those sums.
    gram, with_outcome, with_columns
        The sums of w·h times h, y and the outcome equation's columns, with a row for each instrument.
    is_implied
        A mask of the columns that count in ŷ. The others make the control function c.
    mean, slopes
        The coefficients of c on a constant and the first-stage residuals. That linear part counts in ŷ too.
    unexplained_variance
        The variance of the rest of c.
    """

    fit: ControlFunctionFit
    instruments: PerRow
    value: Array
    gram: Array
    with_outcome: Array
    with_columns: Array
    is_implied: Array
    mean: float
    slopes: Array
    unexplained_variance: float

    @classmethod
    def from_fit(cls, fit: ControlFunctionFit) -> _InstrumentedGap:
        """Find the sums in one pass."""
        instruments, gram = _instruments_of_2sls(fit)
        design, coef, moments = fit.regression.design, fit.regression.fit.coef, fit.regression.fit.moments
        keys = [stage.key for stage in fit.stages]

        def sums(block: Block) -> tuple[Array, Array, Array]:
            residuals = [block[key] for key in keys]
            weighted = block.weighted(np.array([*block[instruments], *residuals, np.ones(block.n)]))
            with_residuals = np.array([weighted @ residual for residual in residuals]).T
            return design.regressors(block).total(weighted.T).T, with_residuals, weighted @ block[OUTCOME]

        # Each product has rows for h, for the residuals v, and for the constant.
        (hx, vx, (total_x,)), (hv, vv, _), (hy, _, _) = (
            np.split(product, [len(keys), 2 * len(keys)])
            for product in fit.data.sum(sums, design.block_size_when_alone)
        )
        is_implied = ~np.isin(np.arange(design.width), design.positions(_terms_unrelated_to_instruments(fit)))
        control = np.where(is_implied, 0, coef)
        mean = float(total_x @ control) / fit.data.total_weight
        slopes = generalized_inverse(vv) @ vx @ control
        squares = (control @ (moments.gram @ control) - slopes @ vx @ control) / fit.data.total_weight
        value = hy - hx @ (coef - control) - hv @ slopes
        level = mean + float(design.shift @ control)
        return cls(fit, instruments, value, gram, hy, hx, is_implied, level, slopes, max(squares - mean**2, 0.0))

    @property
    def classical_cov(self) -> Array:
        """Return the sums' covariance if the errors have one variance, with the posterior's allowance for smoothing."""
        fit, gradient = self.fit.regression.fit, self.with_columns * self.is_implied
        moved = fit.reported.bread @ gradient.T
        cross = self.with_columns @ moved
        from_noise = fit.residual_variance * (self.gram - cross - cross.T + gradient @ moved)
        return np.asarray(from_noise + self.unexplained_variance * self.gram)

    def cov(self) -> Array:
        """Return the sums' covariance as the fit's standard errors are made, with every stage and the allowance."""
        fit, instruments, mean = self.fit, self.instruments, self.mean
        design, coef = fit.regression.design, fit.regression.fit.coef * self.is_implied
        linear_part = {stage.key: slope for stage, slope in zip(fit.stages, self.slopes, strict=True)}
        controls = ControlFunctions(design, coef, fit.regression.slopes_by_stage)

        def deviations(block: Block) -> Array:
            fitted = design.predict(block, coef) + mean + sum(slope * block[key] for key, slope in linear_part.items())
            return np.asarray(block[instruments] * (block[OUTCOME] - fitted))

        def slopes(block: Block) -> dict[str, Array]:
            of_fitted = controls.slopes(block)
            return {
                name: block[instruments] * (linear_part.get(name, 0.0) - slope) for name, slope in of_fitted.items()
            }

        means, gradient = SampleMeans(fit.data, deviations, slopes, True), -self.with_columns * self.is_implied
        return fit.quantity(
            pd.RangeIndex(len(gradient)),
            lambda *_: self.value,
            lambda: fit.influence.of_means(means, np.eye(len(gradient))).plus(fit.influence.of(gradient)),
            Presentation(_NULL),
            allowance=lambda: gradient @ fit.allowance if fit.regression.fit.is_smoothed else None,
        ).cov
