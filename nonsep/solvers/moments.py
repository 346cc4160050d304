"""The weighted cross-products of a design and an outcome, which are all that least squares needs of the data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from nonsep._typing import Array, Matrix
from nonsep.data.block import Block, PerRow
from nonsep.data.dataset import Dataset
from nonsep.data.statistics import Statistic, add_nested
from nonsep.design.design import Design
from nonsep.design.factors import Numbers
from nonsep.design.term import Term
from nonsep.solvers.absorption import AbsorbedEffects

# A block with this many rows overflows the processor's cache, so X′WX and X′Wy are taken in one product, which reads
# its columns only once. This affects only speed.
MIN_ROWS_FOR_ONE_PRODUCT = 5000


@dataclass(frozen=True, eq=False)
class Moments:
    """The weighted cross-products of a design's shifted columns X and an outcome y.

    Attributes
    ----------
    gram, xy, yy
        X′WX, X′Wy and y′Wy. If the design has absorbed fixed effects, `gram` is a sparse `Bordered` matrix.
    level
        The constant that was subtracted from the outcome, to protect its digits.
    centres
        The weighted means of each smooth's basis functions, by the term's index.
    absorbed
        The degrees of freedom of any absorbed fixed effects.
    effects
        The solver for those effects.
    """

    gram: Matrix
    xy: Array
    yy: float
    level: float
    centres: dict[int, Array]
    absorbed: int = 0
    effects: AbsorbedEffects | None = None

    def for_smaller_design(self, design: Design, smaller: Design) -> tuple[Moments, Array] | None:
        """Cut the moments of a `smaller` design out of these, which belong to `design`, and so save a pass.

        Return them, with an outcome of zero, and the positions of the smaller design's columns in the larger.
        Return None unless its terms are all in `design`, with the same shifts and all the same absorbed effects.
        """
        index_of = {term.factors: index for index, term in enumerate(design.terms)}
        if any(term.factors not in index_of for term in smaller.terms):
            return None
        indices = [index_of[term.factors] for term in smaller.terms]
        columns = np.empty(smaller.width, dtype=np.intp)
        columns[smaller.positions(range(len(indices)))] = design.positions(indices)
        kept, absorbed = np.split(columns, [smaller.absorbed_start])
        if not np.array_equal(absorbed, range(design.absorbed_start, design.width)):
            return None
        if not np.array_equal(design.shift[columns], smaller.shift):
            return None
        gram = self.gram.restricted_to(kept) if self.effects else self.gram[np.ix_(kept, kept)]
        centres = {i: self.centres[index] for i, index in enumerate(indices) if index in self.centres}
        effects = self.effects.keeping_columns(kept) if self.effects else None
        return Moments(gram, np.zeros(smaller.width), 0.0, 0.0, centres, self.absorbed, effects), columns


class _CrossProductSums(NamedTuple):
    """The cross-products of some blocks, with their total `weight` and, by term, the weighted sums of `bases`."""

    gram: Matrix
    xy: Array
    yy: float
    weight: float
    bases: dict[int, Array]


class CrossProducts(Statistic[_CrossProductSums, Moments]):
    """The statistic that sums the `Moments` of a design and of an outcome less `level`.

    `working_weights`, as in a step of IRLS, multiply the rows' weights in the cross-products, but not in the means
    at which smooths are centred.
    """

    def __init__(self, design: Design, outcome: PerRow, level: float, working_weights: PerRow | None = None) -> None:
        self.design = design
        self.outcome = outcome
        self.level = level
        self.working_weights = working_weights
        self.block_size = design.block_size_when_alone

        # A smooth's centre may be known in advance. If not, and its basis is a term by itself, the basis's sums are
        # in the intercept's row of the cross-products. Failing that, they are summed separately.
        self.known_centres: dict[int, Array] = {}
        self.spans: dict[int, slice] = {}
        self.bases: dict[int, Term] = {}
        has_intercept_row = design.has_intercept and not design.has_absorbed and working_weights is None
        smooths = {i: term.smooth for i, term in enumerate(design.terms) if term.smooth}
        span_of = {design.terms[i].factors: design.slices[i] for i in smooths} if has_intercept_row else {}
        for index, smooth in smooths.items():
            basis = design.terms[index].factors[: smooth.margin_count]
            if smooth.centre is not None:
                self.known_centres[index] = smooth.centre
            elif basis in span_of:
                self.spans[index] = span_of[basis]
            else:
                self.bases[index] = Term("", basis)

    def map(self, block: Block) -> _CrossProductSums:
        """Return one block's cross-products."""
        if block.n >= MIN_ROWS_FOR_ONE_PRODUCT and not self.design.caches_regressors(block) and self._with_outcome:
            x = self._with_outcome.regressors(block)
            products = x.gram(block.weights) if block.is_weighted else x.cross(x)
            gram, xy, yy = products[:-1, :-1], products[-1, :-1], products[-1, -1]
            return _CrossProductSums(gram, xy, float(yy), block.total_weight, self._basis_sums(block))
        x = self.design.regressors(block)
        y = block[self.outcome] - self.level
        if block.is_weighted or self.working_weights:
            root = np.sqrt(block.weighted(block[self.working_weights]) if self.working_weights else block.weights)
            x, y = x.times(root), y * root
        return _CrossProductSums(x.cross(x), x.total(y), float(y @ y), block.total_weight, self._basis_sums(block))

    def _basis_sums(self, block: Block) -> dict[int, Array]:
        """Return the block's weighted sums of the bases that must be summed separately, by term."""
        return {index: basis.total(block, block.weights) for index, basis in self.bases.items()}

    @cached_property
    def _with_outcome(self) -> Design | None:
        """Return the design with the outcome as a last column, or None if it has sparse terms or working weights."""
        if self.working_weights or self.design.has_sparse:
            return None
        outcome = Term("", (Numbers(self.outcome, centre=self.level),))
        return Design([*self.design.terms, outcome], np.append(self.design.shift, 0))

    def merge(self, a: _CrossProductSums, b: _CrossProductSums) -> _CrossProductSums:
        """Add the sums of two sets of blocks."""
        return _CrossProductSums(*add_nested(tuple(a), tuple(b)))

    def finish(self, total: _CrossProductSums) -> Moments:
        """Turn the sums into `Moments`, with the smooths' centres and a solver for any absorbed effects."""
        centres = {index: sums / total.weight for index, sums in total.bases.items()}
        centres |= {index: total.gram[0, span] / total.weight for index, span in self.spans.items()}
        moments = Moments(total.gram, total.xy, total.yy, self.level, centres | self.known_centres)
        if not self.design.has_absorbed:
            return moments
        effects = AbsorbedEffects(self.design, total.gram)
        return replace(moments, absorbed=effects.count, effects=effects)


def cross_products(
    design: Design, data: Dataset, outcome: PerRow, working_weights: PerRow | None = None, level: float | None = None
) -> Moments:
    """Sum the moments of a design and an outcome in one pass, with any offsets and `level` taken from the outcome.

    By default `level` is the outcome's mean in the preview if the design has an intercept, and otherwise zero.
    """
    if design.offsets.any():
        outcome = partial(_less_offsets, design, outcome)
    if level is None:
        level = float(data.preview.mean(outcome)) if design.has_intercept else 0.0
    return data.run(CrossProducts(design, outcome, level, working_weights))


def _less_offsets(design: Design, outcome: PerRow, block: Block) -> Array:
    """Return the block's outcome less the design's offsets, which are the terms whose coefficient is fixed at one."""
    return block[outcome] - design.predict(block, design.offsets)
