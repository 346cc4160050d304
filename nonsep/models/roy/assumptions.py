"""The checks of an extended Roy model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.dataset import Weights
from nonsep.errors import listing
from nonsep.formula.terms import spline_term
from nonsep.formula.tokens import Expr
from nonsep.inference.quantity import Presentation, Quantity
from nonsep.inference.uncertainty import Linearized, both
from nonsep.models.base import findings
from nonsep.models.base.checks import Checks, Finding, Move, largest_move
from nonsep.models.roy.checks import monotonicity
from nonsep.models.roy.estimator import RoyParameters
from nonsep.models.roy.fit import RoyFit
from nonsep.models.selection.assumptions import KNOTS, ChoiceChecks, Remedies
from nonsep.models.selection.fit import Remedy


def checks(fit: RoyFit) -> Checks:
    before = cache(lambda: [_headline(fit)])

    def moved(remedy: Remedy) -> Move:
        return largest_move(before(), [_headline(fit.again(remedy))])

    def increasing() -> Finding:
        return Finding(
            "slopes along the index",
            "a freer index",
            "The share in sector 1 falls over part of the index, which no distribution of η allows.",
            monotonicity(fit).pvalue,
        )

    return {
        **ChoiceChecks(fit, moved, _bend, if_weak="more that is excluded").all,
        "The distribution of η increases": increasing,
        findings.CLUSTERS: lambda: findings.clusters(fit.sampling, lambda: fit.influence.scores, before),
    }


def _bend(variables: Sequence[Expr]) -> Remedies:
    for k in (None, *KNOTS[1:]):
        splines = listing(f"s({v.label}, k={k})" if k else f"s({v.label})" for v in variables)
        yield f"{splines} after the bar", Remedy(instruments=tuple(spline_term(v, k) for v in variables))


def _headline(fit: RoyFit) -> Quantity:
    """The slopes of earnings, and the mean cost: what keeps its meaning when the index gains terms."""
    design, parameters = fit.parameters.choice.design, fit.parameters
    means = fit.data.sum(lambda block: design.total(block, block.weights), design.block_size) / fit.n
    slopes = [i for i, label in enumerate(fit.labels) if label.equation in ("sector0", "sector1")]

    def value(parameters: RoyParameters, _: Weights) -> Array:
        return both(np.r_[fit.coefficient_values(parameters)[slopes], means @ parameters.gamma])

    def influence() -> Linearized:
        of_cost = np.eye(4)[3, :, None, None] * means
        return fit.influence_of(np.concatenate([fit.reported.rows(parameters)[:, slopes], of_cost], axis=1))

    return fit.quantity(pd.Index([*fit.index[slopes], "mean cost"]), value, influence, Presentation("Headline"))
