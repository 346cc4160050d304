"""The 2SLS that a control-function fit implies, against the sample's."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import nonsep as ns
from nonsep.formula import dask_sample
from nonsep.models.control_function.implied_iv import _InstrumentedGap, implied_and_actual_2sls
from tests.helpers import ignore_cautions, seeds

pytestmark = ignore_cautions
SORTING = "y ~ s(x) + w + cf(v) + cf(v):x | x ~ z"
POLYNOMIAL = "y ~ x + I(x**2) + w + cf(v, degree=2) + cf(v, degree=1):x | x ~ z + z2"


def sample(seed=0, n=1500, spread=0.0):
    rng = np.random.default_rng(seed)
    z, z2, w, u, e, u2 = rng.standard_normal((6, n))
    x = 0.6 * z + 0.3 * w + np.exp(spread * z) * u
    y = np.sin(x) + 0.3 * w + 0.6 * u + 0.3 * u**2 + 0.3 * u * x + 0.4 * e
    data = pd.DataFrame({"y": y, "x": x, "z": z, "z2": z2, "w": w, "x2": z2 + u2, "d": 1.0 * (x > 0)})
    data["judge"] = pd.qcut(z, 15, labels=False)
    return data.assign(weight=rng.integers(1, 4, n) * 1.0, group=np.arange(n) % 50, year=rng.integers(12, size=n))


def compared(formula, data, fit=None, **options):
    return implied_and_actual_2sls(ns.ControlFunction(formula, data, **options).fit(checks=False, **fit or {})._fit)


def by_hand(data, weights):
    """Return the implied and the actual 2SLS of the POLYNOMIAL model."""

    def regress(columns, y):
        columns = np.column_stack([np.ones(len(y)), *columns])
        coef = np.linalg.solve((columns.T * weights) @ columns, (columns.T * weights) @ y)
        return coef, columns @ coef

    y, x, w, z, z2 = data[["y", "x", "w", "z", "z2"]].to_numpy().T
    v = x - regress([w, z, z2], x)[1]
    h = weights * (x - v - regress([w], x)[1])
    coef, _ = regress([x, x**2, w, v, v**2, v * x], y)
    return np.array([h @ (coef[1] * x + coef[2] * x**2), h @ y]) / (h @ x)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(seeds)
def test_both_estimates_match_a_hand_calculation(seed):
    data = sample(seed, spread=0.2)
    result = compared(POLYNOMIAL, data, weights="weight")
    assert_allclose([result.implied["x"], result.actual["x"]], by_hand(data, data.weight.to_numpy()))


def test_the_gaps_error_is_its_derivative_in_the_weights():
    data = sample(n=20_000).assign(group=lambda d: d.index // 200)
    gap = _InstrumentedGap.from_fit(ns.ControlFunction(POLYNOMIAL, data, cluster="group").fit(checks=False)._fit)
    start = np.diff(by_hand(data, np.ones(len(data))))
    slopes = [(np.diff(by_hand(data, 1 + 1e-5 * (data.group.to_numpy() == g))) - start) / 1e-5 for g in range(100)]
    assert np.sqrt(gap.cov().item()) / gap.gram.item() == pytest.approx(np.linalg.norm(slopes), rel=0.03)
    assert gap.classical_cov.item() == pytest.approx(gap.cov().item(), rel=0.4)


@pytest.mark.parametrize(
    ("formula", "options", "fit"),
    [
        ("y ~ s(x) + s(w) + cf(v) | x ~ s(z) + z2", {"weights": "weight"}, {"method": "series"}),
        ("y ~ s(x) + s(w) + fe(year) + cf(v) + cf(v):x | x ~ z", {"cluster": ["group", "year"]}, {}),
        ("y ~ s(x) + x2 + cf(x) + cf(x2) | x ~ z | x2 ~ z2", {}, {"cov_type": "nonrobust"}),
        ("y ~ s(x) + cf(v) + cf(v):x | x ~ loo(judge)", {"cluster": "group"}, {}),
        (SORTING, {}, {"first_stage": "scaled"}),
        ("y ~ d + w + cf(v) | d ~ z", {}, {"first_stage": "probit"}),
        (SORTING, {"cluster": "year"}, {"variation": "instruments", "cov_type": "jackknife"}),
    ],
)
def test_the_actual_estimate_is_linear_iv(formula, options, fit):
    res = ns.ControlFunction(formula, sample(), **options).fit(checks=False, **fit)
    result = implied_and_actual_2sls(res._fit)
    assert_allclose(result.actual, res.linear_iv().params[result.actual.index])
    assert result.pvalue > 0.005
    if not res._fit.draws:
        gap = _InstrumentedGap.from_fit(res._fit)
        # A classical variance that was much too large would hide gaps from the full test.
        assert (gap.classical_cov.diagonal() < 2 * gap.cov().diagonal()).all()


def test_a_first_stage_basis_that_grew_is_cut_back_as_in_linear_iv():
    data = sample(n=4000).eval("x = x + sin(9 * z)")
    res = ns.ControlFunction("y ~ s(x) + cf(v) | x ~ s(z)", data).fit()
    assert res._fit.first.sizes
    assert implied_and_actual_2sls(res._fit).actual["x"] == pytest.approx(res.linear_iv().params["x"])


def test_a_residual_whose_spread_varies_is_found_whatever_the_origins():
    data = sample(spread=0.2)
    assert compared(SORTING, data).pvalue < 1e-4
    result = compared(POLYNOMIAL, data)
    moved = compared(POLYNOMIAL, data.eval("x = x + 500").eval("y = 3 * y - 1000"))
    assert_allclose([*moved.implied, np.log(moved.pvalue)], [*(3 * result.implied), np.log(result.pvalue)], rtol=1e-4)


def test_estimates_that_are_equal_by_construction_pass():
    result = compared("y ~ x + I(x**2) + w + cf(v, degree=1) | x ~ z", sample(spread=0.3))
    assert_allclose([*result.implied, result.pvalue], [*result.actual, 1], atol=1e-6)


def test_a_gap_that_is_zero_in_every_sample_has_no_error():
    """All the control functions count in ŷ here, so the first stage's error in them must cancel."""
    formula = "y ~ x + w + cf(v, degree=1) + cf(v, degree=1):I(x**2) | x ~ z"
    gap = _InstrumentedGap.from_fit(ns.ControlFunction(formula, sample()).fit(checks=False, cov_type="HC0")._fit)
    assert gap.is_implied.all()
    assert_allclose([gap.value.item(), gap.cov().item() / gap.gram.item()], 0, atol=1e-6)


def test_it_does_not_apply_to_families_known_controls_or_2sls():
    data = sample()
    assert compared("d ~ s(x2) + cf(v) | x2 ~ z2", data, family="probit") is None
    assert compared("y ~ s(x) + cf(w)", data) is None
    assert compared("y ~ x + cf(v, degree=1) | x ~ z", data) is None


@pytest.mark.filterwarnings("error:.*must collect")
def test_partitions_give_the_same_answer(monkeypatch):
    monkeypatch.setattr(dask_sample, "DASK_PREVIEW_ROWS", 500)
    data, options = sample(spread=0.2), {"weights": "weight", "cluster": "group"}
    with dask.config.set(scheduler="synchronous"):
        spread = compared(POLYNOMIAL, dd.from_pandas(data, npartitions=2), **options)
    whole = compared(POLYNOMIAL, data, **options)
    assert whole.pvalue < 0.05
    assert_allclose(np.hstack(spread), np.hstack(whole), rtol=1e-6)
