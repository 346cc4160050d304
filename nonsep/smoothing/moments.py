"""Weighted cross-products of a design and an outcome, accumulated in blocks of rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nonsep._typing import Array
from nonsep.smoothing.design import Design


@dataclass(frozen=True, eq=False)
class Moments:
    """Everything that least squares needs. The columns are less the design's shift, and y less `level`."""

    gram: Array
    xy: Array
    yy: float
    level: float
    centres: dict[int, Array]  # by term: the weighted means of its basis functions


def cross_products(design: Design, y: Array, weights: Array) -> Moments:
    total = weights.sum()
    level = float(weights @ y / total) if design.has_intercept else 0.0
    gram, xy, yy = np.zeros((design.width, design.width)), np.zeros(design.width), 0.0
    smooths = {i: term for i, term in enumerate(design.terms) if term.smooth}
    sums = {t.factors[0]: np.zeros(t.width) for t in smooths.values() if t.smooth and t.smooth.centre is None}
    equal = bool((weights == 1).all())
    for rows in design.blocks(weights):
        seen: dict = {}
        panel, outcome, weight = design.panel(rows, seen), y[rows] - level, weights[rows]
        for basis, running in sums.items():
            running += seen[basis] @ weight
        if not equal:
            root = np.sqrt(weight)
            panel, outcome = panel.times(root, in_place=True), outcome * root
        gram += panel.cross(panel)
        xy += panel.total(outcome)
        yy += float(outcome @ outcome)
    centres = {
        i: term.smooth.centre if term.smooth and term.smooth.centre is not None else sums[term.factors[0]] / total
        for i, term in smooths.items()
    }
    return Moments(gram, xy, yy, level, centres)
