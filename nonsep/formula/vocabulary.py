"""The variables, contrasts and spline bases that a model learns once from its sample and shares among equations."""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import OUTCOME
from nonsep.data.columns import distinct_if_few
from nonsep.data.dataset import Dataset
from nonsep.data.frame import Frame
from nonsep.data.sample import Sample
from nonsep.design.term import Smooth
from nonsep.errors import Caution, DataError, FormulaError
from nonsep.formula.centring import centre_large_variables
from nonsep.formula.coding import Coding, code_terms, contrast_table
from nonsep.formula.expressions import Expression, Scope
from nonsep.formula.grammar import Formula
from nonsep.formula.groups import Grouping, GroupPart, GroupRule, rows_after_pruning
from nonsep.formula.missing import MissingRows
from nonsep.formula.smooths import (
    DEFAULT_MARGIN_SIZE,
    MAX_TENSOR_SIZE,
    SmoothOptions,
    check_steps,
    distinct_values,
    larger_basis,
    make_basis,
    read_smooth_options,
)
from nonsep.formula.spec import INTERCEPT, BasisPart, DesignSpec, TermSpec, VariablePart
from nonsep.formula.terms import ParsedTerm, SmoothCall
from nonsep.formula.tokens import Expr
from nonsep.formula.variables import GeneratedVariable, Variable
from nonsep.splines.bases import Basis
from nonsep.splines.tensors import tensor
from nonsep.thresholds import MAX_CATEGORICAL_LEVELS, MAX_FIXED_EFFECT_DUMMIES

# A design may have at most this many columns, not counting absorbed fixed effects.
MAX_DESIGN_COLUMNS = 6000

# This many rows are examined to guess whether a variable has many distinct values. The guess affects only speed.
_DISTINCT_GUESS_ROWS = 500

# A basis is tabulated for an integer variable whose range has at most this many values. That affects only speed.
_MAX_TABULATED_RANGE = 2000

# This caches each basis's part, the basis itself, and the notes on it.
_BasisCache = dict[Any, tuple[BasisPart, Basis, list[str]]]


class Vocabulary:
    """The estimation sample, with the variables, contrasts and bases from which each equation's terms are built.

    Constructing it binds the formula's variables and any other `expressions`, such as the outcome, calls
    `choose_sample`, and learns each variable's coding. `spec` then builds the recipe for an equation.

    Attributes
    ----------
    sample, frame
        The estimation sample, and its columns.
    variables
        The `Variable` of each expression, other than those that only define groups.
    fixed_effects
        The formula's ``fe()`` terms.
    groupings
        The groups of each ``fe()`` and ``loo()``, keyed by the expressions that are crossed.
    options
        The validated options of each smooth.
    """

    def __init__(
        self,
        scope: Scope,
        expressions: Iterable[Expr],
        formula: Formula,
        choose_sample: Callable[[Scope], Sample],
    ) -> None:
        terms = formula.all_terms
        self.fixed_effects = formula.fixed_effects
        for expr in [*expressions, *(expr for term in terms for expr in term.regressors)]:
            scope.bind(expr)
        # This copy precedes the binding of groups, which may have too many levels to be variables.
        ordinary = dict(scope.bound)
        crossings = [term.factors for term in self.fixed_effects]
        crossings += [exprs for call in formula.leave_outs for exprs in (call.groups, call.leave) if exprs]
        bound_crossings = {exprs: [scope.bind(expr) for expr in exprs] for exprs in crossings}
        calls = [term.smooth for term in terms if term.smooth]
        self._option_values = {value: scope.evaluate_option(value) for call in calls for _, value in call.options}
        self.options = {call: _smooth_options(call, self._option_values) for call in calls}
        self.sample = choose_sample(scope)
        self.frame = self.sample.frame
        try:
            self.variables = {expr: Variable(expression, self.frame) for expr, expression in ordinary.items()}
        except DataError as error:
            if self.frame.preview is self.frame:
                raise
            raise DataError(f"{error} Any count here is of a preview of the {self.frame.n:,} rows.") from None
        self.groupings = {exprs: Grouping(bound, self.frame) for exprs, bound in bound_crossings.items()}
        self._absorbs_effects = True
        self._centres_variables = True
        # Parts are cached, so that equations which share one also share whatever is computed from it.
        self._variable_parts: dict[Any, VariablePart] = {}
        self._group_parts: dict[Any, GroupPart] = {}
        self._bases: _BasisCache = {}
        self._distinct_on_partitions: dict[Variable, Array] = {}

    def unpenalized(self) -> Vocabulary:
        """Return a copy of the vocabulary in which every smooth is a regression spline, with no penalty."""
        other = copy.copy(self)
        other.options = {
            call: options if options.degree else replace(options, sp=0.0) for call, options in self.options.items()
        }
        return other

    def with_dummies(self) -> Vocabulary:
        """Return a copy whose fixed effects are ordinary dummies, for the estimators that cannot absorb them."""
        other = copy.copy(self)
        other._absorbs_effects = False
        return other

    def with_dummies_if_few_levels(self, fixed_effects: Sequence[ParsedTerm] = ()) -> Vocabulary:
        """Return a copy whose fixed effects are dummies if they have few levels, and otherwise this vocabulary.

        Some estimators are quicker with dummies. The levels counted are those of `fixed_effects`, by default all.
        """
        n_levels = sum(self.groupings[term.factors].size for term in fixed_effects or self.fixed_effects)
        return self.with_dummies() if n_levels <= MAX_FIXED_EFFECT_DUMMIES else self

    def uncentred(self) -> Vocabulary:
        """Return a copy in which variables enter as they were written, however large their means are."""
        other = copy.copy(self)
        other._centres_variables = False
        return other

    def with_column(self, expr: Expr, values: Array) -> Vocabulary:
        """Return a copy in which a column that the model generates, such as that of ``loo()``, has these values."""
        other = copy.copy(self)
        other.frame = self.frame.assign({expr.label: values})
        other.frame.in_sample = True
        other.sample = replace(self.sample, frame=other.frame)
        other._bases = {key: basis for key, basis in self._bases.items() if key[0] != expr}
        return other

    def resample_pruner(self, fixed_effects: Sequence[ParsedTerm], values: Array) -> Callable[[Array], Array] | None:
        """Return a function that drops from a resample the groups of these fixed effects in which `values` is constant.

        The function takes and returns a mask of the sample's rows. If there are no fixed effects, the result is None.
        """
        rules = [GroupRule(self.groupings[term.factors].codes(self.frame), values) for term in fixed_effects]
        return partial(rows_after_pruning, rules) if rules else None

    def complete_rows(self, frame: Frame) -> Array:
        """Return a mask of a new frame's rows that have no missing value. Variables that it lacks are ignored."""
        available = frame.columns.keys()
        states = {
            variable.expression: variable.state
            for variable in self.variables.values()
            if variable.inputs <= available and isinstance(variable.expression, Expression)
        }
        group_expressions = [
            expression
            for grouping in self.groupings.values()
            for expression in grouping.expressions
            if expression.inputs <= available
        ]
        return MissingRows.find(frame, [*states, *group_expressions], states).complete(frame.n)

    def rows_in_known_groups(self, frame: Frame) -> Array:
        """Return a mask of a new frame's rows whose fixed-effect groups all occur in the estimation sample."""
        groupings = [self.groupings[term.factors] for term in self.fixed_effects]
        codes = [grouping.codes(frame) for grouping in groupings if grouping.inputs <= frame.columns.keys()]
        return np.asarray(np.min([np.zeros(frame.n), *codes], axis=0) >= 0)

    def scope(self) -> Scope:
        """Return a scope on the model's data in which its expressions keep their meaning, whoever the caller now is."""
        scope = Scope(self.sample.data)
        expressions = {expr: variable.expression for expr, variable in self.variables.items()}
        scope.bound = {expr: bound for expr, bound in expressions.items() if isinstance(bound, Expression)}
        return scope

    def with_terms(self, terms: Sequence[ParsedTerm], variables: Mapping[Expr, Variable] | None = None) -> Vocabulary:
        """Return a copy that can also build these terms, on the same sample, reading any new columns from the data.

        `variables` supplies those that a model has made itself, and that no formula could spell.
        """
        other = copy.copy(self)
        other.variables = {**self.variables, **(variables or {})}
        new_calls = [term.smooth for term in terms if term.smooth and term.smooth not in self.options]
        new_exprs = [expr for term in terms for expr in term.regressors if expr not in other.variables]
        if new_exprs:
            scope = self.scope()
            bound = {expr: scope.bind(expr) for expr in new_exprs}
            names = {name for expression in bound.values() for name in expression.names}
            if new_names := names - self.frame.preview.columns.keys():
                other.frame = self.frame.assign({name: self.sample.extra_column(name, name) for name in new_names})
                other.frame.in_sample = True
            other.variables |= {expr: Variable(expression, other.frame) for expr, expression in bound.items()}
        other.options = self.options | {call: _smooth_options(call, self._option_values) for call in new_calls}
        other._variable_parts, other._bases = dict(self._variable_parts), dict(self._bases)
        return other

    @property
    def notes(self) -> list[str]:
        """Return the notes and warnings about the sample, its variables and its groups."""
        sources: list[Variable | Grouping] = [*self.variables.values(), *self.groupings.values()]
        return [*self.sample.notes, *(note for source in sources for note in source.notes)]

    def numbers(self, expr: Expr, use: str) -> Array:
        """Return a variable as one number for each row of the preview, which in memory is the whole sample.

        `use` says what needs the numbers, for the error that is raised if the variable is not one numeric column.
        """
        return self.variables[expr].numbers(self.frame.preview, use)

    def add_arrays(self, data: Dataset, spec: DesignSpec, outcome: Expr | None = None, key: str = OUTCOME) -> Dataset:
        """Return the dataset with the arrays of an equation's design added, and any `outcome` under the name `key`."""
        data = data.assign_from_frame(spec.arrays, self.frame)
        if outcome is None:
            return data
        variable = self.variables[outcome]
        return data.assign_from_frame(lambda frame: {key: variable.numbers(frame, "the outcome")}, self.frame)

    def inputs(self, *terms: ParsedTerm) -> frozenset[str]:
        """Return the names of the columns that these terms use."""
        return frozenset().union(*(self.variables[expr].inputs for term in terms for expr in term.regressors))

    def spec(
        self,
        *groups: Sequence[ParsedTerm],
        intercept: bool = True,
        residuals: Mapping[Expr, tuple[str, Array]] | None = None,
        regression_spline_size: int | None = None,
        sizes: Mapping[SmoothCall, int] | None = None,
        fixed_effects: Sequence[ParsedTerm] | None = None,
    ) -> DesignSpec:
        """Build the recipe for one equation's design.

        Its terms come in this order: the intercept, parametric terms, offsets, smooths and fixed effects.

        Parameters
        ----------
        *groups
            Lists of terms. Where categorical terms overlap, those in earlier lists keep their columns.
        intercept
            Whether the equation has an intercept.
        residuals
            For each argument of ``cf()``, the name of that residual in the dataset, and its sorted distinct values.
        regression_spline_size
            If given, each smooth is an unpenalized regression spline of this size, unless the formula gives one.
        sizes
            The sizes to which some default bases have grown.
        fixed_effects
            The ``fe()`` terms to include. By default they are all of the formula's.
        """
        terms = [term for group in groups for term in group]
        parametric, notes = self._parametric_groups(groups)
        specs = [INTERCEPT] if intercept else []
        for term, coding in code_terms(parametric, intercept, lambda factor: self.variables[factor].levels is not None):
            spec = self._parametric_spec(term, coding)
            if spec.labels:
                specs.append(spec)
            else:
                notes.append(Caution(f"{term.label} was dropped: a factor in it has a single level."))
        specs += [self._offset_spec(term) for term in terms if "offset" in term.roles]

        residual_bases: _BasisCache = {}
        identities = {term.identity for group in (*parametric, terms) for term in group}
        for term in terms:
            if not term.smooth:
                continue
            options = replace(self.options[term.smooth], grown_size=(sizes or {}).get(term.smooth))
            check_steps(term, options, has_fixed_size=bool(regression_spline_size))
            if regression_spline_size:
                options = replace(options, k=options.k or regression_spline_size, sp=0.0)
            residual = (residuals or {}).get(term.smooth.argument) if term.is_control else None
            if term.smooth.other_arguments:
                parts, basis, basis_notes = self._tensor_basis(term.smooth, options)
            else:
                part, basis, basis_notes = self._basis(term.smooth, options, residual, residual_bases)
                parts = (part,)
            notes += basis_notes
            specs += self._smooth_specs(term, parts, basis, options, identities)

        specs += self._fixed_effect_specs(self.fixed_effects if fixed_effects is None else fixed_effects, specs)
        return DesignSpec(centre_large_variables(specs) if self._centres_variables else specs, notes)

    def _parametric_groups(self, groups: Sequence[Sequence[ParsedTerm]]) -> tuple[list[list[ParsedTerm]], list[str]]:
        """Return each group's terms other than smooths and offsets, and notes on any main effects added to them.

        The curves of ``s(x):g`` are each centred, so g is added, if it is absent, to give each curve an intercept.
        """
        parametric = [[term for term in group if not term.smooth and "offset" not in term.roles] for group in groups]
        identities = {term.identity for group in parametric for term in group}
        notes = []
        for parametric_terms, group in zip(parametric, groups, strict=True):
            for term in group:
                main_effect = ParsedTerm(term.factors, roles=term.roles)
                if self._has_curve_per_level(term) and not term.is_control and main_effect.identity not in identities:
                    parametric_terms.append(main_effect)
                    identities.add(main_effect.identity)
                    notes.append(
                        f"{main_effect.label} was added, so that each curve of {term.label} has its own level."
                    )
        return parametric, notes

    def _has_curve_per_level(self, term: ParsedTerm) -> bool:
        """Return whether a term is a smooth multiplied by categorical variables alone, none of them a condition."""
        variables = [self.variables[factor] for factor in term.factors]
        if not term.smooth or not variables:
            return False
        return all(variable.levels and not variable.is_boolean for variable in variables)

    def _variable_part(self, expr: Expr, full: bool) -> VariablePart:
        """Return the cached part for a variable. If `full`, a categorical one has a column for every level."""
        variable = self.variables[expr]
        key = (expr, full and variable.levels is not None)
        if key not in self._variable_parts:
            table, suffixes = (None, variable.suffixes) if variable.levels is None else contrast_table(variable, full)
            self._variable_parts[key] = VariablePart(variable, tuple(suffixes), table)
        return self._variable_parts[key]

    def _parametric_spec(self, term: ParsedTerm, coding: Coding) -> TermSpec:
        """Build the recipe for one coding of a parametric term. Its first factor varies fastest among its columns."""
        factors = [factor for factor in term.factors if factor in coding or self.variables[factor].levels is None]
        parts = tuple(self._variable_part(factor, coding.get(factor, False)) for factor in factors)
        _check_width(term.label, prod(part.width for part in parts))
        names_by_factor = [
            [factor.label + suffix for suffix in part.suffixes] for factor, part in zip(factors, parts, strict=True)
        ]
        labels = tuple(":".join(names[::-1]) for names in product(*names_by_factor[::-1]))
        return TermSpec(term.label, labels, parts, term)

    def _offset_spec(self, term: ParsedTerm) -> TermSpec:
        """Build the recipe for an ``offset()`` term, after checking that it is one numeric column."""
        expr = term.factors[0]
        if self.variables[expr].levels is not None:
            raise DataError(f"offset({term.label}) must be one numeric column.")
        # This raises an error if the variable has several columns.
        self.numbers(expr, "an offset")
        return TermSpec(f"offset({term.label})", (), (self._variable_part(expr, False),), term)

    def _fixed_effect_specs(self, effects: Sequence[ParsedTerm], other_specs: Sequence[TermSpec]) -> list[TermSpec]:
        """Build the recipes for these fixed effects, and check the width of the design that they complete.

        The design, with its `other_specs`, must have fewer columns than the limit and than the sample has rows.
        Absorbed effects do not count.
        """
        width = sum(spec.size - bool(spec.smooth) for spec in other_specs)
        specs = []
        for term in effects:
            key = (term.factors, self._absorbs_effects)
            part = self._group_parts.setdefault(key, GroupPart(self.groupings[term.factors], self._absorbs_effects))
            if part.width:
                specs.append(TermSpec(f"fe({term.label})", (), (part,), term))
            if not self._absorbs_effects:
                width += part.width
                _check_width(f"This estimator cannot absorb fe({term.label}), and so", width)
        _check_width("The formula", width)
        if width >= self.frame.n:
            raise DataError(
                f"There are {self.frame.n:,} rows for {width:,} coefficients. Use more data, fewer terms, or a "
                "smaller k in the smooths."
            )
        return specs

    def _basis(
        self, call: SmoothCall, options: SmoothOptions, residual: tuple[str, Array] | None, residual_bases: _BasisCache
    ) -> tuple[BasisPart, Basis, list[str]]:
        """Return the part, the basis and the notes for a smooth of one variable, building them if they are not cached.

        For a control function, `residual` gives its variable's name and distinct values. Residuals change from one fit
        to the next, so their bases are cached in `residual_bases`, and not in the vocabulary.
        """
        cache = residual_bases if residual else self._bases
        # The size of a fixed penalty does not change the basis, so all positive ones share a key.
        key_options = replace(options, sp=1.0) if options.sp else options
        key = (residual[0] if residual else call.argument, key_options, call.function)
        if key not in cache:
            name = call.argument.label
            variable = GeneratedVariable(residual[0], name) if residual else self.variables[call.argument]
            distinct = residual[1] if residual else self._distinct_values(call)
            basis, notes = make_basis(call.function, call.label, name, options, distinct)
            low, high = float(distinct[0]), float(distinct[-1])
            is_short_range = len(distinct) <= high - low + 1 <= _MAX_TABULATED_RANGE
            is_small_integer_range = is_short_range and bool((distinct == np.round(distinct)).all())
            larger = None if call.argument.is_internal else larger_basis(options, basis, distinct)
            cache[key] = BasisPart(variable, basis.functions, low, high, is_small_integer_range, larger), basis, notes
        return cache[key]

    def _distinct_values(self, call: SmoothCall) -> Array:
        """Return the sorted distinct values of a smooth's variable, among which its knots are placed.

        On a Dask frame, unless there are so few that the preview has them all, a pass approximates their quantiles.
        """
        variable = self.variables[call.argument]
        use = f"the variable of {call.label}"
        x = self.numbers(call.argument, use)
        name = variable.expression.column
        has_many_values = distinct_if_few(x[:_DISTINCT_GUESS_ROWS], _DISTINCT_GUESS_ROWS // 2) is None
        if name and (has_many_values or self.frame.preview.columns[name].kind == "int"):
            # The column caches its sorted values, which effects will need too. Small integers need no sorting.
            distinct = self.frame.preview.columns[name].distinct_values
        else:
            distinct = distinct_values(x)
        if self.frame.preview is self.frame or len(distinct) <= MAX_CATEGORICAL_LEVELS:
            return distinct
        if variable not in self._distinct_on_partitions:
            data = self.sample.empty_dataset().assign_from_frame(
                lambda frame: {use: variable.numbers(frame, use)}, self.frame
            )
            self._distinct_on_partitions[variable] = data.distinct_values(use)
        return self._distinct_on_partitions[variable]

    def _tensor_basis(self, call: SmoothCall, options: SmoothOptions) -> tuple[tuple[BasisPart, ...], Basis, list[str]]:
        """Build the basis of ``te()`` or ``ti()``, and return a part for each margin, their product, and any notes."""
        sizes = options.margin_sizes or [options.k or DEFAULT_MARGIN_SIZE] * len(call.arguments)
        if len(sizes) != len(call.arguments) or prod(sizes) > MAX_TENSOR_SIZE:
            raise FormulaError(
                f"k in {call.label} needs a size for each variable, whose product is at most {MAX_TENSOR_SIZE:,}."
            )
        # Each margin is built as if it were unpenalized, so that it gets no extra knots in its tails.
        margins = [
            self._basis(SmoothCall("s", argument), SmoothOptions(k, sp=0.0), None, {})
            for argument, k in zip(call.arguments, sizes, strict=True)
        ]
        parts = tuple(replace(part, larger=None) for part, _, _ in margins)
        bases = [basis for _, basis, _ in margins]
        notes = [note for _, _, margin_notes in margins for note in margin_notes]
        centres = None
        if call.function == "ti":
            centres = [
                self.sample.empty_dataset().assign_from_frame(part.arrays, self.frame).mean(part.factor)
                for part in parts
            ]
        return parts, tensor(bases, centres), notes

    def _smooth_specs(
        self, term: ParsedTerm, parts: tuple[BasisPart, ...], basis: Basis, options: SmoothOptions, identities: set[Any]
    ) -> Iterator[TermSpec]:
        """Yield one recipe for each column that multiplies a smooth, so that each curve has its own penalty.

        `parts` are the smooth's bases. `identities` are those of all the equation's terms: if these include this
        term without one of its categorical factors, that factor's curves are departures from its first level's.
        """
        assert term.smooth
        _check_width(term.label, basis.width * prod(self._variable_part(factor, True).width for factor in term.factors))
        is_varying_coefficient = bool(term.factors) and not term.is_control and not self._has_curve_per_level(term)
        smooth = Smooth(
            basis,
            options.sp,
            keeps_constant=is_varying_coefficient,
            is_control=term.is_control,
            margin_count=len(parts),
        )
        columns_by_factor = []
        for factor in term.factors:
            without_factor = replace(term, factors=tuple(set(term.factors) - {factor}))
            columns_by_factor.append(self._single_column_parts(factor, without_factor.identity in identities))
        # A polynomial has a labelled coefficient for each power, and a spline has none.
        powers = [""] if options.degree == 1 else [f"[{power + 1}]" for power in range(options.degree or 0)]
        for columns in product(*columns_by_factor):
            multipliers = "".join(
                f":{factor.label}{column.suffixes[0]}" for factor, column in zip(term.factors, columns, strict=True)
            )
            labels = tuple(term.smooth.label + power + multipliers for power in powers)
            yield TermSpec(term.smooth.label + multipliers, labels, (*parts, *columns), term, smooth)

    def _single_column_parts(self, expr: Expr, omit_first: bool) -> list[VariablePart]:
        """Split a variable that multiplies a smooth into parts of one column each.

        A condition gives one column of zeros and ones. Any other categorical variable gives a dummy for each level,
        except its first if `omit_first`.
        """
        variable = self.variables[expr]
        if variable.is_boolean:
            return [VariablePart(variable, ("",), np.array([variable.levels], dtype=float))]
        if variable.levels is not None:
            dummies = np.eye(len(variable.levels))
            suffixes = [f"[T.{level}]" if omit_first else f"[{level}]" for level in variable.levels]
            return [
                VariablePart(variable, (suffixes[i],), dummies[i : i + 1]) for i in range(int(omit_first), len(dummies))
            ]
        if len(variable.suffixes) == 1:
            return [self._variable_part(expr, False)]
        return [VariablePart(variable, (suffix,), first_column=i) for i, suffix in enumerate(variable.suffixes)]


def _check_width(subject: str, width: int) -> None:
    """Raise an error, whose message starts with `subject`, if a term or a design has too many columns."""
    if width > MAX_DESIGN_COLUMNS:
        raise DataError(f"{subject} needs {width:,} columns; the limit is {MAX_DESIGN_COLUMNS:,}. Group some levels.")


def _smooth_options(call: SmoothCall, known: Mapping[Expr, Any]) -> SmoothOptions:
    """Validate a smooth's options, each of which is a literal or has a `known` value from when the model was made."""
    values = {name: known[value] if value in known else _literal_option(value) for name, value in call.options}
    return read_smooth_options(call.function, call.label, values)


def _literal_option(value: Expr) -> Any:
    """Evaluate an option that must be a literal, because its term was added after the model was made."""
    try:
        return ast.literal_eval(value.code)
    except ValueError:
        raise FormulaError(f"Write the value of {value.label} out: an option here cannot be a variable.") from None
