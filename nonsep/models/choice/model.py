"""The base class of models whose formula is ``outcome ~ covariates | treatment ~ instruments``."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from nonsep._typing import Array
from nonsep.data.dataset import Dataset
from nonsep.errors import DataError, FormulaError, listing
from nonsep.formula.expressions import Scope
from nonsep.formula.grammar import Formula
from nonsep.formula.spec import DesignSpec
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.tokens import Expr
from nonsep.formula.vocabulary import Vocabulary
from nonsep.inference.sampling import Sampling
from nonsep.models.base.describe import DescribedGroup
from nonsep.models.base.model import Model
from nonsep.models.choice.fit import SINGLE_INDEX_KINDS, outcome_and_treatment_data, read_treatment
from nonsep.stages import one_sided
from nonsep.stages.basis_growth import BasisSizes
from nonsep.stages.choice_stage import ChoiceStage, fit_choice
from nonsep.stages.one_sided import CertainChoices

# The default basis size of s() in an equation that cannot penalize it.
REGRESSION_SPLINE_SIZE = 5

M = TypeVar("M", bound="BinaryTreatmentModel")


class BinaryTreatmentModel(Model):
    """A model with one binary treatment, which the formula names after the bar.

    It reads and checks the formula, so a subclass need only supply `fit`. That usually calls `_vocabulary_for`,
    `_fit_choice_stage` and `_outcome_spec` in turn.
    """

    @property
    def endog(self) -> Array:
        """The outcome in each row of the sample. It is NaN where a sample selection model does not observe it."""
        return np.where(self._treated, self._y, np.nan) if self._hides_outcome else super().endog

    def _described_groups(self) -> list[DescribedGroup]:
        """Return the treated and the untreated."""
        arms = (("Treated", 1), ("Untreated", 0))
        return [DescribedGroup(key, f"{self._treatment.label} = {d}", self._treated == d) for key, d in arms]

    def _read_formula(self, formula: Formula, scope: Scope) -> Iterable[Expr]:
        """Check that the formula has an intercept and one treatment that no term uses, and return the treatment.

        The excluded instruments are recorded too: they are the terms after the bar that are not also covariates.
        """
        name = type(self).__name__
        if len(formula.stages) != 1 or len(formula.stages[0].endogenous) != 1:
            raise FormulaError(f"{name} needs one treatment, named after a bar: 'y ~ x | d ~ z'.")
        if not formula.intercept:
            raise FormulaError(f"Each potential outcome of {name} has an intercept. Remove the 0 or -1.")
        (self._treatment,) = formula.stages[0].endogenous
        for term in formula.all_terms:
            if term.is_control:
                raise FormulaError(f"{term.label} belongs to ControlFunction. {name} corrects for selection by itself.")
            if any(scope.bind(expr).inputs >= scope.bind(self._treatment).inputs for expr in term.regressors):
                raise FormulaError(
                    f"{term.label} uses the treatment {self._treatment.label}, which stands only between | and ~. "
                    "Remove the term: each choice already has an outcome equation of its own."
                )
        if self._hides_outcome:
            used = {name for term in formula.all_terms for expr in term.regressors for name in scope.bind(expr).names}
            for column in (used | scope.bind(self._treatment).inputs) & scope.bind(formula.outcome).inputs:
                role = f"the choice {self._treatment.label}" if column not in used else "the outcome"
                raise FormulaError(f"{column} is in the outcome and in another term. Make {role} a column of its own.")
        covariates = {term.identity for term in formula.terms}
        self._instruments = tuple(term for term in formula.stages[0].terms if term.identity not in covariates)
        after_bar = {term.identity for term in formula.stages[0].terms}
        for term in formula.terms:
            if "outcome_only" in term.roles and term.identity in after_bar:
                raise FormulaError(f"{term.label} is outcome_only(), but also stands after the bar. Keep one.")
        return [self._treatment]

    def _prepare(self) -> None:
        """Check that the treatment takes both of the values 0 and 1, or False and True, and no others."""
        variable = self._vocabulary.variables[self._treatment]
        name = self._treatment.label
        values = variable.values(self._sample.frame.preview)
        levels = variable.levels if variable.levels is not None else np.unique(values).tolist()
        if len(levels) == 1:
            raise DataError(f"{name} is {levels[0]!r} in every row. The model needs both treated and untreated people.")
        if sorted(levels, key=str) not in ([0, 1], [False, True]):
            texts = [_as_literal(level) for level in levels]
            treated = next((text for text in texts if text.strip('"').lower() in ("yes", "true", "treated")), texts[-1])
            raise DataError(
                f"The treatment {name} must be 0/1 or True/False, but takes the values {listing(texts, 6)}. Say which "
                f"is treated, as in I({name} == {treated})."
            )
        self._treatment_variable = variable

    @property
    def _treated(self) -> Array:
        """Return the 0/1 treatment in each row of the sample."""
        return read_treatment(self._treatment_variable, self._sample.frame)

    @property
    def _binary_choice(self) -> Expr:
        """Return the treatment, which is the outcome of the choice equation."""
        return self._treatment

    def _dataset(self, sampling: Sampling, spec: DesignSpec) -> Dataset:
        """Return a dataset with the outcome, the treatment, and the arrays that the terms of `spec` read."""
        data = outcome_and_treatment_data(self._vocabulary, sampling, self._parsed.outcome, self._treatment_variable)
        return self._vocabulary.add_arrays(data, spec)

    @property
    def _has_exclusion(self) -> bool:
        """Return whether some instrument is more than a smooth function of one covariate."""
        covariates = self._vocabulary.inputs(*self._parsed.terms)
        for term in self._instruments:
            columns = self._vocabulary.inputs(term)
            if len(columns) != 1 or not columns <= covariates or term.is_threshold:
                return True
        return False

    def _vocabulary_for(self, method: str, choice: str, sampling: Sampling) -> Vocabulary:
        """Return the vocabulary for these options of `fit`, with fixed effects as dummies where that is better.

        Linear estimators absorb the fixed effects. The others are quicker with dummies, if the levels are few.
        """
        if method == "normal" and sampling.cov_type == "nonrobust":
            # The classical covariance of maximum likelihood needs the whole inverse information matrix.
            return self._vocabulary.with_dummies()
        is_linear = method not in ("local", "normal") and choice not in SINGLE_INDEX_KINDS
        return self._vocabulary if is_linear else self._vocabulary.with_dummies_if_few_levels()

    def _fit_choice_stage(
        self, vocabulary: Vocabulary, kind: str, sampling: Sampling
    ) -> tuple[Dataset, ChoiceStage, list[int]]:
        """Fit a choice equation of this `kind` on the instruments and on every term that is not ``outcome_only()``.

        Return its data, the fitted stage, and the positions of the instruments among its terms. Under one-sided
        compliance, a probit or logit gets an offset that fixes the propensity score where the choice is certain.
        """
        shared = [term for term in self._parsed.terms if "outcome_only" not in term.roles]
        fixed_effects = [term for term in self._parsed.fixed_effects if "outcome_only" not in term.roles]
        if kind == "mixture":
            # A mixture cannot absorb fixed effects, though the outcome equation still may.
            vocabulary = vocabulary.with_dummies_if_few_levels(fixed_effects)
        self._refuse_smoothing_parameters(self._instruments, "splines in the choice equation are unpenalized")
        order = [term.label for term in self._parsed.all_terms]

        def fit_stage(vocabulary: Vocabulary, kind: str, *added: ParsedTerm) -> tuple[Dataset, ChoiceStage]:
            spec = vocabulary.spec(
                shared,
                self._instruments,
                added,
                regression_spline_size=REGRESSION_SPLINE_SIZE,
                fixed_effects=fixed_effects,
            )
            data = self._dataset(sampling, spec)
            return data, fit_choice(spec, data, kind, kind in SINGLE_INDEX_KINDS, order)

        certain = None
        if kind != "linear":
            covariates = vocabulary.inputs(*self._parsed.terms)
            certain = CertainChoices.find(
                vocabulary, self._instruments, covariates, self._dataset(sampling, DesignSpec([]))
            )
        if certain and kind not in SINGLE_INDEX_KINDS:
            data, stage = fit_stage(certain.added_to(vocabulary), kind, one_sided.OFFSET_TERM)
            linear = fit_stage(vocabulary, "linear")[1]
            stage = replace(stage, notes=(*linear.notes, certain.note), linear_on_all_rows=linear)
        else:
            data, stage = fit_stage(vocabulary, kind)
        excluded = (*self._instruments, one_sided.OFFSET_TERM)
        return data, stage, [i for i, term in enumerate(stage.spec.terms) if term.source in excluded]

    def _outcome_spec(
        self, vocabulary: Vocabulary, added: list[ParsedTerm], unpenalized: str | None, sizes: BasisSizes
    ) -> DesignSpec:
        """Return the outcome equation's terms: the covariates and then those `added`, with these basis `sizes`.

        `unpenalized` is the name of the estimation method if that cannot penalize splines, and otherwise None.
        """
        if not unpenalized:
            return vocabulary.spec(self._parsed.terms, added, sizes=sizes)
        self._refuse_smoothing_parameters(self._parsed.terms, f"method={unpenalized!r} fits covariates unpenalized")
        return vocabulary.spec(self._parsed.terms, added, regression_spline_size=REGRESSION_SPLINE_SIZE, sizes=sizes)

    def _refuse_smoothing_parameters(self, terms: Iterable[ParsedTerm], reason: str) -> None:
        """Raise an error, with this `reason`, if one of the `terms` sets a smoothing parameter."""
        for term in terms:
            if term.smooth and self._vocabulary.options[term.smooth].sp:
                raise FormulaError(f"{term.label} sets sp, but {reason}. Set k instead.")


def _as_literal(value: object) -> str:
    """Write one value of a variable as a user would type it in a formula."""
    if isinstance(value, float):
        return f"{value:g}"
    return f'"{value}"' if isinstance(value, str) else str(value)
