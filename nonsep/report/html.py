"""Tables as HTML."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

from nonsep.report.cells import Number, Section, Span, spans


def render_html(title: str, sections: Sequence[Section], notes: Sequence[str]) -> str:
    lines = ['<div class="nonsep">']
    for i, section in enumerate(sections):
        lines.append("<table>")
        if title and not i:
            lines.append(f"<caption>{escape(title)}</caption>")
        for group, rows in (("thead", section.header), ("tbody", section.body), ("tfoot", section.footer)):
            if rows:
                lines += [f"<{group}>", *(_row(section, row, group == "thead") for row in rows), f"</{group}>"]
        lines.append("</table>")
    lines += [f"<p><small>{escape(note)}</small></p>" for note in notes]
    return "\n".join([*lines, "</div>"])


def _row(section: Section, row: Sequence[str | Span], heading: bool) -> str:
    cells, start = [], 0
    for text, columns in spans(row):
        label = section.is_label(start)
        tag = "th" if heading or label else "td"
        span = f' colspan="{columns}"' if columns > 1 else ""
        side = "left" if label else "center" if columns > 1 else "right"
        shown = escape(text.replace("-", "−") if isinstance(text, Number) else text)
        cells.append(f'<{tag}{span} style="text-align:{side}">{shown}</{tag}>')
        start += columns
    return f"<tr>{''.join(cells)}</tr>"
