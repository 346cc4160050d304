"""The factors that terms are products of: numbers, coded categories, and basis functions.

A factor holds no data. It names a variable and says how to turn that variable into columns, so ``block[factor]`` gives
the columns on any block, and caches them there. Most factors can also give a combination of their columns, or the
columns' weighted sums, without forming them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block, PerRow
from nonsep.splines.piecewise import MAX_POINTS_FOR_DIRECT_METHODS, Functions, PiecePositions, Piecewise
from nonsep.splines.powers import LocalForm

# With at most this many knots, a basis is summed more quickly as absolute cubes than piece by piece.
MAX_KNOTS_TO_SUM_CUBES = 7


class Factor(ABC):
    """A recipe for some columns. ``block[factor]`` gives them in the shape (width, rows)."""

    @property
    @abstractmethod
    def width(self) -> int:
        """Return the number of columns."""

    @abstractmethod
    def __call__(self, block: Block) -> Array:
        """Compute the columns on the block, in the shape (width, rows)."""

    def write(self, block: Block, out: Array) -> None:
        """Write the block's columns into `out`, of shape (width, rows). Subclasses do so without a temporary copy."""
        out[:] = self(block)

    def combine(self, block: Block, coef: Array) -> Array:
        """Return ``coef @ columns`` as a new array. Subclasses do so without forming the columns."""
        columns = block[self]
        return coef[0] * columns[0] if len(coef) == 1 else coef @ columns

    def total(self, block: Block, weights: Array) -> Array:
        """Return ``columns @ weights``, each column's weighted sum. Subclasses do so without forming the columns."""
        return block[self] @ weights


@dataclass(frozen=True, eq=False)
class Numbers(Factor):
    """A numeric `variable`, less a `centre`.

    If the variable has several columns, the factor takes `count` of them, starting at the one numbered `first`.
    """

    variable: PerRow
    count: int = 1
    first: int = 0
    centre: float = 0.0

    @property
    def width(self) -> int:
        """Return the number of the variable's columns that are used."""
        return self.count

    def __call__(self, block: Block) -> Array:
        return self._uncentred(block) - self.centre if self.centre else self._uncentred(block)

    def write(self, block: Block, out: Array) -> None:
        """Write the block's values, less the centre, into `out`."""
        np.subtract(self._uncentred(block), self.centre, out)

    def centred_in(self, block: Block) -> Numbers:
        """Return the factor less its mean in a block. A product with a variable far from zero can seem collinear."""
        return replace(self, centre=self.centre + float(block[self].mean()))

    def _uncentred(self, block: Block) -> Array:
        """Return a view of the variable's columns on the block, in the shape (width, rows)."""
        values = block[self.variable]
        return values[None, :] if values.ndim == 1 else values[self.first : self.first + self.count]


@dataclass(frozen=True)
class Ones(Factor):
    """A placeholder of `count` columns, which are all ones."""

    count: int

    @property
    def width(self) -> int:
        """Return the number of columns of ones."""
        return self.count

    def __call__(self, block: Block) -> Array:
        return np.ones((self.count, block.n))


@dataclass(frozen=True, eq=False)
class Coded(Factor):
    """The columns of a categorical variable, such as its dummies or contrasts.

    `codes` gives each row's level. `table` is a dense or sparse array of shape (width, levels), which holds the
    columns' values at each level.
    """

    codes: PerRow
    table: Any

    @property
    def width(self) -> int:
        """Return the number of dummies or contrasts."""
        return int(self.table.shape[0])

    def __call__(self, block: Block) -> Array:
        out = np.empty((self.width, block.n))
        self.write(block, out)
        return out

    def write(self, block: Block, out: Array) -> None:
        """Look up each row's level in the table, and write the columns into `out`."""
        codes = block[self.codes]
        if not isinstance(self.table, np.ndarray):
            out[:] = self.table[:, codes].toarray()
        elif self._dummy_levels is not None:
            np.equal(codes, self._dummy_levels, out, casting="unsafe")
        elif out.flags.c_contiguous:
            # The codes are always in range, and mode="clip" only stops NumPy from buffering the output.
            self.table.take(codes, axis=1, out=out, mode="clip")
        else:
            codes = codes.astype(np.intp, copy=False)
            for by_level, column in zip(self.table, out, strict=True):
                by_level.take(codes, out=column, mode="wrap")

    def combine(self, block: Block, coef: Array) -> Array:
        """Return ``coef @ columns``, by computing it for each level and looking up each row's."""
        by_level: Array = self.table.T @ coef
        return by_level.take(block[self.codes], mode="wrap")

    def total(self, block: Block, weights: Array) -> Array:
        """Return ``columns @ weights``, from the weights' sums by level unless the columns are already formed."""
        if self in block:
            return super().total(block, weights)
        return np.asarray(self.table @ np.bincount(block[self.codes], weights, self.table.shape[1]))

    @cached_property
    def _dummy_levels(self) -> Array | None:
        """Return the level that each column marks, in the shape (width, 1), or None unless all are plain dummies."""
        columns, levels = self.table.nonzero()
        are_dummies = np.array_equal(columns, range(self.width)) and (self.table[columns, levels] == 1).all()
        return levels[:, None].astype(np.min_scalar_type(-self.table.shape[1])) if are_dummies else None


class Levels(Coded):
    """Fixed effects that solvers absorb: a dummy for every level, so that the table is the identity."""

    def combine(self, block: Block, coef: Array) -> Array:
        """Return the coefficient of each row's level."""
        return coef.take(block[self.codes], mode="wrap")


@dataclass(frozen=True, eq=False)
class Expansion(Factor):
    """Basis functions of one variable, such as the columns of a spline.

    Attributes
    ----------
    variable
        The argument of the functions.
    functions
        The basis functions.
    generated
        Whether the variable comes from an earlier stage, like a first-stage residual, so that each refit replaces it.
    lookup
        For a variable that takes a few whole numbers, a table of the functions at each. It is used in place of the
        functions on any block that has its codes.
    """

    variable: PerRow
    functions: Functions
    generated: bool = False
    lookup: Coded | None = None

    @property
    def width(self) -> int:
        """Return the number of basis functions."""
        return self.functions.width

    @cached_property
    def derivative(self) -> Expansion:
        """Return the factor whose columns are the derivatives of these with respect to the variable."""
        return Expansion(self.variable, self.functions.derivative)

    def __call__(self, block: Block) -> Array:
        if lookup := self._usable_lookup(block):
            return lookup(block)
        return self.functions(block[self.variable])

    def write(self, block: Block, out: Array) -> None:
        """Write the basis functions' values on the block into `out`."""
        if lookup := self._usable_lookup(block):
            lookup.write(block, out)
        else:
            self.functions(block[self.variable], out)

    def combine(self, block: Block, coef: Array) -> Array:
        """Return the curve with the coefficients `coef` at each row, by the quickest way that the block allows."""
        if self in block:
            return coef @ block[self]
        if lookup := self._usable_lookup(block):
            return lookup.combine(block, coef)
        if not isinstance(self.functions, Piecewise):
            return self.functions.curve(coef, block[self.variable])
        if form := self.local_form(block):
            values: Array = (coef @ form.table.T) @ self.powers(block, form)
            values += (coef @ form.constant)[..., None]
            return values
        return self.functions.curve_at(coef, self._positions(block))

    def combine_each(self, block: Block, coef: Array) -> Array:
        """Return one curve for each row of `coef`, in the shape (curves, rows)."""
        is_spline = isinstance(self.functions, Piecewise) and not self.lookup
        if self in block or (is_spline and self.local_form(block)):
            # In these cases `combine` is a matrix product, so it takes all the curves at once.
            return self.combine(block, coef)
        return np.array([self.combine(block, curve_coef) for curve_coef in coef])

    def total(self, block: Block, weights: Array) -> Array:
        """Return each basis function's weighted sum, by the quickest way that the block allows."""
        if self in block or not isinstance(self.functions, Piecewise):
            return super().total(block, weights)
        if lookup := self._usable_lookup(block):
            return lookup.total(block, weights)
        if form := self.local_form(block):
            return np.asarray(weights.sum() * form.constant + (self.powers(block, form) @ weights) @ form.table)
        suits_cubes = block.n > MAX_POINTS_FOR_DIRECT_METHODS and len(self.functions.breaks) <= MAX_KNOTS_TO_SUM_CUBES
        if suits_cubes and (cubes := self.functions.cubes_within(*block.ends(self.variable))):
            return cubes.total(block[self.variable], weights)
        return self.functions.total_at(weights, self._positions(block))

    def local_form(self, block: Block) -> LocalForm | None:
        """Return the basis as a table times a few powers, or None unless the block has many rows in few pieces."""
        return block.remember(self._find_local_form) if block.n > MAX_POINTS_FOR_DIRECT_METHODS else None

    def powers(self, block: Block, form: LocalForm, out: Array | None = None) -> Array:
        """Return the powers that the table of the local `form` multiplies, in the shape (powers, rows).

        The block caches them for any basis with the same variable and knots. So `out` is only a place where they may be
        written, and the caller must use the array that is returned.
        """
        uses_all = form.powers.size == len(form.table)
        powers = block.remember(
            lambda _: form.powers(block[self.variable], out if uses_all else None), (self.variable, form.powers)
        )
        return powers if uses_all else powers[: len(form.table)]

    def _usable_lookup(self, block: Block) -> Coded | None:
        """Return the lookup table if there is one and the block has its codes, and else None."""
        return self.lookup if self.lookup and self.lookup.codes in block else None

    def _positions(self, block: Block) -> PiecePositions:
        """Return each row's position among the knots, cached for any basis with the same variable and knots."""
        functions = self._piecewise
        key = "positions", self.variable, functions.breaks.tobytes()
        return block.remember(lambda _: functions.locate(block[self.variable]), key)

    def _find_local_form(self, block: Block) -> LocalForm | None:
        """Compute the local form of the basis over the range of the block's values, or None if it has none."""
        return self._piecewise.local_form(*block.ends(self.variable))

    @property
    def _piecewise(self) -> Piecewise:
        """Return the functions, which the caller knows to be piecewise polynomials."""
        assert isinstance(self.functions, Piecewise)
        return self.functions


@dataclass(frozen=True, eq=False)
class ComputedColumns(Factor):
    """Columns that an arbitrary `function` computes from each block, in the shape (`count`, rows)."""

    count: int
    function: Callable[[Block], Array]

    @property
    def width(self) -> int:
        """Return the number of columns that the function gives."""
        return self.count

    def __call__(self, block: Block) -> Array:
        return self.function(block)
