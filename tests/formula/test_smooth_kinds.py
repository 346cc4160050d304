"""The kind of a smooth comes from the function that was called, whatever its label."""

import numpy as np
import pytest

from nonsep.errors import DataError, FormulaError
from nonsep.formula.smooths import SmoothOptions, make_basis, read_smooth_options


def test_only_a_tensor_product_takes_a_size_for_each_variable():
    assert read_smooth_options("ti", "surface", {"k": [4, 5]}).margin_sizes == (4, 5)
    with pytest.raises(FormulaError, match="k in"):
        read_smooth_options("s", "te(x, w)", {"k": [4, 5]})


def test_only_a_plain_smooth_has_knots_in_its_tails():
    values = np.sort(np.random.default_rng(0).normal(size=500))
    assert make_basis("s", "curve", "x", SmoothOptions(), values)[0].tails
    assert not make_basis("cf", "s(x)", "x", SmoothOptions(), values)[0].tails


@pytest.mark.parametrize(("function", "advice"), [("cf", r"as cf\(v, degree=1\)"), ("s", "as v")])
def test_the_advice_on_too_few_values_suits_the_function(function, advice):
    with pytest.raises(DataError, match=advice):
        make_basis(function, "curve", "v", SmoothOptions(), np.array([0.0, 1.0]))
