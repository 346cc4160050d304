"""`difference` is the minus sign, and accepts and labels what its first release did."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import nonsep as ns
from tests.helpers import frame, ignore_cautions

pytestmark = ignore_cautions
FORMULA = "y ~ t + x + I(t**2)"
either_way = pytest.mark.parametrize("subtract", [ns.difference, lambda a, b: a - b], ids=["difference", "minus"])


@cache
def fits():
    return ns.GAM(FORMULA, frame()).fit(checks=False), smf.ols(FORMULA, frame()).fit(cov_type="HC1")


@either_way
def test_rows_are_matched_by_label(subtract):
    ours, theirs = fits()
    a, b = ours.t_test("t, x"), ours.t_test("t, x").rename({"t = 0": "x = 0", "x = 0": "t = 0"})
    gap, expected = subtract(a, b), theirs.t_test("t = x, x = t")
    assert list(gap) == list(a)
    assert_allclose([gap.params, gap.bse], [expected.effect, expected.sd])


@either_way
def test_a_difference_of_tests_tests_the_difference_of_their_nulls(subtract):
    ours, theirs = fits()
    null = round(theirs.params["x"] - theirs.params["t"], 1) + 0.05
    gap = subtract(ours.t_test(f"x = {null + 2}"), ours.t_test("t = 2"))
    expected = theirs.t_test(f"x - t = {null}")
    assert_allclose(
        [gap.params, gap.bse, gap.pvalues], np.c_[[expected.effect[0], expected.sd.item(), expected.pvalue]]
    )
    assert "hypothesised" in str(gap) and "hypothesised" not in str(subtract(ours.t_test("x"), ours.t_test("t")))


def test_one_test_is_set_against_each_of_several():
    ours, theirs = fits()
    gap = ns.difference(ours.t_test("x = 1, Intercept = 3"), ours.t_test("t = 2"))
    assert_allclose(gap.t_test().tvalue, theirs.t_test("x - t = -1, Intercept - t = 1").tvalue)
    with pytest.raises(ns.NonsepError, match="arithmetic first"):
        ours.t_test("x = 1") * ours.t_test("t = 2")


def test_released_labels_and_pairings_stay():
    ours, theirs = fits()
    assert list(ns.difference(ours.ate([1], of="t"), ours.ate([0], of="t"))) == ["1 − 0"]
    assert list(ns.difference(ours.t_test("x = 1"), ours.t_test("t = 0"))) == ["x = 1 − t = 0"]
    for points in ([0], [0, 1]):
        gap = ns.difference(ours.ate(points, of="t"), ours.ate(points, of="x"))
        pd.testing.assert_index_equal(gap.index, ours.ate(points, of="t").index)
        assert_allclose(gap.bse, theirs.t_test([[0, 1, -1, 2 * point + 1] for point in points]).sd.ravel())
