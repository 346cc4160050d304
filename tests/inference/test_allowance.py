"""The allowance for smoothing of combined estimates depends on the final combination alone."""

import operator
import pickle
from functools import cache, reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nonsep as ns
from tests.helpers import frame, ignore_cautions

pytestmark = ignore_cautions
DATA = frame()
FORMULAS = ["y ~ s(t) + x + cf(v) + cf(v):t | t ~ z", "y ~ s(t) + x + cf(v) | t ~ z", "y ~ s(t, k=5) + cf(v) | t ~ z"]
POINTS = [-1, 0, 1]


def fitted(formula, draws=False):
    results = ns.ControlFunction(formula, DATA).fit(checks=False)
    return results.bootstrap(10, seed=0) if draws else results


@cache
def curves(draws=False):
    return [fitted(formula, draws).ate(POINTS) for formula in FORMULAS]


def allowance(estimates):
    return (estimates.bse**2 - estimates.summary_frame(interval="conventional")["std_err"] ** 2).to_numpy()


@pytest.mark.parametrize(
    "make", [lambda: fitted(FORMULAS[0]).ate(POINTS), lambda: ns.MTE("y ~ x | d ~ z", DATA).fit().mte([0.3, 0.5, 0.7])]
)
def test_a_copy_or_a_refit_is_the_same_fit(make):
    e = make()
    first, _, last = e.index
    for twin in (pickle.loads(pickle.dumps(e)), make()):
        assert not (e - twin)._quantity.allowance
        assert_allclose((e[first] - twin[last]).bse, (e[first] - e[last]).bse)


def test_other_estimators_of_one_model_are_other_fits():
    model = ns.MTE("y ~ x | d ~ z", DATA)
    fits = [model.fit(), *(model.fit(method="local", bandwidth=h, checks=False) for h in (0.2, 0.3))]
    assert len({results._fit.digest for results in fits}) == 3


@pytest.mark.parametrize("draws", [False, True])
def test_brackets_do_not_matter(draws):
    a, b, _ = curves(draws)
    assert_allclose(((a - b) + b).cov_params(), a.cov_params())
    assert_allclose(((a[1] - b[1]) - (a[0] - b[0])).bse, ((a[1] - a[0]) - (b[1] - b[0])).bse)
    assert_allclose((a + -b).bse, (a - b).bse)
    assert_allclose((a * b / b).bse, a.bse)


def test_two_biases_are_as_correlated_as_the_gaps_between_versions():
    a, b, _ = curves(draws=True)
    gaps = [np.diff(e._quantity.uncertainty.draws, axis=0)[0] for e in (a, b)]
    correlation = np.corrcoef(*gaps).diagonal(len(POINTS))
    apart, cross = allowance(a) + allowance(b), 2 * np.sqrt(allowance(a) * allowance(b))
    assert_allclose(allowance(a + b), apart + correlation * cross)
    assert_allclose(allowance(a - b), apart - np.maximum(correlation, 0) * cross)


def test_opposed_gaps_do_not_widen_a_difference():
    a, b = curves()[0], fitted(FORMULAS[1].replace("y ~", "I(-y) ~")).ate(POINTS)
    assert_allclose(allowance(a - b), allowance(a) + allowance(b))
    assert (allowance(a + b) < 0.5 * allowance(a - b)).all()


TERMS = st.tuples(st.integers(0, 2), st.sampled_from(POINTS), st.sampled_from([-2, -1, -0.3, 0.5, 1]))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(TERMS, min_size=3, max_size=5), st.randoms())
def test_any_order_and_bracketing_of_a_sum_gives_one_error(terms, random):
    parts = [weight * curves()[fit][point] for fit, point, weight in terms]
    expected = reduce(operator.add, parts)
    stack = ns.concat({f"p{i}": part for i, part in enumerate(parts)})
    assert_allclose(stack.t_test(np.ones(len(parts))).bse, expected.bse, rtol=1e-6)
    while len(parts) > 1:
        random.shuffle(parts)
        parts.append(parts.pop() - -parts.pop())
    assert_allclose(parts[0].bse, expected.bse, rtol=1e-6)
