"""The additive regression with any first stages before it: fits, refits and influence, on arrays alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nonsep._typing import Array, Rows
from nonsep.errors import IdentificationError
from nonsep.inference.influence import Influence, Step, Summands, linearize
from nonsep.inference.resampling import Resampler
from nonsep.inference.sampling import Piece, Sampling
from nonsep.smoothing.design import Design, Expansion, Term, generated
from nonsep.smoothing.penalized import PenalizedFit, Solution, unshifted
from nonsep.smoothing.regression import regress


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

    @cached_property
    def _edf(self) -> float:
        return self.fit.edf

    def influence(self, sampling: Sampling) -> Influence:
        """Both versions use the residuals and slopes of the reported fit, which are the less noisy."""
        design, coef, bread = self.design, self.fit.coef, self.fit.sensitivity
        steps = [Step(stage.piece, stage.fit.bread[0], stage.design.block_size) for stage in self.stages.values()]
        influence = linearize(
            sampling,
            self.piece,
            bread,
            steps,
            # The generated variable is the first stage's fitted value, and the residual moves against it.
            lambda rows: [-design.slope(key, coef, rows) for key in self.stages],
            self._centring(sampling),
            design.block_size,
        )
        return replace(influence, loading=unshifted(influence.loading, design.shift))

    def _centring(self, sampling: Sampling) -> tuple[Summands, Array] | None:
        """Control functions have mean zero in the population, but were centred in the sample."""
        design = self.design
        controls = [
            (t, span) for t, span in zip(design.terms, design.slices, strict=True) if t.smooth and t.smooth.control
        ]
        if not controls:
            return None
        units = np.zeros((design.width, len(controls)))
        for j, (term, span) in enumerate(controls):
            assert term.smooth
            units[span, j] = term.smooth.basis.unit
        steps = {key: k for k, key in enumerate(self.stages)}

        def summands(rows: Rows) -> tuple[Array, dict[int, Array]]:
            values = np.array([_curve(term, self.fit.coef[span], rows) for term, span in controls])
            slopes = {k: np.zeros(values.shape) for k in steps.values()}
            for j, (term, span) in enumerate(controls):
                if basis := generated(term):
                    slopes[steps[str(basis.key)]][j] = -basis.functions.derivative.curve(
                        self.fit.coef[span], basis.x[rows]
                    )
            return values, slopes

        return summands, (self.fit.bread @ (self.fit.moments.gram @ units) - units) / sampling.weights.sum()


def _curve(term: Term, coef: Array, rows: Rows) -> Array:
    basis = term.factors[0]
    return basis.functions.curve(coef, basis.x[rows]) if isinstance(basis, Expansion) else coef @ basis.rows(rows)


@dataclass(frozen=True, eq=False)
class WildJob:
    """Refit on fitted values plus residuals of random sign. With the design and penalties fixed, that is linear."""

    regression: Regression
    resampler: Resampler

    def __call__(self, draws: Sequence[int]) -> list[State]:
        regression, weights = self.regression, self.resampler.base
        design, fit, state = regression.design, regression.fit, regression.state
        signs = np.array([self.resampler.signs(draw) for draw in draws])
        scaled = weights * regression.residuals * np.sqrt(design.n / (design.n - fit.edf))
        sums = sum(design.panel(rows).total((signs[:, rows] * scaled[rows]).T) for rows in design.blocks())
        moves = unshifted(fit.bread @ sums, design.shift)
        return [
            replace(state, outcome=replace(state.outcome, coef=state.outcome.coef + m))
            for m in np.moveaxis(moves, 2, 0)
        ]
