"""Choice models whose link is unknown: an index with one coefficient fixed at ±1, and a link estimated with it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from nonsep._typing import Array, Matrix
from nonsep.data.block import TREATED, Block
from nonsep.data.dataset import Dataset
from nonsep.errors import ConvergenceError
from nonsep.solvers.absorption import Bread
from nonsep.solvers.choice.klein_spady import klein_spady
from nonsep.solvers.choice.links import Link, SplineProbit
from nonsep.solvers.choice.outline import Outline, ProbitScale, bernoulli, fit_spline_link, mixture_starts
from nonsep.solvers.choice.parametric import CONVERGED, Choice, ChoiceEstimate
from nonsep.solvers.newton import Likelihood, Maximum, maximise, polish
from nonsep.terms.design import Design
from nonsep.tolerances import ROUNDING

CHEAP = 20_000  # rows, up to which a crawl costs little
LEAST_EIGENVALUE = 1e-11  # of the coefficients' correlations, below which the normalisation fixes a direction


@dataclass(frozen=True, eq=False)
class Joint:
    """The likelihood of a link's parameters and of moves from `coef`, of the shifted columns, along `axes`."""

    design: Design
    data: Dataset
    link: Link
    coef: Array
    axes: Array

    @property
    def start(self) -> Array:
        return np.concatenate([self.link.params, np.zeros(self.axes.shape[1])])

    @cached_property
    def directions(self) -> Array:
        return block_diag(np.eye(len(self.link.params)), self.axes)

    def moved(self, theta: Array) -> Joint:
        params, moves = np.split(theta, [len(self.link.params)])
        return replace(self, link=replace(self.link, params=params), coef=self.coef + self.axes @ moves)

    def choice(self, null: Array) -> Choice:
        return Choice(self.design, self.design.from_shifted(self.coef), self.link, null)

    def climb(self) -> Maximum:
        """Fisher scoring, which a mixture's ridges can slow to a crawl, and then if need be a quasi-Newton method."""
        top = maximise(self.objective, self.start, CONVERGED, 30, is_patient=self.data.n <= CHEAP)
        return top if top.converged else polish(self.objective, top)

    def objective(self, theta: Array) -> Likelihood:
        return self.moved(theta).likelihood().along(self.directions).penalized(self._penalty, theta)

    def likelihood(self) -> Likelihood:
        choice = self.choice(self.axes[:, :0])

        def summand(block: Block) -> Likelihood:
            return bernoulli(self.link, *choice.gradient(block), block[TREATED], block.weights)

        return self.data.sum(summand, self.design.block_size)

    def bread(self) -> Matrix:
        directions = self.directions
        information = self.likelihood().along(directions).information + self._penalty
        inner = np.linalg.pinv(information, ROUNDING, hermitian=True)
        return Bread(directions, inner, None) if self.design.has_absorbed else directions @ inner @ directions.T

    @cached_property
    def _penalty(self) -> Array:
        return block_diag(self.link.penalty, np.zeros((self.axes.shape[1], self.axes.shape[1])))


def fit_single_index(
    data: Dataset, kind: str, probit: ChoiceEstimate, fixed: int, previous: ChoiceEstimate | None
) -> ChoiceEstimate:
    """Fit the `kind` "klein-spady", "mixture" or "probit", from the probit. `fixed` is the normalised column.

    `previous` is the fit that a resample starts from.
    """
    design = probit.choice.design
    if previous and probit.choice.coef[fixed] * previous.choice.coef[fixed] <= 0:
        raise ConvergenceError("The normalised coefficient changed sign. Normalise a stronger covariate.")
    coef, axes, scale = normalised(data, probit, fixed)
    earlier_link = previous.choice.link if previous else None

    def outline(coef: Array) -> Outline:
        return Outline.of(design.fitted(data, design.from_shifted(coef)), data.collect(TREATED), data.weights)

    bandwidth, llf = None, probit.llf
    if kind == "klein-spady":
        # A resample holds half the information, which at the rate n^(−1/5) calls for a wider kernel.
        pilot = 2**0.2 * previous.bandwidth if previous and previous.bandwidth else 0.8 * data.n**-0.2 / scale.slope
        coef, bandwidth, llf = klein_spady(design, data, coef, axes, pilot)
        joint = Joint(design, data, fit_spline_link(outline(coef), scale, earlier_link), coef, axes)
    elif kind == "mixture":
        links = [earlier_link] if earlier_link else mixture_starts(outline(coef), scale)
        joint, llf = _highest([Joint(design, data, link, coef, axes) for link in links])
    else:
        knots = earlier_link.knots if isinstance(earlier_link, SplineProbit) else np.array([-1, 1]) / scale.slope
        joint = Joint(design, data, SplineProbit.through(knots, scale(knots)), coef, axes)
    # Klein-Spady attains the efficiency bound, so it too has the influence function of the joint likelihood.
    return ChoiceEstimate(joint.choice(probit.choice.null), joint.bread(), llf, joint.directions, bandwidth)


def with_free_link(data: Dataset, fit: ChoiceEstimate) -> ChoiceEstimate:
    """The same index, taken as known, under a probit in a spline of it."""
    design, outline = fit.choice.design, Outline.summed(data, fit.choice.index)
    link = fit_spline_link(outline, outline.probit(data.preview.collect(fit.choice.index).std()))
    joint = Joint(design, data, link, design.to_shifted(fit.choice.coef), np.zeros((design.width, 0)))
    return ChoiceEstimate(joint.choice(fit.choice.null), joint.bread(), np.nan, joint.directions)


def normalised(data: Dataset, probit: ChoiceEstimate, fixed: int) -> tuple[Array, Array, ProbitScale]:
    """The probit's coefficients with one at ±1, the axes that they can move along, and the probit in that index.

    The index keeps a mean of zero as the coefficients move, so that its location is the link's alone.
    """
    design = probit.choice.design
    raw = design.to_shifted(probit.choice.coef)
    totals = data.sum(lambda block: design.regressors(block).total(block.weights), design.block_size)
    means = totals / data.weights.sum()
    scale = ProbitScale(float(means @ raw), float(abs(raw[fixed])))
    coef = np.r_[raw[0] - scale.intercept, raw[1:]] / scale.slope
    axes = _principal_axes(probit.bread, coef, fixed) / scale.slope
    axes[0] = -means @ axes
    return coef, axes, scale


def _principal_axes(bread: Array, coef: Array, fixed: int) -> Array:
    """Directions that the normalised coefficients can move in, each about one probit standard error long."""
    normalise = np.eye(len(coef))
    normalise[:, fixed] -= coef * coef[fixed]
    cov = (normalise @ bread @ normalise.T)[1:, 1:]
    scale = np.sqrt(np.maximum(cov.diagonal(), 0))
    free = np.flatnonzero(scale)
    roots, vectors = np.linalg.eigh(cov[np.ix_(free, free)] / np.outer(scale[free], scale[free]))
    kept = roots > LEAST_EIGENVALUE
    axes = np.zeros((len(coef), int(kept.sum())))
    axes[free + 1] = scale[free, None] * vectors[:, kept] * np.sqrt(roots[kept])
    return axes


def _highest(starts: list[Joint]) -> tuple[Joint, float]:
    """The highest of the maxima reached from these starts, and its likelihood without the link's penalty."""
    top, start = max(((start.climb(), start) for start in starts), key=lambda pair: pair[0].value)
    if not top.converged:
        raise ConvergenceError("The mixture of probits did not converge. Try choice='klein-spady'.")
    joint = start.moved(top.at)
    return joint, top.value + 0.5 * float(joint.link.params @ joint.link.penalty @ joint.link.params)
