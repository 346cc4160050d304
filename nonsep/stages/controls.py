"""What the influence function needs to know of the fitted control functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.terms.design import Design
from nonsep.terms.term import Term

Chain = Callable[[Block, Mapping[str, Array]], dict[int, Array]]


class Controls:
    """λ(v) and each γ(v), and their derivatives with respect to each first stage's fitted value.

    `chain` turns derivatives in a generated variable into those. A column of `units` adds one to a function.
    """

    def __init__(self, design: Design, coef: Array, chain: Chain) -> None:
        self.chain = chain
        self.terms: dict[Term, Array] = {}
        units = []
        for term, span in zip(design.terms, design.slices, strict=True):
            if term.smooth and term.smooth.control:
                self.terms[term] = coef[span]
                unit = np.zeros(design.width)
                unit[span] = term.smooth.basis.unit
                units.append(unit)
        self.units = np.array(units).T

    def values(self, block: Block) -> Array:
        """In the shape (functions, rows)."""
        return np.array([term.factors[0].combine(block, coef) for term, coef in self.terms.items()])

    def derivatives(self, block: Block) -> dict[int, Array]:
        """Those of `values`, by first stage."""
        return block.remember(self._derivatives)

    def slopes(self, block: Block) -> dict[int, Array]:
        """Those of the fitted values, in which each function is multiplied by its term's other factors."""
        multipliers = [term.multiplier(block) for term in self.terms]
        return {
            k: reduce(np.add, (own if by is None else own * by for own, by in zip(rows, multipliers, strict=True)))
            for k, rows in self.derivatives(block).items()
        }

    def _derivatives(self, block: Block) -> dict[int, Array]:
        derivatives: dict[str, Array] = {}
        for j, (term, coef) in enumerate(self.terms.items()):
            if basis := term.generated:
                if (name := str(basis.variable)) not in derivatives:
                    derivatives[name] = np.zeros((len(self.terms), block.n))
                derivatives[name][j] = basis.derivative.combine(block, coef)
        return self.chain(block, derivatives)
