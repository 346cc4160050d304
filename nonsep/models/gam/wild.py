"""The wild bootstrap of an additive regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nonsep.inference.resampling import Resampler
from nonsep.models.gam.estimator import Regression, State
from nonsep.smoothing.penalized import unshifted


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
