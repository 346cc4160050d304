"""The family that a user names, and what it asks of the outcome."""

from __future__ import annotations

from typing import Any

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.dataset import Dataset
from nonsep.data.sample import Sample
from nonsep.data.statistics import NARROW_BLOCK
from nonsep.errors import DataError, NonsepError, check_choice, listing
from nonsep.solvers.families import Binomial, Family, Gamma, NegativeBinomial, Poisson
from nonsep.stages.regression import Regression
from nonsep.tolerances import SLACK

_FAMILIES: dict[str, Family | None] = {
    "gaussian": None,
    "logit": Binomial("logit"),
    "probit": Binomial("probit"),
    "poisson": Poisson(),
    "quasipoisson": Poisson("quasipoisson", is_quasi=True),
    "negative-binomial": NegativeBinomial(),
    "gamma": Gamma(),
}
_OF_STATSMODELS = {
    ("gaussian", "identity"): "gaussian",
    ("binomial", "logit"): "logit",
    ("binomial", "probit"): "probit",
    ("poisson", "log"): "poisson",
    ("negativebinomial", "log"): "negative-binomial",
    ("gamma", "log"): "gamma",
}


def read_family(given: Any) -> Family | None:
    """From its name, or from one of statsmodels' families. The Gaussian is None."""
    if not hasattr(given, "link") or isinstance(given, type):
        if isinstance(given, str) and given in ("binomial", "quasibinomial"):
            raise NonsepError("For a 0/1 outcome or a fraction, name the link: family='logit' or 'probit'.")
        check_choice("family", given, _FAMILIES)
        return _FAMILIES[given]
    kind, link = type(given).__name__, type(given.link).__name__
    if (name := _OF_STATSMODELS.get((kind.lower(), link.lower()))) is None:
        raise NonsepError(
            f"There is no {kind} family with the link {link}. Valid values: {listing(map(repr, _FAMILIES))}."
        )
    return NegativeBinomial(1 / given.alpha, given=True) if name == "negative-binomial" else _FAMILIES[name]


def suited(family: Family | None, y: Array, name: str, sample: Sample) -> Family | None:
    """The family, as a quasi-likelihood if the outcome is not whole. An error if the outcome is out of its range."""
    if family is None:
        return None
    low, high = family.range
    if (outside := (y < low) | (y > high) | ((y == 0) & isinstance(family, Gamma))).any():
        allowed = "positive" if isinstance(family, Gamma) else "from 0 to 1" if high == 1 else "zero or more"
        hint = (
            " Divide a percentage by 100." if high == 1 and 1 < y.max() <= 100 else " Drop them, or use another family."
        )
        found = f"It runs from {y.min():.4g} to {y.max():.4g}"
        if len(y) == sample.n:  # and is not a preview
            found = f"It is not in {outside.sum():,} rows, labelled {listing(sample.index[outside], 5)}"
        raise DataError(f"With family={family.name!r}, {name} must be {allowed}. {found}.{hint}")
    if (y == np.round(y)).all() or not isinstance(family, Binomial | Poisson):
        return family
    return type(family)(family.name, is_quasi=True)


def suggestion_for(regression: Regression, data: Dataset, name: str) -> list[str]:
    """A note where a Gaussian fit of a 0/1 or count outcome predicts outside its range."""
    y = data.preview.collect(regression.outcome)
    if (y[:1000] != np.round(y[:1000])).any() or y.min() != 0 or (y != np.round(y)).any():
        return []
    is_binary = y.max() == 1

    def beyond(block: Block) -> int:
        values = regression.fitted(block, regression.fit.coef)
        return int(((values < -SLACK) | ((values > 1 + SLACK) & is_binary)).sum())

    if not (outside := data.sum(beyond, NARROW_BLOCK)):
        return []
    what, where, family = ("0 or 1", "outside that range", "logit") if is_binary else ("a count", "negative", "poisson")
    return [f"{name} is {what}, but {outside:,} fitted values are {where}. Consider family={family!r}."]
