"""The row 2SLS under an MTE's effects is two-stage least squares with the formula's instruments."""

import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy import special

import nonsep as ns
from nonsep.inference.algebra import SUBTRACT, with_estimates
from tests.helpers import frame, ignore_cautions, seeds

pytestmark = ignore_cautions


def printed(estimates, row="2SLS"):
    table = ns.summary_col([estimates]).to_frame()
    return table.loc[(row, "estimate")].item(), table.loc[(row, "std_err")].item()


def by_hand(y, d, controls, instruments):
    """Return 2SLS and each row's influence on it."""
    controls = np.c_[np.ones(len(y)), controls]
    both = np.c_[controls, instruments]
    fitted = np.c_[controls, both @ np.linalg.lstsq(both, d, rcond=None)[0]]
    regressors = np.c_[controls, d]
    weights = np.linalg.solve(fitted.T @ regressors, fitted.T)
    coef = weights @ y
    return coef[-1], weights[-1] * (y - regressors @ coef)


def covariate_dominates(seed, n=4000):
    """The outcome bends in x as the probit does, so that the score is an invalid instrument though z is valid."""
    z, x, v, e = np.random.default_rng(seed).standard_normal((4, n))
    d = 1.0 * (0.3 * z + 2 * x > v)
    return pd.DataFrame({"y": d - 3 * special.ndtr(2 * x) + 0.2 * e, "d": d, "x": x, "z": z})


@settings(max_examples=5, deadline=None, derandomize=True)
@given(seeds)
def test_the_row_is_2sls_and_not_iv_on_the_score(seed):
    data = covariate_dominates(seed)
    res = ns.MTE("y ~ x | d ~ z", data).fit(checks=False, cov_type="HC0")
    estimate, influence = by_hand(data.y, data.d, data.x, data.z)
    assert printed(res.effects()) == pytest.approx((estimate, np.linalg.norm(influence)))
    assert printed(res.iv()) == pytest.approx(printed(res.effects()))
    on_score, _ = by_hand(data.y, data.d, data.x, res.propensity)
    assert printed(res.iv(), "IV (sample)")[0] == pytest.approx(on_score)
    assert on_score < 0 < estimate


@pytest.mark.parametrize(
    ("formula", "options", "fit_options"),
    [
        ("y ~ s(x) + outcome_only(k) + sector1(dummy) | d ~ s(z) + g", {"weights": "w"}, {}),
        ("y ~ x + fe(group) | d ~ z", {"cluster": "group"}, {"trim": 0.1, "variation": "instruments"}),
        ("y ~ x | d ~ z", {"cluster": ["group", "k"]}, {"method": "normal"}),
        ("y ~ x | d ~ loo(judge)", {}, {"cov_type": "nonrobust"}),
        ("y ~ x | d ~ z", {"cluster": "k"}, {"cov_type": "jackknife", "method": "polynomial"}),
        ("y ~ x | I(d * (z > 0)) ~ I(z > 0)", {}, {"method": "two-step"}),
    ],
)
def test_the_row_is_linear_iv(formula, options, fit_options):
    data = frame().assign(judge=lambda d: pd.qcut(d.z, 12, labels=False))
    res = ns.MTE(formula, data, **options).fit(checks=False, **fit_options)
    linear = res.linear_iv()
    name = next(label for label in linear.params.index if label == "d" or label.startswith("I(d"))
    expected = pytest.approx((linear.params[name], linear.bse[name]))
    assert printed(res.effects()) == expected
    assert printed(res.iv()) == expected


def test_the_row_has_the_fits_draws_and_survives_a_pickle():
    res = ns.MTE("y ~ x | d ~ z", frame()).fit(checks=False, method="polynomial").bootstrap(20, seed=0)
    linear = res.linear_iv()
    assert printed(pickle.loads(pickle.dumps(res.effects()))) == pytest.approx((linear.params["d"], linear.bse["d"]))


def test_the_row_has_a_joint_covariance_with_the_others():
    data = frame()
    table = ns.MTE("y ~ x | d ~ z", data).fit(checks=False, cov_type="HC0").effects()._quantity
    influences = [by_hand(data.y, data.d, data.x, instrument)[1] for instrument in (data.z, data.d)]
    gap = with_estimates(SUBTRACT, table.presentation.beside, table.rows(["OLS"]))
    assert gap.std_err.item() == pytest.approx(np.linalg.norm(np.subtract(*influences)))


def test_there_is_no_row_if_the_controls_span_the_instruments():
    res = ns.MTE("y ~ x + outcome_only(twice) | d ~ z", frame().eval("twice = 2 * z")).fit(
        checks=False, method="two-step"
    )
    assert "2SLS" not in str(res.effects()) + str(res.iv())


def test_the_kept_row_does_not_keep_the_fit_alive():
    res = ns.MTE("y ~ x | d ~ z", frame()).fit(checks=False)
    effects, fit = res.effects(), weakref.ref(res._fit)
    del res, effects
    gc.collect()
    assert fit() is None


def test_the_check_compares_like_with_like_and_names_its_instrument():
    res = ns.MTE("y ~ x | d ~ z", covariate_dominates(0, 20_000)).fit(checks=False, method="two-step")
    table = res.check()
    row = table.to_frame().loc["The MTE implies the sample's 2SLS"]
    assert row["before"] == pytest.approx(res.iv().params.item())
    assert row["after"] == pytest.approx(printed(res.iv(), "IV (sample)")[0])
    assert "With the propensity score as the instrument" in " ".join(table.as_text().split())
