"""The results of an additive model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from nonsep.inference.estimates import Estimates, curve_estimates
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.models.base.checks import Diagnostics
from nonsep.models.base.predicting import PredictingResults
from nonsep.models.gam import diagnostics, effects
from nonsep.models.gam.fit import GAMFit
from nonsep.models.gam.margins import MarginalEffects, column_effects
from nonsep.models.gam.summary import SummaryAdditions, summarize
from nonsep.report import plots
from nonsep.report.plots import relabel
from nonsep.report.table import Table
from nonsep.solvers.families import NegativeBinomial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Scale = Literal["response", "link"]


@dataclass(frozen=True, eq=False, repr=False)
class GAMResults(PredictingResults[GAMFit]):
    """The results of `GAM.fit`. They also have the attributes and methods that all results share."""

    _diagnostics = Diagnostics(diagnostics.checks, diagnostics.headline, diagnostics.refit_under)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole fit."""
        return self._fit.edf

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals; with a family, the `deviance`."""
        return self._fit.ssr

    @property
    def deviance(self) -> float:
        """The family's deviance, which for a Gaussian outcome is `ssr`."""
        return self._fit.ssr

    @property
    def theta(self) -> float:
        """The parameter θ of a negative binomial family, whose variance is μ + μ²/θ."""
        if not isinstance(self._fit.family, NegativeBinomial):
            raise AttributeError("Only family='negative-binomial' has a theta.")
        return self._fit.family.theta

    @property
    def scale(self) -> float:
        """The residual variance, ``ssr / df_resid``. With a family it is one, or if unknown, Pearson's estimate."""
        return self._fit.scale

    @property
    def gcv(self) -> float:
        """The generalized cross-validation score, ``nobs * ssr / df_resid**2``."""
        return self._fit.gcv

    @property
    def rsquared(self) -> float:
        """The share of the variance or deviance that is explained. It is centred if the terms span a constant."""
        return self._fit.rsquared

    @property
    def rsquared_adj(self) -> float:
        """The `rsquared`, adjusted for the effective degrees of freedom."""
        return 1 - (1 - self.rsquared) * (self.nobs - self._fit.has_constant) / self.df_resid

    @property
    def llf(self) -> float:
        """The log-likelihood of this equation alone, without that of any first stage."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion, ``-2 * llf + 2 * edf``."""
        return -2 * self.llf + 2 * self.edf

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, ``-2 * llf + log(nobs) * edf``."""
        return -2 * self.llf + float(np.log(self.nobs)) * self.edf

    @property
    def smooth_terms(self) -> pd.DataFrame:
        """A row for each spline: its size `k`, `edf`, smoothing parameter `sp`, and the test that it is zero."""
        return self._smooth_terms.copy()

    def smooth(self, term: str, at: Any = None) -> Estimates:
        """Estimate one smooth term as a curve.

        For ``s(x, by=w)`` and ``cf(v):x``, the curve is the coefficient on `w` or `x`.

        Parameters
        ----------
        term : str
            The term's name in the summary, such as ``"s(age)"`` or ``"cf(v):x"``.
        at : array_like, optional
            Values of its variable. By default the observed ones if they are few, or else a grid. A tensor product
            takes a dict or a frame.

        Returns
        -------
        Estimates
            A row for each value. With a family, it is on the scale of the index.
        """
        return curve_estimates(lambda points: effects.smooth(self._fit, term, points), at)

    def asf(self, at: Any = None, *, of: str | None = None, scale: Scale = "response") -> Estimates:
        """Estimate the average structural function: the intercept, plus g(x), plus the mean of the other terms.

        With a family, each person's mean outcome at x is averaged, at their own covariates and control.

        Parameters
        ----------
        at, of, scale
            As for `ate`.

        Returns
        -------
        Estimates
            A row for each point.
        """
        return curve_estimates(lambda points: effects.asf(self._fit, points, of, scale), at)

    def ate(
        self,
        at: Any = None,
        *,
        step: Any = 1,
        of: str | None = None,
        derivative: bool = False,
        scale: Scale = "response",
    ) -> Estimates:
        """Estimate the average treatment effect, g(x + step) − g(x).

        The effect is averaged over any covariates that x is interacted with.

        Parameters
        ----------
        at : array_like, frame or dict, optional
            Values of the regressor: by default the observed ones if they are few, or else a grid, such that
            x + step stays within the data. A frame sets several regressors.
        step : float or dict
            The change in the regressor, in the units of its column. A dict gives a direction in several.
        of : str, optional
            The column that changes. By default the endogenous regressor, or else the first smooth's variable.
        derivative : bool
            Give the derivative along `step`, in place of the difference.
        scale : {"response", "link"}
            With a family, the outcome's own scale, or that of the index.

        Returns
        -------
        Estimates
            A row for each point.
        """
        return curve_estimates(lambda points: effects.ate(self._fit, points, step, of, derivative, scale), at)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Any = None, dummy: bool = False, count: bool = False
    ) -> MarginalEffects:
        """Return the marginal effect of each parametric column on the mean outcome, in a fit with a family.

        As in statsmodels, each column moves alone, even a square or a product, and the covariates count as fixed.
        `ate` moves a variable through all its terms, splines included.

        Parameters
        ----------
        at : {"overall", "mean"}
            Average the rows' effects, or take the effect at the columns' means. Both use any weights.
        method : {"dydx"}
            The derivative. statsmodels' elasticities are refused.
        atexog, count
            Refused unless left as they are. `ate` takes a step, and the points to take it from.
        dummy : bool
            For a 0/1 column, give the change from 0 to 1 in place of the derivative.

        Returns
        -------
        Estimates
            A row for each column, with statsmodels' `margeff`, `margeff_se` and `margeff_cov` too.
        """
        return MarginalEffects(column_effects(self._fit, at, method, atexog, dummy, count))

    def test_smooth(self, term: str) -> HypothesisTest:
        """Test that a smooth term is zero, as the summary does.

        Parameters
        ----------
        term : str
            As for `smooth`.

        Returns
        -------
        HypothesisTest
        """
        return diagnostics.smooth_term_test(self._fit, term)

    def check_basis(self) -> pd.DataFrame:
        """Test whether each spline would fit better with twice the knots. `check()` has a quicker test.

        Returns
        -------
        pandas.DataFrame
            `k`, `edf`, `pvalue` and `too_small`, which is true where the p-value is below 1% divided by the number
            of splines.
        """
        return self._basis_check.copy()

    def summary(self, alpha: float = 0.05, *, all_coefficients: bool = False) -> Table:
        """Tabulate the coefficients and smooth terms, and for a control function also the effects and tests.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        all_coefficients : bool
            Show every coefficient. By default, many controls are folded into one note.

        Returns
        -------
        Table
        """
        additions = self._summary_additions(alpha)
        return summarize(self._fit, self._smooth_terms, additions, alpha, all_coefficients)

    def plot(self, *, alpha: float = 0.05, uniform: bool = False, labels: Mapping[Any, str] | None = None) -> Figure:
        """Draw each smooth term in a panel of its own, or the coefficients if there is none.

        Parameters
        ----------
        alpha, uniform
            As for `Estimates.summary_frame`.
        labels : dict, optional
            New names for variables and terms, as in `summary_col`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        # A smooth of more than two variables cannot be drawn.
        drawable = [term for term in self._fit.spec.terms if 1 <= len(term.margins) <= 2]
        curves = [self.smooth(term.name) for term in drawable] or [self._coefficients]
        figure, axes = plots.make_panels(len(curves))
        for curve, ax in zip(curves, axes, strict=True):
            curve.plot(ax, alpha=alpha, uniform=uniform)
        names = [term.name for term in drawable] or list(self._fit.index)
        return relabel(figure, labels, names, self._fit.provenance.levels)

    def _summary_additions(self, alpha: float) -> SummaryAdditions:
        """Return the summary's title, and any facts, sections and notes that a subclass adds to it."""
        return SummaryAdditions("GAM Regression Results")

    def _fit_statistics(self) -> dict[str, float]:
        """Return the measures of fit for `glance`. With a family there is no R² or σ."""
        likelihood = {"logLik": self.llf, "AIC": self.aic, "BIC": self.bic, "deviance": self.deviance}
        if self._fit.family:
            return likelihood
        return {"r.squared": self.rsquared, "adj.r.squared": self.rsquared_adj, "sigma": self.scale**0.5, **likelihood}

    @cached_property
    def _smooth_terms(self) -> pd.DataFrame:
        """Return the cached frame that `smooth_terms` gives a copy of."""
        return diagnostics.smooth_terms_frame(self._fit)

    @cached_property
    def _basis_check(self) -> pd.DataFrame:
        """Return the cached frame that `check_basis` gives a copy of."""
        return diagnostics.basis_check_frame(self._fit, self._smooth_terms)
