"""The checks of a linear first stage's instruments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from nonsep.inference.quantity import Quantity
from nonsep.models.base import diagnostics as shared_checks
from nonsep.models.base.check_names import WEAK_INSTRUMENTS_CHECK
from nonsep.models.base.checks import ChecksByKey, Finding
from nonsep.models.base.fit import Fit
from nonsep.models.first_stage.estimator import FirstStage, FirstStages

# For a first stage, this gives one estimate of its regressor's effect, and that estimate with no correction for
# endogeneity.
EffectAndUncorrected = Callable[[FirstStage], tuple[Quantity, float]]


def instrument_checks(
    fit: Fit[Any],
    first: FirstStages,
    with_uncorrected: EffectAndUncorrected | None,
    anderson_rubin_call: str,
    advice_if_many: str,
) -> ChecksByKey:
    """Return the checks for weak instruments, for many-instrument bias, and for one row or cluster dominating.

    `with_uncorrected` gives the estimates that measure many-instrument bias, and is None for an estimator that has no
    such bias. `anderson_rubin_call` is the code that gives the set to report if the instruments are weak. With several
    regressors, the first two checks examine the one with the weakest instruments.
    """
    critical = first.critical_values

    def check_strength() -> Finding:
        name = min(critical, key=lambda name: first.lowest_f(name) / critical[name])
        return shared_checks.check_instrument_strength(
            name,
            first.lowest_f(name),
            critical[name],
            anderson_rubin_call,
            f"the Anderson-Rubin set, from {anderson_rubin_call}",
        )

    def check_many() -> Finding | None:
        if with_uncorrected is None:
            return None
        stage = min(first.stages, key=lambda stage: first.strength[stage.regressor.expr.label]["f_effective"])
        statistics = first.strength[stage.regressor.expr.label]
        advice = shared_checks.leave_out_advice(stage.spec, stage.excluded) or advice_if_many
        return shared_checks.check_many_instruments(
            int(statistics["instruments"]), statistics["f_effective"], lambda: with_uncorrected(stage), advice
        )

    return {
        WEAK_INSTRUMENTS_CHECK: check_strength,
        shared_checks.MANY_INSTRUMENTS_CHECK: check_many,
        shared_checks.CONCENTRATION_CHECK: lambda: shared_checks.check_concentration(
            [stage.instrumented for stage in first.stages], first.data, fit.sampling
        ),
    }
