"""Coverage of the MTE's effects when a covariate changes the curve, and when the curve has long tails.

python benchmarks/mte_curves.py --write
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from study import arguments, covers, percent, publish, replicate

import nonsep as ns
from nonsep.models.mte.varying import varying_pvalues

VARYING = ["Binary w", "Continuous w", "Three levels", "Skewed errors", "U-shaped change", "No change"]
TAILS = ["Normal", "Normal, narrow support", "Heavy tails", "Linear", "U-shaped"]


def varying_sample(design: str, seed: int, n: int = 4000) -> tuple[pd.DataFrame, np.ndarray]:
    """A covariate w that moves the score and changes the MTE's shape. The sample's ATE and TT are returned too."""
    rng = np.random.default_rng(seed)
    z, normal, v, e = rng.standard_normal((4, n))
    u, level = special.ndtr(v), np.digitize(normal, [-0.43, 0.43])
    w = {"Continuous w": normal / 2, "Three levels": np.array([-0.6, 0.6, 0])[level]}.get(design, (normal > 0) - 0.5)
    shape = {"U-shaped change": 8 * ((u - 0.5) ** 2 - 1 / 12), "No change": 0 * v}.get(design, v)
    d = v < 1.2 * w + 0.5 * z
    if design == "Skewed errors":
        v = shape = (stats.chi2.ppf(u, 4) - 4) / np.sqrt(8)
        e = rng.exponential(size=n) - 1
    gain = 1 - 1.2 * w * shape
    y = 0.3 * w - 0.3 * v + d * gain + 0.5 * e
    data = pd.DataFrame({"y": y, "d": d, "z": z, "w": pd.Categorical(level) if design == "Three levels" else w})
    return data, np.array([gain.mean(), gain[d].mean()])


def errors_and_hits(fit: Any, truth: np.ndarray) -> np.ndarray:
    """The errors of the ATE and TT, and whether their intervals cover."""
    frame = fit.effects().summary_frame().loc[["ATE", "TT"]]
    return np.r_[frame["estimate"] - truth, covers(frame, truth)]


def cells(found: np.ndarray, suffix: str) -> dict[str, str]:
    """Coverage and RMSE from the rows that `errors_and_hits` gives."""
    rmse = np.sqrt((found[:, :2] ** 2).mean(axis=0))
    return {f"{name}{suffix}": f"{percent(found[:, 2 + i])} ({rmse[i]:.3f})" for i, name in enumerate(("ATE", "TT"))}


def one_varying(design: str, seed: int) -> np.ndarray:
    data, truth = varying_sample(design, seed)
    model = ns.MTE("y ~ w | d ~ z", data)
    shared, varying = model.fit(checks=False), model.fit(varying="w", checks=False)
    pvalue = varying_pvalues(shared._fit)["w"]
    return np.r_[errors_and_hits(shared, truth), errors_and_hits(varying, truth), pvalue]


def varying_table(reps: int, jobs: int) -> list[dict[str, str]]:
    table = []
    for design in VARYING:
        found = np.array(replicate(partial(one_varying, design), reps, jobs))
        columns = cells(found[:, :4], "") | cells(found[:, 4:8], ", `varying`")
        table.append({"Design": design, **columns, "Score test rejects at 5%": percent(found[:, 8] < 0.05)})
    return table


def tails_sample(design: str, seed: int, n: int = 32_000) -> tuple[pd.DataFrame, np.ndarray]:
    """The Roy model of levels.py without its groups, or one with another shape. Its ATE and TT are returned too."""
    x0, x1, z, eta, common, noise = np.random.default_rng(seed).standard_normal((6, n))
    u = special.ndtr(eta) - 0.5
    shape = {"Linear": np.sqrt(12) * u, "U-shaped": np.sqrt(180) * (u**2 - 1 / 12)}.get(design, eta)
    if design == "Heavy tails":
        shape = stats.t.ppf(u + 0.5, 4) / np.sqrt(2)
    y0, y1 = 0.5 * x0 + common - shape / 2, 0.5 + 0.5 * x1 + common + shape / 2
    d = eta > (0.7 * z + 0.5 * x0 - 0.5 * x1) * (0.35 if "narrow" in design else 1)
    data = pd.DataFrame({"y": np.where(d, y1, y0) + noise / 2, "d": d, "x0": x0, "x1": x1, "z": z})
    return data, np.array([(y1 - y0).mean(), (y1 - y0)[d].mean()])


def one_tails(design: str, seed: int) -> np.ndarray:
    data, truth = tails_sample(design, seed)
    model = ns.MTE("y ~ x0 + x1 | d ~ z", data)
    fit = model.fit()
    has_tails = len(fit._fit.layout.parts) > 1
    default = errors_and_hits(fit, truth)
    plain = errors_and_hits(model.fit(tails=False, checks=False), truth) if has_tails else default
    return np.r_[plain, default, has_tails]


def tails_table(reps: int, jobs: int) -> list[dict[str, str]]:
    table = []
    for design in TAILS:
        found = np.array(replicate(partial(one_tails, design), reps if design == "Normal" else reps // 2, jobs))
        columns = cells(found[:, :4], ", `tails=False`") | cells(found[:, 4:8], "")
        table.append({"Design": design, **columns, "Tails added": percent(found[:, 8])})
    return table


if __name__ == "__main__":
    given = arguments(__doc__, 300, ["varying", "tails"])
    if "varying" in given.parts:
        publish("mte-varying", varying_table(given.reps, given.jobs), given.write)
    if "tails" in given.parts:
        publish("mte-tails", tails_table(given.reps, given.jobs), given.write)
