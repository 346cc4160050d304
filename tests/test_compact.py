"""Columns that are never formed give the products of those that are, and shortcuts give the long way's numbers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import nonsep as ns
from nonsep.data.columns import Column, quantiles_of_sorted
from nonsep.data.dataset import Dataset
from nonsep.solvers.series import leave_one_out, with_sizes
from nonsep.stages.additions import Equation
from nonsep.terms.bases import natural_splines
from nonsep.terms.design import Design
from nonsep.terms.factors import Coded, Expansion, Numbers
from nonsep.terms.regressors import stack
from nonsep.terms.term import Term
from tests.helpers import frame, ignore_cautions

pytestmark = ignore_cautions

N, KNOTS = 1500, np.linspace(0, 1, 14) ** 2
SPLINE = Expansion("x", natural_splines(KNOTS)[0])


@settings(max_examples=30)
@given(st.integers(0, 2**32 - 1), st.integers(0, 10), st.integers(1, 3), st.booleans())
def test_a_compact_block_has_the_products_of_its_columns(seed, first, pieces, in_runs):
    rng = np.random.default_rng(seed)
    a, b, c = (rng.integers(size, size=N) for size in (7, 3, 9))
    a, b = np.divmod(np.sort(3 * a + b), 3) if in_runs else (a, b)
    x, u, w = rng.uniform(KNOTS[first], KNOTS[first + pieces], N), rng.standard_normal(N), rng.uniform(1, 2, N)
    of_a, of_b, of_c = (rng.standard_normal(shape) for shape in ((9, 7), (2, 3), (6, 9)))
    block = Dataset.of({"x": x, "u": u, "a": a, "b": b, "c": c}, N).block()
    terms = [(), (SPLINE,), (Coded("a", of_a), Coded("b", of_b)), (SPLINE, Numbers("u")), (Coded("b", of_b),)]
    shift = np.r_[0, rng.standard_normal(48)]
    ours = Design((Term("", factors) for factors in terms), shift).regressors(block)
    other = Design([Term("", (Numbers("u"),)), Term("", (Coded("c", of_c),))]).regressors(block)
    assert ours.lookups[0].groups.are_runs == in_runs
    assert len(ours.stored) == 2 + 6 * pieces
    assert other.lookups

    basis = CubicSpline(KNOTS, np.eye(len(KNOTS)), bc_type="natural")(x).T
    both = np.vstack([of_a[:, a] * row for row in of_b[:, b]])
    columns, others = (
        np.vstack([np.ones(N), basis, both, basis * u, of_b[:, b]]) - shift[:, None],
        np.r_[[u], of_c[:, c]],
    )
    coef, stacked = rng.standard_normal((2, 49)), stack([ours, other], [w, u])[0]
    side_by_side = np.vstack([columns * w, others * u])
    for found, expected in [
        (ours.dense, columns),
        (ours.combine(coef), coef @ columns),
        (ours.total(np.c_[w, u]), columns @ np.c_[w, u]),
        (ours.cross(ours), columns @ columns.T),
        (ours.gram(w), (columns * w) @ columns.T),
        (ours.cross(other.times(w)), columns @ (others * w).T),
        (stacked.cross(stacked), side_by_side @ side_by_side.T),
        (stacked.dense_sums(np.array([0, 700])), np.add.reduceat(side_by_side, [0, 700], axis=1)),
    ]:
        assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize(("low", "high"), [(-1, -0.5), (-1, 0.01), (0.3, 0.45), (0.9, 2), (0, 1)])
@pytest.mark.parametrize("order", [0, 1, 3])
def test_a_curve_is_right_in_few_pieces_in_the_tails_and_where_it_jumps(low, high, order):
    factor, rng = SPLINE, np.random.default_rng(0)
    for _ in range(order):
        factor = factor.derivative
    x, coef = np.linspace(low, high, 500)[1:-1], rng.standard_normal(14)
    spline, inside = CubicSpline(KNOTS, coef, bc_type="natural"), np.clip(x, 0, 1)
    expected = [
        spline(inside) + spline(inside, 1) * (x - inside),
        spline(inside, 1),
        None,
        spline(x, 3) * (x == inside),
    ]
    block = Dataset.of({"x": x}, len(x)).block()
    assert_allclose(factor.combine(block, coef), expected[order], atol=1e-8)
    assert_allclose(factor.total(block, np.ones(len(x))) @ coef, expected[order].sum(), rtol=1e-9, atol=1e-6)


def test_a_missing_value_leaves_the_other_rows_of_a_block_alone():
    x, coef = np.r_[np.linspace(0.3, 0.31, 500), np.nan], np.cos(np.arange(14.0))
    found = SPLINE.combine(Dataset.of({"x": x}, len(x)).block(), coef)
    assert_allclose(found, CubicSpline(KNOTS, coef, bc_type="natural")(x))


@given(st.lists(st.floats(-1e6, 1e6) | st.just(np.nan), max_size=30), st.floats(0, 1))
def test_a_columns_quantiles_are_numpys(values, share):
    x = np.array([1.0, *values])
    column, seen = Column(x), x[~np.isnan(x)]
    assert_allclose(column.quantiles([share]), np.quantile(seen, [share]), atol=1e-8)
    hazen = quantiles_of_sorted(column.ordered, np.array([len(seen) * share - 0.5]))
    assert_allclose(hazen, np.quantile(seen, [share], method="hazen"), atol=1e-8)


@pytest.mark.parametrize("terms", ["s(t) + t:x + g:t", "s(t, by=g) + I(t**2):x", "te(t, x)", "t*s(k)"])
def test_an_average_derivative_is_the_mean_slope_of_the_predictions(terms):
    data = frame().assign(v=lambda d: d["t"] - d["z"])
    fit = ns.ControlFunction(f"y ~ {terms} + cf(v) + cf(v):t", data, weights="w").fit(checks=False)
    up, down = (fit.predict(data.assign(t=data["t"] + h)) for h in (1e-5, -1e-5))
    assert_allclose(fit.average_effect(of="t").params, np.average((up - down) / 2e-5, weights=data["w"]), rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ s(t) + I(x + 1000) + g + offset(z)", "y ~ 0 + s(t) + g", "y ~ s(t) + fe(k)"])
@pytest.mark.parametrize("method", ["gcv", "series"])
def test_sums_of_residuals_from_cross_products_are_those_of_a_pass(formula, method):
    data = frame()
    fit = ns.GAM(formula, data, weights="w").fit(method=method, checks=False)
    assert_allclose(fit.ssr, data["w"] @ fit.resid**2, rtol=1e-9)
    own, regression = fit._fit.data, fit._fit.regression
    normal = own.sum(lambda block: regression.design.regressors(block).total(block.weights * regression.score(block)))
    assert_allclose(Equation.of(regression.design, regression.fit, regression.outcome).normal, normal, atol=1e-8)


@pytest.mark.parametrize("terms", ["s(t) + g", "t + s(t) + s(k)"])
def test_leave_one_out_errors_of_nested_series_are_those_of_refitting_without_each_row(terms):
    fit = ns.GAM(f"y ~ {terms}", frame(80), weights="w").fit(method="series", checks=False)._fit
    design, solved, data, index = fit.regression.design, fit.regression.fit, fit.data, fit.splines["s(t)"]
    fits = [with_sizes(design, solved, {**solved.basis_sizes, index: size}) for size in (2, 3, 6)]
    root, y, expected = np.sqrt(data.weights), fit.observed, []
    for own in fits:
        x, errors = design.regressors(data.block()).toarray().T @ own.unpenalized() * root[:, None], []
        for i in range(data.n):
            coef = np.linalg.lstsq(np.delete(x, i, axis=0), np.delete(y * root, i), rcond=None)[0]
            errors.append(y[i] * root[i] - x[i] @ coef)
        expected.append(np.sum(np.square(errors)))
    assert_allclose(leave_one_out(design, data, fit.regression.outcome, fits), expected, rtol=1e-7)
