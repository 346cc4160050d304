"""The sampling design of the rows, which decides the kind of covariance that a fit has."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import PerRow
from nonsep.data.dataset import Dataset
from nonsep.data.sample import Clustering, Sample
from nonsep.design.design import Design
from nonsep.design.factors import Coded
from nonsep.errors import FailedCheck
from nonsep.thresholds import FEW_CLUSTERS


class GeneratedInstrument(Protocol):
    """An instrument whose value in each row is estimated from the other rows, as that of ``loo()`` is."""

    def is_in(self, data: Dataset) -> bool:
        """Return whether these data hold the instrument."""

    def with_values(self, data: Dataset, values: Array) -> Dataset:
        """Return the data with other `values` of the instrument, in the shape (1, rows)."""

    @property
    def values(self) -> Array:
        """Return the instrument in the sample, in the shape (1, rows)."""

    def refit(self, weights: Array) -> Array:
        """Return the instrument as it would be estimated with a resample's `weights`."""

    def influence_through_other_rows(self, slopes: Array) -> Array:
        """Return each row's influence on some estimates through the other rows' instruments.

        `slopes` are the derivatives of each row's own influence in its instrument. Both have the shape (estimates,
        rows).
        """


@dataclass(frozen=True, eq=False)
class Sampling:
    """The estimation sample, with the kind of covariance that was asked for.

    Attributes
    ----------
    cov_type
        One of "robust", "HC0", "HC2", "HC3", "nonrobust" and "cluster".
    clustering
        The clusters of the covariance, if it has any.
    use_t
        Whether conventional p-values and intervals use Student's t.
    smoothing
        The clusters that the choice of smoothing parameters respects.
    overfitting
        Whether the errors of a single index allow for the overfitting of its link.
    jackknife
        Whether errors come from leaving out each cluster. The clustered sandwich then serves what stays analytic.
    fixed_effects
        Each row's level in each set of fixed effects, by the set's name in the data.
    instruments
        The instruments that ``loo()`` made, whose estimation the errors include.
    """

    cov_type: str
    clustering: Clustering | None
    use_t: bool
    sample: Sample
    smoothing: Clustering | None
    overfitting: bool = True
    jackknife: bool = False
    fixed_effects: Mapping[str, Array] = field(default_factory=dict)
    instruments: tuple[GeneratedInstrument, ...] = ()

    @property
    def clusters(self) -> Array | None:
        """Return each row's cluster, in the way of clustering that has the fewest; or None without clusters."""
        return self.clustering.ways[0] if self.clustering else None

    @property
    def is_multiway(self) -> bool:
        """Return whether the covariance is clustered in more than one way."""
        return self.clustering is not None and len(self.clustering.names) > 1

    @property
    def leverage_power(self) -> float:
        """Return the power of 1 − leverage that divides each residual, which is zero except for HC2 and HC3."""
        return {"HC2": 0.5, "HC3": 1.0}.get(self.cov_type, 0.0)

    @property
    def one_way(self) -> list[Sampling]:
        """Return a copy of this sampling scheme for each of its ways of clustering alone."""
        ways = zip(self.clustering.ways, self.clustering.names, strict=True) if self.clustering else ()
        return [replace(self, clustering=Clustering((way,), (name,))) for way, name in ways]

    @property
    def notes(self) -> list[str]:
        """Return the notes that hold of every fit with this covariance, such as the warning of few clusters."""
        if self.clustering and self.independent_units < FEW_CLUSTERS:
            return [
                FailedCheck(
                    f"There are only {self.independent_units} clusters, and with fewer than {FEW_CLUSTERS}, intervals "
                    "cover less than they claim and tests reject too often."
                    + ("" if self.jackknife else " See repair(), which uses the jackknife where it can."),
                    brief=f"only {self.independent_units} clusters",
                )
            ]
        if self.cov_type == "nonrobust" and self.sample.weight_scale:
            return ["Classical standard errors treat the weights as inverse variances, not as sampling weights."]
        return []

    def nested_levels(self, design: Design) -> int:
        """Return the degrees of freedom of a design's fixed effects that are nested in the clusters.

        The small-sample factor leaves them out, since the cluster sums of their scores are zero.
        """
        count = 0
        for term in design.terms:
            if term.factors and isinstance(term.factors[0], Coded) and term.factors[0].codes in self._nested_effects:
                count += term.width - term.is_absorbed
        return count

    @cached_property
    def _nested_effects(self) -> set[PerRow]:
        """Return the names of the sets of fixed effects that are nested in some way of clustering."""
        ways = self.clustering.ways if self.clustering and self.fixed_effects else ()
        return {key for key, codes in self.fixed_effects.items() if any(is_nested(codes, way) for way in ways)}

    @property
    def weights(self) -> Array:
        """Return the sampling weights, scaled to have mean one."""
        return self.sample.weights

    @property
    def n(self) -> int:
        """Return the number of rows in the estimation sample."""
        return self.sample.n

    @property
    def independent_units(self) -> int:
        """Return the number of independent units: the clusters if there are any, or else the rows."""
        return self.clustering.counts[0] if self.clustering else self.n

    @property
    def description(self) -> str:
        """Return the words that follow "Standard errors are" in a note."""
        if self.clustering:
            return self.clustering.description
        if self.leverage_power:
            return f"robust to heteroskedasticity ({self.cov_type})"
        return "classical" if self.cov_type == "nonrobust" else "robust to heteroskedasticity"

    def dataset(self) -> Dataset:
        """Return the rows to fit on, with their weights, the clusters that smoothing respects, and no arrays yet."""
        return self.rows if self.smoothing is self.clustering else self.sample.empty_dataset(self.smoothing)

    @cached_property
    def rows(self) -> Dataset:
        """Return the rows with their weights, the clusters of the covariance, and no arrays yet."""
        return self.sample.empty_dataset(self.clustering)

    def matches(self, other: Sampling) -> bool:
        """Return whether another fit has the same kind of covariance and clusters, so that errors can be combined."""
        if not self.clustering or not other.clustering:
            return self.cov_type == other.cov_type
        return self.clustering is other.clustering or np.array_equal(self.clustering.ways, other.clustering.ways)


def is_nested(codes: Array, clusters: Array) -> bool:
    """Return whether all the rows of each level in `codes` lie in one cluster."""
    cluster_of_level = np.zeros(codes.max() + 1, dtype=clusters.dtype)
    cluster_of_level[codes] = clusters
    return bool((cluster_of_level[codes] == clusters).all())
