"""Summaries lead with the answer and fold many controls, and `summary_col` can lead with the same effects."""

import copy
from functools import cache

import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nonsep as ns

pytestmark = pytest.mark.filterwarnings("ignore::nonsep.NonsepWarning")

CONTROLS = [f"w{i}" for i in range(12)]
W = " + ".join(CONTROLS)


@cache
def sample():
    rng = np.random.default_rng(0)
    data = ns.datasets.extended_roy(1500, seed=1).data
    n = len(data)
    data = data.assign(**{name: rng.normal(size=n) for name in [*CONTROLS, "z", "z2"]}, judge=rng.integers(0, 70, n))
    return data.assign(e=data.z + rng.normal(size=n), e2=data.z2 + rng.normal(size=n))


# Each has its model, its formula, and the heading and first row of the block under the summary's head.
MODELS = {
    "IV": (ns.IV, f"y ~ {W} | e ~ z", "", "e"),
    "two regressors": (ns.IV, f"y ~ {W} | e + e2 ~ z + z2", "", "e"),
    "ControlFunction": (ns.ControlFunction, f"y ~ {W} + s(e) + cf(v) | e ~ z", "Effects", "Average, slope in e"),
    "MTE": (ns.MTE, f"y ~ {W} | d ~ x1", "Effects", "ATE"),
    "SampleSelection": (ns.SampleSelection, f"y ~ {W} | d ~ x1", "Outcome", "w0"),
    "ExtendedRoy": (ns.ExtendedRoy, f"y ~ sector1(x1) + sector0(x2) + {W} | d ~ 1", "Non-pecuniary", "Intercept"),
}


@cache
def fitted(name):
    model, formula, *_ = MODELS[name]
    return model(formula, sample()).fit(checks=False)


def row_labels(table):
    return [row[0] for block in table.tables for row in block.data]


@pytest.mark.parametrize("name", MODELS)
def test_a_summary_leads_with_the_answer_and_folds_the_controls(name):
    results = fitted(name)
    folded, whole = results.summary(), results.summary(all_coefficients=True)
    for table in (folded, whole):
        assert tuple(row[0] for row in table.tables[1].data[:2]) == MODELS[name][2:]
        assert table.to_frame().index.equals(results.params.index)
    assert row_labels(folded).count("w5") == (name in ("SampleSelection", "ExtendedRoy"))
    assert row_labels(whole).count("w5") == sum(label.endswith("w5") for label in results.params.index)
    assert "the controls w0, w1, w2 and 9 more." in folded.notes[0]
    assert "Not shown" in folded.as_latex()
    assert "coefficients=" not in folded.as_latex()
    assert "Not shown" not in whole.as_text()


@pytest.mark.parametrize(
    ("name", "instruments"),
    [
        ("IV", ["z"]),
        ("two regressors", ["z", "z2"]),
        ("ControlFunction", ["z"]),
        ("MTE", ["x1"]),
        ("ExtendedRoy", ["x1", "x2"]),
    ],
)
def test_a_first_stage_keeps_its_instruments(name, instruments):
    first_stage = fitted(name).first_stage
    assert sorted(row[0] for row in first_stage.summary().tables[1].data[1:]) == instruments
    assert "w5" in row_labels(first_stage.summary(all_coefficients=True))


def test_many_dummies_are_shown_where_they_are_the_point_or_are_asked_for():
    first_stage = ns.IV("y ~ w0 | e ~ C(judge)", sample()).fit(checks=False).first_stage
    assert "C(judge)[T.69]" in row_labels(first_stage.summary())
    plain = ns.GAM(f"y ~ C(judge) + {W}", sample()).fit(checks=False)
    assert row_labels(plain.summary())[-2:] == ["w11", "C(judge) (69 columns, in params)"]
    assert "C(judge)[T.69]" in row_labels(plain.summary(all_coefficients=True))


def test_terms_in_the_endogenous_regressor_are_never_folded():
    results = ns.ControlFunction(f"y ~ {W} + e + e:w0 + cf(v, degree=1) | e ~ z", sample()).fit(checks=False)
    shown = {row[0] for row in results.summary().tables[2].data[1:]}
    assert shown == set(results.params.index) - {"Intercept", *CONTROLS}


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(8, 12))
def test_printed_rows_are_the_coefficients_that_they_name(count):
    results = ns.IV(f"y ~ {' + '.join(CONTROLS[:count])} | e ~ z", sample()).fit(checks=False)
    rows = results.summary().tables[1].data[1:]
    assert len(rows) == (count + 2 if count <= 10 else 1)
    for label, estimate, std_err, *_ in rows:
        assert_allclose([float(estimate), float(std_err)], [results.params[label], results.bse[label]], atol=6e-4)


def test_without_rows_the_default_summary_stays_and_effects_are_refused():
    for name in ("MTE", "ControlFunction"):
        results = copy.copy(fitted(name))
        text = results.summary().as_text()
        results.remove_data()
        assert results.summary(all_coefficients=False).as_text() == text
        with pytest.raises(ns.NonsepError, match="remove_data"):
            results.summary(all_coefficients=True)
        with pytest.raises(ns.NonsepError, match="remove_data"):
            ns.summary_col([results], effects=True)


@pytest.mark.parametrize("interval", [None, "conventional", "undersmoothed"])
def test_a_comparison_leads_with_each_fits_effects(interval):
    ols = smf.ols("y ~ e + d", sample()).fit()
    fits = {"OLS": ols, "IV": fitted("IV"), "CF": fitted("ControlFunction"), "MTE": fitted("MTE")}
    table, plain = (ns.summary_col(fits, effects=effects, interval=interval) for effects in (True, False))
    frame = table.to_frame()
    assert row_labels(table)[1] == "Average, slope in e"
    assert frame.tail(len(plain.to_frame())).equals(plain.to_frame())
    assert table.tables[0].data[-3:] == plain.tables[0].data[-3:]
    assert frame.loc["ATE", ["OLS", "IV", "CF"]].isna().all(axis=None)
    columns = ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"]
    for key, row in fits["MTE"].effects().summary_frame(interval=interval)[columns].iterrows():
        assert_allclose(frame.loc[key, "MTE"], row)
    average = fits["CF"].average_effect(step=None).summary_frame(interval=interval)
    assert_allclose(frame.loc["Average, slope in e", "CF"], average[columns].iloc[0])
    assert ("The effects' errors also allow" in " ".join(table.notes)) == (interval is None)


def test_compared_effects_keep_their_daggers_and_legend():
    results = ns.MTE("y ~ w0 | d ~ I(x1 > x1.median())", sample()).fit(checks=False)
    table = ns.summary_col([results], effects=True, keep=["ATE", "OLS"])
    assert [row[1].endswith("†") for row in table.tables[0].data[1:4:2]] == [True, False]
    assert "† Extrapolated" in table.as_markdown()


def test_an_effect_may_not_share_a_row_with_a_coefficient():
    ols = smf.ols("y ~ IV", sample().assign(IV=sample().z)).fit()
    with pytest.raises(ns.NonsepError, match="'IV' names both an effect and a coefficient"):
        ns.summary_col([ols, fitted("MTE")], effects=True)


def test_a_contrast_carries_its_fits_footer():
    assert "Observations" in row_labels(ns.summary_col([fitted("IV").t_test("e = 0")]))
