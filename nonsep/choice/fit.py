"""A fitted choice model, and the parametric estimators."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nonsep._typing import Array, Rows
from nonsep.choice.links import Link, Logit, Probit
from nonsep.choice.newton import maximise
from nonsep.errors import ConvergenceError
from nonsep.smoothing.design import Design
from nonsep.smoothing.panel import Panel
from nonsep.smoothing.penalized import PenalizedFit, unshifted


@dataclass(frozen=True, eq=False)
class Choice:
    """P = link(Z @ coef). Its parameters are the link's, then the coefficients of the shifted columns.

    `null` holds directions of `coef` that the sample does not determine.
    """

    coef: Array
    link: Link
    null: Array

    def score(self, design: Design) -> Array:
        return self.link(design.predict(self.coef))

    def gradient(self, design: Design, rows: Rows) -> tuple[Array, Panel]:
        """The probabilities of some rows, and their derivatives with respect to the parameters."""
        panel = design.panel(rows)
        probability, density, own = self.link.derivatives(design.combine(panel, self.coef))
        panel = panel.times(density)
        return probability, Panel(np.vstack([own, panel.dense]), panel.sparse) if len(own) else panel

    def total_gradient(self, design: Design, weights: Array) -> Array:
        """The derivative of ``weights @ score(design)``."""
        total = np.zeros(len(self.link.params) + design.width)
        for rows in design.blocks():
            probability, gradient = self.gradient(design, rows)
            total += gradient.total(weights[rows] * ((probability > 0) & (probability < 1)))  # unless clipped
        return total


@dataclass(frozen=True, eq=False)
class ChoiceFit:
    """`bread` is the inverse information, with zeros for parameters that are fixed."""

    choice: Choice
    bread: Array
    llf: float
    directions: Array  # in which the parameters were free to move
    bandwidth: float | None = None

    @property
    def count(self) -> int:
        return self.directions.shape[1]


def separated(fit: ChoiceFit, linear: PenalizedFit) -> Array:
    """Which coefficients ran off to infinity: there the likelihood is flat, and nothing like least squares."""
    return fit.bread.diagonal() > 1e6 * np.maximum(linear.bread[0].diagonal(), 1e-300)


def shifted(coef: Array, design: Design) -> Array:
    """Coefficients of the shifted columns, from those of the columns themselves."""
    return np.r_[coef[0] + design.shift @ coef, coef[1:]]


def plain(coef: Array, design: Design) -> Array:
    """The reverse of `shifted`."""
    return unshifted(coef[:, None], design.shift)[:, 0]


def coordinates(directions: Array, coef: Array) -> Array:
    """`coef` as a combination of the columns of `directions`."""
    return np.linalg.solve(directions.T @ directions, directions.T @ coef)


def fit_parametric(
    design: Design,
    treated: Array,
    weights: Array,
    kind: str,
    linear: PenalizedFit,
    start: Array | None = None,
    tether: Array | None = None,
) -> ChoiceFit:
    """Fit the `kind` "probit", "logit" or "linear". `linear` is the least-squares fit, which says what columns to keep.

    `tether` is the precision of a normal prior around `start`, for the shifted columns.
    """
    directions, null = linear.free.matrix[:, linear.kept], linear.solution.null
    if kind == "linear":
        return ChoiceFit(Choice(linear.coef, Link(), null), linear.bread[0], np.nan, directions)
    link = Probit() if kind == "probit" else Logit()

    anchor = None if start is None else shifted(start, design)

    def likelihood(theta: Array) -> tuple[float, Array, Array]:
        coef = directions @ theta
        value, gradient, information = 0.0, np.zeros(design.width), np.zeros((design.width, design.width))
        for rows in design.blocks(weights):
            panel, sign, weight = design.panel(rows), 2 * treated[rows] - 1, weights[rows]
            logs, slopes, curvatures = link.log_probability(sign * panel.combine(coef))
            value += float(weight @ logs)
            gradient += panel.total(weight * sign * slopes)
            rooted = panel.times(np.sqrt(weight * np.maximum(curvatures, 0)))
            information += rooted.cross(rooted)
        if tether is not None and anchor is not None:
            pull = tether @ (coef - anchor)
            value, gradient, information = (
                value - float(pull @ (coef - anchor)) / 2,
                gradient - pull,
                information + tether,
            )
        return value, directions.T @ gradient, directions.T @ information @ directions

    if start is None or null.size:
        start = (2.5 if kind == "probit" else 4.0) * np.r_[linear.coef[0] - 0.5, linear.coef[1:]]
    top = maximise(likelihood, coordinates(directions, shifted(start, design)), tolerance=1e-9)
    if not top.converged:
        raise ConvergenceError(f"The {kind} did not converge. Look for covariates that predict the choice exactly.")
    bread = directions @ top.inverse_information @ directions.T
    return ChoiceFit(Choice(plain(directions @ top.at, design), link, null), bread, top.value, directions)
