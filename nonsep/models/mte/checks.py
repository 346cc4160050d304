"""The paper's tests of linearity in the score, and of monotonicity."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from nonsep.data.block import OUTCOME
from nonsep.errors import IdentificationError, NonsepWarning
from nonsep.inference.components import components
from nonsep.inference.hypothesis import HypothesisTest, inequality_test
from nonsep.inference.uncertainty import UNDERSMOOTHED
from nonsep.models.base.points import read_numbers, read_shares
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.responses import potential_outcomes


def linearity(fit: MTEFit) -> HypothesisTest:
    tested = fit.as_spline(fit.layout.separate) if fit.method == "local" else fit
    estimator = tested.least_squares
    parts = components(estimator.design, estimator.fit, [tested.layout.gain_term])
    null = "E[Y | P] is linear in P: the MTE is flat"
    return tested.test_components(null, parts, lambda parameters: parameters.outcome, lambda: tested.influence)


def monotonicity(fit: MTEFit, lower: float | None, p: Any) -> HypothesisTest:
    """The two slopes are E[Y₁ | u] − lower and −(E[Y₀ | u] − lower), so neither mean may be below the bound."""
    fit = fit if fit.layout.separate else fit.as_spline(separate=True)
    bound = float(fit.data.preview.collect(OUTCOME).min() if lower is None else read_numbers(lower, "lower")[0])
    low, high = fit.support.low, fit.support.high
    points = np.arange(1, 10) / 10 if p is None else read_shares(p, "p")
    inside = (low <= points) & (points <= high)
    if p is not None and not inside.all():
        raise IdentificationError(f"p must lie within the common support, [{low:.4g}, {high:.4g}].")
    if len(points := points[inside]) < 3 and p is None:
        points = np.linspace(low, high, 7)[1:-1].round(3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NonsepWarning)  # the fit has already said what the instrument supports
        means = potential_outcomes(fit, points)
    excess = means.values[UNDERSMOOTHED] - bound
    (untreated, treated), (t0, t1) = np.split(excess, 2), np.split(excess / means.error(UNDERSMOOTHED), 2)
    columns = {"slope_treated": treated, "t_treated": t1, "slope_untreated": -untreated, "t_untreated": -t0}
    null = f"Monotonicity in P of mean outcomes above {bound:.4g}"
    return inequality_test(
        null, excess, means.uncertainty, fit.df.default, pd.DataFrame(columns, pd.Index(points, name="P"))
    )
