"""The search behind `Results.repair`, which applies the remedies that work until none is left. See docs/repair.md.

It goes through the failed checks in their order, and then the others. It fits the first untried remedy whose test gives
enough evidence, keeps it if it works, and starts again from the top. Each remedy is tried once, so it ends. No
remedy leads back to a model that another leaves, and one that brings back a mended fault is refused.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

from nonsep.errors import IdentificationError
from nonsep.inference.quantity import Quantity
from nonsep.models.base.check_names import printed_check_name
from nonsep.models.base.checks import (
    FAILS,
    HARMLESS,
    MAX_PRECAUTIONARY_WIDENING,
    MAX_WIDENING,
    NOT_COMPUTED,
    ChecksByKey,
    Finding,
    RemedyMove,
    Verdict,
    catching_errors,
    describe_obstacle,
    largest_move,
    remedy_moves,
    require_identified,
    require_sound,
)
from nonsep.models.base.fit import Fit
from nonsep.models.base.remedies import Remedy

R = TypeVar("R")

# A fault that moves an effect by more standard errors than this distorts the other tests, so it is mended first.
OVERWHELMING_MOVE = 10.0


class RepairStep(NamedTuple):
    """One remedy that was kept.

    Attributes
    ----------
    key, finding
        The check that called for it, and what that found.
    leading, largest
        The changes in the first headline effect, and in the one that moved by the most standard errors.
    """

    remedy: Remedy
    key: str
    finding: Finding
    leading: RemedyMove
    largest: RemedyMove

    @classmethod
    def between(
        cls, before: CheckedFit[Any], after: CheckedFit[Any], remedy: Remedy, key: str, finding: Finding
    ) -> RepairStep:
        """Record the step from one fit to the next, without keeping either."""
        leading = remedy_moves(before.headline, after.headline)[0]
        largest = largest_move(before.headline, after.headline)
        return cls(remedy, key, finding, leading.detached(with_std_err=True), largest.detached(with_std_err=True))


@dataclass(frozen=True)
class RepairHistory:
    """The record of a search, from which a later one goes on.

    Attributes
    ----------
    steps
        The remedies that were kept, in order.
    tried
        The descriptions of all the remedies that were fitted.
    obstacles
        For each check, by key, the sentences that say why the remedies that were turned down do not work.
    """

    steps: tuple[RepairStep, ...] = ()
    tried: frozenset[str] = frozenset()
    obstacles: Mapping[str, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class CheckedFit(Generic[R]):
    """A fit as the search sees it.

    Attributes
    ----------
    results, fit, verdicts
        The results, their fit, and the verdicts of their checks.
    find_headline
        A function that gives their headline effects.
    refit
        A function that fits their model again under a remedy, with all its checks.
    """

    results: R
    fit: Fit[Any]
    verdicts: Sequence[Verdict]
    find_headline: Callable[[], list[Quantity]]
    refit: Callable[[Remedy], CheckedFit[R]]

    @cached_property
    def headline(self) -> list[Quantity]:
        """Return the headline effects."""
        return self.find_headline()

    @property
    def checks(self) -> ChecksByKey:
        """Return the findings that the verdicts rest on, in the form of checks that have yet to run."""
        return {verdict.key: verdict.finding_again for verdict in self.verdicts}

    def keys_with_status(self, status: str) -> set[str]:
        """Return the keys of the checks that have this verdict."""
        return {verdict.key for verdict in self.verdicts if verdict.status == status}


def search(current: CheckedFit[R], history: RepairHistory) -> tuple[CheckedFit[R], RepairHistory]:
    """Apply remedies to a fit until none works, and return the last fit with the `history` extended."""
    while candidate := next(_candidates(current.verdicts, history), None):
        verdict, remedy = candidate
        history = replace(history, tried=history.tried | {remedy.description})
        with catching_errors() as errors:
            remedied = current.refit(remedy)
            is_harmless = largest_move(current.headline, remedied.headline).is_harmless
            if is_harmless and not (remedy.is_kept_if_harmless or verdict.status == FAILS):
                # If the preferred remedy changes nothing, its stand-ins would only add noise.
                others = {other.description for other in verdict.finding.remedies}
                history = replace(history, tried=history.tried | others)
                continue
            limit = MAX_WIDENING if verdict.status == FAILS else MAX_PRECAUTIONARY_WIDENING
            require_identified(current.headline, remedied.headline, limit)
            remedy.require_condition(current.fit, remedied.fit)
            require_sound(verdict.key, remedy, current.checks, remedied.checks)
            _require_no_relapse(verdict.key, current, remedied, history)
            step = RepairStep.between(current, remedied, remedy, verdict.key, verdict.finding)
            current, history = remedied, replace(history, steps=(*history.steps, step))
        if errors:
            earlier = history.obstacles.get(verdict.key, ())
            obstacles = {verdict.key: (*earlier, describe_obstacle(remedy, errors[0]))}
            history = replace(history, obstacles={**history.obstacles, **obstacles})
    return current, history


def _candidates(verdicts: Sequence[Verdict], history: RepairHistory) -> Iterator[tuple[Verdict, Remedy]]:
    """Yield the remedies that are worth fitting, best first, each after the verdict that calls for it."""
    for verdict in sorted(verdicts, key=_urgency):
        finding = verdict.finding
        remedies = list(finding.remedies)
        if verdict.status == FAILS:
            # The check has already tried those before the one that it offers.
            remedies = remedies[remedies.index(verdict.remedy) :] if verdict.remedy else []
        elif verdict.status == HARMLESS:
            remedies = [remedy for remedy in remedies if remedy.is_kept_if_harmless]
        elif not finding.pvalue <= finding.repair_level:
            continue
        for remedy in remedies:
            if remedy.description not in history.tried:
                yield verdict, remedy


def _urgency(verdict: Verdict) -> int:
    """Return 0 for an overwhelming failure, 1 for any other, and 2 for a check that has not failed."""
    if verdict.status != FAILS:
        return 2
    return 0 if verdict.move and verdict.move.size > OVERWHELMING_MOVE else 1


def _require_no_relapse(key: str, before: CheckedFit[Any], after: CheckedFit[Any], history: RepairHistory) -> None:
    """Raise an `IdentificationError` if the remedy for the check `key` hides a failure, or brings back a mended one."""
    failing = before.keys_with_status(FAILS)
    # A remedy may do away with an assumption. But a check that has no remedy cannot be passed by ceasing to apply.
    unmendable = {verdict.key for verdict in before.verdicts if not verdict.finding.remedies}
    for hidden in sorted(failing & (after.keys_with_status(NOT_COMPUTED) | (unmendable - after.checks.keys()))):
        raise IdentificationError(f"The check '{printed_check_name(hidden)}' could then no longer be computed.")
    mended = {step.key for step in history.steps} - failing - {key}
    for verdict in after.verdicts:
        # A fault that has a further remedy, such as curvature in another variable, is a new one.
        if verdict.key in mended and verdict.status == FAILS and not any(_candidates([verdict], history)):
            raise IdentificationError(f"The check '{printed_check_name(verdict.key)}' then fails again.")
