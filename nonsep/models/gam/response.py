"""Effects on the outcome's own scale: each person's mean at the chosen points, averaged. See docs/math/families.md."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset, Weights
from nonsep.inference.influence import Means
from nonsep.inference.uncertainty import Linearized
from nonsep.models.gam.fit import GAMFit
from nonsep.models.gam.functionals import Effect
from nonsep.solvers.families import Family
from nonsep.solvers.fit import estimable
from nonsep.solvers.linalg import generalized_inverse
from nonsep.stages.regression import RegressionParameters
from nonsep.terms.design import Design


@dataclass(frozen=True, eq=False)
class ResponseEffect:
    """Σ weight · E[mean(index)], for some `indices`, each the linear `Effect` of one evaluation before averaging."""

    fit: GAMFit
    family: Family
    weights: Sequence[Array | float]  # a number, or one for each point
    indices: Sequence[Effect]

    is_averaged = True

    @cached_property
    def functional(self) -> Array:
        """The derivative in the coefficients."""
        return self.gradient(self.indices)

    def gradient(self, columns: Sequence[Effect]) -> Array:
        """That in the coefficients of some terms, whose evaluations are `columns`."""
        coef, shares = self.fit.parameters.outcome.coef, self._shares(self._data)

        def summand(block: Block) -> Array:
            total = np.zeros(columns[0].direct.shape)
            for weight, index, own in zip(self.weights, self.indices, columns, strict=True):
                slopes = np.reshape(weight, (-1, 1)) * self.family.slope(_index(index, coef, block))
                slopes *= block[shares] * block.weights
                total += own.direct * slopes.sum(axis=1, keepdims=True)
                np.add.at(total.T, own.target, own.at.T * own.rest.regressors(block).total(slopes.T))
            return total

        return self._data.sum(summand)

    def value(self, parameters: RegressionParameters, weights: Weights) -> Array:
        data, solution = self._data.reweighted(weights), parameters.outcome
        if parameters is not self.fit.parameters:
            data = self.fit.regression.with_generated(data, parameters.stages)
        shares = self._shares(data)

        def summand(block: Block) -> Array:
            weights = block[shares] * block.weights
            return np.array(
                [
                    np.einsum("ij,ij->i", self._by_row(c, block), weights)
                    for c in (solution.coef, solution.undersmoothed)
                ]
            )

        values = data.sum(summand)
        lost = self.indices[0].conditioning.means(Design([]), data).unreached
        if parameters is self.fit.parameters and solution.null.size:
            lost = lost | ~self._is_estimable(solution.null)
        return np.where(lost, np.nan, values)

    def influence(self) -> Linearized:
        """Through the coefficients, through the averaging, and through each person's control."""
        fit, coef, basis = self.fit, self.fit.parameters.outcome.coef, self.indices[0].conditioning.basis
        data, shares = self._data, self._shares(self._data)

        def products(block: Block) -> tuple[Array, Array]:
            h = basis.regressors(block)
            return h.gram(block.weights), h.total((self._by_row(coef, block) * block.weights).T)

        gram, cross = data.sum(products)
        means = (generalized_inverse(gram) @ cross).T
        residuals = {str(term.generated.variable) for term in self.indices[0].rest.terms if term.generated}

        def deviations(block: Block) -> Array:
            return np.asarray(block[shares] * (self._by_row(coef, block) - basis.regressors(block).combine(means)))

        def slopes(block: Block) -> dict[int, Array]:
            return fit.regression.chain(block, {key: block[shares] * self._slope(key, block) for key in residuals})

        of_means = fit.influence.of_means(data, Means(deviations, slopes if residuals else None), np.eye(len(means)))
        return fit.influence.of(self.functional).plus(of_means)

    def _by_row(self, coef: Array, block: Block) -> Array:
        """Each person's effect at each point."""
        means = [self.family.mean(_index(index, coef, block)) for index in self.indices]
        return np.asarray(sum(np.reshape(w, (-1, 1)) * mean for w, mean in zip(self.weights, means, strict=True)))

    def _slope(self, key: str, block: Block) -> Array:
        """Its derivative in a generated variable."""
        coef, total = self.fit.parameters.outcome.coef, np.zeros(1)
        for weight, index in zip(self.weights, self.indices, strict=True):
            slopes = index.rest.column_slopes(block, key)
            by_key = (index.at * coef[index.target])[:, : len(slopes)] @ slopes
            total = total + np.reshape(weight, (-1, 1)) * self.family.slope(_index(index, coef, block)) * by_key
        return total

    def _shares(self, data: Dataset) -> Callable[[Block], Array]:
        """Each person's part in the mean at each point, before their own weight."""
        conditioning = self.indices[0].conditioning
        loading = conditioning.at @ conditioning.means(Design([]), data).bread
        return lambda block: conditioning.basis.regressors(block).combine(loading)

    def _is_estimable(self, null: Array) -> Array:
        """A mean is determined where its index is, even if a difference of indices would be anyway."""
        return np.asarray(np.all([estimable(index.functional, null) for index in self.indices], axis=0))

    @cached_property
    def _data(self) -> Dataset:
        return self.indices[0].conditioning.added_to(self.fit.data, self.fit.sample.frame)


def _index(effect: Effect, coef: Array, block: Block) -> Array:
    """In the shape (points, rows)."""
    return np.asarray(
        (effect.direct @ coef)[:, None] + effect.rest.regressors(block).combine(effect.at * coef[effect.target])
    )
