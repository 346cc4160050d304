"""The distributions of outcomes that are not Gaussian, each with its link. See docs/math/families.md."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special
from scipy.optimize import brentq

from nonsep._typing import Array
from nonsep.solvers.choice.links import Logit, Probit, log_expit, normal_density

LARGEST_INDEX = 300.0  # whose exponential, and the square of that, are still finite
LOG_THETA = (-7.0, 16.0)
DEGREE = 10  # at which a polynomial follows the likelihood over two units of log θ, to eight digits


class Derivatives(NamedTuple):
    """Of each row's log-likelihood in its index, at a scale of one: the first, and minus the second."""

    score: Array
    curvature: Array


class Family(ABC):
    """`is_quasi` means that the scale is unknown."""

    name: str
    is_quasi: bool
    range: ClassVar[tuple[float, float]] = (0.0, np.inf)

    def mean(self, index: Array) -> Array:
        return np.asarray(np.exp(np.clip(index, -LARGEST_INDEX, LARGEST_INDEX)))

    def slope(self, index: Array) -> Array:
        """That of the mean."""
        return self.mean(index)

    def mean_and_slope(self, index: Array, factor: Array) -> tuple[Array, Array]:
        """Both, times a factor."""
        mean = factor * self.mean(index)
        return mean, mean

    def link(self, mean: float) -> float:
        return float(np.log(mean))

    @abstractmethod
    def derivatives(self, y: Array, index: Array) -> Derivatives: ...

    @abstractmethod
    def information(self, index: Array) -> Array:
        """The expected curvature."""

    @abstractmethod
    def deviance(self, y: Array, index: Array) -> Array: ...

    @abstractmethod
    def log_likelihood(self, y: Array, index: Array, scale: float) -> Array: ...

    def reml_scale(self, penalized_deviance: float, n: int, free: float) -> float:
        return penalized_deviance / max(n - free, 1) if self.is_quasi else 1.0

    def refined(self, losses: Callable[[Sequence[Family]], Array]) -> Family:
        """With any parameter of its own at the least of the `losses`, which one pass gives for several families."""
        return self

    @property
    def is_fixed(self) -> bool:
        return True


@dataclass(frozen=True)
class Binomial(Family):
    """For a 0/1 outcome, or as a quasi-likelihood for a fraction."""

    name: str
    is_quasi: bool = False
    range: ClassVar[tuple[float, float]] = (0.0, 1.0)

    @property
    def _link(self) -> Probit | Logit:
        return Probit() if self.name == "probit" else Logit()

    def mean(self, index: Array) -> Array:
        if self.name == "probit":
            return self._link(index)
        with np.errstate(over="ignore"):  # in place, which is several times faster than SciPy's expit
            odds = np.asarray(-index, dtype=float)
            np.exp(odds, out=odds)
        odds += 1
        return np.asarray(np.divide(1, odds, out=odds))

    def mean_and_slope(self, index: Array, factor: Array) -> tuple[Array, Array]:
        scaled = factor * (mean := self.mean(index))
        if self.name == "probit":
            return scaled, factor * self.slope(index)
        return scaled, np.multiply(np.subtract(1, mean, out=mean), scaled, out=mean)

    def slope(self, index: Array) -> Array:
        if self.name == "probit":
            return normal_density(index)
        odds = np.exp(-np.abs(index))
        return np.asarray(odds / (1 + odds) ** 2)

    def link(self, mean: float) -> float:
        return float(special.ndtri(mean) if self.name == "probit" else special.logit(mean))

    def derivatives(self, y: Array, index: Array) -> Derivatives:
        if self.name == "logit":
            mean = self.mean(index)
            return Derivatives(y - mean, mean * (1 - mean))
        if not self.is_quasi:
            _, slope, curvature = self._link.log_probability((2 * y - 1) * index)
            return Derivatives((2 * y - 1) * slope, curvature)
        (_, up, of_one), (_, down, of_zero) = (self._link.log_probability(sign * index) for sign in (1, -1))
        return Derivatives(y * up - (1 - y) * down, y * of_one + (1 - y) * of_zero)

    def information(self, index: Array) -> Array:
        return np.asarray(self._link.log_probability(index)[1] * self._link.log_probability(-index)[1])

    def deviance(self, y: Array, index: Array) -> Array:
        saturated = special.xlogy(y, y) + special.xlogy(1 - y, 1 - y) if self.is_quasi else 0.0
        return np.asarray(2 * (saturated - self.log_likelihood(y, index, 1.0)))

    def log_likelihood(self, y: Array, index: Array, scale: float) -> Array:
        log_cdf = special.log_ndtr if self.name == "probit" else log_expit
        return np.asarray(
            y * log_cdf(index) + (1 - y) * log_cdf(-index) if self.is_quasi else log_cdf((2 * y - 1) * index)
        )


@dataclass(frozen=True)
class Poisson(Family):
    name: str = "poisson"
    is_quasi: bool = False

    def derivatives(self, y: Array, index: Array) -> Derivatives:
        mean = self.mean(index)
        return Derivatives(y - mean, mean)

    def information(self, index: Array) -> Array:
        return self.mean(index)

    def deviance(self, y: Array, index: Array) -> Array:
        return np.asarray(2 * (special.xlogy(y, y) - y * index - y + self.mean(index)))

    def log_likelihood(self, y: Array, index: Array, scale: float) -> Array:
        return np.asarray(y * index - self.mean(index) - special.gammaln(y + 1))


@dataclass(frozen=True)
class Gamma(Family):
    name: str = "gamma"
    is_quasi: bool = True

    def derivatives(self, y: Array, index: Array) -> Derivatives:
        ratio = y / self.mean(index)
        return Derivatives(ratio - 1, ratio)

    def information(self, index: Array) -> Array:
        return np.ones_like(index)

    def deviance(self, y: Array, index: Array) -> Array:
        return np.asarray(2 * (y / self.mean(index) - 1 - np.log(y) + index))

    def log_likelihood(self, y: Array, index: Array, scale: float) -> Array:
        ratio = y / self.mean(index) / scale
        return np.asarray(np.log(ratio) / scale - ratio - np.log(y) - special.gammaln(1 / scale))

    def reml_scale(self, penalized_deviance: float, n: int, free: float) -> float:
        def slope(scale: float) -> float:
            return float(2 * n * (-np.log(scale) - special.digamma(1 / scale)) - free * scale - penalized_deviance)

        rough = penalized_deviance / max(n - free, 1)
        return (
            float(brentq(slope, rough / 100, 1.01 * rough)) if slope(rough / 100) < 0 < slope(1.01 * rough) else rough
        )


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """The variance is μ + μ²/θ. Unless it is `given`, θ is estimated."""

    theta: float = 1.0
    given: bool = False
    name: str = "negative-binomial"
    is_quasi: bool = False

    def derivatives(self, y: Array, index: Array) -> Derivatives:
        mean = self.mean(index)
        share = self.theta / (self.theta + mean)
        return Derivatives(share * (y - mean), share * mean * (self.theta + y) / (self.theta + mean))

    def information(self, index: Array) -> Array:
        return np.asarray(1 / (1 / self.mean(index) + 1 / self.theta))

    def deviance(self, y: Array, index: Array) -> Array:
        mean, theta = self.mean(index), self.theta
        return np.asarray(2 * (special.xlogy(y, y) - y * index - (y + theta) * np.log1p((y - mean) / (mean + theta))))

    def log_likelihood(self, y: Array, index: Array, scale: float) -> Array:
        theta = self.theta
        ways = -special.betaln(theta, y + 1) - np.log(y + theta)
        return np.asarray(ways + y * (index - np.log(theta)) - (y + theta) * np.log1p(self.mean(index) / theta))

    def refined(self, losses: Callable[[Sequence[Family]], Array]) -> Family:
        """From a polynomial through the losses near the present θ, or else near the best of a grid."""

        def at(log_thetas: Array) -> Array:
            return losses([replace(self, theta=float(theta)) for theta in np.exp(log_thetas)])

        def least_near(centre: float) -> float:
            low, high = np.clip([centre - 1, centre + 1], *LOG_THETA)
            curve = Chebyshev.interpolate(at, DEGREE, [low, high])
            candidates = np.clip(np.r_[low, high, curve.deriv().roots().real], low, high)
            return float(candidates[curve(candidates).argmin()])

        present = float(np.log(self.theta))
        if abs((best := least_near(present)) - present) > 0.9:
            grid = np.arange(LOG_THETA[0], LOG_THETA[1] + 1)
            best = least_near(grid[at(grid).argmin()])
        return replace(self, theta=float(np.exp(best)))

    @property
    def is_fixed(self) -> bool:
        return self.given
