"""The base class of all results, with statsmodels' attributes and tests, the checks, and the bootstrap."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from nonsep.arguments import Checked
from nonsep.errors import NonsepError, check_choice, check_flag, listing, warn_of_cautions
from nonsep.inference.bootstrap import make_plan
from nonsep.inference.estimates import Contrasts, Estimates
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.quantity import IntervalKind, Quantity
from nonsep.inference.resampling import ResamplingPlan
from nonsep.models.base import contrasts
from nonsep.models.base.call import write_bootstrap
from nonsep.models.base.check_table import check_table
from nonsep.models.base.checks import Diagnostics, Verdict, run_checks
from nonsep.models.base.design_matrix import equation_columns
from nonsep.models.base.fit import Fit
from nonsep.models.base.fixed_effects import nested_dummy_notes, recover_fixed_effects
from nonsep.models.base.model import Model
from nonsep.models.base.removed import FitWithoutRows, StoredSummary, WithoutRows, refuse_without_rows
from nonsep.models.base.repair import repaired
from nonsep.models.base.repair_report import THIS_FIT, Repairs
from nonsep.models.base.repair_search import RepairHistory
from nonsep.models.base.term_tests import TermTests, coefficients_by_term, term_tests
from nonsep.report.column import ModelColumn, with_effects
from nonsep.report.table import Table

R = TypeVar("R", bound="Results[Any]")
F_co = TypeVar("F_co", bound=Fit[Any], covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Results(Checked, ABC, Generic[F_co]):
    """The attributes and methods of every fitted model.

    A subclass names the type of its fit, as in ``Results[MyFit]``, and must supply `summary`. It sets `_diagnostics` if
    the model has assumptions to test, and adds a method for each effect, which wraps a function of `_fit`. It is
    declared with ``@dataclass(frozen=True, eq=False, repr=False)``, and a model's `fit` creates it with `_from_fit`.
    """

    _diagnostics: ClassVar[Diagnostics] = Diagnostics()

    _model: Model
    _fit: F_co
    # The results of a first stage point here to those of the whole model, whose checks they share.
    _parent: Results[Any] | None = None
    # These are the options that were given to `fit`, and the verdicts of its checks unless it skipped them.
    _options: Mapping[str, Any] = field(default_factory=dict)
    _verdicts: tuple[Verdict, ...] | None = None
    # These are the table of the last call of `repair`, and the record of all the calls that led here.
    _repairs: Repairs | None = None
    _repair_history: RepairHistory = field(default_factory=RepairHistory)

    @abstractmethod
    def summary(self, alpha: float = 0.05, *, all_coefficients: bool = False) -> Table:
        """Return the fit as a `Table`, with intervals of level 1 − `alpha`.

        A subclass lays out its coefficients with `coefficient_sections`, which folds many controls unless
        `all_coefficients` is set. It passes them and any other sections to `assemble_summary`, which adds the facts and
        notes that every model has.
        """

    def check(self) -> Table:
        """Test the assumptions, and try each remedy to see how far it moves the headline effects.

        `fit` runs the same tests, and warns of each failure. A first stage has the checks of its whole model.

        Returns
        -------
        Table
            A row for each assumption. `to_frame()` has its `verdict`, `test`, `statistic`, `pvalue` and `remedy`;
            and the `effect` that the remedy moves most, `before`, `after`, and the `std_errs_moved`.
        """
        return self._parent.check() if self._parent else self._check_table

    def repair(self: R) -> R:
        """Refit with the remedies that work, in the order of the checks, until nothing changes.

        A remedy is kept if it moves a headline effect, and leaves the effects identified. It needs weaker evidence
        than a warning does, and REML always replaces GCV. Intervals afterwards do not allow for these choices.

        Returns
        -------
        Results
            New results of the same class, on the same sample, with any bootstrap run again. Their `repairs` says
            what changed and what could not be mended. A first stage gives that of the whole model's repair.
        """
        if isinstance(self._fit, FitWithoutRows):
            refuse_without_rows()
        if not (whole := self._whole_results()):
            return repaired(self)
        whole = whole.repair()
        part, code = self._counterpart_in(whole)
        part = replace(part, _repairs=whole.repairs._followed_by(code))
        return part if part._fit.draws else part._with_bootstrap_of(self)

    @property
    def repairs(self) -> Repairs:
        """What `repair` changed and why, as a `Table` that is empty if nothing was. Its `call` gives the same fit."""
        return Repairs() if self._repairs is None else self._repairs

    def fixed_effects(self) -> dict[str, pd.Series]:
        """Return the estimated effects of `fe()`.

        The first set holds the intercept, and each other set's first level is zero. Where the sets are not
        connected, only comparisons within a connected group mean anything.

        Returns
        -------
        dict of pandas.Series
            A value for each level, by the set's name; with several equations, by ``equation.name``.
        """
        return recover_fixed_effects(self._fit)

    @property
    def leniency(self) -> pd.Series:
        """The instrument that `loo()` made, for each row."""
        sample = self._fit.sample
        if len(sample.generated) != 1:
            raise AttributeError("Only a fit with one loo() has a leniency.")
        (name,) = sample.generated
        return pd.Series(sample.frame.columns[name].values, sample.index, name=name, copy=True)

    def __post_init__(self) -> None:
        """Refuse a fit that asks for a jackknife and has none, which would silently report the sandwich."""
        if self._fit.sampling.jackknife and not self._fit.draws and not self._parent:
            raise TypeError("These results lack their jackknife. Make them with _from_fit().")

    @classmethod
    def _from_fit(cls: type[R], model: Model, fit: Fit[Any], checks: bool) -> R:
        """Return a new fit's results, after running its checks, giving its warnings and making any jackknife."""
        if fit.sampling.leverage_power:  # Errors are otherwise found when first read, and a row may rule these out.
            fit.coefficient_influence()
        verdicts = run_checks(fit, cls._diagnostics) if check_flag("checks", checks) else None
        notes = [*fit.notes, *nested_dummy_notes(fit), *(note for verdict in verdicts or () for note in verdict.notes)]
        fit = fit.with_notes(warn_of_cautions(notes))
        if fit.sampling.jackknife:
            fit = fit.resampled(ResamplingPlan("jackknife", fit.sampling.independent_units, 0), n_jobs=1, progress=None)
        return cls(model, fit, _verdicts=verdicts)

    def _safest_report(self) -> str:
        """Return the end of the sentence "The safest thing to report is ...", for a fault that cannot be mended."""
        return THIS_FIT

    def _whole_results(self) -> Results[Any] | None:
        """Return the results of the whole model if these are of a part of it, such as a first stage, and else None."""
        return self._parent

    def _counterpart_in(self: R, whole: Any) -> tuple[R, str]:
        """Return the same part of other results of the whole model, by default the first stage, and its code."""
        return cast(R, whole.first_stage), ".first_stage"

    def _with_bootstrap_of(self: R, other: Results[Any]) -> R:
        """Return these results with draws on the same resamples as `other`, if that has been bootstrapped."""
        draws = other._fit.draws
        if not draws or draws.is_jackknife:
            return self
        return self._with_draws(other._fit.with_same_draws(self._fit))

    def _with_draws(self: R, fit: Fit[Any]) -> R:
        """Return these results with a bootstrapped copy of their fit, and with that added to the call in `repairs`."""
        assert fit.draws
        code = write_bootstrap(fit.draws.resampler.plan)
        return replace(self, _fit=fit, _repairs=None if self._repairs is None else self._repairs._followed_by(code))

    @cached_property
    def _check_table(self) -> Table:
        """Return the table of checks, cached because it refits the model for each remedy."""
        return check_table(run_checks(self._fit, self._diagnostics, thorough=True))

    @cached_property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._model._with_labels(self._fit.outcome_name, list(self._fit.index))

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes that the summary prints under its tables, warnings included."""
        return self._fit.notes

    @property
    def params(self) -> pd.Series:
        """The coefficients, less those of spline bases. With several equations they are labelled ``equation.term``."""
        fit = self._fit
        return pd.Series(fit.undo_centring(fit.coefficient_values(fit.parameters)), fit.index, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`, which include every earlier stage."""
        return self._coefficients.bse

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics, `params` divided by `bse`."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        return self._coefficients.pvalues

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            The lower and upper ends, in columns 0 and 1.
        """
        return self._coefficients.conf_int(alpha)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of `params`.

        Returns
        -------
        pandas.DataFrame
            With their labels on both axes.
        """
        return self._coefficients.cov_params()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.n

    @property
    def df_resid(self) -> float:
        """The residual degrees of freedom: `nobs` less the effective number of parameters."""
        return self._fit.df_resid

    @property
    def df_model(self) -> float:
        """The effective number of parameters, less one for a constant."""
        return self._fit.df_model

    @property
    def cov_type(self) -> str:
        """The kind of errors: "robust", "HC0", "HC2", "HC3", "nonrobust", "cluster", "jackknife" or "bootstrap"."""
        return self._fit.cov_type

    @property
    def use_t(self) -> bool:
        """True if `pvalues` and `conf_int` use Student's t rather than the normal distribution."""
        return self._fit.sampling.use_t

    @property
    def failed_draws(self) -> int:
        """The number of bootstrap draws that failed and were left out."""
        return self._fit.failed_draws

    def t_test(self, r_matrix: Any) -> Contrasts:
        """Test linear restrictions on `params`, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"a = 0, b = c"``, the matrix R of Rβ = 0, or the pair (R, q) of Rβ = q.

        Returns
        -------
        Estimates
            A row for each restriction, with statsmodels' `effect`, `sd`, `tvalue` and `pvalue` too.
        """
        return Contrasts(contrasts.separate_tests(self._fit, r_matrix))

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> HypothesisTest:
        """Test linear restrictions on `params` jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`.
        scalar : bool
            False gives `statistic` as a 1 × 1 array and `pvalue` as a 0-d one, as statsmodels does.

        Returns
        -------
        HypothesisTest
            Chi-squared, or F if `use_t`.
        """
        test = contrasts.joint_test(self._fit, r_matrix, self._fit.df.conventional)
        return test if scalar else contrasts.with_array_fields(test)

    def f_test(self, r_matrix: Any) -> HypothesisTest:
        """Test linear restrictions on `params` jointly, by the F distribution.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`.

        Returns
        -------
        HypothesisTest
            With statsmodels' `fvalue`, `df_num` and `df_denom`, which is one less than any number of clusters.
        """
        return contrasts.joint_test(self._fit, r_matrix, self._fit.test_df)

    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> TermTests:
        """Test, for each term, that all its coefficients in `params` are zero. Splines and `fe()` have none there.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one coefficient.
        scalar : bool
            Only True, since the table always holds numbers. It is here for programs written for statsmodels.

        Returns
        -------
        Table
            Chi-squared tests, or F tests if `use_t`. As in statsmodels, its `table` has the numbers.
        """
        if not scalar:
            raise NonsepError("wald_test_terms() gives numbers, and not arrays. Leave out scalar=False.")
        terms = {name: rows for name, rows in self._terms.items() if len(rows) > 1 or not skip_single}
        return term_tests(self._fit, terms)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients as a frame, with the column names of R's broom.

        Parameters
        ----------
        alpha : float
            The significance level: 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            `term`, `estimate`, `std.error`, `statistic`, `p.value`, `conf.low` and `conf.high`.
        """
        interval = self.conf_int(alpha)
        columns = {"estimate": self.params, "std.error": self.bse, "statistic": self.tvalues, "p.value": self.pvalues}
        frame = pd.DataFrame(columns | {"conf.low": interval[0], "conf.high": interval[1]})
        return frame.rename_axis("term").reset_index()

    def glance(self) -> pd.DataFrame:
        """Return the fit's statistics as one row, with the column names of R's broom.

        Returns
        -------
        pandas.DataFrame
            `df`, `df.residual` and `nobs`, after whichever of `r.squared`, `adj.r.squared`, `sigma`, `logLik`, `AIC`,
            `BIC` and `deviance` the results have.
        """
        return pd.DataFrame([self._glance])

    def design_matrix(self, data: Any = None, *, equation: str | None = None) -> pd.DataFrame:
        """Return an equation's regressors, with the columns of splines, control functions, offsets and `fe()`.

        A column that has a coefficient in `params` has its label, and one that was dropped as collinear is left out.
        A spline has all its basis functions, as ``s(x)[0]`` and so on, which together span the intercept.

        Parameters
        ----------
        data : DataFrame or dict of arrays, optional
            New rows, as for `predict`. By default the estimation sample.
        equation : str, optional
            Which equation, if there are several. `MTE` and `SampleSelection` default to "outcome", the regression
            behind `fittedvalues`.

        Returns
        -------
        pandas.DataFrame
            A row for each of the data's. One with a missing value stays in place, as NaN.
        """
        return self._design_matrix(data, equation)

    def remove_data(self) -> None:
        """Discard the rows, in place as statsmodels does, so that the results are small enough to keep or pickle.

        `params`, their errors and tests, `equation`, `tidy`, `glance`, the default `summary()` and `summary_col`
        still work. Effects, checks, predictions and first stages raise an error, so compute those first.

        Returns
        -------
        None
        """
        if isinstance(self._fit, FitWithoutRows):
            return
        model = WithoutRows(
            formula=self.model.formula, endog_names=self.model.endog_names, exog_names=self.model.exog_names
        )
        state = {
            "_fit": FitWithoutRows(self._fit),
            "_model": model,
            "_parent": None,
            "_repairs": self._repairs,
            "model": model,
            "summary": StoredSummary(self.summary()),
            "_terms": self._terms,
            "_glance": self._glance,
        }
        # The fit and the model may serve other results, so they are let go, and not changed.
        vars(self).clear()
        vars(self).update(state)

    def bootstrap(
        self: R,
        reps: int = 999,
        *,
        kind: str = "pairs",
        seed: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> R:
        """Take every standard error, interval and band from bootstrap draws.

        Parameters
        ----------
        reps : int
            The number of draws. Failed ones are counted and left out; more than 10% is an error.
        kind : {"pairs", "wild"}
            "pairs" resamples rows, or clusters if there are any, and refits every stage, smoothing parameters
            included. "wild", for `GAM` and `ControlFunction`, redraws the signs of the residuals alone.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws for any `n_jobs`.
        n_jobs : int, optional
            joblib workers, or -1 for all cores. By default one, or what ``joblib.parallel_config`` has set. Under
            its backend "dask", the draws run on the Dask cluster.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.

        Returns
        -------
        Results
            New results of the same class, with the same estimates.
        """
        plan = make_plan(reps, kind, seed, self._fit.bootstrap_kinds)
        return self._with_draws(self._fit.resampled(plan, n_jobs, progress))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._fit.outcome_name}, {self.nobs:,} rows; see .summary()>"

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields alone, so that a pickle leaves out whatever is cached and can be made again."""
        if isinstance(self._fit, FitWithoutRows):
            return vars(self)
        return {member.name: getattr(self, member.name) for member in fields(self)}

    @cached_property
    def _terms(self) -> dict[str, list[int]]:
        """Return the positions in `params` of each term's coefficients."""
        return coefficients_by_term(self._fit)

    @cached_property
    def _glance(self) -> dict[str, float]:
        """Return the numbers of `glance`, by column."""
        return self._fit_statistics() | {"df": self.df_model, "df.residual": self.df_resid, "nobs": self.nobs}

    def _fit_statistics(self) -> dict[str, float]:
        """Return whichever measures of fit the results have, under broom's names."""
        names = {"r.squared": "rsquared", "logLik": "llf", "AIC": "aic", "BIC": "bic"}
        return {column: getattr(self, name) for column, name in names.items() if hasattr(self, name)}

    def _design_matrix(self, data: Any, equation: str | None) -> pd.DataFrame:
        """Return an equation's regressors in the sample. Results that can read new rows override this."""
        if data is not None:
            raise NonsepError(f"{type(self).__name__} cannot read new rows. Call design_matrix() without data.")
        fit = self._fit
        name = self._chosen_equation(equation, [fitted.name for fitted in fit.fitted_equations])
        return equation_columns(fit, name).frame(fit.data).set_axis(fit.sample.index)

    @staticmethod
    def _chosen_equation(equation: str | None, names: list[str]) -> str:
        """Return the `equation` that the user named among a fit's `names`, or else the only one or the outcome's."""
        if equation is None and (len(names) == 1 or "outcome" in names):
            return names[0] if len(names) == 1 else "outcome"
        if equation is None:
            raise NonsepError(f"This fit has several equations. Give equation= one of {listing(map(repr, names))}.")
        if names == [""]:
            raise NonsepError(
                "These results have one equation, so leave out equation=. For a first stage, use its own."
            )
        check_choice("equation", equation, names)
        return equation

    @property
    def _coefficients(self) -> Estimates:
        """Return the coefficients as `Estimates`."""
        return Estimates(self._fit.coefficients)

    def _comparison_column(self, alpha: float, interval: str | None, bias_robust: bool | None) -> ModelColumn:
        """Return the column that `summary_col` prints for this fit: its coefficients, splines and footer."""
        fit = self._fit
        column = fit.coefficients.comparison_column(alpha, IntervalKind.read(interval, bias_robust))
        provenance = replace(fit.provenance, footer=fit.footer | fit.goodness_of_fit)
        return replace(column, provenance=provenance, smooths=fit.spline_edfs)

    def _headline_effects(self) -> tuple[list[Quantity], list[str]]:
        """Return any effects that lead the summary and are not coefficients, and notes on those that are left out."""
        return [], []

    def _column_with_effects(self, alpha: float, interval: str | None, bias_robust: bool | None) -> ModelColumn:
        """Return the column that `summary_col` prints for this fit, with its headline effects at the top."""
        quantities, notes = self._headline_effects()
        kind = IntervalKind.read(interval, bias_robust)
        effects = [quantity.comparison_column(alpha, kind, "The effects' errors") for quantity in quantities]
        return with_effects(self._comparison_column(alpha, interval, bias_robust), effects, notes)
