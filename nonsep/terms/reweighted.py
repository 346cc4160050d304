"""The cross-products of some designs under one set of weights after another, as in a bootstrap."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import PerRow
from nonsep.data.dataset import Dataset
from nonsep.data.statistics import unbuffered
from nonsep.terms.design import Design
from nonsep.terms.discrete import Discrete
from nonsep.terms.factors import Coded, Factor
from nonsep.terms.piecewise import Piecewise
from nonsep.terms.products import Chunked, longest_run, products_by_run
from nonsep.terms.term import Term

Key = tuple[tuple[Factor, ...], bytes]

_OFFSET, _CELL = "<offset in the piece>", "<merged cell>"


class Reweighted:
    """The rows are sorted once, by the pieces of all the splines in one variable. In each, those are a single cubic.

    The other columns are formed a few rows at a time, and never leave the cache. `data` are the sorted rows, and
    `order` says where they came from. Generated variables may change along with the weights.
    """

    def __init__(self, designs: Sequence[Design], data: Dataset) -> None:
        designs = [*designs, Design([Term("", ())])]
        keys = [[_key(term, d.shift[span]) for term, span in zip(d.terms, d.slices, strict=True)] for d in designs]
        terms = {
            key: (term, design.shift[span])
            for design, own in zip(designs, keys, strict=True)
            for key, term, span in zip(own, design.terms, design.slices, strict=True)
        }
        plain = {key: term for key, (term, shift) in terms.items() if not shift.any()}
        x, local = _in_one_variable(plain, data)
        breaks = np.unique(np.concatenate([functions.breaks for functions in local.values()]))
        cubics = [functions.refined(breaks) for functions in local.values()]
        self._powers = max(cubic.degree for cubic in cubics) + 1
        tables = [np.pad(own.coef, [(0, self._powers - len(own.coef)), (0, 0), (0, 0)]) for own in cubics]
        self._table = np.concatenate(tables, axis=2).transpose(1, 0, 2).copy()  # (pieces, powers, columns)

        piece, offset = cubics[0].placed(x)
        self.order = np.argsort(piece, kind="stable")
        self._ends = np.bincount(piece, minlength=len(self._table)).cumsum()
        arrays: dict[PerRow, Array] = {_OFFSET: offset}

        rest = [key for key in terms if key not in local]
        mergeable = [key for key in rest if key in plain]
        discrete = Discrete.of([plain[key] for key in mergeable])
        merged = [mergeable[i] for i in discrete.terms] if discrete else []
        others = [terms[key] for key in rest if key not in merged]
        if discrete:
            arrays[_CELL] = data.collect(discrete.cells).astype(np.intp)
            others.insert(0, (Term("", (Coded(_CELL, discrete.table),)), np.zeros(len(discrete.table))))
        self._rest = Design((term for term, _ in others), np.concatenate([[], *(shift for _, shift in others)]))
        self.data = data.assign(arrays).take(self.order, data.weights[self.order])

        places, start = {}, 0
        for key in dict.fromkeys([*local, *merged, *rest]):
            places[key] = np.arange(start, start := start + len(terms[key][1]))
        self.places = [np.concatenate([np.arange(0), *(places[key] for key in own)]) for own in keys]

    @property
    def stored(self) -> int:
        """The number of columns that are formed."""
        return self._powers + self._rest.width

    def gram(self, data: Dataset) -> Array:
        """X′WX for `self.data` with other weights. `places` has each design's shifted columns, then a constant."""
        rows = np.flatnonzero(data.weights != 0)
        ends, k = rows.searchsorted(self._ends), self._powers
        edges = sorted({*range(0, len(rows), longest_run(self.stored)), *ends.tolist()})
        columns = _Columns(data, rows, k, self._rest)
        with unbuffered():
            by_run = products_by_run(columns, columns, edges)
        table = self._table[ends.searchsorted(edges[1:])]
        stacked = table.reshape(-1, table.shape[2]).T
        local = stacked @ (by_run[:, :k, :k] @ table).reshape(stacked.shape[::-1])
        mixed = stacked @ by_run[:, :k, k:].reshape(stacked.shape[1], -1)
        return np.concatenate([np.hstack([local, mixed]), np.hstack([mixed.T, by_run[:, k:, k:].sum(axis=0)])])


class _Columns(Chunked):
    """On some `rows`: so many `powers` of the offset, then the `rest`, all times the root of the weights."""

    def __init__(self, data: Dataset, rows: Array, powers: int, rest: Design) -> None:
        self.data, self.rows, self.powers, self.rest = data, rows, powers, rest
        self.shape = powers + rest.width, len(rows)

    def written(self, rows: slice, out: Array) -> Array:
        block, others = self.data.block(self.rows[rows]), out[self.powers :]
        root = np.sqrt(block.weights, out[0])
        for power in range(1, self.powers):
            np.multiply(out[power - 1], block[_OFFSET], out[power])
        self.rest.write(block, others)
        others *= root
        return out


def _key(term: Term, shift: Array) -> Key:
    """The same for terms with the same columns."""
    return term.factors, shift.tobytes()


def _in_one_variable(terms: dict[Key, Term], data: Dataset) -> tuple[Array, dict[Key, Piecewise]]:
    """The values of the fixed variable whose splines have the most columns; and those, after the constant."""
    splines = {key: t.spline for key, t in terms.items() if t.spline and len(t.factors) == 1 and not t.generated}
    values = {key: data.collect(basis.variable) for key, (basis, _) in splines.items()}
    alike = [[key for key in splines if np.array_equal(values[key], x)] for x in values.values()]
    chosen = max(alike, key=lambda keys: sum(terms[key].width for key in keys), default=[])
    local = {key: splines[key][1] for key in chosen}
    constant = Piecewise.powers(0, local[chosen[0]].breaks[0] if chosen else 0.0)
    return values[chosen[0]] if chosen else np.zeros(data.n), {_key(Term("", ()), np.zeros(1)): constant, **local}
