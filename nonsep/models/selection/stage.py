"""Fitting the choice equation, and refusing data that it cannot be fitted on."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nonsep._typing import Array
from nonsep.choice.fit import Choice, fit_parametric, separated
from nonsep.choice.single_index import fit_single_index
from nonsep.errors import Caution, ConvergenceError, IdentificationError, check_choice, listing
from nonsep.formula.frame import Frame
from nonsep.formula.spec import DesignSpec
from nonsep.formula.vocabulary import Vocabulary
from nonsep.inference.hypothesis import HypothesisTest, wald_test
from nonsep.inference.sampling import Sampling
from nonsep.inference.uncertainty import PLAIN
from nonsep.models.model import WEAK
from nonsep.models.points import few_values
from nonsep.models.redundancy import Reported, redundancy_notes
from nonsep.models.selection.estimator import ChoiceEquation
from nonsep.smoothing.design import Design
from nonsep.smoothing.regression import regress

DISCRETE = 10  # the most distinct values of a covariate that does not count as continuous


@dataclass(frozen=True, eq=False)
class ChoiceStage:
    """The choice equation with its recipe and labels."""

    spec: DesignSpec
    equation: ChoiceEquation
    reported: Reported
    notes: tuple[str, ...]

    def design(self, frame: Frame) -> Design:
        return self.spec.design(frame, self.equation.design.shift)

    def values(self, choice: Choice) -> Array:
        return self.reported.values(choice.coef, choice.null)

    def strength(self, terms: list[int], sampling: Sampling) -> HypothesisTest | None:
        """The Wald test that these terms are absent from the parametric fit; None if all were dropped."""
        equation, linear = self.equation, self.equation.linear
        directions = linear.free[linear.kept & np.isin(linear.free.owner, terms)].matrix
        if not directions.size:
            return None
        kind = equation.kind if equation.fixed is None else "probit"
        influence = replace(equation, kind=kind, fit=equation.parametric).influence(sampling)
        cov = influence.of(directions.T).cov(PLAIN)
        return wald_test("The instruments do not move the choice", equation.parametric.choice.coef @ directions, cov)


def fit_choice(
    spec: DesignSpec,
    vocabulary: Vocabulary,
    treated: Array,
    kind: str,
    single_index: bool,
    order: list[str],
    normalize: str | None = None,
) -> ChoiceStage:
    """`order` holds the terms as the user wrote them, which decides the default normalisation."""
    design, weights = spec.design(vocabulary.frame), vocabulary.sample.weights
    linear = regress(design, treated, weights, "none")
    reported = Reported.of(spec, design, linear)
    candidates = _continuous(spec, design, reported, order) if single_index else {}
    if single_index and not candidates:
        raise IdentificationError(
            f"The choice equation has no continuous covariate (one with more than {DISCRETE} values), which a "
            "single-index model needs. Add one. Without one, MTE can use choice='probit', and ExtendedRoy can "
            "bound the non-pecuniary component with discrete_bounds()."
        )
    if kind != "linear":
        _check_cells(spec, vocabulary.frame, treated)
    try:
        fit = parametric = fit_parametric(design, treated, weights, "probit" if single_index else kind, linear)
    except ConvergenceError:
        raise _separation(spec, design, linear.coef**2 * linear.moments.gram.diagonal()) from None
    if (infinite := separated(parametric, linear)).any():
        raise _separation(spec, design, parametric.choice.coef**2 * linear.moments.gram.diagonal() * infinite)
    fixed = None
    if single_index:
        z = {label: abs(fit.choice.coef[i]) / np.sqrt(fit.bread[i, i]) for label, i in candidates.items()}
        if normalize is None:
            normalize = next((label for label in z if z[label] > 5), max(z, key=z.__getitem__))
        check_choice("continuous covariate to normalize", normalize, candidates)
        if z[normalize] < 2:
            raise IdentificationError(
                f"{normalize} has no clear effect on the choice (probit z = {z[normalize]:.1f}), so it cannot set the "
                "scale of the index. Add, or normalize, a continuous covariate that has."
            )
        fixed = candidates[normalize]
        fit = fit_single_index(design, treated, weights, kind, parametric, fixed, None)
        reported = replace(reported, labels=reported.labels[1:], positions=reported.positions[1:])
    notes = [*spec.notes, *redundancy_notes(spec, design, linear, " from the choice equation")]
    if single_index:
        notes.append(
            f"The choice index has no intercept, and the coefficient of {normalize} is fixed at "
            f"{fit.choice.coef[fixed]:+.0f}."
        )
    return ChoiceStage(
        spec, ChoiceEquation(design, treated, kind, fixed, linear, parametric, fit), reported, tuple(notes)
    )


def weakness(strength: dict[str, HypothesisTest], what: str) -> list[str]:
    return [
        Caution(
            f"The instruments for {name} are weak: their F in the choice equation is {test.statistic / test.df:.2f}, "
            f"below {WEAK:g}. Then {what} rests mostly on functional form, and intervals may not cover."
        )
        for name, test in strength.items()
        if test.statistic / test.df < WEAK
    ]


def _continuous(spec: DesignSpec, design: Design, reported: Reported, order: list[str]) -> dict[str, int]:
    """The kept columns with many values, by label, in the order of the formula."""
    positions, found = dict(zip(reported.labels, reported.positions.tolist(), strict=True)), {}
    pairs = sorted(
        zip(spec.terms[1:], design.terms[1:], strict=True),
        key=lambda p: (order + [p[0].source.label]).index(p[0].source.label),
    )
    for term_spec, term in pairs:
        if (
            term_spec.labels
            and any(getattr(part, "table", None) is None for part in term_spec.parts)
            and not term.is_sparse
        ):
            columns = Design([term], design.n).panel(slice(0, design.n, max(1, design.n // 50_000))).dense
            for label, column in zip(term_spec.labels, columns, strict=True):
                if label in positions and few_values(column, DISCRETE) is None:
                    found[label] = positions[label]
    return found


def _check_cells(spec: DesignSpec, frame: Frame, treated: Array) -> None:
    """Refuse a level, or either side of a dummy, in which everyone makes the same choice."""
    exact = []
    variables = {p.variable: None for t in spec.terms if len(t.parts) == 1 and not t.smooth for p in t.parts}
    for variable in variables:
        values, levels = variable.values(frame), variable.levels  # type: ignore[union-attr]
        if levels is None and len(values) == 1 and (pair := few_values(values[0], 2)) is not None:
            values, levels = (
                (values[0] == pair[-1]).astype(np.intp) * (len(pair) - 1),
                [f"{value:g}" for value in pair],
            )
        if levels is not None:
            rows, chosen = (np.bincount(values, minlength=len(levels)), np.bincount(values, treated, len(levels)))
            exact += [
                f"{variable.label} = {levels[i]} ({rows[i]:,} rows, {'all' if chosen[i] else 'none'} treated)"
                for i in np.flatnonzero((chosen == 0) | (chosen == rows))
            ]
    if exact:
        raise IdentificationError(
            f"The treatment is predicted perfectly where {listing(exact, 5)}. Those people have no comparison "
            "group, and a coefficient is infinite. Drop those rows, or merge the level with another."
        )


def _separation(spec: DesignSpec, design: Design, suspicion: Array) -> IdentificationError:
    labels = {position: label for label, position in spec.positions(design).items()}
    worst = int(suspicion[1:].argmax()) + 1
    name = labels.get(worst) or next(
        t.name for t, span in zip(spec.terms, design.slices, strict=True) if span.start <= worst < span.stop
    )
    return IdentificationError(
        f"{name} predicts the treatment perfectly in some or all rows, so its coefficient is infinite. Remove the "
        "term, or the rows that it predicts."
    )
