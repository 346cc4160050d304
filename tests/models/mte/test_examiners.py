"""The test of examiners' mean outcomes against the fitted curve. benchmarks/examiner_fit.py measures its size."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose

import nonsep as ns
from nonsep.formula import dask_sample
from nonsep.models.base.checks import CHECK_LEVEL
from nonsep.models.mte.examiners import _in_other_cells, _off_the_curve, examiner_fit_test
from tests.helpers import ignore_cautions, seeds

pytestmark = ignore_cautions
LOO = "y ~ 1 | d ~ loo(judge)"


def cases(seed=0, judges=40, each=50, slope=2.0, direct=0.0):
    rng = np.random.default_rng(seed)
    n = judges * each
    judge, u = rng.integers(judges, size=n), rng.random(n)
    d = u < rng.uniform(0.15, 0.75, judges)[judge]
    y = d * (0.5 - slope * (u - 0.5)) - 0.5 * u + rng.normal(0, 0.4, n) + rng.normal(0, direct, judges)[judge]
    data = pd.DataFrame({"y": y, "d": d, "judge": judge, "court": judge // 2, "x": rng.standard_normal(n)})
    return data.assign(w=rng.integers(1, 4, n) * 1.0, day=rng.integers(30, size=n), year=rng.integers(2, size=n))


def result(data, formula=LOO, fit=None, **options):
    return examiner_fit_test(ns.MTE(formula, data, **options).fit(checks=False, **fit or {})._fit)


def z_score(test):
    return (test.statistic - test.df) / np.sqrt(2 * test.df)


def test_with_a_flat_curve_it_is_close_to_limls_overidentification_statistic():
    data = cases(slope=0, each=400, direct=0.02)
    both = data[["y", "d"]].astype(float)
    means = both.groupby(data.judge).transform("mean")
    between, within = (means - both.mean()).to_numpy(), (both - means).to_numpy()
    liml = len(data) * np.linalg.eigvals(np.linalg.solve(within.T @ within, between.T @ between)).min()
    test = result(data, fit={"method": "polynomial", "degree": 1})
    assert test.df == pytest.approx(38, rel=0.05)
    assert test.statistic == pytest.approx(liml, rel=0.05)


@pytest.mark.parametrize(
    ("formula", "design", "options"),
    [
        (LOO, {"judges": 500, "each": 6}, {}),
        ("y ~ x + common(fe(court)) | d ~ loo(judge)", {"judges": 100, "each": 30}, {"weights": "w"}),
        ("y ~ 1 | d ~ C(judge)", {"judges": 20, "each": 80, "slope": 4}, {"cluster": "day"}),
    ],
)
def test_under_the_null_the_statistic_is_centred(formula, design, options):
    scores = [z_score(result(cases(seed, **design), formula, **options)) for seed in range(10)]
    assert -1.5 < np.mean(scores) < 0.7
    assert max(scores) < 3


def test_shocks_to_an_examiners_clusters_are_not_taken_for_misfit():
    data = cases().assign(docket=lambda d: 5 * d.judge + d.day % 5)
    data["y"] += np.random.default_rng(1).normal(0, 0.5, 200)[data.docket]
    assert result(data).pvalue < 1e-6
    assert result(data, cluster="docket").pvalue > 0.05


@pytest.mark.parametrize(
    ("instrument", "fit"),
    [
        ("loo(judge)", {"method": "local"}),
        ("s(loo(judge)) + x", {"method": "normal"}),
        ("C(judge)", {"approach": "liv", "trim": 0.21}),
        ("C(court) * C(odd)", {}),
    ],
)
def test_examiners_who_move_outcomes_directly_are_found_in_most_samples(instrument, fit):
    samples = (cases(seed, judges=20, each=60, direct=0.3).eval("odd = judge % 2") for seed in range(5))
    assert np.median([result(data, f"y ~ 1 | d ~ {instrument}", fit).pvalue for data in samples]) < CHECK_LEVEL


def test_the_residual_of_a_quadratic_curve_has_no_bias_from_noisy_scores():
    """Summed over an examiner's cases, it is Y less the estimate of K(P) that is unbiased for any number of cases."""
    data = cases(judges=100, each=8).groupby("judge").filter(lambda rows: len(rows) > 2)
    res = ns.MTE(LOO, data).fit(checks=False, method="polynomial", degree=1)
    at_zero, at_one = res.mte([0.0, 1.0]).params
    judge = np.unique(data.judge, return_inverse=True)[1]
    count, treated = np.bincount(judge), np.bincount(judge, data.d)
    curve = at_zero * treated + (at_one - at_zero) / 2 * treated * (treated - 1) / (count - 1)
    residuals = _off_the_curve(res._fit, judge, np.arange(len(data)), judge)
    assert_allclose(np.bincount(judge, residuals), np.bincount(judge, data.y) - curve, atol=1e-8)


@pytest.mark.parametrize("each", [30, 900])
def test_a_curve_that_varies_with_a_covariate_is_each_persons_own(each):
    """Each group has its own judges and a curve of its own, so that pooling the curves would not fit."""
    data = pd.concat([cases(k, 10, each, slope).assign(kind=k) for k, slope in enumerate((6, -6))], ignore_index=True)
    data["judge"] += 10 * data.kind
    model = ns.MTE("y ~ kind | d ~ C(judge)", data)
    res = model.fit(checks=False, method="polynomial", degree=1, varying="kind")
    at_zero, at_one = res.mte([0.0, 1.0], at={"kind": [0, 1]}).params.to_numpy().reshape(2, 2)[data.kind].T
    judge = data.judge.to_numpy()
    share, count = (data.d.groupby(judge).transform(how) for how in ("mean", "size"))
    squared = (share**2 * count - share) / (count - 1) if each == 30 else share**2
    expected = data.y - at_zero * share - (at_one - at_zero) / 2 * squared
    residuals = _off_the_curve(res._fit, judge, np.arange(len(data)), judge)
    assert_allclose(np.bincount(judge, residuals), np.bincount(judge, expected), atol=1e-3)
    assert examiner_fit_test(res._fit).pvalue > CHECK_LEVEL


@settings(max_examples=3, deadline=None, derandomize=True)
@given(seeds)
def test_it_ignores_order_labels_and_units(seed):
    data, formula = cases(seed), "y ~ x + common(fe(year)) | d ~ loo(judge)"
    other = data.sample(frac=1, random_state=0).assign(y=lambda d: 9 - 3 * d.y, judge=lambda d: d.judge.astype(str))
    a, b = (result(rows, formula, weights="w", cluster="day") for rows in (data, other.assign(w=7 * other.w)))
    assert_allclose([a.statistic, a.df], [b.statistic, b.df], rtol=1e-5)


def test_means_and_squares_over_other_cells():
    cells, values = np.array([0, 0, 1, 2, 3, 4]), np.array([1.0, 3, 5, 7, 2, 2])
    mean, square = _in_other_cells(np.array([1.0, 1, 1, 3, 1, 1]), values, cells, np.array([0, 0, 0, 1, 1]))
    assert_allclose(mean, [6.5, 6.5, 5, 3, 0, 0])
    assert_allclose(square, [35, 35, 14, 10, 0, 0])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 1 | d ~ x", {}),
        ("y ~ 1 | d ~ C(judge % 4)", {}),
        ("y ~ 1 | d ~ C(court) + C(day)", {}),
        (LOO, {"cluster": "judge"}),
        (LOO, {"cluster": "court"}),
        (LOO, {"cluster": ["day", "year"]}),
    ],
)
def test_there_is_no_test_without_examiners_to_compare(formula, options):
    data = cases().assign(x=lambda d: d.x + d.d)
    assert result(data, formula, {"method": "two-step"}, **options) is None


@pytest.mark.filterwarnings("error:.*must collect")
def test_partitions_are_not_collected(monkeypatch):
    monkeypatch.setattr(dask_sample, "DASK_PREVIEW_ROWS", 500)
    with dask.config.set(scheduler="synchronous"):
        assert result(dd.from_pandas(cases(judges=10, each=150), npartitions=2), "y ~ 1 | d ~ C(judge)") is None
