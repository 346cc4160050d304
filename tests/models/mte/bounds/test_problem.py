"""The linear programs behind the bounds, whose restrictions grow when the covariates take many values."""

import nonsep as ns
from tests.helpers import ignore_cautions

pytestmark = ignore_cautions


def test_restrictions_binding_at_the_least_distance_are_counted_alike_after_the_program_grows():
    data = ns.datasets.selection(400, seed=0).data
    data["y"] = (data["y"] > 0.5) * 1.0
    problem = ns.MTE("y ~ x | d ~ z", data).bounds(degree=3)._problem

    grown = problem.with_shape(problem.shape)
    n_multipliers = len(grown.closest.by_limits)
    grown._imposed_points = set(range(len(data)))
    grown.program = grown._build_program()

    assert len(grown.program.limits) > n_multipliers
    assert grown._n_constrained_at_closest == problem._n_constrained_at_closest > 0
