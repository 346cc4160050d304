"""The targets that `MTE.bounds` is asked for, and the notes and warnings that go with its results."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from nonsep.data.block import OUTCOME
from nonsep.errors import FailedCheck, IdentificationError, Note, listing
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.models.base.diagnostics import MAX_MANY_INSTRUMENT_BIAS
from nonsep.models.mte.bounds.options import UNLIMITED, AssumptionsNote, ResponseShape, read_lates
from nonsep.models.mte.bounds.people import BoundsSample
from nonsep.models.mte.bounds.problem import BoundsProblem, TargetParameter
from nonsep.models.mte.policy import new_score, read_policy
from nonsep.stages.instrument_strength import WEAK_INSTRUMENT_F

# A warning says that the data contradict the restrictions if their test rejects at this level.
CONTRADICTION_LEVEL = 0.01
# A restriction is blamed if dropping it lowers the distance by more than this, the χ²₁ critical value at that level.
MIN_FALL_TO_BLAME = 6.63
# A policy's net flow into treatment must exceed this share of its flows in both directions, in size.
MIN_NET_SHARE_MOVED = 0.01


def read_targets(people: BoundsSample, late: Any, policy: Any) -> tuple[dict[str, TargetParameter], tuple[str, ...]]:
    """Return the parameters to bound, by their labels in the table, and any notes on the policy.

    They are the ATE, TT and TUT, a LATE for each interval in the argument `late`, and the PRTE of any `policy`.
    """
    zero = people.with_constant_limit(0.0)
    one = people.with_constant_limit(1.0)
    score = people.score_groups
    targets = {
        "ATE": TargetParameter(zero, one),
        "TT": TargetParameter(zero, score),
        "TUT": TargetParameter(score, one),
    }
    for label, (low, high) in read_lates(late).items():
        targets[label] = TargetParameter(people.with_constant_limit(low), people.with_constant_limit(high))
    if policy is None:
        return targets, ()

    change = read_policy(people, policy)
    score_under_policy = partial(new_score, people.stage.equation.fit.choice)
    data = change.added_to(people.data, people.sample.frame)
    flows = data.weights * (data.collect(lambda block: score_under_policy(block)[0]) - people.score)
    if abs(flows.sum()) <= MIN_NET_SHARE_MOVED * np.abs(flows).sum() + 1e-9:
        raise IdentificationError(
            "The policy moves nobody on net, so its effect per person moved is undefined. Change a variable of the "
            "choice equation, in one direction."
        )
    targets["PRTE"] = TargetParameter(score, people.group_by_score(data, score_under_policy))
    return targets, change.notes


def assumption_notes(problem: BoundsProblem) -> list[str]:
    """Return the note that lists what the bounds assume, and notes on assumptions that are stronger than they look."""
    shape, people = problem.shape, problem.people
    assumptions = list(shape.relaxations)
    if shape.degree is None:
        assumptions.insert(0, f"the responses are {shape.functional_form}")
    if len(people.x):
        assumptions.append("covariates shift the responses without changing their shape")
    elif people.n_strata > 1:
        assumptions.append(f"each of the covariates' {people.n_strata} cells has its own responses")
    notes: list[str] = [AssumptionsNote(f"Assumed: {'; '.join(assumptions)}.")]
    if len(people.x):
        notes.append(
            Note(
                "The covariates also move the propensity score, so assuming that they only shift the responses "
                "tightens the bounds. separable=False drops that assumption.",
                brief="Assuming that the covariates only shift the responses tightens the bounds.",
            )
        )
    if shape.on_coefficients:
        notes.append(
            "Ranges and directions restrict the B-spline coefficients, which is stronger than restricting the values."
        )
    return notes


def noisy_score_warnings(strength: HypothesisTest | None) -> list[str]:
    """Return a warning if the instruments are weak or too many, given the χ² test of them in the choice equation.

    The programs take every difference between fitted propensity scores as real, and such instruments make it noise.
    """
    if strength is None:
        return []
    n_instruments = strength.df
    f = strength.statistic / n_instruments
    # The second condition limits the worst bias from many instruments, in standard errors.
    if f >= WEAK_INSTRUMENT_F and (n_instruments - 2) / np.sqrt(n_instruments * f) <= MAX_MANY_INSTRUMENT_BIAS:
        return []
    fault = "weak" if f < WEAK_INSTRUMENT_F else "many for their strength"
    warning = (
        f"The instruments are {fault}: {n_instruments:g} of them have an F of {f:.1f} in the choice equation. The "
        "propensity scores then fit noise, and the bounds and their intervals can miss the effect."
    )
    if n_instruments > 2:
        warning += " Group the instrument into a few values, without looking at the treatment."
    return [FailedCheck(warning, brief="weak instruments" if f < WEAK_INSTRUMENT_F else "many-instrument bias")]


def misfit_notes(problem: BoundsProblem) -> list[str]:
    """Return a note if no responses fit the moments exactly, or a warning if the data reject the restrictions."""
    statistic, df, pvalue = problem.specification_test
    if not df:
        return []
    test = f"χ²({df}) = {statistic:.1f}, p = {pvalue:.3f}"
    if pvalue >= CONTRADICTION_LEVEL:
        return [
            Note(
                f"No such responses fit the sample exactly ({test}). The bounds use the closest responses, which makes "
                "them too narrow, often a single point. Rely on the intervals.",
                brief=f"No such responses fit the sample exactly ({test}), so the bounds are too narrow.",
            )
        ]
    rejected = _describe_rejected(problem)
    return [
        FailedCheck(
            f"The data contradict {rejected} ({test}). The bounds use the closest responses, and may mislead.",
            brief="restrictions rejected",
        )
    ]


def _describe_rejected(problem: BoundsProblem) -> str:
    """Return the words that follow "The data contradict", for a problem whose restrictions are rejected.

    They name each restriction whose removal clearly lowers the distance. If there is none, they name all the
    restrictions together, or the model itself if it is rejected even without them.
    """
    shape = problem.shape
    y = problem.people.data.collect(OUTCOME)
    # A range that holds every observed outcome is taken as given, and is never blamed.
    range_is_given = shape.outcome_range[0] <= y.min() and y.max() <= shape.outcome_range[1]
    suspects = {
        restriction: relaxed
        for restriction, relaxed in shape.relaxations.items()
        if not range_is_given or relaxed.outcome_range == shape.outcome_range
    }
    falls = {
        restriction: problem.closest.value - problem.with_shape(relaxed).closest.value
        for restriction, relaxed in suspects.items()
    }
    blamed = [restriction for restriction, fall in falls.items() if fall > MIN_FALL_TO_BLAME]
    if blamed:
        blamed.sort(key=lambda restriction: -falls[restriction])
        return f"that {', or that '.join(blamed)}"
    if suspects:
        unrestricted = ResponseShape(
            degree=None,
            knots=(),
            outcome_range=shape.outcome_range if range_is_given else UNLIMITED,
            mte_range=UNLIMITED,
            monotone={},
            on_coefficients=False,
        )
        _, _, pvalue = problem.with_shape(unrestricted).specification_test
        if pvalue >= CONTRADICTION_LEVEL:
            return f"these restrictions together: {listing(suspects)}"
    covariates = "additive covariates (which separable=False drops), " if len(problem.people.x) else ""
    return f"the model itself: {covariates}the form of the propensity score, or the instruments' validity"
