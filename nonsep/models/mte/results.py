"""The results of a model of marginal treatment effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from nonsep.inference.estimates import Estimates, curve_estimates
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.quantity import Quantity
from nonsep.models.base.checks import Diagnostics
from nonsep.models.base.predicting import PredictingResults
from nonsep.models.choice.results import ChoiceResults
from nonsep.models.iv.model import IVMethod, describe_linear_iv, linear_iv
from nonsep.models.iv.results import IVResults
from nonsep.models.mte import diagnostics, effects, plots, responses
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.index_sufficiency import index_sufficiency
from nonsep.models.mte.linearity import flat_mte_test
from nonsep.models.mte.local_polynomial import LocalPolynomialEstimator
from nonsep.models.mte.normal import NormalLikelihoodEstimator
from nonsep.models.mte.policy import read_policy, read_shift
from nonsep.models.mte.summary import summarize, summary_effects
from nonsep.models.mte.weights import warn_if_curves_differ, weights
from nonsep.report.plots import relabel
from nonsep.report.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class MTEResults(PredictingResults[MTEFit]):
    """A fitted model of marginal treatment effects, as `MTE.fit` returns it.

    Beside the methods here, it has the coefficients, predictions, checks and bootstrap that all results share.
    """

    _diagnostics = Diagnostics(diagnostics.checks, diagnostics.headline)

    @cached_property
    def first_stage(self) -> ChoiceResults:
        """The choice equation, with `marginal_effects()`. Under maximum likelihood it is the joint estimate."""
        return ChoiceResults(self._model, self._fit.first_stage(), self)

    @property
    def propensity(self) -> pd.Series:
        """Each person's estimated probability of treatment."""
        return self._as_series(self._fit.score)

    @property
    def support(self) -> tuple[float, float]:
        """The range of scores that both the treated and the untreated have, after any trimming."""
        return self._fit.support.low, self._fit.support.high

    @property
    def bandwidth(self) -> float | None:
        """The kernel's bandwidth under ``method="local"``, and None under the other methods."""
        return self._fit.estimator.bandwidth if isinstance(self._fit.estimator, LocalPolynomialEstimator) else None

    @property
    def llf(self) -> float:
        """The maximised log-likelihood, which only ``method="normal"`` has."""
        if not isinstance(self._fit.estimator, NormalLikelihoodEstimator):
            raise AttributeError("Only method='normal' has a likelihood. That of the choice is first_stage.llf.")
        return self._fit.estimator.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion: ``-2 * llf`` plus twice the number of parameters."""
        return -2 * self.llf + 2 * self._fit.edf

    def equation(self, name: str) -> Estimates:
        """Return the coefficients of one equation.

        Parameters
        ----------
        name : {"choice", "untreated", "treated", "gain"}
            The equation. "gain" has the coefficients of a parametric curve that was fitted by local IV.

        Returns
        -------
        Estimates
        """
        return Estimates(self._fit.equation(name))

    def mte(self, u: Any = None, at: Any = None) -> Estimates:
        """Estimate the marginal treatment effect, the mean gain of people with a given resistance to treatment.

        Parameters
        ----------
        u : array_like, optional
            Resistances to treatment, from 0 to 1. By default a grid over the common support.
        at : dict or frame, optional
            Values to set everyone's covariates to. The instruments, and any covariates left out, keep their values
            in the sample.

        Returns
        -------
        Estimates
            A row for each u, and for each row of `at`.
        """
        return curve_estimates(lambda points: responses.mte(self._fit, points, at), u, follows_data=False)

    def potential_outcomes(self, u: Any = None, at: Any = None) -> Estimates:
        """Estimate the mean potential outcomes E[Y₀ | u] and E[Y₁ | u], which need ``approach="separate"``.

        Parameters
        ----------
        u, at
            As for `mte`.

        Returns
        -------
        Estimates
            Two curves, labelled "untreated" and "treated".
        """
        return curve_estimates(
            lambda points: responses.potential_outcomes(self._fit, points, at), u, follows_data=False
        )

    def expected_outcome(self, p: Any = None, at: Any = None) -> Estimates:
        """Estimate the mean outcome given the propensity score, E[Y | P = p], whose slope is the MTE.

        Parameters
        ----------
        p : array_like, optional
            Propensity scores. By default a grid over the common support.
        at : dict or frame, optional
            As for `mte`.

        Returns
        -------
        Estimates
            A row for each score, and for each row of `at`.
        """
        return curve_estimates(lambda points: responses.expected_outcome(self._fit, points, at), p, follows_data=False)

    def effects(self, at: Any = None, *, on_support: bool = False, by: str | None = None) -> Estimates:
        """Estimate the ATE, TT, TUT, sorting_gain (TT − ATE), selection_bias (OLS − TT), OLS, IV and MPRTE.

        IV is what the fitted MTE implies for two-stage least squares on the score, and tables print the sample's own
        2SLS under it. MPRTE is for an additive shift in the score.

        Parameters
        ----------
        at : dict or frame, optional
            As for `mte`.
        on_support : bool
            If True, give only the ATE, TT and TUT, with their weights cut to the common support and rescaled. These
            are different parameters, and their labels say so.
        by : str, optional
            A column of the data. The rows are then repeated for each of its groups, which vary slowest. They average
            this fit's MTE over the group's own people, and OLS and IV are the regressions within the group.

        Returns
        -------
        Estimates
            Rows that put more than 1% of their weight outside the common support are flagged; ``.details`` has the
            shares.
        """
        table = effects.effects_on_support if on_support else effects.effects
        return Estimates(table(self._fit, at, by))

    def late(self, u0: float, u1: float, at: Any = None) -> Estimates:
        """Estimate the local average treatment effect on those whose resistance lies in an interval.

        Parameters
        ----------
        u0, u1 : float
            The ends of the interval, from 0 to 1.
        at : dict or frame, optional
            As for `mte`.

        Returns
        -------
        Estimates
            The row "LATE".
        """
        return Estimates(effects.late(self._fit, u0, u1, at))

    def iv(self, instrument: Any = None, at: Any = None) -> Estimates:
        """Compute what linear IV estimates with an instrument, according to the fitted MTE.

        Parameters
        ----------
        instrument : str or array_like, optional
            A column's name, its values, or terms of a formula such as ``"C(judge) + z"``. By default the score.
        at : dict or frame, optional
            As for `mte`.

        Returns
        -------
        Estimates
            The row "IV".
        """
        return Estimates(effects.iv(self._fit, instrument, at))

    def prte(self, policy: Any, at: Any = None, *, per: Literal["mover", "person"] = "mover") -> Estimates:
        """Estimate the policy-relevant treatment effect: the mean gain per person that a policy moves into treatment.

        Parameters
        ----------
        policy : callable, frame or array_like
            A function that takes the sample's data and returns them changed, such data themselves, or each
            person's new score.
        at : dict or frame, optional
            As for `mte`.
        per : {"mover", "person"}
            "person" gives the change in the mean outcome, which exists even if moves in and out cancel.

        Returns
        -------
        Estimates
            The row "PRTE", or "Per person". ``.details`` has the net share moved, and the shares moved in and out.
        """
        return Estimates(effects.prte(self._fit, read_policy(self._fit, policy), at, per))

    def mprte(self, shift: str = "additive", at: Any = None) -> Estimates:
        """Estimate the marginal policy-relevant treatment effect, which is the limit of `prte` as a policy shrinks.

        Parameters
        ----------
        shift : str
            "additive" for P + ε, "proportional" for P(1 + ε), or the name of a variable z for z + ε.
        at : dict or frame, optional
            As for `mte`.

        Returns
        -------
        Estimates
            The row "MPRTE".
        """
        return Estimates(effects.mprte(self._fit, read_shift(self._fit, shift), at))

    def weights(
        self,
        u: Any = None,
        *,
        at: Any = None,
        policy: Any = None,
        instrument: Any = None,
        per: Literal["mover", "person"] = "mover",
    ) -> pd.DataFrame:
        """Return the weight that each treatment parameter puts on the MTE at each u, averaged over people.

        An effect is the integral of `mte` against its weights only if `at` gives every covariate that changes the
        gain. There is a warning if it leaves out one in ``varying=``.

        Parameters
        ----------
        u : array_like, optional
            Resistances to treatment. By default a grid on [0, 1].
        at : dict or frame, optional
            As for `mte`, with one row.
        policy : callable, frame or array_like, optional
            As for `prte`. It adds the column PRTE.
        instrument : str or array_like, optional
            As for `iv`.
        per : {"mover", "person"}
            As for `prte`. Weights per person integrate to the net share moved.

        Returns
        -------
        pandas.DataFrame
            A column for each parameter. All but OLS integrate to one. OLS needs ``approach="separate"``, and a
            fit without ``varying=``.
        """
        frame = weights(self._fit, u, at, policy, instrument, per)
        warn_if_curves_differ(self._fit, at)
        return frame

    def test_linearity(self) -> HypothesisTest:
        """Test that E[Y | P] is linear in P: that the MTE is flat, so that all treatment parameters coincide.

        Returns
        -------
        HypothesisTest
            Under ``varying=``, ``.details`` has the test of the curve at the means, and of each covariate's part.
        """
        return flat_mte_test(self._fit)

    def test_index_sufficiency(self, by: Any, *, of: Literal["mean", "distribution"] = "mean") -> HypothesisTest:
        """Test that, given the score and the treatment, a variable does not shift outcomes.

        Parameters
        ----------
        by : str or array_like
            A column's name, or its values. Each value makes a group. A variable with more than five values is split
            at its median.
        of : {"mean", "distribution"}
            "distribution" also compares the spread and the shape of the outcomes.

        Returns
        -------
        HypothesisTest
            ``.details`` has the test at eight scores, or for a distribution, those of its mean and its shape.
        """
        return index_sufficiency(self._fit, by, of)

    def test_monotonicity(self, *, lower: float | None = None, p: Any = None) -> HypothesisTest:
        """Test that E[(Y − lower)D | P] rises with P and E[(Y − lower)(1 − D) | P] falls.

        Parameters
        ----------
        lower : float, optional
            A lower bound on the potential outcomes. By default the smallest outcome observed.
        p : array_like, optional
            The scores to test at, within the common support.

        Returns
        -------
        HypothesisTest
            ``.details`` has both slopes and their t statistics at each score.
        """
        return diagnostics.monotonicity_test(self._fit, lower, p)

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
        """Return a table of the treatment effects, coefficients, tests and notes.

        Parameters
        ----------
        alpha : float
            The significance level, so that 0.05 gives 95% intervals.
        all_coefficients : bool
            Show every coefficient. By default, many controls are folded into one note.

        Returns
        -------
        Table
        """
        return summarize(self._fit, alpha, all_coefficients)

    def plot(self, *, alpha: float = 0.05, uniform: bool = False, labels: Mapping[Any, str] | None = None) -> Figure:
        """Draw the MTE, the mean outcomes, the weights and the scores.

        Parameters
        ----------
        alpha, uniform
            As for `Estimates.summary_frame`.
        labels : dict, optional
            New words for any label of an axis or entry of a legend, by the old ones.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return relabel(plots.plot_overview(self._fit, alpha, uniform), labels)

    def plot_weights(
        self,
        ax: Axes | None = None,
        *,
        parameters: Sequence[str] = plots.DEFAULT_PARAMETERS,
        policy: Any = None,
        per: Literal["mover", "person"] = "mover",
        mte: bool = False,
        at: Any = None,
    ) -> Axes:
        """Draw the weights that some treatment parameters put on the MTE.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        parameters : list of str
            Columns of `weights`.
        policy : callable, frame, array_like or dict, optional
            A policy as for `prte`, or a dict of several by name. Their weights are drawn too.
        per : {"mover", "person"}
            As for `weights`.
        mte : bool
            Whether to draw the MTE over the weights, against a second axis on the right.
        at : dict or frame, optional
            As for `weights`. It applies to the MTE too.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.plot_weights(self._fit, ax, parameters, policy, per, mte, at)

    def plot_propensity(self, ax: Axes | None = None) -> Axes:
        """Draw the propensity scores of the treated and the untreated, hatched outside their common support.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.plot_propensity(self._fit, ax)

    def _headline_effects(self) -> tuple[list[Quantity], list[str]]:
        """Return the effects that lead the summary."""
        return [summary_effects(self._fit)], []

    def _safest_report(self) -> str:
        """Return the words that name the fit's 2SLS estimate and the bounds, neither of which needs a curve."""
        bounds = "" if self._fit.sampling.instruments else ", with model.bounds() for the ATE, TT and TUT"
        return describe_linear_iv(self.linear_iv) + bounds
