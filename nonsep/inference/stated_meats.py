"""Meats that theory gives, such as Heckman's, alone and jointly with other fits' scores.

Theory says nothing of the covariance between two fits, and estimated covariances set beside stated variances need not
be positive semidefinite. So the joint meat is T R T′, where R is the robust joint meat, and the block diagonal matrix T
takes each fit's block of R to the meat that the fit has alone. Where the models hold, T tends to the identity.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from nonsep._typing import Array
from nonsep.inference.scores import Scores
from nonsep.tolerances import ROUNDING


def with_stated_meats(scores: Scores, estimated: Array) -> Array:
    """Return the `estimated` meat with any stated blocks in place, and with their other covariances cleared."""
    meat = estimated.copy() if scores.stated_meats else estimated
    for span, stated in scores.stated_meats:
        meat[span, :] = meat[:, span] = 0
        meat[span, span] = stated
    return meat


def with_meats_of(parts: Sequence[Scores], meats: Sequence[Array], robust: Array) -> Array:
    """Return the joint meat that has the parts' `meats` on its diagonal, and its correlations from the `robust` one."""
    robust = np.nan_to_num(robust)
    ends = np.cumsum([len(meat) for meat in meats])
    spans = [slice(end - len(meat), end) for meat, end in zip(meats, ends, strict=True)]
    maps = [
        _map_of_part(part, robust[span, span], np.nan_to_num(meat))
        for part, meat, span in zip(parts, meats, spans, strict=True)
    ]
    transform = block_diag(*maps)
    joint: Array = transform @ robust @ transform.T
    # Where R is singular, as with a dummy for one row, this adds the variance that no map could give.
    for meat, span in zip(meats, spans, strict=True):
        joint[span, span] = meat
    return joint


def _map_of_part(part: Scores, robust: Array, meat: Array) -> Array:
    """Return the matrix T that takes one part's `robust` meat R to its `meat`, which is T R T′.

    A stated group is first made uncorrelated with the other scores. Those are mapped without it, so that a stage which
    two fits share stays the same in both.
    """
    identity = np.eye(len(meat))
    transform, is_mapped = identity.copy(), np.ones(len(meat), dtype=bool)
    for span, _ in part.stated_meats:
        is_mapped[span] = False
    rest = np.ix_(is_mapped, is_mapped)
    transform[rest] = _rescaling(robust[rest], meat[rest])
    for span, stated in part.stated_meats:
        components = _whitening(robust[np.ix_(is_mapped, is_mapped)]) @ identity[is_mapped]
        residual = identity[span] - robust[span] @ components.T @ components
        transform[span] = _rescaling(residual @ robust @ residual.T, stated) @ residual
        is_mapped[span] = True
    return transform


def _rescaling(found: Array, wanted: Array) -> Array:
    """Return the root of ``wanted @ inv(found)``, a map between two covariances that no change of basis affects."""
    from_found, from_wanted = _whitening(found), _whitening(wanted)
    left, _, right = np.linalg.svd(from_wanted @ found @ from_found.T, full_matrices=False)
    return np.asarray(wanted @ from_wanted.T @ left @ right @ from_found)


def _whitening(cov: Array) -> Array:
    """Return a matrix W, with a row for each direction in which there is any variance, such that W cov W′ = I."""
    scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    roots, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    varies = roots > ROUNDING * roots.max(initial=0)
    return np.asarray((vectors[:, varies] / np.sqrt(roots[varies])).T / scale)
