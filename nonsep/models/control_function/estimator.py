"""The two-stage estimator of a control-function model, and its fit. See docs/math/control-functions.md."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from nonsep.data.block import OUTCOME
from nonsep.data.dataset import Dataset
from nonsep.data.frame import Frame
from nonsep.errors import NonsepError, listing
from nonsep.formula.grammar import Formula
from nonsep.formula.smooths import BasisGrowthNote
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.vocabulary import Vocabulary
from nonsep.inference.sampling import Sampling
from nonsep.models.base.fit import CoefficientLabel
from nonsep.models.control_function.roles import Roles, assign_roles
from nonsep.models.first_stage.endogenous import Endogenous
from nonsep.models.first_stage.estimator import FirstStage, FirstStages, check_support, fit_first_stages
from nonsep.models.first_stage.strength import strength_footer, strength_footer_note
from nonsep.models.gam.conditioning import conditional_on
from nonsep.models.gam.fit import GAMFit, KeptProducts
from nonsep.models.gam.functionals import Evaluation, TermSet, effect_at_points
from nonsep.models.gam.model import check_method
from nonsep.solvers.families import Family
from nonsep.stages import covariate_index
from nonsep.stages.basis_growth import BasisSizes
from nonsep.stages.collinearity import redundancy_notes
from nonsep.stages.glm import fit_regression

_WEAK_INSTRUMENT_ADVICE = (
    "Such data support a linear effect at best: see linear_iv().anderson_rubin(), since repair() cannot mend this."
)


@dataclass(frozen=True, eq=False)
class ControlFunctionEstimator:
    """A control-function model with the options of its fit. Nested fits vary its terms, and checks its options.

    Attributes
    ----------
    roles
        The endogenous regressors, with the terms of their first stages.
    notes
        Notes on the sample, which every fit on it repeats.
    method, first_stage, variation
        The arguments of `ControlFunction.fit`.
    family
        The outcome's family, or None if it is Gaussian.
    """

    formula: Formula
    roles: Roles
    vocabulary: Vocabulary
    sampling: Sampling
    method: str
    notes: tuple[str, ...]
    first_stage: str
    variation: str
    family: Family | None

    def estimate(self, sizes: BasisSizes, first_sizes: BasisSizes) -> ControlFunctionFit:
        """Fit both stages, with bases enlarged to `sizes` in the second and to `first_sizes` in the first."""
        first = self.fit_first_stages(first_sizes) if self.roles.endogenous else None
        return self.fit_second_stage(self.second_stage_terms(first), first, sizes)

    def with_formula(self, edit: Callable[[Formula], Formula]) -> ControlFunctionEstimator:
        """Return the estimator of the formula as `edit` changes it, on the same sample."""
        formula = edit(self.formula.with_endogenous([regressor.expr for regressor in self.roles.endogenous]))
        vocabulary = self.vocabulary.with_terms(formula.all_terms)
        roles = assign_roles(formula, vocabulary.scope()) if formula.stages else self.roles
        return replace(self, formula=formula, roles=roles, vocabulary=vocabulary)

    def fit_first_stages(self, sizes: BasisSizes) -> FirstStages:
        """Fit the first stage of each endogenous regressor, with bases enlarged to these `sizes`."""
        return fit_first_stages(
            self.roles.endogenous, self.vocabulary, self.sampling, self.method, self.first_stage, sizes
        )

    def second_stage_terms(self, first: FirstStages | None) -> list[ParsedTerm]:
        """Return the formula's terms, less the control functions of residuals that are combinations of the others."""
        redundant = {name for regressor in first.redundant for name in regressor.residual_names} if first else set()
        return [
            term
            for term in self.formula.terms
            if not (term.is_control and term.smooth and term.smooth.argument in redundant)
        ]

    def fit_second_stage(
        self, terms: Sequence[ParsedTerm], first: FirstStages | None, sizes: BasisSizes
    ) -> ControlFunctionFit:
        """Regress the outcome on these `terms`, given the `first` stages, with bases enlarged to these `sizes`.

        If none of the terms is a control function, the first stages are ignored.
        """
        has_control = any(term.is_control for term in terms)
        first = first if has_control else None
        stages = first.stages if first else ()
        data = first.data if first else self.sampling.dataset()
        residuals = {}
        if first:
            for stage in stages:
                for name in stage.regressor.residual_names:
                    residuals[name] = stage.control_key, first.distinct_controls[stage.control_key]

        vocabulary, index_terms = self._covariate_index_terms(stages, data)
        spec = vocabulary.spec(terms, index_terms, intercept=self.formula.intercept, residuals=residuals, sizes=sizes)
        check_method(self.method, [spec])
        data = vocabulary.add_arrays(data, spec, self.formula.outcome)
        design = spec.design(data)
        data = design.arrange_rows(data)
        earlier = {key: step for stage in stages for key, step in stage.earlier_stages.items()}
        regression = fit_regression(self.family, design, data, OUTCOME, self.method, earlier)

        notes = [*spec.notes, *redundancy_notes(spec, regression.design, regression.fit)]
        notes += self._option_notes(stages, has_index_terms=bool(index_terms))
        if has_control:
            notes += self.roles.notes
        for stage in stages:
            notes += [
                BasisGrowthNote(f"In the first stage, {note}") if isinstance(note, BasisGrowthNote) else note
                for note in stage.spec.notes
                if note not in notes
            ]
            notes += check_support(stage, spec, regression, vocabulary)
        if first:
            notes += [*first.notes, *first.weak_instrument_notes(_WEAK_INSTRUMENT_ADVICE)]
        return ControlFunctionFit(
            vocabulary=vocabulary,
            outcome_name=self.formula.outcome.label,
            sampling=self.sampling,
            data=data,
            notes=(*self.notes, *notes),
            formula=self.formula,
            spec=spec,
            regression=regression,
            first=first,
            estimator=self,
            sizes=sizes,
        )

    def _covariate_index_terms(
        self, stages: Sequence[FirstStage], data: Dataset
    ) -> tuple[Vocabulary, list[ParsedTerm]]:
        """Return a vocabulary that knows the terms which ``variation="instruments"`` adds, and those terms.

        For each first stage they are a spline in the covariates' index, and its product with the regressor. Without
        that option there are none.
        """
        vocabulary = self.vocabulary
        if self.variation != "instruments":
            return vocabulary, []
        added: list[ParsedTerm] = []
        for stage in stages:
            regressor = stage.regressor.expr
            label = covariate_index.INDEX_LABEL + (f" of {regressor.label}" if len(stages) > 1 else "")
            vocabulary, splines = stage.covariate_index.as_terms(vocabulary, data, label)
            added += splines
            added += [replace(term, factors=(*term.factors, regressor)) for term in splines]
        return vocabulary, added

    def _option_notes(self, stages: Sequence[FirstStage], has_index_terms: bool) -> list[str]:
        """Return the notes that say what the options `variation` and `first_stage` did, if they are not defaults."""
        notes = []
        if stages and self.variation == "instruments":
            notes.append(covariate_index.variation_note(was_added=has_index_terms))
        if any(stage.scale for stage in stages):
            notes.append("The control is the first-stage residual over its fitted standard deviation.")
        if any(stage.probit for stage in stages):
            notes.append(
                "The control is the generalized residual of a probit. Its strength is judged by a linear first stage."
            )
        return notes


@dataclass(frozen=True, eq=False, kw_only=True)
class ControlFunctionFit(GAMFit):
    """A fitted control-function model, which is an additive model whose terms include first-stage residuals.

    Attributes
    ----------
    first
        The first stages. It is None if the control is a column of the data, or if the fit has no control function.
    estimator
        The estimator that made the fit, for refitting with other terms or options.
    """

    first: FirstStages | None
    estimator: ControlFunctionEstimator

    @property
    def stages(self) -> tuple[FirstStage, ...]:
        """Return the first stage of each endogenous regressor, or nothing if the fit uses no first stage."""
        return self.first.stages if self.first else ()

    @property
    def first_sizes(self) -> BasisSizes:
        """Return the sizes of the first-stage bases that were enlarged from their defaults."""
        return self.first.sizes if self.first else {}

    @property
    def is_two_stage_least_squares(self) -> bool:
        """Return whether the fit is 2SLS, as it is if each endogenous regressor and residual enters once, linearly."""
        columns = {*self.endogenous_columns, *(stage.control_key for stage in self.stages)}
        terms = [term for term in self.spec.terms if term.inputs & columns]
        are_linear = all(len(term.labels) == len(term.parts) == 1 for term in terms)
        has_linear_stages = self.estimator.first_stage == "additive" and not self.family
        return has_linear_stages and are_linear and len(terms) <= 2 * len(self.stages)

    @property
    def endogenous(self) -> tuple[Endogenous, ...]:
        """Return the formula's endogenous regressors, even if this fit has no control function for them."""
        return self.estimator.roles.endogenous

    @property
    def endogenous_columns(self) -> list[str]:
        """Return the distinct data columns behind the endogenous regressors."""
        return list(dict.fromkeys(name for regressor in self.endogenous for name in sorted(regressor.columns)))

    @property
    def leading_labels(self) -> frozenset[CoefficientLabel]:
        """Return the coefficients of the control functions, and of the terms in an endogenous regressor."""
        endogenous = set(self.endogenous_columns)
        return self.labels_of_terms(lambda term: term.source.is_control or bool(term.inputs & endogenous))

    @property
    def control_labels(self) -> frozenset[CoefficientLabel]:
        """Return every other coefficient, or none if the formula does not say which regressor is endogenous."""
        return frozenset(self.labels) - self.leading_labels if self.endogenous else frozenset()

    @property
    def regressors_of_interest(self) -> list[str]:
        """Return the endogenous columns, or the default regressor if the formula has no first stage."""
        return self.endogenous_columns or [self.default_regressor()]

    @property
    def terms(self) -> list[ParsedTerm]:
        """Return the formula's terms, less any control functions that this fit leaves out."""
        controls = {term.source for term in self.spec.terms if term.source.is_control}
        return [term for term in self.formula.terms if not term.is_control or term in controls]

    @property
    def sorting_terms(self) -> list[int]:
        """Return the positions of the terms such as ``cf(v):x``, in which a control function multiplies a variable."""
        return [i for i, term in enumerate(self.spec.terms) if term.source.is_control and term.source.factors]

    @cached_property
    def kept_products(self) -> KeptProducts | None:
        """Return the cross-products that give the SATE in each bootstrap draw, since the summary will ask for it.

        There are none unless the fit has sorting terms and one numeric endogenous regressor.
        """
        columns = self.sample.frame.preview.columns
        names = self.endogenous_columns
        if not self.sorting_terms or len(names) != 1 or not columns[names[0]].is_numeric:
            return None
        (name,) = names
        terms = self.spec.terms
        positions = [i for i, term in enumerate(terms) if name in term.inputs]
        # A factor such as I(x * w) must be recomputed at each point, so no fixed columns give its means.
        if any(name in part.inputs and len(part.inputs) > 1 for i in positions for part in terms[i].parts):
            return None
        # The averaged columns do not depend on the point, so any one will do.
        point = Frame({name: columns[name].take([0])}, 1)
        conditioning = conditional_on(names, self.sample, point)
        effect = effect_at_points(self, [Evaluation(1.0, point)], positions, conditioning, TermSet.from_fit(self))
        return effect.products_to_keep

    def with_terms(self, terms: Sequence[ParsedTerm]) -> ControlFunctionFit:
        """Refit the second stage with other `terms`, on the same sample, first stages, bases and bootstrap draws."""
        return self.with_same_draws(self.estimator.fit_second_stage(terms, self.first, self.sizes))

    def nested(self) -> dict[str, ControlFunctionFit]:
        """Return the fits with no control function, with no sorting term, and with all terms, so far as they differ."""
        terms = self.terms
        uncorrected = [term for term in terms if not term.is_control]
        if len(uncorrected) == len(terms):
            return {"Uncorrected": self}
        additive = [term for term in terms if not term.is_control or not term.factors]
        if len(additive) == len(terms):
            return {"Uncorrected": self.with_terms(uncorrected), "Additive": self}
        return {"Uncorrected": self.with_terms(uncorrected), "Additive": self.with_terms(additive), "Sorting": self}

    def default_regressor(self) -> str:
        """Return the endogenous column, or a GAM's default if there is none. With several, raise an error."""
        names = self.endogenous_columns
        if len(names) > 1:
            raise NonsepError(
                f"{listing(names)} are endogenous. Say which changes with of=, or give at= as a frame and step= "
                "as a dict."
            )
        return names[0] if names else super().default_regressor()

    @property
    def earlier_stages_phrase(self) -> str:
        """Return the words for the first stage in the note on what standard errors include, or "" if there is none."""
        return "the estimated first stage" if self.first else ""

    @property
    def footer(self) -> dict[str, Any]:
        """Return the rows under this fit in a comparison of models, which include the instruments' strength."""
        return super().footer | (strength_footer(self.first.strength, self.sampling) if self.first else {})

    @property
    def footer_notes(self) -> tuple[str, ...]:
        """Return the note that explains the first-stage F statistic in the `footer`, if there is one."""
        return (strength_footer_note(self.first.strength, self.sampling),) if self.first else ()

    @property
    def prediction_inputs(self) -> Iterable[str]:
        """Return the columns that a prediction needs, which include the instruments, to compute each residual."""
        in_second_stage = self.spec.inputs - self.regression.stages.keys()
        return in_second_stage.union(*(stage.spec.inputs | stage.variable.inputs for stage in self.stages))

    def dataset(self, frame: Frame) -> Dataset:
        """Return the arrays that both stages read from a new frame, with its rows' first-stage residuals."""
        arrays = {name: values for stage in self.stages for name, values in stage.arrays(frame).items()}
        data = super().dataset(frame).assign(arrays)
        return self.regression.with_generated(data, self.parameters.stages)
