"""The normal switching regression by maximum likelihood.

With D = 1{Z′γ + e > 0}, r = (y − X′β_D)/σ_D and ρ_D = corr(e, U_D) = tanh a_D, a row's log-likelihood is
log φ(r) − log σ_D + log Φ(±(Z′γ cosh a_D + r sinh a_D)), with + for the treated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from nonsep._typing import Array, Rows
from nonsep.choice.fit import coordinates, plain, shifted
from nonsep.choice.links import log_cdf_and_mills
from nonsep.choice.newton import maximise
from nonsep.errors import ConvergenceError
from nonsep.inference.influence import Influence
from nonsep.inference.sampling import Piece, Sampling, Scores
from nonsep.inference.uncertainty import both
from nonsep.models.mte.curves import EDGE
from nonsep.models.mte.estimator import LeastSquares, Problem, State
from nonsep.models.mte.layout import TREATED, UNTREATED
from nonsep.smoothing.design import Design
from nonsep.smoothing.panel import Panel
from nonsep.smoothing.penalized import Solution, unshifted

STEEPEST = 3.0  # beyond this a, where |ρ| is 0.995, a penalty stops the likelihood from climbing forever


def implied_normal(two_step: LeastSquares, weights: Array) -> Array:
    """σ₀, ρ₀, σ₁ and ρ₁ from the two-step fit, by Heckman's formulas. These ρ can exceed one."""
    problem, coef, choice = two_step.problem, two_step.fit.coef, two_step.state.choice
    score, treated = choice.score(problem.choice.design), problem.choice.treated
    residual = problem.y - problem.layout.design(score, treated).predict(coef)
    z = (2 * treated - 1) * special.ndtri(np.clip(score, EDGE, 1 - EDGE))
    mills, values = log_cdf_and_mills(z)[1], []
    for outcome, arm in ((UNTREATED, 1 - treated), (TREATED, treated)):
        covariance = -problem.layout.unobserved(coef, outcome)[1]
        variance = np.average(
            residual**2 + covariance**2 * mills * (mills + z), weights=weights * arm * problem.inside(score)
        )
        values += [np.sqrt(variance), covariance / np.sqrt(variance)]
    return np.array(values)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Its parameters are the shifted coefficients of the choice and of the outcome, then log σ₀, log σ₁, a₀, a₁."""

    problem: Problem
    outcome: Design
    inside: Array

    def rows(self, theta: Array, rows: Rows) -> tuple[Array, list[Panel], Array, Array]:
        """Log-likelihoods; the regressors of Z′γ, X′β, log σ and a; and both derivatives in those four."""
        choice, treated, used = (self.problem.choice.design, self.problem.choice.treated[rows], self.inside[rows])
        arms = Panel(np.array([1 - treated, treated]) * used)
        panels = [choice.panel(rows), self.outcome.panel(rows), arms, arms]
        index, mean, log_sigma, a = (panel.combine(part) for panel, part in zip(panels, self.split(theta), strict=True))
        precision, sign = np.exp(-log_sigma) * used, 2 * treated - 1
        r, cosh, sinh = (self.problem.y[rows] - mean) * precision, sign * np.cosh(a), sign * np.sinh(a)
        z = index * cosh + r * sinh
        logs, mills = log_cdf_and_mills(z)
        dz = np.array([cosh, -sinh * precision, -sinh * r, index * sinh + r * cosh])
        first = mills * dz + np.array([0 * r, r * precision, r * r - 1, 0 * r])
        second = -mills * (z + mills) * dz[:, None] * dz
        second[0, 3] += mills * sinh
        second[1, 1] -= precision**2
        second[1, 2] += (mills * sinh - 2 * r) * precision
        second[1, 3] -= mills * cosh * precision
        second[2, 2] += (mills * sinh - 2 * r) * r
        second[2, 3] -= mills * cosh * r
        second[3, 3] += mills * z
        return logs - 0.5 * (r * r + used * np.log(2 * np.pi)) - log_sigma, panels, first, second

    def split(self, theta: Array) -> list[Array]:
        return np.split(theta, np.cumsum([self.problem.choice.design.width, self.outcome.width, 2]))

    def total(self, theta: Array, weights: Array) -> tuple[float, Array, Array]:
        spans = self.split(np.arange(len(theta)))
        value, gradient, hessian = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        for rows in self.outcome.blocks(weights):
            (logs, panels, first, second), weight = self.rows(theta, rows), weights[rows]
            value += float(weight @ logs)
            for i, panel in enumerate(panels):
                gradient[spans[i]] += panel.total(weight * first[i])
                for j in range(i, 4):
                    hessian[np.ix_(spans[i], spans[j])] += panel.cross(panels[j].times(weight * second[i, j]))
        return value, gradient, -(np.triu(hessian) + np.triu(hessian, 1).T)


@dataclass(frozen=True, eq=False)
class Switching:
    problem: Problem
    state: State
    pilot: LeastSquares
    likelihood: Likelihood
    theta: Array
    inverse_information: Array
    llf: float
    edf: float

    @classmethod
    def of(cls, pilot: LeastSquares, weights: Array, choice_directions: Array) -> Switching:
        """Climb from the two-step fit `pilot`, and from no selection at all, and keep the higher maximum."""
        problem, fit, choice = pilot.problem, pilot.fit, pilot.state.choice
        layout, slots = problem.layout, range(len(problem.layout.slots))
        outcome = Design(layout.covariate_terms(problem.choice.treated), len(weights))
        source, target = layout.columns.columns(slots), outcome.columns(slots)
        order = source[np.argsort(target)]
        likelihood = Likelihood(problem, outcome, problem.inside(choice.score(problem.choice.design)))
        directions = block_diag(
            choice_directions, fit.free[fit.kept & (fit.free.owner < len(slots))].matrix[order], np.eye(4)
        )

        def penalized(at: Array) -> tuple[float, Array, Array]:
            value, gradient, information = likelihood.total(directions @ at, weights)
            excess = np.r_[np.zeros(len(at) - 2), at[-2:] - np.clip(at[-2:], -STEEPEST, STEEPEST)]
            steep = len(weights) * (excess != 0)
            return (
                value - 0.5 * steep @ excess**2,
                gradient @ directions - steep * excess,
                directions.T @ information @ directions + np.diag(steep),
            )

        sigma, rho = implied_normal(pilot, weights).reshape(2, 2).T
        common = np.r_[shifted(choice.coef, problem.choice.design), shifted(fit.coef[order], outcome), np.log(sigma)]
        starts = [np.r_[common, np.arctanh(np.clip(rho, -0.9, 0.9))], np.r_[common, 0, 0]]
        top = max(
            (maximise(penalized, coordinates(directions, s), 1e-10, 200) for s in starts),
            key=lambda m: (m.converged, m.value),
        )
        if not top.converged:
            raise ConvergenceError("Maximum likelihood did not converge. Try method='two-step'.")
        gamma, beta, log_sigma, a = likelihood.split(theta := directions @ top.at)
        sigma, rho = np.exp(log_sigma), np.tanh(a)
        coef = np.zeros(layout.columns.width)
        coef[order] = plain(beta, outcome)
        coef[_curve_positions(problem)] = -_DIFFERENCE @ (sigma * rho)
        state = State(
            replace(choice, coef=plain(gamma, problem.choice.design)),
            Solution(both(coef), fit.solution.null),
            np.c_[sigma, rho].ravel(),
        )
        inverse = directions @ top.inverse_information @ directions.T
        return cls(problem, state, pilot, likelihood, theta, inverse, top.value, len(top.at))

    def stored(self) -> Switching:
        return replace(self, pilot=self.pilot.stored())

    def refit(self, weights: Array) -> State:
        problem = self.pilot.problem
        probit = problem.choice.refit(weights)
        return Switching.of(
            LeastSquares.of(problem, weights, probit.choice, self.pilot.fit), weights, probit.directions
        ).state

    def influence(self, sampling: Sampling) -> Influence:
        """Its step loadings are those of the choice equation and of the ancillary parameters."""

        def block(rows: Rows) -> list[Piece]:
            _, panels, first, _ = self.likelihood.rows(self.theta, rows)
            return [Piece(panel, slope, self.edf, pooled=False) for panel, slope in zip(panels, first, strict=True)]

        scores, outcome, layout = (
            Scores(block, self.likelihood.outcome.block_size),
            self.likelihood.outcome,
            self.problem.layout,
        )
        gamma, beta, log_sigma, a = self.likelihood.split(sampling.likelihood_bread(self.inverse_information, scores))
        sigma, rho = self.state.ancillary.reshape(2, 2).T[:, :, None]
        by_sigma, by_rho = sigma * log_sigma, (1 - rho**2) * a
        slots = range(len(layout.slots))
        loading = np.zeros((layout.columns.width, len(self.theta)))
        loading[layout.columns.columns(slots)] = unshifted(beta, outcome.shift)[outcome.columns(slots)]
        loading[_curve_positions(self.problem)] = -_DIFFERENCE @ (by_sigma * rho + sigma * by_rho)
        ancillary = np.stack([by_sigma, by_rho], axis=1).reshape(4, -1)
        return Influence(sampling, scores, both(loading), [], [gamma, ancillary])


_DIFFERENCE = np.array([[-1.0, 1.0], [1.0, 0.0]])  # from the two arms to the gain and the untreated


def _curve_positions(problem: Problem) -> list[int]:
    return [span.stop - 1 for span in problem.layout.columns.slices[problem.layout.gain_term :]]
