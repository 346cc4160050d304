"""Putting many arrays in the order of the same small whole numbers."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from nonsep._typing import Array

CHUNK = 32_000  # rows that stay in the cache


class Sorting:
    """A stable sort by `keys` below `count`. Key k's rows are from ``ends[k]`` to ``ends[k + 1]``.

    Fetching rows from all over memory is slow. So they are read in their own order, and each is sent to its place.
    """

    def __init__(self, keys: Array, count: int) -> None:
        chunks = [slice(start, start + CHUNK) for start in range(0, len(keys), CHUNK)]
        sizes = np.array([np.bincount(keys[rows], minlength=count) for rows in chunks])
        self.ends = np.append(0, sizes.sum(axis=0).cumsum())
        moves = self.ends[:-1] + sizes.cumsum(axis=0) - sizes.cumsum(axis=1)  # from a sorted chunk to the whole
        self._places = np.empty(len(keys), dtype=np.intp)
        for rows, move, lengths in zip(chunks, moves, sizes, strict=True):
            order = keys[rows].argsort(kind="stable")
            self._places[rows][order] = move.repeat(lengths) + np.arange(len(order))

    @cached_property
    def order(self) -> Array:
        return self.of(np.arange(len(self._places)))

    def of(self, values: Array) -> Array:
        """An array sorted along its last axis."""
        ordered = np.empty(values.shape, values.dtype)
        for line in np.ndindex(values.shape[:-1]):
            ordered[line][self._places] = values[line]
        return ordered
