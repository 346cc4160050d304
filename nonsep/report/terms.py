"""The meaning of a comparison's rows: which spellings are one term, which effects a model has, and base levels."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from nonsep.errors import listing
from nonsep.report.column import ModelColumn, Provenance
from nonsep.report.frames import term_of

# The terms of these equations may be instruments, so they do not show what the outcome's equation controls for.
_CHOICE_EQUATIONS = ("choice", "selection")


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split text at each `separator` that lies outside all brackets."""
    pieces, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += character
    return pieces


def _variables(term: str) -> frozenset[str]:
    """Return the variables that a term crosses, so that ``C(year, Sum):state`` gives year and state."""
    factors = split_outside_brackets(term, ":")
    names = (
        split_outside_brackets(factor[2:-1], ",")[0] if re.fullmatch(r"C\(.*\)", factor) else factor
        for factor in factors
    )
    return frozenset(name.strip("` ") for name in names)


def has_effects(provenance: Provenance, term: str) -> bool:
    """Return whether a fit has an effect for each level of `term`, as dummies or as fixed effects.

    Effects for the cells of a crossing, such as state by year, include those of each of its variables.
    """
    dummies = {
        term_of(label)
        for equation, label in provenance.coefficients
        if equation not in _CHOICE_EQUATIONS
        and all(factor.endswith("]") for factor in split_outside_brackets(label, ":"))
    }
    wanted = _variables(term)
    return any(wanted <= _variables(held) for held in (*dummies, *provenance.fixed_effects))


def has_term(column: ModelColumn, term: str) -> bool:
    """Return whether a column's model has the named term, even if it is absorbed or the column shows only effects."""
    if any(term_of(key) == term for key in (*column.frame.index, *column.smooths)):
        return True
    for source in column.sources:
        terms = {(equation, term_of(label)) for equation, label in source.coefficients}
        if any(term in (name, f"{equation}.{name}") for equation, name in terms) or has_effects(source, term):
            return True
    return False


def common_spellings(columns: Sequence[ModelColumn]) -> dict[Any, str]:
    """Map each interaction, and its term, to the first spelling of it in the table, so that ``b:a`` joins ``a:b``."""
    first_spellings: dict[tuple[str, ...], str] = {}
    spellings: dict[Any, str] = {}
    for column in columns:
        keys = set(column.frame.index)
        for equation, label in (pair for source in column.sources for pair in source.coefficients if ":" in pair[1]):
            for prefix in ("", f"{equation}."):
                if prefix + label in keys:
                    for name in (label, term_of(label)):
                        identity = (prefix, *sorted(split_outside_brackets(name, ":")))
                        spellings[prefix + name] = first_spellings.setdefault(identity, prefix + name)
    return {name: first for name, first in spellings.items() if name != first}


def respelled(column: ModelColumn, spellings: Mapping[Any, str]) -> ModelColumn:
    """Return a column whose rows have the `common_spellings`."""
    if not spellings:
        return column
    flagged = [spellings.get(key, key) for key in column.flagged]
    return replace(column, frame=column.frame.rename(index=spellings), flagged=flagged)


def base_level_notes(columns: Sequence[ModelColumn], shown_keys: Sequence[Any]) -> list[list[str]]:
    """Return notes for each column that name its base levels, where a printed row sets different bases side by side."""
    notes: list[list[str]] = [[] for _ in columns]
    levels = [{name: held for source in column.sources for name, held in source.levels.items()} for column in columns]
    shown = set(shown_keys)
    for name in dict.fromkeys(name for by_name in levels for name in by_name):
        contrast = re.compile(rf"(?<!\w){re.escape(name)}\[T\.(.*?)\](?=:|$)")
        bases = {}
        for i, column in enumerate(columns):
            found = {key: match[1] for key in column.frame.index if (match := contrast.search(str(key)))}
            if name in levels[i] and shown & found.keys():
                contrasted = set(found.values())
                bases[i] = tuple(str(level) for level in levels[i][name] if str(level) not in contrasted)
        if len(set(bases.values()) - {()}) > 1:
            for i in filter(bases.get, bases):
                notes[i].append(f"The base level of {listing(_variables(name))} is {listing(bases[i])}.")
    return notes
