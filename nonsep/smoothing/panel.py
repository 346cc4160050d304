"""A block of rows of a design matrix, and the blocks that a pass over the data visits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import vstack

from nonsep._typing import Array, Rows

BLOCK = 4120  # rows whose columns stay in cache; a power of two would make them evict one another
SPARSE_BLOCK = 65536  # with thousands of sparse columns, each block's p × p product is the cost


def row_blocks(n: int, weights: Array | None = None, size: int = BLOCK) -> Iterator[Rows]:
    """Cover the rows in blocks, leaving out those whose weight is zero."""
    if weights is None or weights.all():
        yield from (slice(start, min(start + size, n)) for start in range(0, n, size))
    else:
        used = np.flatnonzero(weights != 0)
        yield from (used[start : start + size] for start in range(0, len(used), size))


@dataclass(frozen=True, eq=False)
class Panel:
    """Variables in rows and observations in columns: the dense variables, then any sparse ones."""

    dense: Array
    sparse: Any = None

    @property
    def width(self) -> int:
        return len(self.dense) + (0 if self.sparse is None else self.sparse.shape[0])

    def times(self, factor: Array, in_place: bool = False) -> Panel:
        """Each observation multiplied by its factor."""
        sparse = None if self.sparse is None else self.sparse.multiply(factor[None, :]).tocsr()
        return Panel(np.multiply(self.dense, factor, out=self.dense if in_place else None), sparse)

    def combine(self, coef: Array) -> Array:
        """``X @ coef`` for each vector along the last axis of `coef`."""
        split = len(self.dense)
        value = coef[..., :split] @ self.dense
        return value if self.sparse is None else value + (self.sparse.T @ coef[..., split:].T).T

    def total(self, weights: Any) -> Array:
        """``X.T @ weights``, for a vector or a dense or sparse matrix with a row per observation."""
        return np.concatenate([_dense(part @ weights) for part in self._parts])

    def cross(self, other: Panel) -> Array:
        """``X.T @ Z``."""
        if self.sparse is None and other.sparse is None:
            return self.dense @ other.dense.T
        return np.block([[_dense(left @ right.T) for right in other._parts] for left in self._parts])

    def toarray(self) -> Array:
        return self.dense if self.sparse is None else np.vstack([self.dense, self.sparse.toarray()])

    @property
    def _parts(self) -> list[Any]:
        return [self.dense] if self.sparse is None else [self.dense, self.sparse]


def stack(panels: list[Panel], factors: list[Array]) -> tuple[Panel, Array]:
    """Several panels, each times its factor, as one; and where each of their variables has gone in it."""
    ends = np.cumsum([len(panel.dense) for panel in panels])
    dense, wide = np.empty((ends[-1], len(factors[0]))), []
    for panel, factor, end in zip(panels, factors, ends, strict=True):
        np.multiply(panel.dense, factor, out=dense[end - len(panel.dense) : end])
        wide += [] if panel.sparse is None else [panel.sparse.multiply(factor[None, :])]
    is_sparse = np.concatenate([np.arange(panel.width) >= len(panel.dense) for panel in panels])
    return Panel(dense, vstack(wide, "csr") if wide else None), np.argsort(np.argsort(is_sparse, kind="stable"))


def _dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
