"""fe() against dummies, in every model; clusters that cross; and the jackknife."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nonsep as ns
from nonsep.solvers import absorption
from tests.helpers import every_model, frame, headline, ignore_cautions, model

pytestmark = ignore_cautions
DESIGNS = [{}, {"weights": "w", "cluster": "group"}]


def same(a, b, rtol=1e-5):
    assert_allclose(a.params, b.params, rtol=rtol, atol=rtol * 0.1)
    assert_allclose(a.bse, b.bse, rtol=max(rtol, 2e-3), atol=1e-9)


def both_ways(name, formula, design, data=None, **options):
    data = frame(3000) if data is None else data
    return [
        getattr(ns, name)(formula.format(x=x), data, **design).fit(checks=False, **options)
        for x in ("x + fe(k) + fe(g)", "x + C(k) + C(g)")
    ]


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    "options", [{}, {"method": "reml"}, {"variation": "instruments"}, {"cov_type": "nonrobust"}], ids=str
)
def test_a_control_function_is_the_one_with_dummies(design, options):
    options = {"cov_type": None if design else "HC0", **options}  # dummies would get HC2
    absorbed, dummies = both_ways(
        "ControlFunction", "y ~ s(t) + {x} + cf(v) + cf(v):t | t ~ z + dummy", design, **options
    )
    for answer in (
        lambda f: f.ate([-1, 1]),
        lambda f: f.sate([-1, 1]),
        lambda f: f.asf([0]),
        lambda f: f.average_effect(),
    ):
        same(answer(absorbed), answer(dummies), 1e-4)
    assert list(absorbed.params.index) == ["x"] or "variation" in options
    assert_allclose(absorbed.fittedvalues, dummies.fittedvalues, atol=1e-4)
    assert_allclose(absorbed.first_stage.diagnostics, dummies.first_stage.diagnostics, rtol=1e-6)
    assert_allclose(absorbed.anova().to_frame()["Resid. Dev"], dummies.anova().to_frame()["Resid. Dev"], rtol=1e-5)
    for test in ("test_sorting", "test_overidentification"):
        assert getattr(absorbed, test)().pvalue == pytest.approx(getattr(dummies, test)().pvalue, abs=1e-3)
    for kind in ("pairs", "wild"):
        same(*(fit.bootstrap(5, kind=kind, seed=0).asf([0, 1]) for fit in (absorbed, dummies)), 1e-3)


MTE_OPTIONS = [
    {},
    {"approach": "liv", "choice": "logit"},
    {"method": "polynomial", "choice": "linear"},
    {"method": "two-step", "interactions": False},
    {"method": "local"},
    {"method": "normal"},
    {"variation": "instruments"},
]


@pytest.mark.parametrize("options", MTE_OPTIONS, ids=str)
def test_the_mte_is_the_one_with_dummies(options):
    absorbed, dummies = both_ways("MTE", "y ~ {x} | d ~ z", DESIGNS[1], **options)
    for answer in (
        lambda f: f.effects(),
        lambda f: f.mte([0.3, 0.7], {"x": 1}),
        lambda f: f.prte(lambda d: d.assign(z=d["z"] + 0.5)),
        lambda f: f.bootstrap(3, seed=0).effects(),
    ):
        same(answer(absorbed), answer(dummies), 1e-3)
    assert_allclose(absorbed.propensity, dummies.propensity, atol=1e-6)
    assert_allclose(absorbed.first_stage.diagnostics["chi2"], dummies.first_stage.diagnostics["chi2"], rtol=1e-4)
    assert absorbed.test_linearity().pvalue == pytest.approx(dummies.test_linearity().pvalue, abs=1e-3)
    effects = absorbed.fixed_effects()["choice.k"]
    assert effects[2] - effects[1] == pytest.approx(dummies.params["choice.C(k)[T.2.0]"], abs=1e-5)


def test_the_roy_model_and_linear_iv_are_those_with_dummies():
    absorbed, dummies = both_ways("ExtendedRoy", "y ~ {x} + sector1(t) | d ~ z", {}, choice="probit")
    assert_allclose(
        absorbed.params,
        dummies.params[absorbed.params.index].where(lambda p: ~p.index.str.endswith("Intercept"), absorbed.params),
        atol=1e-6,
    )
    assert_allclose(absorbed.returns_quantiles(), dummies.returns_quantiles(), atol=1e-3)
    for method in ("2sls", "liml", "fuller", "ujive"):
        absorbed, dummies = both_ways("IV", "y ~ {x} | t ~ z + dummy", DESIGNS[1], method=method)
        same(absorbed.t_test("t = 0, x = 0"), dummies.t_test("t = 0, x = 0"))
        assert_allclose(absorbed.anderson_rubin().intervals, dummies.anderson_rubin().intervals)


@every_model
def test_everything_runs_with_effects(name):
    data = frame(2000)
    fit = model(name, data, x="x + fe(k) + fe(g:dummy)", weights="w", cluster="group").fit()
    assert "Fixed effects: k (12 levels), g:dummy (6 levels)" in fit.summary().as_text()
    assert "not computed" not in fit.check().as_text()
    assert_allclose(fit.predict(data[:7]), fit.fittedvalues[:7])
    assert_allclose(headline(pickle.loads(pickle.dumps(fit))).bse, headline(fit).bse)
    row = next(
        line for line in ns.summary_col([fit, model(name, data).fit()]).as_text().splitlines() if "fe(k)" in line
    )
    assert row.split() == ["fe(k)", "Yes", "No"]
    with pytest.raises(ns.NonsepError, match="With fe"):
        fit.get_prediction()


def test_a_series_fit_and_a_scaled_first_stage_take_effects():
    for options in ({"method": "series"}, {"first_stage": "scaled"}):
        absorbed, dummies = both_ways("ControlFunction", "y ~ s(t) + {x} + cf(v) | t ~ z", {}, **options)
        assert_allclose(
            absorbed.ate([0]).summary_frame()[["estimate", "std_err"]],
            dummies.ate([0]).summary_frame()[["estimate", "std_err"]],
            rtol=0.1,
        )


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 60), st.integers(2, 30), st.integers(1, 5))
def test_any_three_sets_give_least_squares_with_dummies(seed, a, b, c):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.integers(size, size=200) for name, size in zip("abc", (a, b, c), strict=True)})
    data = data.assign(x=rng.standard_normal(200) + data["a"], y=rng.standard_normal(200), w=rng.uniform(0.1, 3, 200))
    fit = ns.GAM("y ~ x + fe(a + b + c)", data, weights="w").fit()
    peer = smf.wls("y ~ x + C(a) + C(b) + C(c)", data, weights=data["w"]).fit()
    assert fit.params["x"] == pytest.approx(peer.params["x"], abs=1e-8)
    effects, kept = fit.fixed_effects(), data.loc[fit.fittedvalues.index]
    rebuilt = fit.params["x"] * kept["x"] + sum(kept[name].map(effects[name]) for name in "abc")
    assert_allclose(rebuilt, peer.fittedvalues[kept.index], atol=1e-7)


def movers(workers=6000, firms=1500):
    """A chain of firms, each linked to the next by a few movers."""
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(workers), 3)
    firm = worker % firms + (np.arange(len(worker)) % 3 == 2) * (worker < firms)
    x = rng.standard_normal(len(worker)) + np.sin(firm)
    return pd.DataFrame({"y": 2 * x + np.cos(worker) + firm / 100, "x": x, "worker": worker, "firm": firm})


def test_weakly_connected_effects_converge_or_say_that_they_did_not(monkeypatch):
    fit = ns.GAM("y ~ x + fe(worker) + fe(firm)", movers()).fit()
    assert fit.params["x"] == pytest.approx(2, abs=1e-8)
    assert_allclose(np.diff(fit.fixed_effects()["firm"]), 0.01, atol=1e-6)
    monkeypatch.setattr(absorption, "MAX_EFFECTS_REFINEMENTS", 1)
    with pytest.raises(ns.ConvergenceError, match="did not converge"):
        ns.GAM("y ~ x + fe(worker) + fe(firm)", movers()).fit()


def test_what_the_effects_span_is_dropped():
    data = frame().assign(level=lambda d: np.sqrt(d["k"]))
    with pytest.warns(ns.NonsepWarning, match="collinear.*level"):
        fit = ns.GAM("y ~ level + x + s(k) + fe(k)", data).fit()
    assert_allclose(fit.params, ns.GAM("y ~ x + fe(k)", data).fit().params, rtol=1e-5)
    with pytest.raises(ns.IdentificationError, match="not identified"):
        fit.ate([2], of="level")
    with pytest.raises(ns.IdentificationError, match="spanned"):
        ns.IV("y ~ fe(k) | t ~ level", data).fit()


def test_singletons_and_groups_that_choose_alike_are_dropped_and_counted():
    data = frame()
    data.loc[:1, "group"], data.loc[data["d"].eq(1).to_numpy().nonzero()[0][5:8], "group"] = [100, 101], 102
    fit = ns.MTE("y ~ x + fe(group) | d ~ z", data).fit()
    assert fit.nobs == len(data) - 5
    notes = " ".join(fit.notes)
    assert "2 rows were dropped as singletons" in notes and "3 rows were dropped in groups of fe(group)" in notes
    assert "rows a group" in notes and "Remedy: larger groups" in notes
    with pytest.warns(ns.NonsepWarning, match="5 rows have a level with no fixed effect"):
        assert fit.predict(data).isna().sum() == 5
    assert not fit.bootstrap(5, seed=0).effects().bse.isna().any()


def test_a_short_panel_is_warned_of():
    c, (z, e, u) = np.arange(4000) // 4, np.random.default_rng(0).standard_normal((3, 4000))
    data = {"y": (0.5 + 0.2 * e) * (z + e) + 0.5 * u, "x": z + e, "z": z, "c": c}
    with pytest.warns(ns.AssumptionWarning, match="about 25% too small"):
        ns.ControlFunction("y ~ x + fe(c) + cf(v) + cf(v):x | x ~ z", data, cluster="c").fit()


def test_dummies_nested_in_clusters_point_to_fe():
    data = frame(600).assign(person=np.arange(600) // 2)
    dummies, absorbed = (ns.GAM(f"y ~ x + {term}(person)", data, cluster="person").fit() for term in ("C", "fe"))
    assert "41% larger than with fe(person)" in " ".join(dummies.notes)
    assert dummies.bse["x"] / absorbed.bse["x"] == pytest.approx(1.41, abs=0.006)


def test_fixests_spelling():
    data = frame()
    a, b = (ns.IV(f, data).fit() for f in ("y ~ x | k + g^dummy | t ~ z", "y ~ t + x + fe(k) + fe(g:dummy) | t ~ z"))
    same(a, b, 1e-9)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ fe(k):x | t ~ z", "multiplies nothing"),
        ("y ~ fe(s(k)) | t ~ z", "categories alone"),
        ("y ~ x | t ~ z + fe(k)", "before the bar"),
        ("y ~ common(fe(k)) | t ~ z", "no meaning"),
        ("y ~ loo(k) | t ~ z", "after the bar"),
        ("y ~ x | t ~ loo(k):x", "stands alone"),
        ("y ~ x | t ~ loo(k, g)", "one set of categories"),
        ("y ~ x | t + d ~ loo(k)", "one regressor"),
        ("y ~ fe(k) | t ~ loo(k)", "already span"),
        ("y ~ fe(x:z) | t ~ z", "no rows to fit"),
    ],
)
def test_misuse_is_refused_by_name(formula, message):
    with pytest.raises(ns.NonsepError, match=message):
        ns.IV(formula, frame(100)).fit()


@every_model
def test_two_way_clusters_add_and_subtract_one_way_covariances(name):
    data = frame(2000).assign(other=np.arange(2000) % 60).assign(both=lambda d: 100 * d["group"] + d["other"])
    options = {"smoothing": "rows"} if name in ("GAM", "ControlFunction", "MTE") else {}
    fits = [
        model(name, data, cluster=c).fit(checks=False, **options)
        for c in (["group", "other"], "group", "other", "both")
    ]
    label = fits[0].params.index[-1]
    two_way, a, b, both = (fit.cov_params().loc[label, label] for fit in fits)
    cells = data["both"].nunique()
    assert two_way == pytest.approx(a + b - both * (1 - 1 / cells) * 60 / 59, rel=1e-7)
    assert "by group and other (60 and 60 clusters)" in " ".join(fits[0].summary().notes)
    with pytest.raises(ns.NonsepError, match="Cluster one way"):
        fits[0].bootstrap(5)


def test_three_way_clusters_add_back_the_intersection_of_all_three():
    """Cameron, Gelbach and Miller's sum by hand, with the small-sample factor of the way with the fewest clusters."""
    data = frame(2000).assign(a=np.arange(2000) % 31, b=np.arange(2000) % 37)
    peer = smf.ols("y ~ t + x", data).fit()
    influence = pd.DataFrame(peer.model.exog @ peer.normalized_cov_params.to_numpy()).mul(peer.resid, axis=0)

    def one_way(*ways):
        sums = influence.groupby([data[way] for way in ways]).sum().to_numpy()
        return sums.T @ sums

    singles = one_way("a") + one_way("b") + one_way("group")
    pairs = one_way("a", "b") + one_way("a", "group") + one_way("b", "group")
    expected = (singles - pairs + one_way("a", "b", "group")) * (31 / 30) * (1999 / 1997)
    fit = ns.GAM("y ~ t + x", data, cluster=["a", "b", "group"]).fit()
    assert_allclose(fit.cov_params(), expected, rtol=1e-7)


def test_an_indefinite_covariance_is_repaired_with_a_note():
    fit = ns.GAM("y ~ x + C(k)", frame(), cluster=["k", "g"]).fit()
    assert np.linalg.eigvalsh(fit.cov_params()).min() > -1e-12
    assert "not positive semidefinite" in " ".join(fit.summary().notes)
    assert "not positive semidefinite" in " ".join(ns.summary_col([fit]).notes)


@pytest.mark.parametrize("name", ["GAM", "IV"])
def test_singletons_that_are_kept_change_no_estimate(name):
    formula = {"GAM": "y ~ x + {}", "IV": "y ~ {} | t ~ z"}
    data, label = frame(600).assign(unit=lambda d: np.r_[np.arange(560) // 8, 100:140]), "x" if name == "GAM" else "t"
    kept, dropped, dummies = (
        getattr(ns, name)(formula[name].format(term), data, singletons=singletons).fit()
        for term, singletons in (("fe(unit)", "keep"), ("fe(unit)", "drop"), ("C(unit)", "drop"))
    )
    assert (kept.nobs, dropped.nobs) == (600, 560)
    assert kept.params[label] == pytest.approx(dropped.params[label])
    assert kept.bse[label] == pytest.approx(dummies.bse[label])
    assert kept.bootstrap(30, seed=0).bse[label] == pytest.approx(kept.bse[label], rel=0.5)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("MTE", "y ~ fe(k) | d ~ z", {}),
        ("IV", "y ~ fe(g) | t ~ loo(k)", {}),
        ("ControlFunction", "y ~ t + fe(g) + cf(v) | t ~ z", {}),
        ("GAM", "y ~ s(x) + fe(g)", {}),
        ("GAM", "k ~ x + fe(g)", {"family": "poisson"}),
    ],
)
def test_singletons_cannot_be_kept_where_they_would_distort_the_fit(name, formula, options):
    with pytest.raises(ns.NonsepError, match="singletons='keep' is for"):
        getattr(ns, name)(formula, frame(), singletons="keep", **options)


@settings(max_examples=15)
@given(st.integers(0, 100))
@example(7)
@example(34)
def test_a_two_way_error_is_positive_and_the_same_in_any_table(seed):
    rng = np.random.default_rng(seed)
    (a, b), (x, _, _, noise) = (rng.integers(0, 6, 300) for _ in "ab"), (rng.normal(size=300) for _ in range(4))
    data, formula = {"a": a, "b": b, "x": x, "y": np.sin(2 * x) + noise}, "y ~ x + I(x**2) + I(x**3)"
    fit, by_a, by_b, by_cell = (
        ns.GAM(formula, data, cluster=c).fit(checks=False) for c in (["a", "b"], "a", "b", 6 * a + b)
    )
    first, second, cells = (results.ate([-1]).bse.item() ** 2 for results in (by_a, by_b, by_cell))
    two_way = first + second - cells * (35 / 36) * (6 / 5)
    table = fit.ate([-1, 0, 1])
    assert_allclose(
        [fit.ate([-1]).bse.item(), table.bse.iloc[0]], np.sqrt(two_way if two_way > 0 else max(first, second))
    )
    assert np.linalg.eigvalsh(table.cov_params()).min() > -1e-12
    assert ns.difference(fit.ate([0]), fit.ate([0.5])).bse.item() > 0


def test_the_jackknife_refits_without_each_cluster():
    data = frame(400).assign(group=lambda d: d["group"] % 15)
    for make in (
        lambda d, **o: ns.IV("y ~ x + fe(k) | t ~ z", d, **o),
        lambda d, **o: ns.IV("y ~ x | t ~ loo(k) + z", d, **o),
        lambda d, **o: ns.MTE("y ~ x | d ~ z", d, **o),
    ):
        options = {"method": "polynomial"} if isinstance(make(data), ns.MTE) else {}
        fit = make(data, cluster="group").fit(cov_type="jackknife", **options)
        changes = [make(data[data["group"] != g]).fit(checks=False, **options).params - fit.params for g in range(15)]
        assert_allclose(fit.bse, np.sqrt((np.array(changes) ** 2).sum(axis=0) * 14 / 15), rtol=1e-5)
        assert fit.cov_type == "jackknife" and fit.use_t


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ControlFunction", {}),
        ("GAM", {"method": "series"}),
        ("MTE", {}),
        ("MTE", {"method": "local"}),
        ("ExtendedRoy", {"choice": "probit"}),
    ],
)
def test_with_even_clusters_the_jackknife_is_near_the_sandwich(name, options):
    made = model(name, frame(3000).assign(group=lambda d: d["group"] % 30), cluster="group")
    ratio = (
        headline(made.fit(cov_type="jackknife", checks=False, **options)).bse
        / headline(made.fit(checks=False, **options)).bse
    )
    assert 0.8 < ratio.min() <= ratio.max() < 1.5


@pytest.mark.parametrize("others", ["fe(k)", "C(k)"])
def test_a_smooth_that_the_effects_span_has_no_test(others):
    fit = ns.GAM(f"y ~ s(t) + t + s(k) + {others}", frame()).fit()
    for results in (fit, fit.bootstrap(10, seed=0)):
        assert results.smooth_terms["pvalue"].isna().to_dict() == {"s(t)": False, "s(k)": True}


@ignore_cautions
@pytest.mark.parametrize("effects", ["fe(k)", "C(k)", "x:size + fe(k)"])
def test_a_covariate_that_the_effects_span_has_no_marginal_effect(effects):
    data = frame(2500).assign(size=lambda d: np.exp(-d["k"]))
    fit = ns.MTE(f"y ~ x + {effects} + size | d ~ z", data).fit(checks=False)
    found = fit.first_stage.marginal_effects()
    assert {"x", "z"} <= set(found.params.index)
    assert "size" not in found.params
    assert (found.bse > 0).all()
    assert "unidentified" in found.summary().as_text()
