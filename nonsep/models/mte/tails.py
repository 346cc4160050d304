"""Giving a spline MTE the infinite tails of a normal one, if the data ask. See "The tails" in docs/math/mte.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import OUTCOME, Block
from nonsep.data.dataset import Dataset
from nonsep.design.term import Term
from nonsep.errors import Note
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.vocabulary import Vocabulary
from nonsep.models.mte.curves import normal_curves
from nonsep.models.mte.estimator import LeastSquaresEstimator
from nonsep.models.mte.parts import CurvePart
from nonsep.models.mte.support import count_values_if_discrete
from nonsep.solvers.least_squares import cached_residual
from nonsep.solvers.penalized import solve
from nonsep.stages.basis_growth import BASIS_GROWTH_LEVEL
from nonsep.stages.score_tests import MIN_UNEXPLAINED_SHARE, AddedTerm, NullModel, added_term_pvalues
from nonsep.tolerances import RANK_TOLERANCE

# Tails that clearly beat a line must also beat the fitted spline at this level. It is high because a spline can mimic
# them over most of the scores, and serves only to keep them from curves that bend in some other way.
TAILS_OVER_SPLINE_LEVEL = 0.2


def tails_part() -> CurvePart:
    """Return Φ⁻¹(u) as a part of the curves: one penalized direction, with a smoothing parameter of its own."""
    curves = normal_curves()
    basis = curves.smooth.basis
    penalized = replace(basis, free=basis.wiggly, wiggly=basis.free)
    return CurvePart(replace(curves, smooth=replace(curves.smooth, basis=penalized)), " tails")


def tails_note(were_asked_for_by_data: bool) -> str:
    """Return the note on a fit that has the tails."""
    text = "The curves in u have the tails of a normal model, as one more penalized direction"
    ending = ", since that fits clearly better. tails=False keeps the plain spline." if were_asked_for_by_data else "."
    return Note(text + ending, brief="The MTE's spline has normal tails.")


def terms_take_few_values(
    vocabulary: Vocabulary, instruments: Sequence[ParsedTerm], covariates: Sequence[ParsedTerm]
) -> bool:
    """Return whether the `instruments` are discrete as the formula writes them, as I(z > 0) is though z is not.

    Their factors that depend only on the `covariates` are left out, unless nothing else remains.
    """
    used = [vocabulary.variables[expr] for term in instruments for expr in term.regressors]
    included = vocabulary.inputs(*covariates)
    excluded = [variable for variable in used if not variable.inputs <= included] or used
    columns = [row for variable in excluded for row in np.atleast_2d(variable.values(vocabulary.frame.preview))]
    return count_values_if_discrete(columns) is not None


def asks_for_tails(spline: LeastSquaresEstimator, data: Dataset) -> bool:
    """Return whether Φ⁻¹(u) clearly improves on straight curves, and also adds to the fitted `spline`."""
    design, fit, layout = spline.design, spline.fit, spline.stage.layout
    data = spline.stage.trimmed(data)
    is_exact = fit.residual_variance * data.n_used <= RANK_TOLERANCE * fit.moments.yy
    if is_exact or data.n_used <= 2 * design.absorbed_start + fit.moments.absorbed:
        return False
    tails = Term("tails", (layout.shape_in_each_arm(normal_curves()),))
    # The first test is the cheaper, and settles most fits.
    return (
        _pvalue_over_spline(spline, tails, data) < TAILS_OVER_SPLINE_LEVEL
        and _pvalue_over_lines(spline, tails, data) < BASIS_GROWTH_LEVEL
    )


def _pvalue_over_lines(spline: LeastSquaresEstimator, tails: Term, data: Dataset) -> float:
    """Return the p-value of the score test that adds the `tails` to a fit whose curves are all straight."""
    design, first_curve = spline.design, spline.stage.layout.gain_term
    lines = {i: term.smooth.basis.free for i, term in enumerate(design.terms) if i >= first_curve and term.smooth}
    straight = solve(design, spline.fit.moments, data.n_used, "none", subspaces=lines)
    equation = NullModel.from_regression(design, straight, OUTCOME)
    return added_term_pvalues(equation, [tails], data, [np.eye(tails.width)])[0]


def _pvalue_over_spline(spline: LeastSquaresEstimator, tails: Term, data: Dataset) -> float:
    """Return the classical p-value of adding the `tails` to the penalized fit, whose penalty counts as a prior."""
    design, fit = spline.design, spline.fit

    def products(block: Block) -> tuple[Array, Array, Array]:
        """Return a block's X′WZ, Z′WZ and Z′We."""
        z = tails.columns(block)
        weighted = block.weighted(z)
        xz = design.regressors(block).total(weighted.T)
        return xz, weighted @ z.T, weighted @ cached_residual(design, OUTCOME, fit, True, block)

    xz, zz, score = data.sum(products, design.block_size_when_alone)
    projection = fit.reported.bread @ xz
    added = AddedTerm(tails, projection, zz - xz.T @ projection, score, MIN_UNEXPLAINED_SHARE * zz.diagonal())
    pvalue = added.joint_pvalue(fit.residual_variance * added.gram)
    return 1.0 if pvalue is None else pvalue
