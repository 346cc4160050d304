"""One-sided compliance: values of an instrument at which nobody is treated, or everybody is."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block
from nonsep.data.columns import FEW_VALUES, few_values
from nonsep.data.dataset import Dataset
from nonsep.data.frame import Frame
from nonsep.data.statistics import NARROW_BLOCK
from nonsep.errors import Caution, IdentificationError, listing
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.tokens import Expr
from nonsep.formula.variables import Variable
from nonsep.formula.vocabulary import Vocabulary

CERTAIN = 36.0  # an index at which a probit or a logit is 0 or 1, to rounding
FEWEST_ROWS = 20  # for one value of a many-valued number to be certain by design, and not by chance
LUCK = 1e-3  # the chance of a cell's agreeing, at the whole sample's share, above which it is in doubt
NEAR = 5e-4  # of the gap between two values, which leaves room for a numerical derivative
_EXPR = Expr("certain choice", "<certain choice>")
TERM = ParsedTerm((_EXPR,), roles=frozenset(["offset"]))


class Shares(NamedTuple):
    """A variable's values, or its levels' codes, with the number of rows and of the treated at each."""

    values: Array
    rows: Array
    chosen: Array


def shares_by_value(variables: Iterable[Variable], data: Dataset, most: int = FEW_VALUES) -> dict[Variable, Shares]:
    """For those that have levels, or at `most` so many values."""
    found = {}
    for variable in variables:
        if variable.levels is not None:
            found[variable] = np.arange(len(variable.levels))
        elif len(x := data.preview.collect(variable.key)) == 1 and (few := few_values(x[0], most)) is not None:
            found[variable] = few

    def counts(block: Block) -> list[Array]:
        arm = block[TREATED].astype(np.intp)
        codes = [
            np.searchsorted(own, block[v.key][0]) if v.levels is None else block[v.key] for v, own in found.items()
        ]
        return [np.bincount(2 * own + arm, minlength=2 * len(x)) for own, x in zip(codes, found.values(), strict=True)]

    by_arm = zip(found.items(), data.sum(counts, NARROW_BLOCK) if found else (), strict=True)
    return {variable: Shares(values, own[::2] + own[1::2], own[1::2]) for (variable, values), own in by_arm}


@dataclass(frozen=True, eq=False)
class Certain:
    """An offset to the choice index, standing in for the infinite coefficients. It has the choice at some `values`.

    `seen` has all the values of those that are numbers. `by_chance` says whether luck could explain a certain level.
    """

    values: Mapping[Variable, Mapping[float, float]]
    seen: Mapping[Variable, Array]
    by_chance: bool
    label: str = _EXPR.label
    key: str = _EXPR.code
    column: None = None

    @classmethod
    def of(
        cls, vocabulary: Vocabulary, instruments: Iterable[ParsedTerm], covariates: frozenset[str], data: Dataset
    ) -> Certain | None:
        """`data` hold the treatment."""
        alone = [t.factors[0] for t in instruments if len(t.factors) == 1 and not t.smooth and not t.leave_out]
        variables = [own for expr in alone if not (own := vocabulary.variables[expr]).inputs <= covariates]
        data = data.reading(lambda frame: {own.key: own.values(frame) for own in variables}, vocabulary.frame)
        found, luck = {}, []
        seen: dict[Variable, Array] = {}
        for variable, (values, rows, chosen) in shares_by_value(variables, data).items():
            if len(certain := _certain(rows, chosen, variable.levels is None)):
                found[variable] = {float(values[i]): chosen[i] / rows[i] for i in certain}
                seen |= {variable: values} if variable.levels is None else {}
                share = chosen.sum() / rows.sum()
                luck += [(share if chosen[i] else 1 - share) ** rows[i] for i in certain]
        return cls(found, seen, max(luck) > LUCK) if found else None

    @property
    def inputs(self) -> frozenset[str]:
        return frozenset().union(*(variable.inputs for variable in self.values))

    @property
    def note(self) -> str:
        cells = [
            f"{variable.label} = {variable.levels[int(value)] if variable.levels else format(value, 'g')} ({choice:g})"
            for variable, own in self.values.items()
            for value, choice in own.items()
        ]
        if self.by_chance:
            return Caution(
                f"Everyone makes the choice in parentheses where {listing(cells, 5)}, so the score is fixed there. "
                "Some cells are small enough for that to be chance. If it is not by design, merge or drop them."
            )
        return (
            f"Compliance is one-sided. The score is fixed, at the value in parentheses, where {listing(cells, 5)}. The "
            "choice equation is that of the other rows."
        )

    def evaluate(self, frame: Frame, state: dict[str, Any]) -> Array:
        offset = np.zeros(frame.n)
        for variable, own in self.values.items():
            values = variable.values(frame).ravel()
            if variable in self.seen:
                values = _at_the_ends(variable.label, values, self.seen[variable], own)
            for choice in (0, 1):
                offset[np.isin(values, [value for value in own if own[value] == choice])] = CERTAIN * (2 * choice - 1)
        return offset

    def added_to(self, vocabulary: Vocabulary) -> Vocabulary:
        return vocabulary.extended([TERM], {_EXPR: Variable(self, vocabulary.frame)})


def _at_the_ends(label: str, values: Array, seen: Array, certain: Mapping[float, float]) -> Array:
    """Values beyond a certain end are at that end. The score is unknown between it and the next value."""
    for end, neighbour in (seen[:2], seen[:-3:-1]):
        if end in certain:
            along = (values - end) / (neighbour - end)
            if ((along > NEAR) & (along < 1 - NEAR)).any():
                raise IdentificationError(
                    f"Everyone makes the same choice where {label} is {end:g}, and the score jumps by {neighbour:g}, "
                    "so it is unknown in between. Use values that the data have."
                )
            values = np.where(along <= NEAR, end, values)
    return values


def _certain(rows: Array, chosen: Array, is_number: bool) -> Array:
    """Which are: any level of a category or side of a dummy; or an end of a number with few values."""
    is_certain = (chosen == 0) | (chosen == rows)
    if is_number and len(rows) > 2:
        is_certain[1:-1] = False
        is_certain &= (rows >= FEWEST_ROWS) & _is_a_jump(rows, chosen)
    return np.flatnonzero(is_certain & ~is_certain.all())


def _is_a_jump(rows: Array, chosen: Array) -> Array:
    """Whether, at its neighbour's share, an end would have had many people of the other choice."""
    shares = (chosen / rows)[np.r_[1, np.arange(1, len(rows) - 1), len(rows) - 2]]
    return np.asarray(rows * np.where(chosen == 0, shares, 1 - shares) >= FEWEST_ROWS)
