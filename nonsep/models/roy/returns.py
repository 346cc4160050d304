"""The distribution of ex ante returns Δ = η − T(X), from the part of η's distribution that choices reveal."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.integrate import cumulative_trapezoid

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset
from nonsep.models.roy.estimator import RoyParameters

POINTS = 1500
REPRESENTATIVES = 2000
BLOCK_SIZE = 1024  # each row has a value at every point of a grid
ON_GRID = 1e-6  # the share of a cell by which a point may miss the grid's end
FEATHER = 1e-9  # the weight of a row that is kept only to mark an end of the range

THRESHOLD = "<T + G>"  # which η must exceed for a person to choose sector 1
ADVANTAGE = "<T>"  # X′(β₀ − β₁)


class Ratio(NamedTuple):
    """Each person's part in some numerators, in the shape (ratios, rows), and in their one denominator."""

    numerators: Array
    denominator: Array


Averaged: TypeAlias = "Callable[[Returns, Block], Ratio]"


class Counterfactual(NamedTuple):
    """G as a number, as the name of each person's in the data, or None for their own; and a gain in earnings."""

    cost: float | str | None
    gain: float


@dataclass(frozen=True, eq=False)
class Returns:
    """F_η(T + G) = P(D = 0 | X) identifies F_η over the range of T + G, and bounds it beyond.

    `eta` is an even grid over that range, and `cdf` is F_η on it, rearranged to increase. `data` hold `THRESHOLD`
    and `ADVANTAGE`. The latter is at the covariates of the companion `at`, if that is given.
    """

    parameters: RoyParameters
    data: Dataset
    eta: Array
    cdf: Array
    at: str | None = None

    @classmethod
    def of(cls, parameters: RoyParameters, data: Dataset, at: str | None = None) -> Returns:
        choice, beta = parameters.choice, parameters.beta0 - parameters.beta1
        advantage = data.collect(lambda block: choice.design.predict(block.companion(at) if at else block, beta))
        return replace(cls.on(parameters, data, data.collect(choice.index), advantage), at=at)

    @classmethod
    def on(cls, parameters: RoyParameters, data: Dataset, index: Array, advantage: Array) -> Returns:
        choice, delta, alpha = parameters.choice, parameters.delta, parameters.alpha
        threshold = delta + alpha * index
        seen = threshold[data.weights > 0]
        eta = np.linspace(seen.min(), seen.max(), POINTS)
        cdf = np.sort(1 - choice.link((eta - delta) / alpha))
        return cls(parameters, data.assign({THRESHOLD: threshold, ADVANTAGE: advantage}), eta, cdf)

    def covariates(self, block: Block) -> Block:
        """Those behind its rows' advantages."""
        return block.companion(self.at) if self.at else block

    @property
    def range(self) -> tuple[float, float]:
        """Beyond these returns, neither bound on their distribution changes."""
        advantage = self.data.collect(ADVANTAGE)
        return self.eta[0] - advantage.max(), self.eta[-1] - advantage.min()

    @property
    def tails(self) -> Array:
        """The probabilities of η below and above the grid."""
        return np.array([self.cdf[0], 1 - self.cdf[-1]])

    def below(self, eta: Array) -> Array:
        """The lower and upper bounds on F_η, as in (2.7) and (2.8), along a new first axis."""
        position = np.clip((eta - self.eta[0]) * ((POINTS - 1) / (self.eta[-1] - self.eta[0])), -1, POINTS)
        left = np.clip(position.astype(np.intp), 0, POINTS - 2)
        inside = self.cdf.take(left) + np.clip(position - left, 0, 1) * np.diff(self.cdf).take(left)
        lower, upper = np.where(position < -ON_GRID, 0, inside), np.where(position > POINTS - 1 + ON_GRID, 1, inside)
        return np.array([lower, upper])

    def quantile(self, probability: Array) -> Array:
        """η's quantiles, held at the ends of its identified range."""
        return np.interp(probability, self.cdf, self.eta)

    # Each of these four has the lower bounds, and then the upper ones.

    def distribution(self, block: Block, at: Array, treated: bool) -> Ratio:
        """The distribution function of Δ, for everyone or as in (2.9) for the treated."""
        bounds = self.below(at[:, None] + block[ADVANTAGE]).reshape(2 * len(at), -1)
        if not treated:
            return Ratio(bounds, np.ones(block.n))
        untreated, _ = self.below(block[THRESHOLD])
        return Ratio(np.maximum(bounds - untreated, 0), 1 - untreated)

    def participation(self, block: Block, counterfactuals: Sequence[Counterfactual]) -> Ratio:
        """The share who choose sector 1."""
        thresholds = []
        for cost, gain in counterfactuals:
            if cost is None:
                thresholds.append(block[THRESHOLD] - gain)
            else:
                thresholds.append(block[ADVANTAGE] + (block[cost] if isinstance(cost, str) else cost) - gain)
        lower, upper = self.below(np.array(thresholds))
        return Ratio(np.vstack([1 - upper, 1 - lower]), np.ones(block.n))

    def mean(self, block: Block, limits: Array) -> Ratio:
        """E[Δ]. The mass of η beyond an end has a return at that limit, or if that is infinite, lies at the end."""
        eta, cdf, advantage = self.eta, self.cdf, block[ADVANTAGE]
        at_ends = eta[-1] - (eta[1] - eta[0]) * (cdf[1:] + cdf[:-1]).sum() / 2 - advantage
        (least, most), (left, right) = limits, self.tails
        lower = at_ends + left * np.minimum(least + advantage - eta[0], 0) if np.isfinite(least) else at_ends
        upper = at_ends + right * np.maximum(most + advantage - eta[-1], 0) if np.isfinite(most) else at_ends
        return Ratio(np.array([lower, upper]), np.ones(block.n))

    def mean_of_treated(self, block: Block, limits: Array) -> Ratio:
        """E[Δ | D = 1]. Their η exceeds their threshold, so only its upper tail is unrevealed."""
        eta, advantage, threshold = self.eta, block[ADVANTAGE], block[THRESHOLD]
        areas = cumulative_trapezoid(self.cdf, eta, initial=0)
        untreated, _ = self.below(threshold)
        above = eta[-1] - threshold * untreated - (areas[-1] - np.interp(threshold, eta, areas))
        lower = above - advantage * (1 - untreated)
        upper = (
            lower + self.tails[1] * np.maximum(limits[1] + advantage - eta[-1], 0) if np.isfinite(limits[1]) else lower
        )
        return Ratio(np.array([lower, upper]), 1 - untreated)

    def average(self, ratio: Averaged) -> tuple[Array, float]:
        """The weighted sums of the numerators over that of the denominator, and the latter."""

        def sums(block: Block) -> tuple[Array, float]:
            numerators, denominator = ratio(self, block)
            return numerators @ block.weights, float(denominator @ block.weights)

        numerators, denominator = self.data.sum(sums, BLOCK_SIZE)
        return numerators / denominator, denominator

    def representatives(self) -> Dataset:
        """A few rows spread evenly over T, plus both ends of T + G, that stand for everyone in derivatives."""
        data = self.data
        if data.n <= REPRESENTATIVES:
            return data
        order, threshold = np.argsort(data.collect(ADVANTAGE)), data.collect(THRESHOLD)
        marks = (np.arange(REPRESENTATIVES) + 0.5) / REPRESENTATIVES * data.weights.sum()
        rows = order[np.searchsorted(np.cumsum(data.weights[order]), marks)]
        return data.take(
            np.r_[rows, threshold.argmin(), threshold.argmax()], np.r_[np.ones(REPRESENTATIVES), FEATHER, FEATHER]
        )
