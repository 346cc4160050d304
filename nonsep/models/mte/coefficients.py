"""The coefficients of the two potential outcomes, as linear functions of the layout's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nonsep._typing import Array
from nonsep.errors import IdentificationError, listing
from nonsep.formula.spec import DesignSpec
from nonsep.models.mte.estimator import LeastSquares
from nonsep.models.mte.layout import GAIN, TREATED, UNTREATED, Layout
from nonsep.models.redundancy import dropped_note


@dataclass(frozen=True, eq=False)
class Coefficients:
    labels: list[tuple[str, str]]
    matrix: Array
    notes: list[str]


def coefficients(spec: DesignSpec, layout: Layout, pilot: LeastSquares, method: str) -> Coefficients:
    """`pilot` is the least-squares fit, which says what columns were dropped."""
    positions, sources, _ = pilot.problem.layout.covariate_map(GAIN)
    used, width = pilot.fit.used[positions], layout.covariates.width
    kept, lost = (np.bincount(sources, flags, width) > 0 for flags in (used, ~used))
    named = spec.positions(layout.covariates)
    if partial := [label for label, i in named.items() if kept[i] and lost[i]]:
        raise IdentificationError(
            f"The effect of {listing(partial)} cannot be estimated for both the treated and the untreated: it does "
            "not vary, given the other terms, in one of the groups. Put it in common(), sector0() or sector1()."
        )
    identity, functions = np.eye(width), np.eye(layout.curves.integral.width)
    labels, rows = [], []
    for equation, outcome in (("untreated", UNTREATED), ("treated", TREATED)):
        columns = {label: i for label, i in named.items() if kept[i]}
        block = layout.functional(outcome, identity[list(columns.values())], np.zeros((len(columns), len(functions))))
        labels += [(equation, label) for label, row in zip(columns, block, strict=True) if row.any()]
        rows += [row for row in block if row.any()]
        if method not in ("polynomial", "two-step") or not (layout.separate or outcome == TREATED):
            continue
        curve = layout.functional(
            outcome if layout.separate else GAIN, np.zeros((len(functions) - 1, width)), functions[1:]
        )
        owner = equation if layout.separate else "gain"
        if method == "polynomial":
            labels += [(owner, "u" if power == 1 else f"u^{power}") for power in range(1, len(functions))]
        else:  # the coefficient on φ/Φ for the treated, and on φ/(1 − Φ) for the untreated
            labels.append((owner, "mills"))
            curve = curve if outcome == UNTREATED else -curve
        rows += list(curve)
    return Coefficients(labels, np.array(rows), dropped_note([label for label, i in named.items() if not kept[i]]))
