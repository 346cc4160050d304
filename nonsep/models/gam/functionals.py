"""Effects as linear functionals of the coefficients, with the averaging over people that they need.

A term's columns are products of factors. The factors in the regressors that are being set are evaluated at the chosen
points, which gives `at`. The others, the `rest`, are averaged over the sample, either overall or given the regressors:

    effect = direct · β + (at ⊙ E[rest]) · β[target].

The names are those of "Effects" in docs/math/control-functions.md.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset, Weights
from nonsep.data.frame import Frame
from nonsep.design.design import Design
from nonsep.design.factors import Factor, Ones
from nonsep.design.term import Term
from nonsep.formula.groups import GroupPart
from nonsep.formula.spec import BasisPart, DesignSpec, TermSpec, VariablePart, part_columns
from nonsep.formula.variables import Variable
from nonsep.inference.equations import SampleMeans
from nonsep.inference.uncertainty import Linearized
from nonsep.matrices.regressors import Regressors, kronecker
from nonsep.models.base.points import repeat_point
from nonsep.models.gam.conditioning import ConditionalMeans, Conditioning, unconditional
from nonsep.models.gam.fit import GAMFit, KeptProducts
from nonsep.stages.estimator import RegressionParameters

T = TypeVar("T")


class Evaluation(NamedTuple):
    """The regression function at some `points`, times a `weight` that is a number or has one for each point.

    An effect is a sum of evaluations, such as +1 at x + Δ and −1 at x.
    """

    weight: Array | float
    points: Frame


class Perturbation(NamedTuple):
    """The regression function with each person's regressor x changed to ``multiplier * x + shift``, times `weight`."""

    weight: float
    multiplier: float
    shift: float


class TermSet(NamedTuple):
    """The terms whose coefficients an effect is a function of: a fit's, or the step functions of its `Jumps`.

    `positions` has, for each of them, the index of the fit's term that it is or stands in for.
    """

    spec: DesignSpec
    design: Design
    positions: Sequence[int]

    @classmethod
    def from_fit(cls, fit: GAMFit) -> TermSet:
        """Return all the terms of a fit's regression."""
        return cls(fit.spec, fit.regression.design, range(len(fit.spec.terms)))


class AveragedTerm(NamedTuple):
    """One term's part in an effect, which is ``(at ⊙ E[rest]) @ β[span]``.

    `at` has the shape (points, the term's width), or (points, 1) if it is the same for all the term's columns.
    """

    at: Array
    rest: Term
    span: slice


class _ColumnGroups(NamedTuple):
    """The averaged columns of an effect, grouped by their multipliers at the effect's points.

    `multipliers` has the shape (points, groups), and `membership` has the number of each column's group.
    """

    multipliers: Array
    membership: Array


@dataclass(frozen=True, eq=False)
class LinearEffect:
    """An effect that is linear in the coefficients β: ``direct @ β + (at ⊙ E[rest]) @ β[target]``.

    Attributes
    ----------
    direct
        The part that needs no averaging, in the shape (points, coefficients).
    at
        The multiplier of each averaged column, in the shape (points, averaged columns).
    rest
        The design of the columns that are averaged over people.
    target
        The index of the coefficient that each averaged column multiplies. An index may occur several times.
    conditioning
        The people over whom the mean is taken at each point.
    """

    fit: GAMFit
    direct: Array
    at: Array
    rest: Design
    target: Array
    conditioning: Conditioning

    @classmethod
    def from_terms(
        cls, fit: GAMFit, direct: Array, averaged: Sequence[AveragedTerm], conditioning: Conditioning
    ) -> LinearEffect:
        """Assemble an effect from its `direct` part and the terms that are `averaged`."""
        rest = Design(term.rest for term in averaged)
        at = np.zeros((len(direct), rest.width))
        target = np.zeros(rest.width, dtype=int)
        for term, span in zip(averaged, rest.slices, strict=True):
            at[:, span] = term.at
            target[span] = np.arange(term.span.start, term.span.stop)
        return cls(fit, direct, at, rest, target, conditioning)

    @property
    def is_averaged(self) -> bool:
        """Return whether any part of the effect is a mean over people."""
        return bool(self.rest.terms)

    @property
    def needs_weights(self) -> bool:
        """Return whether the effect's value in a bootstrap draw needs that draw's row weights.

        A mean over people does, unless the draws kept the cross-products that give it.
        """
        draws = self.fit.draws.fits if self.fit.draws else ()
        successful = [draw for draw in draws if not isinstance(draw, str)]
        has_products = bool(successful) and successful[0].kept_products is not None
        return self.is_averaged and not (has_products and self._matches_kept_products)

    @cached_property
    def functional(self) -> Array:
        """Return the matrix L, of shape (points, coefficients), for which the effect in the sample is Lβ."""
        return self._functional_in_draw(self.fit.parameters, None)

    def value(self, parameters: RegressionParameters, weights: Weights) -> Array:
        """Return both versions of the effect, in the shape (2, points), at the sample's or a draw's parameters.

        `weights` are the draw's row weights, or None for the sample's. A point that is not identified gets NaN.
        """
        return parameters.outcome.apply(self._functional_in_draw(parameters, weights))

    @property
    def sample_means(self) -> SampleMeans | None:
        """Return the sample means that the effect's influence function rests on, or None if it averages nothing."""
        return self._group_means if self.is_averaged else None

    def influence(self) -> Linearized:
        """Return the effect's analytic uncertainty, which comes through the coefficients and through the means."""
        influence = self.fit.influence
        if not self.is_averaged:
            return influence.of(self.functional)
        basis_loading = self.conditioning.at_points @ self._means_in_sample.bread
        multipliers = kronecker([basis_loading.T, self._groups.multipliers.T]).T
        # The means come first, because their pass over the data serves the coefficients too.
        through_means = influence.of_means(self._group_means, multipliers)
        return influence.of(self.functional).plus(through_means)

    def before_averaging(self, columns: Regressors, coef: Array) -> Array:
        """Return ``(at ⊙ columns) @ coef[target]`` for each person at each point, in the shape (points, rows).

        `columns` are a block's columns of `rest`, or their derivatives.
        """
        multipliers = self._groups.multipliers
        n_points, n_groups = multipliers.shape
        # Summing within groups first saves time only if they are far fewer than the points.
        if 2 * n_groups > n_points:
            return columns.combine(self.at * coef[self.target])
        return multipliers @ columns.combine(self._coef_by_group(coef))

    @cached_property
    def products_to_keep(self) -> KeptProducts:
        """Return the cross-products that each bootstrap draw would have to keep to give this effect's means."""
        key = self.conditioning.key, tuple(term.factors for term in self.rest.terms)
        return KeptProducts(key, Design([*self.conditioning.basis.terms, *self.rest.terms]), self._data)

    @cached_property
    def generated_variables(self) -> set[str]:
        """Return the names of the first-stage residuals that the averaged columns depend on."""
        return {str(term.generated_basis.variable) for term in self.rest.terms if term.generated_basis}

    @cached_property
    def _groups(self) -> _ColumnGroups:
        """Group the averaged columns that have the same multiplier at every point.

        Each group needs only the mean of its sum, which keeps the scores few.
        """
        multipliers, membership = np.unique(self.at, axis=1, return_inverse=True)
        return _ColumnGroups(multipliers, membership.ravel())

    def _coef_by_group(self, coef: Array) -> Array:
        """Return the averaged columns' coefficients in the shape (groups, columns), with zeros outside each group."""
        multipliers, membership = self._groups
        is_member = membership == np.arange(multipliers.shape[1])[:, None]
        return np.asarray(is_member * coef[self.target])

    @cached_property
    def _group_means(self) -> SampleMeans:
        """Describe, for the sandwich, the conditional mean of each column group's part in the fitted values."""
        # The functions below use only local names, so that they do not hold this effect and the whole fit.
        regression = self.fit.regression
        rest = self.rest
        generated = self.generated_variables
        basis = None if self.conditioning.is_overall else self.conditioning.basis
        group_coefs = self._coef_by_group(regression.fit.coef)
        mean_coefs = group_coefs @ self._means_in_sample.coef.T

        def deviations(block: Block) -> Array:
            by_group = basis.regressors(block).combine(-mean_coefs) if basis else (-mean_coefs).repeat(block.n, axis=1)
            for row, coef in zip(by_group, group_coefs, strict=True):
                row += rest.predict(block, coef)
            return by_group

        def slopes(block: Block) -> dict[str, Array]:
            in_generated = {key: np.array([rest.slope(block, key, coef) for coef in group_coefs]) for key in generated}
            return regression.slopes_by_stage(block, in_generated)

        means = SampleMeans(self._data, deviations, slopes if generated else None, has_fit_arrays=True, basis=basis)
        return self._cached_with_fit((self._groups.membership.tobytes(), self.target.tobytes()), lambda: means)

    def _cached_with_fit(self, name: Hashable, compute: Callable[[], T]) -> T:
        """Return ``compute()``, cached under `name` for the fit's other effects that average the same columns.

        The result must not depend on the effect's points. Recomputed factors do, so nothing is cached for them.
        """
        factors_by_term = tuple(term.factors for term in self.rest.terms)
        if any(isinstance(factor, _RecomputedFactor) for factors in factors_by_term for factor in factors):
            return compute()
        key = name, self.conditioning.key, factors_by_term
        if key not in self.fit.means_cache:
            self.fit.means_cache[key] = compute()
        cached: T = self.fit.means_cache[key]
        return cached

    def _functional_in_draw(self, parameters: RegressionParameters, weights: Weights) -> Array:
        """Return `functional` with the means of a draw or of the sample, and NaN where those are not identified."""
        if not self.is_averaged:
            return self.direct
        means = self._means_in_draw(parameters, weights)
        functional = self.direct.copy()
        averaged = self.at * (self.conditioning.at_points @ means.coef)
        np.add.at(functional.T, self.target, averaged.T)
        functional[self.conditioning.is_unidentified(means)] = np.nan
        return functional

    def _means_in_draw(self, parameters: RegressionParameters, weights: Weights) -> ConditionalMeans:
        """Return the conditional means of `rest` under a draw's row weights and first stages, or the sample's."""
        if parameters.kept_products is not None and self._matches_kept_products:
            products, width = parameters.kept_products, self.conditioning.basis.width
            return ConditionalMeans.from_products(products[:width, :width], products[:width, width:])
        sample_stages = self.fit.parameters.stages
        is_refitted = any(parameters.stages[key] is not sample_stages[key] for key in self.generated_variables)
        refitted_stages = parameters.stages if is_refitted else {}
        if weights is None and not refitted_stages:
            return self._means_in_sample
        data = self.fit.regression.with_generated(self._data.reweighted(weights), refitted_stages)
        return self.conditioning.means(self.rest, data)

    @cached_property
    def _matches_kept_products(self) -> bool:
        """Return whether this effect needs the same cross-products as the fit asks its draws to keep."""
        return self.fit.kept_products is not None and self.fit.kept_products.key == self.products_to_keep.key

    @cached_property
    def _means_in_sample(self) -> ConditionalMeans:
        """Return the conditional means of `rest` in the estimation sample."""
        return self._cached_with_fit("means", lambda: self.conditioning.means(self.rest, self._data))

    @cached_property
    def _data(self) -> Dataset:
        """Return the fit's data, with the arrays of the conditioning basis."""
        return self.conditioning.added_to(self.fit.data, self.fit.sample.frame)


def effect_at_points(
    fit: GAMFit,
    evaluations: Sequence[Evaluation],
    included: Collection[int],
    conditioning: Conditioning,
    terms: TermSet,
) -> LinearEffect:
    """Return the sum of some `evaluations` as an effect, averaged over the variables that their points do not set.

    Only the terms whose positions in the fit are `included` count.
    """
    set_names = evaluations[0].points.columns.keys()
    n_points = evaluations[0].points.n
    direct = np.zeros((n_points, terms.design.width))
    averaged = []
    for position, term, span in zip(terms.positions, terms.spec.terms, terms.design.slices, strict=True):
        if position not in included:
            continue
        if any(part.inputs & set_names and part.inputs - set_names for part in term.parts):
            averaged += _averaged_point_by_point(term, span, evaluations)
            continue
        set_parts = [part if part.inputs <= set_names else part.width for part in term.parts]
        at = _evaluate_parts(set_parts, evaluations).T
        if term.inputs <= set_names:
            direct[:, span] = at
        else:
            rest = [Ones(part.width) if part.inputs <= set_names else part.factor for part in term.parts]
            averaged.append(AveragedTerm(at, Term("", tuple(factor for factor in rest if factor != Ones(1))), span))
    return LinearEffect.from_terms(fit, direct, averaged, conditioning)


def effect_at_observed_values(
    fit: GAMFit,
    perturbations: Mapping[str, Sequence[Perturbation]],
    terms: TermSet,
    whole_index: bool = False,
    differentiated: Collection[str] = (),
    conditioning: Conditioning | None = None,
) -> LinearEffect:
    """Return an effect with a row for each named regressor: the sample mean of the sum of its `perturbations`.

    Terms without the regressor cancel in a difference, so they are left out unless the `whole_index` is wanted. The
    perturbations of the regressors in `differentiated` must be central differences. An exact derivative replaces them
    in the terms that have one. A `conditioning` on groups repeats the rows for each group.
    """
    n_regressors = len(perturbations)
    conditioning = conditioning or unconditional(n_regressors)
    regressor_of_row = np.tile(np.eye(n_regressors), (len(conditioning.at_points) // n_regressors, 1))

    def perturbed(term: TermSpec, name: str) -> Term:
        if name not in term.inputs:
            return Term("", term.term.factors)
        exact = _exact_derivative(term, name) if name in differentiated else None
        return exact or _recomputed_term(term, partial(_with_regressor_perturbed, name, perturbations[name]))

    averaged = [
        AveragedTerm(regressor_of_row[:, [row]], perturbed(term, name), span)
        for row, name in enumerate(perturbations)
        for term, span in zip(terms.spec.terms, terms.design.slices, strict=True)
        if whole_index or name in term.inputs
    ]
    direct = np.zeros((len(regressor_of_row), terms.design.width))
    return LinearEffect.from_terms(fit, direct, averaged, conditioning)


def _averaged_point_by_point(term: TermSpec, span: slice, evaluations: Sequence[Evaluation]) -> list[AveragedTerm]:
    """Return a term's part in an effect as one average for each point. `span` locates the term's coefficients.

    This serves a term such as ``I(x * w)``, where one factor mixes a variable that is set with one that is averaged.
    """
    n_points = evaluations[0].points.n
    averaged = []
    for i in range(n_points):
        point = [Evaluation(np.broadcast_to(weight, n_points)[i], points.take([i])) for weight, points in evaluations]
        recomputed = _recomputed_term(term, partial(_with_everyone_at_point, point))
        averaged.append(AveragedTerm(np.eye(n_points)[:, [i]], recomputed, span))
    return averaged


def _exact_derivative(term: TermSpec, name: str) -> Term | None:
    """Return the derivative of a term's columns in the data column `name`, or None if there is no formula for it.

    There is one if the column enters the term once, either as it is or through a cubic spline.
    """
    part, *further_parts = (part for part in term.parts if name in part.inputs)
    if further_parts or isinstance(part, GroupPart) or (term.source.is_control and part is term.parts[0]):
        return None
    variable = part.variable
    if not isinstance(variable, Variable) or not variable.expression.column or variable.levels:
        return None
    if isinstance(part, VariablePart):
        return Term("", tuple(other.factor for other in term.parts if other is not part))
    if part.functions.degree != 3 or part.functions.has_corners:
        return None
    return Term("", tuple(part.factor.derivative if other is part else other.factor for other in term.parts))


def _with_regressor_perturbed(name: str, perturbations: Sequence[Perturbation], people: Frame) -> list[Evaluation]:
    """Return an evaluation for each perturbation, whose points are the `people` with the column `name` changed."""
    x = people.columns[name].values
    return [
        Evaluation(weight, people.assign({name: multiplier * x + shift})) for weight, multiplier, shift in perturbations
    ]


def _with_everyone_at_point(point: Sequence[Evaluation], people: Frame) -> list[Evaluation]:
    """Expand evaluations at a single `point` to all the `people`, who keep their values of the other variables."""
    return [Evaluation(weight, people.assign(repeat_point(values, 0, people.n))) for weight, values in point]


def _recomputed_term(term: TermSpec, alter: Callable[[Frame], list[Evaluation]]) -> Term:
    """Return a term whose columns are those of `term`, summed over the evaluations that `alter` makes of each block.

    A control function's basis stays a factor of its own, since each person's residual is held fixed.
    """
    control = term.parts[:1] if term.source.is_control else ()
    other_parts = term.parts[len(control) :]
    return Term("", (*(part.factor for part in control), _RecomputedFactor(other_parts, alter)))


@dataclass(frozen=True, eq=False)
class _RecomputedFactor(Factor):
    """The product of some `parts` of a term, recomputed from altered copies of the data and summed with weights.

    `alter` takes the frame of a block's people, and returns each copy with its weight.
    """

    parts: Sequence[VariablePart | BasisPart | GroupPart]
    alter: Callable[[Frame], list[Evaluation]]

    @property
    def width(self) -> int:
        """Return the number of columns in the product of the parts."""
        return self._product.width

    def __call__(self, block: Block) -> Array:
        copies = block.remember(self._altered_copies)
        return np.asarray(sum(weight * self._product.columns(copy) for weight, copy in copies))

    def combine(self, block: Block, coef: Array) -> Array:
        """Return each row's columns times `coef`, computed copy by copy without forming the columns."""
        copies = block.remember(self._altered_copies)
        return np.asarray(sum(weight * self._product.combine(copy, coef) for weight, copy in copies))

    def total(self, block: Block, weights: Array) -> Array:
        """Return each column's weighted sum over the block's rows, computed copy by copy."""
        copies = block.remember(self._altered_copies)
        return np.asarray(sum(self._product.total(copy, weight * weights) for weight, copy in copies))

    @cached_property
    def _product(self) -> Term:
        """Return the product of the parts as an ordinary term."""
        return Term("", tuple(part.factor for part in self.parts))

    def _altered_copies(self, block: Block) -> list[tuple[Array | float, Block]]:
        """Return each altered copy of a block as its weight, and a block with the arrays that the parts read."""
        people = block.frame(frozenset[str]().union(*(part.inputs for part in self.parts)))
        copies = []
        for weight, frame in self.alter(people):
            arrays = {key: values for part in self.parts for key, values in part.arrays(frame).items()}
            copies.append((weight, Dataset.from_arrays(arrays, block.n).block()))
        return copies


def _evaluate_parts(
    parts: Sequence[VariablePart | BasisPart | GroupPart | int], evaluations: Sequence[Evaluation]
) -> Array:
    """Return the product of a term's `parts`, summed over weighted `evaluations`, in the shape (columns, points).

    A number in place of a part stands for that many columns of ones.
    """

    def product(frame: Frame) -> Array:
        factors = [np.ones((part, frame.n)) if isinstance(part, int) else part_columns(part, frame) for part in parts]
        return kronecker(factors or [np.ones((1, frame.n))])

    return np.asarray(sum(weight * product(points) for weight, points in evaluations))
