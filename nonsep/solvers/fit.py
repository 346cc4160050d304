"""The result of penalized least squares. The symbols are those of docs/math/splines.md.

A fit has two *versions*: the reported estimate, and an undersmoothed one on which bias-robust intervals are built.
A term is identified throughout by its index in the design.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nonsep._typing import Array, Matrix
from nonsep.solvers.absorption import AbsorbedEffects, assemble_bread
from nonsep.solvers.criteria import Ridge
from nonsep.solvers.moments import Moments
from nonsep.solvers.space import Directions, Space
from nonsep.tolerances import RANK_TOLERANCE, ROUNDING, TINY

# A functional is estimable if no undetermined direction moves it by more than this share of its size.
ESTIMABILITY_TOLERANCE = 1e-5


def estimable(functional: Array, null: Array) -> Array:
    """Return a mask of the rows of `functional` that the data determine, when they leave the columns of `null` free."""
    determined: Array = (np.abs(functional @ null) <= ESTIMABILITY_TOLERANCE * (np.abs(functional) @ np.abs(null))).all(
        axis=1
    )
    return determined


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit's coefficients, which are all that a bootstrap draw keeps of it.

    Attributes
    ----------
    coef
        The reported estimate.
    undersmoothed
        The estimate on which bias-robust intervals are built.
    null
        The directions that the data do not determine, as columns. Adding one to either estimate changes no fitted
        value.
    """

    coef: Array
    undersmoothed: Array
    null: Array

    def apply(self, functional: Array, check: bool = True) -> Array:
        """Return each row of `functional` times the reported and the undersmoothed estimate, in the shape (2, rows).

        With `check`, a row that is not estimable gives NaN.
        """
        value: Array = np.array([self.coef, self.undersmoothed]) @ functional.T
        return np.where(estimable(functional, self.null), value, np.nan) if check and self.null.size else value


@dataclass(frozen=True, eq=False)
class FreePart:
    """The regression on the unpenalized directions F alone, which is step 1 of `solve`.

    Attributes
    ----------
    kept
        A mask of the space's free directions that earlier ones do not span.
    directions
        The directions that were kept, F.
    inverse
        The matrix (F′X′WXF)⁻¹.
    coef
        This regression's coefficients on the shifted columns, Fa₀.
    """

    kept: Array
    directions: Directions
    inverse: Array
    coef: Array


@dataclass(frozen=True, eq=False)
class Version:
    """The estimate at one choice of smoothing parameters.

    Attributes
    ----------
    coef
        The coefficients of the unshifted columns.
    rho
        The log smoothing parameters ρ.
    partialled
        The penalized directions net of the free ones, Q̃, as columns.
    inverse
        A⁻¹, the inverse of the penalized cross-products in those directions.
    """

    coef: Array
    rho: Array
    free: FreePart
    partialled: Array
    inverse: Array
    effects: AbsorbedEffects | None

    @cached_property
    def bread(self) -> Matrix:
        """Return (X′WX + S)⁻¹ for the shifted columns."""
        return self.bread_plus(0.0)

    def bread_plus(self, added: Array | float) -> Matrix:
        """Return the bread with A⁻¹ replaced by A⁻¹ + `added`."""
        directions = np.hstack([self.free.directions.matrix, self.partialled])
        n_free = len(self.free.inverse)
        inner = np.zeros((directions.shape[1], directions.shape[1]))
        inner[:n_free, :n_free] = self.free.inverse
        inner[n_free:, n_free:] = self.inverse + added
        return assemble_bread(directions, inner, self.effects)


@dataclass(frozen=True, eq=False)
class Workings:
    """The solver's intermediate results, which nothing outside `solvers` reads.

    Attributes
    ----------
    ridge
        The ridge regression on the wiggly directions, which gives the reported estimate.
    with_tails
        The ridge regression that also has the knots in the tails, which gives the undersmoothed estimate.
    chosen
        A mask of the smoothing parameters that were chosen from the data.
    design_effects
        The cost of a degree of freedom in each term, if there are clusters.
    size_losses
        The leave-one-out loss of each spline in a series fit, for each number of knots from two up.
    """

    space: Space
    free: FreePart
    ridge: Ridge
    with_tails: Ridge
    chosen: Array
    design_effects: Mapping[int, float]
    size_losses: Mapping[int, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class PenalizedFit:
    """A least-squares fit in its reported and undersmoothed versions, with its degrees of freedom and what it dropped.

    Attributes
    ----------
    solution
        The coefficients of both versions, with the directions that are not determined.
    moments
        The cross-products from which the fit was solved.
    basis_sizes
        The number of knots that a series fit chose for each spline. It is empty for other fits.
    unrestricted
        The companion of a series fit that has every knot.
    """

    reported: Version
    undersmoothed: Version
    solution: Solution
    moments: Moments
    workings: Workings
    basis_sizes: Mapping[int, int] = field(default_factory=dict)
    unrestricted: PenalizedFit | None = None

    @property
    def coef(self) -> Array:
        """Return the reported coefficients of the unshifted columns."""
        return self.reported.coef

    @property
    def breads(self) -> tuple[Matrix, Matrix]:
        """Return (X′WX + S)⁻¹ for the reported version and for the undersmoothed one."""
        return self.reported.bread, self.undersmoothed.bread

    @property
    def sensitivity(self) -> tuple[Matrix, Matrix]:
        """Return the derivative of each version's shifted coefficients with respect to X′Wy.

        These are the `breads`, but the reported one includes how the data move the chosen smoothing parameters.
        """
        reported, workings = self.reported, self.workings
        if not workings.chosen.any():
            return self.breads
        costs = workings.space.by_penalty(workings.design_effects)
        selection = workings.ridge.selection_effect(reported.rho, workings.chosen, costs)
        return reported.bread_plus(selection), self.undersmoothed.bread

    @property
    def is_smoothed(self) -> bool:
        """Return whether the fit has a penalty, or a basis whose size was chosen."""
        return bool(len(self.workings.space.wiggly) or self.basis_sizes)

    @property
    def has_chosen_smoothing(self) -> bool:
        """Return whether any smoothing parameter or number of knots was chosen from the data."""
        return bool(self.workings.chosen.any() or self.basis_sizes)

    @property
    def design_effects(self) -> Mapping[int, float]:
        """Return the cost that clustering put on a degree of freedom in each term, or an empty mapping if none."""
        return self.workings.design_effects

    @property
    def penalty(self) -> float:
        """Return the value of the penalty at the reported estimate, β′Sβ."""
        ridge = self.workings.ridge
        wiggly_coef = self.reported.inverse @ ridge.xy
        return float(ridge.penalties @ np.exp(self.reported.rho) @ wiggly_coef**2)

    @cached_property
    def residual_variance(self) -> float:
        """Return the weighted sum of squared residuals over the residual degrees of freedom."""
        ridge = self.workings.ridge
        coef = self.reported.inverse @ ridge.xy
        rss = max(ridge.yy - 2 * coef @ ridge.xy + coef @ ridge.gram @ coef, ROUNDING * self.moments.yy, TINY)
        return float(rss / max(ridge.n - self.edf, 1))

    @cached_property
    def noise_probes(self) -> dict[int, Array]:
        """Return for each smoothed term a matrix P such that |P′X′We|² is the squared error of its undersmoothed curve.

        Each has a row for every column of the design. See "Clusters" in docs/math/splines.md.
        """
        fit = self.unrestricted or self
        undersmoothed = fit.undersmoothed
        gram = fit.workings.with_tails.gram
        penalized = fit.workings.space.wiggly + fit.workings.space.tails
        raw_squares = fit.moments.gram.diagonal() @ penalized.matrix**2
        probes = {}
        for index in fit.smoothing_parameters:
            in_term = penalized.owner == index
            values, vectors = np.linalg.eigh(gram[np.ix_(in_term, in_term)])
            # A direction that other terms span contributes nothing.
            is_new = values > RANK_TOLERANCE * raw_squares[in_term] @ vectors**2
            root = vectors * np.sqrt(np.where(is_new, values, 0))
            probes[index] = undersmoothed.partialled @ undersmoothed.inverse[:, in_term] @ root
        return probes

    def noise_levels(self, variances: Callable[[Array], Array]) -> dict[int, float]:
        """Return for each smoothed term the homoskedastic error variance that would make its curve as noisy as it is.

        `variances` takes a matrix whose rows are probes p′, and returns the variance of p′X′We for each. A smooth
        that other terms span has no noise to measure, and gets the residual variance.
        """
        probes = np.hstack(list(self.noise_probes.values()))
        owner = np.repeat(list(self.noise_probes), [matrix.shape[1] for matrix in self.noise_probes.values()])
        actual = variances(probes.T)
        at_unit_variance = (probes * (self.moments.gram @ probes)).sum(axis=0)
        levels = {}
        for index in self.noise_probes:
            in_term = owner == index
            baseline = at_unit_variance[in_term].sum()
            levels[index] = float(actual[in_term].sum() / baseline) if baseline > 0 else self.residual_variance
        return levels

    @property
    def smoothing_parameters(self) -> dict[int, Array]:
        """Return each penalized term's smoothing parameters λ, one for each of its penalties."""
        owner = self.workings.space.penalty_owner
        return {index: np.exp(self.reported.rho[owner == index]) for index in dict.fromkeys(owner.tolist())}

    @cached_property
    def edf(self) -> float:
        """Return the fit's effective degrees of freedom, those of absorbed fixed effects included."""
        return float(self.workings.ridge.free + self._wiggly_edf.sum())

    def term_edf(self, index: int) -> float:
        """Return one term's effective degrees of freedom, its unpenalized directions included."""
        wiggly = self._wiggly_edf[self.workings.space.wiggly.owner == index]
        return float((self.workings.free.directions.owner == index).sum() + wiggly.sum())

    def is_spanned(self, index: int) -> bool:
        """Return whether other terms span all of a penalized smooth, which the penalty then sets to zero."""
        probes = self.noise_probes.get(index)
        return probes is not None and not probes.any() and not self.unpenalized([index]).size

    @property
    def estimated_columns(self) -> Array:
        """Return a mask of the design's columns whose coefficients were estimated, and not dropped."""
        directions = self.workings.free.directions + self.workings.space.wiggly
        return np.asarray(np.count_nonzero(directions.matrix, axis=1) > 0)

    @property
    def dropped_by_term(self) -> Counter[int]:
        """Return how many of each term's unpenalized directions were dropped because earlier ones span them."""
        return Counter(self.workings.space.free.owner[~self.workings.free.kept].tolist())

    def unpenalized(self, terms: Iterable[int] | None = None) -> Array:
        """Return the unpenalized directions that were kept, as columns: all of them, or those of some `terms`."""
        kept = self.workings.free.directions
        return kept.matrix if terms is None else kept.matrix[:, np.isin(kept.owner, list(terms))]

    def term_directions(self, index: int) -> Array:
        """Return a term's directions in the undersmoothed estimate, as columns with the smoothest first.

        Where those are collinear by design, as with steps, the result has one direction for each component instead.
        """
        workings = (self.unrestricted or self).workings
        if (components := workings.space.components.get(index)) is not None:
            has_line = index in workings.free.directions.owner
            return np.linalg.pinv(components if has_line else components[1:])
        groups = (workings.free.directions, workings.space.wiggly, workings.space.tails)
        return np.hstack([group[group.owner == index].matrix for group in groups])

    @property
    def all_directions(self) -> Directions:
        """Return every direction of the model with no penalty and all its knots, except the extra ones in the tails.

        Redundant directions are included, unless it is absorbed fixed effects that span them.
        """
        directions = (self.unrestricted or self).workings.space.spanning
        effects = self.moments.effects
        if not effects:
            return directions
        squares = (directions.matrix * (self.moments.gram @ directions.matrix)).sum(axis=0)
        return directions[squares > effects.floor(directions.matrix)]

    @cached_property
    def _wiggly_edf(self) -> Array:
        """Return each wiggly direction's effective degrees of freedom, which are the diagonal of A⁻¹G."""
        return np.diagonal(self.reported.inverse @ self.workings.ridge.gram)
