"""The fitted choice equation, with its refit and its scores, on arrays alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nonsep._typing import Array, Rows
from nonsep.choice.fit import ChoiceFit, fit_parametric, separated
from nonsep.choice.single_index import fit_single_index
from nonsep.inference.influence import Influence, Step
from nonsep.inference.sampling import Piece, Sampling, Scores
from nonsep.inference.uncertainty import both
from nonsep.smoothing.design import Design
from nonsep.smoothing.linalg import generalized_inverse
from nonsep.smoothing.moments import cross_products
from nonsep.smoothing.penalized import PenalizedFit, solve


@dataclass(frozen=True, eq=False)
class ChoiceEquation:
    """`linear` says which columns are kept. With a column `fixed` at ±1, `parametric` is the probit behind `fit`."""

    design: Design
    treated: Array
    kind: str
    fixed: int | None
    linear: PenalizedFit
    parametric: ChoiceFit
    fit: ChoiceFit

    def refit(self, weights: Array) -> ChoiceFit:
        design, treated = self.design, self.treated
        linear = solve(design, cross_products(design, treated, weights), design.n, "none", resampled=self.linear)
        kind = self.kind if self.fixed is None else "probit"
        start = self.parametric.choice.coef
        fit = fit_parametric(design, treated, weights, kind, linear, start)
        if separated(fit, linear).any():
            # A rare level has lost one arm. A prior worth 1% of the sample keeps its coefficient finite.
            fit = fit_parametric(
                design, treated, weights, kind, linear, start, generalized_inverse(self.parametric.bread) / 100
            )
        return (
            fit
            if self.fixed is None
            else fit_single_index(design, treated, weights, self.kind, fit, self.fixed, self.fit)
        )

    def piece(self, rows: Rows) -> Piece:
        choice = self.fit.choice
        probability, gradient = choice.gradient(self.design, rows)
        residual = (self.treated[rows] - probability) / choice.link.variance(probability)
        return Piece(gradient, residual, self.fit.count, pooled=self.kind == "linear")

    def influence(self, sampling: Sampling) -> Influence:
        """That of the link's parameters and the shifted coefficients. Its one step is the equation itself."""
        scores = Scores(lambda rows: [self.piece(rows)], self.design.block_size)
        bread = self.fit.bread if self.kind == "linear" else sampling.likelihood_bread(self.fit.bread, scores)
        return Influence(sampling, scores, both(bread), [Step(self.piece, bread, self.design.block_size)], [bread])

    def coefficient_map(self, positions: Array) -> Array:
        """From the parameters to the coefficients of some columns as the user wrote them."""
        count = len(self.fit.choice.link.params)
        matrix = np.zeros((len(positions), count + self.design.width))
        matrix[np.arange(len(positions)), count + positions] = 1
        matrix[positions == 0, count:] -= self.design.shift
        return matrix
