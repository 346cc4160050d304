"""A remedy's standard errors are computed only when they are needed."""

import numpy as np

import nonsep as ns
from nonsep.stages.regression import Regression
from tests.helpers import ignore_cautions
from tests.shortcuts import record_calls

pytestmark = ignore_cautions


def test_a_harmless_remedys_standard_errors_are_found_only_for_the_table_of_checks(monkeypatch):
    """Check that a fit which tries a remedy computes only its own influence function, until `check` is called."""
    z, v, noise = np.random.default_rng(0).standard_normal((3, 4000))
    t = z + 0.08 * z**2 + v
    data = {"y": t + noise, "t": t, "z": z}
    regressions_with_influence = record_calls(monkeypatch, Regression, "estimating_equations")
    fit = ns.ControlFunction("y ~ s(t) + cf(v) | t ~ z", data).fit()
    assert regressions_with_influence == [fit._fit.regression]
    row = fit.check().to_frame().loc["The first stage has the right form"]
    assert row["verdict"] == "harmless" and row["std_err_after"] > 0
