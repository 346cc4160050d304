"""The normal tails of a spline MTE: when they are added, what they give, and what keeps them."""

from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from scipy.integrate import quad

import nonsep as ns
from nonsep.models.base.remedies import setting
from tests.helpers import ignore_cautions

pytestmark = ignore_cautions
FORMULA = "y ~ x | d ~ z"
SHAPES = {
    "normal": lambda v: -v,
    "line": lambda v: 1.5 - 3 * special.ndtr(v),
    "parabola": lambda v: 12 * (special.ndtr(v) - 0.5) ** 2 - 1,
}


def sample(shape="normal", n=6000, seed=0):
    rng = np.random.default_rng(seed)
    z, x, v, e = rng.standard_normal((4, n))
    d, curve = v < z + 0.3 * x, SHAPES[shape](v)
    y = x + d + np.where(d, curve, -curve) + 0.2 * e
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "group": np.arange(n) % 40})


@cache
def normal_fit():
    return ns.MTE(FORMULA, sample(n=20_000)).fit()


def has_tails(fit):
    return "E[U1 - U0 | u] tails" in fit.summary().as_text()


def test_a_normal_mte_gets_its_tails_and_a_note():
    fit, u = normal_fit(), np.array([0.002, 0.5, 0.998])
    plain, truth = fit.model.fit(tails=False), 1 - 2 * special.ndtri(u)
    assert "tails=False keeps the plain spline" in " ".join(fit.summary().as_text().split())
    assert_allclose(fit.mte(u).params, truth, atol=0.4)
    assert np.abs(plain.mte(u).params - truth).max() > 1
    assert_array_equal(plain.params, fit.model.fit(checks=False).params)
    assert_array_equal(fit.params, fit.model.fit(tails=True, checks=False).params)


def test_effects_integrate_the_curve_with_its_tails():
    fit = normal_fit()
    nodes, weights = np.polynomial.legendre.leggauss(200)
    # The substitution u = 0.1t⁴ tames the infinite end.
    t = (nodes + 1) / 2
    assert fit.late(0, 0.1).params.item() == pytest.approx(fit.mte(0.1 * t**4).params @ (2 * t**3 * weights), abs=1e-5)
    assert fit.late(0, 0.1).params.item() == pytest.approx(1 - 20 * quad(special.ndtri, 0, 0.1)[0], abs=0.1)


def test_the_summary_tests_the_whole_curve():
    test = normal_fit().test_linearity()
    assert test.pvalue < 1e-20
    assert f"{test.statistic:.3f}" in normal_fit().summary().as_text()


@pytest.mark.parametrize("shape", ["line", "parabola"])
def test_other_shapes_keep_their_numbers(shape):
    model = ns.MTE(FORMULA, sample(shape))
    fit = model.fit()
    assert not has_tails(fit)
    assert_array_equal(fit.params, model.fit(tails=False).params)


def test_noise_that_clusters_share_does_not_ask_for_tails():
    data = sample("line", 300, seed=1)
    copies = data.loc[data.index.repeat(40)].reset_index()
    assert has_tails(ns.MTE(FORMULA, copies).fit())
    assert not has_tails(ns.MTE(FORMULA, copies, cluster="index").fit())


@pytest.mark.parametrize("shape", ["normal", "line"])
def test_draws_and_remedies_keep_the_samples_choice(shape):
    fit = ns.MTE(FORMULA, sample(shape)).fit()
    assert has_tails(fit) == (shape == "normal")
    with mock.patch("nonsep.models.mte.model.asks_for_tails", side_effect=AssertionError):
        remedied = fit._fit.with_remedy(setting(choice="logit"))
        drawn = fit.bootstrap(30, seed=0)
    assert len(remedied.layout.parts) == len(fit._fit.layout.parts)
    assert_allclose(drawn.effects().bse[:3], fit.effects().bse[:3], rtol=0.5)


@settings(max_examples=3, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.sampled_from(["x", "x + fe(group)", "s(x)"]))
def test_the_choice_does_not_depend_on_units(origin, unit, covariates):
    data = sample().assign(y=lambda d: origin + unit * d["y"])
    assert has_tails(ns.MTE(f"y ~ {covariates} | d ~ z", data, cluster="group").fit(varying="x"))


def test_where_tails_cannot_be_they_are_refused_or_left_out():
    data = sample()
    model = ns.MTE(FORMULA, data)
    with pytest.raises(ns.NonsepError, match="tails applies to method='spline'"):
        model.fit(method="polynomial", tails=True)
    with pytest.raises(ns.NonsepError, match="True or False"):
        model.fit(tails="yes")
    with pytest.raises(ns.IdentificationError, match="0 or 1"):
        model.fit(choice="linear", tails=True)
    assert not has_tails(model.fit(choice="linear"))
    with mock.patch("nonsep.models.mte.model.asks_for_tails", return_value=True):
        assert not has_tails(ns.MTE(FORMULA, data.assign(z=data["z"] > 0)).fit())
        for instruments in ("I(z > 0)", "I(z > 0) + I(z > 0):x", "I(1.0 * (z > 0)) + I(z > 1)"):
            assert not has_tails(ns.MTE(f"y ~ x | d ~ {instruments}", data).fit())
        assert has_tails(ns.MTE("y ~ x | d ~ z + I(z > 0)", data).fit())
