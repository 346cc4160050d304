"""Cross-products by knot interval.

Between two knots, all of a spline's columns are combinations of four powers. So in a block whose rows lie in few
intervals of a spline, its columns are a small table times far fewer, and products are taken of those.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset
from nonsep.data.rows import MOST_COPIED, Cells
from nonsep.terms.discrete import Discrete
from nonsep.terms.factors import Expansion
from nonsep.terms.lookups import SHORTEST_RUN
from nonsep.terms.piecewise import Piecewise
from nonsep.terms.term import Term

FEWEST_ROWS = 15_000  # that are worth sorting
ROWS_PER_CELL = 5000  # on average, at the least


def knot_cells(terms: Sequence[Term], discrete: Discrete | None, owner: object, data: Dataset) -> Cells | None:
    """The combinations of intervals, for as many of the splines as the rows can fill, the widest first.

    Within them, rows are in the order of any `discrete` cells, if that makes long runs.
    """
    widths: dict[tuple[Expansion, Piecewise], int] = {}
    for spline in (term.spline for term in terms if term.spline):
        widths[spline] = widths.get(spline, 0) + spline[0].width
    chosen: list[Expansion] = []
    sizes: list[int] = []
    for factor, functions in sorted(widths, key=lambda spline: -widths[spline]):
        if ROWS_PER_CELL * prod(sizes) * len(functions.breaks) <= data.n >= FEWEST_ROWS:
            chosen.append(factor)
            sizes.append(len(functions.breaks) + 1)

    def cells(block: Block) -> Array:
        found = np.zeros(block.n, dtype=np.min_scalar_type(prod(sizes)))
        for factor, size in zip(chosen, sizes, strict=True):
            assert isinstance(factor.functions, Piecewise)
            found *= size
            np.add(found, factor.functions.pieces_of(block[factor.variable]), out=found, casting="unsafe")
        return found

    if data.n < FEWEST_ROWS or not (chosen or discrete):
        return None
    has_runs = discrete and data.n >= SHORTEST_RUN * discrete.count * prod(sizes)
    within = data.collect(discrete.cells) if discrete and has_runs else None
    return Cells(
        data.collect(cells),
        sizes[-1] if sizes else 1,
        within,
        owner if data.n * sum(t.width for t in terms) <= MOST_COPIED else None,
    )


class Local(NamedTuple):
    """A spline term in a block that lies in few `pieces`: `size` stored columns, which are its ramps.

    If it has another factor, they are that, and the ramps times it.
    """

    term: Term
    basis: Expansion
    functions: Piecewise
    pieces: slice
    size: int

    @classmethod
    def of(cls, term: Term, block: Block) -> Local | None:
        """None unless the term is a spline, and this form has fewer columns."""
        if not term.spline or not (pieces := term.spline[0].few_pieces(block)):
            return None
        ramps = term.spline[1].degree * (pieces.stop - pieces.start)
        return cls(term, *term.spline, pieces, ramps + (len(term.factors) > 1)) if ramps + 1 < term.width else None

    def write(self, block: Block, out: Array, loadings: Array, start: int) -> None:
        """Put those in `out`, which begins at `start` among the stored. The first of all is the design's constant."""
        constant, table = self.functions.on_ramps(self.pieces)
        if (factor := self.term.multiplier(block)) is None:
            loadings[:, 0], loadings[:, start : start + self.size] = constant, table.T
            if (powers := self.basis.ramps(block, self.pieces, out)) is not out:
                out[:] = powers[: len(table)]
        else:
            loadings[:, start], loadings[:, start + 1 : start + self.size] = constant, table.T
            out[0] = factor
            np.multiply(self.basis.ramps(block, self.pieces)[: len(table)], factor, out[1:])
