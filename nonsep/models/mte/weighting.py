"""Treatment parameters as weights on each person's MTE.

Each is a ratio Σᵢ∫MTEᵢ(u)ωᵢ(u)du / Σᵢ∫ωᵢ(u)du, in which ωᵢ is a sum of steps and a point mass. The integrals are
exact, so the weights sum to one at any treated share, and covariates are weighted as the parameter requires.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.smoothing.design import Design
from nonsep.smoothing.kernel import Bins, convolve, gaussian


@dataclass(frozen=True, eq=False)
class Below:
    """A weight of `height` on u below `limit`. The limit moves at `rate` with the score on `design`, if any."""

    height: Any
    limit: Any
    design: Design | None = None
    rate: Any = 1.0


@dataclass(frozen=True, eq=False)
class Weighting:
    """Steps, and a `mass` at each person's own `score`, which changes with it at `mass_rate`."""

    steps: Sequence[Below] = ()
    mass: Any = None
    mass_rate: float = 0.0
    score: Any = None

    def totals(self, n: int) -> Array:
        """Each person's total weight."""
        return sum(
            (step.height * step.limit for step in self.steps), np.zeros(n) + (0 if self.mass is None else self.mass)
        )

    def within(self, low: float, high: float) -> Weighting:
        """The same weights, cut to an interval of u."""
        steps = [
            replace(s, limit=np.clip(s.limit, low, high), rate=s.rate * ((low < s.limit) & (s.limit < high)))
            for s in self.steps
        ]
        steps.append(Below(-sum(step.height for step in self.steps), low))
        mass = None if self.mass is None else self.mass * ((low <= self.score) & (self.score <= high))
        return replace(self, steps=steps, mass=mass)

    def share_outside(self, weights: Array, low: float, high: float) -> float:
        """The share of the weight below `low` and above `high`."""
        n = len(weights)
        tails = [
            weights @ self.within(*tail).totals(n)
            for tail in ((0, np.nextafter(low, -1)), (np.nextafter(high, 2), 1.0 + 1e-15))
        ]
        return float(min(np.abs(tails).sum() / abs(weights @ self.totals(n)), 1))

    def on_grid(self, weights: Array, size: int) -> Array:
        """The weight at evenly spaced u from 0 to 1, averaged locally so that the trapezoid rule gives one."""
        values, widths = np.zeros(size), np.r_[0.5, np.ones(size - 2), 0.5] / (size - 1)
        for step in self.steps:
            mass = Bins.of(np.broadcast_to(step.limit, weights.shape), size, 0, 1).sums(weights * step.height)
            values += np.cumsum(mass[::-1])[::-1] - mass * np.r_[1, np.full(size - 2, 0.5), 0]
        if self.mass is not None:
            density = Bins.of(self.score, size, 0, 1).sums(weights * self.mass) / widths
            mirrored = np.r_[density[:0:-1], density, density[-2::-1]]
            spread = np.diff(np.quantile(self.score, [0.25, 0.75]))[0] * len(weights) ** -0.2
            values += convolve(mirrored, gaussian(max(0.3 * spread * (size - 1), 0.5)))[size - 1 : 2 * size - 1]
        return values / (weights @ self.totals(len(weights)))
