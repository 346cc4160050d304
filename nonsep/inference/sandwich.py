"""The sandwich: from the estimating equations of an estimator's stages to the error of any function of its estimates.

Stack the stages' equations, and let s be the weighted sums of their scores. To first order, the error in stage k is

    θ̂ₖ − θₖ = Bₖ (sₖ − Σⱼ Jₖⱼ (θ̂ⱼ − θⱼ)),

where Bₖ is its bread and Jₖⱼ is minus the derivative of its equations in an earlier stage's parameters. So the error
in a function of the estimates is L s, for a matrix L that is called its loading, and its covariance is L M L′. The meat
M is the covariance of s, in which each score is multiplied by the root of n/(n − edf). This module finds L,
score_covariance.py finds M, and `Linearized` multiplies them.

This module owns what every estimator would otherwise have to remember: the shift of the columns, the degrees of freedom
of fixed effects that are nested in the clusters, the two versions of each estimate, and the passes over the data.
See docs/math/inference.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np

from nonsep._typing import Array, Matrix
from nonsep.data.block import Block, PerRow
from nonsep.data.dataset import Dataset
from nonsep.data.statistics import Sum
from nonsep.design.design import Design
from nonsep.errors import NonsepError
from nonsep.inference.equations import EstimatingEquations, SampleMeans
from nonsep.inference.leverage import check_leverage_below_one
from nonsep.inference.sampling import Sampling
from nonsep.inference.score_covariance import meat, meats_from_one_pass
from nonsep.inference.scores import ScorePart, Scores
from nonsep.inference.uncertainty import REPORTED, Linearized, as_both_versions
from nonsep.solvers.allowance import REGRESSION_ALLOWANCE_WEIGHTS, PenaltyUncertaintyWeights, allowance_root
from nonsep.solvers.fit import PenalizedFit
from nonsep.solvers.linalg import independent_columns, unit_rows

# The least ratio of the scores' variance to the information, in any direction, that a classical covariance divides by.
LEAST_VARIANCE_RATIO = 1e-8


class DerivedParameters(NamedTuple):
    """A function of the stages' parameters with `width` values, such as the coefficients that a model reports.

    `chain_rule` takes a gradient in those values, of shape (estimates, width). It returns the same estimates' gradient
    in each group of parameters that the values depend on, by the group's name.
    """

    width: int
    chain_rule: Callable[[Array], Mapping[str, Array]]


class _StageJacobians(NamedTuple):
    """One stage's derivatives in the earlier stages' parameters, each by the earlier stage's name.

    The first two are the matrices J, from the stage's `slopes` and from its `jacobians`. The third is the derivative
    of the sums that the stage was centred by.
    """

    in_parameters: dict[str, Matrix]
    in_coefficients: dict[str, Matrix]
    of_centring: dict[str, Array]


def sandwich(
    stages: Sequence[EstimatingEquations],
    data: Dataset,
    sampling: Sampling,
    derived: Mapping[str, DerivedParameters] | None = None,
) -> Influence:
    """Return the joint influence function of an estimator's `stages`, which are in the order that they were fitted.

    `data` must hold every array that the stages read. `derived` names any functions of their parameters.
    """
    completed = [_in_whole_sample(_less_nested_effects(stage, sampling), data) for stage in stages]
    completed = [_corrected_for_leverage(stage, data, sampling) for stage in completed]
    completed = [replace(stage, bread=_bread(stage, data, sampling)) for stage in completed]
    return Influence(sampling, data, stages, completed, derived or {})


class Influence:
    """The error of an estimator as a linear function of the sums of its `scores`. `sandwich` makes one.

    Methods that take the `name` of some parameters default to the last derived ones, or else to the last stage's.
    The pass over the data that finds the Jacobians and the meat is made when an error is first asked for.
    """

    def __init__(
        self,
        sampling: Sampling,
        data: Dataset,
        stated: Sequence[EstimatingEquations],
        stages: Sequence[EstimatingEquations],
        derived: Mapping[str, DerivedParameters],
    ) -> None:
        """Hold the equations as they were `stated`, and the same `stages` with the sandwich's adjustments.

        A later stage may use an earlier one's fitted values in rows that it was not fitted among, so derivatives in an
        earlier stage come from its columns as they were stated.
        """
        self.sampling = sampling
        self._stated = stated
        self._stages = stages
        is_wide = any(stage.is_wide for stage in stages)
        stated_meats = () if is_wide else self._stated_meats()
        has_stand_ins = any(stage.among is not None for stage in stated)
        self.scores = Scores(data, partial(_stacked_scores, stages), is_wide, stated_meats, has_stand_ins)
        self._derived = derived
        self._groups = {group.name: group for stage in stages for group in stage.parameters}
        self._default = [*self._groups, *derived][-1]
        self._jacobians: list[_StageJacobians] | None = None
        self._means: WeakKeyDictionary[SampleMeans, tuple[Scores, dict[str, Array]]] = WeakKeyDictionary()

    def of(self, gradient: Array, name: str | None = None) -> Linearized:
        """Return the uncertainty of some estimates, from their `gradient` of shape (estimates, parameters)."""
        name = name or self._default
        gradients = self._derived[name].chain_rule(gradient) if name in self._derived else {name: gradient}
        return self._linearized({name: self._groups[name].on_shifted(part) for name, part in gradients.items()})

    def of_rows(self, positions: Array, name: str | None = None) -> Linearized:
        """Return the uncertainty of the parameters at these positions."""
        name = name or self._default
        width = self._derived[name].width if name in self._derived else self._groups[name].width
        return self.of(unit_rows(positions, width), name)

    def of_shifted(self, gradient: Array, name: str) -> Linearized:
        """Return the uncertainty of estimates whose `gradient` was summed from a stage's shifted columns."""
        return self._linearized({name: gradient})

    def of_means(self, means: SampleMeans, multipliers: Array) -> Linearized:
        """Return the uncertainty of ``multipliers @ Σ w · deviations``, from sampling and from the earlier stages."""
        self.prepare([means])
        if means not in self._means:
            summed = means.data.sum(partial(means.jacobians, _by_name(self._stated))) if means.slopes else {}
            self._means[means] = Scores(means.data, means.scores), summed
        scores, jacobians = self._means[means]
        from_sampling = Linearized(self.sampling, {scores: as_both_versions(multipliers)})
        if not jacobians:
            return from_sampling
        return self._linearized({name: multipliers @ part for name, part in jacobians.items()}).plus(from_sampling)

    def prepare(self, all_means: Iterable[SampleMeans] = ()) -> None:
        """Make one pass that finds whatever is still unknown of the Jacobians, the meat, and these means' parts.

        Calling it ahead for the means of several effects only saves time. Means that cannot share the pass are left.
        """
        stated, stages, scores = self._stated, self._stages, self.scores
        waiting = [] if scores.is_wide else [m for m in all_means if m.has_fit_arrays and m not in self._means]
        data = next((means.data for means in waiting if means.data is not scores.data), scores.data)
        waiting = [means for means in dict.fromkeys(waiting) if means.data in (data, scores.data)]
        is_first = self._jacobians is None
        if not is_first and not waiting:
            return

        def sums(block: Block) -> tuple[list[_StageJacobians], list[dict[str, Array]]]:
            wanted = enumerate(stages if is_first else ())
            of_stages = [_jacobians_in_block(stage, _by_name(stated[:k]), block) for k, stage in wanted]
            return of_stages, [means.jacobians(_by_name(stated), block) for means in waiting]

        added = [Scores(data, means.scores) for means in waiting]
        if not scores.is_wide:
            of_stages, of_means = meats_from_one_pass(self.sampling, scores, added, Sum(sums))
        elif any(stage.slopes or stage.jacobians or stage.centring for stage in stages):
            of_stages, of_means = data.sum(sums)
        else:
            of_stages, of_means = [_StageJacobians({}, {}, {})] * len(stages), []
        self._means.update(zip(waiting, zip(added, of_means, strict=True), strict=True))
        if is_first:
            self._jacobians = of_stages

    def allowance(
        self, design: Design, fit: PenalizedFit, weights: PenaltyUncertaintyWeights = REGRESSION_ALLOWANCE_WEIGHTS
    ) -> Array:
        """Return a root of what smoothing adds to the mean squared error of the last stage, the regression `fit`.

        `weights` says how much the uncertainty about its smoothing parameters counts.
        """
        return allowance_root(design, fit, self.noise_levels(fit), weights)

    def noise_levels(self, fit: PenalizedFit) -> dict[int, float]:
        """Return `PenalizedFit.noise_levels` for the last stage, the regression `fit`, under this covariance."""
        self.prepare()
        spans, width = self._spans()

        def variances(combinations: Array) -> Array:
            loading = np.zeros((len(combinations), width))
            loading[:, spans[-1]] = combinations
            return Linearized(self.sampling, {self.scores: as_both_versions(loading)}).variance(REPORTED)

        return fit.noise_levels(variances)

    def _linearized(self, gradients: Mapping[str, Array]) -> Linearized:
        """Find the loading L from gradients in the shifted parameters, working from the last stage back to the first.

        Each array here has a first axis of versions, whose length is one until a stage's two breads set them apart.
        """
        self.prepare()
        assert self._jacobians is not None
        count = len(next(iter(gradients.values())))
        spans, width = self._spans()
        loading = np.zeros((2, count, width))
        pending = {name: gradient[None] for name, gradient in gradients.items()}

        def pass_back(name: str, gradient: Array) -> None:
            pending[name] = pending[name] + gradient if name in pending else gradient

        for stage, span, jacobians in reversed(list(zip(self._stages, spans, self._jacobians, strict=True))):
            if not any(group.name in pending for group in stage.parameters):
                continue
            parts = [pending.get(group.name, np.zeros((1, count, group.width))) for group in stage.parameters]
            gradient = _side_by_side(parts)
            loading[:, :, span] = on_scores = _times_bread(gradient, stage)
            for name, jacobian in jacobians.in_parameters.items():
                pass_back(name, -_times(on_scores, jacobian))
            for name, jacobian in jacobians.in_coefficients.items():
                in_others = np.zeros((1, count, self._groups[name].others))
                pass_back(name, _side_by_side([in_others, -_times(on_scores, jacobian)]))
            if stage.centring:
                on_means = gradient @ stage.centring[1]
                loading[:, :, span.stop : span.stop + on_means.shape[2]] = on_means
                for name, jacobian in jacobians.of_centring.items():
                    pass_back(name, on_means @ jacobian)
        return Linearized(self.sampling, {self.scores: loading})

    def _spans(self) -> tuple[list[slice], int]:
        """Return where each stage's scores lie, and the number of all scores. Those of a centring follow its stage."""
        spans, end = [], 0
        for stage in self._stages:
            spans.append(slice(end, end + stage.bread.shape[1]))
            end = spans[-1].stop + (stage.centring[1].shape[2] if stage.centring else 0)
        return spans, end

    def _stated_meats(self) -> list[tuple[slice, Array]]:
        """Return the span and the meat of each stage that states its own."""
        pairs = zip(self._stages, self._spans()[0], strict=True)
        return [(span, stage.classical_meat) for stage, span in pairs if stage.classical_meat is not None]

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps((self.sampling, self.scores.data, self._stated, self._stages, self._derived)))

    def __setstate__(self, state: bytes) -> None:
        Influence.__init__(self, *cloudpickle.loads(state))


# The small-sample factor.


def _less_nested_effects(stage: EstimatingEquations, sampling: Sampling) -> EstimatingEquations:
    """Return the equations without the degrees of freedom of fixed effects that are nested in the clusters."""
    return replace(stage, edf=stage.edf - sum(sampling.nested_levels(design) for design in stage.designs))


def _corrected_for_leverage(stage: EstimatingEquations, data: Dataset, sampling: Sampling) -> EstimatingEquations:
    """Return the equations with the residuals of HC2 or HC3, if those were asked for, and then with no other factor."""
    if not sampling.leverage_power:
        return stage
    if stage.leverage is None or stage.is_wide:
        raise NonsepError(f"cov_type={sampling.cov_type!r} needs hat values, which this estimator lacks. Use 'HC1'.")
    leverage = stage.leverage(data)
    check_leverage_below_one(leverage, data, sampling.cov_type)
    return replace(stage, scores=partial(_inflated_scores, stage, leverage, sampling.leverage_power), edf=0)


def _inflated_scores(stage: EstimatingEquations, leverage: PerRow, power: float, block: Block) -> list[ScorePart]:
    """Return a block's scores, with each residual divided by this `power` of 1 − leverage."""
    factor = (1 - block[leverage]) ** -power
    pieces = block.remember(stage.scores)
    return [replace(piece, residual=factor if piece.residual is None else factor * piece.residual) for piece in pieces]


def _in_whole_sample(stage: EstimatingEquations, data: Dataset) -> EstimatingEquations:
    """Extend equations that hold `among` some rows to all rows, so that variances are as in those rows alone.

    The other rows get no columns. Their residual is the members' root mean square, lest they lower a classical
    variance. The degrees of freedom are scaled up, so that n/(n − edf) is the members' own factor.
    """
    if stage.among is None:
        return stage
    members = data.where(stage.among)
    deviation = float(np.sqrt(members.mean(partial(_squared_residual, stage))))
    scores = partial(_scores_of_members, stage, stage.among, deviation)
    return replace(stage, scores=scores, edf=stage.edf * data.n / members.n_used, among=None)


def _squared_residual(stage: EstimatingEquations, block: Block) -> Array:
    """Return the square of each row's residual in equations that have one."""
    (piece,) = stage.scores(block)
    assert piece.residual is not None
    return piece.residual**2


def _scores_of_members(stage: EstimatingEquations, member: PerRow, deviation: float, block: Block) -> list[ScorePart]:
    """Return a block's scores, with no columns and the residual `deviation` in the rows that are not members."""
    (piece,) = stage.scores(block)
    assert piece.residual is not None
    residual = np.where(block[member], piece.residual, deviation)
    return [replace(piece, columns=piece.columns.times(block[member]), residual=residual)]


def _stacked_scores(stages: Sequence[EstimatingEquations], block: Block) -> list[ScorePart]:
    """Return a block's scores in all the stages, each with the degrees of freedom of its small-sample factor."""
    pieces = []
    for stage in stages:
        pieces += [replace(piece, edf=stage.edf) for piece in block.remember(stage.scores)]
        if stage.centring:
            pieces += stage.centring[0].scores(block)
    return pieces


# The bread.


def _bread(stage: EstimatingEquations, data: Dataset, sampling: Sampling) -> Matrix:
    """Return a stage's bread, which for a likelihood with a classical covariance is adjusted.

    The adjustment makes the sandwich equal the inverse information, and keeps the correlations with other scores.
    """
    if not stage.is_likelihood or sampling.cov_type != "nonrobust" or stage.is_wide:
        return stage.bread
    inverse_information = stage.bread
    is_free = independent_columns(inverse_information)
    root = np.linalg.cholesky(inverse_information[np.ix_(is_free, is_free)])
    half = np.linalg.solve(root, inverse_information[is_free]).T
    score_covariance = meat(sampling, [Scores(data, partial(_stacked_scores, [stage]))])
    ratios, axes = np.linalg.eigh(half.T @ score_covariance @ half)
    return half @ (axes / np.sqrt(np.maximum(ratios, LEAST_VARIANCE_RATIO))) @ axes.T @ half.T


def _times_bread(gradient: Array, stage: EstimatingEquations) -> Array:
    """Multiply each version of a gradient, of shape (1 or 2, estimates, parameters), by that version's bread."""
    if stage.inflation is not None:
        gradient = _times(gradient, stage.inflation)
    if stage.undersmoothed_bread is None:
        return _times(gradient, stage.bread)
    return np.stack([gradient[0] @ stage.bread, gradient[-1] @ stage.undersmoothed_bread])


def _times(versions: Array, matrix: Matrix) -> Array:
    """Multiply an array with a first axis of versions by a matrix, which may be an operator on two axes alone."""
    product = np.asarray(np.concatenate(list(versions)) @ matrix)
    return product.reshape(*versions.shape[:2], product.shape[1])


def _side_by_side(parts: Sequence[Array]) -> Array:
    """Join arrays of shape (1 or 2, estimates, anything) along their last axis, repeating a lone version."""
    versions = max(len(part) for part in parts)
    return np.concatenate([np.broadcast_to(part, (versions, *part.shape[1:])) for part in parts], axis=2)


# The dependence on earlier stages.


def _by_name(stages: Sequence[EstimatingEquations]) -> dict[str, EstimatingEquations]:
    """Return the stages by the names of their parameters."""
    return {group.name: stage for stage in stages for group in stage.parameters}


def _jacobians_in_block(
    stage: EstimatingEquations, earlier: Mapping[str, EstimatingEquations], block: Block
) -> _StageJacobians:
    """Return a block's part in one stage's Jacobians. From slopes, J is Σ w · x · slope · (the earlier columns)′."""
    slopes = stage.slopes(block) if stage.slopes else {}
    in_coefficients = dict(stage.jacobians(block)) if stage.jacobians else {}
    if unknown := (slopes.keys() | in_coefficients.keys()) - earlier.keys():
        raise LookupError(
            f"The stage {stage.parameters[0].name!r} has derivatives in {sorted(unknown)}, but the stages before it "
            f"are {list(earlier)}."
        )

    in_parameters = {}
    for name, slope in slopes.items():
        weighted_slope = block.weighted(np.broadcast_to(slope, block.n))
        in_parameters[name] = stage.columns(block).cross(earlier[name].columns(block).times(weighted_slope))
    if stage.column_slopes and in_parameters and not stage.columns(block).absorbed:
        for name, derivatives in stage.column_slopes(block):
            if name in in_parameters:
                through_columns = derivatives.times(block.weights).cross(earlier[name].columns(block))
                in_parameters[name][: derivatives.width] -= through_columns
    of_centring = stage.centring[0].jacobians(earlier, block) if stage.centring else {}
    return _StageJacobians(in_parameters, in_coefficients, of_centring)
