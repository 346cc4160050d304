"""Read one side of a formula as a list of terms.

Each *atom*, meaning a variable or a call, is replaced by a placeholder, and formulaic expands the algebra that remains.
Smooths, ``loo()`` and roles are read here.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import groupby
from math import comb
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from nonsep.errors import FormulaError, check_choice
from nonsep.formula.syntax import is_threshold
from nonsep.formula.tokens import (
    MAX_FORMULA_LENGTH,
    Expr,
    end_of_bracket,
    is_name,
    join_tokens,
    read_expression,
    split_tokens,
)

# A role is a wrapper around terms that says how, or in which equations, they enter the model.
ROLES = ("sector0", "sector1", "common", "outcome_only", "fe", "offset")

TENSOR_FUNCTIONS = ("te", "ti")

# One side of a formula may expand to at most this many terms.
MAX_TERMS = 500

# A long sum is put in brackets of this many terms each, because formulaic recurses once for each term of a sum.
TERMS_PER_BRACKET = 20

_TOO_MANY_TERMS_MESSAGE = f"The formula expands to too many terms; the limit is {MAX_TERMS}."
_OPERATORS = {"+", "-", "*", "/", ":", "**", "^", "%in%"}

# These are the options that each kind of smooth accepts.
_SMOOTH_OPTIONS = {
    "s": ("k", "bs", "knots", "sp", "fx", "by", "steps"),
    "cf": ("k", "bs", "knots", "sp", "fx", "by", "degree"),
    **dict.fromkeys(TENSOR_FUNCTIONS, ("k", "fx", "by")),
}
_PARSER = DefaultFormulaParser(include_intercept=False)


@dataclass(frozen=True)
class SmoothCall:
    """A parsed call of ``s()``, ``cf()``, ``te()`` or ``ti()``.

    Attributes
    ----------
    function
        The name that was called.
    argument
        The smooth's variable, or the first variable of a tensor product.
    options
        The unevaluated options as (name, code) pairs, sorted by name. ``by=`` becomes a factor of the term instead.
    other_arguments
        The remaining variables of a tensor product.
    """

    function: str
    argument: Expr
    options: tuple[tuple[str, Expr], ...] = ()
    other_arguments: tuple[Expr, ...] = ()

    @property
    def arguments(self) -> tuple[Expr, ...]:
        """Return all of the smooth's variables."""
        return self.argument, *self.other_arguments

    @property
    def label(self) -> str:
        """Return the call's text for display, with no option but a polynomial's degree."""
        variables = ", ".join(argument.label for argument in self.arguments)
        degree = "".join(f", degree={value.label}" for name, value in self.options if name == "degree")
        return f"{self.function}({variables}{degree})"


@dataclass(frozen=True)
class LeaveOutCall:
    """A parsed call of ``loo(groups, leave=leave)``, which stands for a leave-out instrument that the model makes.

    `groups` are crossed to form categories, such as judges. `leave` defines the units to leave out, and is empty if
    each row is left out by itself.
    """

    groups: tuple[Expr, ...]
    leave: tuple[Expr, ...] = ()

    @property
    def column(self) -> Expr:
        """Return the expression that names the generated instrument's column, such as ``loo(judge:year)``."""
        groups = ":".join(expr.label for expr in self.groups).replace("`", "")
        return read_expression([f"`loo({groups})`"])


@dataclass(frozen=True)
class ParsedTerm:
    """One term of a formula: a product of ordinary `factors` and at most one `smooth`.

    `roles` names the wrappers around it, such as "fe" or "sector1". `leave_out` is the ``loo()`` call that makes its
    variable, if there is one.
    """

    factors: tuple[Expr, ...] = ()
    smooth: SmoothCall | None = None
    roles: frozenset[str] = field(default=frozenset())
    leave_out: LeaveOutCall | None = None

    @property
    def label(self) -> str:
        """Return the term's text for display, such as "s(x):w", without its roles."""
        return ":".join(part.label for part in (self.smooth, *self.factors) if part)

    @property
    def is_control(self) -> bool:
        """Return whether the term is a control function, ``cf()``, perhaps multiplied by other factors."""
        return self.smooth is not None and self.smooth.function == "cf"

    @property
    def is_threshold(self) -> bool:
        """Return whether one of the term's ordinary factors has a comparison, as ``I(x > 0)`` does."""
        return any(is_threshold(factor) for factor in self.factors)

    @property
    def regressors(self) -> tuple[Expr, ...]:
        """Return the term's expressions of the data. A control function's residual is not among them."""
        return (*self.smooth.arguments, *self.factors) if self.smooth and not self.is_control else self.factors

    @property
    def is_internal(self) -> bool:
        """Return whether the term uses a variable that a model made itself, so that notes to the user leave it out."""
        return any(expr.is_internal for expr in self.regressors)

    @property
    def identity(self) -> tuple[Any, ...]:
        """Return a key that two spellings of one term share.

        It ignores the order of the factors, a smooth's options, and every role but ``fe()`` and ``offset()``.
        """
        smooth = (self.smooth.function, self.smooth.arguments) if self.smooth else None
        return frozenset(self.factors), self.roles & {"fe", "offset"}, smooth


def spline_term(variable: Expr, k: int | None = None, roles: frozenset[str] = frozenset()) -> ParsedTerm:
    """Build the term ``s(variable, k=k)`` with these roles, as if the user had written it."""
    options = (("k", Expr(str(k), str(k))),) if k else ()
    return ParsedTerm((), SmoothCall("s", variable, options), roles)


def read_terms(tokens: list[str], where: str) -> tuple[tuple[ParsedTerm, ...], bool]:
    """Expand one side of a formula, and return its distinct terms in order and whether it has an intercept.

    `where` describes the side for error messages, as in "after the bar".
    """
    if not tokens:
        raise FormulaError(f"There is nothing {where}. A formula reads 'outcome ~ terms | instruments'.")
    products, atoms = _expand_algebra(tokens)
    terms: dict[Any, ParsedTerm] = {}
    for product in products:
        names = [name for name in product if name != "1"]
        if not names:
            continue
        if any(name not in atoms for name in names):
            raise FormulaError("A number cannot be a term or scale one. Put arithmetic inside I(): I(2 * x).")
        term = _multiply_atoms([atoms[name] for name in names])
        earlier = terms.setdefault(term.identity, term)
        if (earlier.smooth, earlier.roles) != (term.smooth, term.roles):
            raise FormulaError(f"{term.label} appears twice, with different options or roles. Keep one.")
    if len(terms) > MAX_TERMS:
        raise FormulaError(_TOO_MANY_TERMS_MESSAGE)
    return tuple(terms.values()), ["1"] in products


def _expand_algebra(tokens: list[str]) -> tuple[list[list[str]], dict[str, ParsedTerm]]:
    """Expand the operators with formulaic, and return each product's placeholders and the atom that each stands for.

    The intercept is the product ``["1"]``.
    """
    placeholders: dict[ParsedTerm, str] = {}
    algebra = " ".join(_replace_atoms(tokens, frozenset(), placeholders))
    algebra = f"1 {algebra}" if algebra[0] in "+-" else f"1 + {algebra}"
    atoms = {name: atom for atom, name in placeholders.items()}
    try:
        _bound_term_count(_PARSER.get_ast(algebra), atoms)
        products = [[factor.expr for factor in term.factors] for term in _PARSER.get_terms(algebra).root]
    except FormulaError:
        raise
    except RecursionError:
        raise FormulaError("The formula chains too many operators; the limit is about 400. Add brackets.") from None
    except (FormulaicError, TypeError, ValueError, StopIteration):
        raise FormulaError(
            f"Cannot read {join_tokens(tokens)[:200]!r}: an operator lacks a term on one side, or joins things that it "
            "cannot. Join terms with +, : or *, and put arithmetic inside I(), as in I(2 * x)."
        ) from None
    return products, atoms


def _replace_atoms(tokens: list[str], roles: frozenset[str], placeholders: dict[ParsedTerm, str]) -> list[str]:
    """Return the tokens' algebra, with a placeholder such as ``f0`` for each variable or call.

    Each atom is given the `roles` that enclose these tokens, and is added to `placeholders`.
    """
    algebra: list[str] = []
    start = 0
    while start < len(tokens):
        token = tokens[start]
        end = start + 1
        if token not in _OPERATORS and token not in "|~," and algebra and algebra[-1] not in _OPERATORS:
            raise FormulaError(
                f"An operator is missing before {token!r}. Join terms with +, and put a column name that holds "
                "spaces or symbols in backticks: `hourly wage`."
            )
        if token in _OPERATORS or token.isdigit():
            algebra.append(token)
        elif token == "(" or (token in ROLES and tokens[end : end + 1] == ["("]):
            opening = start if token == "(" else start + 1
            end = end_of_bracket(tokens, opening)
            if end == opening + 2:
                raise FormulaError(f"There is nothing inside {token.strip('(')}().")
            inside = tokens[opening + 1 : end - 1]
            if token == "offset" and any(len(split_tokens(inside, symbol)) > 1 for symbol in _OPERATORS - {":"}):
                # As in R, the operators inside offset() are arithmetic.
                inside = ["{", *inside, "}"]
            inner_roles = roles if token == "(" else roles | {token}
            group = " ".join(["(", *_replace_atoms(inside, inner_roles, placeholders), ")"])
            power = tokens[end : end + 2]
            is_low_power = len(power) == 2 and power[0] in ("**", "^") and power[1] in ("2", "3", "4")
            if is_low_power and len(group) < MAX_FORMULA_LENGTH:
                # The lower powers are spelt out, so that interactions of lower order come first, as in patsy.
                powers = [group, *(f"{group} ** {order}" for order in range(2, int(power[1]) + 1))]
                group = f"( {' + '.join(powers)} )"
                end += 2
            algebra.append(group)
        elif is_name(token) or token == "{":
            end = end_of_bracket(tokens, start) if token == "{" else _end_of_atom(tokens, end)
            atom = replace(_read_atom(tokens[start:end]), roles=roles)
            algebra.append(placeholders.setdefault(atom, f"f{len(placeholders)}"))
        else:
            raise FormulaError(_misplaced_token_message(token))
        start = end
    return _bracket_long_sum(algebra)


def _bracket_long_sum(algebra: list[str]) -> list[str]:
    """Rewrite a long sum as a sum of short bracketed ones, so that formulaic does not exceed the recursion limit.

    Summands that subtract something, or that start with a number, keep their places outside the brackets.
    """
    pieces = split_tokens(algebra, "+")
    if len(pieces) <= TERMS_PER_BRACKET:
        return algebra
    sums: list[str] = []
    for is_plain, run in groupby(pieces, lambda piece: bool(piece) and "-" not in piece and not piece[0].isdigit()):
        summands = [" ".join(piece) for piece in run]
        if is_plain:
            starts = range(0, len(summands), TERMS_PER_BRACKET)
            sums += [f"( {' + '.join(summands[i : i + TERMS_PER_BRACKET])} )" for i in starts]
        else:
            sums += summands
    return [" + ".join(sums).strip()]


def _misplaced_token_message(token: str) -> str:
    """Return the error message for a token that is neither an operator nor the start of a term."""
    if token in "|~":
        return f"{token!r} splits a formula only outside brackets, as in 'y ~ x + cf(v) | x ~ z'."
    if token == ",":
        return "Terms are joined with +, not commas."
    if token == ".":
        return "'.' does not stand for the other columns here. Name each term."
    return (
        f"{token!r} cannot stand in a formula by itself. Put arithmetic and comparisons inside I(), as in "
        "I(x > 0), and a column name in backticks, as in `wage ($)`."
    )


def _end_of_atom(tokens: list[str], end: int) -> int:
    """Return the position after the calls, subscripts and attributes that follow a name, which ends at `end`."""
    while end < len(tokens):
        if tokens[end] in ("(", "["):
            end = end_of_bracket(tokens, end)
        elif tokens[end] == "." and end + 1 < len(tokens) and is_name(tokens[end + 1]):
            end += 2
        else:
            break
    return end


def _read_atom(tokens: list[str]) -> ParsedTerm:
    """Read one atom as a term. It is code in braces, a call of ``loo()``, a smooth, or an ordinary expression."""
    if tokens[0] == "{":
        return ParsedTerm((read_expression(tokens[1:-1]),))
    if _is_leave_out(tokens):
        return _read_leave_out(tokens)
    if tokens[0] in _SMOOTH_OPTIONS and tokens[1:2] == ["("] and end_of_bracket(tokens, 1) == len(tokens):
        return _read_smooth(tokens)
    return ParsedTerm((read_expression(tokens),))


def _read_smooth(tokens: list[str]) -> ParsedTerm:
    """Read a call of ``s()``, ``cf()``, ``te()`` or ``ti()`` as a term, in which any ``by=`` variable is a factor."""
    function = tokens[0]
    text = join_tokens(tokens)
    arguments = [piece for piece in split_tokens(tokens[2:-1], ",") if piece]
    positional = [piece for piece in arguments if piece[1:2] != ["="]]
    keywords = [piece for piece in arguments if piece[1:2] == ["="]]
    if function in TENSOR_FUNCTIONS:
        are_distinct = len({tuple(piece) for piece in positional}) == len(positional)
        if not are_distinct or not 2 <= len(positional) <= 3:
            raise FormulaError(f"{text}: {function}() takes two or three variables, as in {function}(x, w, k=5).")
    elif len(positional) != 1:
        raise FormulaError(
            f"{text}: {function}() takes one variable, and then options by name, as in "
            f"{function}({'v' if function == 'cf' else 'x'}, k=5). For two, write te(x, w) or s(x, by=w)."
        )
    options = {}
    for name, _, *value in keywords:
        check_choice(f"option of {function}()", name, _SMOOTH_OPTIONS[function], FormulaError)
        if name in options:
            raise FormulaError(f"{text} gives {name} twice.")
        options[name] = read_expression(value)
    multiplier = options.pop("by", None)
    sorted_options = tuple(sorted(options.items()))
    if function == "s" and not multiplier and _is_leave_out(positional[0]):
        instrument = _read_leave_out(positional[0])
        return replace(instrument, factors=(), smooth=SmoothCall("s", instrument.factors[0], sorted_options))
    first, *others = map(read_expression, positional)
    factors = (multiplier,) if multiplier and multiplier.code != "None" else ()
    return ParsedTerm(factors, SmoothCall(function, first, sorted_options, tuple(others)))


def _is_leave_out(tokens: list[str]) -> bool:
    """Return whether the tokens are exactly one call of ``loo()``."""
    return tokens[:2] == ["loo", "("] and end_of_bracket(tokens, 1) == len(tokens)


def _read_leave_out(tokens: list[str]) -> ParsedTerm:
    """Read ``loo(groups)`` or ``loo(groups, leave=units)`` as a term whose one factor is the generated instrument."""
    groups, *options = split_tokens(tokens[2:-1], ",")
    # Any option other than leave= becomes an empty list, which is refused below.
    option_values = [option[2:] if option[:2] == ["leave", "="] else [] for option in options]
    arguments = []
    for piece in [groups, *option_values]:
        terms = read_terms(piece, "in loo()")[0] if piece else ()
        if len(terms) != 1 or terms[0].smooth or terms[0].roles or terms[0].leave_out or len(options) > 1:
            raise FormulaError(
                f"{join_tokens(tokens)}: loo() takes one set of categories, and perhaps the units to leave out, as in "
                "loo(judge:year, leave=person)."
            )
        arguments.append(terms[0].factors)
    call = LeaveOutCall(*arguments)
    return ParsedTerm((call.column,), leave_out=call)


def _multiply_atoms(atoms: list[ParsedTerm]) -> ParsedTerm:
    """Combine the atoms of an interaction into one term, or raise an error if they cannot be multiplied."""
    if any(atom.leave_out for atom in atoms):
        if len(atoms) > 1:
            raise FormulaError("loo() stands alone. To cross categories, write them inside it: loo(judge:year).")
        return atoms[0]
    roles: frozenset[str] = frozenset().union(*(atom.roles for atom in atoms))
    if "fe" in roles and not all("fe" in atom.roles and not atom.smooth for atom in atoms):
        raise FormulaError(
            "fe() holds categories alone, and multiplies nothing. For a slope in each level write C(g):x."
        )
    if any("offset" in atom.roles and (len(atoms) > 1 or atom.smooth) for atom in atoms):
        raise FormulaError("offset() holds one numeric expression, and stands alone. Put arithmetic inside I().")
    smooths = [atom.smooth for atom in atoms if atom.smooth]
    if len(smooths) > 1:
        raise FormulaError(
            f"{smooths[0].label} and {smooths[1].label} cannot be multiplied: a term holds one smooth. Multiply "
            "by a plain variable, as in cf(v):x or s(x):w."
        )
    factors = tuple(dict.fromkeys(factor for atom in atoms for factor in atom.factors))
    term = ParsedTerm(factors, smooths[0] if smooths else None, roles)
    exclusive_roles = roles - {"outcome_only", "fe"}
    if len(exclusive_roles) > 1:
        conflict = " and ".join(f"{role}()" for role in sorted(exclusive_roles))
        raise FormulaError(f"{term.label} cannot be both {conflict}.")
    return term


def _bound_term_count(node: Any, atoms: dict[str, ParsedTerm]) -> int:
    """Return an upper bound on the number of terms that a node of formulaic's syntax tree expands to.

    This runs before the expansion, and raises an error if that would be too large or too slow. It also refuses a
    power of a single term, such as ``x**2``, which the user surely meant as arithmetic.
    """
    if not hasattr(node, "operator"):
        return 1
    symbol = node.operator.symbol
    counts = [_bound_term_count(argument, atoms) for argument in node.args]
    count = work = sum(counts)
    if symbol in ("**", "^"):
        base, power = node.args
        if counts[0] == 1:
            label = atoms[base.token].label if getattr(base, "token", None) in atoms else "x"
            raise FormulaError(
                f"In a formula a power crosses terms, so {label}{symbol}{power} is just {label}. For the "
                f"arithmetic power write I({label}**{power if str(power).isdigit() else 2})."
            )
        order = min(int(str(power)), 30)
        count = sum(comb(counts[0], k + 1) for k in range(order))
        # formulaic forms every ordered product before it removes duplicates, so its work outgrows the count.
        work = counts[0] ** order // 20
    elif symbol in (":", "*") and len(counts) == 2:
        count = work = counts[0] * counts[1] + (count if symbol == "*" else 0)
    # The bound is allowed some slack, because it may count the same term several times.
    if max(count, work) > 3 * MAX_TERMS:
        raise FormulaError(_TOO_MANY_TERMS_MESSAGE)
    return count
