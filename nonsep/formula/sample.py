"""Choose the one estimation sample that every stage of a model uses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.columns import Column, numbers_as_text_message
from nonsep.data.frame import Frame, complete_rows
from nonsep.data.sample import Clustering, Sample, split_cluster_argument
from nonsep.data.subset import read_within_subset
from nonsep.errors import DataError, listing
from nonsep.formula.advice import similar_label_warnings
from nonsep.formula.expressions import Expression, Scope
from nonsep.formula.groups import GroupRule, evaluate_column, prune_groups
from nonsep.formula.missing import MissingRows, rows_differ
from nonsep.formula.tokens import Expr
from nonsep.thresholds import MAX_LABELS_CHECKED_FOR_SPELLING

NO_ROWS_MESSAGE = "There are no rows to fit: the data are empty, or every weight is zero."


def select_sample(
    scope: Scope,
    data: Any,
    weights: Any,
    cluster: Any,
    missing: str,
    make_rules: Callable[[Frame], list[GroupRule]],
    outcome_and_choice: tuple[Expr, Expr] | None,
    subset: Array | None = None,
) -> Sample:
    """Choose the estimation sample in memory, before any transform learns from the data.

    Rows are dropped for missing values, then for zero weight, and then for being in groups that break a rule.

    Parameters
    ----------
    scope
        The names in the formula, with all of its expressions already bound.
    data, weights, cluster, missing
        The model's arguments, as the user gave them.
    make_rules
        A function that returns the rules that the groups of ``fe()`` and ``loo()`` must meet on a frame.
    outcome_and_choice
        The outcome and the binary choice of a sample selection model. Where the choice is 0, the outcome may be
        missing.
    subset
        A mask of the data's rows. The others are set aside first, so no expression sees them and no note counts them.
    """
    source = scope.source
    ways = [] if cluster is None else split_cluster_argument(cluster)
    names = dict.fromkeys(name for expression in scope.bound.values() for name in expression.names)
    source.prefetch([*names, *(name for name in (weights, *ways) if isinstance(name, str))])
    full_frame = Frame({name: scope.column(name) for name in names}, source.n, index=source.row_labels)
    if subset is not None:
        full_frame = full_frame.take(subset)
    n_given = full_frame.n
    if outcome_and_choice:
        outcome, choice = map(scope.bind, outcome_and_choice)
        filled = _fill_unobserved_outcome(outcome, choice, full_frame)
        full_frame = Frame(full_frame.columns | filled, n_given, index=full_frame.index)
    columns = full_frame.columns
    cluster_names = ["cluster"] if len(ways) == 1 else [f"cluster {i + 1}" for i in range(len(ways))]
    arguments = {"weights": weights, **dict(zip(cluster_names, ways, strict=True))}
    extras = {
        name: read_within_subset(source, value, name, subset) for name, value in arguments.items() if value is not None
    }

    missing_rows = MissingRows.find(full_frame, scope.bound.values())
    missing_rows.masks.update({name: column.missing for name, column in extras.items()})
    kept = missing_rows.complete(n_given)
    notes = [*missing_rows.notes, *(column.note for column in (*columns.values(), *extras.values()) if column.note)]
    for name in cluster_names:
        if not extras[name].is_numeric:
            labels = extras[name].values.categories[:MAX_LABELS_CHECKED_FOR_SPELLING]
            notes += similar_label_warnings(name, labels.tolist())
    if subset is not None:
        notes.append(f"The model is restricted to a subset of {n_given:,} of the data's {source.n:,} rows.")
    missing_counts = {}
    if n_dropped := int(n_given - kept.sum()):
        missing_counts = {name: int(mask.sum()) for name, mask in missing_rows.masks.items()}
        notes += missing_value_notes(n_given, n_dropped, missing_counts, missing)
    if weights is not None:
        check_weights(extras["weights"])
        if n_zero := int((kept & (extras["weights"].values == 0)).sum()):
            kept &= extras["weights"].values != 0
            notes.append(f"{n_zero:,} rows were dropped for having zero weight.")
    if not kept.any():
        raise DataError(NO_ROWS_MESSAGE)

    rows, frame = _sample_frame(missing_rows, full_frame, kept)
    if rules := make_rules(frame):
        survivors, pruned_counts = prune_groups(rules, np.ones(frame.n, dtype=bool))
        kept[kept] = survivors
        notes += [f"{n:,} rows were dropped {rule.reason}." for rule, n in zip(rules, pruned_counts, strict=True) if n]
        if not kept.any():
            raise DataError(f"There are no rows to fit. {' '.join(notes)} Use coarser groups.")
        if any(pruned_counts):
            rows, frame = _sample_frame(missing_rows, full_frame, kept)

    raw_weights = np.ones(frame.n) if weights is None else extras["weights"].values[rows]
    mean_weight = None if weights is None else float(raw_weights.mean())
    clustering = Clustering.from_columns(ways, [extras[name].take(rows) for name in cluster_names]) if ways else None
    scaled_weights = raw_weights / mean_weight if mean_weight else raw_weights
    nonzero_counts = {name: count for name, count in missing_counts.items() if count}
    if subset is not None:
        rows = subset.copy()
        rows[subset] = kept
        kept = rows
    index = source.index[rows]
    # Any later need to collect a Dask frame is blamed on the call that has it, and not on the model's formula.
    source.collected_for = "This call" if source.collected_for else None
    return Sample(
        frame=frame,
        kept=kept,
        index=index,
        weights=scaled_weights,
        weight_scale=mean_weight,
        clustering=clustering,
        notes=tuple(notes),
        data=data,
        generated=frozenset(scope.generated),
        missing=nonzero_counts,
        collected=source if source.is_dask else None,
        n_outside_subset=source.n - n_given,
    )


def missing_value_notes(n_given: int, n_dropped: int, counts: Mapping[str, int], missing: str) -> list[str]:
    """Return a note on the rows dropped for missing values, with the `counts` of them in each column.

    The note becomes an error if `missing` is "raise", or if no row is left.
    """
    where = listing(f"{name}: {count:,}" for name, count in counts.items() if count)
    if n_dropped and (missing == "raise" or n_dropped == n_given):
        raise DataError(f"{n_dropped:,} of {n_given:,} rows have missing values ({where}).")
    return [f"{n_dropped:,} of {n_given:,} rows were dropped for missing values ({where})."] if n_dropped else []


def _fill_unobserved_outcome(outcome: Expression, choice: Expression, frame: Frame) -> dict[str, Column]:
    """Return the outcome's input columns, with a placeholder wherever the choice is 0, so that those rows are kept.

    The placeholder is the first observed row. An outcome whose observed values depend on it, as those of
    ``I(y - y.mean())`` would, raises an error.
    """
    chosen = evaluate_column(choice, frame)
    is_unobserved = np.asarray(chosen.values == 0)
    columns = {name: frame.columns[name] for name in outcome.inputs}
    observed = np.flatnonzero(~is_unobserved & ~chosen.missing & complete_rows(columns.values(), frame.n))
    if not len(observed):
        raise DataError(f"{outcome.label} is missing wherever {choice.label} is 1.")

    def fill_from(row: int) -> dict[str, Column]:
        return {name: column.take(np.where(is_unobserved, row, np.arange(frame.n))) for name, column in columns.items()}

    if not outcome.column:
        rows = np.flatnonzero(is_unobserved | np.isin(np.arange(frame.n), observed))
        extreme_rows = {
            observed[find_extreme(column.codes[observed])]
            for column in columns.values()
            for find_extreme in (np.argmin, np.argmax)
        }
        baseline, *alternatives = [
            evaluate_column(outcome, frame.assign(fill_from(row)).take(rows)) for row in (observed[0], *extreme_rows)
        ]
        is_compared = ~baseline.missing & ~is_unobserved[rows]
        if any((rows_differ(baseline, alternative) & is_compared).any() for alternative in alternatives):
            raise DataError(
                f"{outcome.label} depends on a whole column, which is seen only where {choice.label} is 1. Compute "
                "it as a column first."
            )
    return fill_from(observed[0])


def _sample_frame(missing_rows: MissingRows, full_frame: Frame, kept: Array) -> tuple[slice | Array, Frame]:
    """Return an indexer for the `kept` rows, and their frame, marked as the estimation sample.

    If every row is kept, the indexer is a slice, so that no column is copied.
    """
    rows = slice(None) if kept.all() else kept
    frame = missing_rows.take(full_frame, rows)
    frame.in_sample = True
    return rows, frame


def check_weights(column: Column) -> None:
    """Raise an error if sampling weights are not numbers, or if any is negative or infinite."""
    if not column.is_numeric:
        raise DataError(numbers_as_text_message(column, "weights") or "weights must be numbers.")
    if n_invalid := int(((column.values < 0) | np.isinf(column.values)).sum()):
        raise DataError(f"weights are negative or infinite in {n_invalid:,} rows. Sampling weights must be positive.")
