"""The model `SampleSelection`, which checks the options of a fit and runs its stages."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from nonsep.data.block import OUTCOME, TREATED
from nonsep.data.dataset import Dataset
from nonsep.errors import (
    Caution,
    FailedCheck,
    NonsepError,
    check_between,
    check_choice,
    check_flag,
    check_integer,
)
from nonsep.formula.spec import DesignSpec
from nonsep.inference.sampling import Sampling
from nonsep.models.base.remedies import Remedy
from nonsep.models.choice.fit import CHOICE_NAMES, SINGLE_INDEX_KINDS
from nonsep.models.choice.model import BinaryTreatmentModel
from nonsep.models.sample_selection.estimator import NormalSelection, TwoStepSelection, with_score
from nonsep.models.sample_selection.fit import SampleSelectionFit
from nonsep.models.sample_selection.results import METHOD_NAMES, SampleSelectionResults
from nonsep.solvers.choice.single_index import with_spline_link
from nonsep.stages.basis_growth import BasisSizes, BasisTest, basis_tests, fit_with_growing_bases
from nonsep.stages.choice_stage import weak_instrument_warnings
from nonsep.stages.collinearity import redundancy_notes
from nonsep.stages.score_tests import NullModel
from nonsep.stages.switching import MAX_ARCTANH_RHO, RHO_AT_BOUND_MESSAGE

_NO_EXCLUSION_WARNING = FailedCheck(
    "Nothing that moves the choice is excluded from the outcome, so the correction for selection rests on functional "
    "form alone. After the bar, add a variable that moves the choice but not the outcome.",
    brief="no exclusion restriction",
)


@dataclass(frozen=True)
class _SampleSelectionOptions:
    """The checked arguments of `SampleSelection.fit` that define the estimator.

    `free_link` is set only by a check's remedy. It keeps the choice equation's index and fits a flexible link to it.
    """

    method: str
    choice: str
    order: int | None
    rho: float | None
    free_link: bool = False


class _TwoStepTrial(NamedTuple):
    """A two-step estimate at some `sizes` of the spline bases, with its covariates' recipe and its data."""

    spec: DesignSpec
    data: Dataset
    sizes: BasisSizes
    estimator: TwoStepSelection

    def basis_tests(self) -> list[BasisTest]:
        """Test, in the selected rows, whether each spline of the outcome needs a larger basis."""
        design, fit = self.estimator.design, self.estimator.fit
        terms = dict(enumerate(self.spec.terms))
        return basis_tests(terms, NullModel.from_regression(design, fit, OUTCOME), fit, self.data.where(TREATED))


class SampleSelection(BinaryTreatmentModel):
    """A model of an outcome y = x′β + u that is observed only where the choice D = 1{z′γ + e > 0} is one.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates | choice ~ excluded variables"``. Covariates enter the choice too, unless wrapped in
        ``outcome_only()``. The formula is evaluated as Python code.
    data : DataFrame or dict of arrays
        Where the choice is zero, the outcome is ignored and may be missing.
    subset, weights, cluster, missing, singletons
        As for `MTE`.

    Examples
    --------
    >>> import nonsep as ns
    >>> data = ns.datasets.selection(3000, seed=0).data
    >>> list(ns.SampleSelection("y ~ x | d ~ z", data).fit(method="two-step").equation("outcome").index)
    ['Intercept', 'x', 'mills']
    """

    _stays_on_partitions = False
    _allowed_roles: ClassVar[tuple[str, ...]] = ("outcome_only",)
    _hides_outcome: ClassVar[bool] = True

    def fit(
        self,
        *,
        method: Literal["series", "two-step", "normal"] = "series",
        choice: Literal["probit", "logit", "linear", "klein-spady", "mixture"] = "probit",
        order: int | None = None,
        rho: float | None = None,
        checks: bool = True,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> SampleSelectionResults:
        """Fit the choice equation, and the outcome equation with a correction for selection.

        Parameters
        ----------
        method : {"series", "two-step", "normal"}
            Newey's polynomial in the Mills ratio, which assumes no distribution for u and identifies no intercept;
            Heckman's two steps; or maximum likelihood with jointly normal errors.
        choice : {"probit", "logit", "linear", "klein-spady", "mixture"}
            As for `MTE.fit`.
        order : int, optional
            The order of the series. By default cross-validation chooses it, from 2 to 8.
        rho : float, optional
            The correlation that maximum likelihood starts from. By default it tries six starting values, and keeps the
            highest maximum.
        checks, cov_type, cov_kwds, use_t
            As for `MTE.fit`. With ``method="two-step"``, ``cov_type="nonrobust"`` gives Heckman's standard errors.

        Returns
        -------
        SampleSelectionResults
        """
        check_choice("method", method, METHOD_NAMES)
        check_choice("choice", choice, CHOICE_NAMES)
        for name, value, required_method in (("order", order, "series"), ("rho", rho, "normal")):
            if value is not None and method != required_method:
                raise NonsepError(f"{name} applies to method={required_method!r}, not {method!r}.")
        if method == "normal" and choice != "probit":
            raise NonsepError("method='normal' needs choice='probit'. For another choice model, use method='series'.")
        order = None if order is None else check_integer("order", order, 1, 12)
        rho = None if rho is None else check_between("rho", rho, -1, 1)
        options = _SampleSelectionOptions(method, choice, order, rho)
        sampling, notes = self._sampling(cov_type, cov_kwds, use_t, single_index=choice in SINGLE_INDEX_KINDS)
        # Without checks, the spline bases keep their default sizes.
        sizes: BasisSizes | None = None if check_flag("checks", checks) else {}
        fit = self._estimate(options, sampling, notes, sizes)
        return SampleSelectionResults._from_fit(self, fit, checks)

    def _estimate_under(
        self, options: _SampleSelectionOptions, sampling: Sampling, sizes: BasisSizes, remedy: Remedy
    ) -> SampleSelectionFit:
        """Fit the model again with a check's `remedy` applied to the original `options` and basis `sizes`."""
        return self._with_remedy(remedy)._estimate(replace(options, **remedy.options), sampling, [], sizes)

    def _estimate(
        self, options: _SampleSelectionOptions, sampling: Sampling, notes: list[str], sizes: BasisSizes | None
    ) -> SampleSelectionFit:
        """Fit the choice equation, then the second step, and then the likelihood if the method has one.

        The outcome's spline bases have the given `sizes`. If that is None, they grow until tests find them large
        enough. `notes` are put before the fit's own.
        """
        is_normal = options.method == "normal"
        is_series = options.method == "series"
        vocabulary = self._vocabulary_for(options.method, options.choice, sampling)
        data, stage, excluded = self._fit_choice_stage(vocabulary, options.choice, sampling)
        strength_test = stage.instrument_test(excluded, data, sampling) if excluded else None
        strength = {self._treatment.label: strength_test} if strength_test else {}
        if options.free_link:
            stage = replace(stage, equation=replace(stage.equation, fit=with_spline_link(data, stage.equation.fit)))
        scored = with_score(data, stage.equation.fit.choice)

        def fit_second_step(sizes: BasisSizes) -> _TwoStepTrial:
            spec = self._outcome_spec(vocabulary, [], "normal" if is_normal else None, sizes)
            data = scored.assign(spec.arrays(vocabulary.frame))
            two_step = TwoStepSelection.estimate(stage.equation, spec.design(data), data, is_series, options.order)
            return _TwoStepTrial(spec, data, sizes, two_step)

        trial = (
            fit_with_growing_bases(fit_second_step, _TwoStepTrial.basis_tests)
            if sizes is None
            else fit_second_step(sizes)
        )
        spec, data, sizes, two_step = trial
        dropped_covariates = redundancy_notes(spec, two_step.design, two_step.fit, " from the outcome")
        notes = [*notes, *spec.notes, *dropped_covariates, *stage.notes]
        if self._has_exclusion and strength_test:
            notes += weak_instrument_warnings(strength, "the correction for selection")
        else:
            notes.append(_NO_EXCLUSION_WARNING)

        estimator: TwoStepSelection | NormalSelection = two_step
        if is_normal:
            estimator = NormalSelection.estimate(two_step, data, stage.equation.fit, options.rho)
            data = with_score(data, estimator.parameters.choice)
            notes += _likelihood_warnings(estimator)
        return SampleSelectionFit(
            vocabulary=vocabulary,
            outcome_name=self._parsed.outcome.label,
            sampling=sampling,
            data=data,
            notes=tuple(notes),
            formula=self._parsed,
            instruments=self._instruments,
            treatment=self._treatment_variable,
            stage=stage,
            strength=strength,
            method=options.method,
            spec=spec,
            estimator=estimator,
            with_remedy=partial(self._estimate_under, options, sampling, sizes),
        )


def _likelihood_warnings(estimator: NormalSelection) -> list[str]:
    """Return a warning if ρ is at its bound of ±1, and another if the likelihood has a second maximum."""
    _, rho = estimator.parameters.ancillary
    notes: list[str] = []
    if abs(rho) >= np.tanh(MAX_ARCTANH_RHO):
        notes.append(RHO_AT_BOUND_MESSAGE)
    if estimator.lower_maxima:
        second_rho, second_llf = estimator.lower_maxima[0]
        notes.append(
            Caution(
                f"The likelihood has a second maximum, of {second_llf:.3f} at rho = {second_rho:.3f}. This fit is the "
                f"higher, {estimator.llf:.3f} at rho = {rho:.3f}, and fit(rho={second_rho:.2f}) gives the other. Two "
                "maxima suggest that the errors are not normal: compare method='series'.",
                brief=f"The likelihood has a second, lower maximum, at ρ = {second_rho:.3f}.",
            )
        )
    return notes
