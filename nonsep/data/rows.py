"""Which rows a pass visits, and in what order."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from nonsep._typing import Array

FEWEST_IN_CELL = 400  # rows that are worth a block of their own


class Rows:
    """What follows from weights and clusters alone. Datasets that differ only in their arrays share it."""

    def __init__(self, weights: Array, clusters: Array | None) -> None:
        self._weights, self._clusters = weights, clusters
        self._chosen: dict[float, Array] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self._weights, self._clusters)

    @cached_property
    def used(self) -> Array | None:
        """Those whose weight is not zero, or None if that is all."""
        return None if self._weights.all() else np.flatnonzero(self._weights != 0)

    @cached_property
    def are_alike(self) -> bool:
        return bool((self._weights == self._weights[0]).all())

    @cached_property
    def by_cluster(self) -> Array | None:
        """The used rows, sorted by cluster."""
        if self._clusters is None or (self._clusters[1:] >= self._clusters[:-1]).all():
            return self.used
        narrow = self._clusters.astype(np.min_scalar_type(int(self._clusters.max())))  # which sort faster
        order = np.argsort(narrow, kind="stable")
        return order if self.used is None else order[self._weights[order] != 0]

    @cached_property
    def cluster_sizes(self) -> Array:
        assert self._clusters is not None
        return np.bincount(self._clusters if self.used is None else self._clusters[self.used])

    @cached_property
    def total_weight(self) -> float:
        return float(self._weights.sum())

    def chosen(self, share: float) -> Array:
        """A random share of the used rows, always the same."""
        if share not in self._chosen:
            is_chosen = np.random.default_rng(0).random(len(self._weights)) < share
            self._chosen[share] = np.flatnonzero(is_chosen & (self._weights != 0))
        return self._chosen[share]


class Cells:
    """An `order` in which the rows of each cell are together. Small cells are pooled."""

    def __init__(self, cells: Array) -> None:
        sizes = np.bincount(cells)
        is_large = sizes >= FEWEST_IN_CELL
        pooled = (np.cumsum(is_large) * is_large).astype(np.uint16)
        self.order = np.argsort(pooled.take(cells), kind="stable").astype(np.min_scalar_type(len(cells)))
        self._ends = np.cumsum([0, sizes[~is_large].sum(), *sizes[is_large]]).tolist()

    def spans(self, most: int) -> Iterator[slice]:
        """Stretches of the order that each lie within one cell."""
        for start, stop in pairwise(self._ends):
            count = -((start - stop) // most)
            for i in range(count):
                yield slice(start + (stop - start) * i // count, start + (stop - start) * (i + 1) // count)
