"""The model of marginal treatment effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np

from nonsep._typing import Array
from nonsep.errors import (
    Caution,
    FormulaError,
    IdentificationError,
    NonsepError,
    announce,
    check_between,
    check_choice,
    check_integer,
    listing,
    suggests_keywords,
)
from nonsep.formula.spec import DesignSpec
from nonsep.inference.sampling import Sampling
from nonsep.models.mte import curves
from nonsep.models.mte.coefficients import coefficients
from nonsep.models.mte.estimator import LeastSquares, Problem
from nonsep.models.mte.layout import Layout, Slot
from nonsep.models.mte.local import Local
from nonsep.models.mte.results import MTEResults
from nonsep.models.mte.support import Support
from nonsep.models.mte.switching import STEEPEST, Switching
from nonsep.models.points import few_values
from nonsep.models.selection.model import SelectionModel
from nonsep.models.selection.results import NAMES
from nonsep.models.selection.stage import ChoiceStage, fit_choice, weakness

METHODS = ("spline", "local", "polynomial", "normal", "two-step")
REGRESSION_SPLINE = 5  # the default size of s() where it cannot be penalized


class MTE(SelectionModel):
    """Marginal treatment effects of a binary treatment (Carneiro, Heckman and Vytlacil 2001).

    Potential outcomes are Y_d = X′β_d + U_d, and D = 1{P(Z) ≥ U} with U uniform. The marginal treatment effect
    MTE(x, u) = x′(β₁ − β₀) + E[U₁ − U₀ | U = u] is the mean gain of those who are indifferent at the score u.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates | treatment ~ instruments"``. Covariates enter the choice and both outcomes, unless
        wrapped in ``common()``, ``sector0()``, ``sector1()`` or ``outcome_only()``. It is evaluated as Python code.
    data : pandas or polars DataFrame, or dict of arrays
    weights : str or array_like, optional
        Sampling weights.
    cluster : str or array_like, optional
        The clusters of standard errors and of the bootstrap.
    missing : {"drop", "raise"}
        What to do with rows that lack a value.

    Examples
    --------
    >>> import nonsep as ns
    >>> sim = ns.datasets.selection(5000, seed=0)
    >>> effects = ns.MTE("y ~ x | d ~ z", sim.data).fit().effects()
    >>> list(effects.index)
    ['ATE', 'TT', 'TUT', 'sorting_gain', 'selection_bias', 'OLS', 'IV', 'MPRTE']
    """

    _roles: ClassVar[tuple[str, ...]] = ("sector0", "sector1", "common", "outcome_only")

    @suggests_keywords
    def fit(
        self,
        *,
        method: Literal["spline", "local", "polynomial", "normal", "two-step"] = "spline",
        approach: Literal["separate", "liv"] | None = None,
        choice: Literal["probit", "logit", "linear", "klein-spady", "mixture"] = "probit",
        interactions: bool = True,
        bandwidth: float | None = None,
        degree: int | None = None,
        trim: float | tuple[float, float] | Literal["support"] | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> MTEResults:
        """Fit the choice equation, and then the outcomes.

        Parameters
        ----------
        method : {"spline", "local", "polynomial", "normal", "two-step"}
            The form of E[U_d | u]: penalized splines chosen by REML; the paper's local polynomial; a polynomial;
            or jointly normal errors, by maximum likelihood or in Heckman's two steps.
        approach : {"separate", "liv"}, optional
            Fit each arm's mean outcome, or by local IV the mean over both. "local" defaults to "liv", the other
            methods to "separate", which is the more precise.
        choice : {"probit", "logit", "linear", "klein-spady", "mixture"}
            The model of the propensity score.
        interactions : bool
            False gives the two outcomes equal slopes, as in the paper's baseline.
        bandwidth : float, optional
            Of the Gaussian kernel, for "local". By default it minimises the MTE's estimated mean squared error.
        degree : int, optional
            Of the MTE for "polynomial" (3 by default), or of the local polynomial for "local" (2).
        trim : float, pair of floats or "support", optional
            Fit the outcomes only on scores in [trim, 1 − trim], in a given range, or in the common support.
            Effects still average over everyone.
        cov_type, cov_kwds, use_t
            As for `GAM.fit`.
        """
        approach = _check_options(method, approach, choice, interactions, bandwidth, degree)
        degree = degree or (3 if method == "polynomial" else 2)
        sampling, notes = self._sampling(cov_type, cov_kwds, use_t)
        stage, strength = self._choice(choice, sampling)
        fitted, weights = stage.equation.fit.choice, sampling.weights
        score = fitted.score(stage.equation.design)
        window = _window(trim, score, self._treated)
        instruments = frozenset().union(*(self._vocabulary.inputs(term) for term in self._instruments))
        instruments = instruments - self._covariate_columns or instruments
        columns = [self._sample.frame.columns[name] for name in sorted(instruments)]
        support = Support.of(score, self._treated, window, columns)
        inside = score[(window[0] <= score) & (score <= window[1])]
        _check_scores(inside, method, approach, degree)

        spec = self._covariates(method)
        basis = {
            "polynomial": curves.polynomial_curves(degree),
            "normal": curves.normal_curves(),
            "two-step": curves.normal_curves(),
        }
        shape = basis.get(method) or curves.spline_curves(inside.min(), inside.max())
        layout = Layout(spec.design(self._sample.frame), _slots(spec, interactions), shape, approach == "separate")
        estimator: Any = (pilot := LeastSquares.of(Problem(stage.equation, layout, self._y, window), weights, fitted))
        if not pilot.fit.kept[np.isin(pilot.fit.free.owner, [1, layout.gain_term, layout.gain_term + 1])].all():
            raise IdentificationError(
                "The score varies too little, given the covariates, to identify this MTE. Use method='polynomial' "
                "with degree=1 and approach='separate', or find an instrument with more values."
            )
        if method == "local":
            estimator = Local.of(pilot, weights, degree, bandwidth)
        elif method == "normal":
            estimator = Switching.of(pilot, weights, stage.equation.fit.directions)
            support = Support.of(estimator.state.choice.score(stage.equation.design), self._treated, window, columns)
            if np.abs(estimator.state.ancillary[1::2]).max() >= np.tanh(STEEPEST):
                notes.append(
                    Caution(
                        "A correlation ρ is at its bound of ±1, where maximum likelihood's standard errors do "
                        "not hold. Use method='two-step'."
                    )
                )
        reported = coefficients(spec, estimator.problem.layout, pilot, method)
        notes += [
            *spec.notes,
            *reported.notes,
            *stage.notes,
            *weakness(strength, "the MTE curve"),
            *self._notes(stage, support, score, len(inside)),
        ]
        return MTEResults(
            self, sampling, None, announce(notes), method, spec, stage, strength, estimator, reported, support
        )

    @property
    def _covariate_columns(self) -> frozenset[str]:
        return frozenset().union(*(self._vocabulary.inputs(term) for term in self._parsed.terms))

    def _prepare(self) -> None:
        super()._prepare()
        if all(
            self._vocabulary.inputs(term) <= self._covariate_columns and len(self._vocabulary.inputs(term)) == 1
            for term in self._instruments
        ):
            raise IdentificationError(
                f"{self._treatment.label} has no excluded instrument. After the bar, add a variable that moves the "
                "choice but has no effect of its own on the outcome."
            )

    def _choice(self, kind: str, sampling: Sampling) -> tuple[ChoiceStage, dict[str, Any]]:
        shared = [term for term in self._parsed.terms if "outcome_only" not in term.roles]
        for term in self._instruments:
            if term.smooth and self._vocabulary.options[term.smooth].sp:
                raise FormulaError(
                    f"{term.label} sets sp, but splines in the choice equation are unpenalized. Set k instead."
                )
        spec = self._vocabulary.spec(shared, self._instruments, unpenalized=REGRESSION_SPLINE)
        order = [term.label for term in self._parsed.all_terms]
        stage = fit_choice(spec, self._vocabulary, self._treated, kind, kind in ("klein-spady", "mixture"), order)
        test = stage.strength([i for i, term in enumerate(spec.terms) if term.source in self._instruments], sampling)
        if not test:
            raise IdentificationError(
                f"The instruments ({listing(term.label for term in self._instruments)}) are constant, or spanned "
                "by the covariates. Add a variable that moves the choice once the covariates are held fixed."
            )
        return stage, {self._treatment.label: test}

    def _covariates(self, method: str) -> DesignSpec:
        if method not in ("local", "normal"):
            return self._vocabulary.spec(self._parsed.terms)
        for term in self._parsed.terms:
            if term.smooth and self._vocabulary.options[term.smooth].sp:
                raise FormulaError(
                    f"{term.label} sets sp, but method={method!r} fits covariates unpenalized. Set k instead."
                )
        return self._vocabulary.spec(self._parsed.terms, unpenalized=REGRESSION_SPLINE)

    def _notes(self, stage: ChoiceStage, support: Support, score: Array, used: int) -> list[str]:
        notes = [
            f"Trimming left {len(score) - used:,} rows out of the outcome equations. Effects average over all rows."
        ] * (used < len(score))
        if stage.equation.kind == "linear" and (clipped := int(((score <= 0) | (score >= 1)).sum())):
            notes.append(
                Caution(
                    f"The linear model put {clipped:,} scores outside (0, 1), and they were clipped. Prefer a "
                    "probit, or trim."
                )
            )
        if support.cells:
            notes.append(
                Caution(
                    f"The instruments take only {support.cells} values. They identify the average effect on those they "
                    "move, and at most a polynomial MTE of lower degree than that; the rest of the curve comes "
                    "from the functional form and from additive covariates."
                )
            )
        return notes


def _check_options(method: str, approach: Any, choice: str, interactions: Any, bandwidth: Any, degree: Any) -> Any:
    """Refuse options that the method would ignore, and return the approach."""
    check_choice("method", method, METHODS)
    check_choice("choice", choice, NAMES)
    approach = approach if approach is not None else "liv" if method == "local" else "separate"
    check_choice("approach", approach, ("separate", "liv"))
    if not isinstance(interactions, bool | np.bool_):
        raise NonsepError(f"interactions must be True or False, not {interactions!r}.")
    if method == "normal" and (approach, choice) != ("separate", "probit"):
        raise NonsepError(
            "method='normal' is the likelihood of a probit and both arms. For other options use method='two-step'."
        )
    if bandwidth is not None:
        check_between("bandwidth", bandwidth, 0, np.inf)
        if method != "local":
            raise NonsepError(f"bandwidth applies to method='local', not {method!r}.")
    if degree is not None:
        check_integer("degree", degree, 1, 3 if method == "local" else 6)
        if method not in ("local", "polynomial"):
            raise NonsepError(f"degree applies to method='polynomial' and 'local', not {method!r}.")
    return approach


def _window(trim: Any, score: Array, treated: Array) -> tuple[float, float]:
    if trim is None or trim is False or (np.ndim(trim) == 0 and trim == 0):
        return 0.0, 1.0
    if trim is True or isinstance(trim, str):
        check_choice("trim (or give a number, or a pair)", "support" if trim is True else trim, ["support"])
        support = Support.of(score, treated, (0.0, 1.0), [])
        return support.low, support.high
    if np.ndim(trim) == 0:
        return check_between("trim", trim, 0, 0.5), 1 - trim
    if np.shape(trim) != (2,) or not 0 <= trim[0] < trim[1] <= 1:
        raise NonsepError(f"trim as a pair must be a range of scores within [0, 1], not {trim!r}.")
    return float(trim[0]), float(trim[1])


def _check_scores(score: Array, method: str, approach: str, degree: int) -> None:
    needed = {"local": 10, "polynomial": degree + 1}.get(method, 2) + (approach == "liv")
    if (found := few_values(score.round(10), needed - 1)) is not None:
        raise IdentificationError(
            f"The score takes only {len(found)} values, and method={method!r} with approach={approach!r} needs "
            f"{needed}. With two values, method='polynomial', degree=1, approach='separate' identifies a linear MTE."
        )


def _slots(spec: DesignSpec, interactions: bool) -> list[Slot]:
    slots = [Slot(0, 1, 1), Slot(0, 0, 1)]
    for index, term in enumerate(spec.terms[1:], 1):
        roles = term.source.roles
        slots.append(Slot(index, int("sector1" not in roles), int("sector0" not in roles)))
        if interactions and not roles - {"outcome_only"}:
            slots.append(Slot(index, 0, 1))
    return slots
