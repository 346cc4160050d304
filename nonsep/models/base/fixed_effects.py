"""What is reported of fixed effects, and of dummies that would be better absorbed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nonsep.errors import NonsepError
from nonsep.formula.groups import GroupPart
from nonsep.formula.spec import Part
from nonsep.inference.sampling import is_nested
from nonsep.models.base.fit import Fit

INFLATED = 1.05  # the factor on standard errors at which a note points to fe()


def recover(fit: Fit[Any]) -> dict[str, pd.Series]:
    """In each equation the first set holds the intercept, and each other set's first level is zero."""
    found: dict[str, pd.Series] = {}
    for name, spec, design, coef in fit.designs:
        sets: dict[str, pd.Series[float]] = {}
        for term, span in zip(spec.terms, design.slices, strict=False):
            if term.parts and isinstance(part := term.parts[0], GroupPart):
                values = np.r_[np.zeros(part.variable.size - part.width), coef[span]]
                sets[".".join(filter(None, [name, part.variable.label]))] = pd.Series(
                    values, part.variable.index, dtype=float
                )
        level = coef[0] + sum(values.iloc[0] for values in sets.values())
        for term, span in zip(spec.terms[1:], design.slices[1:], strict=False):  # as if nothing had been centred
            level += coef[span.start] * np.prod([-part.centre if isinstance(part, Part) else 0 for part in term.parts])
        found |= {key: values - values.iloc[0] + (0 if i else level) for i, (key, values) in enumerate(sets.items())}
    if not found:
        raise NonsepError("This fit has no fixed effects to report. Write them as fe(g).")
    return found


def dummy_notes(fit: Fit[Any]) -> list[str]:
    """Where dummies that are nested in the clusters inflate the small-sample factor."""
    clusters = fit.sampling.rows.preview.clusters
    nested: dict[str, int] = {}
    if clusters is None or fit.sampling.jackknife:
        return []
    for term in (
        term
        for own in fit.designs
        if own.name not in ("choice", "nonpecuniary")
        for term in own.spec.terms
        if len(term.parts) == 1
    ):
        part = term.parts[0]
        if (
            isinstance(part, Part)
            and part.table is not None
            and is_nested(part.variable.values(fit.sample.frame.preview), clusters)
        ):
            nested[part.variable.label] = nested.get(part.variable.label, 0) + part.width
    factor = np.sqrt((fit.df_resid + sum(nested.values())) / max(fit.df_resid, 1))
    if factor < INFLATED:
        return []
    label = max(nested, key=nested.__getitem__)
    name = label[2:-1].split(",")[0] if label.startswith("C(") else label
    return [
        f"The dummies of {label} are nested in the clusters. Counting them, as statsmodels does, makes standard "
        f"errors {factor - 1:.0%} larger than with fe({name})."
    ]
