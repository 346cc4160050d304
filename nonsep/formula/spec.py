"""Recipes for design matrices, which turn the estimation sample or any new frame into the same columns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.formula.frame import Frame
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.variables import Generated, Variable
from nonsep.smoothing.design import Coded, Design, Expansion, Factor, Smooth, Term, Values
from nonsep.smoothing.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Part:
    """One factor of a term: a variable's own columns, or with a `table`, its contrasts."""

    variable: Variable
    suffixes: tuple[str, ...]
    table: Any = None
    columns: slice | None = None  # of a numeric variable, where not all are wanted

    @property
    def inputs(self) -> frozenset[str]:
        return self.variable.inputs

    @property
    def width(self) -> int:
        return len(self.suffixes)

    def factor(self, frame: Frame) -> Factor:
        return frame.remember(self, self._build)

    def _build(self, frame: Frame) -> Factor:
        values = self.variable.values(frame)
        return Values(values[self.columns or slice(None)]) if self.table is None else Coded(values, self.table)


@dataclass(frozen=True, eq=False)
class BasisPart:
    """The basis functions of a smooth, with the range of the values that it was fitted on."""

    variable: Variable | Generated
    functions: Piecewise
    low: float
    high: float
    whole: bool  # few whole numbers, so that the basis is needed only once for each

    @property
    def inputs(self) -> frozenset[str]:
        return self.variable.inputs

    @property
    def width(self) -> int:
        return self.functions.width

    def x(self, frame: Frame) -> Array:
        return self.variable.numbers(frame, "the variable of a smooth")

    def factor(self, frame: Frame) -> Factor:
        return frame.remember(self, self._build)

    def _build(self, frame: Frame) -> Factor:
        x = self.x(frame)
        if isinstance(self.variable, Generated):
            return Expansion(x, self.functions, self.variable.key)
        if self.whole and frame.in_sample:
            table = self.functions(np.arange(round(self.low), round(self.high) + 1.0))
            return Coded(np.rint(x - self.low).astype(np.int16), table)
        return Expansion(x, self.functions)


@dataclass(frozen=True, eq=False)
class TermSpec:
    """`labels` names the coefficients to report, which are the term's last ones. A spline has none."""

    name: str
    labels: tuple[str, ...]
    parts: tuple[Part | BasisPart, ...]
    source: ParsedTerm
    smooth: Smooth | None = None

    @property
    def inputs(self) -> frozenset[str]:
        return frozenset().union(*(part.inputs for part in self.parts))

    @property
    def basis(self) -> BasisPart:
        assert isinstance(self.parts[0], BasisPart)
        return self.parts[0]

    @property
    def size(self) -> int:
        """Its coefficients, or for a smooth, its k."""
        return self.smooth.basis.size if self.smooth else len(self.labels)

    @property
    def is_spline(self) -> bool:
        return self.smooth is not None and not self.labels

    def bind(self, frame: Frame) -> Term:
        return Term(self.name, tuple(part.factor(frame) for part in self.parts), self.smooth)


INTERCEPT = TermSpec("Intercept", ("Intercept",), (), ParsedTerm())


class DesignSpec:
    def __init__(self, terms: Iterable[TermSpec], notes: Iterable[str] = ()) -> None:
        self.terms = tuple(terms)
        self.notes = tuple(notes)
        self.inputs: frozenset[str] = frozenset().union(*(term.inputs for term in self.terms))

    def design(self, frame: Frame, shift: Array | None = None) -> Design:
        return Design((term.bind(frame) for term in self.terms), frame.n, shift)

    def positions(self, design: Design) -> dict[str, int]:
        """Where each reported coefficient is among the design's columns."""
        return {
            label: span.stop - len(term.labels) + i
            for term, span in zip(self.terms, design.slices, strict=False)
            for i, label in enumerate(term.labels)
        }
