"""The checks of a choice equation's assumptions. See docs/math/checks.md."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

from nonsep import thresholds
from nonsep.errors import listing
from nonsep.formula.tokens import Expr
from nonsep.models.base import diagnostics as shared_checks
from nonsep.models.base.check_names import WEAK_INSTRUMENTS_CHECK
from nonsep.models.base.checks import MODERATE_REPAIR_LEVEL, ChecksByKey, Finding, RemedyMove, combined_pvalue
from nonsep.models.base.remedies import Remedy, adding_splines, setting
from nonsep.models.choice.fit import BinaryTreatmentFit
from nonsep.stages.instrument_strength import critical_f
from nonsep.stages.score_tests import NullModel, specification_pvalues

# A remedy tries splines of these sizes in the choice index, in turn. They have no penalty, so a large one may predict
# some choices perfectly and fail.
CHOICE_REMEDY_KNOTS = (8, 5, 3)


@dataclass(frozen=True, eq=False)
class ChoiceChecks:
    """The checks of a choice equation, which each model with a binary treatment includes in its own.

    Attributes
    ----------
    fit
        The fit of the whole model.
    move_under
        A function that refits the model with a remedy, and returns the largest move in its headline effects. Give it
        only if the model has the option `free_link`, which fits a flexible link to the same index. That stands in for
        Klein-Spady, and is far quicker.
    nonlinearity_remedies
        A function that gives the remedies for an index that is nonlinear in some variables, if those are not splines
        in every equation that has the variables.
    options_without_probit
        The other options of `fit` that must change if the link does.
    anderson_rubin_call
        The code that gives an Anderson-Rubin set, if the model has one to report when its instruments are weak.
    """

    fit: BinaryTreatmentFit[Any]
    move_under: Callable[[Remedy], RemedyMove] | None = None
    nonlinearity_remedies: Callable[[Sequence[Expr]], list[Remedy]] | None = None
    options_without_probit: Mapping[str, Any] = field(default_factory=dict)
    anderson_rubin_call: str = ""

    @property
    def by_key(self) -> ChecksByKey:
        """Return the four checks, by key."""
        return {
            "The choice index has the right form": self.check_index_form,
            "The choice has the right link": self.check_link,
            shared_checks.GROUP_SIZE_CHECK: self.check_group_size,
            WEAK_INSTRUMENTS_CHECK: self.check_strength,
        }

    def check_index_form(self) -> Finding | None:
        """Test the functional form of the choice index, by adding a spline in each variable that is linear."""
        variables, (*pvalues, _) = self._specification_tests
        if not variables:
            return None
        nonlinear = shared_checks.rejected_variables(variables, pvalues)
        return Finding(
            "add splines",
            "",
            f"The choice index is nonlinear in {listing(v.label for v in nonlinear)}, so the propensity scores may be "
            "biased.",
            combined_pvalue(pvalues),
            remedies=(self.nonlinearity_remedies or self._spline_remedies)(nonlinear),
            repair_level=MODERATE_REPAIR_LEVEL,
        )

    def check_link(self) -> Finding | None:
        """Test a parametric link function, by adding a spline in the fitted index.

        The check does not apply to a link that is already flexible, nor under one-sided compliance, which no flexible
        link could fit.
        """
        kind = self.fit.stage.equation.kind
        if self.fit.has_flexible_link or self.fit.stage.linear_on_all_rows:
            return None
        # A probit is worth offering only if it passes this test, or its own check would advise another link again.
        remedies = [setting(choice="probit", must_pass_check=True)] if kind == "linear" else []
        free_link = setting(
            choice="probit" if kind == "linear" else kind, free_link=True, **self.options_without_probit
        )
        if not self.fit.sampling.jackknife and self.fit.stage.has_continuous_covariate(self.fit.data):
            klein_spady = setting(choice="klein-spady", **self.options_without_probit)
            remedies.append(replace(klein_spady, stand_in=free_link if self.move_under else None))
        return Finding(
            "add a spline of the index",
            "",
            f"A specification test rejects the {kind} link, so the propensity scores may be biased.",
            self._specification_tests[1][-1],
            move=partial(self.move_under, free_link) if self.move_under and not remedies else None,
            move_subject="a flexible link",
            remedies=remedies,
        )

    def check_group_size(self) -> Finding | None:
        """Check for incidental-parameter bias, from having few rows for each fixed effect or other control."""
        fit = self.fit
        equation = fit.stage.equation
        n_instruments = max((test.df for test in fit.strength.values()), default=0)
        n_groups = equation.parametric.n_estimated - n_instruments
        if n_groups < thresholds.MIN_GROUPS_FOR_INCIDENTAL_BIAS:
            return None
        rows_per_group = fit.n / n_groups
        bias = "each propensity score is overfitted to that person's own choice"
        if equation.kind != "linear":
            bias += f", and the choice equation's coefficients are roughly {n_groups / fit.n:.0%} too large"
        return Finding(
            f"rows a group > {thresholds.MIN_ROWS_PER_GROUP}",
            "larger groups",
            f"With {rows_per_group:.1f} rows a group, {bias}.",
            statistic=rows_per_group,
            exceeds_threshold=rows_per_group < thresholds.MIN_ROWS_PER_GROUP,
        )

    def check_strength(self) -> Finding | None:
        """Check for weak instruments, using the test whose F is lowest relative to its critical value."""
        if not self.fit.strength:
            return None
        tests = self.fit.strength
        relative_f = {name: test.statistic / test.df / critical_f(test.df) for name, test in tests.items()}
        name = min(relative_f, key=relative_f.__getitem__)
        test = tests[name]
        advice = self.anderson_rubin_call or "stronger excluded variables"
        instead = f"the Anderson-Rubin set, from {advice}" if self.anderson_rubin_call else ""
        return shared_checks.check_instrument_strength(
            name, test.statistic / test.df, critical_f(test.df), advice, instead
        )

    def _spline_remedies(self, variables: Sequence[Expr]) -> list[Remedy]:
        """Return remedies that give each of the `variables` a spline, with fewer knots each time.

        A flexible link needs a linear term to normalize the index. So an instrument keeps its own, in case a later
        remedy makes the link flexible, and a covariate does if it is flexible already.
        """
        instruments = [factor for term in self.fit.instruments for factor in term.factors]
        keep_linear = variables if self.fit.has_flexible_link else instruments
        return [adding_splines(variables, k, keep_linear=keep_linear) for k in CHOICE_REMEDY_KNOTS]

    @cached_property
    def _specification_tests(self) -> tuple[list[Expr], list[float]]:
        """Run the score tests of the index's form and of the link together, so that they share their passes.

        Return the variables that enter linearly, and a p-value for a spline in each, followed by one for the index.
        """
        stage, data = self.fit.stage, self.fit.data
        splines = shared_checks.splines_for_linear_terms(stage.spec, data)
        added = [*splines.values(), shared_checks.spline_to_test(stage.equation.fit.choice.index, data)]
        equation = NullModel.from_choice(stage.equation.fit, stage.equation.normalized_column)
        return list(splines), specification_pvalues(equation, added, data)
