"""The results of a sample-selection model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from nonsep.errors import IdentificationError, check_flag
from nonsep.inference.components import components
from nonsep.inference.estimates import Estimates, curve_estimates
from nonsep.inference.hypothesis import HypothesisTest, tests_section, unless_unidentified
from nonsep.models.base.checks import Diagnostics
from nonsep.models.base.predicting import PredictingResults
from nonsep.models.base.summary import assemble_summary, coefficient_sections
from nonsep.models.choice.fit import CHOICE_NAMES
from nonsep.models.choice.results import ChoiceResults
from nonsep.models.sample_selection import diagnostics, effects
from nonsep.models.sample_selection.estimator import SCORE, NormalSelection
from nonsep.models.sample_selection.fit import SampleSelectionFit
from nonsep.report.cells import Section, format_count, format_number
from nonsep.report.table import Table
from nonsep.report.wording import Wording

# Each value of `method` has this name in a summary.
METHOD_NAMES = {"series": "Series (Newey)", "two-step": "Two-step (Heckman)", "normal": "Normal (ML)"}


@dataclass(frozen=True, eq=False, repr=False)
class SampleSelectionResults(PredictingResults[SampleSelectionFit]):
    """The results of `SampleSelection.fit`. They also have the attributes and methods that all results share.

    `fittedvalues` and `get_prediction` give the mean outcome given selection. `resid` is NaN in unselected rows.
    """

    _diagnostics = Diagnostics(diagnostics.checks, diagnostics.headline)

    @cached_property
    def first_stage(self) -> ChoiceResults:
        """The results of the choice equation. Under maximum likelihood they are the joint estimates."""
        return ChoiceResults(self._model, self._fit.first_stage(), self)

    @property
    def propensity(self) -> pd.Series:
        """Each person's estimated probability of being selected."""
        return self._as_series(self._fit.data.collect(SCORE))

    @property
    def order(self) -> int | None:
        """The order of the polynomial in the Mills ratio under ``method="series"``, and otherwise None."""
        return self._fit.two_step.order

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, which only ``method="normal"`` has."""
        if not isinstance(self._fit.estimator, NormalSelection):
            raise AttributeError("Only method='normal' has a likelihood. For the choice's, use first_stage.llf.")
        return self._fit.estimator.llf

    def equation(self, name: str) -> Estimates:
        """Return the coefficients of one equation.

        Parameters
        ----------
        name : {"choice", "outcome"}
            The equation. The outcome's coefficients end with `mills` after Heckman's two steps, and with `sigma` and
            `rho` after maximum likelihood. A series has no intercept.

        Returns
        -------
        Estimates
        """
        return Estimates(self._fit.equation(name))

    def smooth(self, term: str, at: Any = None) -> Estimates:
        """Return one of the outcome equation's smooth terms as a curve.

        Parameters
        ----------
        term, at
            As for `GAMResults.smooth`.

        Returns
        -------
        Estimates
        """
        return curve_estimates(lambda points: effects.smooth(self._fit, term, points), at)

    def predict(self, data: Any = None, *, exog: Any = None, selected: bool = True) -> pd.Series:
        """Predict the mean outcome at each row's covariates.

        Parameters
        ----------
        data, exog
            The rows to predict for, under either name. The default is the estimation sample.
        selected : bool
            True gives the mean among those who are selected. False gives the mean among everyone, such as the mean
            wage offer. A series cannot give that, since it has no intercept.

        Returns
        -------
        pandas.Series
        """
        if check_flag("selected", selected):
            return super().predict(data, exog=exog)
        if self._fit.method == "series":
            raise IdentificationError("A series does not identify the intercept. For levels, use method='two-step'.")
        index, (mean,) = self._evaluate_on_rows(self._given_rows(data, exog), self._fit.unconditional_mean)
        return pd.Series(mean, index)

    def test_selection(self) -> HypothesisTest:
        """Test that the correction for selection is zero.

        Returns
        -------
        HypothesisTest
        """
        fit = self._fit
        design = fit.two_step.design
        correction = components(design, fit.two_step.fit, [len(design.terms) - 1])
        return fit.test_components(
            "No selection", correction, lambda parameters: parameters.outcome, lambda: fit.influence
        )

    def summary(self, alpha: float = 0.05, *, all_coefficients: bool = False) -> Table:
        """Return a table of both equations' coefficients, the tests and the notes.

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
        headings = {name: name.capitalize() for name in fit.equation_names[::-1]}
        sections, notes = coefficient_sections(fit, alpha, all_coefficients, headings)
        if smooths := fit.spline_edfs:
            rows = [[name, format_number(edf, 2)] for name, edf in smooths.items()]
            sections.append(Wording(levels=fit.provenance.levels).section(Section([["Smooth terms", "edf"]], rows)))
        tests = {
            "No selection": unless_unidentified(self.test_selection),
            "Excluded variables have no effect": fit.strength.get(fit.treatment.label),
        }
        available_tests = {name: test for name, test in tests.items() if test}
        if available_tests:
            sections.append(tests_section(available_tests, "Null hypothesis"))

        left = [
            ("Selection", fit.treatment.label),
            ("Method", METHOD_NAMES[fit.method]),
            ("Choice Model", CHOICE_NAMES[fit.stage.equation.kind]),
        ]
        right = [("No. Selected", format_count(fit.treated.sum()))]
        if fit.method == "series":
            right.append(("Series Order", format_count(self.order or 0)))
            notes.append("The series absorbs the outcome's intercept.")
        elif fit.method == "normal":
            right.append(("Log-Likelihood", format_number(self.llf, 3)))
        else:
            sigma, rho = fit.two_step.implied_sigma_and_rho(fit.data)
            notes.append(f"Implied sigma and rho: {sigma:.4f} and {rho:.4f}.")
        return assemble_summary(fit, "Sample Selection Results", left, right, sections, notes, alpha)
