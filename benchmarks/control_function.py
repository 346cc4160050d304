"""Coverage, test size and bootstrap agreement of the control-function model.

python benchmarks/control_function.py --write
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from study import arguments, covers, percent, publish, replicate, width

import nonsep as ns

DESIGNS: dict[str, dict[str, Any]] = {
    "n = 500, wavy": {"n": 500},
    "n = 500, linear, no sorting": {"n": 500, "shape": "linear", "sorting": 0},
    "n = 500, heteroskedastic": {"n": 500, "heteroskedastic": True},
    "n = 2,000, wavy": {"n": 2000},
    "n = 2,000, linear, no sorting": {"n": 2000, "shape": "linear", "sorting": 0},
    "n = 2,000, strong sorting": {"n": 2000, "sorting": 0.08},
    "n = 2,000, heteroskedastic": {"n": 2000, "heteroskedastic": True},
    "n = 2,000, 50 clusters": {"n": 2000, "clusters": 50},
    "n = 2,000, F near 15": {"n": 2000, "strength": 0.167},
    "n = 26,011, wavy": {"n": 26_011},
    "n = 26,011, discrete x, F near 15": {},
}


def simulate(design: dict[str, Any], seed: int) -> tuple[Any, Any]:
    sim = ns.datasets.sorting(seed=seed, **design) if design else ns.datasets.schooling(seed=seed)
    return sim, ns.ControlFunction(sim.formula, sim.data, cluster="cluster" if "clusters" in design else None).fit()


def points(design: dict[str, Any]) -> np.ndarray:
    """From the 10th to the 90th percentile of x."""
    x = (ns.datasets.sorting(seed=0, **{**design, "n": 100_000}) if design else ns.datasets.schooling(seed=0)).data["x"]
    low, high = x.quantile([0.1, 0.9])
    return np.linspace(low, high, 9) if design else np.arange(low, high + 1)


def coverage(design: dict[str, Any], at: np.ndarray, seed: int) -> dict[str, Any]:
    sim, fit = simulate(design, seed)
    known = sim.data.assign(v=fit.first_stage.resid)
    naive = ns.ControlFunction(
        sim.formula.split("|")[0], known, cluster="cluster" if "clusters" in design else None
    ).fit()
    outcome = {}
    for name in ("ate", "sate"):
        truth, effect = getattr(sim, name)(at), getattr(fit, name)(at)
        frames = {"default": effect.summary_frame(), "band": effect.summary_frame(uniform=True)}
        frames["naive"] = getattr(naive, name)(at).summary_frame(bias_robust=False)
        outcome |= {(name, kind): covers(frame, truth) for kind, frame in frames.items()}
        outcome |= {(name, kind, "width"): width(frame) for kind, frame in frames.items()}
    return outcome


def coverage_rows(title: str, outcomes: list[dict[str, Any]]) -> list[dict[str, Any]]:
    stacked = {key: np.array([outcome[key] for outcome in outcomes]) for key in outcomes[0]}
    return [
        {
            "Design": title if name == "ate" else "",
            "Effect": name.upper(),
            "Mean": percent(stacked[name, "default"]),
            "Worst point": percent(stacked[name, "default"].mean(axis=0).min()),
            "Width": f"{stacked[name, 'default', 'width'].mean():.3f}",
            "Band": percent(stacked[name, "band"].all(axis=1)),
            "Band width": f"{stacked[name, 'band', 'width'].mean():.3f}",
            "Uncorrected": percent(stacked[name, "naive"]),
            "Its width": f"{stacked[name, 'naive', 'width'].mean():.3f}",
        }
        for name in ("ate", "sate")
    ]


def tests(design: dict[str, Any], seed: int) -> dict[tuple[str, str], bool]:
    """Each test under its null and under an alternative."""
    cluster = "cluster" if "clusters" in design else None
    w, noise = np.random.default_rng([seed, 1]).standard_normal((2, design["n"]))

    def fit(terms: str = "", instruments: str = "z", direct: Any = 0, **truth: Any) -> Any:
        data = ns.datasets.sorting(seed=seed, **{**design, **truth}).data
        data = data.assign(w=w, z1=data["z"] + noise, z2=data["z"] - noise, lny=data["lny"] + direct)
        formula = f"lny ~ s(x) + s(age) + region{terms} + cf(v) + cf(v):x | x ~ {instruments}"
        return ns.ControlFunction(formula, data, cluster=cluster).fit()

    plain, wavy = fit(" + s(w)", "z1 + z2", shape="linear", sorting=0), fit()
    pvalues = {
        ("Smooth term", "size"): plain.test_smooth("s(w)"),
        ("Smooth term", "power"): fit(" + s(w)", direct=0.06 * np.sin(2 * w)).test_smooth("s(w)"),
        ("Endogeneity", "size"): fit(selection=0, sorting=0).test_endogeneity(),
        ("Endogeneity", "power"): fit(selection=0.04, sorting=0).test_endogeneity(),
        ("Sorting", "size"): fit(sorting=0).test_sorting(),
        ("Sorting", "power"): wavy.test_sorting(),
        ("Linearity of g", "size"): fit(shape="linear").test_linearity(),
        ("Linearity of g", "power"): wavy.test_linearity(),
        ("Over-identification", "size"): fit("", "z1 + z2").test_overidentification(),
        ("Over-identification", "power"): fit("", "z1 + z2", direct=0.04 * noise).test_overidentification(),
    }
    return {key: test.pvalue < 0.05 for key, test in pvalues.items()}


def agreement(design: dict[str, Any], at: np.ndarray, seed: int) -> np.ndarray:
    _, fit = simulate(design, seed)
    draws = fit.bootstrap(49, seed=seed)
    return np.array(
        [[f.ate(at).bse, f.sate(at).bse] for f in (fit, draws)] + [[fit.ate(at).params, fit.sate(at).params]]
    )


def main() -> None:
    options = arguments(__doc__, 1000, ["coverage", "tests", "bootstrap"])
    if "coverage" in options.parts:
        rows = []
        for title, design in DESIGNS.items():
            rows += coverage_rows(
                title, replicate(partial(coverage, design, points(design)), options.reps, options.jobs)
            )
        publish("cf-coverage", rows, options.write)
    if "tests" in options.parts:
        titles = ["n = 500, wavy", "n = 2,000, wavy", "n = 2,000, heteroskedastic", "n = 2,000, 50 clusters"]
        rates = {
            t.replace(", wavy", ""): pd.DataFrame(
                replicate(partial(tests, DESIGNS[t]), options.reps, options.jobs)
            ).mean()
            for t in titles
        }
        names = dict.fromkeys(name for name, _ in next(iter(rates.values())).index)
        rows = [
            {"Test": n, **{t: f"{percent(r[n, 'size'])} / {percent(r[n, 'power'])}" for t, r in rates.items()}}
            for n in names
        ]
        publish("cf-tests", rows, options.write)
    if "bootstrap" in options.parts:
        rows = []
        for title in (t for t in DESIGNS if t.startswith("n = 2,000") and "F near" not in t):
            design = DESIGNS[title]
            outcomes = np.array(replicate(partial(agreement, design, points(design)), options.reps // 10, options.jobs))
            ratios = outcomes[:, 1].mean(axis=0) / outcomes[:, 0].mean(axis=0)
            spread = outcomes[:, 2].std(axis=0, ddof=1) / outcomes[:, 0].mean(axis=0)
            rows.append(
                {
                    "Design": title,
                    **{
                        name: f"{r.mean():.2f} ({r.min():.2f} to {r.max():.2f})"
                        for name, r in zip(("ATE", "SATE"), ratios, strict=True)
                    },
                    "True spread of the ATE": f"{spread[0].mean():.2f}",
                }
            )
        publish("cf-bootstrap", rows, options.write)


if __name__ == "__main__":
    main()
