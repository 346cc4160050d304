"""The remedies for failed checks, each of which is a change to a model's formula or to the options of its fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from nonsep.errors import listing
from nonsep.formula.grammar import Formula
from nonsep.formula.terms import ParsedTerm, SmoothCall, spline_term
from nonsep.formula.tokens import Expr
from nonsep.formula.writing import write_term


def _no_condition(before: Any, after: Any) -> None:
    """Accept any pair of fits."""


@dataclass(frozen=True, eq=False)
class Remedy:
    """A change to the call that made a fit. A check tries it to see whether a fault matters, and `repair` applies it.

    Attributes
    ----------
    description
        The change as the user would type it, such as "s(z)" or "method='reml'".
    edit
        A picklable function that returns the changed formula, if the formula changes.
    options
        New values for some options of `fit`.
    must_pass_check
        Whether the remedy is only a guess, which is of no use unless the refitted model passes the check.
    is_kept_if_harmless
        Whether `repair` keeps it even if it hardly moves the headline effects, because it improves something else.
    require_condition
        A picklable function of the fits without and with it, which raises an error if they show that it does not work.
    stand_in
        A far quicker change with nearly the same effects, which a check fits in its place. `repair` fits the remedy.
    """

    description: str
    edit: Callable[[Formula], Formula] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    must_pass_check: bool = False
    is_kept_if_harmless: bool = False
    require_condition: Callable[[Any, Any], None] = _no_condition
    stand_in: Remedy | None = None

    def together_with(self, other: Remedy) -> Remedy:
        """Return this change of options, combined with another remedy's change to the formula."""
        return replace(self, description=f"{self.description}, {other.description}", edit=other.edit)

    @property
    def changes_errors_only(self) -> bool:
        """Return whether the remedy is another covariance, which leaves a check no estimates to compare."""
        return self.edit is None and self.options.keys() == {"cov_type"}


def setting(*, must_pass_check: bool = False, is_kept_if_harmless: bool = False, **options: Any) -> Remedy:
    """Return the remedy that gives these values to options of `fit`. A value of None restores the default.

    The two flags are as for `Remedy`.
    """
    description = ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)
    return Remedy(description, None, options, must_pass_check, is_kept_if_harmless)


JACKKNIFE = setting(cov_type="jackknife", is_kept_if_harmless=True)


def adding_splines(variables: Sequence[Expr], k: int | None = None, *, keep_linear: Sequence[Expr] = ()) -> Remedy:
    """Return the remedy that gives each variable a spline of size `k`, on whichever side of the bar it is a term.

    A covariate thus gets its spline in the outcome equation too. Otherwise its curvature would serve as an instrument.
    The spline replaces the linear term, unless the variable is among `keep_linear`, or is a factor of another term.
    """
    description = _list_terms(spline_term(variable, k) for variable in variables)
    return Remedy(
        description, partial(_edit_every_side, partial(_with_splines, tuple(variables), k, tuple(keep_linear)))
    )


def adding_after_bar(terms: Sequence[ParsedTerm]) -> Remedy:
    """Return the remedy that adds these terms to the first stage, which must be the formula's only one."""
    return Remedy(f"{_list_terms(terms)} after the bar", partial(_with_terms_after_bar, tuple(terms)))


def interacting_instruments(instruments: Sequence[Expr], covariate: Expr) -> Remedy:
    """Return the remedy that multiplies each of the `instruments` by a covariate, in the stages that have it."""
    products = tuple(ParsedTerm((instrument, covariate)) for instrument in instruments)
    return Remedy(f"{_list_terms(products)} after the bar", partial(_with_products, products))


def setting_smooth_option(calls: Sequence[SmoothCall], name: str, value: int | bool) -> Remedy:
    """Return the remedy that gives an option, such as ``k``, to these smooths wherever the formula has them."""
    description = f"{name}={value} in {listing(call.label for call in calls)}"
    edit_terms = partial(_with_smooth_option, tuple(calls), name, Expr(str(value), str(value)))
    return Remedy(description, partial(_edit_every_side, edit_terms))


def replacing_outcome(outcome: Expr) -> Remedy:
    """Return the remedy that puts another expression on the left of the formula."""
    return Remedy(f"{outcome.label} as the outcome", partial(_with_outcome, outcome))


def _list_terms(terms: Iterable[ParsedTerm]) -> str:
    """List the first few of some terms as a formula would write them, and count the rest."""
    return listing(map(write_term, terms), limit=3)


def _edit_every_side(edit_terms: Callable[[Sequence[ParsedTerm]], Iterable[ParsedTerm]], formula: Formula) -> Formula:
    """Return a formula in which `edit_terms` has changed the terms before the bar, and those of each first stage."""
    stages = tuple(replace(stage, terms=tuple(edit_terms(stage.terms))) for stage in formula.stages)
    return replace(formula, terms=tuple(edit_terms(formula.terms)), stages=stages)


def _with_splines(
    variables: Sequence[Expr], k: int | None, keep_linear: Sequence[Expr], terms: Sequence[ParsedTerm]
) -> Iterable[ParsedTerm]:
    """Yield the terms of one side of a formula, as `adding_splines` changes them."""
    for term in terms:
        if term.smooth or len(term.factors) != 1 or term.factors[0] not in variables or "offset" in term.roles:
            yield term
            continue
        (variable,) = term.factors
        if variable in keep_linear or any(other is not term and variable in other.factors for other in terms):
            yield term
        yield replace(spline_term(variable, k, term.roles), leave_out=term.leave_out)


def _with_smooth_option(
    calls: Sequence[SmoothCall], name: str, value: Expr, terms: Sequence[ParsedTerm]
) -> Iterable[ParsedTerm]:
    """Yield the terms of one side of a formula, with the option `name` set in those whose smooth is among `calls`."""
    for term in terms:
        if term.smooth and term.smooth in calls:
            options = dict(term.smooth.options) | {name: value}
            yield replace(term, smooth=replace(term.smooth, options=tuple(sorted(options.items()))))
        else:
            yield term


def _with_terms_after_bar(terms: Sequence[ParsedTerm], formula: Formula) -> Formula:
    """Return a formula with these terms added to its only first stage."""
    (stage,) = formula.stages
    return replace(formula, stages=(replace(stage, terms=(*stage.terms, *terms)),))


def _with_products(products: Sequence[ParsedTerm], formula: Formula) -> Formula:
    """Return a formula with each product added to the first stages in which its first factor appears."""
    stages = []
    for stage in formula.stages:
        variables = {expr for term in stage.terms for expr in term.regressors}
        added = [product for product in products if product.factors[0] in variables]
        stages.append(replace(stage, terms=(*stage.terms, *added)))
    return replace(formula, stages=tuple(stages))


def _with_outcome(outcome: Expr, formula: Formula) -> Formula:
    """Return a formula with another outcome."""
    return replace(formula, outcome=outcome)
