"""How often the checks warn, whether their advice works, and the size of tests on a single index.

python benchmarks/checks.py --write
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from study import arguments, covers, percent, publish, replicate
from violations import BROKEN, SOUND, Case, roy

import nonsep as ns


def outcome(design: Callable[[np.random.Generator], Case], seed: int) -> dict[str, Any]:
    case = design(np.random.default_rng([77, seed]))
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = case.fit()
    assert not any("could not be computed" in note and "remedy that first" not in note for note in fit.notes), fit.notes
    found = {
        "warned": any(w.category is ns.AssumptionWarning for w in seen),
        "covers": covers(*case.answer(fit)).mean(),
    }
    if case.advice:
        mended = case.mended()
        mended = replace(mended, options={**mended.options, "checks": False})
        found["mended"] = covers(*mended.answer(mended.fit())).mean()
    return found


def anderson_rubin(k: int, cov_type: str, seed: int, n: int = 1000) -> bool:
    """The first-stage F averages 2. Errors are as the covariance assumes: of one variance, of many, or clustered."""
    rng, c = np.random.default_rng([78, seed]), np.arange(n) % 50
    z, (v, u) = rng.standard_normal((n, k)), rng.standard_normal((2, n))
    x = z.sum(axis=1) / np.sqrt(n) + v
    noise = (0.8 * v + 0.6 * u) * (1 if cov_type == "nonrobust" else np.exp(0.3 * z[:, 0]))
    data = pd.DataFrame(z).add_prefix("z")
    y = x + noise + (cov_type == "cluster") * rng.standard_normal(50)[c]
    model = ns.IV(f"y ~ 1 | x ~ {' + '.join(data)}", data.assign(x=x, y=y), cluster=c)
    return any(low < 1 < high for low, high in model.fit(cov_type=cov_type, checks=False).anderson_rubin().intervals)


def main() -> None:
    options = arguments(__doc__, 200, ["broken", "sound", "index", "weak"])

    def means(design: Callable[[np.random.Generator], Case], reps: int = options.reps) -> pd.Series:
        return pd.DataFrame(replicate(partial(outcome, design), reps, options.jobs)).mean()

    if "broken" in options.parts:
        rows = []
        for title, design in BROKEN.items():
            mean = means(design)
            mended = percent(mean["mended"]) if "mended" in mean else ""
            rows.append(
                {
                    "Design": title,
                    "Coverage": percent(mean["covers"]),
                    "Warned": percent(mean["warned"]),
                    "Coverage after the remedy": mended,
                }
            )
        publish("checks-broken", rows, options.write)
    if "sound" in options.parts:
        sizes = {500: 2 * options.reps, 100_000: options.reps // 2}
        rows = [
            {
                "Design": title,
                **{f"n = {n:,}": percent(means(partial(design, n=n), reps)["warned"]) for n, reps in sizes.items()},
            }
            for title, design in SOUND.items()
        ]
        publish("checks-sound", rows, options.write)
    if "index" in options.parts:
        rows = [
            {
                "Choice model": choice,
                **{
                    f"{k} covariates": percent(
                        1 - means(partial(roy, n=2000, k=k, choice=choice), options.reps // 2)["covers"]
                    )
                    for k in (10, 25)
                },
            }
            for choice in ("klein-spady", "mixture")
        ]
        publish("checks-index", rows, options.write)
    if "weak" in options.parts:
        rows = [
            {
                "Instruments": k,
                **{
                    title: percent(replicate(partial(anderson_rubin, k, cov_type), 5 * options.reps, options.jobs))
                    for title, cov_type in (
                        ("Classical", "nonrobust"),
                        ("Robust", "robust"),
                        ("50 clusters", "cluster"),
                    )
                },
            }
            for k in (1, 5)
        ]
        publish("checks-weak", rows, options.write)


if __name__ == "__main__":
    main()
