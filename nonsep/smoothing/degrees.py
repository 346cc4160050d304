"""The degrees of freedom that mgcv's analysis of deviance uses."""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from nonsep._typing import Array
from nonsep.smoothing.design import Design
from nonsep.smoothing.penalized import PenalizedFit


def reference_df(design: Design, fit: PenalizedFit) -> float:
    """tr(2F − F²), plus under REML an allowance for having estimated the smoothing parameters."""
    smoother = fit.smoother
    extra = float(smoother.trace() - (smoother * smoother.T).sum())
    if fit.ridge.method == "reml" and fit.chosen.any():
        extra += min(extra, _smoothing_uncertainty(design, fit))
    return fit.edf + extra


def _smoothing_uncertainty(design: Design, fit: PenalizedFit) -> float:
    """Wood, Pya and Säfken's (2016) correction: ρ moves both the coefficients and their covariance's root."""
    ridge, rho, chosen = fit.ridge, fit.rho[0], fit.chosen
    inv = ridge.inverse(rho)
    coef = inv @ ridge.xy
    penalties = ridge.member * np.exp(rho)
    motion = inv @ (penalties[:, chosen] * coef[:, None])
    scale = (ridge.yy - 2 * coef @ ridge.xy + coef @ ridge.gram @ coef) / (ridge.n - fit.edf)
    roots, vectors = np.linalg.eigh(ridge.derivatives(rho)[2][np.ix_(chosen, chosen)])
    variances = np.where(roots > 1e-6, 1 / np.maximum(roots, 1e-6), 0)
    of_mean = (vectors * variances) @ vectors.T * (motion.T @ ridge.gram @ motion) / scale

    columns, wiggles = _mgcv_coordinates(design, fit)
    gram = columns.T @ fit.moments.gram @ columns
    # A QR factorisation of the stacked roots stays accurate when a penalty is enormous.
    values, axes = np.linalg.eigh(gram / np.outer(size := np.sqrt(gram.diagonal()) + 1e-300, size))
    stacked = np.vstack(
        [(axes * np.sqrt(np.maximum(values, 1e-15))).T * size, np.sqrt(penalties.sum(axis=1))[:, None] * wiggles]
    )
    factor = solve_triangular(np.linalg.qr(stacked, mode="r"), np.eye(len(gram)))
    reach = wiggles @ factor
    inners = [(reach.T * penalty) @ reach for penalty in penalties.T[chosen]]
    slopes = [factor @ (np.triu(inner) - np.diag(inner.diagonal()) / 2) for inner in inners]
    products = np.array([[(a * moved).sum() for a in slopes] for moved in (gram @ b for b in slopes)])
    of_root = (vectors / (np.maximum(roots, 0) + 0.1)) @ vectors.T * products  # a prior variance of 10 on ρ
    return float(of_mean.sum() + of_root.sum())


def _mgcv_coordinates(design: Design, fit: PenalizedFit) -> tuple[Array, Array]:
    """The model's directions as mgcv lays them out, and their wiggly coordinates.

    A Cholesky root depends on the coordinates, so agreeing with mgcv takes its own: a Householder basis for each
    centred smooth, and ahead of the smooths, any control function times a regressor, which it fits as parametric.
    """
    owner = np.r_[fit.free.owner[fit.kept], fit.wiggly.owner]
    directions = np.hstack([fit.free.matrix[:, fit.kept], fit.wiggly.matrix])
    blocks = []
    for index, term in enumerate(design.terms):
        own = np.eye(len(owner))[:, owner == index]
        if term.smooth and own.shape[1] == term.smooth.basis.size - (not term.smooth.constant):
            tails = term.smooth.basis.tails
            target = tails.embedding if tails else np.eye(term.width)
            if not term.smooth.constant:
                target = (
                    target @ np.linalg.qr((fit.moments.centres[index] @ target)[:, None], mode="complete")[0][:, 1:]
                )
            own = own @ np.linalg.lstsq(directions[design.slices[index]] @ own, target, rcond=None)[0]
        blocks.append((0 if not term.smooth else 1 if term.smooth.control and term.factors[1:] else 2, own))
    change = np.hstack([own for _, own in sorted(blocks, key=lambda block: block[0])])
    return directions @ change, change[int(fit.kept.sum()) :]
