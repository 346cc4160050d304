"""`Estimates`: labelled numbers with their joint uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.arguments import checked
from nonsep.errors import NonsepError, check_flag
from nonsep.inference import algebra, labels, linear_tests
from nonsep.inference.hypothesis import HypothesisTest
from nonsep.inference.plotting import FineCurve, plot_quantity
from nonsep.inference.quantity import Interval, IntervalKind, Quantity
from nonsep.report.column import ModelColumn
from nonsep.report.table import Printable, Table, TableContents
from nonsep.report.wording import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Printable):
    """Labelled estimates with their joint uncertainty. Every effect, curve and equation is one.

    Results objects make these; they are not built by hand. ``e["ATE"]`` and ``e[["ATE", "TT"]]`` select rows by
    label, and iteration and ``in`` go over the labels. ``+ - * /`` work with a number, with `Estimates` that have the
    same labels, and with a single row. Each gives `Estimates` with the joint covariance, by the delta method.

    Examples
    --------
    >>> import nonsep as ns
    >>> data = ns.datasets.sorting(2000, seed=0).data
    >>> ate = ns.ControlFunction("lny ~ s(x) + cf(v) | z", data).fit().ate(at=[8, 10, 12])
    >>> list(ate.summary_frame().columns)
    ['estimate', 'std_err', 'pvalue', 'ci_lower', 'ci_upper']
    """

    _quantity: Quantity
    _fine_curve: FineCurve | None = None

    # These make NumPy and pandas leave arithmetic to the methods here.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __post_init__(self) -> None:
        """Find the standard errors now, so that any failure is raised by the user's call, and the fit is let go."""
        self._quantity.errors()
        if self._quantity.presentation.beside:
            self._quantity.presentation.beside.errors()

    def __getstate__(self) -> dict[str, Any]:
        """Leave the fit out of a pickle, whose curve is then drawn at its own points."""
        return {"_quantity": self._quantity, "_fine_curve": None}

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.index)

    def __reversed__(self) -> Iterator[Any]:
        return iter(self.index[::-1])

    def __contains__(self, key: Any) -> bool:
        return bool(len(labels.find_rows(self.index, key)[0]))

    def __getitem__(self, key: Any) -> Estimates:
        return type(self)(labels.select(self._quantity, key))

    def __neg__(self) -> Estimates:
        return -1 * self

    def __add__(self, other: Estimates | float) -> Estimates:
        return self._operate(algebra.ADD, other)

    def __radd__(self, other: float) -> Estimates:
        return self._operate_reversed(algebra.ADD, other)

    def __sub__(self, other: Estimates | float) -> Estimates:
        return self._operate(algebra.SUBTRACT, other)

    def __rsub__(self, other: float) -> Estimates:
        return self._operate_reversed(algebra.SUBTRACT, other)

    def __mul__(self, other: Estimates | float) -> Estimates:
        return self._operate(algebra.MULTIPLY, other)

    def __rmul__(self, other: float) -> Estimates:
        return self._operate_reversed(algebra.MULTIPLY, other)

    def __truediv__(self, other: Estimates | float) -> Estimates:
        return self._operate(algebra.DIVIDE, other)

    def __rtruediv__(self, other: float) -> Estimates:
        return self._operate_reversed(algebra.DIVIDE, other)

    @property
    def index(self) -> pd.Index:
        """The labels, or the points of a curve."""
        return self._quantity.index

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._quantity.estimate, self.index, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates, which allow for smoothing bias and for the choice of smoothing."""
        return pd.Series(self._quantity.std_err, self.index)

    @property
    def pvalues(self) -> pd.Series:
        """The default p-values of `summary_frame`."""
        return self.summary_frame()["pvalue"].rename(None)

    @property
    def details(self) -> pd.DataFrame:
        """A frame of each row's `extrapolated` flag and, for treatment parameters, its weight `outside_support`."""
        details = self._quantity.presentation.details
        details = pd.DataFrame(index=self.index) if details is None else details
        return details.assign(extrapolated=self._quantity.is_extrapolated)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the default confidence intervals of `summary_frame`.

        Parameters
        ----------
        alpha : float
            The significance level, so 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            The lower and upper ends, in columns 0 and 1.
        """
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates, whose diagonal is the square of `bse`.

        Returns
        -------
        pandas.DataFrame
            With `index` on both axes.
        """
        return pd.DataFrame(self._quantity.cov, self.index, self.index)

    def rename(self, mapping: Mapping[Any, Any]) -> Estimates:
        """Return the same estimates with other labels.

        Parameters
        ----------
        mapping : dict
            The new label for each old one that changes.

        Returns
        -------
        Estimates
        """
        return type(self)(labels.rename(self._quantity, mapping))

    def t_test(self, r_matrix: Any = None) -> Contrasts:
        """Test linear restrictions on the estimates, one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple, optional
            Text such as ``"ATE = TT, TUT = 0"``, the matrix R of Rθ = 0, or the pair (R, q) of Rθ = q. In text, the
            point 8 of x is ``x[8]``, and the parts of a label are joined by dots, as in ``south.ATE``. By default,
            that each row is zero.

        Returns
        -------
        Estimates
            A row for each restriction, with statsmodels' `effect`, `sd`, `tvalue` and `pvalue` too.
        """
        return Contrasts(linear_tests.separate_tests(self._quantity, r_matrix))

    def wald_test(self, r_matrix: Any = None) -> HypothesisTest:
        """Test linear restrictions on the estimates jointly. Any that the others imply count once.

        Parameters
        ----------
        r_matrix : str, array_like or tuple, optional
            As for `t_test`. By default, that all rows are zero.

        Returns
        -------
        HypothesisTest
            Chi-squared, or F where the intervals use Student's t, as with clusters.
        """
        return linear_tests.joint_test(self._quantity, r_matrix)

    def summary_frame(
        self,
        alpha: float = 0.05,
        *,
        uniform: bool = False,
        interval: Interval | None = None,
        bias_robust: bool | None = None,
    ) -> pd.DataFrame:
        """Return the estimates with their standard errors, p-values and intervals.

        Parameters
        ----------
        alpha : float
            The significance level, so 0.05 gives 95% intervals.
        uniform : bool
            Whether the intervals and p-values should hold at all points at once.
        interval : {"posterior", "undersmoothed", "conventional"}
            Each is the estimate ± a critical value × `std_err`. With "posterior", the default, `std_err` allows
            for smoothing bias and for the choice of smoothing. "undersmoothed" gives a less smoothed estimate,
            with its own error. "conventional" ignores smoothing bias.
        bias_robust : bool, optional
            The frames of version 0.1. True puts the undersmoothed p-value and interval beside the conventional
            estimate and error, and False is "conventional".

        Returns
        -------
        pandas.DataFrame
            The columns `estimate`, `std_err`, `pvalue`, `ci_lower` and `ci_upper`.
        """
        return self._quantity.frame(alpha, uniform, IntervalKind.read(interval, bias_robust))

    def summary(
        self,
        alpha: float = 0.05,
        *,
        uniform: bool = False,
        interval: Interval | None = None,
        bias_robust: bool | None = None,
    ) -> Table:
        """Return the numbers of `summary_frame` as a formatted table, with its notes.

        Parameters
        ----------
        alpha, uniform, interval, bias_robust
            As for `summary_frame`.

        Returns
        -------
        Table
        """
        quantity, kind = self._quantity, IntervalKind.read(interval, bias_robust)
        frame = quantity.frame(alpha, uniform, kind)
        title = quantity.presentation.title or quantity.presentation.name
        section, provenance = quantity.section(frame, alpha, kind), quantity.presentation.provenance
        if set(self.index) <= {term for _, term in provenance.coefficients}:
            section = Wording(levels=provenance.levels).section(section)
        return Table(title, [section], frame, quantity.notes(alpha, uniform, kind))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        uniform: bool = False,
        interval: Interval | None = None,
        bias_robust: bool | None = None,
        label: str | None = None,
        band: bool = True,
        **line_options: Any,
    ) -> Axes:
        """Draw a curve with its band and where the data lie, or labelled estimates with their intervals.

        A curve whose points were left to the default is drawn on a finer grid over the same range. Estimates on a
        grid in two variables are drawn as contours, shaded where the interval holds zero. Further estimates on the same
        axes get another dash or marker, and a legend.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        alpha, uniform, interval, bias_robust
            As for `summary_frame`.
        label : str, optional
            The name in the legend, or the title of a surface.
        band : bool
            False leaves out the band, the intervals or the shading.
        **line_options
            Properties of a matplotlib line, such as `color`, `linestyle`, `linewidth` and `marker`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        kind = IntervalKind.read(interval, bias_robust)
        if uniform and not band:
            raise NonsepError(
                "uniform=True sets the kind of band, and band=False leaves it out. Give one or the other."
            )
        finer = self._fine_curve.on_fine_grid() if self._fine_curve else None
        return plot_quantity(finer or self._quantity, ax, alpha, uniform, kind, label, band, line_options)

    def _operate(self, operation: algebra.Operation, other: Estimates | float) -> Estimates:
        """Return the result of an operation that has these estimates on its left."""
        if isinstance(other, Estimates):
            return Estimates._derived(partial(algebra.with_estimates, operation), self, other)
        return Estimates._derived(lambda quantity: algebra.with_number(operation, quantity, other), self)

    def _operate_reversed(self, operation: algebra.Operation, number: float) -> Estimates:
        """Return the result of an operation that has a number on its left, and these estimates on its right."""
        return Estimates._derived(
            lambda quantity: algebra.with_number(operation, quantity, number, is_number_first=True), self
        )

    @classmethod
    def _derived(cls, function: Callable[..., Quantity], *operands: Estimates) -> Estimates:
        """Return a function of some estimates. It can be drawn finely if each of them that has several rows can."""
        quantity = function(*(operand._quantity for operand in operands))
        curves = [operand._fine_curve for operand in operands if len(operand) > 1]
        if not curves or curves[0] is None or None in curves:
            return cls(quantity)

        def evaluate(points: Array) -> Quantity:
            return function(*(e._fine_curve.evaluate(points) if e._fine_curve else e._quantity for e in operands))

        return cls(quantity, curves[0]._replace(evaluate=evaluate))

    def _contents(self) -> TableContents:
        """Return the title, sections and notes of the default summary, for printing and export."""
        return self.summary()._contents()

    def _comparison_column(self, alpha: float, interval: str | None, bias_robust: bool | None) -> ModelColumn:
        """Return these estimates as one column of `summary_col`."""
        column = self._quantity.comparison_column(alpha, IntervalKind.read(interval, bias_robust))
        return replace(column, title=self._quantity.presentation.title or self._quantity.presentation.name)


def curve_estimates(evaluate: Callable[[Any], Quantity], at: Any, *, follows_data: bool = True) -> Estimates:
    """Return a curve at the points `at`. If those are left to the default, its plot uses a finer grid.

    `evaluate` gives the curve at any points, or at its default ones for None. If it `follows_data`, that grid is
    densest where the variable's values lie, and keeps to them if they are few.
    """
    quantity = evaluate(at)
    kinds = [quantity.index.get_level_values(level).dtype.kind for level in range(quantity.index.nlevels)]
    is_curve = kinds[-1] in "iuf" and not any(kind in "iuf" for kind in kinds[:-1]) and len(quantity.index) > 1
    sample = quantity.presentation.data if follows_data else None
    if at is not None or not is_curve or (follows_data and sample is None):
        return Estimates(quantity)
    return Estimates(quantity, FineCurve(evaluate, quantity.index.get_level_values(-1).to_numpy(float), sample))


class Contrasts(Estimates):
    """The result of `t_test`: `Estimates` that also answer to the names of statsmodels' contrast results."""

    @property
    def effect(self) -> Array:
        """The left side of each restriction."""
        return self._quantity.estimate.copy()

    @property
    def sd(self) -> Array:
        """The standard error of the left side of each restriction."""
        return self._quantity.std_err

    @property
    def tvalue(self) -> Array:
        """The t statistic of each restriction, or a number if there is one."""
        return np.squeeze((self.effect - self._quantity.null) / np.where(self.sd > 0, self.sd, np.nan))[()]

    statistic = tvalue

    @property
    def pvalue(self) -> Array:
        """The p-value of each restriction, or a number if there is one."""
        return np.squeeze(self.pvalues.to_numpy())[()]


def difference(a: Estimates, b: Estimates, *, independent: bool = False) -> Estimates:
    """Return ``a - b``, with standard errors that allow for the two having come from the same sample.

    Parameters
    ----------
    a, b : Estimates
        From one fit or from two fits on the same rows. They have the same labels, in any order, or one is a single
        number. If they are results of `t_test`, p-values test the difference of their hypothesised values.
    independent : bool
        True declares that they come from separate samples, such as men and women, so that their variances add.
        Samples that share rows are refused, and those that seem to share clusters get a warning.

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import nonsep as ns
    >>> data = ns.datasets.sorting(2000, seed=0).data
    >>> fits = ns.ControlFunction("lny ~ s(x) + cf(v) + cf(v):x | z", data).fit().nested()
    >>> len(ns.difference(fits["Sorting"].ate(at=[8, 10]), fits["Uncorrected"].ate(at=[8, 10])))
    2
    """
    if not isinstance(a, Estimates) or not isinstance(b, Estimates):
        raise NonsepError("difference takes two Estimates, such as res.ate() and other.ate().")
    return Estimates._derived(partial(algebra.difference_of, independent=check_flag("independent", independent)), a, b)


@checked
def concat(estimates: Mapping[Any, Estimates]) -> Estimates:
    """Stack several `Estimates` into one, with their joint covariance.

    Parameters
    ----------
    estimates : dict
        `Estimates` by name, from fits on the same rows. Those from separate samples can be stacked together with
        their ``difference(a, b, independent=True)``.

    Returns
    -------
    Estimates
        Labelled by the name and then the old label, or by the name alone if each has one row.

    Examples
    --------
    >>> import nonsep as ns
    >>> data = ns.datasets.sorting(2000, seed=0).data
    >>> res = ns.ControlFunction("lny ~ s(x) + cf(v) + cf(v):x | z", data).fit()
    >>> list(ns.concat({"ATE": res.ate(at=[8, 10]), "SATE": res.sate(at=[8, 10])}))
    [('ATE', 8), ('ATE', 10), ('SATE', 8), ('SATE', 10)]
    """
    is_named = isinstance(estimates, Mapping) and all(np.isscalar(name) for name in estimates)
    if not is_named or not estimates or not all(isinstance(part, Estimates) for part in estimates.values()):
        raise NonsepError("concat takes a dict of Estimates by name, such as {'ATE': res.ate(), 'SATE': res.sate()}.")
    return Estimates(algebra.stacked({name: part._quantity for name, part in estimates.items()}))
