"""Newton's method for likelihoods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from nonsep._typing import Array

# The log-likelihood, its gradient, and its negative Hessian or the expected information.
Likelihood = Callable[[Array], tuple[float, Array, Array]]


@dataclass(frozen=True, eq=False)
class Maximum:
    at: Array
    value: float
    inverse_information: Array
    converged: bool


def maximise(likelihood: Likelihood, start: Array, tolerance: float = 1e-12, iterations: int = 100) -> Maximum:
    """Climb until a step would gain less than `tolerance`. Steps are halved until they gain at all."""
    at, (value, gradient, information) = start, likelihood(start)
    for _ in range(iterations):
        inverse = _positive_inverse(information)
        step = inverse @ gradient
        gain = float(gradient @ step)
        if gain < tolerance:
            return Maximum(at + step, value, inverse, True)
        for _ in range(30):
            with np.errstate(all="ignore"):
                attempt = likelihood(at + step)
            # Near the top, rounding in a long sum outweighs what a step gains.
            if attempt[0] >= value - 1e-13 * abs(value) and np.isfinite(attempt[2]).all():
                break
            step = step / 2
        else:
            break
        at, (value, gradient, information) = at + step, attempt
    return Maximum(at, value, _positive_inverse(information), gain < 1e-6)


def polish(likelihood: Likelihood, near: Maximum) -> Maximum:
    """Finish with BFGS, in units of standard errors."""
    root = np.linalg.cholesky(near.inverse_information)

    def loss(moves: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, gradient, _ = likelihood(near.at + root @ moves)
        return -value, -gradient @ root

    found = minimize(loss, np.zeros(len(root)), jac=True, method="BFGS")
    return Maximum(near.at + root @ found.x, -found.fun, near.inverse_information, np.abs(found.jac).max() < 0.03)


def _positive_inverse(information: Array) -> Array:
    """The inverse, with any direction of the wrong curvature turned around so that a step goes uphill."""
    scale = np.sqrt(np.abs(information.diagonal())) + 1e-150
    roots, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    vectors = vectors / scale[:, None]
    return (vectors / np.maximum(np.abs(roots), 1e-13)) @ vectors.T
