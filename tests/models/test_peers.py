"""Agreement with mgcv, pyGAM, statsmodels, patsy, linearmodels and sampleSelection."""

import json
from pathlib import Path

import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import nonsep as ns
from tests.helpers import frame, ignore_cautions
from tests.reference import make

MGCV = json.loads((Path(make.HERE) / "mgcv.json").read_text())
both_criteria = pytest.mark.parametrize("method", ["gcv", "reml"])
CONTROL_FUNCTIONS = {
    "simulated": "lny ~ s(x) + s(age) + region + cf(v) + cf(v):x | z",
    "card": "lwage ~ s(educ) + age + black + south + smsa + cf(v) + cf(v):educ | nearc4 + fatheduc + motheduc",
}
GAMS = {
    "p_spline": "s(x, bs='ps', k=14) + s(age, bs='ps')",
    "uniform": "s(x, k=8, knots='uniform')",
    "given": "s(x, knots=[4, 8, 10, 12, 16])",
    "numeric_by": "s(x) + s(age, by=z)",
    "factor_by": "region + s(x):region",
    "weights": "s(x) + s(age)",
    "fixed": "s(x, sp=30) + s(age, k=5, fx=True)",
}


@ignore_cautions
@both_criteria
@pytest.mark.parametrize("name", CONTROL_FUNCTIONS)
def test_control_functions_match_mgcv(name, method):
    reference = MGCV["control_functions"][name][method]
    fit = ns.ControlFunction(CONTROL_FUNCTIONS[name], getattr(make, name)()).fit(method=method)
    for label, nested in fit.nested().items():
        theirs = reference["fits"][label]
        if (name, method, label) == ("card", "gcv", "Sorting"):  # here mgcv stops at a local minimum
            assert nested.gcv < theirs["score"] * (1 - 1e-4)
            continue
        assert_allclose(nested.ate(reference["at"]).params, theirs["ate"], atol=1e-3)
        assert nested.edf == pytest.approx(theirs["edf"], abs=0.1)
        assert method == "reml" or nested.gcv <= theirs["score"] * (1 + 1e-7)
    rows = 2 if (name, method) == ("card", "gcv") else 3
    table = ns.anova(*list(fit.nested().values())[:rows]).to_frame()
    assert_allclose(table["Resid. Df"], reference["df_resid"][:rows], atol=0.1)
    assert_allclose(table["Resid. Dev"], reference["deviance"][:rows], rtol=1e-4)
    assert_allclose(table["F"].iloc[1:], reference["f"][: rows - 1], rtol=0.03)


@ignore_cautions
@both_criteria
@pytest.mark.parametrize("name", GAMS)
def test_smooth_options_match_mgcv(name, method):
    theirs = MGCV["gams"][name][method]
    fit = ns.GAM(f"lny ~ {GAMS[name]}", make.simulated(), weights="w" if name == "weights" else None).fit(method=method)
    assert_allclose(fit.fittedvalues[:12], theirs["fitted"], atol=2e-4)
    assert fit.edf == pytest.approx(theirs["edf"], abs=0.02)
    assert fit.ssr == pytest.approx(theirs["ssr"], rel=2e-5)
    assert method == "reml" or fit.gcv == pytest.approx(theirs["score"], rel=1e-6)


def test_p_spline_matches_pygam():
    """The two scale their penalties differently, so they are compared at the same degrees of freedom."""
    theirs, data = json.loads((make.HERE / "pygam.json").read_text()), make.simulated()
    knots = np.linspace(data["x"].min(), data["x"].max(), 10).tolist()

    def fit(log_sp):
        return ns.GAM(f"lny ~ s(x, bs='ps', knots={knots}, sp={np.exp(log_sp)})", data).fit()

    matched = fit(brentq(lambda log_sp: fit(log_sp).edf - theirs["edf"], -5, 10))
    assert_allclose(matched.fittedvalues[:12], theirs["fitted"], atol=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        "x + g + C(k)",
        "x * g * C(dummy)",
        "g:C(dummy)",
        "0 + g:x + C(dummy) + t",
        "x + g:x + t:g:C(dummy) - 1",
        "g / x",
        "(x + t + z) ** 2 - x:z",
        "np.log(k) + I(x ** 2) + I(-x*t/ 2) + center(z) + standardize(t)",
        'C(g, Treatment("b")) + Q("x") + I(k > 6)',
        "C(g, Sum) + C(k, Diff) + C(dummy, levels=[1, 0])",
        "C(g, Helmert) + C(k, Poly)",
        "bs(x, df=5) + np.maximum(t, 1e-1)",
    ],
)
def test_ordinary_terms_match_patsy(terms):
    data = frame().astype({"k": int, "dummy": int})
    columns = patsy.dmatrix(terms, data, return_type="dataframe")
    fit = ns.GAM(f"y ~ {terms}", data).fit()
    assert list(fit.params.index) == list(columns)
    assert_allclose(fit.params, np.linalg.lstsq(columns, data["y"], rcond=None)[0], atol=1e-9)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("use_t", [None, True])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "cluster"])
def test_least_squares_matches_statsmodels(cov_type, use_t, weighted):
    data = frame(9000)  # several blocks of rows, so that clusters straddle them
    options = {
        "cov_type": cov_type,
        "use_t": use_t,
        **({"cov_kwds": {"groups": data["group"]}} if cov_type == "cluster" else {}),
    }
    ours = ns.GAM("y ~ x * g + k", data, weights="w" if weighted else None).fit(**options)
    theirs = smf.wls("y ~ x * g + k", data, weights=data["w"] if weighted else 1.0).fit(**options)
    for name in ("params", "bse", "tvalues", "pvalues", "fittedvalues", "resid", "nobs", "df_resid"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, atol=1e-12, err_msg=name)
    for name in ("llf", "aic", "bic", "ssr", "scale", "rsquared", "rsquared_adj"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-9)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-7)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6)
    restrictions = "x = 0.5, g[T.b] - 2 * x:g[T.c] = -0.1, k = g[T.c] = 0.04"
    assert_allclose(ours.t_test(restrictions).pvalue, theirs.t_test(restrictions).pvalue, rtol=1e-6)
    joint, reference = ours.wald_test(restrictions), theirs.wald_test(restrictions, scalar=True)
    assert (joint.statistic, joint.pvalue) == pytest.approx((reference.statistic, reference.pvalue), rel=1e-6)


def test_restrictions_that_cannot_be_tested():
    data = frame()
    with pytest.raises(ns.NonsepError, match="contradict"):
        ns.GAM("y ~ x + z", data).fit().wald_test("x = 0, x = 1")
    with (
        pytest.warns(ns.NonsepWarning, match="only 2 clusters"),
        pytest.raises(ns.IdentificationError, match="singular"),
    ):
        ns.GAM("y ~ x + z", data, cluster="dummy").fit().wald_test("x = z = 0")


def test_dummies_in_place_of_an_intercept_centre_r_squared():
    formula, data = "y ~ 0 + x + dummy + I(1 - dummy)", frame()
    assert ns.GAM(formula, data).fit().rsquared == pytest.approx(smf.ols(formula, data).fit().rsquared)


def test_many_levels_stay_sparse_and_match_statsmodels():
    data = frame(3000).assign(county=lambda d: np.random.default_rng(0).integers(90, size=len(d)))
    for terms in ("x + C(county)", "C(county) * t"):
        ours = ns.GAM(f"y ~ {terms}", data, cluster="group").fit()
        theirs = smf.ols(f"y ~ {terms}", data).fit(cov_type="cluster", cov_kwds={"groups": data["group"]})
        assert any(term.is_sparse for term in ours._fit.regression.design.terms)
        assert_allclose(ours.params, theirs.params, atol=1e-9)
        assert_allclose(ours.bse, theirs.bse, rtol=1e-7)
    assert "C(county) (89 columns, in params)" in ours.summary().as_text()


def test_linear_model_is_two_stage_least_squares(card):
    """The figures are linearmodels' IV2SLS, robust and with no small-sample factor."""
    formula = "lwage ~ educ + exper + expersq + black + south + smsa + cf(v, degree=1) | nearc4"
    fit = ns.ControlFunction(formula.replace("| ", "| educ ~ "), card).fit(cov_type="HC0", checks=False)
    assert fit.params["educ"] == pytest.approx(0.1322888, abs=1e-7)
    assert fit.bse["educ"] == pytest.approx(0.0485213, abs=1e-7)


@pytest.mark.parametrize("kind", ["probit", "logit"])
def test_choice_matches_statsmodels(kind):
    data = frame()
    ours = ns.MTE("y ~ x + dummy | d ~ z", data).fit(choice=kind, cov_type="nonrobust").first_stage
    theirs = getattr(smf, kind)("d ~ x + dummy + z", data).fit(disp=0, tol=1e-12)
    assert_allclose(ours.params, theirs.params, atol=1e-7)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-4)
    assert ours.llf == pytest.approx(theirs.llf)
    for dummy in (False, True):
        effects, reference = ours.marginal_effects(dummy=dummy), theirs.get_margeff(dummy=dummy)
        assert_allclose(effects.params, reference.margeff, atol=1e-7)
        assert_allclose(effects.bse, reference.margeff_se, rtol=0.2)  # ours also allow for averaging over people


@ignore_cautions
def test_normal_selection_matches_sample_selection(card):
    """The figures are from R's sampleSelection 1.2-12."""
    model = ns.MTE(
        "lwage ~ exper + expersq + black + south + smsa | college ~ nearc4 + nearc2 + motheduc + fatheduc", card
    )
    two_step, ml = model.fit(method="two-step"), model.fit(method="normal", cov_type="nonrobust")
    assert two_step.first_stage.llf == pytest.approx(-1043.935728, abs=1e-5)
    expected = {"choice.nearc4": 0.1072112, "untreated.Intercept": 5.3071530, "untreated.mills": 0.1639849}
    expected |= {"treated.exper": 0.0917503, "treated.mills": -0.1930539}
    assert_allclose(two_step.params[list(expected)], list(expected.values()), atol=1e-6)
    assert ml.llf == pytest.approx(-2087.636624, abs=1e-5)
    expected = {
        "choice.nearc4": (0.1100836, 0.0699786),
        "untreated.Intercept": (5.4774809, 0.1600244),
        "untreated.rho": (-0.2493058, 0.1077941),
        "treated.exper": (0.0977919, 0.0146043),
        "treated.sigma": (0.4204468, 0.0128133),
        "treated.rho": (-0.5738697, 0.0849193),
    }
    assert_allclose(np.c_[ml.params[list(expected)], ml.bse[list(expected)]], list(expected.values()), atol=1e-5)
    assert ml.effects().params["ATE"] == pytest.approx(0.5153228, abs=1e-6)  # R's localIV
    assert ml.first_stage.params["nearc4"] == ml.params["choice.nearc4"]
