"""The checks of a sample-selection model's assumptions. See docs/math/checks.md."""

from __future__ import annotations

from functools import cache, partial

from nonsep.data.block import OUTCOME, TREATED
from nonsep.data.dataset import Dataset
from nonsep.inference.quantity import Quantity
from nonsep.models.base import diagnostics as shared_checks
from nonsep.models.base.check_names import BASIS_SIZE_CHECK, CLUSTER_COUNT_CHECK
from nonsep.models.base.checks import ChecksByKey, Finding, RemedyMove, largest_move
from nonsep.models.base.curves import smooth_at_quantiles
from nonsep.models.base.remedies import Remedy, setting
from nonsep.models.choice.diagnostics import ChoiceChecks
from nonsep.models.sample_selection.effects import smooth
from nonsep.models.sample_selection.estimator import mills_ratio, with_score
from nonsep.models.sample_selection.fit import SampleSelectionFit
from nonsep.stages.basis_growth import basis_tests
from nonsep.stages.score_tests import NullModel, specification_pvalues

# These rows of the outcome equation are not slopes, so no check measures a move in them.
_NOT_SLOPES = ("Intercept", "mills", "sigma", "rho")


def checks(fit: SampleSelectionFit) -> ChecksByKey:
    """Return the checks of a sample-selection fit's assumptions by name, each as a function that runs it.

    The outcome equation is tested in the two-step regression, even if the fit is by maximum likelihood.
    """
    two_step = fit.two_step
    equation = NullModel.from_regression(two_step.design, two_step.fit, OUTCOME)

    @cache
    def selected_rows() -> Dataset:
        return with_score(fit.data, two_step.parameters.choice).where(TREATED)

    def move_under(remedy: Remedy) -> RemedyMove:
        """Refit with a remedy, and return the largest move in a headline effect."""
        return largest_move(headline(fit), headline(fit.with_remedy(remedy)))

    def joint_normality() -> Finding | None:
        """Test that the outcome is linear in the Mills ratio, which a series does not assume."""
        if fit.method == "series":
            return None
        spline = shared_checks.spline_to_test(mills_ratio, fit.data)
        return Finding(
            "add a spline of the Mills ratio",
            "",
            "The outcome is not linear in the Mills ratio, so the errors are not jointly normal.",
            specification_pvalues(equation, [spline], selected_rows())[0],
            remedies=[setting(method="series", rho=None)],
        )

    def basis_sizes() -> Finding | None:
        tests = basis_tests(dict(enumerate(fit.spec.terms)), equation, two_step.fit, selected_rows())
        return shared_checks.check_basis_sizes(tests, move_under)

    def enough_clusters() -> Finding | None:
        return shared_checks.check_cluster_count(
            fit.sampling, lambda: fit.influence.scores, lambda: headline(fit), fit.has_flexible_link
        )

    # The likelihood needs a probit, so another link is fitted in two steps.
    in_two_steps = {"method": "two-step", "rho": None} if fit.method == "normal" else {}
    choice_checks = ChoiceChecks(fit, move_under, options_without_probit=in_two_steps)
    return {
        **choice_checks.by_key,
        "The errors are jointly normal": joint_normality,
        BASIS_SIZE_CHECK: basis_sizes,
        CLUSTER_COUNT_CHECK: enough_clusters,
    }


def headline(fit: SampleSelectionFit) -> list[Quantity]:
    """Return the estimates that the checks watch for moves: the outcome's slopes, and its curves at a few points."""
    effects = []
    if "outcome" in fit.equation_names:
        outcome = fit.equation("outcome")
        effects.append(outcome.rows([name for name in outcome.index if name not in _NOT_SLOPES]))
    for position in fit.spline_positions.values():
        effects.append(smooth_at_quantiles(fit.spec.terms[position], fit.data, partial(smooth, fit)))
    return effects
