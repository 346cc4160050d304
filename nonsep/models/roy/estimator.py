"""The three stages of the extended Roy model together, and their joint influence function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from nonsep._typing import Array, Rows
from nonsep.choice.fit import Choice, plain, shifted
from nonsep.choice.single_index import index_probit
from nonsep.inference.influence import Influence
from nonsep.inference.sampling import Piece, Sampling, Scores
from nonsep.inference.uncertainty import both
from nonsep.models.roy.sectors import Sector
from nonsep.models.roy.third_stage import ThirdStage
from nonsep.models.selection.estimator import ChoiceEquation
from nonsep.smoothing.design import Design
from nonsep.smoothing.panel import Panel


@dataclass(frozen=True, eq=False)
class State:
    """The index U = ``X @ choice.coef`` is centred by its intercept, and T + G = ``delta + alpha * U``.

    `betas` has a row for each sector. `lost` marks the columns whose coefficients a resample does not identify.
    """

    choice: Choice
    betas: Array
    delta: float
    alpha: float
    lost: Array

    @property
    def gamma(self) -> Array:
        """G = ``X @ gamma``: δ in the intercept's place, then γ = β₁ − β₀ + αζ."""
        gamma = self.betas[1] - self.betas[0] + self.alpha * self.choice.coef
        gamma[0] += self.delta
        return gamma

    def vector(self, design: Design) -> Array:
        """The link's parameters, ζ for the shifted columns, β₀, β₁, δ and α: the order of the influence function."""
        return np.r_[
            self.choice.link.params, shifted(self.choice.coef, design), self.betas.ravel(), self.delta, self.alpha
        ]

    def at(self, vector: Array, design: Design) -> State:
        """The state with another `vector`."""
        count = len(self.choice.link.params)
        zeta, *betas = vector[count:-2].reshape(3, -1)
        choice = replace(self.choice, coef=plain(zeta, design), link=replace(self.choice.link, params=vector[:count]))
        return State(choice, np.array(betas), vector[-2], vector[-1], self.lost)


@dataclass(frozen=True, eq=False)
class Problem:
    """`terms` are the choice design's terms in each sector's earnings. The column `exclude` has γ = 0."""

    choice: ChoiceEquation
    y: Array
    terms: tuple[Sequence[int], Sequence[int]]
    exclude: int | None
    order: int | None
    bandwidth: float | None
    trim: float


@dataclass(frozen=True, eq=False)
class ThreeStages:
    problem: Problem
    state: State
    sectors: tuple[Sector, Sector]
    third: ThirdStage
    probit: tuple[float, float]  # the intercept and slope of a probit on the index

    @classmethod
    def of(cls, problem: Problem, weights: Array, choice: Choice, original: ThreeStages | None = None) -> ThreeStages:
        design, treated = problem.choice.design, problem.choice.treated
        index = design.predict(choice.coef)
        intercept, slope = index_probit(index, treated, weights)
        z = intercept + slope * index
        sectors = (
            Sector.of(design, problem.terms[0], problem.y, 1 - treated, -1, z, weights, problem.order),
            Sector.of(design, problem.terms[1], problem.y, treated, 1, z, weights, problem.order),
        )
        betas = np.array([sector.slopes(design.width) for sector in sectors])
        epsilon = problem.y - np.where(treated, design.predict(betas[1]), design.predict(betas[0]))
        j = problem.exclude
        alpha = None if j is None else float((betas[0, j] - betas[1, j]) / choice.coef[j])
        third = ThirdStage.of(epsilon, treated, index, special.ndtr(z), weights, problem.bandwidth, problem.trim, alpha)
        lost = np.asarray(choice.null.any(axis=1)) & bool(original)
        for sector, before in zip(sectors, original.sectors if original else sectors, strict=True):
            if (before.fit.used[before.positions] & ~sector.fit.used[sector.positions]).any():
                lost[np.r_[0, sector.sources]] |= sector.fit.solution.null[np.r_[0, sector.positions]].any(axis=1)
        return cls(problem, State(choice, betas, third.delta, third.alpha, lost), sectors, third, (intercept, slope))

    def refit(self, weights: Array) -> State:
        return ThreeStages.of(self.problem, weights, self.problem.choice.refit(weights).choice, self).state

    def fitted(self) -> Array:
        return np.where(self.problem.choice.treated, *(s.design.predict(s.fit.coef) for s in self.sectors[::-1]))

    def predict(self, design: Design, treated: Array) -> Array:
        """Mean earnings in the chosen sector, for the rows of another choice design."""
        z = self.probit[0] + self.probit[1] * design.predict(self.state.choice.coef)
        untreated = design.predict(self.state.betas[0]) + self.sectors[0].correction(z)
        return np.where(treated, design.predict(self.state.betas[1]) + self.sectors[1].correction(z), untreated)

    def influence(self, sampling: Sampling) -> Influence:
        """That of `State.vector`, as in Theorem 3.1."""
        problem, state, third, weights = self.problem, self.state, self.third, sampling.weights
        design, treated, link = problem.choice.design, problem.choice.treated, state.choice.link
        residual, reach = problem.y - self.fitted(), third.reach(weights)
        spreads = [float(np.sqrt(np.average(residual**2, weights=weights * s.member))) for s in self.sectors]

        def block(rows: Rows) -> list[Piece]:
            moments = third.instruments[:, rows] * third.residual[rows]
            moments += third.alpha * reach[:, rows] * (treated[rows] - third.share[rows])
            earnings = [
                sector.piece(problem.y, spread, rows) for sector, spread in zip(self.sectors, spreads, strict=True)
            ]
            return [problem.choice.piece(rows), *earnings, Piece(Panel(moments), edf=3)]

        count = len(third.instruments)
        through_index = [np.zeros((sector.design.width, design.width)) for sector in self.sectors]
        by_zeta, by_beta = np.zeros((count, design.width)), np.zeros((2, count, design.width))

        def visit(rows: Rows, pieces: list[Piece]) -> None:
            panel, weight, instruments = design.panel(rows), weights[rows], third.instruments[:, rows]
            density = link.derivatives(design.combine(panel, state.choice.coef))[1]
            moved = instruments * (treated[rows] - third.share[rows]) + reach[:, rows] * density
            by_zeta[:] -= third.alpha * panel.total((weight * moved).T).T
            for k, sector in enumerate(self.sectors):
                slope = self.probit[1] * sector.slope(rows)
                through_index[k] += pieces[1 + k].columns.cross(panel.times(weight * slope))
                selected = weight * sector.member[rows] * instruments
                by_beta[k] -= panel.total(selected.T).T + np.outer(selected.sum(axis=1), design.shift)

        scores = Scores(block, design.block_size)
        identity = np.eye(len(sampling.meat([scores], visit)))
        widths = np.cumsum([len(link.params) + design.width, *(sector.design.width for sector in self.sectors)])
        of_choice, *of_sectors, of_moments = np.split(identity, widths)
        choice = problem.choice.influence(sampling).step_loadings[0] @ of_choice
        zeta, betas = choice[len(link.params) :], np.zeros((2, design.width, len(identity)))
        for k, sector in enumerate(self.sectors):
            betas[k, sector.sources] = sector.fit.bread[0][sector.positions] @ (of_sectors[k] - through_index[k] @ zeta)
        moments = of_moments + by_zeta @ zeta + by_beta[0] @ betas[0] + by_beta[1] @ betas[1]
        cross = third.cross
        if (j := problem.exclude) is None:
            last = np.linalg.solve(cross, moments)
        else:
            alpha = (betas[0, j] - betas[1, j] - state.alpha * zeta[j]) / state.choice.coef[j]
            last = np.array([(moments[0] - cross[0, 1] * alpha) / cross[0, 0], alpha])
        return Influence(sampling, scores, both(np.vstack([choice, *betas, last])), [], [choice])
