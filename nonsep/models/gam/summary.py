"""The summary of an additive model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from nonsep.errors import Caution, announce
from nonsep.models.summary import Facts, assemble, coefficient_section, degrees, smooth_section
from nonsep.report.cells import Number, Section, number
from nonsep.report.table import Table

if TYPE_CHECKING:
    from nonsep.models.gam.results import GAMResults

_METHODS = {"gcv": "GCV", "reml": "REML", "series": "Series (CV)"}


def summarize(
    results: GAMResults,
    title: str,
    alpha: float,
    facts: Facts = (),
    sections: Sequence[Section] = (),
    notes: Sequence[str] = (),
) -> Table:
    """`facts`, `sections` and `notes` are what a model that builds on this one adds."""
    splines = results.smooth_terms
    method = _METHODS[results._regression.method] if len(splines) else "Least Squares"
    right = [
        ("Df Residuals", degrees(results.df_resid)),
        ("Effective Df", degrees(results.edf)),
        ("R-squared", number(results.rsquared, 3)),
        ("GCV", Number(f"{results.gcv:.5g}")),
    ]
    own = [coefficient_section(results, results._coefficients, alpha)] if results._labels else []
    if len(splines):
        own.append(smooth_section(splines["edf"], results._smooth_tests))
    checked = results.check_basis()
    small = [
        Caution(
            f"The basis of {name} looks too small: twice the knots fit better (p = {row.pvalue:.2g}), and intervals "
            f"may not allow for that bias. Refit with k={2 * results._spec.terms[results._splines[name]].size}."
        )
        for name, row in checked[checked["too_small"]].iterrows()
    ]
    left = [*facts, ("Method", method)]
    return assemble(results, title, left, right, [*own, *sections], [*notes, *announce(small)], alpha)
