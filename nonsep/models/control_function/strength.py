"""The strength of instruments, from the least-squares regression on a first stage's columns, unpenalized."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import special
from scipy.linalg import eigh

from nonsep._typing import Array, Rows
from nonsep.inference.sampling import Piece, Sampling, Scores
from nonsep.models.gam.estimator import Regression
from nonsep.smoothing.design import Design
from nonsep.smoothing.linalg import generalized_inverse, independent_columns, inverse
from nonsep.smoothing.panel import Panel


@dataclass(frozen=True, eq=False)
class Instruments:
    """The excluded instruments net of the controls, and the regression of the endogenous regressors on both.

    `directions` combine the design's shifted columns into instruments that are orthonormal in the sample, so
    `effects`, their coefficients, are also the explained sums of squares' roots.
    """

    design: Design
    directions: Array
    effects: Array
    residual_products: Array
    coef: Array  # on the shifted columns, for the regressors less their means
    rank: int

    @classmethod
    def of(cls, stages: Sequence[Regression], excluded: Sequence[int], weights: Array) -> Instruments:
        """`stages` share one design, in which the terms numbered `excluded` are the instruments."""
        fit = stages[0].fit.unrestricted or stages[0].fit
        gram = fit.moments.gram
        matrix = np.hstack([fit.free.matrix, fit.wiggly.matrix])
        is_excluded = np.isin(np.r_[fit.free.owner, fit.wiggly.owner], excluded)
        order = np.argsort(is_excluded, kind="stable")
        matrix, is_excluded = matrix[:, order], is_excluded[order]
        square = matrix.T @ gram @ matrix
        kept = independent_columns(square, 1e-24 * len(weights) * (stages[0].design.shift @ matrix) ** 2)
        own, outer = kept & ~is_excluded, kept & is_excluded
        projection = matrix[:, own] @ inverse(square[own][:, own])
        net = matrix[:, outer] - projection @ square[own][:, outer]
        if net.size:
            net = net @ np.linalg.cholesky(inverse(net.T @ gram @ net))
        xy = np.array([stage.fit.moments.xy for stage in stages]).T
        coef = projection @ (matrix[:, own].T @ xy) + net @ (net.T @ xy)
        total = np.diag([stage.fit.moments.yy for stage in stages])
        for i, j in combinations(range(len(stages)), 2):
            a, b = (stages[k].y - stages[k].fit.moments.level for k in (i, j))
            total[i, j] = total[j, i] = (weights * a) @ b
        return cls(stages[0].design, net, net.T @ xy, total - xy.T @ coef, coef, int(kept.sum()))

    @property
    def count(self) -> int:
        return self.directions.shape[1]

    @property
    def df(self) -> int:
        return max(self.design.n - self.rank, 1)

    def alone(self, stage: Regression, sampling: Sampling) -> dict[str, float]:
        """The statistics of a single regressor. Robust ones allow for clusters, if there are any."""
        effects, unexplained = self.effects[:, 0], float(self.residual_products[0, 0])
        explained = float(effects @ effects)
        projection = np.vstack([self.directions.T, self.coef.T])

        def block(rows: Rows) -> list[Piece]:
            projected = self.design.panel(rows).combine(projection)
            return [Piece(Panel(projected[:-1]), stage.y[rows] - stage.fit.moments.level - projected[-1], self.rank)]

        robust = replace(sampling, cov_type="robust") if sampling.cov_type == "nonrobust" else sampling
        cov = robust.meat([Scores(block, self.design.block_size)])
        f_stat = explained / self.count / (unexplained / self.df)
        return {
            "f_stat": f_stat,
            "f_pvalue": float(special.fdtrc(self.count, self.df, f_stat)),
            "f_robust": float(effects @ generalized_inverse(cov) @ effects) / self.count,
            "f_effective": explained / float(cov.trace()),
            "partial_rsquared": explained / (explained + unexplained),
            "instruments": self.count,
            "df_resid": self.df,
        }

    @property
    def cragg_donald(self) -> float:
        explained = self.effects.T @ self.effects
        smallest = eigh(explained, explained + self.residual_products, eigvals_only=True)[0]
        return float(max(smallest, 0) / (1 - smallest) * self.df / self.count)

    @property
    def underidentification_pvalue(self) -> float:
        return float(special.chdtrc(self.count - self.effects.shape[1] + 1, self.count * self.cragg_donald))

    def conditional_f(self, j: int) -> float:
        """Sanderson and Windmeijer's F: what the instruments explain of regressor j beyond the other regressors."""
        others = np.arange(self.effects.shape[1]) != j
        contrast = np.ones(len(others))
        contrast[others] = -np.linalg.lstsq(self.effects[:, others], self.effects[:, j], rcond=None)[0]
        explained = float(np.sum((self.effects @ contrast) ** 2)) / (self.count - others.sum())
        return float(explained / (contrast @ self.residual_products @ contrast / self.df))

    @property
    def surplus(self) -> Array:
        """The combinations of the instruments that move none of the regressors."""
        return self.directions @ np.linalg.qr(self.effects, mode="complete")[0][:, self.effects.shape[1] :]
