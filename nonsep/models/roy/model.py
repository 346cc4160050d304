"""The extended Roy model: reading its formula, checking its identification, and running its estimators."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from nonsep._typing import Array
from nonsep.data.columns import distinct_if_few
from nonsep.data.dataset import Dataset
from nonsep.design.design import Design
from nonsep.errors import (
    Caution,
    FormulaError,
    IdentificationError,
    NonsepError,
    check_between,
    check_choice,
    check_flag,
    check_integer,
    listing,
    warn_of_cautions,
)
from nonsep.formula.terms import ParsedTerm
from nonsep.inference.bootstrap import make_plan
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.resampling import Resampler
from nonsep.inference.sampling import Sampling
from nonsep.models.base.points import regressor_columns
from nonsep.models.base.remedies import Remedy
from nonsep.models.choice.model import REGRESSION_SPLINE_SIZE, BinaryTreatmentModel
from nonsep.models.roy import discrete_bounds
from nonsep.models.roy.coefficients import RoyCoefficients
from nonsep.models.roy.effects import ALPHA_NOT_NEGATIVE
from nonsep.models.roy.estimator import RoySpecification, ThreeStages
from nonsep.models.roy.fit import RoyFit
from nonsep.models.roy.results import ExtendedRoyResults
from nonsep.report.exportable import TableFrame
from nonsep.stages.choice_stage import ChoiceStage, fit_choice, weak_instrument_warnings
from nonsep.thresholds import MAX_DISCRETE_COVARIATE_VALUES
from nonsep.tolerances import TINY

# By default a spline has this many times n^(1/5) knots.
KNOTS_PER_FIFTH_ROOT = 1.3

# That default never exceeds this number of knots.
MAX_DEFAULT_KNOTS = 10


class _RoyOptions(NamedTuple):
    """The checked arguments of `ExtendedRoy.fit` that define the estimator, kept for refitting with a remedy."""

    choice: str
    exclude: str | None
    normalize: str | None
    order: int | None
    bandwidth: float | None
    trim: float


class ExtendedRoy(BinaryTreatmentModel):
    """A Roy model with a non-pecuniary component and uncertain earnings (D'Haultfoeuille and Maurel 2010).

    Earnings are Y_k = X′β_k + ε_k, and D = 1{X′(β₁ − β₀) + η > G(X)}. η is the unobserved gain that people
    foresee, and G(X) = δ + X′γ is the non-pecuniary cost of sector 1, in the units of earnings.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + sector0(w0) + sector1(w1) | d ~ 1"``. Terms after the bar enter G alone, and ``s()`` is
        an unpenalized spline. Each sector's earnings must leave out some variable that moves the choice. The formula
        is evaluated as Python code.
    data : DataFrame or dict of arrays
        A pandas frame, or any that narwhals reads, such as polars or Arrow.
    subset : array_like, optional
        The rows to use, as for `GAM`.
    weights : str or array_like, optional
        Sampling weights.
    cluster : str or array_like, optional
        The clusters of standard errors and of the bootstrap.
    missing : {"drop", "raise"}
        What to do with rows that lack a value.
    singletons : {"drop"}
        A choice equation cannot use a row that is alone in a level of ``fe()``.

    Examples
    --------
    >>> import nonsep as ns
    >>> sim = ns.datasets.extended_roy(2000, seed=0)
    >>> res = ns.ExtendedRoy("y ~ sector1(x1) + sector0(x2) + x3 | d ~ 1", sim.data).fit()
    >>> list(res.equation("nonpecuniary").index)
    ['Intercept', 'x3', 'x1', 'x2']
    """

    _stays_on_partitions = False
    _allowed_roles: ClassVar[tuple[str, ...]] = ("sector0", "sector1")

    def fit(
        self,
        *,
        choice: Literal["klein-spady", "mixture", "probit"] = "klein-spady",
        exclude: str | None = None,
        normalize: str | None = None,
        order: int | None = None,
        bandwidth: float | None = None,
        trim: float | None = None,
        checks: bool = True,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ExtendedRoyResults:
        """Fit the index, then each sector's earnings, then the non-pecuniary component.

        Parameters
        ----------
        choice : {"klein-spady", "mixture", "probit"}
            The estimator of the index. The first two leave the distribution of η free.
        exclude : str, optional
            A column of earnings whose coefficient in G is zero. That makes G much more precise.
        normalize : str, optional
            The continuous covariate whose coefficient in the index is ±1. By default the first in the formula
            that clearly moves the choice.
        order : int, optional
            The order of the polynomial that corrects earnings for selection. By default cross-validation chooses it
            for each sector, from 2 to 8.
        bandwidth : float, optional
            The bandwidth of the third stage's quartic kernel, in the units of the index U. The default is
            0.5·sd(U)·n^(−1/7).
        trim : float, optional
            The share of rows at each end of the index to leave out of the third stage's moments.
        checks, cov_type, cov_kwds, use_t
            As for `GAM.fit`. ``cov_kwds={"overfitting": False}`` gives a flexible index the errors of the efficiency
            bound, which are too small.

        Returns
        -------
        ExtendedRoyResults
        """
        check_choice("choice", choice, ("klein-spady", "mixture", "probit"))
        order = None if order is None else check_integer("order", order, 1, 12)
        bandwidth = None if bandwidth is None else check_between("bandwidth", bandwidth, 0, np.inf)
        trim = check_between("trim", trim, 0, 0.4) if trim else 0.0
        sampling, notes = self._sampling(cov_type, cov_kwds, use_t, single_index=choice != "probit")
        self._require_exclusions()
        options = _RoyOptions(choice, exclude, normalize, order, bandwidth, trim)
        fit = self._estimate(options, sampling, notes)
        return ExtendedRoyResults._from_fit(self, fit, checks)

    def _estimate_under(self, options: _RoyOptions, sampling: Sampling, remedy: Remedy) -> RoyFit:
        """Refit the model on the same sample, with the terms or the choice model that a check's remedy asks for."""
        return self._with_remedy(remedy)._estimate(options._replace(**remedy.options), sampling, [])

    def _estimate(self, options: _RoyOptions, sampling: Sampling, notes: list[str]) -> RoyFit:
        """Fit the three stages. The notes and warnings that arise are added to `notes`, which the fit then holds."""
        choice, exclude, normalize, order, bandwidth, trim = options
        data = self._dataset(sampling, self._spec)
        stage = self._fit_index(data, choice, single_index=True, normalize=normalize)
        strength = self._strength_tests(stage, data, sampling)
        excluded = self._excluded_column(exclude, stage)
        specification = RoySpecification(stage.equation, self._sector_terms, excluded, order, bandwidth, trim)
        stages = ThreeStages.estimate(specification, data, stage.equation.fit.choice)
        self._require_same_columns(stage, stages)
        notes += [*stage.notes, *weak_instrument_warnings(strength, "the correction for selection")]
        if exclude is not None:
            notes.append(f"The coefficient of {exclude} in the non-pecuniary component is fixed at zero.")
            notes += self._partial_exclusion_warnings(exclude)
        if stages.parameters.alpha >= 0:
            notes.append(ALPHA_NOT_NEGATIVE)
        return RoyFit(
            vocabulary=self._vocabulary,
            outcome_name=self._parsed.outcome.label,
            sampling=sampling,
            data=data,
            notes=tuple(notes),
            formula=self._parsed,
            instruments=self._instruments,
            treatment=self._treatment_variable,
            stage=stage,
            strength=strength,
            stages=stages,
            reported=RoyCoefficients.from_stages(stage.reported, stages),
            with_remedy=partial(self._estimate_under, options, sampling),
        )

    def discrete_bounds(
        self,
        beta0: Mapping[str, float] | None = None,
        beta1: Mapping[str, float] | None = None,
        *,
        additive: bool = False,
        interval: Literal["chords", "percentile"] = "chords",
        tolerance: float = 0.0,
        alpha: float = 0.05,
        reps: int = 499,
        seed: int | None = 0,
        n_jobs: int | None = None,
    ) -> TableFrame:
        """Return bounds on G in each cell, for when every covariate is discrete and `fit` cannot be used.

        Parameters
        ----------
        beta0, beta1 : dict or pandas.Series, optional
            Each sector's earnings coefficients, by column label. By default a probit and Heckman's two steps
            estimate them, which assumes normal errors.
        additive : bool
            Also assume that G has the formula's terms and no others, which links the cells.
        interval : {"chords", "percentile"}
            Compare each cell with all the others, or take percentiles of its bounds, which use two neighbours alone.
        tolerance : float
            Merge neighbouring cells whose shares treated differ by no more than this.
        alpha, reps, seed, n_jobs
            The level and the options of the bootstrap behind the intervals.

        Returns
        -------
        TableFrame
            A row for each cell, by falling `share_treated`: `lower`, `upper`, `ci_lower`, `ci_upper`, `nobs`, and
            whether the bounds `crossed`. Unless G is `additive`, the first cell has no lower bound, and the
            last no upper one.
        """
        frame = self._sample.frame
        sampling, _ = self._sampling(None, None, None)
        if any(term.smooth for term in self._parsed.all_terms):
            raise NonsepError("discrete_bounds takes no s(). Write C() for a variable with few values.")
        if self._parsed.fixed_effects or sampling.is_multiway:
            raise NonsepError(
                "discrete_bounds takes neither fe() nor several ways to cluster. Write C(g), and cluster one way."
            )
        cell, labels = discrete_bounds.find_cells(frame, regressor_columns(self._spec, frame))
        data = self._dataset(sampling, self._spec).assign({discrete_bounds.CELL: cell})
        design = self._spec.design(data)
        if (beta0 is None) != (beta1 is None):
            raise NonsepError("Give both beta0 and beta1, or neither.")
        betas: list[Array] | discrete_bounds.TwoStepEarnings
        if beta0 is None:
            self._require_exclusions()
            stage = self._fit_index(data, "probit", single_index=False, normalize=None)
            warn_of_cautions(
                weak_instrument_warnings(self._strength_tests(stage, data, sampling), "the correction for selection")
            )
            betas = discrete_bounds.TwoStepEarnings(stage.equation, self._sector_terms)
        else:
            betas = [self._given_beta(k, beta, design) for k, beta in enumerate((beta0, beta1))]
        tolerance = check_between("tolerance", tolerance, -TINY, 1)
        estimator = discrete_bounds.CellEstimator(design, len(labels), betas, tolerance)
        resampler = Resampler(make_plan(reps, "pairs", seed, ["pairs"]), sampling.weights, sampling.clusters)
        check_choice("interval", interval, ("chords", "percentile"))
        options = discrete_bounds.CellIntervalOptions(
            check_between("alpha", alpha, 0, 1), check_flag("additive", additive), interval
        )
        return discrete_bounds.bounds_table(estimator, data, labels, resampler, options, n_jobs)

    def _given_beta(self, sector: int, given: Any, design: Design) -> Array:
        """Return the earnings coefficients that the user gave for a sector, as a vector on the design's columns."""
        positions = self._spec.positions(design)
        labels = [label for i in self._sector_terms[sector] for label in self._spec.terms[i].labels]
        in_earnings = {label: positions[label] for label in labels}
        return discrete_bounds.read_beta(given, f"beta{sector}", in_earnings, design.width)

    def _prepare(self) -> None:
        """Build the one list of terms that all four equations share, and find those in each sector's earnings."""
        super()._prepare()
        self._vocabulary = self._vocabulary.with_dummies_if_few_levels().uncentred()
        self._refuse_smoothing_parameters(self._parsed.all_terms, "splines in ExtendedRoy are unpenalized")
        knots = int(np.clip(KNOTS_PER_FIFTH_ROOT * self._sample.n**0.2, REGRESSION_SPLINE_SIZE, MAX_DEFAULT_KNOTS))
        shared = [term for term in self._parsed.terms if not term.roles]
        sector_specific = [term for term in self._parsed.terms if term.roles]
        in_cost_alone = [*self._instruments, *self._normalizing_term()]
        self._spec = self._vocabulary.spec(shared, sector_specific, in_cost_alone, regression_spline_size=knots)
        self._sector_terms = (self._earnings_terms(0), self._earnings_terms(1))
        # A sector must have as many columns here as its formula would have alone, or the other sector took some.
        for k, positions in enumerate(self._sector_terms):
            specific = [term for term in sector_specific if f"sector{k}" in term.roles]
            alone = self._vocabulary.spec(shared, specific, regression_spline_size=knots)
            width_alone = sum(len(term.labels) for term in alone.terms[1:])
            if width_alone > sum(len(self._spec.terms[i].labels) for i in positions):
                raise FormulaError(
                    "The two sectors' own terms overlap. Put what they share, such as a main effect, outside "
                    "sector0() and sector1()."
                )

    def _earnings_terms(self, sector: int) -> list[int]:
        """Return the positions of a sector's earnings terms: all before the bar, but for the other sector's."""
        before_bar = (*self._parsed.terms, *self._parsed.fixed_effects)
        other_sector = f"sector{1 - sector}"
        return [
            i
            for i, term in enumerate(self._spec.terms)
            if term.source in before_bar and other_sector not in term.source.roles
        ]

    def _normalizing_term(self) -> list[ParsedTerm]:
        """Return a list with a linear term to add to the index if it needs one for its scale, or else an empty list.

        The index is normalized by a continuous variable's slope. If every such variable is in a spline, the linear
        part of one spline becomes a term of its own.
        """
        terms, frame = self._parsed.all_terms, self._sample.frame
        linear = [self._vocabulary.variables[factor] for term in terms if not term.smooth for factor in term.factors]
        for variable in linear:
            if (
                variable.levels is None
                and distinct_if_few(variable.values(frame)[0], MAX_DISCRETE_COVARIATE_VALUES) is None
            ):
                return []
        # A spline after the bar is preferred, since that leaves the splines in earnings whole.
        return [ParsedTerm((term.smooth.argument,)) for term in (*self._instruments, *terms) if term.smooth][:1]

    def _require_exclusions(self) -> None:
        """Raise an error unless each sector's earnings leave out some variable of the choice equation."""
        for k, positions in enumerate(self._sector_terms):
            in_earnings = frozenset().union(*(self._spec.terms[i].inputs for i in positions))
            if not self._spec.inputs - in_earnings:
                raise IdentificationError(_no_exclusion_message(k, self._treatment.label))

    def _fit_index(self, data: Dataset, kind: str, single_index: bool, normalize: str | None) -> ChoiceStage:
        """Fit the first stage, a choice model of this `kind`. A `single_index` has one coefficient normalized to ±1."""
        written_order = [term.label for term in self._parsed.all_terms]
        return fit_choice(self._spec, data, kind, single_index, written_order, normalize)

    def _strength_tests(self, stage: ChoiceStage, data: Dataset, sampling: Sampling) -> dict[str, HypothesisTest]:
        """Return, for each sector, the Wald test that the terms left out of its earnings do not move the choice.

        A term does not count as left out if the sector's earnings have splines in all of its variables.
        """
        terms = self._spec.terms
        tests = {}
        for k, positions in enumerate(self._sector_terms):
            in_splines = frozenset().union(*(terms[i].inputs for i in positions if terms[i].smooth))
            left_out = [i for i in range(1, len(terms)) if i not in positions and not terms[i].inputs <= in_splines]
            test = stage.instrument_test(left_out, data, sampling)
            if not test:
                raise IdentificationError(
                    f"The variables that sector {k} leaves out are constant, or spanned by its covariates. "
                    f"{_no_exclusion_message(k, self._treatment.label)}"
                )
            tests[f"sector{k}"] = test
        return tests

    def _excluded_column(self, exclude: str | None, stage: ChoiceStage) -> int | None:
        """Return the position of the column that ``exclude=`` names, after checking that it can identify α."""
        if exclude is None:
            return None
        in_earnings = set(stage.equation.design.positions([*self._sector_terms[0], *self._sector_terms[1]]).tolist())
        candidates = {
            label: int(column)
            for label, column in zip(stage.reported.labels, stage.reported.positions, strict=True)
            if column in in_earnings
        }
        inputs = next((term.inputs for term in self._spec.terms if exclude in term.labels), frozenset([exclude]))
        for term in self._spec.terms:
            if term.is_spline and term.inputs & inputs:
                raise NonsepError(f"{exclude} cannot be excluded from G, which has {term.name}. Exclude a linear term.")
        check_choice("covariate of earnings to exclude", exclude, candidates)
        if stage.equation.parametric.abs_z_statistic(candidates[exclude]) < 2:
            raise IdentificationError(
                f"{exclude} has no clear effect on the choice, so excluding it from G cannot identify α. Exclude "
                "a covariate that clearly moves the choice."
            )
        return candidates[exclude]

    def _partial_exclusion_warnings(self, exclude: str) -> list[str]:
        """Return a warning, in a list, if the excluded covariate still enters G through a term such as its square."""
        excluded = next(term for term in self._spec.terms if exclude in term.labels)
        others = [term.name for term in self._spec.terms if term is not excluded and term.inputs >= excluded.inputs]
        if not others:
            return []
        note = (
            f"{exclude} still enters G through {listing(others)}, so α rests on that form, and on where {exclude} is "
            "zero. Exclude a covariate that enters once."
        )
        return [Caution(note, brief=f"{exclude} still enters G through {listing(others)}, so α rests on that form.")]

    def _require_same_columns(self, stage: ChoiceStage, stages: ThreeStages) -> None:
        """Raise an error if a sector and the choice equation differ in which columns they drop as collinear.

        γ = β₁ − β₀ + αζ combines the equations column by column, so their coefficients must mean the same.
        """
        equation = stage.equation
        labels = {column: label for label, column in self._spec.positions(equation.design).items()}
        for k, sector in enumerate(stages.earnings.sectors):
            columns = sector.choice_columns
            is_kept_in_choice = equation.least_squares.estimated_columns[columns] | (
                columns >= equation.design.absorbed_start
            )
            differs = sector.is_kept != is_kept_in_choice
            if differs.any():
                names = dict.fromkeys(labels.get(column, "a fixed effect") for column in columns[differs])
                raise IdentificationError(
                    f"The effect of {listing(names)} is not identified: it "
                    f"is collinear with other terms within sector {k}, or with the other sector's own terms. Remove it."
                )


def _no_exclusion_message(sector: int, treatment: str) -> str:
    """Return the error message for a sector with no exclusion restriction. `treatment` is the choice's label."""
    return (
        f"Sector {sector}'s earnings have no exclusion restriction: every variable that moves the choice is in them. "
        f"Add a variable of the other sector's earnings alone, as sector{1 - sector}(w), or an instrument after the "
        f"bar, as '| {treatment} ~ z'."
    )
