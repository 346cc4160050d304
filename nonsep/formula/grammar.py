"""Parse a whole formula: ``outcome ~ terms | [endogenous ~] instruments [| endogenous ~ instruments ...]``."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

from nonsep.errors import FormulaError
from nonsep.formula.terms import ROLES, LeaveOutCall, ParsedTerm, read_terms
from nonsep.formula.tokens import Expr, end_of_bracket, is_name, split_tokens, tokenize


@dataclass(frozen=True)
class ParsedStage:
    """A first stage, as written after a bar: its `endogenous` regressors, if they are named, and its `terms`."""

    endogenous: tuple[Expr, ...]
    terms: tuple[ParsedTerm, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula, none of which has been evaluated.

    Attributes
    ----------
    outcome, terms, intercept
        The outcome equation, which comes before the first bar.
    stages
        The first stages, one for each bar.
    fixed_effects
        The terms inside ``fe()``, which are not among `terms`.
    """

    outcome: Expr
    terms: tuple[ParsedTerm, ...]
    intercept: bool
    stages: tuple[ParsedStage, ...]
    fixed_effects: tuple[ParsedTerm, ...] = ()

    @property
    def leave_outs(self) -> list[LeaveOutCall]:
        """Return the distinct ``loo()`` calls among the instruments."""
        return list(dict.fromkeys(term.leave_out for stage in self.stages for term in stage.terms if term.leave_out))

    @property
    def text(self) -> str:
        """Return the formula as text for display, with its terms expanded and most of their options left out."""

        def join_terms(terms: Iterable[ParsedTerm]) -> str:
            return " + ".join(f"fe({term.label})" if "fe" in term.roles else term.label for term in terms) or "1"

        text = f"{self.outcome.label} ~ {join_terms((*self.terms, *self.fixed_effects))}"
        for stage in self.stages:
            endogenous = " + ".join(expr.label for expr in stage.endogenous)
            text += f" | {endogenous} ~ {join_terms(stage.terms)}"
        return text

    @property
    def all_terms(self) -> tuple[ParsedTerm, ...]:
        """Return the terms of the outcome equation and of every first stage, without the fixed effects."""
        return (*self.terms, *(term for stage in self.stages for term in stage.terms))

    def with_endogenous(self, regressors: Iterable[Expr]) -> Formula:
        """Return the formula with these regressors named after its bar, if it left them to be inferred.

        New terms could change what is inferred, so this comes before any edit.
        """
        if not self.stages or self.stages[0].endogenous:
            return self
        return replace(self, stages=(ParsedStage(tuple(regressors), self.stages[0].terms),))

    def check_roles(self, model: str, *allowed: str) -> None:
        """Raise an error if a term has a role, such as ``sector0()``, that the named `model` would ignore.

        ``fe()`` is always accepted, along with the `allowed` roles.
        """
        for term in (*self.terms, *self.fixed_effects):
            for role in term.roles - {*allowed, "fe"}:
                raise FormulaError(f"{role}({term.label}) has no meaning in {model}. Write {term.label} alone.")


def parse(formula: str, shadowed: frozenset[str] = frozenset()) -> Formula:
    """Parse a formula without evaluating any of it. The only error that this raises is `FormulaError`.

    Calls of the `shadowed` names are read as ordinary code, and not as special terms.
    """
    tokens = tokenize(formula)
    return _parse_tokens(tuple(_brace_calls(tokens, shadowed) if shadowed else tokens))


def _brace_calls(tokens: list[str], names: frozenset[str]) -> list[str]:
    """Put braces around each call of these names that stands as a term, so that it is read as ordinary code."""
    result = []
    start = 0
    while start < len(tokens):
        token = tokens[start]
        end = start + 1
        is_call = is_name(token) and tokens[end : end + 1] == ["("]
        # The inside of a role holds more terms, so it is searched. Braces and other calls are passed over whole.
        if token == "{" or (is_call and (token in names or token not in ROLES)):
            end = end_of_bracket(tokens, start + is_call)
        result += ["{", *tokens[start:end], "}"] if is_call and token in names else tokens[start:end]
        start = end
    return result


@lru_cache(maxsize=64)
def _parse_tokens(tokens: tuple[str, ...]) -> Formula:
    """Split a formula's tokens at its bars and tildes, and read the outcome equation and each first stage."""
    equation, *after_bars = (split_tokens(piece, "~") for piece in split_tokens(list(tokens), "|"))
    if len(equation) != 2 or any(len(sides) > 2 for sides in after_bars):
        raise FormulaError(
            "A formula has one ~ before the first bar, and at most one after each bar: "
            "'outcome ~ terms | endogenous ~ instruments'."
        )
    left, right = equation
    outcomes = _read_responses(left, "before ~")
    if len(outcomes) != 1:
        raise FormulaError("A formula has one outcome. Put arithmetic inside I(), as in I(y1 + y2) ~ x.")
    if len(after_bars) > 1 and len(after_bars[0]) == 1 and all(len(sides) == 2 for sides in after_bars[1:]):
        # This is fixest's spelling, y ~ w | firm^year | x ~ z, in which the first bar introduces fixed effects.
        (effect_tokens,) = after_bars.pop(0)
        right = [*right, "+", "fe", "(", *(":" if token == "^" else token for token in effect_tokens), ")"]
    terms, intercept = read_terms(right, "after ~")
    effects = tuple(term for term in terms if "fe" in term.roles)
    terms = tuple(term for term in terms if term not in effects)
    intercept = intercept or bool(effects)
    if any(term.leave_out for term in (*terms, *effects)):
        raise FormulaError("loo() is an instrument. Move it after the bar.")
    if not terms and not intercept:
        raise FormulaError("The formula has no terms and no intercept.")
    stages = tuple(_read_stage(sides, effects) for sides in after_bars)
    formula = Formula(outcomes[0], terms, intercept, stages, effects)
    _check_responses(formula)
    return formula


def _check_responses(formula: Formula) -> None:
    """Raise an error if the outcome is also a regressor, or if it is unclear which first stage a regressor has."""
    if len(formula.stages) > 1 and not all(stage.endogenous for stage in formula.stages):
        raise FormulaError("With several bars, each must name its regressor: '| x1 ~ z1 + z2 | x2 ~ z1 + z2'.")
    endogenous = [expr for stage in formula.stages for expr in stage.endogenous]
    terms = (*formula.all_terms, *formula.fixed_effects)
    if formula.outcome in endogenous or any(formula.outcome in term.regressors for term in terms):
        raise FormulaError(f"The outcome {formula.outcome.label} also appears after ~. Remove it there.")
    if len(set(endogenous)) < len(endogenous):
        raise FormulaError("A regressor has two first stages. Join its instruments with + after one bar.")


def _read_stage(sides: list[list[str]], effects: tuple[ParsedTerm, ...]) -> ParsedStage:
    """Read a first stage from the tokens on each side of its tilde, or from one list if it has no tilde.

    The outcome equation's fixed `effects` are in every stage already, so any that are repeated here are dropped.
    """
    terms, intercept = read_terms(sides[-1], "after the bar")
    effect_identities = {effect.identity for effect in effects}
    terms = tuple(term for term in terms if term.identity not in effect_identities)
    if not intercept:
        raise FormulaError("A first stage always has an intercept. Remove the 0 or -1 after the bar.")
    for term in terms:
        if term.is_control or term.roles:
            name = term.label if term.is_control else f"{min(term.roles)}({term.label})"
            raise FormulaError(f"{name} belongs to the outcome equation. Move it before the bar.")
    return ParsedStage(_read_responses(sides[0], "between | and ~") if len(sides) == 2 else (), terms)


def _read_responses(tokens: list[str], where: str) -> tuple[Expr, ...]:
    """Read the variables on the left of a tilde. `where` describes that place for error messages."""
    terms, _ = read_terms(tokens, where)
    are_variables = all(len(term.factors) == 1 and not term.smooth and not term.roles for term in terms)
    if not terms or not are_variables or len(split_tokens(tokens, "-")) > 1:
        raise FormulaError(
            f"Only a variable, or a function of variables, can stand {where}. Put arithmetic inside I(), "
            "as in I(y / n)."
        )
    return tuple(term.factors[0] for term in terms)
