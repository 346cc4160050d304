"""The tests and checks of a linear IV model: Anderson and Rubin's test and confidence set, Hansen's J, and `checks`.

Both tests rest on π(β), the coefficients of y − Xβ on K instruments that are orthonormal and net of the controls.
Those are zero at the true β. See docs/math/iv.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import eigvals

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, Block
from nonsep.data.dataset import Weights
from nonsep.errors import IdentificationError, NonsepError, check_between, listing
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.tokens import read_expression, tokenize
from nonsep.formula.writing import write_argument
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.quantity import Presentation, Quantity
from nonsep.inference.score_covariance import meat
from nonsep.inference.scores import ScorePart, Scores
from nonsep.inference.uncertainty import REPORTED, Linearized
from nonsep.matrices.regressors import Regressors
from nonsep.models.base import diagnostics as shared_checks
from nonsep.models.base.check_names import CLUSTER_COUNT_CHECK
from nonsep.models.base.checks import MAX_HARMLESS_MOVE, ChecksByKey, Finding, RemedyMove
from nonsep.models.base.points import read_numbers
from nonsep.models.base.remedies import Remedy, replacing_outcome, setting
from nonsep.models.first_stage.agreement import INSTRUMENT_AGREEMENT_CHECK, check_agreement
from nonsep.models.first_stage.diagnostics import instrument_checks
from nonsep.models.first_stage.estimator import FirstStage
from nonsep.models.iv.estimator import IVEstimator
from nonsep.models.iv.fit import IVFit, fit_iv
from nonsep.report.cells import format_percent
from nonsep.solvers.linalg import independent_columns, inverse
from nonsep.stages.estimator import RegressionParameters

# A computed root counts as real if its imaginary part is at most this, relative to one plus its size.
REAL_ROOT_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class AndersonRubin(HypothesisTest):
    """A test of the endogenous regressors' coefficients that is valid however weak the instruments are.

    It has every attribute of `HypothesisTest`. With one endogenous regressor, it also has a confidence set.
    """

    _intervals: tuple[tuple[float, float], ...] | None = None
    _alpha: float = 0.05

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """The confidence set, as a list of (low, high) pairs. The list may be empty, and an end may be infinite."""
        if self._intervals is None:
            raise NonsepError("With several endogenous regressors the set has no intervals. Test points with value=.")
        return list(self._intervals)

    @property
    def notes(self) -> list[str]:
        """A sentence that states the confidence set. There is none with several endogenous regressors."""
        if self._intervals is None:
            return []
        union = " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in self._intervals)
        empty = "empty: no single coefficient fits all the instruments"
        return [f"The {format_percent(1 - self._alpha)} Anderson-Rubin set is {union or empty}."]

    @property
    def _notes(self) -> list[str]:
        """Return the confidence set as the note of any table that shows the test."""
        return self.notes


@dataclass(frozen=True, eq=False)
class _ReducedForms:
    """The coefficients of y and of each endogenous regressor on the orthonormal instruments.

    `coef` has the shape (variables, instruments), with y first. `cov` is their joint covariance, in the shape
    (variables, instruments, variables, instruments).
    """

    coef: Array
    cov: Array

    def wald_statistic(self, beta: Array) -> float:
        """Return π(β)′V(β)⁻¹π(β), the Wald statistic for the instruments in the regression of y − Xβ on them."""
        contrast = np.r_[1, -beta]
        pi = contrast @ self.coef
        cov = np.einsum("a,aibj,b->ij", contrast, self.cov, contrast)
        if not independent_columns(cov).all():
            raise IdentificationError("There are too few clusters or draws to test so many instruments jointly.")
        return float(pi @ inverse(cov) @ pi)

    def confidence_set(self, critical: float) -> list[tuple[float, float]]:
        """Return the disjoint intervals of a scalar β where the Wald statistic is at most `critical`, in order."""
        ends, unit = self._candidate_ends(critical)
        # The verdict is constant between two ends, so one point decides it. `far` stands in for an infinite end.
        far = 2 * (np.abs(ends).max(initial=0) + unit)
        intervals: list[tuple[float, float]] = []
        for low, high in pairwise([-np.inf, *ends.tolist(), np.inf]):
            midpoint = (max(low, -far) + min(high, far)) / 2
            if self.wald_statistic(np.array([midpoint])) <= critical:
                continues_last = intervals and intervals[-1][1] == low
                start = intervals.pop()[0] if continues_last else low
                intervals.append((start, high))
        return intervals

    def _candidate_ends(self, critical: float) -> tuple[Array, float]:
        """Return the sorted values of a scalar β at which the confidence set may end, and a natural unit of β.

        They are the real β at which M(β) = critical·V(β) − π(β)π(β)′ is singular. M is quadratic in β, so they are
        eigenvalues of a linear problem of twice the size. That is solved with y and X scaled to equal precision.
        """
        scale = np.sqrt(np.einsum("aiai->a", self.cov))
        m = critical * self.cov - np.multiply.outer(self.coef, self.coef)
        m = m / scale[:, None, None, None] / scale[:, None]
        # M(β) = constant − β·linear + β²·quadratic.
        constant = m[0, :, 0]
        linear = m[0, :, 1] + m[1, :, 0]
        quadratic = m[1, :, 1]
        identity = np.eye(len(constant))
        zero = np.zeros_like(identity)
        left = np.block([[zero, identity], [-constant, linear]])
        right = np.block([[identity, zero], [zero, quadratic]])
        roots = eigvals(left, right)
        is_real = np.isfinite(roots) & (np.abs(roots.imag) <= REAL_ROOT_TOLERANCE * (1 + np.abs(roots.real)))
        unit = scale[0] / scale[1]
        return unit * np.unique(roots[is_real].real), unit


def anderson_rubin(fit: IVFit, alpha: float, value: Any) -> AndersonRubin:
    """Test that β equals `value`, and with one endogenous regressor, invert the test for a set of level 1 − `alpha`.

    `value` is a number for each endogenous regressor, or one number for them all.
    """
    names = fit.endogenous_names
    beta = read_numbers(value, "value")
    if len(beta) not in (1, len(names)):
        raise NonsepError(f"value needs a number for each of {listing(names)}.")
    beta = np.broadcast_to(beta, len(names))
    reduced_forms = _reduced_forms(fit)

    n_instruments = fit.first.pooled.count
    df_denom = float(fit.first.pooled.df)
    divisor = float(n_instruments)
    if fit.sampling.clustering is not None:
        # The covariance comes from the sums of G clusters, so the Wald statistic is Hotelling's T².
        df_denom = fit.sampling.independent_units - n_instruments
        if df_denom < 1:
            raise IdentificationError("There are too few clusters to test so many instruments jointly.")
        divisor *= (fit.sampling.independent_units - 1) / df_denom
    f = reduced_forms.wald_statistic(beta) / divisor
    pvalue = float(special.fdtrc(n_instruments, df_denom, f))

    critical = divisor * special.fdtri(n_instruments, df_denom, 1 - check_between("alpha", alpha, 0, 1))
    intervals = tuple(reduced_forms.confidence_set(float(critical))) if len(beta) == 1 else None
    null = "Anderson-Rubin: " + ", ".join(f"{name} = {b:g}" for name, b in zip(names, beta, strict=True))
    return AndersonRubin(null, f, n_instruments, pvalue, "F", df_denom, None, intervals, alpha)


def hansen_j(fit: IVFit) -> HypothesisTest:
    """Test the overidentifying restrictions by Hansen's J, the minimum over β of π(β)′S⁻¹π(β).

    S is the meat of the instruments times the 2SLS residuals, whatever the fit's method, with no small-sample factor.
    """
    df = fit.first.pooled.count - len(fit.endogenous_names)
    if not df:
        raise IdentificationError("The test needs more excluded instruments than endogenous regressors.")
    two_stage = fit.estimator
    if fit.method != "2sls":
        two_stage = IVEstimator.estimate(replace(two_stage.specification, method="2sls"), fit.data)

    def scores(block: Block) -> list[ScorePart]:
        return [ScorePart(_orthonormal_instruments(fit, block), two_stage.residual(block), edf=0)]

    cov = meat(fit.sampling, [Scores(fit.data, scores)])
    if not independent_columns(cov).all():
        raise IdentificationError("There are too few clusters to test so many instruments jointly.")
    # Once the reduced forms are whitened by S, J is the residual sum of squares of y's on those of X.
    reduced_forms = _to_orthonormal(fit) @ two_stage.on_first_stage.T
    whitened = np.linalg.solve(np.linalg.cholesky(cov), reduced_forms)
    y, x = whitened[:, 0], whitened[:, 1:]
    residual = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    j = float(residual @ residual)
    return HypothesisTest(
        "The instruments agree (Hansen's J)", j, df, float(special.chdtrc(df, j)), name="Over-identification"
    )


def _orthonormal_instruments(fit: IVFit, block: Block) -> Regressors:
    """Return a block's excluded instruments, made orthonormal in the sample and net of the controls."""
    pooled = fit.first.pooled
    return Regressors(pooled.design.regressors(block).combine(pooled.directions.T))


def _to_orthonormal(fit: IVFit) -> Array:
    """Return the matrix that turns a first stage's coefficients into those of the orthonormal instruments.

    It has the shape (instruments, columns of the first stage), and is zero in the controls' columns.
    """
    stage, pooled = fit.first.stages[0], fit.first.pooled
    excluded = stage.design.positions(stage.excluded)
    matrix = np.zeros((pooled.count, stage.design.width))
    matrix[:, excluded] = (stage.regression.fit.moments.gram @ pooled.directions).T[:, excluded]
    return matrix


def _reduced_forms(fit: IVFit) -> _ReducedForms:
    """Return the reduced forms of y and X, with their covariance from the fit's draws or else from its sandwich."""
    pooled = fit.first.pooled
    to_orthonormal = _to_orthonormal(fit)
    variables = fit.estimator.specification.variables
    size = len(variables) * pooled.count

    def value(parameters: RegressionParameters, _: Weights) -> Array:
        return np.hstack([solution.apply(to_orthonormal) for solution in parameters.stages.values()])

    def scores(block: Block) -> list[ScorePart]:
        instruments = _orthonormal_instruments(fit, block)
        return [
            ScorePart(instruments, block[variable] - pooled.design.predict(block, coef))
            for variable, coef in zip(variables, fit.estimator.on_first_stage, strict=True)
        ]

    def influence() -> Linearized:
        return pooled.influence(scores, size, fit.data, fit.sampling).of(np.eye(size))

    stacked = fit.quantity(pd.RangeIndex(size), value, influence, Presentation("the reduced forms"))
    shape = (len(variables), pooled.count)
    return _ReducedForms(stacked.estimate.reshape(shape), stacked.uncertainty.cov(REPORTED).reshape(*shape, *shape))


def headline(fit: IVFit) -> list[Quantity]:
    """Return the coefficients of the endogenous regressors, by which a remedy is judged."""
    return [fit.coefficients.rows(fit.endogenous_names)]


def refit_under(fit: IVFit, remedy: Remedy) -> IVFit:
    """Fit the model again with a remedy, which is another method or another outcome."""
    formula = remedy.edit(fit.formula) if remedy.edit else fit.formula
    vocabulary = fit.vocabulary.with_terms([ParsedTerm((formula.outcome,))])
    endogenous = [stage.regressor for stage in fit.first.stages]
    method = remedy.options.get("method", fit.method)
    return fit_iv(vocabulary, formula, endogenous, fit.sampling, method, float(method == "fuller"), [])


def checks(fit: IVFit) -> ChecksByKey:
    """Return the checks of an IV fit's assumptions by name, each as a function that runs it."""

    def iv_and_ols(stage: FirstStage) -> tuple[Quantity, float]:
        """Return a regressor's IV coefficient, and its least-squares coefficient given the controls."""
        y, x = fit.estimator.controls.residuals(OUTCOME, stage.regression.outcome)
        xy, xx = fit.data.mean(lambda block: block[x] * np.array([block[y], block[x]]))
        return fit.coefficients.rows([stage.regressor.expr.label]), float(xy / xx)

    def enough_clusters() -> Finding | None:
        return shared_checks.check_cluster_count(fit.sampling, lambda: fit.influence.scores, lambda: headline(fit))

    # Only 2SLS is checked for the bias towards least squares that many instruments cause.
    comparison = iv_and_ols if fit.method == "2sls" else None
    on_instruments = instrument_checks(fit, fit.first, comparison, "anderson_rubin()", "")

    def few_instruments() -> Finding | None:
        """Check for many-instrument bias, with UJIVE as the remedy."""
        finding = on_instruments[shared_checks.MANY_INSTRUMENTS_CHECK]()
        if finding is None:
            return None
        # Nagar's estimate of the bias rests on the gap to least squares, which a large bias closes. So where it finds
        # no harm, UJIVE itself decides.
        if finding.is_rejected and finding.move and finding.move().is_harmless:
            finding = replace(finding, move=None)
        # An outcome with a large mean can make UJIVE too noisy to use until it is centred.
        ujive = setting(method="ujive")
        remedies = [ujive, ujive.together_with(_centring_outcome(fit))]
        return replace(finding, remedies=remedies, report_instead="2SLS with a few instruments chosen beforehand")

    return {
        **on_instruments,
        shared_checks.MANY_INSTRUMENTS_CHECK: few_instruments,
        INSTRUMENT_AGREEMENT_CHECK: lambda: check_agreement(
            fit, fit.first, lambda: hansen_j(fit), lambda: headline(fit)[0].std_err.item()
        ),
        "The outcome's origin is immaterial": lambda: _check_outcome_origin(fit),
        CLUSTER_COUNT_CHECK: enough_clusters,
    }


def _centring_outcome(fit: IVFit) -> Remedy:
    """Return the remedy that subtracts its mean from the fit's outcome."""
    return replacing_outcome(read_expression(tokenize(f"center({write_argument(fit.formula.outcome)})")))


def _check_outcome_origin(fit: IVFit) -> Finding | None:
    """Check how far centring the outcome would move a UJIVE estimate. Return None for the other methods.

    UJIVE's instruments z do not sum to zero, so adding c to the outcome moves β by c·A⁻¹ Σ wᵢzᵢ.
    """
    estimator = fit.estimator
    if estimator.ujive_instruments is None:
        return None
    beta = fit.coefficients.rows(fit.endogenous_names)
    shift_per_unit = np.linalg.solve(estimator.jacobian, estimator.ujive_instruments @ fit.data.weights)
    if_centred = beta.estimate - shift_per_unit * fit.data.mean(OUTCOME)
    moves = map(RemedyMove, fit.endogenous_names, beta.estimate, if_centred, beta.std_err)
    largest = max(moves, key=lambda move: move.size)
    return Finding(
        f"centring moves it < {MAX_HARMLESS_MOVE:g} SE",
        "",
        "UJIVE depends on the outcome's origin, and here its mean is large relative to its standard deviation.",
        statistic=largest.size,
        exceeds_threshold=largest.size > MAX_HARMLESS_MOVE,
        move=lambda: largest,
        remedies=[_centring_outcome(fit)],
    )
