"""Small dense linear algebra that is indifferent to the scale of each column."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, solve_triangular

from nonsep._typing import Array
from nonsep.errors import ConvergenceError
from nonsep.tolerances import RANK_TOLERANCE, TIE


def inverse_and_root(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a positive definite matrix, and its Cholesky factor."""
    if not matrix.size:
        return matrix, matrix
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise ConvergenceError(
            "A cross-product matrix is numerically singular. Centre variables before taking their powers, "
            "or remove terms that nearly repeat others."
        )
    half = lapack.dtrtri(root, lower=True)[0]
    return half.T.dot(half), root


def inverse(matrix: Array) -> Array:
    """Inverse of a positive definite matrix."""
    return inverse_and_root(matrix)[0]


def eigen(matrix: Array) -> tuple[Array, Array]:
    """NumPy's ``eigh``, without the checks that cost a small matrix more than its decomposition does."""
    if not matrix.size:
        return np.empty(0), matrix
    roots, vectors, failed = lapack.dsyevd(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return roots, vectors


def eigenvalues(matrix: Array) -> Array:
    roots, _, failed = lapack.dsyevd(matrix, compute_v=False, lower=True)
    if failed:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return np.asarray(roots)


def plus_diagonal(matrix: Array, diagonal: Array) -> Array:
    total = matrix.copy()
    total.ravel()[:: len(total) + 1] += diagonal
    return total


def independent_columns(gram: Array, floor: Array | float = 0.0) -> Array:
    """Which columns earlier ones do not span. `floor` is the sum of squares that counts as rounding error."""
    least = np.maximum(RANK_TOLERANCE * gram.diagonal(), floor)
    kept = np.zeros(len(gram), dtype=bool)
    left, rest = np.arange(len(gram)), gram
    while len(left):
        alive = rest.diagonal() > least[left]
        if not alive.all():
            left, rest = left[alive], rest[np.ix_(alive, alive)]
            continue
        root, failed = lapack.dpotrf(rest, lower=True)
        sound = failed - 1 if failed else len(left)
        small = np.flatnonzero(root.diagonal()[:sound] ** 2 <= least[left[:sound]])
        count = int(small[0]) if len(small) else sound
        kept[left[:count]] = True
        if count == len(left):
            break
        if failed:  # LAPACK promises nothing about the factor of a matrix that it gave up on
            root = lapack.dpotrf(rest[:count, :count], lower=True)[0]
        explained = solve_triangular(root[:count, :count], rest[:count, count + 1 :], lower=True)
        left, rest = left[count + 1 :], rest[count + 1 :, count + 1 :] - explained.T @ explained
    return kept


def rounding_floor(means: Array, n: int) -> Array:
    """The sum of squares that rounding alone leaves in constant columns, once these means are subtracted."""
    return np.asarray(TIE**2 * n * means**2)


def distinct_columns(gram: Array) -> Array:
    """Some that span the rest, chosen to be far from collinear. Those first in order can be singular together."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    kept = np.zeros(len(gram), dtype=bool)
    if len(gram):
        _, order, rank, _ = lapack.dpstrf(gram / scale / scale[:, None], RANK_TOLERANCE, lower=True)
        kept[order[:rank] - 1] = True
    return kept


def generalized_inverse(gram: Array, independent: Array | None = None) -> Array:
    """The inverse on the independent columns, with zeros for the rest."""
    independent = independent_columns(gram) if independent is None else independent
    kept = np.ix_(independent, independent)
    result = np.zeros_like(gram)
    result[kept] = inverse(gram[kept])
    return result


def unit_rows(positions: Array, width: int) -> Array:
    """Some rows of the identity matrix."""
    rows = np.zeros((len(positions), width))
    rows[np.arange(len(positions)), positions] = 1
    return rows
