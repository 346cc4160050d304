"""The results of an extended Roy model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from nonsep.inference.estimates import Estimates, curve_estimates
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.models.base.checks import Diagnostics
from nonsep.models.base.points import read_numbers
from nonsep.models.base.predicting import PredictingResults
from nonsep.models.choice.results import ChoiceResults
from nonsep.models.iv.model import IVMethod, linear_iv
from nonsep.models.iv.results import IVResults
from nonsep.models.roy import curves, diagnostics, effects, plots
from nonsep.models.roy.fit import RoyFit
from nonsep.models.roy.summary import summarize
from nonsep.report.exportable import TableFrame, with_origin
from nonsep.report.plots import relabel
from nonsep.report.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ExtendedRoyResults(PredictingResults[RoyFit]):
    """The results of `ExtendedRoy.fit`, with the attributes and methods that all results share.

    `fittedvalues` and `predict` give mean earnings in the sector that each person chose.
    """

    _diagnostics = Diagnostics(diagnostics.checks, diagnostics.headline)

    @cached_property
    def first_stage(self) -> ChoiceResults:
        """The results of the choice equation, which gives the index U = X′ζ."""
        return ChoiceResults(self._model, self._fit.choice_fit(lambda drawn: drawn.choice, self._fit.stage), self)

    @property
    def order(self) -> tuple[int, int]:
        """The order of the polynomial that corrects earnings for selection, in sector 0 and in sector 1."""
        sector0, sector1 = self._fit.stages.earnings.sectors
        return sector0.order, sector1.order

    @property
    def bandwidth(self) -> float:
        """The bandwidth of the third stage's kernel regression, in the units of the index."""
        return self._fit.stages.third.bandwidth

    def equation(self, name: str) -> Estimates:
        """Return one equation's coefficients.

        Earnings have no intercepts: those are identified only where everyone makes the same choice.

        Parameters
        ----------
        name : {"choice", "sector0", "sector1", "nonpecuniary"}
            ζ, β₀, β₁, or δ (as `Intercept`) and γ.

        Returns
        -------
        Estimates
        """
        return Estimates(self._fit.equation(name))

    def index_scale(self) -> Estimates:
        """Return α, which turns the index into earnings: γ = β₁ − β₀ + αζ. The model implies that it is negative.

        Returns
        -------
        Estimates
            The row "alpha".
        """
        return Estimates(self._fit.index_scale())

    def nonpecuniary(self) -> pd.Series:
        """Return each person's non-pecuniary cost of sector 1, G = δ + X′γ. A negative cost is a taste for it.

        Returns
        -------
        pandas.Series
            A value for each row of the estimation sample, under its label in the data.
        """
        return self._as_series(self._fit.nonpecuniary)

    def curve(
        self, of: str, at: Any = None, *, equation: Literal["nonpecuniary", "sector0", "sector1"] = "nonpecuniary"
    ) -> Estimates:
        """Return G, or a sector's earnings, as a function of one variable, averaged over the others.

        Parameters
        ----------
        of : str
            A numeric column, which may enter through `s()` or any other terms.
        at : array_like, optional
            The values of that column. By default a grid.
        equation : {"nonpecuniary", "sector0", "sector1"}
            The equation to trace. Earnings have no intercept, and are measured from their mean.

        Returns
        -------
        Estimates
            A row for each value.
        """
        return curve_estimates(lambda points: curves.curve(self._fit, of, points, equation), at)

    def returns_cdf(
        self, at: Any = None, *, treated: bool = False, alpha: float = 0.05, uniform: bool = False
    ) -> TableFrame:
        """Return bounds on the distribution function of the ex ante return E[Y₁ − Y₀ | X, η].

        Parameters
        ----------
        at : array_like, optional
            Values of the return. By default a grid over its distribution.
        treated : bool
            Whether to describe only those who chose sector 1.
        alpha : float
            One less the level of the intervals.
        uniform : bool
            Whether the intervals form a band that holds at all points at once.

        Returns
        -------
        TableFrame
            The bounds `lower` and `upper`, and an interval `ci_lower` to `ci_upper` around them.
        """
        return with_origin(effects.cdf(self._fit, at, treated, alpha, uniform), self._fit.provenance, alpha, uniform)

    def returns_quantiles(
        self, q: Any = (0.25, 0.5, 0.75), *, treated: bool = False, alpha: float = 0.05
    ) -> TableFrame:
        """Return bounds on quantiles of the ex ante return.

        Parameters
        ----------
        q : array_like
            The probabilities whose quantiles are wanted.
        treated, alpha
            As for `returns_cdf`.

        Returns
        -------
        TableFrame
            The columns of `returns_cdf`, and the same quantiles of G in `nonpecuniary`.
        """
        return with_origin(effects.quantiles(self._fit, q, treated, alpha), self._fit.provenance, alpha)

    def mean_return_bounds(
        self,
        *,
        limits: tuple[float, float] | None = None,
        negligible: float = 0.001,
        alpha: float | None = None,
        treated: bool = False,
    ) -> pd.Series:
        """Return bounds on the mean ex ante return.

        A bound is infinite if some of that tail of η lies beyond what choices reveal.

        Parameters
        ----------
        limits : pair of floats, optional
            The smallest and largest return that anyone can have, which make the bounds finite.
        negligible : float
            Without `limits`, an unrevealed tail with no more than this probability is placed at the end of the
            revealed range.
        alpha : float, optional
            One less the level of an interval around the bounds.
        treated : bool
            Whether to average over those who chose sector 1 alone. Their lower bound is always finite.

        Returns
        -------
        pandas.Series
            `lower` and `upper`, and with `alpha` also `ci_lower` and `ci_upper`.
        """
        return effects.mean_bounds(self._fit, limits, negligible, alpha, treated)

    def participation(
        self, nonpecuniary: Any = None, *, earnings0: float = 0.0, earnings1: float = 0.0, alpha: float = 0.05
    ) -> TableFrame:
        """Return bounds on the share who would choose sector 1 with other costs or earnings.

        Parameters
        ----------
        nonpecuniary : float, list, array_like or dict, optional
            G: one number for everyone (0 removes it), a list of such numbers, a value for each person, or a dict of
            these by name. By default people keep their own.
        earnings0, earnings1 : float
            An amount to add to everyone's expected earnings in that sector.
        alpha : float
            One less the level of the intervals.

        Returns
        -------
        TableFrame
            The columns of `returns_cdf`, with a row "Baseline" and one for each counterfactual.
        """
        added0, added1 = read_numbers([earnings0, earnings1], "earnings0 and earnings1")
        shares = effects.participation(self._fit, nonpecuniary, float(added1 - added0), alpha)
        return with_origin(shares, self._fit.provenance, alpha)

    def mte(self, u: Any = None, at: Any = None) -> Estimates:
        """Return the marginal treatment effect that the model implies.

        Parameters
        ----------
        u : array_like, optional
            Resistances to treatment, within the range of the propensity scores. By default a grid over it.
        at : dict or frame, optional
            One row of values to set covariates to. The others are at their means.

        Returns
        -------
        Estimates
            A row for each u.
        """
        return curve_estimates(lambda points: effects.mte(self._fit, points, at), u, follows_data=False)

    def test_monotonicity(self) -> HypothesisTest:
        """Test that the estimated distribution of η is increasing, from the slope of P(D = 1) in the index.

        Returns
        -------
        HypothesisTest
            ``.details`` has the t statistic of each stretch of the index.
        """
        return diagnostics.monotonicity(self._fit)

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
        return linear_iv(self, self._fit.formula, [self._fit.treatment_as_regressor], method)

    def summary(self, alpha: float = 0.05, *, all_coefficients: bool = False) -> Table:
        """Return a table of the non-pecuniary cost, the index and both sectors' earnings, with tests and notes.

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
        return summarize(self._fit, alpha, all_coefficients)

    def plot_returns(
        self, ax: Axes | None = None, *, treated: bool = False, alpha: float = 0.05, uniform: bool = False
    ) -> Axes:
        """Draw the bounds of `returns_cdf` with their band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        treated, alpha, uniform
            As for `returns_cdf`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.plot_returns(self._fit, ax, treated, alpha, uniform)

    def plot(self, *, alpha: float = 0.05, uniform: bool = False, labels: Mapping[Any, str] | None = None) -> Figure:
        """Draw the distribution of returns for everyone and for the treated, the MTE, and G.

        Parameters
        ----------
        alpha, uniform
            As for `returns_cdf`.
        labels : dict, optional
            New words for any label of an axis or entry of a legend, by the old ones.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return relabel(plots.overview(self._fit, alpha, uniform), labels)
