"""Tests that add a term to a regression, among them the check that each basis is large enough."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nonsep.formula.frame import Frame
from nonsep.formula.smooths import distinct_values
from nonsep.formula.spec import TermSpec
from nonsep.inference.components import components
from nonsep.inference.hypothesis import HypothesisTest, smooth_test, wald_test
from nonsep.inference.sampling import Sampling
from nonsep.inference.uncertainty import ROBUST
from nonsep.models.gam.estimator import Regression
from nonsep.smoothing.bases import Basis, cubic_regression, p_spline
from nonsep.smoothing.design import Expansion, Smooth, Term, generated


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
    breaks, distinct = basis.knots, distinct_values(x)
    if len(distinct) <= basis.size:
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
    return Term(term.name, (factor, *term.factors[1:]), Smooth(added, control=term.smooth.control)) if middles else None
