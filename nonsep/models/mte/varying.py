"""Score tests of the assumption that covariates only shift the MTE. See "The parts of a curve" in docs/math/mte.md."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, Block
from nonsep.data.dataset import Dataset
from nonsep.design.design import Design
from nonsep.design.factors import Numbers
from nonsep.design.term import Term
from nonsep.inference.equations import SampleMeans
from nonsep.inference.uncertainty import REPORTED
from nonsep.models.base.checks import CHECK_LEVEL
from nonsep.models.mte.curves import polynomial_curves
from nonsep.models.mte.estimator import with_score
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.layout import SCORE
from nonsep.models.mte.modifiers import eligible_covariates, linear_spec
from nonsep.stages.choice_equation import CHOICE
from nonsep.stages.score_tests import ROBUST_RETEST_LEVEL, AddedTerm, NullModel, net_added_terms
from nonsep.thresholds import SPECIFICATION_TEST_SUBSAMPLE_ROWS
from nonsep.tolerances import RANK_TOLERANCE


def varying_pvalues(fit: MTEFit) -> dict[str, float]:
    """Return, for each covariate that could be added to `varying`, the p-value of its leaving the curves' slopes alone.

    The p-values are not corrected for their number. One that is small, beside `ROBUST_RETEST_LEVEL` over that number,
    allows for the estimated propensity score and for the fit's covariance. The others are classical. A covariate whose
    products with the score other terms span is left out, and all are under ``interactions=False``. A method that
    is not least squares is tested on its pilot, and a rejection beside normal curves must hold beside a spline too.
    """
    pilot = fit.least_squares
    if fit.estimator is not pilot:
        fit = replace(fit, estimator=pilot, data=with_score(fit.data, pilot.parameters.choice), draws=None)
    pvalues = _score_test_pvalues(fit)
    if fit.method in ("normal", "two-step") and min(pvalues.values(), default=1.0) < CHECK_LEVEL:
        # The covariates move the score, so their products with it also pick up a shared curve that is not normal.
        beside_spline = _score_test_pvalues(fit.as_spline(fit.layout.separate))
        return {name: max(pvalue, beside_spline.get(name, 0.0)) for name, pvalue in pvalues.items()}
    return pvalues


def _score_test_pvalues(fit: MTEFit) -> dict[str, float]:
    """Return the p-values of `varying_pvalues` for a least-squares fit, taking the form of its shared curve as true."""
    layout, pilot = fit.layout, fit.least_squares
    present = {modifier.covariate.name for modifier in layout.modifiers}
    covariates = [
        expr for name, expr in eligible_covariates(fit.vocabulary, fit.formula.terms).items() if name not in present
    ]
    is_exact = pilot.fit.residual_variance * fit.n <= RANK_TOLERANCE * pilot.fit.moments.yy
    if not covariates or not fit.interactions or is_exact:
        return {}

    spec = linear_spec(fit.vocabulary, covariates)
    has_arrays = {term.source for term in spec.terms} <= {term.source for term in fit.spec.terms}
    data = fit.data if has_arrays else fit.vocabulary.add_arrays(fit.data, spec)
    lines = layout.shape_in_each_arm(polynomial_curves(1))
    rows = data.subsample(SPECIFICATION_TEST_SUBSAMPLE_ROWS).block()
    terms = [
        Term(term.name, (lines, factor.centred_in(rows) if isinstance(factor, Numbers) else factor))
        for term in spec.terms
        for factor in term.term.factors
    ]
    equation = NullModel.from_regression(pilot.design, pilot.fit, OUTCOME)
    added_terms, residual_variance = net_added_terms(equation, terms, pilot.stage.trimmed(data))

    classical = {added: added.joint_pvalue(residual_variance * added.gram) for added in added_terms}
    pvalues = {added: pvalue for added, pvalue in classical.items() if pvalue is not None}
    if doubtful := [added for added, pvalue in pvalues.items() if pvalue < ROBUST_RETEST_LEVEL / len(pvalues)]:
        for added, cov in zip(doubtful, _full_covariances(fit, doubtful, data), strict=True):
            pvalue = added.joint_pvalue(cov)
            pvalues[added] = 1.0 if pvalue is None else max(pvalues[added], pvalue)
    return {added.term.name: pvalue for added, pvalue in pvalues.items()}


def _full_covariances(fit: MTEFit, added_terms: list[AddedTerm], data: Dataset) -> list[Array]:
    """Return the covariance of each added term's score Z̃′We, from the residuals and the propensity score's error."""
    pilot, coef = fit.least_squares, fit.parameters.outcome.coef
    added = Design(added.term for added in added_terms)
    projection = np.empty((added.width, pilot.design.width))
    for span, term in zip(added.slices, added_terms, strict=True):
        projection[span] = term.projection.T

    def net_columns(block: Block) -> Array:
        net = added.regressors(block).toarray() - pilot.design.regressors(block).combine(projection)
        return np.asarray(net * block[pilot.stage.in_window])

    def scores(block: Block) -> Array:
        return np.asarray(block[net_columns] * (block[OUTCOME] - pilot.design.combine(block, coef)))

    def slopes(block: Block) -> dict[str, Array]:
        moves = (block[SCORE] > 0) & (block[SCORE] < 1)
        return {CHOICE: -block[net_columns] * (fit.layout.slope(block, coef) * moves)}

    sums = SampleMeans(data, scores, slopes, has_fit_arrays=True)
    cov = fit.influence.of_means(sums, np.eye(added.width)).cov(REPORTED)
    return [cov[span, span] for span in added.slices]
