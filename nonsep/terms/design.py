"""A design: the recipe for a matrix of regressors. It holds no data, and the matrix is never stored."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from nonsep._typing import Array
from nonsep.data.block import Block, PerRow
from nonsep.data.dataset import Dataset
from nonsep.data.statistics import BLOCK, SPARSE_BLOCK, stretch_for
from nonsep.terms.discrete import Discrete
from nonsep.terms.factors import Coded, Expansion
from nonsep.terms.local import Local, knot_cells
from nonsep.terms.lookups import Lookup
from nonsep.terms.regressors import Regressors
from nonsep.terms.term import Term

MOST_STORED_BYTES = 1e8


class Design:
    """Terms side by side. Sparse terms come last, absorbed ones last of all, and `slices` says where each is.

    Cross-products are taken of the columns less `shift`, or a column such as a year would lose half its digits.
    Only the intercept's coefficient differs between the shifted columns and the columns themselves.
    """

    def __init__(self, terms: Iterable[Term], shift: Array | None = None) -> None:
        self.terms = tuple(terms)
        self.slices = [slice(0)] * len(self.terms)
        self.width = 0
        for index in sorted(range(len(self.terms)), key=lambda i: (self.terms[i].is_sparse, self.terms[i].is_absorbed)):
            self.slices[index] = slice(self.width, self.width + self.terms[index].width)
            self.width += self.terms[index].width
        self.has_intercept = bool(self.terms) and not self.terms[0].factors
        self.absorbed_start = sum(term.width for term in self.terms if not term.is_absorbed)
        self.offsets = np.zeros(self.width)  # the coefficients that are fixed
        self.offsets[self.positions(i for i, term in enumerate(self.terms) if term.is_offset)] = 1
        self.has_absorbed = self.absorbed_start < self.width
        self.shift = np.zeros(self.width) if shift is None else shift
        self._dense_width = sum(term.width for term in self.terms if not term.is_sparse)
        self._is_dense = self._dense_width == self.width
        self._is_shifted = [bool(self.shift[span].any()) for span in self.slices]
        self._derivatives: dict[PerRow, tuple[Design, Array]] = {}
        by_level = min(max(BLOCK, 2 * (self.width - self.absorbed_start)), SPARSE_BLOCK)  # a block's sums have each
        self.block_size = by_level if self._dense_width == self.absorbed_start else SPARSE_BLOCK

    @classmethod
    def centred(cls, terms: Iterable[Term], data: Dataset) -> Design:
        """The design whose numeric columns are shifted by their rough means, if it has an intercept."""
        design, probes = cls(terms), data.probes()
        shift = np.zeros(design.width)
        for term, span in zip(design.terms, design.slices, strict=True):
            numeric = not (
                term.smooth or term.is_sparse or term.is_offset or all(isinstance(f, Coded) for f in term.factors)
            )
            if design.has_intercept and numeric:
                shift[span] = term.columns(probes).mean(axis=1)
        return cls(design.terms, shift)

    def positions(self, terms: Iterable[int]) -> Array:
        """Where some terms' columns are, in the order of the terms."""
        spans = [self.slices[term] for term in terms]
        return np.concatenate([np.arange(0), *(np.arange(span.start, span.stop) for span in spans)])

    def to_shifted(self, coef: Array) -> Array:
        """Coefficients of the shifted columns, from those of the columns themselves."""
        return np.concatenate([[coef[0] + self.shift @ coef], coef[1:]])

    def from_shifted(self, coef: Array) -> Array:
        """The reverse of `to_shifted`. With several axes, the coefficients run along the second-last."""
        if not self.shift.any():
            return coef
        coef = coef.copy()
        if coef.ndim == 1:
            coef[0] -= self.shift @ coef
        else:
            coef[..., 0, :] -= self.shift @ coef
        return coef

    def on_shifted(self, functional: Array) -> Array:
        """Rows that multiply the shifted columns' coefficients, from those that multiply the columns' own."""
        return functional - functional[..., :1] * self.shift if self.shift.any() else functional

    # On a block of rows.

    def regressors(self, block: Block) -> Regressors:
        """The shifted columns."""
        return block.remember(self._evaluate)

    def matrix(self, block: Block) -> Array:
        """The columns themselves, dense, in the shape (rows, width)."""
        return self.regressors(block).toarray().T + self.shift

    def combine(self, block: Block, coef: Array) -> Array:
        """``X @ coef`` from the `regressors`, for when they are needed anyway."""
        return self.regressors(block).combine(coef) + (coef @ self.shift)[..., None]

    def predict(self, block: Block, coef: Array) -> Array:
        """``X @ coef`` term by term, which spares forming most columns."""
        fitted = np.zeros(block.n)
        for term, span in zip(self.terms, self.slices, strict=True):
            if coef[span].any():
                fitted += term.combine(block, coef[span])
        return fitted

    def total(self, block: Block, weights: Array) -> Array:
        """``X.T @ weights``, for the columns themselves."""
        total: Array = self.regressors(block).total(weights) + self.shift * weights.sum()
        return total

    def total_by_term(self, block: Block, weights: Array) -> Array:
        """The same, which spares forming most columns."""
        if not self._is_dense:
            return self.total(block, weights)
        return np.concatenate([np.empty(0), *(term.total(block, weights) for term in self.terms)])

    def slope(self, block: Block, variable: PerRow, coef: Array) -> Array:
        """The derivative of ``X @ coef`` with respect to a generated variable."""
        derivative, positions = self._derivative(variable)
        return derivative.predict(block, coef[positions])

    def column_slopes(self, block: Block, variable: PerRow) -> Regressors:
        """The derivatives of the dense columns with respect to a generated variable."""
        derivative, positions = self._derivative(variable)
        own = derivative.regressors(block)
        table = np.eye(len(own.stored)) if own.loadings is None else own.loadings
        loadings = np.zeros((self._dense_width, table.shape[1]))
        loadings[positions] = table
        return replace(own, loadings=loadings)

    def _derivative(self, variable: PerRow) -> tuple[Design, Array]:
        """The derivatives of the terms in a generated variable, and where those terms' columns are."""
        if variable not in self._derivatives:
            own = {i: basis for i, t in enumerate(self.terms) if (basis := t.generated) and basis.variable == variable}
            terms = [
                Term("", (basis.derivative, *self.terms[i].factors[1:]), self.terms[i].smooth)
                for i, basis in own.items()
            ]
            self._derivatives[variable] = Design(terms), self.positions(own)
        return self._derivatives[variable]

    # On all rows.

    def fitted(self, data: Dataset, coef: Array) -> Array:
        """``X @ coef``."""
        return data.collect(lambda block: self.predict(block, coef))

    def with_bases(self, data: Dataset) -> Dataset:
        """The data with this design's fixed bases evaluated ahead, for refitting many times, if they are small."""
        factors = dict.fromkeys(factor for term in self.terms for factor in term.factors)
        bases = [f for f in factors if isinstance(f, Expansion) and not f.generated and not f.lookup]
        if 8 * data.n * sum(basis.width for basis in bases) > MOST_STORED_BYTES:
            return data
        return data.precomputed(bases)

    def arranged(self, data: Dataset) -> Dataset:
        """The data by this design's knot intervals, where that makes passes quicker."""
        return data.by_cell(partial(knot_cells, self.terms, self._discrete)) if self._is_dense else data

    @property
    def block_size_alone(self) -> int:
        """That for a pass which evaluates no other design."""
        return self.block_size * stretch_for(2 * self._unmerged_width) if self._is_dense else self.block_size

    @property
    def _unmerged_width(self) -> int:
        return self.width - (len(self._discrete.table) if self._discrete else 0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if name != "_discrete"} | {"_derivatives": {}}

    @cached_property
    def _discrete(self) -> Discrete | None:
        return Discrete.of(self.terms)

    def _evaluate(self, block: Block) -> Regressors:
        if self._is_dense:
            splines = {i: local for i, term in enumerate(self.terms) if (local := Local.of(term, block))}
            beside = self._unmerged_width - sum(self.terms[i].width - local.size for i, local in splines.items())
            lookup = self._discrete.lookup(block) if self._discrete and self._discrete.pays(beside) else None
            if splines or lookup:
                return self._evaluate_compactly(block, splines, lookup)
        dense = np.empty((self._dense_width, block.n))
        wide, absorbed = [], []
        for index, term in enumerate(self.terms):
            if term.is_absorbed:
                absorbed.append(term.indicators(block))
            elif term.is_sparse:
                wide.append(term.sparse_columns(block))
            else:
                self._write(index, block, dense[self.slices[index]])
        return Regressors(dense, sparse.vstack(wide, format="csr") if wide else None, tuple(absorbed))

    def _evaluate_compactly(self, block: Block, splines: dict[int, Local], lookup: Lookup | None) -> Regressors:
        """Stored are a constant, the powers behind some `splines`, and the terms that are not looked up."""
        merged = self._discrete.terms if self._discrete and lookup else ()
        sizes = {
            index: splines[index].size if index in splines else term.width
            for index, term in enumerate(self.terms)
            if term.factors and index not in merged
        }
        stored, start = np.empty((1 + sum(sizes.values()), block.n)), 1
        loadings = np.zeros((self.width, len(stored) + (len(lookup.table) if lookup else 0)))
        stored[0] = 1
        for index, term in enumerate(self.terms):
            if not term.factors:
                loadings[self.slices[index], 0] = 1
        for index in (*sizes, *merged):
            span, size = self.slices[index], sizes.get(index, self.terms[index].width)
            own = slice(start, start := start + size)
            if index in splines:
                splines[index].write(stored[own], loadings[span, 0], loadings[span, own])
            else:
                np.fill_diagonal(loadings[span, own], 1)
                if index in sizes:
                    self._write(index, block, stored[own])
            if self._is_shifted[index] and (index in splines or index in merged):
                loadings[span, 0] -= self.shift[span]
        return Regressors(stored, loadings=loadings, lookups=(lookup,) if lookup else ())

    def _write(self, index: int, block: Block, out: Array) -> None:
        """A dense term's shifted columns."""
        term = self.terms[index]
        factors = term.factors
        if self._is_shifted[index]:
            np.subtract(term.columns(block), self.shift[self.slices[index], None], out=out)
        elif len(factors) == 1 and factors[0] not in block:
            factors[0].write(block, out)
            block.offer(factors[0], out)
        elif len(factors) == 2 and factors[1].width == 1:
            np.multiply(block[factors[0]], block[factors[1]], out=out)
        else:
            out[:] = term.columns(block)
