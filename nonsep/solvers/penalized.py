"""Penalized least squares from cross-products, in the five steps of docs/math/splines.md."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from nonsep._typing import Array
from nonsep.design.design import Design
from nonsep.errors import DataError
from nonsep.solvers.criteria import Ridge
from nonsep.solvers.fit import FreePart, PenalizedFit, Solution, Version, Workings
from nonsep.solvers.linalg import independent_columns, inverse, rounding_floor
from nonsep.solvers.moments import Moments
from nonsep.solvers.smoothing import select, select_in_resample, undersmoothed_rho
from nonsep.solvers.space import Space
from nonsep.threads import ONE_THREAD
from nonsep.tolerances import ROUNDING, TIE

# This is added to the ridge regression's diagonal, which keeps it positive in a direction where the data are all zero.
MIN_GRAM_DIAGONAL = 1e-100
# With this many columns or more, the solver may use several BLAS threads. This affects only speed.
MIN_COLUMNS_FOR_THREADS = 500
# A column takes no part in a collinearity if its part is below this share of the largest.
MIN_COLLINEARITY_SHARE = 1e-7


@dataclass(frozen=True, eq=False)
class SmoothingSearch:
    """The extra inputs that a step of IRLS gives to the search for smoothing parameters.

    Attributes
    ----------
    scale
        The family's scale, which the criterion takes as known.
    tilt
        The criterion's derivative in the shifted coefficients through the working weights, unless it is ignored.
    start
        The previous step's log smoothing parameters, if the search should start there.
    """

    scale: float
    tilt: Array | None = None
    start: Array | None = None


def solve(
    design: Design,
    moments: Moments,
    n: int,
    method: str,
    *,
    resampled: PenalizedFit | None = None,
    subspaces: Mapping[int, Array] | None = None,
    design_effects: Mapping[int, float] | None = None,
    held: PenalizedFit | None = None,
    search: SmoothingSearch | None = None,
) -> PenalizedFit:
    """Minimise ``Σ w (y - Xβ)² + Σⱼ λⱼ β'Sⱼβ``, choosing the smoothing parameters λ.

    Parameters
    ----------
    moments
        The cross-products of the `n` rows. The data enter through these alone, so they may belong to a step of IRLS.
    method
        The criterion for λ, "gcv" or "reml". With "none", the penalties are negligible.
    resampled
        The fit to the original sample, if these moments come from a resample. The search starts from its smoothing
        parameters, and its dropped columns, normalisations and design effects carry over.
    subspaces
        The unpenalized directions to which some smooths are confined, by term.
    design_effects
        The cost of a degree of freedom in each term, if rows are clustered.
    held
        A fit whose smoothing parameters are used, instead of choosing them.
    search
        The scale, tilt and starting point of a step of IRLS.
    """
    with ONE_THREAD if design.absorbed_start < MIN_COLUMNS_FOR_THREADS else ONE_THREAD.lifted():
        costs = resampled.design_effects if resampled else design_effects or {}
        return _solve(design, moments, n, method, resampled, subspaces, costs, held, search)


def _solve(
    design: Design,
    moments: Moments,
    n: int,
    method: str,
    resampled: PenalizedFit | None,
    subspaces: Mapping[int, Array] | None,
    design_effects: Mapping[int, float],
    held: PenalizedFit | None,
    search: SmoothingSearch | None,
) -> PenalizedFit:
    """Carry out the five steps of `solve`, which has the same arguments and has set the number of threads."""
    space = _centred_space(design, moments, resampled, subspaces or {})
    effects = moments.effects
    # By the Frisch-Waugh-Lovell theorem, the rest is the same problem net of the fixed effects.
    if effects:
        space = space.transformed(effects.lift)
    allowed = resampled.workings.free.kept if resampled and not subspaces else np.ones(len(space.free), dtype=bool)
    free_cross = space.free.matrix.T @ moments.gram  # This is F′X′WX.
    free_gram = free_cross @ space.free.matrix

    # 1. Regress on the free directions, dropping those that earlier ones span.
    floor = np.where(allowed, _negligible_squares(design, moments, space.free.matrix, n), np.inf)
    free = _regress_on_free(space, moments, free_gram, floor, n)
    if effects:
        free = replace(free, coef=free.coef + effects.solve(moments.xy))

    # 2. Partial them out of the penalized directions, which leaves a ridge regression.
    penalized = (space.wiggly + space.tails).matrix
    partialled = penalized - free.directions.matrix @ (free.inverse @ (free_cross[free.kept] @ penalized))
    with_tails = _ridge_with_tails(space, moments, free, penalized, partialled, n, method)
    size = len(space.wiggly)
    ridge = with_tails
    if len(space.tails):
        ridge = replace(ridge, gram=ridge.gram[:size, :size].copy(), xy=ridge.xy[:size], penalties=space.penalties)

    # 3. Choose the smoothing parameters.
    if search:
        tilt = None if search.tilt is None else search.tilt @ partialled[:, :size]
        ridge = replace(ridge, scale=search.scale, tilt=tilt)
    if held and len(held.reported.rho) != len(space.fixed):
        held = None
    if held:
        rho = held.reported.rho
    else:
        rho = _choose_rho(ridge, space.fixed, space.by_penalty(design_effects), resampled, search)

    # 4. Solve at those for the reported estimate, and at lighter ones for the undersmoothed estimate.
    def version(problem: Ridge, rho: Array) -> Version:
        directions = partialled[:, : len(problem.xy)]
        a_inverse = problem.inverse(rho)
        coef = design.from_shifted(free.coef + directions @ (a_inverse @ problem.xy))
        coef[0] += moments.level
        coef += design.offsets
        return Version(coef, rho, free, directions, a_inverse, effects)

    reported = undersmoothed = version(ridge, rho)
    if size:
        undersmoothed = version(with_tails, held.undersmoothed.rho if held else undersmoothed_rho(ridge, rho))

    # 5. Note what the data leave undetermined.
    null = _null_directions(design, space, moments, free, free_gram, allowed & ~free.kept)
    if effects:
        null = np.hstack([null, effects.null])
    chosen = np.isnan(space.fixed) & (method != "none")
    workings = Workings(space, free, ridge, with_tails, chosen, design_effects)
    return PenalizedFit(reported, undersmoothed, Solution(reported.coef, undersmoothed.coef, null), moments, workings)


def reml_likelihood_ratio(fit: PenalizedFit) -> tuple[float, int]:
    """Return twice the gain in restricted log-likelihood from raising a fit's smoothing parameters to REML's.

    The number of parameters that were chosen is returned too. One that REML would lower stays where it is, so the
    statistic is large only if the fit is undersmoothed. With clusters it is divided by the mean design effect.
    """
    workings = fit.workings
    if not workings.chosen.any():
        return 0.0, 0
    costs = workings.space.by_penalty(workings.design_effects)
    ridge = replace(workings.ridge, method="reml", tilt=None, df_cost=1.0 if costs is None else float(costs.mean()))
    rho = fit.reported.rho
    raised = np.maximum(select(ridge, workings.space.fixed, start=rho), rho)
    return max(2 * (ridge.score(rho) - ridge.score(raised)) / ridge.df_cost, 0.0), int(workings.chosen.sum())


def _centred_space(
    design: Design, moments: Moments, resampled: PenalizedFit | None, subspaces: Mapping[int, Array]
) -> Space:
    """Return the directions in which the coefficients may move once each smooth is centred.

    A resample centres its control functions at its own means, since their mean of zero identifies the model. For
    other smooths centring is only a normalisation, so they keep the centres of the original fit `resampled`.
    """
    if not resampled:
        return Space.of(design, moments.centres, subspaces)
    controls = {i: moments.centres[i] for i, term in enumerate(design.terms) if term.smooth and term.smooth.is_control}
    if subspaces or resampled.basis_sizes or moments.effects:
        return Space.of(design, resampled.moments.centres | controls, subspaces)
    return resampled.workings.space.recentred(design, controls)


def _negligible_squares(design: Design, moments: Moments, directions: Array, n: int) -> Array:
    """Return, for each column of `directions`, the sum of squares that could be rounding error alone.

    Such error is left by shifting a constant column, by centring a smooth of a constant, and by absorbing effects.
    """
    floor = rounding_floor(design.shift @ directions, n)
    floor = np.maximum(floor, ROUNDING * moments.gram.diagonal() @ directions**2)
    if moments.effects:
        floor = np.maximum(floor, moments.effects.floor(directions))
    return np.asarray(floor)


def _regress_on_free(space: Space, moments: Moments, free_gram: Array, floor: Array, n: int) -> FreePart:
    """Regress the outcome on the free directions, whose cross-products are `free_gram`.

    A direction is dropped if the earlier ones span it, or leave it no more than its `floor` as a sum of squares.
    """
    kept = independent_columns(free_gram, floor)
    directions = space.free[kept]
    count = len(directions) + moments.absorbed
    if n <= count:
        raise DataError(f"There are {n} rows for {count} or more coefficients. Use fewer terms or more data.")
    free_inverse = inverse(free_gram[kept][:, kept])
    coef = directions.matrix @ (free_inverse @ (directions.matrix.T @ moments.xy))
    return FreePart(kept, directions, free_inverse, coef)


def _ridge_with_tails(
    space: Space, moments: Moments, free: FreePart, penalized: Array, partialled: Array, n: int, method: str
) -> Ridge:
    """Return the ridge regression on the wiggly directions and those in the tails, which share their term's penalty.

    `penalized` holds those directions as columns, and `partialled` holds them net of the free ones.
    """
    gram = partialled.T @ moments.gram @ partialled
    # Rounding must not make the matrix indefinite where other terms span a direction, so the diagonal is raised in
    # proportion to each direction's sum of squares. The second measure of that serves where its columns cancel.
    squares = np.abs((penalized * (moments.gram @ penalized)).sum(axis=0))
    squares = np.maximum(squares, moments.gram.diagonal() @ penalized**2)
    gram += np.diag(TIE * squares + MIN_GRAM_DIAGONAL)
    yy = max(moments.yy - float(free.coef @ moments.xy), ROUNDING * moments.yy)
    penalties = np.concatenate([space.penalties, space.tails.owner[:, None] == space.penalty_owner])
    return Ridge(gram, partialled.T @ moments.xy, yy, penalties, n, len(free.directions) + moments.absorbed, method)


def _choose_rho(
    ridge: Ridge, fixed: Array, costs: Array | None, resampled: PenalizedFit | None, search: SmoothingSearch | None
) -> Array:
    """Return the log smoothing parameters: the least possible for the method "none", and otherwise the best.

    `fixed` is NaN where a parameter is to be chosen, and `costs` holds each one's cost of a degree of freedom.
    """
    if not len(fixed):
        return fixed
    if ridge.method == "none":
        return ridge.limits[0]
    if resampled:
        return select_in_resample(ridge, fixed, resampled.workings.ridge, resampled.reported.rho, costs)
    return select(ridge, fixed, costs, search.start if search else None)


def _null_directions(
    design: Design, space: Space, moments: Moments, free: FreePart, free_gram: Array, dropped: Array
) -> Array:
    """Return the directions of the unshifted coefficients that move no fitted value, as columns.

    Each is one of the free directions that the mask `dropped` marks, less its projection on those that were kept.
    """
    if not dropped.any():
        return space.free.matrix[:, :0]
    projection = free.directions.matrix @ (free.inverse @ free_gram[free.kept][:, dropped])
    null: Array = space.free.matrix[:, dropped] - projection
    # Entries that are only rounding error are set to zero, or they would make estimable effects seem not to be.
    size = np.abs(null) * np.sqrt(moments.gram.diagonal())[:, None]
    null[(size < MIN_COLLINEARITY_SHARE * size.max(axis=0)) & (size > 0)] = 0
    shift_size = np.abs(design.shift) @ np.abs(null)
    null = design.from_shifted(null)
    null[0, np.abs(null[0]) < TIE * shift_size] = 0
    return null
