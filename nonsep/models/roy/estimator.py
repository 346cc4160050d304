"""The three stages of the extended Roy model, put together. The symbols are those of docs/math/roy.md.

The first stage is a binary choice model, which gives the index U = X′ζ. The second (sectors.py) gives each sector's
earnings coefficients β₀ and β₁. The third (third_stage.py) gives δ and α in T + G = δ + αU, and with them G.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, TREATED, Block
from nonsep.data.dataset import Dataset
from nonsep.models.roy.columns import column_sums, reference_levels
from nonsep.models.roy.sectors import PROBIT_INDEX, Sector
from nonsep.models.roy.third_stage import ThirdStage
from nonsep.solvers.choice.binned import ProbitScale, index_probit
from nonsep.solvers.choice.parametric import PropensityModel
from nonsep.stages.choice_equation import ChoiceEquation

# These name the equations whose coefficients are ζ, β₀, β₁ and γ, in that order.
ROY_EQUATIONS = ("choice", "sector0", "sector1", "nonpecuniary")


@dataclass(frozen=True, eq=False)
class RoyParameters:
    """The estimates of all three stages, in the sample or in one bootstrap draw.

    Attributes
    ----------
    choice
        The link and ζ. The index U = ``X @ choice.coef`` is centred by its intercept.
    beta0, beta1
        Each sector's earnings coefficients, on the columns X of the choice design.
    delta, alpha
        The intercept and slope of the threshold T + G = δ + αU. The model implies that α is negative.
    is_unidentified
        For each column, whether this draw fails to identify its coefficients. It is all False in the sample.
    earnings
        The sectors' full regressions, which predictions need.
    """

    choice: PropensityModel
    beta0: Array
    beta1: Array
    delta: float
    alpha: float
    is_unidentified: Array
    earnings: SectorEarnings

    @property
    def gamma(self) -> Array:
        """Return the coefficients of G = ``X @ gamma``: β₁ − β₀ + αζ, with δ added to the intercept."""
        gamma = self.beta1 - self.beta0 + self.alpha * self.choice.coef
        gamma[0] += self.delta
        return np.asarray(gamma)

    @property
    def by_equation(self) -> dict[str, Array]:
        """Return ζ, β₀, β₁ and γ under the names of their equations."""
        return dict(zip(ROY_EQUATIONS, (self.choice.coef, self.beta0, self.beta1, self.gamma), strict=True))

    @property
    def vector(self) -> Array:
        """Return all parameters in the order of the influence function: the link's, ζ, β₀, β₁, δ and α.

        Here ζ is for the design's shifted columns.
        """
        zeta = self.choice.design.to_shifted(self.choice.coef)
        return np.concatenate([self.choice.link.params, zeta, self.beta0, self.beta1, [self.delta, self.alpha]])

    def split(self, vector: Array) -> list[Array]:
        """Split an array whose first axis is ordered as `vector` into six views: the link's, ζ, β₀, β₁, δ and α."""
        width = self.choice.design.width
        return np.split(vector, np.cumsum([len(self.choice.link.params), width, width, width, 1]))

    def with_vector(self, vector: Array) -> RoyParameters:
        """Return the parameters whose `vector` is the given one, for numerical derivatives. `earnings` is unchanged."""
        link, zeta, beta0, beta1, delta, alpha = self.split(vector)
        coef = self.choice.design.from_shifted(zeta)
        choice = replace(self.choice, coef=coef, link=replace(self.choice.link, params=link))
        return RoyParameters(choice, beta0, beta1, delta.item(), alpha.item(), self.is_unidentified, self.earnings)


@dataclass(frozen=True, eq=False)
class RoySpecification:
    """Everything but the data that is needed to fit the three stages, or to refit them on a resample.

    Attributes
    ----------
    choice
        The choice equation, whose design has every covariate.
    sector_terms
        The positions of that design's terms that enter the earnings of sector 0, and of sector 1.
    excluded_column
        The column whose coefficient in G is fixed at zero, if there is one.
    order, bandwidth, trim
        The options of `ExtendedRoy.fit`. An order or a bandwidth of None is chosen from the data.
    """

    choice: ChoiceEquation
    sector_terms: tuple[Sequence[int], Sequence[int]]
    excluded_column: int | None
    order: int | None
    bandwidth: float | None
    trim: float


@dataclass(frozen=True, eq=False)
class SectorEarnings:
    """The second stage: both sectors' earnings regressions.

    `choice` gives the index U, and `probit_scale` turns it into the probit index z = a + bU of the Mills ratios.
    """

    choice: PropensityModel
    probit_scale: ProbitScale
    sectors: tuple[Sector, Sector]

    def with_probit_index(self, data: Dataset) -> Dataset:
        """Return the data with each row's probit index z under the key `PROBIT_INDEX`."""
        return data.derive(PROBIT_INDEX, lambda block: self.probit_scale(self.choice.index(block)))

    def fitted(self, block: Block) -> Array:
        """Return each person's fitted earnings in the sector that they chose. The block must hold `PROBIT_INDEX`."""
        return np.where(block[TREATED], self.sectors[1].fitted(block), self.sectors[0].fitted(block))


@dataclass(frozen=True, eq=False)
class ThreeStages:
    """The estimated parameters, with the specification and the third stage's arrays, which standard errors need."""

    specification: RoySpecification
    parameters: RoyParameters
    third: ThirdStage

    @property
    def earnings(self) -> SectorEarnings:
        """Return the second stage, which is both sectors' earnings regressions."""
        return self.parameters.earnings

    @classmethod
    def estimate(
        cls, spec: RoySpecification, data: Dataset, choice: PropensityModel, original: SectorEarnings | None = None
    ) -> ThreeStages:
        """Fit the second and third stages, given the fitted first stage `choice`.

        If `data` is a resample, `original` is the second stage that was fitted on the sample itself.
        """
        design = choice.design
        treated = data.collect(TREATED)
        index = data.collect(choice.index)
        probit_scale = index_probit(index, treated, data.weights)
        data = data.assign({PROBIT_INDEX: probit_scale(index)})

        orders = [sector.order for sector in original.sectors] if original and data.holds_tuning else [spec.order] * 2
        sector0, sector1 = (Sector.estimate(k, design, spec.sector_terms[k], data, orders[k]) for k in (0, 1))
        for sector in (sector0, sector1):
            sector.require_identified_effects(design, data)
        earnings = SectorEarnings(choice, probit_scale, (sector0, sector1))
        beta0, beta1 = sector0.beta(design), sector1.beta(design)

        def epsilon(block: Block) -> Array:
            return block[OUTCOME] - np.where(block[TREATED], design.predict(block, beta1), design.predict(block, beta0))

        # If column j is excluded from G, then γⱼ = β₁ⱼ − β₀ⱼ + αζⱼ = 0 gives α.
        j = spec.excluded_column
        alpha = None if j is None else float((beta0[j] - beta1[j]) / choice.coef[j])
        probit_score = special.ndtr(data.collect(PROBIT_INDEX))
        third = ThirdStage.estimate(
            data.collect(epsilon), treated, index, probit_score, data.weights, spec.bandwidth, spec.trim, alpha
        )
        is_unidentified = _unidentified_columns(earnings, original, data) if original else np.zeros(design.width, bool)
        parameters = RoyParameters(choice, beta0, beta1, third.delta, third.alpha, is_unidentified, earnings)
        return cls(spec, parameters, third)


def refit(spec: RoySpecification, original: SectorEarnings, data: Dataset) -> RoyParameters:
    """Refit all three stages on the resample `data`. `original` is the second stage of the sample itself."""
    return ThreeStages.estimate(spec, data, spec.choice.refit(data).choice, original).parameters


def _unidentified_columns(resampled: SectorEarnings, original: SectorEarnings, data: Dataset) -> Array:
    """Return, for each column, whether the sample identifies its coefficients and the resample `data` does not."""
    design = resampled.choice.design
    is_unidentified = np.asarray(resampled.choice.null.any(axis=1))
    for sector, in_sample in zip(resampled.sectors, original.sectors, strict=True):
        if (in_sample.is_kept & ~sector.is_kept).any():
            null_space = sector.fit.solution.null[np.r_[0, sector.earnings_columns]]
            is_unidentified[np.r_[0, sector.choice_columns]] |= null_space.any(axis=1)
    if design.has_absorbed:
        # Several sets of fixed effects always leave a direction free, so only a level with no rows counts.
        absorbed = slice(design.absorbed_start, None)
        is_unidentified[absorbed] = column_sums(design, data)[absorbed] == 0
        is_unidentified[0] |= is_unidentified[reference_levels(design)].any()
    return is_unidentified
