"""The values and the influence functions of treatment parameters, several from each pass over the data.

As in "Treatment parameters" in docs/math/mte.md, a parameter is

    θ = Σ wᵢ ∫MTEᵢ(u)ωᵢ(u)du / total,      total = Σ wᵢ ∫ωᵢ(u)du.

Its error has three parts: that in the outcome's coefficients, that from averaging over a sample of people (the
`deviation`), and that from the estimated score within the weights (the `gradient`). The last two are written in terms
of the excess Eᵢ(u) = MTEᵢ(u) − θ.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, TREATED, Block, PerRow
from nonsep.inference.equations import SampleMeans
from nonsep.inference.sandwich import Influence
from nonsep.inference.uncertainty import Linearized
from nonsep.models.mte.layout import GAIN, SCORE, Response
from nonsep.models.mte.population import Population, WeightRule, linear_iv_rule
from nonsep.stages.choice_equation import CHOICE


class EstimandValue(NamedTuple):
    """An estimand on one population, written as ``functional @ coef + constant`` in the outcome's coefficients.

    Attributes
    ----------
    total
        The denominator of the ratio, which `functional` and `constant` have already been divided by.
    gross_weight
        The sum of people's absolute weights, where `total` is a number of people and not their weight on the MTE.
    """

    functional: Array
    constant: float
    total: float
    gross_weight: float | None = None


class EstimandErrors(NamedTuple):
    """The two parts of an estimand's error that do not come from the outcome's coefficients, times its total.

    Attributes
    ----------
    deviation
        A function that gives each row's part in the error from averaging over people.
    gradient
        A function that gives a block's part in the derivative of Σ w · deviation in the choice equation's parameters.
    """

    deviation: Callable[[Block], Array]
    gradient: Callable[[Block], Array]


class EstimandSum(ABC):
    """A sum of estimands with signs, such as TT − ATE. Each row of a table of effects is one, and they add."""

    @property
    @abstractmethod
    def signs(self) -> Mapping[Estimand, float]:
        """Return the multiplier of each estimand in the sum."""

    def __add__(self, other: EstimandSum) -> EstimandSum:
        signs = dict(self.signs)
        for estimand, sign in other.signs.items():
            signs[estimand] = signs.get(estimand, 0) + sign
        return _SeveralEstimands(signs)

    def __sub__(self, other: EstimandSum) -> EstimandSum:
        return self + _SeveralEstimands({estimand: -sign for estimand, sign in other.signs.items()})


@dataclass(frozen=True, eq=False)
class _SeveralEstimands(EstimandSum):
    """The result of adding or subtracting estimands."""

    multipliers: Mapping[Estimand, float]

    @property
    def signs(self) -> Mapping[Estimand, float]:
        """Return the stored multiplier of each estimand."""
        return self.multipliers


class Estimand(EstimandSum):
    """A parameter that is a ratio of sums over people. It needs the variables `partialled` net of the covariates."""

    partialled: tuple[PerRow, ...] = ()

    @property
    def signs(self) -> Mapping[Estimand, float]:
        """Return this estimand alone, with the multiplier one."""
        return {self: 1.0}

    @abstractmethod
    def sums(self, people: Population, block: Block) -> tuple[Any, ...]:
        """Return a block's part in the sums that the estimand is made from."""

    @abstractmethod
    def from_sums(self, people: Population, sums: tuple[Any, ...]) -> EstimandValue:
        """Return the estimand's value, given its `sums` over the whole population."""

    @abstractmethod
    def errors(self, people: Population, value: float) -> EstimandErrors:
        """Return the estimand's deviation and gradient at its estimate `value`, before division by the total."""


class Average(Estimand):
    """The average of people's MTEs under the weights of a `rule`. With ``response=Y0`` it averages E[U₀ | u]."""

    def __init__(self, rule: WeightRule, response: Response = GAIN) -> None:
        self.rule = rule
        self.response = response

    def sums(self, people: Population, block: Block) -> tuple[Any, ...]:
        """Return a block's total weight Σ w∫ω, its weighted covariates Σ w∫ω·X, and Σ w∫ω(u)·functions(u)du."""
        weighting = self.rule(people, block)
        weights = block.weights
        totals = weights * weighting.totals(block.n)
        by_part = []
        for part in people.layout.parts:
            functions = np.zeros(part.width)
            for step in weighting.steps:
                functions += part.total(part.curves.integral, block, step.limit, weights * step.height)
            if mass := weighting.mass:
                functions += part.total(part.curves.functions, block, mass.score, weights * mass.size)
            by_part.append(functions)
        return totals.sum(), people.layout.covariates.total(block, totals), np.concatenate(by_part)

    def from_sums(self, people: Population, sums: tuple[Any, ...]) -> EstimandValue:
        """Return the response at the weighted means of the basis functions, and for the gain, of the covariates."""
        total, covariates, functions = sums
        if self.response != GAIN:
            covariates = np.zeros_like(covariates)
        functional = people.layout.functional(self.response, covariates[None] / total, functions[None] / total)
        return EstimandValue(functional[0], 0.0, total)

    def errors(self, people: Population, value: float) -> EstimandErrors:
        """Return the deviation ∫Eᵢ(u)ωᵢ(u)du, and its gradient through the limits of the steps and the point mass."""
        excess = _Excess(people, self.response, value)
        choice = people.parameters.choice

        def deviation(block: Block) -> Array:
            weighting = self.rule(people, block)
            total = np.zeros(block.n)
            for step in weighting.steps:
                total += step.height * excess.integral_below(block, step.limit)
            if mass := weighting.mass:
                total += mass.size * excess.evaluate(block, mass.score)
            return total

        def gradient(block: Block) -> Array:
            """Sum each deviation's slope in the score, times the score's gradient in the choice's parameters."""
            weighting = self.rule(people, block)
            total = np.zeros(choice.size)
            for step in weighting.steps:
                if step.moves_with:
                    slope = excess.evaluate(block, step.limit) * (step.height * step.rate)
                    total += choice.total_gradient(step.moves_with, block.weights * slope)
            if mass := weighting.mass:
                slope = mass.size * excess.slope(block, mass.score) + mass.rate * excess.evaluate(block, mass.score)
                total += choice.total_gradient(block, block.weights * slope)
            return total

        return EstimandErrors(deviation, gradient)


class AveragePerPerson(Average):
    """A policy's effect on the mean outcome: the weighted sum of MTEs, divided by the number of people.

    Unlike the effect per person moved, it exists even if the total weight is zero.
    """

    def sums(self, people: Population, block: Block) -> tuple[Any, ...]:
        """Return the sums of an `Average` with the number of people as the total, and then the gross weight."""
        _, covariates, functions = super().sums(people, block)
        gross_weight = block.weights @ np.abs(self.rule(people, block).totals(block.n))
        return block.weights.sum(), covariates, functions, gross_weight

    def from_sums(self, people: Population, sums: tuple[Any, ...]) -> EstimandValue:
        """Return the effect per person, with the gross weight that its share outside the support is relative to."""
        return super().from_sums(people, sums[:3])._replace(gross_weight=sums[3])

    def errors(self, people: Population, value: float) -> EstimandErrors:
        """Return the errors of a plain mean, whose deviation is each person's ∫MTEᵢ(u)ωᵢ(u)du less the estimate."""
        weighted_gain, gradient = super().errors(people, 0.0)
        return EstimandErrors(lambda block: weighted_gain(block) - value, gradient)


class ImpliedIV(Average):
    """The estimand of two-stage least squares with an `instrument`, according to the fitted MTE."""

    def __init__(self, instrument: PerRow = SCORE) -> None:
        super().__init__(linear_iv_rule(instrument))
        self.instrument = instrument
        self.partialled = (instrument,)

    def errors(self, people: Population, value: float) -> EstimandErrors:
        """Return the errors of an `Average`, allowing for the estimated projection of the instrument.

        That projection puts ∫₀ᴾEᵢ net of the covariates in the deviation. If the instrument is the score, the height of
        the weights moves with the choice equation too, which adds to the gradient.
        """
        assert people.projection
        excess = _Excess(people, GAIN, value)
        through_limit = super().errors(people, value).gradient
        (net_excess,) = people.projection.residuals(lambda block: excess.integral_below(block, block[SCORE]))

        def gradient(block: Block) -> Array:
            if self.instrument != SCORE:
                return through_limit(block)
            through_height = people.parameters.choice.total_gradient(block, block.weights * net_excess(block))
            return through_limit(block) + through_height

        return EstimandErrors(lambda block: people.net(block, self.instrument) * net_excess(block), gradient)


class SampleIV(Estimand):
    """The treatment's coefficient in a linear IV regression on the sample, which does not use the fitted MTE.

    With the treatment as the `instrument`, it is the coefficient of ordinary least squares.
    """

    def __init__(self, instrument: PerRow = SCORE) -> None:
        self.instrument = instrument
        self.partialled = (instrument, TREATED, OUTCOME)

    def sums(self, people: Population, block: Block) -> tuple[Any, ...]:
        """Return a block's Σ w·z·D and Σ w·z·Y for the instrument z, with all three net of the covariates."""
        weighted = block.weights * people.net(block, self.instrument)
        return weighted @ people.net(block, TREATED), weighted @ people.net(block, OUTCOME)

    def from_sums(self, people: Population, sums: tuple[Any, ...]) -> EstimandValue:
        """Return the ratio Σ w·z·Y / Σ w·z·D, as a constant that does not depend on the outcome's coefficients."""
        with_treatment, with_outcome = sums
        return EstimandValue(np.zeros(people.layout.design.width), with_outcome / with_treatment, with_treatment)

    def errors(self, people: Population, value: float) -> EstimandErrors:
        """Return the instrument times the IV residual as the deviation. Its gradient is zero unless z is the score."""
        choice = people.parameters.choice

        def residual(block: Block) -> Array:
            return people.net(block, OUTCOME) - value * people.net(block, TREATED)

        def gradient(block: Block) -> Array:
            if self.instrument != SCORE:
                return np.zeros(choice.size)
            return choice.total_gradient(block, block.weights * residual(block))

        return EstimandErrors(lambda block: people.net(block, self.instrument) * residual(block), gradient)


class _Excess:
    """The excess Eᵢ(u): a person's MTE, or for the response Y0 the curve E[U₀ | u], less a parameter's `value`."""

    def __init__(self, people: Population, response: Response, value: float) -> None:
        self.people = people
        self.response = response
        self.value = value
        self.curve = people.layout.curve(people.parameters.outcome.coef, response)

    def evaluate(self, block: Block, u: Array) -> Array:
        """Return the excess of each person in a block, at that person's entry of `u`."""
        return self._level(block) + self.curve.height(block, u)

    def integral_below(self, block: Block, limit: Any) -> Array:
        """Return the integral of each person's excess from zero to `limit`, which is a number or one for each."""
        limits = np.atleast_1d(limit)
        return np.asarray(self._level(block) * limits + self.curve.integral(block, limits))

    def slope(self, block: Block, u: Array) -> Array:
        """Return the derivative of each person's excess, at that person's entry of `u`."""
        return self.curve.slope(block, u)

    def _level(self, block: Block) -> Array | float:
        """Return the part of each person's excess that does not depend on u."""
        return block[self.people.observed_gain] - self.value if self.response == GAIN else -self.value


@dataclass(frozen=True, eq=False)
class EvaluatedEstimands:
    """Some estimands on one population, with the value of each in `evaluated`."""

    people: Population
    estimands: Sequence[Estimand]
    evaluated: Sequence[EstimandValue]

    @classmethod
    def evaluate(cls, people: Population, estimands: Sequence[Estimand]) -> EvaluatedEstimands:
        """Evaluate all the estimands in one pass over the population."""
        all_sums = people.data.sum(lambda block: [estimand.sums(people, block) for estimand in estimands])
        evaluated = [estimand.from_sums(people, sums) for estimand, sums in zip(estimands, all_sums, strict=True)]
        return cls(people, estimands, evaluated)

    @property
    def functional(self) -> Array:
        """Return the estimands' derivatives in the outcome's coefficients, in the shape (estimands, coefficients)."""
        return np.array([value.functional for value in self.evaluated])

    @property
    def estimates(self) -> Array:
        """Return the reported and the undersmoothed estimates, in the shape (2, estimands)."""
        constants = np.array([value.constant for value in self.evaluated])
        estimates: Array = self.people.parameters.outcome.apply(self.functional) + constants
        return estimates

    def uncertainty(self, influence: Influence) -> Linearized:
        """Return the estimates' uncertainty, given the fit's `influence`.

        It comes through the outcome's coefficients, through the score in the weights, and from averaging over people.
        """
        people = self.people
        coef = people.parameters.outcome.coef
        errors = [
            estimand.errors(people, float(value.functional @ coef) + value.constant)
            for estimand, value in zip(self.estimands, self.evaluated, strict=True)
        ]
        scale = np.diag([1 / value.total for value in self.evaluated])
        gradients = people.data.sum(lambda block: np.array([error.gradient(block) for error in errors]))
        means = SampleMeans(people.data, lambda block: np.array([error.deviation(block) for error in errors]))
        through_fit = influence.of(self.functional).plus(influence.of_shifted(scale @ gradients, CHOICE))
        return through_fit.plus(influence.of_means(means, scale))
