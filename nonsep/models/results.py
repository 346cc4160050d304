"""What all results share: statsmodels' names, the bootstrap, and the way a quantity becomes `Estimates`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import Caution, IdentificationError, NonsepError, announce, check_choice, suggests_keywords
from nonsep.formula.restrictions import describe, read_restrictions
from nonsep.inference import bootstrap, hypothesis
from nonsep.inference.components import Components
from nonsep.inference.estimates import Contrasts, Estimates, Presentation
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.influence import Influence
from nonsep.inference.resampling import Job, PairsJob, Plan, Resampler
from nonsep.inference.sampling import Sampling
from nonsep.inference.uncertainty import PLAIN, ROBUST, Linearized, Resampled, both
from nonsep.report.compare import Column
from nonsep.report.table import Table
from nonsep.smoothing.linalg import independent_columns

R = TypeVar("R", bound="Results")
WILD_NOTE = (
    "The wild bootstrap holds the regressors, any first-stage residual and the smoothing parameters fixed. It "
    "leaves out their estimation, so with a first stage its standard errors are too small."
)


@dataclass(frozen=True, eq=False, repr=False)
class Results(ABC):
    """The attributes and methods of every fitted model.

    Attributes
    ----------
    notes : tuple of str
        What the summary says under its tables, warnings included.
    """

    _model: Any
    _sampling: Sampling
    _draws: bootstrap.Draws | None
    notes: tuple[str, ...]

    _kinds: ClassVar[tuple[str, ...]] = ("pairs",)

    # What each model supplies.

    @property
    @abstractmethod
    def _state(self) -> Any:
        """The part of the fit that each bootstrap draw also has."""

    @property
    @abstractmethod
    def _labels(self) -> Sequence[tuple[str, str]]:
        """The equation and term of each reported coefficient. A lone equation has no name."""

    @abstractmethod
    def _coefficient_values(self, state: Any) -> Array: ...

    @abstractmethod
    def _coefficient_influence(self) -> Linearized: ...

    @abstractmethod
    def _refit(self) -> Callable[[Array], Any]:
        """The estimator as a picklable function from row weights to a state."""

    @property
    @abstractmethod
    def _edf(self) -> float: ...

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Table:
        """The fit as a `Table`, with intervals of level 1 − `alpha`."""

    # statsmodels' names.

    @cached_property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model._labelled(self._index)

    @property
    def params(self) -> pd.Series:
        """The coefficients, less those of spline bases. With several equations they are labelled ``equation.term``."""
        return pd.Series(self._coefficient_values(self._state), self._index, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`, which include every earlier stage."""
        return self._coefficients.bse

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        return self._coefficients.pvalues

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `params`, in columns 0 and 1."""
        return self._coefficients.conf_int(alpha)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`."""
        return self._coefficients.cov_params()

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sampling.n

    @property
    def df_resid(self) -> float:
        """`nobs` less the effective number of parameters."""
        return self.nobs - self._edf

    @property
    def cov_type(self) -> str:
        """How standard errors are made: "robust", "HC0", "nonrobust", "cluster" or "bootstrap"."""
        return "bootstrap" if self._draws else self._sampling.cov_type

    @property
    def use_t(self) -> bool:
        """Whether `pvalues` and `conf_int` use Student's t rather than the normal distribution."""
        return self._sampling.use_t

    @property
    def failed_draws(self) -> int:
        """How many bootstrap draws failed and were left out."""
        return self._draws.failed if self._draws else 0

    def t_test(self, r_matrix: Any) -> Contrasts:
        """Test linear restrictions on `params` one at a time: text such as ``"a = 0, b = c"``, R, or (R, q)."""
        matrix, values = read_restrictions(r_matrix, list(self._index))
        index = pd.Index(describe(matrix, values, list(self._index)))
        shown = Presentation("Contrast", "Tests of linear restrictions", (self._error_note,))
        tested = self._coefficients._linear(lambda x: matrix @ x, index)
        return Contrasts(index, tested._values, tested._uncertainty, tested._df, shown, values)

    def wald_test(self, r_matrix: Any) -> HypothesisTest:
        """Test linear restrictions jointly. They are written as for `t_test`."""
        tested = self.t_test(r_matrix)
        cov, (matrix, values) = tested._uncertainty.cov(PLAIN), read_restrictions(r_matrix, list(self._index))
        rank = np.linalg.matrix_rank(matrix)
        if np.linalg.matrix_rank(np.c_[matrix, values / max(np.abs(values).max(), 1e-300)]) > rank:
            raise NonsepError("The restrictions contradict one another.")
        if independent_columns(cov).sum() < rank:
            raise IdentificationError(
                "These restrictions cannot be tested jointly: their covariance is singular. There are too few clusters "
                "or draws for so many, or one is on a coefficient that is fixed."
            )
        return hypothesis.wald_test(", ".join(tested.index), tested.effect - tested._null, cov, self._df[PLAIN])

    @suggests_keywords
    def bootstrap(
        self: R,
        reps: int = 999,
        *,
        kind: str = "pairs",
        seed: int | np.random.Generator | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> R:
        """New results whose every standard error, interval and band comes from bootstrap draws.

        Parameters
        ----------
        reps : int
            The number of draws. Failed ones are counted and left out; more than 10% is an error.
        kind : {"pairs", "wild"}
            "pairs" resamples rows, or clusters if there are any, and refits every stage, smoothing parameters
            included. "wild", for `GAM` and `ControlFunction`, redraws the signs of the residuals alone.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws for any `n_jobs`.
        n_jobs : int
            joblib workers, or -1 for all cores. Within ``joblib.parallel_config(backend="dask")`` the draws run
            on the Dask cluster.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
        """
        return self._resampled(bootstrap.make_plan(reps, kind, seed, self._kinds), n_jobs, progress)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._model.endog_names}, {self.nobs:,} rows; see .summary()>"

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    # Shared machinery.

    def _resampled(self: R, plan: Plan, n_jobs: int, progress: bool | None) -> R:
        resampler = Resampler(plan, self._sampling.weights, self._sampling.clusters)
        draws = bootstrap.run(self._job(resampler), resampler, n_jobs, progress)
        announce(draws.notes)
        return replace(self, _draws=draws)

    def _job(self, resampler: Resampler) -> Job:
        return PairsJob(self._refit(), resampler)

    @property
    def _index(self) -> pd.Index:
        return pd.Index([f"{equation}.{term}" if equation else term for equation, term in self._labels])

    @property
    def _df(self) -> tuple[float, float]:
        """Degrees of freedom of conventional and of default intervals. The latter always allow for few clusters."""
        clustered = self._sampling.clusters is not None
        df = self._sampling.groups - 1 if clustered else self.df_resid
        return df if self.use_t else np.inf, df if self.use_t or clustered else np.inf

    @property
    def _test_df(self) -> float:
        return self._sampling.groups - 1 if self._sampling.clusters is not None else self.df_resid

    @property
    def _includes(self) -> str:
        """The earlier stages that standard errors include, in words."""
        return ""

    @property
    def _error_note(self) -> str:
        if self._draws and self._draws.resampler.plan.kind == "wild":
            return f"Standard errors come from {self._draws.description}. {WILD_NOTE}"
        if self._draws:
            return f"Standard errors come from {self._draws.description}, which refit every stage."
        return f"Standard errors are {self._sampling.description}{self._includes and f' and include {self._includes}'}."

    @property
    def _footer(self) -> dict[str, Any]:
        clusters = None if self._sampling.clusters is None else self._sampling.groups
        return {"Observations": self.nobs, "Clusters": clusters}

    def _estimates(
        self,
        index: pd.Index,
        value: Callable[[Any, Array], Array],
        influence: Callable[[], Linearized],
        shown: Presentation,
        reweight: bool = False,
    ) -> Estimates:
        """A quantity, given as both versions of its value for a state and row weights, and as an influence."""
        values = value(self._state, self._sampling.weights)
        uncertainty = self._draws.evaluate(value, len(index), self._sampling, reweight) if self._draws else influence()
        notes = [*shown.notes, self._error_note]
        if isinstance(uncertainty, Resampled) and (lost := uncertainty.most_missing(values) - self.failed_draws) > 0:
            notes.append(
                Caution(
                    f"Some rows of '{shown.name}' were not identified in up to {lost:,} draws, as when a rare level "
                    "is not resampled. Their standard errors use the other draws."
                )
            )
        return Estimates(
            index, values, uncertainty, self._df, replace(shown, notes=announce(notes), footer=self._footer)
        )

    @cached_property
    def _coefficients(self) -> Estimates:
        """Coefficient tables are conventional, as in statsmodels: t is the estimate over its standard error."""
        estimates = self._estimates(
            self._index,
            lambda state, _: both(self._coefficient_values(state)),
            lambda: self._coefficient_influence().map(lambda loading: both(loading[PLAIN])),
            Presentation("Coefficients"),
        )
        return replace(estimates, _df=(self._df[PLAIN], self._df[PLAIN]))

    def _test_components(self, null: str, parts: Components, influence: Callable[[], Influence]) -> HypothesisTest:
        """Test some terms of the outcome equation, whose solution is each state's `outcome`."""
        tested = self._estimates(
            pd.RangeIndex(len(parts.ranks)),
            lambda state, _: state.outcome.apply(parts.matrix, check=False),
            lambda: influence().of(parts.matrix),
            Presentation(null),
        )
        return parts.test(null, tested._values[ROBUST], tested._uncertainty.cov(ROBUST), self._test_df)

    def _like_this(self, other: R) -> R:
        """Another fit on this sample, bootstrapped with the same draws if this one is."""
        return other._resampled(self._draws.resampler.plan, self._draws.n_jobs, None) if self._draws else other

    def _equation(self, name: str) -> Estimates:
        check_choice("equation", name, dict.fromkeys(equation for equation, _ in self._labels))
        rows = [i for i, (equation, _) in enumerate(self._labels) if equation == name]
        shown = replace(self._coefficients._shown, name=name, title=f"Equation: {name}")
        return self._coefficients._linear(
            lambda x: x[:, rows], pd.Index([self._labels[i][1] for i in rows]), _shown=shown
        )

    # Other packages' tables.

    def _comparison_column(self, alpha: float, bias_robust: bool) -> Column:
        footer = {**self._footer, "R²": getattr(self, "rsquared", None)}
        return replace(self._coefficients._comparison_column(alpha, bias_robust), footer=footer)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        frame = self._coefficients.summary_frame().set_axis(["b", "se", "p", "ci95l", "ci95u"], axis=1)
        return frame.assign(t=self.tvalues)

    @property
    def __maketables_depvar__(self) -> str:
        return self._model.endog_names

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self.cov_type, "clustervar": None}

    def __maketables_stat__(self, key: str) -> Any:
        names = {"N": "nobs", "r2": "rsquared", "adj_r2": "rsquared_adj", "ll": "llf", "se_type": "cov_type"}
        if key in ("first_stage_f", "n_clusters"):
            return self._footer.get("First-stage F" if key == "first_stage_f" else "Clusters")
        return getattr(self, names.get(key, key), None) if key in (*names, "aic", "bic", "df_resid") else None
