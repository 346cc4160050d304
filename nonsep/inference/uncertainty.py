"""The joint uncertainty of some estimates: from influence functions, or from bootstrap draws.

Every estimate comes in two versions, at the indices `REPORTED` and `UNDERSMOOTHED` of a first axis. Bias-robust
intervals are built on the second. They are the same where nothing was smoothed.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from nonsep._typing import Array
from nonsep.errors import NonsepError, Note
from nonsep.inference.resampling import ResamplingPlan
from nonsep.inference.sampling import Sampling
from nonsep.inference.score_covariance import covariance_by_row, meat
from nonsep.inference.scores import Scores
from nonsep.tolerances import TINY

REPORTED, UNDERSMOOTHED = 0, 1
# An eigenvalue of a correlation matrix that is this far below zero is no rounding error.
INDEFINITE = 1e-8
# This note goes with estimates whose multiway covariance was repaired.
REPAIRED_COVARIANCE_NOTE = Note(
    "The multiway covariance was not positive semidefinite, so the negative eigenvalues of its correlations were set "
    "to zero. Variances are unchanged, but for any that was negative, which is the largest one-way variance.",
    brief="The multiway covariance was made positive semidefinite.",
)
_NOT_COMBINABLE = (
    "These estimates' standard errors were not made the same way. Use analytic ones of one cov_type for both, "
    "or bootstrap both with the same reps, kind and seed, as res.bootstrap(...).nested() does."
)


@dataclass(frozen=True, eq=False)
class Linearized:
    """The analytic uncertainty of some estimates, whose error is linear in the weighted sums of some scores.

    `loadings` has, for each set of scores, the matrix L of that linear map, in the shape (2, estimates, scores). Where
    multiway clusters leave the covariance indefinite, `repair` has roots of what is added and of what is subtracted to
    mend it.
    """

    sampling: Sampling
    loadings: dict[Scores, Array]
    repair: tuple[Array, Array] | None = None

    @classmethod
    def stack(cls, parts: Sequence[Linearized]) -> Linearized:
        """Return the joint uncertainty of several groups of estimates from one sample, one group after another."""
        sizes = [next(iter(part.loadings.values())).shape[1] for part in parts]
        loadings: dict[Scores, Array] = {}
        for part, size, end in zip(parts, sizes, np.cumsum(sizes), strict=True):
            for scores, loading in part.loadings.items():
                loadings.setdefault(scores, np.zeros((2, sum(sizes), loading.shape[2])))[:, end - size : end] = loading
        return cls(parts[0].sampling, loadings)

    @cached_property
    def _loading_and_product(self) -> tuple[Array, Array]:
        """Return the loadings side by side, L, and their product with the meat, L M."""
        loading = np.concatenate(list(self.loadings.values()), axis=2)
        return loading, loading @ meat(self.sampling, list(self.loadings))

    @cached_property
    def _wide_covariances(self) -> dict[int, Array]:
        """Return the cache of covariances that took a pass of their own, by version."""
        return {}

    @property
    def _is_wide(self) -> bool:
        """Return whether any of the scores are too many to have a meat, so that each covariance takes a pass."""
        return any(scores.is_wide for scores in self.loadings)

    def repaired(self) -> Linearized:
        """Return this uncertainty with any negative eigenvalues of its correlation matrices set to zero.

        Positive variances stay as they are, and a negative one becomes the largest of the one-way variances. So a
        standard error does not depend on the other rows of its table.
        """
        added, subtracted = [], []
        for version in (REPORTED, UNDERSMOOTHED):
            cov = np.nan_to_num(self.cov(version))
            variances = cov.diagonal()
            if (variances < 0).any():
                loadings = {scores: np.nan_to_num(loading[version]) for scores, loading in self.loadings.items()}
                one_way = np.max([covariance_by_row(way, loadings).diagonal() for way in self.sampling.one_way], axis=0)
                variances = np.where(variances < 0, one_way, variances)
            scale = np.sqrt(variances) + np.sqrt(TINY)
            correlations = cov / np.outer(scale, scale)
            roots, vectors = np.linalg.eigh(correlations + np.diag(variances / scale**2 - correlations.diagonal()))
            change = np.zeros(cov.shape)
            if min(roots.min(initial=0), correlations.diagonal().min(initial=0)) < -INDEFINITE:
                root = vectors * np.sqrt(np.maximum(roots, 0))
                root[variances > 0] /= np.linalg.norm(root[variances > 0], axis=1, keepdims=True)
                change = root @ root.T - correlations
            roots, vectors = np.linalg.eigh(change)
            added.append(scale[:, None] * vectors * np.sqrt(np.maximum(roots, 0)))
            subtracted.append(scale[:, None] * vectors * np.sqrt(np.maximum(-roots, 0)))
        return replace(self, repair=(np.array(added), np.array(subtracted))) if np.any(added) else self

    def variance(self, version: int) -> Array:
        """Return the sampling variance of each estimate in one version."""
        if self._is_wide or self.repair is not None:
            return np.maximum(self.cov(version).diagonal(), 0)
        loading, product = self._loading_and_product
        variance: Array = np.maximum(np.einsum("ij,ij->i", loading[version], product[version]), 0)
        return variance

    def cov(self, version: int) -> Array:
        """Return the covariance matrix L M L′ of one version of the estimates, with any repair."""
        if not self._is_wide:
            loading, product = self._loading_and_product
            cov = product[version] @ loading[version].T
        elif (cov := self._wide_covariances.get(version)) is None:
            loadings = {scores: loading[version] for scores, loading in self.loadings.items()}
            cov = self._wide_covariances[version] = covariance_by_row(self.sampling, loadings)
        if self.repair:
            added, subtracted = (root[version] for root in self.repair)
            cov = cov + added @ added.T - subtracted @ subtracted.T
        return np.asarray((cov + cov.T) / 2)

    def map(self, function: Callable[[Array], Array]) -> Linearized:
        """Return the uncertainty of a linear `function` of the estimates, which acts on the middle of three axes."""
        loadings = {scores: function(loading) for scores, loading in self.loadings.items()}
        repair = None if self.repair is None else (function(self.repair[0]), function(self.repair[1]))
        return Linearized(self.sampling, loadings, repair)

    def plus(self, other: Uncertainty) -> Linearized:
        """Return the uncertainty of the sum of these estimates and others. The sum needs a `repair` of its own."""
        if not isinstance(other, Linearized) or not self.sampling.matches(other.sampling):
            raise NonsepError(_NOT_COMBINABLE)
        shared = {s: self.loadings[s] + other.loadings[s] for s in self.loadings if s in other.loadings}
        return Linearized(self.sampling, {**self.loadings, **other.loadings, **shared})


@dataclass(frozen=True, eq=False)
class Resampled:
    """The uncertainty of some estimates from their bootstrap or jackknife `draws`, in the shape (2, estimates, draws).

    A failed draw is NaN, and a jackknife's draws are the changes from the sample's estimate. Equal `plan`s mean the
    same resamples.
    """

    sampling: Sampling
    draws: Array
    plan: ResamplingPlan

    def most_missing(self, values: Array) -> int:
        """Return the most draws that any estimate lacks, among those whose `values` in the sample are not NaN."""
        return int(np.isnan(self.draws[REPORTED][~np.isnan(values[REPORTED])]).sum(axis=1).max(initial=0))

    def deviations(self, version: int) -> Array:
        """Return the draws less their means, zero where missing, and scaled so that squares sum to the variance."""
        draws = self.draws[version]
        present = np.isfinite(draws)
        count = present.sum(axis=1, keepdims=True)
        if self.plan.kind == "jackknife":
            jackknife_factor = np.where(count > 1, 1 - 1 / np.maximum(count, 1), np.nan)
            return np.asarray(np.where(present, draws, 0) * np.sqrt(jackknife_factor))
        mean = np.where(present, draws, 0).sum(axis=1, keepdims=True) / np.maximum(count, 1)
        return np.where(present, draws - mean, 0) / np.sqrt(np.where(count > 1, count - 1, np.nan))

    def variance(self, version: int) -> Array:
        """Return the variance of each estimate over the draws, in one version."""
        variance: Array = (self.deviations(version) ** 2).sum(axis=1)
        return variance

    def cov(self, version: int) -> Array:
        """Return the covariance matrix of one version of the estimates over the draws."""
        deviations = self.deviations(version)
        return deviations @ deviations.T

    def map(self, function: Callable[[Array], Array]) -> Resampled:
        """Return the draws of a linear `function` of the estimates, which acts on the middle of three axes."""
        missing = ~np.isfinite(self.draws)
        draws = function(np.where(missing, 0, self.draws))
        if missing.any():  # Random marks show which results use a missing value, and only those are lost.
            marks = np.random.default_rng(0).uniform(1, 2, (missing.shape[1], 1))
            draws = np.where(function(missing * marks) != 0, np.nan, draws)
        return Resampled(self.sampling, draws, self.plan)

    def plus(self, other: Uncertainty) -> Resampled:
        """Return the draws of the sum of these estimates and others, which must come from the same resamples."""
        if not isinstance(other, Resampled) or self.plan != other.plan or not self.sampling.matches(other.sampling):
            raise NonsepError(_NOT_COMBINABLE)
        return Resampled(self.sampling, self.draws + other.draws, self.plan)


@dataclass(frozen=True, eq=False)
class Independent:
    """The uncertainty of estimates whose error is a sum of `parts`, one from each of several independent samples.

    Draws of different samples are never paired, so it does not matter if two bootstraps had the same seed.
    """

    parts: tuple[Linearized | Resampled, ...]

    def variance(self, version: int) -> Array:
        """Return the sum of the samples' variances of each estimate, in one version."""
        return np.asarray(sum(part.variance(version) for part in self.parts))

    def cov(self, version: int) -> Array:
        """Return the sum of the samples' covariance matrices, in one version."""
        return np.asarray(sum(part.cov(version) for part in self.parts))

    def map(self, function: Callable[[Array], Array]) -> Independent:
        """Return the uncertainty of a linear `function` of the estimates, which acts on the middle of three axes."""
        return Independent(tuple(part.map(function) for part in self.parts))

    def plus(self, other: Uncertainty) -> Independent:
        """Return the uncertainty of a sum. A part on other rows than any here is taken to be independent of them."""
        parts = list(self.parts)
        for added in parts_of(other):
            is_same = [part.sampling.sample.has_same_rows(added.sampling.sample) for part in parts]
            if any(is_same):
                parts[is_same.index(True)] = parts[is_same.index(True)].plus(added)
            else:
                parts.append(added)
        return Independent(tuple(parts))


Uncertainty = Linearized | Resampled | Independent


def parts_of(uncertainty: Uncertainty) -> tuple[Linearized | Resampled, ...]:
    """Return an uncertainty's part from each sample."""
    return uncertainty.parts if isinstance(uncertainty, Independent) else (uncertainty,)


def samples_of(uncertainty: Uncertainty) -> list[Sampling]:
    """Return each sample that an uncertainty comes from."""
    return [part.sampling for part in parts_of(uncertainty)]


@dataclass(frozen=True, eq=False)
class SmoothingBias:
    """One fit's part in the allowance of some estimates. Each attribute is linear in that fit's estimates.

    Attributes
    ----------
    root
        A matrix R of the shape (estimates, anything), where RR′ is what this fit alone would add to the covariance.
    gap
        The uncertainty of the undersmoothed estimates less the reported ones, which is an estimate of the bias.
    net_size
        The sum of the sizes of the biases that went into each estimate, times their coefficients, as a column. Its
        sign says whether the fit was on the whole added or subtracted.
    """

    root: Array
    gap: Uncertainty
    net_size: Array

    @classmethod
    def of(cls, root: Array, uncertainty: Linearized | Resampled) -> SmoothingBias:
        """Return the bias of estimates that come straight from a fit, and have this sampling `uncertainty`."""
        unrepaired = replace(uncertainty, repair=None) if isinstance(uncertainty, Linearized) else uncertainty
        gap = unrepaired.map(lambda x: as_both_versions(x[UNDERSMOOTHED] - x[REPORTED]))
        return cls(root, gap, np.linalg.norm(root, axis=1, keepdims=True))

    @property
    def variance(self) -> Array:
        """Return the mean squared bias of each estimate."""
        return np.asarray((self.root**2).sum(axis=1))

    def map(self, function: Callable[[Array], Array]) -> SmoothingBias:
        """Return the bias of a linear `function` of the estimates, which acts on the middle of three axes."""
        return SmoothingBias(function(self.root[None])[0], self.gap.map(function), function(self.net_size[None])[0])

    def plus(self, other: SmoothingBias) -> SmoothingBias:
        """Return the bias of the sum of two sets of estimates from the same fit."""
        return SmoothingBias(self.root + other.root, self.gap.plus(other.gap), self.net_size + other.net_size)

    def covariance_with(self, other: SmoothingBias) -> Array | float:
        """Return the mean product, for each estimate, of this bias and another fit's.

        Two fits smooth the same features away, so their biases are taken to be as correlated as their gaps are. Where
        one fit is subtracted from the other, that correlation may only make the allowance smaller.
        """
        sizes = np.sqrt(self.variance * other.variance)
        if not sizes.any():  # They are in different rows, as in a stack.
            return 0.0
        both = Independent(parts_of(self.gap)).plus(other.gap)
        if len(both.parts) > 1:  # They are from separate samples.
            return 0.0
        first, second, of_sum = (gap.variance(REPORTED) for gap in (self.gap, other.gap, both))
        correlation = np.nan_to_num((of_sum - first - second) / (2 * np.sqrt(first * second) + TINY))
        is_difference = (self.net_size * other.net_size)[:, 0] < 0
        return np.asarray(sizes * np.clip(correlation, -1, np.where(is_difference, 0, 1)))


@dataclass(frozen=True, eq=False)
class Allowance:
    """The covariance that smoothing bias and the choice of smoothing add to that of the reported estimates.

    `biases` has a part for each fit that the estimates use, by `Fit.digest`. The parts stay apart until a variance is
    read, so it does not matter by what steps a combination was formed. The allowance is false if it adds nothing.
    """

    biases: Mapping[bytes, SmoothingBias] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return any(bias.root.any() for bias in self.biases.values())

    @cached_property
    def _roots(self) -> list[Array]:
        """Return each fit's root, with its rows rescaled so that the variances include the biases' correlations."""
        biases = list(self.biases.values())
        cross = 2 * sum(a.covariance_with(b) for a, b in combinations(biases, 2))
        if not np.any(cross):
            return [bias.root for bias in biases]
        scale = np.sqrt(np.maximum(1 + cross / (sum(bias.variance for bias in biases) + TINY), 0))
        return [scale[:, None] * bias.root for bias in biases]

    @property
    def variance(self) -> Array | float:
        """Return what the allowance adds to each estimate's variance."""
        return sum(((root**2).sum(axis=1) for root in self._roots), 0.0)

    @property
    def cov(self) -> Array | float:
        """Return what the allowance adds to the estimates' covariance matrix."""
        return sum((root @ root.T for root in self._roots), 0.0)

    def map(self, function: Callable[[Array], Array]) -> Allowance:
        """Return the allowance of a linear `function` of the estimates, which acts on the middle of three axes."""
        return Allowance({fit: bias.map(function) for fit, bias in self.biases.items()})

    def plus(self, other: Allowance) -> Allowance:
        """Return the allowance of the sum of two sets of estimates. Biases from the same fit are added."""
        shared = {fit: bias.plus(other.biases[fit]) for fit, bias in self.biases.items() if fit in other.biases}
        return Allowance({**self.biases, **other.biases, **shared})


def as_both_versions(array: Array) -> Array:
    """Repeat an array along a new first axis, as both the reported and the undersmoothed version."""
    return np.stack([array, array])
