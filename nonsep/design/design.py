"""A design, which is the recipe for a matrix of regressors X.

A design lists the terms of a regression and says where each term's columns are. It holds no data, and the whole
matrix is never stored: given a block of rows, it returns that block's regressors, or products such as Xβ and X′w.
This module says what those operations mean, and `evaluation.py` finds the quickest way to carry them out.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block, PerRow
from nonsep.data.dataset import Dataset
from nonsep.design.evaluation import DesignEvaluator
from nonsep.design.factors import Coded, Ones
from nonsep.design.term import Term
from nonsep.matrices.regressors import Regressors

# The shift comes from the means of about this many rows. Rough means are enough, since it affects only rounding error.
ROWS_FOR_SHIFT = 500


class Design:
    """The terms of a regression, whose columns side by side form the matrix X.

    Dense terms' columns come first, then sparse terms', and then those of absorbed fixed effects.

    Cross-products are taken of the *shifted* columns, X less `shift`, since a column such as a year would otherwise
    lose half its digits. Only the intercept's coefficient differs between the shifted and the unshifted columns.

    Attributes
    ----------
    terms
        The terms, in the order given. An intercept must be the first.
    slices
        The columns of X that each term occupies.
    width
        The number of columns.
    shift
        The number that is subtracted from each column, of shape (width,).
    absorbed_start
        The first column of the absorbed fixed effects, or `width` if there are none.
    offsets
        The coefficients that are fixed, of shape (width,): one for an offset's column, and zero elsewhere.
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
        self.has_absorbed = self.absorbed_start < self.width
        self.offsets = np.zeros(self.width)
        self.offsets[self.positions(i for i, term in enumerate(self.terms) if term.is_offset)] = 1
        self.shift = np.zeros(self.width) if shift is None else shift
        self._is_shifted = bool(self.shift.any())
        self._derivatives: dict[PerRow, tuple[Design, Array]] = {}

    @classmethod
    def centred(cls, terms: Iterable[Term], data: Dataset) -> Design:
        """Build a design whose numeric columns are shifted by their rough means in `data`, if it has an intercept."""
        design = cls(terms)
        subsample = data.subsample(ROWS_FOR_SHIFT).block()
        shift = np.zeros(design.width)
        for term, span in zip(design.terms, design.slices, strict=True):
            is_categorical = all(isinstance(factor, Coded) for factor in term.factors)
            is_numeric = not (term.smooth or term.is_sparse or term.is_offset or is_categorical)
            if design.has_intercept and is_numeric:
                shift[span] = term.columns(subsample).mean(axis=1)
        return cls(design.terms, shift)

    @property
    def has_sparse(self) -> bool:
        """Return whether some term's columns are not stored densely, as those of absorbed fixed effects are not."""
        return any(term.is_sparse for term in self.terms)

    def with_leading_columns(self, count: int) -> Design:
        """Return a design with `count` placeholder columns in front of these terms, and no shift.

        The placeholders stand for other parameters, such as a link function's, that precede the coefficients in a
        joint vector. If `count` is zero, this design is returned as it is.
        """
        return Design([Term("", (Ones(count),)), *self.terms]) if count else self

    def positions(self, terms: Iterable[int]) -> Array:
        """Return the column numbers of the terms with the given indices, in the order given."""
        spans = [self.slices[term] for term in terms]
        return np.concatenate([np.arange(0), *(np.arange(span.start, span.stop) for span in spans)])

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, without the caches, which are rebuilt on demand."""
        state = {**vars(self), "_derivatives": {}}
        state.pop("_evaluator", None)
        return state

    # These methods convert between the shifted and the unshifted columns.

    def to_shifted(self, coef: Array) -> Array:
        """Convert a vector of coefficients on the unshifted columns to coefficients on the shifted columns."""
        return np.concatenate([[coef[0] + self.shift @ coef], coef[1:]])

    def from_shifted(self, coef: Array) -> Array:
        """Convert coefficients on the shifted columns to coefficients on the unshifted columns.

        `coef` is a vector, or has the shape (..., width, k).
        """
        if not self._is_shifted:
            return coef
        coef = coef.copy()
        if coef.ndim == 1:
            coef[0] -= self.shift @ coef
        else:
            coef[..., 0, :] -= self.shift @ coef
        return coef

    def functional_on_shifted(self, functional: Array) -> Array:
        """Convert a linear function of the unshifted coefficients to the same function of the shifted ones.

        `functional` holds the function's weights, in the shape (..., width).
        """
        return functional - functional[..., :1] * self.shift if self._is_shifted else functional

    # These methods evaluate the design on one block of rows.

    def regressors(self, block: Block) -> Regressors:
        """Return the block's shifted columns, which are evaluated at most once in a pass."""
        block.ask_for_length(self.block_size)
        evaluate = self._evaluator.regressors
        return block.keep_all(evaluate) if self.caches_regressors(block) else block.remember(evaluate)

    def matrix(self, block: Block) -> Array:
        """Return the block's unshifted columns as a dense array of shape (rows, width)."""
        return self.regressors(block).toarray().T + self.shift

    def combine(self, block: Block, coef: Array) -> Array:
        """Return ``X @ coef`` for the unshifted columns and each vector along the last axis of `coef`.

        This forms the block's `regressors`, so `predict` is quicker unless the pass needs those anyway.
        """
        fitted = self.regressors(block).combine(coef)
        return fitted + (coef @ self.shift)[..., None] if self._is_shifted else fitted

    def predict(self, block: Block, coef: Array) -> Array:
        """Return ``X @ coef`` for the unshifted columns and one vector `coef`, without forming most columns."""
        block.ask_for_length(self.block_size)
        return self._evaluator.predict(block, coef)

    def magnitude(self, block: Block, coef: Array) -> Array:
        """Return the size that ``X @ coef`` would have if none of its summands cancelled.

        This is the scale against which to judge whether the result of `combine` is zero up to rounding.
        """
        return np.asarray(abs(self.regressors(block)).combine(abs(coef)) + (abs(coef) @ abs(self.shift))[..., None])

    def total(self, block: Block, weights: Array) -> Array:
        """Return ``X.T @ weights`` for the unshifted columns, from the block's `regressors`."""
        total: Array = self.regressors(block).total(weights) + self.shift * weights.sum()
        return total

    def total_by_term(self, block: Block, weights: Array) -> Array:
        """Return ``X.T @ weights`` for the unshifted columns, without forming most columns of a dense design."""
        return self._evaluator.total(block, weights) if self._evaluator.is_dense else self.total(block, weights)

    def slope(self, block: Block, variable: PerRow, coef: Array) -> Array:
        """Return each row's derivative of ``X @ coef`` with respect to a generated `variable`."""
        derivative, positions = self._derivative(variable)
        return derivative.predict(block, coef[positions])

    def column_slopes(self, block: Block, variable: PerRow) -> Regressors:
        """Return the derivative of each dense column with respect to a generated `variable`."""
        derivative, positions = self._derivative(variable)
        slopes = derivative.regressors(block)
        nonzero_loadings = np.eye(len(slopes.stored)) if slopes.loadings is None else slopes.loadings
        loadings = np.zeros((self._evaluator.dense_width, nonzero_loadings.shape[1]))
        loadings[positions] = nonzero_loadings
        return replace(slopes, loadings=loadings)

    def _derivative(self, variable: PerRow) -> tuple[Design, Array]:
        """Return a design of the derivatives of the terms in a generated `variable`, and those terms' columns in X."""
        if variable not in self._derivatives:
            derivatives = {}
            for index, term in enumerate(self.terms):
                basis = term.generated_basis
                if basis and basis.variable == variable:
                    derivatives[index] = Term("", (basis.derivative, *term.factors[1:]), term.smooth)
            self._derivatives[variable] = Design(derivatives.values()), self.positions(derivatives)
        return self._derivatives[variable]

    def fitted(self, data: Dataset, coef: Array) -> Array:
        """Return ``X @ coef`` for the unshifted columns on every row of `data`."""
        return data.collect(lambda block: self.predict(block, coef))

    # These members affect only the speed of passes.

    def precompute_bases(self, data: Dataset) -> Dataset:
        """Return `data` with the design's spline bases evaluated in advance, to speed up repeated refits."""
        return self._evaluator.precompute_bases(data)

    def arrange_rows(self, data: Dataset) -> Dataset:
        """Return `data` laid out so that passes over this design are quick, usually by sorting it by knot interval."""
        return self._evaluator.arrange_rows(data, owner=self)

    def caches_regressors(self, block: Block) -> bool:
        """Return whether the block's regressors are cached between passes.

        They are cached in a sample that this design has arranged, if the sample is small enough.
        """
        return block.is_arranged_by(self) and self._evaluator.can_cache(block.rows_in_all)

    @property
    def block_size(self) -> int:
        """Return the number of rows in a block that suits this design."""
        return self._evaluator.block_size

    @property
    def block_size_when_alone(self) -> int:
        """Return the number of rows in a block for a pass that evaluates this design and no other."""
        return self._evaluator.block_size_when_alone

    @cached_property
    def _evaluator(self) -> DesignEvaluator:
        """Return the object that evaluates this design on blocks."""
        return DesignEvaluator(self.terms, self.slices, self.shift)
