"""The additive regression with any first stages before it: fits, refits and influence, on arrays alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from nonsep._typing import Array, Rows
from nonsep.errors import IdentificationError
from nonsep.inference.influence import Influence, Step, linearize
from nonsep.inference.sampling import Piece, Sampling
from nonsep.models.gam.controls import Controls
from nonsep.smoothing.design import Design, Term, generated
from nonsep.smoothing.penalized import PenalizedFit, Solution, unshifted
from nonsep.smoothing.regression import regress

LEVERAGE_MATTERS = 20_000  # rows, up to which it is worth a pass to correct for it


@dataclass(frozen=True, eq=False)
class State:
    """The coefficients of the outcome equation, and of the first stage behind each generated residual."""

    outcome: Solution
    stages: Mapping[str, Solution]


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted equation. `stages` holds, by key, the regressions whose residuals are among its variables."""

    design: Design
    y: Array
    method: str
    fit: PenalizedFit
    stages: Mapping[str, Regression]

    @classmethod
    def of(
        cls, design: Design, y: Array, weights: Array, method: str, stages: Mapping[str, Regression] | None = None
    ) -> Regression:
        return cls(design, y, method, regress(design, y, weights, method), stages or {})

    @property
    def state(self) -> State:
        return State(self.fit.solution, {key: stage.fit.solution for key, stage in self.stages.items()})

    @cached_property
    def residuals(self) -> Array:
        return self.y - self.design.predict(self.fit.coef)

    def generate(self, stages: Mapping[str, Solution]) -> dict[str, Array]:
        """The first-stage residuals under these coefficients."""
        return {
            key: stage.residuals
            if stages[key] is stage.fit.solution
            else stage.y - stage.design.predict(stages[key].coef[0])
            for key, stage in self.stages.items()
        }

    def stored(self) -> Regression:
        """The same regression, laid out for refitting many times."""
        return replace(self, design=self.design.stored(), stages={k: s.stored() for k, s in self.stages.items()})

    def refit(self, weights: Array) -> State:
        """Every stage again on a resample. Knots stay where they were, so that draws share one basis."""
        stages = {key: stage.refit(weights).outcome for key, stage in self.stages.items()}
        design = self.design.regenerated(self.generate(stages)) if stages else self.design
        fit = regress(design, self.y, weights, self.method, self.fit)
        if any(generated(design.terms[i]) and not design.terms[i].factors[1:] for i in fit.free.owner[~fit.kept]):
            raise IdentificationError("The instruments did not vary in the resample.")
        return State(fit.solution, stages)

    def with_residuals(self, residuals: Array) -> Regression:
        """The same fit, with other residuals behind its standard errors."""
        regression = replace(self)
        regression.__dict__["residuals"] = residuals
        return regression

    def extended(self, term: Term, weights: Array, unpenalized: bool = False) -> Regression:
        """The regression with one more term, whose coefficients a test will look at."""
        terms = self.design.terms
        if unpenalized or self.method == "series":
            terms = tuple(replace(t, smooth=replace(t.smooth, sp=0.0)) if t.smooth else t for t in terms)
        return Regression.of(Design((*terms, term), self.design.n), self.y, weights, self.method, self.stages)

    def piece(self, rows: Rows) -> Piece:
        panel = self.design.panel(rows)
        known = self.__dict__.get("residuals")
        residual = self.y[rows] - self.design.combine(panel, self.fit.coef) if known is None else known[rows]
        return Piece(panel, residual, self._edf)

    def _leveraged(self, weights: Array, rows: Rows) -> Piece:
        """A spline follows the few points in its tails, so their residuals understate the noise. This is HC2."""
        piece = self.piece(rows)
        leverage = weights[rows] * (piece.columns.combine(self.fit.bread[0]) * piece.columns.toarray()).sum(axis=0)
        return Piece(piece.columns, piece.residual / np.sqrt(np.maximum(1 - leverage, 0.1)), edf=0)

    @cached_property
    def _edf(self) -> float:
        return self.fit.edf

    def influence(self, sampling: Sampling) -> Influence:
        """Both versions use the residuals and slopes of the reported fit, which are the less noisy."""
        design, fit = self.design, self.fit
        small = design.n <= LEVERAGE_MATTERS and not any(term.is_sparse for term in design.terms)
        leveraged = sampling.cov_type == "robust" and small and bool(fit.ridge.sizes or fit.sizes)
        controls = Controls(design, fit.coef, list(self.stages))
        # Control functions have mean zero in the population, but were centred in the sample.
        centring = (fit.bread @ (fit.moments.gram @ controls.units) - controls.units) / sampling.weights.sum()
        influence = linearize(
            sampling,
            partial(self._leveraged, sampling.weights) if leveraged else self.piece,
            fit.sensitivity,
            [Step(stage.piece, stage.fit.bread[0], stage.design.block_size) for stage in self.stages.values()],
            controls.slopes,
            (controls.summands, centring) if controls.terms else None,
            design.block_size,
        )
        return replace(influence, loading=unshifted(influence.loading, design.shift))
