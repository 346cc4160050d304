"""The analysis of deviance of nested additive models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from nonsep._typing import Array
from nonsep.errors import Caution, DataError, NonsepError, Note, listing, warn_of_cautions
from nonsep.models.gam.fit import GAMFit
from nonsep.models.gam.results import GAMResults
from nonsep.report.cells import Section, Span, format_number, format_pvalue, format_to_precision
from nonsep.report.frames import format_label
from nonsep.report.table import Table
from nonsep.solvers.families import NegativeBinomial
from nonsep.solvers.least_squares import Projection
from nonsep.solvers.reference_df import reference_df

# Two fits whose degrees of freedom differ by no more than this are not tested against each other.
MIN_DF_DIFFERENCE = 1e-6

# A larger fit spans a smaller one if it leaves no more than this share of the variance of its index unexplained.
MAX_UNSPANNED_SHARE = 1e-8

_CALIBRATION_NOTE = Note(
    "These p-values run low: they treat smoothing parameters and any first-stage residual as known, and errors as "
    "independent with constant variance. test_endogeneity() and test_sorting() are the calibrated tests.",
    brief="These p-values run low: they treat smoothing parameters and any first-stage residual as known, and "
    "errors as independent with constant variance.",
)
_MISSING_TEST_NOTE = "A row has no test where the two fits' degrees of freedom and deviance do not move the same way."


def anova(*results: Any) -> Table:
    """Compare nested fits by an analysis of deviance (ANODEV), as mgcv's ``anova(..., test="F")`` does.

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
    names, fits = _read_fits(results)
    family = fits[0].family
    df_resid = np.array([fit.n - reference_df(fit.regression.design, fit.regression.fit) for fit in fits])
    deviance = _deviances(fits)
    largest = int(df_resid.argmin())
    if not family:
        scale = deviance[largest] / fits[largest].df_resid
    elif family.is_quasi:
        scale = fits[largest].scale
    else:
        scale = fits[0].sample.weight_scale or 1.0

    df = np.r_[np.nan, -np.diff(df_resid)]
    explained = np.r_[np.nan, -np.diff(deviance)]
    f = explained / np.where(np.abs(df) > MIN_DF_DIFFERENCE, df, np.nan) / scale
    f = np.where(f >= 0, f, np.nan)
    columns = {"Resid. Df": df_resid, "Resid. Dev": deviance, "Df": df, "Deviance": explained}
    if family and not family.is_quasi:
        columns["Pr(>Chi)"] = special.chdtrc(np.abs(df), f * np.abs(df))
    else:
        columns["F"] = f
        columns["Pr(>F)"] = special.fdtrc(np.abs(df), df_resid[largest], f)

    frame = pd.DataFrame(columns, names)
    notes: list[str] = [_CALIBRATION_NOTE]
    if "F" not in frame:
        notes.insert(0, "The tests are chi-squared.")
    if np.isnan(f[1:]).any():
        notes.append(_MISSING_TEST_NOTE)
    if shrunk := _splines_that_shrank(fits, fits[largest]):
        note = f"These fits are not nested: {shrunk[0]} has fewer knots in the largest. Give it the same k= in each."
        notes += warn_of_cautions([Caution(note, brief="These fits are not nested.")])
    elif missing := _columns_not_spanned(fits, fits[largest]):
        note = f"These fits are not nested: the largest lacks {listing(missing)}. Add that to it."
        notes += warn_of_cautions([Caution(note, brief="These fits are not nested.")])
    return Table("Analysis of deviance", [_deviance_section(frame)], frame, notes)


def _deviance_section(frame: pd.DataFrame) -> Section:
    """Format the analysis under headings in words. The deviances share the decimals that their changes need."""
    changes = frame["Deviance"].abs()
    precision = (changes.max() or frame["Resid. Dev"].max()) / 10
    body = []
    for name, (df_resid, deviance, df, change, *statistic, pvalue) in zip(frame.index, frame.to_numpy(), strict=True):
        cells = [format_number(df_resid, 2), format_to_precision(deviance, precision, 3)]
        cells += [format_number(df, 2), format_to_precision(change, precision, 3)]
        body.append([format_label(name), *cells, *(format_number(f, 2) for f in statistic), format_pvalue(pvalue)])
    tests = ["F", "p-value"] if "F" in frame else ["p-value"]
    groups: list[str | Span] = ["", Span("Residual", 2), Span("Change", 2), *[""] * len(tests)]
    return Section([groups, ["", "df", "Deviance", "df", "Deviance", *tests]], body)


def _read_fits(arguments: Sequence[Any]) -> tuple[list[Any], list[GAMFit]]:
    """Return the names and the fits that `anova` was given, or raise an error if they cannot be compared."""
    is_collection = len(arguments) == 1 and isinstance(arguments[0], Mapping | list | tuple)
    given = arguments[0] if is_collection else arguments
    named = dict(given) if isinstance(given, Mapping) else {f"Model {i + 1}": fit for i, fit in enumerate(given)}
    fits = [results._fit for results in named.values() if isinstance(results, GAMResults)]
    if len(named) < 2 or len(fits) < len(named):
        raise NonsepError("anova compares two or more fits of GAM or ControlFunction.")
    if not all(_have_same_outcome(fit, fits[0]) for fit in fits):
        raise DataError(
            "These fits have different samples, weights or outcomes, so their deviances cannot be compared. Fit "
            "them on the same rows; nested() does that for control functions."
        )
    if len({fit.family.name if fit.family else None for fit in fits}) > 1:
        raise NonsepError("These fits have different families, so their deviances cannot be compared.")
    return list(named), fits


def _have_same_outcome(a: GAMFit, b: GAMFit) -> bool:
    """Return whether two fits have the same rows, weights and values of the outcome."""
    if a.sample is b.sample and a.regression.outcome == b.regression.outcome:
        return True
    return a.sample.has_same_rows(b.sample) and np.array_equal(a.observed, b.observed)


def _deviances(fits: Sequence[GAMFit]) -> Array:
    """Return each fit's deviance, with the weights scaled as in the first fit."""
    first = fits[0]
    if isinstance(first.family, NegativeBinomial):
        # Each fit has its own θ, and so its own saturated model. Only their likelihoods can be compared.
        return np.array([-2 * fit.llf for fit in fits])
    deviances: Array = np.array([fit.mean_deviance for fit in fits]) * first.ssr / first.mean_deviance
    return deviances


def _columns_not_spanned(fits: Sequence[GAMFit], largest: GAMFit) -> list[str]:
    """Return the columns that a fit uses and the `largest` lacks, unless its terms span that fit all the same.

    They may, as the dummies of states span those of regions.
    """
    for fit in fits:
        if missing := fit.spec.inputs - largest.spec.inputs:
            design, coef = fit.regression.design, fit.regression.fit.coef
            index = design.fitted(fit.data, coef - design.offsets)
            data = largest.data.assign({"<index>": index})
            (unexplained,) = Projection(largest.regression.design, data).residuals("<index>")
            if np.average(data.collect(unexplained) ** 2, weights=data.weights) > MAX_UNSPANNED_SHARE * index.var():
                return sorted(missing)
    return []


def _splines_that_shrank(fits: Sequence[GAMFit], largest: GAMFit) -> list[str]:
    """Return the names of splines whose basis is larger in one of the `fits` than in the `largest` model."""

    def basis_sizes(fit: GAMFit) -> dict[str, int]:
        return {name: fit.spec.terms[position].size for name, position in fit.splines.items()}

    in_largest = basis_sizes(largest)
    return [name for fit in fits for name, size in basis_sizes(fit).items() if size > in_largest.get(name, size)]
