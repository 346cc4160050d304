"""Expressions that are evaluated before any row is dropped, such as ``x.shift(1)`` and ``w.fillna(0)``."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.columns import Column
from nonsep.data.frame import Frame, complete_rows
from nonsep.errors import Caution, NonsepError
from nonsep.formula import syntax
from nonsep.formula.expressions import Expression
from nonsep.formula.values import Categorised, Known, settled


@dataclass(frozen=True, eq=False)
class Gaps:
    """Which rows of a frame each column or expression lacks, by name, and the values of those evaluated `early`."""

    missing: dict[str, Array]
    early: dict[Expression, Known]
    notes: list[str]

    @classmethod
    def of(cls, frame: Frame, expressions: Iterable[Expression], states: dict[Expression, Any] | None = None) -> Gaps:
        """Columns that no expression here uses must be complete. `states` are what transforms have learnt."""
        gaps, expressions = cls({}, {}, []), list(expressions)
        for expression in (own for own in expressions if not own.is_by_row):
            try:
                gaps._add(expression, frame, (states or {}).get(expression, {}))
            except NonsepError:  # it may yet work on the complete rows
                continue
        spared = {name for own in gaps.early for name in own.names}
        spared -= {name for own in expressions if own not in gaps.early for name in own.names}
        gaps.missing.update({name: column.missing for name, column in frame.columns.items() if name not in spared})
        return gaps

    def complete(self, n: int) -> Array:
        return np.asarray(~reduce(np.logical_or, self.missing.values(), np.zeros(n, dtype=bool)))

    def taken(self, frame: Frame, rows: slice | Array) -> Frame:
        """Some rows, which remember those values."""
        part = frame.take(rows)
        for expression, (value, state) in self.early.items():
            part.keep(expression, Known(_take(value, rows), state))
        return part

    def _add(self, expression: Expression, frame: Frame, state: dict[str, Any]) -> None:
        is_learning = not state
        value = settled(expression.evaluate(frame, state), expression.label, frame.n)
        missing = _is_missing(value)
        if (
            is_learning
            and state
            and not expression.sees_gaps
            and (missing.all() or _is_local(expression, frame, value, state))
        ):
            return  # so that a transform learns from the estimation sample
        lacking = ~complete_rows((frame.columns[name] for name in expression.names), frame.n) & ~missing
        can_hide = expression.calls_own_function or syntax.can_hide_gaps(expression.expr)
        if lacking.any() and can_hide and not expression.sees_gaps:
            # ``np.where(w > 0, 1, 0)`` has a value at a gap, but not one to trust. So try other numbers there.
            others = [settled(expression.evaluate(own, {}), "", frame.n) for own in filled(frame, expression.names)]
            doubtful = lacking & np.any([differ(value, other) for other in others], axis=0)
            missing = missing | doubtful
            if doubtful.any() and expression.calls_own_function:
                self.notes.append(
                    Caution(
                        f"{expression.label} has a value in {doubtful.sum():,} rows where its input is missing. Those "
                        "rows were dropped. To keep them, make it a column of the data."
                    )
                )
        self.early[expression], self.missing[expression.label] = Known(value, state), missing


def _is_local(expression: Expression, frame: Frame, value: Any, state: dict[str, Any]) -> bool:
    """Whether, given what its transforms have learnt, every other row alone gives the same values."""
    rows = slice(None, None, 2)
    part = frame.take(rows, expression.names)
    again = settled(expression.evaluate(part, dict(state)), "", part.n)
    return not (differ(_take(value, rows), again) & ~_is_missing(again)).any()


def filled(frame: Frame, names: Iterable[str]) -> list[Frame]:
    """With each column's least value in its gaps, and with its greatest."""
    frames = []
    for pick in (np.argmin, np.argmax):
        columns = {}
        for name in names:
            column = frame.columns[name]
            if len(seen := np.flatnonzero(~column.missing)):
                columns[name] = column.take(
                    np.where(column.missing, seen[pick(column.codes[seen])], np.arange(frame.n))
                )
        frames.append(frame.assign(columns))
    return frames


def _inner(value: Any) -> Any:
    return value.data if isinstance(value, Categorised) else value


def _is_missing(value: Any) -> Array:
    inner = _inner(value)
    return inner.missing if isinstance(inner, Column) else np.asarray(np.isnan(inner).any(axis=1))


def differ(a: Any, b: Any) -> Array:
    a, b = (np.asarray(own.values if isinstance(own, Column) else own) for own in (_inner(a), _inner(b)))
    return np.asarray((a != b).reshape(len(a), -1).any(axis=1))


def _take(value: Any, rows: slice | Array) -> Any:
    if isinstance(value, Categorised):
        return replace(value, data=value.data.take(rows))
    return value.take(rows) if isinstance(value, Column) else value[rows]
