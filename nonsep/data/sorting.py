"""Putting many arrays in the order of the same small whole numbers."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from nonsep._typing import Array

CHUNK = 32_000  # rows that stay in the cache
BITS = CHUNK.bit_length()


class Sorting:
    """A stable sort by `keys` below `count`. Key k's rows are from ``ends[k]`` to ``ends[k + 1]``.

    Fetching rows from all over memory is slow. So each chunk is sorted alone, and then their runs are merged.
    """

    def __init__(self, keys: Array, count: int) -> None:
        self.n = len(keys)
        chunks = [keys[start : start + CHUNK] for start in range(0, self.n, CHUNK)]
        sizes = np.array([np.bincount(chunk, minlength=count) for chunk in chunks])
        self.ends = np.append(0, sizes.sum(axis=0).cumsum())
        self._within = [_order(chunk, count) for chunk in chunks]
        lengths, sources = sizes.T.ravel(), (sizes.cumsum().reshape(sizes.shape) - sizes).T.ravel()
        self._merged = (sources - (lengths.cumsum() - lengths)).repeat(lengths)
        for start in range(0, self.n, CHUNK):
            self._merged[start : start + CHUNK] += np.arange(start, min(start + CHUNK, self.n))

    @cached_property
    def order(self) -> Array:
        return self.of(np.arange(self.n))

    def of(self, values: Array) -> Array:
        """An array sorted along its last axis."""
        if len(self._within) == 1:
            return values.take(self._within[0], -1, mode="wrap")
        by_chunk = np.empty(values.shape, values.dtype)
        for start, order in zip(range(0, self.n, CHUNK), self._within, strict=True):
            values[..., start : start + CHUNK].take(order, -1, by_chunk[..., start : start + CHUNK], "wrap")
        return np.asarray(by_chunk.take(self._merged, -1, mode="wrap"))


def _order(keys: Array, count: int) -> Array:
    """A chunk's stable ``argsort``. Sorting the keys with each row's number in their last bits is quicker."""
    packed: Array = keys.astype(np.uint32 if count << BITS <= 2**32 else np.uint64)
    packed <<= BITS
    packed |= np.arange(len(keys), dtype=packed.dtype)
    packed.sort()
    packed &= 2**BITS - 1
    return packed.astype(np.intp)
