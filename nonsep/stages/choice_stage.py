"""Fitting the choice equation from a formula's terms, and refusing data that cannot identify it.

See docs/math/choice.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import TREATED
from nonsep.data.columns import distinct_if_few
from nonsep.data.dataset import Dataset
from nonsep.design.design import Design
from nonsep.errors import Caution, ConvergenceError, FailedCheck, IdentificationError, check_choice, listing
from nonsep.formula.spec import DesignSpec, VariablePart
from nonsep.inference.hypothesis import HypothesisTest, wald_test
from nonsep.inference.sampling import Sampling
from nonsep.inference.sandwich import Influence
from nonsep.inference.uncertainty import REPORTED, Linearized
from nonsep.solvers.choice.links import Link, ProbitMixture
from nonsep.solvers.choice.overfitting import overfitting_inflation
from nonsep.solvers.choice.parametric import ChoiceEstimate, PropensityModel, fit_parametric, separated
from nonsep.solvers.choice.single_index import fit_single_index
from nonsep.solvers.fit import PenalizedFit
from nonsep.solvers.least_squares import regress
from nonsep.stages.choice_equation import CHOICE, ChoiceEquation, extend_to_certain_choices, without_certain_choices
from nonsep.stages.collinearity import ReportedCoefficients, redundancy_notes
from nonsep.stages.instrument_strength import WEAK_INSTRUMENT_F
from nonsep.stages.one_sided import count_choices
from nonsep.thresholds import CONTINUITY_CHECK_ROWS, MAX_DISCRETE_COVARIATE_VALUES, MAX_FIXED_EFFECT_DUMMIES

# By default, the index is normalized on the first continuous covariate whose probit z statistic exceeds this.
PREFERRED_NORMALIZING_Z = 5
# A covariate whose probit z statistic is below this cannot normalize the index.
MIN_NORMALIZING_Z = 2
# A mixture component with at most this standard deviation, on the probit's scale, fits chance runs of choices.
COLLAPSED_COMPONENT_STD = 0.02


@dataclass(frozen=True, eq=False)
class ChoiceStage:
    """A fitted choice equation, with what a model needs in order to report it.

    Attributes
    ----------
    spec
        The recipe for the equation's design.
    reported
        The coefficients that the user sees.
    notes
        Notes and warnings from the fit.
    linear_on_all_rows
        Under one-sided compliance, a linear probability model that also uses the rows whose choice is certain.
        Otherwise it is None.
    """

    spec: DesignSpec
    equation: ChoiceEquation
    reported: ReportedCoefficients
    notes: tuple[str, ...]
    linear_on_all_rows: ChoiceStage | None = None

    def reported_values(self, choice: PropensityModel) -> Array:
        """Return the reported coefficients of `choice`, which is the sample's estimate or a bootstrap draw's."""
        return self.reported.values(choice.coef, choice.null)

    def coefficient_influence(self, influence: Influence) -> Linearized:
        """Return the uncertainty of the reported coefficients, from any `influence` that has the choice equation."""
        return influence.of_rows(len(self.equation.fit.choice.link.params) + self.reported.positions, CHOICE)

    def has_continuous_covariate(self, data: Dataset) -> bool:
        """Return whether the index has a continuous covariate, without which it cannot take a flexible link."""
        return bool(_continuous_columns(self.spec, data, self.reported, [term.name for term in self.spec.terms]))

    def instrument_test(self, terms: list[int], data: Dataset, sampling: Sampling) -> HypothesisTest | None:
        """Return the Wald test that the instruments, the terms with these numbers, do not move the choice.

        The test uses the parametric fit, or under one-sided compliance the linear model on all rows. It is None if
        none of the instruments' columns was kept.
        """
        if self.linear_on_all_rows:
            sources = [self.spec.terms[i].source for i in terms]
            same_terms = [i for i, term in enumerate(self.linear_on_all_rows.spec.terms) if term.source in sources]
            return self.linear_on_all_rows.instrument_test(same_terms, data, sampling)
        equation = self.equation
        directions = equation.least_squares.unpenalized(terms)
        directions[equation.design.absorbed_start :] = 0
        if not directions.size:
            return None
        parametric = replace(equation, kind=equation.parametric_kind, fit=equation.parametric, inflation=None)
        cov = parametric.influence(data, sampling).of(directions.T).cov(REPORTED)
        return wald_test("The instruments do not move the choice", equation.parametric.choice.coef @ directions, cov)


def fit_choice(
    spec: DesignSpec, data: Dataset, kind: str, single_index: bool, order: list[str], normalize: str | None = None
) -> ChoiceStage:
    """Fit a choice equation of the given `kind`, or raise an `IdentificationError` that says why it cannot be.

    A `single_index` model has no intercept, and fixes the coefficient of the covariate `normalize` at ±1. The default
    for that covariate depends on `order`, which lists the terms' labels as the user wrote them.
    """
    design = spec.design(data)
    if kind == "mixture" and design.has_absorbed:
        raise IdentificationError(
            f"choice='mixture' takes at most {MAX_FIXED_EFFECT_DUMMIES} levels of fe(). More would overfit it, by "
            "shrinking a component to a step. Use choice='klein-spady' or choice='probit'."
        )
    data = without_certain_choices(design, data)
    least_squares = regress(design, data, TREATED, "none")
    reported = ReportedCoefficients.from_fit(spec, design, least_squares)
    continuous = _continuous_columns(spec, data, reported, order) if single_index else {}
    if single_index and not continuous:
        raise IdentificationError(
            f"The choice equation has no continuous covariate (one with more than {MAX_DISCRETE_COVARIATE_VALUES} "
            "values), which a single-index model needs. Add one. Without one, MTE can use choice='probit', and "
            "ExtendedRoy can bound the non-pecuniary component with discrete_bounds()."
        )
    if kind != "linear":
        _refuse_unanimous_levels(spec, data)
    parametric = _fit_unless_separated(spec, design, data, "probit" if single_index else kind, least_squares)
    notes = (*spec.notes, *redundancy_notes(spec, design, least_squares, " from the choice equation"))
    if not single_index:
        fit = extend_to_certain_choices(parametric)
        return ChoiceStage(spec, ChoiceEquation(design, kind, None, least_squares, fit, fit), reported, notes)

    normalize = _normalizing_covariate(parametric, continuous, normalize)
    normalized_column = continuous[normalize]
    fit = fit_single_index(data, kind, parametric, normalized_column, None)
    if reported.positions[0] == 0:  # The intercept is not reported. Beside fixed effects it has no label to remove.
        reported = replace(reported, labels=reported.labels[1:], positions=reported.positions[1:])
    sign = fit.choice.coef[normalized_column]
    note = f"The choice index has no intercept, and the coefficient of {normalize} is fixed at {sign:+.0f}."
    error_inflation = None if kind == "probit" else overfitting_inflation(data, parametric, fit, normalized_column)
    equation = ChoiceEquation(design, kind, normalized_column, least_squares, parametric, fit, error_inflation)
    return ChoiceStage(spec, equation, reported, (*notes, note, *_collapsed_component_warnings(fit.choice.link)))


def weak_instrument_warnings(strength: dict[str, HypothesisTest], what: str) -> list[str]:
    """Return a warning for each treatment whose instruments are weak in the choice equation.

    `strength` holds the instruments' Wald test, by the treatment's name. `what` is a phrase for the estimate that
    relies on them, such as "the MTE curve".
    """
    return [
        FailedCheck(
            f"The instruments for {name} are weak: their F in the choice equation is {test.statistic / test.df:.2f}, "
            f"below {WEAK_INSTRUMENT_F:g}, so {what} rests mostly on functional form, and intervals may not cover. "
            "No remedy works here; repair() says what is safest to report.",
            brief="weak instruments",
        )
        for name, test in strength.items()
        if test.statistic / test.df < WEAK_INSTRUMENT_F
    ]


# Single-index models.


def _continuous_columns(
    spec: DesignSpec, data: Dataset, reported: ReportedCoefficients, order: list[str]
) -> dict[str, int]:
    """Return the position of each reported column that counts as continuous, by label, in the formula's `order`."""
    positions = dict(zip(reported.labels, reported.positions.tolist(), strict=True))
    block = data.subsample(CONTINUITY_CHECK_ROWS).block()
    continuous = {}
    # Terms that the user did not write come last.
    for term in sorted(spec.terms[1:], key=lambda term: [*order, term.source.label].index(term.source.label)):
        is_categorical = all(isinstance(part, VariablePart) and part.table is not None for part in term.parts)
        if not term.labels or is_categorical or term.term.is_sparse:
            continue
        for label, column in zip(term.labels, term.term.columns(block), strict=True):
            if label in positions and distinct_if_few(column, MAX_DISCRETE_COVARIATE_VALUES) is None:
                continuous[label] = positions[label]
    return continuous


def _normalizing_covariate(probit: ChoiceEstimate, continuous: dict[str, int], requested: str | None) -> str:
    """Return the label of the covariate whose coefficient is fixed at ±1, and check that it moves the choice.

    Unless one is `requested`, it is the first `continuous` column that is highly significant in the probit, or
    failing that the most significant.
    """
    z = {label: probit.abs_z_statistic(position) for label, position in continuous.items()}
    label = requested
    if label is None:
        most_significant = max(z, key=z.__getitem__)
        label = next((name for name in z if z[name] > PREFERRED_NORMALIZING_Z), most_significant)
    check_choice("continuous covariate to normalize", label, continuous)
    if z[label] < MIN_NORMALIZING_Z:
        raise IdentificationError(
            f"{label} has no clear effect on the choice (probit z = {z[label]:.1f}), so it cannot set the "
            "scale of the index. Add a continuous covariate that moves the choice, or normalize on one that does."
        )
    return label


def _collapsed_component_warnings(link: Link) -> list[str]:
    """Return a warning if the link is a mixture of normals in which a component has almost no variance."""
    if not isinstance(link, ProbitMixture) or link.smallest_std > COLLAPSED_COMPONENT_STD:
        return []
    return [
        Caution(
            f"A component of the mixture has shrunk to a step: its standard deviation is {link.smallest_std:.1%} of a "
            "probit's. The index is then overfitted, as happens with many covariates. Compare choice='klein-spady'.",
            brief="The mixture's choice index may be overfitted.",
        )
    ]


# Perfect prediction.


def _refuse_unanimous_levels(spec: DesignSpec, data: Dataset) -> None:
    """Raise an error if everyone makes the same choice in a level of a category, or at one value of a dummy."""
    main_effects = [term.parts[0] for term in spec.terms if len(term.parts) == 1 and not term.term.is_offset]
    variables = list(dict.fromkeys(part.variable for part in main_effects if isinstance(part, VariablePart)))
    unanimous = []
    for variable, (values, rows, treated) in count_choices(variables, data, max_values=2).items():
        levels = variable.levels or [f"{value:g}" for value in values]
        unanimous += [
            f"{variable.label} = {levels[i]} ({rows[i]:,} rows, {'all' if treated[i] else 'none'} treated)"
            for i in np.flatnonzero((rows > 0) & ((treated == 0) | (treated == rows)))
        ]
    if unanimous:
        raise IdentificationError(
            f"The treatment is predicted perfectly where {listing(unanimous, 5)}. Those people have no comparison "
            "group, and a coefficient is infinite. For a covariate, merge the level with another or drop its rows. "
            "For an instrument, which is one-sided compliance, use MTE with a probit or a logit, or its bounds()."
        )


def _fit_unless_separated(
    spec: DesignSpec, design: Design, data: Dataset, kind: str, least_squares: PenalizedFit
) -> ChoiceEstimate:
    """Fit a probit, logit or linear choice model, or raise an error that names a term which predicts it perfectly."""
    sums_of_squares = least_squares.moments.gram.diagonal()
    try:
        fit = fit_parametric(design, data, kind, least_squares)
    except ConvergenceError:
        raise _separation_error(spec, design, least_squares.coef**2 * sums_of_squares) from None
    is_infinite = separated(fit, least_squares)
    if is_infinite.any():
        raise _separation_error(spec, design, fit.choice.coef**2 * sums_of_squares * is_infinite)
    return fit


def _separation_error(spec: DesignSpec, design: Design, contributions: Array) -> IdentificationError:
    """Return the error for perfect prediction, which blames the column with the largest part in the index.

    `contributions` has each column's sum of squares times its squared coefficient. The intercept is never blamed.
    """
    labels = {position: label for label, position in spec.positions(design).items()}
    culprit = int(contributions[1:].argmax()) + 1
    name = labels.get(culprit) or next(
        term.name for term, span in zip(spec.terms, design.slices, strict=True) if span.start <= culprit < span.stop
    )
    return IdentificationError(
        f"{name} predicts the treatment perfectly in some or all rows, so its coefficient is infinite. Remove the "
        "term, or the rows that it predicts. If it is an interaction of an instrument that decides some people's "
        "choice, add that instrument alone."
    )
