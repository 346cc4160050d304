"""The second stage: each sector's earnings by Newey's (2009) series correction for selection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nonsep._typing import Array, Rows
from nonsep.choice.links import log_cdf_and_mills
from nonsep.inference.sampling import Piece
from nonsep.smoothing.bases import legendre
from nonsep.smoothing.design import Design, Expansion, Smooth, Term
from nonsep.smoothing.moments import cross_products
from nonsep.smoothing.penalized import PenalizedFit, solve
from nonsep.smoothing.regression import leave_one_out

ORDERS = range(2, 9)  # that cross-validation chooses among


@dataclass(frozen=True, eq=False)
class Sector:
    """The regression of one sector's earnings on its covariates and on Legendre polynomials in the Mills ratio.

    `sources` are the covariates' positions in the choice design, and `positions` theirs in this one.
    """

    design: Design
    fit: PenalizedFit
    order: int
    member: Array
    sign: int
    z: Array
    sources: Array
    positions: Array

    @classmethod
    def of(
        cls,
        choice: Design,
        terms: Sequence[int],
        y: Array,
        member: Array,
        sign: int,
        z: Array,
        weights: Array,
        order: int | None,
    ) -> Sector:
        """``sign * z`` is the probit index of being in this sector."""
        weights = weights * member
        mills = log_cdf_and_mills(sign * z)[1]
        low, high = mills[weights > 0].min(), mills[weights > 0].max()
        count = int(np.count_nonzero(weights))
        basis = legendre(order or ORDERS[-1], low, high)
        series = Term("selection", (Expansion(np.clip(mills, low, high), basis.functions, "mills"),), Smooth(basis))
        design = Design([*(choice.terms[i] for i in (0, *terms)), series], len(y))
        moments = cross_products(design, y, weights)
        room = (count - design.width + basis.width) // 10
        orders = [order] if order else [k for k in ORDERS if k <= max(room, ORDERS[0])]
        fits = [solve(design, moments, count, "none", subspaces={len(terms) + 1: basis.free[:, :k]}) for k in orders]
        best = int(leave_one_out(design, y, weights, fits).argmin()) if len(fits) > 1 else 0
        positions = design.columns(range(1, len(terms) + 1))
        return cls(design, fits[best], orders[best], member, sign, z, choice.columns(terms), positions)

    def slopes(self, width: int) -> Array:
        """β, at the positions of the choice design, with zeros for what this sector leaves out."""
        beta = np.zeros(width)
        beta[self.sources] = self.fit.coef[self.positions]
        return beta

    def correction(self, z: Array) -> Array:
        """The intercept and the series at a probit index, held constant beyond the sector's own range."""
        series = self.design.terms[-1].factors[0]
        assert isinstance(series, Expansion)
        mills = np.clip(log_cdf_and_mills(self.sign * z)[1], series.x.min(), series.x.max())
        return self.fit.coef[0] + series.functions.curve(self.fit.coef[self.design.slices[-1]], mills)

    def piece(self, y: Array, spread: float, rows: Rows) -> Piece:
        """The other sector's rows have no columns here. Their residual is `spread`, the sector's own typical one,
        and the degrees of freedom are scaled up, so that variances come out as in the sector alone."""
        panel, member = self.design.panel(rows), self.member[rows]
        residual = np.where(member, y[rows] - self.design.combine(panel, self.fit.coef), spread)
        return Piece(panel.times(member), residual, self._scaled_edf)

    @cached_property
    def _scaled_edf(self) -> float:
        return self.fit.edf / float(self.member.mean())

    def slope(self, rows: Rows) -> Array:
        """The derivative of the fitted values with respect to `z`."""
        z = self.sign * self.z[rows]
        mills = log_cdf_and_mills(z)[1]
        return -self.sign * self.design.slope("mills", self.fit.coef, rows) * mills * (z + mills)
