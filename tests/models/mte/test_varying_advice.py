"""What the weights say of curves that vary with a covariate, and the check for such curves under every method."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special

import nonsep as ns
from nonsep.models.base.remedies import setting
from nonsep.models.mte.effects import headline_effects
from nonsep.models.mte.varying import varying_pvalues
from tests.helpers import ignore_cautions

pytestmark = ignore_cautions
FORMULA = "y ~ w | d ~ z"
CHECK = "Covariates only shift the MTE"
WARNING = "varies with w, and an effect averages each person's own curve"
CURVES = {
    "varying": lambda u, w: -(u - 0.5) * (2 + 2 * w),
    "normal": lambda u, w: -special.ndtri(u),
    "parabola": lambda u, w: 8 * (u - 0.5) ** 2,
}


def sample(curve="varying", n=6000, seed=0):
    rng = np.random.default_rng(seed)
    z, w, v, e = rng.standard_normal((4, n))
    d, gain = v < z + 0.6 * w, 1 + 0.3 * w + CURVES[curve](special.ndtr(v), w)
    return pd.DataFrame({"y": w + d * gain + 0.5 * e, "d": d, "z": z, "w": w, "gain": gain})


def gaps(fit, at=None):
    """Each effect, less the integral of the curve against its weights."""
    weights = fit.weights(at=at)
    u = weights.index.to_numpy()
    curve = fit.mte(u, at).params.to_numpy()
    return fit.effects(at).params[weights.columns] - weights.apply(lambda column: np.trapezoid(column * curve, u))


def test_weights_warn_unless_they_add_up_to_the_effects():
    fit = ns.MTE(FORMULA, sample()).fit(varying="w", checks=False)
    with pytest.warns(ns.NonsepWarning, match=WARNING):
        on_average = gaps(fit)
    assert abs(on_average["ATE"]) < 1e-3
    assert on_average[["IV", "MPRTE"]].abs().min() > 0.1
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*own curve")
        assert_allclose(gaps(fit, {"w": 1}), 0, atol=0.005)
        fit.model.fit(checks=False).weights()
    assert "only at given covariates" in " ".join(fit.summary().as_text().split())


def test_the_warning_names_the_covariates_that_are_not_given():
    data = sample(n=1500).assign(g=np.arange(1500) % 3)
    fit = ns.MTE("y ~ w + C(g) | d ~ z", data).fit(varying=["w", "g"], checks=False)
    with pytest.warns(ns.NonsepWarning, match=WARNING):
        fit.weights(at={"g": 1})


def test_plots_warn_once_and_can_be_drawn_at_given_covariates():
    fit, at = ns.MTE(FORMULA, sample(n=1500)).fit(varying="w", checks=False), {"w": 1}
    policies = {"a": np.sqrt(fit.propensity), "b": fit.propensity**2}
    with pytest.warns(ns.NonsepWarning, match=WARNING) as caught:
        fit.plot_weights(Figure().subplots(), policy=policies, mte=True)
    assert sum(WARNING in str(warning.message) for warning in caught) == 1
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*own curve")
        ax = fit.plot_weights(Figure().subplots(), parameters=["TT"], mte=True, at=at)
    assert_allclose(ax.lines[0].get_ydata(), fit.weights(at=at)["TT"])
    u, curve = ax.figure.axes[1].lines[0].get_data()
    assert_allclose(curve, fit.mte(u, at).params)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "two-step"},
        {"method": "normal", "trim": 0.01},
        {"method": "local", "bandwidth": 0.2, "degree": 1},
        {"method": "local", "approach": "liv"},
    ],
    ids=str,
)
def test_every_method_is_checked_and_repaired_as_its_warning_says(options):
    data = sample()
    with pytest.warns(ns.AssumptionWarning, match=r"slope varies with w.*method='spline', varying=\['w'\]"):
        fit = ns.MTE(FORMULA, data).fit(**options)
    repaired = fit.repair()
    kept = {name: options[name] for name in options.keys() & {"trim", "approach"}}
    assert_allclose(repaired.params, fit.model.fit(varying="w", **kept).params)
    effects, (verdict,) = repaired.effects(), (verdict for verdict in fit._verdicts if verdict.key == CHECK)
    headline = headline_effects(repaired._fit)
    assert verdict.move.after == pytest.approx(headline.rows([verdict.move.effect]).estimate.item())
    assert abs(effects.params["TUT"] - data["gain"][~data["d"]].mean()) < 3 * effects.bse["TUT"]


def test_a_switch_to_the_spline_lets_the_data_choose_the_tails():
    model = ns.MTE(FORMULA, sample("normal", 3000).assign(y=lambda d: d["d"] * d["gain"]))
    remedied = model.fit(method="two-step")._fit.with_remedy(setting(method="spline"))
    assert len(remedied.layout.parts) == 2
    assert_allclose(headline_effects(remedied).estimate, headline_effects(model.fit()._fit).estimate)


def test_a_chosen_method_is_not_given_up_as_a_precaution():
    data = sample(n=500, seed=9)
    fit = ns.MTE(FORMULA, data).fit(method="two-step")
    assert 0.005 < varying_pvalues(fit._fit)["w"] < 0.05
    assert "spline" not in fit.repair().repairs.call


def test_the_likelihood_is_tested_on_its_two_step_pilot():
    model = ns.MTE(FORMULA, sample("normal", 1500, seed=11), cluster=np.arange(1500) % 50)
    normal, two_step = (varying_pvalues(model.fit(method=m, checks=False)._fit)["w"] for m in ("normal", "two-step"))
    assert normal == pytest.approx(two_step)
    assert 0.005 < normal < 0.25


def test_a_shared_curve_that_is_not_normal_is_not_blamed_on_a_covariate():
    fit = ns.MTE(FORMULA, sample("parabola", 20_000)).fit(method="two-step", checks=False)
    assert varying_pvalues(fit._fit)["w"] > 0.01
