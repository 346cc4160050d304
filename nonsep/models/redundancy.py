"""Which coefficients a fit kept, and what to tell the user about the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nonsep._typing import Array
from nonsep.errors import Caution, listing
from nonsep.formula.frame import Frame
from nonsep.formula.spec import DesignSpec
from nonsep.smoothing.design import Design
from nonsep.smoothing.panel import row_blocks
from nonsep.smoothing.penalized import PenalizedFit, Solution


@dataclass(frozen=True, eq=False)
class Reported:
    """The labelled coefficients that were not dropped, and where they are among a design's columns."""

    labels: list[str]
    positions: Array
    null: Array

    @classmethod
    def of(cls, spec: DesignSpec, design: Design, fit: PenalizedFit) -> Reported:
        used = fit.used
        kept = {label: position for label, position in spec.positions(design).items() if used[position]}
        return cls(list(kept), np.array(list(kept.values()), dtype=int), fit.solution.null)

    def values(self, coef: Array, null: Array) -> Array:
        """In a resample, whose `null` holds only what it has newly lost, NaN for what it does not identify."""
        values = coef[self.positions]
        return values if null is self.null else np.where(null[self.positions].any(axis=1), np.nan, values)


def dropped_note(labels: list[str], where: str = "") -> list[str]:
    text = f"Dropped{where} as empty or collinear with earlier terms: {listing(labels, 12)}."
    return [Caution(text)] if labels else []


def redundancy_notes(spec: DesignSpec, design: Design, fit: PenalizedFit, where: str = "") -> list[str]:
    used = fit.used
    notes = dropped_note([label for label, i in spec.positions(design).items() if not used[i]], where)
    owners, counts = np.unique(fit.free.owner[~fit.kept], return_counts=True)
    return notes + [
        f"{count} column{'s' * (int(count) > 1)} of {design.terms[i].name}, already spanned by other terms, "
        f"{'were' if count > 1 else 'was'} dropped{where}."
        for i, count in zip(owners, counts, strict=True)
        if spec.terms[i].is_spline
    ]


def extrapolation_notes(spec: DesignSpec, frame: Frame, design: Design, solution: Solution | None = None) -> list[str]:
    """Warnings for new rows that lie beyond a spline's data, or in a cell that the sample left empty."""
    notes: list[str] = []
    for basis in dict.fromkeys(term.basis for term in spec.terms if term.is_spline):
        x, slack = basis.x(frame), 1e-8 * (basis.high - basis.low)
        if beyond := int(((x < basis.low - slack) | (x > basis.high + slack)).sum()):
            notes.append(
                Caution(
                    f"In {beyond:,} rows {basis.variable.label} lies beyond the data, which run from {basis.low:.4g} "
                    f"to {basis.high:.4g}. Its spline is extrapolated as a straight line."
                )
            )
    if solution is not None and solution.null.size:
        unknown = sum(
            int((~solution.estimable(design.panel(rows).toarray().T + design.shift)).sum())
            for rows in row_blocks(design.n)
        )
        if unknown:
            notes.append(
                Caution(
                    f"{unknown:,} rows have a combination of values that the sample lacks. Their predictions set "
                    "the dropped columns' coefficients to zero, which the data do not identify."
                )
            )
    return notes
