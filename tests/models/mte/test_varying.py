"""MTE curves that vary with covariates, against regressions by hand, numerical influence and a simulation's truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import nonsep as ns
from nonsep.models.mte.varying import varying_pvalues
from tests.helpers import ignore_cautions

pytestmark = ignore_cautions
FORMULA = "y ~ w + x + g | d ~ z"
LINE = {"method": "polynomial", "degree": 1, "checks": False}


def sample(n=3000, seed=0, change=3.0, noise=0.5):
    """The gain is 1 + x/2 − (1 + change·w)(u − ½), and Y₀ has the slope −1 − change·w/3 in u."""
    rng = np.random.default_rng(seed)
    z, x, v, e = rng.standard_normal((4, n))
    w, u = 1.0 * (rng.random(n) < 0.4), special.ndtr(v) - 0.5
    d = v < -0.4 + 0.8 * w + 0.3 * x + z
    gain = 1 + x / 2 - (1 + change * w) * u
    y = 0.3 * w + x - (1 + change * w / 3) * u + d * gain + noise * e
    columns = {"y": y, "d": d * 1.0, "z": z, "x": x, "w": w, "gain": gain, "g": rng.choice(list("abc"), n)}
    return pd.DataFrame(columns).assign(group=np.arange(n) % 25, weight=rng.uniform(0.5, 2, n))


def shift(data):
    return data.assign(z=data["z"] + 0.5)


def test_a_line_for_each_level_is_least_squares_in_each_arm():
    data = sample()
    fit = ns.MTE(FORMULA, data, weights="weight").fit(varying=["g", "w"], **LINE)
    p, weight = fit.propensity, data["weight"]
    data = data.assign(u=np.where(data["d"], p - 1, p) / 2)
    arms = {}
    for arm, d in (("untreated", 0), ("treated", 1)):
        rows = data[data["d"] == d]
        arms[arm] = smf.wls("y ~ x + u * (w + g)", rows, weights=rows["weight"]).fit()
        assert_allclose(fit.equation(arm).params[arms[arm].params.index], arms[arm].params, atol=1e-9)
        assert_allclose(fit.predict(rows), arms[arm].fittedvalues, atol=1e-9)

    def outcome(arm, u, **at):
        return arms[arm].predict(data.assign(u=u - 0.5, **at))

    def gain(u, weights=1.0, **at):
        return np.average(outcome("treated", u, **at) - outcome("untreated", u, **at), weights=weight * weights)

    # A line's mean over an interval is its value in the middle.
    expected = {"ATE": gain(0.5), "TT": gain(p / 2, p), "TUT": gain((1 + p) / 2, 1 - p), "MPRTE": gain(p)}
    expected["IV"] = gain(p / 2, p * smf.wls("p ~ w + x + g", data.assign(p=p), weights=weight).fit().resid)
    assert_allclose(fit.effects().params[list(expected)], list(expected.values()))
    assert_allclose(fit.late(0.1, 0.4).params, gain(0.25))
    assert_allclose(fit.mte([0.2]).params, gain(0.2))
    assert_allclose(fit.mte([0.2], at={"w": 1}).params, gain(0.2, w=1.0))
    assert_allclose(fit.potential_outcomes([0.8]).params, [np.average(outcome(a, 0.8), weights=weight) for a in arms])
    mean_untreated = np.average(outcome("untreated", 0.5, w=1.0), weights=weight)
    assert_allclose(fit.expected_outcome([0.6], at={"w": 1}).params, mean_untreated + 0.6 * gain(0.3, w=1.0))
    assert_allclose(fit.prte(np.sqrt(p)).params, gain((p + np.sqrt(p)) / 2, np.sqrt(p) - p))
    assert_allclose(fit.effects(by="g").params["b", "TT"], gain(p / 2, p * (data["g"] == "b")))


@pytest.mark.parametrize("approach", ["separate", "liv"])
def test_the_spline_recovers_each_groups_curve(approach):
    data, u = sample(60_000), np.array([0.2, 0.5, 0.8])
    fit = ns.MTE("y ~ w + x | d ~ z", data).fit(varying="w", approach=approach, checks=False)
    for w in (0, 1):
        curve = fit.mte(u, at={"w": w, "x": 0})
        assert (np.abs(curve.params - (1 - (1 + 3 * w) * (u - 0.5))) < 3 * curve.bse).all()
        assert curve.bse.max() < 0.15  # The two curves are up to 0.9 apart.
    truth = [data["gain"].mean(), *data.groupby("d")["gain"].mean()]
    assert_allclose(fit.effects().params[["ATE", "TUT", "TT"]], truth, atol=0.05)
    text = fit.summary().as_text()
    assert "E[U1 - U0 | u]:w" in text
    assert "vary with w" in text


def test_errors_are_those_of_the_numerical_influence_function():
    data = sample(6000, change=8, noise=0.1)

    def answers(weights):
        fit = ns.MTE("y ~ w + x | d ~ z", data, weights=weights, cluster="group").fit(varying="w", **LINE)
        return [fit.effects(), fit.mte([0.1, 0.9]), fit.expected_outcome([0.5]), fit.prte(shift)]

    def estimates(weights):
        return np.concatenate([answer.params for answer in answers(weights)])

    values = estimates(data["weight"])
    nudged = np.array([estimates(data["weight"] * (1 + 0.01 * (data["group"] == g))) for g in range(25)])
    numerical = np.sqrt((((nudged - values) / 0.01) ** 2).sum(axis=0) * 25 / 24)
    assert_allclose(np.concatenate([answer.bse for answer in answers(data["weight"])]), numerical, rtol=0.05)


def test_the_curve_at_the_means_has_the_error_of_those_means():
    data, u = sample(), [0.1, 0.9]
    fit = ns.MTE("y ~ w + x | d ~ z", data).fit(varying="w", **LINE)
    gap = fit.mte(u) - fit.mte(u, at={"w": data["w"].mean()})
    slope = fit.mte(u, at={"w": 1}).params - fit.mte(u, at={"w": 0}).params
    assert_allclose(gap.bse, slope.abs() * data["w"].sem(), rtol=1e-3)


def test_the_bootstrap_and_pickles_keep_the_varying_curve():
    fit = ns.MTE("y ~ w + s(x) | d ~ z", sample(1500)).fit(varying=["w", "x"], checks=False)
    at = {"w": 1, "x": 0.5}
    drawn = pickle.loads(pickle.dumps(fit.bootstrap(30, seed=0))).mte([0.3, 0.7], at)
    assert_allclose(drawn.params, fit.mte([0.3, 0.7], at).params)
    assert_allclose(drawn.bse, fit.mte([0.3, 0.7], at).bse, rtol=0.4)


def test_curves_that_cancel_at_the_mean_are_not_flat():
    data = sample(change=0)
    u = np.where(data["d"], special.ndtr(-0.4 + 0.8 * data["w"] + 0.3 * data["x"] + data["z"]) - 1, 0) / 2
    data["y"] += u * (1 + 6 * (data["w"] - data["w"].mean()))
    test = ns.MTE(FORMULA, data).fit(varying="w", checks=False).test_linearity()
    assert test.details["pvalue"]["at the means"] > 0.05
    assert test.pvalue == 2 * test.details["pvalue"]["times w"] < 1e-4


@settings(max_examples=4, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.floats(-1e4, 1e4), st.floats(0.01, 100), st.sampled_from(["C(g)", "C(g, Sum)", "C(g, Treatment('c'))"]))
def test_a_covariates_coding_changes_nothing(origin, unit, coding):
    data = sample(800)
    plain = ns.MTE(FORMULA, data).fit(varying=["x", "g"], checks=False)
    recoded = ns.MTE(f"y ~ {coding} + w + x | d ~ z", data.assign(x=origin + unit * data["x"]))
    fit = recoded.fit(varying=[coding.replace(" ", ""), "x"], checks=False)
    assert_allclose(fit.effects().params, plain.effects().params, atol=1e-4)
    assert_allclose(*(np.sort(f.test_linearity().details["pvalue"]) for f in (fit, plain)), rtol=1e-2)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"interactions": False}, "interactions=False"),
        ("y ~ common(w) | d ~ z", {}, "cannot vary with w"),
        ("y ~ sector1(w) | d ~ z", {}, "cannot vary with w"),
        ("y ~ fe(w) | d ~ z", {}, "cannot vary with w"),
        ("y ~ x:w | d ~ z", {}, "cannot vary with w"),
        ("y ~ 1 | d ~ z + w", {}, "cannot vary with w"),
    ],
)
def test_what_cannot_vary_is_refused_and_is_not_tested(formula, options, message):
    model = ns.MTE(formula, sample(600))
    with pytest.raises(ns.NonsepError, match=message):
        model.fit(varying="w", **options)
    assert varying_pvalues(model.fit(checks=False, **options)._fit) == {}


def test_other_refusals():
    data = sample(1500).assign(one=1.0)
    model = ns.MTE("y ~ w + one + C(group) | d ~ z", data)
    refusals = {"z": "Unknown covariate in varying", "one": "is constant", "group": "2 to 12 levels", 3: "varying"}
    for name, message in refusals.items():
        with pytest.raises(ns.NonsepError, match=message):
            model.fit(varying=name)
    assert list(varying_pvalues(model.fit(checks=False)._fit)) == ["w"]
    for method in ("local", "normal", "two-step"):
        with pytest.raises(ns.NonsepError, match="varying applies to"):
            model.fit(varying="w", method=method)
    with pytest.raises(ns.IdentificationError, match="how the curve varies"):
        ns.MTE("y ~ w | d ~ z", data.assign(z=data["z"] * data["w"])).fit(varying="w", **LINE)
    fit = model.fit(varying="w", checks=False)
    assert "OLS" not in fit.weights()
    with pytest.raises(ns.NonsepError, match="without varying"):
        fit.plot_weights(parameters=["OLS"])
    with pytest.raises(ns.NonsepError, match="already vary with w"):
        fit.test_index_sufficiency("w")


@pytest.mark.parametrize("options", [{}, {"approach": "liv"}, {"trim": 0.05}], ids=str)
@pytest.mark.parametrize("formula", [FORMULA, "y ~ w + s(x) + g + fe(group) | d ~ z"])
def test_the_score_test_finds_the_covariate(formula, options):
    model = ns.MTE(
        formula, sample(8000, change=3 if not options.get("approach") else 12), weights="weight", cluster="group"
    )
    pvalues = varying_pvalues(model.fit(checks=False, **options)._fit)
    assert list(pvalues) == ["w", "x", "g"]
    assert pvalues["w"] == min(pvalues.values()) < 0.003
    pvalues = varying_pvalues(model.fit(varying="w", checks=False, **options)._fit)
    assert list(pvalues) == ["x", "g"]
    assert min(pvalues.values()) > 0.01


def test_the_score_test_is_close_to_walds_which_allows_for_the_estimated_score():
    """With a steep curve, little noise and few people treated, some of the variance is the propensity score's."""
    rng = np.random.default_rng(0)
    z, x, v, e = rng.standard_normal((4, 40_000))
    w, d = 1.0 * (rng.random(len(z)) < 0.5), v < 0.3 * z - 1.6
    data = pd.DataFrame({"y": d * (1 + 0.3 * w) * special.ndtr(v) + 0.002 * e, "d": d, "z": z, "x": x, "w": w})
    fit = ns.MTE("y ~ w + x | d ~ z", data).fit(**LINE)
    wald = fit.model.fit(varying="w", **LINE).wald_test("untreated.u:w = 0, treated.u:w = 0")
    statistics = stats.chi2.isf([varying_pvalues(fit._fit)["w"], wald.pvalue], 2)
    assert statistics[0] == pytest.approx(statistics[1], rel=0.03)
