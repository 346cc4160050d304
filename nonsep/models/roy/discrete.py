"""Bounds on the non-pecuniary component when every covariate is discrete (Section 2.3)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import Caution, DataError, IdentificationError, NonsepError, announce, listing, suggestion
from nonsep.formula.frame import Frame
from nonsep.inference import bootstrap
from nonsep.inference.resampling import PairsJob, Resampler
from nonsep.models.points import index_of
from nonsep.models.roy.sectors import Sector
from nonsep.models.selection.estimator import ChoiceEquation
from nonsep.smoothing.design import Design

MOST_CELLS = 1000


def neighbour_bounds(share: Array, mean_residual: Array, sizes: Array, tolerance: float) -> Array:
    """Bounds on T + G in each cell, from its share treated q and its mean of ε.

    T + G rises as q falls, and between neighbours r = Δε/Δq is an average of η over the people in between. So
    a cell lies between the r on its two sides. Cells whose shares differ by no more than `tolerance` are merged.
    """
    order = np.argsort(-share, kind="stable")
    group = np.empty(len(share), dtype=int)
    group[order] = np.r_[0, np.cumsum(-np.diff(share[order]) > tolerance + 1e-12)]
    q, g = (np.bincount(group, sizes * values) / np.bincount(group, sizes) for values in (share, mean_residual))
    ratios = np.r_[-np.inf, np.diff(g) / np.diff(q), np.inf]
    lower, upper = ratios[group], ratios[group + 1]
    # Where everyone chooses alike, T + G can be anywhere beyond the nearest η.
    return np.array([np.where(share >= 1, -np.inf, lower), np.where(share <= 0, np.inf, upper)])


@dataclass(frozen=True, eq=False)
class Cells:
    """The estimator, as a function of row weights. `betas` are given, or fitted by Heckman's two steps."""

    design: Design
    y: Array
    treated: Array
    cell: Array
    first: Array  # a row of each cell
    betas: Array | tuple[ChoiceEquation, tuple[Sequence[int], Sequence[int]]]
    tolerance: float

    def earnings(self, weights: Array) -> Array:
        if isinstance(self.betas, np.ndarray):
            return self.betas
        equation, terms = self.betas
        z = self.design.predict(equation.refit(weights).choice.coef)
        arms = ((terms[0], 1 - self.treated, -1), (terms[1], self.treated, 1))
        sectors = [Sector.of(self.design, own, self.y, member, sign, z, weights, 1) for own, member, sign in arms]
        if not all(sector.fit.kept[-1] for sector in sectors):
            raise IdentificationError(
                "The cells are too few to estimate earnings net of selection. Give beta0= and beta1=."
            )
        return np.array([sector.slopes(self.design.width) for sector in sectors])

    def __call__(self, weights: Array) -> Array:
        """Both bounds on G, and the share treated, by cell. They are NaN for a cell that has no weight."""
        means = [self.design.predict(beta) for beta in self.earnings(weights)]
        sizes = np.bincount(self.cell, weights)
        seen, result = sizes > 0, np.full((3, len(sizes)), np.nan)
        share, residual = (
            np.bincount(self.cell, weights * v)[seen] / sizes[seen]
            for v in (self.treated, self.y - np.where(self.treated, *means[::-1]))
        )
        result[:2, seen] = (
            neighbour_bounds(share, residual, sizes[seen], self.tolerance) - (means[0] - means[1])[self.first][seen]
        )
        result[2, seen] = share
        return result


def find_cells(frame: Frame, names: Sequence[str]) -> tuple[Array, Array, pd.Index]:
    """Each row's cell, a row of each cell, and the cells' labels."""
    codes = pd.DataFrame({i: frame.columns[name].codes for i, name in enumerate(names)})
    cell = codes.groupby(list(codes.columns)).ngroup().to_numpy()
    if cell.max() >= min(MOST_CELLS, frame.n // 10) or cell.max() == 0:
        raise DataError(
            f"The covariates form {cell.max() + 1:,} cells. These bounds need at least two, at most {MOST_CELLS:,}, "
            "and ten rows to a cell on average. With a continuous covariate, fit() identifies G exactly."
        )
    first = np.unique(cell, return_index=True)[1]
    return cell, first, index_of(frame.take(first, names))


def read_slopes(given: Any, name: str, positions: Mapping[str, int], width: int) -> Array:
    """A sector's coefficients by label. Each of its columns needs one; an intercept cancels, and is ignored."""
    if not isinstance(given, Mapping | pd.Series):
        raise NonsepError(f"{name} must be a dict or Series with the keys {listing(positions)}.")
    beta = np.zeros(width)
    for label, value in given.items():
        if label not in positions and label != "Intercept" and value != 0:
            raise NonsepError(
                f"{name} names {label!r}, which is not in that sector's earnings.{suggestion(label, positions)}"
            )
        if label in positions:
            beta[positions[label]] = value
    if (absent := [label for label in positions if label not in given]) or not np.isfinite(beta).all():
        raise NonsepError(f"{name} needs a finite coefficient for each of {listing(absent or positions)}.")
    return beta


def bounds_table(cells: Cells, index: pd.Index, resampler: Resampler, alpha: float, n_jobs: int) -> pd.DataFrame:
    lower, upper, share = cells(resampler.base)
    draws = bootstrap.run(PairsJob(cells, resampler), resampler, n_jobs, None)
    drawn = np.array([fit for fit in draws.fits if not isinstance(fit, str)])
    # A draw that lacks a cell says nothing about it, which counts against the bound.
    low = np.quantile(np.where(np.isnan(drawn[:, 0]), -np.inf, drawn[:, 0]), alpha / 2, axis=0, method="lower")
    high = np.quantile(np.where(np.isnan(drawn[:, 1]), np.inf, drawn[:, 1]), 1 - alpha / 2, axis=0, method="higher")
    columns = {"nobs": np.bincount(cells.cell), "share_treated": share, "lower": lower, "upper": upper}
    frame = pd.DataFrame(
        {**columns, "ci_lower": np.minimum(low, lower), "ci_upper": np.maximum(high, upper), "crossed": lower > upper},
        index,
    )
    note = (
        f"The bounds cross in {frame['crossed'].sum()} of {len(frame)} cells. That is sampling error between cells "
        "with similar shares, which tolerance= merges, or else evidence against the model."
    )
    announce([*draws.notes, *[Caution(note)] * bool(frame["crossed"].any())])
    return frame.sort_values("share_treated", ascending=False, kind="stable")
