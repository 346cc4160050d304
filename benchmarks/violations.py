"""Simulators that break one assumption each, and some that break none. Each gives a `Case`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import nonsep as ns

RAU = "y ~ s(x) + w + cf(v) + cf(v):x | x ~ z"
AT = np.array([-1.5, 0, 1.0])
JACKKNIFE = {"options": {"cov_type": "jackknife"}}
Rng = np.random.Generator


@dataclass(frozen=True)
class Case:
    """A sample, how to fit it, and a function from the results to some estimates with their truth.

    `advice` holds the changes that the warning asks for.
    """

    model: Any
    formula: str
    data: Any
    answer: Callable[[Any], tuple[pd.DataFrame, Any]]
    cluster: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    advice: dict[str, Any] | None = None

    def fit(self) -> Any:
        return self.model(self.formula, self.data, cluster=self.cluster).fit(**self.options)

    def mended(self) -> Case:
        return replace(self, **(self.advice or {}))


def ate(truth: Any) -> Callable[[Any], tuple[pd.DataFrame, Any]]:
    return lambda fit: (fit.ate(AT).summary_frame(), truth)


def rows(names: list[str], truth: Any) -> Callable[[Any], tuple[pd.DataFrame, Any]]:
    return lambda fit: (fit.effects().summary_frame().loc[names], truth)


def continuous(rng: Rng, n: int, bend: float = 0, spread: float = 0, law: str = "normal") -> Case:
    z, w, u = rng.standard_normal((3, n))
    e = rng.standard_normal(n) if law == "normal" else (rng.gamma(3, size=n) - 3) / np.sqrt(3)
    x = z + bend * (z * z - 1) + np.exp(spread * z) * e + (0 if law == "normal" else 0.5 * w)
    noise = 0.5 * u * (1 if law == "normal" else np.exp(0.3 * w))
    return Case(ns.ControlFunction, RAU, {"y": 0.5 * x + 0.3 * w + 0.5 * e + noise, "x": x, "z": z, "w": w}, ate(0.5))


def curved_first_stage(rng: Rng) -> Case:
    return replace(continuous(rng, 2000, bend=0.25), advice={"formula": RAU.replace("~ z", "~ s(z)")})


def heteroskedastic_first_stage(rng: Rng) -> Case:
    case = replace(continuous(rng, 2000, spread=0.3), answer=lambda fit: (fit.sate(AT).summary_frame(), 0.5))
    return replace(case, advice={"options": {"first_stage": "scaled"}})


def omitted_curvature(rng: Rng) -> Case:
    """The covariate moves x more than the instrument does, and enters the outcome through its square."""
    z, w, e, u = rng.standard_normal((4, 4000))
    x = 0.5 * z + w + e
    data = {"y": 0.5 * x + 0.2 * w**2 + 0.5 * e + 0.5 * u, "x": x, "z": z, "w": w}
    return Case(ns.ControlFunction, RAU, data, ate(0.5), advice={"options": {"variation": "instruments"}})


def many_instruments(rng: Rng, k: int = 150, n: int = 6000) -> Case:
    q, (w, e, u) = np.arange(n) % k, rng.standard_normal((3, n))
    x = (stats.norm.ppf((np.arange(k) + 0.5) / k) * np.sqrt(12 * k / n))[q] + e
    data = {"y": 0.5 * x + 0.3 * w + 0.5 * e + 0.5 * u, "x": x, "q": q, "w": w}
    formula = RAU.replace("~ z", "~ C(q)")
    return Case(
        ns.ControlFunction,
        formula,
        data,
        lambda fit: (fit.average_effect().summary_frame(), 0.5),
        advice={"formula": RAU.replace("~ z", "~ loo(q)")},
    )


def judges(rng: Rng, k: int = 100, m: int = 120) -> Case:
    j, (x, v, noise) = np.arange(k * m) // m, rng.standard_normal((3, k * m))
    d = (0.42 * stats.norm.ppf((np.arange(k) + 0.5) / k))[j] + 0.3 * x > v
    data = {"y": x - 0.5 * v + d * (1 + 0.3 * x - 0.4 * v) + 0.6 * noise, "d": d, "x": x, "j": j}
    return Case(ns.MTE, "y ~ x | d ~ C(j)", data, rows(["IV", "MPRTE"], 1.0), advice={"formula": "y ~ x | d ~ loo(j)"})


def binary(rng: Rng, n: int, sorting: float = 1) -> Case:
    x, z, v, noise = rng.standard_normal((4, n))
    d = 0.5 * x + z > v
    data = {"y": x - 0.5 * v + d * (1 + sorting * (0.3 * x - 0.4 * v)) + 0.6 * noise, "d": d, "x": x, "z": z}
    return Case(ns.MTE, "y ~ x | d ~ z", data, rows(["ATE", "IV"], 1.0))


def misspecified_probit(rng: Rng) -> Case:
    case = replace(binary(rng, 4000, sorting=0), answer=rows(["TT", "IV"], 1.0))
    data = {**case.data, "z": np.exp(0.8 * case.data["z"])}
    return replace(case, data=data, advice={"formula": "y ~ x | d ~ s(z, k=8)"})


def linear_choice(rng: Rng) -> Case:
    return replace(binary(rng, 10_000), options={"choice": "linear"}, advice={"options": {"choice": "probit"}})


def covariates_draw_the_mte(rng: Rng) -> Case:
    """Three covariates move the score far more than the instrument does, and the outcome is curved in their sum."""
    a, b, c, z, v, noise = rng.standard_normal((6, 10_000))
    index = 0.5 * (a + b + c)
    d = index + 0.25 * z > v
    data = {"y": np.sin(2 * index) - 0.5 * v + d + 0.6 * noise, "d": d, "a": a, "b": b, "c": c, "z": z}
    advice = {"options": {"variation": "instruments"}}
    return Case(ns.MTE, "y ~ a + b + c | d ~ z", data, rows(["TT", "IV"], 1.0), advice=advice)


def short_panel(rng: Rng, n: int = 1200) -> Case:
    c, (z, e, u) = np.arange(n) // 4, rng.standard_normal((3, n))
    x = z + e
    data = {"y": 0.5 * x + rng.standard_normal(n // 4)[c] + 0.5 * e + 0.2 * e * x + 0.5 * u, "x": x, "z": z, "c": c}

    def answer(fit: Any) -> tuple[pd.DataFrame, Any]:
        return pd.concat([fit.ate(AT).summary_frame(), fit.sorting(AT).summary_frame()]), np.r_[[0.5] * 3, 0.1 * AT]

    def mended(fit: Any) -> tuple[pd.DataFrame, Any]:
        """The same two effects. With group means in the formula, sorting is the SATE less the ATE."""
        sorting = ns.difference(fit.sate(AT), fit.ate(AT))
        return pd.concat([fit.ate(AT).summary_frame(), sorting.summary_frame()]), np.r_[[0.5] * 3, 0.1 * AT]

    data |= {f"mean_{name}": (np.bincount(c, data[name]) / 4)[c] for name in "xz"}
    formula = "y ~ s(x) + fe(c) + cf(v) + cf(v):x{} | x ~ z"
    advice = {"formula": formula.format(" + x:mean_x + x:mean_z"), "answer": mended}
    return Case(ns.ControlFunction, formula.format(""), data, answer, "c", advice=advice)


def clustered(rng: Rng, c: np.ndarray) -> Case:
    def mix(share: float) -> np.ndarray:
        return np.sqrt(share) * rng.standard_normal(c.max() + 1)[c] + np.sqrt(1 - share) * rng.standard_normal(len(c))

    def g(x: np.ndarray) -> np.ndarray:
        return 0.5 * x + 0.3 * np.sin(x)

    z, w, e, u = mix(0.5), mix(0.2), mix(0.2), mix(0.3)
    x = z + e
    data = {"y": g(x) + 0.3 * w + 0.5 * e + 0.2 * e * x + 0.5 * u, "x": x, "z": z, "w": w, "c": c}
    return Case(ns.ControlFunction, RAU, data, ate(g(AT + 1) - g(AT)), "c")


def unequal_clusters(rng: Rng) -> Case:
    case = clustered(rng, np.repeat(np.arange(50), np.round(3000 / np.arange(1, 51) / 4.5).astype(int)))
    return replace(case, advice=JACKKNIFE)


def cluster_level_instrument(rng: Rng) -> Case:
    c = np.arange(4000) // 100
    x, z, v, noise = (
        np.sqrt(share) * rng.standard_normal(40)[c] + np.sqrt(1 - share) * rng.standard_normal(4000)
        for share in (0.1, 1, 0.1, 0.2)
    )
    d = 0.5 * x + z > v
    data = {"y": x - 0.5 * v + d * (1 + 0.3 * x - 0.4 * v) + 0.6 * noise, "d": d, "x": x, "z": z, "c": c}
    return Case(ns.MTE, "y ~ x | d ~ z", data, rows(["ATE"], 1.0), "c", advice=JACKKNIFE)


def lone_instrument(rng: Rng, in_cluster: bool) -> Case:
    c = np.arange(1000) // (20 if in_cluster else 1)
    z, v = (c == 0) * 1, rng.standard_normal(1000)
    data = {"z": z, "x": 3 * z * in_cluster + v, "y": rng.standard_normal(c.max() + 1)[c] + v, "c": c}
    formula = "y ~ x + cf(v, degree=1) | x ~ z"
    cluster = "c" if in_cluster else None
    return Case(ns.ControlFunction, formula, data, lambda fit: (fit.average_effect().summary_frame(), 0.0), cluster)


def roy(rng: Rng, n: int, k: int = 0, choice: str = "klein-spady") -> Case:
    """With k irrelevant dummies, whose coefficients in the index are the answer."""
    x, z, eta, noise = rng.standard_normal((4, n))
    e0, d = -0.3 * eta + 0.5 * noise, 0.5 * x + eta > 0.3 + 0.2 * x - z
    w = pd.DataFrame((rng.random((n, k)) < 0.3) * 1.0).add_prefix("w")
    data = w.assign(y=np.where(d, x + e0 + eta, 0.5 * x + e0), d=d, x=x, z=z)
    name, truth = (list(w), 0.0) if k else (["x"], 0.3)

    def answer(fit: Any) -> tuple[pd.DataFrame, Any]:
        return fit.equation("choice").summary_frame().loc[name], truth

    formula = f"y ~ {' + '.join(['x', *w])} | d ~ z"
    return Case(ns.ExtendedRoy, formula, data, answer, options={"normalize": "z", "choice": choice})


def additive(rng: Rng, n: int) -> Case:
    x, w, u = rng.standard_normal((3, n))
    data = {"y": np.sin(x) + w + np.exp(0.3 * x) * u, "x": x, "w": w}
    return Case(ns.GAM, "y ~ s(x) + w", data, ate(np.sin(AT + 1) - np.sin(AT)))


BROKEN: dict[str, Callable[[Rng], Case]] = {
    "A curved first stage": curved_first_stage,
    "A heteroskedastic first stage": heteroskedastic_first_stage,
    "A covariate's square left out": omitted_curvature,
    "A probit in z that should be in log z": misspecified_probit,
    "A linear choice model": linear_choice,
    "Covariates that draw the MTE": covariates_draw_the_mte,
    "150 dummy instruments, F near 13": many_instruments,
    "100 judges, F near 12": judges,
    "Groups of four rows": short_panel,
    "50 unequal clusters": unequal_clusters,
    "40 clusters, a cluster-level instrument": cluster_level_instrument,
    "An instrument set in one cluster": lambda rng: lone_instrument(rng, True),
    "An instrument set in one row": lambda rng: lone_instrument(rng, False),
}
SOUND: dict[str, Callable[[Rng, int], Case]] = {
    "GAM, heteroskedastic": additive,
    "Control function": continuous,
    "Control function, skewed v, heteroskedastic": lambda rng, n: continuous(rng, n, law="skewed"),
    "Control function, 100 clusters": lambda rng, n: clustered(rng, np.arange(n) % 100),
    "MTE": binary,
    "Extended Roy": roy,
}
