"""The checks of assumptions that several models share. See docs/math/checks.md."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy import special

from nonsep._typing import Array
from nonsep.data.block import Block, PerRow
from nonsep.data.columns import distinct_if_few
from nonsep.data.dataset import Dataset
from nonsep.data.statistics import SPARSE_BLOCK_ROWS, Extent, Sum
from nonsep.design.factors import Expansion
from nonsep.design.term import Term
from nonsep.formula.spec import DesignSpec, VariablePart
from nonsep.formula.tokens import Expr
from nonsep.inference.effective_clusters import effective_clusters
from nonsep.inference.quantity import Quantity
from nonsep.inference.sampling import Sampling
from nonsep.inference.scores import Scores
from nonsep.inference.uncertainty import REPORTED, Linearized
from nonsep.models.base.checks import CHECK_LEVEL, Finding, RemedyMove, combined_pvalue
from nonsep.models.base.fixed_effects import categorical_name
from nonsep.models.base.remedies import JACKKNIFE, Remedy, setting_smooth_option
from nonsep.splines.bases import natural_splines, quantile_knots
from nonsep.stages.basis_growth import BasisTest
from nonsep.stages.instrument_strength import WEAK_INSTRUMENT_F
from nonsep.thresholds import (
    FEW_CLUSTERS,
    MIN_EFFECTIVE_CLUSTERS,
    MIN_VALUES_FOR_LINEARITY_TEST,
    SPECIFICATION_TEST_SUBSAMPLE_ROWS,
)

V = TypeVar("V")

# These are the keys of the shared checks in ``check().to_frame()``. check_names.py has the names that are printed.
MANY_INSTRUMENTS_CHECK = "They are few for their strength"
CONCENTRATION_CHECK = "No one unit carries them"
INSTRUMENT_VARIATION_CHECK = "Instruments draw the curve"
GROUP_SIZE_CHECK = "Groups have many rows"
OUTCOME_RANGE_CHECK = "Mean outcomes are possible"

# The number of knots in the spline that a specification test adds.
SPECIFICATION_TEST_KNOTS = 5
# No one row or cluster may supply more than this share of the instruments' variation.
MAX_INSTRUMENT_SHARE = 0.5
# Many-instrument bias is examined if it could exceed this many standard errors.
MAX_MANY_INSTRUMENT_BIAS = 0.5


def spline_to_test(variable: PerRow, data: Dataset, knots: int = SPECIFICATION_TEST_KNOTS) -> Term:
    """Return a natural spline in `variable` for a specification test to add, or the intercept if it is constant."""
    distinct = data.subsample(SPECIFICATION_TEST_SUBSAMPLE_ROWS).distinct_values(variable)
    if len(distinct) < 2:
        return Term("", ())
    functions, _ = natural_splines(quantile_knots(distinct, min(knots, len(distinct))))
    return Term("", (Expansion(variable, functions),))


def splines_for_linear_terms(spec: DesignSpec, data: Dataset) -> dict[Expr, Term]:
    """Return a spline to test with for each numeric variable that is a term by itself and has no smooth.

    Variables with very few values are left out. Of several terms in the same columns, such as x and I(x**2), only the
    first gets a spline.
    """
    covered_inputs = {term.inputs for term in spec.terms if term.smooth and len(term.parts) == 1}
    subsample = data.subsample(SPECIFICATION_TEST_SUBSAMPLE_ROWS).block()
    splines = {}
    for term in spec.terms:
        if len(term.parts) != 1 or term.inputs in covered_inputs:
            continue
        part = term.parts[0]
        is_number = isinstance(part, VariablePart) and part.table is None and part.width == 1
        if is_number and distinct_if_few(subsample[part.factor][0], MIN_VALUES_FOR_LINEARITY_TEST - 1) is None:
            covered_inputs.add(term.inputs)
            splines[term.source.factors[0]] = spline_to_test(_first_column(part.variable.key), data)
    return splines


def rejected_variables(variables: Sequence[V], pvalues: Sequence[float]) -> list[V]:
    """Return the variables whose tests reject after Bonferroni's correction, or else the one with the least p-value."""
    cutoff = max(min(pvalues), CHECK_LEVEL / len(pvalues))
    return list(dict.fromkeys(name for name, pvalue in zip(variables, pvalues, strict=True) if pvalue <= cutoff))


def check_basis_sizes(tests: Sequence[BasisTest], move_under: Callable[[Remedy], RemedyMove]) -> Finding | None:
    """Check that the spline bases are large enough, and advise on the one whose test rejects most clearly.

    `tests` has a test for each smooth. `move_under` refits with a remedy and measures the change. It serves only where
    the misfit is at heaped values, for which more knots show the harm and are no remedy.
    """
    if not tests:
        return None
    call, larger, _, _, heaps = min(tests, key=lambda test: test.pvalue)
    pvalue = combined_pvalue([test.pvalue for test in tests])
    more_knots = setting_smooth_option([call], "k", larger.size)
    if heaps:
        return Finding(
            "dummies for heaped values",
            f"leave the heaps out, or add {_heap_dummies(call.argument.code, heaps)}",
            f"Many rows share a few values of {call.argument.label}, and differ from the rows beside them, which "
            f"{call.label} cannot follow.",
            pvalue,
            move=lambda: move_under(more_knots),
            move_subject="doubling the knots",
        )
    return Finding(
        "twice the knots",
        "",
        f"The basis of {call.label} looks too small: more knots fit clearly better.",
        pvalue,
        remedies=[more_knots],
    )


def _heap_dummies(variable: str, heaps: Sequence[float]) -> str:
    """Write the formula term that gives a dummy to each heaped value of a variable, with all others as the base."""
    base_level = heaps[0] // 1 - 1
    *values, base = (str(int(value) if value.is_integer() else value) for value in (*heaps, base_level))
    if len(heaps) == 1:
        return f"I({variable} == {values[0]})"
    return f"C(np.where(np.isin({variable}, [{', '.join(values)}]), {variable}, {base}))"


def check_instrument_strength(name: str, f: float, critical: float, advice: str, report_instead: str) -> Finding:
    """Check for weak instruments, by comparing the first-stage `f` of the regressor `name` with its `critical` value.

    A plainly weak F adds no warning here, because the fit gives its own even if the checks are skipped. The last
    two arguments are as for `Finding`.
    """
    warning = (
        f"The instruments for {name} may be weak: their F is {f:.2f}, below Montiel Olea and Pflueger's critical "
        f"value of {critical:.2f}, so intervals may not cover."
    )
    return Finding(
        f"F > {critical:.1f}",
        advice,
        warning if f >= WEAK_INSTRUMENT_F else "",
        statistic=f,
        exceeds_threshold=f < critical,
        report_instead=report_instead,
    )


def check_many_instruments(
    count: int, f: float, effects: Callable[[], tuple[Quantity, float]], advice: str
) -> Finding | None:
    """Check for many-instrument bias, with k = `count` instruments whose first-stage F is `f`.

    By Nagar's approximation, two-stage least squares has the share (k − 2)/(kF) of the bias of least squares, which is
    at most (k − 2)/√(kF) standard errors. `effects` gives one estimate, and its value with no correction for
    endogeneity.
    """
    if count < 3 or f <= 1:
        return None
    worst_bias = (count - 2) / np.sqrt(count * f)
    bias_share = (count - 2) / (count * f)

    def move() -> RemedyMove:
        effect, uncorrected = effects()
        estimate = effect.estimate.item()
        debiased = (estimate - bias_share * uncorrected) / (1 - bias_share)
        return RemedyMove(str(effect.index[0]), estimate, debiased, effect.std_err.item())

    return Finding(
        f"worst bias < {MAX_MANY_INSTRUMENT_BIAS:g} SE",
        advice,
        f"With {count:,} instruments, the first stage overfits, which biases estimates towards the uncorrected ones.",
        statistic=worst_bias,
        exceeds_threshold=worst_bias > MAX_MANY_INSTRUMENT_BIAS,
        move=move,
        move_subject="taking out the expected bias",
    )


def leave_out_advice(spec: DesignSpec, excluded: Sequence[int]) -> str | None:
    """Return the ``loo()`` call that could replace the widest instrument, or None unless that is a set of dummies.

    `excluded` has the positions of the instruments among the terms of `spec`.
    """
    widest = max((spec.terms[position] for position in excluded), key=lambda term: term.size)
    if widest.size < 2 or not all(isinstance(part, VariablePart) and part.table is not None for part in widest.parts):
        return None
    return f"loo({':'.join(categorical_name(factor.label) for factor in widest.source.factors)})"


def check_concentration(instrumented: Sequence[PerRow], data: Dataset, sampling: Sampling) -> Finding:
    """Check that no one row, or cluster if there are any, supplies most of the instruments' variation.

    `instrumented` has, for each first stage, the instruments' part of its fitted value, net of the covariates. The
    statistic is the largest share of one such part's sum of squares.
    """
    unit = "cluster" if sampling.clustering else "row"
    n_clusters = sampling.independent_units

    def squares(block: Block) -> Array:
        return np.asarray(block.weights * np.array([block[variable] for variable in instrumented]) ** 2)

    def squares_by_cluster(block: Block) -> Array:
        return np.array([block.by_cluster(stage_squares, n_clusters) for stage_squares in squares(block)])

    data = sampling.rows.with_arrays_of(data)
    if sampling.clustering:
        sums = data.sum(squares_by_cluster, SPARSE_BLOCK_ROWS)
        share = float((sums.max(axis=1) / sums.sum(axis=1)).max())
    else:
        (_, largest), total = data.run_both(Extent(squares), Sum(lambda block: block[squares].sum(axis=1)))
        share = float((largest / total).max())
    return Finding(
        f"top {unit}'s share < {MAX_INSTRUMENT_SHARE:g}",
        f"instruments that vary in many {unit}s",
        f"One {unit} supplies {share:.0%} of the instruments' variation, so its own noise is taken for their "
        "effect, and neither the first-stage F nor any standard error can be trusted.",
        statistic=share,
        exceeds_threshold=share > MAX_INSTRUMENT_SHARE,
        report_instead=f"the fit without that {unit}, beside this one",
    )


def check_cluster_count(
    sampling: Sampling,
    scores: Callable[[], Scores],
    headline: Callable[[], list[Quantity]],
    has_flexible_link: bool = False,
) -> Finding | None:
    """Check that there are enough clusters, both in number and in their median effective number for some effects.

    `scores` gives the fit's scores, and `headline` the effects. They are called only if the check applies, which is
    with clustered errors other than the jackknife. The jackknife is the remedy, unless the fit `has_flexible_link` in
    a choice equation, or is clustered in several ways, or rests on what is in effect one cluster.
    """
    if sampling.clustering is None or sampling.jackknife:
        return None
    uncertainties = [quantity.uncertainty for quantity in headline()]
    fit_scores = scores()
    linearized = [uncertainty for uncertainty in uncertainties if isinstance(uncertainty, Linearized)]
    loading = np.vstack([uncertainty.loadings[fit_scores][REPORTED] for uncertainty in linearized])
    effective = float(np.nanmedian(effective_clusters(fit_scores, loading, sampling)))
    warning = (
        f"The {sampling.independent_units:,} clusters count as only {effective:.1f} for these effects, since a few "
        "have most of the weight, so intervals cover less than they claim."
    )
    can_jackknife = effective >= 2 and not (sampling.is_multiway or has_flexible_link)
    is_already_warned = sampling.independent_units < FEW_CLUSTERS
    return Finding(
        f"effective number > {MIN_EFFECTIVE_CLUSTERS}",
        "" if can_jackknife else "more clusters",
        "" if is_already_warned else warning,
        statistic=effective,
        exceeds_threshold=effective < MIN_EFFECTIVE_CLUSTERS or sampling.independent_units < FEW_CLUSTERS,
        remedies=[JACKKNIFE] if can_jackknife else [],
    )


def check_outcome_range(
    outcome: Array,
    rough_means: Array,
    means: Callable[[], Quantity],
    advice: str,
    remedies: Sequence[Remedy] = (),
    mean_name: str = "a mean outcome",
    outcome_name: str = "outcome",
) -> Finding:
    """Check that the mean outcomes which a fit implies lie between the least and greatest values of `outcome`.

    `rough_means` are cheap point estimates. Only if one is out of range is `means` called, for estimates with standard
    errors. `advice` and `remedies` are as for `Finding`. The two names are used in the warning.
    """
    low, high = outcome.min(), outcome.max()
    test = "share outside the range"
    if low <= rough_means.min() and rough_means.max() <= high:
        return Finding(test, advice, "", statistic=0.0)
    implied = means()
    excess = np.maximum(low - implied.estimate, implied.estimate - high)
    return Finding(
        test,
        advice,
        f"The fit implies {mean_name} of {implied.estimate[excess.argmax()]:.3g}, though the {outcome_name} lies "
        f"between {low:.4g} and {high:.4g}.",
        combined_pvalue(special.ndtr(-excess / implied.std_err).tolist()),
        statistic=float(np.mean(excess > 0)),
        exceeds_threshold=bool(excess.max() > high - low),
        remedies=remedies,
        is_harmful=True,
    )


def _first_column(key: str) -> PerRow:
    """Return a function that reads the first column of the variable under `key`, whose shape is (columns, rows)."""

    def column(block: Block) -> Array:
        return block[key][0, :]

    return column
