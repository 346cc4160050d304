"""The base classes of fitted models: their sample, coefficients and draws, and how an estimate gets its uncertainty.

A fit is frozen. Effects, checks and summaries are functions of it, and a `Results` class presents them to the user.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.dataset import Dataset, Weights
from nonsep.data.sample import Sample
from nonsep.design.design import Design
from nonsep.errors import Caution, NonsepError, Note, check_choice, warn_of_cautions
from nonsep.formula.centring import uncentring_matrix
from nonsep.formula.spec import DesignSpec, TermSpec
from nonsep.formula.vocabulary import Vocabulary
from nonsep.inference import bootstrap
from nonsep.inference.components import SmoothComponents
from nonsep.inference.equations import SampleMeans
from nonsep.inference.generated_instruments import with_instrument_error
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.quantity import DegreesOfFreedom, LazyErrors, Presentation, Quantity
from nonsep.inference.resampling import Job, PairsJob, Resampler, ResamplingPlan
from nonsep.inference.sampling import GeneratedInstrument, Sampling
from nonsep.inference.sandwich import Influence
from nonsep.inference.uncertainty import (
    REPAIRED_COVARIANCE_NOTE,
    REPORTED,
    UNDERSMOOTHED,
    Allowance,
    Linearized,
    Resampled,
    SmoothingBias,
    Uncertainty,
    as_both_versions,
)
from nonsep.models.base.digest import content_digest
from nonsep.report.column import Provenance
from nonsep.report.notes import ErrorNote, inclusion
from nonsep.solvers.fit import Solution

P = TypeVar("P")
F = TypeVar("F", bound="Fit[Any]")

WILD_BOOTSTRAP_NOTE = Note(
    "The wild bootstrap holds the regressors, any first-stage residual and the smoothing parameters fixed. It "
    "leaves out their estimation, so with a first stage its standard errors are too small.",
    brief="The wild bootstrap ignores the estimation of any first stage, which makes standard errors too small.",
)


class CoefficientLabel(NamedTuple):
    """The name of one reported coefficient. `equation` is empty in a model that has only one."""

    equation: str
    term: str


class FittedEquation(NamedTuple):
    """One equation of a fit: its formula terms `spec`, their `design`, and the coefficients of all its columns.

    `name` is the `equation` in the labels of its coefficients.
    """

    name: str
    spec: DesignSpec
    design: Design
    coef: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(ABC, Generic[P]):
    """A fitted model. `P` is the type of its parameters, which are all that a bootstrap draw keeps.

    A subclass is a frozen dataclass that must supply `parameters`, `labels`, `coefficient_values`,
    `coefficient_influence`, `bootstrap_job`, `edf` and `fitted_equations`. `RegressionFit` supplies all seven if the
    coefficients are those of one regression. The members under "What a model may override" have defaults. Effects
    should be built with `quantity`, which gives them analytic or bootstrap errors as the fit requires.

    Attributes
    ----------
    vocabulary
        The formula's variables, bound to the estimation sample.
    outcome_name
        The outcome's label in tables.
    sampling
        The sample, with the covariance and clusters that the user asked for.
    data
        The arrays that the estimator read, with any that its stages generated.
    notes
        What the summary says under its tables. Each `Caution` among them is also raised as a warning.
    draws
        The bootstrap or jackknife draws, or None if standard errors are analytic.
    """

    vocabulary: Vocabulary
    outcome_name: str
    sampling: Sampling
    data: Dataset
    notes: tuple[str, ...]
    draws: bootstrap.Draws[P] | None = None

    # What each model must supply.

    @property
    @abstractmethod
    def parameters(self) -> P:
        """Return the estimates of every stage, in the form that `bootstrap_job` returns for each draw.

        They must be picklable. Their arrays make the `digest`, so they are held in dataclasses, mappings or lists.
        """

    @property
    @abstractmethod
    def labels(self) -> Sequence[CoefficientLabel]:
        """Return a label for each reported coefficient, in order. Spline bases and dropped columns have none."""

    @abstractmethod
    def coefficient_values(self, parameters: P) -> Array:
        """Pick the reported coefficients out of the sample's or a draw's `parameters`, in the order of `labels`.

        Return a vector, with NaN for any that a draw leaves unidentified. Do not undo the centring of variables: the
        caller does that.
        """

    @abstractmethod
    def coefficient_influence(self) -> Linearized:
        """Return the analytic uncertainty of `coefficient_values`, with a row for each label.

        It must include the error of every earlier stage. State the stages as `EstimatingEquations`, pass them to
        `sandwich`, and take the result's `of_rows`. The caller adds the error of any ``loo()`` instrument.
        """

    @abstractmethod
    def bootstrap_job(self, resampler: Resampler) -> Job[P]:
        """Return a picklable function that maps the numbers of some draws to the parameters of each.

        It serves the jackknife too. Usually it is ``PairsJob(refit, data, resampler)``, where ``refit`` estimates every
        stage again from a reweighted dataset.
        """

    @property
    @abstractmethod
    def edf(self) -> float:
        """Return the effective number of parameters, with the intercept and any fixed effects, for `df_resid`."""

    @property
    @abstractmethod
    def fitted_equations(self) -> list[FittedEquation]:
        """Return every equation that has reported coefficients or fixed effects, under the names used in `labels`.

        They say which variables were centred, and hold the fixed effects. If one is left out, the coefficients of its
        centred variables are wrong, and no error is raised.
        """

    # What a model may override.

    @property
    def bootstrap_kinds(self) -> tuple[str, ...]:
        """Return the values that `Results.bootstrap` accepts as `kind`. `bootstrap_job` must handle each."""
        return ("pairs",)

    @property
    def resample_pruner(self) -> Callable[[Array], Array] | None:
        """Return a function that drops uninformative rows from a resample, or None to keep them all.

        It maps a mask of the rows drawn to a mask of the rows kept. Override it if the model drops groups from the
        sample, such as those in which a binary outcome never varies.
        """
        return None

    def with_generated_regressors(self, data: Dataset) -> Dataset:
        """Return `data` with its generated regressors recomputed at the fitted parameters.

        The error of a ``loo()`` instrument is found by changing it in the data. Override this if the data also hold
        something computed from the instrument, such as a first-stage residual or a propensity score.
        """
        return data

    @property
    def earlier_stages_phrase(self) -> str:
        """Return what ends the note "Standard errors are robust and include ...", or "" with only one stage."""
        return ""

    @property
    def footer(self) -> dict[str, Any]:
        """Return the rows that `summary_col` prints under this model, by label. An override adds to these."""
        clusters = None if self.sampling.clustering is None else self.sampling.independent_units
        fixed_effects = {f"fe({term.label})": True for term in self.vocabulary.fixed_effects}
        return {**fixed_effects, "Observations": self.n, "Clusters": clusters}

    @property
    def goodness_of_fit(self) -> dict[str, float]:
        """Return measures of fit such as R², by label, which `summary_col` prints under coefficients only."""
        return {}

    @property
    def spline_edfs(self) -> dict[str, float]:
        """Return the effective degrees of freedom of each spline, by name, for `summary_col`."""
        return {}

    @property
    def df_model(self) -> float:
        """Return the effective number of parameters, less one for the intercept."""
        return self.edf - 1

    @property
    def footer_notes(self) -> tuple[str, ...]:
        """Return the notes that explain any rows which the model adds to `footer`."""
        return ()

    @property
    def leading_labels(self) -> frozenset[CoefficientLabel]:
        """Return the coefficients that are the point of a summary, which puts them first and never folds them."""
        return frozenset()

    @property
    def control_labels(self) -> frozenset[CoefficientLabel]:
        """Return the coefficients of the controls, which a summary folds into one line if they are many."""
        return frozenset()

    def labels_of_terms(self, is_wanted: Callable[[TermSpec], bool]) -> frozenset[CoefficientLabel]:
        """Return the labels, in every equation, of the coefficients of the terms that are wanted."""
        terms = (term for equation in self.fitted_equations for term in equation.spec.terms)
        names = {name for term in terms if is_wanted(term) for name in term.labels}
        return frozenset(label for label in self.labels if label.term in names)

    # The sample and its degrees of freedom.

    @property
    def sample(self) -> Sample:
        """Return the estimation sample."""
        return self.sampling.sample

    @property
    def n(self) -> int:
        """Return the number of rows in the estimation sample."""
        return self.sampling.n

    @property
    def df_resid(self) -> float:
        """Return the number of rows less the effective number of parameters."""
        return self.n - self.edf

    @property
    def test_df(self) -> float:
        """Return the denominator degrees of freedom of F tests: `df_resid`, or the clusters less one."""
        return self.df_resid if self.sampling.clustering is None else self.sampling.independent_units - 1

    @property
    def df(self) -> DegreesOfFreedom:
        """Return the degrees of freedom of conventional intervals and of the default ones.

        Conventional intervals are normal unless `use_t` is set, as in statsmodels. With clusters, the default ones
        always use Student's t.
        """
        if self.sampling.use_t:
            return DegreesOfFreedom(self.test_df, self.test_df)
        return DegreesOfFreedom(np.inf, np.inf if self.sampling.clustering is None else self.test_df)

    # Uncertainty.

    @property
    def cov_type(self) -> str:
        """Return the name of the covariance, which is "bootstrap" or "jackknife" if the fit has draws."""
        if self.draws:
            return "jackknife" if self.draws.is_jackknife else "bootstrap"
        return self.sampling.cov_type

    @cached_property
    def digest(self) -> bytes:
        """Return a key that a fit shares with its copies and exact refits, whose smoothing bias is the same one."""
        return content_digest(self.parameters)

    @property
    def failed_draws(self) -> int:
        """Return the number of draws that could not be fitted."""
        return self.draws.failed if self.draws else 0

    @property
    def error_note(self) -> str:
        """Return the note that says how the standard errors were computed, and which stages they include."""
        if self.draws and self.draws.is_wild:
            source = f"Standard errors come from {self.draws.description}."
            return Note(f"{source} {WILD_BOOTSTRAP_NOTE}", brief=f"{source} {WILD_BOOTSTRAP_NOTE.brief}")
        if self.draws:
            refit = "refits" if self.draws.is_jackknife else "refit"
            text = f"Standard errors come from {self.draws.description}, which {refit} every stage."
            return ErrorNote.saying(f"come from {self.draws.description}", *inclusion(self._included_stages), text=text)
        return ErrorNote.saying(f"are {self.sampling.description}", *inclusion(self._included_stages))

    @property
    def _included_stages(self) -> tuple[str, ...]:
        """Return the words for each earlier stage whose error the standard errors include."""
        stages = [self.earlier_stages_phrase, "the leave-out instrument" if self._leave_out_instruments else ""]
        return () if self.draws and self.draws.is_wild else tuple(filter(None, stages))

    def with_notes(self: F, notes: tuple[str, ...]) -> F:
        """Return a copy of the fit with other notes, which keeps every cached value that does not quote them."""
        other = replace(self, notes=notes)
        for name in vars(self).keys() - {"provenance", "coefficients"}:
            vars(other).setdefault(name, vars(self)[name])
        return other

    def resampled(self: F, plan: ResamplingPlan, n_jobs: int | None, progress: bool | None) -> F:
        """Run the bootstrap or jackknife in `plan`, and return a copy of the fit that has its draws."""
        if self.sampling.is_multiway:
            raise NonsepError(
                "The bootstrap and the jackknife do not support multiway clusters. Cluster one way for that."
            )
        resampler = Resampler(plan, self.sampling.weights, self.sampling.clusters, self.resample_pruner)
        job = self.bootstrap_job(resampler)
        if isinstance(job, PairsJob):
            job = replace(job, instruments=self._leave_out_instruments)
        draws = bootstrap.run(job, resampler, n_jobs, progress)
        warn_of_cautions(draws.notes)
        return replace(self, draws=draws)

    def with_same_draws(self, other: F) -> F:
        """Return `other`, a fit on the same sample, with draws on the same resamples if this fit has any."""
        if not self.draws or (other.draws and other.draws.resampler.plan == self.draws.resampler.plan):
            return other
        if not self.draws.is_jackknife:
            check_choice("kind of bootstrap for this model", self.draws.resampler.plan.kind, other.bootstrap_kinds)
        return other.resampled(self.draws.resampler.plan, self.draws.n_jobs, None)

    @property
    def _leave_out_instruments(self) -> list[GeneratedInstrument]:
        """Return the ``loo()`` instruments that this fit's data contain."""
        return [instrument for instrument in self.sampling.instruments if instrument.is_in(self.data)]

    def _complete_analytic_errors(self, uncertainty: Linearized) -> Linearized:
        """Add the error of any ``loo()`` instruments to an uncertainty, and repair a multiway covariance."""
        for instrument in self._leave_out_instruments:
            uncertainty = with_instrument_error(uncertainty, instrument, self.with_generated_regressors)
        return uncertainty.repaired() if self.sampling.is_multiway else uncertainty

    def quantity(
        self,
        index: pd.Index,
        value: Callable[[P, Weights], Array],
        influence: Callable[[], Linearized],
        presentation: Presentation,
        reweight: bool = False,
        allowance: Array | Callable[[], Array | None] | None = None,
        means: SampleMeans | None = None,
    ) -> Quantity:
        """Return a function of the parameters with its uncertainty, which comes from the draws if there are any.

        Analytic errors are not computed until they are read, except with multiway clusters.

        Parameters
        ----------
        index
            The labels of the estimates.
        value
            A function of parameters and row weights, where None means the sample's weights. It returns the shape
            (estimates,), or (2, estimates) if the reported and undersmoothed versions differ.
        influence
            A function that returns the analytic uncertainty. It is called only if the fit has no draws.
        presentation
            The name, title and notes for tables. The note on standard errors is added here.
        reweight
            Whether `value` needs each draw's row weights, as an average over people does.
        allowance
            A matrix A with a row for each estimate, such that smoothing adds AA′ to the covariance, or a function that
            returns one.
        means
            Any sample means that `influence` will ask for, so that several quantities can share one pass.
        """

        def versions(parameters: P, weights: Weights) -> Array:
            estimates = value(parameters, weights)
            return as_both_versions(estimates) if estimates.ndim == 1 else estimates

        values = versions(self.parameters, None)
        # An average takes a pass over the data for each draw, so the draws cache it under this key.
        cache_key = None
        if reweight:
            cache_key = (presentation.name, presentation.title, presentation.notes, tuple(index), values.tobytes())

        def find_errors() -> tuple[Uncertainty, Allowance]:
            root = allowance() if callable(allowance) else allowance
            uncertainty = (
                self.draws.evaluate(versions, values, self.sampling, cache_key)
                if self.draws
                else self._complete_analytic_errors(influence())
            )
            return uncertainty, Allowance({} if root is None else {self.digest: SmoothingBias.of(root, uncertainty)})

        errors = LazyErrors(find_errors, means)
        notes = [*presentation.notes, self.error_note]
        # Draws and multiway clusters may call for a further note, so their errors cannot wait.
        uncertainty = errors()[0] if self.draws or self.sampling.is_multiway else None
        if isinstance(uncertainty, Linearized) and uncertainty.repair is not None:
            notes.append(REPAIRED_COVARIANCE_NOTE)
        if isinstance(uncertainty, Resampled) and (lost := uncertainty.most_missing(values) - self.failed_draws) > 0:
            notes.append(
                Caution(
                    f"Some rows of '{presentation.name}' were not identified in up to {lost:,} draws, as when a rare "
                    "level is not resampled. Their standard errors use the other draws.",
                    brief=f"Some standard errors leave out up to {lost:,} draws that did not identify the estimate.",
                )
            )
        presentation = replace(presentation, notes=warn_of_cautions(notes), provenance=self.provenance)
        return Quantity(index, values, errors, self.df, presentation)

    @cached_property
    def provenance(self) -> Provenance:
        """Return the footer, warnings and kind of errors that `summary_col` prints for this fit's estimates."""
        draw_notes = self.draws.notes if self.draws else ()
        warnings = [note for note in (*self.notes, *draw_notes) if isinstance(note, Caution)]
        errors = f"from {self.draws.description}" if self.draws else self.sampling.description
        if self.draws and self.sampling.clustering:
            errors += self.sampling.clustering.by_phrase
        variables = self.vocabulary.variables.values()
        return Provenance(
            errors,
            self.footer,
            self.footer_notes,
            tuple(warnings),
            error_notes=(WILD_BOOTSTRAP_NOTE,) if self.draws and self.draws.is_wild else (),
            coefficients=self.labels,
            fixed_effects=[term.label for term in self.vocabulary.fixed_effects],
            levels={variable.label: variable.levels for variable in variables if variable.levels},
            included_stages=self._included_stages,
        )

    def test_components(
        self, null: str, parts: SmoothComponents, solution: Callable[[P], Solution], influence: Callable[[], Influence]
    ) -> HypothesisTest:
        """Test that some terms of an equation are zero, using its undersmoothed version.

        `null` states the hypothesis in words, and `parts` has the terms' components. `solution` picks the equation out
        of the parameters, and `influence` gives the influence function of its coefficients.
        """
        tested = self.quantity(
            pd.RangeIndex(len(parts.ranks)),
            lambda parameters, _: solution(parameters).apply(parts.matrix, check=False),
            lambda: influence().of(parts.matrix),
            Presentation(null),
        )
        return parts.test(null, tested.values[UNDERSMOOTHED], tested.uncertainty.cov(UNDERSMOOTHED), self.test_df)

    # Coefficients.

    @property
    def index(self) -> pd.Index:
        """Return the coefficients' labels as text, in the form ``equation.term`` where an equation has a name."""
        return pd.Index([f"{equation}.{term}" if equation else term for equation, term in self.labels])

    @property
    def equation_names(self) -> list[str]:
        """Return the names of the equations that have reported coefficients, in order."""
        return list(dict.fromkeys(label.equation for label in self.labels))

    def undo_centring(self, values: Array) -> Array:
        """Convert coefficients of centred variables to those of the variables as the user wrote them.

        The first axis of `values` runs over the labels, so it may also be a loading. Any NaN stays in its place.
        """
        for name, spec, *_ in self.fitted_equations:
            matrix = uncentring_matrix(spec, [label.term if label.equation == name else None for label in self.labels])
            if matrix is not None:
                values = np.where(np.isnan(values), np.nan, matrix @ np.nan_to_num(values))
        return values

    @cached_property
    def coefficients(self) -> Quantity:
        """Return the reported coefficients with their uncertainty.

        Their inference is conventional, as in statsmodels: t is the estimate over its standard error.
        """
        quantity = self.quantity(
            self.index,
            lambda parameters, _: self.undo_centring(self.coefficient_values(parameters)),
            lambda: self.coefficient_influence().map(
                lambda loading: as_both_versions(self.undo_centring(loading[REPORTED]))
            ),
            Presentation("Coefficients"),
        )
        return replace(quantity, df=DegreesOfFreedom(self.df.conventional, self.df.conventional))

    def equation(self, name: str) -> Quantity:
        """Return the coefficients of the equation `name`, labelled by their terms alone."""
        check_choice("equation", name, self.equation_names)
        rows = [i for i, label in enumerate(self.labels) if label.equation == name]
        terms = pd.Index([self.labels[i].term for i in rows])
        presentation = replace(self.coefficients.presentation, name=name, title=f"Equation: {name}")
        return self.coefficients.linear(lambda x: x[:, rows], terms, presentation)

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields alone, so that a pickle leaves out what is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}
