"""The axes of a search over an index with fixed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nonsep._typing import Array
from nonsep.solvers.absorption import Bread, Effects


@dataclass(frozen=True, eq=False)
class Root:
    """R, where RR′ is a `Bread`, or with several sets of effects roughly so.

    Its columns are some `dense` ones and one for each level. Each move is then projected, as `without` says.
    """

    dense: Array
    spreads: Array
    projections: tuple[tuple[Array, Array], ...] = ()

    __array_ufunc__ = None

    @classmethod
    def of(cls, bread: Bread, factor: float = 1.0) -> Root:
        assert isinstance(bread.effects, Effects)
        return cls(factor * bread.directions @ np.linalg.cholesky(bread.inner), factor * bread.effects.spreads)

    def without(self, direction: Array, functional: Array) -> Root:
        """With as much of a direction taken from each move as leaves the functional unchanged."""
        return replace(self, projections=(*self.projections, (direction / (functional @ direction), functional)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.dense.shape[1] + len(self.spreads)

    def __matmul__(self, moves: Array) -> Array:
        own, by_level = np.split(moves, [self.dense.shape[1]])
        move: Array = self.dense @ own
        move[-len(by_level) :] += self.spreads * by_level
        for direction, functional in self.projections:
            move -= direction * (functional @ move)
        return move

    def __rmatmul__(self, gradient: Array) -> Array:
        for direction, functional in reversed(self.projections):
            gradient = gradient - functional * (gradient @ direction)
        return np.concatenate([gradient @ self.dense, self.spreads * gradient[-len(self.spreads) :]])
