"""Smoothing parameters by GCV or REML: Newton's method, with a global scan of each parameter in turn."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nonsep._typing import Array
from nonsep.smoothing.linalg import inverse, inverse_and_logdet

_SCAN = np.linspace(0, 1, 81)
FLAT = 0.1  # added to the criterion's curvature, so that a flat minimum does not move without bound
WARY = 3.5  # the cost, in a resample, of bending a term that the sample left straight
LIGHTER = 30.0  # an undersmoothed fit divides each penalty by at least this
SPARED = 4  # and shrinks this many of a term's wiggly directions by half at most


@dataclass(frozen=True, eq=False)
class Ridge:
    """Penalized least squares in its simplest form: ``|y - Xb|² + Σⱼ exp(ρⱼ)|bⱼ|²``.

    The `free` unpenalized columns are already partialled out of `gram`, `xy` and `yy`. `inflation` is the
    cost of a degree of freedom.
    """

    gram: Array
    xy: Array
    yy: float
    sizes: tuple[int, ...]
    n: int
    free: int
    method: str
    inflation: float = 1.0

    @cached_property
    def member(self) -> Array:
        """Which penalty each coefficient belongs to, as a matrix of indicators."""
        return np.repeat(np.eye(len(self.sizes)), self.sizes, axis=0)

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum(self.sizes)
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The values of ρ at which a term is as good as unpenalized, and as good as linear."""
        diagonal = np.log(self.gram.diagonal())
        low = np.array([diagonal[span].min() for span in self.spans])
        high = np.array([diagonal[span].max() for span in self.spans])
        return low - 14, high + 18

    def inverse(self, rho: Array) -> Array:
        return inverse(self.gram + np.diag(self.member @ np.exp(rho)))

    def _score(self, rss: Array, edf: Array, deviance: Array, logdet: Array) -> Array:
        """The criterion, on the scale of a negative log-likelihood. `logdet` is log|A| less log|S|."""
        if self.method == "reml":
            return (self._reml_df * np.log(np.maximum(deviance, self._floor)) + logdet) / 2
        return self.n * (np.log(np.maximum(rss, self._floor)) / 2 - np.log(self._gcv_df(edf)))

    @property
    def _floor(self) -> float:
        return 1e-13 * self.yy + 1e-300

    @property
    def _reml_df(self) -> float:
        return max((self.n - self.free) / self.inflation, 1.0)

    def _gcv_df(self, edf: Array) -> Array:
        return np.maximum(self.n - self.free - self.inflation * edf, 1e-8)

    def _state(self, rho: Array) -> tuple[Array, Array, Array, tuple[Array, Array, Array, Array]]:
        penalty = self.member @ np.exp(rho)
        inv, logdet = inverse_and_logdet(self.gram + np.diag(penalty))
        coef = inv @ self.xy
        deviance = self.yy - coef @ self.xy
        edf = len(coef) - penalty @ inv.diagonal()
        return penalty, inv, coef, (deviance - penalty @ coef**2, edf, deviance, logdet - rho @ self.sizes)

    def score(self, rho: Array) -> float:
        return float(self._score(*self._state(rho)[3]))

    def derivatives(self, rho: Array) -> tuple[float, Array, Array]:
        """The criterion with its exact gradient and Hessian in ρ."""
        penalty, inv, coef, parts = self._state(rho)
        score, member = float(self._score(*parts)), self.member
        rss, edf, deviance, _ = parts
        pull = member * (penalty * coef)[:, None]
        motion = inv @ pull
        root = np.sqrt(penalty)
        shrink = inv * root * root[:, None]
        trace = shrink.diagonal() @ member
        pairs = member.T @ shrink**2 @ member
        if self.method == "reml":
            deviance = np.maximum(deviance, self._floor)
            first = coef @ pull / deviance
            second = np.diag(first) - 2 * pull.T @ motion / deviance - np.outer(first, first)
            gradient = (self._reml_df * first + trace - self.sizes) / 2
            return score, gradient, (self._reml_df * second + np.diag(trace) - pairs) / 2
        rss, left = np.maximum(rss, self._floor), self._gcv_df(edf) / self.inflation
        drift = motion.sum(axis=1)
        rss1 = 2 * drift @ pull / rss
        mixed = (member * (penalty * drift)[:, None]).T @ motion
        rss2 = 2 * (motion.T @ self.gram @ motion - mixed - mixed.T) / rss + np.diag(rss1)
        edf1 = (pairs.sum(axis=1) - trace) / left
        edf2 = np.diag(edf1) + 2 * (pairs - member.T @ ((shrink @ shrink) * shrink) @ member) / left
        hessian = (rss2 - np.outer(rss1, rss1)) / 2 + edf2 + np.outer(edf1, edf1)
        return score, self.n * (rss1 / 2 + edf1), self.n * hessian

    def selection_effect(self, rho: Array, chosen: Array) -> Array:
        """The derivative of the coefficients with respect to `xy`, through the `chosen` parameters' optimum."""
        penalty, inv, coef, (rss, _, deviance, _) = self._state(rho)
        member = self.member[:, chosen]
        motion = inv @ (member * (penalty * coef)[:, None])
        if self.method == "reml":
            mixed = motion * self._reml_df / np.maximum(deviance, self._floor)
        else:
            pulled = penalty[:, None] * (motion + member * (inv @ (penalty * coef))[:, None])
            mixed = inv @ pulled * self.n / np.maximum(rss, self._floor)
        roots, vectors = np.linalg.eigh(self.derivatives(rho)[2][np.ix_(chosen, chosen)])
        return motion @ (vectors / (np.maximum(roots, 0) + FLAT)) @ vectors.T @ mixed.T

    def scan(self, rho: Array, j: int) -> tuple[float, float]:
        """The best value of ρⱼ on a grid over its whole range, and its score, by Woodbury's identity."""
        low, high = self.limits[0][j], self.limits[1][j]
        anchor = rho.copy()
        anchor[j] = (low + high) / 2 - 2
        penalty, inv, coef, (rss, edf, deviance, logdet) = self._state(anchor)
        span = self.spans[j]
        roots, vectors = np.linalg.eigh(inv[span, span])
        grid = low + (high - low) * _SCAN
        change = (np.exp(grid) - np.exp(anchor[j]))[:, None]
        growth = np.maximum(1 + change * np.maximum(roots, 0), 1e-15)
        paths, start = inv[:, span] @ vectors, coef[span] @ vectors
        moves = change / growth * start
        inner = paths.T @ self.gram @ paths
        scores = self._score(
            rss + 2 * moves @ ((penalty * coef) @ paths) + ((moves @ inner) * moves).sum(axis=1),
            edf - (change / growth) @ inner.diagonal(),
            deviance + moves @ start,
            logdet + np.log(growth).sum(axis=1) - (grid - anchor[j]) * self.sizes[j],
        )
        # Where the score falls all the way to a straight line, rounding must not pick a point on the plateau.
        best = -1 if scores[-1] < scores.min() + 1e-4 else int(scores.argmin())
        return float(grid[best]), float(scores[best])


def select(ridge: Ridge, fixed: Array) -> Array:
    """The log smoothing parameters that minimise the criterion. `fixed` is NaN where one is to be chosen."""
    chosen = np.flatnonzero(np.isnan(fixed))
    if not len(chosen):
        return fixed
    low, high = ridge.limits
    # With several parameters there can be local minima that no one of them can leave alone.
    starts = [(low + high) / 2 - 2, high, low + 12][: 3 if len(chosen) > 1 else 1]
    found = [_descend(ridge, np.where(np.isnan(fixed), rho, fixed), chosen) for rho in starts]
    best = min(score for score, _ in found)
    return next(rho for score, rho in found if score < best + 1e-6)


def reselect(ridge: Ridge, fixed: Array, original: Ridge, start: Array) -> Array:
    """Choose the smoothing parameters of a resample, from those of the `original` sample.

    A resample holds the sample's noise as well as its own, and would take the first for signal. So a degree of
    freedom costs double, which for GCV amounts to leaving out all copies of a row. Where the sample chose a
    straight line, that still leaves spurious curves too large, and the cost is the one at which the draws'
    spread matches the estimator's in simulations.
    """
    straight = np.isnan(fixed) & (start >= original.limits[1] - 1e-6)
    low, high = ridge.limits
    rho = np.where(np.isnan(fixed), np.where(straight, high, np.clip(start, low, high)), fixed)
    if len(curved := np.flatnonzero(np.isnan(fixed) & ~straight)):
        rho = _descend(replace(ridge, inflation=2.0), rho, curved)[1]
    wary = replace(ridge, inflation=WARY)
    for j in np.flatnonzero(straight).tolist():
        rho[j] = wary.scan(rho, j)[0]
    return rho


def _descend(ridge: Ridge, rho: Array, chosen: Array) -> tuple[float, Array]:
    score = np.inf
    for _ in range(20):
        before = score
        proposal = rho.copy()
        for j in chosen:
            value, scanned = ridge.scan(proposal, j)
            if scanned < score - 1e-4 or before == np.inf:
                proposal[j], score = value, scanned
        if score == before:
            break
        score, proposal = _newton(ridge, proposal, chosen)
        if score > before - 1e-6:
            return before, rho
        rho = proposal
    return score, rho


def _newton(ridge: Ridge, rho: Array, chosen: Array) -> tuple[float, Array]:
    low, high = ridge.limits
    score, gradient, hessian = ridge.derivatives(rho)
    for _ in range(100):
        active = chosen[(rho[chosen] < high[chosen]) & ((rho[chosen] > low[chosen]) | (gradient[chosen] < 0))]
        if not len(active):
            break
        roots, vectors = np.linalg.eigh(hessian[active][:, active])
        step = np.zeros_like(rho)
        step[active] = -vectors @ (gradient[active] @ vectors / np.maximum(np.abs(roots), 1e-9))
        step /= max(1.0, np.abs(step).max() / 4)
        if -gradient @ step < 1e-7:  # convergence is quadratic: this step needs no check
            return score, rho + step * (np.abs(step).max() < 0.1)
        for _ in range(12):
            trial = np.where(step == 0, rho, np.clip(rho + step, low, high))
            attempt = ridge.derivatives(trial)
            if attempt[0] < score:
                break
            step /= 2
        else:
            break
        rho, (score, gradient, hessian) = trial, attempt
    return score, rho


def undersmoothed(ridge: Ridge, rho: Array) -> Array:
    """Penalties light enough that smoothing bias is small beside the standard error.

    Each is a fraction of the chosen one, and never so heavy that the term's smoothest directions are shrunk
    much, whatever the other terms do. The cap matters when a curve was mistaken for a straight line.
    """
    low = ridge.limits[0]
    variance = ridge.inverse(low)
    caps = []
    for span in ridge.spans:
        roots = np.linalg.eigvalsh(variance[span, span])
        caps.append(-np.log(max(roots[min(SPARED, len(roots)) - 1], 1e-14 * roots[-1])))
    return np.maximum(np.minimum(rho - np.log(LIGHTER), caps), np.minimum(rho, low))
