"""Heckman's classical errors when his estimates are combined with others."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import norm

import nonsep as ns
from tests.helpers import ignore_cautions

pytestmark = ignore_cautions


@cache
def people(n=600):
    """Draw outcomes whose errors are correlated by 0.6, of which only `y` has selection bias."""
    x, z, v, e, f = np.random.default_rng(0).normal(size=(5, n))
    data = pd.DataFrame({"x": x, "z": z, "d": (0.5 * x + z + v > 0) * 1, "g": np.arange(n) % 150})
    return data.assign(
        y=x + 0.7 * v + e, a=x + e, b=x + 0.6 * e + 0.8 * f, rare=data.index.isin([data.d.idxmax(), data.d.idxmin()])
    )


def heckman(formula="y ~ x", n=600):
    model = ns.SampleSelection(f"{formula} | d ~ z", people(n))
    return model.fit(method="two-step", cov_type="nonrobust", checks=False)


def classical(formula):
    return ns.GAM(formula, people()).fit(cov_type="nonrobust", checks=False).t_test("x")


def heckmans_formula(data):
    """Return the covariance of the intercept, x and the Mills ratio, as in Greene's Econometric Analysis."""
    w = sm.add_constant(data[["x", "z"]].to_numpy())
    probit = sm.Probit(data.d.to_numpy(), w).fit(disp=0)
    w, selected = w[data.d == 1], data[data.d == 1]
    index = w @ probit.params
    mills = norm.pdf(index) / norm.cdf(index)
    x, delta = np.c_[w[:, :2], mills], mills * (mills + index)
    ols = sm.OLS(selected.y.to_numpy(), x).fit()
    slope_squared = ols.params[-1] ** 2
    variance = np.mean(ols.resid**2 + slope_squared * delta)
    through_probit = (x.T * delta) @ w
    meat = (x.T * (variance - slope_squared * delta)) @ x
    meat += slope_squared * through_probit @ probit.cov_params() @ through_probit.T
    return ols.normalized_cov_params @ meat @ ols.normalized_cov_params


OTHERS = {
    "Heckman": lambda: heckman("y ~ x + I(x**2)").equation("outcome"),
    "a lone dummy": lambda: heckman("y ~ x + rare").equation("outcome"),
    "least squares": lambda: classical("d ~ x"),
    "absorbed effects": lambda: classical("d ~ x + fe(g)"),
}


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("name", OTHERS)
def test_a_stack_keeps_each_covariance_and_is_valid(name, is_first):
    parts = [("ours", heckman().equation("outcome")), ("other", OTHERS[name]())]
    stack = ns.concat(dict(parts if is_first else parts[::-1]))
    for key, part in parts:
        assert_allclose(stack[key].cov_params(), part.cov_params(), atol=1e-12)
    kept = ["Intercept", "x", "mills"]
    assert_allclose(stack["ours"][kept].cov_params(), heckmans_formula(people()), rtol=1e-5)
    assert np.linalg.eigvalsh(stack.cov_params()).min() > -1e-12


def test_what_two_fits_share_has_no_error_in_their_difference():
    a, b = heckman("y ~ x + I(x**2)"), heckman("y ~ I(x**2) + I(2 * x)")
    assert (a.equation("outcome")["mills"] - b.equation("outcome")["mills"]).bse.item() < 1e-6
    assert (heckman("a ~ x").equation("choice") - heckman().equation("choice")).bse.max() < 1e-6


def test_two_outcomes_estimates_are_as_correlated_as_their_errors():
    stack = ns.concat({name: heckman(f"{name} ~ x", 8000).equation("outcome")["x"] for name in "ab"})
    assert stack.cov_params().loc["a", "b"] / stack.bse.prod() == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("controls", ["x", "x + fe(g)"])
def test_two_series_fits_with_classical_errors_are_as_correlated_as_their_errors(controls):
    rng = np.random.default_rng(0)
    x, z, v, a, other = rng.standard_normal((5, 8000))
    data = {"a": x + a, "b": x + 0.6 * a + 0.8 * other, "d": z + 0.3 * x > v, "x": x, "z": z, "g": np.arange(8000) % 20}
    fits = {name: ns.SampleSelection(f"{name} ~ {controls} | d ~ z", data).fit(cov_type="nonrobust") for name in "ab"}
    stack = ns.concat({name: fit.equation("outcome")["x"] for name, fit in fits.items()})
    assert list(stack.bse) == pytest.approx([fit.bse["outcome.x"] for fit in fits.values()])
    assert stack.cov_params().loc["a", "b"] / stack.bse.prod() == pytest.approx(0.6, abs=0.04)
