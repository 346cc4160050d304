"""A fitted additive model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import Caution, IdentificationError, NonsepError, announce, check_choice, listing
from nonsep.formula.frame import Frame
from nonsep.formula.grammar import parse
from nonsep.formula.spec import DesignSpec
from nonsep.inference.components import components
from nonsep.inference.estimates import Estimates, Presentation
from nonsep.inference.hypothesis import HypothesisTest, unless_unidentified
from nonsep.inference.influence import Influence
from nonsep.inference.resampling import Job, Resampler
from nonsep.inference.uncertainty import Linearized
from nonsep.models.gam import checks, effects, summary
from nonsep.models.gam.estimator import Regression, State
from nonsep.models.gam.queries import Query, read_query
from nonsep.models.gam.wild import WildJob
from nonsep.models.points import few_values, index_of, read_numbers, regressors
from nonsep.models.prediction import Predicting
from nonsep.models.redundancy import Reported, extrapolation_notes
from nonsep.report import plots
from nonsep.report.cells import FLAG
from nonsep.report.table import Table
from nonsep.smoothing.regression import Projection


@dataclass(frozen=True, eq=False, repr=False)
class GAMResults(Predicting):
    """What `GAM.fit` returns. It has the names that all results share."""

    _spec: DesignSpec
    _regression: Regression
    _frame: Frame  # the sample, with any first-stage residuals

    _kinds: ClassVar[tuple[str, ...]] = ("pairs", "wild")

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the whole fit."""
        return self._regression.fit.edf

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self._mean_square * self.nobs * (self._model._sample.weight_scale or 1.0)

    @property
    def scale(self) -> float:
        """The residual variance, ``ssr / df_resid``."""
        return self.ssr / self.df_resid

    @property
    def gcv(self) -> float:
        """The generalized cross-validation score, ``nobs * ssr / df_resid**2``."""
        return self.nobs * self.ssr / self.df_resid**2

    @property
    def rsquared(self) -> float:
        """The share of variance explained, about the mean if the terms span a constant."""
        y, weights = self._regression.y, self._sampling.weights
        centre = np.average(y, weights=weights) if self._has_constant else 0.0
        return float(1 - self._mean_square / np.average((y - centre) ** 2, weights=weights))

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for `edf`."""
        return 1 - (1 - self.rsquared) * (self.nobs - self._has_constant) / self.df_resid

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood of this equation."""
        spread = np.log(2 * np.pi * max(self._mean_square, 1e-300)) + 1
        return float(np.log(self._sampling.weights).sum() - self.nobs * spread) / 2

    @property
    def aic(self) -> float:
        """``-2 * llf + 2 * edf``."""
        return -2 * self.llf + 2 * self.edf

    @property
    def bic(self) -> float:
        """``-2 * llf + log(nobs) * edf``."""
        return -2 * self.llf + float(np.log(self.nobs)) * self.edf

    @property
    def smooth_terms(self) -> pd.DataFrame:
        """A row for each spline: its size `k`, `edf`, smoothing parameter `sp`, and the test that it is zero."""
        fit, rows = self._regression.fit, {}
        sp = dict(zip(np.unique(fit.wiggly.owner), np.exp(fit.rho[0]), strict=True))
        for name, index in self._splines.items():
            test = self._smooth_tests[name]
            outcome = [test.statistic, test.df, test.pvalue] if test else [np.nan] * 3
            size = fit.sizes.get(index, self._spec.terms[index].size)
            rows[name] = [size, fit.term_edf(index), sp.get(index, 0.0), *outcome]
        return pd.DataFrame.from_dict(rows, "index", columns=["k", "edf", "sp", "statistic", "df", "pvalue"])

    def smooth(self, term: str, at: Any = None) -> Estimates:
        """One smooth term as a curve. For ``s(x, by=w)`` and ``cf(v):x`` it is the coefficient on `w` or `x`.

        Parameters
        ----------
        term : str
            Its name in the summary, such as ``"s(age)"`` or ``"cf(v):x"``.
        at : array_like, optional
            Values of its variable. By default the observed ones if they are few, or else a grid.
        """
        index = self._find_smooth(term)
        spec, x = self._spec.terms[index], self._spec.terms[index].basis.x(self._frame)
        if at is None and (at := few_values(x)) is None:
            at = np.linspace(np.quantile(x, 0.005), np.quantile(x, 0.995), 50)
        points = read_numbers(at, "at")
        functional = np.zeros((len(points), self._regression.design.width))
        functional[:, self._regression.design.slices[index]] = spec.basis.functions(points).T
        outside = (points < spec.basis.low) | (points > spec.basis.high)
        note = f"{FLAG} Extrapolated beyond the data, which run from {spec.basis.low:.4g} to {spec.basis.high:.4g}."
        return self._estimates(
            pd.Index(points, name=spec.basis.variable.label),
            lambda state, _: state.outcome.apply(functional, check=False),
            lambda: self._influence.of(functional),
            Presentation(spec.name, notes=(Caution(note),) * bool(outside.any()), flagged=outside, data=x),
        )

    def asf(self, at: Any = None, *, of: str | None = None) -> Estimates:
        """The average structural function: the intercept, plus g(x), plus the mean of the other terms.

        `at` and `of` are as for `ate`.
        """
        query = read_query(self._spec, self._frame, self._default_regressor, at, None, of)
        return self._effect("ASF", f"Average structural function of {self._model.endog_names}", query, control=False)

    def ate(self, at: Any = None, *, step: Any = 1, of: str | None = None, derivative: bool = False) -> Estimates:
        """The average treatment effect g(x + step) − g(x), averaged over any covariates that x is interacted with.

        Parameters
        ----------
        at : array_like, frame or dict, optional
            Values of the regressor: by default the observed ones if they are few, or else a grid, such that
            x + step stays within the data. A frame sets several regressors.
        step : float or dict
            The change in the regressor, in the units of its column. A dict gives a direction in several.
        of : str, optional
            The column that changes. By default the endogenous regressor, or else the first smooth's variable.
        derivative : bool
            The derivative along `step`, in place of the difference.
        """
        query = self._query(at, step, of, derivative)
        return self._effect("ATE", f"Average treatment effect of raising {query.change}", query, control=False)

    def test_smooth(self, term: str) -> HypothesisTest:
        """Test that a smooth term is zero, as the summary does."""
        index = self._find_smooth(term)
        return self._test_terms(f"{self._spec.terms[index].name} is zero", [index])

    def check_basis(self) -> pd.DataFrame:
        """For each spline, test whether twice the knots would fit better. The summary runs this too.

        Returns a frame with `k`, `edf`, `pvalue` and `too_small`, which is true where the p-value is below 1%
        divided by the number of splines.
        """
        frame = self.smooth_terms[["k", "edf"]].assign(pvalue=list(self._basis_pvalues.values()))
        return frame.assign(too_small=frame["pvalue"] < 0.01 / max(len(frame), 1))

    def summary(self, alpha: float = 0.05) -> Table:
        """The fit as a `Table`: coefficients, smooth terms and notes, with intervals of level 1 − `alpha`."""
        return summary.summarize(self, "GAM Regression Results", alpha)

    def plot(self, *, alpha: float = 0.05, uniform: bool = False) -> Any:
        """Draw each smooth term in a panel of its own, or the coefficients if there is none. Returns the figure."""
        curves = [self.smooth(term.name) for term in self._spec.terms if term.smooth] or [self._coefficients]
        figure, axes = plots.panels(len(curves))
        for curve, ax in zip(curves, axes, strict=True):
            curve.plot(ax, alpha=alpha, uniform=uniform)
        return figure

    @cached_property
    def _mean_square(self) -> float:
        return float(np.average(self._regression.residuals**2, weights=self._sampling.weights))

    @cached_property
    def _has_constant(self) -> bool:
        """An intercept, or terms that add up to one."""
        design = self._regression.design
        return (
            design.has_intercept
            or np.abs(Projection(design, self._sampling.weights).residuals(np.ones(design.n))).max() < 1e-6
        )

    @cached_property
    def _influence(self) -> Influence:
        return self._regression.influence(self._sampling)

    @cached_property
    def _reported(self) -> Reported:
        return Reported.of(self._spec, self._regression.design, self._regression.fit)

    @cached_property
    def _state(self) -> State:
        return self._regression.state

    @property
    def _labels(self) -> Sequence[tuple[str, str]]:
        return [("", label) for label in self._reported.labels]

    def _coefficient_values(self, state: State) -> Array:
        return self._reported.values(state.outcome.coef[0], state.outcome.null)

    def _coefficient_influence(self) -> Linearized:
        return self._influence.of_rows(self._reported.positions)

    def _refit(self) -> Callable[[Array], State]:
        return self._regression.stored().refit

    def _job(self, resampler: Resampler) -> Job:
        return WildJob(self._regression, resampler) if resampler.plan.kind == "wild" else super()._job(resampler)

    @property
    def _edf(self) -> float:
        return self.edf

    @property
    def _fitted(self) -> Array:
        return self._regression.y - self._regression.residuals

    @property
    def _inputs(self) -> Iterable[str]:
        return self._spec.inputs

    def _predict(self, frame: Frame) -> Array:
        design = self._spec.design(frame)
        announce(extrapolation_notes(self._spec, frame, design, self._regression.fit.solution))
        return design.predict(self._regression.fit.coef)

    @property
    def _splines(self) -> dict[str, int]:
        return {term.name: index for index, term in enumerate(self._spec.terms) if term.is_spline}

    def _find_smooth(self, term: str) -> int:
        names = {spec.name: index for index, spec in enumerate(self._spec.terms) if spec.smooth}
        if not names:
            raise NonsepError("The formula has no smooth term.")
        if term not in names:
            try:
                written = parse(f"_ ~ {term}").terms[0].identity
            except (NonsepError, IndexError):
                written = None
            matches = [name for name, i in names.items() if self._spec.terms[i].source.identity == written]
            if len(matches) == 1:
                return names[matches[0]]
            check_choice("smooth term", term, matches or names)
        return names[term]

    def _default_regressor(self) -> str:
        """The variable that multiplies a control function, or else the first smooth's, or else the only one."""
        terms = self._spec.terms
        numeric = [name for name in regressors(self._spec, self._frame) if self._frame.columns[name].is_numeric]
        controls = [term for term in self._model._parsed.terms if term.is_control]  # the same for every nested fit
        interacted = {name for term in controls for name in self._model._vocabulary.inputs(term)}
        smooth = [t.basis.inputs for t in terms if t.smooth and not t.source.is_control]
        for candidates in (interacted & set(numeric), *smooth[:1], numeric):
            if len(candidates) == 1:
                return next(iter(candidates))
        raise NonsepError(f"Say which regressor changes, with of=. The numeric ones are {listing(numeric)}.")

    def _query(self, at: Any, step: Any, of: str | None, derivative: bool) -> Query:
        if step is None:
            raise NonsepError("step must be a number. For the slope at a point, pass derivative=True.")
        return read_query(self._spec, self._frame, self._default_regressor, at, step, of, derivative)

    def _effect(
        self, name: str, title: str, query: Query, control: bool | None, over: effects.Given | None = None
    ) -> Estimates:
        """An effect of the terms that are control functions, or those that are not, or (None) all of them."""
        wanted = [
            index
            for index, term in enumerate(self._spec.terms)
            if control in (None, term.source.is_control) and (not query.direction or term.inputs & set(query.direction))
        ]
        over = over or effects.overall(self.nobs, query.points.n)
        effect = effects.at_points(self._spec, self._regression, self._frame, query.signed, wanted, over)
        along = self._frame.columns[list(query.points.columns)[-1]]
        shown = Presentation(
            name, title, query.notes, flagged=query.outside, data=along.values if along.is_numeric else None
        )
        return self._reported_effect(effect, index_of(query.points), shown)

    def _reported_effect(self, effect: effects.Effect, index: pd.Index, shown: Presentation) -> Estimates:
        if (lost := np.isnan(effect.value(self._state, self._sampling.weights)[0])).any():
            raise IdentificationError(
                f"The {shown.name} is not identified at {listing(index[lost])}: the regressor is collinear with other "
                "terms, or the data have no rows of that kind. See the summary's notes for the dropped columns."
            )
        return self._estimates(
            index, effect.value, lambda: effect.influence(self._influence), shown, effect.is_averaged
        )

    def _test_terms(self, null: str, terms: Sequence[int], skip: int = 0) -> HypothesisTest:
        parts = components(self._regression.design, self._regression.fit, terms, skip)
        return self._test_components(null, parts, lambda: self._influence)

    @cached_property
    def _smooth_tests(self) -> dict[str, HypothesisTest | None]:
        return {name: unless_unidentified(self.test_smooth, name) for name in self._splines}

    @cached_property
    def _basis_pvalues(self) -> dict[str, float]:
        regression, pvalues = self._regression, {}
        for name, index in self._splines.items():
            finer = checks.finer_term(self._spec.terms[index], regression.design.terms[index], self._frame)
            test = None
            if finer and self.nobs > 2 * (regression.design.width + finer.width):
                # The larger fit can pass through a lone observation, so its own residuals would be too small.
                larger = regression.extended(finer, self._sampling.weights, unpenalized=True).with_residuals(
                    regression.residuals
                )
                test = unless_unidentified(checks.test_last_term, larger, self._sampling, name, self._test_df, False)
            pvalues[name] = test.pvalue if test else np.nan
        return pvalues
