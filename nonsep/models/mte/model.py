"""The class `MTE`, which reads a formula and its options, and runs the stages of the fit in order."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

from nonsep.data.dataset import Dataset
from nonsep.errors import (
    Caution,
    IdentificationError,
    NonsepError,
    check_choice,
    check_flag,
    listing,
    warn_of_cautions,
)
from nonsep.formula.spec import DesignSpec
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.tokens import Expr
from nonsep.formula.vocabulary import Vocabulary
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.sampling import Sampling
from nonsep.models.base.remedies import Remedy
from nonsep.models.choice.fit import SINGLE_INDEX_KINDS
from nonsep.models.choice.model import BinaryTreatmentModel
from nonsep.models.mte.bounds.moments import BoundsMoments, read_moments
from nonsep.models.mte.bounds.options import ResponseShape
from nonsep.models.mte.bounds.people import BoundsSample
from nonsep.models.mte.bounds.problem import BoundsProblem
from nonsep.models.mte.bounds.results import Bounds
from nonsep.models.mte.bounds.setup import assumption_notes, misfit_notes, noisy_score_warnings, read_targets
from nonsep.models.mte.coefficients import reported_coefficients
from nonsep.models.mte.estimator import LeastSquaresEstimator, OutcomeStage, with_score
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.layout import SCORE, CovariateSlot, OutcomeLayout
from nonsep.models.mte.local_polynomial import LocalPolynomialEstimator
from nonsep.models.mte.modifiers import Modifier, linear_spec, read_varying, varying_note
from nonsep.models.mte.normal import NormalLikelihoodEstimator
from nonsep.models.mte.options import MTEOptions, read_window
from nonsep.models.mte.parts import CurvePart
from nonsep.models.mte.results import MTEResults
from nonsep.models.mte.support import CommonSupport, ScoresInWindow, ScoreWindow
from nonsep.models.mte.tails import asks_for_tails, tails_note, tails_part, terms_take_few_values
from nonsep.solvers.choice.single_index import with_spline_link
from nonsep.stages import covariate_index
from nonsep.stages.basis_growth import BasisSizes, BasisTest, fit_with_growing_bases
from nonsep.stages.choice_stage import ChoiceStage, weak_instrument_warnings
from nonsep.stages.covariate_index import CovariateIndex
from nonsep.stages.switching import RHO_AT_BOUND_MESSAGE
from nonsep.tolerances import TIE


class MTE(BinaryTreatmentModel):
    """Marginal treatment effects of a binary treatment (Carneiro, Heckman and Vytlacil 2001).

    Potential outcomes are Y_d = X′β_d + U_d, and D = 1{P(Z) ≥ U} with U uniform. The marginal treatment effect
    MTE(x, u) = x′(β₁ − β₀) + E[U₁ − U₀ | U = u] is the mean gain of those who are indifferent at the score u.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates | treatment ~ instruments"``. Covariates enter the choice and both outcomes, unless
        wrapped in ``common()``, ``sector0()``, ``sector1()`` or ``outcome_only()``. It is evaluated as Python code.
    data : DataFrame or dict of arrays
        A pandas frame, or any that narwhals reads, such as polars or Arrow.
    subset : array_like, optional
        The rows to use, as for `GAM`.
    weights : str or array_like, optional
        Sampling weights.
    cluster : str or array_like, optional
        Each row's cluster, for standard errors and for the bootstrap.
    missing : {"drop", "raise"}
        What to do with rows that lack a value.
    singletons : {"drop"}
        Rows that are alone in a level of ``fe()`` are dropped, since a choice equation cannot use them.

    Examples
    --------
    >>> import nonsep as ns
    >>> sim = ns.datasets.selection(5000, seed=0)
    >>> effects = ns.MTE("y ~ x | d ~ z", sim.data).fit().effects()
    >>> list(effects.index)
    ['ATE', 'TT', 'TUT', 'sorting_gain', 'selection_bias', 'OLS', 'IV', 'MPRTE']
    """

    _allowed_roles: ClassVar[tuple[str, ...]] = ("sector0", "sector1", "common", "outcome_only")

    def fit(
        self,
        *,
        method: Literal["spline", "local", "polynomial", "normal", "two-step"] = "spline",
        approach: Literal["separate", "liv"] | None = None,
        choice: Literal["probit", "logit", "linear", "klein-spady", "mixture"] = "probit",
        interactions: bool = True,
        bandwidth: float | None = None,
        degree: int | None = None,
        trim: float | tuple[float, float] | Literal["support"] | None = None,
        smoothing: Literal["clusters", "rows"] = "clusters",
        variation: Literal["all", "instruments"] = "all",
        varying: str | Sequence[str] | None = None,
        tails: bool | None = None,
        checks: bool = True,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> MTEResults:
        """Fit the choice equation, and then the outcomes.

        Parameters
        ----------
        method : {"spline", "local", "polynomial", "normal", "two-step"}
            The form of E[U_d | u]: penalized splines chosen by REML; the paper's local polynomial; a polynomial;
            or jointly normal errors, by maximum likelihood or in Heckman's two steps.
        approach : {"separate", "liv"}, optional
            Fit each arm's mean outcome, or by local IV the mean over both. "local" defaults to "liv", the other
            methods to "separate", which is the more precise.
        choice : {"probit", "logit", "linear", "klein-spady", "mixture"}
            The model of the propensity score.
        interactions : bool
            False gives the two outcomes equal slopes, as in the paper's baseline.
        bandwidth : float, optional
            The Gaussian kernel's bandwidth, for "local". By default it minimises the MTE's estimated mean squared
            error.
        degree : int, optional
            The degree of the MTE for "polynomial" (3 by default), or of the local polynomial for "local" (2).
        trim : float, pair of floats or "support", optional
            Fit the outcomes only on scores in [trim, 1 − trim], in a given range, or in the common support.
            Effects still average over everyone.
        variation : {"all", "instruments"}
            "instruments" adds to both outcomes a spline in the covariates' own part of the choice index, so that
            the curve is identified by the instruments, and not by the covariates' effect on the score.
        varying : str or list of str, optional
            Covariates, named as in the formula, that change the shape of the curves in u and do not only shift them.
            It applies to "spline" and "polynomial".
        tails : bool, optional
            Whether a spline also has Φ⁻¹(u), the infinite tails of a normal MTE, as a penalized direction. By default
            it does if the data clearly ask for that, unless ``checks=False``.
        smoothing, checks, cov_type, cov_kwds, use_t
            As for `ExtendedRoy.fit` and `GAM.fit`.

        Returns
        -------
        MTEResults
        """
        options = MTEOptions.read(
            method, approach, choice, interactions, bandwidth, degree, trim, variation, varying, tails
        )
        sampling, notes = self._sampling(cov_type, cov_kwds, use_t, smoothing, choice in SINGLE_INDEX_KINDS)
        # Without the checks, every basis keeps its default size, and the curves get no tails unless `tails` is True.
        sizes: BasisSizes | None = None if check_flag("checks", checks) else {}
        fit = self._estimate(options, sampling, notes, sizes)
        return MTEResults._from_fit(self, fit, checks)

    def bounds(
        self,
        degree: int | None = None,
        *,
        knots: Sequence[float] | None = None,
        outcome_range: tuple[float | None, float | None] | None = None,
        mte_range: tuple[float | None, float | None] | None = None,
        monotone: str | Mapping[str, str] | None = None,
        policy: Any = None,
        late: Any = None,
        separable: bool = True,
        choice: Literal["probit", "logit", "linear"] = "probit",
        moments: Sequence[str] | None = None,
        restrict: Literal["values", "coefficients"] = "values",
    ) -> Bounds:
        """Bound the ATE, TT and TUT, over all responses E[Y_d | u, x] that fit the data and meet some restrictions.

        Parameters
        ----------
        degree : int, optional
            The degree of the responses, as polynomials in u. By default they may be any functions.
        knots : list of float, optional
            Knots in u, which make the responses splines, by default cubic.
        outcome_range, mte_range : pair of floats, optional
            Limits on both responses, by default the range of the outcome; and on the MTE. None is no limit.
        monotone : {"increasing", "decreasing"} or dict, optional
            The direction of both responses in u, or a dict of those of "untreated", "treated" and "mte".
        policy : callable, frame or array_like, optional
            As for `MTEResults.prte`. It adds the row PRTE.
        late : pair of floats, or list of pairs, optional
            Intervals of u, each of which adds a row for its mean effect.
        separable : bool
            Covariates shift the responses, as in `fit`. With False, each cell of them has responses of its own.
        choice : {"probit", "logit", "linear"}
            The model of the propensity score.
        moments : list of str, optional
            Fit only these slopes: "ols", or that of 2SLS with an instrument. By default, each arm's mean outcome
            at every score.
        restrict : {"values", "coefficients"}
            Impose ranges and directions on the responses' values, or on their B-spline coefficients.

        Returns
        -------
        Bounds
        """
        check_choice("choice", choice, ("probit", "logit", "linear"))
        if self._leave_out_instruments:
            raise NonsepError("bounds() does not take loo(). Give the categories themselves, as in C(judge).")
        limits = (self._y.min(), self._y.max()) if outcome_range is None else outcome_range
        shape = ResponseShape.from_arguments(degree, knots, limits, mte_range, monotone, restrict)
        if not check_flag("separable", separable) and any(term.roles for term in self._parsed.terms):
            raise NonsepError("With separable=False every cell has its own responses, so covariates take no roles.")
        sampling, notes = self._sampling(None, None, None)
        vocabulary = self._vocabulary.with_dummies()
        data, stage, excluded = self._fit_choice_stage(vocabulary, choice, sampling)
        notes += noisy_score_warnings(stage.instrument_test(excluded, data, sampling))
        spec = self._outcome_spec(vocabulary, [], "bounds", {})
        data = with_score(data.assign(spec.arrays(vocabulary.frame)), stage.equation.fit.choice)
        people = BoundsSample(sampling, data, stage, spec, separable)
        targets, policy_notes = read_targets(people, late, policy)
        problem = BoundsProblem(
            people, BoundsMoments.from_sample(people, read_moments(moments, people, vocabulary)), shape, targets
        )
        notes = [*assumption_notes(problem), *notes, *stage.notes, *policy_notes, *misfit_notes(problem)]
        title = f"Bounds on the effects of {self._treatment.label} on {self._outcome_name}"
        return Bounds(problem, title, warn_of_cautions(notes))

    def _estimate_under(self, options: MTEOptions, sampling: Sampling, sizes: BasisSizes, remedy: Remedy) -> MTEFit:
        """Fit the model again with a check's remedy. Splines keep the `sizes` that they have grown to.

        A remedy that brings in the spline method leaves those sizes and the tails to the data, as `fit` does.
        """
        changed = options.changed(remedy.options)
        becomes_spline = changed.method == "spline" != options.method
        return self._with_remedy(remedy)._estimate(changed, sampling, [], None if becomes_spline else sizes)

    def _estimate(self, options: MTEOptions, sampling: Sampling, notes: list[str], sizes: BasisSizes | None) -> MTEFit:
        """Fit the choice equation, then the outcomes by least squares, and then any method that starts from that.

        The covariates' splines have the given `sizes`. With None they grow as the data ask, and a spline curve may gain
        tails. `notes` gains the fit's own.
        """
        method, choice = options.method, options.choice
        vocabulary = self._vocabulary_for(method, choice, sampling)
        varying = linear_spec(vocabulary.uncentred(), read_varying(options.varying, vocabulary, self._parsed.terms))
        data, stage, strength, index = self._fit_choice(vocabulary, choice, sampling)
        if stage.linear_on_all_rows and method == "local":
            raise IdentificationError(
                "Compliance is one-sided, which leaves a gap in the scores that method='local' cannot cross. Use "
                "another method, or MTE.bounds()."
            )
        if options.free_link:
            stage = replace(stage, equation=replace(stage.equation, fit=with_spline_link(data, stage.equation.fit)))
        data = with_score(data, stage.equation.fit.choice)

        window = read_window(options.trim, data)
        scores = ScoresInWindow.summarize(data, window)
        support = self._common_support(scores, stage)
        options.require_enough_scores(scores.previewed)

        index_terms: list[ParsedTerm] = []
        if options.variation == "instruments":
            vocabulary, index_terms = index.as_terms(vocabulary, data)
        if varying.terms:
            data = self._vocabulary.add_arrays(data, varying)
        curves = options.curves(scores.previewed)
        parts = [CurvePart(curves)]
        parts += [CurvePart(curves, f":{term.name}", Modifier.standardize(term, data, SCORE)) for term in varying.terms]
        fit_pilot = partial(self._fit_pilot, options, vocabulary, index_terms, data, stage, window)
        # Normal tails are infinite at a score of 0 or 1, and few values of the instruments say nothing of tails.
        reaches_an_end = any(support.certain_ends) or (choice == "linear" and scores.clipped_count > 0)
        if options.tails and reaches_an_end:
            raise IdentificationError("Some scores are 0 or 1, where normal tails are infinite. Use tails=False.")
        may_add_tails = method == "spline" and not (reaches_an_end or support.instrument_values)
        may_add_tails = may_add_tails and not terms_take_few_values(
            self._vocabulary, self._instruments, self._parsed.terms
        )
        spec, data, sizes, pilot = _grown_pilot(fit_pilot, parts, sizes, options.tails, may_add_tails)
        if has_tails := len(pilot.stage.layout.parts) > len(parts):
            notes.append(tails_note(were_asked_for_by_data=options.tails is None))
        kept_options = replace(options, tails=has_tails) if method == "spline" else options

        estimator: LeastSquaresEstimator | LocalPolynomialEstimator | NormalLikelihoodEstimator = pilot
        if method == "local":
            estimator = LocalPolynomialEstimator.estimate(pilot, data, options.degree, options.bandwidth)
        elif method == "normal":
            estimator = NormalLikelihoodEstimator.estimate(pilot, data, stage.equation.fit)
            # The likelihood estimates the choice equation again, which changes the scores and their support.
            data = with_score(data, estimator.parameters.choice)
            support = self._common_support(ScoresInWindow.summarize(data, window), stage)
            if estimator.is_at_bound:
                notes.append(RHO_AT_BOUND_MESSAGE)

        reported = reported_coefficients(spec, estimator.stage.layout, pilot, method)
        notes += [
            *spec.notes,
            *reported.notes,
            *stage.notes,
            *weak_instrument_warnings(strength, "the MTE curve"),
            *_score_notes(choice, support, scores, data.n),
        ]
        if options.variation == "instruments":
            notes.append(covariate_index.variation_note(was_added=bool(index_terms)))
        if varying.terms:
            notes.append(varying_note([term.name for term in varying.terms]))
        return MTEFit(
            vocabulary=vocabulary,
            outcome_name=self._parsed.outcome.label,
            sampling=sampling,
            data=data,
            notes=tuple(notes),
            formula=self._parsed,
            treatment=self._treatment_variable,
            stage=stage,
            strength=strength,
            method=method,
            spec=spec,
            instruments=self._instruments,
            estimator=estimator,
            reported=reported,
            support=support,
            variation=options.variation,
            interactions=options.interactions,
            covariate_index=index,
            with_remedy=partial(self._estimate_under, kept_options, sampling, sizes),
        )

    def _fit_pilot(
        self,
        options: MTEOptions,
        vocabulary: Vocabulary,
        index_terms: list[ParsedTerm],
        data: Dataset,
        stage: ChoiceStage,
        window: ScoreWindow,
        parts: list[CurvePart],
        sizes: BasisSizes,
    ) -> _PilotFit:
        """Fit the outcomes by least squares, with the covariates' splines at the given `sizes`.

        `index_terms` are any that ``variation="instruments"`` adds. `parts` are those of the curves.
        """
        unpenalized_method = options.method if options.method in ("local", "normal") else None
        spec = self._outcome_spec(vocabulary, index_terms, unpenalized_method, sizes)
        data = self._vocabulary.add_arrays(data, spec)
        slots = _covariate_slots(spec, options.interactions, index_terms)
        layout = OutcomeLayout(spec.design(data), slots, parts[0].curves, options.separate, parts[1:])
        data = layout.design.arrange_rows(data)
        return _PilotFit(
            spec, data, sizes, _identified_least_squares(OutcomeStage(stage.equation, layout, window), data)
        )

    def _first_stages(self) -> list[tuple[Expr, Sequence[ParsedTerm], Sequence[ParsedTerm]]]:
        """Return the one first stage: the treatment, the covariates that enter the choice, and the instruments."""
        covariates = [term for term in self._parsed.terms if "outcome_only" not in term.roles]
        return [(self._treatment, covariates, self._instruments)]

    def _prepare(self) -> None:
        """Check the treatment, and raise an error unless the formula has an excluded instrument."""
        super()._prepare()
        if not self._has_exclusion:
            raise IdentificationError(
                f"{self._treatment.label} has no excluded instrument. After the bar, add a variable that moves the "
                "choice but has no effect of its own on the outcome."
            )

    def _fit_choice(
        self, vocabulary: Vocabulary, kind: str, sampling: Sampling
    ) -> tuple[Dataset, ChoiceStage, dict[str, HypothesisTest], CovariateIndex]:
        """Fit a choice equation of some `kind`, and raise an error if the instruments add nothing to it.

        The results are the data, the fitted equation, the test of the instruments by the treatment's label, and the
        covariates' part in the choice index.
        """
        data, stage, excluded = self._fit_choice_stage(vocabulary, kind, sampling)
        test = stage.instrument_test(excluded, data, sampling)
        if not test:
            raise IdentificationError(
                f"The instruments ({listing(term.label for term in self._instruments)}) are constant, or spanned "
                "by the covariates. Add a variable that moves the choice once the covariates are held fixed."
            )
        equation = stage.equation
        index = CovariateIndex.from_first_stage(
            stage.spec, equation.design, equation.least_squares, equation.fit.choice.coef, excluded
        )
        return data, stage, {self._treatment.label: test}, index

    def _common_support(self, scores: ScoresInWindow, stage: ChoiceStage) -> CommonSupport:
        """Return the common support, which also records discrete instruments and scores that are 0 or 1 by design."""
        used = self._vocabulary.inputs(*self._instruments)
        # An instrument such as z:x is as discrete as z is, so covariates are left out unless nothing else remains.
        excluded = (used - self._vocabulary.inputs(*self._parsed.terms)) or used
        columns = [self._sample.frame.preview.columns[name] for name in sorted(excluded)]
        support = CommonSupport.from_scores(scores, columns)
        # The stage has a linear companion only where compliance is one-sided.
        if not stage.linear_on_all_rows:
            return support
        return replace(support, certain_ends=(scores.previewed.min() < TIE, scores.previewed.max() > 1 - TIE))


class _PilotFit(NamedTuple):
    """A least-squares fit of the outcomes, with its covariates' specification, its data, and its splines' sizes."""

    spec: DesignSpec
    data: Dataset
    sizes: BasisSizes
    estimator: LeastSquaresEstimator

    def basis_tests(self) -> list[BasisTest]:
        """Test whether each spline among the covariates would fit better with a larger basis."""
        return self.estimator.basis_tests(self.spec, self.data)


def _grown_pilot(
    fit: Callable[[list[CurvePart], BasisSizes], _PilotFit],
    parts: list[CurvePart],
    sizes: BasisSizes | None,
    tails: bool | None,
    may_add_tails: bool,
) -> _PilotFit:
    """Fit the outcomes with these `parts` of the curves, with the splines' `sizes`, and with or without `tails`.

    With no `sizes`, the splines grow as the data ask. The data then decide on the tails too, if those are None and
    `may_add_tails` is true.
    """
    with_tails = [*parts, tails_part()]
    fit_at_sizes = partial(fit, with_tails if tails else parts)
    if sizes is not None:
        return fit_at_sizes(sizes)
    grown = fit_with_growing_bases(fit_at_sizes, _PilotFit.basis_tests)
    if tails is not None or not may_add_tails or not asks_for_tails(grown.estimator, grown.data):
        return grown
    sizes = grown.sizes
    del grown  # This frees its sorted copy of the data before the next fit makes another.
    return fit(with_tails, sizes)


def _identified_least_squares(stage: OutcomeStage, data: Dataset) -> LeastSquaresEstimator:
    """Fit the outcomes by least squares, and raise an error if a term that the MTE needs is dropped as collinear."""
    estimator = LeastSquaresEstimator.estimate(stage, data, stage.choice.fit.choice)
    layout = stage.layout
    # The MTE needs the curves. It also needs the gain's intercept, which is term 1, unless fixed effects replace that.
    needed = {layout.gain_term, layout.gain_term + layout.separate}
    if not layout.gain_has_fixed_effects:
        needed.add(1)
    if estimator.fit.dropped_by_term.keys() & needed:
        raise IdentificationError(
            "The score varies too little, given the covariates, to identify this MTE. Use method='polynomial' "
            "with degree=1 and approach='separate', or use MTE.bounds()."
        )
    for part, term in zip(layout.parts, layout.gain_terms, strict=True):
        if part.modifier and estimator.fit.dropped_by_term.keys() & {term, term + layout.separate}:
            raise IdentificationError(
                f"The score varies too little, given {part.modifier.covariate.name} and the other terms, to identify "
                "how the curve varies with it. Remove it from varying, or merge its small levels."
            )
    return estimator


def _score_notes(choice: str, support: CommonSupport, scores: ScoresInWindow, n: int) -> list[str]:
    """Return notes on any of the `n` rows that were trimmed, on clipped scores, and on discrete instruments."""
    notes = []
    if trimmed := n - scores.count:
        notes.append(f"Trimming left {trimmed:,} rows out of the outcome equations. Effects average over all rows.")
    if choice == "linear" and scores.clipped_count:
        notes.append(
            Caution(
                f"The linear model put {scores.clipped_count:,} scores outside (0, 1), and they were clipped. "
                "Prefer a probit, or trim.",
                brief=f"{scores.clipped_count:,} propensity scores were clipped to (0, 1).",
            )
        )
    if support.instrument_values:
        notes.append(
            Caution(
                f"The instruments take only {support.instrument_values} values. They identify the average effect on "
                "those they move, and at most a polynomial MTE of lower degree than that; the rest of the curve comes "
                "from the functional form and from additive covariates. MTE.bounds() does without the form.",
                brief=f"The instruments take only {support.instrument_values} values, so the MTE curve rests on "
                "functional form.",
            )
        )
    return notes


def _covariate_slots(spec: DesignSpec, interactions: bool, always_interacted: list[ParsedTerm]) -> list[CovariateSlot]:
    """Return the sets of coefficients that the covariates get, by each term's role in the formula.

    A term has one set in the outcomes that it enters. With `interactions`, or if it is `always_interacted`, it has a
    second for the gain, unless it is wrapped in ``common()``, ``sector0()`` or ``sector1()``.
    """
    slots = [CovariateSlot(0, in_y0=True, in_y1=True), CovariateSlot(0, in_y0=False, in_y1=True)]
    for index, term in enumerate(spec.terms[1:], 1):
        roles = term.source.roles
        may_differ_by_arm = roles <= {"fe", "outcome_only"}
        if term.term.is_absorbed and interactions and may_differ_by_arm:
            # Absorbed fixed effects get a set for each arm, in place of a common set and a difference.
            slots += [CovariateSlot(index, in_y0=True, in_y1=False), CovariateSlot(index, in_y0=False, in_y1=True)]
            continue
        slots.append(CovariateSlot(index, in_y0="sector1" not in roles, in_y1="sector0" not in roles))
        if (interactions or term.source in always_interacted) and may_differ_by_arm:
            slots.append(CovariateSlot(index, in_y0=False, in_y1=True))
    return slots
