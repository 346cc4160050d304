"""A quicker pairs bootstrap for least squares, in which each stage of a draw takes one short pass over the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from nonsep.data.dataset import Dataset
from nonsep.design.design import Design
from nonsep.design.factors import Numbers
from nonsep.design.reweighted import ReweightedProducts
from nonsep.design.term import Term
from nonsep.matrices.products import MAX_VARIABLES_TO_CHUNK
from nonsep.solvers.moments import Moments
from nonsep.solvers.penalized import solve
from nonsep.stages.earlier import EarlierStage
from nonsep.stages.estimator import RegressionParameters
from nonsep.stages.regression import Regression

# With fewer rows than this, sorting the data for quick refits costs more time than it saves.
MIN_ROWS_FOR_QUICK_REFITS = 5000


@dataclass(frozen=True, eq=False)
class QuickRefitter:
    """A least-squares regression with its data sorted once, so that it can be refitted quickly on many resamples.

    Its draws are those of `Regression.refit`. They can also keep the cross-products of some further columns, from
    which the SATE follows without another pass.

    Attributes
    ----------
    products
        The sorted data. They give the cross-products of the design, the kept columns, the outcome, the basis of each
        control function, and a constant, in that order.
    earlier
        The earlier stages that can be refitted in the same way, by name. The others use their ordinary refit.
    """

    regression: Regression
    products: ReweightedProducts
    earlier: Mapping[str, QuickRefitter]

    @classmethod
    def prepare(
        cls, regression: EarlierStage, data: Dataset, kept_columns: Design | None = None
    ) -> QuickRefitter | None:
        """Prepare quick refits of a regression, whose draws will keep the cross-products of any `kept_columns`.

        Return None if that would not be quicker, or if the fit needs more than cross-products, as a GLM does.
        """
        if type(regression) is not Regression or regression.method == "series" or data.n < MIN_ROWS_FOR_QUICK_REFITS:
            return None
        design = regression.design
        kept_columns = kept_columns or Design([])
        if design.offsets.any() or design.has_sparse or kept_columns.has_sparse:
            return None
        outcome = Design([Term("", (Numbers(regression.outcome, centre=regression.fit.moments.level),))])
        bases = [Design([Term("", design.terms[index].factors[:1])]) for index in _control_function_terms(design)]
        products = ReweightedProducts([design, kept_columns, outcome, *bases], data)
        if products.formed_width > MAX_VARIABLES_TO_CHUNK:
            return None
        earlier = {
            key: quick for key, stage in regression.stages.items() if (quick := cls.prepare(stage, products.data))
        }
        return cls(regression, products, earlier)

    def refit(self, resample: Dataset) -> RegressionParameters:
        """Fit every stage again on a resample. It need hold no arrays, because its weights go on the sorted data."""
        regression = self.regression
        products = self.products
        data = replace(products.data, weights=resample.weights.take(products.order), holds_tuning=resample.holds_tuning)
        data, solutions = regression.refit_earlier_stages(data, self.earlier)

        # Each of these names holds positions among the rows and columns of `gram`.
        x, kept, (y,), *bases, (constant,) = products.positions
        gram = products.gram(data)
        # The control functions are centred at their means in the resample. Other terms keep the sample's centres.
        control_centres = {
            index: gram[constant, basis] / gram[constant, constant]
            for index, basis in zip(_control_function_terms(regression.design), bases, strict=True)
        }
        sample = regression.fit
        centres = sample.moments.centres | control_centres
        moments = Moments(gram.take(x, 0).take(x, 1), gram[y, x], gram[y, y], sample.moments.level, centres)
        held = sample if data.holds_tuning else None
        fit = solve(regression.design, moments, data.n, regression.method, resampled=sample, held=held)
        kept_products = gram.take(kept, 0).take(kept, 1) if len(kept) else None
        return regression.parameters_of_draw(fit, solutions, kept_products)


def _control_function_terms(design: Design) -> list[int]:
    """Return the numbers of a design's terms that are control functions."""
    return [index for index, term in enumerate(design.terms) if term.smooth and term.smooth.is_control]
