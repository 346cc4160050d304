"""Where each coefficient of the two potential outcomes sits, and the regressors that they imply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nonsep._typing import Array
from nonsep.models.mte.curves import EDGE, Curves
from nonsep.smoothing.design import Design, Expansion, Term, Values

UNTREATED, GAIN, TREATED = (1, 0), (0, 1), (1, 1)  # each a sum of the untreated outcome and the gain


@dataclass(frozen=True)
class Slot:
    """A block of coefficients on the covariate term `source`, and whether it enters Y₀ and Y₁."""

    source: int
    untreated: int
    treated: int


@dataclass(frozen=True, eq=False)
class Layout:
    """The terms are the slots, of which the first two are the intercept and its gain; then the gain's curve;
    then, if the arms are fitted separately, the curve of E[U₀ | u]."""

    covariates: Design
    slots: Sequence[Slot]
    curves: Curves
    separate: bool

    @property
    def gain_term(self) -> int:
        return len(self.slots)

    def covariate_terms(self, share: Array) -> list[Term]:
        """The slots' regressors for people who are treated with probability `share`."""
        factors = {(0, 1): Values(share[None, :]), (1, 0): Values(1 - share[None, :])}
        pairs = [
            (self.covariates.terms[slot.source], factors.get((slot.untreated, slot.treated))) for slot in self.slots
        ]
        return [term.times(factor) if factor else term for term, factor in pairs]

    def design(self, score: Array, treated: Array, extra: Sequence[Term] = ()) -> Design:
        """The regressors of E[Y | X, P, D], or under local IV of E[Y | X, P]. `extra` terms go last."""
        score = np.clip(score, EDGE, 1 - EDGE)
        integrals, smooth = Expansion(score, self.curves.integral), self.curves.smooth
        if not self.separate:
            return Design([*self.covariate_terms(score), Term("gain(u)", (integrals,), smooth), *extra], len(score))
        # The treated have u below their score and the untreated above it, where the integral is minus that below.
        below = treated / score
        multipliers = {"gain(u)": below, "untreated(u)": below - (1 - treated) / (1 - score)}
        curves = [Term(name, (integrals, Values(m[None, :])), smooth) for name, m in multipliers.items()]
        return Design([*self.covariate_terms(treated), *curves, *extra], len(score))

    @cached_property
    def columns(self) -> Design:
        """A design with the same positions as `design`, for looking them up."""
        blank = Term("", (Values(np.empty((self.curves.integral.width, 0))),), self.curves.smooth)
        terms = [self.covariates.terms[slot.source] for slot in self.slots] + [blank] * (1 + self.separate)
        return Design(terms, self.covariates.n, np.zeros(sum(term.width for term in terms)))

    def covariate_map(self, outcome: tuple[int, int]) -> tuple[Array, Array, Array]:
        """For each slot column: its position, the covariate column behind it, and its multiplier in `outcome`."""
        sources = self.covariates.columns(slot.source for slot in self.slots)
        multipliers = [outcome[0] * s.untreated + outcome[1] * (s.treated - s.untreated) for s in self.slots]
        widths = [self.covariates.terms[slot.source].width for slot in self.slots]
        return self.columns.columns(range(len(self.slots))), sources, np.repeat(multipliers, widths)

    def observed(self, coef: Array, outcome: tuple[int, int]) -> Array:
        """Each person's mean of an outcome, X′β."""
        positions, sources, multipliers = self.covariate_map(outcome)
        return self.covariates.predict(np.bincount(sources, multipliers * coef[positions], self.covariates.width))

    def unobserved(self, coef: Array, outcome: tuple[int, int]) -> Array:
        """The weights on the curves' functions in an outcome."""
        spans = self.columns.slices[self.gain_term :]
        return sum(
            (m * coef[span] for m, span in zip(outcome[::-1], spans, strict=False)),
            np.zeros(self.curves.integral.width),
        )

    def functional(self, outcome: tuple[int, int], covariates: Array, functions: Array) -> Array:
        """The coefficients' multipliers in an outcome, for rows of covariates and of values of the functions."""
        positions, sources, multipliers = self.covariate_map(outcome)
        functional = np.zeros((len(functions), self.columns.width))
        functional[:, positions] = covariates[:, sources] * multipliers
        for multiplier, span in zip(outcome[::-1], self.columns.slices[self.gain_term :], strict=False):
            functional[:, span] = multiplier * functions
        return functional

    def slope(self, coef: Array, score: Array, treated: Array) -> Array:
        """The derivative of the fitted values with respect to the score."""
        score, integral = np.clip(score, EDGE, 1 - EDGE), self.curves.integral
        if not self.separate:
            return self.observed(coef, GAIN) + integral.derivative.curve(self.unobserved(coef, GAIN), score)
        slope = np.empty(len(score))
        for outcome, arm, origin in ((TREATED, treated == 1, 0.0), (UNTREATED, treated == 0, 1.0)):
            weights, p = self.unobserved(coef, outcome), score[arm]
            slope[arm] = (integral.derivative.curve(weights, p) - integral.curve(weights, p) / (p - origin)) / (
                p - origin
            )
        return slope

    def on(self, covariates: Design) -> Layout:
        return replace(self, covariates=covariates)
