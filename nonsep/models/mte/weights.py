"""The average weight that each treatment parameter puts on the MTE, on a grid of u."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block
from nonsep.data.statistics import NARROW_BLOCK
from nonsep.errors import NonsepError
from nonsep.models.base.points import read_shares, settings
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.instrument import read_instrument
from nonsep.models.mte.layout import GAIN, SCORE, Y0, clipped_score
from nonsep.models.mte.policy import movement, read_policy
from nonsep.models.mte.population import (
    Population,
    Rule,
    by_instrument,
    everyone,
    the_marginal,
    the_treated,
    the_untreated,
)
from nonsep.models.mte.weighting import Below, Weighting
from nonsep.solvers.kernel import Bins, convolve, gaussian

GRID = 501


def weights(
    fit: MTEFit, u: Any = None, at: Any = None, policy: Any = None, instrument: Any = None, per: str = "mover"
) -> pd.DataFrame:
    if policy is None and per != "mover":
        raise NonsepError("per= applies to the weights of a policy. Give policy=.")
    change, chosen = None if policy is None else read_policy(fit, policy), read_instrument(fit, instrument)
    frame, *others = settings(fit.spec, fit.sample.frame, at).frames.values()
    if others:
        raise NonsepError("weights takes one row of covariates at a time.")
    data = chosen.added_to(fit.data_at(frame))
    data = change.added_to(data, frame) if change else data
    people = Population.of(fit.layout, fit.parameters, data, [chosen.variable, TREATED])
    rules: dict[str, Rule] = {
        "ATE": everyone,
        "TT": the_treated,
        "TUT": the_untreated,
        "IV": by_instrument(chosen.variable),
        "MPRTE": the_marginal,
    }
    size = GRID if u is None else 4 * GRID
    columns = {name: _on_grid(people, rule, size) for name, rule in rules.items()}
    if change:
        movement(people, change.rule, per)  # which refuses a policy that moves nobody
        per_person = per == "person"
        columns["Per person" if per_person else "PRTE"] = _on_grid(people, change.rule, size, per_person)
    if fit.layout.separate:
        columns["OLS"] = _ols_weights(people, size, in_sample=at is None)
    grid = np.linspace(0, 1, size)
    points = grid if u is None else read_shares(u, "u")
    return pd.DataFrame({name: np.interp(points, grid, c) for name, c in columns.items()}, pd.Index(points, name="u"))


def _on_grid(people: Population, rule: Rule, size: int, per_person: bool = False) -> Array:
    """The weight at evenly spaced u from 0 to 1, averaged locally so that the trapezoid rule gives one."""

    def binned(block: Block) -> tuple[Array, Array, float]:
        weighting, limits, masses = rule(people, block), np.zeros(size), np.zeros(size)
        for step in weighting.steps:
            limits += Bins.of(np.broadcast_to(step.limit, block.n), size, 0, 1).sums(block.weights * step.height)
        if weighting.mass:
            masses += Bins.of(weighting.mass.score, size, 0, 1).sums(block.weights * weighting.mass.size)
        return limits, masses, float(block.weights @ weighting.totals(block.n))

    limits, masses, total = people.data.sum(binned, NARROW_BLOCK)
    values: Array = np.cumsum(limits[::-1])[::-1] - limits * np.r_[1, np.full(size - 2, 0.5), 0]
    if masses.any():  # a kernel density of the scores, reflected at 0 and 1
        density = masses / np.r_[0.5, np.ones(size - 2), 0.5] * (size - 1)
        low, high = np.quantile(people.data.preview.collect(SCORE), [0.25, 0.75])
        kernel = gaussian(max(0.3 * (high - low) * people.data.n**-0.2 * (size - 1), 0.5))
        values += convolve(np.r_[density[:0:-1], density, density[-2::-1]], kernel)[size - 1 : 2 * size - 1]
    return values / (people.data.total_weight if per_person else total)


def _ols_weights(people: Population, size: int, in_sample: bool) -> Array:
    """1 + (E[U₁ | u]h₁ − E[U₀ | u]h₀)/MTE(u).

    For the sample's own regression, h₁ and h₀ weight each person as least squares does. At given covariates they
    are the weights of TT and TUT.
    """
    rules = (_treated_in_ols, _untreated_in_ols) if in_sample else (the_treated, the_untreated)
    h1, h0 = (_on_grid(people, rule, size) for rule in rules)
    layout, coef, u = people.layout, people.parameters.outcome.coef, np.linspace(0, 1, size)
    u[[0, -1]] = 0.25 / size, 1 - 0.25 / size
    k0, k = (layout.curves.functions.curve(layout.curve_coef(coef, response), u) for response in (Y0, GAIN))
    mte = people.data.mean(people.observed_gain) + k
    weights: Array = 1 + ((k0 + k) * h1 - k0 * h0) / np.where(mte == 0, np.nan, mte)
    return weights


def _treated_in_ols(people: Population, block: Block) -> Weighting:
    score = block[clipped_score]
    return Weighting([Below(block[people.net[TREATED]] * block[TREATED] / score, score)])


def _untreated_in_ols(people: Population, block: Block) -> Weighting:
    score = block[clipped_score]
    height = block[people.net[TREATED]] * (1 - block[TREATED]) / (1 - score)
    return Weighting([Below(height, 1.0), Below(-height, score)])
