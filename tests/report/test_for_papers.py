"""Tests, terms, digits and notes as a paper's reader gets them."""

import pickle
import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import nonsep as ns
from nonsep.errors import FailedCheck, Legend
from nonsep.report.cells import format_pvalue, format_to_precision, shared_digits
from nonsep.report.notes import ColumnNote, ErrorNote, analyst_notes, reader_paragraph
from nonsep.report.wording import Wording
from tests.helpers import frame, ignore_cautions
from tests.tex import compiled, needs_tex

pytestmark = ignore_cautions
DATA = frame()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@cache
def control_function():
    return ns.ControlFunction("y ~ s(t) + x + g + cf(v) + cf(v):t | t ~ z + k", DATA).fit(checks=False)


@cache
def mte():
    return ns.MTE("y ~ x | d ~ z + t", DATA).fit(method="two-step", checks=False)


def cells(table):
    return table.tables[0].data


def stubs(table):
    return [row[0] for row in cells(table) if row[0]]


# Tests.


def test_details_have_plain_headings_and_even_digits():
    test = mte().test_monotonicity(p=[0.25, 0.3, 0.406])
    rows = [line.split(",") for line in test.as_csv().splitlines()]
    assert rows[:2] == [["", "Treated", "", "Untreated", ""], ["P", "Slope", "t", "Slope", "t"]]
    assert [row[0] for row in rows[2:5]] == ["0.250", "0.300", "0.406"]
    np.testing.assert_allclose(np.array(rows[2:5], dtype=float)[:, 1:], test.details, atol=0.0051)
    assert [row[-1] for row in rows[5:7]] == [f"{test.statistic:.3f}", format_pvalue(test.pvalue)]
    assert test.null in test.as_markdown()


@needs_tex
def test_a_test_fits_one_column_of_two(tmp_path, roy):
    tests = [mte().test_monotonicity(), mte().test_index_sufficiency("t"), roy.test_monotonicity()]
    tests += [control_function().test_overidentification(), ns.IV("y ~ x | t ~ z", DATA).fit().anderson_rubin()]
    text = compiled(tmp_path, *(test.as_latex(caption="A test") for test in tests), options="twocolumn")
    assert "Overfull" not in (tmp_path / "t.log").read_text("latin-1")
    assert "Anderson-Rubin set" in " ".join(text.split())


def test_rows_of_tests_have_short_names_and_say_which_statistic():
    fit, iv = control_function(), ns.IV("y ~ x | t ~ z + k", DATA).fit(checks=False)
    tests = [fit.test_endogeneity(), fit.test_sorting(), fit.test_linearity(), fit.test_overidentification()]
    table = ns.summary_col({"CF": tests, "IV": iv.test_overidentification()}, labels={"t": "Years"}, wide=True)
    assert stubs(table) == ["Exogeneity", "No sorting", "Linearity: Years", "Over-identification"]
    assert cells(table)[1][1:3] == ["Statistic", "p-value"]
    assert tests[-1].pvalue < 1e-4
    assert cells(table)[-1][2] == "[<0.001]"
    assert "F statistics (chi-squared for Over-identification in IV)" in table.notes[0]
    assert stubs(ns.summary_col([[mte().test_linearity(), mte().test_monotonicity()]])) == ["Flat MTE", "Monotonicity"]
    assert ns.summary_col([tests], stat=None).notes[0] == "Tests show F statistics."


@pytest.mark.parametrize(
    ("pvalue", "digits", "text"), [(0, 3, "<0.001"), (0.0006, 3, "0.001"), (0.004, 2, "<0.01"), (np.nan, 3, "")]
)
def test_a_pvalue_is_never_zero(pvalue, digits, text):
    assert format_pvalue(pvalue, digits) == text


# Terms.


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("s(age, k=5)", "Age (spline)"),
        ("te(age, x)", "Age and x (spline)"),
        ("s(age):g[a]", "Age (spline) × (g = a)"),
        ("C(year, Treatment(2000))[T.2001.0]", "year = 2001"),
        ("bins[T.(1, 2]]", "bins = (1, 2]"),
        ("I(age ** 2)", "Age²"),
        ("I(age - 1):x", "(age - 1) × x"),
        ("I(x > 0)[T.True]", "x > 0"),
        ("np.log(age)", "log(Age)"),
        ("cf(v):age", "Control function × Age"),
        ("cf(age, degree=2)[2]", "Control function for Age (power 2)"),
        ("fe(firm:age)", "firm × Age fixed effects"),
        ("treated: s(age)", "Treated: Age (spline)"),
        # These are not differences from a base level, so they are left alone.
        ("C(g, Sum)[S.a]", "C(g, Sum)[S.a]"),
        ("poly(age, 2)[1]", "poly(age, 2)[1]"),
        ("E[U1 - U0 | u]", "E[U1 - U0 | u]"),
    ],
)
def test_terms_in_words(term, words):
    assert Wording({"age": "Age"}, {"g": ["a", "b"]}).words(term) == words


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([*"()[]:,. =xs", "T.", "cf(", "fe(", "I(", " ** 2"])).map("".join))
def test_any_name_can_be_worded(name):
    assert isinstance(Wording({"x": ns.Latex("$x$")}).words(name), str)


def test_exports_hold_no_code_and_text_keeps_the_keys():
    fit = control_function()
    tables = [ns.summary_col([fit]), fit.summary(), fit.anova(), fit.wald_test_terms(), mte().summary()]
    for table in tables:
        body = table.as_markdown().split("Splines are not tested")[0].replace("\\", "")
        assert not re.search(r"\bs\(|cf\(|\[T\.|Pr\(|Resid\.|\(\)", body), body
    assert {"s(t)", "g[T.b]", "cf(v):t"} < set(stubs(tables[0]))
    assert pickle.loads(pickle.dumps(tables[0])).as_latex() == tables[0].as_latex()
    assert "Treated: x" in ns.summary_col([mte()]).as_latex()


def test_a_latex_label_stays_latex_inside_a_term():
    fit = ns.GAM("y ~ x:t_1", DATA.assign(t_1=DATA.t)).fit(checks=False)
    assert r"$x_i$ $\times$ t\_1" in ns.summary_col([fit], labels={"x": ns.Latex("$x_i$")}).as_latex()


def test_rows_that_would_read_alike_keep_their_keys():
    fits = [ns.GAM(f"y ~ {term}", DATA).fit(checks=False) for term in ("g", "C(g, Treatment('c'))")]
    assert "g = b" not in ns.summary_col(fits).as_latex()


def test_a_stacked_average_says_what_it_is():
    fit = control_function()
    by_step, by_slope = ([fit.ate([0, 1]), fit.average_effect(step=step)] for step in (1, None))
    assert stubs(ns.summary_col([by_slope], labels={"t": "Years"}))[:4] == ["Years", "0", "1", "Average derivative"]
    assert stubs(ns.summary_col([by_step]))[3] == "Average effect of a step of 1"
    assert stubs(ns.summary_col([by_step, by_slope]))[3] == "Average effect"
    assert "Average derivative: t" in stubs(ns.summary_col([[fit, fit.average_effect()]]))
    assert ns.summary_col([by_slope]).to_frame().loc[("t", "estimate")].item() == fit.average_effect().params.item()


# Digits.


def test_a_column_shares_its_digits_unless_its_units_differ():
    assert shared_digits([0.0082, 0.062, 0.24], 3) == [4, 4, 4]
    assert shared_digits([0.03, 0.4, 2.1, 0.00002, 2190, np.nan, 0, 1e-12], 3) == [3, 3, 3, 6, 0, None, None, None]


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(-4.9, 5), min_size=1, max_size=8), st.sampled_from([3, 4]))
def test_shared_digits_still_follow_each_standard_error(exponents, usual):
    std_errs = [10**exponent for exponent in exponents]
    for std_err, digits in zip(std_errs, shared_digits(std_errs, usual), strict=True):
        assert abs(round(std_err, digits) - std_err) <= 0.051 * std_err
        assert digits <= len(format_to_precision(std_err, std_err, usual).partition(".")[2]) + 1


def test_the_footer_ends_where_the_estimates_do():
    iv = ns.IV("y ~ x | t ~ z", DATA).fit(checks=False)
    table = ns.summary_col([iv], keep="t", footer={"Controls": True, "Mean": 43210.98})
    lines = table.as_text().splitlines()
    footer = lines[6 : lines.index(lines[0], 1)]
    assert {len(line) for line in footer} == {len(lines[3].rstrip("*"))}
    assert dict(cells(table))["First-stage F"] == f"{iv.first_stage.diagnostics['f_effective'].item():,.1f}"
    assert dict(cells(table))["Mean"] == "43,211"


# Notes.


def test_notes_on_standard_errors_share_a_sentence():
    headings = ["OLS", "A", "B"]
    notes = [
        ColumnNote.on(ErrorNote.saying(place="in parentheses"), [0, 1, 2], headings),
        ColumnNote.on(ErrorNote.saying("are robust"), [0, 1, 2], headings),
        ColumnNote.on(ErrorNote.saying("include the first stage"), [1, 2], headings),
        ColumnNote.on(ErrorNote.saying("allow for all bias", brief="allow for bias"), [1, 2], headings),
    ]
    opening = "Standard errors, in parentheses, are robust. In A and B they include the first stage and allow for"
    assert reader_paragraph(notes, str) == f"{opening} bias."
    assert analyst_notes(notes) == [f"{opening} all bias."]


def test_a_comparison_says_which_stages_the_errors_include():
    fits = control_function().nested()
    effects = {name: fits[name].ate([0]) for name in ("Uncorrected", "Sorting")}
    table = ns.summary_col(effects)
    for text in (table.as_text(), table.as_latex()):
        assert text.count("Standard errors") == 1
        assert "In Sorting they include the estimated first stage." in " ".join(text.split())
    assert "include the estimated propensity score" in ns.summary_col([mte().effects()]).as_latex()
    wild = control_function().bootstrap(9, kind="wild", seed=0)
    assert "include the estimated" not in ns.summary_col([wild]).as_latex()
    for gap in (effects["Uncorrected"] - effects["Sorting"], effects["Sorting"]):
        assert gap.as_markdown().split("\n\n")[-1] == (
            "Standard errors are robust to heteroskedasticity, include the estimated first stage and allow for "
            "smoothing bias.\n"
        )


def test_notes_that_differ_in_their_figures_are_printed_once():
    headings = ["A", "B", "C"]
    legends = [Legend(f"† Beyond the support, [0, {end}], so beware.", brief="† Beyond.") for end in (1, 2)]
    failures = [FailedCheck(f"It fails. Remedy: this. It moves by {size}.", brief="fault") for size in (3, 4)]
    notes = [ColumnNote.on(note, [i % 2], headings) for i, note in enumerate([*legends, *failures])]
    assert analyst_notes(notes) == [
        "A, B: † Beyond the support, [0, 1] in A; [0, 2] in B, so beware.",
        "A, B: It fails. Remedy: this. It moves by 3 in A. It moves by 4 in B.",
    ]


def test_a_star_and_its_meaning_stay_on_one_line():
    table = ns.summary_col([smf.ols("y ~ x", DATA).fit()])
    assert r"***~p~\textless{}~0.01" in table.as_latex()
    assert "***&#160;p&#160;&lt;&#160;0.01" in table.as_html()


# Labels and plots.


def test_describe_takes_labels_and_prints_dollars_whole():
    model = ns.MTE("y ~ x + g | d ~ z", DATA.assign(y=1e5 * DATA.y))
    table = model.describe(labels={"y": "Wage", "g": "Group", "d": "College"})
    assert cells(table)[0][1::2] == ["College = 1", "College = 0"]
    assert cells(table)[2][:2] == ["Wage", f"{1e5 * DATA.y[DATA.d == 1].mean():.0f}"]
    assert "Group = a" in stubs(table)
    assert table.to_frame().equals(model.describe().to_frame())


def test_an_overview_takes_labels(roy):
    figure = control_function().plot(labels={"t": "Years", "v": "Residual", "cf(v)": ns.Latex(r"$\lambda$")})
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in figure.axes] == [
        ("Years", "Years (spline)"),
        ("Residual", r"$\lambda$"),
        ("Residual", r"$\lambda$ $\times$ Years"),
    ]
    (ax,) = ns.GAM("y ~ x + g", DATA).fit(checks=False).plot(labels={"x": "Age"}).axes
    assert {text.get_text() for text in ax.get_yticklabels()} == {"Intercept", "Age", "g = b", "g = c"}
    axes = mte().plot(labels={"u": "Resistance", "Treated": "College"}).axes
    assert axes[0].get_xlabel() == "Resistance"
    assert axes[3].get_legend().get_texts()[0].get_text() == "College"
    assert roy.plot(labels={"People": "Men"}).axes[3].get_ylabel() == "Men"


def test_a_band_can_be_left_out_and_has_no_vertical_edges():
    curve = control_function().ate([-1, 0, 1])
    ax = curve.plot()
    curve.plot(ax, band=False)
    (edges,) = (collection for collection in ax.collections if collection.get_label() == "_edges")
    assert not edges.get_visible()
    np.testing.assert_allclose([path.vertices[:, 1] for path in edges.get_paths()], curve.conf_int().T)
    assert [band.get_linewidth()[0] for band in ax.collections if band.get_label() == "_band"] == [0]
    assert mte().effects().plot(band=False).has_data()
    with pytest.raises(ns.NonsepError, match="band=False"):
        curve.plot(band=False, uniform=True)


# Folding.


def test_sets_of_dummies_fold_where_no_regressor_is_named():
    def shown(formula, model=ns.GAM):
        summary = model(formula, DATA).fit(checks=False).summary()
        return {row[0] for row in summary.tables[1].data}, summary.notes[0]

    rows, note = shown("y ~ x + d + C(k) + g")
    assert rows == {"", "Intercept", "x", "d"}
    assert note.startswith("Not shown: the controls C(k), g.")
    for formula in ("y ~ C(k) + x + g", "y ~ x + g", "y ~ x + C(k) * t"):
        assert "Not shown" not in shown(formula)[1]
    rows, note = shown("y ~ x + C(k) | d ~ z", ns.SampleSelection)
    assert rows == {"Outcome", "x"}
    assert note.startswith("Not shown: the controls C(k). Not shown for choice: the intercept and the controls x.")
