"""Sums of the hat matrix over groups, against regressions of the groups' dummies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nonsep as ns
from nonsep.solvers import group_hat
from nonsep.solvers.least_squares import Projection
from tests.helpers import frame


@pytest.mark.parametrize("terms", ["x + C(k) + g", "x + fe(k) + g", "x + fe(k) + fe(g)"])
@pytest.mark.parametrize("entries", [1, 300, 1e6])
def test_what_a_regression_leaves_of_each_groups_dummy(terms, entries, monkeypatch):
    monkeypatch.setattr(group_hat, "BATCH_ENTRIES", entries)
    data = frame(300)
    fit = ns.GAM(f"y ~ {terms}", data, weights="w").fit(checks=False)._fit
    groups = pd.factorize(data.group)[0]
    root = np.sqrt(fit.data.weights)[:, None]
    columns = root * np.c_[data.x, pd.get_dummies(data.k), pd.get_dummies(data.g)]
    dummies = root * np.eye(groups.max() + 1)[groups]
    residuals = dummies - columns @ np.linalg.lstsq(columns, dummies, rcond=None)[0]
    hat = group_hat.GroupHatMatrix(Projection(fit.regression.design, fit.data))
    assert_allclose(hat.unexplained(fit.data, groups), (residuals**2).sum(axis=0))
