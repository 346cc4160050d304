"""Control functions against a simulation's truth and against least squares done by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import nonsep as ns
from tests.helpers import ignore_cautions

AT = np.arange(7, 14)


def assert_within(estimates, truth, errors=3.5):
    assert (np.abs(estimates.params - truth) < errors * estimates.bse).all()


@pytest.fixture(scope="module")
def two():
    rng = np.random.default_rng(0)
    z1, z2, z3, v1, v2, noise = rng.standard_normal((6, 8000))
    a, b = z1 + 0.5 * z2 + v1, z2 - 0.5 * z3 + 0.5 * v1 + v2
    y = np.sin(a / 2) + 0.5 * b + 0.2 * a * b + 0.5 * v1 + 0.3 * v1 * a - 0.4 * v2 + 0.5 * noise
    return pd.DataFrame({"y": y, "a": a, "b": b, "z1": z1, "z2": z2, "z3": z3})


@pytest.mark.parametrize("method", ["gcv", "reml", "series"])
@pytest.mark.parametrize("extra", ["", " + cf(v):I(x**2)"])
def test_effects_recover_the_truth(method, extra):
    sim = ns.datasets.sorting(20_000, seed=2, sorting=0.05)
    fit = ns.ControlFunction(sim.formula.replace(" |", f"{extra} |"), sim.data).fit(method=method)
    for name in ("ate", "sate", "sorting"):
        band = getattr(fit, name)(AT).summary_frame(0.001, uniform=True)
        assert ((band["ci_lower"] < getattr(sim, name)(AT)) & (getattr(sim, name)(AT) < band["ci_upper"])).all()
        assert np.abs(band["estimate"] - getattr(sim, name)(AT)).max() < 0.04
    assert np.abs(fit.nested()["Uncorrected"].ate(AT).params - sim.ate(AT)).min() > 0.1


def test_garens_model_by_hand(sim):
    data = sim.data.assign(x=sim.data["x"].round())
    fit = ns.ControlFunction("lny ~ x + cf(v, degree=1) + cf(v, degree=1):x | z", data).fit()
    data["v"] = smf.ols("x ~ z", data).fit().resid
    by_hand = smf.ols("lny ~ x + v + v:x", data).fit().params
    assert_allclose(fit.params, by_hand, rtol=1e-8)
    sorting = by_hand["v:x"] * data.groupby("x")["v"].mean()[AT]
    assert_allclose(fit.sorting(AT, step=2).params, 2 * sorting, rtol=1e-7)
    assert_allclose(fit.sate(AT).params, by_hand["x"] + sorting, rtol=1e-7)
    assert_allclose(fit.asf([5]).params, by_hand["Intercept"] + 5 * by_hand["x"])
    assert fit.average_effect().params["x"] == pytest.approx(by_hand["x"])
    assert fit.average_effect().bse["x"] == pytest.approx(fit.bse["x"], rel=0.01)


def test_control_functions_have_weighted_mean_zero(sim):
    weights = np.exp(sim.data["z"] / 2)
    fit = ns.ControlFunction(sim.formula, sim.data, weights=weights).fit()
    for term in ("cf(v)", "x:cf(v)"):
        curve = fit.smooth(term, fit.first_stage.resid).params
        assert np.average(curve, weights=weights) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    "terms", ["x * region", "s(x, by=age)", "s(x) + I(x * age)", "s(x):region", "log(x + 9) * age"]
)
@ignore_cautions
def test_effects_average_predictions_over_covariates(sim, terms):
    fit = ns.GAM(f"lny ~ {terms} + z", sim.data).fit()

    def mean(x, **others):
        return fit.predict(sim.data.assign(x=x, **others)).mean()

    assert_allclose(fit.asf([8, 11], of="x").params, [mean(8), mean(11)], rtol=1e-10)
    assert_allclose(fit.ate([8], step=2, of="x").params, mean(10) - mean(8), rtol=1e-8)
    assert_allclose(fit.ate([8], of="x", derivative=True).params, (mean(8.001) - mean(7.999)) / 0.002, rtol=1e-5)
    assert_allclose(fit.ate({"x": [8], "z": [1]}, of="x").params, mean(9, z=1) - mean(8, z=1), rtol=1e-8)


def test_the_sate_averages_covariates_given_x(sim):
    data = sim.data.assign(x=sim.data["x"].round())
    fit = ns.ControlFunction("lny ~ x * age + cf(v, degree=1) | x ~ z", data).fit()
    assert_allclose(fit.sate(AT).params, fit.params["x"] + fit.params["x:age"] * data.groupby("x")["age"].mean()[AT])


def test_default_points_keep_the_step_within_the_data(sim, fit):
    assert sim.data["x"].min() <= fit.ate(step=8).index.min() < fit.ate(step=8).index.max() <= sim.data["x"].max() - 8
    rounded = sim.data.assign(x=sim.data["x"].round().clip(5, 12))
    assert list(ns.GAM("lny ~ s(x)", rounded).fit().ate().index) == list(range(5, 12))
    with pytest.raises(ns.DataError, match="smaller step"):
        fit.ate(step=100)


def test_a_smooth_first_stage():
    rng = np.random.default_rng(0)
    z, v, noise = rng.standard_normal((3, 6000))
    x = 2 * np.sin(2 * z) + v
    fit = ns.ControlFunction("y ~ s(x) + cf(v) | s(z, k=20)", {"x": x, "z": z, "y": x**2 / 4 + v + noise}).fit()
    assert_within(fit.ate([-1, 0, 1], derivative=True), np.array([-0.5, 0, 0.5]))
    assert fit.first_stage.smooth_terms.loc["s(z)", "edf"] > 6


def test_several_endogenous_regressors(two):
    fit = ns.ControlFunction("y ~ s(a) + b + a:b + cf(a) + cf(b) + cf(a):a | z1 + z2 + z3", two).fit()
    at = pd.DataFrame({"a": [0.0, 1.0], "b": [1.0, -1.0]})
    slope = np.cos(at["a"] / 2) / 2 + 0.2 * at["b"] - 2 * (0.5 + 0.2 * at["a"])
    assert_within(fit.ate(at, step={"a": 1, "b": -2}, derivative=True), slope.to_numpy())
    coef = np.linalg.solve(two[["a", "b"]].cov(), [1, 0.5])  # E[v1 | a, b]
    assert_within(fit.sorting(at, step={"a": 1}), 0.3 * at.to_numpy() @ coef)
    assert list(fit.average_effect().index) == list(fit.first_stage.diagnostics.index) == ["a", "b"]
    assert (
        fit.first_stage.params["b.z3"]
        == fit.first_stage["b"].params["z3"]
        == fit.first_stage.equation("b").params["z3"]
    )
    assert "conditional F" in fit.first_stage.summary().as_text()
    with pytest.raises(ns.NonsepError, match="Say which"):
        fit.ate()


@pytest.mark.parametrize("cov_type", ["HC0", "nonrobust"])
def test_several_linear_regressors_are_two_stage_least_squares(two, cov_type):
    fit = ns.ControlFunction("y ~ a + b + cf(a, degree=1) + cf(b, degree=1) | a + b ~ z1 + z2 + z3", two).fit(
        cov_type=cov_type
    )
    x, z = np.c_[np.ones(len(two)), two[["a", "b"]]], np.c_[np.ones(len(two)), two[["z1", "z2", "z3"]]]
    projector = np.linalg.pinv(z @ np.linalg.lstsq(z, x, rcond=None)[0])
    residual = (two["y"] - x @ projector @ two["y"]).to_numpy()
    variances = projector**2 @ (residual**2 if cov_type == "HC0" else np.full(len(two), residual.var()))
    assert_allclose(fit.params[:3], projector @ two["y"], atol=1e-10)
    assert_allclose(fit.bse[1:3], np.sqrt(variances[1:]), rtol=1e-3)


def test_first_stages_with_their_own_instruments_are_checked(two):
    with pytest.warns(ns.NonsepWarning, match="left out of the first stage of a do move it"):
        fit = ns.ControlFunction("y ~ a + b + cf(a) + cf(b) | a ~ z1 | b ~ z2 + z3", two).fit(checks=False)
    assert list(fit.first_stage["a"].params.index) == ["Intercept", "z1"]


@ignore_cautions
def test_first_stage_diagnostics(card, two):
    controls = "exper + black + south"
    row = (
        ns.ControlFunction(f"lwage ~ educ + {controls} + cf(educ) | nearc4 + nearc2", card)
        .fit()
        .first_stage.diagnostics.iloc[0]
    )
    full, bare = (smf.ols(f"educ ~ {controls}{more}", card) for more in (" + nearc4 + nearc2", ""))
    robust = full.fit(cov_type="HC1")
    assert row.f_stat == pytest.approx(full.fit().f_test("nearc4, nearc2").fvalue) == row.cragg_donald
    assert row.f_robust == pytest.approx(robust.f_test("nearc4, nearc2").fvalue)
    assert row.partial_rsquared == pytest.approx(1 - robust.ssr / bare.fit().ssr)
    names = ["nearc4", "nearc2"]
    gram = np.linalg.inv(robust.normalized_cov_params.loc[names, names])
    effective = (
        robust.params[names] @ gram @ robust.params[names] / np.trace(robust.cov_params().loc[names, names] @ gram)
    )
    assert row.f_effective == pytest.approx(effective)

    joint = ns.ControlFunction("y ~ a + b + cf(a) + cf(b) | z1 + z2 + z3", two).fit().first_stage
    explained, noise = (joint.fittedvalues.cov(), joint.resid.cov())
    smallest = np.linalg.eigvals(np.linalg.solve(noise, explained)).min() * (len(two) - 4) / 3
    assert_allclose(joint.diagnostics["cragg_donald"], smallest)
    assert joint.diagnostics["stock_yogo_10"].tolist() == [13.43, 13.43]
    delta = explained.loc["a", "b"] / explained.loc["b", "b"]
    conditional = smf.ols("e ~ z1 + z2 + z3", two.assign(e=two["a"] - delta * two["b"])).fit().fvalue * 3 / 2
    assert joint.diagnostics.loc["a", "f_conditional"] == pytest.approx(conditional)


@ignore_cautions
def test_tests_reject_what_is_false_and_not_what_is_true():
    def pvalues(direct, **truth):
        data = ns.datasets.sorting(6000, seed=4, **truth).data
        noise = np.random.default_rng(0).standard_normal(len(data))
        data = data.assign(z1=data["z"] + noise, z2=data["z"] - noise, lny=data["lny"] + direct * noise)
        fit = ns.ControlFunction("lny ~ s(x) + s(age) + region + cf(v) + cf(v):x | z1 + z2", data).fit()
        tests = [fit.test_endogeneity, fit.test_sorting, fit.test_linearity, fit.test_overidentification]
        assert fit.nested()["Additive"].test_sorting().pvalue == pytest.approx(fit.test_sorting().pvalue, abs=1e-6)
        return [test().pvalue for test in tests]

    assert min(pvalues(0, shape="linear", selection=0, sorting=0)) > 0.05
    assert max(pvalues(0.1, sorting=0.05)) < 0.001


def test_linearity_of_a_polynomial_is_a_wald_test(sim):
    fit = ns.ControlFunction("lny ~ x + I(x**2) + I(x**3) + cf(v, degree=1) | z", sim.data).fit(use_t=True)
    assert fit.test_linearity().statistic == pytest.approx(fit.wald_test("I(x ** 2), I(x ** 3)").statistic)
    with pytest.raises(ns.IdentificationError, match="more excluded instruments"):
        fit.test_overidentification()


def test_a_basis_that_is_too_small_is_reported():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 2000)
    data = {"x": x, "y": np.sin(3 * x) + rng.standard_normal(2000)}
    with pytest.warns(ns.NonsepWarning, match=r"basis of s\(x\) looks too small.*k=16"):
        ns.GAM("y ~ s(x, k=8)", data).fit().summary()
    assert not ns.GAM("y ~ s(x, k=30)", data).fit().check_basis()["too_small"].any()


def test_an_effect_that_the_data_cannot_separate_is_refused(sim):
    with pytest.warns(ns.NonsepWarning, match="Dropped.*twice"):
        fit = ns.GAM("lny ~ x + twice", sim.data.assign(twice=2 * sim.data["x"])).fit()
    with pytest.raises(ns.IdentificationError, match="collinear"):
        fit.ate(of="x")


def two_stage(data, y, x, z):
    x, z = (np.c_[np.ones(len(data)), data[columns]] for columns in (x, z))
    return np.linalg.solve(x.T @ z @ np.linalg.pinv(z) @ x, x.T @ z @ np.linalg.pinv(z) @ data[y])[1:]


@pytest.mark.parametrize("term", ["I(educ >= 16)", "C(educ)", "np.floor(educ / 4)"])
@ignore_cautions
def test_there_is_no_derivative_at_a_jump(card, term):
    fit = ns.ControlFunction(f"lwage ~ educ + {term} + cf(v, degree=1) | educ ~ fatheduc", card).fit()
    for attempt in (fit.average_effect, lambda: fit.ate([16], derivative=True)):
        with pytest.raises(ns.NonsepError, match="jumps as educ moves"):
            attempt()


def test_the_average_effect_of_a_dummy_is_its_coefficient(card):
    fit = ns.ControlFunction("lwage ~ I(t == 2) + cf(v, degree=1) | nearc4", card.assign(t=card["college"] + 1)).fit()
    assert_allclose(fit.average_effect().params, two_stage(card, "lwage", ["college"], ["nearc4"]))


@ignore_cautions
@pytest.mark.parametrize(
    ("formula", "x", "z"),
    [
        (
            "educ + exper + cf(educ, degree=1) + cf(exper, degree=1) | nearc4 + age",
            ["educ", "exper"],
            ["nearc4", "age"],
        ),
        (
            "educ + I(educ * black) + black + cf(educ, degree=1) + cf(I(educ * black), degree=1)"
            "| educ + I(educ * black) ~ nearc4 + nearc4:black",
            ["educ", "both", "black"],
            ["nearc4", "near", "black"],
        ),
    ],
)
def test_textbook_specifications_are_two_stage_least_squares(card, formula, x, z):
    data = card.assign(both=card["educ"] * card["black"], near=card["nearc4"] * card["black"])
    fit = ns.ControlFunction(f"lwage ~ {formula}", data).fit()
    assert_allclose(fit.params[1 : len(x) + 1], two_stage(data, "lwage", x, z), rtol=1e-7)
    assert fit.average_effect().index.is_unique
    assert fit.summary().to_frame()["std_err"].gt(0).all()


def test_curves_by_level_beside_the_main_curve_are_departures(sim):
    fit = ns.ControlFunction("lny ~ s(x) + s(x):region + cf(v) + cf(v):region | x ~ z", sim.data).fit()
    assert list(fit.smooth_terms.index[:3]) == ["s(x)", "s(x):region[T.north]", "s(x):region[T.south]"]
    assert fit.smooth_terms["pvalue"].iloc[[1, 2, 4, 5]].min() > 0.01


@ignore_cautions
def test_nested_fits_with_a_known_control_vary_the_same_regressor(sim, fit):
    known = ns.ControlFunction("lny ~ x + s(age) + cf(v) + cf(v):x", sim.data.assign(v=fit.first_stage.resid)).fit()
    assert {nested.ate([10]).index.name for nested in known.nested().values()} == {"x"}
    with pytest.raises(ns.NonsepError, match="different variables"):
        ns.summary_col([known.ate([10]), known.ate([30], of="age")])


def test_instruments_that_rest_on_functional_form_get_a_warning(card):
    with pytest.warns(ns.NonsepWarning, match=r"I\(age \*\* 2\) is a function of a control"):
        ns.ControlFunction("lwage ~ educ + age + cf(v) | educ ~ fatheduc + I(age**2)", card).fit(checks=False)
    with pytest.warns(ns.NonsepWarning, match="is binary"):
        ns.ControlFunction("lwage ~ poly(educ, 3) + age + cf(v) | educ ~ nearc4", card).fit(checks=False)


def test_a_step_that_spans_most_of_the_data_is_warned_of():
    x, noise = np.random.default_rng(0).random((2, 500))
    fit = ns.GAM("y ~ s(x)", {"x": 1.2 * x, "y": x**2 + noise}).fit()
    with pytest.warns(ns.NonsepWarning, match="A step of 1 is long for x.* span only 1[0-9]% of the rows"):
        fit.ate()
    assert np.ptp(fit.ate(step=0.1).index) > 1 < np.ptp(fit.ate(derivative=True).index)
