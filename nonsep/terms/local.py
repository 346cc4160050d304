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
from nonsep.data.rows import Cells
from nonsep.data.statistics import stretch_for
from nonsep.terms.discrete import Discrete
from nonsep.terms.factors import Expansion
from nonsep.terms.lookups import SHORTEST_RUN
from nonsep.terms.piecewise import Piecewise
from nonsep.terms.term import Term

FEWEST_ROWS = 15_000  # that are worth sorting
ROWS_PER_CELL = 1500  # on average, at the least


def knot_cells(terms: Sequence[Term], discrete: Discrete | None, data: Dataset) -> Cells | None:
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

    if not chosen:
        return None
    stored = sum(t.spline[1].degree + 1 if t.spline and t.spline[0] in chosen else t.width for t in terms)
    found, within = data.collect(cells), None
    if discrete and discrete.pays(stored - len(discrete.table)):
        stored -= len(discrete.table)
        if data.n >= SHORTEST_RUN * discrete.count * prod(sizes) / 2:
            within = data.collect(discrete.cells)
    return Cells(found, stretch_for(stored, 2), within)


class Local(NamedTuple):
    """A term's columns in a block: ``constant + table.T @ powers``, all times any other factor that it has."""

    constant: Array
    table: Array
    powers: Array
    factor: Array | None

    @classmethod
    def of(cls, term: Term, block: Block) -> Local | None:
        """None unless the term is a spline, and this form has fewer columns."""
        if not term.spline or not (ramps := term.spline[0].ramps(block)):
            return None
        constant, table = term.spline[1].on_ramps(ramps.pieces)
        if len(table) + 1 >= term.width:
            return None
        return cls(constant, table, ramps.powers[: len(table)], term.multiplier(block))

    @property
    def size(self) -> int:
        """The number of columns to store. The design has a constant already."""
        return len(self.table) + (self.factor is not None)

    def write(self, out: Array, of_constant: Array, of_own: Array) -> None:
        """Put those in `out`, and the term's loadings on the constant and on them in the other two."""
        if self.factor is None:
            out[:], of_constant[:], of_own[:] = self.powers, self.constant, self.table.T
        else:
            out[0], of_own[:, 0], of_own[:, 1:] = self.factor, self.constant, self.table.T
            np.multiply(self.powers, self.factor, out=out[1:])
