"""Tests of linear restrictions Rθ = q on estimates, which allow for smoothing as their intervals do."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nonsep.errors import FormulaError, IdentificationError, NonsepError, listing
from nonsep.inference.algebra import without_rounding_error
from nonsep.inference.hypothesis import HypothesisTest, wald_test
from nonsep.inference.labels import restriction_names, tidied
from nonsep.inference.quantity import Quantity, combined
from nonsep.inference.restrictions import describe_restrictions, read_restrictions
from nonsep.inference.uncertainty import Resampled, parts_of

# A principal component of the restrictions' correlations with less variance than this is implied by the others.
REDUNDANT_ROOT = 1e-13
# Such a component is zero but for rounding, which is at most this share of the largest t statistic. A larger one is a
# contradiction, or a real restriction whose variance was lost in rounding.
IMPLIED_TOLERANCE = 1e-9


def separate_tests(quantity: Quantity, restrictions: Any) -> Quantity:
    """Return a row that tests each of the user's `restrictions`, or the rows as they are if there are none."""
    if restrictions is None:
        return tidied(replace(quantity, presentation=replace(quantity.presentation, beside=None)))
    names = restriction_names(quantity.index)
    try:
        matrix, null = read_restrictions(restrictions, names)
    except FormulaError as error:
        raise FormulaError(f"{error} In a restriction, the rows are called {listing(names)}.") from None
    index = pd.Index(describe_restrictions(matrix, null, names))
    used = np.flatnonzero(matrix.any(axis=0))
    if not matrix.any(axis=1).all():
        raise NonsepError("A restriction has no estimate in it. Leave it out.")
    quantity, matrix = quantity.take(used), matrix[:, used]
    result = combined([quantity], [partial(np.matmul, matrix)], index, quantity.values @ matrix.T, "Contrast")
    shown = replace(
        result.presentation,
        title="Tests of linear restrictions",
        flagged=np.asarray(matrix[:, quantity.is_extrapolated].any(axis=1)),
        data=None,
        support=None,
    )
    result = replace(result, presentation=shown, null=null)
    return tidied(without_rounding_error(result, np.abs(matrix) @ quantity.std_err))


def joint_test(quantity: Quantity, restrictions: Any) -> HypothesisTest:
    """Return the Wald test of all the `restrictions`, or that every row is zero. Redundant ones count once."""
    tests = separate_tests(quantity, restrictions)
    gaps, cov = tests.estimate - tests.null, tests.cov
    if restrictions is None and not np.any(quantity.null):
        null = f"{listing(restriction_names(tests.index))} = 0"
    else:
        null = listing(tests.index)
    if not np.isfinite(gaps).all() or not np.isfinite(cov).all():
        raise IdentificationError("Some of these rows have no estimate or no standard error. Select the others.")
    # The rows of a curve are nearly collinear, so the test is on the principal components of their correlations.
    varies = tests.std_err > 0
    scale = tests.std_err[varies]
    roots, vectors = np.linalg.eigh(cov[np.ix_(varies, varies)] / np.outer(scale, scale))
    components, kept = vectors.T @ (gaps[varies] / scale), roots > REDUNDANT_ROOT
    if len(roots) > (largest := _largest_rank(quantity)) and kept.sum() >= largest:
        raise IdentificationError(
            "These restrictions cannot be tested jointly: there are too few clusters or draws for so many. Test fewer."
        )
    rounding = IMPLIED_TOLERANCE * np.abs(gaps[varies] / scale).max(initial=1)
    if gaps[~varies].any() or (np.abs(components[~kept]) > rounding).any():
        raise IdentificationError(
            "These restrictions cannot be tested jointly: they contradict one another, or their covariance is "
            "singular. Test fewer, and centre any variable that is large beside its spread."
        )
    return wald_test(null, components[kept], np.diag(roots[kept]), tests.df.default)


def _largest_rank(quantity: Quantity) -> int:
    """Return the largest rank that the clusters or the draws let a sampling covariance have."""
    return sum(
        min(part.sampling.independent_units, part.plan.reps if isinstance(part, Resampled) else part.sampling.n) - 1
        for part in parts_of(quantity.uncertainty)
    )
