"""The base class of fits with a binary treatment, and their choice equation as a fit by itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, TREATED, Block
from nonsep.data.dataset import Dataset
from nonsep.data.frame import Frame
from nonsep.data.statistics import NARROW_BLOCK_ROWS
from nonsep.design.design import Design
from nonsep.errors import DataError, NonsepError, warn_of_cautions
from nonsep.formula.grammar import Formula
from nonsep.formula.groups import needs_both_choices
from nonsep.formula.spec import DesignSpec
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.tokens import Expr
from nonsep.formula.variables import Variable
from nonsep.formula.vocabulary import Vocabulary
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.resampling import Job, PairsJob, Resampler
from nonsep.inference.sampling import Sampling
from nonsep.inference.sandwich import Influence
from nonsep.inference.uncertainty import Linearized
from nonsep.models.base.fit import CoefficientLabel, FittedEquation
from nonsep.models.base.predicting_fit import PredictingFit
from nonsep.models.first_stage.endogenous import Endogenous
from nonsep.solvers.choice.parametric import PropensityModel
from nonsep.stages.choice_equation import CHOICE
from nonsep.stages.choice_stage import ChoiceStage
from nonsep.stages.collinearity import empty_cell_notes, extrapolation_notes

P = TypeVar("P")

# These values of choice= estimate the link function as well as the index.
SINGLE_INDEX_KINDS = ("klein-spady", "mixture")
# Summaries print these names for the values of choice=.
CHOICE_NAMES = {
    "probit": "Probit",
    "logit": "Logit",
    "linear": "Linear",
    "klein-spady": "Klein-Spady",
    "mixture": "Mixture of probits",
}


def read_treatment(treatment: Variable, frame: Frame) -> Array:
    """Return the treatment in each row of `frame` as 0 or 1, and raise an error if it has any other value."""
    values = treatment.values(frame)
    treated: Array = values[0] if treatment.levels is None else np.array(treatment.levels, dtype=float)[values]
    if ((treated != 0) & (treated != 1)).any():
        raise DataError(f"The treatment {treatment.label} must be 0 or 1.")
    return treated


def outcome_and_treatment_data(
    vocabulary: Vocabulary, sampling: Sampling, outcome: Expr, treatment: Variable
) -> Dataset:
    """Return the sample as a dataset that holds the outcome under `OUTCOME` and the treatment under `TREATED`."""
    data = vocabulary.add_arrays(sampling.dataset(), DesignSpec([]), outcome)
    return data.assign_from_frame(lambda frame: {TREATED: read_treatment(treatment, frame)}, vocabulary.frame)


def count_treated(data: Dataset) -> int:
    """Count the treated rows, without their weights."""
    return data.sum(lambda block: int(np.count_nonzero(block[TREATED])), NARROW_BLOCK_ROWS)


@dataclass(frozen=True, eq=False, kw_only=True)
class ChoiceFit(PredictingFit[PropensityModel]):
    """A model's choice equation as a fit by itself, whose predictions are the propensity scores.

    Attributes
    ----------
    stage
        The fitted choice equation, with its terms and labels.
    strength
        The Wald test of each set of excluded instruments, by the name of what they identify.
    joint_influence
        The whole model's influence function, if the equation was estimated jointly with the outcomes, or else None.
    instruments
        The terms after the bar that are not also covariates.
    """

    stage: ChoiceStage
    strength: dict[str, HypothesisTest]
    joint_influence: Influence | None
    instruments: tuple[ParsedTerm, ...]

    @property
    def parameters(self) -> PropensityModel:
        """Return the choice equation's coefficients and link."""
        return self.stage.equation.fit.choice

    @cached_property
    def influence(self) -> Influence:
        """Return an influence function that has the choice equation under the name `CHOICE`."""
        return self.joint_influence or self.stage.equation.influence(self.data, self.sampling)

    @property
    def labels(self) -> Sequence[CoefficientLabel]:
        """Return the labels of the reported coefficients of the choice index."""
        return [CoefficientLabel("", term) for term in self.stage.reported.labels]

    @property
    def leading_labels(self) -> frozenset[CoefficientLabel]:
        """Return the coefficients of the terms that an outcome excludes."""
        return self.labels_of_terms(lambda term: _is_excluded(term.source, self.instruments))

    @property
    def control_labels(self) -> frozenset[CoefficientLabel]:
        """Return every other coefficient, or none if no term is excluded."""
        leading = self.leading_labels
        return frozenset(self.labels) - leading if leading or self.instruments else frozenset()

    def coefficient_values(self, parameters: PropensityModel) -> Array:
        """Pick the index's reported coefficients out of the sample's or a draw's choice equation."""
        return self.stage.reported_values(parameters)

    def coefficient_influence(self) -> Linearized:
        """Return the analytic uncertainty of the index's reported coefficients."""
        return self.stage.coefficient_influence(self.influence)

    def bootstrap_job(self, resampler: Resampler) -> Job[PropensityModel]:
        """Return the function that refits the choice equation on resamples. A joint estimate raises an error."""
        if self.joint_influence:
            raise NonsepError(
                "This equation was estimated jointly. Bootstrap the whole model, and take its first_stage."
            )
        equation = self.stage.equation
        data = equation.design.precompute_bases(self.data).without_frame()
        return PairsJob(lambda resample: equation.refit(resample).choice, data, resampler)

    @property
    def edf(self) -> float:
        """Return the number of free parameters in the choice equation."""
        return self.stage.equation.fit.n_estimated

    @property
    def observed(self) -> Array:
        """Return the 0/1 treatment in each row of the sample."""
        return self.data.collect(TREATED)

    @property
    def resample_pruner(self) -> Callable[[Array], Array] | None:
        """Return the function that drops from a resample the groups in which everyone makes the same choice."""
        return _constant_group_pruner(self.vocabulary, self.observed)

    @property
    def fitted_equations(self) -> list[FittedEquation]:
        """Return the choice index as the fit's only equation."""
        return [FittedEquation("", self.stage.spec, self.parameters.design, self.parameters.coef)]

    @property
    def outcome_range(self) -> tuple[float, float]:
        """Return the range of a probability."""
        return 0.0, 1.0

    @property
    def residual_variance(self) -> None:
        """Return None, because the variance of a binary outcome depends on its mean."""
        return None

    @property
    def prediction_inputs(self) -> Iterable[str]:
        """Return the names of the columns that the choice index uses."""
        return self.stage.spec.inputs

    def new_data(self, frame: Frame) -> Dataset:
        """Return the choice equation's arrays for new rows, and warn of extrapolation and of empty cells."""
        spec = self.stage.spec
        data = spec.dataset(frame)
        linear = (self.stage.linear_on_all_rows or self.stage).equation
        warn_of_cautions(
            extrapolation_notes(spec, data) + empty_cell_notes(linear.design, linear.least_squares.solution, data)
        )
        return data

    def predicted(self, parameters: PropensityModel, data: Dataset) -> Array:
        """Return the propensity score in each row of `data`."""
        return data.collect(parameters.score)

    def undetermined_directions(self, parameters: PropensityModel) -> list[tuple[Design, Array]]:
        """Return the index's design, with the directions in which a draw leaves its coefficients unidentified."""
        return [(parameters.design, parameters.null)]

    def prediction_influence(self, block: Block) -> Linearized:
        """Return the analytic uncertainty of a block's propensity scores."""
        return self.influence.of_shifted(self.parameters.gradient(block)[1].toarray().T, CHOICE)


@dataclass(frozen=True, eq=False, kw_only=True)
class BinaryTreatmentFit(PredictingFit[P]):
    """A fitted model with a binary treatment and a choice equation. Its data hold `OUTCOME` and `TREATED`.

    Attributes
    ----------
    formula
        The parsed formula.
    instruments
        The terms after the bar that are not also covariates.
    treatment
        The treatment variable.
    stage
        The choice equation, as it was fitted before the outcomes.
    strength
        The Wald test of each set of excluded instruments, by the name of what they identify.
    """

    formula: Formula
    instruments: tuple[ParsedTerm, ...]
    treatment: Variable
    stage: ChoiceStage
    strength: dict[str, HypothesisTest]

    @property
    def has_flexible_link(self) -> bool:
        """Return whether the choice equation's link was estimated, by Klein-Spady or as a mixture."""
        return self.stage.equation.kind in SINGLE_INDEX_KINDS

    @property
    def observed(self) -> Array:
        """Return the outcome in each row of the sample."""
        return self.data.collect(OUTCOME)

    @property
    def treated(self) -> Array:
        """Return the 0/1 treatment in each row of the sample."""
        return self.data.collect(TREATED)

    @property
    def treatment_as_regressor(self) -> Endogenous:
        """Return the treatment as the endogenous regressor of a linear IV model, with every covariate a control."""
        controls = tuple(replace(term, roles=frozenset()) for term in self.formula.terms)
        return Endogenous(self.formula.stages[0].endogenous[0], self.treatment.inputs, (), controls, self.instruments)

    @property
    def resample_pruner(self) -> Callable[[Array], Array] | None:
        """Return the function that drops from a resample the groups in which everyone makes the same choice."""
        return _constant_group_pruner(self.vocabulary, self.treated)

    @property
    def control_labels(self) -> frozenset[CoefficientLabel]:
        """Return the coefficients, in every equation, of the covariates that no outcome excludes."""
        covariates = self.labels_of_terms(lambda term: not _is_excluded(term.source, self.instruments))
        return covariates - self.leading_labels

    def joint_choice_fit(self, choice: Callable[[P], PropensityModel], score: Array, joint: Influence) -> ChoiceFit:
        """Return the choice equation as a fit by itself, when it was estimated jointly with the outcomes.

        `choice` picks the equation out of the model's parameters. `score` has the propensity scores at the joint
        estimate, and `joint` is the whole model's influence function.
        """
        equation = self.stage.equation
        llf = float(self.sampling.weights @ np.log(np.where(self.treated, score, 1 - score)))
        joint_equation = replace(equation, fit=replace(equation.fit, choice=choice(self.parameters), llf=llf))
        return self.choice_fit(choice, replace(self.stage, equation=joint_equation), joint)

    def choice_fit(
        self, choice: Callable[[P], PropensityModel], stage: ChoiceStage, joint: Influence | None = None
    ) -> ChoiceFit:
        """Return the choice equation `stage` as a fit by itself, which shares this fit's sample and draws.

        `choice` picks the equation out of a draw's parameters. `joint` is as for `joint_choice_fit`.
        """
        return ChoiceFit(
            vocabulary=self.vocabulary,
            outcome_name=self.treatment.label,
            sampling=self.sampling,
            data=self.data,
            notes=(*self.vocabulary.notes, *self.sampling.notes, *stage.notes),
            draws=self.draws.map(choice) if self.draws else None,
            stage=stage,
            strength=self.strength,
            joint_influence=joint,
            instruments=self.instruments,
        )


def _is_excluded(term: ParsedTerm, instruments: Sequence[ParsedTerm]) -> bool:
    """Return whether a term is one of the `instruments`, or enters only one sector's outcome."""
    return bool(term.roles & {"sector0", "sector1"}) or any(term.label == other.label for other in instruments)


def _constant_group_pruner(vocabulary: Vocabulary, treated: Array) -> Callable[[Array], Array] | None:
    """Return a function that drops from a resample the fixed-effect groups whose treatment does not vary.

    The sample was selected by the same rule. Return None if the choice equation has no fixed effects.
    """
    fixed_effects = [term for term in vocabulary.fixed_effects if needs_both_choices(term)]
    return vocabulary.resample_pruner(fixed_effects, treated)
