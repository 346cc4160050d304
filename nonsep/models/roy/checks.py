"""The check that the estimated distribution of η increases."""

from __future__ import annotations

import numpy as np
import pandas as pd

from nonsep._typing import Rows
from nonsep.choice.single_index import fit_spline_link
from nonsep.inference.hypothesis import HypothesisTest, inequality_test
from nonsep.inference.sampling import Piece, Sampling, Scores
from nonsep.inference.uncertainty import ROBUST, Linearized, both
from nonsep.models.roy.estimator import ThreeStages
from nonsep.smoothing.linalg import inverse
from nonsep.smoothing.panel import Panel, row_blocks


def monotonicity(stages: ThreeStages, sampling: Sampling, df: float) -> HypothesisTest:
    """Fit P(D = 1) as an unconstrained curve in the index, and test that it rises from each knot to the next."""
    treated, weights = stages.problem.choice.treated, sampling.weights
    index = stages.problem.choice.design.predict(stages.state.choice.coef)
    link = fit_spline_link(index, treated, weights, *stages.probit)

    def block(rows: Rows) -> list[Piece]:
        probability, _, gradient = link.derivatives(index[rows])
        return [
            Piece(Panel(gradient), (treated[rows] - probability) / link.variance(probability), len(gradient), False)
        ]

    information = link.penalty
    for rows in row_blocks(len(index)):
        probability, _, gradient = link.derivatives(index[rows])
        information = information + (gradient * weights[rows] / link.variance(probability)) @ gradient.T
    rises, knots = np.diff(link.params), link.functions.breaks
    uncertainty = Linearized(sampling, {Scores(block): both(np.diff(inverse(information), axis=0))})
    columns = {"P from": link(knots[:-1]), "P to": link(knots[1:]), "t": rises / np.sqrt(uncertainty.variance(ROBUST))}
    details = pd.DataFrame(columns, pd.RangeIndex(1, len(knots), name="Stretch of the index"))
    return inequality_test("The distribution of η is increasing", rises, uncertainty, df, details)
