"""The hypothesis tests of an additive model, and the checks of its assumptions. See docs/math/checks.md."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from nonsep import thresholds
from nonsep._typing import Array
from nonsep.data.block import PerRow
from nonsep.design.factors import Expansion
from nonsep.design.term import Smooth, Term
from nonsep.errors import listing
from nonsep.inference.components import components
from nonsep.inference.hypothesis import HypothesisTest, smooth_test, unless_unidentified, wald_test
from nonsep.inference.quantity import Quantity
from nonsep.inference.sandwich import sandwich
from nonsep.inference.uncertainty import UNDERSMOOTHED
from nonsep.models.base import diagnostics as shared_checks
from nonsep.models.base.check_names import BASIS_SIZE_CHECK, CLUSTER_COUNT_CHECK
from nonsep.models.base.checks import CHEAP_REPAIR_LEVEL, ChecksByKey, Finding, combined_pvalue, largest_move
from nonsep.models.base.curves import find_smooth, smooth_at_quantiles
from nonsep.models.base.remedies import Remedy, setting, setting_smooth_option
from nonsep.models.gam import effects
from nonsep.models.gam.estimator import fit_additive
from nonsep.models.gam.fit import GAMFit
from nonsep.models.gam.steps import steps_pvalues
from nonsep.solvers.families import Binomial
from nonsep.solvers.penalized import reml_likelihood_ratio
from nonsep.splines.bases import Basis, cubic_regression, p_spline
from nonsep.stages.regression import Regression
from nonsep.stages.score_tests import added_term_pvalues
from nonsep.thresholds import BASIS_CHECK_ROWS_PER_COLUMN, MIN_VALUES_BETWEEN_KNOTS

# This is the significance level of `check_basis`, for all of a fit's splines together.
BASIS_CHECK_LEVEL = 0.01


# Hypothesis tests.


def smooth_term_test(fit: GAMFit, term: str) -> HypothesisTest:
    """Test that the smooth term with this name is zero."""
    position = find_smooth(fit.spec, term)
    return fit.test_terms(f"{fit.spec.terms[position].name} is zero", [position])


def smooth_terms_frame(fit: GAMFit) -> pd.DataFrame:
    """Return a row for each spline, with its size, edf and smoothing parameter, and the test that it is zero."""
    penalized_fit = fit.regression.fit
    rows = {}
    for name, position in fit.splines.items():
        test = unless_unidentified(smooth_term_test, fit, name)
        test_values = [test.statistic, test.df, test.pvalue] if test else [np.nan] * 3
        size = penalized_fit.basis_sizes.get(position, fit.spec.terms[position].size)
        smoothing_parameters = penalized_fit.smoothing_parameters.get(position, np.zeros(1))
        # A tensor product has several smoothing parameters, so none is shown.
        sp = smoothing_parameters.item() if len(smoothing_parameters) == 1 else np.nan
        rows[name] = [size, penalized_fit.term_edf(position), sp, *test_values]
    return pd.DataFrame.from_dict(rows, "index", columns=["k", "edf", "sp", "statistic", "df", "pvalue"])


def basis_check_frame(fit: GAMFit, smooth_terms: pd.DataFrame) -> pd.DataFrame:
    """Test each spline against one with twice the knots, and add the results to its size and edf in `smooth_terms`."""
    pvalues = [_finer_basis_pvalue(fit, position) for position in fit.splines.values()]
    frame = smooth_terms[["k", "edf"]].assign(pvalue=pvalues)
    return frame.assign(too_small=frame["pvalue"] < BASIS_CHECK_LEVEL / max(len(frame), 1))


def added_term_test(
    fit: GAMFit, larger: Regression, null: str, wald: bool, residual: PerRow | None = None
) -> HypothesisTest:
    """Test that the last term of `larger`, which is the fit's regression with one term added, is zero.

    `null` states the hypothesis in words. With `wald` the test inverts the term's covariance, and otherwise it is
    `smooth_test`. A `residual` replaces that of the larger regression in the covariance.
    """
    parts = components(larger.design, larger.fit, [len(larger.design.terms) - 1])
    values = parts.matrix @ larger.fit.undersmoothed.coef
    equations = larger.estimating_equations(fit.data, fit.sampling, residual)
    cov = sandwich(equations, fit.data, fit.sampling).of(parts.matrix).cov(UNDERSMOOTHED)
    if wald:
        return wald_test(null, values, cov, fit.test_df)
    return smooth_test(null, values, cov, parts.classical, parts.ranks, fit.test_df)


def _finer_basis_pvalue(fit: GAMFit, position: int) -> float:
    """Return the p-value that twice the knots add nothing to the spline at this position, or NaN if it has no test."""
    regression = fit.regression
    finer = _finer_term(fit, position)
    if not finer or fit.n <= BASIS_CHECK_ROWS_PER_COLUMN * (regression.design.absorbed_start + finer.width):
        return np.nan
    # Without its penalty, a spline with so many knots could separate a few outcomes, or be undetermined between knots.
    # A score test avoids fitting it.
    if fit.family or _has_nearly_empty_interval(fit, position):
        return added_term_pvalues(regression.null_model, [finer], fit.data)[0]
    larger = regression.with_added_term(finer, fit.data, unpenalized=True)
    # The larger fit can pass through a lone observation, so its own residuals would be too small.
    test = unless_unidentified(added_term_test, fit, larger, finer.name, wald=False, residual=regression.score)
    return test.pvalue if test else np.nan


def _has_nearly_empty_interval(fit: GAMFit, position: int) -> bool:
    """Return whether a spline has few distinct values between some two knots, as even spacing leaves in the tails."""
    term = fit.spec.terms[position]
    assert term.smooth
    counts, _ = np.histogram(fit.data.distinct_values(term.basis.factor.variable), term.smooth.basis.knots)
    return bool(counts.min() < min(MIN_VALUES_BETWEEN_KNOTS, counts.mean() / 10))


def _finer_term(fit: GAMFit, position: int) -> Term | None:
    """Return an unpenalized term with the directions that a spline would gain from a new knot in each interval.

    The result is None for a tensor product, or if the variable has too few distinct values for more knots.
    """
    term = fit.regression.design.terms[position]
    coarse_factor = fit.spec.terms[position].basis.factor
    assert term.smooth
    if term.smooth.margin_count > 1:
        return None
    coarse = term.smooth.basis
    distinct = fit.data.distinct_values(coarse_factor.variable)
    new_knots = _interval_medians(distinct, coarse.knots)
    if len(distinct) <= coarse.size or not new_knots:
        return None
    knots = np.unique(np.r_[coarse.knots, new_knots])
    finer = p_spline(knots) if coarse.kind == "ps" else cubic_regression(knots)
    directions = _gained_directions(coarse, finer, len(knots) - len(coarse.knots))
    gained = Basis(coarse.kind, finer.functions, finer.unit, free=directions, wiggly=finer.wiggly[:, :0])
    factor = Expansion(coarse_factor.variable, finer.functions, coarse_factor.generated)
    return Term(term.name, (factor, *term.factors[1:]), Smooth(gained, is_control=term.smooth.is_control))


def _interval_medians(distinct: Array, knots: Array) -> list[float]:
    """Return the middle one of the sorted `distinct` values in each knot interval, unless that is the knot itself."""
    by_interval = np.split(distinct, np.searchsorted(distinct, knots))[1:-1]
    return [
        values[len(values) // 2]
        for values, lower_knot in zip(by_interval, knots, strict=False)
        if len(values) and values[len(values) // 2] > lower_knot
    ]


def _gained_directions(coarse: Basis, finer: Basis, count: int) -> Array:
    """Return the `count` wiggliest directions of the `finer` basis, as columns orthogonal to the `coarse` basis.

    With many knots those directions lie nearly within the coarse basis, which is why they are orthogonalized.
    """
    wiggliest = finer.wiggly[:, ::-1][:, :count]
    probes = finer.functions.probe_points
    coarse_values = coarse.functions(probes).T @ np.c_[coarse.unit, coarse.free, coarse.wiggly]
    coarse_in_finer = np.linalg.lstsq(finer.functions(probes).T, coarse_values, rcond=None)[0]
    orthonormal, _ = np.linalg.qr(np.c_[coarse_in_finer, wiggliest])
    return orthonormal[:, coarse_in_finer.shape[1] :]


# Checks of the assumptions.


def checks(fit: GAMFit) -> ChecksByKey:
    """Return the checks of an additive model's assumptions by name, each as a function that runs it."""
    return {
        **smoothing_checks(fit),
        BASIS_SIZE_CHECK: lambda: shared_checks.check_basis_sizes(
            fit.basis_tests, lambda remedy: largest_move(headline(fit), headline(refit_under(fit, remedy)))
        ),
        shared_checks.GROUP_SIZE_CHECK: partial(check_incidental_parameters, fit),
        CLUSTER_COUNT_CHECK: partial(
            shared_checks.check_cluster_count,
            fit.sampling,
            lambda: fit.influence.scores,
            partial(_first_term_estimates, fit),
        ),
    }


def smoothing_checks(fit: GAMFit) -> ChecksByKey:
    """Return the checks that a fit's splines are smoothed neither too much at a jump, nor too little everywhere."""
    return {
        "The curve has no jumps": partial(_check_jumps, fit),
        "GCV is not following noise": partial(_check_smoothing_criterion, fit),
    }


def _check_jumps(fit: GAMFit) -> Finding | None:
    """Check that the spline of a regressor with few values, such as years of schooling, needs no steps."""
    pvalues = steps_pvalues(fit)
    if not pvalues:
        return None
    calls = shared_checks.rejected_variables(list(pvalues), list(pvalues.values()))
    # A jump may lie between the headline effects, and so move none of them.
    remedy = replace(setting_smooth_option(calls, "steps", True), is_kept_if_harmless=True)
    return Finding(
        "add steps",
        "",
        f"The outcome jumps at some values, and {listing(call.label for call in calls)} smooths that away.",
        combined_pvalue(list(pvalues.values())),
        remedies=[remedy],
        repair_level=CHEAP_REPAIR_LEVEL,
    )


def _check_smoothing_criterion(fit: GAMFit) -> Finding | None:
    """Check that GCV's smoothing parameters are not far below REML's, by a ratio of restricted likelihoods.

    GCV's criterion is flat, and in some samples has its minimum at a curve that follows the noise. REML is steadier, so
    `repair` prefers it whatever the p-value.
    """
    if fit.regression.method != "gcv":
        return None
    statistic, n_chosen = reml_likelihood_ratio(fit.regression.fit)
    if not n_chosen:
        return None
    return Finding(
        "restricted likelihood ratio",
        "",
        "GCV chose much rougher curves than REML does, so they probably follow noise.",
        float(special.chdtrc(n_chosen, statistic)),
        statistic,
        remedies=[setting(method="reml", is_kept_if_harmless=True)],
        repair_level=1.0,
        precaution="REML is steadier than GCV",
    )


def check_incidental_parameters(fit: GAMFit) -> Finding | None:
    """Check that a logit or probit has enough rows for each fixed effect to make the incidental-parameter bias small.

    The check does not apply to other families, or to a model with few parameters.
    """
    if not isinstance(fit.family, Binomial) or fit.edf < thresholds.MIN_GROUPS_FOR_INCIDENTAL_BIAS:
        return None
    rows = fit.n / fit.edf
    return Finding(
        f"rows a group > {thresholds.MIN_ROWS_PER_GROUP}",
        "family='gaussian', or larger groups",
        f"With {rows:.1f} rows a group, the coefficients of a {fit.family.name} are roughly {1 / rows:.0%} too large.",
        statistic=rows,
        exceeds_threshold=rows < thresholds.MIN_ROWS_PER_GROUP,
    )


def headline(fit: GAMFit) -> list[Quantity]:
    """Return the estimates by which a remedy is judged: those of the formula's first term, and then every spline's."""
    first = fit.formula.terms[:1]
    others = [name for name, position in fit.splines.items() if fit.spec.terms[position].source not in first]
    return [*_first_term_estimates(fit), *(_curve_at_quantiles(fit, name) for name in others)]


def refit_under(fit: GAMFit, remedy: Remedy) -> GAMFit:
    """Fit the model again with a remedy. Its bases keep the sizes that they have grown to."""
    formula = remedy.edit(fit.formula) if remedy.edit else fit.formula
    method = remedy.options.get("method", fit.regression.method)
    return fit_additive(fit.vocabulary.with_terms(formula.terms), formula, fit.sampling, method, fit.family, fit.sizes)


def _curve_at_quantiles(fit: GAMFit, name: str) -> Quantity:
    """Return the named spline at a few quantiles of its variable, or at each value if those are few."""
    return smooth_at_quantiles(fit.spec.terms[fit.splines[name]], fit.data, partial(effects.smooth, fit))


def _first_term_estimates(fit: GAMFit) -> list[Quantity]:
    """Return the curve or the coefficients of the formula's first term, which checks take to be the one of interest."""
    first = next((term for term in fit.spec.terms if term.source in fit.formula.terms[:1]), None)
    if first and first.is_spline:
        return [_curve_at_quantiles(fit, first.name)]
    rows = np.flatnonzero(fit.index.isin(first.labels if first else fit.index))
    return [fit.coefficients.linear(lambda values: values[:, rows], fit.index[rows], fit.coefficients.presentation)]
