"""Standard errors against a numerical influence function, bands, and differences."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nonsep as ns
from tests.helpers import frame, ignore_cautions

GROUPS = 40


def shift(data):
    return data.assign(z=data["z"] + 0.4)


def mte_answers(fit):
    answers = [fit.effects(), fit.effects(at={"x": 1}), fit.effects(on_support=True), fit.late(0.2, 0.6), fit.iv("z")]
    answers += [fit.prte(shift), fit.mprte("z"), fit.mprte("proportional"), fit.mte([0.3]), fit.expected_outcome([0.4])]
    return [*answers, fit.equation("treated"), fit.first_stage.marginal_effects()]


def cf_answers(fit):
    return [
        fit.ate([0, 1]),
        fit.sate([0, 1]),
        fit.sorting([1]),
        fit.asf([0]),
        fit.average_effect(),
        fit.smooth("cf(v):t", [1]),
    ]


CASES = {
    "control function": (
        ns.ControlFunction,
        "y ~ s(t, k=4, fx=True) + t:x + x + cf(v, degree=2) + cf(v, degree=2):t | t ~ z",
        {},
        cf_answers,
        0.08,
    ),
    "scaled": (
        ns.ControlFunction,
        "y ~ t + t:x + x + cf(v, degree=2) + cf(v, degree=2):t | t ~ z",
        {"first_stage": "scaled"},
        cf_answers,
        0.08,
    ),
    "probit outcome": (
        partial(ns.ControlFunction, family="probit"),
        "d ~ t + t:x + x + cf(v, degree=2) + cf(v, degree=2):t | t ~ z",
        {},
        cf_answers,
        0.03,
    ),
    "count outcome": (
        partial(ns.ControlFunction, family="poisson"),
        "k ~ t + x + cf(v, degree=2) + cf(v, degree=1):t | t ~ z",
        {},
        lambda fit: [fit.asf([0]), fit.sate([0, 1]), fit.average_effect()],
        0.05,
    ),
    "sample selection": (
        ns.SampleSelection,
        "y ~ x + k | d ~ z",
        {"order": 2},
        lambda fit: [fit.equation("outcome")],
        0.05,
    ),
    "polynomial": (ns.MTE, "y ~ x | d ~ z", {"method": "polynomial"}, mte_answers, 0.08),
    "local IV": (
        ns.MTE,
        "y ~ x | d ~ z",
        {"method": "two-step", "approach": "liv", "choice": "logit"},
        mte_answers,
        0.08,
    ),
    "local": (ns.MTE, "y ~ x | d ~ z", {"method": "local", "bandwidth": 0.3}, mte_answers, 0.08),
    "likelihood": (ns.MTE, "y ~ x | d ~ z", {"method": "normal"}, mte_answers, 0.02),
    "roy": (
        ns.ExtendedRoy,
        "y ~ x + sector1(t) | d ~ z",
        {"choice": "probit", "order": 2},
        lambda fit: [fit.equation(name) for name in ("sector0", "sector1", "nonpecuniary")] + [fit.mte([0.3, 0.6])],
        0.1,
    ),
}


@ignore_cautions
@pytest.mark.parametrize("case", CASES)
@pytest.mark.simulation
def test_standard_errors_are_those_of_the_numerical_influence_function(case):
    """Nudging a cluster's weight and refitting every stage gives its influence, with no algebra at all."""
    model, formula, options, answers, tolerance = CASES[case]
    data = frame(8000).assign(group=lambda d: np.arange(len(d)) % GROUPS)
    if model is ns.MTE:  # make the model true, as analytic errors assume
        z, x, v, noise = data["z"], data["x"], *np.random.default_rng(1).standard_normal((2, len(data)))
        data = data.assign(d=z + 0.5 * x > v).assign(y=lambda d: x + d["d"] * (1 + x - 0.6 * v) + 0.2 * v + 0.5 * noise)
    if model is ns.ControlFunction:
        v = data["t"] - data["z"]
        if options:  # a skewed shock, whose spread grows with the instrument
            v = (np.exp(0.5 * v) - np.exp(0.125)) / 0.6
            data = data.assign(t=data["z"] + np.exp(0.3 * data["z"]) * v)
        data = data.assign(
            y=data["t"] * (data["x"] + 0.4 * v) + v + 0.3 * np.random.default_rng(1).standard_normal(len(v))
        )

    def found(weights):
        return answers(model(formula, data, weights=weights, cluster="group").fit(checks=False, **options))

    def estimates(weights):
        with mock.patch.object(ns.Estimates, "__post_init__"):  # This skips their errors, which are never read.
            return np.concatenate([answer.params for answer in found(weights)])

    frames = [answer.summary_frame(interval="conventional") for answer in found(data["w"])]
    values, errors = (np.concatenate([table[name] for table in frames]) for name in ("estimate", "std_err"))
    nudged = np.array([estimates(data["w"] * (1 + 0.02 * (data["group"] == g))) for g in range(GROUPS)])
    numerical = np.sqrt((((nudged - values) / 0.02) ** 2).sum(axis=0) * GROUPS / (GROUPS - 1))
    assert_allclose(errors, numerical, rtol=tolerance)


@ignore_cautions
@pytest.mark.simulation
def test_default_intervals_cover_where_uncorrected_ones_do_not():
    at, hits = np.array([8, 10, 12]), []
    for seed in range(100):
        sim = ns.datasets.sorting(600, seed=seed)
        fit = ns.ControlFunction(sim.formula, sim.data).fit(checks=False)
        known = ns.ControlFunction(sim.formula.split("|")[0], sim.data.assign(v=fit.first_stage.resid)).fit(
            checks=False
        )
        frames = [fit.ate(at).summary_frame(interval=kind) for kind in ("posterior", "undersmoothed")]
        frames.append(known.ate(at).summary_frame(bias_robust=False))
        hits.append([(f["ci_lower"] < sim.ate(at)) & (sim.ate(at) < f["ci_upper"]) for f in frames])
    default, robust, plain = np.mean(hits, axis=(0, 2))
    assert default > 0.93
    assert 0.91 < robust < 0.98
    assert plain < robust - 0.03


def test_conventional_intervals_and_uniform_bands(fit):
    ate = fit.ate()
    plain, pointwise, band = (
        ate.summary_frame(0.1, bias_robust=False),
        ate.summary_frame(),
        ate.summary_frame(uniform=True),
    )
    assert_allclose(plain["ci_upper"] - plain["estimate"], stats.norm.ppf(0.95) * plain["std_err"])
    assert_allclose(pointwise["std_err"], np.sqrt(np.diag(ate.cov_params())))
    assert (pointwise["std_err"] > plain["std_err"]).all()
    critical = 1.96 * (band["ci_upper"] - band["ci_lower"]) / (pointwise["ci_upper"] - pointwise["ci_lower"])
    assert 2.3 < critical.min() <= critical.max() < stats.norm.isf(0.025 / len(ate))
    assert ((band["pvalue"] < 0.05) == (band["ci_lower"] * band["ci_upper"] > 0)).all()


def test_a_band_on_independent_estimates_is_sidaks():
    means = ns.GAM("y ~ 0 + C(k)", frame()).fit().t_test(np.eye(12)).summary_frame(uniform=True)
    assert_allclose(
        (means["ci_upper"] - means["estimate"]) / means["std_err"],
        stats.norm.isf((1 - 0.95 ** (1 / 12)) / 2),
        rtol=0.02,
    )


def test_a_difference_has_the_joint_standard_error(sim, fit):
    assert_allclose(
        ns.difference(fit.sate([8, 9]), fit.ate([8, 9])).summary_frame(), fit.sorting([8, 9]).summary_frame(), rtol=1e-6
    )
    assert_allclose(ns.difference(fit.asf([9]), fit.asf([8])).summary_frame(), fit.ate([8]).summary_frame(), rtol=1e-6)
    short, long = (ns.GAM(formula, sim.data).fit(cov_type="HC0") for formula in ("lny ~ x", "lny ~ x + z"))
    ones = np.ones(len(sim.data))
    influences = [
        np.linalg.pinv(np.c_[ones, sim.data[c]])[1] * f.resid for f, c in ((short, ["x"]), (long, ["x", "z"]))
    ]
    gap = ns.difference(short.ate([8]), long.ate([8], of="x"))
    assert gap.bse.item() == pytest.approx(np.linalg.norm(influences[0] - influences[1]))
    with pytest.raises(ns.NonsepError, match="only some labels"):
        ns.difference(fit.ate([8, 9]), fit.ate([9, 10]))
    with pytest.raises(ns.NonsepError, match="not made the same way"):
        ns.difference(fit.ate([8]), short.ate([8]))


def test_results_are_immutable_and_leave_the_data_alone(sim):
    data = sim.data.copy()
    fit = ns.GAM("lny ~ s(x) + age", data).fit()
    assert data.equals(sim.data)
    data.loc[:, "age"] = 0
    params = fit.params
    params.iloc[0] = 99
    assert_allclose(fit.summary().to_frame(), ns.GAM("lny ~ s(x) + age", sim.data).fit().summary().to_frame())
    with pytest.raises(AttributeError):
        fit.params = params


def test_intervals_allow_for_the_long_end_intervals_of_quantile_knots():
    """With little noise, the ten-knot estimate is many standard errors off near the tails, and its interval is not."""
    rng = np.random.default_rng(0)
    x, at = 2.5 * rng.standard_normal(20_000), np.linspace(-3.2, 3.2, 9)
    fit = ns.GAM("y ~ s(x, k=10)", {"x": x, "y": np.sin(x / 2) + 0.2 * rng.standard_normal(20_000)}).fit(checks=False)
    band, truth = fit.ate(at).summary_frame(0.01, uniform=True, bias_robust=True), np.sin(at / 2 + 0.5) - np.sin(at / 2)
    assert (np.abs(band["estimate"] - truth) / band["std_err"]).max() > 5
    assert ((band["ci_lower"] < truth) & (truth < band["ci_upper"])).all()


@ignore_cautions
def test_errors_include_how_the_outcomes_move_the_chosen_penalty(monkeypatch):
    """Nudging each outcome by its residual, and choosing the penalty again, gives that row's influence."""
    monkeypatch.setattr("nonsep.solvers.criteria.SELECTION_CURVATURE_RIDGE", 0)  # It damps the effect on purpose.
    rng, at = np.random.default_rng(0), [-2.5, -0.5, 1.5]
    x = rng.uniform(-3, 3, 150)
    y = 0.5 * np.sin(x) + 0.7 * rng.standard_normal(150)

    def fitted(outcome):
        return ns.GAM("y ~ s(x)", {"x": x, "y": outcome}).fit(method="reml", cov_type="HC0", checks=False)

    fit = fitted(y)
    table = fit.ate(at).summary_frame(interval="conventional")
    influence = [(fitted(y + 0.01 * nudge).ate(at).params - table["estimate"]) / 0.01 for nudge in np.diag(fit.resid)]
    assert_allclose(table["std_err"], np.linalg.norm(influence, axis=0), rtol=0.06)


@ignore_cautions
def test_the_errors_of_roy_earnings_include_that_of_the_choice_index():
    """Earnings have no noise but the shock to the choice, so the index's error is a large part of theirs."""
    x, z, eta = np.random.default_rng(0).standard_normal((3, 20_000))
    d, group = x + z + eta > 0, np.arange(20_000) % 20
    data = {"x": x, "z": z, "d": d, "y": x + np.where(d, x + eta, -eta), "group": group}
    slopes = ["sector0.x", "sector1.x"]

    def fitted(weights):
        model = ns.ExtendedRoy("y ~ x | d ~ z", data, weights=weights, cluster="group")
        return model.fit(choice="probit", order=2, checks=False)

    fit = fitted(None)
    influence = [(fitted(1 + 0.02 * (group == g)).params - fit.params)[slopes] / 0.02 for g in range(20)]
    assert_allclose(fit.bse[slopes], np.linalg.norm(influence, axis=0) * np.sqrt(20 / 19), rtol=0.03)
