"""The check that the instruments agree with one another. See "Instruments" in docs/math/checks.md."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import OUTCOME
from nonsep.errors import listing
from nonsep.formula.spec import VariablePart
from nonsep.inference.hypothesis import HypothesisTest, unless_unidentified
from nonsep.models.base.checks import CHECK_LEVEL, Finding, RemedyMove
from nonsep.models.base.fit import Fit
from nonsep.models.first_stage.estimator import FirstStage, FirstStages
from nonsep.thresholds import MAX_INSTRUMENTS_FOR_AGREEMENT_CHECK

INSTRUMENT_AGREEMENT_CHECK = "The instruments agree"


def check_agreement(
    fit: Fit[Any], first: FirstStages, test: Callable[[], HypothesisTest], std_err: Callable[[], float]
) -> Finding | None:
    """Check that the instruments imply the same effect, by the model's `test` of over-identification.

    The harm is the largest move in 2SLS from leaving out one instrument, measured in units of `std_err`, which
    gives the standard error of the fit's own average effect. The check does not apply if the surplus instruments are
    only transforms of the others, or their products with covariates.
    """
    n_distinct = len({name for stage in first.stages for name in _columns_by_instrument(stage)})
    if n_distinct <= len(first.stages) or first.pooled.count > MAX_INSTRUMENTS_FOR_AGREEMENT_CHECK:
        return None
    result = unless_unidentified(test)
    if result is None:
        return None

    instruments = _InstrumentComparison(fit, first) if len(first.stages) == 1 else None
    if instruments and result.pvalue < CHECK_LEVEL:
        (low, low_effect), (high, high_effect) = instruments.extremes()
        disagreement = (
            f"The instruments disagree, since {low} gives {low_effect:.3g} and {high} gives {high_effect:.3g}"
        )
    else:
        names = dict.fromkeys(term.label for stage in first.stages for term in stage.regressor.excluded)
        disagreement = f"The instruments {listing(names)} disagree"
    return Finding(
        "over-identification",
        "",
        f"{disagreement}: one is invalid, or they move people with different effects.",
        result.pvalue,
        result.statistic,
        move=(lambda: instruments.move(std_err())) if instruments else None,
        report_instead="each instrument's own estimate, with the other instruments among the controls",
    )


def _columns_by_instrument(stage: FirstStage) -> dict[str, list[int]]:
    """Return the positions of each distinct instrument's columns in a first stage's design, by the instrument's name.

    Each dummy of a categorical instrument is one. Otherwise a variable counts once, with its transforms and products.
    """
    terms = stage.spec.terms
    covariates = frozenset[str]().union(*(term.inputs for i, term in enumerate(terms) if i not in stage.excluded))
    columns: dict[str, list[int]] = {}
    for position in stage.excluded:
        term, positions = terms[position], stage.design.positions([position]).tolist()
        if len(term.parts) == 1 and isinstance(term.parts[0], VariablePart) and term.parts[0].table is not None:
            is_one_dummy = len(positions) == 1
            names = [min(term.inputs)] if is_one_dummy else list(term.labels)
        else:
            names = [":".join(sorted(term.inputs - covariates or term.inputs))] * len(positions)
        for name, column in zip(names, positions, strict=True):
            columns.setdefault(name, []).append(column)
    return columns


class _InstrumentComparison:
    """The 2SLS estimates of one regressor's effect from each instrument alone, with the others as controls.

    In the orthonormal instruments, let π_x and π_y be the coefficients of the regressor and of the outcome, and let P
    project on the part of one instrument that the others leave. That instrument alone gives π_x′Pπ_y / π_x′Pπ_x.
    """

    def __init__(self, fit: Fit[Any], first: FirstStages) -> None:
        self._fit = fit
        self._first = first

    def extremes(self) -> list[tuple[str, float]]:
        """Return the names and own estimates of the instruments that lie most clearly below and above 2SLS."""
        products, misfits = self._products()
        names = min(misfits, key=misfits.__getitem__), max(misfits, key=misfits.__getitem__)
        return [(name, products[name][0] / products[name][1]) for name in names]

    def move(self, std_err: float) -> RemedyMove:
        """Return the largest change in 2SLS from leaving one instrument out, since any could be the invalid one."""
        products, misfits = self._products()
        (xy, xx), others = products[""], {name: products[""] - products[name] for name in misfits}
        moves = [RemedyMove(f"2SLS without {name}", xy / xx, a / b, std_err) for name, (a, b) in others.items()]
        return max(moves, key=lambda move: move.size)

    def _products(self) -> tuple[dict[str, Array], dict[str, float]]:
        """Return π_x′Pπ_y and π_x′Pπ_x for each instrument, and under "" for all; and their standardized misfits."""
        pooled, (stage,) = self._first.pooled, self._first.stages
        data = self._fit.data
        totals = data.sum(lambda block: pooled.design.regressors(block).total(block.weighted(block[OUTCOME])))
        on_outcome, on_regressor = pooled.directions.T @ totals, pooled.effects[:, 0]

        def products_in(span: Array) -> Array:
            projected = np.linalg.pinv(span) @ span @ on_regressor
            return np.array([projected @ on_outcome, projected @ on_regressor])

        spans = {name: pooled.directions[columns] for name, columns in _columns_by_instrument(stage).items()}
        products = {name: products_in(span) for name, span in spans.items() if span.any()}
        two_stage = (on_regressor @ on_outcome) / (on_regressor @ on_regressor)
        misfits = {name: float((xy - two_stage * xx) / np.sqrt(xx)) for name, (xy, xx) in products.items()}
        return products | {"": products_in(np.eye(pooled.count))}, misfits
