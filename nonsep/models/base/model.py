"""The base class of every model, which reads the formula, selects the sample, and reads the covariance options."""

from __future__ import annotations

import copy
import inspect
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.arguments import Checked, checked
from nonsep.data.columns import Column, is_constant
from nonsep.data.sample import Clustering, Sample, split_cluster_argument
from nonsep.data.subset import read_subset
from nonsep.errors import Caution, DataError, FormulaError, NonsepError, NonsepWarning, check_choice
from nonsep.formula.dask_sample import reason_to_collect, select_partitioned_sample
from nonsep.formula.expressions import Scope
from nonsep.formula.grammar import Formula, parse
from nonsep.formula.groups import group_rules
from nonsep.formula.sample import select_sample
from nonsep.formula.terms import LeaveOutCall, ParsedTerm
from nonsep.formula.tokens import Expr
from nonsep.formula.vocabulary import Vocabulary
from nonsep.formula.writing import write_formula
from nonsep.inference.sampling import GeneratedInstrument, Sampling
from nonsep.models.base.call import write_arguments
from nonsep.models.base.describe import DescribedGroup, describe_columns
from nonsep.models.base.endogenous_controls import endogenous_control_notes
from nonsep.models.base.leave_out import leave_out_instrument
from nonsep.models.base.remedies import Remedy
from nonsep.report.table import Table

# HC2 and HC3 are refused if fixed effects have more levels than this.
MAX_LEVELS_FOR_HAT_VALUES = 2000

M = TypeVar("M", bound="Model")


def _recording_options(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate a model's `fit`, so that its results remember the options that were given, which `repair` needs."""
    signature = inspect.signature(fit)

    @wraps(fit)
    def recording(*arguments: Any, **options: Any) -> Any:
        results = fit(*arguments, **options)
        if not hasattr(results, "_options"):
            return results
        by_position = dict(zip(list(signature.parameters)[1:], arguments[1:], strict=False))
        return replace(results, _options=by_position | options)

    return recording


class Model(Checked, ABC):
    """A formula bound to its estimation sample.

    A subclass must supply `_read_formula` and `fit`. It may override `_prepare`, `_first_stages` and `_binary_choice`,
    and the class attributes below. The constructor calls `_read_formula` before there is a sample, and `_prepare`
    afterwards. From then on `_parsed` is the formula, `_sample` has the rows, and `_vocabulary` turns terms into
    designs. Notes that hold of every fit are appended to `_notes`.
    """

    # The formula may wrap terms in these markers, such as "offset", as well as in fe().
    _allowed_roles: ClassVar[tuple[str, ...]] = ()
    # If this is true, the outcome is observed only where the binary choice is 1, and may be missing elsewhere.
    _hides_outcome: ClassVar[bool] = False
    # If this is false, the estimator needs whole columns, so a Dask frame is collected into memory.
    _stays_on_partitions: ClassVar[bool] = True
    # If this is true, every stage states its leverage, and `fit` takes its terms from `_vocabulary_under`.
    _has_hat_values: ClassVar[bool] = False
    # A model with a family sets the outcome's range before calling the constructor. Fixed-effect groups whose outcomes
    # are all at one end of it are dropped.
    _outcome_range: tuple[float, float] | None = None

    def __init_subclass__(cls) -> None:
        if "fit" in vars(cls):
            cls.fit = _recording_options(cls.fit)  # type: ignore[method-assign]
        super().__init_subclass__()

    @checked
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
    ) -> None:
        scope = Scope(data)
        given = {"subset": subset, "weights": weights, "cluster": cluster}
        self._arguments = write_arguments(
            data=data,
            **{name: value for name, value in given.items() if value is not None},
            **{name: value for name, value in (("missing", missing), ("singletons", singletons)) if value != "drop"},
        )
        mask = None if subset is None else read_subset(subset, scope.source)
        self._parsed = parsed = parse(formula, scope.shadowed)
        self._notes: list[str] = [
            Caution(f"{name}() in the formula is your own function. Rename it to get nonsep's {name}().", brief="")
            for name in sorted(scope.shadowed)
            if re.search(rf"\b{name}\s*\(", formula)
        ]
        scope.generated = {call.column.label for call in parsed.leave_outs}
        parsed.check_roles(type(self).__name__, *self._allowed_roles)
        needed = [parsed.outcome, *self._read_formula(parsed, scope)]
        self._check_singletons(singletons)
        rules = partial(group_rules, parsed, self._binary_choice, self._outcome_range, singletons == "keep", scope)
        hidden = (parsed.outcome, self._binary_choice) if self._hides_outcome and self._binary_choice else None
        check_choice("missing", missing, ("drop", "raise"))

        def choose_sample(scope: Scope) -> Sample:
            partitioned = self._partitioned_sample(scope, weights, cluster, missing) if scope.source.is_dask else None
            return partitioned or select_sample(scope, data, weights, cluster, missing, rules, hidden, mask)

        self._bind(parsed, Vocabulary(scope, needed, parsed, choose_sample), ())
        self.formula = formula
        if is_constant(self._previewed_y):
            raise DataError(f"The outcome {parsed.outcome.label} is constant, so there is nothing to explain.")
        endogenous = [self._binary_choice] if self._binary_choice else [x for x, _, _ in self._first_stages()]
        self._check_treatments_still_vary(endogenous)
        for call in parsed.leave_outs:
            self._add_leave_out_instrument(call)
        self._prepare()
        if not self._binary_choice:
            for regressor, controls, _ in self._first_stages():
                self._notes += endogenous_control_notes(self._vocabulary, regressor, controls)

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        *,
        subset: Any = None,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
    ) -> M:
        """Create the model, as calling the class does. This is the spelling that statsmodels uses.

        Parameters
        ----------
        formula, data, subset, weights, cluster, missing, singletons
            As for the class.

        Returns
        -------
        Model
            Of the class that it is called on.
        """
        return cls(
            formula, data, subset=subset, weights=weights, cluster=cluster, missing=missing, singletons=singletons
        )

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._outcome_name

    @property
    def exog_names(self) -> list[str]:
        """The labels of the fitted `params`."""
        if not self._exog_names:
            if (names := self._regressor_names()) is not None:
                return names
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NonsepWarning)
                return list(self.fit().params.index)
        return list(self._exog_names)

    @property
    def endog(self) -> Array:
        """The outcome in each row of the sample. It is NaN where a sample selection model does not observe it."""
        return np.array(self._y, dtype=float)

    @property
    def exog(self) -> Array:
        """The regressors of a `GAM` or `IV` without splines, with a column for each of `exog_names`."""
        regressors = self._regressors()
        if regressors is None:
            raise AttributeError(
                "Splines, control functions and choice equations are settled in fitting, so this model has no exog. "
                "Use fit().design_matrix()."
            )
        return regressors.to_numpy(copy=True)

    def _regressors(self) -> pd.DataFrame | None:
        """Return the columns that `params` will belong to, or None if it takes a fit to know them."""
        return None

    def _regressor_names(self) -> list[str] | None:
        """Return the labels that `params` will have, or None if it takes a fit to know them."""
        return None

    def describe(self, variables: Sequence[str] | None = None, *, labels: Mapping[Any, str] | None = None) -> Table:
        """Tabulate means and standard deviations in the sample; with a binary treatment, in each arm.

        Parameters
        ----------
        variables : list of str, optional
            Columns of the data. By default the outcome, and those that the terms use. Labels get a row for each level.
        labels : dict, optional
            New names for variables or rows, as in `summary_col`. `to_frame()` keeps the old ones.

        Returns
        -------
        Table
        """
        sample = self._sample
        if variables is None:
            used = self._vocabulary.inputs(*self._parsed.all_terms)
            if not self._binary_choice:
                used = used.union(*(self._vocabulary.variables[x].inputs for x, _, _ in self._first_stages()))
            columns = {self._outcome_name: Column(self.endog)}
            columns |= {name: column for name, column in sample.frame.columns.items() if name in used}
        else:
            columns = {str(name): sample.extra_column(str(name), str(name)) for name in np.atleast_1d(variables)}
        return describe_columns(columns, self._described_groups(), sample.weights, bool(sample.weight_scale), labels)

    def _described_groups(self) -> list[DescribedGroup]:
        """Return the groups of rows that `describe` puts side by side."""
        return [DescribedGroup("", "", np.ones(self._sample.n, dtype=bool))]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {' '.join(self.formula.split())}; {self._sample.n:,} rows>"

    @abstractmethod
    def fit(self, *arguments: Any, **options: Any) -> Any:
        """Estimate the model, and return its results.

        A subclass declares its options as keywords, among them `checks`, `cov_type`, `cov_kwds` and `use_t`. It passes
        the last three to `_sampling`, builds a `Fit` with the notes that come back, and returns
        ``MyResults._from_fit(self, fit, checks)``. The model must not change, since it may be fitted again.
        """

    @abstractmethod
    def _read_formula(self, formula: Formula, scope: Scope) -> Iterable[Expr]:
        """Raise a `FormulaError` if the formula does not suit the model, and return any extra variables it needs.

        Those are expressions other than the outcome and the terms, such as a treatment named after the bar. Rows in
        which they are missing are dropped. There is no sample yet, but `scope` tells which columns an expression uses.
        Whatever `_binary_choice` and `_first_stages` read must be set here.
        """

    def _prepare(self) -> None:  # noqa: B027
        """Check the sample's values, and build whatever does not depend on the options of `fit`."""

    @property
    def _binary_choice(self) -> Expr | None:
        """Return the model's binary treatment, or None if it has no choice equation.

        With one, fixed-effect groups in which everyone makes the same choice are dropped from the sample.
        """
        return None

    def _first_stages(self) -> list[tuple[Expr, Sequence[ParsedTerm], Sequence[ParsedTerm]]]:
        """Return (regressor, controls, instruments) for each endogenous regressor.

        A model with instruments must override this, or it cannot use ``loo()``, and its controls are not checked for
        being functions of an endogenous regressor.
        """
        return []

    def _check_singletons(self, singletons: str) -> None:
        """Raise an error unless `singletons` is "drop", or is "keep" in a linear model."""
        check_choice("singletons", singletons, ("drop", "keep"))
        is_nonlinear = self._outcome_range or any(term.smooth for term in self._parsed.terms)
        if singletons == "keep" and (is_nonlinear or self._binary_choice or self._parsed.leave_outs):
            raise NonsepError(
                "singletons='keep' is for linear fits by GAM or IV. A group of one says nothing, and would distort a "
                "spline, a control function, a family, a choice equation or loo(). Leave the option out."
            )

    def _bind(self, formula: Formula, vocabulary: Vocabulary, instruments: tuple[GeneratedInstrument, ...]) -> None:
        """Bind the model to a parsed formula, a vocabulary with its sample, and any ``loo()`` instruments."""
        self.formula = formula.text
        self._parsed = formula
        self._leave_out_instruments = instruments
        self._vocabulary = vocabulary
        self._sample = vocabulary.sample
        self._previewed_y = vocabulary.numbers(formula.outcome, "the outcome")
        self._outcome_name = formula.outcome.label
        self._exog_names: list[str] = []

    @property
    def _formula_code(self) -> str:
        """Return the formula on one line. It is written out if it had several, or came from another model."""
        is_as_written = self.formula != self._parsed.text and "\n" not in self.formula
        return self.formula if is_as_written else write_formula(self._parsed)

    def _with_remedy(self: M, remedy: Remedy) -> M:
        """Return the model with a remedy's change to its formula, on the same sample.

        The new formula is written out and read again, so that a user who types it gets this very model.
        """
        if not remedy.edit:
            return self
        formula = self._parsed.with_endogenous(regressor for regressor, _, _ in self._first_stages())
        text = write_formula(remedy.edit(formula))
        formula = parse(text)
        vocabulary = self._vocabulary.with_terms([*formula.all_terms, ParsedTerm((formula.outcome,))])
        model = copy.copy(self)
        model._notes = list(self._notes)
        model._bind(formula, vocabulary, self._leave_out_instruments)
        model.formula = text
        model._read_formula(formula, vocabulary.scope())
        model._prepare()
        return model

    def _with_leave_outs_remade(self: M) -> M:
        """Return the model with its ``loo()`` instruments computed again, since they are net of its covariates."""
        if not self._parsed.leave_outs:
            return self
        model = copy.copy(self)
        model._leave_out_instruments = ()
        for call in self._parsed.leave_outs:
            model._add_leave_out_instrument(call)
        model._prepare()
        return model

    def _partitioned_sample(self, scope: Scope, weights: Any, cluster: Any, missing: str) -> Sample | None:
        """Select the sample on a Dask frame's partitions, or return None if the frame must be collected.

        In that case the reason is left on the data source, for its warning.
        """
        reason = (
            reason_to_collect(scope, self._parsed, weights, cluster)
            if self._stays_on_partitions
            else type(self).__name__
        )
        if not reason and (sample := select_partitioned_sample(scope, weights, cluster, missing)):
            return sample
        scope.source.collected_for = reason
        return None

    @property
    def _y(self) -> Array:
        """Return the outcome in every row of the sample."""
        return self._vocabulary.variables[self._parsed.outcome].numbers(self._sample.frame, "the outcome")

    def _check_treatments_still_vary(self, treatments: Iterable[Expr]) -> None:
        """Raise an error if dropping the rows with a missing outcome left one of the `treatments` constant."""
        variables = self._vocabulary.variables
        missing = self._sample.missing
        for name in sorted(missing.keys() & {self._outcome_name, *variables[self._parsed.outcome].inputs}):
            for treatment in treatments:
                values = variables[treatment].values(self._sample.frame.preview)
                if (values == values[..., :1]).all():
                    raise DataError(
                        f"{name} is missing in {missing[name]:,} rows, and in those left {treatment.label} never "
                        "varies. For an outcome that is seen only where the choice is 1, use SampleSelection."
                    )

    def _add_leave_out_instrument(self, call: LeaveOutCall) -> None:
        """Compute the instrument that a ``loo()`` call stands for, and add it to the sample as a column."""
        stages = [
            (regressor, controls)
            for regressor, controls, instruments in self._first_stages()
            if any(term.leave_out == call for term in instruments)
        ]
        if len(stages) != 1:
            raise FormulaError(
                f"{call.column.label} predicts one regressor of MTE, ControlFunction or IV. For several, use "
                "IV with dummies and method='ujive'."
            )
        ((regressor, controls),) = stages
        fixed_effects = [term for term in self._parsed.fixed_effects if "outcome_only" not in term.roles]
        instrument = leave_out_instrument(self._vocabulary, call, regressor, controls, fixed_effects)
        self._vocabulary = self._vocabulary.with_column(call.column, instrument.values[0])
        self._sample = self._vocabulary.sample
        self._leave_out_instruments = (*self._leave_out_instruments, instrument)

    def _with_labels(self: M, outcome: str, names: list[str]) -> M:
        """Return this model with a fit's outcome name and coefficient labels, copying it if it already has others.

        statsmodels' tables read both from ``results.model``, and one model may have several fits.
        """
        is_compatible = outcome == self._outcome_name and self._exog_names in ([], names)
        model = self if is_compatible else copy.copy(self)
        model._outcome_name = outcome
        model._exog_names = names
        return model

    def _vocabulary_under(self, sampling: Sampling) -> Vocabulary:
        """Return the vocabulary for a covariance. Hat values need fixed effects as dummies, and not absorbed."""
        if not sampling.leverage_power:
            return self._vocabulary
        n_levels = sum(self._vocabulary.groupings[term.factors].size for term in self._parsed.fixed_effects)
        if n_levels > MAX_LEVELS_FOR_HAT_VALUES:
            raise NonsepError(
                f"cov_type={sampling.cov_type!r} needs a dummy for each of the {n_levels:,} levels of fe(); the limit "
                f"is {MAX_LEVELS_FOR_HAT_VALUES:,}. Use 'HC1', or cluster."
            )
        return self._vocabulary.with_dummies()

    def _sampling(
        self,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        use_t: bool | None,
        smoothing: str = "clusters",
        single_index: bool = False,
    ) -> tuple[Sampling, list[str]]:
        """Read the covariance options of `fit`, and return their `Sampling` with the notes that the fit should carry.

        `smoothing` says whether smoothing parameters are chosen with regard to the "clusters" or to "rows" alone.
        `single_index` says that the choice equation has a flexible link, which allows the key "overfitting" in
        `cov_kwds` and rules out the jackknife.
        """
        check_choice("smoothing", smoothing, ("clusters", "rows"))
        clustering = self._sample.clustering
        cov_kwds = cov_kwds or {}
        for key in cov_kwds:
            check_choice("key of cov_kwds", key, ["groups", "overfitting"] if single_index else ["groups"])
        if "groups" in cov_kwds:
            if cov_type not in (None, "cluster", "jackknife"):
                raise NonsepError(f"cov_kwds gives groups, which cov_type={cov_type!r} does not use. Use 'cluster'.")
            ways = split_cluster_argument(cov_kwds["groups"])
            clustering = Clustering.from_columns(ways, [self._sample.extra_column(way, "groups") for way in ways])
        if cov_type is None:
            cov_type = "cluster" if clustering else "robust"
        check_choice("cov_type", cov_type, ("robust", "nonrobust", "cluster", "HC0", "HC1", "HC2", "HC3", "jackknife"))
        if cov_type in ("HC2", "HC3") and (self._leave_out_instruments or not self._has_hat_values):
            subject = "A fit with loo()" if self._has_hat_values else type(self).__name__
            raise NonsepError(f"{subject} has no hat values for cov_type={cov_type!r}. Use 'HC1', or bootstrap().")
        is_clustered = cov_type in ("cluster", "jackknife")
        if is_clustered and not clustering:
            raise NonsepError(
                f"cov_type={cov_type!r} needs clusters. Pass cluster= to the model, or cov_kwds={{'groups': g}}."
            )
        if cov_type == "jackknife" and single_index:
            raise NonsepError("A flexible link is too rough for cov_type='jackknife'. Use bootstrap(), or a probit.")
        groupings = [self._vocabulary.groupings[term.factors] for term in self._parsed.fixed_effects]
        sampling = Sampling(
            cov_type={"HC1": "robust", "jackknife": "cluster"}.get(cov_type, cov_type),
            clustering=clustering if is_clustered else None,
            use_t=cov_type in ("nonrobust", "jackknife") if use_t is None else bool(use_t),
            sample=self._sample,
            smoothing=clustering if smoothing == "clusters" else None,
            overfitting=bool(cov_kwds.get("overfitting", True)),
            jackknife=cov_type == "jackknife",
            fixed_effects={grouping.key: grouping.codes(self._sample.frame) for grouping in groupings},
            instruments=self._leave_out_instruments,
        )
        return sampling, [*self._vocabulary.notes, *self._notes, *sampling.notes]
