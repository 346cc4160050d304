"""The first stage as results of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import check_choice
from nonsep.inference.estimates import Estimates
from nonsep.inference.uncertainty import Linearized
from nonsep.models.gam import summary
from nonsep.models.gam.estimator import State
from nonsep.models.gam.results import GAMResults
from nonsep.models.redundancy import redundancy_notes
from nonsep.models.results import Results
from nonsep.models.summary import assemble, coefficient_section
from nonsep.report.cells import Section, count, number
from nonsep.report.table import Table

if TYPE_CHECKING:
    from nonsep.models.control_function.results import ControlFunctionResults


@dataclass(frozen=True, eq=False, repr=False)
class FirstStageResults(GAMResults):
    """The regression of an endogenous regressor on its instruments and controls. It has all that `GAMResults` has."""

    _diagnostics: pd.DataFrame

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The strength of the excluded instruments, with a row for each endogenous regressor.

        `f_stat` and `f_pvalue` are classical; `f_robust` and Montiel Olea and Pflueger's `f_effective` allow for
        heteroskedasticity and any clusters. With several regressors, `f_conditional` (Sanderson and Windmeijer)
        and `cragg_donald` judge them jointly. `stock_yogo_10` to `stock_yogo_25` are the values that
        `cragg_donald` must exceed for a 5% test to have at most that size. Splines count as unpenalized.
        """
        return self._diagnostics.copy()

    def summary(self, alpha: float = 0.05) -> Table:
        """The first stage as a `Table`, with the strength of its instruments."""
        return summary.summarize(
            self,
            "First-Stage Regression Results",
            alpha,
            (),
            [strength_section(self._diagnostics)],
            stock_yogo_note(self._diagnostics),
        )

    @property
    def _footer(self) -> dict[str, Any]:
        return {**super()._footer, **strength_footer(self._diagnostics)}


@dataclass(frozen=True, eq=False, repr=False)
class JointFirstStageResults(Results):
    """Several first stages. `params` are labelled ``regressor.term``, and ``[regressor]`` gives one in full."""

    _stages: dict[str, FirstStageResults]

    def __getitem__(self, name: str) -> FirstStageResults:
        check_choice("endogenous regressor", name, self._stages)
        return self._stages[name]

    def equation(self, name: str) -> Estimates:
        """One regressor's first-stage coefficients."""
        return self._equation(name)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """As `FirstStageResults.diagnostics`."""
        return pd.concat([stage.diagnostics for stage in self._stages.values()])

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """A column for each regressor."""
        return pd.DataFrame({name: stage.fittedvalues for name, stage in self._stages.items()})

    @property
    def resid(self) -> pd.DataFrame:
        """A column for each regressor."""
        return pd.DataFrame({name: stage.resid for name, stage in self._stages.items()})

    def predict(self, data: Any = None) -> pd.DataFrame:
        """A column for each regressor."""
        return pd.DataFrame({name: stage.predict(data) for name, stage in self._stages.items()})

    def summary(self, alpha: float = 0.05) -> Table:
        """The first stages as a `Table`, with the strength of their instruments."""
        sections = [coefficient_section(self, self._equation(name), alpha, name) for name in self._stages]
        sections.append(strength_section(self.diagnostics))
        return assemble(
            self, "First-Stage Regression Results", [], [], sections, stock_yogo_note(self.diagnostics), alpha
        )

    @property
    def _state(self) -> list[State]:
        return [stage._state for stage in self._stages.values()]

    @property
    def _labels(self) -> Sequence[tuple[str, str]]:
        return [(name, term) for name, stage in self._stages.items() for _, term in stage._labels]

    def _coefficient_values(self, state: list[State]) -> Array:
        return np.concatenate([s._coefficient_values(own) for s, own in zip(self._stages.values(), state, strict=True)])

    def _coefficient_influence(self) -> Linearized:
        loadings, names = {}, np.array([name for name, _ in self._labels])
        for name, stage in self._stages.items():
            ((scores, own),) = stage._coefficient_influence().loadings.items()
            loadings[scores] = np.zeros((2, len(names), own.shape[2]))
            loadings[scores][:, names == name] = own
        return Linearized(self._sampling, loadings)

    def _refit(self) -> Callable[[Array], list[State]]:
        refits = [stage._refit() for stage in self._stages.values()]
        return lambda weights: [refit(weights) for refit in refits]

    @property
    def _edf(self) -> float:
        return max(stage.edf for stage in self._stages.values())


def first_stage_of(results: ControlFunctionResults) -> FirstStageResults | JointFirstStageResults:
    model, first, draws = results._model, results._first, results._draws
    assert first
    if draws and draws.resampler.plan.kind == "wild":
        draws = None

    stages = {}
    for regressor, stage in zip(model._roles.endogenous, model._stages, strict=True):
        name, key = regressor.expr.label, regressor.key
        regression = first.regressions[key]
        notes = (
            *results._shared_notes,
            *stage.spec.notes,
            *redundancy_notes(stage.spec, regression.design, regression.fit),
        )
        stages[name] = FirstStageResults(
            model._explaining(name, regression.y),
            results._sampling,
            draws and draws.map(partial(_stage_state, key)),
            (*notes, *first.notes),
            stage.spec,
            regression,
            model._sample.frame,
            first.diagnostics.loc[[name]],
        )
    if len(stages) == 1:
        return stages[name]
    joint = draws and draws.map(lambda state: [_stage_state(key, state) for key in state.stages])
    notes = tuple(note for stage in stages.values() for note in stage.notes)
    return JointFirstStageResults(
        model._explaining(", ".join(stages), model._y), results._sampling, joint, notes, stages
    )


def _stage_state(key: str, state: State) -> State:
    return State(state.stages[key], {})


def strength_section(diagnostics: pd.DataFrame) -> Section:
    columns = {"F": "f_stat", "robust F": "f_robust", "effective F": "f_effective"}
    if not np.allclose(diagnostics["f_conditional"], diagnostics["f_stat"]):
        columns["conditional F"] = "f_conditional"
    body = [
        [
            str(name),
            count(row.instruments),
            *(number(row[c], 2) for c in columns.values()),
            number(row.partial_rsquared),
        ]
        for name, row in diagnostics.iterrows()
    ]
    return Section([["First stage", "instruments", *columns, "partial R²"]], body)


def stock_yogo_note(diagnostics: pd.DataFrame) -> list[str]:
    row = diagnostics.iloc[0]
    critical = (
        f"; Stock and Yogo's critical values are {row.stock_yogo_10:.2f} for a 5% test of size at most 10%, and "
        f"{row.stock_yogo_15:.2f} for 15%"
    )
    return [
        f"The Cragg-Donald statistic is {row.cragg_donald:.2f}{critical if np.isfinite(row.stock_yogo_10) else ''}."
    ]


def strength_footer(diagnostics: pd.DataFrame) -> dict[str, float]:
    """The classical F that papers quote, for the weakest regressor."""
    return {"First-stage F": float(diagnostics["f_conditional"].min())}
