"""`Table`, and the exports that it lends to everything that can be shown as one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import pandas as pd

from nonsep.errors import NonsepError
from nonsep.report.cells import Section
from nonsep.report.html import render_html
from nonsep.report.latex import render_latex
from nonsep.report.text import render_csv, render_text


class Printable(ABC):
    """Prints as text, displays in a notebook, and exports."""

    @abstractmethod
    def _table(self) -> Table: ...

    def as_text(self) -> str:
        """The table as plain text."""
        table = self._table()
        return render_text(table.title, table._sections, table.notes)

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] | bool = True,
        tabular_only: bool = False,
        longtable: bool = False,
    ) -> str:
        r"""The table as LaTeX, for a document with ``\usepackage{booktabs}``.

        Parameters
        ----------
        caption : str, optional
            Escaped, unless it is wrapped in `Latex`.
        label : str, optional
            The key for ``\ref``.
        notes : str, list of str or bool
            Notes to add to the table's own, or False for none at all.
        tabular_only : bool
            Only the ``tabular`` environment, with no float, caption or notes.
        longtable : bool
            Break across pages. Needs ``\usepackage{longtable}``.
        """
        if tabular_only and (longtable or caption or label or not isinstance(notes, bool)):
            raise NonsepError("tabular_only=True leaves no place for a caption, label, notes or longtable.")
        if label and set(label) & set("\\%#{}~$^&"):
            raise NonsepError(f"label={label!r} is a key for \\ref, and cannot hold any of \\ % # {{ }} ~ $ ^ &.")
        table = self._table()
        added = [] if isinstance(notes, bool) else [notes] if isinstance(notes, str) else list(notes)
        layout = "tabular" if tabular_only else "longtable" if longtable else "table"
        return render_latex(
            table._sections, [*table.notes, *added] if notes is not False else [], caption, label, layout
        )

    def as_html(self) -> str:
        """The table as an HTML fragment."""
        table = self._table()
        return render_html(table.title, table._sections, table.notes)

    def as_csv(self) -> str:
        """The table as CSV. Text that a spreadsheet would evaluate starts with an apostrophe."""
        table = self._table()
        return render_csv(table._sections, table.notes)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Table(Printable):
    """A formatted table, as `summary()`, `anova` and `summary_col` return it.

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

    def to_frame(self) -> pd.DataFrame:
        """The table's numbers, unrounded. For a summary, those of its coefficients."""
        return self._frame.copy()

    def _table(self) -> Table:
        return self
