"""Clean columns of equal length, which remember what has been computed from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.columns import Column

T = TypeVar("T")
Changes: TypeAlias = Callable[["Frame"], Mapping[str, "Array | Column"]]


class Frame:
    """`in_sample` marks the estimation sample, as against new or altered data. `index` has the rows' labels."""

    def __init__(
        self, columns: Mapping[str, Column], n: int, in_sample: bool = False, index: pd.Index | None = None
    ) -> None:
        self.columns = dict(columns)
        self.n = n
        self.in_sample = in_sample
        self.index = index
        self._computed: dict[Any, Any] = {}

    @property
    def preview(self) -> Frame:
        """The rows that are at hand, which in memory is all. They have each variable's extremes, and its few values."""
        return self

    def altered(self, changes: Changes) -> Frame:
        """`assign`, for changes that a function makes row by row."""
        return self.assign(changes(self))

    def remember(self, owner: Any, compute: Callable[[Frame], T]) -> T:
        """Compute once whatever `owner`, which has ``inputs``, derives from this frame."""
        if owner not in self._computed:
            self._computed[owner] = compute(self)
        computed: T = self._computed[owner]
        return computed

    def keep(self, owner: Any, computed: Any) -> None:
        """Remember what could not be derived from these rows alone."""
        self._computed[owner] = computed

    def kept(self, owner: Any) -> Any:
        return self._computed.get(owner)

    def assign(self, changes: Mapping[str, Array | Column]) -> Frame:
        """A frame with some columns replaced, which keeps what did not depend on them."""
        columns = {name: c if isinstance(c, Column) else Column(c) for name, c in changes.items()}
        frame = Frame({**self.columns, **columns}, self.n, self.in_sample and not changes, self.index)
        frame._computed = {key: value for key, value in self._computed.items() if key.inputs.isdisjoint(changes)}
        return frame

    def take(self, rows: Any, names: Iterable[str] | None = None) -> Frame:
        columns = {name: self.columns[name].take(rows) for name in (self.columns if names is None else names)}
        n = len(next(iter(columns.values())).values) if columns else len(np.arange(self.n)[rows])
        return Frame(columns, n, index=None if self.index is None else self.index[rows])


def complete_rows(columns: Iterable[Column], n: int) -> Array:
    complete = np.ones(n, dtype=bool)
    for column in columns:
        complete &= ~column.missing
    return complete
