"""The common support of the propensity score, any trimming of it, and the flags on estimates that go beyond it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block
from nonsep.data.columns import Column, distinct_if_few
from nonsep.data.dataset import Dataset
from nonsep.data.statistics import Extent, Sum
from nonsep.errors import CautionaryLegend, IdentificationError, Legend
from nonsep.models.mte.layout import SCORE
from nonsep.report.cells import DAGGER
from nonsep.thresholds import DISCRETE_INSTRUMENT_MAX_VALUES, MAX_DISCRETE_VALUES

# A parameter is flagged if more than this share of its weight lies outside the common support.
FLAGGED_SHARE_OUTSIDE = 0.01
# The flag is also a warning if more than this share lies outside, and a tail of u outside is wider than it.
WARNED_SHARE_OUTSIDE = 0.05
# Beyond this share, the flag is a warning however narrow the tails are.
ALWAYS_WARNED_SHARE_OUTSIDE = 0.25


def distinct_scores_if_few(score: Array, most: int = MAX_DISCRETE_VALUES) -> Array | None:
    """Return the distinct propensity scores, up to rounding, or None if there are more than `most` of them."""
    return distinct_if_few(score.round(10), most)


@dataclass(frozen=True)
class ScoreWindow:
    """The range of propensity scores that the outcomes are fitted on. The default trims nothing."""

    low: float = 0.0
    high: float = 1.0

    def contains(self, score: Array) -> Array:
        """Return whether each score lies in the window, ends included."""
        return (self.low <= score) & (score <= self.high)


@dataclass(frozen=True, eq=False)
class ScoresInWindow:
    """A summary of the propensity scores that survive trimming.

    Attributes
    ----------
    extremes
        The least score in the first row and the greatest in the second, with a column for each arm, untreated first.
    previewed
        The surviving scores in the dataset's preview, followed by the extremes, so that their range is exact.
    count
        The number of surviving rows.
    clipped_count
        The number of scores that are 0 or 1, among all rows.
    """

    extremes: Array
    previewed: Array
    count: int
    clipped_count: int

    @classmethod
    def summarize(cls, data: Dataset, window: ScoreWindow) -> ScoresInWindow:
        """Summarize the scores of `data` that lie in the window, in one pass."""

        def scores_by_arm(block: Block) -> Array:
            return np.where(window.contains(block[SCORE]) & (block[TREATED] == [[0], [1]]), block[SCORE], np.nan)

        def count_inside_and_clipped(block: Block) -> tuple[int, int]:
            score = block[SCORE]
            return int(window.contains(score).sum()), int(((score <= 0) | (score >= 1)).sum())

        extremes, (count, clipped_count) = data.run_both(Extent(scores_by_arm), Sum(count_inside_and_clipped))
        score = data.preview.collect(SCORE)
        previewed = np.r_[score[window.contains(score)], extremes[~np.isnan(extremes)]]
        return cls(extremes, previewed, count, clipped_count)


@dataclass(frozen=True)
class CommonSupport:
    """The range of propensity scores, from `low` to `high`, that both the treated and the untreated have.

    Attributes
    ----------
    instrument_values
        The number of the instruments' joint values if they are discrete, and otherwise None.
    certain_ends
        Whether some scores are 0 by design, and whether some are 1, as under one-sided compliance. The mean of the MTE
        between such an end and the support is identified.
    """

    low: float
    high: float
    instrument_values: int | None
    certain_ends: tuple[bool, bool] = (False, False)

    @classmethod
    def from_scores(cls, scores: ScoresInWindow, instruments: list[Column]) -> CommonSupport:
        """Find the overlap of the two arms' scores, or raise an error if there is none."""
        low, high = scores.extremes[0].max(), scores.extremes[1].min()
        if not low < high:
            raise IdentificationError(
                "The treated and the untreated have no range of scores in common, so there is nobody to compare. "
                "Trim less, or remove the variables that all but determine the choice. MTE.bounds() needs no overlap."
            )
        return cls(float(low), float(high), count_values_if_discrete([column.codes for column in instruments]))

    def default_grid(self) -> Array:
        """Return the default values of u for a curve: multiples of 0.025 in the support, or 11 if that is narrow."""
        points = np.arange(1, 40) / 40
        points = points[(self.low <= points) & (points <= self.high)]
        return points if len(points) >= 8 else np.linspace(self.low, self.high, 11)

    def flag_extrapolation(
        self, share_outside: Array, needs_whole_curve: Array | bool = True
    ) -> tuple[Array, tuple[str, ...]]:
        """Return which rows of a table rest on extrapolation, and the notes that explain their flags.

        `share_outside` is the share of each row's weight that lies outside the support. With discrete instruments, a
        row is also flagged if it `needs_whole_curve`, that is, the MTE between the scores that the instruments give.
        """
        is_outside = share_outside > FLAGGED_SHARE_OUTSIDE
        is_too_fine = np.broadcast_to(needs_whole_curve, share_outside.shape) & bool(self.instrument_values)
        notes: list[str] = []
        if is_outside.any():
            notes.append(self._outside_note(share_outside.max()))
        if is_too_fine.any():
            notes.append(
                CautionaryLegend(
                    f"{DAGGER} Extrapolated: the instruments take only {self.instrument_values} values, which identify "
                    "the average effect on those they move (IV). Anything finer rests on the functional form and on "
                    "additive covariates. MTE.bounds() does without the form."
                )
            )
        return is_outside | is_too_fine, tuple(notes)

    def _outside_note(self, largest_share: float) -> str:
        """Return the note on rows with weight outside the support, which is also a warning if that weight is large."""
        note = (
            f"{DAGGER} Extrapolated: these rest on the MTE outside the common support of the score, "
            f"[{self.low:.3f}, {self.high:.3f}], where the functional form supplies it and the data do not. "
            "MTE.bounds() does without that."
        )
        has_wide_tail = max(self.low, 1 - self.high) > WARNED_SHARE_OUTSIDE
        is_serious = largest_share > (WARNED_SHARE_OUTSIDE if has_wide_tail else ALWAYS_WARNED_SHARE_OUTSIDE)
        brief = f"{DAGGER} Extrapolated beyond the common support."
        return (CautionaryLegend if is_serious else Legend)(note, brief=brief)


def count_values_if_discrete(instruments: list[Array]) -> int | None:
    """Return the number of the instruments' joint values, or None if there are too many to call them discrete."""
    most = DISCRETE_INSTRUMENT_MAX_VALUES
    if not instruments or any(distinct_if_few(values, most) is None for values in instruments):
        return None
    count = len(pd.DataFrame(dict(enumerate(instruments))).drop_duplicates())
    return count if 0 < count <= most else None
