"""Cross-products by knot interval.

Between two knots, all of a spline's columns are combinations of four powers. So in a block whose rows lie in one
interval of each spline, a design is a small table times far fewer columns, and products are taken of those.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import prod

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset
from nonsep.terms.factors import Expansion
from nonsep.terms.piecewise import Piecewise
from nonsep.terms.term import Term

FEWEST_ROWS = 100_000  # that are worth sorting
ROWS_PER_CELL = 1500  # on average, at the least


def knot_cells(terms: Iterable[Term], data: Dataset) -> Array | None:
    """Each row's combination of intervals, for as many of the splines as the rows can fill, the widest first."""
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
        found = np.zeros(block.n, dtype=np.intp)
        for factor, size in zip(chosen, sizes, strict=True):
            found = found * size + factor.placed(block).piece
        return found.astype(np.min_scalar_type(prod(sizes)))

    return data.collect(cells) if chosen else None


class Local:
    """A design's columns in one combination of `pieces`, which has None for each term that keeps its own columns.

    They are `loadings` times the stored ones: a constant, and then each term's `rows`.
    """

    def __init__(self, terms: Sequence[Term], slices: Sequence[slice], pieces: Sequence[int | None]) -> None:
        tables = [_table(term, piece) for term, piece in zip(terms, pieces, strict=True)]
        self.loadings = np.zeros((sum(term.width for term in terms), 1 + sum(t.shape[1] - 1 for t in tables)))
        self.rows, start = [], 1
        for span, table in zip(slices, tables, strict=True):
            self.rows.append(slice(start, start := start + table.shape[1] - 1))
            self.loadings[span, 0], self.loadings[span, self.rows[-1]] = table[:, 0], table[:, 1:]


def piece_of(term: Term, block: Block) -> int | None:
    """The one interval of its spline that the block lies in, if there is one."""
    piece = term.spline[0].placed(block).piece if term.spline else None
    return piece if isinstance(piece, int) else None


def write_powers(term: Term, block: Block, out: Array) -> None:
    """The stored columns of a term that has a `piece_of`."""
    spline = term.spline
    assert spline
    placed, has_rest = spline[0].placed(block), len(term.factors) > 1
    out[0] = Term("", term.factors[1:]).columns(block)[0] if has_rest else placed.offset
    for degree in range(1, len(out)):
        np.multiply(out[degree - 1], placed.offset, out=out[degree])


def _table(term: Term, piece: int | None) -> Array:
    """From the constant and a term's stored columns to its own."""
    if not term.factors:
        return np.ones((1, 1))
    spline = term.spline
    if piece is None or spline is None:
        return np.eye(term.width, term.width + 1, 1)
    table = spline[1].coef[:, piece].T
    return np.asarray(table if len(term.factors) == 1 else np.c_[np.zeros(term.width), table])
