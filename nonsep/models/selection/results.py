"""The choice equation as results of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.choice.fit import Choice
from nonsep.errors import NonsepError, announce, listing
from nonsep.formula.frame import Frame
from nonsep.inference.estimates import Estimates, Presentation
from nonsep.inference.hypothesis import HypothesisTest, tests_section
from nonsep.inference.influence import Influence, of_deviations
from nonsep.inference.uncertainty import Linearized, both
from nonsep.models.points import broadcast, few_values, nudge, regressors, require_slope
from nonsep.models.prediction import Predicting
from nonsep.models.redundancy import extrapolation_notes
from nonsep.models.results import Results
from nonsep.models.selection.stage import ChoiceStage
from nonsep.models.summary import MOST_LEVELS_SHOWN, assemble, coefficient_section
from nonsep.report.cells import count, number
from nonsep.report.table import Table
from nonsep.smoothing.design import Design

NAMES = {
    "probit": "Probit",
    "logit": "Logit",
    "linear": "Linear",
    "klein-spady": "Klein-Spady",
    "mixture": "Mixture of probits",
}


@dataclass(frozen=True, eq=False, repr=False)
class ChoiceResults(Predicting):
    """The choice equation of `MTE` or `ExtendedRoy`. Its `fittedvalues` are the propensity scores."""

    _stage: ChoiceStage
    _strength: dict[str, HypothesisTest]
    _joint: Influence | None = None  # where the equation was estimated together with the outcomes

    @classmethod
    def of(
        cls, results: Results, stage: ChoiceStage, strength: dict[str, HypothesisTest], joint: Influence | None = None
    ) -> ChoiceResults:
        """The first stage of `results`, whose states each have a `choice`."""
        model = results._model._explaining(results._model._treatment.label, stage.equation.treated)
        draws = results._draws and results._draws.map(lambda state: state.choice)
        return cls(
            model, results._sampling, draws, (*results._model._vocabulary.notes, *stage.notes), stage, strength, joint
        )

    @property
    def llf(self) -> float:
        """The log-likelihood; for Klein-Spady, the leave-one-out one. The linear model has none."""
        if np.isnan(self._stage.equation.fit.llf):
            raise AttributeError("The linear probability model has no likelihood.")
        return self._stage.equation.fit.llf

    @property
    def aic(self) -> float:
        """``-2 * llf`` plus twice the number of parameters."""
        return -2 * self.llf + 2 * self._edf

    @property
    def bandwidth(self) -> float | None:
        """Klein-Spady's bandwidth, in the units of the index."""
        return self._stage.equation.fit.bandwidth

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The Wald test of the excluded variables in the probit (or logit, or linear model), and its F form."""
        rows = {name: [t.statistic / t.df, t.statistic, t.df, t.pvalue] for name, t in self._strength.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["f_stat", "chi2", "instruments", "pvalue"])

    def marginal_effects(self, *, dummy: bool = False) -> Estimates:
        """The average marginal effect of each variable on the probability of treatment.

        A variable moves through all its terms, squares and interactions included. A categorical one is compared
        with its first level.

        Parameters
        ----------
        dummy : bool
            For a 0/1 column, give the change from 0 to 1 in place of the derivative, as in statsmodels.
        """
        contrasts = list(self._contrasts(dummy))
        names = {name for name, _, _ in contrasts}
        if not contrasts:
            raise NonsepError("The choice equation has no variable with a marginal effect.")

        def changes(choice: Choice) -> Iterator[tuple[Array, list[tuple[float, Design]]]]:
            for _, _, frames in contrasts:
                designs = [(sign, self._stage.design(frame())) for sign, frame in frames]
                yield sum(sign * choice.score(design) for sign, design in designs), designs  # type: ignore[misc]

        def value(choice: Choice, weights: Array) -> Array:
            return both(np.array([np.average(change, weights=weights) for change, _ in changes(choice)]))

        def influence() -> Linearized:
            choice, weights = self._state, self._sampling.weights / self.nobs
            deviations, gradients = [], []
            for change, designs in changes(choice):
                deviations.append((change - weights @ change) / self.nobs)
                gradients.append(sum(sign * choice.total_gradient(design, weights) for sign, design in designs))
            return self._of_parameters(np.array(gradients)).plus(of_deviations(self._sampling, np.array(deviations)))

        skipped = [name for name in regressors(self._stage.spec, self._model._sample.frame) if name not in names]
        notes = (f"Left out, for having many levels or entering only through a step: {listing(skipped)}.",) * bool(
            skipped
        )
        shown = Presentation("Marginal effect", f"Average marginal effects on P({self._model.endog_names} = 1)", notes)
        return self._estimates(pd.Index([label for _, label, _ in contrasts]), value, influence, shown, reweight=True)

    def summary(self, alpha: float = 0.05) -> Table:
        """The choice equation as a `Table`."""
        equation = self._stage.equation
        right = [("No. Treated", count(equation.treated.sum()))]
        right += [] if equation.kind == "linear" else [("Log-Likelihood", number(self.llf, 3))]
        right += [("Bandwidth", number(self.bandwidth))] if self.bandwidth else []
        tests = {f"Instruments for {name} have no effect": test for name, test in self._strength.items()}
        sections = [coefficient_section(self, self._coefficients, alpha), tests_section(tests, "Null hypothesis")]
        return assemble(self, "Choice Equation Results", [("Model", NAMES[equation.kind])], right, sections, [], alpha)

    def _contrasts(self, dummy: bool) -> Iterator[tuple[str, str, list[tuple[float, Callable[[], Frame]]]]]:
        """For each effect: its column, its label, and altered samples with the signs to add their scores by."""
        frame, spec = self._model._sample.frame, self._stage.spec
        stepwise = {n for t in spec.terms for p in t.parts if getattr(p.variable, "levels", None) for n in p.inputs}

        def as_in_row(name: str, row: int) -> Callable[[], Frame]:
            return lambda: frame.assign(broadcast(frame.take([row], [name]), 0, frame.n))

        def moved(name: str, step: float) -> Callable[[], Frame]:
            return lambda: frame.assign({name: frame.columns[name].values + step})

        for name in regressors(spec, frame):
            column = frame.columns[name]
            found = few_values(column.codes, MOST_LEVELS_SHOWN)
            if found is not None and (name in stepwise or (dummy and found.tolist() == [0, 1])):
                base, *others = (int((column.codes == code).argmax()) for code in found)
                for row in others:
                    level = f"{column.values[row]:g}" if column.is_numeric else column.values[row]
                    label = f"{name}[T.{level}]" if name in stepwise else name
                    yield name, label, [(1.0, as_in_row(name, row)), (-1.0, as_in_row(name, base))]
            elif name not in stepwise:
                h = float(nudge({name: 1.0}, frame, {name: column.values.min()}))
                require_slope(spec, frame, name, h)
                yield name, name, [(0.5 / h, moved(name, h)), (-0.5 / h, moved(name, -h))]

    @cached_property
    def _influence(self) -> Influence:
        return self._joint or self._stage.equation.influence(self._sampling)

    def _of_parameters(self, functional: Array) -> Linearized:
        return self._influence.of_step(0, functional)

    @property
    def _state(self) -> Choice:
        return self._stage.equation.fit.choice

    @property
    def _labels(self) -> Sequence[tuple[str, str]]:
        return [("", label) for label in self._stage.reported.labels]

    def _coefficient_values(self, state: Choice) -> Array:
        return self._stage.values(state)

    def _coefficient_influence(self) -> Linearized:
        return self._of_parameters(self._stage.equation.coefficient_map(self._stage.reported.positions))

    def _refit(self) -> Callable[[Array], Any]:
        if self._joint:
            raise NonsepError(
                "This equation was estimated jointly. Bootstrap the whole model, and take its first_stage."
            )
        equation = replace(self._stage.equation, design=self._stage.equation.design.stored())
        return lambda weights: equation.refit(weights).choice

    @property
    def _edf(self) -> float:
        return self._stage.equation.fit.count

    @cached_property
    def _fitted(self) -> Array:
        return self._state.score(self._stage.equation.design)

    @property
    def _inputs(self) -> Iterable[str]:
        return self._stage.spec.inputs

    def _predict(self, frame: Frame) -> Array:
        design = self._stage.design(frame)
        announce(extrapolation_notes(self._stage.spec, frame, design, self._stage.equation.linear.solution))
        return self._state.score(design)
