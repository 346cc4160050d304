"""What an expression's code shows about it, before it is run."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from typing import Any

from nonsep.formula.tokens import Expr, quoted_name

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
# Functions that remember the sample, or that take each row by itself and keep a gap a gap.
_LEARNING = {"center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs"}
_BY_ROW = {
    *("I", "C", "Q", "range", "list"),
    *_LEARNING,
    *CONTRASTS,
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1"),
    *("sqrt", "abs", "sin", "cos", "tanh", "floor", "ceil", "square", "power", "arcsinh", "minimum", "maximum"),
}
_SEE_GAPS = {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num", "combine_first"),
    *("ffill", "bfill", "interpolate", "fmax", "fmin"),
}
_TESTS = {
    "gt",
    "ge",
    "lt",
    "le",
    "eq",
    "ne",
    "isin",
    "between",
    "astype",
    "where",
    "select",
    "digitize",
    "map",
    "apply",
}
_BASES = ("poly(", "bs(", "cr(")


def called(expr: Expr) -> set[str]:
    """The names of the functions and methods that it calls."""
    functions = (node.func for node in _nodes(expr) if isinstance(node, ast.Call))
    return {getattr(function, "id", None) or getattr(function, "attr", "") for function in functions}


def is_by_row(expr: Expr) -> bool:
    """Whether it plainly is. Anything else is tried, to find out."""
    is_odd = (isinstance(node, ast.Subscript | ast.Lambda | ast.ListComp | ast.MatMult) for node in _nodes(expr))
    on_columns = (
        isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("np", "numpy") for node in _nodes(expr)
    )
    return called(expr) <= _BY_ROW and not any(is_odd) and not any(on_columns)


def learns(expr: Expr) -> bool:
    """Whether it has a transform that learns from a whole column."""
    return bool(called(expr) & _LEARNING)


def sees_gaps(expr: Expr) -> bool:
    return bool(called(expr) & _SEE_GAPS)


def can_hide_gaps(expr: Expr) -> bool:
    """Whether it has a test, which a missing value quietly fails."""
    is_logic = (isinstance(node, ast.Compare | ast.BitAnd | ast.BitOr | ast.Invert) for node in _nodes(expr))
    return any(is_logic) or bool(called(expr) & _TESTS)


def is_threshold(expr: Expr) -> bool:
    """Whether it compares, and so jumps or kinks where a spline cannot."""
    return any(isinstance(node, ast.Compare) for node in _nodes(expr))


def is_basis(expr: Expr) -> bool:
    return expr.code.startswith(_BASES)


def only_categorises(expr: Expr) -> bool:
    """Whether it is ``C()`` of a name."""
    match ast.parse(expr.code, mode="eval").body:
        case ast.Call(func=ast.Name(id="C"), args=[first, *_]):
            return isinstance(first, ast.Name) or quoted_name(first) is not None
    return False


def comparisons(expr: Expr) -> Iterator[tuple[str, Any]]:
    """Each name that is tested for equality with a constant, and that constant."""
    pairs: list[tuple[ast.expr, ast.expr]] = []
    for node in _nodes(expr):
        match node:
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq()], comparators=[right]):
                pairs += [(left, right), (right, left)]
            case ast.Call(func=ast.Attribute(value=column, attr="isin"), args=[ast.List(elts=values)]):
                pairs += [(column, value) for value in values]
    for column, value in pairs:
        if (name := quoted_name(column) or getattr(column, "id", None)) and isinstance(value, ast.Constant):
            yield name, value.value


def _nodes(expr: Expr) -> Iterator[ast.AST]:
    return ast.walk(ast.parse(expr.code, mode="eval"))
