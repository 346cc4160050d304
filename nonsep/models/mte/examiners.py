"""The test that examiners rank cases alike: each one's mean outcome against the fitted curve.

See "Examiners against the curve" in docs/math/checks.md. A *cell* is the cases of one examiner in one cluster, or
without clusters, a single case.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse, special
from scipy.linalg import eigh

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.layout import GAIN, clipped_score
from nonsep.solvers.group_hat import GroupHatMatrix
from nonsep.solvers.least_squares import Projection
from nonsep.tolerances import SLACK

# The test needs this many examiners who can be compared. A curve could pass through the means of fewer.
MIN_EXAMINERS = 5
# An examiner needs this many cells, so that each has a pair of others from which to estimate a squared propensity.
MIN_CELLS = 3
# Where the examiners' propensities could resolve a polynomial of a higher degree, the fitted curve is used itself.
MAX_POLYNOMIAL_DEGREE = 4
# A polynomial is matched to the fitted curve at this many quantiles of the score.
CURVE_POINTS = 200

_NULL = "Each examiner's mean outcome lies on the fitted curve"
# The data hold each outcome's distance from the curve under this name.
_RESIDUAL = "<off the curve>"


def examiner_fit_test(fit: MTEFit) -> HypothesisTest | None:
    """Test that examiners' mean outcomes depend only on how many they treat (Frandsen, Lefgren and Leslie 2023).

    Return None unless the instruments have one set of examiners, as ``loo()`` or as a categorical term, and enough of
    them have cases in three or more clusters. Multiway clusters and Dask frames get None too.
    """
    if fit.sampling.is_multiway or fit.data.preview is not fit.data:
        return None
    examiners = _examiner_of_each_case(fit)
    cells = None if examiners is None else _Cells.from_fit(fit, examiners)
    return cells.test() if cells else None


def _examiner_of_each_case(fit: MTEFit) -> Array | None:
    """Return each row's examiner, numbered from zero, or None unless the instruments have just one set of them."""
    vocabulary = fit.vocabulary
    candidates = {}
    for term in fit.instruments:
        if term.leave_out or "fe" in term.roles:
            exprs = term.leave_out.groups if term.leave_out else term.factors
            candidates[exprs] = vocabulary.groupings[exprs].codes(vocabulary.frame)
            continue
        variables = [vocabulary.variables[expr] for expr in term.regressors]
        sizes = [len(variable.levels or ()) for variable in variables]
        if np.prod(sizes) >= MIN_EXAMINERS:
            levels = [variable.values(vocabulary.frame) for variable in variables]
            candidates[term.factors] = np.ravel_multi_index(levels, sizes)
    # A term that another one crosses with more categories, as in judge * year, is part of that one.
    finest = [codes for exprs, codes in candidates.items() if not any({*exprs} < {*other} for other in candidates)]
    return np.unique(finest[0], return_inverse=True)[1] if len(finest) == 1 else None


def _off_the_curve(fit: MTEFit, examiners: Array, cells: Array, examiner_of_cell: Array) -> Array:
    """Return each outcome less an estimate of E[Y | X, P] − X′β₀ that is not biased by the noise in the score.

    That is the curve's tangent at the score, taken at D. Where the noise is not slight, the fitted curve has bends that
    only follow it. The curve is then cut to a polynomial, whose curvature is allowed for as well.
    """
    data, layout, coef = fit.data, fit.layout, fit.parameters.outcome.coef
    curve = layout.curve(coef, GAIN)
    outcome = fit.observed - fit.treated * layout.covariates.fitted(data, layout.beta(coef, GAIN))
    # A leave-out instrument falls as a case's own treatment rises. Its mean for the examiner does not single that out.
    for instrument in fit.sampling.instruments:
        means = np.bincount(examiners, data.weights * instrument.values[0]) / np.bincount(examiners, data.weights)
        data = fit.with_generated_regressors(instrument.with_values(data, means[examiners][None]))
    score = data.collect(clipped_score)

    noise = np.sqrt(np.mean(score * (1 - score)) * (examiners.max() + 1) / fit.n)
    degree = max(int(score.std() / noise), 2)
    if degree > MAX_POLYNOMIAL_DEGREE:

        def tangent(block: Block) -> Array:
            at = block[clipped_score]
            return np.asarray(curve.integral(block, at) + curve.height(block, at) * (block[TREATED] - at))

        return np.asarray(outcome - data.collect(tangent))

    fitted_on = fit.score[fit.estimator.stage.window.contains(fit.score)]
    points = np.quantile(fitted_on, (np.arange(CURVE_POINTS) + 0.5) / CURVE_POINTS)
    score = np.clip(score, fitted_on.min(), fitted_on.max())  # Beyond any trimming, the curve goes on as a quadratic.
    gap = fit.treated - score
    mean_gap, squared_gap = _in_other_cells(data.weights, gap, cells, examiner_of_cell)
    by_derivative: tuple[Array, ...] = (np.ones(fit.n), gap, gap * mean_gap - squared_gap / 2)
    for part, by_copy in zip(curve.parts, curve.coef_by_part, strict=True):
        multipliers = data.collect(part.modifier) if part.modifier else np.ones(1)
        for multiplier, copy in zip(multipliers, by_copy, strict=True):
            cut, _ = Polynomial.fit(points, part.curves.integral.curve(copy, points), degree, full=True)
            outcome -= multiplier * sum(cut.deriv(order)(score) * factor for order, factor in enumerate(by_derivative))
    return np.asarray(outcome)


def _in_other_cells(weights: Array, values: Array, cells: Array, examiner_of_cell: Array) -> tuple[Array, Array]:
    """Return for each row the mean of `values` in its examiner's other cells, and an unbiased estimate of its square.

    Both are zero for an examiner with too few cells.
    """

    def of_others(by_cell: Array) -> Array:
        return np.asarray(np.bincount(examiner_of_cell, by_cell)[examiner_of_cell] - by_cell)

    def ratio(above: Array, below: Array) -> Array:
        has_enough = np.bincount(examiner_of_cell)[examiner_of_cell] >= MIN_CELLS
        return np.asarray(np.divide(above, below, out=np.zeros(len(above)), where=has_enough & (below > 0))[cells])

    sums, sizes = np.bincount(cells, weights * values), np.bincount(cells, weights)
    products, pairs = (of_others(by_cell) ** 2 - of_others(by_cell**2) for by_cell in (sums, sizes))
    return ratio(of_others(sums), of_others(sizes)), ratio(products, pairs)


@dataclass(frozen=True, eq=False)
class _Cells:
    """The cells of the examiners who can be compared, and how the covariates shrink those examiners' sums.

    Attributes
    ----------
    examiner, cluster
        Each cell's examiner and cluster, numbered from zero. Without clusters, `cluster` is None.
    sums
        The weighted sums of the residual and of the treatment, both net of the covariates, over the root of the
        examiner's total weight. The shape is (2, cells).
    variance_ratio
        For each examiner, ρ: the variance of the whole sum over the total variance of the cells' sums.
    unexplained_share
        For each examiner, μ: the share of the cells' variance that the covariates leave.
    """

    examiner: Array
    cluster: Array | None
    sums: Array
    variance_ratio: Array
    unexplained_share: Array

    @classmethod
    def from_fit(cls, fit: MTEFit, examiners: Array) -> _Cells | None:
        """Sum a fit's residuals by cell, or return None if too few examiners can be compared."""
        data, clusters, count = fit.data, fit.sampling.clusters, examiners.max() + 1
        cell_of_row, cluster, examiner = np.arange(data.n), None, examiners
        if clusters is not None:
            pairs, cell_of_row = np.unique(clusters.astype(np.int64) * count + examiners, return_inverse=True)
            cluster, examiner = np.divmod(pairs, count)
        has_enough = np.bincount(examiner) >= MIN_CELLS
        if has_enough.sum() < MIN_EXAMINERS:
            return None

        data = data.assign({_RESIDUAL: _off_the_curve(fit, examiners, cell_of_row, examiner)})
        projection = Projection(fit.layout.covariates, data)
        hat = GroupHatMatrix(projection)
        weights = np.bincount(examiners, data.weights)
        of_whole = hat.unexplained(data, examiners) / weights
        of_cells = np.bincount(examiner, hat.unexplained(data, cell_of_row)) / weights
        is_compared = has_enough & (np.minimum(of_whole, of_cells) > SLACK)
        if is_compared.sum() < MIN_EXAMINERS:
            return None

        net = projection.residuals(_RESIDUAL, TREATED)
        sums = np.array([np.bincount(cell_of_row, data.weights * data.collect(variable)) for variable in net])
        kept = is_compared[examiner]
        return cls(
            (np.cumsum(is_compared) - 1)[examiner[kept]],
            None if cluster is None else cluster[kept],
            (sums / np.sqrt(weights[examiner]))[:, kept],
            of_whole[is_compared] / of_cells[is_compared],
            of_cells[is_compared],
        )

    def test(self) -> HypothesisTest | None:
        """Compare the examiners' squared sums Q with their expectation E, or return None if there is no noise."""
        ratio = self.variance_ratio
        totals = np.array([np.bincount(self.examiner, row) for row in self.sums])
        between = totals @ totals.T
        within = (self.sums * ratio[self.examiner]) @ self.sums.T
        if np.linalg.det(within) <= SLACK * within.diagonal().prod():
            return None
        # The curve's mean slope is chosen again, to make Q/E least. The vector is scaled so that E is one.
        least, vectors = eigh(between, within)
        variance, third_cumulant = self._cumulants(vectors[:, 0] @ self.sums)
        if variance <= 0 or ratio.sum() < 2:
            return None
        df = 2 / variance
        if third_cumulant > 0:
            df = min(df, 8 * variance**3 / third_cumulant**2)
        statistic = max(df + (least[0] - 1) * np.sqrt(2 * df / variance), 0.0)
        df -= min(1.0, df / ratio.sum())
        return HypothesisTest(_NULL, float(statistic), float(df), float(special.chdtrc(df, statistic)))

    def _cumulants(self, sums: Array) -> tuple[float, float]:
        """Return the variance and the third cumulant of Q − E, from products of distinct cells' squared `sums`."""
        ratio, share = self.variance_ratio, self.unexplained_share
        first, second, third = (np.bincount(self.examiner, sums ** (2 * power)) for power in (1, 2, 3))
        variance = 2 * (ratio / share) @ (first**2 - second)
        third_cumulant = 8 * (ratio / share**2) @ (first**3 - 3 * first * second + 2 * third)
        if self.cluster is not None:
            # Examiners who share clusters have correlated sums.
            by_cluster = sparse.csr_array((sums * ratio[self.examiner] ** 0.25, (self.cluster, self.examiner)))
            narrow = by_cluster if by_cluster.shape[0] > by_cluster.shape[1] else by_cluster.T
            with_itself: Array = by_cluster.power(2).sum(axis=1)
            variance = max(variance, 2 * ((narrow.T @ narrow).power(2).sum() - with_itself @ with_itself))
        return float(variance), float(third_cumulant)
