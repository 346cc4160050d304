"""A control function on Parquet files and two Dask workers: their memory, and the effects beside those in memory.

    python benchmarks/partitions.py --write

`--reps` is the number of files, each with a million rows. They take 25 MB each, in a temporary folder.
"""

from __future__ import annotations

import resource
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import pandas as pd
from distributed import Client, LocalCluster
from study import arguments, publish

import nonsep as ns

FORMULA = "lny ~ s(x) + s(age) + region + cf(v) + cf(v):x | z"
ROWS, SUBSET = 1_000_000, 4
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


def effects(data: Any, checks: bool) -> pd.DataFrame:
    fit, at = ns.ControlFunction(FORMULA, data).fit(checks=checks), range(6, 15)
    return pd.concat([fit.ate(at).summary_frame(), fit.sate(at).summary_frame()])


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def on_workers(files: list[Path], checks: bool) -> tuple[pd.DataFrame, dict[str, str]]:
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **LOCAL) as cluster,
        Client(cluster) as client,
    ):
        workers, start = set(client.nthreads()), time.perf_counter()
        found = effects(dd.read_parquet(files), checks)
        elapsed, memory = time.perf_counter() - start, max(client.run(peak).values())
        assert workers == set(client.nthreads()), "A worker was restarted, so its peak is unknown."
    costs = {"Wall time (s)": f"{elapsed:.0f}", "A worker's peak (GB)": f"{memory:.2f}"}
    return found, {"Rows": f"{ROWS * len(files):,}", "Checks": "yes" if checks else "no", **costs}


def gap(found: pd.DataFrame, files: list[Path], checks: bool) -> str:
    if len(files) > SUBSET:
        return ""
    expected = effects(pd.concat(map(pd.read_parquet, files), ignore_index=True), checks)
    return f"{((found['estimate'] - expected['estimate']).abs() / expected['std_err']).max():.3f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", ns.NonsepWarning)
    warnings.filterwarnings("error", ".*must collect")
    options = arguments(__doc__, 100, ["partitions"])
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{seed}.parquet" for seed in range(options.reps)]
        for seed, file in enumerate(files):
            ns.datasets.sorting(ROWS, seed=seed).data.to_parquet(file)
        jobs = [(files[:SUBSET], True), (files[:SUBSET], False), (files, False)]
        done = [on_workers(*job) for job in jobs]  # first, since a worker inherits this process's peak
        title = "Largest gap to the fit in memory (standard errors)"
        rows = [row | {title: gap(found, *job)} for job, (found, row) in zip(jobs, done, strict=True)]
    publish("speed-partitions", rows, options.write)
