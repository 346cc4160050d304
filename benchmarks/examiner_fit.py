"""The size and power of the test that examiners rank cases alike.

python benchmarks/examiner_fit.py [samples] [word in a design's name]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import nonsep as ns
from nonsep.models.mte.examiners import examiner_fit_test

LOO = "y ~ 1 | d ~ loo(judge)"


def courts(
    seed: int,
    judges: int,
    cases: int,
    slope: float = 2,
    bend: float = 0,
    per_court: int = 0,
    shock: float = 0,
    covariate: float = 0,
    direct: float = 0,
    binary: bool = False,
) -> pd.DataFrame:
    """Draw cases whose judges differ only in severity, unless they have a `direct` effect. Each day has a `shock`."""
    rng = np.random.default_rng(seed)
    n = judges * cases
    share = rng.uniform(0.3, 1.7, judges)
    judge = rng.choice(judges, n, p=share / share.sum())
    court = judge // (per_court or judges)
    x, v, e = rng.standard_normal((3, n))
    day = court * 1000 + rng.integers(max(cases // 3, 2), size=n)
    by_court = rng.standard_normal((2, judges))[:, court] * bool(per_court)
    d = v < rng.uniform(-1, 0.6, judges)[judge] + covariate * x + 0.2 * by_court[0]
    u = special.ndtr(v) - 0.5
    y = (
        covariate * x
        + by_court[1]
        - 0.5 * u
        + d * (0.5 - slope * u + bend * u**2 + covariate * x)
        + (0.3 + 0.4 * d) * e
    )
    y += shock * rng.standard_normal(day.max() + 1)[day] + direct * rng.standard_normal(judges)[judge]
    columns = {"y": 1.0 * (y > 1) if binary else y, "d": d, "x": x, "judge": judge, "court": court, "day": day}
    return pd.DataFrame(columns).assign(w=rng.lognormal(0, 0.7, n), month=rng.integers(4, size=n))


def two_rankings(
    seed: int, judges: int = 40, n: int = 4000, usual_share: float = 0.7, opposition: float = 0.5
) -> pd.DataFrame:
    """Draw cases of two kinds, one of which gains nothing. A judge who is severe on one may be lenient on the other."""
    rng = np.random.default_rng(seed)
    usual = rng.uniform(-0.35, 0.35, judges)
    other = np.clip(-opposition * usual + rng.uniform(-0.3, 0.3, judges), -0.48, 0.48)
    judge, is_usual, u = rng.integers(judges, size=n), rng.random(n) < usual_share, rng.random(n)
    d = u < 0.5 + np.where(is_usual, usual[judge], other[judge])
    return pd.DataFrame({"y": d * is_usual - 0.5 * (u - 0.5) + 0.5 * rng.standard_normal(n), "d": d, "judge": judge})


DESIGNS = {
    "size: 10 judges of 200 cases, sloped": lambda s: ns.MTE(LOO, courts(s, 10, 200)),
    "size: 40 of 50, flat": lambda s: ns.MTE(LOO, courts(s, 40, 50, slope=0)),
    "size: 40 of 100, U-shaped": lambda s: ns.MTE(LOO, courts(s, 40, 100, slope=0, bend=8)),
    "size: 1,000 of 5, sloped": lambda s: ns.MTE(LOO, courts(s, 1000, 5)),
    "size: 300 of 10, binary outcome": lambda s: ns.MTE(LOO, courts(s, 300, 10, binary=True)),
    "size: dummies, 30 of 100": lambda s: ns.MTE("y ~ 1 | d ~ C(judge)", courts(s, 30, 100)),
    "size: 200 of 15, covariate, fe() and weights": lambda s: ns.MTE(
        "y ~ x + common(fe(court:month)) | d ~ loo(judge)",
        courts(s, 200, 15, per_court=4, covariate=0.5),
        weights="w",
    ),
    "size: 60 of 45, clustered days, fe() by arm": lambda s: ns.MTE(
        "y ~ fe(court) | d ~ loo(judge, leave=day)", courts(s, 60, 45, per_court=6, shock=0.3), cluster="day"
    ),
    "size: 60 of 45, a cluster for each judge and month": lambda s: ns.MTE(
        LOO, courts(s, 60, 45).assign(docket=lambda d: 4 * d.judge + d.month), cluster="docket"
    ),
    "power: two rankings": lambda s: ns.MTE(LOO, two_rankings(s)),
    "power: two unrelated rankings, 100 judges": lambda s: ns.MTE(LOO, two_rankings(s, 100, 6000, 0.5, 0)),
    "power: direct effects, fe()": lambda s: ns.MTE(
        "y ~ x + common(fe(court)) | d ~ loo(judge)", courts(s, 60, 50, per_court=4, covariate=0.5, direct=0.1)
    ),
}


def main(samples: str = "300", word: str = "") -> None:
    """Print the rejection rates of the designs whose names have the `word`."""
    warnings.simplefilter("ignore", ns.NonsepWarning)
    print("| Design | Samples | Rejects at 0.5% | at 5% | at 50% |\n|---|---|---|---|---|")
    for name, design in DESIGNS.items():
        if word not in name:
            continue
        pvalues = []
        for seed in range(int(samples)):
            try:
                fit = design(seed).fit(checks=False)._fit
            except ns.NonsepError:
                continue
            pvalues.append(examiner_fit_test(fit).pvalue)
        rates = " | ".join(f"{np.mean(np.array(pvalues) < level):.1%}" for level in (0.005, 0.05, 0.5))
        print(f"| {name} | {len(pvalues)} | {rates} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
