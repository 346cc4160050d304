"""A fitted extended Roy model: its estimates, their uncertainty, and its predictions of earnings."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block
from nonsep.data.dataset import Dataset
from nonsep.data.frame import Frame
from nonsep.design.design import Design
from nonsep.errors import Caution
from nonsep.inference.quantity import Presentation, Quantity
from nonsep.inference.resampling import Job, PairsJob, Resampler
from nonsep.inference.sandwich import Influence
from nonsep.inference.uncertainty import Linearized
from nonsep.models.base.fit import CoefficientLabel, FittedEquation
from nonsep.models.base.remedies import Remedy
from nonsep.models.choice.fit import BinaryTreatmentFit, read_treatment
from nonsep.models.roy.coefficients import RoyCoefficients
from nonsep.models.roy.estimator import RoyParameters, ThreeStages, refit
from nonsep.models.roy.influence import SECTORS, joint_influence
from nonsep.solvers.linalg import unit_rows
from nonsep.stages.choice_equation import CHOICE


@dataclass(frozen=True, eq=False, kw_only=True)
class RoyFit(BinaryTreatmentFit[RoyParameters]):
    """A fitted extended Roy model, from which its effects, checks and summary are computed.

    Attributes
    ----------
    stages
        The estimates of all three stages. The inherited `stage` is the first of them, the choice equation.
    reported
        Which coefficients are reported, and under which labels.
    with_remedy
        A function that refits the model with a check's remedy, on the same sample.
    """

    stages: ThreeStages
    reported: RoyCoefficients
    with_remedy: Callable[[Remedy], RoyFit]

    @property
    def parameters(self) -> RoyParameters:
        """Return the estimates of ζ, β₀, β₁, δ and α in the sample."""
        return self.stages.parameters

    @cached_property
    def influence(self) -> Influence:
        """Return the joint influence function of the three stages, by default for `RoyParameters.vector`."""
        return joint_influence(self.stages, self.data, self.sampling)

    @property
    def labels(self) -> Sequence[CoefficientLabel]:
        """Return the equation and term of each reported coefficient."""
        return self.reported.labels

    @property
    def leading_labels(self) -> frozenset[CoefficientLabel]:
        """Return the coefficients of the non-pecuniary cost."""
        return frozenset(label for label in self.labels if label.equation == "nonpecuniary")

    def coefficient_values(self, parameters: RoyParameters) -> Array:
        """Return the reported entries of ζ, β₀, β₁ and γ at these parameters."""
        return self.reported.values(parameters)

    def coefficient_influence(self) -> Linearized:
        """Return the uncertainty of the reported coefficients, through all three stages."""
        return self.influence_of(self.reported.multipliers(self.parameters))

    def influence_of(self, multipliers: Array) -> Linearized:
        """Return the uncertainty of linear combinations of ζ, β₀, β₁ and γ.

        `multipliers` has the shape (4, estimates, columns), as coefficients.py describes.
        """
        return self.influence.of(self.reported.gradient(self.parameters, multipliers))

    def bootstrap_job(self, resampler: Resampler) -> Job[RoyParameters]:
        """Return the bootstrap job that refits all three stages on each resample."""
        estimator = partial(refit, self.stages.specification, self.stages.earnings)
        return PairsJob(estimator, self.data.without_frame(), resampler)

    @property
    def edf(self) -> float:
        """Return the number of parameters in the two earnings regressions together."""
        return sum(sector.fit.edf for sector in self.stages.earnings.sectors)

    @property
    def spline_edfs(self) -> dict[str, float]:
        """Return the degrees of freedom of each spline in the index, by name."""
        terms, linear = self.stage.spec.terms, self.stage.equation.least_squares
        return {term.name: linear.term_edf(i) for i, term in enumerate(terms) if term.is_spline}

    @property
    def earlier_stages_phrase(self) -> str:
        """Return the words for the stages that standard errors account for."""
        return "all three stages"

    @property
    def fitted_equations(self) -> list[FittedEquation]:
        """Return the four equations with their coefficients. All have the choice equation's design."""
        spec, design = self.stage.spec, self.parameters.choice.design
        return [FittedEquation(name, spec, design, coef) for name, coef in self.parameters.by_equation.items()]

    def index_scale(self) -> Quantity:
        """Return α, the factor that turns the index into units of earnings, with its uncertainty."""
        return self.quantity(
            pd.Index(["alpha"]),
            lambda parameters, _: np.array([parameters.alpha]),
            lambda: self.influence.of_rows(np.array([-1])),
            Presentation("Scale of the index"),
        )

    @cached_property
    def alpha_warnings(self) -> list[str]:
        """Return a list with one warning if α is negative but its interval includes zero, or else an empty list."""
        if self.parameters.alpha < 0 < self.index_scale().frame()["ci_upper"].item():
            note = Caution(
                "α is not clearly negative, so distributions of returns are unreliable. exclude= would sharpen it.",
                brief="α is not significantly negative, so distributions of returns are unreliable.",
            )
            return [note]
        return []

    @property
    def nonpecuniary(self) -> Array:
        """Return each person's non-pecuniary cost G."""
        return self.parameters.choice.design.fitted(self.data, self.parameters.gamma)

    @property
    def prediction_inputs(self) -> Iterable[str]:
        """Return the columns that prediction needs: the covariates, and the sector chosen."""
        return self.stage.spec.inputs | self.treatment.inputs

    def new_data(self, frame: Frame) -> Dataset:
        """Return a dataset with the covariates and the chosen sector of some new rows."""
        return self.stage.spec.dataset(frame).assign({TREATED: read_treatment(self.treatment, frame)})

    def predicted(self, parameters: RoyParameters, data: Dataset) -> Array:
        """Return each person's mean earnings in the sector that they chose, with the correction for selection."""
        return parameters.earnings.with_probit_index(data).collect(parameters.earnings.fitted)

    def undetermined_directions(self, parameters: RoyParameters) -> list[tuple[Design, Array]]:
        """Return the design, with a unit vector for each column that these parameters leave unidentified."""
        design = parameters.choice.design
        return [(design, unit_rows(np.flatnonzero(parameters.is_unidentified), design.width).T)]

    def prediction_influence(self, block: Block) -> Linearized:
        """Return the uncertainty of a block's predicted earnings, through the sectors' regressions and through ζ."""
        earnings, influence = self.parameters.earnings, self.influence
        slope_in_z = np.sum([sector.is_member(block) * sector.slope(block) for sector in earnings.sectors], axis=0)
        slope_in_index = slope_in_z * earnings.probit_scale.slope
        in_zeta = earnings.choice.design.regressors(block).times(slope_in_index).toarray().T
        in_link = np.zeros((block.n, len(earnings.choice.link.params)))
        uncertainty = influence.of_shifted(np.c_[in_link, in_zeta], CHOICE)
        for name, sector in zip(SECTORS, earnings.sectors, strict=True):
            in_coefficients = sector.is_member(block)[:, None] * sector.design.matrix(block)
            uncertainty = uncertainty.plus(influence.of(in_coefficients, name))
        return uncertainty

    def prediction_variance(self, data: Dataset) -> Array:
        """Return the variance of each row's predicted earnings, after adding the probit index to the data."""
        return super().prediction_variance(self.parameters.earnings.with_probit_index(data))
