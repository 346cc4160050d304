"""Splines with a penalized step at each value, and the test of whether a spline needs them."""

import pickle
from functools import cache

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import nonsep as ns
from nonsep.formula import dask_sample
from nonsep.models.gam import steps
from nonsep.models.gam.steps import ValueScores, steps_pvalues
from nonsep.splines.bases import cubic_regression
from nonsep.stages import pairs_bootstrap
from tests.helpers import frame, ignore_cautions

pytestmark = ignore_cautions
STEPPED = "y ~ s(x, steps=True) + w"
CONTROLLED = STEPPED + " + cf(v) + cf(v):x | x ~ z"
VALUES = np.arange(14.0)


def sample(seed=0, jump=0.6, n=1500):
    rng = np.random.default_rng(seed)
    z, v, w, noise = rng.standard_normal((4, n))
    x = np.clip(np.round(6.5 + 2 * z + 2.5 * v), 0, 13)
    firm = rng.integers(50, size=n)
    index = 0.015 * (x - 6) ** 2 + jump * (x >= 8) + 0.3 * w
    y = index + np.where(x % 3, 0.3, 0.7) * noise
    return pd.DataFrame({"y": y, "x": x, "z": z, "w": w, "firm": firm, "count": rng.poisson(3 * np.exp(index))}).assign(
        weight=1.0 + firm % 3
    )


@cache
def fitted(formula=STEPPED):
    return (ns.ControlFunction if "|" in formula else ns.GAM)(formula, sample()).fit(method="reml")


def pvalue(data, formula="y ~ s(x) + w", checks=False, **options):
    (found,) = steps_pvalues(ns.GAM(formula, data, **options).fit(checks=checks)._fit).values()
    return found


def test_the_fit_is_a_spline_and_a_ridge_on_the_steps():
    data, results = sample(), fitted()
    knots = np.linspace(0, 13, 10)
    spline, grid = CubicSpline(knots, np.eye(10), bc_type="natural"), np.linspace(0, 13, 20001)
    roughness = spline(grid, 2).T @ spline(grid, 2)
    # A smoothing parameter is in mgcv's units.
    roughness *= np.abs(spline(VALUES)).sum(axis=1).max() ** 2 / np.linalg.norm(roughness, 1)
    (curve_sp, steps_sp), *_ = results._fit.regression.fit.smoothing_parameters.values()
    X = np.c_[spline(data["x"]), data["x"].to_numpy()[:, None] > VALUES[:-1], data["w"]]
    penalty = np.diag(np.r_[np.zeros(10), np.full(13, steps_sp), 0])
    penalty[:10, :10] = curve_sp * roughness
    hat = np.linalg.solve(X.T @ X + penalty, X.T)
    assert_allclose(results.fittedvalues, X @ hat @ data["y"], atol=1e-5)
    assert results._fit.edf == pytest.approx(np.trace(hat @ X), abs=1e-3)
    assert results.design_matrix().shape[1] == 2 + 10 + 13


@pytest.mark.parametrize(
    ("formula", "options", "method"),
    [
        (STEPPED, {}, "gcv"),
        (STEPPED + " + fe(firm)", {"weights": "weight", "cluster": "firm"}, "reml"),
        ("count ~ s(x, steps=True) + w", {"family": "poisson"}, "gcv"),
        (CONTROLLED, {}, "gcv"),
    ],
)
def test_a_jump_is_found(formula, options, method):
    results = (ns.ControlFunction if "|" in formula else ns.GAM)(formula, sample(), **options).fit(method=method)
    ate = results.ate([5, 6, 7, 8, 9], scale="link")
    truth = 0.015 * (2 * ate.index - 11) + 0.6 * (ate.index == 7)
    assert (np.abs(ate.params - truth) < 3 * ate.bse).all() and ate.bse.max() < 0.1
    assert results.test_smooth("s(x)").pvalue < 1e-6
    assert "penalized step" in str(results.summary())


def test_a_step_is_spread_over_its_interval_and_a_derivative_takes_both_sides():
    results = fitted(CONTROLLED)
    gains = results.ate(VALUES[:-1]).params.to_numpy()
    # The spline's own curvature is small beside the jump.
    assert_allclose(results.ate([7.25, 7.75], derivative=True).params, gains[7], atol=0.01)
    assert_allclose(results.ate([7], step=0.5).params, gains[7] / 2, atol=0.01)
    assert_allclose(results.ate(VALUES[1:-1], derivative=True).params, (gains[1:] + gains[:-1]) / 2, atol=0.01)
    assert_allclose(*results.ate([13, 20]).params)


def test_the_average_derivative_is_the_mean_of_those_at_each_value():
    results = fitted(STEPPED + " + cf(v) | x ~ z")
    shares = sample()["x"].value_counts(normalize=True).sort_index()
    assert_allclose(results.average_effect().params, shares @ results.ate(VALUES, derivative=True).params, rtol=1e-6)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.1, 5), min_size=2, max_size=29), st.integers(3, 10), st.sampled_from([50, 500]))
def test_the_basis_is_the_spline_beside_its_steps(gaps, size, points):
    values = np.cumsum([-3, *gaps])
    spline = cubic_regression(np.linspace(values[0], values[-1], size))
    x = np.r_[values, np.linspace(values[0] - 2, values[-1] + 2, points)]
    expected = np.vstack([spline.functions(x), np.clip((x - values[:-1, None]) / np.array(gaps)[:, None], 0, 1)])
    assert_allclose(spline.with_steps(values).functions(x), expected, atol=1e-8)


def test_draws_are_the_same_by_either_route_and_survive_a_pickle(monkeypatch):
    data = sample().assign(x=lambda d: np.sqrt(d["x"]))
    results = ns.ControlFunction(CONTROLLED, data).fit(checks=False)
    ordinary = pickle.loads(pickle.dumps(results.bootstrap(5, seed=0))).sate(step=0.1)
    monkeypatch.setattr(pairs_bootstrap, "MIN_ROWS_FOR_QUICK_REFITS", 0)
    assert_allclose(results.bootstrap(5, seed=0).sate(step=0.1).bse, ordinary.bse, rtol=1e-4)


def test_a_dask_frame_gives_the_same_fit_and_test(monkeypatch):
    monkeypatch.setattr(dask_sample, "DASK_PREVIEW_ROWS", 300)
    data = sample()
    data.loc[1400, "x"] = 15
    sources = (dd.from_pandas(data, npartitions=2), data)
    with dask.config.set(scheduler="synchronous"):
        assert_allclose(*(ns.GAM(STEPPED, source).fit().ate().summary_frame() for source in sources), atol=1e-6)
        assert_allclose(*(pvalue(source) for source in sources), rtol=1e-5)


def test_without_a_penalty_each_value_has_its_own_level():
    stepped, dummies = (ns.IV(f"y ~ {term} | t ~ z", frame()).fit() for term in ("s(k, steps=True)", "C(k)"))
    assert_allclose([stepped.params["t"], stepped.bse["t"]], [dummies.params["t"], dummies.bse["t"]])
    assert "unpenalized here" in str(stepped.summary())


def test_a_stepped_instrument_is_as_strong_as_its_dummies():
    fits = (
        ns.ControlFunction(f"y ~ t + cf(v) | t ~ {term} + z", frame()).fit() for term in ("s(k, steps=True)", "C(k)")
    )
    assert_allclose(*(results.first_stage.diagnostics[["f_stat", "instruments"]] for results in fits))


def test_a_check_of_another_basis_frees_each_value():
    fits = (ns.GAM(f"y ~ s(t) + {term}", frame()).fit() for term in ("s(k, steps=True)", "C(k)"))
    assert_allclose(*(results.check_basis()["pvalue"]["s(t)"] for results in fits), rtol=0.05)


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        (ns.GAM, "y ~ s(t, steps=True)", {}, "at most 30 values"),
        (ns.GAM, "y ~ s(k, steps=True)", {"method": "series"}, "method='series' has none"),
        (ns.GAM, "y ~ s(k, steps=True, by=g)", {}, "cannot go with by="),
        (ns.GAM, "y ~ s(k, steps=True, fx=True)", {}, "neither sp nor fx"),
        (ns.GAM, "y ~ s(k, steps=True, sp=1)", {}, "neither sp nor fx"),
        (ns.GAM, "y ~ s(k, steps=3)", {}, "True or False"),
        (ns.GAM, "y ~ te(k, t, steps=True)", {}, "Unknown option"),
        (ns.MTE, "y ~ s(k, steps=True) | d ~ z", {}, "needs a penalty"),
        (ns.SampleSelection, "y ~ s(k, steps=True) | d ~ z", {}, "needs a penalty"),
        (ns.ExtendedRoy, "y ~ s(k, steps=True) + sector1(t) | d ~ z", {}, "needs a penalty"),
    ],
)
def test_refusals(model, formula, options, message):
    with pytest.raises(ns.NonsepError, match=message):
        model(formula, frame()).fit(**options)


@pytest.mark.parametrize(
    ("others", "options"), [("w", {}), ("w", {"cluster": "firm"}), ("w + fe(firm)", {"weights": "weight"})]
)
def test_the_scores_are_those_of_a_dummy_for_each_value(others, options, monkeypatch):
    monkeypatch.setattr(steps, "MIN_SHARE_BETWEEN_VALUES", 2)
    data = sample()
    results = ns.GAM(f"y ~ s(x) + {others}", data, **options).fit(checks=False)
    scores = ValueScores.of(results._fit, results._fit.splines["s(x)"], VALUES)
    w = data["weight"] / data["weight"].mean() if "weights" in options else np.ones(len(data))
    formula = "dummy ~ " + others.replace("fe(", "C(")
    net = np.array([smf.wls(formula, data.assign(dummy=1.0 * (data["x"] == x)), weights=w).fit().resid for x in VALUES])
    assert_allclose(scores.score, net @ (w * data["y"]), atol=1e-6)
    assert_allclose(scores.gram, net * np.array(w) @ net.T, atol=1e-6)
    rows = pd.DataFrame((net * np.array(w * results.resid)).T)
    if "cluster" in options:
        cov = (sums := rows.groupby(data["firm"]).sum()).T @ sums * 50 / 49
    else:
        cov = rows.T @ rows * len(data) / results.df_resid
    assert np.linalg.norm(scores.cov - cov) < 1e-3 * np.linalg.norm(cov)


def test_the_shortcut_barely_moves_the_pvalue(monkeypatch):
    quick = pvalue(sample(jump=0.25))
    monkeypatch.setattr(steps, "MIN_SHARE_BETWEEN_VALUES", 2)
    assert 0 < abs(np.log(pvalue(sample(jump=0.25)) / quick)) < 0.05


def test_the_test_keeps_its_size_and_finds_a_jump():
    def with_cluster_effects(seed):
        data = sample(seed, jump=0).assign(firm=lambda d: 5 * d["x"] + d["firm"] % 5)
        return data.assign(
            y=data["y"] + 0.3 * np.random.default_rng(seed).standard_normal(70)[data["firm"].astype(int)]
        )

    assert np.mean([pvalue(sample(seed, jump=0)) < 0.2 for seed in range(40)]) <= 0.25
    assert np.mean([pvalue(with_cluster_effects(seed), cluster="firm") < 0.2 for seed in range(40)]) <= 0.25
    assert pvalue(with_cluster_effects(0)) < 0.01 or pvalue(with_cluster_effects(1)) < 0.01
    assert pvalue(sample()) < 1e-4 and pvalue(sample(), "count ~ s(x) + w", family="poisson") < 1e-4
    assert pvalue(sample(), "y ~ s(x) + w + I(x >= 8)") > 0.05


def test_a_basis_that_grew_or_has_a_knot_at_each_value_does_not_hide_a_jump():
    data = sample(n=6000)
    assert ns.GAM("y ~ s(x) + w", data).fit()._fit.sizes
    assert pvalue(data, checks=True) == pytest.approx(pvalue(data), abs=1e-8) and pvalue(data) < 1e-6
    assert pvalue(data[data["x"].between(4, 10)]) < 0.01


def test_only_plain_splines_of_discrete_regressors_of_interest_are_tested():
    def tested(formula, **options):
        results = (ns.ControlFunction if "|" in formula else ns.GAM)(formula, sample()).fit(checks=False, **options)
        return [call.label for call in steps_pvalues(results._fit)]

    assert tested("y ~ s(weight) + s(x) + cf(v) | x ~ z") == ["s(x)"]
    for formula in (STEPPED, "y ~ s(w)", "y ~ s(x, fx=True)", "y ~ s(x, by=w)", "y ~ x + w", "I(2 * x) ~ s(x)"):
        assert not tested(formula)
    assert not tested("y ~ s(x)", method="series")
