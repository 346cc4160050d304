"""From a user's question about returns to bounds with their uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from nonsep._typing import Array, Rows
from nonsep.errors import Caution, DataError, IdentificationError, NonsepError, announce, check_between
from nonsep.inference.estimates import Estimates, Presentation
from nonsep.inference.influence import numerical_jacobian
from nonsep.inference.uncertainty import PLAIN, Linearized, both
from nonsep.models.points import read_numbers, read_shares, settings
from nonsep.models.roy.estimator import State
from nonsep.models.roy.returns import Returns
from nonsep.smoothing.design import Design
from nonsep.smoothing.kernel import weighted_quantiles

if TYPE_CHECKING:
    from nonsep.models.roy.results import ExtendedRoyResults

# Given the sample's rows that a `Returns` holds: each person's numerators and denominator, for a block of them.
Parts = Callable[[Any], Callable[[Returns, Rows], tuple[Array, Array]]]
WRONG_SIGN = (
    "The estimate of α is not negative, so the implied distribution of η runs backwards and nothing built on it is "
    "reported. α is imprecise in small samples: use exclude= if a covariate does not enter the non-pecuniary "
    "component, or more data, and check that earnings do drive the choice."
)


def returns_of(results: ExtendedRoyResults) -> Returns:
    if results._state.alpha >= 0:
        raise IdentificationError(WRONG_SIGN)
    announce(results._doubts)
    return Returns(results._state, results._design, results._sampling.weights)


def averaged(
    results: ExtendedRoyResults,
    name: str,
    parts: Parts,
    index: pd.Index | None = None,
    shown: Presentation | None = None,
) -> Estimates:
    """Ratios of sample means, with the uncertainty of the parameters and of the averaging."""
    returns, everyone = returns_of(results), parts(slice(None))
    values, total = returns.ratio(everyone)

    def value(state: State, weights: Array) -> Array:
        if state is results._state:
            return both(values)
        return both(Returns(state, results._design, weights).ratio(everyone)[0] if state.alpha < 0 else np.nan * values)

    def influence() -> Linearized:
        rows, design, weights = returns.representatives()
        few, vector = parts(rows), results._state.vector(results._design)

        def at(vector: Array) -> Array:
            return Returns(results._state.at(vector, results._design), design, weights).ratio(few)[0]

        def summands(rows: Rows) -> tuple[Array, dict[int, Array]]:
            numerators, denominator = everyone(returns, rows)
            return (numerators - values[:, None] * denominator) / total, {}

        jacobian = numerical_jacobian(at, vector, results._influence.of(np.eye(len(vector))).cov(PLAIN))
        return results._influence.of(jacobian).plus(results._influence.of_sums(summands, np.eye(len(values))))

    return results._estimates(
        pd.RangeIndex(len(values)) if index is None else index, value, influence, shown or Presentation(name), True
    )


def bounds_frame(bounds: Estimates, index: pd.Index, alpha: float, uniform: bool = False) -> pd.DataFrame:
    """Lower bounds then upper bounds on shares, as a frame whose interval contains the identified set."""
    frame = bounds.summary_frame(alpha, uniform=uniform)
    lower, upper = frame.iloc[: len(index)], frame.iloc[len(index) :]
    columns = {
        "lower": lower["estimate"],
        "upper": upper["estimate"],
        "ci_lower": lower["ci_lower"],
        "ci_upper": upper["ci_upper"],
    }
    return pd.DataFrame({name: np.clip(column.to_numpy(), 0, 1) for name, column in columns.items()}, index)


def cdf(results: ExtendedRoyResults, at: Any, treated: bool, alpha: float, uniform: bool) -> pd.DataFrame:
    points = _default_returns(results, treated) if at is None else read_numbers(at, "at")
    bounds = averaged(
        results, "the distribution of returns", lambda _: lambda returns, rows: returns.cdf(points, treated, rows)
    )
    return bounds_frame(bounds, pd.Index(points, name="return"), alpha, uniform)


def quantiles(results: ExtendedRoyResults, q: Any, treated: bool, alpha: float) -> pd.DataFrame:
    """Invert the bounds and their band, on a grid that follows the distribution."""
    q, returns = read_shares(q, "q"), returns_of(results)
    ends = returns.table[0][[0, -1]] - [returns.advantage.max(), returns.advantage.min()]
    shares = special.ndtr(np.linspace(-3.5, 3.5, 57))
    grid = np.unique(
        np.r_[
            _landmarks(results, treated, np.r_[shares, q]),
            ends[0] + np.ptp(ends) * np.linspace(-0.001, 1.001, 24),
        ]
    )
    frame = cdf(results, grid, treated, alpha, False)

    def inverse(column: str) -> Array:
        values = frame[column].to_numpy()
        rising = np.maximum.accumulate(values) if "upper" in column else np.minimum.accumulate(values[::-1])[::-1]
        return np.interp(q, rising, grid, left=-np.inf, right=np.inf)

    weights = results._sampling.weights * (results._model._treated if treated else 1)
    costs = weighted_quantiles(results._design.predict(results._state.gamma), weights, q)
    columns = {
        "lower": inverse("upper"),
        "upper": inverse("lower"),
        "ci_lower": inverse("ci_upper"),
        "ci_upper": inverse("ci_lower"),
    }
    return pd.DataFrame({**columns, "nonpecuniary": costs}, pd.Index(q, name="quantile"))


def mean_bounds(results: ExtendedRoyResults, limits: Any, negligible: float, alpha: float | None) -> pd.Series:
    returns = returns_of(results)
    check_between("negligible", negligible, -1e-300, 0.5)
    limits = np.array([-np.inf, np.inf] if limits is None else limits, dtype=float)
    if limits.shape != (2,) or not limits[0] < limits[1]:
        raise NonsepError("limits must be the smallest and the largest possible return, in that order.")
    # The least share of returns that the data put below the first limit, and above the second.
    below, _, _, within = returns.ratio(lambda r, rows: r.cdf(np.clip(limits, -1e100, 1e100), False, rows))[0]
    if (beyond := max(below, 1 - within) if np.isfinite(limits).any() else 0) > 0.05:
        raise DataError(
            f"The fit contradicts those limits: at least {beyond:.0%} of returns lie beyond one. Widen them."
        )
    tails = np.array([returns.table[1][0], 1 - returns.table[1][-1]])
    unbounded = np.where((tails > negligible) & np.isinf(limits), limits, 0)
    note = (
        f"Choices reveal nothing about the lowest {tails[0]:.2%} and the highest {tails[1]:.2%} of η, so a bound on "
        "the mean return is infinite. Give limits= on returns, or use returns_quantiles()."
    )
    announce([Caution(note)] * bool(unbounded.any()))

    def parts(returns: Returns, rows: Rows) -> tuple[Array, Array]:
        return returns.mean(limits, rows)

    if alpha is None:
        return pd.Series(returns.ratio(parts)[0] + unbounded, ["lower", "upper"])
    frame = averaged(results, "the mean return", lambda _: parts).summary_frame(alpha)
    values = np.r_[frame["estimate"], frame["ci_lower"].iloc[0], frame["ci_upper"].iloc[1]]
    return pd.Series(values + np.tile(unbounded, 2), ["lower", "upper", "ci_lower", "ci_upper"])


def participation(results: ExtendedRoyResults, nonpecuniary: Any, gain: float, alpha: float) -> pd.DataFrame:
    sample = results._model._sample
    if isinstance(nonpecuniary, Mapping):
        named = dict(nonpecuniary)
    elif nonpecuniary is None or np.ndim(nonpecuniary) == 0 and not isinstance(nonpecuniary, str):
        named = {"Counterfactual": nonpecuniary} if gain or nonpecuniary is not None else {}
    elif isinstance(nonpecuniary, str) or len(nonpecuniary) in (sample.n, len(sample.kept)):
        named = {"Counterfactual": nonpecuniary}
    else:
        named = {f"G = {value:.4g}": value for value in read_numbers(nonpecuniary, "nonpecuniary")}
    costs: dict[str, tuple[Any, float]] = {"Baseline": (None, 0.0)}
    for name, cost in named.items():
        if isinstance(cost, str) or np.ndim(cost):
            if not (column := sample.extra(cost, "nonpecuniary")).is_numeric:
                raise DataError("nonpecuniary must be numeric.")
            costs[name] = (column.values, gain)
        else:
            costs[name] = (None if cost is None else read_numbers(cost, "nonpecuniary")[0], gain)

    def parts(kept: Any) -> Callable[[Returns, Rows], tuple[Array, Array]]:
        own = [(cost[kept] if np.ndim(cost) else cost, gain) for cost, gain in costs.values()]
        return lambda returns, rows: returns.participation(own, rows)

    return bounds_frame(averaged(results, "participation", parts), pd.Index(list(costs)), alpha)


def mte(results: ExtendedRoyResults, u: Any, at: Any) -> Estimates:
    """MTE(x, u) = x′(β₁ − β₀) + the (1 − u) quantile of η."""
    returns = returns_of(results)
    low, high = 1 - returns.table[1][[-1, 0]]
    points = np.linspace(max(low, 0.025), min(high, 0.975), 39) if u is None else read_shares(u, "u")
    if ((points < low - 1e-12) | (points > high + 1e-12)).any():
        raise IdentificationError(
            f"The MTE is identified only for u within the range of the scores, [{low:.4g}, {high:.4g}]."
        )
    sample, spec = results._model._sample.frame, results._stage.spec
    frames, beyond, notes = settings(spec, sample, at)
    if len(frames) > 1:
        raise NonsepError("mte takes one row of covariates at a time.")
    design: Design = results._stage.design(next(iter(frames.values())))

    def parts(kept: Any) -> Callable[[Returns, Rows], tuple[Array, Array]]:
        def block(returns: Returns, rows: Rows) -> tuple[Array, Array]:
            own = rows if isinstance(kept, slice) else kept[rows]
            gain = design.combine(design.panel(own), returns.state.betas[1] - returns.state.betas[0])
            return returns.quantile(1 - points)[:, None] + gain, np.ones(len(gain))

        return block

    notes = notes or ("At the sample means of the covariates.",)
    shown = Presentation(
        "MTE",
        "Marginal treatment effect",
        notes,
        flagged=np.repeat(beyond, len(points)),
        data=results._state.choice.score(results._design),
    )
    return averaged(results, "MTE", parts, pd.Index(points, name="u"), shown)


def _default_returns(results: ExtendedRoyResults, treated: bool) -> Array:
    low, high = _landmarks(results, treated, np.array([0.005, 0.995]))
    return np.linspace(low, high, 41)


def _landmarks(results: ExtendedRoyResults, treated: bool, shares: Array) -> Array:
    """Rough quantiles of the part of the distribution that is identified, for placing grids."""
    returns = returns_of(results)
    _, design, weights = returns.representatives()
    few = Returns(results._state, design, weights)
    grid = np.linspace(few.table[0][0] - few.advantage.max(), few.table[0][-1] - few.advantage.min(), 600)
    middle = few.ratio(lambda returns, rows: returns.cdf(grid, treated, rows))[0].reshape(2, -1).mean(axis=0)
    return np.interp(middle[0] + shares * (middle[-1] - middle[0]), middle, grid)
