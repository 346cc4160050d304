"""Write a parsed formula back as text that reads as the same formula."""

from __future__ import annotations

from collections.abc import Iterable

from nonsep.errors import FormulaError
from nonsep.formula.grammar import Formula
from nonsep.formula.terms import ROLES, LeaveOutCall, ParsedTerm, read_terms
from nonsep.formula.tokens import Expr, read_expression, tokenize


def write_formula(formula: Formula) -> str:
    """Return a formula as text, with its products expanded, and with every option and role of its terms."""
    terms = _write_sum((*formula.terms, *formula.fixed_effects))
    text = f"{_write_factor(formula.outcome)} ~ {terms if formula.intercept else f'0 + {terms}'}"
    for stage in formula.stages:
        endogenous = " + ".join(map(_write_factor, stage.endogenous))
        text += f" | {endogenous} ~ {_write_sum(stage.terms)}" if endogenous else f" | {_write_sum(stage.terms)}"
    return text


def write_term(term: ParsedTerm) -> str:
    """Return one term as text, such as ``common(s(age, k=5):female)``."""
    factors = [_write_leave_out(term.leave_out)] if term.leave_out else [_write_factor(expr) for expr in term.factors]
    if term.smooth:
        # The factor of a term with loo() is then the smooth's variable.
        arguments = [factors.pop()] if term.leave_out else [write_argument(expr) for expr in term.smooth.arguments]
        options = [f"{name}={write_argument(value)}" for name, value in term.smooth.options]
        factors.insert(0, f"{term.smooth.function}({', '.join([*arguments, *options])})")
    text = ":".join(factors)
    for role in reversed(ROLES):
        if role in term.roles:
            text = f"{role}({text})"
    return text


def _write_sum(terms: Iterable[ParsedTerm]) -> str:
    """Return some terms joined by plus signs, or "1" if there are none."""
    return " + ".join(map(write_term, terms)) or "1"


def _write_leave_out(call: LeaveOutCall) -> str:
    """Return a call of ``loo()`` as text."""
    groups, leave = (":".join(map(_write_factor, crossed)) for crossed in (call.groups, call.leave))
    return f"loo({groups}, leave={leave})" if leave else f"loo({groups})"


def write_argument(expr: Expr) -> str:
    """Return an expression as it must be spelt inside a call: as it is labelled, in backticks, or else as its code."""
    for text in (expr.label, f"`{expr.label}`"):
        try:
            if read_expression(tokenize(text)) == expr:
                return text
        except FormulaError:
            continue
    return expr.code


def _write_factor(expr: Expr) -> str:
    """Return an expression as it must be spelt in a term, where any arithmetic needs braces around it."""
    text = write_argument(expr)
    try:
        stands_alone = read_terms(tokenize(text), "")[0] == (ParsedTerm((expr,)),)
    except FormulaError:
        stands_alone = False
    return text if stands_alone else f"{{{text}}}"
