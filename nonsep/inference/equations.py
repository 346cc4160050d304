"""The estimating equations from which `sandwich` finds an estimator's standard errors. See docs/math/inference.md.

An estimate θ solves the estimating equations Σ wᵢ xᵢ eᵢ(θ) = 0, where x are some columns and e is a residual. Its
error is then about ``bread @ Σ wᵢ xᵢ eᵢ``, plus what it inherits from the estimates of earlier stages.

The columns are those that `Design.regressors` gives, which are shifted by their rough means to keep their digits.
Breads and Jacobians are for those columns too, as the solvers return them. The sandwich undoes the shift.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nonsep._typing import Array, Matrix
from nonsep.data.block import Block, PerRow
from nonsep.data.dataset import Dataset
from nonsep.design.design import Design
from nonsep.inference.leverage import Leverage, hat_values
from nonsep.inference.scores import ScorePart
from nonsep.matrices.regressors import Regressors
from nonsep.solvers.fit import PenalizedFit

# For each row of a block, the derivative of something in the fitted value of each earlier stage, by that stage's name.
Slopes = Callable[[Block], Mapping[str, Array]]


class ParameterGroup(NamedTuple):
    """Some parameters under one name: `others`, such as those of a link, and then the coefficients of a design."""

    name: str
    design: Design | None
    others: int = 0

    @property
    def width(self) -> int:
        """Return the number of parameters in the group."""
        return self.others + (self.design.width if self.design else 0)

    def on_shifted(self, gradient: Array) -> Array:
        """Convert a gradient in these parameters, of shape (estimates, width), to one for the shifted columns."""
        if not self.design:
            return gradient
        in_coefficients = self.design.functional_on_shifted(gradient[:, self.others :])
        return np.hstack([gradient[:, : self.others], in_coefficients]) if self.others else in_coefficients


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatingEquations:
    """The equations that one stage of an estimator solves. `least_squares_equations` states those of a regression.

    Attributes
    ----------
    parameters
        What the equations determine, in the order of the bread's rows.
    designs
        The designs that were fitted. Fixed effects in them that are nested in the clusters cost no degrees of freedom.
    scores
        A function that gives a block's columns and residuals, in the order of the bread's columns.
    bread
        The inverse of minus the equations' derivative in the parameters, such as (X′WX)⁻¹. With absorbed fixed
        effects it is an operator that supports ``@`` alone.
    undersmoothed_bread
        The bread of the undersmoothed estimate, if the stage has one.
    edf
        The effective number of parameters, for the small-sample factor n/(n − edf).
    slopes
        The derivative of each row's fitted value, which is minus that of its residual, in the fitted value of each
        earlier stage. An earlier stage's columns must be the derivatives of its fitted value in its parameters, as a
        regression's are. One value may stand for all rows. It is None if the residual depends on no earlier stage.
    column_slopes
        The derivative of the columns themselves in each earlier stage's fitted value, times the residual. A stage may
        be named several times, and its parts are added. This term has mean zero, so it may be left out.
        It counts only for the stages that `slopes` names, and only where no fixed effects are absorbed.
    jacobians
        For a dependence that `slopes` cannot express: a block's part in minus the equations' derivative in the
        coefficients of each earlier stage's design, in the shape (equations, coefficients).
    among
        A 0/1 variable, if the equations hold only in the rows where it is one.
    is_likelihood
        Whether the scores are a likelihood's, so that a classical covariance is the inverse information.
    inflation
        A matrix that multiplies the estimation error from the left, to allow for overfitting.
    centring
        Sample means that the estimate was centred by, and the derivative of both versions of the estimate in their
        weighted sums, in the shape (2, parameters, means).
    classical_meat
        The covariance of the scores' sums, where theory gives it. They are then uncorrelated with other stages'.
    leverage
        A function that takes the data and returns the variable that holds each row's hat value. It is called only for
        HC2 and HC3, where it takes the place of the small-sample factor.
    """

    parameters: Sequence[ParameterGroup]
    designs: Sequence[Design]
    scores: Callable[[Block], Sequence[ScorePart]]
    bread: Matrix
    edf: float
    slopes: Slopes | None
    undersmoothed_bread: Matrix | None = None
    column_slopes: Callable[[Block], Iterable[tuple[str, Regressors]]] | None = None
    jacobians: Callable[[Block], Mapping[str, Matrix]] | None = None
    among: PerRow | None = None
    is_likelihood: bool = False
    inflation: Matrix | None = None
    centring: tuple[SampleMeans, Array] | None = None
    classical_meat: Array | None = None
    leverage: Leverage | None = None

    @property
    def is_wide(self) -> bool:
        """Return whether absorbed fixed effects make the scores too many for their covariance to be formed."""
        return not isinstance(self.bread, np.ndarray)

    def columns(self, block: Block) -> Regressors:
        """Return a block's columns x, for equations whose scores are one set of columns times a residual."""
        (piece,) = block.remember(self.scores)
        return piece.columns


def least_squares_equations(
    name: str, design: Design, fit: PenalizedFit, residual: PerRow, slopes: Slopes | None, *, is_last: bool = True
) -> EstimatingEquations:
    """State the normal equations X′We = 0 of a regression on `design`, whose coefficients go by `name`.

    `slopes` are as in `EstimatingEquations`. The choice of smoothing parameters and the undersmoothed version count
    only in the stage that `is_last`. Without a penalty, that argument makes no difference.
    """
    bread, undersmoothed_bread = fit.sensitivity if is_last and fit.is_smoothed else (fit.reported.bread, None)
    return EstimatingEquations(
        parameters=[ParameterGroup(name, design)],
        designs=[design],
        scores=lambda block: [ScorePart(design.regressors(block), block[residual])],
        bread=bread,
        undersmoothed_bread=undersmoothed_bread,
        edf=fit.edf,
        slopes=slopes,
        leverage=lambda _: partial(hat_values, design, fit.reported.bread, None),
    )


@dataclass(frozen=True, eq=False)
class SampleMeans:
    """Means over the rows of `data` that an effect rests on, such as those of the covariates.

    Attributes
    ----------
    deviations
        Each row's values less their means, in the shape (means, rows).
    slopes
        The derivatives of those values in each earlier stage's fitted value, each in the same shape.
    has_fit_arrays
        Whether `data` has the fit's weights and all of its arrays, so that one pass can serve both.
    basis
        A design, if the means are those of the deviations times each of its columns, as in a conditional mean.
    """

    data: Dataset
    deviations: PerRow
    slopes: Slopes | None = None
    has_fit_arrays: bool = False
    basis: Design | None = None

    @property
    def scores(self) -> Callable[[Block], list[ScorePart]]:
        """Return the function that gives a block's scores for these means."""
        return partial(_scores_of_means, self.deviations, self.basis)

    def jacobians(self, stages: Mapping[str, EstimatingEquations], block: Block) -> dict[str, Array]:
        """Return a block's part in the derivative of the weighted sums in each earlier stage's parameters."""
        jacobians = {}
        for name, slopes in (self.slopes(block) if self.slopes else {}).items():
            columns = stages[name].columns(block)
            if self.basis:
                basis = self.basis.regressors(block)
                jacobians[name] = np.vstack([basis.cross(columns.times(block.weighted(row))) for row in slopes])
            else:
                jacobians[name] = columns.total(block.weighted(slopes).T).T
        return jacobians


def _scores_of_means(deviations: PerRow, basis: Design | None, block: Block) -> list[ScorePart]:
    """Return a block's deviations as scores, each times the columns of the `basis` if there is one."""
    if not basis:
        return [ScorePart(Regressors(block[deviations]))]
    return [ScorePart(basis.regressors(block), row, may_be_homoskedastic=False) for row in block[deviations]]
