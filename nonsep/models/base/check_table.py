"""The table that `Results.check` shows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nonsep.errors import Alarm
from nonsep.models.base.check_names import printed_check_name
from nonsep.models.base.checks import CHECK_LEVEL, FAILS, MAX_HARMLESS_MOVE, OK, RemedyMove, Verdict
from nonsep.report.cells import Section, format_number, format_to_precision
from nonsep.report.table import Table

# A remedy that moves an effect by more standard errors than this gets a note, even if the test does not reject.
NOTEWORTHY_MOVE = 2.0

_LEGEND = (
    f"A check fails if its test rejects at {CHECK_LEVEL:.1%} and the remedy moves a headline effect by over "
    f"{MAX_HARMLESS_MOVE:g} standard errors. If the move is smaller, it is harmless. A check with no p-value has a "
    "threshold."
)


def check_table(verdicts: Sequence[Verdict]) -> Table:
    """Lay out the verdicts of a thorough run of the checks: first each test, and then what each remedy does."""
    test_rows, remedy_rows, frame_rows = [], [], {}
    # This table is where remedies are looked up, so its notes have no brief forms.
    notes = [_LEGEND]
    for verdict in verdicts:
        notes += [Alarm(note) if isinstance(note, Alarm) else str(note) for note in verdict.notes]
        notes += verdict.obstacles if verdict.status == FAILS else ()
    for verdict in verdicts:
        name, status, finding = printed_check_name(verdict.key), verdict.status, verdict.finding
        remedy = _offered_remedy(verdict)
        move = verdict.move or RemedyMove("", np.nan, np.nan, np.nan)
        std_err_after = move.std_err_after()
        size = move.size if move.effect else np.nan
        test_rows.append(
            [name, status, finding.test, format_number(finding.statistic, 2), format_number(finding.pvalue, 3)]
        )
        if move.effect or status == FAILS:
            values = (move.before, move.std_err, move.after, std_err_after)
            figures = [format_to_precision(value, move.std_err, 3) for value in values]
            remedy_rows.append([name, remedy, move.effect, *figures, format_number(size, 1)])
        if status == OK and size > NOTEWORTHY_MOVE:
            notes.append(_low_power_note(name, verdict, move))
        test_values = [status, finding.test, finding.statistic, finding.pvalue]
        frame_rows[verdict.key] = [*test_values, remedy, move.effect, move.before, move.after, size, std_err_after]

    sections = [Section([["Check", "Verdict", "Test", "statistic", "p-value"]], test_rows, label_columns=3)]
    if remedy_rows:
        header = ["Check", "Remedy", "Moves most", "from", "(SE)", "to", "(SE)", "SEs moved"]
        sections.append(Section([[*header]], remedy_rows, label_columns=3))
    columns = ["verdict", "test", "statistic", "pvalue", "remedy"]
    columns += ["effect", "before", "after", "std_errs_moved", "std_err_after"]
    frame = pd.DataFrame.from_dict(frame_rows, "index", columns=columns).rename_axis("assumption")
    return Table(
        "Checks of the assumptions", sections, frame, notes if verdicts else ["This fit has nothing to check."]
    )


def _offered_remedy(verdict: Verdict) -> str:
    """Return the remedy that works, or else the advice. If no remedy was tried, the first one stands."""
    finding = verdict.finding
    if verdict.remedy:
        return verdict.remedy.description
    if finding.remedies and not verdict.obstacles:
        return finding.remedies[0].description
    return finding.advice or "none"


def _low_power_note(name: str, verdict: Verdict, move: RemedyMove) -> str:
    """Return the note on a check that passes although its remedy moves an effect a long way."""
    change = verdict.remedy.description if verdict.remedy else "doing without its assumption"
    return (
        f"The check '{name}' passes, but {change} moves '{move.effect}' from {move.before:.3g} "
        f"({move.std_err:.2g}) to {move.after:.3g} ({move.std_err_after():.2g}). So that effect rests on an "
        "assumption that these data can hardly test."
    )
