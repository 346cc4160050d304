"""From a user's question about a fitted MTE model to labelled, flagged `Estimates`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import Caution, IdentificationError, NonsepError
from nonsep.formula.frame import Frame
from nonsep.inference.estimates import Estimates, Presentation
from nonsep.inference.uncertainty import Linearized
from nonsep.models.model import WEAK
from nonsep.models.mte.effects import Curve, Parameter, Population, influence_of, values_of
from nonsep.models.mte.estimator import State
from nonsep.models.mte.policy import Policy, movement
from nonsep.models.mte.weighting import Below, Weighting
from nonsep.models.points import few_values, read_shares, settings

if TYPE_CHECKING:
    from nonsep.models.mte.results import MTEResults

Rows = Mapping[str, Mapping[int, float]]  # each row of a table as a sum of parameters, by their positions
GRID = 501


def curve(
    results: MTEResults,
    name: str,
    title: str,
    u: Any,
    at: Any,
    curves: Mapping[str, Callable[[Array], Any]],
    along: str = "u",
) -> Estimates:
    """`curves` gives, for points u, the parts of each named curve: an outcome, its scale, and functions."""
    support = results._support
    points = support.grid() if u is None else read_shares(u, along)
    frames, beyond, notes = settings(results._spec, results._model._sample.frame, at)
    pieces, keys = [], []
    for place, frame in frames.items():
        layout = results._population(frame)(results._state, results._sampling.weights).layout
        for which, parts in curves.items():
            pieces.append(
                Curve(layout, [(o, np.broadcast_to(s, points.shape), rows.T) for o, s, rows in parts(points)])
            )
            keys.append(", ".join(filter(None, [which, place * (len(frames) > 1)])))
    index = pd.Index(points, name=along)
    if len(pieces) > 1:
        index = pd.MultiIndex.from_product([keys, points], names=[None, along])
    flags, flag_notes = support.flags(np.tile((points < support.low) | (points > support.high), len(pieces)))

    def value(state: State, weights: Array) -> Array:
        return state.outcome.apply(np.vstack([piece.functional(weights) for piece in pieces]))

    def influence() -> Linearized:
        blocks = np.split(np.eye(len(index)), len(pieces), axis=1)
        parts = [
            p.influence(results._state, results._influence).map(b.__matmul__)
            for p, b in zip(pieces, blocks, strict=True)
        ]
        return reduce(Linearized.plus, parts)

    flags = flags | np.repeat(beyond, len(index) // len(frames))
    notes = (*(notes or ("At the sample means of the covariates.",) * bool(results._spec.inputs)), *flag_notes)
    shown = Presentation(name, title, notes, flagged=flags, data=results._score, support=results.support)
    return _identified(results._estimates(index, value, influence, shown, reweight=True))


def parameters(
    results: MTEResults,
    title: str,
    at: Any,
    build: Callable[[Population, Frame], list[Parameter]],
    rows: Rows,
    exact: Sequence[str] = (),
    notes: Sequence[str] = (),
    describe: Callable[[Weighting, Array], dict[str, float]] | None = None,
) -> Estimates:
    """A table of parameters. `exact` rows need no more than the instrument's own values."""
    frames, beyond, at_notes = settings(results._spec, results._model._sample.frame, at)
    populations = [(results._population(frame), frame) for frame in frames.values()]
    weights, support = results._sampling.weights, results._support

    def built(state: State, weights: Array) -> list[Parameter]:
        return [parameter for people, frame in populations for parameter in build(people(state, weights), frame)]

    with np.errstate(divide="ignore", invalid="ignore"):  # a policy that moves nobody is refused just below
        original = built(results._state, weights)
    extra = [describe(p.weighting, weights) for p in original if p.weighting] if describe else None
    block = np.array([[row.get(j, 0.0) for j in range(len(original) // len(frames))] for row in rows.values()])
    matrix = np.kron(np.eye(len(frames)), block)
    shares = np.array(
        [p.weighting.share_outside(weights, support.low, support.high) if p.weighting else 0.0 for p in original]
    )
    outside = (np.abs(matrix) * shares).max(axis=1)
    index = pd.Index(list(rows)) if len(frames) == 1 else pd.MultiIndex.from_product([list(frames), list(rows)])
    flags, flag_notes = support.flags(outside, np.tile([name not in exact for name in rows], len(frames)))
    details = (
        pd.DataFrame(extra, index).assign(outside_support=outside)
        if extra
        else pd.DataFrame({"outside_support": outside}, index)
    )

    def value(state: State, weights: Array) -> Array:
        return values_of(original if state is results._state else built(state, weights), state) @ matrix.T

    def influence() -> Linearized:
        return influence_of(original, results._influence).map(matrix.__matmul__)

    name = next(iter(rows)) if len(rows) == 1 else "Effect"
    shown = Presentation(
        name, title, (*at_notes, *notes, *flag_notes), details=details, flagged=flags | np.repeat(beyond, len(rows))
    )
    return _identified(results._estimates(index, value, influence, shown, reweight=True))


def effects(results: MTEResults, at: Any, on_support: bool) -> Estimates:
    title = f"Treatment effects of {results._model._treatment.label} on {results._model.endog_names}"
    if on_support:
        low, high = results.support
        note = f"These are not the ATE, TT and TUT: their weights are cut to [{low:.3f}, {high:.3f}] and rescaled."
        return parameters(
            results,
            title,
            at,
            lambda p, _: [p.average(w.within(low, high)) for w in (p.everyone(), p.treated(), p.untreated())],
            {f"{name} (on support)": {j: 1.0} for j, name in enumerate(("ATE", "TT", "TUT"))},
            notes=[note],
        )
    modelled = at is not None and results._layout.separate

    def build(people: Population, _: Frame) -> list[Parameter]:
        arms = [people.treated(), people.untreated()]
        found = [*map(people.average, [people.everyone(), *arms]), people.iv(), people.average(people.marginal())]
        if at is None:
            return [*found, people.ols()]
        return found + [people.average(arm, of_u0=True) for arm in arms if modelled]

    rows: dict[str, dict[int, float]] = {"ATE": {0: 1}, "TT": {1: 1}, "TUT": {2: 1}, "sorting_gain": {1: 1, 0: -1}}
    if at is None:
        rows |= {"selection_bias": {5: 1, 1: -1}, "OLS": {5: 1}}
    elif modelled:
        rows |= {"selection_bias": {5: 1, 6: -1}, "OLS": {1: 1, 5: 1, 6: -1}}
    notes = [] if "OLS" in rows else ["OLS and the selection bias at given covariates need approach='separate'."]
    return parameters(results, title, at, build, {**rows, "IV": {3: 1}, "MPRTE": {4: 1}}, ("OLS", "IV"), notes)


def late(results: MTEResults, u0: float, u1: float, at: Any) -> Estimates:
    low, high = np.sort(read_shares([u0, u1], "u0 and u1"))
    if low == high:
        raise NonsepError("u0 and u1 must differ. For the effect at one point use mte(u).")
    scores = few_values(results._score.round(10))
    observed = scores is not None and all(np.abs(scores - u).min() < 1e-8 for u in (low, high))
    weighting = Weighting([Below(1.0, high), Below(-1.0, low)])
    title = f"Local average treatment effect for u from {low:.4g} to {high:.4g}"
    return parameters(results, title, at, lambda p, _: [p.average(weighting)], {"LATE": {0: 1}}, ["LATE"] * observed)


def iv(results: MTEResults, instrument: Array | None, at: Any) -> Estimates:
    notes = _check_instrument(results, instrument)
    return parameters(
        results, "What linear IV estimates", at, lambda p, _: [p.iv(instrument)], {"IV": {0: 1}}, ["IV"], notes
    )


def policy_effect(results: MTEResults, name: str, policy: Policy, at: Any) -> Estimates:
    def describe(weighting: Weighting, weights: Array) -> dict[str, float]:
        moved = movement(weighting, weights)
        return moved if name == "PRTE" else {}

    def build(people: Population, frame: Frame) -> list[Parameter]:
        return [people.average(policy.weighting(people, frame))]

    title = "Policy-relevant treatment effect" if name == "PRTE" else "Marginal policy-relevant treatment effect"
    return parameters(results, title, at, build, {name: {0: 1}}, (), policy.notes, describe)


def weights(results: MTEResults, u: Any, at: Any, policy: Policy | None, instrument: Array | None) -> pd.DataFrame:
    frames, _, _ = settings(results._spec, results._model._sample.frame, at)
    if len(frames) > 1:
        raise NonsepError("weights takes one row of covariates at a time.")
    _check_instrument(results, instrument)
    (frame,) = frames.values()
    people = results._population(frame)(results._state, results._sampling.weights)
    named = {
        "ATE": people.everyone(),
        "TT": people.treated(),
        "TUT": people.untreated(),
        "IV": people.iv(instrument).weighting,
    }
    named["MPRTE"] = people.marginal()
    if policy:
        named["PRTE"] = moved = policy.weighting(people, frame)
        movement(moved, people.weights)
    size = GRID if u is None else 4 * GRID
    columns = {name: weighting.on_grid(people.weights, size) for name, weighting in named.items() if weighting}
    if results._layout.separate:
        columns["OLS"] = people.ols_weights(size, at is None)
    grid = np.linspace(0, 1, size)
    points = grid if u is None else read_shares(u, "u")
    return pd.DataFrame(
        {name: np.interp(points, grid, column) for name, column in columns.items()}, pd.Index(points, name="u")
    )


def _check_instrument(results: MTEResults, instrument: Array | None) -> list[str]:
    if instrument is None:
        return []
    people = results._population(results._model._sample.frame)(results._state, results._sampling.weights)
    own, score = people.projection.residuals(instrument), people.projection.residuals(results._model._treated)
    spread = people.weights @ own**2
    if spread <= 1e-12 * (people.weights @ (instrument - instrument.mean()) ** 2) or np.ptp(instrument) == 0:
        raise IdentificationError("That instrument is constant, or spanned by the covariates.")
    f = results.nobs * (people.weights @ (own * score)) ** 2 / (spread * (people.weights @ score**2))
    return [Caution(f"That instrument is weak: its first-stage F is {f:.2f}, so the ratio is unstable.")] * bool(
        f < WEAK
    )


def _identified(estimates: Estimates) -> Estimates:
    if estimates.params.isna().any():
        raise IdentificationError(
            f"The {estimates._shown.name} is not identified there: the sample has no rows of that kind."
        )
    return estimates
