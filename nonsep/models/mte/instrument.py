"""The user's instruments: 2SLS with the formula's, and reading one that is given to `MTEResults.iv` or `weights`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.data.block import TREATED, Block
from nonsep.data.dataset import Dataset
from nonsep.data.source import DataSource
from nonsep.design.design import Design
from nonsep.errors import Caution, FormulaError, IdentificationError, NonsepError
from nonsep.formula.terms import read_terms
from nonsep.formula.tokens import tokenize
from nonsep.inference.quantity import Presentation, Quantity
from nonsep.matrices.regressors import Regressors
from nonsep.models.choice.model import REGRESSION_SPLINE_SIZE
from nonsep.models.iv.fit import fit_iv
from nonsep.models.mte.fit import MTEFit
from nonsep.models.mte.layout import SCORE
from nonsep.solvers.least_squares import Projection, regress
from nonsep.stages.instrument_strength import WEAK_INSTRUMENT_F
from nonsep.tolerances import TIE

# The name under which a dataset holds the user's instrument.
_GIVEN_INSTRUMENT = "<instrument>"
# Each fit's 2SLS, kept for as long as the fit is, since every table prints it and a bootstrap refits it in each draw.
_FORMULA_2SLS: WeakKeyDictionary[MTEFit, Quantity] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class ScalarInstrument:
    """The one instrument of a linear IV estimand: some `values`, one for each person, or with None, the score."""

    values: Array | None = None
    notes: tuple[str, ...] = ()

    @property
    def variable(self) -> str:
        """Return the name under which the instrument is found in data that it has been added to."""
        return SCORE if self.values is None else _GIVEN_INSTRUMENT

    def added_to(self, data: Dataset) -> Dataset:
        """Return the data with the instrument among their arrays."""
        return data if self.values is None else data.assign({_GIVEN_INSTRUMENT: self.values})


def formula_2sls(fit: MTEFit) -> Quantity | None:
    """Return the treatment's coefficient in `linear_iv`, with errors made as the fit's are, or None if it has none.

    It has none if covariates that are kept out of the choice equation span the instruments.
    """
    if fit not in _FORMULA_2SLS:
        try:
            linear = fit_iv(fit.vocabulary, fit.formula, [fit.treatment_as_regressor], fit.sampling, "2sls", 0.0, ())
        except IdentificationError:
            return None
        linear = fit.with_same_draws(linear)
        last = np.array([len(linear.parameters.outcome.coef) - 1])
        _FORMULA_2SLS[fit] = linear.quantity(
            pd.Index([fit.treatment.label]),
            lambda parameters, _: parameters.outcome.coef[last],
            lambda: linear.influence.of_rows(last),
            Presentation("2SLS"),
        )
    return _FORMULA_2SLS[fit]


def read_instrument(fit: MTEFit, given: Any) -> ScalarInstrument:
    """Read an instrument that is `given` as a column's name, terms of a formula, an array, or None for the score.

    It is an error if the covariates span it, and it gets a note if it is weak.
    """
    if given is None:
        return ScalarInstrument()
    z, count = _values_and_count(fit, given)
    data = ScalarInstrument(z).added_to(fit.data)
    net_variables = Projection(fit.layout.covariates, data).residuals(_GIVEN_INSTRUMENT, TREATED)

    def cross_products(block: Block) -> Array:
        return np.asarray(Regressors(np.array([block[variable] for variable in net_variables])).gram(block.weights))

    (zz, zd), (_, dd) = data.sum(cross_products)
    if zz <= TIE * (data.weights @ (z - z.mean()) ** 2) or np.ptp(z) == 0:
        raise IdentificationError("That instrument is constant, or spanned by the covariates.")
    # This is n times the partial R², for each instrument, which is close to the first-stage F where that is small.
    f = fit.n * zd**2 / (zz * dd) / count
    note = Caution(
        f"That instrument is weak: its first-stage F is {f:.2f}, so the ratio is unstable.",
        brief=f"The instrument is weak (F = {f:.1f}).",
    )
    return ScalarInstrument(z, (note,) if f < WEAK_INSTRUMENT_F else ())


def _values_and_count(fit: MTEFit, given: Any) -> tuple[Array, int]:
    """Return each person's value of the `given` instrument, and the number of instruments that it combines."""
    is_column = isinstance(given, str) and (given in fit.sample.frame.columns or given in DataSource(fit.sample.data))
    if is_column or not isinstance(given, str):
        column = fit.sample.extra_column(given, "The instrument")
        if column.is_numeric and np.isfinite(column.values).all():
            return column.values, 1
        if column.is_numeric or not is_column:
            raise NonsepError("The instrument must be finite numbers, or terms such as 'C(judge)'.")
    # What remains is terms, or a column of labels, which is read as a term. Two-stage least squares on several
    # instruments is IV on the fitted values of its first stage.
    terms, _ = read_terms(tokenize(f"`{given}`" if is_column else given), "in the instrument")
    if any(term.is_control or term.roles or term.leave_out for term in terms):
        raise FormulaError(f"The instrument {given!r} may hold only ordinary terms and s().")
    vocabulary = fit.vocabulary.with_terms(terms)
    spec = vocabulary.spec(terms, regression_spline_size=REGRESSION_SPLINE_SIZE, fixed_effects=())
    data = fit.data.assign(spec.arrays(vocabulary.frame))
    covariate_terms = fit.layout.covariates.terms
    design = Design.centred([*covariate_terms, *(term.term for term in spec.terms[1:])], data)
    first_stage = regress(design, data, TREATED, "none")
    count = sum(first_stage.term_edf(i) for i in range(len(covariate_terms), len(design.terms)))
    return design.fitted(data, first_stage.coef), max(round(count), 1)
