"""The linear programs that bound treatment parameters, with confidence intervals and a test of the restrictions.

The responses' parameters θ imply the moments Aθ, and the sample has the moments b. The distance is Q(θ) = |Aθ − b|²,
and Q₀ is its least value under the restrictions. Each target is a linear function τ′θ. Its bounds are its extremes
where Q ≤ Q₀, and its interval starts from its extremes where Q ≤ Q₀ + c. See docs/math/bounds.md.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import qr

from nonsep._typing import Array
from nonsep.inference.bands import critical_value
from nonsep.inference.equations import SampleMeans
from nonsep.inference.uncertainty import REPORTED
from nonsep.models.mte.bounds.moments import BoundsMoments
from nonsep.models.mte.bounds.options import ResponseShape
from nonsep.models.mte.bounds.people import BoundsSample, LimitGroups, cell_codes
from nonsep.models.mte.bounds.responses import ResponseModel
from nonsep.solvers.programs import MomentProgram, Optimum
from nonsep.stages.choice_equation import CHOICE

# An arm's mean response divides by its share at a propensity score, so that share is taken to be at least this.
MIN_ARM_SHARE = 1e-6
# Numerical derivatives in the choice equation's parameters take steps of this many standard errors.
CHOICE_DERIVATIVE_STEP = 1e-4
# With at most this many distinct covariate values, the ranges are imposed at all of them from the start.
MAX_POINTS_IMPOSED_AT_ONCE = 200
# A distance below this counts as an exact fit.
EXACT_FIT_DISTANCE = 1e-6
# The rows' parts in some sampling errors have this name in the data.
_DEVIATIONS = "<deviations>"


@dataclass(frozen=True, eq=False)
class TargetParameter:
    """A treatment parameter: the mean of m₁ − m₀ over all people, and over u from each one's `lower` to `upper` limit.

    The limits are zero and one for the ATE, and zero and the propensity score for the TT.
    """

    lower: LimitGroups
    upper: LimitGroups


class _Lagrangian(NamedTuple):
    """The function sign·τ′θ + Σ λ′(b − Aθ), whose sampling error at fixed λ and θ is that of a program's value.

    Attributes
    ----------
    terms
        The pairs (λ, θ) in the sum, where λ holds multipliers on the moments.
    target
        The parameter whose weights are τ, or None if there is no such term. It is evaluated at the first pair's θ.
    sign
        One for a lower end, and minus one for an upper end.
    """

    terms: Sequence[tuple[Array, Array]]
    target: TargetParameter | None = None
    sign: float = 0.0

    @property
    def theta(self) -> Array:
        """Return the parameters at which the target is evaluated."""
        return self.terms[0][1]


class BoundsProblem:
    """The linear programs that bound some `targets`, by name, given the sample's `moments` and the responses' `shape`.

    The ranges must hold at every person's covariates. If those take many values, `program` imposes them at a few, and
    is replaced by a larger program whenever a solution violates them at others.
    """

    def __init__(
        self, people: BoundsSample, moments: BoundsMoments, shape: ResponseShape, targets: Mapping[str, TargetParameter]
    ) -> None:
        self.people = people
        self.moments = moments
        self.shape = shape
        self.targets = targets
        target_groups = [groups for target in targets.values() for groups in (target.lower, target.upper)]
        distinct_groups = list(dict.fromkeys([people.score_groups, *target_groups]))
        self.responses = ResponseModel.from_shape(people, shape, distinct_groups)
        _, first_in_cell = np.unique(cell_codes(people.x), return_index=True)
        self._distinct_x = people.x[:, first_in_cell]
        self._imposed_points = _initial_points(self._distinct_x)
        self._covariate_sums_cache: dict[LimitGroups, Array] = {}
        self.program = self._build_program()

    @property
    def closest(self) -> Optimum:
        """Return the least distance Q₀ under the restrictions, with the θ that attains it."""
        return self._program_at_closest.closest

    def minimise(self, name: str, sign: int, slack: float = 0.0) -> Optimum:
        """Minimise `sign` times the named target, for the standardised outcome, over the θ with Q ≤ Q₀ + `slack`."""
        objective = sign * self._target_weights(self.targets[name], self.responses, None)
        # Q₀ must be found first, so that the program has all the restrictions that it depends on.
        self.closest  # noqa: B018
        return self._solve(lambda program: program.minimise(objective, slack))

    @cached_property
    def extremes(self) -> list[Optimum]:
        """Return the solutions at the bounds: for each target in turn, the minimum of it and of its negative."""
        return [self.minimise(name, sign) for name, sign in self._sides]

    @property
    def bounds(self) -> Array:
        """Return each target's lower and upper bound in the outcome's units, in the shape (targets, 2)."""
        # Rounding can cross the bounds of a point-identified target, so they are sorted.
        return np.sort(self._in_outcome_units([extreme.value for extreme in self.extremes]))

    def intervals(self, alpha: float) -> Array:
        """Return each target's confidence interval of level 1 − `alpha`, in the shape (targets, 2).

        A profile likelihood interval counts only the variance V₀ of independent rows' moments. The total variance V
        also has the choice equation, the averaging over people and any clusters. So the profile's margin beyond each
        bound is widened to √(margin² + z²(V − V₀)).
        """
        z = critical_value(alpha, np.inf)
        closest = self.closest
        ends = [self._profile_end(name, sign, alpha) for name, sign in self._sides]
        lagrangians = []
        for end, (name, sign) in zip(ends, self._sides, strict=True):
            # An end moves with the moments directly, and through Q₀ in the limit on its distance.
            terms = [(end.by_moments, end.theta), (end.by_budget * closest.by_moments, closest.theta)]
            lagrangians.append(_Lagrangian(terms, self.targets[name], sign))
        total, counted = self._variances(lagrangians)

        bounds = np.array([extreme.value for extreme in self.extremes])
        # An infinite bound has no margin, and is its interval's end.
        with np.errstate(invalid="ignore"):
            profile_margins = bounds - [end.value for end in ends]
            margins = np.hypot(profile_margins, z * np.sqrt(np.maximum(total - counted, 0)))
        sampling = self.people.sampling
        df = np.inf if sampling.clustering is None else sampling.independent_units - 1
        margins *= critical_value(alpha, df) / z
        return self._in_outcome_units(np.where(np.isinf(bounds), bounds, bounds - margins))

    @cached_property
    def specification_test(self) -> tuple[float, int, float]:
        """Return the χ² statistic, degrees of freedom and p-value of the test that the restrictions hold.

        The statistic is the least distance, divided by V/V₀ along its own residual if that exceeds one. An exact fit
        has no degrees of freedom.
        """
        closest = self.closest
        if closest.value < EXACT_FIT_DISTANCE:
            return 0.0, 0, 1.0
        residual = self.program.slopes @ closest.theta - self.moments.values
        total, counted = self._variances([_Lagrangian([(residual, closest.theta)])])
        statistic = float(residual @ residual / max(total[0] / counted[0], 1))
        df = max(self._n_constrained_at_closest, 1)
        return statistic, df, float(special.chdtrc(df, statistic))

    def with_shape(self, shape: ResponseShape) -> BoundsProblem:
        """Return the problem of the same sample, moments and targets under other restrictions."""
        return BoundsProblem(self.people, self.moments, shape, self.targets)

    @property
    def _sides(self) -> list[tuple[str, int]]:
        """Return the name and sign of each minimisation: 1 for a target's lower end, and then −1 for its upper end."""
        return [(name, sign) for name in self.targets for sign in (1, -1)]

    def _profile_end(self, name: str, sign: int, alpha: float) -> Optimum:
        """Return one end of a target's profile likelihood interval, the minimum of `sign` times it where Q ≤ Q₀ + c.

        c is a χ² quantile with 1 + r degrees of freedom, where r is the number of further directions in which
        restrictions bind at the end, beyond those at Q₀. Since r depends on c, both are raised until they agree.
        """
        constrained_at_closest = self._n_constrained_at_closest
        df = 1
        while True:
            end = self.minimise(name, sign, float(special.chdtri(df, alpha)))
            needed_df = 1 + self.program.count_constrained_directions(end) - constrained_at_closest
            if needed_df <= df:
                return end
            df = needed_df

    @cached_property
    def _n_constrained_at_closest(self) -> int:
        """Return the number of directions in which Aθ cannot follow b, given the restrictions that bind at Q₀."""
        return self._program_at_closest.count_constrained_directions(self.closest)

    def _in_outcome_units(self, minima: Sequence[float] | Array) -> Array:
        """Convert standardised minima, in the order of `_sides`, to lower and upper ends in the shape (targets, 2)."""
        _, std = self.people.outcome_mean_and_std
        # Adding zero turns −0.0 into 0.0.
        return np.asarray(np.reshape(minima, (-1, 2)) * [1, -1] * std + 0.0)

    # The programs.

    @cached_property
    def _program_at_closest(self) -> MomentProgram:
        """Find Q₀, and return the program as it then stood, whose restrictions are those of the multipliers at Q₀."""
        self._solve(lambda program: program.closest)
        return self.program

    def _build_program(self) -> MomentProgram:
        """Return the linear program that imposes the ranges at the covariate values chosen so far."""
        restrictions = self.responses.restrictions(self._distinct_x[:, sorted(self._imposed_points)])
        return MomentProgram(self._moment_matrix(self.responses, None), self.moments.values, *restrictions)

    def _solve(self, solve: Callable[[MomentProgram], Optimum]) -> Optimum:
        """Apply `solve` to the program, adding the covariate values where a range is violated until there are none."""
        while True:
            optimum = solve(self.program)
            new_points = set(self.responses.worst_violations(optimum.theta, self._distinct_x)) - self._imposed_points
            if not new_points:
                return optimum
            self._imposed_points |= new_points
            self.program = self._build_program()

    def _moment_matrix(self, responses: ResponseModel, step: Array | None) -> Array:
        """Return A, of shape (moments, parameters), after a `step` in the choice equation's parameters if any.

        At a propensity score P, the untreated average m₀ over u from P to one, and the treated m₁ from zero to P.
        `responses` must have taken the same step.
        """
        groups = self.people.score_groups
        score = groups.limits_after(step)
        p0 = np.clip(score, 0, 1 - MIN_ARM_SHARE)
        p1 = np.clip(score, MIN_ARM_SHARE, 1)
        to_one = responses.integrals(groups.stratum, np.ones(len(score)))
        untreated_means = (to_one - responses.integrals(groups.stratum, p0)) / (1 - p0[:, None])
        treated_means = responses.integrals(groups.stratum, p1) / p1[:, None]

        by_group, by_covariate = self.moments.by_group, self.moments.by_covariate
        to_untreated, to_treated = self.people.slope_maps
        on_slopes = by_covariate[0] @ to_untreated + by_covariate[1] @ to_treated
        return responses.join(by_group[0] @ untreated_means, by_group[1] @ treated_means, on_slopes)

    def _target_weights(self, target: TargetParameter, responses: ResponseModel, step: Array | None) -> Array:
        """Return the τ for which a target is τ′θ, after a `step` in the choice equation's parameters if any.

        `responses` must have taken the same step.
        """

        def sums_up_to(groups: LimitGroups) -> tuple[Array, Array]:
            """Sum over people the integral of m₁ − m₀ up to their limit, as weights on θ, and the limit itself."""
            u = groups.limits_after(step)
            on_curve = groups.weights @ responses.integrals(groups.stratum, u)
            on_slopes = u @ self._covariate_sums(groups) @ responses.slope_map("mte")
            return responses.join(-on_curve, on_curve, on_slopes), groups.weights @ u

        upper_gain, upper_mass = sums_up_to(target.upper)
        lower_gain, lower_mass = sums_up_to(target.lower)
        return np.asarray((upper_gain - lower_gain) / (upper_mass - lower_mass))

    def _covariate_sums(self, groups: LimitGroups) -> Array:
        """Return each group's weighted sums of the covariates, as (groups, columns), cached for later calls."""
        if groups not in self._covariate_sums_cache:
            self._covariate_sums_cache[groups] = groups.summing_matrix @ self.people.x.T
        return self._covariate_sums_cache[groups]

    # Sampling error.

    def _variances(self, lagrangians: Sequence[_Lagrangian]) -> tuple[Array, Array]:
        """Return each Lagrangian's total variance V, and the part V₀ that the distance counts.

        V₀ is the variance from the moments b alone, were the rows independent.
        """
        people = self.people
        loadings = [sum(multipliers for multipliers, _ in lagrangian.terms) for lagrangian in lagrangians]
        from_moments = np.array([self.moments.deviations(loading) for loading in np.array(loadings)])
        deviations = from_moments + [self._averaging_deviations(lagrangian) for lagrangian in lagrangians]
        means = SampleMeans(people.data.assign({_DEVIATIONS: deviations}), _DEVIATIONS)
        from_rows = people.influence.of_means(means, np.eye(len(lagrangians)))
        from_choice = people.influence.of_shifted(self._choice_gradient(lagrangians), CHOICE)
        return from_rows.plus(from_choice).variance(REPORTED), from_moments**2 @ people.data.weights**2

    def _choice_gradient(self, lagrangians: Sequence[_Lagrangian]) -> Array:
        """Return the Lagrangians' numerical derivatives in the choice's parameters, as (Lagrangians, parameters).

        By the envelope theorem these are the derivatives of the programs' values. A parameter with no variance gets
        a derivative of zero.
        """
        steps = np.diag(CHOICE_DERIVATIVE_STEP * np.sqrt(self.people.stage.equation.fit.bread.diagonal()))
        before = self._evaluate(lagrangians, None)
        derivatives = [
            (self._evaluate(lagrangians, step) - before) / step.sum() if step.any() else 0 * before for step in steps
        ]
        return np.transpose(derivatives)

    def _evaluate(self, lagrangians: Sequence[_Lagrangian], step: Array | None) -> Array:
        """Return each Lagrangian's value after a `step`, if any, in the choice equation's parameters.

        The terms λ′b are left out, since no step changes them.
        """
        responses = self.responses.after_step(step)
        moment_matrix = self._moment_matrix(responses, step)
        values = []
        for lagrangian in lagrangians:
            objective: Array | float = 0.0
            if lagrangian.target:
                weights = self._target_weights(lagrangian.target, responses, step)
                objective = lagrangian.sign * weights @ lagrangian.theta
            fitted = sum(multipliers @ moment_matrix @ theta for multipliers, theta in lagrangian.terms)
            values.append(objective - fitted)
        return np.array(values)

    def _averaging_deviations(self, lagrangian: _Lagrangian) -> Array:
        """Return each row's unweighted part in the error that comes from averaging the target over a sample of people.

        It is the integral, between the row's two limits, of its MTE less the target's value, over the total mass.
        """
        target = lagrangian.target
        if not target:
            return np.zeros(self.people.data.n)
        responses = self.responses
        untreated, treated, slopes, _ = responses.split(lagrangian.theta)
        value = self._target_weights(target, responses, None) @ lagrangian.theta
        shift_less_value = responses.slope_map("mte") @ slopes @ self.people.x - value

        def integral_up_to(groups: LimitGroups) -> Array:
            of_curve = responses.integrals(groups.stratum, groups.limit) @ (treated - untreated)
            return np.asarray(of_curve[groups.codes] + shift_less_value * groups.limit[groups.codes])

        mass = target.upper.weights @ target.upper.limit - target.lower.weights @ target.lower.limit
        return np.asarray(lagrangian.sign * (integral_up_to(target.upper) - integral_up_to(target.lower)) / mass)


def _initial_points(x: Array) -> set[int]:
    """Return the positions of the covariate values at which ranges are first imposed, for `x` of (columns, points).

    If there are too many to take them all, these are some that span the rest, and those at each column's extremes.
    """
    n_columns, n_points = x.shape
    if n_points <= MAX_POINTS_IMPOSED_AT_ONCE:
        return set(range(n_points))
    spanning = qr(x, mode="r", pivoting=True)[-1][:n_columns]
    return set(np.r_[spanning, x.argmin(axis=1), x.argmax(axis=1)].tolist())
