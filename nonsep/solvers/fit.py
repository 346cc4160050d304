"""What least squares returns. This is all of the solver that other layers see."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from nonsep._typing import Array, Matrix
from nonsep.solvers.absorption import Effects, bread_of
from nonsep.solvers.criteria import Ridge
from nonsep.solvers.moments import Moments
from nonsep.solvers.space import Directions, Space
from nonsep.tolerances import RANK_TOLERANCE, ROUNDING, TINY

ESTIMABLE = 1e-5  # the share of a functional's size by which an undetermined direction may move it


def estimable(functional: Array, null: Array) -> Array:
    """Which rows of `functional` the data determine, if they leave the columns of `null` free."""
    determined: Array = (np.abs(functional @ null) <= ESTIMABLE * (np.abs(functional) @ np.abs(null))).all(axis=1)
    return determined


@dataclass(frozen=True, eq=False)
class Solution:
    """What is kept of a fit in every bootstrap draw.

    `coef` is the reported estimate, and `undersmoothed` the one that bias-robust intervals are built on. Adding a
    column of `null` to either would not change the fitted values.
    """

    coef: Array
    undersmoothed: Array
    null: Array

    def apply(self, functional: Array, check: bool = True) -> Array:
        """Both versions of each row of `functional`, in the shape (2, rows); with `check`, NaN where not estimable."""
        value: Array = np.array([self.coef, self.undersmoothed]) @ functional.T
        return np.where(estimable(functional, self.null), value, np.nan) if check and self.null.size else value


@dataclass(frozen=True, eq=False)
class FreePart:
    """The regression on the unpenalized directions F alone."""

    kept: Array  # which of the space's free directions earlier ones do not span
    directions: Directions  # those
    inverse: Array  # (F′X′WXF)⁻¹
    coef: Array


@dataclass(frozen=True, eq=False)
class Version:
    """The estimate at one choice of smoothing parameters."""

    coef: Array
    rho: Array
    free: FreePart
    partialled: Array  # Q̃, its penalized directions net of the free ones
    inverse: Array  # A⁻¹, of the penalized cross-products in them
    effects: Effects | None

    @cached_property
    def bread(self) -> Matrix:
        """``(X'WX + S)⁻¹``, for the shifted columns."""
        return self.bread_plus(0.0)

    def bread_plus(self, added: Array | float) -> Matrix:
        """With something added to A⁻¹."""
        directions = np.hstack([self.free.directions.matrix, self.partialled])
        size, inner = len(self.free.inverse), np.zeros((directions.shape[1], directions.shape[1]))
        inner[:size, :size], inner[size:, size:] = self.free.inverse, self.inverse + added
        return bread_of(directions, inner, self.effects)


@dataclass(frozen=True, eq=False)
class Workings:
    """The solver's own state, which nothing outside `solvers` reads."""

    space: Space
    free: FreePart
    ridge: Ridge
    with_tails: Ridge
    chosen: Array  # which smoothing parameters came from the data
    design_effects: Mapping[int, float]  # by term: the cost of a degree of freedom, if there are clusters
    size_losses: Mapping[int, Array] = field(default_factory=dict)  # by term of a series fit, from two knots up


@dataclass(frozen=True, eq=False)
class PenalizedFit:
    """Both versions of a least-squares fit, with its degrees of freedom and what it dropped."""

    reported: Version
    undersmoothed: Version
    solution: Solution
    moments: Moments
    workings: Workings
    basis_sizes: Mapping[int, int] = field(default_factory=dict)  # that a series fit chose, by term
    unrestricted: PenalizedFit | None = None  # a series fit's companion with every knot

    @property
    def coef(self) -> Array:
        return self.reported.coef

    @property
    def breads(self) -> tuple[Matrix, Matrix]:
        return self.reported.bread, self.undersmoothed.bread

    @property
    def sensitivity(self) -> tuple[Matrix, Matrix]:
        """`breads`, plus for the reported estimate what the data do to it by moving the smoothing parameters."""
        reported, workings = self.reported, self.workings
        if not workings.chosen.any():
            return self.breads
        selection = workings.ridge.selection_effect(
            reported.rho, workings.chosen, workings.space.by_penalty(workings.design_effects)
        )
        return reported.bread_plus(selection), self.undersmoothed.bread

    @property
    def is_smoothed(self) -> bool:
        """Whether it has a penalty, or a basis whose size was chosen."""
        return bool(len(self.workings.space.wiggly) or self.basis_sizes)

    @property
    def has_chosen_smoothing(self) -> bool:
        return bool(self.workings.chosen.any() or self.basis_sizes)

    @property
    def design_effects(self) -> Mapping[int, float]:
        """By term: what a degree of freedom was charged for clusters. Empty if nothing was."""
        return self.workings.design_effects

    @property
    def penalty(self) -> float:
        """β′Sβ."""
        ridge = self.workings.ridge
        return float(ridge.penalties @ np.exp(self.reported.rho) @ (self.reported.inverse @ ridge.xy) ** 2)

    @cached_property
    def residual_variance(self) -> float:
        """The weighted sum of squared residuals over their degrees of freedom."""
        ridge = self.workings.ridge
        coef = self.reported.inverse @ ridge.xy
        rss = max(ridge.yy - 2 * coef @ ridge.xy + coef @ ridge.gram @ coef, ROUNDING * self.moments.yy, TINY)
        return float(rss / max(ridge.n - self.edf, 1))

    @cached_property
    def noise_probes(self) -> dict[int, Array]:
        """By smoothed term: columns P such that |P′X′We|² is the noise in its lightly smoothed curve."""
        fit = self.unrestricted or self
        space, light, gram = fit.workings.space, fit.undersmoothed, fit.workings.with_tails.gram
        penalized, probes = space.wiggly + space.tails, {}
        owner, lengths = penalized.owner, fit.moments.gram.diagonal() @ penalized.matrix**2
        for index in fit.smoothing_parameters:
            own = owner == index
            roots, vectors = np.linalg.eigh(gram[np.ix_(own, own)])
            is_new = roots > RANK_TOLERANCE * lengths[own] @ vectors**2  # or else other terms span it
            probes[index] = light.partialled @ light.inverse[:, own] @ (vectors * np.sqrt(np.where(is_new, roots, 0)))
        return probes

    def noise_levels(self, variances: Callable[[Array], Array]) -> dict[int, float]:
        """By smoothed term: the constant variance that would give its curve the noise that it has.

        `variances` gives that of P′X′We for each row of P′. A smooth that other terms span has no noise of its own.
        """
        probes = np.hstack(list(self.noise_probes.values()))
        owner = np.repeat(list(self.noise_probes), [own.shape[1] for own in self.noise_probes.values()])
        actual, unit = variances(probes.T), (probes * (self.moments.gram @ probes)).sum(axis=0)
        totals = {i: (actual[owner == i].sum(), unit[owner == i].sum()) for i in self.noise_probes}
        return {i: float(own / of_one) if of_one > 0 else self.residual_variance for i, (own, of_one) in totals.items()}

    @property
    def smoothing_parameters(self) -> dict[int, Array]:
        """Each penalized term's λ, one for each of its penalties."""
        owner = self.workings.space.penalty_owner
        return {index: np.exp(self.reported.rho[owner == index]) for index in dict.fromkeys(owner.tolist())}

    @cached_property
    def edf(self) -> float:
        """The effective degrees of freedom, absorbed ones included."""
        return float(self.workings.ridge.free + self._wiggly_edf.sum())

    def term_edf(self, index: int) -> float:
        wiggly = self._wiggly_edf[self.workings.space.wiggly.owner == index]
        return float((self.workings.free.directions.owner == index).sum() + wiggly.sum())

    def is_spanned(self, index: int) -> bool:
        """Whether other terms span all of a penalized smooth, which the penalty then sets to zero."""
        probes = self.noise_probes.get(index)
        return probes is not None and not probes.any() and not self.unpenalized([index]).size

    @property
    def used(self) -> Array:
        """Which columns of the design have a coefficient that was estimated, not dropped."""
        used: Array = np.count_nonzero((self.workings.free.directions + self.workings.space.wiggly).matrix, axis=1) > 0
        return used

    @property
    def dropped(self) -> Counter[int]:
        """By term, how many of its unpenalized directions other terms span."""
        return Counter(self.workings.space.free.owner[~self.workings.free.kept].tolist())

    def unpenalized(self, terms: Iterable[int] | None = None) -> Array:
        """The unpenalized directions that were kept, as columns: all of them, or those of some terms."""
        kept = self.workings.free.directions
        return kept.matrix if terms is None else kept.matrix[:, np.isin(kept.owner, list(terms))]

    def term_directions(self, index: int) -> Array:
        """A term's directions in the undersmoothed estimate, as columns, smoothest first."""
        workings = (self.unrestricted or self).workings
        groups = (workings.free.directions, workings.space.wiggly, workings.space.tails)
        return np.hstack([group[group.owner == index].matrix for group in groups])

    @property
    def all_directions(self) -> Directions:
        """Every direction of the model with no penalty and all its knots, redundant ones included.

        Those that fixed effects span are not.
        """
        space = (self.unrestricted or self).workings.space
        directions, effects = space.free + space.wiggly, self.moments.effects
        if not effects:
            return directions
        squares = (directions.matrix * (self.moments.gram @ directions.matrix)).sum(axis=0)
        return directions[squares > effects.floor(directions.matrix)]

    @cached_property
    def _wiggly_edf(self) -> Array:
        """The diagonal of A⁻¹G."""
        return np.diagonal(self.reported.inverse @ self.workings.ridge.gram)
