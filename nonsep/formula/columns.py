"""Users' columns, of any dtype and library, as float64 arrays or categoricals."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from nonsep._typing import Array
from nonsep.errors import DataError, listing

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_NUMBER_AS_TEXT = re.compile(r"\s*[-+−(]?\s*[$€£]?\s*[\d.,]*\d[\d.,'\s]*([eE][-+]?\d+)?\s*[-%$€£)]?\s*")


@dataclass(frozen=True, eq=False)
class Column:
    """`kind` remembers the source: "float", "int" or "bool" for arrays; "text", "category" or "date" otherwise."""

    values: Any
    kind: str = "float"

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.values, np.ndarray)

    @property
    def missing(self) -> Array:
        return np.isnan(self.values) if self.is_numeric else self.values.codes < 0

    @property
    def codes(self) -> Array:
        """Numbers that are equal where the values are."""
        return self.values if self.is_numeric else self.values.codes

    def take(self, rows: Any) -> Column:
        return Column(self.values[rows], self.kind)


class Source:
    """Read-only access by name to a pandas or polars frame, or a dict of arrays."""

    def __init__(self, data: Any) -> None:
        if not isinstance(data, Mapping) and not hasattr(data, "columns"):
            raise DataError(
                f"data must be a pandas or polars DataFrame or a dict of arrays, not {type(data).__name__}."
            )
        if hasattr(data, "collect") and not isinstance(data, pd.DataFrame):
            raise DataError("data is a lazy frame. Call .collect() on it first.")
        self._data = data
        self._keys = {str(key): key for key in (data if isinstance(data, Mapping) else data.columns)}
        lengths = [len(data)]
        if isinstance(data, Mapping):
            lengths = [len(values) for values in data.values() if types.is_list_like(values) and np.ndim(values)]
            if len(set(lengths)) > 1:
                raise DataError(f"The arrays in data differ in length: {listing(sorted(set(lengths)))}.")
        self.n = lengths[0] if lengths else int(bool(data))
        self.index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(self.n)

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def column(self, name: str) -> Column:
        values = self._data[self._keys[name]]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"The data have {values.shape[1]} columns named {name!r}. Rename or drop all but one.")
        return read_column([values] * self.n if np.isscalar(values) else values, name)

    def aligned(self, values: Any, name: str) -> Column:
        """An array given beside the data, matched to its rows by position."""
        if np.ndim(values) != 1 or len(values) != self.n:
            raise DataError(f"{name} must be a column name or hold one value for each of the {self.n:,} rows.")
        reordered = isinstance(values, pd.Series) and not values.index.equals(self.index)
        if reordered and isinstance(self._data, pd.DataFrame) and values.index.isin(self.index).all():
            raise DataError(
                f"{name} is a Series whose index is in another order than the data's. Make it a column of the "
                "data to match by label, or pass .to_numpy() to match by position."
            )
        return read_column(values, name)


def read_column(values: Any, name: str) -> Column:
    """Copy a column into a form whose arithmetic neither overflows nor depends on its dtype."""
    if type(values).__module__.startswith("polars"):
        values = _from_polars(values)
    if np.ndim(values) != 1:
        raise DataError(f"{name} must have one dimension, not the shape {np.shape(values)}.")
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Column(series.array.copy(), "category")
    if dtype.kind == "c":
        raise DataError(f"{name} holds complex numbers.")
    inferred = types.infer_dtype(series, skipna=True) if dtype == np.dtype(object) else ""
    if dtype.kind in "biuf" or types.is_numeric_dtype(dtype) or inferred in _NUMERIC_OBJECTS:
        boolean, whole = (dtype.kind == "b" or inferred == "boolean", dtype.kind in "iu" or inferred == "integer")
        if inferred:
            series = series.where(series.notna(), np.nan)
        plain = isinstance(dtype, np.dtype)
        array = np.array(series, dtype=float) if plain else series.to_numpy(float, na_value=np.nan, copy=True)
        return Column(array, "bool" if boolean else "int" if whole else "float")
    dated = dtype.kind in "mM" or inferred in ("date", "datetime")
    return Column(_categorical(series, name), "date" if dated else "text")


def _from_polars(series: Any) -> Any:
    if type(series.dtype).__name__ == "Enum":
        return pd.Categorical(series.cast(str).to_numpy(), categories=series.dtype.categories.to_list())
    return series.cast(str).to_numpy() if type(series.dtype).__name__ == "Categorical" else series.to_numpy()


def _categorical(series: pd.Series, name: str) -> pd.Categorical:
    """Levels in sorted order. Blank text, which is how Stata marks a missing string, is missing."""
    try:
        codes, found = pd.factorize(series)
    except TypeError:
        raise DataError(f"{name} holds lists or other containers, not numbers or labels.") from None
    levels = [level for level in found.tolist() if not (isinstance(level, str) and not level.strip())]
    try:
        levels.sort()
    except TypeError:
        levels.sort(key=str)
    index = pd.Index(levels, dtype=object if series.dtype.kind not in "mM" else None, tupleize_cols=False)
    recode = np.append(index.get_indexer(found.tolist()), -1).astype(np.min_scalar_type(-len(levels) - 1))
    return pd.Categorical.from_codes(recode.take(codes), index, validate=False)


def numbers_as_text(column: Column, name: str) -> str | None:
    """If a text column is mostly numbers, or holds ten or more, a message that quotes what spoils it."""
    if column.kind != "text":
        return None
    levels = list(column.values.categories[:20_000])
    like = np.array([bool(_NUMBER_AS_TEXT.fullmatch(str(level))) for level in levels])
    if not like.any():
        return None
    counts = np.bincount(column.values.codes + 1, minlength=len(levels) + 1)[1 : len(levels) + 1]
    if like.mean() < 0.5 and like.sum() < 10 and counts[like].sum() < 0.5 * counts.sum():
        return None
    texts = [level for level in levels if isinstance(level, str)]
    offending = [text for text in texts if not re.fullmatch(r"-?\d+(\.\d+)?", text)] or texts
    return (
        f"The column {name!r} looks numeric but is stored as text, with values such as "
        f"{listing(map(repr, offending), 5)}. Convert it with pandas.to_numeric, or read the file again with "
        f"na_values=, decimal= or thousands=. If the values are labels, write C({name})."
    )
