"""The results classes that `ControlFunction` and `IV` give as their `first_stage`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from nonsep.errors import check_choice
from nonsep.formula.grammar import Formula
from nonsep.inference.estimates import Estimates
from nonsep.inference.prediction import Prediction
from nonsep.models.base.fit import Fit
from nonsep.models.base.model import Model
from nonsep.models.base.results import Results
from nonsep.models.base.summary import assemble_summary, coefficient_sections
from nonsep.models.first_stage.estimator import FirstStages
from nonsep.models.first_stage.fit import FirstStageFit, JointFirstStageFit
from nonsep.models.first_stage.strength import stock_yogo_note, strength_section
from nonsep.models.gam.results import GAMResults
from nonsep.models.gam.summary import SummaryAdditions
from nonsep.report.table import Table
from nonsep.stages.estimator import RegressionParameters

SUMMARY_TITLE = "First-Stage Regression Results"


@dataclass(frozen=True, eq=False, repr=False)
class FirstStageResults(GAMResults):
    """The regression of an endogenous regressor on its instruments and controls. It has all that `GAMResults` has."""

    _fit: FirstStageFit

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The strength of the excluded instruments, with a row for each endogenous regressor.

        `f_stat` and `f_pvalue` are classical; `f_robust` and Montiel Olea and Pflueger's `f_effective` allow for
        heteroskedasticity and any clusters. With several regressors, `f_conditional` (Sanderson and Windmeijer)
        and `cragg_donald` judge them jointly. `stock_yogo_10` to `stock_yogo_25` are the values that
        `cragg_donald` must exceed for a 5% test to have at most that size. Splines count as unpenalized.
        """
        return self._fit.diagnostics.copy()

    def _counterpart_in(self, whole: Any) -> tuple[FirstStageResults, str]:
        """Return the first stage of the same regressor in other results of the whole model, and its code."""
        name = self._fit.outcome_name
        first: FirstStageResults | JointFirstStageResults = whole.first_stage
        if isinstance(first, JointFirstStageResults):
            return first[name], f".first_stage[{name!r}]"
        return first, ".first_stage"

    def _summary_additions(self, alpha: float) -> SummaryAdditions:
        """Return what a first stage adds to an additive model's summary: its title and instrument strength."""
        diagnostics = self._fit.diagnostics
        return SummaryAdditions(
            SUMMARY_TITLE, sections=[strength_section(diagnostics)], notes=stock_yogo_note(diagnostics)
        )


@dataclass(frozen=True, eq=False, repr=False)
class JointFirstStageResults(Results[JointFirstStageFit]):
    """Several first stages. `params` are labelled ``regressor.term``, and ``[regressor]`` gives one in full."""

    def __getitem__(self, name: str) -> FirstStageResults:
        """Return the full results of the first stage for the endogenous regressor `name`."""
        check_choice("endogenous regressor", name, self._stages)
        return self._stages[name]

    def equation(self, name: str) -> Estimates:
        """Return one regressor's first-stage coefficients.

        Parameters
        ----------
        name : str
            The endogenous regressor.

        Returns
        -------
        Estimates
        """
        return Estimates(self._fit.equation(name))

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The strength of each regressor's instruments, in the columns of `FirstStageResults.diagnostics`."""
        return pd.concat([stage.diagnostics for stage in self._stages.values()])

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The first-stage fitted values, with a column for each regressor."""
        return pd.DataFrame({name: stage.fittedvalues for name, stage in self._stages.items()})

    @property
    def resid(self) -> pd.DataFrame:
        """The first-stage residuals, with a column for each regressor."""
        return pd.DataFrame({name: stage.resid for name, stage in self._stages.items()})

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.DataFrame:
        """Predict each endogenous regressor for new rows, as `fittedvalues` does for the sample.

        Parameters
        ----------
        data : DataFrame or dict of arrays, optional
            By default the estimation sample.
        exog : DataFrame or dict of arrays, optional
            statsmodels' name for `data`.

        Returns
        -------
        pandas.DataFrame
            A column for each regressor.
        """
        return pd.DataFrame({name: stage.predict(data, exog=exog) for name, stage in self._stages.items()})

    def get_prediction(self, exog: Any = None) -> dict[str, Prediction]:
        """Return each regressor's predictions with their standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame or dict of arrays, optional
            By default the estimation sample.

        Returns
        -------
        dict of Prediction
            By regressor.
        """
        return {name: stage.get_prediction(exog) for name, stage in self._stages.items()}

    def _design_matrix(self, data: Any, equation: str | None) -> pd.DataFrame:
        """Return the regressors of the first stage for the regressor that `equation` names."""
        return self._stages[self._chosen_equation(equation, list(self._stages))].design_matrix(data)

    def summary(self, alpha: float = 0.05, *, all_coefficients: bool = False) -> Table:
        """Return a table of the first stages, with the strength of their instruments.

        Parameters
        ----------
        alpha : float
            The significance level: 0.05 gives 95% intervals.
        all_coefficients : bool
            Show every coefficient. By default, many controls are folded into one note.

        Returns
        -------
        Table
        """
        fit = self._fit
        diagnostics = self.diagnostics
        sections, notes = coefficient_sections(fit, alpha, all_coefficients, {name: name for name in fit.stages})
        sections.append(strength_section(diagnostics))
        return assemble_summary(fit, SUMMARY_TITLE, [], [], sections, [*notes, *stock_yogo_note(diagnostics)], alpha)

    @cached_property
    def _stages(self) -> dict[str, FirstStageResults]:
        """Return the results of each first stage, by its regressor's label."""
        return {name: FirstStageResults(self._model, stage, self._parent) for name, stage in self._fit.stages.items()}


def first_stage_results(
    model: Model, fit: Fit[RegressionParameters], formula: Formula, first: FirstStages, parent: Results[Any]
) -> FirstStageResults | JointFirstStageResults:
    """Return the results of a model's first stage, or joint results if it has several.

    `fit` and `parent` are the fit and results of the whole model, whose draws and checks the first stage shares.
    """
    if len(first.stages) > 1:
        return JointFirstStageResults(model, JointFirstStageFit.of(fit, formula, first), parent)
    return FirstStageResults(model, FirstStageFit.of(fit, formula, first, first.stages[0]), parent)
