"""The treatment effects of a fitted MTE model, labelled, and flagged where they rest on extrapolation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block
from nonsep.data.dataset import Dataset, Weights
from nonsep.data.statistics import NARROW_BLOCK
from nonsep.errors import NonsepError
from nonsep.inference.quantity import Presentation, Quantity
from nonsep.inference.uncertainty import Linearized
from nonsep.models.base.points import Settings, read_shares, settings
from nonsep.models.mte.estimands import Average, Averages, Effect, Estimand, LinearIV, PerPerson, TwoStage
from nonsep.models.mte.estimator import MTEParameters
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.instrument import read_instrument
from nonsep.models.mte.layout import SCORE, Y0
from nonsep.models.mte.policy import Policy, movement
from nonsep.models.mte.population import (
    Population,
    Rule,
    between,
    cut_to,
    everyone,
    the_marginal,
    the_treated,
    the_untreated,
)
from nonsep.models.mte.support import Support, few_scores

SAMPLE = "2SLS"
SAME_SCORE = 1e-8  # a u this close to an observed score is that score


def effects(fit: MTEFit, at: Any) -> Quantity:
    ate, tt, tut = Average(everyone), Average(the_treated), Average(the_untreated)
    rows: dict[str, Effect] = {"ATE": ate, "TT": tt, "TUT": tut, "sorting_gain": tt - ate}
    notes = []
    if at is None:
        ols = TwoStage(TREATED)
        rows |= {"selection_bias": ols - tt, "OLS": ols}
    elif fit.layout.separate:
        selection_bias = Average(the_treated, Y0) - Average(the_untreated, Y0)
        rows |= {"selection_bias": selection_bias, "OLS": tt + selection_bias}
    else:
        notes.append("OLS and the selection bias at given covariates need approach='separate'.")
    rows |= {"IV": LinearIV(), "MPRTE": Average(the_marginal)}
    if at is None:
        rows[SAMPLE] = TwoStage()
    exact = ["OLS", "IV", SAMPLE, *compress(["TT", "TUT"], fit.support.certain)]
    return _implied(_Question(_title(fit), rows, exact, notes).answer(fit, at))


def headline(fit: MTEFit) -> Quantity:
    """The effects whose movement checks measure."""
    rules: dict[str, Rule] = {"ATE": everyone, "TT": the_treated, "TUT": the_untreated, "MPRTE": the_marginal}
    rules |= {f"LATE({low}, {high})": between(low, high) for low, high in ((0.1, 0.3), (0.7, 0.9))}
    return _Question("", {**{name: Average(rule) for name, rule in rules.items()}, "IV": LinearIV()}).answer(fit, None)


def against_2sls(fit: MTEFit) -> Quantity:
    return _Question("", {"IV": LinearIV(), SAMPLE: TwoStage(), "OLS": TwoStage(TREATED)}).answer(fit, None)


def _implied(found: Quantity) -> Quantity:
    """The IV row, labelled for what it is, with any row of the sample's own 2SLS only printed beside the rest."""
    beside, note = None, "IV is what the fitted MTE implies for two-stage least squares."
    if found.index.nlevels == 1 and SAMPLE in found.index:
        found, beside = found.rows(list(found.index.drop(SAMPLE))), found.rows([SAMPLE])
        note += f" {SAMPLE} is the sample's own, with the same instrument."
    shown = replace(found.shown, labels={"IV": "IV (implied)"}, beside=beside, notes=(note, *found.shown.notes))
    return replace(found, shown=shown)


def effects_on_support(fit: MTEFit, at: Any) -> Quantity:
    low, high = fit.support.low, fit.support.high
    rules = {"ATE": everyone, "TT": the_treated, "TUT": the_untreated}
    rows = {f"{name} (on support)": Average(cut_to(low, high, rule)) for name, rule in rules.items()}
    note = f"These are not the ATE, TT and TUT: their weights are cut to [{low:.3f}, {high:.3f}] and rescaled."
    return _Question(_title(fit), rows, notes=[note]).answer(fit, at)


def late(fit: MTEFit, u0: float, u1: float, at: Any) -> Quantity:
    low, high = sorted(read_shares([u0, u1], "u0 and u1").tolist())
    if low == high:
        raise NonsepError("u0 and u1 must differ. For the effect at one point use mte(u).")
    scores = few_scores(fit.data.preview.collect(SCORE))
    observed = scores is not None and all(np.abs(scores - u).min() < SAME_SCORE for u in (low, high))
    title = f"Local average treatment effect for u from {low:.4g} to {high:.4g}"
    return _Question(title, {"LATE": Average(between(low, high))}, exact=["LATE"] if observed else []).answer(fit, at)


def iv(fit: MTEFit, given: Any, at: Any) -> Quantity:
    instrument = read_instrument(fit, given)
    rows: dict[str, Effect] = {"IV": LinearIV(instrument.variable)}
    if at is None:
        rows[SAMPLE] = TwoStage(instrument.variable)
    question = _Question("What linear IV estimates", rows, ["IV", SAMPLE], instrument.notes)
    places = settings(fit.spec, fit.sample.frame, at)
    datasets = [instrument.added_to(fit.data_at(frame)) for frame in places.frames.values()]
    return _implied(question.answer_on(fit, places, datasets))


def prte(fit: MTEFit, policy: Policy, at: Any, per: str) -> Quantity:
    if per == "person":
        return _policy_effect(fit, "Per person", "The policy's effect on the mean outcome", policy, at, per)
    return _policy_effect(fit, "PRTE", "Policy-relevant treatment effect", policy, at, per)


def mprte(fit: MTEFit, policy: Policy, at: Any) -> Quantity:
    return _policy_effect(fit, "MPRTE", "Marginal policy-relevant treatment effect", policy, at, "mover")


def _policy_effect(fit: MTEFit, name: str, title: str, policy: Policy, at: Any, per: str) -> Quantity:
    places = settings(fit.spec, fit.sample.frame, at)
    datasets = [policy.added_to(fit.data_at(frame), frame) for frame in places.frames.values()]
    moved = [movement(Population.of(fit.layout, fit.parameters, data), policy.rule, per) for data in datasets]
    question = _Question(title, {name: (PerPerson if per == "person" else Average)(policy.rule)}, notes=policy.notes)
    return question.answer_on(fit, places, datasets, None if name == "MPRTE" else moved)


def _title(fit: MTEFit) -> str:
    return f"Treatment effects of {fit.treatment.label} on {fit.outcome_name}"


@dataclass(frozen=True, eq=False)
class _Question:
    """A table of effects. The `exact` rows need no more than the instrument's own values."""

    title: str
    rows: Mapping[str, Effect]
    exact: Sequence[str] = ()
    notes: Sequence[str] = ()

    def answer(self, fit: MTEFit, at: Any) -> Quantity:
        places = settings(fit.spec, fit.sample.frame, at)
        return self.answer_on(fit, places, [fit.data_at(frame) for frame in places.frames.values()])

    def answer_on(
        self, fit: MTEFit, places: Settings, datasets: list[Dataset], details: list[dict[str, float]] | None = None
    ) -> Quantity:
        """Its rows for each of the `places`, whose people are in `datasets`."""
        estimands = list(dict.fromkeys(estimand for row in self.rows.values() for estimand in row.parts))
        partialled = [variable for estimand in estimands for variable in estimand.partialled]
        signs = np.array([[row.parts.get(estimand, 0.0) for estimand in estimands] for row in self.rows.values()])
        signs = np.kron(np.eye(len(datasets)), signs)

        def averages(parameters: MTEParameters, weights: Weights) -> list[Averages]:
            return [Averages.of(fit.population(data, parameters, weights, partialled), estimands) for data in datasets]

        original = averages(fit.parameters, None)

        def value(parameters: MTEParameters, weights: Weights) -> Array:
            found = original if parameters is fit.parameters else averages(parameters, weights)
            rows: Array = np.hstack([own.values for own in found]) @ signs.T
            return rows

        def influence() -> Linearized:
            return Linearized.stack([own.influence(fit.influence) for own in original]).map(lambda x: signs @ x)

        names = list(self.rows)
        index = pd.Index(names) if len(datasets) == 1 else pd.MultiIndex.from_product([list(places.frames), names])
        shares = np.concatenate([_shares_outside(own, fit.support) for own in original])
        outside = (np.abs(signs) * shares).max(axis=1)
        flags, flag_notes = fit.support.flags(outside, np.tile([n not in self.exact for n in names], len(datasets)))
        shown = Presentation(
            names[0] if len(set(names) - {SAMPLE}) == 1 else "Effect",
            self.title,
            (*places.notes, *self.notes, *flag_notes),
            details=(pd.DataFrame(details, index) if details else pd.DataFrame(index=index)).assign(
                outside_support=outside
            ),
            flagged=flags | np.repeat(places.beyond, len(names)),
        )
        return fit.average(index, value, influence, shown, signs @ np.vstack([own.functional for own in original]))


def _shares_outside(averages: Averages, support: Support) -> Array:
    """The share of each estimand's weight that lies below the support or above it."""
    people = averages.people

    def tails(estimand: Estimand, block: Block) -> Array:
        if not isinstance(estimand, Average):
            return np.zeros(2)
        return (
            estimand.rule(people, block).totals_outside(block.n, support.low, support.high, support.certain)
            @ block.weights
        )

    outside = people.data.sum(lambda block: np.array([tails(e, block) for e in averages.estimands]), NARROW_BLOCK)
    shares: Array = np.minimum(
        np.abs(outside).sum(axis=1) / np.abs([e.gross or e.total for e in averages.evaluated]), 1
    )
    return shares
