"""Tests and checks of a fitted MTE model.

The test of monotonicity is the paper's, and runs when the user asks. The checks run with each fit: they
test an assumption and, where the test rejects, measure how far a remedy moves the effects. See docs/checks.md.
"""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, TREATED
from nonsep.design.factors import Numbers
from nonsep.errors import IdentificationError, NonsepError, NonsepWarning, listing
from nonsep.inference.algebra import SUBTRACT, with_estimates
from nonsep.inference.hypothesis import HypothesisTest, inequality_test
from nonsep.inference.quantity import Quantity
from nonsep.inference.uncertainty import UNDERSMOOTHED
from nonsep.models.base import diagnostics as shared_checks
from nonsep.models.base.check_names import BASIS_SIZE_CHECK, CLUSTER_COUNT_CHECK, IMPLIED_IV_CHECK
from nonsep.models.base.checks import (
    CHECK_LEVEL,
    MODERATE_REPAIR_LEVEL,
    ChecksByKey,
    Finding,
    RemedyMove,
    combined_pvalue,
    largest_move,
)
from nonsep.models.base.points import read_numbers, read_shares
from nonsep.models.base.remedies import Remedy, setting
from nonsep.models.choice.diagnostics import ChoiceChecks
from nonsep.models.mte import responses
from nonsep.models.mte.effects import SAMPLE_IV, headline_effects, linear_estimates
from nonsep.models.mte.examiners import examiner_fit_test
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.layout import GAIN, SCORE, Y0, Y1
from nonsep.models.mte.options import VARYING_METHODS
from nonsep.models.mte.support import CommonSupport
from nonsep.models.mte.varying import varying_pvalues
from nonsep.stages.score_tests import NullModel, specification_pvalues
from nonsep.thresholds import MTE_HAUSMAN_MAX_ROWS

# The values of u at which curves are tested by default.
DECILES = np.arange(1, 10) / 10


def monotonicity_test(fit: MTEFit, lower: float | None, p: Any) -> HypothesisTest:
    """Test that E[(Y − lower)D | P] rises, and E[(Y − lower)(1 − D) | P] falls, at the propensity scores `p`.

    Their slopes are E[Y₁ | u] − lower and −(E[Y₀ | u] − lower), so the test is that neither mean is below the bound.
    It needs both potential outcomes, so a fit by local IV is replaced by a spline in each arm.
    """
    fit = fit if fit.layout.separate else fit.as_spline(separate=True)
    bound = float(fit.data.preview.collect(OUTCOME).min() if lower is None else read_numbers(lower, "lower")[0])
    points = _monotonicity_points(fit.support, p)
    with warnings.catch_warnings():
        # The fit has already warned of any extrapolation.
        warnings.simplefilter("ignore", NonsepWarning)
        means = responses.potential_outcomes(fit, points)
    above_bound = means.values[UNDERSMOOTHED] - bound
    untreated, treated = np.split(above_bound, 2)
    t_untreated, t_treated = np.split(above_bound / means.sampling_std_err(UNDERSMOOTHED), 2)
    details = pd.DataFrame(
        {"slope_treated": treated, "t_treated": t_treated, "slope_untreated": -untreated, "t_untreated": -t_untreated},
        pd.Index(points, name="P"),
    )
    null = f"Monotonicity in P of mean outcomes above {bound:.4g}"
    return replace(inequality_test(null, above_bound, means.uncertainty, fit.df.default, details), name="Monotonicity")


def _monotonicity_points(support: CommonSupport, p: Any) -> Array:
    """Return the scores to test at: the user's `p`, or the deciles in the support, or five points if it is narrow."""
    low, high = support.low, support.high
    points = DECILES if p is None else read_shares(p, "p")
    inside = (low <= points) & (points <= high)
    if p is not None and not inside.all():
        raise IdentificationError(f"p must lie within the common support, [{low:.4g}, {high:.4g}].")
    if p is None and inside.sum() < 3:
        return np.linspace(low, high, 7)[1:-1].round(3)
    within_support: Array = points[inside]
    return within_support


def headline(fit: MTEFit) -> list[Quantity]:
    """Return the effects by which a remedy is judged."""
    return [headline_effects(fit)]


def checks(fit: MTEFit) -> ChecksByKey:
    """Return the checks of an MTE fit, by the assumption that each tests. None of them runs until it is called."""
    mte_checks = _MTEChecks(fit)
    choice_checks = ChoiceChecks(
        fit,
        mte_checks.move_under,
        options_without_probit={"method": "two-step"} if fit.method == "normal" else {},
        anderson_rubin_call="linear_iv().anderson_rubin()",
    )
    return {
        **choice_checks.by_key,
        shared_checks.MANY_INSTRUMENTS_CHECK: mte_checks.many_instrument_bias,
        shared_checks.CONCENTRATION_CHECK: mte_checks.instrument_concentration,
        "Examiners rank cases alike": mte_checks.examiner_monotonicity,
        "Covariates only shift the MTE": mte_checks.separability,
        shared_checks.INSTRUMENT_VARIATION_CHECK: mte_checks.identifying_variation,
        IMPLIED_IV_CHECK: mte_checks.agreement_with_2sls,
        shared_checks.OUTCOME_RANGE_CHECK: mte_checks.outcome_range,
        BASIS_SIZE_CHECK: mte_checks.basis_sizes,
        CLUSTER_COUNT_CHECK: mte_checks.effective_clusters,
    }


@dataclass(frozen=True, eq=False)
class _MTEChecks:
    """The checks of one fit, with the estimates that they share. A check gives None if it does not apply."""

    fit: MTEFit

    @cached_property
    def headline(self) -> Quantity:
        """Return the fit's headline effects, against which each remedy is measured."""
        return headline_effects(self.fit)

    def move_under(self, remedy: Remedy) -> RemedyMove:
        """Refit with a remedy, and return the change in the headline effect that moves by most standard errors."""
        return largest_move([self.headline], [headline_effects(self.fit.with_remedy(remedy))])

    def many_instrument_bias(self) -> Finding | None:
        """Check that the instruments are not so many, for their strength, that IV is biased towards OLS."""
        (strength,) = self.fit.strength.values()

        def iv_and_ols() -> tuple[Quantity, float]:
            estimates = self._linear_estimates
            return estimates.rows(["IV"]), estimates.rows(["OLS"]).estimate.item()

        spec = self.fit.stage.spec
        instrument_terms = [i for i, term in enumerate(spec.terms) if term.source in self.fit.instruments]
        advice = shared_checks.leave_out_advice(spec, instrument_terms) or "fewer instruments"
        return shared_checks.check_many_instruments(
            int(strength.df), strength.statistic / strength.df, iv_and_ols, advice
        )

    def instrument_concentration(self) -> Finding:
        """Check that no one row or cluster supplies most of the instruments' variation."""
        return shared_checks.check_concentration([self.fit.instruments_index], self.fit.data, self.fit.sampling)

    def examiner_monotonicity(self) -> Finding | None:
        """Check that an examiner's mean outcome depends only on the share of cases that the examiner treats."""
        test = examiner_fit_test(self.fit)
        if test is None:
            return None
        return Finding(
            "their means against the curve",
            "",
            "Examiners who treat equal shares have different mean outcomes, so they rank cases differently or affect "
            "the outcome in other ways, and the curve is not an MTE.",
            test.pvalue,
            test.statistic,
        )

    def separability(self) -> Finding | None:
        """Check that each covariate only shifts the MTE, and leaves its slope in u alone.

        A method whose curves cannot vary gives way to the spline only if the check fails, since the user chose it.
        """
        pvalues = varying_pvalues(self.fit)
        if not pvalues:
            return None
        modifiers = shared_checks.rejected_variables(list(pvalues), list(pvalues.values()))
        present = dict.fromkeys(modifier.covariate.name for modifier in self.fit.layout.modifiers)
        can_vary = self.fit.method in VARYING_METHODS
        remedy = (
            setting(varying=[*present, *modifiers])
            if can_vary
            else setting(method="spline", varying=modifiers, bandwidth=None, degree=None)
        )
        return Finding(
            "add products with the curve",
            "",
            f"The MTE's slope varies with {listing(modifiers)}, which biases the effects of a fit that only shifts it.",
            combined_pvalue(list(pvalues.values())),
            remedies=[remedy],
            repair_level=MODERATE_REPAIR_LEVEL if can_vary else CHECK_LEVEL,
        )

    def identifying_variation(self) -> Finding | None:
        """Check that the MTE curve is not picking up a nonlinear effect of the covariates on the outcome.

        The test adds to each arm a spline in the covariates' part of the choice index. In a small sample where that
        does not reject, Hausman's test compares the headline effects with those under ``variation="instruments"``.
        """
        fit, pilot = self.fit, self.fit.least_squares
        if fit.variation == "instruments" or not fit.covariate_index.spec.inputs:
            return None
        spline = shared_checks.spline_to_test(fit.covariate_index, fit.data, 2 * shared_checks.SPECIFICATION_TEST_KNOTS)
        added_terms = [spline, spline.times(Numbers(TREATED if fit.layout.separate else SCORE))]
        pvalues = specification_pvalues(
            NullModel.from_regression(pilot.design, pilot.fit, OUTCOME), added_terms, fit.pilot_data
        )
        remedy = setting(variation="instruments")
        if fit.n <= MTE_HAUSMAN_MAX_ROWS and combined_pvalue(pvalues) >= CHECK_LEVEL:
            with suppress(NonsepError):
                differences = with_estimates(SUBTRACT, headline_effects(fit.with_remedy(remedy)), self.headline)
                pvalues.append(combined_pvalue(differences.frame()["pvalue"].fillna(1).tolist()))
        return Finding(
            "add the covariate index",
            "",
            "The covariates enter the outcome in a way that the formula omits, which biases the MTE.",
            combined_pvalue(pvalues),
            remedies=[remedy],
        )

    def agreement_with_2sls(self) -> Finding:
        """Check that the IV estimate that the fitted MTE implies is the sample's, with the score as the instrument."""
        implied = self._linear_estimates.rows(["IV"])
        actual = self._linear_estimates.rows([SAMPLE_IV])
        gap = with_estimates(SUBTRACT, implied, actual)
        move = RemedyMove(
            "IV", implied.estimate.item(), actual.estimate.item(), implied.std_err.item(), actual.std_err.item
        )
        return Finding(
            "their difference",
            "",
            f"With the propensity score as the instrument, the fitted MTE implies an IV estimate of {move.before:.3g}, "
            f"but the sample's own is {move.after:.3g} ({actual.std_err.item():.2g}), so the curve does not fit the "
            "data.",
            pvalue=gap.frame()["pvalue"].item(),
            move=lambda: move,
            remedies=self._remedies_for_misfit,
        )

    def outcome_range(self) -> Finding | None:
        """Check that each potential outcome's mean given u stays within the range of the observed outcome.

        Local IV has only the gain, whose size cannot exceed the width of that range.
        """
        fit, support = self.fit, self.fit.support
        u = np.unique(np.clip(DECILES, support.low, support.high))
        remedies = self._remedies_for_misfit
        outcome = fit.data.preview.collect(OUTCOME)
        if not fit.layout.separate:
            limits = np.ptp(outcome) * np.array([-1, 1])
            gains = responses.point_estimates(fit, u, [GAIN])
            return shared_checks.check_outcome_range(
                limits, gains, lambda: responses.mte(fit, u), "", remedies, "an MTE", "gain"
            )
        means = responses.point_estimates(fit, u, [Y0, Y1])
        return shared_checks.check_outcome_range(
            outcome, means, lambda: responses.potential_outcomes(fit, u), "", remedies
        )

    def basis_sizes(self) -> Finding | None:
        """Check that each spline among the covariates has enough knots."""
        return shared_checks.check_basis_sizes(self.fit.basis_tests, self.move_under)

    def effective_clusters(self) -> Finding | None:
        """Check that the effective number of clusters is large enough for the headline effects' intervals."""
        fit = self.fit
        return shared_checks.check_cluster_count(
            fit.sampling, lambda: fit.influence.scores, lambda: [self.headline], fit.has_flexible_link
        )

    @property
    def _remedies_for_misfit(self) -> list[Remedy]:
        """Return the changes of options that may help when the fitted curves contradict the data, likeliest first."""
        fit = self.fit
        changes: list[dict[str, Any]] = [{"choice": "probit"}] if fit.stage.equation.kind == "linear" else []
        if fit.variation == "all" and fit.covariate_index.spec.inputs:
            changes.append({"variation": "instruments"})
        if fit.layout.separate and fit.method not in ("normal", "two-step"):
            changes.append({"approach": "liv"})
        return [setting(must_pass_check=True, **change) for change in changes]

    @cached_property
    def _linear_estimates(self) -> Quantity:
        """Return the implied IV estimate with the sample's 2SLS and OLS, which two checks read."""
        return linear_estimates(self.fit)
