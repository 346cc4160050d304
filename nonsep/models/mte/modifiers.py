"""The covariates that `MTE.fit` lets the curves vary with, by its argument `varying`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nonsep._typing import Array
from nonsep.data.block import Block, PerRow
from nonsep.data.dataset import Dataset
from nonsep.design.factors import Factor
from nonsep.errors import DataError, NonsepError, Note, check_choice, listing
from nonsep.formula.spec import DesignSpec, TermSpec
from nonsep.formula.terms import ParsedTerm
from nonsep.formula.tokens import Expr
from nonsep.formula.vocabulary import Vocabulary
from nonsep.solvers.linalg import independent_columns, rounding_floor
from nonsep.thresholds import MAX_VARYING_COLUMNS


@dataclass(frozen=True, eq=False)
class Modifier(Factor):
    """The columns of a `covariate`, less their `means`, times a `whitening` matrix that gives them unit covariance.

    So a fit does not depend on the covariate's units, origin or contrasts.
    """

    covariate: TermSpec
    means: Array
    whitening: Array

    @classmethod
    def standardize(cls, covariate: TermSpec, data: Dataset, score: PerRow) -> Modifier:
        """Standardize a covariate's columns in `data`, or raise an error if it is constant.

        Any rotation of whitened columns gives the same fit, but not quite the same smooth test. So they are turned to
        be uncorrelated when weighted by the propensity `score` too, which does not depend on the contrasts.
        """
        term = covariate.term
        means = data.sum(lambda block: term.total(block, block.weights)) / data.total_weight

        def products(block: Block) -> Array:
            deviations = term.columns(block) - means[:, None]
            weighted = block.weighted(deviations)
            return np.array([weighted @ deviations.T, (weighted * block[score]) @ deviations.T])

        gram, gram_by_score = data.sum(products)
        kept = independent_columns(gram, rounding_floor(means, data.n))
        if not kept.any():
            raise DataError(f"The curve cannot vary with {covariate.name}, which is constant. Remove it from varying.")
        root = np.linalg.cholesky(gram[np.ix_(kept, kept)] / data.total_weight)
        whitening = np.linalg.solve(root, np.eye(term.width)[kept])
        return cls(covariate, means, np.linalg.eigh(whitening @ gram_by_score @ whitening.T)[1].T @ whitening)

    @property
    def width(self) -> int:
        """Return the number of the covariate's columns that are linearly independent."""
        return len(self.whitening)

    def __call__(self, block: Block) -> Array:
        return np.asarray(self.whitening @ (self.covariate.term.columns(block) - self.means[:, None]))


def eligible_covariates(vocabulary: Vocabulary, terms: Sequence[ParsedTerm]) -> dict[str, Expr]:
    """Return, by name, the covariates among the formula's `terms` that the curves could vary with.

    Each is a term by itself, or the variable of a spline, with an effect of its own in each arm.
    """
    covariates = [term.regressors[0] for term in terms if len(term.regressors) == 1 and term.roles <= {"outcome_only"}]
    return {expr.label: expr for expr in covariates if 0 < _column_count(vocabulary, expr) <= MAX_VARYING_COLUMNS}


def read_varying(names: Sequence[str], vocabulary: Vocabulary, terms: Sequence[ParsedTerm]) -> list[Expr]:
    """Return the covariates with these `names` in the order of the formula's `terms`, or say why one cannot be used.

    Spaces in a name do not count, and a categorical covariate ``C(g)`` may also be named by its column.
    """
    eligible = eligible_covariates(vocabulary, terms)
    written = {expr.label: expr for term in terms for expr in (*term.factors, *term.regressors)}
    spellings = {label[2:-1]: label for label in written if label.startswith("C(")} | {
        label: label for label in written
    }
    spellings = {_compact(spelling): label for spelling, label in spellings.items()}
    labels = [name if name in written else spellings.get(_compact(name), name) for name in names]
    for label in labels:
        if label not in eligible and (label in written or not eligible):
            raise NonsepError(
                f"The curve cannot vary with {label}. varying takes covariates that are terms by themselves or in s(), "
                f"outside common(), sector0(), sector1(), fe() and offset(), with 2 to {MAX_VARYING_COLUMNS + 1} "
                "levels if they are categorical. Write it as such a term."
            )
        check_choice("covariate in varying", label, eligible)
    return [expr for label, expr in eligible.items() if label in labels]


def linear_spec(vocabulary: Vocabulary, covariates: Sequence[Expr]) -> DesignSpec:
    """Return the recipe for the columns of these covariates: a term each, and no intercept."""
    terms = [ParsedTerm((expr,)) for expr in covariates]
    if not terms:
        return DesignSpec([])
    by_source = {term.source: term for term in vocabulary.spec(terms, fixed_effects=()).terms}
    return DesignSpec(by_source[term] for term in terms)


def varying_note(names: list[str]) -> str:
    """Return the note that says which covariates the curves vary with, and what follows for the support and weights."""
    return Note(
        f"The curves in u vary with {listing(names)}. The common support is that of the whole sample: at given "
        "covariates the scores span less, and the curve is extrapolated beyond them. Effects average each person's own "
        "curve, so they are the integrals of mte() against weights() only at given covariates.",
        brief=f"The MTE curve varies with {listing(names)}.",
    )


def _column_count(vocabulary: Vocabulary, expr: Expr) -> int:
    """Return the number of columns that a covariate has beside an intercept."""
    variable = vocabulary.variables[expr]
    return len(variable.suffixes) if variable.levels is None else len(variable.levels) - 1


def _compact(name: str) -> str:
    """Return a covariate's name without its spaces and backticks."""
    return name.replace(" ", "").replace("`", "")
