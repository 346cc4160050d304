"""The meat of the sandwich, which is the covariance of the weighted sums of some scores, for each `cov_type`.

Each is a `Statistic`, and so takes one pass over the data. The formulas are in docs/math/inference.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset
from nonsep.data.statistics import Statistic
from nonsep.inference.scores import ScorePart
from nonsep.matrices.regressors import Regressors, stack


@dataclass(frozen=True, eq=False)
class ScoreRows:
    """The scores as a meat reads them, in a sample of `n` rows. If `corrected`, each is times √(n/(n − edf))."""

    pieces: Callable[[Block], list[ScorePart]]
    n: int
    corrected: bool

    def weighted(self, block: Block) -> tuple[Regressors, Array]:
        """Return a block's weighted scores with the sparse ones last, and the position that each score has there."""
        pieces = block.remember(self.pieces)
        return stack(*zip(*[self.columns_and_factor(piece, block) for piece in pieces], strict=True))

    def columns_and_factor(self, piece: ScorePart, block: Block) -> tuple[Regressors, Array]:
        """Return a piece's weighted scores as two things to multiply: its columns, and a factor for each row."""
        columns = piece.columns
        if columns.loadings is not None and piece.residual is not None:  # Scaling the table spares each row.
            scaled = replace(columns, loadings=self._small_sample_root(piece) * columns.loadings)
            return scaled, block.weighted(piece.residual)
        multiplier = self.multiplier(piece)
        return columns, block.weights * multiplier if isinstance(multiplier, float) else block.weighted(multiplier)

    def multiplier(self, piece: ScorePart) -> Array | float:
        """Return what multiplies a piece's columns before weighting: any residual, times the small-sample root."""
        root = self._small_sample_root(piece)
        return root if piece.residual is None else root * piece.residual

    def _small_sample_root(self, piece: ScorePart) -> float:
        """Return the root of a piece's small-sample factor n/(n − edf), or one if there is no correction."""
        return math.sqrt(self.n / self.df(piece)) if self.corrected else 1.0

    def df(self, piece: ScorePart) -> float:
        """Return a piece's residual degrees of freedom, which are at least one."""
        return max(self.n - piece.edf, 1)


@dataclass(frozen=True, eq=False)
class _ScoreProducts:
    """The cross-products of stacked scores, and the position in that `matrix` of each score."""

    matrix: Array
    order: Array

    def __add__(self, other: _ScoreProducts) -> _ScoreProducts:
        return _ScoreProducts(self.matrix + other.matrix, self.order)

    def ordered(self) -> Array:
        """Return the cross-products in the scores' original order."""
        ordered: Array = self.matrix[np.ix_(self.order, self.order)]
        return ordered


class RobustMeat(Statistic[_ScoreProducts, Array]):
    """The heteroskedasticity-robust meat Σᵢ sᵢsᵢ′, where sᵢ is a row's weighted scores."""

    def __init__(self, scores: ScoreRows) -> None:
        self.scores = scores

    def map(self, block: Block) -> _ScoreProducts:
        """Return one block's cross-products of the scores."""
        rows, order = self.scores.weighted(block)
        return _ScoreProducts(rows.cross(rows), order)

    def merge(self, a: _ScoreProducts, b: _ScoreProducts) -> _ScoreProducts:
        """Add the cross-products of the scores of two sets of rows."""
        return a + b

    def finish(self, total: _ScoreProducts) -> Array:
        """Return the robust meat, in the scores' original order."""
        return total.ordered()


class BorderMeat(Statistic[Array, Array]):
    """The robust meat where that of the first pieces is `known`, so that only the later pieces' columns are needed."""

    def __init__(self, scores: ScoreRows, known: Array) -> None:
        self.scores, self.known = scores, known

    def map(self, block: Block) -> Array:
        """Return a block's products of all scores with the added ones, in the shape (all scores, added scores)."""
        pieces = block.remember(self.scores.pieces)
        groups, factors = zip(*[self.scores.columns_and_factor(piece, block) for piece in pieces], strict=True)
        starts = np.cumsum([0, *(group.width for group in groups[:-1])])
        count = int(np.searchsorted(starts, len(self.known)))  # The known meat covers this many pieces.
        added, order = stack(groups[count:], factors[count:])
        earlier = [groups[k].cross(added.times(factors[k])) for k in range(count)]
        return np.vstack([*earlier, added.cross(added)[order]])[:, order]

    def merge(self, a: Array, b: Array) -> Array:
        """Add the products with the added scores of two sets of rows."""
        return np.asarray(a + b)

    def finish(self, total: Array) -> Array:
        """Return the whole meat, which is the known one bordered by the added scores' products."""
        return np.block([[self.known, total[: len(self.known)]], [total.T]])


@dataclass(frozen=True, eq=False)
class _ClusterSums:
    """The clustered meat of the rows seen so far.

    `complete` has the cross-products of the sums of the clusters whose rows have all been seen. The other clusters have
    their `ids`, their `counts` of rows so far, and their `sums` of scores, in the shape (scores, clusters).
    """

    complete: _ScoreProducts
    ids: Array
    counts: Array
    sums: Array


class ClusteredMeat(Statistic[_ClusterSums, Array]):
    """The cluster-robust meat Σ_g s_g s_g′ · G/(G − 1) · (n − 1)/n, where s_g sums a cluster's weighted scores.

    A cluster's sum is squared once all its rows in `data` have been seen. `groups` replaces G, for multiway clusters.
    """

    prefers_cluster_order = True

    def __init__(self, scores: ScoreRows, data: Dataset, groups: int | None = None) -> None:
        self.scores = scores
        self.sizes = data.cluster_sizes
        self.groups = groups or max(int(np.count_nonzero(self.sizes)), 2)

    def map(self, block: Block) -> _ClusterSums:
        """Sum a block's scores by cluster, and square the sums of the clusters that lie wholly in it."""
        assert block.clusters is not None
        rows, order = self.scores.weighted(block)
        ids, counts, sums = _sum_by_id(block.clusters, np.ones(block.n), rows)
        is_complete = counts == self.sizes[ids]
        complete = sums.take(np.flatnonzero(is_complete))
        pending = sums.take(np.flatnonzero(~is_complete)).toarray()
        return _ClusterSums(
            _ScoreProducts(complete.cross(complete), order), ids[~is_complete], counts[~is_complete], pending
        )

    def merge(self, a: _ClusterSums, b: _ClusterSums) -> _ClusterSums:
        """Join the cluster sums of two sets of rows, and square those of the clusters that this completes."""
        complete = a.complete + b.complete
        if not len(a.ids) or not len(b.ids):
            return replace(a if len(a.ids) else b, complete=complete)
        ids, counts, sums = _sum_by_id(
            np.concatenate([a.ids, b.ids]),
            np.concatenate([a.counts, b.counts]),
            Regressors(np.hstack([a.sums, b.sums])),
        )
        is_complete = counts == self.sizes[ids]
        finished = sums.dense[:, is_complete]
        complete += _ScoreProducts(finished @ finished.T, complete.order)
        return _ClusterSums(complete, ids[~is_complete], counts[~is_complete], sums.dense[:, ~is_complete])

    def finish(self, total: _ClusterSums) -> Array:
        """Return the clustered meat with its small-sample factor."""
        assert not len(total.ids)
        groups, n = self.groups, self.scores.n
        return total.complete.ordered() * (groups / (groups - 1) * (n - 1) / n)


@dataclass(frozen=True, eq=False)
class _ClassicalSums:
    """The sums that the classical meat is made of.

    They are the `gram` matrix of the columns, the `covariances` of the pieces' residuals, and the `robust` meat if some
    piece is not classical. `is_classical` has an entry for each piece.
    """

    gram: _ScoreProducts
    covariances: Array
    robust: _ScoreProducts | None
    piece_of_score: Array
    is_classical: Array


class ClassicalMeat(Statistic[_ClassicalSums, Array]):
    """The classical meat σⱼₖ Xⱼ′WXₖ, for homoskedastic residuals. Scores of any other form keep the robust meat."""

    def __init__(self, scores: ScoreRows) -> None:
        self.scores = scores

    def map(self, block: Block) -> _ClassicalSums:
        """Return one block's cross-products of the columns and of the residuals."""
        pieces = block.remember(self.scores.pieces)
        root = np.sqrt(block.weights)
        columns, order = stack([piece.columns for piece in pieces], [root] * len(pieces))
        residuals = np.array(
            [root * (0.0 if p.residual is None else p.residual) / np.sqrt(self.scores.df(p)) for p in pieces]
        )
        is_classical = np.array([piece.is_classical for piece in pieces])
        return _ClassicalSums(
            _ScoreProducts(columns.cross(columns), order),
            residuals @ residuals.T,
            None if is_classical.all() else RobustMeat(self.scores).map(block),
            np.repeat(np.arange(len(pieces)), [piece.columns.width for piece in pieces]),
            is_classical,
        )

    def merge(self, a: _ClassicalSums, b: _ClassicalSums) -> _ClassicalSums:
        """Add the cross-products of the columns and of the residuals of two sets of rows."""
        robust = a.robust + b.robust if a.robust and b.robust else None
        return replace(a, gram=a.gram + b.gram, covariances=a.covariances + b.covariances, robust=robust)

    def finish(self, total: _ClassicalSums) -> Array:
        """Return the classical meat, with robust entries wherever either score is not a regression's."""
        meat: Array = total.gram.ordered() * total.covariances[np.ix_(total.piece_of_score, total.piece_of_score)]
        if total.robust is None:
            return meat
        classical = total.is_classical[total.piece_of_score]
        return np.where(classical & classical[:, None], meat, total.robust.ordered())


def _sum_by_id(ids: Array, counts: Array, rows: Regressors) -> tuple[Array, Array, Regressors]:
    """Return the distinct cluster `ids` in order, with the sum of `counts` and the sum of `rows` for each."""
    if (ids[1:] < ids[:-1]).any():
        order = np.argsort(ids, kind="stable")
        ids, counts, rows = ids[order], counts[order], rows.take(order)
    starts = np.flatnonzero(np.concatenate([[True], ids[1:] != ids[:-1]]))
    sparse_sums: Any = None
    if rows.sparse is not None:
        size = len(ids)
        member = sparse.csc_array((np.ones(size), np.arange(size), np.append(starts, size)), (size, len(starts)))
        sparse_sums = (rows.sparse @ member).tocsr()
    return ids[starts], np.add.reduceat(counts, starts), Regressors(rows.dense_sums(starts), sparse_sums)
