"""Each column of `summary_col` is described by name and by meaning, and tests and bounds have their places in it."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import nonsep as ns
from tests.helpers import frame, ignore_cautions

pytestmark = ignore_cautions
DATA = frame()


def rows(table):
    return [[cell.lstrip("'") for cell in row] for row in csv.reader(io.StringIO(table.as_csv()))]


def row(table, label, below=0):
    cells = rows(table)
    return cells[[line[0] for line in cells].index(label) + below][1:]


def gam(formula, data=DATA):
    return ns.GAM(formula, data).fit(checks=False)


def test_a_series_or_dict_is_matched_by_name():
    fits = dict.fromkeys(["male", "female"], gam("y ~ x"))
    for entries in ({"female": 10, "male": 20}, pd.Series({"female": 10, "male": 20, "other": 0}), pd.Series([20, 10])):
        for names in (None, ["Men", "Women"]):
            assert row(ns.summary_col(fits, model_names=names, footer={"Mean": entries}), "Mean") == ["20", "10"]
    assert row(ns.summary_col(fits, footer={"Mean": {"female": 10}}), "Mean") == ["", "10"]
    assert row(ns.summary_col(fits, model_names={"female": "Women", "male": "Men"}), "") == ["Men", "Women"]
    by_dummy = {1: fits["male"], 0: fits["female"]}
    assert row(ns.summary_col(by_dummy, footer={"Mean": pd.Series([10, 20])}), "Mean") == ["20", "10"]
    with pytest.raises(ns.NonsepError, match="entries for f, m, but the columns are male, female"):
        ns.summary_col(fits, footer={"Mean": {"f": 10, "m": 20}})


def test_effects_count_however_they_are_written():
    fits = [gam(f"y ~ x + {term}") for term in ("fe(group)", "C(group)", "fe(group:g)", "g", "t:C(group)")]
    fits.append(smf.ols("y ~ x + C(group, Sum)", DATA).fit())
    assert row(ns.summary_col(fits, keep=["x"]), "fe(group)") == ["Yes", "Yes", "Yes", "No", "No", "Yes"]
    assert row(ns.summary_col(fits[:4]), "C(group)") == ["Yes", "Yes", "Yes", "No"]
    effects = [fit.ate([0], of="x") for fit in (fits[0], fits[1], fits[3])]
    assert row(ns.summary_col(effects), "fe(group)") == ["Yes", "Yes", "No"]


def test_a_stacked_column_shows_every_sample_size():
    small, large = gam("y ~ x", DATA.head(300)), gam("y ~ x + t")
    assert row(ns.summary_col([[small, large.ate([0], of="t")]]), "Observations") == [f"300 / {len(DATA):,}"]
    assert row(ns.summary_col([[small, small.ate([0], of="x")]]), "Observations") == ["300"]


@pytest.mark.parametrize("fit", [gam, lambda formula, data: smf.ols(formula, data).fit()])
def test_different_bases_are_named(fit):
    whole, no_a, no_c = (fit("y ~ x + g", DATA[DATA["g"] != level]) for level in ("", "a", "c"))
    assert {"(1): The base level of g is a.", "(2): The base level of g is b."} < {*ns.summary_col([whole, no_a]).notes}
    assert "base" not in ns.summary_col([whole, no_c]).as_text() + ns.summary_col([whole, no_a], keep="x").as_text()


def test_two_spellings_of_an_interaction_share_a_row():
    fits = [gam("y ~ x*g"), smf.ols("y ~ g*x", DATA).fit()]
    for name in ("x:g", "g:x"):
        table = ns.summary_col(fits, keep=name, labels={"g[T.b]:x": "Gap"}, stars=False, digits=3)
        assert row(table, "Gap") == [f"{fits[1].params['g[T.b]:x']:.3f}"] * 2
    fits = [ns.MTE(f"y ~ {terms} | d ~ z", DATA).fit(method="two-step", checks=False) for terms in ("x*t", "t*x")]
    first, second = row(ns.summary_col(fits), "treated.x:t")
    assert first == second != ""


def test_a_dagger_note_names_its_column():
    curves = {name: gam("y ~ s(x)", DATA.head(n)).ate([50]) for name, n in (("Few", 50), ("Many", 500))}
    assert [note.split(":")[0] for note in ns.summary_col(curves).notes if "†" in note] == ["Few", "Many"]


def test_the_wild_bootstraps_caveat_is_kept():
    fit = ns.ControlFunction("y ~ t + cf(v, degree=1) | t ~ z", DATA).fit(checks=False)
    wild = fit.bootstrap(19, kind="wild", seed=0)
    table = ns.summary_col({"Analytic": fit.ate([0]), "Wild": wild.ate([0])})
    assert any(note.startswith("Wild: ") and "too small" in note for note in table.notes)
    assert table.as_latex().count("too small") == wild.ate([0]).as_latex().count("too small") == 1


def test_no_raw_python_shows():
    fit, key = gam("y ~ x"), (np.int64(11), np.str_("a"))
    table = ns.summary_col({key: fit}, labels={"x": key}, footer={key: [key]}, notes=[key])
    assert "np." not in table.as_text()
    assert table.as_text().count("11, a") == 5
    assert ns.summary_col([fit], notes=False).notes == ()
    assert ns.summary_col([fit], notes=True).notes == ns.summary_col([fit]).notes != ()


def test_a_test_is_a_row():
    fit, ols = gam("y ~ x + t"), smf.ols("y ~ x + t", DATA).fit(cov_type="HC1")
    test, expected = fit.wald_test("x = 0.5"), ols.wald_test("x = 0.5", scalar=True)
    cells = [f"{expected.statistic:.3f}", f"[{expected.pvalue:.3f}]"]
    stacked = ns.summary_col([[fit.ate([1, 0], of="x"), test]], stars=False, digits=3)
    assert row(stacked, test.null) + row(stacked, test.null, 1) == cells
    assert [line[0] for line in rows(stacked)[:4]] == ["x", "0", "", "1"]
    assert stacked.to_frame().loc[(test.null, "test_statistic")].item() == pytest.approx(expected.statistic)
    options = {"footer": {"Test": [fit.wald_test("x = 0.5", scalar=False), None]}, "stars": False, "digits": 3}
    assert row(ns.summary_col([fit, ols], wide=True, **options), "Test") == [*cells, "", ""]
    footer = ns.summary_col([fit, ols], **options)
    assert row(footer, "Test", 1) == [cells[1], ""]
    assert all(
        "Tests show chi-squared statistics, with p-values in brackets" in table.as_latex()
        for table in (stacked, footer)
    )


def test_roy_tables_are_columns(roy):
    tables = {"All": roy.returns_quantiles(alpha=0.1), "Treated": roy.returns_quantiles(treated=True, alpha=0.1)}
    table = ns.summary_col(tables, digits=3)
    medians = [bounds.loc[0.5] for bounds in tables.values()]
    assert row(table, "0.5") == [f"[{median.lower:.3f}, {median.upper:.3f}]" for median in medians]
    assert row(table, "0.5", 1) == [f"({median.ci_lower:.3f}, {median.ci_upper:.3f})" for median in medians]
    assert row(table, "Observations") == [str(roy.nobs)] * 2
    assert "90% intervals" in table.as_markdown()
    assert "uniform band" in ns.summary_col([roy.returns_cdf([0, 1], uniform=True).iloc[:1]]).as_latex()
    assert row(ns.summary_col([roy.participation(0)]), "Baseline")
    with pytest.raises(ns.NonsepError, match="already has its intervals"):
        ns.summary_col(tables, alpha=0.2)
    with pytest.raises(ns.NonsepError, match="must be of bounds"):
        ns.summary_col([tables["All"][["lower"]]])
