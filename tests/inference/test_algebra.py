"""Selection, arithmetic, stacks and tests of estimates, against hand calculations and statsmodels."""

import operator
import pickle
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nonsep as ns
from tests.helpers import frame, ignore_cautions

pytestmark = ignore_cautions
DATA = frame().assign(firm=lambda d: np.arange(len(d)) % 40)
CURVE = "y ~ s(t) + x + cf(v) + cf(v):t | t ~ z"
POINTS = [-1, 0, 1]


@cache
def effects(errors="robust"):
    cluster = {"jackknife": "firm", "two ways": ["firm", "group"]}.get(errors)
    model = ns.MTE("y ~ x | d ~ z", DATA, cluster=cluster)
    fit = model.fit(checks=False, **({"cov_type": "jackknife"} if errors == "jackknife" else {}))
    return (fit.bootstrap(20, seed=0) if errors == "bootstrap" else fit).effects()


@cache
def curve():
    return ns.ControlFunction(CURVE, DATA).fit()


def part(rows, formula=CURVE, **options):
    return ns.ControlFunction(formula, rows, **options).fit(checks=False)


@cache
def halves():
    return tuple(part(rows).ate(POINTS) for _, rows in DATA.groupby("dummy"))


every_error = pytest.mark.parametrize("errors", ["robust", "bootstrap", "jackknife", "two ways"])
SLOPES = {
    operator.add: lambda a, b: [1, 1],
    operator.sub: lambda a, b: [1, -1],
    operator.mul: lambda a, b: [b, a],
    operator.truediv: lambda a, b: [1 / b, -a / b**2],
}


@every_error
@pytest.mark.parametrize("operation", SLOPES)
def test_operations_follow_the_delta_method(errors, operation):
    e = effects(errors)
    result = operation(e["TT"], e["ATE"])
    pair = ns.concat({"TT": e["TT"], "ATE": e["ATE"]})
    for interval in ("posterior", "undersmoothed"):
        a, b = e.summary_frame(interval=interval)["estimate"][["TT", "ATE"]]
        assert result.summary_frame(interval=interval)["estimate"].item() == pytest.approx(operation(a, b))
    slopes = np.array(SLOPES[operation](*pair.params))
    assert_allclose(result.bse**2, slopes @ pair.cov_params() @ slopes)
    if errors != "two ways":  # Each table's covariance is repaired by itself.
        assert_allclose(pair.cov_params(), e.cov_params().loc[["TT", "ATE"], ["TT", "ATE"]])


@every_error
def test_a_difference_of_rows_is_the_models_own(errors):
    e = effects(errors)
    for interval in ("posterior", "undersmoothed", "conventional"):
        expected = e["sorting_gain"].summary_frame(interval=interval)
        assert_allclose((e["TT"] - e["ATE"]).summary_frame(interval=interval), expected)
        assert_allclose(e.t_test("TT = ATE").summary_frame(interval=interval), expected)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-50, 50), st.floats(0.01, 100), st.sampled_from([1, -1]))
def test_numbers_shift_and_scale(shift, scale, sign):
    e = effects()
    moved = np.float64(shift) + np.float64(sign * scale) * e
    assert_allclose(moved.params, shift + sign * scale * e.params)
    assert_allclose(moved.cov_params(), scale**2 * e.cov_params())
    assert_allclose((shift - e["TT"]).pvalues, e.t_test(([0, 1, 0, 0, 0, 0, 0, 0], shift)).pvalues)
    assert_allclose((scale / e).bse, scale * e.bse / e.params**2)
    assert_allclose((-e / scale).pvalues, e.pvalues)
    assert moved.details.equals(e.details)


def test_selection_and_iteration():
    e, ate = effects(), curve().ate([0.1 + 0.2, 1, 99])
    assert list(e) == list(e.index) and "ATE" in e and 0 not in e and ["ATE"] not in e
    assert list(e[["TT", "ATE"]]) == ["TT", "ATE"]
    assert ate[0.3].params.item() == ate.params.iloc[0]
    assert "†" in str(ate[99]) and "†" not in str(ate[1]) and "†" in str(ate[1] - ate[99])
    assert "2SLS" in str(e) and "2SLS" not in str(e["IV"]) and "IV is" not in str(e["ATE"])
    assert "Sorting gain" in str(e) and "Selection bias" in str(ns.summary_col([ns.concat({"a": e, "b": -e})]))
    with pytest.raises(KeyError, match="Did you mean 'ATE'"):
        e["ate"]
    assert e.t_test("ATE = 1, TT = 2")["TT = 2"].pvalue == pytest.approx(e.t_test("TT = 2").pvalue)


def test_rows_are_matched_by_label_and_renamed():
    e = effects()
    same = e[["ATE", "TT"]] - e[["TT", "ATE"]]
    assert not same.params.any() and not same.bse.any() and same.pvalues.isna().all()
    assert_allclose((e - e["ATE"]).params, e.params - e.params["ATE"])
    renamed = pickle.loads(pickle.dumps(e.rename({"IV": "Linear", "ATE": "IV"})))
    assert "implied" not in str(renamed)
    assert_allclose(renamed["IV"].summary_frame(), e["ATE"].summary_frame())


def test_tests_equal_statsmodels():
    ours = ns.GAM("y ~ t + x + k", DATA).fit().t_test("t = 0, x = 0, k = 0")
    ours = ours.rename({f"{name} = 0": name for name in "txk"})
    theirs = smf.ols("y ~ t + x + k", DATA).fit(cov_type="HC1")
    text = "t = 2 * x, k = 0.04"
    assert_allclose(ours.t_test(text).pvalue, theirs.t_test(text).pvalue)
    assert_allclose(ours.wald_test(text).statistic, theirs.wald_test(text, scalar=True).statistic)
    assert_allclose(ours.wald_test().statistic, theirs.wald_test("t, x, k", scalar=True).statistic)


def test_redundant_rows_count_once_and_points_have_names():
    e = effects()
    test = e[["ATE", "TT", "sorting_gain"]].wald_test()
    assert test.df == 2 and test.statistic == pytest.approx(e.wald_test("ATE = 0, TT = 0").statistic)
    ate = curve().ate(POINTS)
    assert ate.wald_test("t[-1] = t[1]").pvalue == pytest.approx((ate[-1] - ate[1]).pvalues.item())
    assert curve().ate().wald_test().df < 25


def test_two_fits_combine_alike_by_every_route():
    a, b = (fit.ate(POINTS) for fit in list(curve().nested().values())[1:])
    expected, both = ns.difference(a, b), ns.concat({"a": a, "b": b})
    assert_allclose((a - b).summary_frame(), expected.summary_frame())
    assert_allclose((both["a"] - both["b"]).bse, expected.bse)
    assert_allclose(both.t_test("a.t[0] = b.t[0]").bse, expected[0].bse)
    twin = part(DATA).ate(POINTS)
    assert_allclose(((b + twin) / 2).bse, b.bse)  # The two biases are one, and do not average out.


def test_plots_stay_true():
    asf = ns.GAM("d ~ t", DATA, family="logit").fit().asf([-9, 0, 9], of="t")
    assert (100 * asf)._quantity.presentation.limits == (0, 100)
    assert (1 - asf)._quantity.presentation.limits == (0, 1)
    assert (1 / asf)._quantity.presentation.limits == (-np.inf, np.inf)
    assert asf.rename({0: 50})._quantity.presentation.data is None
    assert (100 * asf).plot().get_ylabel() == "100 × ASF"
    ns.concat({"a": asf, "b": 1 - asf}).plot()
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e[["ATE", "TT"]] - e[["IV", "OLS"]], "no label in common"),
        (lambda e: e - e[["IV", "OLS"]], "only some labels"),
        (lambda e: e / 0, "divided by zero"),
        (lambda e: 1 / (e - e["ATE"]), "denominator is zero"),
        (lambda e: e * np.nan, "finite number"),
        (lambda e: np.ones(8) * e, "finite number"),
        (lambda e: e.params * e, "finite number"),
        (lambda e: e - effects("bootstrap"), "not made the same way"),
        (lambda e: halves()[0] - halves()[1], "independent=True"),
        (lambda e: ns.concat(dict(enumerate(halves()))), "different samples"),
        (lambda e: ns.concat([e]), "dict of Estimates"),
        (lambda e: e.rename({"ATE": "TT"}), "same label"),
        (lambda e: e[e.pvalues < 0.05], "mask"),
        (lambda e: e.t_test("ATT = 0"), "rows are called"),
        (lambda e: 2 * e.t_test("ATE = 1"), "arithmetic first"),
        (lambda e: e.wald_test("ATE = 0, ATE = 1"), "contradict"),
        (lambda e: curve().ate([0, 1]) - curve().ate([0, 1], of="x"), "different variables"),
        (lambda e: curve().bootstrap(3, seed=0).ate(POINTS).wald_test(), "too few"),
    ],
)
def test_senseless_operations_are_refused(call, message):
    with pytest.raises(ns.NonsepError, match=message):
        call(effects())


def test_a_weak_denominator_warns_and_the_warning_stays():
    e = effects()
    with pytest.warns(ns.NonsepWarning, match="denominator"):
        ratio = e["TT"] / (e["ATE"] - 0.99 * e.params["ATE"])
    assert "denominator" in str(ratio - e["ATE"])


def test_separate_samples_add_their_covariances_and_compose():
    a, b = halves()
    gap = ns.difference(a, b, independent=True)
    assert_allclose(gap.cov_params(), a.cov_params() + b.cov_params())
    assert_allclose((100 * gap[0]).bse, 100 * gap.bse[0])
    assert_allclose((gap + b).summary_frame(), a.summary_frame())
    assert_allclose((gap / b).bse ** 2, (a.bse / b.params) ** 2 + (a.params * b.bse / b.params**2) ** 2)
    stack = pickle.loads(pickle.dumps(ns.concat({"a": a, "b": b, "gap": gap})))
    assert_allclose(stack.cov_params().loc["gap", "b"], -b.cov_params())
    assert_allclose((stack["a"] - stack["b"]).bse, gap.bse)
    assert gap.wald_test().statistic == pytest.approx(gap.params @ np.linalg.solve(gap.cov_params(), gap.params))
    table = " ".join(str(ns.summary_col([a, b, gap + b])).split())
    assert "1,200" in table and "take the samples as independent" in " ".join(table.split())
    with pytest.raises(ns.DataError, match="different samples"):
        gap - curve().ate(POINTS)


def test_bootstraps_with_one_seed_are_not_paired():
    fits = [part(rows, "y ~ t + cf(v, degree=1) | t ~ z") for rows in (DATA[:600], DATA[600:])]
    a, b = (fit.bootstrap(20, seed=0).ate(POINTS) for fit in fits)
    for other in (b, fits[1].ate(POINTS)):
        gap = ns.difference(a, other, independent=True)
        assert_allclose(gap.bse**2, a.bse**2 + other.bse**2)
        assert gap.summary_frame(uniform=True).notna().all(axis=None)


def test_the_fewer_clusters_give_the_degrees_of_freedom():
    a, b = (part(rows, cluster="firm").ate(POINTS) for _, rows in DATA.groupby(DATA["firm"] < 15))
    gap = ns.difference(a, b, independent=True)
    assert gap.wald_test().df_denom == 14 and "values of firm" not in str(gap)


def test_overlapping_samples_are_refused_or_warned_of():
    first = part(DATA[:700]).ate(POINTS)
    for rows in (DATA[:700], DATA[600:], DATA):
        with pytest.raises(ns.DataError, match="not independent"):
            ns.difference(first, part(rows).ate(POINTS), independent=True)
    with pytest.warns(ns.NonsepWarning, match="equal rows"):
        ns.difference(first, part(DATA[600:].reset_index(drop=True)).ate(POINTS), independent=True)
    with pytest.warns(ns.NonsepWarning, match="40 values of firm"):
        ns.difference(first, part(DATA[700:], cluster="firm").ate(POINTS), independent=True)


def test_discrete_rows_that_agree_by_chance_are_no_overlap():
    samples = (rows.reset_index(drop=True) for rows in (DATA[:900], DATA[900:]))
    a, b = (ns.GAM("d ~ k", rows).fit().t_test("k = 0") for rows in samples)
    assert "equal rows" not in str(ns.difference(a, b, independent=True))
