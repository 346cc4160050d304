"""The test that a spline of a regressor with few values needs no steps. See "Steps" in docs/math/splines.md.

A pass reduces the data to a score for each value, net of the other terms. The rest is algebra in that many dimensions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.columns import distinct_if_few
from nonsep.design.design import Design
from nonsep.design.term import Term
from nonsep.errors import NonsepError
from nonsep.formula.smooths import distinct_values, make_basis
from nonsep.formula.terms import SmoothCall
from nonsep.inference.meat import ClusteredMeat, RobustMeat, ScoreRows
from nonsep.inference.scores import ScorePart
from nonsep.matrices.regressors import Regressors
from nonsep.models.gam.fit import GAMFit
from nonsep.solvers.absorption import unpenalized_bread
from nonsep.splines.bases import Basis
from nonsep.splines.piecewise import Piecewise
from nonsep.stages.score_tests import MIN_UNEXPLAINED_SHARE, sidak
from nonsep.tolerances import RANK_TOLERANCE, TINY

# The null's curve has one of these prior variances, in units of the sampling variance of its best measured direction.
CURVE_PRIOR_VARIANCES = np.r_[0, np.logspace(-2, 10, 97)]
# The scores' covariance takes no pass of its own if the value alone explains this share of the net dummies' variance.
MIN_SHARE_BETWEEN_VALUES = 0.8


@dataclass(frozen=True, eq=False)
class ValueScores:
    """The outcome's products with a dummy for each value of a regressor, net of the fit's other terms.

    If the curve has the levels f at those values, `score` has the mean ``gram @ f`` and the covariance `cov`, which is
    robust or clustered. A sum of squares below `floor` is rounding error.
    """

    score: Array
    gram: Array
    cov: Array
    floor: float

    @classmethod
    def of(cls, fit: GAMFit, position: int, values: Array) -> ValueScores:
        """Find the scores of the `values` of the spline at this position. The other terms lose their penalties."""
        regression, data = fit.regression, fit.data
        design, solved, spline = regression.design, regression.fit, fit.spec.terms[position].basis
        dummies = Design([Term("", (replace(spline, functions=Piecewise.hats(values)).factor,))])

        def products(block: Block) -> tuple[Array, Array, Array]:
            """Return a block's X′WD and X′We, and the sums at each value of w, we and (we)². D are the dummies."""
            x, d = design.regressors(block), dummies.regressors(block)
            weights, weighted_e = block.weights * regression.curvature(block), block.weighted(regression.score(block))
            by_value = np.array([d.total(summand) for summand in (weights, weighted_e, weighted_e**2)])
            return x.cross(d.times(weights)), x.total(weighted_e), by_value

        cross, xe, (totals, de, squares) = data.sum(products)
        directions = solved.all_directions
        others = directions[directions.owner != position].matrix
        projection = unpenalized_bread(others, solved.moments.gram, solved.moments.effects) @ cross
        gram = np.diag(totals) - cross.T @ projection
        net_means = gram / np.where(totals > 0, totals, np.inf)  # Each column is the net dummies' mean at one value.
        between = net_means @ gram
        if data.is_clustered or between.trace() < MIN_SHARE_BETWEEN_VALUES * gram.trace():
            cov = _score_covariance(fit, dummies, projection)
        else:
            cov = (net_means * squares) @ net_means.T + (gram - between) * squares.sum() / totals.sum()
            cov *= fit.n / fit.df_resid
        curve = spline.functions.curve(solved.coef[design.slices[position]], values)
        return cls(de - projection.T @ xe + gram @ curve, gram, cov, MIN_UNEXPLAINED_SHARE * totals.sum())

    def principal_axes(self, curves: Array) -> tuple[Array, Array]:
        """Rotate `curves`, of shape (values, any), to be orthogonal. Return the measured ones, and their precisions."""
        precisions, rotation = np.linalg.eigh(curves.T @ self.gram @ curves)
        axes = curves @ rotation
        is_measured = precisions > self.floor * (axes**2).mean(axis=0)
        return axes[:, is_measured], precisions[is_measured]

    def net_of(self, curves: Array) -> ValueScores:
        """Return the scores with some unpenalized `curves`, of shape (values, any), partialled out."""
        axes, precisions = self.principal_axes(curves)
        net = np.eye(len(axes)) - self.gram @ (axes / precisions) @ axes.T
        return ValueScores(net @ self.score, net @ self.gram @ net.T, net @ self.cov @ net.T, self.floor)


def steps_pvalues(fit: GAMFit) -> dict[SmoothCall, float]:
    """Test that steps add nothing to each plain ``s(x)`` of a regressor of interest that could take them.

    Return the p-values by the formula's call. A series fit, an exact fit and a spline with a fixed penalty get none.
    """
    solved = fit.regression.fit
    is_exact = solved.residual_variance * fit.n <= RANK_TOLERANCE * solved.moments.yy
    if fit.regression.method == "series" or is_exact:
        return {}
    pvalues = {}
    for position, term in enumerate(fit.spec.terms):
        call = term.source.smooth
        if not call or not term.smooth or call.function != "s" or term.source.factors or term.source.is_internal:
            continue
        options = fit.vocabulary.options[call]
        if options.steps or options.sp is not None or not term.inputs & _regressors_of_interest(fit):
            continue
        if (values := distinct_if_few(fit.data.preview.collect(term.basis.factor.variable))) is not None:
            values = distinct_values(values)
            # A basis that has grown follows any jumps, so the null is the spline that the formula asked for.
            basis = term.smooth.basis
            if call in fit.sizes:
                basis, _ = make_basis(call.function, call.label, call.argument.label, options, values)
            pvalues[call] = _pvalue(ValueScores.of(fit, position, values), basis, values)
    return pvalues


def _score_covariance(fit: GAMFit, dummies: Design, projection: Array) -> Array:
    """Return the robust or clustered covariance of the scores of the `dummies` less the regressors' `projection`."""
    regression, data, edf = fit.regression, fit.data, fit.edf

    def net_scores(block: Block) -> list[ScorePart]:
        net = dummies.regressors(block).toarray() - regression.design.regressors(block).combine(projection.T)
        return [ScorePart(Regressors(net), regression.score(block), edf)]

    rows = ScoreRows(net_scores, data.n_used, corrected=not data.is_clustered)
    return data.run(ClusteredMeat(rows, data) if data.is_clustered else RobustMeat(rows))


def _regressors_of_interest(fit: GAMFit) -> set[str]:
    """Return a control function's endogenous regressors, or else the one that effects move by default, if any."""
    try:
        return set(getattr(fit, "regressors_of_interest", None) or [fit.default_regressor()])
    except NonsepError:
        return set()


def _pvalue(scores: ValueScores, basis: Basis, values: Array) -> float:
    """Return the p-value of the hypothesis that the levels at the `values` are a penalized spline with this `basis`."""
    at_values = basis.functions(values).T
    scores = scores.net_of(at_values @ np.c_[basis.unit, basis.free])
    steps = np.tri(len(values))[:, 1:]
    steps = steps[:, (steps * (scores.gram @ steps)).sum(axis=0) > scores.floor]
    if not steps.size:
        return 1.0
    noise = np.trace(scores.cov) / np.trace(scores.gram)
    axes, precisions = scores.principal_axes(at_values @ basis.wiggly)

    # The first axis of these arrays runs over the curve's possible prior variances, in units of the noise.
    prior = CURVE_PRIOR_VARIANCES[:, None] / precisions.max(initial=scores.floor)
    posterior = prior / (1 + prior * precisions)
    twice_likelihood = (posterior * (scores.score @ axes) ** 2 / noise - np.log1p(prior * precisions)).sum(axis=1)
    # Each contrast is a step less the spline that would be fitted to it, which leaves a bias from the curve.
    overlap = steps.T @ scores.gram @ axes
    contrasts = steps.T - (overlap * posterior[:, None]) @ axes.T
    bias = overlap * (np.sqrt(noise * prior) / (1 + prior * precisions))[:, None]
    step_scores = contrasts @ scores.score
    # A value with few rows or clusters can get a robust variance that is far too small, so the pooled one is a floor.
    covariances = scores.cov, noise * scores.gram
    variances = np.max([(contrasts @ cov * contrasts).sum(axis=2) for cov in covariances], axis=0) + (bias**2).sum(
        axis=2
    )

    best = twice_likelihood.argmax()
    joint = max(
        _sum_of_squares_pvalue(step_scores[best], contrasts[best] @ cov @ contrasts[best].T + bias[best] @ bias[best].T)
        for cov in covariances
    )
    # A large jump makes the null's curve rough, so the test of a single step lets the curve be smooth again.
    ratio = (twice_likelihood[:, None] + step_scores**2 / (variances + TINY)).max() - twice_likelihood[best]
    single = sidak(float(special.chdtrc(1, ratio)), steps.shape[1])
    return sidak(min(single, joint), 2)


def _sum_of_squares_pvalue(scores: Array, cov: Array) -> float:
    """Test that some `scores` have mean zero, by the scaled χ² with the mean and variance of their sum of squares."""
    df = cov.trace() ** 2 / (cov**2).sum()
    return float(special.chdtrc(df, df * (scores @ scores) / cov.trace()))
