"""Running the checks of a fit's assumptions, and reaching their verdicts. See docs/checks.md.

A check has two steps. It tests an assumption, and if the test rejects, it fits a remedy and measures how far that moves
the headline effects. The check fails only if the move is large enough to matter. A remedy is then offered only if it
could be fitted, and left the effects identified.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from nonsep.data.source import MAY_COLLECT
from nonsep.errors import FailedCheck, IdentificationError, NonsepError, NonsepWarning, Note, first_sentence
from nonsep.inference.quantity import Quantity
from nonsep.models.base.check_names import (
    IMPLIED_2SLS_CHECK,
    IMPLIED_IV_CHECK,
    WEAK_INSTRUMENTS_CHECK,
    fault_name,
    printed_check_name,
)
from nonsep.models.base.fit import Fit
from nonsep.models.base.remedies import Remedy
from nonsep.stages.score_tests import sidak

# The significance level of each check's test. It is low, so that few correctly specified fits fail any check.
CHECK_LEVEL = 0.005
# A needless remedy costs less than a needless warning, so `repair` acts on weaker evidence. It uses the first of these
# levels for a remedy that hardly widens the errors, and the second for one that widens them somewhat.
CHEAP_REPAIR_LEVEL = 0.2
MODERATE_REPAIR_LEVEL = 0.05
# A remedy matters if it moves an effect by more standard errors than this. Such a bias cuts 95% coverage to 92%.
MAX_HARMLESS_MOVE = 0.5
# A remedy leaves the effects identified if it multiplies no standard error by more than this.
MAX_WIDENING = 10.0
# A remedy for a check that has not failed is a precaution, and is not worth more than this.
MAX_PRECAUTIONARY_WIDENING = 3.0

# These are the four verdicts, as ``check().to_frame()`` gives them.
OK = "ok"
HARMLESS = "harmless"
FAILS = "FAILS"
NOT_COMPUTED = "not computed"


class RemedyMove(NamedTuple):
    """The change that a remedy makes to one headline effect.

    Attributes
    ----------
    effect
        The effect's label.
    before, after
        Its estimate without and with the remedy.
    std_err
        Its standard error without the remedy.
    std_err_after
        A function that gives its standard error with the remedy. That costs a pass, and is seldom needed.
    """

    effect: str
    before: float
    after: float
    std_err: float
    std_err_after: Callable[[], float] = partial(float, "nan")

    @property
    def size(self) -> float:
        """Return the absolute change in the effect, in the original fit's standard errors."""
        return abs(self.after - self.before) / self.std_err if self.std_err > 0 else 0.0

    @property
    def widening(self) -> float:
        """Return the factor by which the remedy multiplies the standard error, which is infinite if it leaves none."""
        return float(np.nan_to_num(self.std_err_after() / self.std_err, nan=np.inf)) if self.std_err > 0 else 1.0

    @property
    def is_harmless(self) -> bool:
        """Return whether the change is too small to matter."""
        return self.size <= MAX_HARMLESS_MOVE

    def detached(self, with_std_err: bool) -> RemedyMove:
        """Return the move without its reference to the remedy's fit. Its new standard error is NaN unless asked for."""
        return self._replace(std_err_after=partial(float, self.std_err_after() if with_std_err else np.nan))


@dataclass(frozen=True, eq=False)
class Finding:
    """The result of testing one assumption, with the remedies to try if the test rejects.

    Attributes
    ----------
    test
        A short description of the test, for the table.
    advice
        What the user could do by hand, if none of the `remedies` works. It may be empty.
    warning
        The one sentence that states the fault. It is empty if the fit already has a warning for the same fault.
    pvalue, statistic
        The test's results. Either may be NaN.
    exceeds_threshold
        Whether the statistic is on the wrong side of a threshold, which counts as a rejection.
    move
        A function that measures the harm of the fault directly. Without one, the harm is the move that the first
        remedy makes. With neither, every rejection is a failure.
    move_subject
        The subject of the clause "... moves 'ATE' from a to b", which names what `move` computes. If it is empty, the
        clause is left out.
    remedies
        The changes to the model that might mend the fault, in order of preference.
    repair_level
        The p-value at or below which `repair` tries them.
    precaution
        The reason that `repairs` gives for a remedy if the test did not reject. By default it is the suspected fault.
    report_instead
        The safest thing to report if the fault cannot be mended, where that is not the model's usual answer.
    is_harmful
        Whether a rejection is a failure however little the remedies move the effects.
    """

    test: str
    advice: str
    warning: str
    pvalue: float = np.nan
    statistic: float = np.nan
    exceeds_threshold: bool = False
    move: Callable[[], RemedyMove] | None = None
    move_subject: str = ""
    remedies: Sequence[Remedy] = ()
    repair_level: float = CHECK_LEVEL
    precaution: str = ""
    report_instead: str = ""
    is_harmful: bool = False

    @property
    def is_rejected(self) -> bool:
        """Return whether the test rejects the assumption, by its p-value or by its threshold."""
        return self.exceeds_threshold or self.pvalue < CHECK_LEVEL


# A model's checks, by their keys (see check_names.py). A check returns None if the fit does not make its assumption.
ChecksByKey = Mapping[str, Callable[[], Finding | None]]


class Diagnostics(NamedTuple):
    """The three functions of a fit with which one kind of model is checked. By default it has no checks.

    Attributes
    ----------
    checks
        This gives the checks by key, in the order that they are reported. Each is a function without arguments. Do the
        work inside those, where an error cannot stop the fit. Give each key a printed name in check_names.py.
    headline
        This gives the effects by which remedies are judged, with the most important first.
    refit
        This gives the fit under a remedy, with no checks and with its bases as they have grown. Only a model whose
        findings have remedies needs it.
    """

    checks: Callable[[Any], ChecksByKey] = lambda fit: {}
    headline: Callable[[Any], list[Quantity]] = lambda fit: [fit.coefficients]
    refit: Callable[[Any, Remedy], Any] = lambda fit, remedy: fit.with_remedy(remedy)


class Verdict(NamedTuple):
    """The outcome of one check. It holds no fit.

    Attributes
    ----------
    key, status
        The check's key, and one of the four verdicts.
    move
        The harm that was measured, if any was.
    remedy
        The first of the finding's remedies that works, if they were tried and one does.
    obstacles
        A sentence for each remedy that was tried and does not work, which says why.
    notes
        Any warning or note for the fit's summary.
    """

    key: str
    status: str
    finding: Finding
    move: RemedyMove | None = None
    remedy: Remedy | None = None
    obstacles: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def finding_again(self) -> Finding:
        """Return the finding, so that this method can stand in for the check that made it."""
        return self.finding


def remedy_moves(before: Sequence[Quantity], after: Sequence[Quantity]) -> list[RemedyMove]:
    """Return the change in each effect whose label both fits have, or raise an error if they share none."""
    remedied_rows = {label: (quantity, row) for quantity in after for row, label in enumerate(quantity.index)}
    moves = []
    for quantity in before:
        for label, estimate, std_err in zip(quantity.index, quantity.estimate, quantity.std_err, strict=True):
            if label in remedied_rows:
                remedied, row = remedied_rows[label]
                std_err_after = partial(_std_err, remedied, row)
                moves.append(RemedyMove(str(label), estimate, remedied.estimate[row], std_err, std_err_after))
    if not moves:
        raise IdentificationError("The two fits have no effect in common to compare.")
    return moves


def largest_move(before: Sequence[Quantity], after: Sequence[Quantity]) -> RemedyMove:
    """Return the effect that a remedy moves by the most standard errors, among the labels that both fits have."""
    return max(remedy_moves(before, after), key=lambda move: move.size)


def widest_move(before: Sequence[Quantity], after: Sequence[Quantity]) -> RemedyMove:
    """Return the effect whose standard error a remedy multiplies by the most."""
    return max(remedy_moves(before, after), key=lambda move: move.widening)


def require_identified(before: Sequence[Quantity], after: Sequence[Quantity], limit: float = MAX_WIDENING) -> None:
    """Raise an `IdentificationError` if a remedy multiplies some effect's standard error by more than `limit`."""
    move = widest_move(before, after)
    if move.widening > limit:
        raise IdentificationError(
            f"It leaves '{move.effect}' hardly identified, at {move.after:.3g} with a standard error of "
            f"{move.std_err_after():.3g}, against {move.std_err:.3g} without it."
        )


def require_sound(key: str, remedy: Remedy, before: ChecksByKey, after: ChecksByKey) -> None:
    """Raise an `IdentificationError` if a remedy costs the fit its instruments, or is a guess that fails check `key`.

    The first is so if it leaves them weak, or if the fit then contradicts linear IV. `before` and `after` are the
    checks of the fits without the remedy and with it.
    """

    def rejects(checks: ChecksByKey, key: str) -> bool:
        finding = checks[key]() if key in checks else None
        return finding is not None and finding.is_rejected

    if not rejects(before, WEAK_INSTRUMENTS_CHECK) and rejects(after, WEAK_INSTRUMENTS_CHECK):
        raise IdentificationError("It leaves the instruments weak.")
    if any(not rejects(before, check) and rejects(after, check) for check in (IMPLIED_2SLS_CHECK, IMPLIED_IV_CHECK)):
        raise IdentificationError("The fit then contradicts the sample's own IV estimate.")
    if remedy.must_pass_check and rejects(after, key):
        raise IdentificationError("The same test rejects that model too.")


def _std_err(quantity: Quantity, row: int) -> float:
    """Return the standard error of one row of a quantity."""
    return float(quantity.std_err[row])


def combined_pvalue(pvalues: Sequence[float]) -> float:
    """Combine m tests into one p-value, 1 − (1 − p)ᵐ, which is Šidák's correction of the smallest."""
    return sidak(min(pvalues), len(pvalues))


def run_checks(fit: Fit[Any], diagnostics: Diagnostics, thorough: bool = False) -> tuple[Verdict, ...]:
    """Return a verdict for each check that applies to a fit. A check that raises an error is reported as not computed.

    Any draws are set aside, so the checks use analytic standard errors. Unless `thorough`, a remedy is fitted only if
    its test rejects, and the verdict lacks its standard error.
    """
    judge = _Judge(without_draws(fit), diagnostics, thorough)
    verdicts = []
    for key, check in judge.checks.items():
        with catching_errors() as errors:
            if finding := check():
                verdicts.append(judge.verdict(key, finding))
        if errors:
            brief = f"The check '{printed_check_name(key)}' could not be computed."
            note = Note(f"{brief} {errors[0]}", brief=brief)
            verdicts.append(Verdict(key, NOT_COMPUTED, Finding("", "", ""), notes=(note,)))
    return tuple(verdicts)


def without_draws(fit: Fit[Any]) -> Fit[Any]:
    """Return a fit with analytic standard errors, which is the same fit unless it has draws."""
    return replace(fit, draws=None) if fit.draws else fit


class _Trial(NamedTuple):
    """One remedy's largest `move`, if it could be fitted, and the `obstacle` to offering it, if there is one."""

    remedy: Remedy
    move: RemedyMove | None
    obstacle: str


@dataclass(frozen=True, eq=False)
class _Judge:
    """The means of turning one fit's findings into verdicts. `thorough` is as for `run_checks`."""

    fit: Fit[Any]
    diagnostics: Diagnostics
    thorough: bool
    # Several checks may share a remedy. One that proves useless to any check is not fitted again, and nor is the
    # latest. Earlier fits are let go, to save memory.
    _useless: dict[str, _Trial] = field(default_factory=dict)
    _latest: dict[str, tuple[Fit[Any], list[Quantity], ChecksByKey]] = field(default_factory=dict)

    @cached_property
    def checks(self) -> ChecksByKey:
        """Return the fit's checks, each of which runs at most once."""
        return _run_once(self.diagnostics.checks(self.fit))

    @cached_property
    def headline(self) -> list[Quantity]:
        """Return the fit's headline effects."""
        return self.diagnostics.headline(self.fit)

    def verdict(self, key: str, finding: Finding) -> Verdict:
        """Judge a finding, by measuring the harm and trying the remedies if its test rejects."""
        stored = replace(finding, move=None)
        if not finding.is_rejected and not self.thorough:
            return Verdict(key, OK, stored)

        move = None
        if finding.move:
            with catching_errors():
                move = finding.move().detached(self.thorough)
        trials: list[_Trial] = []
        if (finding.is_rejected and not (move and move.is_harmless)) or not (move or finding.is_harmful):
            trials = self._try_in_turn(key, finding)
        working = next((trial for trial in trials if not trial.obstacle), None)
        harm = move or (working.move if working else next((trial.move for trial in trials if trial.move), None))
        obstacles = tuple(trial.obstacle for trial in trials if trial.obstacle)
        verdict = Verdict(key, OK, stored, harm, working.remedy if working else None, obstacles)

        if not finding.is_rejected:
            return verdict
        if harm and harm.is_harmless and not finding.is_harmful:
            return verdict._replace(status=HARMLESS)
        warning = FailedCheck(f"{finding.warning} {_next_step(finding, move, working)}", brief=fault_name(key))
        return verdict._replace(status=FAILS, notes=(warning,) if finding.warning else ())

    def _try_in_turn(self, key: str, finding: Finding) -> list[_Trial]:
        """Fit a finding's remedies in order until one works, and return every trial. A passed check tries one."""
        trials = []
        for remedy in finding.remedies if finding.is_rejected else finding.remedies[:1]:
            trials.append(self._useless.get(remedy.description) or self._try(key, finding, remedy))
            if not trials[-1].obstacle:
                break
        return trials

    def _try(self, key: str, finding: Finding, remedy: Remedy) -> _Trial:
        """Fit one remedy and measure its move. If the move or the fault matters, make sure that it works."""
        if remedy.changes_errors_only:
            return _Trial(remedy, None, "")
        move, is_identified = None, False
        with catching_errors() as errors:
            remedied, effects, checks = self._refit(remedy)
            move = largest_move(self.headline, effects).detached(self.thorough)
            if finding.move or finding.is_harmful or not move.is_harmless:
                require_identified(self.headline, effects)
                is_identified = True
                remedy.require_condition(self.fit, remedied)
                require_sound(key, remedy, self.checks, checks)
        trial = _Trial(remedy, move, describe_obstacle(remedy, errors[0]) if errors else "")
        if errors and not is_identified:
            self._useless[remedy.description] = trial
        return trial

    def _refit(self, remedy: Remedy) -> tuple[Fit[Any], list[Quantity], ChecksByKey]:
        """Return the fit under a remedy or its stand-in, with its headline effects and its checks."""
        if remedy.description not in self._latest:
            self._latest.clear()
            remedied = self.diagnostics.refit(self.fit, remedy.stand_in or remedy)
            checks = _run_once(self.diagnostics.checks(remedied))
            self._latest[remedy.description] = remedied, self.diagnostics.headline(remedied), checks
        return self._latest[remedy.description]


def _run_once(checks: ChecksByKey) -> ChecksByKey:
    """Return checks that remember their findings."""
    return {key: cache(check) for key, check in checks.items()}


def describe_obstacle(remedy: Remedy, reason: str) -> str:
    """Return the sentences that say that a remedy was tried, and give the `reason` that it does not work."""
    return f"{remedy.description} was tried. {reason}"


def _next_step(finding: Finding, harm: RemedyMove | None, working: _Trial | None) -> str:
    """Return the second sentence of a failed check's warning, given any `harm` that the check measured directly."""
    if working:
        effect = f", which {_describe_move(working.move)}" if working.move else ""
        return f"Remedy: {working.remedy.description}{effect}; see repair()."
    measured = f"{finding.move_subject} {_describe_move(harm)}" if harm and finding.move_subject else ""
    advice, joint = (f"Remedy: {finding.advice}", "since") if finding.advice else ("No remedy works here", "though")
    return f"{advice}{f', {joint} {measured}' if measured else ''}; repair() says what is safest to report."


def _describe_move(move: RemedyMove) -> str:
    """Return the words "moves 'ATE' from a to b, or c standard errors"."""
    return f"moves '{move.effect}' from {move.before:.3g} to {move.after:.3g}, or {move.size:.1f} standard errors"


@contextmanager
def catching_errors() -> Iterator[list[str]]:
    """Run part of a check so that it cannot stop the fit, and yield a list that receives the message of any error.

    Meanwhile nonsep's and NumPy's warnings are silenced, and a Dask frame may not be collected into memory.
    """
    errors: list[str] = []
    token = MAY_COLLECT.set(False)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", NonsepWarning)
        try:
            yield errors
        except Exception as error:
            reason = first_sentence(error)
            errors.append(f"{reason}." if isinstance(error, NonsepError) else f"{type(error).__name__}: {reason}.")
        finally:
            MAY_COLLECT.reset(token)
