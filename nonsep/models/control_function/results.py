"""The results of a control-function model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from nonsep.inference.estimates import Estimates, curve_estimates
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.quantity import Quantity
from nonsep.models.base.checks import Diagnostics
from nonsep.models.base.removed import FitWithoutRows, refuse_without_rows
from nonsep.models.control_function import diagnostics, effects, summary
from nonsep.models.control_function.estimator import ControlFunctionFit
from nonsep.models.control_function.headline import computable_effects
from nonsep.models.first_stage.results import FirstStageResults, JointFirstStageResults, first_stage_results
from nonsep.models.gam.anova import anova
from nonsep.models.gam.results import GAMResults, Scale
from nonsep.models.gam.summary import SummaryAdditions
from nonsep.models.iv.model import IVMethod, describe_linear_iv, linear_iv
from nonsep.models.iv.results import IVResults
from nonsep.report.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class ControlFunctionResults(GAMResults):
    """The results of `ControlFunction.fit`. They also have the attributes and methods of `GAMResults`.

    `fittedvalues` and `predict` include the control functions, so new data need the instruments. `asf` gives
    the structural function without them.
    """

    _diagnostics = Diagnostics(diagnostics.checks, diagnostics.headline, diagnostics.refit_under)

    _fit: ControlFunctionFit
    # The smaller fits from `nested` point here to the results that they came from, and give their own name there.
    _nested_in: tuple[ControlFunctionResults, str] | None = None

    @cached_property
    def first_stage(self) -> FirstStageResults | JointFirstStageResults | None:
        """The first stage as results of its own, with `diagnostics`. None if the fit has no first stage."""
        fit = self._fit
        return first_stage_results(self._model, fit, fit.formula, fit.first, self) if fit.first else None

    def sate(
        self,
        at: Any = None,
        *,
        step: Any = 1,
        of: str | None = None,
        derivative: bool = False,
        scale: Scale = "response",
    ) -> Estimates:
        """Estimate the average effect for those who chose x: ATE(x) + Σⱼ E[γⱼ(v) | x]((x + step)ʲ − xʲ).

        Covariates that x is interacted with are averaged given x too.

        Parameters
        ----------
        at, step, of, derivative, scale
            As for `ate`.

        Returns
        -------
        Estimates
            A row for each point.
        """
        return curve_estimates(lambda points: effects.sate(self._fit, points, step, of, derivative, scale), at)

    def sorting(
        self,
        at: Any = None,
        *,
        step: Any = 1,
        of: str | None = None,
        derivative: bool = False,
        scale: Scale = "response",
    ) -> Estimates:
        """Estimate the sorting effect, the part of the SATE that comes from the control functions.

        On the scale of an outcome with a family, it is the SATE less the ATE.

        Parameters
        ----------
        at, step, of, derivative, scale
            As for `ate`.

        Returns
        -------
        Estimates
            A row for each point.
        """
        return curve_estimates(lambda points: effects.sorting(self._fit, points, step, of, derivative, scale), at)

    def average_effect(
        self, *, step: float | None = None, of: str | None = None, scale: Scale = "response", by: str | None = None
    ) -> Estimates:
        """Estimate the sample mean of each person's effect, at their own value of the regressor.

        Parameters
        ----------
        step : float, optional
            The change in the regressor. By default the effect is the derivative, or for a regressor with two
            values, the slope between them.
        of : str, optional
            The column that changes. By default each endogenous regressor.
        scale : {"response", "link"}
            With a family, the outcome's own scale, or that of the index.
        by : str, optional
            A column of the data. The mean is then taken over each of its groups, with their joint covariance.

        Returns
        -------
        Estimates
            A row for each regressor, in each group. Groups vary slowest.
        """
        return Estimates(effects.average_effect(self._fit, step, of, scale, by=by))

    def linear_iv(self, *, method: IVMethod = "2sls") -> IVResults:
        """Fit the linear `IV` model with the same sample, controls, instruments and covariance.

        Parameters
        ----------
        method : {"2sls", "liml", "fuller", "ujive"}
            As for `IV.fit`.

        Returns
        -------
        IVResults
        """
        return linear_iv(self, self._fit.formula, self._fit.endogenous, method)

    def nested(self) -> dict[str, ControlFunctionResults]:
        """Fit the models that are nested in this one, on the same sample and first stage.

        Returns
        -------
        dict of ControlFunctionResults
            "Uncorrected" has no control function, "Additive" has ``cf(v)`` alone, and "Sorting", if the formula has
            terms such as ``cf(v):x``, has those too. The last entry is this fit. Bootstrapped results give fits with
            the same draws.
        """
        return dict(self._nested)

    def anova(self) -> Table:
        """Compare the `nested` fits by an analysis of deviance.

        Returns
        -------
        Table
            As from `nonsep.anova`.
        """
        analytic = replace(self, _fit=replace(self._fit, draws=None)) if self._fit.draws else self
        return anova(analytic.nested())

    def test_endogeneity(self) -> HypothesisTest:
        """Test that every control function is zero.

        Returns
        -------
        HypothesisTest
        """
        return diagnostics.endogeneity_test(self._fit)

    def test_sorting(self) -> HypothesisTest:
        """Test that the terms such as ``cf(v):x`` are zero. If the formula has none, they are added for the test.

        Returns
        -------
        HypothesisTest
        """
        return diagnostics.sorting_test(self._fit)

    def test_linearity(self, *, of: str | None = None) -> HypothesisTest:
        """Test that g is linear: that the regressor's splines are straight, and its other nonlinear terms zero.

        Parameters
        ----------
        of : str, optional
            The regressor. By default all the endogenous ones.

        Returns
        -------
        HypothesisTest
        """
        return diagnostics.linearity_test(self._fit, of)

    def test_overidentification(self) -> HypothesisTest:
        """Test that the instruments agree: that combinations of them which do not move x do not move y either.

        Returns
        -------
        HypothesisTest
        """
        return diagnostics.overidentification_test(self._fit)

    def _safest_report(self) -> str:
        """Return the words that name the fit's 2SLS estimate, which needs no control function."""
        return describe_linear_iv(self.linear_iv) if self._fit.first else super()._safest_report()

    def _whole_results(self) -> ControlFunctionResults | None:
        """Return the results that `nested` was called on, if these are among the smaller fits that it gave."""
        return self._nested_in[0] if self._nested_in else None

    def _counterpart_in(self, whole: Any) -> tuple[ControlFunctionResults, str]:
        """Return the nested fit of other results that has the same name as this one, and its code."""
        assert self._nested_in
        _, name = self._nested_in
        return whole.nested()[name], f".nested()[{name!r}]"

    def _headline_effects(self) -> tuple[list[Quantity], list[str]]:
        """Return the effects that lead the summary, and a note on any that cannot be computed."""
        if isinstance(self._fit, FitWithoutRows):
            refuse_without_rows()
        return computable_effects(self._fit)

    def _summary_additions(self, alpha: float) -> SummaryAdditions:
        """Return the summary's headline effects, instrument strength and tests."""
        return summary.summary_additions(self._fit, alpha)

    @cached_property
    def _nested(self) -> dict[str, ControlFunctionResults]:
        """Return the cached results of the nested fits, which `nested` gives a copy of."""
        return {
            name: self if fit is self._fit else replace(self, _fit=fit, _repairs=None, _nested_in=(self, name))
            for name, fit in self._fit.nested().items()
        }
