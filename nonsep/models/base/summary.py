"""The parts of a summary table that are the same for every model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from nonsep.errors import Note, listing
from nonsep.formula.spec import DesignSpec, VariablePart
from nonsep.formula.terms import ParsedTerm
from nonsep.models.base.fit import CoefficientLabel, Fit
from nonsep.report.cells import Number, Section, Worded, format_count
from nonsep.report.frames import facts_section, frame_section, term_of
from nonsep.report.table import Table
from nonsep.report.wording import Wording

# The (label, value) pairs in one column at the head of a summary.
Facts = Sequence[tuple[str, str]]

# A term with more coefficients than this takes a single line in a summary.
MAX_PRINTED_LEVELS = 64

# If the controls have more coefficients than this, in all equations and without intercepts, a summary folds them.
MAX_PRINTED_CONTROLS = 10


def coefficient_sections(
    fit: Fit[Any],
    alpha: float,
    all_coefficients: bool,
    headings: Mapping[str, str] | None = None,
    controls: frozenset[CoefficientLabel] | None = None,
) -> tuple[list[Section], list[str]]:
    """Lay out a fit's coefficients, with its leading ones first, and return the sections and any note on the rest.

    `headings` has the heading of each equation, in the order of printing. It is None if there is only one.
    Unless `all_coefficients` is set, many controls are left to the note, as is an equation that has nothing else.
    `controls` replaces the fit's `control_labels`.
    """
    labels, leading = fit.labels, fit.leading_labels
    controls = fit.control_labels if controls is None else controls
    is_folded = not all_coefficients and sum(label.term != "Intercept" for label in controls) > MAX_PRINTED_CONTROLS
    hidden = controls if is_folded else frozenset()
    # With fixed effects each set of errors takes a pass, so every section reads the same one.
    frame = fit.coefficients.frame(alpha)
    sections = []
    for equation, heading in ({"": ""} if headings is None else headings).items():
        positions = [i for i, label in enumerate(labels) if label.equation == equation and label not in hidden]
        positions.sort(key=lambda i: labels[i] not in leading)
        if positions:
            terms = pd.Index([labels[i].term for i in positions])
            rows = frame.iloc[positions].set_axis(terms)
            unfolded = [labels[i].term for i in positions if all_coefficients or labels[i] in leading]
            sections.append(coefficient_section(fit, rows, alpha, heading, unfolded))
    return sections, [_folding_note(labels, hidden)] if hidden else []


def dummy_controls(spec: DesignSpec, first: ParsedTerm | None, equation: str = "") -> frozenset[CoefficientLabel]:
    """Return the controls of an equation that does not say which regressor matters, or none if they are few.

    They are its sets of dummies, such as those of states or years. A set is not a control if it is the formula's
    `first` term, if its variable is in another term too, or if it has a single dummy, which may be a treatment.
    """
    uses = Counter(name for term in spec.terms for name in term.inputs)
    labels = [
        CoefficientLabel(equation, label)
        for term in spec.terms
        if len(term.parts) == 1 and isinstance(term.parts[0], VariablePart) and term.parts[0].table is not None
        if len(term.labels) > 1 and term.source != first and all(uses[name] == 1 for name in term.inputs)
        for label in term.labels
    ]
    return frozenset(labels if len(labels) > MAX_PRINTED_CONTROLS else ())


def _folding_note(labels: Sequence[CoefficientLabel], hidden: frozenset[CoefficientLabel]) -> Note:
    """Return the note that lists the `hidden` controls, and their equations if another equation shows them."""
    shown = {label.term for label in labels if label not in hidden}
    folded = [label for label in labels if label in hidden]
    equations = list(dict.fromkeys(label.equation for label in folded if label.term in shown))
    groups = {f" for {listing(equations)}" if equations else "": folded}
    if equations and (others := [label for label in folded if label.equation not in equations]):
        nowhere = {label.term for label in others}
        groups = {"": others} | {where: [x for x in folded if x.term not in nowhere] for where in groups}

    def text(words: Callable[[str], str]) -> str:
        sentences = []
        for where, group in groups.items():
            terms = dict.fromkeys(term_of(label.term) for label in group)
            controls = [words(term) for term in terms if term != "Intercept"]
            parts = ["the intercept"] * ("Intercept" in terms) + [f"the controls {listing(controls, 3)}"] * bool(
                controls
            )
            sentences.append(f"Not shown{where}: {' and '.join(parts)}.")
        return " ".join(sentences)

    return Note(f"{text(str)} See params, or summary(all_coefficients=True).", brief=text(Wording().words))


def coefficient_section(
    fit: Fit[Any], frame: pd.DataFrame, alpha: float, stub: str, unfolded: Sequence[str] = ()
) -> Section:
    """Lay out a `frame` of coefficients under statsmodels' headings, with intervals of level 1 − `alpha`.

    `stub` heads the column of labels. A term with very many levels takes one line, unless they are `unfolded`.
    """
    terms = pd.Series([term_of(str(label)) for label in frame.index])
    is_long = (terms.map(terms.value_counts()).to_numpy() > MAX_PRINTED_LEVELS) & ~frame.index.isin(unfolded)
    frame = frame[~is_long]
    statistic = "t" if fit.sampling.use_t else "z"
    printed = pd.DataFrame(
        {
            "coef": frame["estimate"],
            "std err": frame["std_err"],
            statistic: frame["estimate"] / frame["std_err"].where(frame["std_err"] > 0),
            f"P>|{statistic}|": frame["pvalue"],
            f"[{alpha / 2:g}": frame["ci_lower"],
            f"{1 - alpha / 2:g}]": frame["ci_upper"],
        }
    )
    section = frame_section(printed, {statistic: 3, f"P>|{statistic}|": 3}, stub)
    long_terms = terms[is_long].value_counts()
    wording = Wording(levels=fit.provenance.levels)
    rows = [
        [
            Worded.of(f"{term} ({size:,} columns, in params)", f"{wording.words(str(term))} ({size:,} coefficients)"),
            *[""] * 6,
        ]
        for term, size in long_terms.items()
    ]
    return wording.section(replace(section, body=[*section.body, *rows]))


def assemble_summary(
    fit: Fit[Any],
    title: str,
    left: Facts,
    right: Facts,
    sections: Iterable[Section],
    notes: Iterable[str],
    alpha: float,
) -> Table:
    """Build a model's summary from its particular facts, sections and notes, adding those that every model has.

    `left` and `right` go in the two columns of facts at the head. `alpha` is for the intervals of ``to_frame()``.
    """
    sample = fit.sample
    left = [("Dep. Variable", fit.outcome_name), *left, ("Covariance Type", fit.cov_type)]
    if sample.weight_scale:
        left.append(("Weights", "sampling"))
    counts = [("No. Observations", format_count(sample.n))]
    if dropped := sample.n_dropped:
        counts.append(("Rows Dropped", format_count(dropped)))
    if fit.sampling.clustering is not None:
        counts.append(("No. Clusters", format_count(fit.sampling.independent_units)))
    groupings = fit.vocabulary.groupings
    fixed_effects = [f"{term.label} ({groupings[term.factors].size:,} levels)" for term in fit.vocabulary.fixed_effects]
    if fixed_effects:
        notes = [f"Fixed effects: {', '.join(fixed_effects)}.", *notes]
    draw_notes = fit.draws.notes if fit.draws else []
    notes = [*notes, fit.error_note, *draw_notes, *fit.coefficients.presentation.notes, *fit.notes]
    return Table(title, [facts_section(left, [*counts, *right]), *sections], fit.coefficients.frame(alpha), notes)


def format_degrees_of_freedom(value: float) -> Number:
    """Format degrees of freedom as a count if they are whole, and otherwise with two decimals."""
    return format_count(value) if round(value, 6) == round(value) else Number(f"{value:,.2f}")
