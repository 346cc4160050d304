"""`Estimates`: labelled numbers with their joint uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import DataError, NonsepError, check_between
from nonsep.inference.bands import critical_value, two_sided, uniform_inference
from nonsep.inference.uncertainty import PLAIN, ROBUST, Uncertainty
from nonsep.report import plots
from nonsep.report.cells import FLAG, percent
from nonsep.report.compare import Column
from nonsep.report.frames import frame_section
from nonsep.report.table import Printable, Table

BIAS_NOTE = (
    "Intervals and p-values also allow for smoothing bias: they are built on an undersmoothed fit, so they "
    "are not centred on the estimate."
)


@dataclass(frozen=True, eq=False)
class Presentation:
    """What tables and plots say about some estimates."""

    name: str
    title: str = ""
    notes: tuple[str, ...] = ()
    footer: Mapping[str, Any] = field(default_factory=dict)
    details: pd.DataFrame | None = None  # further columns to print
    flagged: Array | None = None  # rows that rest on extrapolation
    data: Array | None = None  # where the observations lie along a curve
    support: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Printable):
    """Labelled estimates with their joint uncertainty. Every effect, curve and equation is one.

    Results objects make these; they are not built by hand.

    Attributes
    ----------
    index : pandas.Index
        The labels, or the points of a curve.

    Examples
    --------
    >>> import nonsep as ns
    >>> data = ns.datasets.sorting(2000, seed=0).data
    >>> ate = ns.ControlFunction("lny ~ s(x) + cf(v) | z", data).fit().ate(at=[8, 10, 12])
    >>> list(ate.summary_frame().columns)
    ['estimate', 'std_err', 'pvalue', 'ci_lower', 'ci_upper']
    """

    index: pd.Index
    _values: Array
    _uncertainty: Uncertainty
    _df: tuple[float, float]
    _shown: Presentation
    _null: Any = 0.0

    def __len__(self) -> int:
        return len(self.index)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._values[PLAIN], self.index, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self._error(PLAIN), self.index)

    @property
    def pvalues(self) -> pd.Series:
        """The default p-values of `summary_frame`."""
        return self.summary_frame()["pvalue"].rename(None)

    @property
    def details(self) -> pd.DataFrame:
        """Whether each row is `extrapolated`, and for treatment parameters the share of weight `outside_support`."""
        details = pd.DataFrame(index=self.index) if self._shown.details is None else self._shown.details
        return details.assign(extrapolated=self._flags)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The default intervals of `summary_frame`, in columns 0 and 1."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._uncertainty.cov(PLAIN), self.index, self.index)

    def summary_frame(self, alpha: float = 0.05, *, uniform: bool = False, bias_robust: bool = True) -> pd.DataFrame:
        """The columns `estimate`, `std_err`, `pvalue`, `ci_lower` and `ci_upper`.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        uniform : bool
            Intervals that hold at all points at once, and p-values to match.
        bias_robust : bool
            Allow for smoothing bias. False gives estimate ± z · std_err.
        """
        alpha = check_between("alpha", alpha, 0, 1)
        version = ROBUST if bias_robust else PLAIN
        centre, error, df = self._values[version], self._error(version), self._df[version]
        t = (centre - self._null) / np.where(error > 0, error, np.nan)
        critical, pvalue = critical_value(alpha, df), two_sided(t, df)
        if uniform:
            critical, pvalue = uniform_inference(t, self._uncertainty, version, alpha, df)
        values = [self._values[PLAIN], self._error(PLAIN), pvalue, centre - critical * error, centre + critical * error]
        return pd.DataFrame(np.array(values).T, self.index, ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"])

    def summary(self, alpha: float = 0.05, *, uniform: bool = False, bias_robust: bool = True) -> Table:
        """`summary_frame` as a `Table`, with the same options."""
        frame = self.summary_frame(alpha, uniform=uniform, bias_robust=bias_robust)
        shown = frame.set_axis(["estimate", "std err", "p-value", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        if self._shown.details is not None:
            shown = shown.assign(**{name.replace("_", " "): c.to_numpy() for name, c in self._shown.details.items()})
        notes = [*self._shown.notes, *[BIAS_NOTE] * (bias_robust and self._is_corrected)]
        notes += [f"The {percent(1 - alpha)} intervals hold at all points at once."] * uniform
        section = frame_section(shown, {"p-value": 3, **dict.fromkeys(shown.columns[5:], 3)}, flagged=self._flags)
        return Table(self._shown.title or self._shown.name, [section], frame, notes)

    def plot(self, ax: Any = None, *, alpha: float = 0.05, uniform: bool = False, bias_robust: bool = True) -> Any:
        """Draw a curve with its band and where the data lie, or labelled estimates with their intervals.

        The options are those of `summary_frame`. Returns the matplotlib axes.
        """
        frame = self.summary_frame(alpha, uniform=uniform, bias_robust=bias_robust)
        ax, shown, levels = plots.axes(ax), self._shown, self.index.nlevels
        along = self.index.get_level_values(-1)
        if levels > 2 or along.dtype.kind not in "iuf" or (levels == 2 and self.index.levels[0].dtype.kind in "iuf"):
            plots.intervals(ax, frame, self._flags)
            return plots.finish(ax, shown.name, "")
        groups = {shown.name: frame} if levels == 1 else {k: frame.loc[k] for k in self.index.unique(0)}
        plots.curves(ax, groups)
        if shown.data is not None:
            plots.data_strip(ax, shown.data)
        if shown.support:
            plots.hatch_outside(ax, *shown.support)
        return plots.finish(ax, str(along.name or ""), shown.name, legend=levels == 2)

    @property
    def _flags(self) -> Array:
        return np.zeros(len(self), dtype=bool) if self._shown.flagged is None else self._shown.flagged

    @property
    def _is_corrected(self) -> bool:
        return not np.array_equal(self._values[PLAIN], self._values[ROBUST], equal_nan=True)

    def _error(self, version: int) -> Array:
        return np.where(np.isnan(self._values[version]), np.nan, np.sqrt(self._uncertainty.variance(version)))

    def _linear(self, function: Any, index: pd.Index, **changes: Any) -> Estimates:
        """New estimates from a linear function of arrays whose axes are version, estimate, and one more."""
        values = function(self._values[..., None])[..., 0]
        return replace(self, index=index, _values=values, _uncertainty=self._uncertainty.map(function), **changes)

    def _table(self) -> Table:
        return self.summary()

    def _comparison_column(self, alpha: float, bias_robust: bool) -> Column:
        flag_notes = [note for note in self._shown.notes if note.startswith(FLAG)]
        notes = flag_notes + [BIAS_NOTE.replace("Intervals and", "Stars, intervals and")] * (
            bias_robust and self._is_corrected
        )
        return Column(
            self.summary_frame(alpha, bias_robust=bias_robust), self._shown.footer, notes, list(self.index[self._flags])
        )


class Contrasts(Estimates):
    """What `t_test` returns: `Estimates` that also answer to the names of statsmodels' contrast results."""

    @property
    def effect(self) -> Array:
        return self._values[PLAIN].copy()

    @property
    def sd(self) -> Array:
        return self._error(PLAIN)

    @property
    def tvalue(self) -> Array:
        return np.squeeze((self.effect - self._null) / self.sd)[()]

    statistic = tvalue

    @property
    def pvalue(self) -> Array:
        return np.squeeze(self.pvalues.to_numpy())[()]


def difference(a: Estimates, b: Estimates) -> Estimates:
    """``a - b``, with standard errors that allow for the two having come from the same sample.

    Parameters
    ----------
    a, b : Estimates
        From one fit or from two fits on the same rows. They have the same labels, or one is a single number.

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
    if not a._uncertainty.sampling.sample.same_rows(b._uncertainty.sampling.sample):
        raise DataError(
            "These estimates come from different samples or weights, so their covariance is unknown. Fit both on "
            "the same rows; nested() does that for control functions."
        )
    if min(len(a), len(b)) > 1 and not a.index.equals(b.index):
        raise NonsepError("These estimates are at different points. Give both the same at= or u=.")
    longer = b if len(b) > len(a) else a
    index = longer.index if len(longer) > 1 or a.index.equals(b.index) else pd.Index([f"{a.index[0]} − {b.index[0]}"])
    spread = np.zeros((1, len(index), 1))
    uncertainty = a._uncertainty.map(lambda x: spread + x).plus(b._uncertainty.map(lambda x: spread - x))
    name = f"Difference in {a._shown.name}" if a._shown.name == b._shown.name else f"{a._shown.name} − {b._shown.name}"
    notes = tuple(
        dict.fromkeys(
            n
            for e in (a, b)
            for n in e._shown.notes
            if n.startswith(FLAG) or n in b._shown.notes and n in a._shown.notes
        )
    )
    shown = replace(longer._shown, name=name, title="", notes=notes, details=None, flagged=a._flags | b._flags)
    df = min(a._df[0], b._df[0]), min(a._df[1], b._df[1])
    return Estimates(index, a._values - b._values, uncertainty, df, shown)
