"""The results of a linear IV model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from nonsep.errors import listing
from nonsep.inference.hypothesis import HypothesisTest, tests_section, unless_unidentified
from nonsep.models.base.checks import Diagnostics
from nonsep.models.base.predicting import PredictingResults
from nonsep.models.base.summary import (
    assemble_summary,
    coefficient_sections,
    format_degrees_of_freedom,
)
from nonsep.models.first_stage.results import FirstStageResults, JointFirstStageResults, first_stage_results
from nonsep.models.first_stage.strength import strength_section
from nonsep.models.iv import diagnostics
from nonsep.models.iv.diagnostics import AndersonRubin
from nonsep.models.iv.fit import METHOD_NAMES, IVFit
from nonsep.report.cells import format_number
from nonsep.report.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class IVResults(PredictingResults[IVFit]):
    """The results of `IV.fit` or `linear_iv`. They also have the attributes and methods that all results share."""

    _diagnostics = Diagnostics(diagnostics.checks, diagnostics.headline, diagnostics.refit_under)

    @cached_property
    def first_stage(self) -> FirstStageResults | JointFirstStageResults:
        """The results of the first stage, whose `diagnostics` measure the instruments' strength."""
        return first_stage_results(self._model, self._fit, self._fit.formula, self._fit.first, self)

    @property
    def kappa(self) -> float:
        """The κ of the k-class estimator, which is one for two-stage least squares. UJIVE has none."""
        if self._fit.method == "ujive":
            raise AttributeError("UJIVE is not of the k-class.")
        return self._fit.estimator.kappa

    def anderson_rubin(self, alpha: float = 0.05, *, value: Any = 0.0) -> AndersonRubin:
        """Return the Anderson-Rubin test and confidence set, which are valid however weak the instruments are.

        They use the fit's covariance, or its bootstrap draws if it has any.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the set.
        value : float or list of float
            The coefficients of the endogenous regressors under the null.

        Returns
        -------
        AndersonRubin
            The F test, whose `intervals` are the confidence set.
        """
        return diagnostics.anderson_rubin(self._fit, alpha, value)

    def test_overidentification(self) -> HypothesisTest:
        """Test the overidentifying restrictions by Hansen's J, which with classical errors is Sargan's test.

        The test is analytic, even if the fit has been bootstrapped.

        Returns
        -------
        HypothesisTest
        """
        return diagnostics.hansen_j(self._fit)

    def summary(self, alpha: float = 0.05, *, all_coefficients: bool = False) -> Table:
        """Return a table of the coefficients, the instruments' strength and the tests.

        If the instruments are weak, it includes the Anderson-Rubin test and confidence set.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.
        all_coefficients : bool
            Show every coefficient. By default, many controls are folded into one note.

        Returns
        -------
        Table
        """
        fit = self._fit
        anderson_rubin = unless_unidentified(self.anderson_rubin, alpha) if fit.first.is_weak else None
        hansen_j = unless_unidentified(self.test_overidentification)
        tests = {test.null: test for test in (anderson_rubin, hansen_j) if test}
        sections, notes = coefficient_sections(fit, alpha, all_coefficients)
        sections.append(strength_section(fit.first.diagnostics))
        if tests:
            sections.append(tests_section(tests, "Null hypothesis"))

        endogenous = listing(fit.endogenous_names)
        instruments = listing((term.label for term in fit.first.stages[0].regressor.excluded), 30)
        notes.append(f"The instruments for {endogenous} are {instruments}.")
        if anderson_rubin:
            notes += anderson_rubin.notes
        if fit.spline_edfs:
            notes.append(f"The controls include unpenalized splines: {listing(fit.spline_edfs)}.")

        left = [("Endogenous", endogenous), ("Method", METHOD_NAMES[fit.method])]
        right = [("Df Residuals", format_degrees_of_freedom(fit.df_resid))]
        if fit.method in ("liml", "fuller"):
            right.append(("Kappa", format_number(self.kappa, 5)))
        return assemble_summary(fit, "Instrumental Variables Results", left, right, sections, notes, alpha)
