"""GCV and REML for a ridge regression, with their derivatives. The names are those of docs/math/splines.md.

A search calls these thousands of times on small matrices, for which ``dot`` takes half as long as ``@``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nonsep._typing import Array
from nonsep.solvers.linalg import eigen, inverse, inverse_and_root, plus_diagonal
from nonsep.tolerances import ROUNDING, TINY

FLAT = 0.1  # added to the criterion's curvature, so that a flat minimum does not move without bound
PLATEAU = 1e-4  # scores this close are taken as equal in a scan
LEAST_DF = 1e-8  # keeps GCV's denominator positive where a fit would interpolate
LEAST_GROWTH = 1e-15  # keeps a ratio of determinants positive
_SCAN = np.linspace(0, 1, 81)


class Ingredients(NamedTuple):
    """What the criteria are made of: numbers, or in a scan an array of each that its criterion needs."""

    rss: Any
    edf: Any  # τ
    deviance: Any  # D, the RSS plus the penalty
    logdet: Any  # log|A| − log|S|
    tilted: Any


class RidgeFit(NamedTuple):
    """The solution at one ρ, for q coefficients and m smoothing parameters."""

    penalties: Array  # the diagonal of each Sⱼ = exp(ρⱼ) diag(dⱼ), in the shape (q, m)
    penalty: Array  # the diagonal of S, their sum
    inverse: Array  # A⁻¹ = (G + S)⁻¹
    coef: Array  # b = A⁻¹c
    pull: Array  # Sb
    ingredients: Ingredients


class Profile(NamedTuple):
    """Fits along a grid in one ρⱼ. At each point, with its row of `shrinkage` s and some fixed b₀ and A₀,

    b = b₀ − paths @ (s · start), and A⁻¹ = A₀⁻¹ − paths @ diag(s) @ paths′.
    """

    scores: Array
    paths: Array
    shrinkage: Array
    start: Array


class Scan(NamedTuple):
    """The best `value` on a grid, and its `score`. A parabola through it and its neighbours is least at `vertex`."""

    value: float
    score: float
    vertex: float


class Derivatives(NamedTuple):
    score: float
    gradient: Array
    hessian: Array


@dataclass(frozen=True, eq=False)
class Ridge:
    """Penalized least squares in its simplest form: ``|y - Xb|² + Σⱼ exp(ρⱼ) Σᵢ dᵢⱼbᵢ²``.

    The `free` unpenalized columns are already partialled out of `gram` (G), `xy` (c) and `yy`. `penalties` is d,
    and `inflation` (κ) is the cost of a degree of freedom. In a step of IRLS the `scale` is known, GCV becomes
    UBRE, and each criterion gains ``tilt @ b``.
    """

    gram: Array
    xy: Array
    yy: float
    penalties: Array
    n: int
    free: float
    method: str
    inflation: float = 1.0
    scale: float | None = None
    tilt: Array | None = None

    @cached_property
    def supports(self) -> list[Array]:
        """The coefficients that each penalty touches."""
        return [column.nonzero()[0] for column in self.penalties.T]

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The values of ρ at which a penalty is as good as absent, and as good as infinite."""
        scales = self.gram.diagonal()[:, None] / np.where(self.penalties > 0, self.penalties, np.nan)
        least, most = np.fmin.reduce(scales, initial=np.inf), np.fmax.reduce(scales, initial=0)
        return np.log(least) - 14, np.log(most) + 18

    def at_cost(self, inflation: float) -> Ridge:
        """The same problem with another cost of a degree of freedom."""
        other = object.__new__(Ridge)
        vars(other).update(vars(self), inflation=inflation, limits=self.limits, supports=self.supports)
        return other

    def inverse(self, rho: Array) -> Array:
        return inverse(plus_diagonal(self.gram, self.penalties.dot(np.exp(rho))))

    def fit(self, rho: Array) -> RidgeFit:
        sp = np.exp(rho)
        penalty = self.penalties.dot(sp)
        a_inverse, root = inverse_and_root(plus_diagonal(self.gram, penalty))
        coef = a_inverse.dot(self.xy)
        pull, deviance = penalty * coef, self.yy - float(coef.dot(self.xy))
        ingredients = Ingredients(
            deviance - float(pull.dot(coef)),
            len(coef) - float(penalty.dot(a_inverse.diagonal())),
            deviance,
            np.log(root.diagonal() ** 2 / penalty).sum() if self.method == "reml" else 0.0,
            0.0 if self.tilt is None else self.tilt.dot(coef),
        )
        return RidgeFit(self.penalties * sp, penalty, a_inverse, coef, pull, ingredients)

    def score(self, rho: Array) -> float:
        return float(self._criterion(self.fit(rho).ingredients))

    def derivatives(self, rho: Array) -> Derivatives:
        """The criterion with its exact gradient and Hessian in ρ."""
        fit = self.fit(rho)
        pull = fit.penalties * fit.coef[:, None]  # column j is Sⱼb
        motion = fit.inverse.dot(pull)  # and here it is −∂b/∂ρⱼ
        trace = fit.inverse.diagonal().dot(fit.penalties)  # tr(A⁻¹Sⱼ)
        pairs = fit.penalties.T.dot(np.square(fit.inverse)).dot(fit.penalties)  # tr(A⁻¹SⱼA⁻¹Sₖ)
        differentiate = self._reml_derivatives if self.method == "reml" else self._gcv_derivatives
        gradient, hessian = differentiate(fit, pull, motion, trace, pairs)
        if self.tilt is not None:
            slope, mixed = self.tilt @ motion, (fit.penalties * (fit.inverse @ self.tilt)[:, None]).T @ motion
            gradient, hessian = gradient - slope, hessian + mixed + mixed.T - np.diag(slope)
        return Derivatives(float(self._criterion(fit.ingredients)), gradient, hessian)

    def charging(self, rho: Array, j: int, cost: float) -> Ridge:
        """The problem of choosing ρⱼ alone, when each of its degrees of freedom costs this much."""
        if self.method == "reml":
            return self.at_cost(cost)
        fit = self.fit(rho)
        others = np.delete(1 - fit.penalty * fit.inverse.diagonal(), self.supports[j]).sum()  # which still cost one
        return replace(self, inflation=cost, free=self.free - (cost - 1) * others)

    def selection_effect(self, rho: Array, chosen: Array, costs: Array | None = None) -> Array:
        """The derivative of the coefficients with respect to `xy`, through the `chosen` parameters' optimum.

        With `costs`, each parameter was chosen by its own criterion, as in `charging`.
        """
        fit = self.fit(rho)
        motion = fit.inverse @ (fit.penalties * fit.coef[:, None])
        # The derivative of the criterion's gradient with respect to c, at a fixed deviance or RSS.
        if self.method == "reml":
            by_xy = motion * self._precision(fit.ingredients)
        else:
            drift = fit.inverse @ fit.pull
            pulled = fit.penalty[:, None] * motion + fit.penalties * drift[:, None]
            by_xy = fit.inverse @ pulled * self._precision(fit.ingredients)
        if costs is None:
            hessian = self.derivatives(rho).hessian
        else:
            rows = np.array([self.charging(rho, j, cost).derivatives(rho).hessian[j] for j, cost in enumerate(costs)])
            rows = rows if self.method == "reml" else rows / costs[:, None]  # both on the scale of a likelihood
            hessian, by_xy = (rows + rows.T) / 2, by_xy / costs
        roots, vectors = np.linalg.eigh(hessian[np.ix_(chosen, chosen)])
        effect: Array = motion[:, chosen] @ (vectors / (np.maximum(roots, 0) + FLAT)) @ vectors.T @ by_xy[:, chosen].T
        return effect

    def scan(self, rho: Array, j: int) -> Scan:
        """Try ρⱼ on a grid over its whole range."""
        low, high = self.limits[0][j], self.limits[1][j]
        grid = low + (high - low) * _SCAN
        scores = self.profile(rho, j, grid).scores
        # Where the score falls all the way to a straight line, rounding must not pick a point on the plateau.
        best = int(scores.argmin())
        best = -1 if scores[-1] < scores[best] + PLATEAU else best
        value = vertex = float(grid[best])
        if 0 < best < len(grid) - 1:
            left, middle, right = scores[best - 1 : best + 2].tolist()
            vertex += float(grid[1] - grid[0]) * (left - right) / (2 * (left - 2 * middle + right) + TINY)
        return Scan(value, float(scores[best]), vertex)

    def profile(self, rho: Array, j: int, grid: Array) -> Profile:
        """The fit at each value of ρⱼ on a grid, from one factorisation, by Woodbury's identity."""
        anchor = rho.copy()
        anchor[j] = middle = (self.limits[0][j] + self.limits[1][j]) / 2 - 2
        fit, own = self.fit(anchor), self.supports[j]
        d = self.penalties[:, j].take(own)
        root = np.sqrt(d)
        columns = fit.inverse.take(own, 1) * root
        roots, vectors = eigen(root[:, None] * columns.take(own, 0))
        sp = np.exp(grid)
        change = sp - np.exp(middle)
        growth = np.maximum(1 + np.maximum(roots, 0)[:, None] * change, LEAST_GROWTH)
        paths, start, shrinkage = columns.dot(vectors), (root * fit.coef.take(own)).dot(vectors), change / growth
        moves = shrinkage * start[:, None]  # a column for each point, where b is the anchor's less ``paths @ moves``
        at = fit.ingredients
        tilted = at.tilted if self.tilt is None else at.tilted - self.tilt @ paths @ moves
        if self.method == "reml":
            penalty = (fit.penalty[own] - fit.penalties[own, j])[:, None] + d[:, None] * sp
            logdet = at.logdet + np.log(growth * (fit.penalty[own, None] / penalty)).sum(axis=0)
            ingredients = Ingredients(np.nan, np.nan, at.deviance + start.dot(moves), logdet, tilted)
        else:
            inner = paths.T.dot(self.gram).dot(paths)
            rss = at.rss + (2 * fit.pull.dot(paths)).dot(moves) + np.add.reduce(moves * inner.dot(moves))
            ingredients = Ingredients(rss, at.edf - inner.diagonal().dot(shrinkage), np.nan, np.nan, tilted)
        return Profile(self._criterion(ingredients), paths, shrinkage.T, start)

    def _criterion(self, parts: Ingredients) -> Any:
        """On the scale of a negative log-likelihood."""
        if self.scale and self.method == "reml":
            return (parts.deviance * self._precision(parts) + parts.logdet) / 2 + parts.tilted
        if self.scale:
            return parts.rss * self._precision(parts) / 2 + self.inflation * parts.edf + parts.tilted
        if self.method == "reml":
            return (self._reml_df * np.log(self._positive(parts.deviance)) + parts.logdet) / 2
        return self.n / 2 * np.log(self._positive(parts.rss) / self._gcv_df(parts.edf) ** 2)

    def _reml_derivatives(
        self, fit: RidgeFit, pull: Array, motion: Array, trace: Array, pairs: Array
    ) -> tuple[Array, Array]:
        deviance = self._positive(fit.ingredients.deviance)
        log_deviance1 = fit.coef @ pull / deviance
        log_deviance2 = np.diag(log_deviance1) - 2 * pull.T @ motion / deviance - np.outer(log_deviance1, log_deviance1)
        shares = fit.penalties / fit.penalty[:, None]  # the diagonals of S⁻¹Sⱼ
        logdet1 = trace - shares.sum(axis=0)
        logdet2 = np.diag(logdet1) - pairs + shares.T @ shares
        if self.scale:
            weight, curved = deviance * self._precision(fit.ingredients), np.outer(log_deviance1, log_deviance1)
            return (weight * log_deviance1 + logdet1) / 2, (weight * (log_deviance2 + curved) + logdet2) / 2
        return (self._reml_df * log_deviance1 + logdet1) / 2, (self._reml_df * log_deviance2 + logdet2) / 2

    def _gcv_derivatives(
        self, fit: RidgeFit, pull: Array, motion: Array, trace: Array, pairs: Array
    ) -> tuple[Array, Array]:
        rss, left = float(self._positive(fit.ingredients.rss)), self._gcv_df(fit.ingredients.edf) / self.inflation
        drift = fit.inverse.dot(fit.pull)  # A⁻¹Sb
        mixed = (fit.penalties.T * drift).dot(motion)
        rss1 = drift.dot(pull) * (2 / rss)  # these two are relative to the RSS
        rss2 = (motion.T.dot(self.gram).dot(motion) - mixed - mixed.T) * (2 / rss)
        triples = fit.penalties.T.dot((fit.inverse * fit.penalty).dot(fit.inverse) * fit.inverse).dot(fit.penalties)
        edf1 = (np.add.reduce(pairs) - trace) / left  # and these to the degrees of freedom that are left
        edf2 = (pairs - triples) * (2 / left)
        # Each second derivative also has the first on its diagonal.
        if self.scale:
            weight, cost = rss / (2 * self.scale), self.inflation * left
            gradient, hessian = weight * rss1 + cost * edf1, weight * rss2 + cost * edf2
        else:
            gradient = self.n * (rss1 / 2 + edf1)
            hessian = self.n * ((rss2 - rss1[:, None] * rss1) / 2 + edf2 + edf1[:, None] * edf1)
        return gradient, plus_diagonal(hessian, gradient)

    def _precision(self, parts: Ingredients) -> float:
        """Twice the criterion's derivative in the deviance, for REML, or in the RSS."""
        if self.method == "reml":
            return 1 / (self.scale * self.inflation) if self.scale else self._reml_df / self._positive(parts.deviance)
        return 1 / self.scale if self.scale else self.n / self._positive(parts.rss)

    def _positive(self, sum_of_squares: Any) -> Any:
        return np.maximum(sum_of_squares, ROUNDING * self.yy + TINY)

    @property
    def _reml_df(self) -> float:
        return max((self.n - self.free) / self.inflation, 1.0)

    def _gcv_df(self, edf: Any) -> Any:
        return np.maximum(self.n - self.free - self.inflation * edf, LEAST_DF)
