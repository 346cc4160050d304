"""The parts that every model's summary has."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from nonsep.inference.quantity import Quantity
from nonsep.models.base.fit import Fit
from nonsep.report.cells import Number, Section, count
from nonsep.report.frames import facts_section, frame_section, term_of
from nonsep.report.table import Table

Facts = Sequence[tuple[str, str]]
MOST_LEVELS_SHOWN = 64


def coefficient_section(fit: Fit[Any], coefficients: Quantity, alpha: float, stub: str = "") -> Section:
    """Coefficients under statsmodels' headings. A term with very many levels takes one line."""
    frame = coefficients.frame(alpha)
    terms = pd.Series([term_of(str(label)) for label in frame.index])
    sizes = terms.map(terms.value_counts()).to_numpy()
    frame, letter = frame[sizes <= MOST_LEVELS_SHOWN], "t" if fit.sampling.use_t else "z"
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


def assemble(
    fit: Fit[Any],
    title: str,
    left: Facts,
    right: Facts,
    sections: Iterable[Section],
    notes: Iterable[str],
    alpha: float,
) -> Table:
    """A summary: facts about the fit, the model's own sections, and the notes."""
    sample = fit.sample
    left = [("Dep. Variable", fit.outcome_name), *left, ("Covariance Type", fit.cov_type)]
    if sample.weight_scale:
        left.append(("Weights", "sampling"))
    counts = [("No. Observations", count(sample.n))]
    if dropped := sample.dropped:
        counts.append(("Rows Dropped", count(dropped)))
    if fit.sampling.clustering is not None:
        counts.append(("No. Clusters", count(fit.sampling.groups)))
    if effects := [f"{t.label} ({fit.vocabulary.groupings[t.factors].size:,} levels)" for t in fit.vocabulary.effects]:
        notes = [f"Fixed effects: {', '.join(effects)}.", *notes]
    of_draws = fit.draws.notes if fit.draws else []
    notes = [*notes, fit.error_note, *of_draws, *fit.coefficients.shown.notes, *fit.notes]
    return Table(title, [facts_section(left, [*counts, *right]), *sections], fit.coefficients.frame(alpha), notes)


def degrees(value: float) -> Number:
    return count(value) if round(value, 6) == round(value) else Number(f"{value:,.2f}")
