"""The checks of an extended Roy model, and its test that the estimated distribution of η is increasing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block
from nonsep.data.dataset import Weights
from nonsep.data.statistics import Sum
from nonsep.formula.terms import spline_term
from nonsep.formula.tokens import Expr
from nonsep.inference.hypothesis import HypothesisTest, inequality_test
from nonsep.inference.quantity import Presentation, Quantity
from nonsep.inference.score_covariance import meats_from_one_pass
from nonsep.inference.scores import ScorePart, Scores
from nonsep.inference.uncertainty import UNDERSMOOTHED, Linearized, as_both_versions
from nonsep.matrices.regressors import Regressors
from nonsep.models.base import diagnostics as shared_checks
from nonsep.models.base.check_names import CLUSTER_COUNT_CHECK
from nonsep.models.base.checks import ChecksByKey, Finding
from nonsep.models.base.remedies import Remedy, adding_after_bar
from nonsep.models.choice.diagnostics import CHOICE_REMEDY_KNOTS, ChoiceChecks
from nonsep.models.roy.coefficients import multipliers_for
from nonsep.models.roy.columns import column_sums
from nonsep.models.roy.estimator import RoyParameters
from nonsep.models.roy.fit import RoyFit
from nonsep.models.roy.influence import SECTORS
from nonsep.solvers.choice.binned import BinnedChoices, fit_spline_link
from nonsep.solvers.linalg import inverse


def monotonicity(fit: RoyFit) -> HypothesisTest:
    """Test that P(D = 1) rises with the index, as it must if the distribution function of η is increasing.

    The probability is fitted as an unconstrained spline in the index, which is taken as known. The null hypothesis is
    that the spline does not fall from any knot to the next.
    """
    index = fit.parameters.choice.index
    data = fit.data.precomputed([index])
    binned = BinnedChoices.of(data.collect(index), fit.treated, data.weights)
    link = fit_spline_link(binned, fit.stages.earnings.probit_scale)

    def probability_and_gradient(block: Block) -> tuple[Array, Regressors]:
        probability, _, gradient = link.derivatives(block[index])
        return probability, Regressors(gradient)

    def scores_in_block(block: Block) -> list[ScorePart]:
        probability, gradient = block.remember(probability_and_gradient)
        residual = (block[TREATED] - probability) / link.variance(probability)
        return [ScorePart(gradient, residual, gradient.width, may_be_homoskedastic=False)]

    def information_in_block(block: Block) -> Array:
        probability, gradient = block.remember(probability_and_gradient)
        return np.asarray(gradient.gram(block.weights / link.variance(probability)))

    scores = Scores(data, scores_in_block)
    information = meats_from_one_pass(fit.sampling, scores, [], Sum(information_in_block))
    bread = inverse(information + link.penalty)
    rises = np.diff(link.params)
    uncertainty = Linearized(fit.sampling, {scores: as_both_versions(np.diff(bread, axis=0))})
    t = rises / np.sqrt(uncertainty.variance(UNDERSMOOTHED))
    knots = link.knots
    columns = {"P from": link(knots[:-1]), "P to": link(knots[1:]), "t": t}
    details = pd.DataFrame(columns, pd.RangeIndex(1, len(knots), name="Stretch of the index"))
    test = inequality_test("The distribution of η is increasing", rises, uncertainty, fit.df.default, details)
    return replace(test, name="Increasing distribution")


def checks(fit: RoyFit) -> ChecksByKey:
    """Return the checks of the choice equation, of monotonicity and of the clusters, by name and not yet run."""

    def check_monotonicity() -> Finding:
        return Finding(
            "slopes along the index",
            "a more flexible index",
            "The share in sector 1 falls over part of the index, which no distribution of η allows.",
            monotonicity(fit).pvalue,
        )

    def check_clusters() -> Finding | None:
        return shared_checks.check_cluster_count(
            fit.sampling, lambda: fit.influence.scores, lambda: headline(fit), fit.has_flexible_link
        )

    choice_checks = ChoiceChecks(fit, nonlinearity_remedies=_spline_remedies)
    return {
        **choice_checks.by_key,
        "The distribution of η increases": check_monotonicity,
        CLUSTER_COUNT_CHECK: check_clusters,
    }


def _spline_remedies(variables: Sequence[Expr]) -> list[Remedy]:
    """Return the remedies for an index that is curved in `variables`, which are splines in them after the bar.

    Splines of the default size come first, and then smaller ones, in case those cannot be fitted.
    """
    sizes = (None, *CHOICE_REMEDY_KNOTS[1:])
    return [adding_after_bar([spline_term(variable, k) for variable in variables]) for k in sizes]


def headline(fit: RoyFit) -> list[Quantity]:
    """Return the estimates on which a remedy's effect is judged: the mean of G, and both sectors' earnings slopes.

    These keep their meaning when a remedy adds terms to the index.
    """
    means = column_sums(fit.parameters.choice.design, fit.data) / fit.n
    slopes = [i for i, label in enumerate(fit.labels) if label.equation in SECTORS]

    def value(parameters: RoyParameters, _: Weights) -> Array:
        return np.asarray(np.r_[means @ parameters.gamma, fit.coefficient_values(parameters)[slopes]])

    def influence() -> Linearized:
        for_slopes = fit.reported.multipliers(fit.parameters)[:, slopes]
        for_mean_cost = multipliers_for("nonpecuniary", means[None])
        return fit.influence_of(np.concatenate([for_mean_cost, for_slopes], axis=1))

    return [fit.quantity(pd.Index(["mean cost", *fit.index[slopes]]), value, influence, Presentation("Headline"))]
