"""What the influence function needs to know of the fitted control functions."""

from __future__ import annotations

from math import prod

import numpy as np

from nonsep._typing import Array, Rows
from nonsep.smoothing.design import Design, Expansion, Term, generated


class Controls:
    """The fitted control functions, and their derivatives with respect to each first stage's fitted value."""

    def __init__(self, design: Design, coef: Array, keys: list[str]) -> None:
        spans = {
            term: span
            for term, span in zip(design.terms, design.slices, strict=True)
            if term.smooth and term.smooth.control
        }
        self.terms, self.keys = {term: coef[span] for term, span in spans.items()}, keys
        self.units = np.zeros((design.width, len(spans)))
        for j, (term, span) in enumerate(spans.items()):
            self.units[span, j] = term.smooth.basis.unit if term.smooth else 0
        self._last: tuple[Rows | None, dict[int, Array]] = (None, {})

    def summands(self, rows: Rows) -> tuple[Array, dict[int, Array]]:
        return np.array([_curve(term, coef, rows) for term, coef in self.terms.items()]), self._derivatives(rows)

    def slopes(self, rows: Rows) -> dict[int, Array]:
        """Those of the fitted values, in which each function is multiplied by its term's other factors."""
        slopes = {}
        for k, derivatives in self._derivatives(rows).items():
            parts = (
                prod((f.rows(rows)[0] for f in t.factors[1:]), start=d)
                for t, d in zip(self.terms, derivatives, strict=True)
            )
            slopes[k] = np.sum(list(parts), axis=0)
        return slopes

    def _derivatives(self, rows: Rows) -> dict[int, Array]:
        """A residual moves against its fitted value. Each block is asked for twice, so the last is kept."""
        last, derivatives = self._last
        if last is not rows:
            derivatives = {}
            for j, (term, coef) in enumerate(self.terms.items()):
                if basis := generated(term):
                    x = basis.x[rows]
                    own = derivatives.setdefault(self.keys.index(str(basis.key)), np.zeros((len(self.terms), len(x))))
                    own[j] = -basis.functions.derivative.curve(coef, x)
            self._last = (rows, derivatives)
        return derivatives


def _curve(term: Term, coef: Array, rows: Rows) -> Array:
    basis = term.factors[0]
    return basis.functions.curve(coef, basis.x[rows]) if isinstance(basis, Expansion) else coef @ basis.rows(rows)
