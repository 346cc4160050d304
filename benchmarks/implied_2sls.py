"""The size and power of the test that a control-function curve implies the sample's 2SLS.

python benchmarks/implied_2sls.py [samples] [word in a design's name]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import nonsep as ns
from nonsep.models.control_function.implied_iv import implied_and_actual_2sls

SORTING = "y ~ s(x) + w + cf(v) + cf(v):x | x ~ z"


def sample(
    seed: int,
    n: int = 2000,
    strength: float = 0.5,
    curved: float = 1,
    bend: float = 0,
    shock: float = 0,
    spread: float = 0,
) -> pd.DataFrame:
    """Draw data in which g and the controls are `curved`, w's effects `bend`, and v's spread is exp(spread·z)."""
    rng = np.random.default_rng(seed)
    z, z2, w, u, e = rng.standard_normal((5, n))
    group = rng.integers(60, size=n)
    by_group = shock * rng.standard_normal((3, 60))[:, group]
    z, u = z + by_group[0], u + by_group[1]
    v = np.exp(spread * z) * u
    x = strength * z + 0.3 * w + bend * np.sin(2 * w) + v
    y = 0.5 * x + 0.3 * w + bend * np.cos(w) + 0.6 * u + 0.5 * np.exp(0.3 * z) * e + by_group[2]
    y += curved * (0.5 * np.sin(x) + 0.2 * u**2 + 0.2 * u * x)
    columns = {"y": y, "x": x, "z": z, "z2": z2, "w": w, "group": group}
    return pd.DataFrame(columns).assign(weight=rng.lognormal(0, 0.7, n), year=rng.integers(20, size=n))


def fitted(
    formula: str, data: pd.DataFrame, first_stage: str = "additive", **options: str
) -> ns.ControlFunctionResults:
    """Fit a control function without its checks."""
    return ns.ControlFunction(formula, data, **options).fit(checks=False, first_stage=first_stage)


DESIGNS = {
    "size: curves and sorting": lambda s: fitted(SORTING, sample(s)),
    "size: straight lines": lambda s: fitted(SORTING, sample(s, curved=0)),
    "size: 300 rows, F near 12, an idle instrument": lambda s: fitted(SORTING + " + z2", sample(s, 300, 0.28)),
    "size: s(w) and s(z)": lambda s: fitted("y ~ s(x) + s(w) + cf(v) + cf(v):x | x ~ s(z)", sample(s, bend=0.5)),
    "size: weights, clusters and fe()": lambda s: fitted(
        SORTING.replace("+ w", "+ w + fe(year)"), sample(s, shock=0.4), weights="weight", cluster="group"
    ),
    "size: scaled first stage": lambda s: fitted(SORTING, sample(s, spread=0.2), "scaled"),
    "power: the residual's spread varies": lambda s: fitted(SORTING, sample(s, spread=0.2)),
}


def main(samples: str = "300", word: str = "") -> None:
    """Print the rejection rates of the designs whose names have the `word`."""
    warnings.simplefilter("ignore", ns.NonsepWarning)
    print("| Design | Samples | Rejects at 0.5% | at 5% |\n|---|---|---|---|")
    for name, design in DESIGNS.items():
        if word in name:
            pvalues = np.array([implied_and_actual_2sls(design(seed)._fit).pvalue for seed in range(int(samples))])
            rates = " | ".join(f"{np.mean(pvalues < level):.1%}" for level in (0.005, 0.05))
            print(f"| {name} | {len(pvalues)} | {rates} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
