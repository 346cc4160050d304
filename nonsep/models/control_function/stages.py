"""Fitting the first stages, and refusing or warning when their instruments cannot do the job."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
from scipy import special

from nonsep.errors import Caution, IdentificationError, listing
from nonsep.formula.spec import DesignSpec
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.vocabulary import Vocabulary
from nonsep.inference.sampling import Sampling
from nonsep.models.control_function.roles import Endogenous
from nonsep.models.control_function.stock_yogo import critical_values
from nonsep.models.control_function.strength import Instruments
from nonsep.models.gam.estimator import Regression
from nonsep.models.model import WEAK
from nonsep.models.points import few_values
from nonsep.smoothing.linalg import independent_columns


@dataclass(frozen=True, eq=False)
class StageSpec:
    """A first stage's recipe, and which of its terms are excluded instruments."""

    spec: DesignSpec
    excluded: tuple[int, ...]

    @classmethod
    def of(cls, vocabulary: Vocabulary, included: Sequence[ParsedTerm], excluded: Sequence[ParsedTerm]) -> StageSpec:
        spec = vocabulary.spec(included, excluded)
        controls = {term.name for term in vocabulary.spec(included).terms}
        return cls(spec, tuple(i for i, term in enumerate(spec.terms) if term.name not in controls))


@dataclass(frozen=True, eq=False)
class FirstStages:
    """Regressions by residual key, the instruments of all of them pooled, and what that says of their strength."""

    regressions: dict[str, Regression]
    pooled: Instruments
    diagnostics: pd.DataFrame
    redundant: tuple[Endogenous, ...]  # whose residuals are combinations of the others'
    notes: tuple[str, ...]


def fit_first_stages(
    endogenous: Sequence[Endogenous],
    specs: Sequence[StageSpec],
    vocabulary: Vocabulary,
    sampling: Sampling,
    method: str,
) -> FirstStages:
    def fit(regressor: Endogenous, stage: StageSpec) -> Regression:
        x = vocabulary.numbers(regressor.expr, "an endogenous regressor")
        return Regression.of(stage.spec.design(vocabulary.frame), x, sampling.weights, method)

    regressions = [fit(regressor, stage) for regressor, stage in zip(endogenous, specs, strict=True)]
    rows = {}
    for regressor, stage, regression in zip(endogenous, specs, regressions, strict=True):
        pooled = Instruments.of([regression], stage.excluded, sampling.weights)
        _check_alone(regressor, pooled, regression)
        rows[regressor.expr.label] = pooled.alone(regression, sampling)
    diagnostics, notes = pd.DataFrame.from_dict(rows, "index"), []
    if len(endogenous) > 1:
        shared, stage = regressions, specs[0]
        if len({(e.included, e.excluded) for e in endogenous}) > 1:
            included, excluded = (
                list({t.identity: t for e in endogenous for t in getattr(e, side)}.values())
                for side in ("included", "excluded")
            )
            stage = StageSpec.of(vocabulary, included, excluded)
            shared = [fit(regressor, stage) for regressor in endogenous]
            notes.append(
                "The first stages have different instruments. That is consistent only if those left out of one do "
                "not move its regressor; to use them all, write '| x1 + x2 ~ z1 + z2'."
            )
        pooled = Instruments.of(shared, stage.excluded, sampling.weights)
        _check_jointly(diagnostics, pooled)
        notes += _omitted_instruments(diagnostics, pooled)
    diagnostics["f_conditional"] = [pooled.conditional_f(j) for j in range(len(endogenous))]
    diagnostics["cragg_donald"] = pooled.cragg_donald
    for size, value in critical_values(len(endogenous), pooled.count).items():
        diagnostics[f"stock_yogo_{size}"] = value
    for name, row in diagnostics.iterrows():
        statistic = "f_effective" if row.f_effective < WEAK or len(endogenous) == 1 else "f_conditional"
        if row[statistic] < WEAK:
            notes.append(
                Caution(
                    f"The instruments for {name} are weak: the {statistic[2:]} first-stage F is {row[statistic]:.2f}, "
                    f"below {WEAK:g}. Estimates lean towards the uncorrected fit and intervals may not cover. Such "
                    "data support a linear effect at best, and not a curve."
                )
            )
    redundant = tuple(compress(endogenous, ~independent_columns(pooled.residual_products)))
    notes += [
        f"The residual of {e.expr.label} is a combination of the other residuals, so its control functions were "
        "dropped."
        for e in redundant
    ]
    keyed = {regressor.key: regression for regressor, regression in zip(endogenous, regressions, strict=True)}
    return FirstStages(keyed, pooled, diagnostics, redundant, tuple(notes))


def _check_alone(regressor: Endogenous, instruments: Instruments, regression: Regression) -> None:
    name, terms = regressor.expr.label, listing(term.label for term in regressor.excluded)
    if not instruments.count:
        raise IdentificationError(
            f"The instruments for {name} ({terms}) are constant, or spanned by the controls. Add a variable that "
            f"moves {name} once the controls are held fixed."
        )
    total = regression.fit.moments.yy
    if np.ptp(regression.y) == 0 or instruments.residual_products[0, 0] <= 1e-10 * total:
        raise IdentificationError(
            f"{name} is constant, or an exact function of its instruments and controls, so it has no residual to "
            "control for. Remove the term that repeats it."
        )
    if np.sum(instruments.effects**2) <= 1e-20 * total:
        raise IdentificationError(f"The instruments for {name} ({terms}) do not move it at all. Find ones that do.")


def _check_jointly(diagnostics: pd.DataFrame, pooled: Instruments) -> None:
    names, count = listing(diagnostics.index), len(diagnostics)
    if pooled.count < count:
        raise IdentificationError(
            f"{count} endogenous regressors ({names}) need at least {count} excluded instruments, and there "
            f"{'is' if pooled.count == 1 else 'are'} {pooled.count}. Add instruments."
        )
    exactly = not independent_columns(pooled.effects.T @ pooled.effects).all()
    if exactly or ((diagnostics["f_stat"] > WEAK).all() and pooled.underidentification_pvalue > 0.01):
        raise IdentificationError(
            f"The instruments move {names} in one direction only, so their effects cannot be told apart. Add an "
            "instrument that moves one of them relative to the others."
        )


def _omitted_instruments(diagnostics: pd.DataFrame, pooled: Instruments) -> list[str]:
    """Warn where another regressor's instruments move one whose first stage leaves them out."""
    notes: list[str] = []
    for j, (name, row) in enumerate(diagnostics.iterrows()):
        unexplained = pooled.residual_products[j, j]
        own = (unexplained + np.sum(pooled.effects[:, j] ** 2)) * (1 - row.partial_rsquared)
        extra = pooled.count - row.instruments
        if (
            extra
            and special.fdtrc(extra, pooled.df, max(own - unexplained, 0) / extra / (unexplained / pooled.df)) < 0.01
        ):
            notes.append(
                Caution(
                    f"Instruments left out of the first stage of {name} do move it, which biases the fit. Add them."
                )
            )
    return notes


def check_support(regressor: Endogenous, spec: DesignSpec, outcome: Regression, vocabulary: Vocabulary) -> list[str]:
    """What the instruments cannot deliver: an error where nothing is identified, and otherwise warnings."""
    name, fit, notes = regressor.expr.label, outcome.fit, []
    controls = [term for term in spec.terms if regressor.key in term.inputs]
    for term in (spec.terms[index] for index in fit.free.owner[~fit.kept]):
        if term in controls and not term.source.factors:
            raise IdentificationError(
                f"{term.name} is collinear with the other terms, so the effect of {name} is not identified. The "
                "instruments take too few values for this model: use cf(v, degree=1), or fewer terms."
            )
    linear = len(controls) <= 1 and all(len(term.labels) == 1 for term in controls)
    if not linear and few_values(outcome.stages[regressor.key].y, 2) is not None:
        notes.append(
            f"{name} is binary, so its residual cannot be independent of the instruments. Only cf(v, degree=1), "
            "which is two-stage least squares, is justified. For effects that differ between people, use MTE."
        )
    columns = frozenset().union(*(vocabulary.inputs(term) for term in regressor.excluded))
    own = [term for term in spec.terms if term.inputs and term.inputs <= regressor.columns]
    curved = sum(len(term.labels) for term in own) > 1 or any(
        term.is_spline and term.basis.inputs & regressor.columns for term in spec.terms
    )
    if curved and len(columns) == 1 and few_values(vocabulary.frame.columns[min(columns)].codes, 2) is not None:
        notes.append(
            f"The only instrument for {name}, {min(columns)}, is binary. It identifies an average effect, not a "
            f"curve: the shape in {name} rests on the additive form of the model. Enter {name} linearly for "
            "what the instrument alone supports."
        )
    return [Caution(note) for note in notes]
