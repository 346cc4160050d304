"""The cells and sections that make up a table, and the functions that format numbers as cells."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

# By default, an estimate gets one, two or three stars if its p-value is below these levels.
DEFAULT_STARS = (0.1, 0.05, 0.01)

# This symbol marks an estimate that extrapolates beyond the data.
DAGGER = "†"

# A small number gets up to this many more decimal places than is usual, and beyond that an exponent.
MAX_ADDED_DIGITS = 3

# A number that is larger than this gets an exponent.
_LARGEST_IN_FULL = 1e12


class Latex(str):
    r"""A label, caption or note that is already LaTeX, and so is not escaped.

    Examples
    --------
    >>> import nonsep as ns
    >>> fit = ns.GAM("lny ~ x", ns.datasets.sorting(200, seed=0).data).fit()
    >>> r"$\beta_x$" in ns.summary_col([fit], labels={"x": ns.Latex(r"$\beta_x$")}).as_latex()
    True
    """


class Worded(str):
    """A cell that plain text spells as a program does, and that a paper's reader sees as `words`."""

    words: str

    @classmethod
    def of(cls, text: str, words: str) -> Worded:
        """Make a cell with this `text` and these `words`."""
        cell = cls(text)
        cell.words = words
        return cell


class Answer(str):
    """A word in a column of numbers, such as "Yes". It ends where their decimals end."""

    @property
    def tail(self) -> tuple[str, str]:
        """Return no decimal part, and any closing bracket as the suffix, as for a `Number`."""
        return "", ")" if self.endswith(")") else ""


class Number(str):
    """A formatted number, with any brackets and stars. A column aligns such cells on their decimal points."""

    @property
    def tail(self) -> tuple[str, str] | None:
        """Return the decimal part with its digits replaced by zeros, and the suffix that follows it.

        The suffix holds any exponent, bracket and stars, so "1.25**" gives (".00", "**"). A cell without digits
        cannot be aligned, and gives None.
        """
        match = re.search(r"(?:\d|inf)(\.\d+)?((?:e[-+]\d+)?\W*)$", self)
        if not match:
            return None
        return re.sub(r"\d", "0", match[1] or ""), match[2]


class Count(Number):
    """A count, or another fact about a fit. Unlike an estimate, it ends where the decimals in its column end."""


class DecimalPadding(NamedTuple):
    """The space that a number needs after its last decimal, in order to line up with the rest of its column.

    Attributes
    ----------
    suffix
        The exponent, bracket or stars that the number already has there.
    placeholder
        Text as wide as the whole space, within which the suffix is printed.
    """

    suffix: str
    placeholder: str


def decimal_padding(cells: Sequence[str]) -> list[DecimalPadding | None]:
    """Return the padding that aligns the decimal points of a right-aligned column, with None for cells of text."""
    tails = [cell.tail if isinstance(cell, Number | Answer) else None for cell in cells]
    aligned = [tail for cell, tail in zip(cells, tails, strict=True) if tail and not isinstance(cell, Count)]
    longest_decimals = max((decimals for decimals, _ in aligned), key=len, default="")
    longest_suffix = max((tail[1] for tail in tails if tail), key=len, default="")

    def pad(cell: str, decimals: str, suffix: str) -> DecimalPadding:
        missing_decimals = "" if isinstance(cell, Count | Answer) else longest_decimals[len(decimals) :]
        return DecimalPadding(suffix, missing_decimals + longest_suffix)

    return [pad(cell, *tail) if tail else None for cell, tail in zip(cells, tails, strict=True)]


@dataclass(frozen=True)
class Span:
    """A heading that spans several columns, whose number is `columns`."""

    text: str
    columns: int


# A row holds one formatted cell for each column.
Row = Sequence[str]


@dataclass(frozen=True)
class Section:
    """One grid of formatted cells. A table stacks one or more sections.

    Attributes
    ----------
    header
        The rows of column headings.
    body
        The main rows.
    footer
        The rows that follow the body, below a horizontal rule.
    label_columns
        The number of leading columns that hold row labels, which are aligned to the left.
    has_label_value_pairs
        Whether columns of labels and of values alternate instead, as they do at the top of a summary.
    """

    header: Sequence[Sequence[str | Span]]
    body: Sequence[Row]
    footer: Sequence[Row] = ()
    label_columns: int = 1
    has_label_value_pairs: bool = False

    @property
    def width(self) -> int:
        """Return the number of columns."""
        first_row = [*self.header, *self.body][0]
        return sum(n_columns for _, n_columns in cell_spans(first_row))

    def for_reader(self) -> Section:
        """Return the section as a paper's reader sees it, with words in place of each `Worded` cell."""

        def worded(rows: Sequence[Sequence[Any]]) -> list[list[Any]]:
            return [[cell.words if isinstance(cell, Worded) else cell for cell in row] for row in rows]

        return replace(self, header=worded(self.header), body=worded(self.body), footer=worded(self.footer))

    def is_label(self, column: int) -> bool:
        """Return whether the column at this position holds labels rather than values."""
        return column % 2 == 0 if self.has_label_value_pairs else column < self.label_columns


def cell_spans(row: Sequence[str | Span]) -> list[tuple[str, int]]:
    """Return the text of each cell in a row, with the number of columns that the cell spans."""
    return [(cell.text, cell.columns) if isinstance(cell, Span) else (cell, 1) for cell in row]


def format_number(value: float, digits: int = 4, *, exponent: bool = False) -> Number:
    """Format a number with `digits` decimal places or, if `exponent`, in scientific notation with two.

    NaN gives an empty cell. A value that rounds to zero loses its minus sign.
    """
    if math.isnan(value):
        return Number("")
    if math.isinf(value):
        return Number("inf" if value > 0 else "-inf")
    if exponent and value:
        return Number(f"{value:.2e}")
    text = f"{value:.{digits}f}"
    return Number(text.lstrip("-") if float(text) == 0 else text)


def format_to_precision(value: float, std_err: float, usual_digits: int, shared: int | None = None) -> Number:
    """Format a number with as many decimal places as its standard error warrants.

    That is `usual_digits`, unless the standard error would then show fewer than two significant digits, or more than
    `usual_digits`. If the standard error is zero or missing, a tenth of the value takes its place. `shared` is the
    row's entry in `shared_digits`, which comes first.
    """
    if shared is not None:
        return format_number(value, shared, exponent=abs(value) > _LARGEST_IN_FULL)
    scale = std_err if 0 < std_err < math.inf else abs(value) / 10
    if not 0 < scale < math.inf:
        return format_number(value, usual_digits)
    _, digits = _digits_for(scale, usual_digits)
    if digits > usual_digits + MAX_ADDED_DIGITS:
        return format_number(value, usual_digits, exponent=abs(value) < 10.0 ** (1 - usual_digits))
    return format_number(value, digits, exponent=abs(value) > _LARGEST_IN_FULL)


def shared_digits(std_errs: Sequence[float], usual_digits: int) -> list[int | None]:
    """Return decimal places for each row of a column, as even as the rows' standard errors allow.

    A row can take one place more than `format_to_precision` gives it, unless that is none, and fewer while its standard
    error keeps two significant digits. The number that suits most rows goes to them all, and so on for the rest. A row
    gets None if its standard error is zero, missing, or small enough for an exponent.
    """
    choices = {}
    for i, std_err in enumerate(std_errs):
        if 0 < std_err < math.inf:
            fewest, best = _digits_for(std_err, usual_digits)
            if best <= usual_digits + MAX_ADDED_DIGITS:
                choices[i] = (best, range(fewest, best + 2 if best else 1))

    def merit(digits: int) -> tuple[int, int, int]:
        distances = [abs(digits - best) for best, allowed in choices.values() if digits in allowed]
        return len(distances), -sum(distances), digits

    shared: list[int | None] = [None] * len(std_errs)
    while choices:
        digits = max({digits for _, allowed in choices.values() for digits in allowed}, key=merit)
        for i in [i for i, (_, allowed) in choices.items() if digits in allowed]:
            shared[i] = digits
            del choices[i]
    return shared


def _digits_for(std_err: float, usual_digits: int) -> tuple[int, int]:
    """Return the fewest decimal places that give a standard error two significant digits, and the best number."""
    # Rounding comes first, so that 0.00999 counts as 0.010.
    fewest = max(1 - int(f"{std_err:.1e}".split("e")[1]), 0)
    return fewest, max(fewest, min(usual_digits, usual_digits - 1 - math.floor(math.log10(std_err))))


def format_pvalue(pvalue: float, digits: int = 3) -> Number:
    """Format a p-value. One that would round to zero is shown as less than the smallest that can be printed."""
    text = format_number(pvalue, digits)
    return Number(f"<{10.0**-digits:.{digits}f}") if text and digits and not float(text) else text


def bounds_precision(lower: float, upper: float, ci_lower: float, ci_upper: float) -> float:
    """Return a rough standard error for a pair of bounds, from how far their interval reaches beyond them, or NaN."""
    margins = [(float(lower) - float(ci_lower)) / 2, (float(ci_upper) - float(upper)) / 2]
    return max((margin for margin in margins if 0 < margin < math.inf), default=math.nan)


def format_count(value: float) -> Number:
    """Format a count as a whole number, with commas between the thousands."""
    return Count(f"{round(value):,}")


def significance_stars(pvalue: float, levels: Sequence[float]) -> str:
    """Return one asterisk for each significance level that the p-value falls below."""
    return "*" * sum(pvalue < level for level in levels)


def format_percent(share: float) -> str:
    """Format a share as a percentage, so that 0.95 gives "95%"."""
    return f"{100 * share:g}%"
