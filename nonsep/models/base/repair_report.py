"""The table `repairs`, which says what `repair` changed and what it could not mend."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from nonsep.errors import CautionaryLegend, FailedCheck, Note, listing
from nonsep.models.base.check_names import CLUSTER_COUNT_CHECK, fault_name
from nonsep.models.base.checks import (
    FAILS,
    MAX_PRECAUTIONARY_WIDENING,
    NOT_COMPUTED,
    Finding,
    RemedyMove,
    Verdict,
    catching_errors,
    widest_move,
)
from nonsep.models.base.repair_search import CheckedFit, RepairHistory, RepairStep
from nonsep.report.cells import Section, format_number, format_to_precision
from nonsep.report.table import Table

# This is the safest thing to report if no other estimate is safer.
THIS_FIT = "this fit, together with the checks that it fails"

_COLUMNS = ["remedy", "check", "pvalue", "effect", "before", "std_err_before", "after", "std_err_after"]
_COLUMNS += ["moved_most", "std_errs_moved"]


class Repairs(Table):
    """The changes that `repair` made, with a row for each. Its length is their number.

    Attributes
    ----------
    call : str
        The plain call that gives the same fit, to paste into a script. It is empty if `repair` has not been called.
    """

    def __init__(self, steps: Sequence[RepairStep] = (), notes: Iterable[str] = (), call: str = "") -> None:
        frame = pd.DataFrame(map(_numbers, steps), pd.RangeIndex(1, len(steps) + 1, name="step"), _COLUMNS)
        header = ["Change, and why", "Effect", "from", "(SE)", "to", "(SE)"]
        sections = (
            [Section([header], [row for step in steps for row in _cells(step)], label_columns=2)] if steps else []
        )
        super().__init__("Repairs", sections, frame, [*([] if steps else ["Nothing was changed."]), *notes])
        self.call = call

    def __len__(self) -> int:
        return len(self._frame)

    def _followed_by(self, code: str) -> Repairs:
        """Return the same table for results that were derived from the repaired ones by this `code`."""
        other = copy.copy(self)
        other.call = self.call + code
        return other

    def as_text(self) -> str:
        """Return the table as plain text, followed by `call` on one line.

        Returns
        -------
        str
        """
        return super().as_text() + (f"\n\nThis call gives the same fit:\n{self.call}" if self.call else "")

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook displays, followed by `call`."""
        return super()._repr_html_() + (f"<pre>{escape(self.call)}</pre>" if self.call else "")


def _numbers(step: RepairStep) -> list[object]:
    """Return a step's row of `Repairs.to_frame`."""
    move = step.leading
    change = [move.effect, move.before, move.std_err, move.after, move.std_err_after()]
    return [step.remedy.description, step.key, step.finding.pvalue, *change, step.largest.effect, step.largest.size]


def _cells(step: RepairStep) -> list[list[str]]:
    """Return a step's two printed rows: the change beside the first effect, and why beside any that moved further."""

    def figures(move: RemedyMove) -> list[str]:
        values = (move.before, move.std_err, move.after, move.std_err_after())
        return [move.effect, *(format_to_precision(value, move.std_err, 3) for value in values)]

    further = [""] * 5 if step.largest.effect == step.leading.effect else figures(step.largest)
    return [[step.remedy.description, *figures(step.leading)], [f"  {_reason(step.key, step.finding)}", *further]]


def _reason(key: str, finding: Finding) -> str:
    """Return the fault that a step mends, in a few words, with the evidence for it."""
    if not finding.is_rejected and finding.precaution:
        return finding.precaution
    if np.isnan(finding.pvalue):
        return fault_name(key)
    return f"{fault_name(key)} ({'p < 0.001' if finding.pvalue < 0.001 else f'p = {format_number(finding.pvalue, 3)}'})"


def widening_notes(first: CheckedFit[Any], last: CheckedFit[Any], steps: Sequence[RepairStep]) -> list[str]:
    """Return a note that gives the reason, if some `steps` have made a headline effect far less precise."""
    if not steps or (move := widest_move(first.headline, last.headline)).widening <= MAX_PRECAUTIONARY_WIDENING:
        return []
    return [
        f"The standard error of '{move.effect}' is {move.widening:.1f} times what it was, because the earlier one "
        "rested on assumptions that these changes relax."
    ]


def unmended_notes(
    notes: Sequence[str], last: CheckedFit[Any], history: RepairHistory, usual_answer: Callable[[], str]
) -> list[str]:
    """Return the notes on the faults that are left: what they are, why no remedy works, and what to report instead.

    `notes` are those of the `last` fit. `usual_answer` gives what is safest to report for this model, if
    no failed check has an answer of its own.
    """
    verdicts = last.verdicts
    found = [note for verdict in verdicts if verdict.status == NOT_COMPUTED for note in verdict.notes]
    faults = dict.fromkeys(note.brief for note in notes if isinstance(note, FailedCheck))
    extrapolated = _extrapolated_effect(last)
    if not faults and not extrapolated:
        return found
    if faults:
        found.append(f"Not mended: {listing(faults)}.")
    if extrapolated:
        found.append(f"No remedy can identify '{extrapolated}', which is extrapolated by functional form.")
    failed = [verdict for verdict in verdicts if verdict.status == FAILS]
    for verdict in failed:
        obstacles = dict.fromkeys([*verdict.obstacles, *history.obstacles.get(verdict.key, ())])
        advice = f"Remedy, by hand: {verdict.finding.advice}." if verdict.finding.advice else ""
        if verdict.finding.warning or obstacles:
            found.append(Note(" ".join(filter(None, [verdict.finding.warning, *obstacles, advice])), brief=""))
    answer = next((verdict.finding.report_instead for verdict in failed if verdict.finding.report_instead), None)
    # No other estimator has more clusters than this one.
    if not answer and (extrapolated or any(verdict.key != CLUSTER_COUNT_CHECK for verdict in failed)):
        answer = usual_answer()
    return [*found, Note(f"The safest thing to report is {answer or THIS_FIT}.", brief="")]


def _extrapolated_effect(fit: CheckedFit[Any]) -> str:
    """Return the label of a fit's first headline effect if its table would warn of extrapolation, and otherwise ""."""
    with catching_errors():
        leading = fit.headline[0]
        if leading.is_extrapolated[0] and any(
            isinstance(note, CautionaryLegend) for note in leading.presentation.notes
        ):
            return str(leading.index[0])
    return ""


def with_final_warnings(notes: Sequence[str], verdicts: Sequence[Verdict]) -> tuple[str, ...]:
    """Return a repaired fit's notes, in which the warning of each failed check no longer sends the user to `repair`."""
    final = {
        note: FailedCheck(
            f"{verdict.finding.warning} This could not be repaired; see .repairs for what is safest to report.",
            brief=fault_name(verdict.key),
        )
        for verdict in verdicts
        if verdict.status == FAILS
        for note in verdict.notes
    }
    return tuple(final.get(note, note) for note in notes)
