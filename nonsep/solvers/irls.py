"""Iteratively reweighted least squares (IRLS), which is Newton's method on a family's likelihood.

`climb` is the iteration, and a `StepRule` says how each step is solved. `fit_family` uses it with penalized steps
that also choose the smoothing parameters, and the choice equation's probit and logit use it with unpenalized ones.
See docs/math/families.md.
"""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block, PerRow
from nonsep.data.dataset import Dataset
from nonsep.data.statistics import Sum
from nonsep.design.design import Design
from nonsep.errors import ConvergenceError, IdentificationError, NonsepError
from nonsep.solvers.families import Family, IndexDerivatives
from nonsep.solvers.fit import PenalizedFit
from nonsep.solvers.moments import CrossProducts, Moments
from nonsep.solvers.penalized import SmoothingSearch, solve
from nonsep.thresholds import MAX_ROWS_FOR_EXACT_GLM_SMOOTHING, MAX_ROWS_FOR_GLM_COLD_START
from nonsep.tolerances import TINY

# A row's working weight is at least this, so that its score can be divided by it.
MIN_WORKING_WEIGHT = 1e-30
# A step that is still refused after this many halvings ends the iteration.
MAX_IRLS_HALVINGS = 40
# A penalized fit has converged when a step's squared length, in standard errors, is below this.
GLM_STEP_TOLERANCE = 1e-10
# The smoothing parameters are held fixed once a step's squared length is below this.
SMOOTHING_STEP_TOLERANCE = 1e-5
# They are also held fixed after this many steps, in case the search cycles.
MAX_SMOOTHING_SEARCHES = 25
# A coefficient counts as infinite if its variance grows by this factor between the first step and the last.
SEPARATION_VARIANCE_GROWTH = 1e7
# The curvature is differentiated numerically, by moving the index this far in each direction.
INDEX_DIFFERENCE = 1e-4


@dataclass(frozen=True, eq=False)
class FamilyLikelihood:
    """A family's likelihood of an outcome at the coefficients `coef`.

    The methods that take a block return one value for each of its rows, so they can serve as derived variables.
    """

    design: Design
    outcome: PerRow
    family: Family
    coef: Array

    def index(self, block: Block) -> Array:
        """Return the linear index η = x′β."""
        return self.design.combine(block, self.coef)

    def derivatives(self, block: Block) -> IndexDerivatives:
        """Return the first two derivatives of each row's log-likelihood with respect to its index."""
        return self.family.derivatives(block[self.outcome], block[self.index])

    def score(self, block: Block) -> Array:
        """Return the derivative of the log-likelihood with respect to the index: the generalized residual."""
        return block.remember(self.derivatives).score

    def curvature(self, block: Block) -> Array:
        """Return the observed information about the index, floored so that it is positive."""
        return np.maximum(block.remember(self.derivatives).curvature, self.min_weight)

    def information(self, block: Block) -> Array:
        """Return the expected information about the index, floored so that it is positive."""
        return np.maximum(self.family.information(block[self.index]), self.min_weight)

    @property
    def min_weight(self) -> float:
        """Return the floor on each row's `curvature` and `information`."""
        return MIN_WORKING_WEIGHT

    def deviance(self, block: Block) -> Array:
        """Return each row's contribution to the deviance."""
        return self.family.deviance(block[self.outcome], block[self.index])

    def pearson(self, block: Block) -> Array:
        """Return the Pearson residuals."""
        return self.score(block) / np.sqrt(block[self.information])

    def evaluate(self, data: Dataset, expected: bool = False) -> Iterate:
        """Sum the deviance, the gradient and the observed information in one pass, or the `expected` information."""
        weight = self.information if expected else self.curvature
        products = CrossProducts(self.design, lambda block: self.score(block) / block[weight], 0.0, weight)
        with np.errstate(all="ignore"):
            moments, deviance = data.run_both(products, Sum(self._total_deviance))
        return Iterate(self, moments, deviance)

    def moments(self, data: Dataset, expected: bool = False) -> tuple[Moments, float]:
        """Return the working response's cross-products and the deviance, at observed or `expected` weights."""
        iterate = self.evaluate(data, expected)
        return iterate.working_moments(), iterate.deviance

    def _total_deviance(self, block: Block) -> float:
        """Return the block's weighted deviance, reusing the one that came with the derivatives if there is one."""
        deviance = block.remember(self.derivatives).deviance
        return float(block.weights @ (self.deviance(block) if deviance is None else deviance))


class Iterate(NamedTuple):
    """One point on the path of IRLS, with the sums over the data that the next step needs.

    `moments` belong to the regression of s/c on x with the weights wc, for each row's score s and curvature c. So
    their `gram` is the information, their `xy` is the gradient, and the regression's coefficients are Newton's step.
    """

    likelihood: FamilyLikelihood
    moments: Moments
    deviance: float

    @property
    def is_finite(self) -> bool:
        """Return whether the gradient and the information were summed without overflow."""
        return bool(np.isfinite(self.moments.xy).all() and np.isfinite(self.moments.gram.diagonal()).all())

    def working_moments(self) -> Moments:
        """Return the cross-products of the working response η + s/c, whose regression gives the next coefficients.

        Its sum of squares is set so that the residual sum of squares at the present coefficients is the deviance.
        With observed weights, the actual one can be far from any variance.
        """
        design, moments = self.likelihood.design, self.moments
        coef = design.to_shifted(self.likelihood.coef - design.offsets)
        fitted = moments.gram @ coef
        return replace(moments, xy=moments.xy + fitted, yy=self.deviance + float(coef @ (fitted + 2 * moments.xy)))


class StepRule(ABC):
    """The rule by which `climb` solves and judges each step. It keeps its last solution, which gives the fit."""

    max_steps: ClassVar[int]

    @abstractmethod
    def propose(self, current: Iterate, step: int) -> tuple[Array, bool]:
        """Return the coefficients after a full step from `current`, and whether the fit has converged.

        `step` counts the steps taken so far.
        """

    @abstractmethod
    def accepts(self, trial: Iterate, current: Iterate) -> bool:
        """Return whether the move from `current` to `trial` may stand. If not, it is halved."""

    def retune(self, current: Iterate, step: int) -> Iterate:
        """Update any parameters other than the coefficients after a step, and return the point to go on from."""
        return current


class Ending(Enum):
    """Why `climb` stopped. `DIVERGED` means that a step was refused however often it was halved."""

    CONVERGED = auto()
    OUT_OF_STEPS = auto()
    DIVERGED = auto()


def climb(current: Iterate, data: Dataset, rule: StepRule) -> tuple[Iterate, Ending]:
    """Maximise a likelihood by IRLS from `current`. Return the last point evaluated, and the reason for stopping.

    The step that shows convergence is solved but not evaluated, which saves a pass. The `rule` holds its solution.
    """
    for step in range(rule.max_steps):
        coef, has_converged = rule.propose(current, step)
        if has_converged:
            return current, Ending.CONVERGED
        for _ in range(MAX_IRLS_HALVINGS):
            trial = replace(current.likelihood, coef=coef).evaluate(data)
            if trial.is_finite and rule.accepts(trial, current):
                break
            coef = (coef + current.likelihood.coef) / 2
        else:
            return current, Ending.DIVERGED
        current = rule.retune(trial, step)
    return current, Ending.OUT_OF_STEPS


class GLMSolution(NamedTuple):
    """A fitted penalized GLM.

    Attributes
    ----------
    fit
        The last step's regression, whose bread inverts the observed information plus the penalty.
    family
        The family, with any parameter such as θ at its estimate.
    search
        The scale and tilt with which the smoothing parameters were last chosen.
    """

    fit: PenalizedFit
    family: Family
    search: SmoothingSearch


def fit_family(
    design: Design,
    data: Dataset,
    outcome: PerRow,
    family: Family,
    method: str,
    start: GLMSolution | None = None,
    design_effects: Mapping[int, float] | None = None,
) -> GLMSolution:
    """Fit a penalized GLM by IRLS, choosing its smoothing parameters by the `method` "gcv" or "reml".

    `start` is an earlier fit to start from. With `design_effects`, which give the cost of a degree of freedom in
    each term, it is a fit to these same data. Without them, `data` is taken to be a resample of its data.
    """
    original = start.fit if start and design_effects is None else None
    n = data.n if original else data.n_used
    coef = start.fit.coef if start else _starting_values(design, data, outcome, family, method)
    first = FamilyLikelihood(design, outcome, family, coef).evaluate(data)
    search = (
        replace(start.search, start=None) if start else SmoothingSearch(first.deviance / n if family.is_quasi else 1.0)
    )

    rule = _PenalizedSteps(data, n, method, search, original, design_effects)
    last, ending = climb(first, data, rule)
    if ending is Ending.DIVERGED:
        raise ConvergenceError(f"The {family.name} fit diverged. Rescale the outcome, or look for outliers.")
    if not original:
        _refuse_separation(design, rule.first_fit, rule.fit, is_stuck=ending is Ending.OUT_OF_STEPS)
    if ending is Ending.OUT_OF_STEPS:
        raise ConvergenceError(f"The {family.name} fit did not converge. Use fewer terms, or look for outliers.")
    return GLMSolution(rule.fit, last.likelihood.family, rule.search)


class _PenalizedSteps(StepRule):
    """Steps that are penalized regressions, each of which chooses the smoothing parameters until they settle.

    Attributes
    ----------
    original
        The fit to the original sample, if the data are a resample.
    held
        The fit whose smoothing parameters all further steps use, or None while they are still being chosen.
    first_fit, fit
        The regressions of the first step and of the latest.
    """

    max_steps = 200
    first_fit: PenalizedFit
    fit: PenalizedFit

    def __init__(
        self,
        data: Dataset,
        n: int,
        method: str,
        search: SmoothingSearch,
        original: PenalizedFit | None,
        design_effects: Mapping[int, float] | None,
    ) -> None:
        self.data = data
        self.n = n
        self.method = method
        self.search = search
        self.original = original
        self.design_effects = design_effects
        self.held = original if data.holds_tuning else None

    def propose(self, current: Iterate, step: int) -> tuple[Array, bool]:
        """Regress the working response on the design. The first step is never the last."""
        design = current.likelihood.design
        self.fit = solve(
            design,
            current.working_moments(),
            self.n,
            self.method,
            resampled=self.original,
            design_effects=self.design_effects,
            held=self.held,
            search=self.search,
        )
        if step == 0:
            self.first_fit = self.fit
            return self.fit.coef, False
        change = design.to_shifted(self.fit.coef - current.likelihood.coef)
        squared_length = float(change @ (current.moments.gram @ change)) / self.search.scale
        if not self.held and (squared_length < SMOOTHING_STEP_TOLERANCE or step >= MAX_SMOOTHING_SEARCHES):
            self.held = self.fit
        return self.fit.coef, squared_length < GLM_STEP_TOLERANCE

    def accepts(self, trial: Iterate, current: Iterate) -> bool:
        """Accept any step that does not raise the deviance much. A heavier penalty may raise it a little."""
        return trial.deviance < 1.2 * current.deviance + 10

    def retune(self, current: Iterate, step: int) -> Iterate:
        """Update the scale, the tilt and any parameter of the family, unless the smoothing is already held."""
        if self.held:
            return current
        likelihood, fit = current.likelihood, self.fit
        tilt = self.search.tilt if self.original else None
        if tilt is None and fit.has_chosen_smoothing and _affords_exact_criterion(likelihood.design, self.data):
            tilt = _tilt(likelihood, fit, self.data)
        self.search = SmoothingSearch(self._scale(current), tilt, fit.reported.rho if step > 1 else None)
        if likelihood.family.is_fixed:
            return current
        return replace(likelihood, family=_estimate_family(likelihood, fit, self.data)).evaluate(self.data)

    def _scale(self, current: Iterate) -> float:
        """Estimate the family's scale from the deviance. It is one unless the family is a quasi-likelihood."""
        family, ridge = current.likelihood.family, self.fit.workings.ridge
        if ridge.method == "reml":
            scale = family.reml_scale(current.deviance + self.fit.penalty, self.n, ridge.free)
        else:
            scale = current.deviance / max(self.n - self.fit.edf, 1) if family.is_quasi else 1.0
        return max(scale, TINY)


def _starting_values(design: Design, data: Dataset, outcome: PerRow, family: Family, method: str) -> Array:
    """Return the coefficients of a constant mean, or in a large sample those of a fit to a random subsample."""
    if data.n_used > MAX_ROWS_FOR_GLM_COLD_START and not design.has_sparse:
        with contextlib.suppress(NonsepError):
            subsample = data.subsample(1.1 * MAX_ROWS_FOR_EXACT_GLM_SMOOTHING, at_random=True)
            return fit_family(design, subsample, outcome, family, method).fit.coef
    coef = design.offsets.copy()
    if design.has_intercept:
        mean_offset = data.mean(lambda block: design.predict(block, design.offsets))
        coef[0] = family.link(float(data.mean(outcome))) - mean_offset
    return coef


def _tilt(likelihood: FamilyLikelihood, fit: PenalizedFit, data: Dataset) -> Array:
    """Return the derivative of the smoothing criterion with respect to the coefficients, through the weights.

    It is Σᵢ wᵢ c′(ηᵢ) xᵢ · xᵢ′Bxᵢ, with one entry for each shifted column. See "Fitting" in docs/math/families.md.
    """
    family, bread = likelihood.family, fit.reported.bread
    # The weights enter REML through half a log determinant, and GCV through the trace of the hat matrix.
    inner = bread / 2 if fit.workings.ridge.method == "reml" else bread - bread @ fit.moments.gram @ bread

    def summand(block: Block) -> Array:
        x = likelihood.design.regressors(block)
        y, index = block[likelihood.outcome], block[likelihood.index]
        above = family.derivatives(y, index + INDEX_DIFFERENCE).curvature
        below = family.derivatives(y, index - INDEX_DIFFERENCE).curvature
        quadratic_forms = (x.combine(inner) * x.dense).sum(axis=0)
        return x.total(block.weights * (above - below) / (2 * INDEX_DIFFERENCE) * quadratic_forms)

    return data.sum(summand)


def _estimate_family(likelihood: FamilyLikelihood, fit: PenalizedFit, data: Dataset) -> Family:
    """Return the family with its parameter, such as θ, estimated at the present coefficients.

    The estimate is by REML if the smoothing is and the sample is small, and otherwise by maximum likelihood.
    """
    design = likelihood.design
    is_restricted = fit.workings.ridge.method == "reml" and fit.is_smoothed and _affords_exact_criterion(design, data)

    def index_variance(block: Block) -> Array:
        x = design.regressors(block)
        return np.asarray((x.combine(fit.reported.bread) * x.dense).sum(axis=0))

    def losses(families: Sequence[Family]) -> Array:
        """Return each candidate family's negative log-likelihood, plus REML's term if it applies, from one pass."""

        def summand(block: Block) -> Array:
            y, index = block[likelihood.outcome], design.predict(block, likelihood.coef)
            by_row = -np.array([family.log_likelihood(y, index, 1) for family in families])
            if is_restricted:
                curvatures = np.array([family.derivatives(y, index).curvature for family in families])
                by_row += index_variance(block) / 2 * curvatures
            return np.asarray(by_row @ block.weights)

        return data.sum(summand)

    return likelihood.family.estimate_parameter(losses)


def _affords_exact_criterion(design: Design, data: Dataset) -> bool:
    """Return whether the design is dense and the sample small enough to compute x′Bx for every row."""
    return data.n <= MAX_ROWS_FOR_EXACT_GLM_SMOOTHING and not design.has_sparse


def _refuse_separation(design: Design, first: PenalizedFit, last: PenalizedFit, is_stuck: bool) -> None:
    """Raise an error that names any term which predicts some outcomes perfectly.

    The working weights of those rows vanish, so the term's variance explodes between the `first` step and the
    `last`, or the term is dropped. Less growth is enough evidence if the fit `is_stuck` short of convergence.
    """
    before, after = first.workings.free, last.workings.free
    growth = np.zeros(len(before.kept))
    growth[after.kept] = np.diagonal(after.inverse)
    growth[before.kept] /= np.diagonal(before.inverse)
    growth[before.kept & ~after.kept] = np.inf
    limit = np.sqrt(SEPARATION_VARIANCE_GROWTH) if is_stuck else SEPARATION_VARIANCE_GROWTH
    if growth.max(initial=0) > limit:
        is_suspect = growth >= min(growth.max(), SEPARATION_VARIANCE_GROWTH)
        suspects = set(first.workings.space.free.owner[is_suspect].tolist())
        # Blame the term that moves the index most, and the intercept only if there is no other suspect.
        size = np.abs(last.coef) * np.sqrt(first.moments.gram.diagonal())
        worst = max(suspects - {0} or suspects, key=lambda index: size[design.slices[index]].max())
        raise IdentificationError(
            f"{design.terms[worst].name} predicts the outcome perfectly in some or all rows, so its coefficient is "
            "infinite. Remove the term, or the rows that it predicts."
        )
