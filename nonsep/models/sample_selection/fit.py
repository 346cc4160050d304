"""A fitted sample-selection model: its coefficients, their uncertainty, and its predictions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, TREATED, Block
from nonsep.data.dataset import Dataset
from nonsep.data.frame import Frame
from nonsep.design.design import Design
from nonsep.errors import warn_of_cautions
from nonsep.formula.spec import DesignSpec
from nonsep.inference.resampling import Job, PairsJob, Resampler
from nonsep.inference.sandwich import Influence
from nonsep.inference.uncertainty import Linearized
from nonsep.models.base.fit import CoefficientLabel, FittedEquation
from nonsep.models.base.remedies import Remedy
from nonsep.models.base.summary import dummy_controls
from nonsep.models.choice.fit import BinaryTreatmentFit, ChoiceFit
from nonsep.models.sample_selection.estimator import SCORE, NormalSelection, SampleSelectionParameters, TwoStepSelection
from nonsep.stages.choice_equation import CHOICE
from nonsep.stages.collinearity import ReportedCoefficients, empty_cell_notes, extrapolation_notes
from nonsep.stages.switching import ANCILLARY


@dataclass(frozen=True, eq=False, kw_only=True)
class SampleSelectionFit(BinaryTreatmentFit[SampleSelectionParameters]):
    """A fitted sample-selection model. Its `data` hold the fitted propensity score, and "treated" means selected.

    Attributes
    ----------
    method
        One of "series", "two-step" and "normal".
    spec
        The recipe of the outcome's covariates.
    with_remedy
        A function that fits the model again with the change that a check proposes.
    """

    method: str
    spec: DesignSpec
    estimator: TwoStepSelection | NormalSelection
    with_remedy: Callable[[Remedy], SampleSelectionFit]

    @property
    def parameters(self) -> SampleSelectionParameters:
        """Return the estimates of the choice equation and of the outcome equation."""
        return self.estimator.parameters

    @property
    def two_step(self) -> TwoStepSelection:
        """Return the two-step estimate, which under maximum likelihood is the pilot that gave the starting values."""
        return self.estimator if isinstance(self.estimator, TwoStepSelection) else self.estimator.pilot

    @cached_property
    def influence(self) -> Influence:
        """Return the joint influence function of the choice equation and the outcome equation."""
        return self.estimator.influence(self.data, self.sampling)

    @cached_property
    def allowance(self) -> Array | None:
        """Return a root of what smoothing adds to the outcome coefficients' mean squared error, or None if nothing."""
        two_step = self.two_step
        return self.influence.allowance(two_step.design, two_step.fit) if two_step.fit.is_smoothed else None

    def bootstrap_job(self, resampler: Resampler) -> Job[SampleSelectionParameters]:
        """Return the bootstrap job, which refits both equations on each resample."""
        return PairsJob(self.estimator.refit, self.data.without_frame(), resampler)

    @property
    def edf(self) -> float:
        """Return the effective number of parameters: the second step's, or both equations' under maximum likelihood."""
        return self.estimator.edf

    @property
    def df_resid(self) -> float:
        """Return the residual degrees of freedom. Two steps count the selected rows, and the likelihood counts all."""
        n_fitted = self.n if self.method == "normal" else float(self.treated.sum())
        return n_fitted - self.edf

    @property
    def earlier_stages_phrase(self) -> str:
        """Return the words for the first step in the note on what the standard errors include."""
        return "the estimated choice equation"

    @property
    def footer(self) -> dict[str, Any]:
        """Return the rows under this model in a comparison, with the number of selected rows added."""
        return super().footer | {"Selected": int(self.treated.sum())}

    @property
    def spline_positions(self) -> dict[str, int]:
        """Return the position of each spline among the outcome's terms, by its name."""
        return {term.name: i for i, term in enumerate(self.spec.terms) if term.is_spline}

    @property
    def spline_edfs(self) -> dict[str, float]:
        """Return the effective degrees of freedom of each spline in the outcome equation, by its name."""
        return {name: self.two_step.fit.term_edf(i) for name, i in self.spline_positions.items()}

    @property
    def fitted_equations(self) -> list[FittedEquation]:
        """Return the choice equation and then the outcome equation, each with its design and coefficients."""
        choice = self.parameters.choice
        return [
            FittedEquation("choice", self.stage.spec, choice.design, choice.coef),
            FittedEquation("outcome", self.spec, self.two_step.design, self.parameters.outcome.coef),
        ]

    def first_stage(self) -> ChoiceFit:
        """Return the choice equation as a fit in itself. Under maximum likelihood it is the joint estimate."""
        if isinstance(self.estimator, TwoStepSelection):
            return self.choice_fit(lambda parameters: parameters.choice, self.stage)
        return self.joint_choice_fit(lambda parameters: parameters.choice, self.data.collect(SCORE), self.influence)

    # Coefficients.

    @property
    def labels(self) -> Sequence[CoefficientLabel]:
        """Return the labels of the choice's coefficients and then the outcome's, which end with any σ and ρ."""
        ancillary = ["sigma", "rho"] if len(self.parameters.ancillary) else []
        outcome = [*self._reported.labels, *ancillary]
        return [
            *(CoefficientLabel("choice", term) for term in self.stage.reported.labels),
            *(CoefficientLabel("outcome", term) for term in outcome),
        ]

    @property
    def control_labels(self) -> frozenset[CoefficientLabel]:
        """Return the covariates' coefficients in the choice equation, and the outcome equation's sets of dummies."""
        in_choice = frozenset(label for label in super().control_labels if label.equation == "choice")
        return in_choice | dummy_controls(self.spec, next(iter(self.formula.terms), None), "outcome")

    def coefficient_values(self, parameters: SampleSelectionParameters) -> Array:
        """Return the coefficients in the order of `labels`, under these parameters, which may be a draw's."""
        outcome = self._reported.values(parameters.outcome.coef, parameters.outcome.null)
        return np.concatenate([self.stage.reported_values(parameters.choice), outcome, parameters.ancillary])

    def coefficient_influence(self) -> Linearized:
        """Return the analytic uncertainty of the coefficients, in the order of `labels`."""
        parts = [self.stage.coefficient_influence(self.influence), self.influence.of_rows(self._reported.positions)]
        if n_ancillary := len(self.parameters.ancillary):
            parts.append(self.influence.of_rows(np.arange(n_ancillary), ANCILLARY))
        return Linearized.stack(parts)

    @cached_property
    def _reported(self) -> ReportedCoefficients:
        """Return the labels and positions of the outcome's reported coefficients.

        A series does not identify the intercept, so that is left out. Only Heckman's two steps report the Mills ratio.
        """
        covariates = ReportedCoefficients.from_fit(self.spec, self.two_step.design, self.two_step.fit)
        positions = dict(zip(covariates.labels, covariates.positions.tolist(), strict=True))
        if self.method == "series":
            positions.pop("Intercept", None)
        if self.method == "two-step":
            positions["mills"] = self.two_step.mills_position
        return replace(covariates, labels=list(positions), positions=np.array(list(positions.values()), dtype=int))

    # Prediction of the mean outcome, given selection.

    @property
    def observed(self) -> Array:
        """Return each row's outcome, which is NaN in the rows that are not selected."""
        return np.where(self.treated, self.data.collect(OUTCOME), np.nan)

    @property
    def residual_variance(self) -> float:
        """Return the weighted mean of the squared residuals over the selected rows."""
        weights = self.sampling.weights
        sum_of_squares = np.nansum(weights * (self.observed - self.fitted) ** 2)
        return float(sum_of_squares / (weights @ self.treated))

    @property
    def prediction_inputs(self) -> Iterable[str]:
        """Return the columns that prediction needs, which are those of both equations."""
        return self.spec.inputs | self.stage.spec.inputs

    def new_data(self, frame: Frame) -> Dataset:
        """Read both equations' variables for new rows, add their scores, and warn of any that are extrapolated."""
        data = self.spec.dataset(frame).assign(self.stage.spec.arrays(frame))
        data = self._with_floored_score(data, self.parameters)
        two_step = self.two_step
        warn_of_cautions(
            extrapolation_notes(self.spec, data) + empty_cell_notes(two_step.design, two_step.fit.solution, data)
        )
        return data

    def predicted(self, parameters: SampleSelectionParameters, data: Dataset) -> Array:
        """Return each row's mean outcome given selection, x′β + g(λ), under these parameters."""
        return self.two_step.design.fitted(self._with_floored_score(data, parameters), parameters.outcome.coef)

    def design_frame(self, equation: str, data: Dataset) -> pd.DataFrame:
        """Return an equation's regressors, with the correction for selection at the scores that predictions use."""
        return super().design_frame(equation, self._with_floored_score(data, self.parameters))

    def _with_floored_score(self, data: Dataset, parameters: SampleSelectionParameters) -> Dataset:
        """Return the data with the propensity scores that these parameters give, raised to `_score_floor`."""
        floor = self._score_floor
        return data.derive(SCORE, lambda block: np.maximum(parameters.choice.score(block), floor))

    @cached_property
    def _score_floor(self) -> float:
        """Return the lowest propensity score at which predictions evaluate the correction for selection.

        A polynomial extrapolates badly, so a series is held constant below the lowest score of a selected row. The
        other methods have no floor.
        """
        return float(self.data.where(TREATED).extent(SCORE)[0]) if self.two_step.order else -np.inf

    def unconditional_mean(self, data: Dataset) -> Array:
        """Return each row's mean outcome whether or not it is selected: x′β, with no correction for selection."""
        coef = self.parameters.outcome.coef.copy()
        coef[self.two_step.design.slices[-1]] = 0
        return self.two_step.design.fitted(data, coef)

    def undetermined_directions(self, parameters: SampleSelectionParameters) -> list[tuple[Design, Array]]:
        """Return each equation's design, with the directions that these parameters leave undetermined in it."""
        return [(self.two_step.design, parameters.outcome.null), (parameters.choice.design, parameters.choice.null)]

    @property
    def is_smoothed(self) -> bool:
        """Return whether the outcome equation has a penalized smooth term."""
        return self.allowance is not None

    def prediction_influence(self, block: Block) -> Linearized:
        """Return the analytic uncertainty of a block's predictions, from the outcome's coefficients and the score."""
        slope = self.two_step.slope_in_score(block, self.parameters.outcome.coef)
        in_choice = self.parameters.choice.gradient(block)[1].times(slope)
        from_outcome = self.influence.of(self.two_step.design.matrix(block))
        return from_outcome.plus(self.influence.of_shifted(in_choice.toarray().T, CHOICE))

    def prediction_allowance(self, block: Block) -> Array:
        """Return a root of what smoothing adds to the mean squared error of a block's predictions."""
        if self.allowance is None:
            return super().prediction_allowance(block)
        return np.asarray(self.two_step.design.matrix(block) @ self.allowance)
