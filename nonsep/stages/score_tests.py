"""Score tests of the hypothesis that a fitted equation needs no further columns. Many tests share one pass.

With the fit's columns X and residuals e, let Z̃ be some added columns Z net of X. Their score is s = Z̃′We. It is first
tested with the classical variance σ²Z̃′WZ̃, which is cheap. If that rejects, the robust or clustered variance must
reject too. See "Added columns" in docs/math/checks.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from nonsep._typing import Array, Matrix
from nonsep.data.block import TREATED, Block, PerRow
from nonsep.data.dataset import Dataset
from nonsep.data.statistics import BLOCK_ROWS, NARROW_BLOCK_ROWS, block_length_multiple
from nonsep.design.design import Design
from nonsep.design.factors import Expansion
from nonsep.design.term import Term
from nonsep.inference.meat import ClusteredMeat, RobustMeat, ScoreRows
from nonsep.inference.scores import ScorePart
from nonsep.matrices.regressors import Regressors
from nonsep.solvers.absorption import AbsorbedEffects, unpenalized_bread
from nonsep.solvers.choice.parametric import ChoiceEstimate
from nonsep.solvers.fit import PenalizedFit
from nonsep.solvers.irls import FamilyLikelihood
from nonsep.solvers.least_squares import cached_residual
from nonsep.solvers.linalg import eigen
from nonsep.solvers.moments import Moments
from nonsep.splines.piecewise import Piecewise
from nonsep.thresholds import SCORE_TEST_PROJECTION_ROWS, SCORE_TEST_ROBUST_ROWS, SCORE_TEST_SUBSAMPLE_RATIO
from nonsep.tolerances import RANK_TOLERANCE, TIE

# An added column is new only if the model leaves more than this share of its sum of squares unexplained.
MIN_UNEXPLAINED_SHARE = 1e-8
# A choice's variance P(1 − P) counts as at least this, so that one surprising choice cannot swamp a robust variance.
MIN_CHOICE_VARIANCE = 0.05
# Added terms are evaluated together, as one design, up to this many columns.
MAX_BATCH_COLUMNS = 100
# The robust test is run only if the classical p-value is below this level, divided by the number of terms.
ROBUST_RETEST_LEVEL = 0.05
# A specification test spends this share of its level on an added spline's smoothest components.
SMOOTH_SHARE_OF_LEVEL = 0.8


@dataclass(frozen=True, eq=False)
class NullModel:
    """The null model of a score test: a fitted equation, restated as least squares with columns X and residuals e.

    Attributes
    ----------
    scores
        A function that gives a block's X and e.
    directions
        The directions in which the coefficients of X are free to move, as columns.
    design
        The design behind X.
    moments
        The cross-products of X, if they are known already.
    scale
        A factor for each row, by which added columns are multiplied as the design's were to make X.
    residual
        The residual e alone, if X is simply the design's columns. A pass is quicker when it need not form those.
    coef
        The coefficients, if e is their residual in the regression that has these `moments`.
    """

    scores: Callable[[Block], ScorePart]
    directions: Array
    design: Design
    moments: Moments | None = None
    scale: PerRow | None = None
    residual: PerRow | None = None
    coef: Array | None = None

    @classmethod
    def from_regression(cls, design: Design, fit: PenalizedFit, outcome: PerRow) -> NullModel:
        """State the null model of a least-squares `fit` of `outcome` on `design`."""

        def scores(block: Block) -> ScorePart:
            return ScorePart(design.regressors(block), cached_residual(design, outcome, fit, True, block))

        residual = partial(cached_residual, design, outcome, fit, False)
        return cls(scores, fit.all_directions.matrix, design, fit.moments, residual=residual, coef=fit.coef)

    @classmethod
    def from_residual(
        cls, design: Design, directions: Array, residual: PerRow, moments: Moments | None = None
    ) -> NullModel:
        """State a null model in which any variable with mean zero serves as the `residual` on `design`."""

        def scores(block: Block) -> ScorePart:
            return ScorePart(design.regressors(block), block[residual])

        return cls(scores, directions, design, moments, residual=residual)

    @classmethod
    def from_glm(cls, likelihood: FamilyLikelihood, fit: PenalizedFit) -> NullModel:
        """State a GLM's null model: Pearson residuals, on the columns times the root of each row's information."""

        def scale(block: Block) -> Array:
            return np.sqrt(block[likelihood.information])

        def scores(block: Block) -> ScorePart:
            return ScorePart(likelihood.design.regressors(block).times(block[scale]), likelihood.pearson(block))

        return cls(scores, fit.all_directions.matrix, likelihood.design, scale=scale)

    @classmethod
    def from_choice(cls, fit: ChoiceEstimate, normalized_column: int | None = None) -> NullModel:
        """State a choice equation's null model, in which added columns enter the index.

        X is ∂P/∂θ and e is D − P, both over the choice's standard deviation. The coefficient of a `normalized_column`,
        which the fit held at ±1, counts as free. Otherwise a spline in that column would test the index's scale along
        with its form.
        """
        choice = fit.choice
        n_link_params = len(choice.link.params)
        directions = fit.directions
        if normalized_column is not None:
            directions = np.c_[directions, np.arange(choice.size) == n_link_params + normalized_column]

        def inverse_std(block: Block) -> Array:
            probability, _ = choice.gradient(block)
            return 1 / np.sqrt(np.maximum(choice.link.variance(probability), MIN_CHOICE_VARIANCE))

        def scores(block: Block) -> ScorePart:
            probability, gradient = choice.gradient(block)
            return ScorePart(gradient.times(block[inverse_std]), (block[TREATED] - probability) * block[inverse_std])

        def scale(block: Block) -> Array:
            _, density, _ = choice.link.derivatives(choice.design.combine(block, choice.coef))
            return density * block[inverse_std]

        return cls(scores, directions, choice.design.with_leading_columns(n_link_params), scale=scale)

    @property
    def residual_products(self) -> Array | None:
        """Return X′We from the `moments`, or None if it takes a pass over the data. A penalty keeps it from zero."""
        if not self.moments or self.coef is None:
            return None
        coef = self.design.to_shifted(self.coef - self.design.offsets)
        coef[0] -= self.moments.level
        return np.asarray(self.moments.xy - self.moments.gram @ coef)

    def added_columns(self, added: Design, block: Block) -> Regressors:
        """Return a block's columns Z of an `added` design, with each row scaled as it is in X."""
        columns = added.regressors(block)
        return columns if self.scale is None else columns.times(block[self.scale])


@dataclass(frozen=True, eq=False)
class AddedTerm:
    """The sums that test one added term, whose columns net of the null model's are Z̃ = Z − X · `projection`.

    Attributes
    ----------
    gram
        The cross-products Z̃′WZ̃.
    score
        The score s = Z̃′We.
    floor
        For each column, the net sum of squares below which it counts as spanned by X.
    """

    term: Term
    projection: Array
    gram: Array
    score: Array
    floor: Array

    def pvalue(self, cov: Array, steps: Array, n_clusters: int | None = None) -> float:
        """Return the p-value of the hypothesis that the term adds nothing, if its score has the covariance `cov`.

        It is the smaller of those of the joint test and of the `steps`, with Šidák's correction for taking two.
        """
        joint_pvalue = self.joint_pvalue(cov)
        if joint_pvalue is None:
            return 1.0
        return sidak(min(joint_pvalue, self._largest_step_pvalue(cov, steps, n_clusters)), 2)

    def specification_pvalue(self, cov: Array, n_clusters: int | None) -> float:
        """Return the p-value of a test that spends most of its level on an added spline's smoothest components.

        The rest goes to the test in `pvalue`, which finds a fault in a small part of the variable's range. A term that
        is not a spline gets the joint test alone.
        """
        basis = self.term.factors[0] if self.term.factors else None
        is_one_basis = basis is not None and basis.width == self.term.width
        if not (is_one_basis and isinstance(basis, Expansion) and isinstance(basis.functions, Piecewise)):
            return 1.0 if (pvalue := self.joint_pvalue(cov)) is None else pvalue
        smooth = self._smooth_pvalue(cov, basis.functions.roughness)
        local = self.pvalue(cov, np.tri(self.term.width), n_clusters)
        return min(sidak(smooth, 1 / SMOOTH_SHARE_OF_LEVEL), sidak(local, 1 / (1 - SMOOTH_SHARE_OF_LEVEL)))

    def _smooth_pvalue(self, cov: Array, roughness: Array) -> float:
        """Return the p-value of a test that gives the r-th smoothest component of an added spline the weight 1/r.

        The statistic is the weighted sum of the components' squared t ratios, and its null distribution is the scaled
        χ² with the same mean and variance. `roughness` is the spline's penalty matrix.
        """
        orthonormal = self._new_directions()
        components = orthonormal @ eigen(orthonormal.T @ roughness @ orthonormal)[1]
        component_cov = components.T @ cov @ components
        varies = component_cov.diagonal() > RANK_TOLERANCE * component_cov.diagonal().max(initial=0)
        if not varies.any():
            return 1.0
        std_err = np.sqrt(component_cov.diagonal()[varies])
        t = (self.score @ components)[varies] / std_err
        correlation = component_cov[np.ix_(varies, varies)] / np.outer(std_err, std_err)
        weights = 1 / np.arange(1, len(t) + 1)
        df = weights.sum() ** 2 / (weights @ correlation**2 @ weights)
        return float(special.chdtrc(df, df * (weights @ t**2) / weights.sum()))

    def _new_directions(self) -> Array:
        """Return, as columns, the combinations of the term's columns that are orthonormal net of X."""
        # In these units, a direction is new if its eigenvalue exceeds one.
        scale = np.sqrt(np.where(self.floor > 0, self.floor, np.inf))
        eigenvalues, vectors = eigen(self.gram / np.outer(scale, scale))
        is_new = eigenvalues > 1
        return np.asarray(vectors[:, is_new] / np.sqrt(eigenvalues[is_new]) / scale[:, None])

    def joint_pvalue(self, cov: Array) -> float | None:
        """Return the p-value of the χ² statistic s′V⁻¹s in the directions that X does not span, or None if none is."""
        orthonormal = self._new_directions()
        variances, axes = eigen(orthonormal.T @ cov @ orthonormal)
        varies = variances > RANK_TOLERANCE * variances.max(initial=0)
        if not varies.any():
            return None
        chi2 = ((self.score @ orthonormal @ axes[:, varies]) ** 2 / variances[varies]).sum()
        return float(special.chdtrc(varies.sum(), chi2))

    def _largest_step_pvalue(self, cov: Array, steps: Array, n_clusters: int | None) -> float:
        """Return the p-value of the largest t ratio among some combinations of the score, corrected for their number.

        `steps` has the shape (combinations, columns). Those that X spans are left out.
        """
        is_new = ((steps @ self.gram) * steps).sum(axis=1) > steps**2 @ self.floor
        steps = steps[is_new]
        variances = ((steps @ cov) * steps).sum(axis=1)
        t = np.abs(steps @ self.score)[variances > 0] / np.sqrt(variances[variances > 0])
        largest = float(t.max(initial=0))
        if n_clusters:
            # This variance is not taken about the mean, so t cannot exceed √(G − 1). Convert it to Student's t.
            largest /= np.sqrt(max(1 - largest**2 / (n_clusters - 1), TIE))
            tail = special.stdtr(n_clusters - 1, -largest)
        else:
            tail = special.ndtr(-largest)
        return sidak(2 * float(tail), max(len(t), 1))


def sidak(least: float, count: float) -> float:
    """Correct the `least` of `count` p-values for multiple testing, by Šidák's formula 1 − (1 − p)ᵐ.

    For two-sided tests of normal scores, it is valid however those are correlated.
    """
    return float(-np.expm1(count * np.log1p(-least))) if least < 1 else 1.0


def added_term_pvalues(
    equation: NullModel, terms: Sequence[Term], data: Dataset, steps: Sequence[Array] = ()
) -> list[float]:
    """Return, for each of the `terms` separately, the p-value of the score test that it adds nothing to the equation.

    `steps` has a matrix for each term, whose rows are combinations of its columns that are also tested one at a time.
    By default they are the cumulative sums, which in a spline basis are step functions.
    """
    steps = steps or [np.tri(term.width) for term in terms]
    return _score_pvalues(equation, terms, data, lambda i, added, cov, count: added.pvalue(cov, steps[i], count))


def specification_pvalues(equation: NullModel, terms: Sequence[Term], data: Dataset) -> list[float]:
    """Return the p-value of adding each of the `terms` separately, weighting a spline towards its smoothest components.

    A misspecified equation usually misses a gentle bend, which this finds far more often than `added_term_pvalues`.
    """
    return _score_pvalues(equation, terms, data, lambda _, added, cov, count: added.specification_pvalue(cov, count))


def _score_pvalues(
    equation: NullModel,
    terms: Sequence[Term],
    data: Dataset,
    pvalue: Callable[[int, AddedTerm, Array, int | None], float],
) -> list[float]:
    """Test each added term with the classical variance, and any that rejects with the robust or clustered one too.

    `pvalue` is the test, as a function of a term's position, its sums, the covariance of its score, and the number of
    clusters if that covariance is clustered.
    """
    if not terms:
        return []
    added_terms, residual_variance = net_added_terms(equation, terms, data)
    pvalues = [pvalue(i, added, residual_variance * added.gram, None) for i, added in enumerate(added_terms)]
    rejected = [i for i, classical in enumerate(pvalues) if classical < ROBUST_RETEST_LEVEL / len(terms)]
    if rejected:
        covariances = _robust_covariances(equation, [added_terms[i] for i in rejected], data)
        n_clusters = max(int(np.count_nonzero(data.cluster_sizes)), 2) if data.is_clustered else None
        for i, cov in zip(rejected, covariances, strict=True):
            pvalues[i] = max(pvalues[i], pvalue(i, added_terms[i], cov, n_clusters))
    return pvalues


def net_added_terms(equation: NullModel, terms: Sequence[Term], data: Dataset) -> tuple[list[AddedTerm], float]:
    """Partial the null model's columns out of each added term, in one pass. Also return the residuals' variance."""
    is_large = data.n_used > SCORE_TEST_SUBSAMPLE_RATIO * SCORE_TEST_PROJECTION_ROWS
    if is_large and not any(term.is_sparse for term in equation.design.terms):
        return _net_added_terms_from_subsample(equation, terms, data)
    batches = _batch_terms(terms)
    known_xe = equation.residual_products

    def products(block: Block) -> tuple[Matrix, Any, float, list[tuple[Array, Array, Array]]]:
        """Return a block's X′WX and X′We (zero if known already), e′We, and each batch's X′WZ, Z′WZ and Z′We."""
        scores = equation.scores(block)
        x, e = scores.columns, scores.residual
        assert e is not None
        weighted_e = block.weighted(e)
        by_batch = []
        for batch in batches:
            z = equation.added_columns(batch, block)
            weighted_z = z.times(block.weights) if block.is_weighted else z
            by_batch.append((x.cross(weighted_z), weighted_z.cross(z), z.total(weighted_e)))
        xx: Matrix = 0.0
        if not equation.moments:
            xx = x.gram(block.weights) if block.is_weighted else x.cross(x)
        xe = x.total(weighted_e) if known_xe is None else 0.0
        return xx, xe, float(weighted_e @ e), by_batch

    xx, xe, ee, by_batch = data.sum(products, _block_size(equation.design, terms))
    if known_xe is not None:
        xe = known_xe
    if equation.moments:
        xx = equation.moments.gram
        fixed_effects = equation.moments.effects
    else:
        fixed_effects = AbsorbedEffects(equation.design, xx) if equation.design.has_absorbed else None
    bread = unpenalized_bread(equation.directions, xx, fixed_effects)

    by_term = [
        (xz[:, span], zz[span, span], ze[span])
        for batch, (xz, zz, ze) in zip(batches, by_batch, strict=True)
        for span in batch.slices
    ]
    added_terms = []
    for term, (xz, zz, ze) in zip(terms, by_term, strict=True):
        projection = bread @ xz
        gram = zz - xz.T @ projection
        score = ze - projection.T @ xe
        added_terms.append(AddedTerm(term, projection, gram, score, MIN_UNEXPLAINED_SHARE * zz.diagonal()))
    df = data.n_used - equation.directions.shape[1] - (fixed_effects.count if fixed_effects else 0)
    return added_terms, ee / max(df, 1)


def _net_added_terms_from_subsample(
    equation: NullModel, terms: Sequence[Term], data: Dataset
) -> tuple[list[AddedTerm], float]:
    """Partial X out of each added term by a projection from a random subsample. Also return the residuals' variance.

    Any projection near the true one gives a valid test. The scores still use every row, so no power is lost.
    """
    design = equation.design
    subsample = design.arrange_rows(data.subsample(SCORE_TEST_PROJECTION_ROWS, at_random=True))
    in_subsample, _ = net_added_terms(replace(equation, moments=None), terms, subsample)
    known_xe = equation.residual_products

    def residual_products(block: Block) -> tuple[Array | float, float, list[Array]]:
        """Return a block's X′We (zero if known already), e′We, and each term's Z′We."""
        xe: Array | float = 0.0
        if equation.residual:
            e = block[equation.residual]
            weighted_e = block.weighted(e)
            if known_xe is None:
                xe = design.total_by_term(block, weighted_e) - design.shift * weighted_e.sum()
        else:
            scores = equation.scores(block)
            assert scores.residual is not None
            e = scores.residual
            weighted_e = block.weighted(e)
            xe = scores.columns.total(weighted_e)
        scaled_e = weighted_e if equation.scale is None else weighted_e * block[equation.scale]
        return xe, float(weighted_e @ e), [term.total(block, scaled_e) for term in terms]

    xe, ee, ze_by_term = data.sum(residual_products, NARROW_BLOCK_ROWS if equation.residual else BLOCK_ROWS)
    if known_xe is not None:
        xe = known_xe
    share = subsample.total_weight / data.total_weight
    added_terms = [
        replace(added, gram=added.gram / share, floor=added.floor / share, score=ze - added.projection.T @ xe)
        for added, ze in zip(in_subsample, ze_by_term, strict=True)
    ]
    return added_terms, ee / (data.n_used - equation.directions.shape[1])


def _robust_covariances(equation: NullModel, added_terms: list[AddedTerm], data: Dataset) -> list[Array]:
    """Return the robust or clustered covariance of each added term's score.

    It uses the null model's residuals, so that a single outlier cannot cause a rejection.
    """
    designs = [Design([added.term]) for added in added_terms]

    def net_scores(block: Block) -> list[ScorePart]:
        scores = equation.scores(block)
        net_columns = [
            equation.added_columns(design, block).toarray() - scores.columns.combine(added.projection.T)
            for design, added in zip(designs, added_terms, strict=True)
        ]
        return [ScorePart(Regressors(columns), scores.residual) for columns in net_columns]

    rows = ScoreRows(net_scores, data.n_used, False)
    if data.is_clustered:
        meat = data.run(ClusteredMeat(rows, data))
    else:
        used = data.subsample(
            SCORE_TEST_ROBUST_ROWS, at_random=True, if_over=SCORE_TEST_SUBSAMPLE_RATIO * SCORE_TEST_ROBUST_ROWS
        )
        if used is not data:
            used = equation.design.arrange_rows(used)
        meat = used.run(RobustMeat(rows)) * data.n_used / used.n_used
    edges = np.cumsum([0, *(added.term.width for added in added_terms)])
    return [meat[start:stop, start:stop] for start, stop in pairwise(edges)]


def _batch_terms(terms: Sequence[Term]) -> list[Design]:
    """Group consecutive added terms into designs of limited width.

    Terms in one design share the fixed cost of a block, but their products with each other are computed in vain.
    """
    batches: list[list[Term]] = [[]]
    for term in terms:
        if batches[-1] and sum(member.width for member in batches[-1]) + term.width > MAX_BATCH_COLUMNS:
            batches.append([])
        batches[-1].append(term)
    return [Design(batch) for batch in batches]


def _block_size(design: Design, terms: Sequence[Term]) -> int:
    """Return the number of rows in a block, for a pass that forms both the design's columns and the added terms'."""
    added_width = sum(term.width for term in terms)
    return max(
        design.block_size, min(design.block_size_when_alone, BLOCK_ROWS * block_length_multiple(2 * added_width))
    )
