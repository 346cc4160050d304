"""Reading and checking the options of `MTE.fit`. An option that does not apply is an error, and is never ignored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.dataset import Dataset
from nonsep.errors import (
    IdentificationError,
    NonsepError,
    as_list,
    check_between,
    check_choice,
    check_flag,
    check_integer,
)
from nonsep.models.base.points import read_numbers
from nonsep.models.choice.fit import CHOICE_NAMES
from nonsep.models.mte.curves import Curves, normal_curves, polynomial_curves, spline_curves
from nonsep.models.mte.support import CommonSupport, ScoresInWindow, ScoreWindow, distinct_scores_if_few

METHODS = ("spline", "local", "polynomial", "normal", "two-step")
# The methods whose curves may vary with covariates.
VARYING_METHODS = ("spline", "polynomial")


@dataclass(frozen=True)
class MTEOptions:
    """The arguments of `MTE.fit`, checked and with their defaults filled in.

    `trim` is still as the user gave it, since `read_window` needs the scores. `free_link` is set only by a check's
    remedy: it keeps the fitted choice index, and replaces the link by a flexible one. `tails` is None if the data are
    to decide. `defaulted` names the options whose values came from the method, and not from the user.
    """

    method: str
    approach: str
    degree: int
    choice: str
    interactions: bool
    bandwidth: float | None
    trim: Any
    variation: str
    free_link: bool = False
    varying: tuple[str, ...] = ()
    tails: bool | None = None
    defaulted: frozenset[str] = frozenset()

    @classmethod
    def read(
        cls,
        method: str,
        approach: str | None,
        choice: str,
        interactions: Any,
        bandwidth: Any,
        degree: int | None,
        trim: Any,
        variation: str,
        varying: Any,
        tails: Any,
    ) -> MTEOptions:
        """Check the user's arguments, alone and in combination, and fill in the defaults that depend on the method."""
        check_choice("method", method, METHODS)
        check_choice("choice", choice, CHOICE_NAMES)
        defaulted = frozenset(name for name, value in (("approach", approach), ("degree", degree)) if value is None)
        if approach is None:
            approach = "liv" if method == "local" else "separate"
        check_choice("approach", approach, ("separate", "liv"))
        check_choice("variation", variation, ("all", "instruments"))
        interactions = check_flag("interactions", interactions)
        if method == "normal" and (approach, choice) != ("separate", "probit"):
            raise NonsepError(
                "method='normal' is the likelihood of a probit and both arms. For other options use method='two-step'."
            )
        if bandwidth is not None:
            check_between("bandwidth", bandwidth, 0, np.inf)
            if method != "local":
                raise NonsepError(f"bandwidth applies to method='local', not {method!r}.")
        if degree is not None:
            check_integer("degree", degree, 1, 3 if method == "local" else 6)
            if method not in ("local", "polynomial"):
                raise NonsepError(f"degree applies to method='polynomial' and 'local', not {method!r}.")
        degree = degree or (3 if method == "polynomial" else 2)
        names = () if varying is None else tuple(as_list("varying", varying))
        if not all(isinstance(name, str) for name in names):
            raise NonsepError(f"varying must be a covariate's name, or a list of names, not {varying!r}.")
        if names and method not in VARYING_METHODS:
            raise NonsepError(f"varying applies to method='spline' and 'polynomial', not {method!r}.")
        if names and not interactions:
            raise NonsepError("varying lets covariates change the gain, which interactions=False forbids. Drop one.")
        if tails is not None:
            tails = check_flag("tails", tails)
            if method != "spline":
                raise NonsepError(f"tails applies to method='spline', not {method!r}.")
        return cls(
            method, approach, degree, choice, interactions, bandwidth, trim, variation, False, names, tails, defaulted
        )

    def changed(self, changes: Mapping[str, Any]) -> MTEOptions:
        """Return the options that `MTE.fit` would read with a remedy's `changes`, in which None restores a default."""
        arguments = {**vars(self), **dict.fromkeys(self.defaulted), **changes}
        del arguments["defaulted"]
        free_link = arguments.pop("free_link")
        return replace(MTEOptions.read(**arguments), free_link=free_link)

    @property
    def separate(self) -> bool:
        """Return whether each arm's mean outcome is fitted, as opposed to their joint mean by local IV."""
        return self.approach == "separate"

    def curves(self, score: Array) -> Curves:
        """Return the basis for the least-squares fit, which under "local" and "normal" is only the pilot.

        A spline's knots span the propensity scores in `score`.
        """
        if self.method == "polynomial":
            return polynomial_curves(self.degree)
        return normal_curves() if self.method in ("normal", "two-step") else spline_curves(score.min(), score.max())

    def require_enough_scores(self, score: Array) -> None:
        """Raise an error if the propensity score takes too few distinct values to identify the curve by this method."""
        needed = {"local": 10, "polynomial": self.degree + 1}.get(self.method, 2)
        if not self.separate:
            needed += 1
        distinct = distinct_scores_if_few(score, needed - 1)
        if distinct is not None:
            raise IdentificationError(
                f"The score takes only {len(distinct)} values, and method={self.method!r} with "
                f"approach={self.approach!r} needs {needed}. With two values, method='polynomial', degree=1, "
                "approach='separate' identifies a linear MTE. MTE.bounds() needs no functional form."
            )


def read_window(trim: Any, data: Dataset) -> ScoreWindow:
    """Turn the argument `trim` into a range of scores. ``trim="support"`` reads the fitted scores from `data`."""
    if trim is None or trim is False or (np.ndim(trim) == 0 and trim == 0):
        return ScoreWindow()
    if trim is True or isinstance(trim, str):
        check_choice("trim (or give a number, or a pair)", "support" if trim is True else trim, ["support"])
        support = CommonSupport.from_scores(ScoresInWindow.summarize(data, ScoreWindow()), [])
        return ScoreWindow(support.low, support.high)
    if np.ndim(trim) == 0:
        return ScoreWindow(check_between("trim", trim, 0, 0.5), 1 - trim)
    if np.shape(trim) != (2,) or not 0 <= read_numbers(trim, "trim")[0] < trim[1] <= 1:
        raise NonsepError(f"trim as a pair must be a range of scores within [0, 1], not {trim!r}.")
    return ScoreWindow(float(trim[0]), float(trim[1]))
