"""Curves on fine grids, several results on one pair of axes, and plots under the user's style."""

import io
import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid

import nonsep as ns
from tests.helpers import frame, ignore_cautions

pytestmark = ignore_cautions


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_default_curve_is_drawn_where_skewed_data_lie():
    data = frame().eval("t = exp(t)")
    fit = ns.GAM("y ~ s(t)", data).fit()
    table = fit.asf()
    x, y = table.plot().lines[0].get_data()
    assert (x.min(), x.max()) == (table.index.min(), table.index.max())
    assert np.histogram(data["t"], x)[0].max() < 0.02 * len(data) < np.histogram(data["t"], table.index)[0].max() / 10
    assert_allclose(y, fit.asf(x).params)


def test_arithmetic_on_default_curves_is_drawn_finely_too(fit):
    level = fit.asf([10])
    x, y = (100 * ns.difference(fit.sate(), fit.ate()) / level).plot().lines[0].get_data()
    assert len(x) > 150
    assert_allclose(y, 100 * fit.sorting(x).params / level.params.item(), atol=1e-9)


def test_given_points_few_values_and_pickles_are_drawn_as_they_are(fit):
    discrete = ns.GAM("y ~ s(k)", frame()).fit().ate()
    for curve in (fit.ate([8, 9, 12]), discrete, pickle.loads(pickle.dumps(fit.ate()))):
        assert_allclose(curve.plot().lines[0].get_xydata(), np.c_[curve.index, curve.params])


def test_each_further_curve_gets_its_own_dash_and_a_place_in_the_legend(fit):
    ax = fit.ate().plot()
    assert ax.get_legend() is None
    fit.ate().plot(ax)
    (50 + fit.sate([2, 30])).plot(ax, label="Far, in $ and $")
    assert len({line.get_linestyle() for line in ax.lines}) == 3
    assert legend_of(ax) == ["ATE", "ATE (2)", r"Far, in \$ and \$"]
    (left, right), (_, top) = ax.get_xlim(), ax.get_ylim()
    assert left < 2 < 30 < right
    assert top > 50
    assert len(ax.containers) == 1
    bands = [collection for collection in ax.collections if collection.get_label() == "_edges"]
    assert len({str(band.get_linestyle()) for band in bands}) == 3
    assert all(band.get_visible() and band.get_linewidth()[0] > 0 for band in bands)


def test_the_users_options_limits_and_labels_are_kept(fit):
    _, ax = plt.subplots(subplot_kw={"ylim": (-1, 1), "ylabel": "Return"})
    (line,) = fit.ate().plot(ax, c="red", lw=4, ls=":", label="Men").lines
    assert (line.get_color(), line.get_linewidth(), line.get_linestyle()) == ("red", 4, ":")
    assert (ax.get_ylim(), ax.get_ylabel(), legend_of(ax)) == ((-1, 1), "Return", ["Men"])


@pytest.mark.parametrize(("option", "words"), [({"unifrom": True}, "uniform"), ({"color": "reddish"}, "reddish")])
def test_a_wrong_option_is_refused_before_anything_is_drawn(fit, option, words):
    with pytest.raises(ns.NonsepError, match=words):
        fit.ate().plot(**option)
    assert not plt.get_fignums()


def test_labelled_estimates_share_rows_by_label(mte):
    effects = mte.effects()
    ax = effects[["ATE", "TT"]].plot(label="First")
    (2 * effects[["TUT", "ATE"]]).plot(ax, label="Second")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["ATE", "TT", "TUT"]
    squares = np.vstack([line.get_xydata() for line in ax.lines if line.get_marker() == "s"])
    assert {round(row): value for value, row in squares} == {0: 2 * effects.params["ATE"], 2: 2 * effects.params["TUT"]}
    assert all(line.get_linestyle() == "None" for line in ax.lines if line.get_marker() in ("o", "s"))
    assert legend_of(ax) == ["First", "Second"]


def test_the_mte_is_drawn_over_the_weights_of_several_policies(mte):
    policies = {"Small": lambda rows: rows.assign(z=rows["z"] + 0.1), "Large": lambda rows: rows.eval("z = z + 1")}
    ax = mte.plot_weights(parameters=["TT"], policy=policies, mte=True)
    twin = ax.figure.axes[1]
    assert legend_of(twin) == ["TT", "Small", "Large", "MTE (right axis)"]
    u, curve = twin.lines[0].get_data()
    assert_allclose(curve, mte.mte(u).params)
    for line, policy in zip(ax.lines[1:], policies.values(), strict=True):
        u, drawn = line.get_data()
        exact = mte.weights(policy=policy)["PRTE"]
        assert trapezoid(drawn, u) == pytest.approx(1, abs=1e-6)
        assert trapezoid(drawn * u, u) == pytest.approx(trapezoid(exact * u, u), abs=1e-3)


def test_a_dict_of_columns_is_one_policy(mte, selection):
    columns = {name: values.to_numpy() for name, values in selection.data.eval("z = z + 1").items()}
    assert legend_of(mte.plot_weights(parameters=[], policy=columns)) == ["PRTE"]


def test_local_iv_says_what_the_weights_of_ols_need(selection):
    with pytest.raises(ns.NonsepError, match="approach='separate'"):
        ns.MTE(selection.formula, selection.data).fit(approach="liv", checks=False).plot_weights(parameters=["OLS"])


def test_a_plot_follows_a_dark_style_and_the_default_widths(fit):
    with plt.style.context(["dark_background", {"lines.linewidth": 3, "figure.figsize": (3, 2)}]):
        ax = fit.ate().plot()
    assert (to_rgb(ax.lines[0].get_color()), ax.lines[0].get_linewidth()) == ((1, 1, 1), 3)
    assert 0.1 < ax.collections[0].get_facecolor()[0, 0] < 0.4
    assert tuple(ax.figure.get_size_inches()) == (3, 2)


def test_in_postscript_the_band_is_light_and_the_curve_is_drawn_over_it(fit):
    ax, file = fit.ate().plot(), io.StringIO()
    ax.figure.savefig(file, format="eps")
    assert ax.collections[0].get_zorder() < ax.lines[0].get_zorder()
    assert any(0.7 < float(grey) < 0.8 for grey in re.findall(r"([\d.]+) setgray", file.getvalue()))


def test_labels_are_escaped_for_tex(mte):
    with plt.rc_context({"text.usetex": True}):
        ax = mte.expected_outcome().plot(label=ns.Latex(r"$\beta_1$"))
        assert "|" not in re.sub(r"\$.*?\$", "", ax.get_ylabel())
        assert legend_of(ax) == [r"$\beta_1$"]
