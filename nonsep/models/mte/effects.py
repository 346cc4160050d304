"""Tables of treatment effects from a fitted MTE model, flagged where they rest on extrapolation.

Throughout, `at` is the user's argument of that name: values to set everyone's covariates to, or None for the sample as
it is. A table repeats its rows for each row of `at`.
"""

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
from nonsep.data.statistics import NARROW_BLOCK_ROWS
from nonsep.errors import NonsepError, Note
from nonsep.inference.algebra import stacked
from nonsep.inference.quantity import Presentation, Quantity
from nonsep.inference.uncertainty import Linearized
from nonsep.models.base.grouping import PeopleByGroup
from nonsep.models.base.points import CovariateSettings, read_shares, set_covariates
from nonsep.models.mte.estimands import (
    Average,
    AveragePerPerson,
    Estimand,
    EstimandSum,
    EvaluatedEstimands,
    ImpliedIV,
    SampleIV,
)
from nonsep.models.mte.estimator import MTEParameters
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.groups import MEMBER, GroupEstimand, require_variation
from nonsep.models.mte.instrument import formula_2sls, read_instrument
from nonsep.models.mte.layout import SCORE, Y0
from nonsep.models.mte.policy import Policy, shares_moved
from nonsep.models.mte.population import (
    CLASSICAL_RULES,
    Population,
    everyone,
    late_rule,
    the_marginal,
    the_treated,
    the_untreated,
    truncated_rule,
)
from nonsep.models.mte.support import CommonSupport, distinct_scores_if_few

# The labels of two estimates that do not use the fitted MTE: two-stage least squares with the instruments that the user
# named, and IV with the propensity score as the instrument.
SAMPLE_2SLS = "2SLS"
SAMPLE_IV = "IV (sample)"
# A value of u that is this close to an observed propensity score counts as that score.
SAME_SCORE_TOLERANCE = 1e-8
# How the rows whose keys are not for reading are printed.
ROW_LABELS = {"sorting_gain": "Sorting gain", "selection_bias": "Selection bias", "IV": "IV (implied)"}
# What a table says of the IV rows that it has, where IV's instrument is the score, and where the user gave it.
_NOTES_WITH_SCORE = {
    "IV": "IV is what the fitted MTE implies with the propensity score as the instrument.",
    SAMPLE_IV: f"{SAMPLE_IV} is the sample's own estimate with that instrument.",
    SAMPLE_2SLS: f"{SAMPLE_2SLS} is the sample's own, with the formula's instruments.",
}
_NOTES_WITH_GIVEN_INSTRUMENT = {
    "IV": "IV is what the fitted MTE implies for two-stage least squares.",
    SAMPLE_2SLS: f"{SAMPLE_2SLS} is the sample's own, with the same instrument.",
}


def effects(fit: MTEFit, at: Any, by: str | None = None) -> Quantity:
    """Return the main table: ATE, TT, TUT, the sorting gain, the selection bias, OLS, IV and MPRTE.

    In the sample, OLS is the regression itself. At given covariates it is what the fitted curves imply.
    """
    ate, tt, tut = Average(everyone), Average(the_treated), Average(the_untreated)
    rows: dict[str, EstimandSum] = {"ATE": ate, "TT": tt, "TUT": tut, "sorting_gain": tt - ate}
    notes = []
    if at is None:
        ols = SampleIV(TREATED)
        rows |= {"selection_bias": ols - tt, "OLS": ols}
    elif fit.layout.separate:
        selection_bias = Average(the_treated, Y0) - Average(the_untreated, Y0)
        rows |= {"selection_bias": selection_bias, "OLS": tt + selection_bias}
    else:
        notes.append(Note("OLS and the selection bias at given covariates need approach='separate'.", brief=""))
    rows |= {"IV": ImpliedIV(), "MPRTE": Average(the_marginal)}
    # If some people are never treated then TT is a LATE, and if some are always treated then TUT is one.
    identified = ["OLS", "IV", *compress(["TT", "TUT"], fit.support.certain_ends)]
    table = _EffectsTable(_effects_title(fit), rows, identified, notes).estimate(fit, at, by)
    return _with_sample_rows(table, _NOTES_WITH_SCORE, formula_2sls(fit) if at is None and by is None else None)


def headline_effects(fit: MTEFit) -> Quantity:
    """Return the effects by which checks measure a remedy: ATE, TT, TUT, MPRTE, a LATE in each tail, and IV."""
    rules = {**CLASSICAL_RULES, "MPRTE": the_marginal}
    rules |= {f"LATE({low}, {high})": late_rule(low, high) for low, high in ((0.1, 0.3), (0.7, 0.9))}
    rows = {name: Average(rule) for name, rule in rules.items()}
    return _EffectsTable("", {**rows, "IV": ImpliedIV()}).estimate(fit, None)


def linear_estimates(fit: MTEFit) -> Quantity:
    """Return the IV estimate that the fitted MTE implies for the score, with the sample's own and OLS."""
    rows = {"IV": ImpliedIV(), SAMPLE_IV: SampleIV(), "OLS": SampleIV(TREATED)}
    return _EffectsTable("", rows).estimate(fit, None)


def effects_on_support(fit: MTEFit, at: Any, by: str | None = None) -> Quantity:
    """Return the ATE, TT and TUT with their weights cut to the common support and rescaled."""
    low, high = fit.support.low, fit.support.high
    rows = {f"{name} (on support)": Average(truncated_rule(low, high, rule)) for name, rule in CLASSICAL_RULES.items()}
    note = f"These are not the ATE, TT and TUT: their weights are cut to [{low:.3f}, {high:.3f}] and rescaled."
    return _EffectsTable(_effects_title(fit), rows, notes=[note]).estimate(fit, at, by)


def late(fit: MTEFit, u0: float, u1: float, at: Any) -> Quantity:
    """Return the local average treatment effect on those whose resistance lies between `u0` and `u1`."""
    low, high = sorted(read_shares([u0, u1], "u0 and u1").tolist())
    if low == high:
        raise NonsepError("u0 and u1 must differ. For the effect at one point use mte(u).")
    scores = distinct_scores_if_few(fit.data.preview.collect(SCORE))
    ends_are_scores = scores is not None and all(np.abs(scores - u).min() < SAME_SCORE_TOLERANCE for u in (low, high))
    title = f"Local average treatment effect for u from {low:.4g} to {high:.4g}"
    identified = ["LATE"] if ends_are_scores else []
    return _EffectsTable(title, {"LATE": Average(late_rule(low, high))}, identified).estimate(fit, at)


def iv(fit: MTEFit, given: Any, at: Any) -> Quantity:
    """Return what linear IV estimates according to the fitted MTE, with the instrument that the user has `given`."""
    instrument = read_instrument(fit, given)
    rows: dict[str, EstimandSum] = {"IV": ImpliedIV(instrument.variable)}
    if at is None:
        rows[SAMPLE_IV if given is None else SAMPLE_2SLS] = SampleIV(instrument.variable)
    table = _EffectsTable("What linear IV estimates", rows, list(rows), instrument.notes)
    scenarios = set_covariates(fit.spec, fit.sample.frame, at)
    datasets = [instrument.added_to(fit.data_at(frame)) for frame in scenarios.frames.values()]
    estimates = table.estimate_on(fit, scenarios, datasets)
    if given is not None:
        return _with_sample_rows(estimates, _NOTES_WITH_GIVEN_INSTRUMENT, None)
    return _with_sample_rows(estimates, _NOTES_WITH_SCORE, formula_2sls(fit) if at is None else None)


def prte(fit: MTEFit, policy: Policy, at: Any, per: str) -> Quantity:
    """Return a policy's effect `per` "mover", which is the PRTE, or per "person", the change in the mean outcome."""
    if per == "person":
        return _policy_effect(fit, "Per person", "The policy's effect on the mean outcome", policy, at, per)
    return _policy_effect(fit, "PRTE", "Policy-relevant treatment effect", policy, at, per)


def mprte(fit: MTEFit, policy: Policy, at: Any) -> Quantity:
    """Return the marginal policy-relevant treatment effect of an infinitesimal `policy`."""
    return _policy_effect(fit, "MPRTE", "Marginal policy-relevant treatment effect", policy, at, "mover")


def _policy_effect(fit: MTEFit, name: str, title: str, policy: Policy, at: Any, per: str) -> Quantity:
    """Return a table whose one row, `name`, is a policy's effect. A finite policy's details are the shares it moves."""
    scenarios = set_covariates(fit.spec, fit.sample.frame, at)
    datasets = [policy.added_to(fit.data_at(frame), frame) for frame in scenarios.frames.values()]
    # Finding the shares also refuses a policy that moves nobody, so it is done even where they are not shown.
    shares = [
        shares_moved(Population.from_data(fit.layout, fit.parameters, data), policy.rule, per) for data in datasets
    ]
    estimand = AveragePerPerson(policy.rule) if per == "person" else Average(policy.rule)
    table = _EffectsTable(title, {name: estimand}, notes=policy.notes)
    return table.estimate_on(fit, scenarios, datasets, None if name == "MPRTE" else shares)


def _effects_title(fit: MTEFit) -> str:
    """Return the title of a table of several effects, which names the treatment and the outcome."""
    return f"Treatment effects of {fit.treatment.label} on {fit.outcome_name}"


def _with_sample_rows(table: Quantity, notes: Mapping[str, str], two_stage: Quantity | None) -> Quantity:
    """Label a table's IV row as implied by the MTE, and print under the table the sample's own estimates of IV.

    Those are any such rows of the table, which then only print, and any `two_stage` least squares. `notes` explain the
    rows, by their labels.
    """
    beside = {label: table.rows([label]) for label in (SAMPLE_IV, SAMPLE_2SLS) if label in list(table.index)}
    if beside:
        table = table.rows(list(table.index.drop(list(beside))))
    if two_stage:
        details = pd.DataFrame({"outside_support": [0.0]}, two_stage.index)
        beside[SAMPLE_2SLS] = replace(two_stage, presentation=replace(two_stage.presentation, details=details))
    row_notes = {label: notes[label] for label in ("IV", *beside)}
    shown = replace(
        table.presentation,
        labels=ROW_LABELS,
        beside=replace(stacked(beside), index=pd.Index(list(beside))) if beside else None,
        notes=(*row_notes.values(), *table.presentation.notes),
        row_notes=row_notes,
    )
    return replace(table, presentation=shown)


@dataclass(frozen=True, eq=False)
class _EffectsTable:
    """A table of effects that is yet to be estimated.

    Attributes
    ----------
    rows
        The estimand, or the sum of estimands, in each row, by its label.
    identified_rows
        The labels of the rows that even a discrete instrument identifies, and that are therefore not flagged for one.
    """

    title: str
    rows: Mapping[str, EstimandSum]
    identified_rows: Sequence[str] = ()
    notes: Sequence[str] = ()

    def estimate(self, fit: MTEFit, at: Any, by: str | None = None) -> Quantity:
        """Estimate the table's rows in the sample or in each group of `by`, with any covariates set as in `at`."""
        grouping = None if by is None else PeopleByGroup.read(fit, by)
        if grouping:
            require_variation(fit, grouping)
        scenarios = set_covariates(fit.spec, fit.sample.frame, at)
        return self.estimate_on(
            fit, scenarios, [fit.data_at(frame) for frame in scenarios.frames.values()], grouping=grouping
        )

    def estimate_on(
        self,
        fit: MTEFit,
        scenarios: CovariateSettings,
        datasets: list[Dataset],
        details: list[dict[str, float]] | None = None,
        grouping: PeopleByGroup | None = None,
    ) -> Quantity:
        """Estimate the table's rows in each scenario, which is one setting of the covariates. Scenarios vary slowest.

        `datasets` has the people of each scenario, with any arrays that the estimands read. `details` has further
        columns to print, as a dict for each row of the result. A `grouping` repeats the scenarios for each group.
        """
        estimands = list(dict.fromkeys(estimand for row in self.rows.values() for estimand in row.signs))
        partialled = [variable for estimand in estimands for variable in estimand.partialled]
        names = list(self.rows)
        index = pd.Index(names) if len(datasets) == 1 else pd.MultiIndex.from_product([list(scenarios.frames), names])
        evaluated = estimands
        if grouping:
            index, evaluated = grouping.repeated(index), [GroupEstimand(estimand) for estimand in estimands]
            members = [(grouping.codes == code).astype(float) for code in range(len(grouping.labels))]
            datasets = [data.assign({MEMBER: member}).where(MEMBER) for member in members for data in datasets]
            scenarios = scenarios._replace(notes=(*grouping.notes, *scenarios.notes))
        # The matrix `signs` turns the estimands of all the scenarios into the rows of the result.
        row_signs = np.array([[row.signs.get(estimand, 0.0) for estimand in estimands] for row in self.rows.values()])
        signs = np.kron(np.eye(len(datasets)), row_signs)

        def evaluate(data: Dataset, parameters: MTEParameters, weights: Weights) -> EvaluatedEstimands:
            return EvaluatedEstimands.evaluate(fit.population(data, parameters, weights, partialled), evaluated)

        in_sample = [evaluate(data, fit.parameters, None) for data in datasets]

        def in_draw(data: Dataset, parameters: MTEParameters, weights: Weights) -> Array:
            if grouping and weights is not None:
                weights = weights * data.collect(MEMBER)
                if len(np.unique(data.collect(TREATED)[weights > 0])) < 2:  # The draw lacks the group, or an arm of it.
                    return np.full((2, len(estimands)), np.nan)
            return evaluate(data, parameters, weights).estimates

        def value(parameters: MTEParameters, weights: Weights) -> Array:
            if parameters is fit.parameters:
                by_scenario = [scenario.estimates for scenario in in_sample]
            else:
                by_scenario = [in_draw(data, parameters, weights) for data in datasets]
            return np.hstack([estimates @ row_signs.T for estimates in by_scenario])

        def influence() -> Linearized:
            of_estimands = Linearized.stack([scenario.uncertainty(fit.influence) for scenario in in_sample])
            return of_estimands.map(lambda loading: signs @ loading)

        # A row that combines several estimands takes the largest of their shares outside the support.
        estimand_shares = np.concatenate(
            [_shares_outside(replace(scenario, estimands=estimands), fit.support) for scenario in in_sample]
        )
        share_outside = (np.abs(signs) * estimand_shares).max(axis=1)
        columns = pd.DataFrame(details, index) if details else pd.DataFrame(index=index)
        presentation = self._presentation(fit.support, scenarios, columns, share_outside)
        functional = signs @ np.vstack([scenario.functional for scenario in in_sample])
        return fit.average_quantity(index, value, influence, presentation, functional)

    def _presentation(
        self, support: CommonSupport, scenarios: CovariateSettings, details: pd.DataFrame, share_outside: Array
    ) -> Presentation:
        """Return the table's title, notes, `details` and flags, given each row's share of weight off the support."""
        names = list(self.rows)
        needs_whole_curve = np.resize([name not in self.identified_rows for name in names], len(details))
        flags, flag_notes = support.flag_extrapolation(share_outside, needs_whole_curve)
        has_one_effect = len(set(names) - {SAMPLE_IV, SAMPLE_2SLS}) == 1
        return Presentation(
            names[0] if has_one_effect else "Effect",
            self.title,
            (*scenarios.notes, *self.notes, *flag_notes),
            details=details.assign(outside_support=share_outside),
            flagged=flags | np.resize(np.repeat(scenarios.is_extrapolated, len(names)), len(details)),
        )


def _shares_outside(estimates: EvaluatedEstimands, support: CommonSupport) -> Array:
    """Return the share of each estimand's weight that lies outside the support. A sample regression has none there."""
    people = estimates.people

    def weight_in_tails(estimand: Estimand, block: Block) -> Array:
        if not isinstance(estimand, Average):
            return np.zeros(2)
        weighting = estimand.rule(people, block)
        return weighting.totals_outside(block.n, support.low, support.high, support.certain_ends) @ block.weights

    tails = people.data.sum(
        lambda block: np.array([weight_in_tails(estimand, block) for estimand in estimates.estimands]),
        NARROW_BLOCK_ROWS,
    )
    totals = np.abs([value.gross_weight or value.total for value in estimates.evaluated])
    shares: Array = np.minimum(np.abs(tails).sum(axis=1) / totals, 1)
    return shares
