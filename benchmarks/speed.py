"""nonsep's time beside its peers', on one thread each, and its memory and scaling.

    pip install ".[bench]"
    python benchmarks/speed.py --write

mgcv needs Debian's r-base-core and r-cran-mgcv. A peer that is absent is skipped.
"""

from __future__ import annotations

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import importlib.util
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from study import arguments, publish

import nonsep as ns

FORMULA = "lny ~ s(x) + s(age) + region + cf(v) + cf(v):x | z"
ROY = "y ~ sector1(x1) + sector0(x2) + x3 | d ~ 1"
DRAWS = 999


def seconds(work: Callable[[], Any], repeats: int = 5, clock: Callable[[], float] = time.process_time) -> float:
    """The least time of several runs."""
    times = []
    for _ in range(repeats):
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


def control_function(data: pd.DataFrame, formula: str = FORMULA, **options: Any) -> Any:
    return ns.ControlFunction(formula, data).fit(**options).ate().summary_frame()


def bootstrap(data: pd.DataFrame, reps: int = DRAWS, **options: Any) -> Any:
    return ns.ControlFunction(FORMULA, data).fit().bootstrap(reps, seed=0, **options).ate().summary_frame()


def mte(data: pd.DataFrame, **options: Any) -> Any:
    return ns.MTE("y ~ x | d ~ z", data).fit(**options).effects().summary_frame()


def roy(data: pd.DataFrame, formula: str = ROY, **options: Any) -> Any:
    return ns.ExtendedRoy(formula, data).fit(**options).equation("nonpecuniary").summary_frame()


def probit(formula: str, data: pd.DataFrame) -> float:
    import statsmodels.formula.api as smf

    return seconds(lambda: smf.probit(formula, data).fit(disp=0).bse, 9)


def mgcv(data: pd.DataFrame, how: str, repeats: int) -> float:
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode
    ):
        print("R or mgcv is not installed; skipping it.")
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        script = Path(__file__).with_name("mgcv_times.R")
        return float(subprocess.check_output(["Rscript", script, path, how, str(repeats)]))


def pygam(data: pd.DataFrame) -> float:
    if not importlib.util.find_spec("pygam"):
        print("pyGAM is not installed; skipping it.")
        return np.nan
    from pygam import LinearGAM, f, l, s

    def work() -> None:
        columns = np.c_[data["z"], data["age"], pd.factorize(data["region"])[0], data["x"]]
        first = LinearGAM(l(0) + s(1, 10) + f(2)).gridsearch(columns, data["x"], progress=False)
        columns[:, 0] = data["x"] - first.predict(columns)
        terms = s(3, 10) + s(1, 10) + f(2) + s(0, 10) + s(0, 10, by=3)
        LinearGAM(terms).gridsearch(columns, data["lny"], progress=False).partial_dependence(0, width=0.95)

    return seconds(work, 1)


def row(work: str, ours: float, peer: str, theirs: float, target: float, faster: bool = True) -> dict[str, str]:
    ratio, word = (theirs / ours, "faster") if faster else (ours / theirs, "its time")
    met = "skipped" if np.isnan(theirs) else "yes" if (ratio >= target if faster else ratio <= target) else "**no**"
    return {
        "Work": work,
        "nonsep (s)": f"{ours:.3g}",
        "Peer": peer,
        "Peer (s)": f"{theirs:.3g}",
        "Ratio": f"{ratio:.1f}× {word}",
        "Target": f"{'≥' if faster else '≤'} {target:g}×",
        "Met": met,
    }


def peers() -> list[dict[str, str]]:
    small, large = (ns.datasets.sorting(n, seed=0).data for n in (26_011, 1_000_000))
    ours, loop = seconds(partial(control_function, small), 15), DRAWS * mgcv(small, "loop", 30)
    rows = [
        row("Fit, n = 26,011", ours, "mgcv `gam`", mgcv(small, "gam", 7), 3),
        row("", ours, "mgcv `bam(discrete=TRUE)`", mgcv(small, "bam", 7), 1),
        row("", ours, "pyGAM grid search", pygam(small), 1),
        row(
            "Fit, n = 1,000,000",
            seconds(partial(control_function, large)),
            "mgcv `bam(discrete=TRUE)`",
            mgcv(large, "bam", 3),
            3,
        ),
        row("999 pairs draws, n = 26,011", seconds(partial(bootstrap, small), 2), "`gam` in a loop", loop, 15),
        row("999 wild draws", seconds(partial(bootstrap, small, kind="wild"), 2), "`gam` in a loop", loop, 100),
    ]
    for n in (10_000, 100_000):
        data = ns.datasets.selection(n, seed=0).data
        rows.append(
            row(
                f"`MTE`, n = {n:,}",
                seconds(partial(mte, data), 9),
                "statsmodels probit",
                probit("d ~ x + z", data),
                5,
                False,
            )
        )
    data = ns.datasets.extended_roy(2000, seed=0).data
    rows.append(
        row(
            "`ExtendedRoy`, n = 2,000",
            seconds(partial(roy, data)),
            "statsmodels probit",
            probit("d ~ x1 + x2 + x3", data),
            25,
            False,
        )
    )
    data = ns.datasets.extended_roy(24_225, seed=0).data
    extra = pd.DataFrame(np.random.default_rng(0).random((len(data), 29)) < 0.3, dtype=float).add_prefix("w")
    data, terms = data.join(extra), " + ".join(extra)
    ours = seconds(partial(roy, data, ROY.replace("x3", f"x3 + {terms}")), 3)
    rows.append(
        row(
            "`ExtendedRoy`, n = 24,225, 32 covariates",
            ours,
            "statsmodels probit",
            probit(f"d ~ x1 + x2 + x3 + {terms}", data),
            50,
            False,
        )
    )
    one, two = (seconds(partial(bootstrap, small, 4000, n_jobs=jobs), 1, time.perf_counter) for jobs in (1, 2))
    rows.append(row("4,000 pairs draws on two workers, wall time", two, "one worker", one, 1.7))
    start = [
        seconds(partial(subprocess.run, [sys.executable, "-c", f"import {name}"]), 7, time.perf_counter)
        for name in ("nonsep", "statsmodels.api")
    ]
    return [*rows, row("`import nonsep`, wall time", start[0], "`import statsmodels.api`", start[1], 1)]


def scaling() -> list[dict[str, str]]:
    """The cost of 500,000 rows over that of 50,000."""
    models: dict[str, tuple[Any, Callable[..., Any]]] = {
        "GAM": (ns.datasets.sorting, lambda d: ns.GAM("lny ~ s(x) + s(age) + region", d).fit().ate().bse)
    }
    for method in ("gcv", "reml", "series"):
        models[f"ControlFunction, {method}"] = (ns.datasets.sorting, partial(control_function, method=method))
    for method in ("spline", "local", "polynomial", "normal", "two-step"):
        models[f"MTE, {method}"] = (ns.datasets.selection, partial(mte, method=method))
    for choice in ("klein-spady", "mixture", "probit"):
        models[f"ExtendedRoy, {choice}"] = (ns.datasets.extended_roy, partial(roy, choice=choice))
    rows = []
    for name, (simulate, work) in models.items():
        costs = []
        for n in (50_000, 500_000):
            data = simulate(n, seed=0).data
            tracemalloc.start()
            work(data)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            costs.append((seconds(partial(work, data), 2), peak))
        time_ratio, memory_ratio = np.divide(*costs[::-1])
        rows.append(
            {
                "Model": name,
                "Seconds at 500,000": f"{costs[1][0]:.2f}",
                "Time": f"{time_ratio:.1f}×",
                "Memory": f"{memory_ratio:.1f}×",
            }
        )
    return rows


def large_job(name: str) -> None:
    """Run in a process of its own, so that its peak memory is its own."""
    simulate, work = {"MTE": (ns.datasets.selection, mte), "ExtendedRoy": (ns.datasets.extended_roy, roy)}.get(
        name, (ns.datasets.sorting, control_function)
    )
    data = pd.concat(
        [simulate(500_000, seed=seed).data for seed in range(2 if name == "counties" else 20)], ignore_index=True
    )
    if name == "counties":
        data["county"] = np.random.default_rng(0).integers(2000, size=len(data))
        work = partial(control_function, formula=FORMULA.replace("region", "region + C(county)"))
    print(seconds(partial(work, data), 1), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def memory() -> list[dict[str, str]]:
    jobs = {name: f"`{name}`, 10,000,000 rows" for name in ("ControlFunction", "MTE", "ExtendedRoy")}
    jobs["counties"] = "`ControlFunction`, 1,000,000 rows and 2,000 counties"
    rows = []
    for name, title in jobs.items():
        elapsed, peak = map(float, subprocess.check_output([sys.executable, __file__, "job", name]).split())
        rows.append({"Work": title, "Seconds": f"{elapsed:.1f}", "Peak memory (GB)": f"{peak:.2f}"})
    return rows


if __name__ == "__main__":
    warnings.simplefilter("ignore", ns.NonsepWarning)
    if sys.argv[1:2] == ["job"]:
        large_job(sys.argv[2])
    else:
        parts = {"peers": peers, "memory": memory, "scaling": scaling}
        options = arguments(__doc__, 1, list(parts))
        for part in options.parts:
            publish(f"speed-{part}", parts[part](), options.write)
