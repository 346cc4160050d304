"""Read-only access by name to whatever the user gave as data."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.columns import Column, dimensions, read_column
from nonsep.data.frame import Frame
from nonsep.errors import Caution, DataError, announce, listing, suggestion

# False in work that the user did not ask for, such as a check.
MAY_COLLECT: ContextVar[bool] = ContextVar("may_collect", default=True)


class Source:
    """A frame that narwhals reads, or a dict of arrays.

    A pandas frame is read directly: narwhals has no row labels, and refuses a frame in which any two columns share
    a name, even if the formula uses neither. So is a Dask frame, which narwhals is ceasing to support. `needer` is
    what a warning names as the reason for collecting one, or None where it is too small for a warning.
    """

    def __init__(self, data: Any) -> None:
        self.native = data
        self.is_dask = hasattr(data, "__dask_graph__") and hasattr(data, "columns")
        self._table: Any = data if self.is_dask else _through_narwhals(data)
        labels = self._table.keys() if isinstance(self._table, Mapping) else self._table.columns
        self._keys = {str(label): label for label in labels}
        if self.is_dask:  # a snapshot, since assigning a column changes the frame in place
            self.native = self._table = data.copy()
        self._collected: dict[str, Any] = {}
        self.needer: str | None = "This call"
        if isinstance(data, Mapping):
            self.n = _common_length(data)
        self._labels = _common_labels(data) if isinstance(data, Mapping) else getattr(data, "index", None)

    @cached_property
    def n(self) -> int:
        """Counting a Dask frame's rows is a scan, unless a column has been collected."""
        return len(next(iter(self._collected.values()), self.native))

    @property
    def index(self) -> pd.Index:
        return self.native.index if isinstance(self.native, pd.DataFrame) else pd.RangeIndex(self.n)

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    @property
    def labels(self) -> pd.Index | None:
        """Those of the rows, if they have any."""
        return self._labels if isinstance(self._labels, pd.Index) else None

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def prefetch(self, names: Iterable[str]) -> None:
        """Collect these columns of a Dask frame in one scan. Other frames have theirs at hand."""
        wanted = [name for name in dict.fromkeys(names) if name in self and name not in self._collected]
        if not wanted or not self.is_dask:
            return
        if self.needer and not MAY_COLLECT.get():
            raise DataError("It would collect the Dask frame's rows.")
        note = (
            f"{self.needer} needs all the rows at once, so it must collect {listing(wanted)} from the Dask frame into "
            "this process's memory."
        )
        announce([Caution(note)] if self.needer else [])
        collected = self._lazy(wanted).compute().reset_index(drop=True)
        self._collected |= {name: collected[self._keys[name]] for name in wanted}

    def table(self, names: list[str]) -> pd.DataFrame:
        """Some columns of a Dask frame, collected."""
        self.prefetch(names)
        return pd.DataFrame({name: self._collected[name] for name in names}, copy=False)

    def partitions(self, names: list[str]) -> list[Any]:
        """The same columns as a delayed table for each partition."""
        return list(self._lazy(names).rename(columns=str).to_delayed())

    def _lazy(self, names: list[str]) -> Any:
        return self._table[[self._keys[name] for name in names]].map_partitions(_in_doubles, enforce_metadata=False)

    def column(self, name: str) -> Column:
        self.prefetch([name])
        values = self._collected[name] if name in self._collected else self._table[self._keys[name]]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"The data have {values.shape[1]} columns named {name!r}. Rename or drop all but one.")
        if isinstance(values, nw.Series):
            values = values.to_native()
        return read_column([values] * self.n if np.isscalar(values) else values, name)

    def frame(self, names: Iterable[str], what: str = "The new data") -> Frame:
        """The named columns, missing values and all."""
        names = sorted(names)
        if absent := [name for name in names if name not in self]:
            raise DataError(f"{what} lack {listing(map(repr, absent))}.{self.advice(absent[0])}")
        self.prefetch(names)
        return Frame({name: self.column(name) for name in names}, self.n, index=self.labels)

    def advice(self, name: str) -> str:
        """Why a column might be absent."""
        if isinstance(self.native, pd.DataFrame) and name in self.native.index.names:
            return " It is in the index, which reset_index() turns into a column."
        for column in self.names:
            for separator in ";\t,| ":
                if (
                    name in re.split(f"[{separator}\"']+", column)
                    and name != column.strip()
                    and (len(self.names) == 1 or column.count(separator) > 1 and separator != " ")
                ):
                    return f" One column is named {column[:60]!r}, so read the file again with sep={separator!r}."
        if 2 * sum(column.startswith("Unnamed: ") for column in self.names) >= max(len(self.names), 1) or (
            len(self.names) == 1 and isinstance(self.labels, pd.MultiIndex)
        ):
            return " The file seems to have a title above its header. Read it again with skiprows=."
        return suggestion(name, self.names)

    def aligned(self, values: Any, name: str) -> Column:
        """An array given beside the data, matched to its rows by position."""
        if dimensions(values) != 1 or len(values) != self.n:
            raise DataError(f"{name} must be a column name or hold one value for each of the {self.n:,} rows.")
        if self.labels is not None:
            check_labels(values, self.labels, name)
        return read_column(values, name)

    def named_or_given(self, values: Any, what: str) -> Column:
        if not isinstance(values, str):
            return self.aligned(values, what)
        if values not in self:
            raise DataError(f"The data have no column {values!r}, given as {what}.{self.advice(values)}")
        return self.column(values)

    def subset(self, kept: Array, replaced: Mapping[str, Array], widen: Iterable[str]) -> Any:
        """The `kept` rows in the user's own kind of frame, or for a dict or a Dask frame in pandas.

        Some columns are `replaced`. In pandas, arithmetic on a narrow dtype would overflow, so those named in
        `widen` get 64 bits.
        """
        table = self._table
        if isinstance(table, nw.DataFrame):
            new = [nw.new_series(name, v.tolist(), backend=table.implementation) for name, v in replaced.items()]
            return table[np.flatnonzero(kept)].with_columns(*new).to_native()
        if self.is_dask:
            table = self.table(self.names)
        elif isinstance(table, Mapping):
            table = pd.DataFrame({name: np.asarray(values) for name, values in table.items()})
        rows = table[kept].assign(**replaced)
        dtypes = {name: rows[name].dtype for name in widen if name in rows}
        narrow = {name: dtype for name, dtype in dtypes.items() if dtype.kind in "iuf" and dtype.itemsize < 8}
        return rows.astype({name: np.float64 if dtype.kind == "f" else np.int64 for name, dtype in narrow.items()})


def check_labels(values: Any, labels: pd.Index, name: str) -> None:
    """Refuse a Series whose labels say that it is not in the rows' order. One with no labels of its own is an array."""
    if not isinstance(values, pd.Series) or values.index.equals(labels):
        return
    shared = values.index.isin(labels) if values.index.nlevels == labels.nlevels else np.zeros(1, dtype=bool)
    if shared.all() or (shared.any() and not values.index.equals(pd.RangeIndex(len(values)))):
        raise DataError(
            f"{name} is a Series whose index is in another order than the data's, or has other rows. Make it a column "
            "of the data to match by label, or pass .to_numpy() to match by position."
        )


def is_frame(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "columns")


def _through_narwhals(data: Any) -> Any:
    """A frame that narwhals does not know is left as it is, and need only give its columns by name."""
    table = data if isinstance(data, Mapping | pd.DataFrame) else nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise DataError("data is a lazy frame. Call .collect() on it first.")
    if not is_frame(table):
        raise DataError(
            f"data must be a pandas, polars or Arrow frame, or a dict of arrays, not {type(data).__name__}."
        )
    return table


def _common_length(arrays: Mapping[Any, Any]) -> int:
    """A dict of single values is one row."""
    lengths = {len(values) for values in arrays.values() if hasattr(values, "__len__") and dimensions(values) != 0}
    if len(lengths) > 1:
        raise DataError(f"The arrays in data differ in length: {listing(sorted(lengths))}.")
    return lengths.pop() if lengths else int(bool(arrays))


def _common_labels(arrays: Mapping[Any, Any]) -> pd.Index | None:
    series = {name: values for name, values in arrays.items() if isinstance(values, pd.Series)}
    labels = next((values.index for values in series.values()), None)
    for name, values in series.items() if labels is not None else ():
        if not values.index.equals(labels):
            raise DataError(
                f"The Series {name!r} has other row labels than {next(iter(series))!r}, or another order. "
                "pandas.DataFrame(data) matches them by label."
            )
    return labels


def _in_doubles(table: pd.DataFrame) -> pd.DataFrame:
    """Before partitions are stacked, or 0.2 in one that has single precision would differ from 0.2 in the others."""
    table = table.copy(deep=False)
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind == "f" and dtype.itemsize == 4:
            table.isetitem(place, read_column(table.iloc[:, place], "").values)
    return table
