"""The parts that every model's summary has."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from nonsep.inference.estimates import Estimates
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.models.results import Results
from nonsep.report.cells import Number, Section, count, number
from nonsep.report.frames import facts_section, frame_section
from nonsep.report.table import Table

Facts = Sequence[tuple[str, str]]
MOST_LEVELS_SHOWN = 64


def coefficient_section(results: Results, estimates: Estimates, alpha: float, stub: str = "") -> Section:
    """Coefficients under statsmodels' headings. A term with very many levels takes one line."""
    frame = estimates.summary_frame(alpha)
    terms = pd.Series([re.sub(r"\[[^:]*\]", "", str(label)) for label in frame.index])
    sizes = terms.map(terms.value_counts()).to_numpy()
    frame, letter = frame[sizes <= MOST_LEVELS_SHOWN], "t" if results.use_t else "z"
    shown = pd.DataFrame(
        {
            "coef": frame["estimate"],
            "std err": frame["std_err"],
            letter: frame["estimate"] / frame["std_err"].where(frame["std_err"] > 0),
            f"P>|{letter}|": frame["pvalue"],
            f"[{alpha / 2:g}": frame["ci_lower"],
            f"{1 - alpha / 2:g}]": frame["ci_upper"],
        }
    )
    section = frame_section(shown, {letter: 3, f"P>|{letter}|": 3}, stub)
    hidden = terms[sizes > MOST_LEVELS_SHOWN].value_counts()
    rows = [[f"{term} ({size:,} columns, in params)", *[""] * 6] for term, size in hidden.items()]
    return replace(section, body=[*section.body, *rows])


def smooth_section(edf: Mapping[str, float], tests: Mapping[str, HypothesisTest | None]) -> Section:
    body = [
        [name, number(edf[name], 2)]
        + ([number(test.df, 2), number(test.statistic, 3), number(test.pvalue, 3)] if test else [""] * 3)
        for name, test in tests.items()
    ]
    return Section([["Smooth terms", "edf", "df", "F", "P>F"]], body)


def assemble(
    results: Results,
    title: str,
    left: Facts,
    right: Facts,
    sections: Iterable[Section],
    notes: Iterable[str],
    alpha: float,
) -> Table:
    """A summary: facts about the fit, the model's own sections, and the notes."""
    sample, draws = results._model._sample, results._draws
    dropped = len(sample.kept) - sample.n
    left = [("Dep. Variable", results._model.endog_names), *left, ("Covariance Type", results.cov_type)]
    left += [("Weights", "sampling")] * bool(sample.weight_scale)
    counts: list[tuple[str, str]] = [("No. Observations", count(sample.n))]
    counts += [("Rows Dropped", count(dropped))] * bool(dropped)
    counts += [("No. Clusters", count(results._sampling.groups))] * (results._sampling.clusters is not None)
    sections = [facts_section(left, [*counts, *right]), *sections]
    own = [note for note in results._coefficients._shown.notes if note != results._error_note]
    notes = [*notes, results._error_note, *(draws.notes if draws else []), *own, *results.notes]
    return Table(title, sections, results._coefficients.summary_frame(alpha), notes)


def degrees(value: float) -> Number:
    return count(value) if abs(value - round(value)) < 1e-6 else Number(f"{value:,.2f}")
