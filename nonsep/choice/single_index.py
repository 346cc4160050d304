"""Choice models whose link is unknown: an index with one coefficient fixed at ±1, and a link estimated with it."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from nonsep._typing import Array
from nonsep.choice.fit import Choice, ChoiceFit, plain, shifted
from nonsep.choice.klein_spady import klein_spady
from nonsep.choice.links import Link, Mixture, SplineProbit
from nonsep.choice.newton import Likelihood, Maximum, maximise, polish
from nonsep.errors import ConvergenceError
from nonsep.smoothing.bases import cubic_regression
from nonsep.smoothing.design import Design
from nonsep.smoothing.kernel import Bins
from nonsep.smoothing.panel import Panel

COMPONENTS = 3
_Outline = tuple[Array, Array, Array]  # a grid over the index, with the share treated and the weight at each point


def fit_single_index(
    design: Design, treated: Array, weights: Array, kind: str, probit: ChoiceFit, fixed: int, previous: ChoiceFit | None
) -> ChoiceFit:
    """Fit the `kind` "klein-spady", "mixture" or "probit", from the probit. `fixed` is the normalised column.

    `previous` is the fit that a resample starts from.
    """
    raw = shifted(probit.choice.coef, design)
    if previous and raw[fixed] * previous.choice.coef[fixed] <= 0:
        raise ConvergenceError("The normalised coefficient changed sign. Normalise a stronger covariate.")
    # The index keeps a mean of zero as the coefficients move, so that its location is the link's alone.
    means = design.total(weights, shifted=True) / weights.sum()
    intercept, slope = float(means @ raw), abs(raw[fixed])
    coef = np.r_[raw[0] - intercept, raw[1:]] / slope
    axes = _principal_axes(probit.bread, coef, fixed) / slope
    axes[0] = -means @ axes
    index = design.predict(plain(coef, design))
    bandwidth = None
    if kind == "klein-spady":
        # A resample holds half the information, which at the rate n^(−1/5) calls for a wider kernel.
        pilot = 2**0.2 * previous.bandwidth if previous and previous.bandwidth else 0.8 * design.n**-0.2 / slope
        coef, bandwidth, llf = klein_spady(design, treated, weights, coef, axes, pilot)
        index = design.predict(plain(coef, design))
        link: Link = fit_spline_link(index, treated, weights, intercept, slope, previous)
    elif kind == "mixture":
        starts = (
            [previous.choice.link] if previous else _mixture_starts(_outline(index, treated, weights), intercept, slope)
        )
        found = [
            (_climb(_joint(design, treated, weights, s, coef, axes), np.r_[s.params, np.zeros(axes.shape[1])]), s)
            for s in starts
        ]
        top, link = max(found, key=lambda pair: pair[0].value)
        if not top.converged:
            raise ConvergenceError("The mixture of probits did not converge. Try choice='klein-spady'.")
        link, coef = (replace(link, params=top.at[: len(link.params)]), coef + axes @ top.at[len(link.params) :])
        llf = top.value + 0.5 * float(link.params @ link.penalty @ link.params)
    else:
        knots = previous.choice.link.functions.breaks if previous else np.array([-1, 1]) / slope  # type: ignore[attr-defined]
        link, llf = (SplineProbit(intercept + slope * knots, functions=cubic_regression(knots).functions), probit.llf)
    # Klein-Spady attains the efficiency bound, so it has the influence function of this joint likelihood.
    joint = _joint(design, treated, weights, link, coef, axes)
    inverse = np.linalg.pinv(joint(np.r_[link.params, np.zeros(axes.shape[1])])[2], 1e-13, hermitian=True)
    spread = block_diag(np.eye(len(link.params)), axes)
    choice = Choice(plain(coef, design), link, probit.choice.null)
    return ChoiceFit(choice, spread @ inverse @ spread.T, llf, spread, bandwidth)


def fit_spline_link(
    index: Array, treated: Array, weights: Array, intercept: float, slope: float, previous: ChoiceFit | None = None
) -> SplineProbit:
    """P(D = 1 | index) as Φ of a spline, with its knots where the probit says that choices are in doubt."""
    outline = grid, _, mass = _outline(index, treated, weights)
    if previous and isinstance(previous.choice.link, SplineProbit):
        link = previous.choice.link
    else:
        probability = special.ndtr(intercept + slope * grid)
        doubt = np.cumsum(mass * 4 * probability * (1 - probability))
        size = int(np.clip(1.5 * doubt[-1] ** 0.25, 3, 14))
        knots = np.unique(np.interp(np.linspace(0.01, 0.99, size), doubt / doubt[-1], grid))
        knots = knots if len(knots) > 1 else grid[[0, -1]]
        link = SplineProbit(intercept + slope * knots, functions=cubic_regression(knots).functions)
    return replace(link, params=_fit_link(link, outline).at)


def index_probit(index: Array, treated: Array, weights: Array) -> tuple[float, float]:
    """The intercept and slope of a probit on the index alone."""
    outline = _outline(index, treated, weights)
    knots = np.array([-1, 1]) * index.std()
    low, high = _fit_link(SplineProbit(np.array([-1.0, 1.0]), functions=cubic_regression(knots).functions), outline).at
    return float(low + high) / 2, float((high - low) / np.ptp(knots))


def _principal_axes(bread: Array, coef: Array, fixed: int) -> Array:
    """Directions that the normalised coefficients can move in, each about one probit standard error long."""
    normalise = np.eye(len(coef))
    normalise[:, fixed] -= coef * coef[fixed]
    cov = (normalise @ bread @ normalise.T)[1:, 1:]
    scale = np.sqrt(np.maximum(cov.diagonal(), 0))
    free = np.flatnonzero(scale)
    roots, vectors = np.linalg.eigh(cov[np.ix_(free, free)] / np.outer(scale[free], scale[free]))
    axes = np.zeros((len(coef), int((roots > 1e-11).sum())))
    axes[free + 1] = (scale[free, None] * vectors * np.sqrt(np.abs(roots)))[:, roots > 1e-11]
    return axes


def _outline(index: Array, treated: Array, weights: Array) -> _Outline:
    """The data on a grid that is finest where the index is densest."""
    grid = np.unique(np.quantile(index[weights > 0], np.linspace(0, 1, 400)))
    bins = Bins.of(np.interp(index, grid, np.arange(len(grid))), len(grid), 0, len(grid) - 1)
    mass = np.maximum(bins.sums(weights), 1e-12)
    return grid, np.clip(bins.sums(weights * treated) / mass, 0, 1), mass


def _bernoulli(
    link: Link, probability: Array, gradient: Panel, share: Array, weight: Array
) -> tuple[float, Array, Array]:
    clipped = np.clip(probability, 1e-13, 1 - 1e-13)
    value = weight @ (share * np.log(clipped) + (1 - share) * np.log1p(-clipped))
    precision = weight / link.variance(probability)
    rooted = gradient.times(np.sqrt(precision))
    return float(value), gradient.total(precision * (share - probability)), rooted.cross(rooted)


def _fit_link(link: Link, outline: _Outline, tolerance: float = 1e-10, iterations: int = 100) -> Maximum:
    grid, share, mass = outline
    penalty = link.penalty

    def likelihood(params: Array) -> tuple[float, Array, Array]:
        probability, _, gradient = replace(link, params=params).derivatives(grid)
        value, score, information = _bernoulli(link, probability, Panel(gradient), share, mass)
        return value - 0.5 * float(params @ penalty @ params), score - penalty @ params, information + penalty

    return maximise(likelihood, link.params, tolerance, iterations)


def _joint(design: Design, treated: Array, weights: Array, link: Link, coef: Array, axes: Array) -> Likelihood:
    """The likelihood of the link's parameters and of moves from `coef` along `axes`."""
    count = len(link.params)
    spread, penalty = block_diag(np.eye(count), axes), block_diag(link.penalty, np.zeros(2 * axes.shape[1:]))

    def likelihood(theta: Array) -> tuple[float, Array, Array]:
        choice = Choice(plain(coef + axes @ theta[count:], design), replace(link, params=theta[:count]), axes[:, :0])
        value, score, information = 0.0, np.zeros(len(spread)), np.zeros((len(spread), len(spread)))
        for rows in design.blocks(weights):
            parts = _bernoulli(link, *choice.gradient(design, rows), treated[rows], weights[rows])
            value, score, information = value + parts[0], score + parts[1], information + parts[2]
        return (
            value - 0.5 * float(theta @ penalty @ theta),
            score @ spread - penalty @ theta,
            spread.T @ information @ spread + penalty,
        )

    return likelihood


def _climb(likelihood: Likelihood, start: Array) -> Maximum:
    """Fisher scoring, which a mixture's ridges can slow to a crawl, and then if need be a quasi-Newton method."""
    top = maximise(likelihood, start, 1e-9, 30)
    return top if top.converged else polish(likelihood, top)


def _mixture_starts(outline: _Outline, intercept: float, slope: float) -> list[Link]:
    """The best few of many local maxima, found cheaply with the index held at the probit's."""
    line = np.linspace(-1, 1, COMPONENTS)
    found = []
    for tilt, (spread, scale) in product((-1, 0, 1), ((0.3, 0.9), (1.0, 0.5), (1.5, 0.25))):
        start = np.r_[tilt * line, spread * (line - 0.5 * tilt), np.full(COMPONENTS, np.log(scale))]
        link = Mixture(start, intercept=intercept, slope=slope)
        top = _fit_link(link, outline, 1e-4, 60)
        found.append((top.value, replace(link, params=top.at)))
    found.sort(key=lambda pair: -pair[0])
    distinct = [found[0]] + [b for a, b in zip(found, found[1:], strict=False) if a[0] - b[0] > 0.05]
    return [link for value, link in distinct[:3] if value > found[0][0] - 10]
