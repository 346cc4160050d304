"""A fitted extended Roy model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import Caution
from nonsep.formula.frame import Frame
from nonsep.inference.estimates import Estimates, Presentation
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.influence import Influence
from nonsep.inference.uncertainty import PLAIN, Linearized, both
from nonsep.models.points import read_numbers
from nonsep.models.prediction import Predicting
from nonsep.models.roy import answers, checks, summary
from nonsep.models.roy.coefficients import Coefficients
from nonsep.models.roy.estimator import State, ThreeStages
from nonsep.models.selection.results import ChoiceResults
from nonsep.models.selection.stage import ChoiceStage
from nonsep.report.table import Table
from nonsep.smoothing.design import Design


@dataclass(frozen=True, eq=False, repr=False)
class ExtendedRoyResults(Predicting):
    """What `ExtendedRoy.fit` returns. It has the names that all results share.

    `fittedvalues` and `predict` give mean earnings in the sector that each person chose. Methods that return
    bounds give `lower` and `upper`, and an interval `ci_lower` to `ci_upper` of level 1 − `alpha` around them.
    """

    _stage: ChoiceStage
    _strength: dict[str, HypothesisTest]
    _stages: ThreeStages
    _reported: Coefficients

    @cached_property
    def first_stage(self) -> ChoiceResults:
        """The choice equation."""
        return ChoiceResults.of(self, self._stage, self._strength)

    @property
    def order(self) -> tuple[int, int]:
        """The order of the series in each sector."""
        return self._stages.sectors[0].order, self._stages.sectors[1].order

    @property
    def bandwidth(self) -> float:
        """The third stage's bandwidth."""
        return self._stages.third.bandwidth

    def equation(self, name: str) -> Estimates:
        """The coefficients of "choice" (ζ), "sector0", "sector1" or "nonpecuniary" (δ as `Intercept`, and γ).

        Earnings have no intercepts: those are identified only where everyone makes the same choice.
        """
        return self._equation(name)

    def index_scale(self) -> Estimates:
        """α, which turns the index into earnings: γ = β₁ − β₀ + αζ. The model implies that it is negative."""
        return self._estimates(
            pd.Index(["alpha"]),
            lambda state, _: both(np.array([state.alpha])),
            lambda: self._influence.of_rows(np.array([-1])),
            Presentation("Scale of the index"),
        )

    def nonpecuniary(self) -> pd.Series:
        """Each person's non-pecuniary cost of sector 1, G = δ + X′γ. A negative one is a taste for that sector."""
        return self._by_row(self._design.predict(self._state.gamma))

    def returns_cdf(
        self, at: Any = None, *, treated: bool = False, alpha: float = 0.05, uniform: bool = False
    ) -> pd.DataFrame:
        """Bounds on the distribution function of the ex ante return E[Y₁ − Y₀ | X, η].

        Parameters
        ----------
        at : array_like, optional
            Values of the return. By default a grid over its distribution.
        treated : bool
            Among those who chose sector 1.
        alpha : float
        uniform : bool
            A band that holds at all points at once.
        """
        return answers.cdf(self, at, treated, alpha, uniform)

    def returns_quantiles(
        self, q: Any = (0.25, 0.5, 0.75), *, treated: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Bounds on quantiles of the ex ante return, beside the same quantiles of G in the column `nonpecuniary`."""
        return answers.quantiles(self, q, treated, alpha)

    def mean_return_bounds(
        self, *, limits: tuple[float, float] | None = None, negligible: float = 0.001, alpha: float | None = None
    ) -> pd.Series:
        """Bounds on the mean return. A bound is infinite if some of that tail of η lies beyond what choices reveal.

        Parameters
        ----------
        limits : pair of floats, optional
            The smallest and largest return that anyone can have, which make the bounds finite.
        negligible : float
            Without `limits`, an unrevealed tail with no more than this probability is placed at the end of the
            revealed range.
        alpha : float, optional
            Add `ci_lower` and `ci_upper`.
        """
        return answers.mean_bounds(self, limits, negligible, alpha)

    def participation(
        self, nonpecuniary: Any = None, *, earnings0: float = 0.0, earnings1: float = 0.0, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Bounds on the share who would choose sector 1: a row "Baseline", and one for each counterfactual.

        Parameters
        ----------
        nonpecuniary : float, list, array_like or dict, optional
            G: one number for everyone (0 removes it), a list of such numbers, a value for each person, or a dict of
            these by name. By default people keep their own.
        earnings0, earnings1 : float
            Added to everyone's expected earnings in that sector.
        alpha : float
        """
        gain = float(np.diff(read_numbers([earnings0, earnings1], "earnings0 and earnings1"))[0])
        return answers.participation(self, nonpecuniary, gain, alpha)

    def mte(self, u: Any = None, at: Any = None) -> Estimates:
        """The implied marginal treatment effect, for `u` within the range of the scores, at mean covariates or `at`."""
        return answers.mte(self, u, at)

    def test_monotonicity(self) -> HypothesisTest:
        """Test that the estimated distribution of η is increasing, from the slope of P(D = 1) in the index."""
        return checks.monotonicity(self._stages, self._sampling, self._df[1])

    def summary(self, alpha: float = 0.05) -> Table:
        """The fit as a `Table`: the index, both sectors' earnings, the non-pecuniary component and notes."""
        return summary.summarize(self, alpha)

    def plot_returns(self, ax: Any = None, *, treated: bool = False, alpha: float = 0.05, uniform: bool = False) -> Any:
        """Draw the bounds of `returns_cdf` with their band. Returns the axes."""
        return summary.plot_returns(self, ax, treated, alpha, uniform)

    def plot(self, *, alpha: float = 0.05, uniform: bool = False) -> Any:
        """Draw the distribution of returns for everyone and the treated, the MTE, and G. Returns the figure."""
        return summary.overview(self, alpha, uniform)

    @cached_property
    def _doubts(self) -> list[str]:
        note = "α is not clearly negative, so distributions of returns are unreliable. exclude= would sharpen it."
        return [Caution(note)] * bool(self._state.alpha < 0 < self.index_scale().conf_int().iloc[0, 1])

    @property
    def _design(self) -> Design:
        return self._stage.equation.design

    @cached_property
    def _influence(self) -> Influence:
        return self._stages.influence(self._sampling)

    @property
    def _state(self) -> State:
        return self._stages.state

    @property
    def _labels(self) -> Sequence[tuple[str, str]]:
        return self._reported.labels

    def _coefficient_values(self, state: State) -> Array:
        return self._reported.values(state)

    def _coefficient_influence(self) -> Linearized:
        loading = self._reported.loading(self._state, self._influence.loading[PLAIN])
        return Linearized(self._sampling, {self._influence.scores: both(loading)})

    def _refit(self) -> Callable[[Array], State]:
        return self._stages.refit

    @property
    def _edf(self) -> float:
        return sum(sector.fit.edf for sector in self._stages.sectors)

    @property
    def _includes(self) -> str:
        return "all three stages"

    @cached_property
    def _fitted(self) -> Array:
        return self._stages.fitted()

    @property
    def _inputs(self) -> Iterable[str]:
        return self._stage.spec.inputs | self._model._vocabulary.variables[self._model._treatment].inputs

    def _predict(self, frame: Frame) -> Array:
        return self._stages.predict(self._stage.design(frame), self._model._treatment_in(frame))
