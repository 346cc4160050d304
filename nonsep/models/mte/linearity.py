"""The test that the MTE is flat in u, for everyone."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from nonsep.inference.components import components
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.models.mte.fit import MTEFit

_NULL = "E[Y | P] is linear in P: the MTE is flat"


def flat_mte_test(fit: MTEFit) -> HypothesisTest:
    """Test that the curve k is zero, so that the MTE is flat. A local polynomial is tested through a spline fit.

    If the curve varies with covariates, the curve at their means and each one's part are tested separately, and the
    least p-value is multiplied by the number of tests.
    """
    tested = fit.as_spline(fit.layout.separate) if fit.method == "local" else fit
    parts = list(zip(tested.layout.parts, tested.layout.gain_terms, strict=True))
    tests = {"at the means": _test_terms(tested, [term for part, term in parts if not part.modifier], 1)}
    for part, term in parts:
        if part.modifier:
            tests[f"times {part.modifier.covariate.name}"] = _test_terms(tested, [term], part.copies)
    strongest = min(tests.values(), key=lambda test: test.pvalue)
    if len(tests) == 1:
        return strongest
    details = pd.DataFrame({"pvalue": [test.pvalue for test in tests.values()]}, list(tests))
    return replace(strongest, pvalue=min(len(tests) * strongest.pvalue, 1), details=details)


def _test_terms(fit: MTEFit, terms: list[int], copies: int) -> HypothesisTest:
    """Test that some terms of the outcome regression are zero. Each has `copies` of every component in turn."""
    curve = components(fit.least_squares.design, fit.least_squares.fit, terms)
    curve = replace(curve, ranks=[1 + (rank - 1) // copies for rank in curve.ranks])
    test = fit.test_components(_NULL, curve, lambda parameters: parameters.outcome, lambda: fit.influence)
    return replace(test, name="Flat MTE")
