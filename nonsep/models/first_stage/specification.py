"""The checks that a control function's first stages are correctly specified. See docs/math/checks.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.columns import distinct_if_few
from nonsep.data.dataset import Dataset
from nonsep.design.design import Design
from nonsep.design.factors import Numbers
from nonsep.design.term import Term
from nonsep.errors import IdentificationError, listing
from nonsep.formula.tokens import Expr
from nonsep.models.base.checks import (
    CHEAP_REPAIR_LEVEL,
    CHECK_LEVEL,
    MODERATE_REPAIR_LEVEL,
    Finding,
    combined_pvalue,
)
from nonsep.models.base.diagnostics import rejected_variables, splines_for_linear_terms
from nonsep.models.base.remedies import Remedy, adding_splines, interacting_instruments, setting
from nonsep.models.first_stage.estimator import FirstStage, FirstStages
from nonsep.models.gam.fit import GAMFit
from nonsep.stages.residual_scale import ResidualSize
from nonsep.stages.score_tests import NullModel, specification_pvalues
from nonsep.thresholds import SPECIFICATION_TEST_SUBSAMPLE_ROWS

# A remedy tries splines of these sizes in turn. Every column of an instrument's spline counts against the first-stage
# F, so a smaller one may serve where the default leaves the instruments weak.
FIRST_STAGE_REMEDY_KNOTS = (None, 3)

# These are some variables, each with the p-value of a test.
Tests = list[tuple[Expr, float]]


@dataclass(frozen=True, eq=False)
class FirstStageSpecification:
    """The checks of the form and spread of some `first` stages, which were fitted with ``first_stage=kind``.

    A check returns None where it does not apply.
    """

    kind: str
    first: FirstStages

    def check_form(self) -> Finding | None:
        """Check that each variable which enters a first stage linearly would not fit better as a spline."""
        tests = [test for curvature, _ in self._tests_of_means for test in curvature]
        if not tests:
            return None
        variables, pvalues = zip(*tests, strict=True)
        curved = rejected_variables(variables, pvalues)
        return Finding(
            "add splines",
            "",
            f"The first stage is nonlinear in {listing(variable.label for variable in curved)}, and the control "
            "functions mistake that for selection.",
            combined_pvalue(pvalues),
            remedies=[adding_splines(curved, k) for k in FIRST_STAGE_REMEDY_KNOTS],
            repair_level=CHEAP_REPAIR_LEVEL,
        )

    def check_additivity(self) -> Finding | None:
        """Check that the instruments' effect on a regressor does not vary with any covariate."""
        tests = [test for _, products in self._tests_of_means for test in products]
        if not tests:
            return None
        covariates, pvalues = zip(*tests, strict=True)
        modifiers = rejected_variables(covariates, pvalues)
        # Each covariate adds as many terms as there are instruments, so they are tried one at a time.
        clearest, _ = min(tests, key=lambda test: test[1])
        instruments = list(dict.fromkeys(z for stage in self.first.stages for z in _instrument_variables(stage)))
        return Finding(
            "add products with covariates",
            "",
            f"The instruments' effect varies with {listing(variable.label for variable in modifiers)}, and the control "
            "functions mistake that for selection.",
            combined_pvalue(pvalues),
            remedies=[interacting_instruments(instruments, clearest)],
            repair_level=CHEAP_REPAIR_LEVEL,
        )

    def check_homoskedasticity(self) -> Finding | None:
        """Check that the size |v| of each first-stage residual does not depend on the instruments or covariates.

        One set of tests asks whether |v| varies with the first stage's terms. The other asks whether, given those
        terms, it is curved in a variable. Regressors with two values are left out.
        """
        term_pvalues: list[float] = []
        curvature_tests: Tests = []
        for stage in self.first.stages:
            is_binary = distinct_if_few(self.first.data.preview.collect(stage.regression.outcome), 2) is not None
            if not is_binary:
                by_term, by_variable = self._tests_of_spread(stage)
                term_pvalues += by_term
                curvature_tests += by_variable
        if not term_pvalues and not curvature_tests:
            return None

        variables = [variable for variable, _ in curvature_tests]
        curvature_pvalues = [pvalue for _, pvalue in curvature_tests]
        is_scaled = self.kind == "scaled"
        # Splines are advised if scaling is already in use, or if the evidence of curvature is the strongest.
        is_curved = min(curvature_pvalues, default=1) < min([CHECK_LEVEL, *term_pvalues])
        curved = rejected_variables(variables, curvature_pvalues) if is_scaled or is_curved else []
        return Finding(
            "regress |v| on its terms",
            "",
            "The first-stage residual is heteroskedastic, so it is not independent of the instruments and covariates.",
            combined_pvalue(term_pvalues + curvature_pvalues),
            remedies=_scaling_remedies(curved, is_scaled),
            repair_level=MODERATE_REPAIR_LEVEL,
        )

    @cached_property
    def _splines(self) -> dict[FirstStage, dict[Expr, Term]]:
        """Return, for each first stage, a small spline in each many-valued variable that enters it linearly."""
        return {stage: splines_for_linear_terms(stage.spec, self.first.data) for stage in self.first.stages}

    @cached_property
    def _tests_of_means(self) -> list[tuple[Tests, Tests]]:
        """Return each stage's tests of curvature and of products with its covariates, which share one pass."""
        tests = []
        for stage, splines in self._splines.items():
            products = _products_with_covariates(stage, self.first.data)
            pvalues = specification_pvalues(stage.equation, [*splines.values(), *products.values()], self.first.data)
            by_variable = list(zip([*splines, *products], pvalues, strict=True))
            tests.append((by_variable[: len(splines)], by_variable[len(splines) :]))
        return tests

    def _tests_of_spread(self, stage: FirstStage) -> tuple[list[float], Tests]:
        """Return the p-values that |v| does not vary with a first stage's terms, and its tests of curvature.

        A scaled first stage already models |v| with those terms, so it has only the tests of curvature.
        """
        data, splines = self.first.data, self._splines[stage]
        size = ResidualSize.from_residual(stage.control_key, data)
        centred_size = partial(_centred_size, size, data.mean(size))
        term_pvalues = []
        if not stage.scale:
            on_constant = NullModel.from_residual(Design([Term("", ())]), np.eye(1), centred_size)
            dense_terms = [term for term in stage.design.terms[1:] if not term.is_sparse]
            term_pvalues = specification_pvalues(on_constant, dense_terms, data)
        first_fit = stage.regression.fit
        on_terms = NullModel.from_residual(
            stage.design, first_fit.all_directions.matrix, centred_size, first_fit.moments
        )
        curvature_pvalues = specification_pvalues(on_terms, list(splines.values()), data)
        return term_pvalues, list(zip(splines, curvature_pvalues, strict=True))


def _scaling_remedies(curved: Sequence[Expr], is_scaled: bool) -> list[Remedy]:
    """Return the remedies that scale the residual unless it `is_scaled`, and give any `curved` variables splines."""
    with_splines = [adding_splines(curved, k) for k in FIRST_STAGE_REMEDY_KNOTS] if curved else []
    if is_scaled:
        return with_splines
    scaling = replace(setting(first_stage="scaled"), require_condition=_require_better_fit)
    return [scaling.together_with(remedy) for remedy in with_splines] or [scaling]


def _require_better_fit(before: GAMFit, after: GAMFit) -> None:
    """Raise an `IdentificationError` if the scaled residual explains the outcome worse than the plain one, by AIC.

    Heteroskedasticity does not say which of the two the outcome's error depends on, and the wrong one adds bias.
    """
    loss = 2 * (after.edf - before.edf) - 2 * (after.llf - before.llf)
    if loss > 0:
        raise IdentificationError(f"It is a worse control, since the outcome equation's AIC rises by {loss:.1f}.")


def _instrument_variables(stage: FirstStage) -> list[Expr]:
    """Return the variables of a stage's instruments that stand alone, or none if one cannot be multiplied.

    That is so of ``loo()``, and of a categorical instrument with many levels.
    """
    terms = [(stage.spec.terms[i].source, stage.design.terms[i]) for i in stage.excluded]
    if any(source.leave_out or term.is_sparse for source, term in terms):
        return []
    return list(dict.fromkeys(source.regressors[0] for source, _ in terms if len(source.regressors) == 1))


def _products_with_covariates(stage: FirstStage, data: Dataset) -> dict[Expr, Term]:
    """Return the product of the instruments' fitted part with each covariate that no instrument yet multiplies.

    A covariate that has a spline is multiplied as a number. Fixed effects and other wide terms are left out.
    """
    if not _instrument_variables(stage):
        return {}
    specs, terms = stage.spec.terms, stage.design.terms
    rows = data.subsample(SPECIFICATION_TEST_SUBSAMPLE_ROWS).block()
    index = Numbers(partial(_instruments_part, stage)).centred_in(rows)
    multiplied = {expr for i in stage.excluded for expr in specs[i].source.regressors}
    products: dict[Expr, Term] = {}
    for position, (spec, term) in enumerate(zip(specs, terms, strict=True)):
        variables = spec.source.regressors
        if position in stage.excluded or len(variables) != 1 or term.is_sparse or spec.is_fixed_effect:
            continue
        if variables[0] not in multiplied:
            covariate = Numbers(spec.basis.factor.variable) if spec.smooth else term.factors[0]
            covariate = covariate.centred_in(rows) if isinstance(covariate, Numbers) else covariate
            products.setdefault(variables[0], Term("", (covariate, index)))
    return products


def _instruments_part(stage: FirstStage, block: Block) -> Array:
    """Return the sum of a first stage's excluded terms at their fitted coefficients, in each row of a block."""
    design, coef = stage.design, stage.regression.fit.coef
    return np.asarray(sum(design.terms[i].combine(block, coef[design.slices[i]]) for i in stage.excluded))


def _centred_size(size: ResidualSize, mean: Array | float, block: Block) -> Array:
    """Return the `size` |v| of each row's first-stage residual, less its `mean`."""
    return block[size] - mean
