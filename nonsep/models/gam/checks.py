"""Tests on the terms of an additive regression, and the check that each basis is large enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nonsep._typing import Array
from nonsep.formula.frame import Frame
from nonsep.formula.smooths import distinct_values
from nonsep.formula.spec import TermSpec
from nonsep.inference.hypothesis import HypothesisTest, smooth_test, wald_test
from nonsep.inference.sampling import Sampling
from nonsep.inference.uncertainty import ROBUST
from nonsep.models.gam.estimator import Regression
from nonsep.smoothing.bases import Basis, cubic_regression, p_spline
from nonsep.smoothing.design import Design, Expansion, Smooth, Term, generated
from nonsep.smoothing.penalized import PenalizedFit


@dataclass(frozen=True, eq=False)
class Components:
    """A map from coefficients to the components of some terms, and each one's rank in smoothness."""

    matrix: Array
    ranks: list[int]
    classical: Array

    def test(self, null: str, values: Array, cov: Array, df_denom: float) -> HypothesisTest:
        if set(self.ranks) <= {1}:
            return wald_test(null, values, cov, df_denom)
        return smooth_test(null, values, cov, self.classical, self.ranks, df_denom)


def components(design: Design, fit: PenalizedFit, terms: Sequence[int], skip: int = 0) -> Components:
    """The components of these terms, less the first `skip` of each smooth's: 1 leaves out its straight line."""
    blocks, ranks = [np.empty((0, design.width))], []
    for index in terms:
        span, smooth = design.slices[index], design.terms[index].smooth
        directions = np.hstack(fit.directions(index))[span]
        directions = directions / np.linalg.norm(directions, axis=0)
        count = directions.shape[1]
        if smooth and not smooth.constant:  # a shift in level is no component
            directions = np.c_[directions, smooth.basis.unit]
        block = np.zeros((count, design.width))
        block[:, span] = np.linalg.pinv(directions)[:count] if smooth else directions.T
        if smooth and skip:
            lines = np.c_[smooth.basis.unit, smooth.basis.free[:, :1]]
            block = block[np.abs(block[:, span] @ lines).max(axis=1) < 1e-6]
        blocks.append(block)
        ranks += range(1, len(block) + 1) if smooth and smooth.basis.wiggly.size else [1] * len(block)
    matrix = np.vstack(blocks)
    return Components(matrix, ranks, matrix @ fit.bread[ROBUST] @ matrix.T)


def test_last_term(
    regression: Regression, sampling: Sampling, null: str, df_denom: float, wald: bool
) -> HypothesisTest:
    """Test the term that `Regression.extended` added."""
    parts = components(regression.design, regression.fit, [len(regression.design.terms) - 1])
    values = parts.matrix @ regression.fit.solution.coef[ROBUST]
    cov = regression.influence(sampling).of(parts.matrix).cov(ROBUST)
    if wald:
        return wald_test(null, values, cov, df_denom)
    return smooth_test(null, values, cov, parts.classical, parts.ranks, df_denom)


def finer_term(spec: TermSpec, term: Term, frame: Frame) -> Term | None:
    """What a knot between each pair of a smooth's knots would add, if its variable has the values for that."""
    assert term.smooth
    basis, x = term.smooth.basis, spec.basis.x(frame)
    breaks, distinct = basis.functions.breaks, distinct_values(x)
    if len(distinct) <= basis.width:
        return None
    between = np.split(distinct, np.searchsorted(distinct, breaks))[1:-1]
    middles = [
        values[len(values) // 2]
        for values, low in zip(between, breaks, strict=False)
        if len(values) and values[len(values) // 2] > low
    ]
    knots = np.unique(np.r_[breaks, middles])
    finer = (p_spline if basis.kind == "ps" else cubic_regression)(knots)
    # Its wiggliest directions are the ones that the smooth itself lacks.
    added = Basis(
        basis.kind,
        finer.functions,
        finer.unit,
        finer.wiggly[:, ::-1][:, : len(knots) - len(breaks)],
        finer.wiggly[:, :0],
    )
    source = generated(term)
    factor = replace(source, functions=finer.functions) if source else Expansion(x, finer.functions)
    return (
        Term(term.name, (factor, *term.factors[1:]), Smooth(added, control=term.smooth.control))
        if middles
        else None
    )
