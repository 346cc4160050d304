"""The average weight that each treatment parameter puts on the MTE, on a grid of u, for tables and plots.

The estimates do not use these grids: estimands.py integrates each person's weights exactly.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block
from nonsep.data.statistics import NARROW_BLOCK_ROWS
from nonsep.errors import Caution, NonsepError, listing, warn_of_cautions
from nonsep.models.base.points import read_points, read_shares, regressor_columns, set_covariates
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.instrument import read_instrument
from nonsep.models.mte.layout import GAIN, SCORE, Y0, clipped_score
from nonsep.models.mte.policy import read_policy, shares_moved
from nonsep.models.mte.population import (
    CLASSICAL_RULES,
    Population,
    WeightRule,
    linear_iv_rule,
    the_marginal,
    the_treated,
    the_untreated,
)
from nonsep.models.mte.weighting import Weighting, WeightStep
from nonsep.solvers.kernel import Bins, convolve, gaussian_kernel

# The number of points in the default grid. The weights at a user's own points are interpolated from four times as many.
WEIGHT_GRID_POINTS = 501


def weights(
    fit: MTEFit, u: Any = None, at: Any = None, policy: Any = None, instrument: Any = None, per: str = "mover"
) -> pd.DataFrame:
    """Return a frame with a row for each u and a column for each parameter's weight. See `MTEResults.weights`."""
    if policy is None and per != "mover":
        raise NonsepError("per= applies to the weights of a policy. Give policy=.")
    parsed_policy = None if policy is None else read_policy(fit, policy)
    parsed_instrument = read_instrument(fit, instrument)
    frame, *other_frames = set_covariates(fit.spec, fit.sample.frame, at).frames.values()
    if other_frames:
        raise NonsepError("weights takes one row of covariates at a time.")
    data = parsed_instrument.added_to(fit.data_at(frame))
    if parsed_policy:
        data = parsed_policy.added_to(data, frame)
    people = Population.from_data(fit.layout, fit.parameters, data, [parsed_instrument.variable, TREATED])

    rules = {**CLASSICAL_RULES, "IV": linear_iv_rule(parsed_instrument.variable), "MPRTE": the_marginal}
    size = WEIGHT_GRID_POINTS if u is None else 4 * WEIGHT_GRID_POINTS
    columns = {name: _weights_on_grid(people, rule, size) for name, rule in rules.items()}
    if parsed_policy:
        # This call is made for its error on a policy that moves nobody.
        shares_moved(people, parsed_policy.rule, per)
        per_person = per == "person"
        columns["Per person" if per_person else "PRTE"] = _weights_on_grid(people, parsed_policy.rule, size, per_person)
    if fit.layout.separate and not fit.layout.modifiers:
        columns["OLS"] = _ols_weights(people, size, in_sample=at is None)

    grid = np.linspace(0, 1, size)
    points = grid if u is None else read_shares(u, "u")
    interpolated = {name: np.interp(points, grid, column) for name, column in columns.items()}
    return pd.DataFrame(interpolated, pd.Index(points, name="u"))


def warn_if_curves_differ(fit: MTEFit, at: Any) -> None:
    """Warn that the mean weights and the mean curve do not give the effects, unless `at` gives everyone one shape."""
    given = {} if at is None else read_points(at, regressor_columns(fit.spec, fit.sample.frame)).columns
    covariates = [modifier.covariate for modifier in fit.layout.modifiers]
    if names := list(dict.fromkeys(term.name for term in covariates if not term.inputs.issubset(given))):
        message = (
            f"The MTE curve varies with {listing(names)}, and an effect averages each person's own curve with that "
            "person's own weights, so these mean weights times mte() do not add up to effects(), except for the ATE. "
            "They do at given covariates: pass the same at= to weights() or plot_weights(), mte() and effects()."
        )
        warn_of_cautions([Caution(message)])


def _weights_on_grid(people: Population, rule: WeightRule, size: int, per_person: bool = False) -> Array:
    """Return a rule's average weight at `size` evenly spaced values of u from 0 to 1.

    The weights are averaged locally, so that the trapezoid rule integrates them to one, or if they are `per_person`,
    to the net share of people moved.
    """

    def binned(block: Block) -> tuple[Array, Array, float]:
        """Return the heights of the steps that end in each bin, the point masses in each bin, and the total weight."""
        weighting = rule(people, block)
        heights, masses = np.zeros(size), np.zeros(size)
        for step in weighting.steps:
            heights += Bins.of(np.broadcast_to(step.limit, block.n), size, 0, 1).sums(block.weights * step.height)
        if weighting.mass:
            masses += Bins.of(weighting.mass.score, size, 0, 1).sums(block.weights * weighting.mass.size)
        return heights, masses, float(block.weights @ weighting.totals(block.n))

    heights, masses, total = people.data.sum(binned, NARROW_BLOCK_ROWS)
    # A step counts in full below its limit, and by half at it. One that ends at 0 never counts, and one at 1 always.
    values: Array = np.cumsum(heights[::-1])[::-1] - heights * np.r_[1, np.full(size - 2, 0.5), 0]
    if masses.any():
        values += _kernel_density(people, masses)
    return values / (people.data.total_weight if per_person else total)


def _kernel_density(people: Population, masses: Array) -> Array:
    """Smooth point masses that are binned on an even grid over [0, 1] into a density, reflected at both ends."""
    size = len(masses)
    histogram = masses / np.r_[0.5, np.ones(size - 2), 0.5] * (size - 1)
    lower_quartile, upper_quartile = np.quantile(people.data.preview.collect(SCORE), [0.25, 0.75])
    bandwidth_in_bins = max(0.3 * (upper_quartile - lower_quartile) * people.data.n**-0.2 * (size - 1), 0.5)
    reflected = np.r_[histogram[:0:-1], histogram, histogram[-2::-1]]
    return convolve(reflected, gaussian_kernel(bandwidth_in_bins))[size - 1 : 2 * size - 1]


def _ols_weights(people: Population, size: int, in_sample: bool) -> Array:
    """Return the weights of OLS on the grid, which are 1 + (E[U₁ | u]·h₁ − E[U₀ | u]·h₀)/MTE(u).

    For the regression `in_sample`, h₁ and h₀ weight each person as least squares does. At given covariates they are
    the weights of TT and TUT. The result is NaN wherever the MTE is zero.
    """
    rules = (_treated_in_ols, _untreated_in_ols) if in_sample else (the_treated, the_untreated)
    h1, h0 = (_weights_on_grid(people, rule, size) for rule in rules)
    layout, coef = people.layout, people.parameters.outcome.coef
    u = np.linspace(0, 1, size)
    # The two ends are moved inwards, since a normal curve is infinite at 0 and 1.
    u[[0, -1]] = 0.25 / size, 1 - 0.25 / size
    functions = np.vstack([part.curves.functions(u) for part in layout.parts])
    k0, k = (layout.curve_coef(coef, response) @ functions for response in (Y0, GAIN))
    mte = people.data.mean(people.observed_gain) + k
    weights: Array = 1 + ((k0 + k) * h1 - k0 * h0) / np.where(mte == 0, np.nan, mte)
    return weights


def _treated_in_ols(people: Population, block: Block) -> Weighting:
    """Return h₁, which spreads each treated person's D, net of the covariates, evenly over u below their score."""
    score = block[clipped_score]
    return Weighting([WeightStep(people.net(block, TREATED) * block[TREATED] / score, score)])


def _untreated_in_ols(people: Population, block: Block) -> Weighting:
    """Return h₀, which spreads each untreated person's D, net of the covariates, evenly over u above their score."""
    score = block[clipped_score]
    height = people.net(block, TREATED) * (1 - block[TREATED]) / (1 - score)
    return Weighting([WeightStep(height, 1.0), WeightStep(-height, score)])
