"""A design matrix that is never stored: terms are products of factors, evaluated a block of rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from nonsep._typing import Array, Rows
from nonsep.smoothing.bases import Basis
from nonsep.smoothing.panel import BLOCK, SPARSE_BLOCK, Panel, row_blocks
from nonsep.smoothing.piecewise import Functions

WIDEST_DENSE_TERM = 64


class Factor(Protocol):
    """Columns of data; `rows` gives them transposed, one row per column."""

    @property
    def width(self) -> int: ...

    def rows(self, rows: Rows) -> Array: ...


@dataclass(frozen=True, eq=False)
class Values:
    """Stored numeric columns."""

    data: Array

    @property
    def width(self) -> int:
        return len(self.data)

    def rows(self, rows: Rows) -> Array:
        return self.data[:, rows] if isinstance(rows, slice) else self.data.take(rows, axis=1)


@dataclass(frozen=True, eq=False)
class Coded:
    """Columns looked up from a table with one entry per level: contrasts, or a basis at a few values."""

    codes: Array
    table: Any

    @property
    def width(self) -> int:
        return int(self.table.shape[0])

    def rows(self, rows: Rows, out: Array | None = None) -> Array:
        if sparse.issparse(self.table):
            return self.table[:, self.codes[rows]].toarray(out=out)
        return self.table.take(self.codes[rows], axis=1, out=out, mode="wrap")  # which needs no buffer


@dataclass(frozen=True, eq=False)
class Expansion:
    """Basis functions of a variable. A `key` marks a generated variable, which each refit replaces."""

    x: Array
    functions: Functions
    key: str | None = None

    @property
    def width(self) -> int:
        return self.functions.width

    def rows(self, rows: Rows, out: Array | None = None) -> Array:
        return self.functions(self.x[rows], out)


@dataclass(frozen=True, eq=False)
class Computed:
    """Columns that a function works out for each block."""

    width: int
    function: Callable[[Rows], Array]

    def rows(self, rows: Rows) -> Array:
        return self.function(rows)


@dataclass(frozen=True, eq=False)
class Smooth:
    """How a term's first factor, a basis, is constrained and penalized."""

    basis: Basis
    sp: float | None = None  # None: chosen from the data; 0: no penalty
    constant: bool = False  # a varying coefficient keeps its level; other smooths are centred
    control: bool = False  # centring is part of the model, and so is redone in each resample
    centre: Array | None = None  # means of the basis functions, where they are known and not estimated


@dataclass(frozen=True, eq=False)
class Term:
    """The row-wise Kronecker product of some factors, the first varying fastest. None gives the intercept."""

    name: str
    factors: tuple[Factor, ...]
    smooth: Smooth | None = None

    @cached_property
    def width(self) -> int:
        return prod(factor.width for factor in self.factors)

    @cached_property
    def is_sparse(self) -> bool:
        return self.width > WIDEST_DENSE_TERM and not self.smooth and any(map(_is_coded, self.factors))

    def times(self, factor: Factor) -> Term:
        return replace(self, factors=(*self.factors, factor))


class Design:
    """Terms side by side. Sparse terms take the last columns, and `slices` says where each term is."""

    def __init__(self, terms: Iterable[Term], n: int, shift: Array | None = None) -> None:
        self.terms = tuple(terms)
        self.n = n
        self.slices = [slice(0)] * len(self.terms)
        self.width = self._dense_width = 0
        for index in sorted(range(len(self.terms)), key=lambda index: self.terms[index].is_sparse):
            term = self.terms[index]
            self.slices[index] = slice(self.width, self.width + term.width)
            self.width += term.width
            self._dense_width += 0 if term.is_sparse else term.width
        self.block_size = BLOCK if self._dense_width == self.width else SPARSE_BLOCK
        self.has_intercept = bool(self.terms) and not self.terms[0].factors
        self.shift = self._rough_means() if shift is None else shift
        self._shifted = [span for span in self.slices if self.shift[span].any()]

    def _rough_means(self) -> Array:
        """Cross-products are taken about these, or a column such as a year would lose half its digits."""
        shift = np.zeros(self.width)
        probes = slice(0, self.n, max(1, self.n // 500))
        for term, span in zip(self.terms, self.slices, strict=True):
            numeric = term.factors and not (term.smooth or term.is_sparse or all(map(_is_coded, term.factors)))
            if self.has_intercept and numeric:
                shift[span] = kronecker([factor.rows(probes) for factor in term.factors]).mean(axis=1)
        return shift

    def blocks(self, weights: Array | None = None) -> Iterator[Rows]:
        return row_blocks(self.n, weights, self.block_size)

    def panel(self, rows: Rows, seen: dict[Factor, Array] | None = None) -> Panel:
        """The columns for a block of rows, less `shift`. `seen` collects each factor, evaluated once."""
        seen = {} if seen is None else seen
        dense = np.empty((self._dense_width, _count(rows, self.n)))
        wide = []
        for term, span in zip(self.terms, self.slices, strict=True):
            if term.is_sparse:
                wide.append(_sparse_kronecker(term.factors, rows))
                continue
            if len(term.factors) == 1 and isinstance(alone := term.factors[0], Coded | Expansion) and alone not in seen:
                seen[alone] = alone.rows(rows, dense[span])
                continue
            for factor in term.factors:
                if factor not in seen:
                    seen[factor] = factor.rows(rows)
            parts = [seen[factor] for factor in term.factors]
            if len(parts) == 2 and len(parts[1]) == 1:
                np.multiply(parts[0], parts[1], out=dense[span])
            else:
                dense[span] = kronecker(parts) if parts else 1.0
        for span in self._shifted:
            dense[span] -= self.shift[span, None]
        return Panel(dense, sparse.vstack(wide, format="csr") if wide else None)

    def combine(self, panel: Panel, coef: Array) -> Array:
        """``X @ coef`` for a panel of this design, undoing the shift."""
        return panel.combine(coef) + (coef @ self.shift)[..., None]

    def predict(self, coef: Array) -> Array:
        """``X @ coef`` for all rows, term by term, which spares forming most columns."""
        fitted = np.zeros(self.n)
        for term, span in zip(self.terms, self.slices, strict=True):
            if coef[span].any():
                for rows in row_blocks(self.n, size=4 * BLOCK):
                    fitted[rows] += _contribution(term, coef[span], rows)
        return fitted

    def slope(self, key: str, coef: Array, rows: Rows) -> Array:
        """The derivative of ``X @ coef`` with respect to the generated variable `key`."""
        slope = np.zeros(_count(rows, self.n))
        for term, span in zip(self.terms, self.slices, strict=True):
            if (basis := generated(term)) and basis.key == key:
                derivative = replace(basis, functions=basis.functions.derivative)
                slope += _contribution(Term("", (derivative, *term.factors[1:])), coef[span], rows)
        return slope

    def total(self, weights: Array, shifted: bool = False) -> Array:
        """``X.T @ weights``."""
        total = sum((self.panel(rows).total(weights[rows]) for rows in self.blocks()), np.zeros(self.width))
        return total if shifted else total + self.shift * weights.sum()

    def columns(self, terms: Iterable[int]) -> Array:
        """The positions of some terms' columns, in the order of the terms."""
        return np.array([i for term in terms for i in range(self.width)[self.slices[term]]], dtype=int)

    def toarray(self) -> Array:
        """All columns, one row per observation. For small designs only."""
        return self.panel(slice(0, self.n)).toarray().T + self.shift

    def regenerated(self, variables: Mapping[str, Array]) -> Design:
        """The same design at new values of its generated variables."""
        bases = {basis for term in self.terms if (basis := generated(term)) and basis.key in variables}
        return self._swapped({basis: replace(basis, x=variables[str(basis.key)]) for basis in bases})

    def stored(self, most_bytes: float = 1e8) -> Design:
        """The same design with its fixed bases evaluated ahead, for refitting many times, if they are small."""
        bases = {f for term in self.terms for f in term.factors if isinstance(f, Expansion) and not f.key}
        if 8 * self.n * sum(basis.width for basis in bases) > most_bytes:
            return self
        return self._swapped({b: Values(np.hstack([b.rows(rows) for rows in self.blocks()])) for b in bases})

    def _swapped(self, swaps: Mapping[Any, Factor]) -> Design:
        terms = [replace(term, factors=tuple(swaps.get(f, f) for f in term.factors)) for term in self.terms]
        return Design(terms, self.n, self.shift)


def generated(term: Term) -> Expansion | None:
    """The term's basis in a generated variable, if it has one."""
    first = term.factors[0] if term.factors else None
    return first if isinstance(first, Expansion) and first.key else None


def kronecker(parts: list[Array]) -> Array:
    """Products of one row from each part, the first part varying fastest."""
    product = parts[0]
    for part in parts[1:]:
        product = (part[:, None, :] * product[None, :, :]).reshape(len(part) * len(product), -1)
    return product


def _contribution(term: Term, coef: Array, rows: Rows) -> Any:
    if not term.factors:
        return coef[0]
    first, *rest = term.factors
    if any(factor.width > 1 for factor in rest):
        if term.is_sparse:
            return _sparse_kronecker(term.factors, rows).T @ coef
        return coef @ kronecker([factor.rows(rows) for factor in term.factors])
    if isinstance(first, Expansion):
        value = first.functions.curve(coef, first.x[rows])
    elif isinstance(first, Coded):
        value = (first.table.T @ coef).take(first.codes[rows])
    else:
        value = coef[0] * first.rows(rows)[0] if len(coef) == 1 else coef @ first.rows(rows)
    for factor in rest:
        value *= factor.rows(rows)[0]
    return value


def _sparse_kronecker(factors: tuple[Factor, ...], rows: Rows) -> Any:
    parts = [
        sparse.csc_array(f.table)[:, f.codes[rows]] if isinstance(f, Coded) else sparse.csc_array(f.rows(rows))
        for f in factors
    ]
    product = parts[0].tocsr()
    for part in parts[1:]:
        slow, fast = np.divmod(np.arange(part.shape[0] * product.shape[0]), product.shape[0])
        product = part.tocsr()[slow].multiply(product[fast]).tocsr()
    return product


def _is_coded(factor: Factor) -> bool:
    return isinstance(factor, Coded)


def _count(rows: Rows, n: int) -> int:
    return len(range(*rows.indices(n))) if isinstance(rows, slice) else len(rows)
