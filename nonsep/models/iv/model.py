"""The linear instrumental-variables model `IV`, and `linear_iv`, which fits one for comparison with another model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from nonsep.data.dataset import Dataset
from nonsep.errors import (
    FormulaError,
    IdentificationError,
    NonsepError,
    check_between,
    check_choice,
    listing,
)
from nonsep.formula.expressions import Scope
from nonsep.formula.grammar import Formula, ParsedStage
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.tokens import Expr
from nonsep.models.base.design_matrix import DesignColumns, parametric_columns
from nonsep.models.base.model import Model
from nonsep.models.base.results import Results
from nonsep.models.first_stage.endogenous import Endogenous, functional_form_notes
from nonsep.models.iv import diagnostics
from nonsep.models.iv.fit import METHOD_NAMES, fit_iv, in_reported_order
from nonsep.models.iv.results import IVResults
from nonsep.report.cells import format_to_precision

IVMethod = Literal["2sls", "liml", "fuller", "ujive"]


class IV(Model):
    """Linear instrumental variables, y = x′β + controls + ε.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ w + s(age) + fe(firm) | x ~ z"``. An endogenous regressor need not be repeated before the
        bar. Splines are unpenalized. The formula is evaluated as Python code.
    data, subset, weights, cluster, missing, singletons
        As for `GAM`.

    Examples
    --------
    >>> import nonsep as ns
    >>> data = ns.datasets.sorting(2000, seed=0).data
    >>> res = ns.IV("lny ~ s(age) + fe(region) | x ~ z", data).fit()
    >>> list(res.params.index), len(res.anderson_rubin().intervals)
    (['x'], 1)
    """

    _has_hat_values = True

    def fit(
        self,
        *,
        method: IVMethod = "2sls",
        fuller: float | None = None,
        checks: bool = True,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> IVResults:
        """Fit the model.

        Parameters
        ----------
        method : {"2sls", "liml", "fuller", "ujive"}
            Two-stage least squares, limited-information maximum likelihood, Fuller's modification of that, or the
            unbiased jackknife estimator, which is not biased by many instruments or many controls.
        fuller : float, optional
            The constant of ``method="fuller"``. The default is 1.
        checks, cov_type, cov_kwds, use_t
            As for `GAM.fit`.

        Returns
        -------
        IVResults
        """
        sampling, notes = self._sampling(cov_type, cov_kwds, use_t)
        constant = _fuller_constant(method, fuller)
        fit = fit_iv(
            self._vocabulary_under(sampling), self._parsed, self._endogenous, sampling, method, constant, notes
        )
        return IVResults._from_fit(self, fit, checks)

    @classmethod
    def _from_other_fit(
        cls, results: Results[Any], formula: Formula, endogenous: Sequence[Endogenous], method: str
    ) -> IVResults:
        """Fit the linear model with the sample, controls, instruments, covariance and draws of other `results`.

        The constructor is bypassed, since their model has read the data already.
        """
        fit = results._fit
        model = cls.__new__(cls)
        model._notes = []
        model._arguments = {name: value for name, value in results._model._arguments.items() if name != "family"}
        model._endogenous = _pool_instruments(endogenous)
        controls, instruments = model._endogenous[0].included, model._endogenous[0].excluded
        stage = ParsedStage(tuple(regressor.expr for regressor in endogenous), instruments)
        model._bind(replace(formula, terms=controls, stages=(stage,)), fit.vocabulary, fit.sampling.instruments)
        notes = [*fit.vocabulary.notes, *fit.sampling.notes]
        constant = _fuller_constant(method, None)
        iv_fit = fit_iv(fit.vocabulary, model._parsed, model._endogenous, fit.sampling, method, constant, notes)
        linear = IVResults._from_fit(model, iv_fit, checks=True)
        options = {name: value for name, value in results._options.items() if name in ("cov_type", "use_t")}
        if "groups" in (cov_kwds := results._options.get("cov_kwds") or {}):
            options["cov_kwds"] = {"groups": cov_kwds["groups"]}
        return replace(linear, _fit=fit.with_same_draws(linear._fit), _options={"method": method, **options})

    def _read_formula(self, formula: Formula, scope: Scope) -> Iterable[Expr]:
        """Sort the formula's terms into controls, instruments and endogenous regressors, and return the last."""
        if not formula.stages or not formula.intercept:
            raise FormulaError("IV needs an intercept, and instruments after a bar: 'y ~ w | x ~ z'.")
        if any(term.is_control for term in formula.terms):
            raise FormulaError("IV has no control function. Remove cf(), or use ControlFunction.")
        after_bar = [term for stage in formula.stages for term in stage.terms]
        endogenous = [expr for stage in formula.stages for expr in stage.endogenous]
        if not endogenous:
            endogenous = [_infer_endogenous(formula.terms, after_bar)]
        controls = tuple(
            term for term in formula.terms if term.smooth or len(term.factors) > 1 or term.factors[0] not in endogenous
        )
        excluded = _excluded_instruments(after_bar, controls)
        _require_exogenous((*controls, *excluded), endogenous, scope)
        names = listing(expr.label for expr in endogenous)
        if not excluded:
            raise IdentificationError(f"{names} has no excluded instrument: every term after the bar is a control.")
        self._endogenous = [Endogenous(expr, scope.bind(expr).inputs, (), controls, excluded) for expr in endogenous]
        self._notes += functional_form_notes(names, excluded, controls, scope)
        return endogenous

    def _first_stages(self) -> list[tuple[Expr, Sequence[ParsedTerm], Sequence[ParsedTerm]]]:
        """Return each endogenous regressor with its controls and its instruments, which are the same for all."""
        return [(regressor.expr, regressor.included, regressor.excluded) for regressor in self._endogenous]

    def _prepare(self) -> None:
        """Refuse a spline that sets a smoothing parameter, and an endogenous regressor that is not numeric."""
        for term in self._parsed.all_terms:
            if term.smooth and self._vocabulary.options[term.smooth].sp:
                raise FormulaError(f"{term.label} sets sp, but IV's splines are unpenalized. Set k instead.")
        for regressor in self._endogenous:
            self._vocabulary.numbers(regressor.expr, "an endogenous regressor")

    def _regressors(self) -> pd.DataFrame | None:
        """Return the controls and the endogenous regressors, or None if a control is a spline."""
        if (controls := self._parametric_controls()) is None:
            return None
        columns, data = controls
        variables = [self._vocabulary.variables[regressor.expr] for regressor in self._endogenous]
        endogenous = {x.label: x.numbers(self._sample.frame, "an endogenous regressor") for x in variables}
        return columns.frame(data).assign(**endogenous)[in_reported_order(columns.names, list(endogenous))]

    def _regressor_names(self) -> list[str] | None:
        """Return the labels that `params` will have, or None if a control is a spline."""
        if (controls := self._parametric_controls()) is None:
            return None
        return in_reported_order(controls[0].names, [regressor.expr.label for regressor in self._endogenous])

    def _parametric_controls(self) -> tuple[DesignColumns, Dataset] | None:
        """Return the controls' columns with their data, or None if one of them is a spline."""
        controls = self._endogenous[0].included
        if any(term.smooth for term in controls):
            return None
        return parametric_columns(self._vocabulary, self._vocabulary.spec(controls))


def linear_iv(results: Results[Any], formula: Formula, endogenous: Sequence[Endogenous], method: str) -> IVResults:
    """Fit linear IV on the sample of another model's `results`, for their method `linear_iv`.

    The outcome comes from `formula`, and the controls and instruments from the `endogenous` regressors.
    """
    if not endogenous or not endogenous[0].excluded:
        raise IdentificationError("This fit has no instruments after a bar, so it has no linear IV.")
    return IV._from_other_fit(results, formula, endogenous, method)


def describe_linear_iv(fit_linear: Callable[[], IVResults]) -> str:
    """Return the words that name 2SLS and give its estimate, which they leave out if it cannot be computed."""
    words = "2SLS with your own formula, from linear_iv()"
    try:
        (effects,) = diagnostics.headline(fit_linear()._fit)
    except NonsepError:
        return words
    estimates = zip(effects.index, effects.estimate, effects.std_err, strict=True)
    shown = (f"{format_to_precision(b, se, 3)} ({format_to_precision(se, se, 3)}) for {x}" for x, b, se in estimates)
    return f"{words}, which is {listing(shown)}"


def _fuller_constant(method: str, fuller: float | None) -> float:
    """Check the arguments `method` and `fuller`, and return Fuller's constant, which is zero for other methods."""
    check_choice("method", method, METHOD_NAMES)
    if fuller is None:
        return 1.0 if method == "fuller" else 0.0
    if method != "fuller":
        raise NonsepError(f"fuller= applies to method='fuller', not {method!r}.")
    return check_between("fuller", fuller, 0, np.inf)


def _pool_instruments(endogenous: Sequence[Endogenous]) -> list[Endogenous]:
    """Give every endogenous regressor the controls and the instruments of them all, as 2SLS requires."""
    included = _distinct_terms(term for regressor in endogenous for term in regressor.included)
    excluded = _distinct_terms(term for regressor in endogenous for term in regressor.excluded)
    return [replace(regressor, included=included, excluded=excluded) for regressor in endogenous]


def _distinct_terms(terms: Iterable[ParsedTerm]) -> tuple[ParsedTerm, ...]:
    """Return the terms without repeats, in the order of their first appearance."""
    return tuple({term.identity: term for term in terms}.values())


def _infer_endogenous(before_bar: Sequence[ParsedTerm], after_bar: Sequence[ParsedTerm]) -> Expr:
    """Return the one regressor that is not repeated after the bar, as x is in ``y ~ x + w | z + w``."""
    repeated = {term.identity for term in after_bar}
    absent = [term for term in before_bar if term.identity not in repeated]
    if len(absent) != 1 or absent[0].smooth or len(absent[0].factors) > 1:
        raise FormulaError("Cannot tell which regressor is endogenous. Name it after the bar, as in 'y ~ w | x ~ z'.")
    return absent[0].factors[0]


def _excluded_instruments(after_bar: Sequence[ParsedTerm], controls: Sequence[ParsedTerm]) -> tuple[ParsedTerm, ...]:
    """Return the terms after the bar that are not controls. A control ``s(w)`` makes ``w`` a control as well."""
    included = {term.identity for term in controls}
    included |= {ParsedTerm(term.regressors).identity for term in controls if term.smooth and len(term.regressors) == 1}
    return _distinct_terms(term for term in after_bar if term.identity not in included)


def _require_exogenous(terms: Sequence[ParsedTerm], endogenous: Sequence[Expr], scope: Scope) -> None:
    """Raise a `FormulaError` if a control or an instrument reads every column that an endogenous regressor reads."""
    for term in terms:
        inputs = frozenset[str]().union(*(scope.bind(expr).inputs for expr in term.regressors))
        for expr in endogenous:
            if scope.bind(expr).inputs <= inputs:
                raise FormulaError(
                    f"{term.label} depends on the endogenous {expr.label}, so it is neither a control nor an "
                    f"instrument. Name it between | and ~, inside I(), or use ControlFunction."
                )
