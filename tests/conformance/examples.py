"""The variants of each model. A new model needs a formula in `TEMPLATES`, and here a line for each main option."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from tests.conformance.variant import Variant, sample
from tests.helpers import TEMPLATES

CLUSTERED = {"cluster": "group"}
WEIGHTED = {"weights": "w", "cluster": "group"}

# These errors are finite differences of a distribution function that is rearranged and interpolated on a grid. They
# jump as a step crosses a point of the grid, so that even the order of the rows moves them by a percent or so.
DIFFERENCED = {r"mte.bse|(returns_\w+|participation).ci_\w+": 0.1}
# A remedy's move is the difference between two of Klein-Spady's searches, each of which stops near its maximum.
SEARCHED = {r".*check.std_errs_moved": 1e-4}
# Klein-Spady's errors are solved for in unscaled columns, and lose digits to rounding when units differ by millions.
UNSCALED = {r".*(bse|se_mean)": 2e-3, r".*correlation": 0.03}
# The iterations that absorb a probit's fixed effects leave its curvature right to about five digits.
ABSORBED_PROBIT = {r".*(bse|correlation)|first_stage.diagnostics.*": 5e-5}
# Far from the regressor's origin, this fit loses digits to the nearly collinear terms that `variation` adds.
UNCENTRED = {r"(asf|ate|sate|smooth|get_prediction)\..*": 1e-4}
# For the choice models that are slow to fit.
FEW = ("row order", "regressor and instrument units")
WEIGHTS = ("repeated rows", "as many weighted rows")

GAM, MTE, ROY, IV, SELECTION = map(TEMPLATES.get, ("GAM", "MTE", "ExtendedRoy", "IV", "SampleSelection"))


@cache
def large_sample():
    """Enough rows that the test for a larger basis uses only some. A faint ripple puts it near its cutoff."""
    rng = np.random.default_rng(6)
    t, noise = rng.uniform(-3, 3, 100_000), rng.standard_normal(100_000)
    return pd.DataFrame({"t": t, "y": 0.1 * t**2 + 0.0234 * np.sin(9 * t) + noise})


@cache
def stepped_sample():
    """The regressor takes nine values, and the outcome jumps at one of them."""
    data = sample()
    t = (2 * data["t"]).round().clip(-4, 4) / 2
    return data.assign(t=t, y=data["y"] + t**2 / 2 + 1.5 * (t > 0))


VARIANTS = {
    "GAM": {
        "reml": Variant(GAM, {"method": "reml", "smoothing": "rows"}, WEIGHTED),
        "series": Variant(GAM, {"method": "series"}),
        "steps": Variant("y ~ s(t, steps=True) + {x}", data=stepped_sample),
        "unpenalized": Variant("y ~ s(t, k=5, fx=True) + {x}", {"cov_type": "nonrobust"}),
        "fe": Variant("y ~ t + x + fe(firm) + fe(g)", options=CLUSTERED, thorough=True),
        "HC3": Variant("y ~ t + x + fe(g)", {"cov_type": "HC3"}),
        "logit": Variant("success ~ t + {x}", options={"family": "logit"}),
        "poisson": Variant("count ~ s(t) + {x}", options={"family": "poisson"}),
        "gamma": Variant("positive ~ t + {x}", options={"family": "gamma"}),
        "negative binomial": Variant("count ~ t + {x}", options={"family": "negative-binomial"}),
        "large": Variant(
            "y ~ s(t)", {"checks": True}, only="ate|edf", transformations=("row order",), data=large_sample
        ),
    },
    "ControlFunction": {
        "reml, scaled": Variant(
            "y ~ s(t) + {x} + cf(v) | t ~ z",
            {"method": "reml", "first_stage": "scaled", "smoothing": "rows"},
            WEIGHTED,
        ),
        "series": Variant(
            "y ~ s(t) + {x} + cf(v) | t ~ z", {"method": "series", "variation": "instruments"}, rough=UNCENTRED
        ),
        "steps": Variant(
            "y ~ s(t, steps=True) + {x} + cf(v, degree=1) + cf(v, degree=1):t | t ~ z",
            {"method": "reml", "smoothing": "rows"},
            WEIGHTED,
            data=stepped_sample,
        ),
        "polynomial": Variant("y ~ t + {x} + cf(v, degree=2) + cf(v, degree=1):t | t ~ z + z2"),
        "poisson": Variant("count ~ t + {x} + cf(v, degree=1) | t ~ z + z2", options={"family": "poisson"}),
        "probit, fe": Variant(
            "success ~ d + x + cf(v, degree=1) + fe(firm) | d ~ z",
            {"first_stage": "probit"},
            {"family": "probit", "cluster": "judge"},
            {name: {"at": [0]} for name in ("asf", "ate", "sate", "sorting")} | {"average_effect": {}},
        ),
    },
    "MTE": {
        "polynomial": Variant(MTE, {"method": "polynomial", "choice": "logit", "approach": "separate"}, WEIGHTED),
        "local": Variant(MTE, {"method": "local", "approach": "liv"}),
        "normal": Variant(MTE, {"method": "normal"}),
        "two-step, fe": Variant("y ~ x + fe(firm) | d ~ z", {"method": "two-step"}, CLUSTERED, rough=ABSORBED_PROBIT),
        "loo": Variant(
            "y ~ x + k | d ~ loo(judge)",
            {"choice": "linear", "trim": "support", "smoothing": "rows", "variation": "instruments"},
        ),
        "tails": Variant("y ~ x + fe(firm) | d ~ z", {"tails": True, "smoothing": "rows"}, rough=ABSORBED_PROBIT),
        "varying": Variant(MTE, {"varying": ["x", "g"]}, WEIGHTED),
        "varying, polynomial": Variant(
            "y ~ x + k | d ~ z",
            {"method": "polynomial", "degree": 1, "varying": "x"},
            inapplicable={"covariate and instrument origins": "The coefficient of u is that where x is zero."},
        ),
        "klein-spady": Variant("y ~ x | d ~ z", {"method": "polynomial", "choice": "klein-spady"}, transformations=FEW),
        "mixture": Variant("y ~ x | d ~ z", {"method": "polynomial", "choice": "mixture"}, transformations=FEW),
        "bounds": Variant(
            MTE,
            None,
            only="model.bounds",
            transformations=(*FEW, "term order", "outcome units", *WEIGHTS),
        ),
        "monotone bounds": Variant(
            "y ~ g | d ~ C(judge)",
            None,
            arguments={"bounds": {"monotone": {"mte": "decreasing"}}},
            only="model.bounds",
            transformations=("level names",),
            data=partial(sample, 300),
        ),
    },
    "ExtendedRoy": {
        "probit": Variant(ROY, {"choice": "probit", "exclude": "t", "order": 2}, WEIGHTED, rough=DIFFERENCED),
        "mixture": Variant("y ~ x + sector1(t) | d ~ z", {"choice": "mixture"}, transformations=FEW, rough=DIFFERENCED),
        "a regressor in each sector": Variant(
            "y ~ x + sector0(z) + sector1(t) | d ~ 1", transformations=("term order",), data=partial(sample, 1500)
        ),
        "discrete": Variant(
            "y ~ g | d ~ I(judge > 3)",
            None,
            arguments={"discrete_bounds": {"reps": 5}},
            only="model.discrete_bounds",
            transformations=("row order", "outcome units", "outcome origin", "repeated rows"),
            rough={r".*ci_\w+": np.inf},  # The intervals come from a few bootstrap draws.
        ),
    },
    "IV": {
        "liml": Variant(IV + " + z2", {"method": "liml"}, WEIGHTED),
        "fuller": Variant(
            IV + " + z2",
            {"method": "fuller", "cov_type": "nonrobust"},
            inapplicable={"repeated rows": "Fuller's k depends on the number of rows."},
        ),
        "ujive": Variant(
            "y ~ x + fe(firm) | t ~ C(judge)",
            {"method": "ujive"},
            inapplicable=dict.fromkeys(WEIGHTS, "Leaving out a row leaves its copies in."),
        ),
        "loo": Variant("y ~ x + fe(firm) | t ~ loo(judge)", options=CLUSTERED, thorough=True),
        "two ways to cluster": Variant(IV, options={"cluster": ["group", "firm"]}),
    },
    "SampleSelection": {
        "two-step": Variant("y ~ s(t) + x | d ~ z", {"method": "two-step", "choice": "logit"}),
        "normal": Variant(SELECTION, {"method": "normal"}, WEIGHTED),
        "linear, fe": Variant("y ~ x + fe(firm) | d ~ z", {"choice": "linear", "order": 2}),
        "klein-spady": Variant("y ~ x + k | d ~ z", {"choice": "klein-spady"}, transformations=FEW),
        "mixture": Variant("y ~ x | d ~ z", {"choice": "mixture"}, transformations=FEW),
    },
}
DEFAULT_SETTINGS = {"MTE": {"skipping": "model.bounds"}, "ExtendedRoy": {"rough": DIFFERENCED | SEARCHED}}


@cache
def variants(name):
    """The model's formula in `TEMPLATES` with its defaults, then with weights and clusters, then the rest."""
    if name not in TEMPLATES:
        return {}
    default = Variant(TEMPLATES[name], thorough=True, **DEFAULT_SETTINGS.get(name, {}))
    weighted = replace(
        default, options=WEIGHTED, thorough=False, transformations=("row order", "millions", "millionths")
    )
    if name == "ExtendedRoy":
        weighted = replace(weighted, rough=DIFFERENCED | UNSCALED)
    return {"default": default, "weighted": weighted, **VARIANTS.get(name, {})}
