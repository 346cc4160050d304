"""The names under which the checks of assumptions are printed.

Each check has a key, which is its label in the index of ``check().to_frame()``. Programs rely on the keys, so they must
not change. Tables and notes show the printed name instead, which may be reworded freely. It states what holds if the
check passes.
"""

from __future__ import annotations

# The search for remedies treats these checks specially, so their keys have names.
BASIS_SIZE_CHECK = "The bases are large enough"
CLUSTER_COUNT_CHECK = "There are enough clusters"
IMPLIED_IV_CHECK = "The MTE implies the sample's 2SLS"
WEAK_INSTRUMENTS_CHECK = "The instruments are strong"
IMPLIED_2SLS_CHECK = "The curve implies the sample's 2SLS"

PRINTED_CHECK_NAMES = {
    # These checks are of a linear first stage.
    "The first stage has the right form": "The first stage is correctly specified",
    "The first stage is additive": "The first stage is additive",
    "Its splines have no heaps to follow": "No heaping distorts first-stage splines",
    "Its residual has one spread": "The first-stage residual is homoskedastic",
    # These are of a choice equation.
    "The choice index has the right form": "The choice index is correctly specified",
    "The choice has the right link": "The link function is correctly specified",
    # These are of the instruments.
    "The instruments are strong": "The instruments are strong",
    "They are few for their strength": "Many-instrument bias is small",
    "No one unit carries them": "No row or cluster dominates the instruments",
    "The instruments agree": "The instruments agree",
    "Instruments draw the curve": "The instruments identify the curve",
    # These are of the outcome equation.
    "GCV is not following noise": "GCV is not following noise",
    "The bases are large enough": "The spline bases are large enough",
    "Mean outcomes are possible": "Mean outcomes lie in the outcome's range",
    "The outcome's origin is immaterial": "Centring the outcome does not move UJIVE",
    "The curve has no jumps": "The curve has no jumps",
    "The curve implies the sample's 2SLS": "The curve reproduces the 2SLS estimate",
    "Examiners rank cases alike": "Examiners rank cases alike",
    "Covariates only shift the MTE": "Covariates only shift the MTE",
    "The MTE implies the sample's 2SLS": "The MTE reproduces IV on the score",
    "The distribution of η increases": "The distribution function of η increases",
    "The errors are jointly normal": "The errors are jointly normal",
    # These are of the groups and clusters.
    "Groups have many rows": "Incidental-parameter bias is small",
    "The outcome's groups have many rows": "Incidental-parameter bias is small (outcome)",
    "There are enough clusters": "There are enough clusters",
}

# A table for a paper names each failed check by its fault.
FAULTS = {
    "The first stage has the right form": "misspecified first stage",
    "The first stage is additive": "non-additive first stage",
    "The instruments agree": "instruments that disagree",
    "GCV is not following noise": "undersmoothing by GCV",
    "Its splines have no heaps to follow": "heaping in the first stage",
    "Its residual has one spread": "heteroskedastic first stage",
    "The choice index has the right form": "misspecified choice index",
    "The choice has the right link": "misspecified link function",
    "The instruments are strong": "weak instruments",
    "They are few for their strength": "many-instrument bias",
    "No one unit carries them": "one unit dominates the instruments",
    "Instruments draw the curve": "curve not identified by the instruments",
    "The bases are large enough": "spline bases too small",
    "Mean outcomes are possible": "mean outcomes out of range",
    "The outcome's origin is immaterial": "UJIVE depends on the outcome's origin",
    "The curve has no jumps": "jumps in the curve",
    "The curve implies the sample's 2SLS": "curve inconsistent with 2SLS",
    "Examiners rank cases alike": "examiners who rank cases differently",
    "Covariates only shift the MTE": "MTE's slope varies with a covariate",
    "The MTE implies the sample's 2SLS": "MTE inconsistent with IV on the score",
    "The distribution of η increases": "decreasing distribution function of η",
    "The errors are jointly normal": "non-normal errors",
    "Groups have many rows": "incidental-parameter bias",
    "The outcome's groups have many rows": "incidental-parameter bias in the outcome equation",
    "There are enough clusters": "too few effective clusters",
}


def fault_name(key: str) -> str:
    """Return a few words for what is wrong if a check fails, or else the assumption that it rejects."""
    return FAULTS.get(key, f"'{printed_check_name(key)}' is rejected")


def printed_check_name(key: str) -> str:
    """Return the name that tables and notes give a check, or its key if it is from a model outside the package."""
    return PRINTED_CHECK_NAMES.get(key, key)
