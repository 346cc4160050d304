"""The t statistics that a comparison prints for tests against values other than zero, against statsmodels'."""

import pytest
import statsmodels.formula.api as smf

import nonsep as ns
from tests.helpers import frame, ignore_cautions

pytestmark = ignore_cautions
FORMULA = "y ~ t + x"


@pytest.mark.parametrize(
    "arranged",
    [lambda a, b: [a, b], lambda a, b: [[a, b]], lambda a, b: [ns.concat({"a": a, "b": b})]],
    ids=["side by side", "stacked", "concatenated"],
)
def test_a_t_statistic_is_measured_from_the_null(arranged):
    ours, theirs = ns.GAM(FORMULA, frame()).fit(checks=False), smf.ols(FORMULA, frame()).fit(cov_type="HC1")
    restrictions = ["x = 3, t = 0", "t = -2"]
    text = str(ns.summary_col(arranged(*map(ours.t_test, restrictions)), stat="t", digits=4))
    for statistic in theirs.t_test(", ".join(restrictions)).tvalue:
        assert f"({statistic:.4f})" in text
