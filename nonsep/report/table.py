"""`Table`, and the base classes that let any object be printed and exported as a table."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import pandas as pd

from nonsep.arguments import Checked
from nonsep.errors import NonsepError, as_list, check_choice
from nonsep.report.cells import Section, cell_spans
from nonsep.report.frames import format_label
from nonsep.report.html import render_html
from nonsep.report.latex import render_latex
from nonsep.report.markdown import render_markdown
from nonsep.report.notes import analyst_notes, reader_paragraph
from nonsep.report.text import render_csv, render_text


class TableContents(NamedTuple):
    """The title, formatted sections and notes of a table, from which every format is rendered."""

    title: str
    sections: Sequence[Section]
    notes: Sequence[str]


class Exportable(Checked, ABC):
    """A base class that exports an object as text, LaTeX, HTML, Markdown or CSV. A subclass implements `_contents`.

    Text and CSV have every note in full, and terms as the formula spells them. The other formats are for a paper's
    reader, and have one brief paragraph, and terms in words.
    """

    @abstractmethod
    def _contents(self) -> TableContents:
        """Return the title, sections and notes of the table that shows this object."""

    def as_text(self) -> str:
        """Return the table as plain text.

        Returns
        -------
        str
        """
        title, sections, notes = self._contents()
        return render_text(title, sections, analyst_notes(notes))

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] | bool = True,
        tabular_only: bool = False,
        longtable: bool = False,
        environment: Literal["table", "table*"] = "table",
    ) -> str:
        r"""Return the table as LaTeX, for a document with ``\usepackage{booktabs}``.

        Parameters
        ----------
        caption : str, optional
            The table's caption. It is escaped, unless it is wrapped in `Latex`.
        label : str, optional
            The key for ``\ref``.
        notes : str, list of str or bool
            Further notes, to print after the table's own. False leaves out all notes.
        tabular_only : bool
            Return only the ``tabular`` environment, with no float, caption or notes.
        longtable : bool
            Let the table break across pages. This needs ``\usepackage{longtable}``.
        environment : {"table", "table*"}
            The float. "table*" spans both columns of a two-column page.

        Returns
        -------
        str
        """
        if tabular_only and (longtable or caption or label or not isinstance(notes, bool)):
            raise NonsepError("tabular_only=True leaves no place for a caption, label, notes or longtable.")
        check_choice("environment", environment, ("table", "table*"))
        if environment != "table" and (tabular_only or longtable):
            raise NonsepError(f"environment={environment!r} makes a float. Leave out tabular_only and longtable.")
        if label and set(label) & set("\\%#{}~$^&"):
            raise NonsepError(f"label={label!r} is a key for \\ref, and cannot hold any of \\ % # {{ }} ~ $ ^ &.")
        contents = self._contents()
        all_notes = [] if notes is False else list(contents.notes)
        if not isinstance(notes, bool):
            all_notes += map(format_label, as_list("notes", notes))
        if tabular_only:
            layout = "tabular"
        elif longtable:
            layout = "longtable"
        else:
            layout = environment
        return render_latex(contents.sections, all_notes, caption, label, layout)

    def as_html(self) -> str:
        """Return the table as an HTML fragment.

        Returns
        -------
        str
        """
        title, sections, notes = self._contents()
        # A line must not break between a mark and its meaning.
        paragraph = reader_paragraph(notes, html.escape).replace("* p &lt; ", "*&#160;p&#160;&lt;&#160;")
        return render_html(title, [section.for_reader() for section in sections], [paragraph])

    def as_markdown(self) -> str:
        """Return the table as Markdown, with the pipe tables that GitHub, Pandoc and Quarto read.

        Returns
        -------
        str
        """
        return render_markdown(*self._contents())

    def as_csv(self) -> str:
        """Return the table as CSV. Text that a spreadsheet would evaluate starts with an apostrophe.

        Returns
        -------
        str
        """
        contents = self._contents()
        return render_csv(contents.sections, analyst_notes(contents.notes))


class Printable(Exportable):
    """An exportable object that also shows itself as a table: as text when printed, and as HTML in a notebook."""

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook displays. That is for the analyst, so it has every note in full."""
        title, sections, notes = self._contents()
        return render_html(title, sections, [html.escape(note) for note in analyst_notes(notes)])


class TableBlock(Printable):
    """One grid of a `Table`, without the title or the notes. It prints and exports as a table does.

    Parameters
    ----------
    section : Section
        The formatted cells. `Table.tables` supplies them.
    """

    def __init__(self, section: Section) -> None:
        self._section = section

    @property
    def data(self) -> list[list[str]]:
        """The printed cells, row by row, with the headings first."""
        rows = (*self._section.header, *self._section.body, *self._section.footer)
        return [[cell for text, n in cell_spans(row) for cell in (str(text), *[""] * (n - 1))] for row in rows]

    def as_html(self) -> str:
        """Return the grid as an HTML fragment, with plain minus signs so that `pandas.read_html` finds numbers.

        Returns
        -------
        str
        """
        return render_html("", [self._section], [], minus="-")

    def _contents(self) -> TableContents:
        """Return the one section, with no title or notes."""
        return TableContents("", [self._section], ())


class Table(Printable):
    """A formatted table, as `summary()`, `anova` and `summary_col` return it.

    Parameters
    ----------
    title : str
        The heading.
    sections : iterable of Section
        The grids of formatted cells. Tables are made by nonsep, and not by hand.
    frame : pandas.DataFrame
        The unrounded numbers, which `to_frame` returns.
    notes : iterable of str
        The notes that are printed under the grids.

    Attributes
    ----------
    title : str
    notes : tuple of str

    Examples
    --------
    >>> import nonsep as ns
    >>> table = ns.GAM("lny ~ s(x) + age", ns.datasets.sorting(500, seed=0).data).fit().summary()
    >>> list(table.to_frame().index)
    ['Intercept', 'age']
    """

    def __init__(self, title: str, sections: Iterable[Section], frame: pd.DataFrame, notes: Iterable[str] = ()) -> None:
        self.title = title
        self.notes = tuple(dict.fromkeys(notes))
        self._sections = tuple(sections)
        self._frame = frame

    @property
    def tables(self) -> list[TableBlock]:
        """Each grid on its own, from the top, as in statsmodels. Each exports, and has its printed cells in `data`."""
        return [TableBlock(section) for section in self._sections]

    def to_frame(self) -> pd.DataFrame:
        """Return the table's unrounded numbers. For a summary, these are the numbers in its table of coefficients.

        Returns
        -------
        pandas.DataFrame
        """
        return self._frame.copy()

    def _contents(self) -> TableContents:
        """Return the stored title, sections and notes."""
        return TableContents(self.title, self._sections, self.notes)
