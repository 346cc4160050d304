"""Try each stated limit from just inside, through `summary()`, and from just outside, in 6 GB of memory.

python benchmarks/limits.py [words in a limit's name]

The columns of a model of two equations are limited by memory, and not by a rule, so outside they are tried
at twice the limit, and then again as the error advises.
"""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import nonsep as ns

CAP = 6 * 2**30


def data(n: int, **levels: int) -> pd.DataFrame:
    z, v, noise = np.random.default_rng(0).standard_normal((3, n))
    columns = {name: np.random.default_rng(count).permutation(n) % count for name, count in levels.items()}
    return pd.DataFrame({"y": z + 2 * v + noise, "x": z + v, "z": z, "d": z + v > 0, **columns})


def terms(count: int) -> Any:
    columns = pd.DataFrame(np.random.default_rng(0).standard_normal((2000, count + 1))).add_prefix("a")
    return ns.GAM(f"a0 ~ {' + '.join(columns.columns[1:])}", columns).fit()


def crossed(count: int) -> Any:
    dummies = pd.DataFrame(np.random.default_rng(0).integers(2, size=(20_000, count))).add_prefix("g")
    return ns.GAM(f"y ~ {':'.join(f'C({name})' for name in dummies)}", data(20_000).join(dummies)).fit()


def covariates(count: int) -> Any:
    return ns.MTE("y ~ C(g) | d ~ I(z > 0)", data(20_000, g=count + 1)).bounds()


def control_function(columns: int, coding: str = "C") -> Any:
    sample = data(30_000, g=columns // 2, h=columns // 2 - 2)
    return ns.ControlFunction(f"y ~ x + {coding}(g) + {coding}(h) + cf(v, degree=1) | x ~ z", sample).fit()


def mte(columns: int, coding: str = "C") -> Any:
    return ns.MTE(f"y ~ {coding}(g) | d ~ z", data(30 * columns, g=columns // 2 - 10)).fit()


LIMITS: dict[str, tuple[int, Callable[[int], Any]]] = {
    "characters": (20_000, lambda k: ns.GAM("y ~ x".ljust(k), data(500)).fit()),
    "brackets": (30, lambda k: ns.GAM(f"y ~ {'(' * k}x{')' * k}", data(500)).fit()),
    "terms": (500, terms),
    "k": (200, lambda k: ns.GAM(f"y ~ s(x, k={k})", data(1500)).fit()),
    "k, of a control function": (200, lambda k: ns.ControlFunction(f"y ~ s(x, k={k}) + cf(v) | z", data(3000)).fit()),
    "k, with a family": (200, lambda k: ns.GAM(f"d ~ s(z, k={k})", data(3000), family="logit").fit()),
    "bs": (200, lambda k: ns.GAM("y ~ bs(x, df=k)", data(3000)).fit()),
    "poly": (40, lambda k: ns.GAM("y ~ poly(exp(x), k)", data(3000)).fit()),
    "degree in cf()": (10, lambda k: ns.ControlFunction(f"y ~ x + cf(v, degree={k}) | z", data(3000)).fit()),
    "tensor": (50, lambda k: ns.GAM(f"y ~ te(x, z, k=[20, {k}])", data(5000)).fit()),
    "categoricals in a term": (8, crossed),
    "ways to cluster": (
        4,
        lambda k: ns.GAM("y ~ x", data(3000, a=50, b=51, c=52, e=53, f=54), cluster=list("abcef"[:k])).fit(),
    ),
    "covariates of bounds": (100, covariates),
    "cells of bounds": (100, lambda k: ns.MTE("y ~ C(g) | d ~ I(z > 0)", data(20_000, g=k)).bounds(separable=False)),
    "levels": (5000, lambda k: ns.GAM("y ~ x + C(g)", data(30_000, g=k)).fit()),
    "columns": (6000, lambda k: ns.GAM("y ~ C(g) + C(h)", data(30_000, g=3000, h=k - 2999)).fit()),
    "columns, of a control function": (3000, control_function),
    "columns, of an MTE": (3000, mte),
}
AS_ADVISED = {"columns, of a control function": control_function, "columns, of an MTE": mte}


def attempt(name: str, size: int) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    warnings.simplefilter("ignore", ns.NonsepWarning)
    start = time.process_time()
    try:
        outcome = f"a summary of {len(LIMITS[name][1](size).summary().as_text().splitlines())} lines"
    except ns.NonsepError as error:
        outcome = f"{type(error).__name__}: {str(error)[:90]}"
        if name in AS_ADVISED and isinstance(error, MemoryError):
            error.__traceback__ = error.__cause__ = error.__context__ = None  # which hold the arrays
            outcome += f"; with fe(), {len(AS_ADVISED[name](size, 'fe').summary().as_text().splitlines())} lines"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{name}, {size:,}: {outcome} ({time.process_time() - start:.0f} s, {peak:.1f} GB)", flush=True)


if __name__ == "__main__":
    for title, (limit, _) in LIMITS.items():
        is_asked = not sys.argv[1:] or any(words in title for words in sys.argv[1:])
        for tried in (limit, 2 * limit if title in AS_ADVISED else limit + 1) if is_asked else ():
            process = multiprocessing.Process(target=attempt, args=(title, tried))
            process.start()
            process.join()
