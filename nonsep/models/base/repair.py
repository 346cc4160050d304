"""Running the search for remedies on a model's results, and presenting what it finds as new results."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

from nonsep.errors import IdentificationError, NonsepWarning, Note, listing, warn_of_cautions
from nonsep.inference.quantity import Quantity
from nonsep.inference.uncertainty import Resampled
from nonsep.models.base.call import write_arguments, write_call
from nonsep.models.base.check_names import BASIS_SIZE_CHECK
from nonsep.models.base.checks import Finding, without_draws
from nonsep.models.base.remedies import JACKKNIFE, Remedy, setting
from nonsep.models.base.repair_report import Repairs, unmended_notes, widening_notes, with_final_warnings
from nonsep.models.base.repair_search import CheckedFit, RepairHistory, RepairStep, search

# This stands for a subclass of `Results`, whose module imports this one.
R = TypeVar("R")


def repaired(results: R) -> R:
    """Return a whole model's results after every remedy that works, with their table of repairs and any warnings."""
    given: Any = results
    with warnings.catch_warnings():
        # Only the last fit's warnings concern the user.
        warnings.simplefilter("ignore", NonsepWarning)
        history = given._repair_history
        if given.cov_type == "bootstrap":  # The user has chosen the standard errors.
            history = replace(history, tried=history.tried | {JACKKNIFE.description})
        start, history = _with_checks(_as_checked(given), history)
        last, history = search(start, history)
        final = last.results
        new_steps = history.steps[len(given._repair_history.steps) :]
        notes = widening_notes(start, last, new_steps)
        notes += unmended_notes(final.notes, last, history, given._safest_report)

    fit = final._fit.with_notes(warn_of_cautions(with_final_warnings(final.notes, last.verdicts)))
    call, call_notes = _plain_call(final)
    final = replace(final, _fit=fit, _repair_history=history, _repairs=Repairs(new_steps, [*notes, *call_notes], call))
    return cast(R, final._with_bootstrap_of(given))


def _as_checked(results: Any) -> CheckedFit[Any]:
    """Wrap some results for the search. It sets any bootstrap aside, and keeps a jackknife."""
    fit = results._fit
    find_headline = partial(results._diagnostics.headline, fit if fit.sampling.jackknife else without_draws(fit))
    return CheckedFit(results, fit, results._verdicts or (), find_headline, partial(_refit, results))


def _refit(results: Any, remedy: Remedy) -> CheckedFit[Any]:
    """Fit a model again under a remedy, by the public call that a user would make."""
    options = _without_checks_option({**results._options, **remedy.options})
    remedied = results._model._with_remedy(remedy)._with_leave_outs_remade().fit(**options)
    checked = _as_checked(remedied)
    if remedied._fit.sampling.jackknife and any(map(_lacks_some_draws, checked.headline)):
        raise IdentificationError(
            "Some effect rests on a single cluster, so the jackknife's errors would be too small."
        )
    return checked


def _lacks_some_draws(quantity: Quantity) -> bool:
    """Return whether some estimate of a quantity could not be computed in every draw."""
    return isinstance(quantity.uncertainty, Resampled) and quantity.uncertainty.most_missing(quantity.values) > 0


def _without_checks_option(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options of `fit` without `checks`, which is then on, and without any that are None."""
    return {name: value for name, value in options.items() if name != "checks" and value is not None}


def _with_checks(start: CheckedFit[Any], history: RepairHistory) -> tuple[CheckedFit[Any], RepairHistory]:
    """Fit the model again with its checks if it skipped them. That lets bases grow, which then counts as a step."""
    if start.results._verdicts is not None:
        return start, history
    remedy = setting(checks=True)
    checked = start.refit(remedy)
    if checked.fit.edf == start.fit.edf:
        return checked, history
    step = RepairStep.between(start, checked, remedy, BASIS_SIZE_CHECK, Finding("", "", ""))
    return checked, replace(history, steps=(*history.steps, step))


def _plain_call(results: Any) -> tuple[str, list[str]]:
    """Return the call that gives these results, and a note on any names in it that the user must define."""
    model = results._model
    options = write_arguments(**results._options)
    call = write_call(type(model).__name__, model._formula_code, model._arguments, options)
    names = [argument.code for argument in (model._arguments | options).values() if argument.is_placeholder]
    verb = "stands" if len(names) == 1 else "stand"
    return call, [Note(f"In the call, {listing(names)} {verb} for what you passed.", brief="")] if names else []
