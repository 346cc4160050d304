"""The test of index sufficiency: that the instruments move outcomes through the propensity score alone."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, Block, PerRow
from nonsep.data.columns import Column, distinct_if_few
from nonsep.data.dataset import Dataset
from nonsep.design.factors import Coded, Expansion
from nonsep.design.term import Term
from nonsep.errors import DataError, IdentificationError, NonsepError, check_choice
from nonsep.inference.hypothesis import HypothesisTest, wald_test
from nonsep.inference.score_covariance import meat
from nonsep.inference.scores import ScorePart, Scores
from nonsep.inference.uncertainty import UNDERSMOOTHED
from nonsep.matrices.regressors import Regressors
from nonsep.models.mte.estimator import LeastSquaresEstimator
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.layout import SCORE
from nonsep.solvers.least_squares import Projection, residual
from nonsep.solvers.linalg import unit_rows
from nonsep.splines.piecewise import Piecewise
from nonsep.thresholds import INDEX_SUFFICIENCY_MAX_GROUPS

# The number of propensity scores at which the groups are also compared one score at a time.
POINTWISE_TESTS = 8


def index_sufficiency(fit: MTEFit, grouping: Any, feature: str) -> HypothesisTest:
    """Test that, given the score and the treatment, the groups made by a variable have the same outcomes.

    In each arm, each group's mean outcome may differ from the first group's by a quadratic in the score, and a Wald
    test asks whether those quadratics are zero. If the `feature` to compare is "distribution" and not "mean", the shape
    of the residuals is tested too, and the smaller of the two p-values is doubled.
    """
    check_choice("of", feature, ("mean", "distribution"))
    name = grouping if isinstance(grouping, str) else "the grouping"
    if any(name in modifier.covariate.inputs for modifier in fit.layout.modifiers):
        raise NonsepError(f"The curves already vary with {name}, by varying=. Test an instrument, or fit without it.")
    restricted = replace(fit, draws=None).as_spline(separate=True)
    group = _group_codes(fit.sample.extra_column(grouping, name), name)
    other_groups = int(group.max())
    low, high = _shared_score_range(restricted.score, group, name)

    # A cell is a group in one arm. The first group's two cells are the reference, and get no quadratic.
    quadratic = Piecewise.powers(2, (low + high) / 2)
    data = restricted.data.assign({"<cell>": 2 * group + fit.treated.astype(np.intp)})
    differences = Term(name, (Expansion(SCORE, quadratic), Coded("<cell>", np.eye(2 * other_groups + 2)[2:])))
    unrestricted = LeastSquaresEstimator.estimate(
        restricted.estimator.stage, data, restricted.parameters.choice, extra_terms=[differences]
    )
    selector = unit_rows(unrestricted.design.positions([-1]), unrestricted.design.width)
    coef = selector @ unrestricted.fit.undersmoothed.coef
    cov = unrestricted.influence(data, fit.sampling).of(selector).cov(UNDERSMOOTHED)

    points = np.linspace(low, high, POINTWISE_TESTS)
    pointwise_pvalues = []
    for powers in quadratic(points).T:
        to_gaps = np.kron(np.eye(2 * other_groups), powers)
        pointwise_pvalues.append(wald_test(name, to_gaps @ coef, to_gaps @ cov @ to_gaps.T, fit.test_df).pvalue)
    null = f"Index sufficiency: given the score, {name} does not shift outcomes"
    mean_test = wald_test(null, coef, cov, fit.test_df)
    if feature == "mean":
        details = pd.DataFrame({"pvalue": pointwise_pvalues}, pd.Index(points.round(3), name="P"))
        return replace(mean_test, details=details, name=f"Index sufficiency: {name}")

    tests = {"mean": mean_test, "shape": _shape_test(fit, unrestricted, unrestricted.stage.trimmed(data), selector)}
    strongest = min(tests.values(), key=lambda test: test.pvalue)
    details = pd.DataFrame({"pvalue": [test.pvalue for test in tests.values()]}, list(tests))
    null = f"Index sufficiency: given the score, {name} does not change the distribution of outcomes"
    pvalue = min(2 * strongest.pvalue, 1)
    return replace(strongest, null=null, pvalue=pvalue, details=details, name=f"Same distribution: {name}")


def _shared_score_range(score: Array, group: Array, name: str) -> tuple[float, float]:
    """Return the range of scores that lies between the 5th and the 95th percentile of every group."""
    ranges = np.array([np.quantile(score[group == code], [0.05, 0.95]) for code in range(int(group.max()) + 1)])
    low, high = ranges[:, 0].max(), ranges[:, 1].min()
    if not low < high:
        raise IdentificationError(
            f"The groups of {name} have no scores in common, so they cannot be compared at a given score. The test "
            "needs another variable that moves the score."
        )
    return low, high


def _shape_test(fit: MTEFit, unrestricted: LeastSquaresEstimator, data: Dataset, selector: Array) -> HypothesisTest:
    """Test that the groups' residuals have the same shape, by regressing waves of them on the `unrestricted` design.

    `selector` picks the coefficients of the groups' quadratics out of that design's.
    """
    design = unrestricted.design
    residuals = data.collect(partial(residual, design, OUTCOME, unrestricted.fit.coef))
    values = _residual_waves(residuals, fit.treated, data.weights)
    waves: dict[PerRow, Array] = {f"<wave {j}>": wave for j, wave in enumerate(values)}
    data = data.assign(waves).assign({"<used>": data.weights > 0})
    projection = Projection(design, data)
    wave_residuals = projection.residuals(*waves)
    loading = selector @ projection.fit.reported.bread

    def scores(block: Block) -> list[ScorePart]:
        columns = Regressors(design.regressors(block).combine(loading) * block["<used>"])
        return [
            ScorePart(columns, error(block), projection.fit.edf, may_be_homoskedastic=False) for error in wave_residuals
        ]

    cov = meat(fit.sampling, [Scores(data, scores)])
    return wald_test("The same shape", (projection.coefficients(*waves) @ selector.T).ravel(), cov, fit.test_df)


def _residual_waves(residuals: Array, treated: Array, weights: Array) -> Array:
    """Return cos(r), sin(1.5r) and cos(2.5r) for the residual r, standardised in each arm, in the shape (3, rows).

    From each wave, its mean slope times r is subtracted. So an error in the fitted mean, or in the propensity score,
    has no effect on the waves at first order.
    """
    waves = np.zeros((3, len(residuals)))
    for in_arm in (treated == 0, treated == 1):
        arm_weights = weights[in_arm]
        r = residuals[in_arm] / np.sqrt(np.average(residuals[in_arm] ** 2, weights=arm_weights))
        slopes = np.average([-np.sin(r), 1.5 * np.cos(1.5 * r), -2.5 * np.sin(2.5 * r)], axis=1, weights=arm_weights)
        waves[:, in_arm] = [np.cos(r), np.sin(1.5 * r), np.cos(2.5 * r)] - np.outer(slopes, r)
    return waves


def _group_codes(column: Column, name: str) -> Array:
    """Return each row's group, counted from zero: one for each of a column's few values, or else its two halves."""
    if distinct_if_few(column.codes, INDEX_SUFFICIENCY_MAX_GROUPS) is not None:
        group = pd.factorize(column.codes, sort=True)[0]
    elif column.is_numeric:
        values = column.values
        median = np.median(values)
        group = (values > median if median < values.max() else values >= median).astype(np.intp)
    else:
        raise DataError(
            f"{name} has more than {INDEX_SUFFICIENCY_MAX_GROUPS} levels. Merge them, and pass the groups as an array."
        )
    if not group.any():
        raise DataError(f"{name} is constant, so it makes no groups to compare.")
    return group
