"""The hat matrix of an unpenalized regression, summed over the pairs of rows in each of many groups."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset
from nonsep.solvers.hat import HatMatrix

# Groups are taken in batches whose arrays have about this many entries. That affects only speed and memory.
BATCH_ENTRIES = 2e6


class GroupHatMatrix(HatMatrix):
    """A hat matrix that also tells how much of each group's dummy the regression explains, without forming dummies."""

    def unexplained(self, data: Dataset, groups: Array) -> Array:
        """Return the weighted sum of squared residuals of each group's dummy, which is Σwᵢ − Σwᵢwⱼkᵢⱼ over its rows.

        `groups` has each row's group. They are numbered from zero, and none is empty.
        """
        order = np.argsort(groups, kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(groups))]
        batch_rows = max(int(BATCH_ENTRIES / max(self.width, 1)), 1)
        edges = np.unique(np.r_[starts[np.searchsorted(starts, np.arange(0, data.n, batch_rows))], data.n])
        batches = (order[start:stop] for start, stop in pairwise(edges))
        explained = [self._explained(data.block(rows), groups[rows] - groups[rows[0]]) for rows in batches]
        return np.asarray(np.bincount(groups, data.weights) - np.concatenate(explained))

    def _explained(self, block: Block, groups: Array) -> Array:
        """Return Σwᵢwⱼkᵢⱼ over the pairs of rows in each of a block's `groups`, which are numbered from zero."""
        x = self._design.regressors(block)
        summing = sparse.csr_array((block.weights, (groups, np.arange(block.n))))
        explained: Array = ((summing @ x.combine(self._root).T) ** 2).sum(axis=1)
        if not self._effects:
            return explained
        starts = np.cumsum([0, *(term.size for term in x.absorbed)])
        levels = np.concatenate([term.codes + start for term, start in zip(x.absorbed, starts, strict=False)])
        weights, owners = np.tile(block.weights, len(x.absorbed)), np.tile(groups, len(x.absorbed))
        by_level = sparse.csr_array((weights, (owners, levels)), shape=(len(explained), starts[-1]))
        explained += ((by_level @ self._by_level) ** 2).sum(axis=1)
        explained += by_level[:, np.flatnonzero(self._effects.largest)].power(2) @ (1 / self._level_weights)
        return explained
