"""Python expressions bound to columns and to the caller's names."""

from __future__ import annotations

import ast
import builtins
import copy
import inspect
import numbers
import warnings
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from nonsep.data.columns import Column, as_written, numbers_as_text
from nonsep.data.frame import Frame
from nonsep.data.source import Source
from nonsep.errors import DataError, FormulaError, NonsepError, caller, listing
from nonsep.formula import advice, dtypes, syntax
from nonsep.formula.terms import ROLES, TENSORS
from nonsep.formula.tokens import Expr, quoted_name
from nonsep.formula.values import Categorised, check_orthogonal, in_order, settled

YIELDING = ("fe", "loo", "offset", *TENSORS)  # special terms that give way to a function of the caller's
LARGEST_BASIS = 200


@dataclass(frozen=True)
class SumCoding:
    """Deviations from the mean of the levels, less one: by default the last."""

    omit: Any = None


def _limited(size: Any) -> Any:
    if isinstance(size, numbers.Real) and float(size) > LARGEST_BASIS:
        raise FormulaError(f"poly(), bs() or cr() asks for {size} columns; the limit is {LARGEST_BASIS}.")
    return size


def _categorise(data: Any, contrast: Any = None, levels: Any = None, *, contrasts: Any = None) -> Categorised:
    return Categorised(data, contrasts if contrast is None else contrast, levels)


def _identity(value: Any) -> Any:
    return value


_RESERVED = {"C": _categorise, "I": _identity}
_FUNCTIONS = {
    **{name: value for name, value in TRANSFORMS.items() if name not in ("exp10", "hashed", "lag", "Q")},
    "Sum": SumCoding,
    **{name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "expm1", "sin", "cos", "tanh", "floor")},
    **{name: getattr(builtins, name) for name in ("range", "list", "int", "float", "str", "min", "max", "len")},
}


class Scope:
    """The names that a formula may use: columns first, then the caller's variables, then the built-in ones."""

    def __init__(self, data: Any) -> None:
        self.source = Source(data)
        frame = caller()[0]
        self._variables: Mapping[str, Any] = ChainMap(dict(frame.f_locals), frame.f_globals)
        self._arrays: dict[str, Any] = {}
        self.generated: set[str] = set()  # columns that the model will make
        self.bound: dict[Expr, Expression] = {}
        self.shadowed = frozenset(name for name in YIELDING if inspect.isfunction(self._variables.get(name)))

    def bind(self, expr: Expr) -> Expression:
        if expr not in self.bound:
            self.bound[expr] = Expression(expr, self)
        return self.bound[expr]

    def constant(self, expr: Expr) -> Any:
        """The value of an option such as ``k=``, which columns do not shadow."""
        return Expression(expr, self, columns=False).evaluate(Frame({}, 0), {})

    def column(self, name: str) -> Column:
        if name in self.generated:
            return Column(np.zeros(self.source.n))
        return self.source.column(name) if name in self.source else self.source.aligned(self._arrays[name], name)

    def is_column(self, name: str) -> bool:
        """Whether a name holds data. A caller's array with a value for each row does."""
        value = self._variables.get(name)
        shape = getattr(value, "shape", None)
        if name not in self.source and isinstance(shape, tuple) and len(shape) == 1 and shape[0] == self.source.n:
            self._arrays[name] = value
        return name in self.source or name in self._arrays or name in self.generated

    def value(self, name: str, label: str, called: bool) -> Any:
        if called and name in ("s", "cf", "loo", *TENSORS, *ROLES) and name not in self.shadowed:
            raise FormulaError(f"In {label}, {name}() is inside other code. It must stand as a term or a factor.")
        if called and name in _RESERVED:
            return _RESERVED[name]
        for names in (self._variables, _FUNCTIONS):
            value = names.get(name)
            from_patsy = str(getattr(value, "__module__", "")).startswith("patsy")
            if name in names and not from_patsy and (not called or callable(value)):
                return value
        if called:
            known = [*_FUNCTIONS, *_RESERVED, *ROLES, "s", "cf", "loo", *TENSORS]
            raise FormulaError(f"There is no function {name!r}, used in {label}.{advice.for_function(name, known)}")
        raise self.unknown(name, label)

    def unknown(self, name: str, label: str) -> FormulaError:
        where = "" if label == name else f", used in {label}"
        hint = self.source.advice(name) or f" They have {listing(map(repr, self.source.names)) or 'none'}."
        return FormulaError(f"The data have no column {name!r}{where}.{hint}")

    def is_module(self, name: str) -> bool:
        return isinstance(self._variables.get(name, _FUNCTIONS.get(name)), ModuleType)


class Expression:
    """Code with its names resolved. It keeps the caller's values that it uses, and nothing else of theirs."""

    def __init__(self, expr: Expr, scope: Scope, columns: bool = True) -> None:
        self.label, self.key = expr.label, expr.code
        binder = _Binder(scope, expr.label, columns)
        tree = binder.visit(ast.parse(expr.code, mode="eval").body)
        self._code, self._aliases, self._values = ast.unparse(tree), binder.aliases, binder.values
        self.expr, self.names = expr, tuple(self._aliases)
        self._only_categorises = (
            syntax.only_categorises(expr) and self._code.count("_column") == 1 and not binder.has_attribute
        )
        self.is_by_row = not binder.has_own_function and not binder.has_attribute and syntax.is_by_row(expr)
        self.sees_gaps, self.calls_own_function = syntax.sees_gaps(expr), binder.has_own_function
        self._dtypes: dict[str, Any] = {}  # of the categoricals and dates in the first frame that it sees
        self._restored: dtypes.Dtypes | None = {} if self.is_by_row else None  # decided on that frame too
        self.inputs = frozenset(self.names)
        self.column = self.names[0] if self.names and isinstance(tree, ast.Name) else None
        if columns and not self.names:
            if isinstance(tree, ast.Name):
                raise scope.unknown(expr.label, expr.label)
            for name in binder.looked_up:
                raise scope.unknown(name, expr.label)
            raise FormulaError(f"{expr.label} uses no column of the data.")

    def evaluate(self, frame: Frame, state: dict[str, Any]) -> Any:
        """The value on a frame. Transforms such as ``center()`` learn into an empty `state`, and replay a full one."""
        if known := frame.kept(self):
            state.update(known.state)
            return known.value
        if self._restored is None:
            self._restored = dtypes.needed(frame, self.names, partial(self._attempt, frame))
        is_learning = not state
        try:
            value = self._run(frame, state, self._restored)
        except NonsepError:
            raise
        except Exception as error:
            for name in self.names:
                if message := numbers_as_text(frame.columns[name], name):
                    raise DataError(message) from None
            text = "".join(_what_it_holds(name, frame.columns[name]) for name in self.names)
            raise FormulaError(f"Could not evaluate {self.label}: {type(error).__name__}: {error}.{text}") from error
        if is_learning and self.key.startswith("poly("):
            check_orthogonal(value, self.label)
        is_mapped = bool(syntax.called(self.expr) & {"map", "replace"}) and isinstance(value, pd.Series)
        # pandas maps a categorical to a categorical, even of numbers.
        return value.astype(object) if is_mapped and isinstance(value.dtype, pd.CategoricalDtype) else value

    def _run(self, frame: Frame, state: dict[str, Any], restored: dtypes.Dtypes) -> Any:
        names, labels = dict(self._values), None if self.is_by_row else frame.index
        for name, alias in self._aliases.items():
            own = self._series(name, frame.columns[name])
            if isinstance(own, pd.Series):
                own = dtypes.restored(own, restored[name]) if name in restored else own
                own = own if labels is None else own.set_axis(labels)
            names[alias] = own
        with np.errstate(all="ignore"):
            value = stateful_eval(self._code, names, None, state, None)
        if isinstance(value, Categorised):
            return replace(value, data=in_order(value.data, labels))
        return in_order(value, labels)

    def _attempt(self, frame: Frame, restored: dtypes.Dtypes) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the evaluation that counts will give any that matter
                value = settled(self._run(frame, {}, restored), self.label, frame.n)
        except Exception:
            return None
        value = value.data if isinstance(value, Categorised) else value
        return value.values if isinstance(value, Column) else value

    def _series(self, name: str, column: Column) -> Any:
        """New values take the sample's order of levels, or its dates, whatever dtype they came in."""
        if self._only_categorises:
            return column
        series = column.series()
        dtype = self._dtypes.setdefault(name, series.dtype if column.kind in ("category", "date") else None)
        if isinstance(dtype, pd.CategoricalDtype):
            known = series.isin(dtype.categories) | series.isna()
            return series.astype(object).astype(dtype) if known.all() else series
        return series if dtype is None or column.kind == "date" else pd.to_datetime(series, errors="coerce")

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_values": cloudpickle.dumps(self._values)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _values=cloudpickle.loads(state["_values"]))


def _what_it_holds(name: str, column: Column) -> str:
    if column.is_numeric:
        return ""
    if column.kind == "date":
        return f" {name!r} holds dates."
    if column.kind == "category":
        return f" {name!r} holds labels, not numbers. {advice.STATA}"
    if advice.looks_like_dates(list(column.values.categories[:100])):
        return f" {name!r} holds dates as text. Read the file with parse_dates=."
    return f" {name!r} holds labels, not numbers."


class _Binder(ast.NodeTransformer):
    """Give columns and functions separate aliases, so that a column may be called ``exp`` or ``C``."""

    def __init__(self, scope: Scope, label: str, columns: bool) -> None:
        self.scope, self.label, self.columns = scope, label, columns
        self.aliases: dict[str, str] = {}
        self.values: dict[str, Any] = {}
        self.looked_up: list[str] = []
        self.local: set[str] = set()
        self.has_own_function = self.has_attribute = False

    def _name(self, name: str, called: bool = False, column: bool = True) -> ast.expr:
        if name in self.local:
            return ast.Name(name)
        if column and self.columns and not called and self.scope.is_column(name):
            return ast.Name(self.aliases.setdefault(name, f"_column{len(self.aliases)}"))
        if column and self.columns and not called and "." in name and self.scope.is_column(name.split(".")[0]):
            self.has_attribute = True  # as in date.dt.year
            return reduce(ast.Attribute, name.split(".")[1:], self._name(name.split(".")[0]))
        value = self.scope.value(name, self.label, called)
        if not called and not isinstance(value, ModuleType):
            self.looked_up.append(name)
        is_standard = value is _FUNCTIONS.get(name) or value is _RESERVED.get(name) or isinstance(value, np.ufunc)
        self.has_own_function |= callable(value) and not is_standard and name not in syntax.CONTRASTS
        if isinstance(value, np.float32):
            value = float(as_written(np.array(value)))
        return self._held(copy.copy(value) if isinstance(value, list | dict | np.ndarray | pd.Series) else value)

    def _held(self, value: Any) -> ast.Name:
        alias = f"_value{len(self.values)}"
        self.values[alias] = value
        return ast.Name(alias)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._name(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if self.columns and dotted in self.scope.source:
            return self._name(dotted)
        if isinstance(node.value, ast.Name) and self.scope.is_module(node.value.id):
            return ast.Attribute(self._name(node.value.id, column=False), node.attr)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if name := quoted_name(node):
            return self._name(name)
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        arguments = [self.visit(argument) for argument in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        if node.func.id in ("poly", "bs", "cr", "cc", "cs"):
            arguments[1:2] = [self._through(_limited, size) for size in arguments[1:2]]
            for keyword in keywords:
                keyword.value = (
                    self._through(_limited, keyword.value) if keyword.arg in ("df", "degree") else keyword.value
                )
        return ast.Call(self._name(node.func.id, called=True), arguments, keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = self._through(dtypes.bits, node.left), self._through(dtypes.bits, node.right)
        else:
            node.left, node.right = self._counted(node.left), self._counted(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            node.operand = self._through(dtypes.bits, node.operand)
        else:
            node.operand = self._counted(node.operand)
        return node

    def _counted(self, node: ast.expr) -> ast.expr:
        is_column = isinstance(node, ast.Name) and node.id in self.aliases.values()
        return self._through(dtypes.counted, node) if is_column else node

    def _through(self, function: Callable[[Any], Any], node: ast.expr) -> ast.expr:
        return ast.Call(self._held(function), [node], [])

    def _with_own_names(self, node: ast.AST) -> ast.AST:
        for inner in ast.walk(node):
            if isinstance(inner, ast.arg):
                self.local.add(inner.arg)
            elif isinstance(inner, ast.Name) and isinstance(inner.ctx, ast.Store):
                self.local.add(inner.id)
        return self.generic_visit(node)

    visit_Lambda = visit_ListComp = _with_own_names
