"""The renderer that writes a table as LaTeX. Its output needs only booktabs, and longtable if that is asked for."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from nonsep.errors import Caution, listing, warn_of_cautions
from nonsep.report.blocks import GridBlock, shared_grids
from nonsep.report.cells import DAGGER, Latex, Number, Section, Span, cell_spans, decimal_padding
from nonsep.report.notes import reader_paragraph
from nonsep.report.symbols import symbol_to_latex, unreadable_characters

# Each of these characters is special to LaTeX or is not printed correctly by it, and is replaced as shown.
_ESCAPES = {
    **{character: "\\" + character for character in "_%&#${}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\`{}",
}

# LaTeX writes this to its log if the table in \box0 does not fit.
_WIDTH_WARNING = (
    r"\ifdim\wd0>\linewidth \PackageWarning{nonsep}{This table is wider than the text. "
    r"In two columns, export it with environment='table*'. Otherwise shorten its labels or drop columns}\fi"
)

# A heading with this many characters is wider than the numbers under it.
_LONG_HEADING = 12

# Notes wrap at the width of their table, or at this one if the table is narrower.
_NARROWEST_NOTES = "15em"

# The blocks of a summary are spread to the width of the text, so they can start with narrow gaps between columns.
_SUMMARY_STYLE = r"\small\setlength{\tabcolsep}{3pt}"


def escape(text: str) -> str:
    """Convert text to LaTeX that prints it literally. `Latex` is left unchanged, and a `Number` is set in math mode."""
    if isinstance(text, Latex):
        return text
    if isinstance(text, Number):
        return _number_to_math(text)
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    symbols = re.findall(r".[\u0300-\u036f]*", "".join(filter(str.isprintable, text)))
    text = "".join(_ESCAPES.get(symbol) or symbol_to_latex(symbol) for symbol in symbols)
    # Consecutive hyphens are separated, or TeX would join them into a dash.
    text = re.sub(r"-(?=-)", "-{}", text)
    # A hyphen that begins a number is a minus sign.
    text = re.sub(r"(?<![^\s(\[])-(?=\d)", "$-$", text)
    # The \\ that ends the previous row would take a leading [ or * as its argument.
    return "{}" + text if text[:1] in ("[", "*") else text


def _number_to_math(text: str) -> str:
    """Set a formatted number in math mode, with any exponent as a power of ten and any stars or dagger raised."""
    text = re.sub(r"e([-+])0*(\d+)", lambda match: rf"\times10^{{{match[1].strip('+')}{match[2]}}}{{}}", text)
    text = re.sub(rf"[*{DAGGER}]+", lambda match: "^{" + match[0].replace(DAGGER, r"\dagger") + "}", text)
    # Braces stop TeX from adding a space after a thousands separator.
    text = re.sub(r"(?<=\d),(?=\d)", "{,}", text)
    text = text.replace("inf", r"\infty").replace("%", r"\%").replace("<", "{<}")
    return f"${text}$" if text else ""


def render_latex(
    sections: Sequence[Section], notes: Sequence[str], caption: str | None, label: str | None, layout: str
) -> str:
    r"""Render a table as LaTeX. `label` is the key for ``\ref``.

    `layout` is "table" or "table*" for a float, "longtable" for a table that can break across pages, or "tabular" for
    the grids alone, without a caption, label or notes. Characters that would stop pdflatex get a warning.
    """
    caption_lines = []
    # A label refers to the number that the caption creates, so it needs a caption even if that is empty.
    if caption or label:
        caption_lines.append(rf"\caption{{{escape(caption or '')}}}")
    if label:
        caption_lines.append(rf"\label{{{label}}}")
    # Unless a package has set one, LaTeX leaves no space under a caption.
    caption_gap = [r"\ifdim\belowcaptionskip=0pt \smallskip\fi"] if caption_lines else []
    sections = [section.for_reader() for section in sections]
    # A line must not break between a mark and its meaning.
    paragraph = re.sub(r"(?<=\*) |(?<=\\dagger\$) ", "~", reader_paragraph(notes, escape))
    paragraph = paragraph.replace(r"p \textless{} ", r"p~\textless{}~")
    if layout == "tabular":
        lines = ["\n\n".join(_render_tabular(grid, len(sections) > 1) for grid in _grids(sections))]
    elif layout == "longtable":
        lines = _longtable_lines(sections, paragraph, "".join(caption_lines))
    else:
        placement = "htbp" if layout == "table" else "tp"
        lines = [rf"\begin{{{layout}}}[{placement}]", r"\centering", *caption_lines, *caption_gap]
        lines += [*_float_contents(sections, paragraph), rf"\end{{{layout}}}"]
    latex = "\n".join(lines) + "\n"
    if characters := unreadable_characters(latex):
        advice = "Compile with XeLaTeX or LuaLaTeX and a font that has them, or relabel with ns.Latex()."
        warn_of_cautions([Caution(f"pdflatex cannot read these characters: {listing(characters)}. {advice}")])
    return latex


def _grids(sections: Sequence[Section]) -> list[list[GridBlock]]:
    """Group the sections into grids. Shared columns take more room, so their long headings get a line for each word."""

    def stacked(heading: str | Span) -> str | Span:
        if isinstance(heading, Span | Latex) or len(heading) < _LONG_HEADING or " " not in heading:
            return heading
        return Latex(r"\shortstack{" + r"\\".join(map(escape, heading.split())) + "}")

    grids = shared_grids(sections)
    for grid in grids:
        for i, (section, is_inset) in enumerate(grid):
            if len(grid) > 1 and not is_inset:
                headings, n_labels = section.header[0], section.label_columns
                grid[i] = GridBlock(
                    replace(section, header=[[*headings[:n_labels], *map(stacked, headings[n_labels:])]])
                )
    return grids


def _float_contents(sections: Sequence[Section], paragraph: str) -> list[str]:
    r"""Return the lines of a float's grids and notes. Several sections fill the line, and one keeps its own width.

    ``\box0`` and ``\dimen2`` are among the registers that TeX reserves for local scratch work.
    """
    if len(sections) > 1:
        grids = [_render_tabular(grid, True) + r"\par\smallskip" for grid in _grids(sections)]
        return [_SUMMARY_STYLE, *grids, *_note_lines(paragraph, r"\linewidth")]
    # Unlike \centerline, this box cannot shrink, so TeX reports a table that overflows it.
    centred = r"\hbox to\linewidth{\hfil\box0\hfil}\smallskip"
    return [*_measure(sections[0]), _WIDTH_WARNING, centred, *_note_lines(paragraph, r"\dimen2")]


def _longtable_lines(sections: Sequence[Section], paragraph: str, caption: str) -> list[str]:
    """Return the lines of a ``longtable`` for each grid, with the caption in the first, followed by the notes."""
    is_summary = len(sections) > 1
    lines = [r"\begingroup"]
    if is_summary:
        lines.append(_SUMMARY_STYLE + r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}")
    lines.append(r"\setlength{\LTpost}{\smallskipamount}")
    for i, grid in enumerate(_grids(sections)):
        lines.append(_render_longtable(grid, caption if i == 0 else "", is_summary))
        if i == 0:
            lines.append(r"\setlength{\LTpre}{0pt}")
        if i > 0 or not caption:
            # Every longtable takes a number, even if it has no caption to show it in.
            lines.append(r"\addtocounter{table}{-1}")
    if paragraph:
        # A longtable cannot be put in a box and measured, but a tabular of its widest rows has the same width.
        lines += [r"\dimen2=\linewidth"] if is_summary else _measure(_keep_widest_rows(sections[0]))
        lines += [r"\centerline{%", *_note_lines(paragraph, r"\dimen2"), "}"]
    return [*lines, r"\endgroup\bigskip"]


def _measure(section: Section) -> list[str]:
    r"""Return TeX that sets a section in ``\box0``, and stores the width for its notes in ``\dimen2``."""
    box = [r"\setbox0=\hbox{%", _render_tabular([GridBlock(section)], False) + "}"]
    at_least = rf"\dimen2=\wd0 \ifdim\dimen2<{_NARROWEST_NOTES} \dimen2={_NARROWEST_NOTES}\fi"
    return [*box, at_least, r"\ifdim\dimen2>\linewidth \dimen2=\linewidth\fi"]


def _note_lines(paragraph: str, width: str) -> list[str]:
    """Return the line that sets a paragraph of notes at a width, or nothing if the paragraph is empty."""
    return [rf"\parbox{{{width}}}{{\footnotesize\raggedright {paragraph}}}%"] if paragraph else []


def _keep_widest_rows(section: Section) -> Section:
    """Return a copy of the section with its header and, for each column, only the row with the longest cell there."""
    rows = [*section.body, *section.footer]
    widest = [max(rows, key=lambda row: len(row[column])) for column in range(section.width)] if rows else []
    return replace(section, body=widest, footer=())


def _render_tabular(grid: Sequence[GridBlock], fills_line: bool, has_rules: bool = True) -> str:
    """Render a grid as a ``tabular``, or as a ``tabular*`` if it `fills_line`. `has_rules` is for the outer rules."""
    name, width = ("tabular*", r"{\linewidth}") if fills_line else ("tabular", "")
    lines = [*_header_lines(grid[0].section), *_grid_lines(grid)]
    if has_rules:
        lines = [r"\toprule", *lines, r"\bottomrule"]
    start = rf"\begin{{{name}}}{width}{{{_column_spec(grid[0].section, fills_line)}}}"
    return "\n".join([start, *lines, rf"\end{{{name}}}"])


def _render_longtable(grid: Sequence[GridBlock], caption: str, fills_line: bool) -> str:
    """Render a grid as a ``longtable`` that repeats its header on each page. `caption` is LaTeX, or is empty."""
    first = grid[0].section
    lines = [rf"\begin{{longtable}}{{{_column_spec(first, fills_line)}}}"]
    if caption:
        lines.append(caption + r"\\")
    # A later page may begin in another block, so the first block's name is not repeated.
    repeated = first if len(grid) == 1 else replace(first, header=[["", *first.header[0][1:]]])
    lines += [r"\toprule", *_header_lines(first), r"\endfirsthead", r"\toprule", *_header_lines(repeated), r"\endhead"]
    return "\n".join([*lines, r"\bottomrule", r"\endfoot", *_grid_lines(grid), r"\end{longtable}"])


def _column_spec(section: Section, fills_line: bool) -> str:
    """Return the column specification, such as "lrr", which aligns labels to the left and values to the right."""
    columns = "".join("l" if section.is_label(column) else "r" for column in range(section.width))
    return rf"@{{\extracolsep{{\fill}}}}{columns}@{{}}" if fills_line else f"@{{}}{columns}@{{}}"


def _header_lines(section: Section) -> list[str]:
    """Return the lines of a section's column headings, with a short rule under each spanning heading."""
    lines = []
    for row in section.header:
        cells = []
        rules = []
        column = 0
        for cell, (text, n_columns) in zip(row, cell_spans(row), strict=True):
            is_centred = n_columns > 1 or (text != "" and not section.is_label(column))
            # The last column has no margin on its right.
            alignment, trim = ("c@{}", "l") if column + n_columns == section.width else ("c", "lr")
            centred = rf"\multicolumn{{{n_columns}}}{{{alignment}}}{{{escape(text)}}}"
            cells.append(centred if is_centred else escape(text))
            if isinstance(cell, Span) and text:
                rules.append(rf"\cmidrule({trim}){{{column + 1}-{column + n_columns}}}")
            column += n_columns
        lines.append(" & ".join(cells) + r" \\")
        if rules:
            lines.append(" ".join(rules))
    return [*lines, r"\midrule"] if section.header else lines


def _grid_lines(grid: Sequence[GridBlock]) -> list[str]:
    """Return the lines of a grid that follow its first header. Decimal points line up through all its blocks."""
    first = grid[0].section
    rows = [row for section, is_inset in grid if not is_inset for row in (*section.body, *section.footer)]
    columns = []
    for column in range(first.width):
        cells = [row[column] for row in rows]
        columns.append([escape(cell) for cell in cells] if first.has_label_value_pairs else _align_decimals(cells))
    row_lines = (" & ".join(row) + r" \\" for row in zip(*columns, strict=True))
    lines = []
    for i, (section, is_inset) in enumerate(grid):
        if is_inset:
            inset = _render_tabular([GridBlock(section)], True, has_rules=False)
            lines += [r"\midrule", r"\noalign{\hbox{%", inset + "}}"]
            continue
        if i > 0:
            lines += [r"\midrule", *_header_lines(section)]
        lines += islice(row_lines, len(section.body))
        if section.footer:
            lines += [r"\midrule", *islice(row_lines, len(section.footer))]
    return lines


def _align_decimals(cells: list[str]) -> list[str]:
    r"""Convert a column's cells to LaTeX, with the numbers aligned on their decimal points.

    A number's suffix is given no width by ``\rlap``, and is printed over a ``\phantom`` that fills the space.
    """
    aligned = []
    for cell, padding in zip(cells, decimal_padding(cells), strict=True):
        if padding is None or padding.suffix == padding.placeholder:
            aligned.append(escape(cell))
            continue
        digits = (_number_to_math if isinstance(cell, Number) else escape)(cell.removesuffix(padding.suffix))
        suffix = rf"\rlap{{{_number_to_math(padding.suffix)}}}" if padding.suffix else ""
        aligned.append(digits + suffix + rf"\phantom{{{_number_to_math(padding.placeholder)}}}")
    return aligned
