"""The answers that depend on what should not matter. Each is a strict expected failure: remove it with its cause."""

from dataclasses import dataclass

REPEATED, AS_MANY = "repeated rows", "as many weighted rows"
EVERYTHING = ".*"


@dataclass(frozen=True)
class Failure:
    """Variants, written "Model: variant", with the transformations and a pattern for the answers that differ."""

    variants: list[str]
    transformations: list[str]
    answers: str
    reason: str


def members(*names):
    """A pattern for every answer of these members."""
    return rf"({'|'.join(names)})(\..*)?"


def all_but(*names):
    """A pattern for every answer but those of these members, and those that only count or describe the sample."""
    unmoved = members(*names, "linear_iv", "model.describe", r"(first_stage\.)?(nobs|use_t|failed_draws)")
    return rf"(?!{unmoved}$).*"


SECOND_STAGE = all_but(r"first_stage\.(?!check\.)\w+", "propensity", "support", "leniency")
ERRORS = r"(.*\.)?(bse|se_mean|correlation)"

KNOWN_FAILURES = [
    # The order of rows and of terms.
    Failure(
        ["GAM: large"],
        ["row order"],
        members("ate", "edf"),
        "Above 75,000 rows, the test for a larger basis uses rows that are chosen by position.",
    ),
    Failure(
        ["ExtendedRoy: a regressor in each sector"],
        ["term order"],
        all_but("order", "df_model", "df_resid", "first_stage.diagnostics"),
        "The first strong term sets the scale of the index, and the fit depends on which that is.",
    ),
    Failure(
        ["ControlFunction: default"],
        ["term order"],
        members("test_endogeneity"),
        "The joint test of several control functions depends on their order.",
    ),
    Failure(
        ["GAM: fe"],
        ["term order"],
        "check.statistic",
        "The effective number of clusters depends on the order of the terms.",
    ),
    Failure(
        ["MTE: bounds"],
        ["term order"],
        r"model.bounds.ci_\w+",
        "The intervals of bounds depend on the order of the covariates.",
    ),
    # Units, origins and labels.
    Failure(
        ["ExtendedRoy: default"],
        ["extreme units"],
        EVERYTHING,
        "Klein-Spady's errors are solved for in unscaled columns, so they are wrong or NumPy raises an error.",
    ),
    Failure(
        ["GAM: poisson"],
        ["outcome units"],
        all_but(),
        "A Poisson outcome's scale is fixed if it is whole and estimated if not, which changes the smoothing.",
    ),
    Failure(
        ["IV: ujive"],
        ["regressor origin", "outcome origin", "absorbed means"],
        members("params", "bse", "cov_params", "t_test", "resid", "predict", "fittedvalues", "fixed_effects"),
        "UJIVE's instruments do not sum to zero, in the sample or within groups.",
    ),
    Failure(
        ["ControlFunction: reml, scaled", "ControlFunction: series"],
        ["regressor origin"],
        members("test_sorting"),
        "The test adds a product with the regressor, which is not centred.",
    ),
    Failure(
        ["ControlFunction: series"],
        ["regressor origin"],
        members("params", "bse", "cov_params", "t_test", "smooth_terms"),
        "With variation='instruments', the coefficients and tests of terms depend on the regressor's origin.",
    ),
    Failure(
        ["MTE: monotone bounds"],
        ["level names"],
        members("model.bounds"),
        "The bounds, and far more their intervals, depend on which levels are the references.",
    ),
    Failure(
        ["ControlFunction: probit, fe"],
        ["dummies"],
        f"{ERRORS}|{members('test_endogeneity', 'test_sorting')}",
        "A probit's clustered errors differ between fe(g) and C(g).",
    ),
    # Weights against repeated rows.
    Failure(
        ["MTE: bounds"],
        [REPEATED, AS_MANY],
        r"model.bounds.(ci_)?(lower|upper)",
        "With covariates, bounds under weights differ from those on repeated rows.",
    ),
    Failure(["MTE: local"], [REPEATED], SECOND_STAGE, "The bandwidths depend on the number of rows."),
    Failure(
        ["MTE: local"],
        [AS_MANY],
        f"(?!bse|cov_params|equation|t_test|first_stage){ERRORS}|"
        + members("test_linearity", "test_monotonicity", "weights.MPRTE"),
        "The errors of a local fit's curve treat a weight otherwise than copies of a row.",
    ),
    Failure(
        ["MTE: polynomial", "MTE: normal", "MTE: two-step, fe", "MTE: varying, polynomial"],
        [REPEATED, AS_MANY],
        "weights.MPRTE",
        "The density of the scores is smoothed otherwise under weights than on repeated rows.",
    ),
    Failure(
        [
            "GAM: default",
            "GAM: poisson",
            "GAM: steps",
            "ControlFunction: default",
            "MTE: default",
            "MTE: loo",
            "MTE: varying",
            "MTE: tails",
        ],
        [REPEATED, AS_MANY],
        SECOND_STAGE,
        "The choice of smoothing counts rows, and treats a weight otherwise than copies of a row in one cluster.",
    ),
    Failure(
        ["GAM: reml", "ControlFunction: reml, scaled", "ControlFunction: steps"],
        [REPEATED],
        SECOND_STAGE,
        "The choice of smoothing depends on the number of rows.",
    ),
    Failure(
        ["GAM: series", "ControlFunction: series"],
        [AS_MANY],
        r"(asf|ate|sate|smooth|average_effect).bse|get_prediction.se_mean",
        "The allowance for a series' choice of knots treats a weight otherwise than copies of a row.",
    ),
    Failure(
        ["SampleSelection: default"],
        [AS_MANY],
        SECOND_STAGE,
        "Cross-validation picks another order of the series under weights than on repeated rows.",
    ),
    Failure(
        ["GAM: fe", "IV: loo"],
        [AS_MANY],
        r"(first_stage\.)?check.statistic",
        "The effective number of clusters treats a weight otherwise than copies of a row.",
    ),
    Failure(
        ["ExtendedRoy: default"],
        [REPEATED, AS_MANY],
        all_but(),
        "Klein-Spady leaves out one row and not its copies, and its bandwidth depends on the number of rows.",
    ),
    Failure(
        ["ExtendedRoy: probit"],
        [REPEATED, AS_MANY],
        SECOND_STAGE,
        "The last stage smooths otherwise under weights than on repeated rows.",
    ),
]


def known(name, label, transformation):
    """The failures of a model's variant under a transformation."""
    return [f for f in KNOWN_FAILURES if f"{name}: {label}" in f.variants and transformation in f.transformations]
