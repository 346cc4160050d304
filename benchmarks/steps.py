"""Coverage of s(x, steps=True) beside the default curve, and the size and power of the test for steps."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from study import arguments, covers, percent, publish, replicate

import nonsep as ns
from nonsep.models.gam.steps import steps_pvalues

# The men in Card (1995) whose parents' schooling is known, by their years of schooling.
CARD = {1: 1, 3: 2, 4: 1, 5: 5, 6: 6, 7: 13, 8: 37, 9: 49, 10: 72, 11: 96, 12: 685, 13: 207, 14: 210, 15: 133}
CARD |= {16: 395, 17: 133, 18: 175}
# A country in which many leave after primary school.
PRIMARY = {0: 6, 1: 2, 2: 3, 3: 5, 4: 5, 5: 4, 6: 22, 7: 4, 8: 5, 9: 16, 10: 4, 11: 4, 12: 20}
FORMULA = "y ~ {} + age + cf(v) + cf(v):x | x ~ z"


class Schooling(NamedTuple):
    """Years of schooling with these `shares`, and log wages that follow a `curve` in them."""

    curve: Callable[[np.ndarray], np.ndarray]
    shares: dict[int, int] = CARD
    n: int = 2220
    at: range = range(8, 18)
    is_heteroskedastic: bool = False
    clusters: int = 0

    def sample(self, seed: int) -> pd.DataFrame:
        """Schooling is an ordered choice, and the wage's error rises with its residual given the instrument."""
        rng = np.random.default_rng(seed)
        z, taste, error, age = rng.normal(size=(4, self.n))
        cluster = np.arange(self.n) % (self.clusters or self.n)
        if self.clusters:
            taste, error = (0.8 * e + 0.6 * rng.normal(size=self.clusters)[cluster] for e in (taste, error))
        years, counts = np.array(list(self.shares.items())).T
        cuts = special.ndtri(counts.cumsum()[:-1] / counts.sum())
        x = years[np.searchsorted(cuts, 0.5 * z + np.sqrt(0.75) * taste)]
        # The first stage is the projection of x on z, which is found from the normal density at each cut.
        slope = 0.5 * np.diff(years) @ np.exp(-(cuts**2) / 2) / np.sqrt(2 * np.pi)
        v = x - years @ counts / counts.sum() - slope * z
        spread = np.where(x % 4 == 0, 0.5, 0.25) if self.is_heteroskedastic else 0.38
        y = self.curve(x) + 0.1 * age - 0.02 * v + spread * error
        return pd.DataFrame({"y": y, "x": x, "z": z, "age": age, "cluster": cluster})

    def fit(self, data: pd.DataFrame, term: str, method: str = "gcv") -> ns.ControlFunctionResults:
        cluster = "cluster" if self.clusters else None
        return ns.ControlFunction(FORMULA.format(term), data, cluster=cluster).fit(method=method)

    def gain(self, x: np.ndarray) -> np.ndarray:
        return self.curve(x + 1) - self.curve(x)

    @property
    def average_gain(self) -> float:
        return float(np.average(self.gain(np.array(list(self.shares))), weights=list(self.shares.values())))


def sheepskin(jump: float, x: np.ndarray) -> np.ndarray:
    return 0.06 * x + jump * (x >= 12) + jump * (x >= 16)


def convex(x: np.ndarray) -> np.ndarray:
    return 0.06 * x + 0.004 * (x - 10) ** 2


def primary(x: np.ndarray) -> np.ndarray:
    return 0.03 * x + 0.003 * x**2 + 0.12 * (x >= 6) + 0.05 * (x >= 9)


LINE = partial(sheepskin, 0.0)
DESIGNS = {
    "A line": Schooling(LINE),
    "Jumps of 0.08": Schooling(partial(sheepskin, 0.08)),
    "Jumps of 0.15": Schooling(partial(sheepskin, 0.15)),
    "Primary school": Schooling(primary, PRIMARY, 4000, range(12), is_heteroskedastic=True, clusters=100),
}
SMOOTH_DESIGNS = {
    "A line, unequal variances": Schooling(LINE, is_heteroskedastic=True),
    "A convex curve, 40 clusters": Schooling(convex, is_heteroskedastic=True, clusters=40),
}
TERMS = {"Default": "s(x)", "Steps": "s(x, steps=True)"}


def one_sample(design: Schooling, seed: int) -> dict[str, dict[str, np.ndarray]]:
    data, truth = design.sample(seed), design.gain(np.array(design.at))
    outcomes = {}
    for name, term in TERMS.items():
        results = design.fit(data, term)
        ate, average = results.ate(list(design.at)).summary_frame(), results.average_effect(step=1).summary_frame()
        outcomes[name] = {
            "error": ate["estimate"].to_numpy() - truth,
            "std_err": ate["std_err"].to_numpy(),
            "covers": covers(ate, truth),
            "average_std_err": average["std_err"].to_numpy(),
            "average_covers": covers(average, design.average_gain),
            "pvalue": np.array(list(steps_pvalues(results._fit).values())),
        }
    return outcomes


def pvalue_in_sample(design: Schooling, seed: int) -> list[float]:
    return list(steps_pvalues(design.fit(design.sample(seed), "s(x)")._fit).values())


def rejections(label: str, pvalues: np.ndarray) -> dict[str, str]:
    return {"Truth": label, **{f"p < {level:g}": percent(pvalues < level) for level in (0.01, 0.05, 0.2)}}


def main() -> None:
    options = arguments(__doc__, 300, ["steps"])
    rows, tests = [], []
    for label, design in DESIGNS.items():
        samples = replicate(partial(one_sample, design), options.reps, options.jobs)
        for name in TERMS:
            found = {key: np.array([sample[name][key] for sample in samples]) for key in samples[0][name]}
            rows.append(
                {
                    "Truth": label,
                    "Curve": name,
                    "ATE: RMSE": f"{np.sqrt(np.mean(found['error'] ** 2)):.3f}",
                    "Mean SE": f"{found['std_err'].mean():.3f}",
                    "Coverage": percent(found["covers"]),
                    "At the worst point": percent(found["covers"].mean(axis=0).min()),
                    "Average effect: mean SE": f"{found['average_std_err'].mean():.4f}",
                    "Its coverage": percent(found["average_covers"]),
                }
            )
            if found["pvalue"].size:
                tests.append(rejections(label, found["pvalue"]))
    for label, design in SMOOTH_DESIGNS.items():
        pvalues = replicate(partial(pvalue_in_sample, design), options.reps, options.jobs)
        tests.append(rejections(label, np.array(pvalues)))
    publish("steps", rows, options.write)
    publish("steps-test", tests, options.write)


if __name__ == "__main__":
    main()
