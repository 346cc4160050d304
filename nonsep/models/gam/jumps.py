"""The allowance for jumps in a regressor with few values, which a spline smooths over.

Let Zₖ be the step up after the regressor's k-th value. A jump of height θₖ there biases an effect L′β by
θₖ(Lₖ − L′ · bread · X′WZₖ), where Lₖ is the effect's value on that step. See "The allowance" in docs/math/splines.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from nonsep._typing import Array
from nonsep.data.block import Block
from nonsep.data.columns import distinct_if_few
from nonsep.data.dataset import Dataset
from nonsep.design.design import Design
from nonsep.formula.spec import DesignSpec, TermSpec
from nonsep.inference.sandwich import Influence
from nonsep.splines.piecewise import Piecewise
from nonsep.stages.regression import Regression
from nonsep.tolerances import RANK_TOLERANCE, TINY

# The three constants below were set on the tuning designs in benchmarks/designs.py.

# The allowance gains this multiple of the posterior mean squared bias.
JUMP_ALLOWANCE_WEIGHT = 1.5

# This is the prior probability of a jump between two neighbouring values.
JUMP_PROBABILITY = 0.3

# The prior standard deviation of a jump is one of these multiples of the best measured jump's standard error.
JUMP_PRIOR_SCALES = np.linspace(0.25, 12, 48)


@dataclass(frozen=True, eq=False)
class Jumps:
    """The jumps that a fit's splines may have missed: a step function between each two values of a discrete regressor.

    Attributes
    ----------
    spec, design
        The step functions, with a term for each such spline.
    positions
        The index of the fit's term that each of those terms stands in for.
    coef_response
        The change in the fit's coefficients from a jump of one at each step, in the shape (coefficients, steps).
    heights
        The posterior root mean square of the jump at each step.
    """

    spec: DesignSpec
    design: Design
    positions: list[int]
    coef_response: Array
    heights: Array

    @classmethod
    def estimate(cls, spec: DesignSpec, regression: Regression, data: Dataset, influence: Influence) -> Jumps | None:
        """Find the posterior of the jumps in one pass, or return None if no spline is in a discrete regressor."""
        fit = regression.fit
        step_terms = {i: steps for i in fit.noise_probes if (steps := _with_steps_for_spline(spec.terms[i], data))}
        if not step_terms:
            return None
        design = Design(steps.term for steps in step_terms.values())

        def products(block: Block) -> tuple[Array, Array, Array]:
            """Return a block's part in X′WZ, in the diagonal of Z′WZ, and in the score Z′We."""
            steps = design.regressors(block)
            weighted = steps.times(block.weights * regression.curvature(block))
            return (
                regression.design.regressors(block).cross(weighted),
                (weighted.dense * steps.dense).sum(1),
                steps.total(block.weights * regression.score(block)),
            )

        cross, squares, score = data.sum(products)
        coef_response = fit.reported.bread @ cross
        # The data inform a jump only through the part of its step that the fit does not follow.
        unexplained = squares - (cross * coef_response).sum(axis=0)
        unexplained = np.where(unexplained > RANK_TOLERANCE * squares, unexplained, 0)
        noise = influence.noise_levels(fit)
        heights = [
            _posterior_heights(score[span] / (noise[i] + TINY), unexplained[span] / (noise[i] + TINY))
            for i, span in zip(step_terms, design.slices, strict=True)
        ]
        return cls(
            spec=DesignSpec(step_terms.values()),
            design=design,
            positions=list(step_terms),
            coef_response=regression.design.from_shifted(coef_response),
            heights=np.concatenate(heights),
        )

    def allowance(self, functional: Array, on_steps: Array) -> Array:
        """Return a root of the mean squared bias that the jumps give an effect, in the shape (points, steps).

        `functional` is the effect's gradient in the fit's coefficients, and `on_steps` is its value on each step.
        """
        root: Array = np.sqrt(JUMP_ALLOWANCE_WEIGHT) * self.heights * (on_steps - functional @ self.coef_response)
        return root


def _with_steps_for_spline(term: TermSpec, data: Dataset) -> TermSpec | None:
    """Return a smooth term with centred step functions in place of its spline.

    The result is None for a control function, a tensor product, a smooth that has steps already, or a smooth of a
    regressor with many values.
    """
    if term.source.is_control or len(term.margins) > 1 or (term.smooth and term.smooth.basis.kind == "steps"):
        return None
    variable = term.basis.factor.variable
    values = distinct_if_few(data.preview.collect(variable))
    if values is None:
        return None

    def weight_by_value(block: Block) -> Array:
        return np.bincount(np.searchsorted(values, block[variable]), block.weights, len(values))

    steps = Piecewise.steps(values)
    shares = data.sum(weight_by_value) / data.total_weight
    part = replace(term.basis, functions=steps.minus(steps(values) @ shares), is_small_integer_range=False)
    return replace(term, parts=(part, *term.parts[1:]), smooth=None)


def _posterior_heights(score: Array, precision: Array) -> Array:
    """Return the posterior root mean square of each jump, from the `score` and `precision` of its likelihood.

    Each jump is normal with probability `JUMP_PROBABILITY`, and otherwise zero. Their common scale has a flat prior.
    """
    if not precision.any():
        return np.zeros(len(score))
    # These arrays have a row for each scale.
    prior_variance = JUMP_PRIOR_SCALES[:, None] ** 2 / precision.max()
    variance = 1 / (precision + 1 / prior_variance)
    log_odds = special.logit(JUMP_PROBABILITY) + (variance * score**2 + np.log(variance / prior_variance)) / 2
    mean_squares = special.expit(log_odds) * (variance + (variance * score) ** 2)
    scale_probabilities = special.softmax(np.logaddexp(0, log_odds).sum(axis=1))
    heights: Array = np.sqrt(scale_probabilities @ mean_squares)
    return heights
