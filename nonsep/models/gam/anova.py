"""The analysis of deviance of nested additive models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nonsep.errors import Caution, DataError, NonsepError, announce
from nonsep.models.gam.fit import GAMFit
from nonsep.models.gam.results import GAMResults
from nonsep.report.frames import frame_section
from nonsep.report.table import Table
from nonsep.solvers.degrees import reference_df
from nonsep.solvers.families import NegativeBinomial

SAME_DF = 1e-6  # fits whose degrees of freedom are this close have no test
_NOTE = (
    "These p-values run low: they treat smoothing parameters and any first-stage residual as known, and errors as "
    "independent with constant variance. test_endogeneity() and test_sorting() are the calibrated tests."
)
_GAP_NOTE = "A row has no test where the two fits' degrees of freedom and deviance do not move the same way."


def anova(*results: Any) -> Table:
    """The analysis of deviance (ANODEV) of nested fits, as mgcv's ``anova(..., test="F")`` computes it.

    Each row compares a fit with the one before: F = (Δ deviance / Δ df) / σ², where σ² is the largest fit's
    residual variance and the degrees of freedom are tr(2H − H²), for the hat matrix H. A family whose scale is known
    has a chi-squared test instead.

    Parameters
    ----------
    *results
        Two or more `GAM` or `ControlFunction` fits on one sample, smallest first; or a dict of them by name.

    Returns
    -------
    Table

    Examples
    --------
    >>> import nonsep as ns
    >>> data = ns.datasets.sorting(2000, seed=0).data
    >>> fits = [ns.GAM(formula, data).fit() for formula in ("lny ~ x", "lny ~ s(x)")]
    >>> list(ns.anova(*fits).to_frame().columns)
    ['Resid. Df', 'Resid. Dev', 'Df', 'Deviance', 'F', 'Pr(>F)']
    """
    given = results[0] if len(results) == 1 and isinstance(results[0], Mapping | list | tuple) else results
    named = dict(given) if isinstance(given, Mapping) else {f"Model {i + 1}": fit for i, fit in enumerate(given)}
    fits = [results._fit for results in named.values() if isinstance(results, GAMResults)]
    if len(named) < 2 or len(fits) < len(named):
        raise NonsepError("anova compares two or more fits of GAM or ControlFunction.")
    first = fits[0]
    if not all(_same_outcome(fit, first) for fit in fits):
        raise DataError(
            "These fits have different samples, weights or outcomes, so their deviances cannot be compared. Fit "
            "them on the same rows; nested() does that for control functions."
        )
    if len({fit.family and fit.family.name for fit in fits}) > 1:
        raise NonsepError("These fits have different families, so their deviances cannot be compared.")

    df_resid = np.array([fit.n - reference_df(fit.regression.design, fit.regression.fit) for fit in fits])
    deviance = np.array([fit.mean_square for fit in fits]) * first.ssr / first.mean_square
    if isinstance(first.family, NegativeBinomial):  # each fit has its own θ, and so its own saturated model
        deviance = np.array([-2 * fit.llf for fit in fits])
    largest = int(df_resid.argmin())
    scale = deviance[largest] / fits[largest].df_resid
    if first.family:
        scale = fits[largest].scale if first.family.is_quasi else first.sample.weight_scale or 1.0
    df, explained = np.r_[np.nan, -np.diff(df_resid)], np.r_[np.nan, -np.diff(deviance)]
    f = explained / np.where(np.abs(df) > SAME_DF, df, np.nan) / scale
    f = np.where(f >= 0, f, np.nan)
    columns = {"Resid. Df": df_resid, "Resid. Dev": deviance, "Df": df, "Deviance": explained, "F": f}
    frame = pd.DataFrame({**columns, "Pr(>F)": special.fdtrc(np.abs(df), df_resid[largest], f)}, list(named))
    if first.family and not first.family.is_quasi:
        frame = frame.drop(columns=["F", "Pr(>F)"]).assign(**{"Pr(>Chi)": special.chdtrc(np.abs(df), f * np.abs(df))})
    section = frame_section(frame, {"Resid. Df": 2, "Df": 2, "F": 2, "Pr(>F)": 4, "Pr(>Chi)": 4})
    notes = [_NOTE, _GAP_NOTE] if np.isnan(f[1:]).any() else [_NOTE]
    sizes = [{name: fit.spec.terms[i].size for name, i in fit.splines.items()} for fit in fits]
    if shrunk := [name for own in sizes for name, size in own.items() if size > sizes[largest].get(name, size)]:
        note = f"These fits are not nested: {shrunk[0]} has fewer knots in the largest. Give it the same k= in each."
        notes += announce([Caution(note)])
    return Table("Analysis of deviance", [section], frame, notes)


def _same_outcome(a: GAMFit, b: GAMFit) -> bool:
    if a.sample is b.sample and a.regression.outcome == b.regression.outcome:
        return True
    return a.sample.same_rows(b.sample) and np.array_equal(a.observed, b.observed)
