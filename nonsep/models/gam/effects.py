"""Effects as linear functionals of the coefficients, with the averaging over covariates that they need.

A term's columns are products of factors. Those that depend on the regressors being set are evaluated at the
chosen points; the rest are averaged over the sample, overall or given the regressors.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array, Rows
from nonsep.formula.frame import Frame
from nonsep.formula.spec import BasisPart, DesignSpec, Part, TermSpec
from nonsep.inference.influence import Influence
from nonsep.inference.uncertainty import Linearized
from nonsep.models.gam.estimator import Regression, State
from nonsep.models.points import broadcast, few_values
from nonsep.smoothing.bases import cubic_regression, quantile_knots
from nonsep.smoothing.design import Coded, Computed, Design, Expansion, Factor, Term, Values, generated, kronecker
from nonsep.smoothing.linalg import generalized_inverse

Shifts = Sequence[tuple[float, int, float]]  # a sign, and a regressor set to own · x + shift
Signed = Sequence[tuple[Any, Frame]]  # an effect is a signed sum of the regression function at sets of points


@dataclass(frozen=True, eq=False)
class Given:
    """Conditional means as a regression on `design`, evaluated at the rows of `at`."""

    design: Design
    at: Array


def overall(n: int, points: int) -> Given:
    return Given(Design([Term("", ())], n), np.ones((points, 1)))


def given(sample: Sequence[Array], points: Sequence[Array]) -> Given:
    """Cell means where the variables are discrete and each point is a cell; otherwise a regression spline."""
    n = len(sample[0])
    if all(few_values(x, 50) is not None for x in sample):
        codes, cells = pd.MultiIndex.from_arrays(sample).factorize() if len(sample) > 1 else pd.factorize(sample[0])
        found = pd.Index(cells).get_indexer(pd.MultiIndex.from_arrays(points) if len(sample) > 1 else points[0])
        if (found >= 0).all() and len(cells) <= min(64, n // 5):
            identity = np.eye(len(cells))
            return Given(Design([Term("", (Coded(codes, identity),))], n), identity[found])
    size = int(np.clip(1.3 * n**0.2, 4, 12))
    bases = []
    for x in sample:
        distinct = np.unique(x)
        bases.append(cubic_regression(quantile_knots(distinct, min(size, len(distinct)))).functions)

    def terms(values: Sequence[Array]) -> list[Term]:
        centred = [Values((v - x.mean())[None, :]) for v, x in zip(values, sample, strict=True)]
        additive = [Term("", (Expansion(v, basis),)) for v, basis in zip(values, bases, strict=True)]
        return additive + [Term("", pair) for pair in combinations(centred, 2)]

    return Given(Design(terms(sample), n), Design(terms(points), len(points[0])).toarray())


class Effect:
    """``direct @ β + (at ⊙ E[rest]) @ β[target]``, for one row of `direct` and `at` per point."""

    def __init__(
        self, regression: Regression, direct: Array, averaged: Sequence[tuple[Term, Array, slice]], over: Given
    ) -> None:
        self.regression, self.direct, self.over = regression, direct, over
        self.rest = Design([term for term, _, _ in averaged], regression.design.n)
        self.at, self.target = np.zeros((len(direct), self.rest.width)), np.zeros(self.rest.width, dtype=int)
        for (_, at, target), span in zip(averaged, self.rest.slices, strict=True):
            self.at[:, span], self.target[span] = at, np.arange(target.start, target.stop)
        self.keys = {basis.key for term in self.rest.terms if (basis := generated(term))}
        self._original: tuple[Array, Array, Array] | None = None

    @property
    def is_averaged(self) -> bool:
        return bool(self.rest.terms)

    def _regress(self, rest: Design, weights: Array) -> tuple[Array, Array, Array]:
        """The regression of `rest` on the conditioning variables: bread, coefficients, and points it cannot reach."""
        basis = self.over.design
        gram, cross = np.zeros((basis.width, basis.width)), np.zeros((basis.width, rest.width))
        for rows in rest.blocks(weights):
            panel = basis.panel(rows)
            weighted = panel.times(weights[rows])
            gram += weighted.cross(panel)
            cross += weighted.cross(rest.panel(rows))
        bread = generalized_inverse(gram)
        lost = np.abs(self.over.at @ bread @ gram - self.over.at).max(axis=1) > 1e-4 * np.abs(self.over.at).max(axis=1)
        return bread, bread @ cross, lost

    def _means(self, state: State, weights: Array) -> tuple[Array, Array, Array]:
        if state.outcome is not self.regression.fit.solution:
            rest = self.rest.regenerated(self.regression.generate(state.stages)) if self.keys else self.rest
            return self._regress(rest, weights)
        self._original = self._original or self._regress(self.rest, weights)
        return self._original

    def functional(self, state: State, weights: Array) -> Array:
        if not self.is_averaged:
            return self.direct
        _, means, lost = self._means(state, weights)
        functional = self.direct.copy()
        np.add.at(functional.T, self.target, (self.at * (self.over.at @ means)).T)
        functional[lost] = np.nan
        return functional

    def value(self, state: State, weights: Array) -> Array:
        return state.outcome.apply(self.functional(state, weights))

    def influence(self, influence: Influence) -> Linearized:
        state, weights = self.regression.state, influence.sampling.weights
        result = influence.of(self.functional(state, weights))
        if not self.is_averaged:
            return result
        bread, means, _ = self._means(state, weights)
        # Columns that get the same multiplier at every point are summed first, which keeps the scores few.
        multipliers, group = np.unique(self.at, axis=1, return_inverse=True)
        coef = (group.ravel() == np.arange(multipliers.shape[1])[:, None]) * state.outcome.coef[0][self.target]
        steps = {k: key for k, key in enumerate(self.regression.stages) if key in self.keys}

        def summands(rows: Rows) -> tuple[Array, dict[int, Array]]:
            basis = self.over.design.panel(rows)
            deviation = self.rest.panel(rows).combine(coef) - basis.combine(coef @ means.T)
            slopes = {k: np.array([-self.rest.slope(key, c, rows) for c in coef]) for k, key in steps.items()}
            return kronecker([basis.dense, deviation]), {k: kronecker([basis.dense, s]) for k, s in slopes.items()}

        loading = kronecker([(self.over.at @ bread).T, multipliers.T]).T
        return result.plus(influence.of_sums(summands, loading, bool(steps)))


def at_points(
    spec: DesignSpec, regression: Regression, sample: Frame, points: Signed, wanted: Iterable[int], over: Given
) -> Effect:
    """The signed sum of the `wanted` terms at the points, averaged over whatever the points leave unset."""
    fixed, count = points[0][1].columns.keys(), points[0][1].n
    direct, averaged = np.zeros((count, regression.design.width)), []
    for index in wanted:
        term, span = spec.terms[index], regression.design.slices[index]
        if any(part.inputs & fixed and part.inputs - fixed for part in term.parts):  # such as I(x * w)
            for i in range(count):
                change = partial(
                    _set_to, [(np.broadcast_to(sign, count)[i], frame.take([i])) for sign, frame in points]
                )
                averaged.append((_recomputed(term, sample, change), np.eye(count)[:, [i]], span))
            continue
        at = sum(sign * _columns([p if p.inputs <= fixed else p.width for p in term.parts], f) for sign, f in points)
        if term.inputs <= fixed:
            direct[:, span] = at.T
        else:
            rest = [_ones(p.width) if p.inputs <= fixed else p.factor(sample) for p in term.parts]
            averaged.append((Term("", tuple(rest)), at.T, span))
    return Effect(regression, direct, averaged, over)


def at_own_values(spec: DesignSpec, regression: Regression, sample: Frame, shifts: Mapping[str, Shifts]) -> Effect:
    """For each regressor, the sample mean of a signed sum of the regression function, shifted from its own values."""
    averaged = [
        (_recomputed(term, sample, partial(_shifted, name, shifts[name])), np.eye(len(shifts))[:, [i]], span)
        for i, name in enumerate(shifts)
        for term, span in zip(spec.terms, regression.design.slices, strict=True)
        if name in term.inputs
    ]
    return Effect(
        regression, np.zeros((len(shifts), regression.design.width)), averaged, overall(sample.n, len(shifts))
    )


def _shifted(name: str, shifts: Shifts, block: Frame) -> Signed:
    return [(sign, block.assign({name: own * block.columns[name].values + shift})) for sign, own, shift in shifts]


def _set_to(points: Signed, block: Frame) -> Signed:
    return [(sign, block.assign(broadcast(point, 0, block.n))) for sign, point in points]


def _recomputed(term: TermSpec, sample: Frame, change: Any) -> Term:
    """The signed sum of a term on altered copies of the sample, a block at a time. A control's basis stays apart."""
    control = term.parts[:1] if term.source.is_control else ()
    parts = term.parts[len(control) :]
    inputs = frozenset().union(*(part.inputs for part in parts))

    def columns(rows: Rows) -> Array:
        return sum(sign * _columns(parts, frame) for sign, frame in change(sample.take(rows, inputs)))

    return Term("", (*(part.factor(sample) for part in control), Computed(prod(p.width for p in parts), columns)))


def _columns(parts: Sequence[Part | BasisPart | int], frame: Frame) -> Any:
    """The product of some parts on a frame. A number stands for that many columns of ones."""
    factors = [np.ones((p, frame.n)) if isinstance(p, int) else p.factor(frame).rows(slice(None)) for p in parts]
    return kronecker(factors or [np.ones((1, frame.n))])


def _ones(width: int) -> Factor:
    return Computed(
        width, lambda rows: np.ones((width, rows.stop - rows.start if isinstance(rows, slice) else len(rows)))
    )
