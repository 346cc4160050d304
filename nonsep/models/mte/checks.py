"""The paper's three tests: linearity in the score, index sufficiency and monotonicity."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import DataError, IdentificationError, NonsepWarning
from nonsep.formula.columns import Column
from nonsep.inference.components import components
from nonsep.inference.hypothesis import HypothesisTest, inequality_test, wald_test
from nonsep.inference.sampling import Sampling
from nonsep.inference.uncertainty import ROBUST
from nonsep.models.mte.estimator import LeastSquares
from nonsep.models.points import few_values, read_numbers, read_shares
from nonsep.smoothing.design import Coded, Expansion, Term
from nonsep.smoothing.piecewise import Piecewise

if TYPE_CHECKING:
    from nonsep.models.mte.results import MTEResults

MOST_GROUPS = 5
POINTS = 8


def linearity(results: MTEResults) -> HypothesisTest:
    estimator, layout = results._estimator, results._layout
    fit = estimator if isinstance(estimator, LeastSquares) else estimator.pilot
    parts = components(layout.columns, fit.fit, [layout.gain_term])
    return results._test_components("E[Y | P] is linear in P: the MTE is flat", parts, lambda: results._influence)


def monotonicity(results: MTEResults, lower: float | None, p: Any) -> HypothesisTest:
    """The two slopes are E[Y₁ | u] − lower and −(E[Y₀ | u] − lower), so neither mean may be below the bound."""
    bound = float(results._model._y.min() if lower is None else read_numbers(lower, "lower")[0])
    low, high = results.support
    points = np.arange(1, 10) / 10 if p is None else read_shares(p, "p")
    inside = (low <= points) & (points <= high)
    if p is not None and not inside.all():
        raise IdentificationError(f"p must lie within the common support, [{low:.4g}, {high:.4g}].")
    if len(points := points[inside]) < 3 and p is None:
        points = np.linspace(low, high, 7)[1:-1].round(3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NonsepWarning)  # the fit has already said what the instrument supports
        means = results.potential_outcomes(points)
    excess = means._values[ROBUST] - bound
    (untreated, treated), (t0, t1) = np.split(excess, 2), np.split(excess / means._error(ROBUST), 2)
    columns = {"slope_treated": treated, "t_treated": t1, "slope_untreated": -untreated, "t_untreated": -t0}
    null = f"Monotonicity in P of mean outcomes above {bound:.4g}"
    return inequality_test(
        null, excess, means._uncertainty, results._df[ROBUST], pd.DataFrame(columns, pd.Index(points, name="P"))
    )


def index_sufficiency(base: LeastSquares, sampling: Sampling, by: Column, name: str, df_denom: float) -> HypothesisTest:
    """In each arm, let the groups' mean outcomes differ by a quadratic in the score, and test that they do not."""
    problem, choice = base.problem, base.state.choice
    score, treated = choice.score(problem.choice.design), problem.choice.treated
    group = _groups(by, name)
    count = int(group.max())
    ranges = np.array([np.quantile(score[group == g], [0.05, 0.95]) for g in range(count + 1)])
    low, high = ranges[:, 0].max(), ranges[:, 1].min()
    if not low < high:
        raise IdentificationError(
            f"The groups of {name} have no scores in common, so they cannot be compared at a given score. The test "
            "needs another variable that moves the score."
        )
    quadratic = Piecewise.powers(2, (low + high) / 2)
    cells = Coded(2 * group + treated.astype(np.intp), np.eye(2 * count + 2)[2:])
    extra = [Term(name, (Expansion(score, quadratic), cells))]
    larger = LeastSquares.of(problem, sampling.weights, choice, extra=extra)
    design = problem.layout.design(score, treated, extra)
    picker = np.eye(design.width)[design.slices[-1]]
    values = picker @ larger.fit.solution.coef[ROBUST]
    cov = larger.influence(sampling, extra).of(picker).cov(ROBUST)
    points = np.linspace(low, high, POINTS)
    maps = [np.kron(np.eye(2 * count), row) for row in quadratic(points).T]
    pvalues = [wald_test(name, m @ values, m @ cov @ m.T, df_denom).pvalue for m in maps]
    null = f"Index sufficiency: given the score, {name} does not shift outcomes"
    return replace(
        wald_test(null, values, cov, df_denom),
        details=pd.DataFrame({"pvalue": pvalues}, pd.Index(points.round(3), name="P")),
    )


def _groups(by: Column, name: str) -> Array:
    """A variable's own few values, or the halves below and above its median."""
    if few_values(by.codes, MOST_GROUPS) is not None:
        group = pd.factorize(by.codes, sort=True)[0]
    elif by.is_numeric:
        median = np.median(by.values)
        group = (by.values > median if median < by.values.max() else by.values >= median).astype(np.intp)
    else:
        raise DataError(f"{name} has more than {MOST_GROUPS} levels. Merge them, and pass the groups as an array.")
    if not group.any():
        raise DataError(f"{name} is constant, so it makes no groups to compare.")
    return group
