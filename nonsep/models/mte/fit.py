"""A fitted model of marginal treatment effects, which the effects, checks and summary are all functions of."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block, PerRow
from nonsep.data.dataset import Dataset, Weights
from nonsep.data.frame import Frame
from nonsep.design.design import Design
from nonsep.errors import IdentificationError, Note, warn_of_cautions
from nonsep.formula.spec import DesignSpec
from nonsep.inference.quantity import Presentation, Quantity
from nonsep.inference.resampling import Job, PairsJob, Resampler
from nonsep.inference.sandwich import Influence
from nonsep.inference.uncertainty import REPORTED, Linearized
from nonsep.models.base.design_matrix import DesignColumns, as_written, column_names, numbered
from nonsep.models.base.fit import CoefficientLabel, FittedEquation
from nonsep.models.base.remedies import Remedy
from nonsep.models.choice.fit import BinaryTreatmentFit, ChoiceFit, outcome_and_treatment_data, read_treatment
from nonsep.models.mte.coefficients import POTENTIAL_OUTCOMES, MTECoefficients
from nonsep.models.mte.curves import spline_curves
from nonsep.models.mte.estimator import LeastSquaresEstimator, MTEParameters, with_score
from nonsep.models.mte.layout import SCORE, OutcomeLayout
from nonsep.models.mte.local_polynomial import LocalPolynomialEstimator
from nonsep.models.mte.normal import NormalLikelihoodEstimator
from nonsep.models.mte.population import Population
from nonsep.models.mte.support import CommonSupport, ScoresInWindow
from nonsep.solvers.allowance import MTE_ALLOWANCE_WEIGHTS
from nonsep.solvers.kernel import weighted_quantiles
from nonsep.stages.basis_growth import BasisTest
from nonsep.stages.choice_equation import CHOICE
from nonsep.stages.collinearity import extrapolation_notes
from nonsep.stages.covariate_index import CovariateIndex
from nonsep.stages.switching import ANCILLARY

# The equations, in the order that their coefficients are reported.
_EQUATIONS = ("choice", "untreated", "treated", "gain")
# The labels of σ₀, ρ₀, σ₁ and ρ₁, which only maximum likelihood estimates.
_ANCILLARY_LABELS = [
    CoefficientLabel(equation, name) for equation in ("untreated", "treated") for name in ("sigma", "rho")
]


@dataclass(frozen=True, eq=False, kw_only=True)
class MTEFit(BinaryTreatmentFit[MTEParameters]):
    """A fitted MTE model. Its `data` hold the fitted propensity score.

    Attributes
    ----------
    method, variation, interactions
        The arguments of `MTE.fit` with those names.
    spec
        The specification of the outcome's covariates. That of the choice equation is in `stage`.
    estimator
        The fitted outcome stage.
    reported
        The outcomes' coefficients that are reported, as linear functions of the estimator's.
    support
        The common support of the propensity score, after any trimming.
    covariate_index
        The part of the choice index that the covariates predict.
    with_remedy
        A function that fits the model again with a check's remedy.
    """

    method: str
    spec: DesignSpec
    estimator: LeastSquaresEstimator | LocalPolynomialEstimator | NormalLikelihoodEstimator
    reported: MTECoefficients
    support: CommonSupport
    variation: str
    interactions: bool
    covariate_index: CovariateIndex
    with_remedy: Callable[[Remedy], MTEFit]

    @property
    def parameters(self) -> MTEParameters:
        """Return the estimates of the choice equation and the outcome regression."""
        return self.estimator.parameters

    @property
    def layout(self) -> OutcomeLayout:
        """Return the layout of the outcome regression, which says what each of its coefficients means."""
        return self.estimator.stage.layout

    @property
    def least_squares(self) -> LeastSquaresEstimator:
        """Return the least-squares fit of the outcome: the estimator itself, or else the pilot that it started from."""
        return self.estimator if isinstance(self.estimator, LeastSquaresEstimator) else self.estimator.pilot

    @property
    def score(self) -> Array:
        """Return each person's fitted propensity score."""
        return self.data.collect(SCORE)

    @property
    def pilot_data(self) -> Dataset:
        """Return the data that `least_squares` was fitted on: trimmed, and with the score from before any joint fit."""
        pilot = self.least_squares
        data = self.data
        if isinstance(self.estimator, NormalLikelihoodEstimator):
            data = with_score(data, pilot.parameters.choice)
        return pilot.stage.trimmed(data)

    @property
    def basis_tests(self) -> list[BasisTest]:
        """Return a test, for each spline among the covariates, of whether a larger basis would fit better."""
        return self.least_squares.basis_tests(self.spec, self.pilot_data)

    def instruments_index(self, block: Block) -> Array:
        """Return the instruments' part in each row's choice index, net of the covariates."""
        return self.stage.equation.fit.choice.index(block) - self.covariate_index(block)

    @cached_property
    def score_change_from_instruments(self) -> float:
        """Return the mean change in the score as the instruments' index goes from its 1st to its 99th percentile."""
        link = self.stage.equation.fit.choice.link
        index = self.covariate_index
        preview = self.data.preview
        low, high = weighted_quantiles(preview.collect(self.instruments_index), preview.weights, [0.01, 0.99])
        return float(self.data.mean(lambda block: link(block[index] + high) - link(block[index] + low)))

    @cached_property
    def influence(self) -> Influence:
        """Return the joint influence function of the choice equation and the outcome's coefficients."""
        return self.estimator.influence(self.data, self.sampling)

    @cached_property
    def allowance(self) -> Array | None:
        """Return a root of what any smoothing adds to the mean squared error of the outcome's coefficients."""
        estimator = self.estimator
        if isinstance(estimator, LocalPolynomialEstimator):
            return estimator.allowance(self.data, self.sampling)
        if isinstance(estimator, LeastSquaresEstimator) and estimator.fit.is_smoothed:
            return self.influence.allowance(estimator.design, estimator.fit, MTE_ALLOWANCE_WEIGHTS)
        return None

    def bootstrap_job(self, resampler: Resampler) -> Job[MTEParameters]:
        """Return the bootstrap job, which refits the choice equation and the outcomes on each resample."""
        return PairsJob(self.estimator.refit, self.estimator.stage.for_refitting(self.data), resampler)

    @property
    def edf(self) -> float:
        """Return the effective number of parameters in the outcomes, or under maximum likelihood in all equations."""
        return self.estimator.edf

    @property
    def earlier_stages_phrase(self) -> str:
        """Return the words for the earlier stage whose error the standard errors include."""
        return "the estimated propensity score"

    @property
    def footer(self) -> dict[str, Any]:
        """Return the rows under this model in a comparison of models, with the first-stage F added."""
        return super().footer | {"First-stage F": min(test.statistic / test.df for test in self.strength.values())}

    @property
    def footer_notes(self) -> tuple[str, ...]:
        """Return the note that defines the first-stage F in the footer."""
        return (
            Note(
                "The first-stage F is the instruments' Wald statistic in the choice equation, over their number.",
                brief="The first-stage F is that of the choice equation.",
            ),
        )

    @property
    def spline_edfs(self) -> dict[str, float]:
        """Return the effective degrees of freedom of each spline by name: the covariates', and any spline curves'."""
        fit = self.least_squares.fit
        layout = self.layout
        names = {}
        for i, slot in enumerate(layout.slots):
            term = self.spec.terms[slot.source]
            if term.is_spline:
                arm = "" if slot.in_y0 and slot.in_y1 else "treated: " if slot.in_y1 else "untreated: "
                names[i] = arm + term.name
        if self.method == "spline":
            for part, term_number in zip(layout.parts, layout.gain_terms, strict=True):
                names[term_number] = "E[U1 - U0 | u]" + part.suffix
                if layout.separate:
                    names[term_number + 1] = "E[U0 | u]" + part.suffix
        return {name: fit.term_edf(i) for i, name in names.items()}

    @property
    def fitted_equations(self) -> list[FittedEquation]:
        """Return the choice equation and the two potential outcomes, each with its design and coefficients."""
        choice, coef = self.parameters.choice, self.parameters.outcome.coef
        outcomes = [
            FittedEquation(name, self.spec, self.layout.covariates, self.layout.beta(coef, response))
            for name, response in POTENTIAL_OUTCOMES.items()
        ]
        return [FittedEquation("choice", self.stage.spec, choice.design, choice.coef), *outcomes]

    def with_generated_regressors(self, data: Dataset) -> Dataset:
        """Return the data with the propensity score computed again from the fitted choice equation."""
        return with_score(data, self.parameters.choice)

    # Other fits on the same score.

    def first_stage(self) -> ChoiceFit:
        """Return the choice equation as a fit of its own. Under maximum likelihood it is the joint estimate."""
        if not isinstance(self.estimator, NormalLikelihoodEstimator):
            return self.choice_fit(lambda drawn: drawn.choice, self.stage)
        return self.joint_choice_fit(lambda drawn: drawn.choice, self.score, self.influence)

    def as_spline(self, separate: bool) -> MTEFit:
        """Return this model refitted with spline curves, in `separate` arms or by local IV, for tests that need one.

        The choice equation is not refitted. If this fit was bootstrapped, the new one is too, on the same resamples.
        """
        if self.method == "spline" and self.layout.separate == separate:
            return self
        stage = self.estimator.stage
        choice = self.stage.equation.fit.choice
        scores = ScoresInWindow.summarize(self.data, stage.window).previewed
        curves = spline_curves(scores.min(), scores.max())
        parts = [replace(part, curves=curves) if part.modifier else part for part in self.layout.added_parts]
        layout = replace(self.layout, curves=curves, separate=separate, added_parts=parts)
        data = with_score(self.data, choice)
        estimator = LeastSquaresEstimator.estimate(replace(stage, layout=layout), data, choice)
        return self.with_same_draws(replace(self, method="spline", data=data, estimator=estimator, draws=None))

    # Averages over people.

    def data_at(self, frame: Frame) -> Dataset:
        """Return the sample's people with their covariates as in `frame`, and with the scores that those give them."""
        if frame is self.sample.frame:
            return self.data
        data = outcome_and_treatment_data(self.vocabulary, self.sampling, self.formula.outcome, self.treatment)
        return with_score(data.assign_from_frame(self._read_arrays, frame), self.parameters.choice)

    def population(
        self, data: Dataset, parameters: MTEParameters, weights: Weights, partialled: Iterable[PerRow]
    ) -> Population:
        """Return the people in `data`, which comes from `data_at`, under this fit or under a bootstrap draw.

        A draw has its own `parameters` and row `weights`. The `partialled` variables are taken net of the covariates.
        """
        if parameters is not self.parameters:
            data = with_score(data.reweighted(weights), parameters.choice)
        return Population.from_data(self.layout, parameters, data, partialled)

    def average_quantity(
        self,
        index: pd.Index,
        value: Callable[[MTEParameters, Weights], Array],
        influence: Callable[[], Linearized],
        presentation: Presentation,
        functional: Array,
    ) -> Quantity:
        """Return a `quantity` that averages over people, or raise an error if the data do not determine it.

        `functional` is its derivative in the outcome's coefficients, of shape (estimates, coefficients), which carries
        the allowance for smoothing over to it. The other arguments are those of `quantity`.
        """
        allowance = None if self.allowance is None else functional @ self.allowance
        quantity = self.quantity(index, value, influence, presentation, True, allowance)
        if np.isnan(quantity.estimate).any():
            raise IdentificationError(
                f"'{presentation.name}' is not identified, because the sample has no rows with the covariate values or "
                "propensity scores that it needs."
            )
        return quantity

    # Coefficients.

    @property
    def labels(self) -> Sequence[CoefficientLabel]:
        """Return the labels of the reported coefficients, grouped by equation."""
        return [self._unordered_labels[i] for i in self._order_by_equation]

    def coefficient_values(self, parameters: MTEParameters) -> Array:
        """Return the reported coefficients under some parameters. Any that a draw leaves undetermined are NaN."""
        is_draw = parameters is not self.parameters
        outcomes = parameters.outcome.apply(self.reported.matrix, check=is_draw)[REPORTED]
        values = np.concatenate([self.stage.reported_values(parameters.choice), outcomes, parameters.ancillary])
        return values[self._order_by_equation]

    def coefficient_influence(self) -> Linearized:
        """Return the uncertainty of the reported coefficients, in the order of their `labels`."""
        parts = [self.stage.coefficient_influence(self.influence), self.influence.of(self.reported.matrix)]
        if count := len(self.parameters.ancillary):
            parts.append(self.influence.of_rows(np.arange(count), ANCILLARY))
        return Linearized.stack(parts).map(lambda loading: loading[:, self._order_by_equation])

    @cached_property
    def _unordered_labels(self) -> list[CoefficientLabel]:
        """Return the labels in the order that they are computed: the choice's, the outcomes', and then any σ and ρ."""
        choice = [CoefficientLabel("choice", term) for term in self.stage.reported.labels]
        return choice + self.reported.labels + _ANCILLARY_LABELS[: len(self.parameters.ancillary)]

    @cached_property
    def _order_by_equation(self) -> Array:
        """Return the permutation that orders the coefficients by equation."""
        return np.argsort([_EQUATIONS.index(label.equation) for label in self._unordered_labels], kind="stable")

    # Prediction.

    @property
    def prediction_inputs(self) -> Iterable[str]:
        """Return the columns that prediction needs, which include the treatment if the arms are fitted separately."""
        inputs = self.spec.inputs | self.stage.spec.inputs
        return inputs | self.treatment.inputs if self.layout.separate else inputs

    def new_data(self, frame: Frame) -> Dataset:
        """Return new rows to predict at, with their propensity scores, and warn of any that are extrapolated."""
        data = with_score(Dataset.from_arrays(self._read_arrays(frame), frame.n), self.parameters.choice)
        warn_of_cautions(extrapolation_notes(self.spec, data) + extrapolation_notes(self.stage.spec, data))
        if self.layout.separate:
            data = data.assign({TREATED: read_treatment(self.treatment, frame)})
        return data

    def predicted(self, parameters: MTEParameters, data: Dataset) -> Array:
        """Return each row's E[Y | X, P, D], or under local IV its E[Y | X, P]. A draw uses its own scores."""
        if parameters is not self.parameters:
            data = with_score(data, parameters.choice)
        return self.layout.design.fitted(data, parameters.outcome.coef)

    @property
    def design_names(self) -> list[str]:
        """Return the names of the reported equations, and "outcome" for the regression behind the fitted values."""
        return [*super().design_names, "outcome"]

    def design_frame(self, equation: str, data: Dataset) -> pd.DataFrame:
        """Return an equation's regressors. In "outcome", those of one arm are times D, or under local IV times P."""
        if equation != "outcome":
            return super().design_frame(equation, data)
        layout = replace(self.layout, covariates=as_written(self.spec, self.layout.covariates))
        share = self.treatment.label if layout.separate else "propensity"
        names = []
        for slot in layout.slots:
            suffix = "" if slot.in_y0 and slot.in_y1 else f":{share}" if slot.in_y1 else f":(1 - {share})"
            names.append([name + suffix for name in column_names(self.spec.terms[slot.source])])
        names += [numbered(term.name, term.width) for term in layout.design.terms[len(names) :]]
        parametric = layout.design.positions(
            i for i, slot in enumerate(layout.slots) if self.spec.terms[slot.source].labels
        )
        dropped = set(parametric[self.parameters.outcome.coef[parametric] == 0])
        return DesignColumns.named(layout.design, names, dropped).frame(data)

    def undetermined_directions(self, parameters: MTEParameters) -> list[tuple[Design, Array]]:
        """Return the outcome's and the choice's designs, each with the directions that a draw leaves undetermined."""
        return [(self.layout.design, parameters.outcome.null), (parameters.choice.design, parameters.choice.null)]

    @property
    def is_smoothed(self) -> bool:
        """Return whether the estimates rest on smoothing, so that their errors have an allowance for it."""
        return self.allowance is not None

    def prediction_influence(self, block: Block) -> Linearized:
        """Return the uncertainty of a block's predictions, through the coefficients and through each row's score."""
        probability, gradient = self.parameters.choice.gradient(block)
        is_unclipped = (probability > 0) & (probability < 1)
        slope = self.layout.slope(block, self.parameters.outcome.coef) * is_unclipped
        through_score = self.influence.of_shifted(gradient.times(slope).toarray().T, CHOICE)
        return self.influence.of(self.layout.design.matrix(block)).plus(through_score)

    def prediction_allowance(self, block: Block) -> Array:
        """Return a root of what smoothing adds to the mean squared error of a block's predictions."""
        if self.allowance is None:
            return super().prediction_allowance(block)
        return self.layout.design.matrix(block) @ self.allowance

    def _read_arrays(self, frame: Frame) -> dict[PerRow, Array]:
        """Return the arrays that the outcome's covariates and the choice equation read from a frame."""
        varying = DesignSpec(modifier.covariate for modifier in self.layout.modifiers)
        return self.spec.arrays(frame) | varying.arrays(frame) | self.stage.spec.arrays(frame)
