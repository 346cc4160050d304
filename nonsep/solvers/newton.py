"""Newton's method for likelihoods."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from nonsep._typing import Array, Matrix
from nonsep.tolerances import ROUNDING

NEARLY_CONVERGED = 1e-6  # a search that stalls with less than this left to gain has found the top
SLOW, NEAR = 0.4, 0.01  # a crawl leaves that share of the last gain still to make, with less than this to go
LEAST_SCALE = 1e-150  # of a parameter with no information, whose square must not underflow


class Likelihood(NamedTuple):
    """A log-likelihood at one point, with its gradient, and its negative Hessian or the expected information."""

    value: float
    gradient: Array
    information: Matrix

    def along(self, directions: Array) -> Likelihood:
        """As a function of moves along the columns of `directions`."""
        return Likelihood(self.value, directions.T @ self.gradient, directions.T @ self.information @ directions)

    def penalized(self, precision: Matrix, gap: Array) -> Likelihood:
        """Less ½ gap′ · precision · gap, where `gap` is the parameters' distance from a prior mean."""
        pull = precision @ gap
        return Likelihood(self.value - float(pull @ gap) / 2, self.gradient - pull, self.information + precision)


Objective = Callable[[Array], Likelihood]


@dataclass(frozen=True, eq=False)
class Maximum:
    at: Array
    value: float
    inverse_information: Matrix
    converged: bool


def positive_inverse(information: Array) -> Array:
    """The inverse, with any direction of the wrong curvature turned around so that a step goes uphill."""
    scale = np.sqrt(np.abs(information.diagonal())) + LEAST_SCALE
    roots, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    vectors = vectors / scale[:, None]
    inverse: Array = (vectors / np.maximum(np.abs(roots), ROUNDING)) @ vectors.T
    return inverse


def maximise(
    likelihood: Objective,
    start: Array,
    tolerance: float,
    iterations: int = 100,
    is_patient: bool = True,
    invert: Callable[[Matrix], Matrix] = positive_inverse,
) -> Maximum:
    """Climb until a step would gain less than `tolerance`. Steps are halved until they gain at all.

    Unless it `is_patient`, the climb is given up near the top as soon as it slows to a crawl.
    """
    at, (value, gradient, information), gain = start, likelihood(start), np.inf
    for _ in range(iterations):
        inverse = invert(information)
        step = inverse @ gradient
        before, gain = gain, float(gradient @ step)
        if gain < tolerance:
            return Maximum(at + step, value, inverse, True)
        if not is_patient and SLOW * before < gain < NEAR:
            return Maximum(at, value, inverse, False)
        for _ in range(30):
            with np.errstate(all="ignore"):
                attempt = likelihood(at + step)
            # Near the top, rounding in a long sum outweighs what a step gains.
            if attempt.value >= value - ROUNDING * abs(value) and _is_finite(attempt.information):
                break
            step = step / 2
        else:
            break
        at, (value, gradient, information) = at + step, attempt
    return Maximum(at, value, invert(information), gain < NEARLY_CONVERGED)


def _is_finite(information: Matrix) -> bool:
    """Of a dense matrix or a sparse one."""
    return bool(np.isfinite(information if isinstance(information, np.ndarray) else information.data).all())


def polish(likelihood: Objective, near: Maximum) -> Maximum:
    """Finish with BFGS, in units of standard errors."""
    root = np.linalg.cholesky(near.inverse_information)

    def loss(moves: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, gradient, _ = likelihood(near.at + root @ moves)
        return -value, -gradient @ root

    found = minimize(loss, np.zeros(len(root)), jac=True, method="BFGS")
    return Maximum(near.at + root @ found.x, -found.fun, near.inverse_information, bool(np.abs(found.jac).max() < 0.03))
