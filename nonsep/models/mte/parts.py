"""The parts that a person's curve in u is the sum of: its basis, any that covariates multiply, and any tails.

See "The parts of a curve" in docs/math/mte.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.design.term import Smooth
from nonsep.models.mte.curves import Curves
from nonsep.models.mte.modifiers import Modifier
from nonsep.splines.piecewise import Functions


@dataclass(frozen=True, eq=False)
class CurvePart:
    """A basis of `curves`, times each column of a `modifier` if there is one. The basis functions vary fastest.

    `suffix` is what the part adds to the curve's name in tables.
    """

    curves: Curves
    suffix: str = ""
    modifier: Modifier | None = None

    @property
    def copies(self) -> int:
        """Return the number of curves in the part: one for each column of the modifier, or else one."""
        return self.modifier.width if self.modifier else 1

    @property
    def width(self) -> int:
        """Return the number of the part's coefficients in one curve."""
        return self.copies * self.curves.integral.width

    @cached_property
    def smooth(self) -> Smooth:
        """Return the constraints and the penalty of the part's terms. All its copies share one smoothing parameter."""
        if not self.modifier:
            return self.curves.smooth
        basis = self.curves.smooth.basis

        def in_each_copy(directions: Array) -> Array:
            """Repeat each direction for every copy in turn, so that the smoothest still come first."""
            repeated: Array = np.einsum("fd,cb->cfdb", directions, np.eye(self.copies))
            return repeated.reshape(self.width, directions.shape[1] * self.copies)

        unit, free, wiggly = np.tile(basis.unit, self.copies), in_each_copy(basis.free), in_each_copy(basis.wiggly)
        return Smooth(replace(basis, unit=unit, free=free, wiggly=wiggly), centre=np.zeros(self.width), margin_count=2)

    def total(self, functions: Functions, block: Block, u: Any, weights: Array) -> Array:
        """Return Σ weights · modifier ⊗ functions(u) over a block, where `u` is one number or has one for each row."""
        by_copy = block[self.modifier] * weights if self.modifier else weights[None]
        if np.ndim(u):
            return np.ravel(by_copy @ functions(u).T)
        return np.ravel(np.outer(by_copy.sum(axis=1), functions(np.array([u], dtype=float))))


@dataclass(frozen=True, eq=False)
class PersonalCurve:
    """Each person's curve in u, from the `parts` and their coefficients, which `coef` has side by side.

    Its methods take a block of people, and `u` with one entry for all of them or one for each. With `rows`, they are
    evaluated for only those of the block's people.
    """

    parts: Sequence[CurvePart]
    coef: Array

    @cached_property
    def coef_by_part(self) -> list[Array]:
        """Return each part's coefficients, in the shape (copies, basis functions)."""
        pieces = np.split(self.coef, np.cumsum([part.width for part in self.parts[:-1]], dtype=int))
        return [piece.reshape(part.copies, -1) for part, piece in zip(self.parts, pieces, strict=True)]

    def height(self, block: Block, u: Array, rows: Array | slice = slice(None)) -> Array:
        """Return each person's curve at `u`."""
        return self._add_parts(block, rows, lambda curves, coef: curves.functions.curve(coef, u))

    def integral(self, block: Block, u: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the integral of each person's curve from zero to `u`."""
        return self._add_parts(block, rows, lambda curves, coef: curves.integral.curve(coef, u))

    def slope(self, block: Block, u: Array) -> Array:
        """Return the derivative of each person's curve at `u`."""
        return self._add_parts(block, slice(None), lambda curves, coef: curves.slope(coef, u))

    def _add_parts(self, block: Block, rows: Array | slice, evaluate: Callable[[Curves, Array], Array]) -> Array:
        """Apply `evaluate` to each part's basis and each copy's coefficients, and add the results for these people."""
        values = [
            evaluate(part.curves, coef) * block[part.modifier][copy, rows]
            if part.modifier
            else evaluate(part.curves, coef)
            for part, by_copy in zip(self.parts, self.coef_by_part, strict=True)
            for copy, coef in enumerate(by_copy)
        ]
        return sum(values[1:], values[0])
