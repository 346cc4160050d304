"""Choosing the log smoothing parameters ρ: Newton's method, with a global scan of each parameter in turn."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from nonsep._typing import Array
from nonsep.solvers.criteria import PLATEAU, Ridge
from nonsep.solvers.linalg import eigen, eigenvalues

RESAMPLED = 2.0  # the cost of a degree of freedom in a resample
WARY = 3.5  # and that of bending a term that the sample left straight
LIGHTER = 30.0  # an undersmoothed fit divides each penalty by at least this
SPARED = 4  # and shrinks this many of a term's wiggly directions by half at most

NEGLIGIBLE = 1e-6  # a difference in the criterion, or in ρ, that decides nothing
CONVERGED = 1e-7  # a Newton step that gains less than this is the last
LEAST_CURVATURE = 1e-9  # keeps a Newton step finite on a plateau
LEAST_VARIANCE = 1e-14  # as a share of a term's largest, below which a variance is rounding error
SETTLED = 0.01  # a change in ρ too small to call for another round
LONGEST_STEP = 4.0


def select(ridge: Ridge, fixed: Array, costs: Array | None = None, start: Array | None = None) -> Array:
    """The ρ that minimises the criterion. `fixed` is NaN where a parameter is to be chosen.

    With `costs`, each parameter minimises the criterion in which its own degrees of freedom cost that much.
    A `start` is the answer to nearly the same problem.
    """
    chosen = np.flatnonzero(np.isnan(fixed))
    if not len(chosen):
        return fixed
    if start is not None:
        start = np.where(np.isnan(fixed), np.clip(start, *ridge.limits), fixed)
        return _descend(ridge, start, chosen)[1] if costs is None else _in_turn(ridge, start, chosen, costs)
    if costs is not None:
        return _in_turn(ridge, select(ridge.at_cost(costs[chosen].min()), fixed), chosen, costs)
    low, high = ridge.limits
    starts = [(low + high) / 2 - 2]
    if len(chosen) > 1:  # there can be local minima that no one parameter can leave alone
        starts += [high, low + 12]
    found: list[tuple[float, Array]] = []
    for rho in starts:
        found.append(_descend(ridge, np.where(np.isnan(fixed), rho, fixed), chosen, found))
    best = min(score for score, _ in found)
    return next(rho for score, rho in found if score < best + NEGLIGIBLE)


def reselect(ridge: Ridge, fixed: Array, original: Ridge, start: Array, costs: Array | None = None) -> Array:
    """Choose the smoothing parameters of a resample, from those of the `original` sample.

    A resample holds the sample's noise as well as its own, and would take the first for signal. So a degree of
    freedom costs double, which for GCV amounts to leaving out all copies of a row. Where the sample chose a
    straight line, that still leaves spurious curves too large, and the cost is the one at which the draws'
    spread matches the estimator's in simulations.
    """
    straight = np.isnan(fixed) & (start >= original.limits[1] - NEGLIGIBLE)
    low, high = ridge.limits
    rho = np.where(np.isnan(fixed), np.where(straight, high, np.clip(start, low, high)), fixed)
    if len(curved := np.flatnonzero(np.isnan(fixed) & ~straight)):
        if costs is None:
            _, rho = _descend(ridge.at_cost(RESAMPLED), rho, curved)
        else:
            rho = _in_turn(ridge, rho, curved, RESAMPLED * costs, sweeps=2)
    wary = ridge.at_cost(WARY)
    for j in np.flatnonzero(straight).tolist():
        rho[j] = (wary if costs is None else ridge.charging(rho, j, WARY * costs[j])).scan(rho, j).value
    return rho


def undersmoothed(ridge: Ridge, rho: Array) -> Array:
    """Penalties light enough that smoothing bias is small beside the standard error.

    Each is a fraction of the chosen one, and never so heavy that the term's smoothest directions are shrunk
    much, whatever the other terms do. The cap matters when a curve was mistaken for a straight line.
    """
    low, _ = ridge.limits
    variance = ridge.inverse(low)
    caps = []
    for j, own in enumerate(ridge.supports):
        root = np.sqrt(ridge.penalties[:, j].take(own))
        roots = eigenvalues(variance.take(own, 0).take(own, 1) * root * root[:, None]).tolist()
        caps.append(-np.log(max(roots[min(SPARED, len(roots)) - 1], LEAST_VARIANCE * roots[-1])))
    lighter: Array = np.maximum(np.minimum(rho - np.log(LIGHTER), caps), np.minimum(rho, low))
    return lighter


def _in_turn(ridge: Ridge, rho: Array, chosen: Array, costs: Array, sweeps: int = 10) -> Array:
    """Choose each parameter by its own criterion, given the others, until none moves."""
    for _ in range(sweeps):
        before = rho
        for j in chosen.tolist():
            _, rho = _descend(ridge.charging(rho, j, costs[j]), rho, np.array([j]))
        if len(chosen) == 1 or np.abs(rho - before).max() < SETTLED:
            break
    return rho


def _descend(ridge: Ridge, rho: Array, chosen: Array, known: Sequence[tuple[float, Array]] = ()) -> tuple[float, Array]:
    """Alternate scans and Newton's method until neither lowers the score, or until a `known` minimum is reached."""
    score = np.inf
    for _ in range(20):
        before = score
        proposal = rho.copy()
        for j in chosen.tolist():
            scan = ridge.scan(proposal, j)
            if scan.score < score - PLATEAU or before == np.inf:
                proposal[j], score = scan.vertex, scan.score
        if score == before:
            break
        score, proposal = _newton(ridge, proposal, chosen)
        if score > before - NEGLIGIBLE:
            return before, rho
        rho = proposal
        is_known = any(abs(score - its) < NEGLIGIBLE and np.abs(rho - at).max() < SETTLED for its, at in known)
        if is_known or len(chosen) == 1:  # a lone parameter's scan would only repeat itself
            break
    return score, rho


def _newton(ridge: Ridge, rho: Array, chosen: Array) -> tuple[float, Array]:
    low, high = ridge.limits
    score, gradient, hessian = ridge.derivatives(rho)
    for _ in range(100):
        active = chosen[((rho < high) & ((rho > low) | (gradient < 0))).take(chosen)]
        if not len(active):
            break
        roots, vectors = eigen(hessian.take(active, 0).take(active, 1))
        step = np.zeros(len(rho))
        step[active] = -vectors.dot(gradient.take(active).dot(vectors) / np.maximum(np.abs(roots), LEAST_CURVATURE))
        if (longest := max(map(abs, step.tolist()))) > LONGEST_STEP:
            step *= LONGEST_STEP / longest
        if -gradient.dot(step) < CONVERGED:  # convergence is quadratic, so a short last step needs no check
            return score, rho + step if longest < 0.1 else rho
        for _ in range(12):
            trial = np.where(step == 0, rho, np.minimum(np.maximum(rho + step, low), high))
            attempt = ridge.derivatives(trial)
            if attempt.score < score:
                break
            step /= 2
        else:
            break
        rho, (score, gradient, hessian) = trial, attempt
    return score, rho
