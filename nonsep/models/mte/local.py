"""The paper's estimator: double-residual regression, then a local polynomial in the score.

With the score binned, every step is linear in the cross-products of the covariates and the bins. The estimator
is therefore one matrix, and its influence function comes at no further cost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from nonsep._typing import Array
from nonsep.errors import IdentificationError
from nonsep.inference.influence import Influence
from nonsep.inference.sampling import Sampling
from nonsep.models.mte.curves import interpolated_curves
from nonsep.models.mte.estimator import LeastSquares, Problem, State, two_step_influence
from nonsep.models.mte.layout import GAIN, TREATED, UNTREATED
from nonsep.smoothing.design import Design, Expansion, Term, Values
from nonsep.smoothing.kernel import Bins, local_polynomial
from nonsep.smoothing.linalg import inverse
from nonsep.smoothing.moments import cross_products
from nonsep.smoothing.penalized import Solution
from nonsep.smoothing.piecewise import Piecewise

POINTS = 51


@dataclass(frozen=True, eq=False)
class Local:
    """`pilot` is the spline fit, which sets the bandwidth unless one is `given`, and says which columns to keep."""

    problem: Problem
    state: State
    pilot: LeastSquares
    grid: Array
    degree: int
    given: float | None
    bandwidth: float
    bread: Array
    edf: float

    @classmethod
    def of(
        cls, pilot: LeastSquares, weights: Array, degree: int, given: float | None, grid: Array | None = None
    ) -> Local:
        treated, choice = pilot.problem.choice.treated, pilot.state.choice
        score = choice.score(pilot.problem.choice.design)
        weights = weights * pilot.problem.inside(score)
        if grid is None:
            grid = np.linspace(score[weights > 0].min(), score[weights > 0].max(), POINTS)
        # A node just beyond each end lets a curve take, out there, the mean value that the data identify.
        nodes = np.r_[grid[0] - 1e-6, grid, grid[-1] + 1e-6]
        problem = replace(pilot.problem, layout=replace(pilot.problem.layout, curves=interpolated_curves(nodes)))
        design = _regressors(problem, score, grid)
        moments = cross_products(design, problem.y, weights)
        bins = Bins.of(score, POINTS, grid[0], grid[-1])
        counts = [bins.sums(weights * arm) for arm in ((1 - treated, treated) if problem.layout.separate else (1,))]
        bandwidth = given or _plug_in(pilot, grid, counts, degree)
        # As in rdrobust, the bias-robust version is a polynomial of one degree more.
        versions = [(bandwidth, degree), (min(bandwidth, 0.2 * np.ptp(grid)), degree + 1)]
        maps = [_linear_map(problem, pilot, design, moments.gram, grid, counts, *version) for version in versions]
        bread = np.stack([matrix for matrix, _ in maps])
        coef = bread @ moments.xy
        coef[:, 0] += moments.level
        null = _moved(
            pilot.state.outcome.null, pilot.problem.layout.columns, problem.layout.columns, len(problem.layout.slots)
        )
        return cls(
            problem, State(choice, Solution(coef, null)), pilot, grid, degree, given, bandwidth, bread, maps[0][1]
        )

    def stored(self) -> Local:
        return replace(self, pilot=self.pilot.stored())

    def refit(self, weights: Array) -> State:
        problem = self.pilot.problem
        pilot = LeastSquares.of(problem, weights, problem.choice.refit(weights).choice, self.pilot.fit)
        return Local.of(pilot, weights, self.degree, self.given, self.grid).state

    def influence(self, sampling: Sampling) -> Influence:
        problem, coef = self.problem, self.state.outcome.coef[0]
        score = self.state.choice.score(problem.choice.design)
        residual = problem.y - problem.layout.design(score, problem.choice.treated).predict(coef)
        design = _regressors(problem, score, self.grid)
        return two_step_influence(problem, sampling, score, coef, residual, design, self.bread, self.edf)


def _regressors(problem: Problem, score: Array, grid: Array) -> Design:
    """The covariates, then the bins: one set under local IV, or the untreated's and the treated's."""
    layout, treated = problem.layout, problem.choice.treated
    bins = Term("", (Expansion(score, Piecewise.hats(grid)),))
    arms = [bins.times(Values(arm[None, :])) for arm in (1 - treated, treated)] if layout.separate else [bins]
    design = Design([*layout.covariate_terms(treated if layout.separate else score), *arms], len(score))
    shift = design.shift.copy()
    shift[design.columns(range(len(layout.slots), len(design.terms)))] = 0
    return Design(design.terms, design.n, shift)


def _moved(matrix: Array, source: Design, target: Design, slots: int) -> Array:
    """The covariates' rows of a matrix, at their positions in another design."""
    moved = np.zeros((target.width, matrix.shape[1]))
    moved[target.columns(range(slots))] = matrix[source.columns(range(slots))]
    return moved


def _linear_map(
    problem: Problem,
    pilot: LeastSquares,
    design: Design,
    gram: Array,
    grid: Array,
    counts: list[Array],
    bandwidth: float,
    degree: int,
) -> tuple[Array, float]:
    """The matrix from the regressors' products with y to the layout's coefficients, and the fit's edf."""
    layout, fit, slots = problem.layout, pilot.fit, len(problem.layout.slots)
    slopes = fit.free[fit.kept & (fit.free.owner >= 2) & (fit.free.owner < slots)].matrix  # less both intercepts
    slopes = _moved(slopes, pilot.problem.layout.columns, design, slots)
    if not layout.separate:
        # The smoother does not reproduce P exactly, so P is taken out first, or a covariate's origin would matter.
        own = design.columns([0, 1])
        slopes[own[1]] -= np.linalg.solve(gram[np.ix_(own, own)], gram[own] @ slopes)[1]
    bins = np.eye(design.width)[design.columns(range(slots, len(design.terms)))]
    level, slope = (
        block_diag(*m) for m in zip(*(local_polynomial(grid, c, bandwidth, degree) for c in counts), strict=True)
    )
    smoother = bins.T @ level @ bins
    net = slopes - smoother @ gram @ slopes
    beta = slopes @ inverse(net.T @ gram @ net) @ (net.T - net.T @ gram @ smoother)
    sums = bins - bins @ gram @ beta
    heights, gradients, p = level @ sums, slope @ sums, grid[:, None]

    columns, curves = layout.columns, layout.curves
    matrix = _moved(beta, design, columns, slots)
    if layout.separate:
        (k0, k1), (d0, d1) = np.split(heights, 2), np.split(gradients, 2)
        m0, m1 = k0 - (1 - p) * d0, k1 + p * d1
        untreated = np.vstack([m0[0], m0, k0[-1]])
        gain = np.vstack([k1[0], m1, m1[-1]]) - untreated
        matrix[columns.slices[slots + 1]], matrix[0] = untreated, curves.means @ untreated
    else:
        gain = np.vstack([gradients[0], gradients, gradients[-1]])
        integrals = (curves.integral(grid).T + p * curves.means) @ gain
        matrix[0] = counts[0] @ (heights - integrals) / counts[0].sum()
    matrix[columns.slices[slots]] = gain
    matrix[columns.slices[1]] += curves.means @ gain
    matrix[0] -= design.shift @ beta
    return matrix, slopes.shape[1] + float(level.diagonal() @ np.concatenate(counts))


def _plug_in(pilot: LeastSquares, grid: Array, counts: list[Array], degree: int) -> float:
    """The bandwidth that minimises the MTE's mean squared error over the scores, were the pilot the truth."""
    layout, fit, p = pilot.problem.layout, pilot.fit, np.clip(grid, 1e-6, 1 - 1e-6)
    variance = (fit.moments.yy - (fit.coef @ fit.moments.xy)) / (np.sum(counts) - fit.edf)

    def integral(outcome: tuple[int, int]) -> Array:
        return layout.curves.integral.curve(layout.unobserved(fit.coef, outcome), p)

    # For each arm: its regression function, and how its level and slope enter the MTE.
    arms = (
        [(integral(UNTREATED) / (p - 1), -1, 1 - p), (integral(TREATED) / p, 1, p)]
        if layout.separate
        else [(integral(GAIN), 0, np.ones(len(p)))]
    )
    truth = layout.curves.functions.curve(layout.unobserved(fit.coef, GAIN), p)
    candidates, losses = np.ptp(grid) * np.geomspace(0.04, 0.5, 23), []
    for bandwidth in candidates:
        bias, spread = -truth, np.zeros(len(p))
        try:
            for (mean, by_level, by_slope), count in zip(arms, counts, strict=True):
                level, slope = local_polynomial(grid, count, bandwidth, degree)
                operator = by_level * level + by_slope[:, None] * slope
                bias, spread = bias + operator @ (count * mean), spread + operator**2 @ count
            losses.append(np.sum(counts, axis=0) @ (bias**2 + variance * spread))
        except IdentificationError:
            losses.append(np.inf)
    return float(candidates[np.argmin(losses)])
