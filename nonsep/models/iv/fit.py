"""A fitted linear IV model, and `fit_iv`, which makes one from a parsed formula."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, Block
from nonsep.data.dataset import Dataset
from nonsep.data.frame import Frame
from nonsep.design.design import Design
from nonsep.errors import NonsepError, warn_of_cautions
from nonsep.formula.grammar import Formula
from nonsep.formula.spec import DesignSpec
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.vocabulary import Vocabulary
from nonsep.inference.resampling import Job, PairsJob, Resampler
from nonsep.inference.sampling import Sampling
from nonsep.inference.sandwich import Influence
from nonsep.inference.uncertainty import Linearized
from nonsep.models.base.fit import CoefficientLabel, FittedEquation
from nonsep.models.base.predicting_fit import PredictingFit
from nonsep.models.first_stage.endogenous import Endogenous
from nonsep.models.first_stage.estimator import FirstStages, fit_first_stages
from nonsep.models.first_stage.strength import strength_footer, strength_footer_note
from nonsep.models.iv.estimator import IVEstimator, IVSpecification
from nonsep.stages.collinearity import ReportedCoefficients, empty_cell_notes, extrapolation_notes, redundancy_notes
from nonsep.stages.estimator import RegressionParameters

# Each value of `method` has this name in a summary.
METHOD_NAMES = {"2sls": "2SLS", "liml": "LIML", "fuller": "Fuller", "ujive": "UJIVE"}
_WEAK_INSTRUMENT_ADVICE = "Use anderson_rubin(), which holds at any strength; repair() cannot mend this."


@dataclass(frozen=True, eq=False, kw_only=True)
class IVFit(PredictingFit[RegressionParameters]):
    """A fitted linear IV model, whose outcome coefficients are those of the controls and then β.

    `spec` is the recipe of the controls' design. `first` holds the first stages, with the instruments' strength.
    """

    formula: Formula
    spec: DesignSpec
    first: FirstStages
    estimator: IVEstimator

    @property
    def parameters(self) -> RegressionParameters:
        """Return the coefficients of the outcome equation, of its reduced form and of the first stages."""
        return self.estimator.parameters

    @property
    def method(self) -> str:
        """Return the estimator's name as `IV.fit` takes it, such as "2sls" or "liml"."""
        return self.estimator.specification.method

    @property
    def endogenous_names(self) -> list[str]:
        """Return the labels of the endogenous regressors, in the order of β."""
        return [stage.regressor.expr.label for stage in self.first.stages]

    @cached_property
    def influence(self) -> Influence:
        """Return the influence function of the controls' coefficients and then β."""
        return self.estimator.influence(self.data, self.sampling)

    @property
    def labels(self) -> Sequence[CoefficientLabel]:
        """Return the labels of the reported coefficients, all of which are in one unnamed equation."""
        return [CoefficientLabel("", term) for term in self._reported.labels]

    @property
    def leading_labels(self) -> frozenset[CoefficientLabel]:
        """Return the coefficients of the endogenous regressors."""
        return frozenset(CoefficientLabel("", name) for name in self.endogenous_names)

    @property
    def control_labels(self) -> frozenset[CoefficientLabel]:
        """Return every other coefficient."""
        return frozenset(self.labels) - self.leading_labels

    def coefficient_values(self, parameters: RegressionParameters) -> Array:
        """Return the reported coefficients under these parameters, which may be a bootstrap draw's."""
        return self._reported.values(parameters.outcome.coef, parameters.outcome.null)

    def coefficient_influence(self) -> Linearized:
        """Return the analytic uncertainty of the reported coefficients."""
        return self.influence.of_rows(self._reported.positions)

    def bootstrap_job(self, resampler: Resampler) -> Job[RegressionParameters]:
        """Return the bootstrap job, which refits the first stages and the outcome equation on each resample."""
        return PairsJob(self.estimator.refit, self.data.without_frame(), resampler)

    @property
    def edf(self) -> float:
        """Return the number of coefficients in the outcome equation, absorbed fixed effects included."""
        return self.estimator.edf

    @property
    def fitted_equations(self) -> list[FittedEquation]:
        """Return the controls' part of the outcome equation. The endogenous regressors are in no design."""
        design = self.estimator.controls.design
        return [FittedEquation("", self.spec, design, self.parameters.outcome.coef[: design.width])]

    @property
    def footer(self) -> dict[str, Any]:
        """Return the rows under this model in a comparison, with the instruments' strength added."""
        return super().footer | strength_footer(self.first.strength, self.sampling)

    @property
    def footer_notes(self) -> tuple[str, ...]:
        """Return the note that explains the footer's measure of the instruments' strength."""
        return (strength_footer_note(self.first.strength, self.sampling),)

    @property
    def spline_edfs(self) -> dict[str, float]:
        """Return the degrees of freedom of each spline among the controls, by its name."""
        fit = self.estimator.controls.fit
        return {term.name: fit.term_edf(i) for i, term in enumerate(self.spec.terms) if term.is_spline}

    # Prediction.

    @property
    def observed(self) -> Array:
        """Return the outcome of each row of the sample."""
        return self.data.collect(OUTCOME)

    @property
    def prediction_inputs(self) -> Iterable[str]:
        """Return the columns that prediction needs: those behind the controls and the endogenous regressors."""
        return self.spec.inputs.union(*(stage.variable.inputs for stage in self.first.stages))

    def new_data(self, frame: Frame) -> Dataset:
        """Read the controls and endogenous regressors of new rows, and warn of any rows that are extrapolated."""
        variables = [stage.variable for stage in self.first.stages]
        data = self.spec.dataset(frame)
        data = data.assign({variable.number_key: variable.numbers(frame, "a regressor") for variable in variables})
        controls = self.estimator.controls
        warn_of_cautions(
            extrapolation_notes(self.spec, data) + empty_cell_notes(controls.design, controls.fit.solution, data)
        )
        return data

    def predicted(self, parameters: RegressionParameters, data: Dataset) -> Array:
        """Return controls·γ + Xβ for each row of `data` under these parameters."""
        return data.collect(partial(self.estimator.predict, parameters.outcome.coef))

    def design_frame(self, equation: str, data: Dataset) -> pd.DataFrame:
        """Return the controls and the endogenous regressors themselves, and not their fitted values."""
        controls = super().design_frame(equation, data)
        keys = self.estimator.specification.endogenous.values()
        endogenous = {name: data.collect(key) for name, key in zip(self.endogenous_names, keys, strict=True)}
        return controls.assign(**endogenous)[in_reported_order(controls.columns.tolist(), self.endogenous_names)]

    def undetermined_directions(self, parameters: RegressionParameters) -> list[tuple[Design, Array]]:
        """Return the controls' design, with the directions of γ that these parameters leave undetermined."""
        design = self.estimator.controls.design
        return [(design, parameters.outcome.null[: design.width])]

    def prediction_influence(self, block: Block) -> Linearized:
        """Return the analytic uncertainty of the predictions for a block's rows."""
        spec = self.estimator.specification
        regressors = np.column_stack([spec.controls.matrix(block), *(block[x] for x in spec.endogenous.values())])
        return self.influence.of(regressors)

    @cached_property
    def _reported(self) -> ReportedCoefficients:
        """Return the reported coefficients in order: the intercept, the endogenous regressors, the other controls."""
        design = self.estimator.controls.design
        controls = ReportedCoefficients.from_fit(self.spec, design, self.estimator.controls.fit)
        names = self.endogenous_names
        labels = in_reported_order(controls.labels, names)
        positions = np.insert(controls.positions, labels.index(names[0]), design.width + np.arange(len(names)))
        return ReportedCoefficients(labels, positions, self.parameters.outcome.null)


def in_reported_order(controls: list[str], endogenous: list[str]) -> list[str]:
    """Return the labels of any intercept, of the endogenous regressors, and then of the other controls."""
    start = 1 if "Intercept" in controls else 0
    return [*controls[:start], *endogenous, *controls[start:]]


def fit_iv(
    vocabulary: Vocabulary,
    formula: Formula,
    endogenous: Sequence[Endogenous],
    sampling: Sampling,
    method: str,
    fuller: float,
    notes: Sequence[str],
) -> IVFit:
    """Fit the first stages and then the outcome equation, with any splines unpenalized.

    The `endogenous` regressors must all have the same controls and instruments. `fuller` is Fuller's constant, and
    `notes` are put before the fit's own.
    """
    vocabulary = vocabulary.unpenalized()
    leave_out = _leave_out_column(endogenous[0].excluded) if method == "ujive" else None
    first = fit_first_stages(endogenous, vocabulary, sampling, "none", "additive", {})
    spec = vocabulary.spec(endogenous[0].included)
    data = vocabulary.add_arrays(first.data, spec, formula.outcome)
    specification = IVSpecification(
        controls=spec.design(data),
        first_stage=first.stages[0].design,
        endogenous={stage.key: stage.regression.outcome for stage in first.stages},
        method=method,
        fuller=fuller,
        leave_out=leave_out,
    )
    estimator = IVEstimator.estimate(specification, data, first_stage_moments=first.stages[0].regression.fit.moments)
    dropped_controls = redundancy_notes(spec, estimator.controls.design, estimator.controls.fit)
    return IVFit(
        vocabulary=vocabulary,
        outcome_name=formula.outcome.label,
        sampling=sampling,
        data=data,
        notes=(*notes, *spec.notes, *dropped_controls, *first.weak_instrument_notes(_WEAK_INSTRUMENT_ADVICE)),
        formula=formula,
        spec=spec,
        first=first,
        estimator=estimator,
    )


def _leave_out_column(instruments: Sequence[ParsedTerm]) -> str | None:
    """Return the name in the data of the ``loo()`` among UJIVE's instruments, or None if there is none.

    Such a column leaves each row out already, so UJIVE uses it as it stands, and it must be the only instrument.
    """
    if not any(term.leave_out for term in instruments):
        return None
    if len(instruments) > 1 or instruments[0].smooth:
        raise NonsepError("With method='ujive', loo() must be the only instrument. Use method='2sls'.")
    return instruments[0].factors[0].code
