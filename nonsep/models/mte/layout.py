"""The regressors of the outcome equation, and where each coefficient of the two potential outcomes sits among them.

With K₀ and K for the integrals of the curves k₀ and k, the two regressions of docs/math/mte.md are

    separate:  E[Y | X, P, D] = X′β₀ + D·X′(β₁ − β₀) + K(P)·D/P + K₀(P)·(D/P − (1 − D)/(1 − P))
    local IV:  E[Y | X, P]    = X′β₀ + P·X′(β₁ − β₀) + K(P).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block, PerRow
from nonsep.design.design import Design
from nonsep.design.factors import ComputedColumns, Expansion, Numbers
from nonsep.design.term import Term
from nonsep.models.mte.curves import SCORE_MARGIN, Curves
from nonsep.models.mte.modifiers import Modifier
from nonsep.models.mte.parts import CurvePart, PersonalCurve

# The name under which a dataset holds the propensity score.
SCORE = "<score>"


class Response(NamedTuple):
    """A combination of the potential outcomes: `untreated` times Y₀, plus `gain` times Y₁ − Y₀."""

    untreated: int
    gain: int


Y0 = Response(untreated=1, gain=0)
Y1 = Response(untreated=1, gain=1)
GAIN = Response(untreated=0, gain=1)


@dataclass(frozen=True)
class CovariateSlot:
    """One set of coefficients on a covariate term, which enters Y₀, Y₁ or both.

    `source` is the term's position in the design of the covariates. A term whose effect differs between the arms
    usually has two slots: one in both outcomes for β₀, and one in Y₁ alone for β₁ − β₀.
    """

    source: int
    in_y0: bool
    in_y1: bool

    def multiplier(self, response: Response) -> int:
        """Return the sign, 1, 0 or −1, with which this slot's coefficients enter a response."""
        return response.untreated * self.in_y0 + response.gain * (self.in_y1 - self.in_y0)


def clipped_score(block: Block) -> Array:
    """Return each row's propensity score, kept just inside (0, 1)."""
    return np.clip(block[SCORE], SCORE_MARGIN, 1 - SCORE_MARGIN)


def complement(share: PerRow, block: Block) -> Array:
    """Return one minus the variable `share` in each row."""
    return 1 - block[share]


def _gain_curve_multiplier(block: Block) -> Array:
    """Return D/P, which multiplies K(P). The treated have u below P, where the mean of k is K(P)/P."""
    return block[TREATED] / block[clipped_score]


def _untreated_curve_multiplier(block: Block) -> Array:
    """Return D/P − (1 − D)/(1 − P), which multiplies K₀(P). Above P, where the untreated are, k₀ sums to −K₀(P)."""
    multiplier: Array = block[_gain_curve_multiplier] - (1 - block[TREATED]) / (1 - block[clipped_score])
    return multiplier


@dataclass(frozen=True, eq=False)
class OutcomeLayout:
    """The terms of the outcome regression, and the maps from its coefficients to the potential outcomes.

    The terms are the slots, then the gain's curve k, and then, if the arms are fitted separately, the curve k₀. Each
    added part follows in the same way. Wherever a method takes `coef`, it means the coefficients of all these terms.

    Attributes
    ----------
    covariates
        The design of the covariates X, whose first term is the intercept.
    slots
        The sets of coefficients on those covariates. The first is the intercept of Y₀, and the second that of the gain.
    curves
        The basis of k and k₀.
    separate
        Whether each arm's mean outcome is fitted. Otherwise it is the mean over both arms, by local IV.
    added_parts
        What k and k₀ have beyond that basis.
    """

    covariates: Design
    slots: Sequence[CovariateSlot]
    curves: Curves
    separate: bool
    added_parts: Sequence[CurvePart] = ()

    @cached_property
    def parts(self) -> list[CurvePart]:
        """Return all the parts of k and of k₀, beginning with the basis `curves`."""
        return [CurvePart(self.curves), *self.added_parts]

    @property
    def modifiers(self) -> list[Modifier]:
        """Return the covariates that the curves vary with."""
        return [part.modifier for part in self.added_parts if part.modifier]

    @property
    def curve_width(self) -> int:
        """Return the number of coefficients in one curve, over all its parts."""
        return sum(part.width for part in self.parts)

    @property
    def gain_term(self) -> int:
        """Return the position of the gain's curve k among the terms. Any curve k₀ comes next."""
        return len(self.slots)

    @property
    def gain_terms(self) -> range:
        """Return the position among the terms of each part of k. Any such part of k₀ comes next."""
        return range(self.gain_term, len(self.design.terms), 2 if self.separate else 1)

    @property
    def gain_has_fixed_effects(self) -> bool:
        """Return whether some absorbed fixed effects differ between the arms, and so enter the gain."""
        return any(self.covariates.terms[slot.source].is_absorbed and slot.in_y0 != slot.in_y1 for slot in self.slots)

    def covariate_terms(self, share_treated: PerRow) -> list[Term]:
        """Return a term for each slot, for people whose probability of treatment is `share_treated`: D or P.

        A slot in Y₁ alone is multiplied by that share, and a slot in Y₀ alone by one minus it.
        """
        treated = Numbers(share_treated)
        untreated = Numbers(partial(complement, share_treated))
        terms = []
        for slot in self.slots:
            term = self.covariates.terms[slot.source]
            terms.append(term if slot.in_y0 and slot.in_y1 else term.times(treated if slot.in_y1 else untreated))
        return terms

    @cached_property
    def design(self) -> Design:
        """Return the regressors of E[Y | X, P, D], or under local IV those of E[Y | X, P]."""
        covariates = self.covariate_terms(TREATED if self.separate else clipped_score)
        return Design([*covariates, *(term for part in self.parts for term in self.curve_terms(part))])

    def curve_terms(self, part: CurvePart) -> list[Term]:
        """Return the term of one part of the gain's curve k, and in separate arms, then that of k₀."""
        integrals = Expansion(clipped_score, part.curves.integral, generated=True)
        factors = (integrals, part.modifier) if part.modifier else (integrals,)
        gain, untreated = (Term(name + part.suffix, factors, part.smooth) for name in ("gain(u)", "untreated(u)"))
        if not self.separate:
            return [gain]
        return [gain.times(Numbers(_gain_curve_multiplier)), untreated.times(Numbers(_untreated_curve_multiplier))]

    def shape_in_each_arm(self, curves: Curves) -> ComputedColumns:
        """Return the columns that the last basis function of some `curves` would add to the regression, for a test.

        They are its mean among the treated and among the untreated, or under local IV its integral up to the score.
        """
        last = np.eye(curves.integral.width)[-1]

        def columns(block: Block) -> Array:
            integral = curves.integral.curve(last, block[clipped_score])
            if not self.separate:
                return integral[None]
            treated = block[TREATED]
            mean_in_arm = integral / (block[clipped_score] - (1 - treated))
            return np.array([treated * mean_in_arm, (1 - treated) * mean_in_arm])

        return ComputedColumns(1 + self.separate, columns)

    @cached_property
    def slot_positions(self) -> Array:
        """Return the positions of all the slots' columns in the `design`, slot by slot."""
        return self.design.positions(range(len(self.slots)))

    @cached_property
    def slot_sources(self) -> Array:
        """Return, for each of the slots' columns, the position of the column of `covariates` that it is made from."""
        return self.covariates.positions(slot.source for slot in self.slots)

    def beta(self, coef: Array, response: Response) -> Array:
        """Return the covariates' coefficients in a response: β₀, β₁ or β₁ − β₀."""
        signed = self._slot_multipliers(response) * coef[self.slot_positions]
        return np.bincount(self.slot_sources, signed, self.covariates.width)

    def curve_coef(self, coef: Array, response: Response) -> Array:
        """Return the coefficients of a response's curve, k₀, k₀ + k or k, with those of its parts side by side."""
        total: Array = np.sum([multiplier * coef[span] for multiplier, span in self._curve_spans(response)], axis=0)
        return total

    def curve(self, coef: Array, response: Response) -> PersonalCurve:
        """Return each person's curve in a response: k₀, k₀ + k or k."""
        return PersonalCurve(self.parts, self.curve_coef(coef, response))

    def functional(self, response: Response, covariates: Array, functions: Array) -> Array:
        """Return the matrix that turns the coefficients into a response's values, of shape (rows, coefficients).

        Each row stands for some values, or weighted means, of the `covariates` and of the curves' basis `functions`.
        Those have the shapes (rows, covariates) and (rows, `curve_width`).
        """
        functional = np.zeros((len(functions), self.design.width))
        functional[:, self.slot_positions] = covariates[:, self.slot_sources] * self._slot_multipliers(response)
        for multiplier, span in self._curve_spans(response):
            functional[:, span] = multiplier * functions
        return functional

    def slope(self, block: Block, coef: Array) -> Array:
        """Return the derivative of each row's fitted value in its propensity score.

        Under local IV that is the MTE. In an arm whose curve is k_d it is (k_d(P) − K_d(P)/(P − o))/(P − o), where
        the origin o is 0 for the treated and 1 for the untreated.
        """
        score = block[clipped_score]
        if not self.separate:
            observed_gain = self.covariates.predict(block, self.beta(coef, GAIN))
            return observed_gain + self.curve(coef, GAIN).height(block, score)
        slope = np.empty(block.n)
        for response, in_arm, origin in ((Y1, block[TREATED] == 1, 0.0), (Y0, block[TREATED] == 0, 1.0)):
            curve = self.curve(coef, response)
            p = score[in_arm]
            mean_in_arm = curve.integral(block, p, in_arm) / (p - origin)
            slope[in_arm] = (curve.height(block, p, in_arm) - mean_in_arm) / (p - origin)
        return slope

    def _slot_multipliers(self, response: Response) -> Array:
        """Return the sign with which each of the slots' columns enters a response."""
        widths = [self.covariates.terms[slot.source].width for slot in self.slots]
        return np.repeat([slot.multiplier(response) for slot in self.slots], widths)

    def _curve_spans(self, response: Response) -> list[tuple[int, Array]]:
        """Return, for k and then any k₀, the curve's multiplier in a response and its coefficients' positions."""
        return list(zip((response.gain, response.untreated), self._curve_positions, strict=False))

    @cached_property
    def _curve_positions(self) -> list[Array]:
        """Return the positions in the `design` of the coefficients of k, and then those of any k₀."""
        return [self.design.positions(term + i for term in self.gain_terms) for i in range(1 + self.separate)]
