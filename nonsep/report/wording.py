"""The words in which a paper's reader sees a formula's terms, so that ``C(g)[T.b]:s(x)`` is not printed as code."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from nonsep.errors import NonsepError
from nonsep.report.cells import Latex, Section, Worded
from nonsep.report.frames import format_label
from nonsep.report.latex import escape
from nonsep.report.terms import split_outside_brackets

# These are the words for the equations whose names in `params` do not read well.
_EQUATION_NAMES = {"sector0": "Sector 0", "sector1": "Sector 1", "nonpecuniary": "Non-pecuniary"}

_SUPERSCRIPTS = dict(zip("23456789", "²³⁴⁵⁶⁷⁸⁹", strict=True))


def read_labels(labels: Any) -> dict[Any, Any]:
    """Return the argument `labels`, which may be a dict, a Series or None, as a dict."""
    if labels is not None and not isinstance(labels, Mapping | pd.Series):
        raise NonsepError("labels must be a dict from a row's name to its label.")
    return {} if labels is None else dict(labels)


@dataclass(frozen=True)
class Wording:
    """A translation of terms into words, with the user's `labels` for variables and the `levels` of categorical ones.

    A term that it does not know keeps the formula's spelling.
    """

    labels: Mapping[Any, Any] = field(default_factory=dict)
    levels: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    def words(self, term: str, equation: str = "") -> str:
        """Return the words for a term or a coefficient, after the name of any `equation`."""
        # A colon with a space after it ends a prefix, as in "treated: s(x)".
        prefix, separator, rest = term.partition(": ")
        if separator and term not in self.labels and re.fullmatch(r"[\w ]+", prefix):
            equation, term = prefix, rest
        factors = [term] if term in self.labels else split_outside_brackets(term, ":")
        text = _joined((self._factor(factor, len(factors) > 1) for factor in factors), "×")
        if not equation:
            return text
        return _joined([_EQUATION_NAMES.get(equation, equation[0].upper() + equation[1:]) + ":", text])

    def cells(self, terms: Mapping[str, tuple[str, str]]) -> dict[str, str]:
        """Return the label of each row, given its equation and term by its key. Rows that would read alike have none.

        Plain text keeps the key, which is what a program needs, unless the user has labelled a variable in it.
        """
        unlabelled = replace(self, labels={})
        words = {key: self.words(term, equation) for key, (equation, term) in terms.items()}
        counts = Counter(words.values())
        return {
            key: Worded.of(key, text) if text == unlabelled.words(*terms[key][::-1]) else text
            for key, text in words.items()
            if counts[text] == 1
        }

    def section(self, section: Section) -> Section:
        """Return a section whose rows are labelled by terms, with words for those labels."""
        cells = self.cells({row[0]: ("", row[0]) for row in section.body if not isinstance(row[0], Worded)})
        return replace(section, body=[[cells.get(row[0], row[0]), *row[1:]] for row in section.body])

    def _factor(self, factor: str, is_crossed: bool) -> str:
        """Return the words for one factor of a term, with any level or power, in brackets if it `is_crossed`."""
        match = re.fullmatch(r"(.*?[^\s\[(,])\[(T\.)?([^\[\]]*(?:\[.*|\].*)?)\]", factor)
        if factor in self.labels or not match:
            return self._variable(factor)
        name, is_contrast, level = match.groups()
        if name.startswith("cf(") and level.isdigit():
            return _joined([self._variable(name), f"(power {level})"])
        if not is_contrast and level not in map(str, self.levels.get(name, ())):
            return factor
        if level == "True":
            return self._variable(name)
        text = _joined([self._variable(name), "=", re.sub(r"^(-?\d+)\.0$", r"\1", level)])
        return _joined(["(", text, ")"], gap="") if is_crossed else text

    def _variable(self, name: str) -> str:
        """Return the words for a column, or for a call on some columns."""
        if name in self.labels:
            return format_label(self.labels[name])
        if match := re.fullmatch(r"(\w+) \*\* ([2-9])", name):
            return _joined([self._variable(match[1]), _SUPERSCRIPTS[match[2]]], gap="")
        match = re.fullmatch(r"(?:np\.)?(\w+)\((.+)\)", name)
        if not match:
            return name.strip("`")
        function = match[1]
        arguments = [argument.strip() for argument in split_outside_brackets(match[2], ",")]
        variables = [self._variable(argument) for argument in arguments if not re.match(r"\w+=[^=]", argument)]
        if function in ("C", "I") and variables:
            is_compound = function == "I" and re.search(r" [-+] ", variables[0])
            return _joined(["(", variables[0], ")"], gap="") if is_compound else variables[0]
        if function in ("s", "te", "ti") and variables:
            return _joined([_joined(variables, "and"), "(spline)"])
        if function == "cf" and variables:
            return "Control function" if arguments[0] == "v" else _joined(["Control function for", variables[0]])
        if function == "fe":
            return _joined([self.words(arguments[0]), "fixed effects"])
        if function in ("log", "exp", "sqrt") and len(arguments) == len(variables) == 1:
            return _joined([f"{function}(", variables[0], ")"], gap="")
        return name


def _joined(pieces: Iterable[str], separator: str = "", gap: str = " ") -> str:
    """Join pieces of a label. If one is `Latex`, so is the result, and the others are escaped."""
    pieces = list(pieces)
    if any(isinstance(piece, Latex) for piece in pieces):
        return Latex((f" {escape(separator)} " if separator else gap).join(map(escape, pieces)))
    return (f" {separator} " if separator else gap).join(pieces)
