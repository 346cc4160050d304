"""The hypothesis tests of a control-function model, and the checks of its assumptions. See docs/math/checks.md."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd

from nonsep import thresholds
from nonsep._typing import Array
from nonsep.data.block import OUTCOME
from nonsep.design.factors import Coded, ComputedColumns, Numbers
from nonsep.design.term import Term
from nonsep.errors import IdentificationError, NonsepError, listing
from nonsep.formula.terms import ParsedTerm
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.quantity import Quantity
from nonsep.inference.sampling import is_nested
from nonsep.models.base import diagnostics as shared_checks
from nonsep.models.base.check_names import BASIS_SIZE_CHECK, CLUSTER_COUNT_CHECK, IMPLIED_2SLS_CHECK
from nonsep.models.base.checks import (
    ChecksByKey,
    Finding,
    RemedyMove,
    combined_pvalue,
    largest_move,
)
from nonsep.models.base.remedies import Remedy, setting
from nonsep.models.control_function import effects
from nonsep.models.control_function.estimator import ControlFunctionFit
from nonsep.models.control_function.headline import headline_effects
from nonsep.models.control_function.implied_iv import implied_and_actual_2sls
from nonsep.models.first_stage.agreement import INSTRUMENT_AGREEMENT_CHECK, check_agreement
from nonsep.models.first_stage.diagnostics import instrument_checks
from nonsep.models.first_stage.estimator import FirstStage
from nonsep.models.first_stage.specification import FirstStageSpecification
from nonsep.models.gam.diagnostics import (
    added_term_test,
    check_incidental_parameters,
    smoothing_checks,
)
from nonsep.models.gam.effects import asf, control_terms, structural_terms
from nonsep.models.gam.queries import require_numeric_regressor
from nonsep.stages.score_tests import specification_pvalues
from nonsep.thresholds import MIN_DF_PER_WALD_RESTRICTION, RANGE_CHECK_ROWS

# Hypothesis tests.


def endogeneity_test(fit: ControlFunctionFit) -> HypothesisTest:
    """Test that every control function is zero, which means that the regressors are exogenous."""
    controls = control_terms(fit)
    if not controls:
        raise IdentificationError("This fit has no control function to test.")
    names = [regressor.expr.label for regressor in fit.endogenous]
    verb = "are" if len(names) > 1 else "is"
    subject = f"{listing(names)} {verb}" if names else "The regressors are"
    return replace(fit.test_terms(f"{subject} exogenous: the control functions are zero", controls), name="Exogeneity")


def sorting_test(fit: ControlFunctionFit) -> HypothesisTest:
    """Test that the sorting terms, such as ``cf(v):x``, are zero. If the fit has none, refit with them and test."""
    if fit.sorting_terms:
        test = fit.test_terms("No sorting: the effect does not vary with the residual", fit.sorting_terms)
        return replace(test, name="No sorting")
    regressor_of_residual = {name: regressor.expr for regressor in fit.endogenous for name in regressor.residual_names}
    added = [
        ParsedTerm((regressor_of_residual[term.smooth.argument],), term.smooth)
        for term in fit.terms
        if term.is_control and term.smooth and term.smooth.argument in regressor_of_residual
    ]
    if not added:
        raise IdentificationError("This fit has no sorting term to test. Add cf(v):x to the formula.")
    return sorting_test(fit.with_terms([*fit.terms, *added]))


def linearity_test(fit: ControlFunctionFit, of: str | None = None) -> HypothesisTest:
    """Test that the structural function is linear in the regressor `of`, or by default in all the endogenous ones."""
    names = {require_numeric_regressor(fit, of)} if of else set(fit.regressors_of_interest)
    terms = {i: fit.spec.terms[i] for i in structural_terms(fit) if fit.spec.terms[i].inputs & names}
    if any(len(term.margins) > 1 for term in terms.values()):
        raise IdentificationError("A tensor product has no test of linearity. See test_smooth().")
    splines = [i for i, term in terms.items() if term.smooth and term.basis.inputs & names]

    # A transform such as I(x**2) counts as curvature only if the formula also has x itself.
    variables = fit.vocabulary.variables
    untransformed = {
        i for i, term in terms.items() if all(variables[expr].expression.column for expr in term.source.regressors)
    }
    linear_columns = frozenset[str]().union(*(terms[i].inputs for i in untransformed if len(terms[i].parts) == 1))
    transforms = [
        i for i, term in terms.items() if not term.smooth and i not in untransformed and term.inputs <= linear_columns
    ]
    if not splines + transforms:
        name = min(names)
        raise IdentificationError(
            f"The formula has no curvature in {name} to test. Use s({name}), or {name} + I({name}**2)."
        )
    test = fit.test_terms(f"g is linear in {listing(sorted(names))}", splines + transforms, skip=1)
    return replace(test, name=f"Linearity: {listing(sorted(names))}")


def overidentification_test(fit: ControlFunctionFit) -> HypothesisTest:
    """Test that the combinations of instruments which do not move the regressors add nothing to the second stage."""
    if not fit.first or not fit.first.pooled.surplus.size:
        raise IdentificationError("The test needs more excluded instruments than endogenous regressors.")
    design, surplus = fit.first.pooled.design, fit.first.pooled.surplus
    n_restrictions = surplus.shape[1]
    columns = ComputedColumns(n_restrictions, lambda block: design.regressors(block).combine(surplus.T))
    larger = fit.regression.with_added_term(Term("", (columns,)), fit.data)
    null = "The instruments affect the outcome only through the endogenous regressors"
    test = added_term_test(fit, larger, null, wald=n_restrictions <= fit.test_df / MIN_DF_PER_WALD_RESTRICTION)
    return replace(test, name="Over-identification")


# Checks of the assumptions.


def headline(fit: ControlFunctionFit) -> list[Quantity]:
    """Return the effects in the fit's summary, by which a remedy is judged."""
    return headline_effects(fit)


def refit_under(fit: ControlFunctionFit, remedy: Remedy) -> ControlFunctionFit:
    """Fit both stages again with a remedy. Their bases keep the sizes that they have grown to."""
    estimator = replace(fit.estimator, formula=replace(fit.formula, terms=tuple(fit.terms)), **remedy.options)
    if not remedy.edit:
        return estimator.estimate(fit.sizes, fit.first_sizes)
    estimator = estimator.with_formula(remedy.edit)
    if estimator.roles.endogenous == fit.endogenous:
        return estimator.fit_second_stage(estimator.formula.terms, fit.first, fit.sizes)
    return estimator.estimate(fit.sizes, fit.first_sizes)


def checks(fit: ControlFunctionFit) -> ChecksByKey:
    """Return the checks that apply to a control-function fit by name, each as a function that runs it."""
    checker = _ControlFunctionChecker(fit)
    on_smoothing = smoothing_checks(fit)
    on_outcome = {
        BASIS_SIZE_CHECK: lambda: shared_checks.check_basis_sizes(fit.basis_tests, checker.move_under),
        shared_checks.OUTCOME_RANGE_CHECK: checker.check_outcome_range,
        "The outcome's groups have many rows": lambda: check_incidental_parameters(fit),
        CLUSTER_COUNT_CHECK: lambda: shared_checks.check_cluster_count(
            fit.sampling, lambda: fit.influence.scores, lambda: checker.headline
        ),
    }
    if not (first := fit.first):
        return {**on_smoothing, **on_outcome}
    on_instruments = {
        **instrument_checks(
            fit, first, checker.effect_and_uncorrected, "linear_iv().anderson_rubin()", "fewer instruments"
        ),
        INSTRUMENT_AGREEMENT_CHECK: lambda: check_agreement(
            fit, first, partial(overidentification_test, fit), lambda: checker.headline[0].std_err.item()
        ),
    }
    if fit.is_two_stage_least_squares:
        # Two-stage least squares is consistent even if its first stage is misspecified.
        return {**on_instruments, **on_smoothing, **on_outcome}
    specification = FirstStageSpecification(fit.estimator.first_stage, first)
    on_first_stage = {
        "The first stage has the right form": specification.check_form,
        "The first stage is additive": specification.check_additivity,
        "Its splines have no heaps to follow": checker.check_first_stage_heaps,
        "Its residual has one spread": specification.check_homoskedasticity,
        shared_checks.INSTRUMENT_VARIATION_CHECK: checker.check_covariate_index,
        shared_checks.GROUP_SIZE_CHECK: lambda: checker.short_group_finding,
    }
    against_2sls = {IMPLIED_2SLS_CHECK: checker.check_implied_2sls}
    return {**on_first_stage, **on_instruments, **on_smoothing, **against_2sls, **on_outcome}


@dataclass(frozen=True, eq=False)
class _ControlFunctionChecker:
    """The checks of one fit, with the results that they share. A check returns None where it does not apply."""

    fit: ControlFunctionFit

    @cached_property
    def headline(self) -> list[Quantity]:
        """Return the fit's headline effects, which a remedy is judged by."""
        return headline(self.fit)

    def move_under(self, remedy: Remedy) -> RemedyMove:
        """Refit with a remedy, and return the largest change in a headline effect."""
        return largest_move(self.headline, headline(refit_under(self.fit, remedy)))

    def effect_and_uncorrected(self, stage: FirstStage) -> tuple[Quantity, float]:
        """Return the average effect of a first stage's regressor, and its value in a fit with no control function."""
        fit, name = self.fit, min(stage.regressor.columns)
        uncorrected = fit.with_terms([term for term in fit.terms if not term.is_control])
        return effects.average_effect(fit, None, name), effects.average_effect(uncorrected, None, name).estimate.item()

    def check_first_stage_heaps(self) -> Finding | None:
        """Check that no first-stage spline has a variable with heaped values whose rows differ from those nearby."""
        if not self.fit.first:
            return None
        heaped = [test for test in self.fit.first.basis_tests if test.heaps]
        return shared_checks.check_basis_sizes(heaped, self.move_under)

    def check_covariate_index(self) -> Finding | None:
        """Check that the covariates' part in the first stage, their index, has no further effect on the outcome.

        The test adds a spline in that index, and its product with the regressor.
        """
        fit = self.fit
        added = []
        for stage in fit.stages:
            if stage.covariate_index.spec.inputs:
                spline = shared_checks.spline_to_test(stage.covariate_index, fit.data)
                added += [spline, spline.times(Numbers(stage.regression.outcome))]
        if not added or fit.estimator.variation == "instruments":
            return None
        short_groups = self.short_group_finding
        if (
            short_groups
            and short_groups.exceeds_threshold
            and short_groups.move
            and not short_groups.move().is_harmless
        ):
            raise NonsepError("Groups with so few rows would fail this check by themselves, so remedy that first.")
        return Finding(
            "add the covariate index",
            "",
            "The covariates enter the outcome in a way that the formula omits, which biases the curves.",
            combined_pvalue(specification_pvalues(fit.regression.null_model, added, fit.data)),
            remedies=[setting(variation="instruments")],
        )

    @cached_property
    def short_group_finding(self) -> Finding | None:
        """Return the check that a first stage with many fixed effects has enough rows in each group.

        With T rows a group, the residual has lost its group's mean, and the sorting effect is too small by about 1/T.
        """
        fit = self.fit
        stage = fit.stages[0]
        first_fit = stage.regression.fit
        n_groups = first_fit.edf - sum(map(first_fit.term_edf, stage.excluded))
        if (
            not fit.sorting_terms
            or n_groups < thresholds.MIN_GROUPS_FOR_INCIDENTAL_BIAS
            or self._has_group_means(stage)
        ):
            return None
        name = min(stage.regressor.columns)
        rows_per_group = fit.n / n_groups
        lost_share = n_groups / fit.n

        @cache
        def move_without_bias() -> RemedyMove:
            x = fit.sample.frame.preview.columns[name].values
            points = np.unique(np.quantile(x, [0.1, 0.9], method="nearest"))
            sorting = effects.sorting(fit, points, step=1, of=name, derivative=True, scale="link")
            sorting = replace(sorting, index=pd.Index([f"sorting at {name} = {point:.3g}" for point in points]))
            return largest_move([sorting], [replace(sorting, values=sorting.values / (1 - lost_share))])

        return Finding(
            f"rows a group > {thresholds.MIN_ROWS_PER_GROUP}",
            f"add {name}:mean_{name}, and the same for each instrument, from columns of group means",
            f"With {rows_per_group:.1f} rows a group, the residual has lost its group's mean, so sorting effects are "
            f"about {lost_share:.0%} too small, and the curve takes up the rest.",
            statistic=rows_per_group,
            exceeds_threshold=rows_per_group < thresholds.MIN_ROWS_PER_GROUP,
            move=move_without_bias,
            move_subject="undoing that",
        )

    def check_implied_2sls(self) -> Finding | None:
        """Check that the 2SLS estimate which the fitted curves imply is the sample's own."""
        comparison = implied_and_actual_2sls(self.fit)
        if comparison is None:
            return None
        implied, actual = comparison.implied, comparison.actual

        def move() -> RemedyMove:
            errors = [effects.average_effect(self.fit, None, min(stage.regressor.columns)) for stage in self.fit.stages]
            rows = zip(implied.index, implied, actual, errors, strict=True)
            moves = [RemedyMove(f"2SLS for {name}", a, b, effect.std_err.item()) for name, a, b, effect in rows]
            return max(moves, key=lambda move: move.size)

        return Finding(
            "their difference",
            "",
            f"The fitted curves imply a 2SLS estimate of {listing(f'{value:.3g}' for value in implied)}, but the "
            f"sample's own is {listing(f'{value:.3g}' for value in actual)}, so they are probably biased.",
            comparison.pvalue,
            move=move,
        )

    def check_outcome_range(self) -> Finding | None:
        """Check that the average structural function of a Gaussian fit stays within the range of the outcome."""
        fit = self.fit
        name = fit.regressors_of_interest[0]
        if fit.family or not fit.sample.frame.preview.columns[name].is_numeric:
            return None
        # A rough curve g on a few rows usually settles the matter, without the ASF's passes over the data.
        design, coef = fit.regression.design, fit.regression.fit.coef
        rows = fit.data.subsample(RANGE_CHECK_ROWS).block()
        positions = [i for i in structural_terms(fit) if name in fit.spec.terms[i].inputs]
        g: Array = np.sum([design.terms[i].combine(rows, coef[design.slices[i]]) for i in positions], axis=0)
        rough_extremes = np.quantile(g - g.mean(), [0.01, 0.99]) + fit.data.preview.mean(OUTCOME)
        return shared_checks.check_outcome_range(
            fit.data.preview.collect(OUTCOME),
            rough_extremes,
            lambda: asf(fit, None, name),
            "a family, or stiffer curves",
        )

    def _has_group_means(self, stage: FirstStage) -> bool:
        """Return whether the formula seems to have the remedy for short groups already.

        It does if the regressor is multiplied by at least two numeric columns that are constant within the groups,
        which are the levels of the first stage's widest control.
        """
        controls = (term.term for i, term in enumerate(stage.spec.terms) if i not in stage.excluded)
        widest = max(controls, key=lambda term: term.width)
        if not widest.factors or not isinstance(grouping := widest.factors[0], Coded):
            return False
        groups = self.fit.data.preview.collect(grouping.codes)
        endogenous = stage.regressor.columns
        terms = [term for term in self.fit.spec.terms if term.inputs & endogenous and not term.source.is_control]
        interacted = frozenset[str]().union(*(term.inputs for term in terms)) - endogenous
        columns = [self.fit.sample.frame.preview.columns[name] for name in interacted]
        return sum(column.is_numeric and is_nested(groups, column.values) for column in columns) >= 2
