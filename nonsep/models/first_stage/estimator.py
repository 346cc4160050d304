"""Fitting the first stages, and checking that their instruments identify the model.

See docs/math/control-functions.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress

import numpy as np
import pandas as pd
from scipy import special

from nonsep._typing import Array
from nonsep.data.block import Block, PerRow
from nonsep.data.columns import distinct_if_few, is_constant
from nonsep.data.dataset import Dataset
from nonsep.data.frame import Frame
from nonsep.design.design import Design
from nonsep.errors import Caution, DataError, FailedCheck, IdentificationError, Note, listing
from nonsep.formula.spec import DesignSpec
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.variables import Variable
from nonsep.formula.vocabulary import Vocabulary
from nonsep.inference.sampling import Sampling
from nonsep.models.first_stage.endogenous import Endogenous
from nonsep.models.first_stage.strength import Strength
from nonsep.solvers.families import Binomial
from nonsep.solvers.linalg import independent_columns
from nonsep.stages.basis_growth import BasisSizes, BasisTest, basis_tests
from nonsep.stages.covariate_index import CovariateIndex
from nonsep.stages.earlier import EarlierStage
from nonsep.stages.glm import fit_regression
from nonsep.stages.instrument_strength import WEAK_INSTRUMENT_F, OrthonormalInstruments
from nonsep.stages.regression import Regression
from nonsep.stages.residual_scale import ResidualSize, ScaleStage
from nonsep.stages.score_tests import NullModel
from nonsep.stages.stock_yogo import stock_yogo_critical_values
from nonsep.tolerances import RANK_TOLERANCE

# Rows are sorted by knot interval only up to this many. Beyond it, sorting costs more than so narrow a fit saves.
MAX_ROWS_TO_SORT_FIRST_STAGE = 100_000
# The significance level of the tests for underidentification and for omitted instruments.
IDENTIFICATION_TEST_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class FirstStageSpec:
    """A first stage's terms `spec`, and the positions among them of the `excluded` instruments."""

    spec: DesignSpec
    excluded: tuple[int, ...]

    @classmethod
    def of(
        cls, vocabulary: Vocabulary, included: Sequence[ParsedTerm], excluded: Sequence[ParsedTerm], sizes: BasisSizes
    ) -> FirstStageSpec:
        """Build a first stage from its `included` controls and `excluded` instruments, with these basis sizes."""
        spec = vocabulary.spec(included, excluded, sizes=sizes)
        controls = {term.name for term in vocabulary.spec(included).terms}
        return cls(spec, tuple(i for i, term in enumerate(spec.terms) if term.name not in controls))


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The regression of one endogenous regressor on its instruments and controls.

    Attributes
    ----------
    regressor, variable
        The regressor as the formula describes it, and as it is bound to the sample.
    spec, regression
        The stage's terms, and their least-squares fit.
    excluded
        The positions of the excluded instruments among the terms.
    scale
        The model of the residual's standard deviation, under ``first_stage="scaled"``.
    probit
        A probit on the same terms, under ``first_stage="probit"``.
    """

    regressor: Endogenous
    variable: Variable
    spec: DesignSpec
    regression: Regression
    excluded: tuple[int, ...]
    scale: ScaleStage | None = None
    probit: Regression | None = None

    @property
    def key(self) -> str:
        """Return the key of the least-squares residual in the data."""
        return self.regressor.key

    @property
    def design(self) -> Design:
        """Return the design of the stage's regression."""
        return self.regression.design

    @property
    def control_key(self) -> str:
        """Return the key in the data of the control variable that ``cf()`` takes.

        That is the residual, or the residual over its fitted standard deviation, or the probit's generalized residual.
        """
        return f"{self.key} control" if self.scale or self.probit else self.key

    @property
    def reported_regression(self) -> tuple[str, Regression]:
        """Return the regression that users see as the first stage, the probit if any, after its key in draws."""
        return (self.control_key, self.probit) if self.probit else (self.key, self.regression)

    @property
    def equation(self) -> NullModel:
        """Return the probit, if any, or else the regression, in the form that score tests take.

        The regression's residual is read from the data, which already hold it.
        """
        return self.probit.null_model if self.probit else replace(self.regression.null_model, residual=self.key)

    @property
    def earlier_stages(self) -> dict[str, EarlierStage]:
        """Return the fits that generate the residual and the control variable, by their keys in the data."""
        if self.probit:
            return {self.control_key: self.probit}
        return {self.key: self.regression, self.control_key: self.scale or self.regression}

    @cached_property
    def covariate_index(self) -> CovariateIndex:
        """Return the part of the stage's fitted value that the controls alone predict."""
        fit = self.regression.fit
        return CovariateIndex.from_first_stage(self.spec, self.design, fit, fit.coef, self.excluded)

    def instrumented(self, block: Block) -> Array:
        """Return the instruments' part of the fitted value in each row of a block, net of the controls."""
        return np.asarray(block[self.regression.outcome] - block[self.key] - self.covariate_index(block))

    def arrays(self, frame: Frame) -> dict[PerRow, Array]:
        """Return the arrays that the stage's regression reads, for the rows of `frame`."""
        return _arrays(self.variable, self.spec, frame)


@dataclass(frozen=True, eq=False)
class FirstStages:
    """All of a model's fitted first stages, with the strength of their instruments.

    Attributes
    ----------
    stages
        A first stage for each endogenous regressor.
    data
        The sample, with each stage's arrays, residual and control variable.
    pooled
        The instruments of all the stages together, net of the controls.
    strength
        The first-stage statistics of each regressor.
    redundant
        The regressors whose residuals are linear combinations of the others'.
    notes
        Notes and warnings for the summary, other than those on weak instruments.
    critical_values
        Montiel Olea and Pflueger's critical value for each regressor's effective F.
    sizes
        The basis sizes of any smooths that were enlarged.
    """

    stages: tuple[FirstStage, ...]
    data: Dataset
    pooled: OrthonormalInstruments
    strength: Strength
    redundant: tuple[Endogenous, ...]
    notes: tuple[str, ...]
    critical_values: dict[str, float]
    sizes: BasisSizes

    @cached_property
    def distinct_controls(self) -> dict[str, Array]:
        """Return the sorted distinct values of each control variable, by its key, for placing knots."""
        return {stage.control_key: self.data.distinct_values(stage.control_key) for stage in self.stages}

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """Return the first-stage statistics as a frame, with a row for each regressor."""
        return pd.DataFrame.from_dict(dict(self.strength), "index")

    def lowest_f(self, name: str) -> float:
        """Return a regressor's effective F, or with several regressors its conditional F if that is lower."""
        row = self.strength[name]
        return float(np.fmin(row["f_effective"], row["f_conditional"] if len(self.stages) > 1 else np.nan))

    @property
    def is_weak(self) -> bool:
        """Return whether some regressor's first-stage F is below its critical value."""
        return any(self.lowest_f(name) < critical for name, critical in self.critical_values.items())

    def weak_instrument_notes(self, advice: str = "") -> list[str]:
        """Return a warning, ending in `advice`, for each regressor whose instruments are plainly weak."""
        notes: list[str] = []
        for name, row in self.strength.items():
            kind = "effective" if row["f_effective"] < WEAK_INSTRUMENT_F or len(self.stages) == 1 else "conditional"
            if (f := row[f"f_{kind}"]) < WEAK_INSTRUMENT_F:
                text = (
                    f"The instruments for {name} are weak: the {kind} first-stage F is {f:.2f}, below "
                    f"{WEAK_INSTRUMENT_F:g}, so estimates are biased towards the uncorrected fit, and intervals may "
                    f"not cover. {advice}"
                )
                notes.append(FailedCheck(text.strip(), brief="weak instruments"))
        return notes

    @cached_property
    def basis_tests(self) -> list[BasisTest]:
        """Test the basis size of every stage's smooths. A smooth that one stage needs larger grows in all."""
        return [
            test
            for stage in self.stages
            for test in basis_tests(
                dict(enumerate(stage.spec.terms)), stage.equation, stage.reported_regression[1].fit, self.data
            )
        ]


def fit_first_stages(
    endogenous: Sequence[Endogenous],
    vocabulary: Vocabulary,
    sampling: Sampling,
    method: str,
    kind: str,
    sizes: BasisSizes,
) -> FirstStages:
    """Fit a first stage for each endogenous regressor, and measure the strength of the instruments.

    `method` is the criterion that chooses smoothing parameters. `kind` is the option ``first_stage=``: "scaled" and
    "probit" add a second fit to each least-squares regression. An `IdentificationError` is raised if the instruments
    cannot identify the regressors' effects.
    """
    specs = [FirstStageSpec.of(vocabulary, regressor.included, regressor.excluded, sizes) for regressor in endogenous]
    data = sampling.dataset()
    stages = []
    for regressor, spec in zip(endogenous, specs, strict=True):
        stage, data = _fit_least_squares(regressor, spec, vocabulary, data, method)
        stages.append(stage)

    strength = {}
    for stage in stages:
        instruments = OrthonormalInstruments.from_first_stages([stage.regression], stage.excluded, data)
        _check_identified_alone(stage, instruments, data)
        strength[stage.regressor.expr.label] = instruments.strength_statistics(stage.regression, data, sampling)
    critical = {name: statistics.pop("critical") for name, statistics in strength.items()}

    for i, stage in enumerate(stages):
        if kind == "scaled":
            stages[i], data = _add_scale(stage, data, method)
        elif kind == "probit":
            stages[i], data = _add_probit(stage, data, method)

    notes: list[str] = []
    if len(stages) > 1:
        regressions = [stage.regression for stage in stages]
        spec = specs[0]
        if len({(regressor.included, regressor.excluded) for regressor in endogenous}) > 1:
            # The joint statistics need one design, so each regressor is regressed again on all the stages' terms.
            spec = _pooled_spec(endogenous, vocabulary, sizes)
            data = vocabulary.add_arrays(data, spec.spec)
            regressions = [Regression.of(spec.spec.design(data), data, each.outcome, method) for each in regressions]
            notes.append(
                Note(
                    "The first stages have different instruments. That is consistent only if those left out of one do "
                    "not move its regressor; to use them all, write '| x1 + x2 ~ z1 + z2'.",
                    brief="The first stages have different instruments.",
                )
            )
        instruments = OrthonormalInstruments.from_first_stages(regressions, spec.excluded, data)
        _check_identified_jointly(strength, instruments)
        notes += _omitted_instrument_notes(strength, instruments)

    _add_joint_statistics(strength, len(stages), instruments)
    redundant = tuple(compress(endogenous, ~independent_columns(instruments.residual_products)))
    notes += [
        f"The residual of {regressor.expr.label} is a combination of the other residuals, so its control functions "
        "were dropped."
        for regressor in redundant
    ]
    return FirstStages(tuple(stages), data, instruments, strength, redundant, tuple(notes), critical, sizes)


def _fit_least_squares(
    regressor: Endogenous, spec: FirstStageSpec, vocabulary: Vocabulary, data: Dataset, method: str
) -> tuple[FirstStage, Dataset]:
    """Regress one endogenous regressor on its stage's terms. Return the stage, and the data with its residual."""
    variable = vocabulary.variables[regressor.expr]
    data = data.assign_from_frame(partial(_arrays, variable, spec.spec), vocabulary.frame)
    design = spec.spec.design(data)
    if data.n <= MAX_ROWS_TO_SORT_FIRST_STAGE:
        data = design.arrange_rows(data)
    regression = Regression.of(design, data, variable.number_key, method)
    stage = FirstStage(regressor, variable, spec.spec, regression, spec.excluded)
    return stage, data.derive(regressor.key, regression.residual)


def _add_scale(stage: FirstStage, data: Dataset, method: str) -> tuple[FirstStage, Dataset]:
    """Model the standard deviation of a stage's residual. Return the stage, and the data with the scaled residual."""
    design = Design.centred((term for term in stage.design.terms if not term.is_absorbed), data)
    scale = ScaleStage.estimate(design, data, ResidualSize.from_residual(stage.key, data), method)
    stage = replace(stage, scale=scale)
    return stage, data.derive(stage.control_key, scale.generated_variable(scale.solution))


def _add_probit(stage: FirstStage, data: Dataset, method: str) -> tuple[FirstStage, Dataset]:
    """Fit a probit on a stage's terms. Return the stage, and the data with the probit's generalized residual."""
    if not np.isin(data.preview.collect(stage.regression.outcome), (0, 1)).all():
        raise DataError(f"first_stage='probit' needs {stage.regressor.expr.label} to be 0 or 1.")
    try:
        probit = fit_regression(Binomial("probit"), stage.design, data, stage.regression.outcome, method)
    except IdentificationError as error:
        raise IdentificationError(
            f"In the first stage, whose outcome is {stage.regressor.expr.label}: {error} If the term is an "
            "instrument, compliance is one-sided: use IV, MTE or its bounds() instead."
        ) from None
    stage = replace(stage, probit=probit)
    return stage, data.derive(stage.control_key, probit.generated_variable(probit.solution))


def _add_joint_statistics(strength: dict[str, dict[str, float]], n_stages: int, pooled: OrthonormalInstruments) -> None:
    """Add the conditional F, the Cragg-Donald statistic and its critical values to each regressor's statistics."""
    stock_yogo = {
        f"stock_yogo_{size}": value for size, value in stock_yogo_critical_values(n_stages, pooled.count).items()
    }
    for j, statistics in enumerate(strength.values()):
        statistics.update(f_conditional=pooled.conditional_f(j), cragg_donald=pooled.cragg_donald, **stock_yogo)


def _arrays(variable: Variable, spec: DesignSpec, frame: Frame) -> dict[PerRow, Array]:
    """Return the arrays of a first stage's outcome `variable` and of its terms, for the rows of `frame`."""
    return {variable.number_key: variable.numbers(frame, "an endogenous regressor"), **spec.arrays(frame)}


def _pooled_spec(endogenous: Sequence[Endogenous], vocabulary: Vocabulary, sizes: BasisSizes) -> FirstStageSpec:
    """Return the terms of a first stage that has every regressor's controls and instruments."""
    included = {term.identity: term for regressor in endogenous for term in regressor.included}
    excluded = {term.identity: term for regressor in endogenous for term in regressor.excluded}
    return FirstStageSpec.of(vocabulary, list(included.values()), list(excluded.values()), sizes)


def _check_identified_alone(stage: FirstStage, instruments: OrthonormalInstruments, data: Dataset) -> None:
    """Raise an error if a stage has no usable instrument, no residual, or instruments with exactly no effect."""
    regressor, regression = stage.regressor, stage.regression
    name = regressor.expr.label
    terms = listing(term.label for term in regressor.excluded)
    if not instruments.count:
        raise IdentificationError(
            f"The instruments for {name} ({terms}) are constant, or spanned by the controls. Add a variable that "
            f"moves {name} once the controls are held fixed."
        )
    total_squares = regression.fit.moments.yy
    if (
        is_constant(data.preview.collect(regression.outcome))
        or instruments.residual_products[0, 0] <= RANK_TOLERANCE * total_squares
    ):
        raise IdentificationError(
            f"{name} is constant, or an exact function of its instruments and controls, so it has no residual to "
            "control for. Remove the term that repeats it."
        )
    if np.sum(instruments.effects**2) <= RANK_TOLERANCE**2 * total_squares:
        raise IdentificationError(f"The instruments for {name} ({terms}) do not move it at all. Find ones that do.")


def _check_identified_jointly(strength: Strength, pooled: OrthonormalInstruments) -> None:
    """Raise an error if the instruments fail the order or the rank condition for several regressors.

    The rank condition fails if their effects are exactly collinear, or if they are strong for each regressor and yet
    a test cannot reject underidentification.
    """
    names = listing(strength)
    count = len(strength)
    if pooled.count < count:
        raise IdentificationError(
            f"{count} endogenous regressors ({names}) need at least {count} excluded instruments, and there "
            f"{'is' if pooled.count == 1 else 'are'} {pooled.count}. Add instruments."
        )
    is_collinear = not independent_columns(pooled.effects.T @ pooled.effects).all()
    is_each_strong = all(row["f_stat"] > WEAK_INSTRUMENT_F for row in strength.values())
    if is_collinear or (is_each_strong and pooled.underidentification_pvalue > IDENTIFICATION_TEST_LEVEL):
        raise IdentificationError(
            f"The instruments move {names} in one direction only, so their effects cannot be told apart. Add an "
            "instrument that moves one of them relative to the others."
        )


def _omitted_instrument_notes(strength: Strength, pooled: OrthonormalInstruments) -> list[str]:
    """Return a warning for each regressor that is moved by instruments which only other first stages have."""
    notes: list[str] = []
    for j, (name, row) in enumerate(strength.items()):
        n_omitted = pooled.count - row["instruments"]
        if not n_omitted:
            continue
        # The F test compares the residual sums of squares with all the instruments and with the stage's alone.
        unrestricted = pooled.residual_products[j, j]
        restricted = (unrestricted + np.sum(pooled.effects[:, j] ** 2)) * (1 - row["partial_rsquared"])
        f = max(restricted - unrestricted, 0) / n_omitted / (unrestricted / pooled.df)
        if special.fdtrc(n_omitted, pooled.df, f) < IDENTIFICATION_TEST_LEVEL:
            notes.append(
                Caution(
                    f"Instruments left out of the first stage of {name} do move it, which biases the fit. Add them.",
                    brief=f"The first stage of {name} omits relevant instruments.",
                )
            )
    return notes


def check_support(stage: FirstStage, spec: DesignSpec, outcome: Regression, vocabulary: Vocabulary) -> list[str]:
    """Check that a stage's instruments vary enough for the control-function equation `outcome`, with terms `spec`.

    Raise an error if a control function is collinear with the other terms. Return warnings if a binary regressor has a
    nonlinear control function, or if a curve rests on a single binary instrument.
    """
    regressor = stage.regressor
    name = regressor.expr.label
    notes: list[str] = []
    controls = [term for term in spec.terms if stage.control_key in term.inputs]
    for term in (spec.terms[index] for index in outcome.fit.dropped_by_term):
        if term in controls and not term.source.factors:
            raise IdentificationError(
                f"{term.name} is collinear with the other terms, so the effect of {name} is not identified. The "
                "instruments take too few values for this model: use cf(v, degree=1), or fewer terms."
            )
    has_linear_control = len(controls) <= 1 and all(len(term.labels) == 1 for term in controls)
    if (
        not has_linear_control
        and not stage.probit
        and distinct_if_few(vocabulary.numbers(regressor.expr, "an endogenous regressor"), 2) is not None
    ):
        notes.append(
            Caution(
                f"{name} is binary, so its residual cannot be independent of the instruments. Only cf(v, degree=1), "
                "which is two-stage least squares, is justified. Or use first_stage='probit', or MTE.",
                brief=f"{name} is binary, so its residual cannot be independent of the instruments.",
            )
        )
    columns = vocabulary.inputs(*regressor.excluded)
    if (
        _is_nonlinear_in(regressor, spec)
        and len(columns) == 1
        and distinct_if_few(vocabulary.frame.preview.columns[min(columns)].codes, 2) is not None
    ):
        notes.append(
            Caution(
                f"The only instrument for {name}, {min(columns)}, is binary. It identifies an average effect, not a "
                f"curve: the shape in {name} rests on the additive form of the model. Enter {name} linearly for "
                "what the instrument alone supports.",
                brief=f"The only instrument for {name} is binary, so the curve rests on functional form.",
            )
        )
    return notes


def _is_nonlinear_in(regressor: Endogenous, spec: DesignSpec) -> bool:
    """Return whether an equation has a spline in the regressor, or several columns that depend on it alone."""
    terms = [term for term in spec.terms if term.inputs and term.inputs <= regressor.columns]
    return sum(len(term.labels) for term in terms) > 1 or any(
        basis.inputs & regressor.columns for term in spec.terms if term.is_spline for basis in term.margins
    )
