"""The renderer that writes a table as Markdown, with the pipe tables that GitHub and Pandoc read."""

from __future__ import annotations

import re
from collections.abc import Sequence

from nonsep.report.cells import Latex, Number, Section, cell_spans
from nonsep.report.notes import reader_paragraph


def render_markdown(title: str, sections: Sequence[Section], notes: Sequence[str]) -> str:
    """Render a table as its title in bold, a pipe table for each section, and a paragraph of notes."""
    heading = f"**{_escape(title)}**" if title.strip() else ""
    # A paragraph that begins like "1. " or "- " would be read as a list.
    paragraph = re.sub(r"^(\d+(?=[.)] )|(?=[-+] ))", r"\1\\", reader_paragraph(notes, _escape))
    return (
        "\n\n".join(
            filter(None, [heading, *(_render_section(section.for_reader()) for section in sections), paragraph])
        )
        + "\n"
    )


def _escape(text: str) -> str:
    """Convert text to one line of Markdown that prints it literally. `Latex` is kept, for Markdown's mathematics."""
    line = " ".join(text.split())
    if isinstance(text, Latex):
        return line.replace("|", r"\|")
    if isinstance(text, Number):
        line = line.replace("-", "−")
    return re.sub(r"[\\`*_\[\]|$~^#&@]|<(?! )|^>", r"\\\g<0>", line)


def _render_section(section: Section) -> str:
    """Render a section as a pipe table. That has one row of headings, so a spanning heading joins each one below it."""
    levels = [[_escape(text) for text, n in cell_spans(row) for _ in range(n)] for row in section.header]
    header = [" ".join(filter(None, (level[column] for level in levels))) for column in range(section.width)]
    rows = [header, *([_escape(cell) for cell in row] for row in (*section.body, *section.footer))]
    columns = []
    for position, cells in enumerate(zip(*rows, strict=True)):
        width = max(4, *map(len, cells))
        pad = str.ljust if section.is_label(position) else str.rjust
        columns.append([pad(cells[0], width), pad(":", width, "-"), *(pad(cell, width) for cell in cells[1:])])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
