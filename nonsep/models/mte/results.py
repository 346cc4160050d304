"""A fitted model of marginal treatment effects."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import IdentificationError, NonsepError, announce
from nonsep.formula.frame import Frame
from nonsep.formula.spec import DesignSpec
from nonsep.inference.estimates import Estimates
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.influence import Influence
from nonsep.inference.uncertainty import Linearized
from nonsep.models.mte import answers, checks, summary
from nonsep.models.mte.coefficients import Coefficients
from nonsep.models.mte.curves import spline_curves
from nonsep.models.mte.effects import Population
from nonsep.models.mte.estimator import LeastSquares, State
from nonsep.models.mte.layout import GAIN, TREATED, UNTREATED, Layout
from nonsep.models.mte.local import Local
from nonsep.models.mte.policy import read_policy, read_shift
from nonsep.models.mte.support import Support
from nonsep.models.mte.switching import Switching
from nonsep.models.prediction import Predicting
from nonsep.models.redundancy import extrapolation_notes
from nonsep.models.selection.results import ChoiceResults
from nonsep.models.selection.stage import ChoiceStage
from nonsep.report.table import Table

_ANCILLARY = [(equation, name) for equation in ("untreated", "treated") for name in ("sigma", "rho")]


@dataclass(frozen=True, eq=False, repr=False)
class MTEResults(Predicting):
    """What `MTE.fit` returns. It has the names that all results share.

    Wherever a method takes `at`, that is a dict or a frame of covariate values. Everyone's covariates are set to
    them, while the instruments, and any covariates left out, keep their values in the sample.
    """

    _method: str
    _spec: DesignSpec
    _stage: ChoiceStage
    _strength: dict[str, HypothesisTest]
    _estimator: LeastSquares | Local | Switching
    _reported: Coefficients
    _support: Support

    @cached_property
    def first_stage(self) -> ChoiceResults:
        """The choice equation, with `marginal_effects()`. Under maximum likelihood it is the joint estimate."""
        if not isinstance(self._estimator, Switching):
            return ChoiceResults.of(self, self._stage, self._strength)
        equation, treated = self._stage.equation, self._model._treated
        llf = float(self._sampling.weights @ np.log(np.where(treated, self._score, 1 - self._score)))
        joint = replace(equation, fit=replace(equation.fit, choice=self._state.choice, llf=llf))
        return ChoiceResults.of(self, replace(self._stage, equation=joint), self._strength, self._influence)

    @property
    def propensity(self) -> pd.Series:
        """Each person's estimated probability of treatment."""
        return self._by_row(self._score)

    @property
    def support(self) -> tuple[float, float]:
        """The range of scores that both the treated and the untreated have, after any trimming."""
        return self._support.low, self._support.high

    @property
    def bandwidth(self) -> float | None:
        """The bandwidth of ``method="local"``."""
        return self._estimator.bandwidth if isinstance(self._estimator, Local) else None

    @property
    def llf(self) -> float:
        """The log-likelihood of ``method="normal"``."""
        if not isinstance(self._estimator, Switching):
            raise AttributeError("Only method='normal' has a likelihood. That of the choice is first_stage.llf.")
        return self._estimator.llf

    @property
    def aic(self) -> float:
        """``-2 * llf`` plus twice the number of parameters."""
        return -2 * self.llf + 2 * self._edf

    def equation(self, name: str) -> Estimates:
        """The coefficients of "choice", "untreated" or "treated". Under local IV, a parametric curve is in "gain"."""
        return self._equation(name)

    def mte(self, u: Any = None, at: Any = None) -> Estimates:
        """The marginal treatment effect at resistances `u`, by default over the common support at mean covariates."""
        return answers.curve(
            self,
            "MTE",
            "Marginal treatment effect",
            u,
            at,
            {"": lambda u: [(GAIN, 1.0, self._layout.curves.functions(u))]},
        )

    def potential_outcomes(self, u: Any = None, at: Any = None) -> Estimates:
        """E[Y₀ | u] and E[Y₁ | u], labelled "untreated" and "treated". They need ``approach="separate"``."""
        if not self._layout.separate:
            raise IdentificationError(
                "Local IV identifies the gain alone. For each outcome, fit with approach='separate'."
            )
        functions = self._layout.curves.functions
        curves = {
            "untreated": lambda u: [(UNTREATED, 1.0, functions(u))],
            "treated": lambda u: [(TREATED, 1.0, functions(u))],
        }
        return answers.curve(self, f"Mean of {self._model.endog_names}", "Potential outcomes", u, at, curves)

    def expected_outcome(self, p: Any = None, at: Any = None) -> Estimates:
        """E[Y | P = p], whose slope is the MTE."""
        integral = self._layout.curves.integral
        curves = {"": lambda p: [(UNTREATED, 1.0, 0 * integral(p)), (GAIN, p, integral(p))]}
        return answers.curve(
            self, f"E[{self._model.endog_names} | P]", "Mean outcome given the score", p, at, curves, "P"
        )

    def effects(self, at: Any = None, *, on_support: bool = False) -> Estimates:
        """ATE, TT, TUT, sorting_gain (TT − ATE), selection_bias (OLS − TT), OLS, IV and MPRTE.

        IV uses the score as its instrument, and MPRTE is for an additive shift in it. Rows that put more than 1% of
        their weight outside the common support are flagged; ``.details`` has the shares.

        Parameters
        ----------
        at : dict or frame, optional
        on_support : bool
            Give in their place the ATE, TT and TUT with weights cut to the support and rescaled. These are other
            parameters, and are labelled so.
        """
        return answers.effects(self, at, on_support)

    def late(self, u0: float, u1: float, at: Any = None) -> Estimates:
        """The average effect on those whose resistance lies between `u0` and `u1`."""
        return answers.late(self, u0, u1, at)

    def iv(self, instrument: Any = None, at: Any = None) -> Estimates:
        """What linear IV estimates with an instrument (a column's name, or an array; by default the score)."""
        return answers.iv(self, self._instrument(instrument), at)

    def prte(self, policy: Any, at: Any = None) -> Estimates:
        """The policy-relevant treatment effect: the mean gain per person that a policy moves into treatment.

        ``.details`` has the net share moved, and the shares moved in and out.

        Parameters
        ----------
        policy : callable, frame or array_like
            A function that takes the sample's data and returns them changed, such data themselves, or each
            person's new score.
        at : dict or frame, optional
        """
        return answers.policy_effect(self, "PRTE", self._policy(policy), at)

    def mprte(self, shift: str = "additive", at: Any = None) -> Estimates:
        """The limit of `prte` for a small policy: P + ε ("additive"), P(1 + ε) ("proportional"), or z + ε for the
        variable that `shift` names."""
        policy = read_shift(shift, self._model._sample, self._stage, self._spec.inputs)
        return answers.policy_effect(self, "MPRTE", policy, at)

    def weights(self, u: Any = None, *, at: Any = None, policy: Any = None, instrument: Any = None) -> pd.DataFrame:
        """The weight that each parameter puts on the MTE, with a column for each, over `u` or a grid on [0, 1].

        All but OLS integrate to one. OLS needs ``approach="separate"``. `policy` adds the column PRTE, and
        `instrument` replaces the score in IV.
        """
        return answers.weights(
            self, u, at, None if policy is None else self._policy(policy), self._instrument(instrument)
        )

    def test_linearity(self) -> HypothesisTest:
        """Test that E[Y | P] is linear in P: that the MTE is flat, so that all treatment parameters coincide."""
        return checks.linearity(self._as_spline(self._layout.separate) if self._method == "local" else self)

    def test_index_sufficiency(self, by: Any) -> HypothesisTest:
        """Test that, given the score and the treatment, the variable `by` does not shift outcomes.

        `by` is a column's name or an array. It makes groups by its values, or if it has more than five, by its
        median. ``.details`` has the test at eight scores.
        """
        name = by if isinstance(by, str) else "the grouping"
        base = replace(self, _draws=None)._as_spline(True)._estimator
        assert isinstance(base, LeastSquares)
        return checks.index_sufficiency(base, self._sampling, self._model._sample.extra(by, name), name, self._test_df)

    def test_monotonicity(self, *, lower: float | None = None, p: Any = None) -> HypothesisTest:
        """Test that E[(Y − lower)D | P] rises with P and E[(Y − lower)(1 − D) | P] falls.

        `lower` is a lower bound on the potential outcomes, by default the smallest outcome observed. ``.details``
        has both slopes and their t statistics at the scores `p`.
        """
        return checks.monotonicity(self if self._layout.separate else self._as_spline(True), lower, p)

    def summary(self, alpha: float = 0.05) -> Table:
        """The fit as a `Table`: coefficients, treatment effects, tests and notes."""
        return summary.summarize(self, alpha)

    def plot(self, *, alpha: float = 0.05, uniform: bool = False) -> Any:
        """Draw the MTE, the weights, the scores, and the mean outcomes. Returns the figure."""
        return summary.overview(self, alpha, uniform)

    def plot_weights(
        self, ax: Any = None, *, parameters: Sequence[str] = ("ATE", "TT", "TUT", "IV"), policy: Any = None
    ) -> Any:
        """Draw some columns of `weights`, and that of a policy if one is given. Returns the axes."""
        return summary.plot_weights(self, ax, parameters, policy)

    def plot_propensity(self, ax: Any = None) -> Any:
        """Draw the scores of the treated and the untreated, hatched outside their common support. Returns the axes."""
        return summary.plot_propensity(self, ax)

    @property
    def _layout(self) -> Layout:
        return self._estimator.problem.layout

    @cached_property
    def _score(self) -> Array:
        return self._state.choice.score(self._stage.equation.design)

    @cached_property
    def _influence(self) -> Influence:
        return self._estimator.influence(self._sampling)

    def _population(self, frame: Frame) -> Callable[[State, Array], Population]:
        """The people of a frame, as a function of a fit and row weights."""
        problem, layout, design = self._estimator.problem, self._layout, self._stage.equation.design
        if frame is not self._model._sample.frame:
            layout, design = layout.on(self._spec.design(frame)), self._stage.design(frame)
        return lambda state, weights: Population(problem, layout, design, state, weights)

    def _policy(self, policy: Any) -> Any:
        return read_policy(policy, self._model._sample, self._stage, self._spec.inputs, self._score)

    def _instrument(self, instrument: Any) -> Array | None:
        if instrument is None:
            return None
        column = self._model._sample.extra(instrument, "The instrument")
        if not column.is_numeric or not np.isfinite(column.values).all():
            raise NonsepError("The instrument must be a column of finite numbers.")
        return column.values

    def _as_spline(self, separate: bool) -> MTEResults:
        """The spline fit on the same score, for the tests that need one."""
        if self._method == "spline" and self._layout.separate == separate:
            return self
        problem, choice = self._estimator.problem, self._stage.equation.fit.choice
        inside = self._score[problem.inside(self._score)]
        layout = replace(self._layout, curves=spline_curves(inside.min(), inside.max()), separate=separate)
        fit = replace(
            self,
            _method="spline",
            _draws=None,
            _estimator=LeastSquares.of(replace(problem, layout=layout), self._sampling.weights, choice),
        )
        return self._like_this(fit)

    @property
    def _state(self) -> State:
        return self._estimator.state

    @cached_property
    def _order(self) -> tuple[list[tuple[str, str]], Array]:
        """The labels, grouped by equation, and where each was among the choice's, the outcomes' and the ancillary."""
        labels = [("choice", label) for label in self._stage.reported.labels] + self._reported.labels
        labels += _ANCILLARY[: len(self._state.ancillary)]
        order = np.argsort(
            [("choice", "untreated", "treated", "gain").index(name) for name, _ in labels], kind="stable"
        )
        return [labels[i] for i in order], order

    @property
    def _labels(self) -> Sequence[tuple[str, str]]:
        return self._order[0]

    def _coefficient_values(self, state: State) -> Array:
        outcomes = state.outcome.apply(self._reported.matrix, check=state is not self._state)[0]
        return np.r_[self._stage.values(state.choice), outcomes, state.ancillary][self._order[1]]

    def _coefficient_influence(self) -> Linearized:
        influence = self._influence
        choice = self._stage.equation.coefficient_map(self._stage.reported.positions) @ influence.step_loadings[0]
        loading = np.vstack([choice, self._reported.matrix @ influence.loading[0], *influence.step_loadings[1:]])
        return Linearized(self._sampling, {influence.scores: loading[None, self._order[1]]})

    def _refit(self) -> Callable[[Array], State]:
        return self._estimator.stored().refit

    @property
    def _edf(self) -> float:
        return self._estimator.edf

    @property
    def _includes(self) -> str:
        return "the estimated propensity score"

    @property
    def _footer(self) -> dict[str, Any]:
        return {**super()._footer, "First-stage F": min(t.statistic / t.df for t in self._strength.values())}

    @cached_property
    def _fitted(self) -> Array:
        return self._layout.design(self._score, self._model._treated).predict(self._state.outcome.coef[0])

    @property
    def _inputs(self) -> Iterable[str]:
        treatment = self._model._vocabulary.variables[self._model._treatment].inputs
        return self._spec.inputs | self._stage.spec.inputs | (treatment if self._layout.separate else frozenset())

    def _predict(self, frame: Frame) -> Array:
        covariates, choice = self._spec.design(frame), self._stage.design(frame)
        announce(
            extrapolation_notes(self._spec, frame, covariates) + extrapolation_notes(self._stage.spec, frame, choice)
        )
        score = self._state.choice.score(choice)
        treated = self._model._treatment_in(frame) if self._layout.separate else score
        return self._layout.on(covariates).design(score, treated).predict(self._state.outcome.coef[0])
