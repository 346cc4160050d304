"""A block of rows of a design matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array, vstack

from nonsep._typing import Array, Matrix
from nonsep.terms.indicators import Bordered, Indicators

FEW_COLUMNS = 15


@dataclass(frozen=True, eq=False)
class Regressors:
    """X for a block, transposed to the shape (variables, rows): the dense variables, the sparse, then the absorbed.

    The dense ones are those that are `stored`, or with `loadings`, combinations of them. It then has no others.
    """

    stored: Array
    sparse: Any = None
    absorbed: tuple[Indicators, ...] = ()
    loadings: Array | None = None

    @cached_property
    def dense(self) -> Array:
        return self._loaded(self.stored)

    @property
    def width(self) -> int:
        return self._ordinary_width + sum(own.size for own in self.absorbed)

    def times(self, factor: Array) -> Regressors:
        """Each row of X multiplied by its factor."""
        scaled = None
        if self.sparse is not None:
            own = self.sparse.tocsr()
            scaled = csr_array((own.data * factor[own.indices], own.indices, own.indptr), own.shape)
        return Regressors(
            self.stored * factor, scaled, tuple(own.times(factor) for own in self.absorbed), self.loadings
        )

    def __abs__(self) -> Regressors:
        absorbed = tuple(own if own.values is None else own.times(np.sign(own.values)) for own in self.absorbed)
        return Regressors(np.abs(self.dense), None if self.sparse is None else abs(self.sparse), absorbed)

    def combine(self, coef: Array) -> Array:
        """``X @ coef`` for each vector along the last axis of `coef`."""
        if self.loadings is not None:
            return np.asarray(coef[..., : self.width] @ self.loadings @ self.stored)
        split = len(self.dense)
        value: Array = coef[..., :split] @ self.dense
        if self.sparse is not None:
            value += (self.sparse.T @ coef[..., split : self._ordinary_width].T).T
        for own, start in self._placed:
            value += own.combine(coef[..., self._ordinary_width + start :][..., : own.size])
        return value

    def total(self, weights: Array) -> Array:
        """``X.T @ weights``, for weights of the shape (rows,) or (rows, k)."""
        if self.is_dense:
            return self._loaded(self.stored @ weights)
        by_level = [
            own.totals(np.atleast_2d(weights.T)).T.reshape(own.size, *weights.shape[1:]) for own in self.absorbed
        ]
        return np.concatenate([*(part @ weights for part in self.parts), *by_level])

    def cross(self, other: Regressors) -> Matrix:
        """``X.T @ Z``. It is `Bordered` if both have absorbed columns."""
        if self.is_dense and other.is_dense:
            return self._loaded(other._loaded(_products(other.stored, self.stored)).T)
        if self.sparse is None and other.sparse is None:
            top = self.dense @ other.dense.T
        else:
            top = np.block([[_dense(left @ right.T) for right in other.parts] for left in self.parts])
        if other.absorbed:
            top = np.hstack([top, self._by_level(other)])
        if not self.absorbed:
            return top
        side = (top[:, self._ordinary_width :] if other is self else other._by_level(self)).T
        if not other.absorbed:
            return np.vstack([top, side])
        pairs = [(a.cross(b), i, j) for a, i in self._placed for b, j in other._placed]
        return Bordered(top, side, [(rows + i, columns + j, values) for (rows, columns, values), i, j in pairs])

    def gram(self, weights: Array) -> Matrix:
        """``X.T @ diag(weights) @ X``, for weights that are not negative."""
        rooted = self.times(np.sqrt(weights))
        return rooted.cross(rooted)

    def take(self, rows: Array) -> Regressors:
        assert not self.absorbed
        return Regressors(self.dense.take(rows, axis=1), None if self.sparse is None else self.sparse[:, rows])

    def rows(self, positions: Array) -> Array:
        """Some of the variables."""
        if self.loadings is None:
            return self.toarray()[positions] if positions.max() >= len(self.stored) else self.stored[positions]
        used = self.loadings[positions].any(axis=0)
        table = self.loadings[np.ix_(positions, used)]
        return self.stored[used] if np.array_equal(table, np.eye(len(table))) else table @ self.stored[used]

    def toarray(self) -> Array:
        assert not self.absorbed
        return self.dense if self.sparse is None else np.vstack([self.dense, self.sparse.toarray()])

    @property
    def is_dense(self) -> bool:
        return self.sparse is None and not self.absorbed

    def _loaded(self, of_stored: Array) -> Array:
        return of_stored if self.loadings is None else self.loadings @ of_stored

    @property
    def parts(self) -> list[Any]:
        """Those that are not absorbed."""
        return [self.dense] if self.sparse is None else [self.dense, self.sparse]

    @property
    def _ordinary_width(self) -> int:
        return len(self.stored if self.loadings is None else self.loadings) + (
            0 if self.sparse is None else int(self.sparse.shape[0])
        )

    @property
    def _placed(self) -> list[tuple[Indicators, int]]:
        """Each absorbed set, with where it starts among them."""
        return [(own, sum(before.size for before in self.absorbed[:i])) for i, own in enumerate(self.absorbed)]

    def _by_level(self, other: Regressors) -> Array:
        """The products of these ordinary columns with the other's absorbed ones."""
        blocks = []
        for own in other.absorbed:
            sums = own.totals(self.dense)
            if self.sparse is not None:
                n = len(own.codes)
                levels = csr_array((own.scaled(np.ones(n)), own.codes, np.arange(n + 1)), (n, own.size))
                sums = np.vstack([sums, (self.sparse @ levels).toarray()])
            blocks.append(sums)
        return np.hstack(blocks)


def stack(groups: Sequence[Regressors], factors: Sequence[Array]) -> tuple[Regressors, Array]:
    """Several groups of regressors, each times its factor, as one; and where each variable has gone in it."""
    is_dense = all(group.sparse is None for group in groups)
    parts = [group.stored if is_dense else group.dense for group in groups]
    dense, ends = np.empty((sum(map(len, parts)), len(factors[0]))), np.cumsum([len(part) for part in parts])
    for part, factor, end in zip(parts, factors, ends, strict=True):
        np.multiply(part, factor, out=dense[end - len(part) : end])
    if is_dense:
        stacked = Regressors(dense, loadings=_stacked_loadings(groups))
        return stacked, np.arange(stacked.width)
    wide = [g.sparse.multiply(f[None, :]) for g, f in zip(groups, factors, strict=True) if g.sparse is not None]
    is_sparse = np.concatenate([np.arange(group.width) >= len(group.dense) for group in groups])
    return Regressors(dense, vstack(wide, "csr")), np.argsort(np.argsort(is_sparse, kind="stable"))


def _stacked_loadings(groups: Sequence[Regressors]) -> Array | None:
    if all(group.loadings is None for group in groups):
        return None
    tables = [np.eye(len(group.stored)) if group.loadings is None else group.loadings for group in groups]
    return np.asarray(block_diag(*tables))


def _products(a: Array, b: Array) -> Array:
    """``a @ b.T``. BLAS's routine for a matrix with itself is the slower one when that has few rows."""
    return a @ (b.copy() if a is b and 1 < len(a) <= FEW_COLUMNS else b).T


def kronecker(parts: Sequence[Array]) -> Array:
    """Products of one variable from each part, the first part varying fastest."""
    product = parts[0]
    for part in parts[1:]:
        product = (part[:, None, :] * product[None, :, :]).reshape(len(part) * len(product), -1)
    return product


def _dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
