"""The reported coefficients of the two potential outcomes, as linear functions of the outcome regression's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from nonsep._typing import Array
from nonsep.errors import IdentificationError, listing
from nonsep.formula.spec import DesignSpec
from nonsep.models.base.fit import CoefficientLabel
from nonsep.models.mte.estimator import LeastSquaresEstimator
from nonsep.models.mte.layout import GAIN, Y0, Y1, OutcomeLayout
from nonsep.solvers.linalg import unit_rows
from nonsep.stages.collinearity import dropped_column_notes

# The two potential outcomes, by the names of their equations.
POTENTIAL_OUTCOMES = {"untreated": Y0, "treated": Y1}


@dataclass(frozen=True, eq=False)
class MTECoefficients:
    """The outcomes' coefficients that a fit reports, which are ``matrix @ coef`` for the layout's coefficients.

    `matrix` has a row for each of the `labels`. `notes` name any covariates that were dropped as collinear.
    """

    labels: list[CoefficientLabel]
    matrix: Array
    notes: list[str]


def reported_coefficients(
    spec: DesignSpec, layout: OutcomeLayout, pilot: LeastSquaresEstimator, method: str
) -> MTECoefficients:
    """Say which coefficients to report: β₀, β₁, and those of the curves if the `method` makes them parametric.

    `spec` names the covariates, and the least-squares fit `pilot` says which of their columns were dropped.
    """
    named_columns = spec.positions(layout.covariates)
    kept_columns = _kept_columns(named_columns, layout, pilot)
    rows = _covariate_rows(kept_columns, layout)
    if method in ("polynomial", "two-step"):
        rows += _curve_rows(layout, method)
    return MTECoefficients(
        [label for label, _ in rows],
        np.reshape([row for _, row in rows], (len(rows), layout.design.width)),
        dropped_column_notes(spec, [name for name in named_columns if name not in kept_columns]),
    )


def _kept_columns(columns: dict[str, int], layout: OutcomeLayout, pilot: LeastSquaresEstimator) -> dict[str, int]:
    """Return those of the covariates' `columns`, a position for each name, that the fit did not drop as collinear.

    It is an error if a column was kept in one of its slots and dropped from another.
    """
    is_used = pilot.fit.estimated_columns[pilot.stage.layout.slot_positions]
    is_kept = np.bincount(layout.slot_sources, is_used, layout.covariates.width) > 0
    is_dropped = np.bincount(layout.slot_sources, ~is_used, layout.covariates.width) > 0
    if in_one_arm := [name for name, i in columns.items() if is_kept[i] and is_dropped[i]]:
        raise IdentificationError(
            f"The effect of {listing(in_one_arm)} cannot be estimated for both the treated and the untreated: it does "
            "not vary, given the other terms, in one of the groups, or common fixed effects span it. Put it in "
            "common(), sector0() or sector1()."
        )
    return {name: i for name, i in columns.items() if is_kept[i]}


def _covariate_rows(columns: dict[str, int], layout: OutcomeLayout) -> list[tuple[CoefficientLabel, Array]]:
    """Return a label and a row of the matrix for each of these covariate columns, in each outcome that it enters."""
    covariates = unit_rows(np.array(list(columns.values()), dtype=int), layout.covariates.width)
    no_curve = np.zeros((len(columns), layout.curve_width))
    rows = []
    for equation, response in POTENTIAL_OUTCOMES.items():
        functional = layout.functional(response, covariates, no_curve)
        rows += [
            (CoefficientLabel(equation, name), row) for name, row in zip(columns, functional, strict=True) if row.any()
        ]
    return rows


def _curve_rows(layout: OutcomeLayout, method: str) -> list[tuple[CoefficientLabel, Array]]:
    """Return a label and a row of the matrix for each coefficient of the polynomial or the two-step curves.

    The first basis function is a centred constant, which is zero, so it is left out.
    """
    count = layout.curves.integral.width
    shapes = ["u" if power == 1 else f"u^{power}" for power in range(1, count)] if method == "polynomial" else ["mills"]
    suffixes, on_copies = _covariates_as_written(layout)
    names = [shape + suffix for suffix in suffixes for shape in shapes]
    no_covariates = np.zeros((len(names), layout.covariates.width))
    responses = POTENTIAL_OUTCOMES if layout.separate else {"gain": GAIN}
    rows = []
    for equation, response in responses.items():
        functional = layout.functional(response, no_covariates, np.kron(on_copies, np.eye(count)[1:]))
        if method == "two-step" and response != Y0:
            # The reported coefficient is that on φ/Φ for the treated, and on φ/(1 − Φ) for the untreated.
            functional = -functional
        rows += [(CoefficientLabel(equation, name), row) for name, row in zip(names, functional, strict=True)]
    return rows


def _covariates_as_written(layout: OutcomeLayout) -> tuple[list[str], Array]:
    """Return the suffixes of the reported curves' labels, and the matrix that makes those curves from the fitted ones.

    The first is the curve where all the covariates that it varies with are zero. Each other is its derivative in one of
    their columns. The fitted ones are the curve at the means, and its derivatives in the whitened columns.
    """
    modifiers = layout.modifiers
    suffixes = ["", *(f":{label}" for modifier in modifiers for label in modifier.covariate.labels)]
    matrix = block_diag(np.eye(1), *(modifier.whitening.T for modifier in modifiers))
    matrix[0] -= np.concatenate([[0.0], *(modifier.means for modifier in modifiers)]) @ matrix
    return suffixes, matrix
