"""The distribution of ex ante returns Δ = η − T(X), from the part of η's distribution that choices reveal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nonsep._typing import Array, Rows
from nonsep.models.roy.estimator import State
from nonsep.smoothing.design import Design, Term, Values
from nonsep.smoothing.panel import row_blocks

POINTS = 1500
REPRESENTATIVES = 2000


@dataclass(frozen=True, eq=False)
class Returns:
    """F_η(T + G) = P(D = 0 | X) identifies F_η over the range of T + G, and bounds it beyond."""

    state: State
    design: Design
    weights: Array

    @cached_property
    def threshold(self) -> Array:
        """T + G, which η must exceed for a person to choose sector 1."""
        return self.state.delta + self.state.alpha * self.design.predict(self.state.choice.coef)

    @cached_property
    def advantage(self) -> Array:
        """T = X′(β₀ − β₁)."""
        return self.design.predict(self.state.betas[0] - self.state.betas[1])

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """Values of η over the range of T + G, and F_η at them, rearranged to increase."""
        seen = self.threshold[self.weights > 0]
        eta = np.linspace(seen.min(), seen.max(), POINTS)
        return eta, np.sort(1 - self.state.choice.link((eta - self.state.delta) / self.state.alpha))

    def below(self, eta: Array) -> Array:
        """The lower and upper bounds on F_η, as in (2.7) and (2.8)."""
        grid, cdf = self.table
        position = np.clip((eta - grid[0]) * ((POINTS - 1) / (grid[-1] - grid[0])), -1, POINTS)
        left = np.clip(position.astype(np.intp), 0, POINTS - 2)
        inside = cdf.take(left) + np.clip(position - left, 0, 1) * np.diff(cdf).take(left)
        return np.array([np.where(position < -1e-6, 0, inside), np.where(position > POINTS - 1 + 1e-6, 1, inside)])

    def cdf(self, at: Array, treated: bool, rows: Rows) -> tuple[Array, Array]:
        """Each person's part in the numerators of both bounds at each point, and in their denominator (2.9)."""
        bounds = self.below(at[:, None] + self.advantage[rows]).reshape(2 * len(at), -1)
        if not treated:
            return bounds, np.ones(bounds.shape[1])
        untreated = self.below(self.threshold[rows])[0]
        return np.maximum(bounds - untreated, 0), 1 - untreated

    def participation(self, costs: list[tuple[Any, float]], rows: Rows) -> tuple[Array, Array]:
        """The same for the share who choose sector 1, under each G (None for their own) and gain in earnings."""
        thresholds = [
            (self.threshold[rows] if cost is None else self.advantage[rows] + (cost[rows] if np.ndim(cost) else cost))
            - gain
            for cost, gain in costs
        ]
        return 1 - self.below(np.array(thresholds))[::-1].reshape(2 * len(costs), -1), np.ones(len(thresholds[0]))

    def mean(self, limits: Sequence[float], rows: Rows) -> tuple[Array, Array]:
        """The same for both bounds on E[Δ]. The mass of η beyond an end has a return at that `limit`; where that is
        infinite, the mass is placed at the end."""
        (grid, cdf), advantage = self.table, self.advantage[rows]
        middle = grid[-1] - (grid[1] - grid[0]) * (cdf[1:] + cdf[:-1]).sum() / 2 - advantage
        tails = zip(limits, (cdf[0], 1 - cdf[-1]), grid[[0, -1]], (np.minimum, np.maximum), strict=True)
        bounds = [
            middle + (mass * beyond(limit + advantage - end, 0) if np.isfinite(limit) else 0)
            for limit, mass, end, beyond in tails
        ]
        return np.array(bounds), np.ones(len(advantage))

    def quantile(self, probability: Array) -> Array:
        """η's quantiles, held at the ends of its identified range."""
        grid, cdf = self.table
        return np.interp(probability, cdf, grid)

    def ratio(self, parts: Any) -> tuple[Array, float]:
        """The weighted sums of the numerators that ``parts(self, rows)`` gives over their denominator's, and that."""
        top, bottom = 0.0, 0.0
        for rows in row_blocks(self.design.n, self.weights, 1024):
            numerators, denominator = parts(self, rows)
            top, bottom = top + numerators @ self.weights[rows], bottom + denominator @ self.weights[rows]
        return np.asarray(top) / bottom, bottom

    def representatives(self) -> tuple[Array, Design, Array]:
        """A few rows spread evenly over T, plus both ends of T + G, that stand for everyone in derivatives."""
        rows, weights = np.arange(self.design.n), self.weights
        if self.design.n > REPRESENTATIVES:
            order = np.argsort(self.advantage)
            marks = (np.arange(REPRESENTATIVES) + 0.5) / REPRESENTATIVES * weights.sum()
            rows = np.r_[
                order[np.searchsorted(np.cumsum(weights[order]), marks)],
                self.threshold.argmin(),
                self.threshold.argmax(),
            ]
            weights = np.r_[np.ones(REPRESENTATIVES), 1e-9, 1e-9]
        columns = self.design.panel(rows).toarray() + self.design.shift[:, None]
        return rows, Design([Term("", (Values(columns),))], len(rows)), weights
