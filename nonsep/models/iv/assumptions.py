"""The checks of a linear IV model."""

from __future__ import annotations

import numpy as np

from nonsep.data.block import OUTCOME
from nonsep.inference.quantity import Quantity
from nonsep.models.base import findings
from nonsep.models.base.checks import MATTERS, Checks, Finding, Move
from nonsep.models.first_stage.assumptions import instrument_checks
from nonsep.models.first_stage.stages import FirstStage
from nonsep.models.iv.fit import IVFit


def checks(fit: IVFit) -> Checks:
    def compared(stage: FirstStage) -> tuple[Quantity, float]:
        y, x = fit.estimator.controls.residuals(OUTCOME, stage.regression.outcome)
        xy, xx = fit.data.mean(lambda block: block[x] * np.array([block[y], block[x]]))
        return fit.coefficients.rows([stage.regressor.expr.label]), float(xy / xx)

    return {
        **instrument_checks(
            fit, fit.first, compared if fit.method == "2sls" else None, "anderson_rubin()", "method='ujive'"
        ),
        "The outcome's origin is immaterial": lambda: _origin(fit),
        findings.CLUSTERS: lambda: findings.clusters(
            fit.sampling, lambda: fit.influence.scores, lambda: [fit.coefficients.rows(fit.names)]
        ),
    }


def _origin(fit: IVFit) -> Finding | None:
    """UJIVE's instruments do not sum to zero, so a constant added to the outcome moves it."""
    estimator = fit.estimator
    if estimator.jackknifed is None:
        return None
    own = fit.coefficients.rows(fit.names)
    centred = own.estimate - np.linalg.solve(estimator.cross, estimator.jackknifed @ fit.data.weights) * fit.data.mean(
        OUTCOME
    )
    move = max(map(Move, fit.names, own.estimate, centred, own.std_err), key=lambda move: move.size)
    return Finding(
        f"centring moves it < {MATTERS:g} SE",
        f"center({fit.outcome_name}) as the outcome",
        "UJIVE depends on the outcome's origin, and here its mean is large beside its spread.",
        statistic=move.size,
        beyond=move.size > MATTERS,
        move=lambda: move,
    )
