"""The notes under a table: the columns that each applies to, and how they are joined so that nothing is said twice."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile

from nonsep.errors import FailedCheck, Legend, Note


class ErrorNote(Note):
    """A note on standard errors, which can share a sentence with the others that have its subject.

    Attributes
    ----------
    subject
        The words for the standard errors, such as "The effects' errors".
    predicates, brief_predicates
        What the note says of them, such as "are robust", in full and for a paper's reader.
    place
        Where the table prints them, such as "in parentheses", if that is what the note says.
    """

    subject: str
    predicates: tuple[str, ...]
    brief_predicates: tuple[str, ...]
    place: str

    @classmethod
    def saying(
        cls, *predicates: str, subject: str = "Standard errors", text: str = "", brief: str = "", place: str = ""
    ) -> ErrorNote:
        """Make a note. Any `text` is how it reads by itself, and any `brief` replaces the predicates for a reader."""
        note = cls(text or f"{subject} {place or _series(predicates)}.")
        note.subject, note.predicates, note.place = subject, predicates, place
        note.brief_predicates = (brief,) if brief else predicates
        note.brief = f"{subject} {place or _series(note.brief_predicates)}."
        return note


def inclusion(stages: Iterable[str]) -> list[str]:
    """Return the predicate which says that standard errors include these earlier `stages`, if there are any."""
    return [f"include {joined}"] if (joined := " and ".join(dict.fromkeys(stages))) else []


class ColumnNote(Note):
    """A note on some columns of a comparison. Its text begins with their headings, unless it applies to them all.

    Attributes
    ----------
    note
        The note without the headings.
    positions
        The positions of the columns that it applies to.
    headings
        The headings of all the table's columns.
    """

    note: str
    positions: frozenset[int]
    headings: tuple[str, ...]

    @classmethod
    def on(cls, note: str, positions: Iterable[int], headings: Sequence[str]) -> ColumnNote:
        """Attach a note to the columns at these `positions` among the `headings`."""
        positions = frozenset(positions)
        named = [headings[i] for i in sorted(positions)]
        attached = cls(note if len(named) == len(headings) else f"{', '.join(named)}: {note}")
        attached.note, attached.positions, attached.headings = note, positions, tuple(headings)
        return attached


def analyst_notes(notes: Sequence[str]) -> list[str]:
    """Return every note in full. In a comparison, notes that differ only in their figures become one."""
    attached = [entry for entry in notes if isinstance(entry, ColumnNote)]
    texts = []
    for entry in notes:
        if not isinstance(entry, ColumnNote):
            texts.append(entry)
        elif isinstance(entry.note, ErrorNote):
            texts.append(_error_sentences(attached, entry.note.subject, False, str))
        else:
            alike = [other for other in attached if _brief(other.note) == _brief(entry.note) != ""]
            texts.append(_as_one_note(alike) or entry)
    return list(dict.fromkeys(texts))


def reader_paragraph(notes: Sequence[str], escape: Callable[[str], str]) -> str:
    """Join the notes into one paragraph for a paper's reader, in the format whose text `escape` writes.

    A note gives its brief form if it has one, and its whole text otherwise. Notes that then read the same are said
    once, for all their columns. Failed checks share one sentence, which stands where the first of them did, and so do
    the notes on standard errors.
    """
    headings = next((entry.headings for entry in notes if isinstance(entry, ColumnNote)), ("",))
    everywhere = range(len(headings))
    attached = [note if isinstance(note, ColumnNote) else ColumnNote.on(note, everywhere, headings) for note in notes]
    attached = [entry for entry in attached if _brief(entry.note)]
    positions_by_text: dict[str, set[int]] = {}
    for entry in attached:
        positions_by_text.setdefault(_brief(entry.note), set()).update(entry.positions)
    legends = {_brief(entry.note) for entry in attached if isinstance(entry.note, Legend)}

    def columns_of(text: str) -> str:
        # If the † has one meaning in the table, the marks themselves show where it applies.
        return "" if legends == {text} else _column_names(positions_by_text[text], headings, escape)

    faults_by_columns: dict[str, list[str]] = {}
    for text in dict.fromkeys(_brief(entry.note) for entry in attached if isinstance(entry.note, FailedCheck)):
        faults_by_columns.setdefault(columns_of(text), []).append(escape(text))
    sentences = []
    for note in (entry.note for entry in attached):
        if isinstance(note, ErrorNote):
            sentences.append(_error_sentences(attached, note.subject, True, escape))
        elif isinstance(note, FailedCheck):
            sentences.append(_failures_sentence(faults_by_columns, "all columns" if len(headings) > 1 else ""))
        else:
            text = _brief(note)
            sentences.append(f"{columns}: {escape(text)}" if (columns := columns_of(text)) else escape(text))
    return " ".join(dict.fromkeys(sentences))


def _brief(note: str) -> str:
    """Return a note's brief form if it has one, and otherwise the note."""
    return note.brief if isinstance(note, Note) and note.brief is not None else note


def _series(items: Iterable[str]) -> str:
    """Join items as "a, b and c". The last comma stays if an item has an "and" of its own."""
    *others, last = items = list(items)
    comma = "," if any(" and " in item for item in items) else ""
    return f"{', '.join(others)}{comma} and {last}" if others else last


def _column_names(positions: Iterable[int], headings: Sequence[str], escape: Callable[[str], str]) -> str:
    """Name the columns at some `positions`, in quotation marks if a heading is a phrase, or none if they are all."""
    names = [escape(headings[i]) for i in sorted(positions)]
    if len(names) == len(headings):
        return ""
    has_phrase = any(re.search(r" \D|,", heading) for heading in headings)
    return _series(f"“{name}”" if has_phrase else name for name in names)


def _error_sentences(notes: Sequence[ColumnNote], subject: str, is_brief: bool, escape: Callable[[str], str]) -> str:
    """Return all that the notes say of one `subject`: a sentence on every column, and then one on each set of them."""
    place = ""
    positions_by_predicate: dict[str, set[int]] = {}
    for entry in notes:
        if isinstance(note := entry.note, ErrorNote) and note.subject == subject:
            place = place or note.place
            for predicate in note.brief_predicates if is_brief else note.predicates:
                positions_by_predicate.setdefault(predicate, set()).update(entry.positions)
    predicates_by_columns: dict[str, list[str]] = {}
    for predicate, positions in positions_by_predicate.items():
        columns = _column_names(positions, notes[0].headings, escape)
        predicates_by_columns.setdefault(columns, []).append(escape(predicate))
    sentences = []
    if general := predicates_by_columns.pop("", None):
        sentences.append(f"{escape(subject)}{f', {place},' if place else ''} {_series(general)}.")
    elif place:
        sentences.append(f"{escape(subject)} are {place}.")
    for columns, predicates in predicates_by_columns.items():
        opening = f"In {columns} they" if sentences else f"{escape(subject)} in {columns}"
        sentences.append(f"{opening} {_series(predicates)}.")
    return " ".join(sentences)


def _as_one_note(notes: Sequence[ColumnNote]) -> str:
    """Return several notes as one, which has their common opening and ending once, or "" if they open differently."""
    if len(notes) < 2:
        return ""
    clauses = [re.split(r"(?<=[.,:]) (?![^\[(]*[\])])", entry.note) for entry in notes]

    def common_start(lists: Sequence[Sequence[str]]) -> list[str]:
        # Each list keeps at least one clause to itself.
        columns = zip(*(items[:-1] for items in lists), strict=False)
        return [column[0] for column in takewhile(lambda column: len(set(column)) == 1, columns)]

    opening = common_start(clauses)
    if not opening:
        return ""
    ending = common_start([items[len(opening) :][::-1] for items in clauses])[::-1]
    middles = [" ".join(items[len(opening) : len(items) - len(ending)]) for items in clauses]
    headings = notes[0].headings
    parts = [
        f"{middle.rstrip('.,:')} in {_column_names(entry.positions, headings, str) or 'all columns'}"
        for middle, entry in zip(middles, notes, strict=True)
    ]
    differences = (". " if opening[-1].endswith(".") else "; ").join(parts) + re.sub(r".*[^.,:]", "", middles[-1])
    positions = frozenset[int]().union(*(entry.positions for entry in notes))
    return ColumnNote.on(" ".join([*opening, differences, *ending]), positions, headings)


def _failures_sentence(faults_by_columns: dict[str, list[str]], everywhere: str) -> str:
    """Return the sentence that names the failed checks. `everywhere` stands for the columns of those that all fail."""
    clauses = []
    for columns, faults in faults_by_columns.items():
        where = columns or everywhere
        clauses.append(", ".join(faults) + (f" in {where}" if where else ""))
    is_single = sum(map(len, faults_by_columns.values())) == 1
    return f"Failed {'check' if is_single else 'checks'}: {'; '.join(clauses)}."
