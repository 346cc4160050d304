"""The analysis of deviance warns of fits that are not nested, and of no others."""

import warnings

import pytest

import nonsep as ns
from tests.helpers import frame

DATA = frame().assign(twice=lambda d: 2 * d.x, half=lambda d: d.group % 2, count=lambda d: (d.y.abs() * 2).round())


def fits(*formulas, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ns.NonsepWarning)
        return [ns.GAM(formula, DATA, **options).fit(checks=False) for formula in formulas]


@pytest.mark.parametrize("large", ["y ~ t + z", "y ~ s(t) + fe(group)"])
def test_a_regressor_that_the_largest_fit_lacks_is_named(large):
    with pytest.warns(ns.NonsepWarning, match="not nested: the largest lacks x"):
        table = ns.anova(*fits("y ~ x", large))
    assert "These fits are not nested." in table.as_latex()


@pytest.mark.parametrize(
    ("small", "large", "options"),
    [
        ("y ~ x", "y ~ s(twice) + t", {}),
        ("y ~ x + half", "y ~ x + fe(group)", {"weights": "w"}),
        ("count ~ x + offset(0.1 * z)", "count ~ twice + t + offset(0.1 * z)", {"family": "poisson"}),
    ],
)
def test_other_columns_may_span_it(small, large, options):
    assert "not nested" not in ns.anova(*fits(small, large, **options)).as_text()
