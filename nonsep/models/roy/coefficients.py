"""The reported coefficients of the extended Roy model, as functions of its parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nonsep._typing import Array
from nonsep.models.redundancy import Reported
from nonsep.models.roy.estimator import State, ThreeStages


@dataclass(frozen=True, eq=False)
class Coefficients:
    """`positions` index ζ, β₀, β₁ and (δ, γ) laid end to end."""

    labels: list[tuple[str, str]]
    positions: Array
    shift: Array
    exclude: int | None

    @classmethod
    def of(cls, reported: Reported, stages: ThreeStages) -> Coefficients:
        design = stages.problem.choice.design
        named = dict(zip(reported.labels, reported.positions.tolist(), strict=True))
        equations = {"choice": named}
        for k, sector in enumerate(stages.sectors):
            own = set(sector.sources.tolist())
            equations[f"sector{k}"] = {label: i for label, i in named.items() if i in own}
        equations["nonpecuniary"] = {"Intercept": 0, **named}
        labels = [(name, label) for name, columns in equations.items() for label in columns]
        positions = [k * design.width + i for k, columns in enumerate(equations.values()) for i in columns.values()]
        return cls(labels, np.array(positions), design.shift, stages.problem.exclude)

    def values(self, state: State) -> Array:
        table = np.array([state.choice.coef, *state.betas, state.gamma])
        if self.exclude is not None:
            table[3, self.exclude] = 0
        return np.where(state.lost, np.nan, table).ravel()[self.positions]

    def loading(self, state: State, loading: Array) -> Array:
        """From the loading of `State.vector` on the scores to that of the coefficients."""
        zeta, beta0, beta1 = np.split(loading[len(state.choice.link.params) : -2].copy(), 3)
        zeta[0] -= self.shift @ zeta
        gamma = beta1 - beta0 + state.alpha * zeta + np.outer(state.choice.coef, loading[-1])
        gamma[0] += loading[-2]
        if self.exclude is not None:
            gamma[self.exclude] = 0
        return np.vstack([zeta, beta0, beta1, gamma])[self.positions]
