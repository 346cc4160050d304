"""Choosing the one estimation sample that every stage of a model uses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.columns import Column, numbers_as_text
from nonsep.data.frame import Frame, complete_rows
from nonsep.data.sample import Clustering, Sample, ways_given
from nonsep.errors import DataError, listing
from nonsep.formula.advice import look_alikes
from nonsep.formula.expressions import Expression, Scope
from nonsep.formula.gaps import Gaps, differ
from nonsep.formula.groups import MOST_COMPARED, Varies, evaluated, pruned
from nonsep.formula.tokens import Expr

NO_ROWS = "There are no rows to fit: the data are empty, or every weight is zero."


def select_sample(
    scope: Scope,
    data: Any,
    weights: Any,
    cluster: Any,
    missing: str,
    rules: Callable[[Frame], list[Varies]],
    hidden: tuple[Expr, Expr] | None,
) -> Sample:
    """Choose rows by position, before any transform sees the data. Groups must meet the `rules`.

    `hidden` has an outcome, and the choice without which it is not seen.
    """
    source, ways = scope.source, [] if cluster is None else ways_given(cluster)
    names = dict.fromkeys(name for expression in scope.bound.values() for name in expression.names)
    source.prefetch([*names, *(name for name in (weights, *ways) if isinstance(name, str))])
    columns = {name: scope.column(name) for name in names}
    if hidden:
        columns |= _filled(scope.bind(hidden[0]), scope.bind(hidden[1]), Frame(columns, source.n, index=source.labels))
    labels = ["cluster"] if len(ways) == 1 else [f"cluster {i + 1}" for i in range(len(ways))]
    given = {"weights": weights, **dict(zip(labels, ways, strict=True))}
    beside = {what: source.named_or_given(value, what) for what, value in given.items() if value is not None}

    whole = Frame(columns, source.n, index=source.labels)
    gaps = Gaps.of(whole, scope.bound.values())
    gaps.missing.update({what: column.missing for what, column in beside.items()})
    kept, counts = gaps.complete(source.n), {}
    notes = [*gaps.notes, *(column.note for column in (*columns.values(), *beside.values()) if column.note)]
    for label in labels:
        if not beside[label].is_numeric:
            notes += look_alikes(label, beside[label].values.categories[:MOST_COMPARED].tolist())
    if dropped := int(source.n - kept.sum()):
        counts = {name: int(own.sum()) for name, own in gaps.missing.items()}
        notes += dropping_notes(source.n, dropped, counts, missing)
    if weights is not None:
        check_weights(beside["weights"])
        if zero := int((kept & (beside["weights"].values == 0)).sum()):
            kept &= beside["weights"].values != 0
            notes.append(f"{zero:,} rows were dropped for having zero weight.")
    if not kept.any():
        raise DataError(NO_ROWS)

    rows, frame = _taken(gaps, whole, kept)
    if own := rules(frame):
        kept[kept], taken = pruned(own, np.ones(frame.n, dtype=bool))
        notes += [f"{count:,} rows were dropped {rule.why}." for rule, count in zip(own, taken, strict=True) if count]
        if not kept.any():
            raise DataError(f"There are no rows to fit. {' '.join(notes)} Use coarser groups.")
        rows, frame = _taken(gaps, whole, kept) if any(taken) else (rows, frame)
    raw = np.ones(frame.n) if weights is None else beside["weights"].values[rows]
    scale = None if weights is None else float(raw.mean())
    clustering = Clustering.of(ways, [beside[label].take(rows) for label in labels]) if ways else None
    scaled = raw / scale if scale else raw
    lost = {name: count for name, count in counts.items() if count}
    generated = frozenset(scope.generated)
    collected, index = source if source.is_dask else None, source.index[rows]
    source.needer = "This call" if source.needer else None
    return Sample(frame, kept, index, scaled, scale, clustering, tuple(notes), data, generated, lost, collected)


def dropping_notes(given: int, dropped: int, counts: Mapping[str, int], missing: str) -> list[str]:
    """Of the rows that lack a value, with the `counts` of each column. An error if they may not be dropped."""
    where = listing(f"{name}: {count:,}" for name, count in counts.items() if count)
    if dropped and (missing == "raise" or dropped == given):
        raise DataError(f"{dropped:,} of {given:,} rows have missing values ({where}).")
    return [f"{dropped:,} of {given:,} rows were dropped for missing values ({where})."] if dropped else []


def _filled(outcome: Expression, choice: Expression, frame: Frame) -> dict[str, Column]:
    """The outcome's own columns, with a harmless stand-in wherever the choice is 0."""
    chosen = evaluated(choice, frame)
    is_unseen = np.asarray(chosen.values == 0)
    columns = {name: frame.columns[name] for name in outcome.inputs}
    if not len(seen := np.flatnonzero(~is_unseen & ~chosen.missing & complete_rows(columns.values(), frame.n))):
        raise DataError(f"{outcome.label} is missing wherever {choice.label} is 1.")

    def standing_in(row: int) -> dict[str, Column]:
        return {name: column.take(np.where(is_unseen, row, np.arange(frame.n))) for name, column in columns.items()}

    if not outcome.column:
        rows = np.flatnonzero(is_unseen | np.isin(np.arange(frame.n), seen))
        ends = {seen[pick(column.codes[seen])] for column in columns.values() for pick in (np.argmin, np.argmax)}
        tried = [evaluated(outcome, frame.assign(standing_in(row)).take(rows)) for row in (seen[0], *ends)]
        if any((differ(tried[0], own) & ~tried[0].missing & ~is_unseen[rows]).any() for own in tried[1:]):
            raise DataError(
                f"{outcome.label} depends on a whole column, which is seen only where {choice.label} is 1. Compute "
                "it as a column first."
            )
    return standing_in(seen[0])


def _taken(gaps: Gaps, whole: Frame, kept: Array) -> tuple[slice | Array, Frame]:
    rows = slice(None) if kept.all() else kept
    frame = gaps.taken(whole, rows)
    frame.in_sample = True
    return rows, frame


def check_weights(column: Column) -> None:
    if not column.is_numeric:
        raise DataError(numbers_as_text(column, "weights") or "weights must be numbers.")
    if bad := int(((column.values < 0) | np.isinf(column.values)).sum()):
        raise DataError(f"weights are negative or infinite in {bad:,} rows. Sampling weights must be positive.")
