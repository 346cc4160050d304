"""The covariance of weighted sums of scores under a fit's sampling scheme, which is the meat of the sandwich.

meat.py has the formula for each kind of covariance. This module chooses among them, combines the ways of a multiway
clustering, and keeps what a pass has found with the scores.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any, TypeVar

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset
from nonsep.data.statistics import Statistic
from nonsep.inference.meat import BorderMeat, ClassicalMeat, ClusteredMeat, RobustMeat, ScoreRows
from nonsep.inference.sampling import Sampling
from nonsep.inference.scores import ScorePart, Scores
from nonsep.inference.stated_meats import with_meats_of, with_stated_meats
from nonsep.matrices.regressors import Regressors

T = TypeVar("T")


def meat(sampling: Sampling, scores: Sequence[Scores]) -> Array:
    """Return the joint covariance of the weighted sums of all these scores, which may come from several fits."""
    first, *others = scores
    if not others and first.meat is not None:
        return first.meat
    before = tuple(scores[:-1])
    if others and before in others[-1].joint_meats:
        return others[-1].joint_meats[before]

    data, functions = sampling.rows.with_arrays_of(first.data), [first.pieces]
    for number, other in enumerate(others):
        if other.data is first.data:
            functions.append(other.pieces)
        else:
            data = data.with_companion(("scores", number), other.data)
            functions.append(partial(_on_companion, ("scores", number), other.pieces))
    joint = Scores(data, partial(_side_by_side, functions))
    if others and _lack_classical_covariance(sampling, scores):
        robust = data.run(RobustMeat(_score_rows(sampling, joint)))
        covariance = with_meats_of(scores, [meat(sampling, [part]) for part in scores], robust)
    else:
        covariance = _with_other_ways(sampling, data.run(_statistic(sampling, joint, scores)), joint)
    if others:
        others[-1].joint_meats[before] = covariance
    else:
        first.meat = covariance = with_stated_meats(first, covariance)
    return covariance


def _lack_classical_covariance(sampling: Sampling, scores: Sequence[Scores]) -> bool:
    """Return whether several sets of scores have classical variances, but only a robust covariance with each other.

    That is so if one has a stated meat, or has stand-in residuals that would be multiplied by another's residuals.
    """
    if any(part.stated_meats for part in scores):
        return True
    has_stand_ins = sampling.cov_type == "nonrobust" and any(part.has_stand_in_residuals for part in scores)
    return has_stand_ins and sum(part.has_classical_piece for part in scores) > 1


def meats_from_one_pass(sampling: Sampling, first: Scores, added: Sequence[Scores], other: Statistic[Any, T]) -> T:
    """Find and keep the meat of `first`, alone and with each of the `added`, and return an `other` statistic.

    One pass serves them all, so the `added` scores must share one dataset, which holds the arrays of `first` too.
    """
    scores = [first, *added]
    data = sampling.rows.with_arrays_of(scores[-1].data)
    joint = Scores(data, partial(_side_by_side, [part.pieces for part in scores]))
    covariance, result = data.run_both(_statistic(sampling, joint, scores), other)
    covariance = _with_other_ways(sampling, covariance, joint)

    added_widths = [part.width for part in added]
    first_width = len(covariance) - sum(added_widths)
    if first.meat is None:
        first.meat = with_stated_meats(first, covariance[:first_width, :first_width])
    if first.stated_meats:  # Its joint meats rest on the robust one, which `meat` finds when they are needed.
        return result
    start = first_width
    for part, width in zip(added, added_widths, strict=True):
        positions = np.r_[:first_width, start : start + width]
        part.joint_meats[(first,)] = covariance[np.ix_(positions, positions)]
        start += width
    return result


def covariance_by_row(sampling: Sampling, loadings: Mapping[Scores, Array]) -> Array:
    """Return the covariance of the sum of ``loading @ scores``, for scores that are too many to have a meat.

    Each loading has the shape (estimates, scores). It is applied row by row, which leaves one score for each estimate.
    Scores with a stated meat have no such form, so their loadings are applied afterwards.
    """
    count = len(next(iter(loadings.values())))
    if not count:
        return np.empty((0, 0))
    stated = [scores for scores in loadings if scores.stated_meats]
    loaded = [
        Scores(
            scores.data,
            partial(_loaded, sampling, scores, loading),
            has_stand_in_residuals=scores.has_stand_in_residuals,
        )
        for scores, loading in loadings.items()
        if not scores.stated_meats
    ]
    blocks = meat(sampling, [*stated, *loaded])
    if stated:
        loading = np.hstack([loadings[scores] for scores in stated])
        for _ in ("rows", "columns"):
            blocks = np.vstack([loading @ blocks[: loading.shape[1]], blocks[loading.shape[1] :]]).T
    return np.asarray(blocks.reshape(-1, count, len(blocks) // count, count).sum(axis=(0, 2)))


def _loaded(sampling: Sampling, scores: Scores, loading: Array, block: Block) -> list[ScorePart]:
    """Return each row's ``loading @ scores``. The pieces are summed, unless a classical covariance needs them apart."""
    pieces = scores.projected(loading, block)
    if sampling.cov_type == "nonrobust" or len(pieces) == 1:
        return pieces
    rows, total = _score_rows(sampling, scores), pieces[0].columns.dense
    for piece in pieces:  # These columns belong to nothing else, so they are changed in place.
        columns = piece.columns.dense
        columns *= rows.multiplier(piece)
        if columns is not total:
            total += columns
    return [ScorePart(Regressors(total), edf=0)]


def _statistic(sampling: Sampling, joint: Scores, parts: Sequence[Scores]) -> Statistic[Any, Array]:
    """Return the statistic for the meat of `joint`, which is the `parts` side by side, in the first way to cluster."""
    rows, known = _score_rows(sampling, joint), parts[0].meat
    if sampling.clustering:
        return ClusteredMeat(rows, joint.data)
    if sampling.cov_type == "nonrobust":
        return ClassicalMeat(rows)
    if known is not None and 0 < sum(part.width for part in parts[1:]) < len(known):
        return BorderMeat(rows, known)
    return RobustMeat(rows)


def _with_other_ways(sampling: Sampling, first_way: Array, scores: Scores) -> Array:
    """Complete a multiway meat by inclusion and exclusion (Cameron, Gelbach and Miller 2011).

    The other ways and all intersections take the small-sample factor of the first way, which has the fewest clusters.
    """
    ways = sampling.clustering.ways if sampling.clustering and sampling.is_multiway else ()
    subsets = [subset for size in range(1, len(ways) + 1) for subset in combinations(ways, size)]
    total = first_way
    for cells, *others in subsets[1:]:
        for way in others:
            cells = np.unique(cells * (way.max() + 1) + way, return_inverse=True)[1]
        data = Dataset(scores.data.store, sampling.weights, cells)
        by_cell = data.run(ClusteredMeat(_score_rows(sampling, scores), data, sampling.independent_units))
        total = total + (-1) ** len(others) * by_cell
    return total


def _score_rows(sampling: Sampling, scores: Scores) -> ScoreRows:
    """Return the scores as a meat reads them, with the small-sample factor unless the covariance is HC0."""
    return ScoreRows(scores.pieces, sampling.n, sampling.cov_type != "HC0")


def _side_by_side(functions: Sequence[Callable[[Block], list[ScorePart]]], block: Block) -> list[ScorePart]:
    """Return the pieces that each function gives for a block, one after another."""
    return [piece for function in functions for piece in function(block)]


def _on_companion(name: Hashable, pieces: Callable[[Block], list[ScorePart]], block: Block) -> list[ScorePart]:
    """Return the pieces of the same rows in another fit's data, which are the block's companion of this name."""
    return pieces(block.companion(name))
