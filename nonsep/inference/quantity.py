"""Labelled numbers with their joint uncertainty, as the package handles them. `Estimates` is their public face."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import reduce
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import Caution, DataError, Legend, NonsepError, check_between, check_choice
from nonsep.inference.bands import critical_value, normal_t, simulated_t, two_sided_pvalue, uniform_inference
from nonsep.inference.equations import SampleMeans
from nonsep.inference.uncertainty import (
    REPAIRED_COVARIANCE_NOTE,
    REPORTED,
    UNDERSMOOTHED,
    Allowance,
    Independent,
    Linearized,
    Uncertainty,
    parts_of,
    samples_of,
)
from nonsep.report.cells import Section, format_percent
from nonsep.report.column import ModelColumn, Provenance
from nonsep.report.frames import format_label, frame_section
from nonsep.report.notes import ErrorNote, inclusion

Interval = Literal["posterior", "undersmoothed", "conventional"]

# This is said of standard errors that come from several samples.
_AS_INDEPENDENT = "take the samples as independent"


class IntervalKind(Enum):
    """A kind of interval, with what a table says of it where something was smoothed."""

    POSTERIOR = "{errors} also allow for smoothing bias, and for the choice of smoothing."
    UNDERSMOOTHED = "Estimates are from an undersmoothed fit, whose bias is small beside its standard errors."
    CONVENTIONAL = "{errors} make no allowance for smoothing bias, so intervals cover less than they claim."
    # This has the reported estimate and its conventional error, beside the undersmoothed p-value and interval.
    MIXED = (
        "{intervals} and p-values also allow for smoothing bias: they are built on an undersmoothed fit, so they "
        "are not centred on the estimate."
    )

    @classmethod
    def read(cls, interval: str | None, bias_robust: bool | None) -> IntervalKind:
        """Return the kind of interval that the public arguments `interval` and `bias_robust` ask for."""
        if interval is not None:
            check_choice("interval", interval, get_args(Interval))
            if bias_robust is not None:
                raise NonsepError("Give interval= or bias_robust=, not both.")
            return cls[interval.upper()]
        if bias_robust is None:
            return cls.POSTERIOR
        return cls.MIXED if bias_robust else cls.CONVENTIONAL


class DegreesOfFreedom(NamedTuple):
    """The degrees of freedom of conventional t statistics, and of the default ones. Infinity means the normal."""

    conventional: float
    default: float


@dataclass(frozen=True, eq=False)
class Presentation:
    """The words and marks with which tables and plots present some estimates.

    Attributes
    ----------
    name, title
        A short name for axes and messages, such as "ATE", and the title of their table.
    provenance
        What a comparison of results says of the fit that they come from.
    details
        Further columns to print beside them.
    flagged
        Which rows rest on extrapolation, and are marked †.
    data, support
        For the plot of a curve: where the observations lie, and the range beyond which it is hatched.
    limits
        The range of possible values, at which a plot cuts its band off.
    labels
        The printed form of any rows whose key in the index is not for reading.
    beside
        Other estimates that are printed below these, for comparison.
    row_notes
        Those of the `notes` that are about one row, by its label. A selection without that row leaves them out.
    """

    name: str
    title: str = ""
    notes: tuple[str, ...] = ()
    provenance: Provenance = Provenance()
    details: pd.DataFrame | None = None
    flagged: Array | None = None
    data: Array | None = None
    support: tuple[float, float] | None = None
    limits: tuple[float, float] = (-np.inf, np.inf)
    labels: Mapping[Any, str] = field(default_factory=dict)
    beside: Quantity | None = None
    row_notes: Mapping[Any, str] = field(default_factory=dict)


class LazyErrors:
    """A quantity's uncertainty and allowance, which take passes over the data, and so are found when first read.

    Until then, `means` are any sample means that they rest on, so that several quantities can share one pass.
    """

    def __init__(self, find: Callable[[], tuple[Uncertainty, Allowance]], means: SampleMeans | None = None) -> None:
        self._find: Callable[[], tuple[Uncertainty, Allowance]] | None = find
        self.means = means

    def __call__(self) -> tuple[Uncertainty, Allowance]:
        if self._find:
            self._errors = self._find()
            self._find = self.means = None
        return self._errors

    def __getstate__(self) -> dict[str, Any]:
        return {"_errors": self(), "_find": None, "means": None}


@dataclass(frozen=True, eq=False)
class Quantity:
    """Labelled estimates with their joint uncertainty. `Fit.quantity` makes one.

    `values` has the shape (2, estimates), with a row for the reported version and one for the undersmoothed. P-values
    test that they equal `null`.
    """

    index: pd.Index
    values: Array
    errors: LazyErrors
    df: DegreesOfFreedom
    presentation: Presentation
    null: Array | float = 0.0

    @property
    def uncertainty(self) -> Uncertainty:
        """Return the sampling uncertainty, from influence functions or from draws."""
        return self.errors()[0]

    @property
    def allowance(self) -> Allowance:
        """Return what smoothing adds to the reported version's covariance."""
        return self.errors()[1]

    @property
    def estimate(self) -> Array:
        """Return the reported version of the estimates."""
        return np.asarray(self.values[REPORTED])

    @property
    def is_extrapolated(self) -> Array:
        """Return whether each estimate rests on extrapolation."""
        return np.zeros(len(self.index), dtype=bool) if self.presentation.flagged is None else self.presentation.flagged

    @property
    def is_smoothed(self) -> bool:
        """Return whether the estimates depend on smoothing, so that the kinds of interval differ."""
        differ = not np.array_equal(self.values[REPORTED], self.values[UNDERSMOOTHED], equal_nan=True)
        return differ or bool(self.allowance)

    def sampling_std_err(self, version: int) -> Array:
        """Return one version's standard errors from sampling alone, with NaN where the estimate is NaN."""
        return np.where(np.isnan(self.values[version]), np.nan, np.sqrt(self.uncertainty.variance(version)))

    @property
    def std_err(self) -> Array:
        """Return the reported version's standard errors, with the allowance for smoothing."""
        return np.asarray(np.sqrt(self.sampling_std_err(REPORTED) ** 2 + self.allowance.variance))

    @property
    def cov(self) -> Array:
        """Return the reported version's covariance matrix, with the allowance for smoothing."""
        return self.uncertainty.cov(REPORTED) + self.allowance.cov

    def linear(self, function: Callable[[Array], Array], index: pd.Index, shown: Presentation) -> Quantity:
        """Return a linear `function` of these estimates, labelled by `index`.

        The function acts on the middle axis of arrays in the shape (versions, estimates, anything). `delta_method`
        serves functions that are not linear.
        """
        values = function(self.values[..., None])[..., 0]
        errors = LazyErrors(lambda: (self.uncertainty.map(function), self.allowance.map(function)))
        return Quantity(index, values, errors, self.df, shown)

    def rows(self, labels: Sequence[Any]) -> Quantity:
        """Return the estimates that have these labels, with their details and marks."""
        return self.take(self.index.get_indexer(pd.Index(labels)))

    def take(self, positions: Array) -> Quantity:
        """Return the estimates at these positions, with their details and marks."""
        shown = self.presentation
        details = None if shown.details is None else shown.details.iloc[positions]
        shown = replace(shown, details=details, flagged=self.is_extrapolated[positions], beside=None)
        taken = self.linear(lambda x: x[:, positions], self.index[positions], shown)
        return replace(taken, null=np.broadcast_to(self.null, len(self.index))[positions])

    def frame(
        self, alpha: float = 0.05, uniform: bool = False, kind: IntervalKind = IntervalKind.POSTERIOR
    ) -> pd.DataFrame:
        """Return the estimates, standard errors, p-values and intervals, as `Estimates.summary_frame` gives them."""
        alpha = check_between("alpha", alpha, 0, 1)
        version = UNDERSMOOTHED if kind in (IntervalKind.UNDERSMOOTHED, IntervalKind.MIXED) else REPORTED
        centre = self.values[version]
        error = self.std_err if kind is IntervalKind.POSTERIOR else self.sampling_std_err(version)
        df = self.df.conventional if kind is IntervalKind.CONVENTIONAL else self.df.default
        t = (centre - self.null) / np.where(error > 0, error, np.nan)
        critical, pvalue = critical_value(alpha, df), two_sided_pvalue(t, df)
        if uniform:
            has_allowance = kind is IntervalKind.POSTERIOR and bool(self.allowance)
            simulated = normal_t(self.cov, df) if has_allowance else simulated_t(self.uncertainty, version, df)
            critical, pvalue = uniform_inference(t, simulated, alpha, df)
        printed = (self.estimate, self.sampling_std_err(REPORTED)) if kind is IntervalKind.MIXED else (centre, error)
        values = np.array([*printed, pvalue, centre - critical * error, centre + critical * error])
        return pd.DataFrame(values.T, self.index, ["estimate", "std_err", "pvalue", "ci_lower", "ci_upper"])

    def section(self, frame: pd.DataFrame, alpha: float, kind: IntervalKind = IntervalKind.POSTERIOR) -> Section:
        """Format the result of `frame` as a section of a table, with any details, and any rows that go beside it."""
        shown = frame.set_axis(["estimate", "std err", "p-value", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"], axis=1)
        if self.presentation.details is not None:
            details = {
                str(name).replace("_", " "): column.to_numpy() for name, column in self.presentation.details.items()
            }
            shown = shown.assign(**details)
        shown = shown.rename(index=self.presentation.labels) if self.presentation.labels else shown
        section = frame_section(
            shown, {"p-value": 3, **dict.fromkeys(shown.columns[5:], 3)}, flagged=self.is_extrapolated
        )
        if not (beside := self.presentation.beside):
            return section
        return replace(section, body=[*section.body, *beside.section(beside.frame(alpha, kind=kind), alpha).body])

    def notes(
        self, alpha: float = 0.05, uniform: bool = False, kind: IntervalKind = IntervalKind.POSTERIOR
    ) -> list[str]:
        """Return the notes under a table of these estimates, which end with the fit's warnings."""
        notes = [*self.presentation.notes, *self.smoothing_note(kind)]
        if uniform:
            notes.append(f"The {format_percent(1 - alpha)} intervals hold at all points at once.")
        return [*notes, *self.presentation.provenance.warnings]

    def smoothing_note(
        self, kind: IntervalKind, errors: str = "Standard errors", intervals: str = "Intervals"
    ) -> list[str]:
        """Return the note on how this kind of interval treats smoothing, if anything was smoothed.

        `errors` and `intervals` are the words that the sentence uses for those things.
        """
        note = kind.value.format(errors=errors, intervals=intervals)
        if kind is IntervalKind.POSTERIOR:
            brief = "allow for smoothing bias"
            note = ErrorNote.saying(f"{brief} and the choice of smoothing", subject=errors, text=note, brief=brief)
        return [note] if self.is_smoothed else []

    def comparison_column(self, alpha: float, kind: IntervalKind, errors: str = "Standard errors") -> ModelColumn:
        """Return these estimates as a column of `summary_col`, with only the notes that a comparison needs.

        `errors` is as for `smoothing_note`.
        """
        notes = [
            note
            for note in self.presentation.notes
            if isinstance(note, Legend | Caution) or note == REPAIRED_COVARIANCE_NOTE
        ]
        notes += self.smoothing_note(kind, errors, "Stars, intervals")
        frame = self.frame(alpha, kind=kind)
        if beside := self.presentation.beside:
            frame = pd.concat([frame, beside.frame(alpha, kind=kind)])
        labels = dict(self.presentation.labels)
        for key in self.index if self.index.nlevels > 1 else ():
            if any(part in labels for part in key):
                labels[key] = format_label(tuple(labels.get(part, part) for part in key))
        nulls = np.broadcast_to(self.null, len(self.index))
        return ModelColumn(
            frame,
            self.presentation.provenance,
            notes,
            list(self.index[self.is_extrapolated]),
            labels=labels,
            nulls=dict(zip(self.index[nulls != 0], nulls[nulls != 0], strict=True)),
        )


def combined(
    quantities: Sequence[Quantity],
    maps: Sequence[Callable[[Array], Array]],
    index: pd.Index,
    values: Array,
    name: str,
    independent: bool = False,
) -> Quantity:
    """Return the quantity with these `values` whose error is the sum of a linear map of each quantity's error.

    The `maps` act on arrays whose axes are version, estimate, and one more. The result has the notes that all the
    quantities share, and the legends and warnings of any. The caller says which of its rows are extrapolated.
    `independent` declares that the quantities come from separate samples.
    """
    has_several_samples = independent or isinstance(with_every_sample(quantities).uncertainty, Independent)
    pairs = list(zip(quantities, maps, strict=True))
    uncertainty = _sum_of_uncertainties([q.uncertainty.map(linear) for q, linear in pairs], has_several_samples)
    allowance = reduce(Allowance.plus, (q.allowance.map(linear) for q, linear in pairs))
    provenance = _combined_provenance(quantities, uncertainty, independent)
    shown = replace(
        max(quantities, key=lambda quantity: len(quantity.index)).presentation,
        name=name,
        title="",
        notes=_combined_notes(quantities, uncertainty, provenance, len(index)),
        provenance=provenance,
        details=None,
        flagged=None,
        beside=None,
        limits=(-np.inf, np.inf),
    )
    df = DegreesOfFreedom(min(q.df.conventional for q in quantities), min(q.df.default for q in quantities))
    return Quantity(index, values, LazyErrors(lambda: (uncertainty, allowance)), df, shown)


def _sum_of_uncertainties(terms: Sequence[Uncertainty], has_several_samples: bool) -> Uncertainty:
    """Return the uncertainty of a sum, with any multiway covariance repaired afresh."""
    first = Independent(parts_of(terms[0])) if has_several_samples else terms[0]
    by_sample = [
        replace(part, repair=None).repaired() if isinstance(part, Linearized) and part.sampling.is_multiway else part
        for part in parts_of(reduce(lambda total, term: total.plus(term), terms[1:], first))
    ]
    return Independent(tuple(by_sample)) if has_several_samples else by_sample[0]


def _combined_notes(
    quantities: Sequence[Quantity], uncertainty: Uncertainty, provenance: Provenance, n_rows: int
) -> tuple[str, ...]:
    """Return the notes that all the quantities share, the legends and warnings of any, and notes on the new errors.

    `n_rows` is the length of the result. If it has every row of every quantity, each keeps its own kind of errors.
    """
    each = [quantity.presentation.notes for quantity in quantities]
    shared = set.intersection(*map(set, each)) - {REPAIRED_COVARIANCE_NOTE}
    notes = [note for part in each for note in part if isinstance(note, Legend | Caution) or note in shared]
    is_stack = n_rows == sum(len(quantity.index) for quantity in quantities)
    is_lost = any(isinstance(note, ErrorNote) and note not in shared for part in each for note in part)
    if isinstance(uncertainty, Independent) or (is_lost and not is_stack):
        notes = [note for note in notes if not isinstance(note, ErrorNote)]
        independence = [_AS_INDEPENDENT] if isinstance(uncertainty, Independent) else []
        stages = inclusion(provenance.included_stages)
        notes.append(ErrorNote.saying(f"are {provenance.error_description}", *stages, *independence))
    if any(isinstance(part, Linearized) and part.repair for part in parts_of(uncertainty)):
        notes.append(REPAIRED_COVARIANCE_NOTE)
    return tuple(dict.fromkeys(notes))


def _combined_provenance(quantities: Sequence[Quantity], uncertainty: Uncertainty, independent: bool) -> Provenance:
    """Return what a comparison says of the fits behind a combination with this `uncertainty`, with their warnings."""
    provenances = [quantity.presentation.provenance for quantity in quantities]
    if independent:
        provenance = _of_separate_samples(provenances)
    else:
        on_every_sample = [q for q in quantities if len(parts_of(q.uncertainty)) == len(parts_of(uncertainty))]
        provenance = _with_common_footer([q.presentation.provenance for q in on_every_sample])
    warnings = tuple(dict.fromkeys(note for part in provenances for note in part.warnings))
    stages = tuple(dict.fromkeys(stage for part in provenances for stage in part.included_stages))
    # One fit's stages are claimed for the whole only if no other fit's errors leave theirs out.
    has_caveat = any(part.error_notes for part in provenances)
    return replace(provenance, warnings=warnings, included_stages=() if has_caveat else stages)


def with_every_sample(quantities: Sequence[Quantity]) -> Quantity:
    """Return a quantity that rests on every sample that the others do, or refuse them as of unknown covariance.

    Only a quantity that was made from separate samples vouches for their independence.
    """
    widest = max(quantities, key=lambda quantity: len(parts_of(quantity.uncertainty)))
    known = [sampling.sample for sampling in samples_of(widest.uncertainty)]
    for sampling in (sampling for quantity in quantities for sampling in samples_of(quantity.uncertainty)):
        if not any(sample.has_same_rows(sampling.sample) for sample in known):
            raise DataError(
                "These estimates come from different samples or weights, so their covariance is unknown. Fit both on "
                "the same rows; nested() does that for control functions. If the samples are separate, use "
                "difference(a, b, independent=True), whose result combines with both."
            )
    return widest


def _with_common_footer(provenances: Sequence[Provenance]) -> Provenance:
    """Return the first provenance with only the entries of its footer that hold of all the fits."""
    footer = {}
    for name in dict.fromkeys(name for part in provenances for name in part.footer):
        first, *others = entries = [part.footer.get(name) for part in provenances]
        if all(other == first for other in others):
            footer[name] = first
        elif any(entry is True for entry in entries):  # Only some of the fits have these fixed effects.
            footer[name] = "Some"
    is_whole = all(footer == part.footer for part in provenances)
    return replace(provenances[0], footer=footer, footer_notes=provenances[0].footer_notes if is_whole else ())


def _of_separate_samples(provenances: Sequence[Provenance]) -> Provenance:
    """Return the provenance of estimates from independent samples, whose rows and clusters add up."""
    footer = {name: entry for name, entry in _with_common_footer(provenances).footer.items() if name.startswith("fe(")}
    for name in ("Observations", "Clusters"):
        counts = [part.footer.get(name, 0) for part in provenances]
        footer[name] = sum(counts) if all(counts) else None
    caveats = [note for part in provenances for note in part.error_notes]
    first, *others = dict.fromkeys(part.error_description for part in provenances)
    errors = f"{first} in one sample and {others[0]} in the other" if others else first
    return Provenance(errors, footer, error_notes=(*caveats, ErrorNote.saying(_AS_INDEPENDENT)))
