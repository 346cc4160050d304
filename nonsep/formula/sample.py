"""The one estimation sample that every stage of a model uses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import DataError, check_choice, listing, suggestion
from nonsep.formula.columns import Column, Source, numbers_as_text, read_column
from nonsep.formula.expressions import Scope
from nonsep.formula.frame import Frame, complete_rows


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete rows with positive weight. `weights` have mean one; `weight_scale` is their original mean."""

    frame: Frame
    kept: Array
    index: pd.Index
    weights: Array
    weight_scale: float | None
    clusters: Array | None
    notes: tuple[str, ...]
    data: Any  # as given, for policies and for columns named after the model was made

    @property
    def n(self) -> int:
        return self.frame.n

    def extra(self, values: Any, what: str) -> Column:
        """A column name, or an array with a value for each row of the data or of the sample."""
        if isinstance(values, str) and values in self.frame.columns:
            return self.frame.columns[values]
        if np.ndim(values) == 1 and len(values) == self.n != len(self.kept):
            column = read_column(values, what)
        else:
            source = Source(self.data)
            if source.n != len(self.kept) or not source.index[self.kept].equals(self.index):
                raise DataError("The data's rows have changed since the model was made. Make the model again.")
            column = _named_or_given(source, values, what).take(self.kept)
        if lost := int(column.missing.sum()):
            raise DataError(
                f"{what} is missing in {lost:,} rows of the estimation sample. Drop them before making the model."
            )
        return column

    def same_rows(self, other: Sample) -> bool:
        """Whether two samples are the same people with the same weights."""
        if self.frame is other.frame:
            return True
        shared = self.frame.columns.keys() & other.frame.columns.keys()
        return (
            self.n == other.n
            and bool(shared)
            and self.index.equals(other.index)
            and np.allclose(self.weights, other.weights, rtol=1e-12, atol=0)
            and all(np.array_equal(self.frame.columns[c].values, other.frame.columns[c].values) for c in shared)
        )


def select_sample(scope: Scope, data: Any, weights: Any, cluster: Any, missing: str) -> Sample:
    """Choose rows by position, before any transform sees the data."""
    check_choice("missing", missing, ("drop", "raise"))
    source = scope.source
    names = dict.fromkeys(name for expression in scope.bound.values() for name in expression.names)
    columns = {name: scope.column(name) for name in names}
    given = {"weights": weights, "cluster": cluster}
    beside = {what: _named_or_given(source, value, what) for what, value in given.items() if value is not None}

    kept = complete_rows([*columns.values(), *beside.values()], source.n)
    notes = []
    if dropped := int(source.n - kept.sum()):
        counts = {name: int(column.missing.sum()) for name, column in [*columns.items(), *beside.items()]}
        where = listing(f"{name}: {count:,}" for name, count in counts.items() if count)
        if missing == "raise" or dropped == source.n:
            raise DataError(f"{dropped:,} of {source.n:,} rows have missing values ({where}).")
        notes.append(f"{dropped:,} of {source.n:,} rows were dropped for missing values ({where}).")
    if weights is not None:
        _check_weights(beside["weights"])
        if zero := int((kept & (beside["weights"].values == 0)).sum()):
            kept &= beside["weights"].values != 0
            notes.append(f"{zero:,} rows were dropped for having zero weight.")
    if not kept.any():
        raise DataError("There are no rows to fit: the data are empty, or every weight is zero.")

    rows = slice(None) if kept.all() else kept
    frame = Frame({name: column.take(rows) for name, column in columns.items()}, int(kept.sum()), in_sample=True)
    raw = np.ones(frame.n) if weights is None else beside["weights"].values[rows]
    scale = None if weights is None else float(raw.mean())
    clusters = None if cluster is None else cluster_codes(beside["cluster"].take(rows))
    return Sample(frame, kept, source.index[rows], raw / scale if scale else raw, scale, clusters, tuple(notes), data)


def cluster_codes(column: Column) -> Array:
    codes, levels = pd.factorize(column.codes, sort=True)
    if len(levels) < 2:
        raise DataError("cluster has a single value. Clustered standard errors need many clusters.")
    return codes


def _named_or_given(source: Source, values: Any, what: str) -> Column:
    if not isinstance(values, str):
        return source.aligned(values, what)
    if values not in source:
        raise DataError(f"The data have no column {values!r}, given as {what}.{suggestion(values, source.names)}")
    return source.column(values)


def _check_weights(column: Column) -> None:
    if not column.is_numeric:
        raise DataError(numbers_as_text(column, "weights") or "weights must be numbers.")
    if bad := int(((column.values < 0) | np.isinf(column.values)).sum()):
        raise DataError(f"weights are negative or infinite in {bad:,} rows. Sampling weights must be positive.")
