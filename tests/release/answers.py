"""What a program can read from an answer: its keys and its numbers, but none of its prose."""

import zlib
from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

import nonsep as ns

LONG = 40  # values or labels, beyond which a digest stands for them all
NO_MOVE = 1e-5  # standard errors
LATER_CHECKS = [  # These rows are not in any recorded release.
    "The first stage is additive",
    "The instruments agree",
    "The curve has no jumps",
    "GCV is not following noise",
    "The curve implies the sample's 2SLS",
    "Examiners rank cases alike",
    "Covariates only shift the MTE",
]


def read(answer):
    """The keys and the numbers, as two flat lists."""
    parts = list(_parts(answer))
    keys = [part for part in parts if isinstance(part, str)]
    return {"keys": keys, "numbers": [part for part in parts if not isinstance(part, str)]}


def _parts(answer):
    if answer is None or isinstance(answer, str):
        yield str(answer)
    elif isinstance(answer, Real | np.bool_):
        yield float(answer)
    elif isinstance(answer, Exception):
        yield type(answer).__name__
    elif isinstance(answer, ns.Estimates | ns.Bounds):
        yield from _parts(answer.summary_frame())
    elif isinstance(answer, ns.HypothesisTest):
        yield from _parts([answer.statistic, answer.df, answer.df_denom, answer.pvalue, answer.distribution])
        yield from _parts(getattr(answer, "details", None))
    elif isinstance(answer, ns.Table):
        yield from _parts(answer.to_frame())
    elif isinstance(answer, pd.Index):
        labels = " | ".join(map(_label, answer))
        if len(answer) > LONG:
            labels = f"{len(answer)} labels from {_label(answer[0])}, with the checksum {zlib.crc32(labels.encode())}"
        yield f"{', '.join(map(str, answer.names))}: {labels}"
    elif isinstance(answer, pd.DataFrame):
        answer = answer.drop(index=LATER_CHECKS, errors="ignore") if "verdict" in answer else answer
        yield from _parts([answer.index, answer.columns])
        for _, column in (_findings(answer) if "verdict" in answer else answer).items():
            yield from _parts(column.to_numpy())
    elif isinstance(answer, pd.Series):
        yield from _parts([answer.index, answer.to_numpy()])
    elif isinstance(answer, np.ndarray):
        yield from _parts(_digest(answer) if answer.size > LONG and answer.dtype != object else answer.ravel().tolist())
    elif isinstance(answer, Mapping):
        yield from _parts([[str(key), value] for key, value in answer.items()])
    elif isinstance(answer, list | tuple):
        for item in answer:
            yield from _parts(item)
    elif hasattr(answer, "params"):
        yield from _parts([answer.params, answer.bse.to_numpy(), answer.pvalues.to_numpy(), answer.nobs])
        yield from _parts([answer.df_resid, answer.cov_type])
    elif hasattr(answer, "summary_frame"):
        yield from _parts(answer.summary_frame())
    elif hasattr(answer, "endog_names"):
        yield from _parts([answer.endog_names, answer.exog_names])
    else:
        raise TypeError(f"There is no rule to read a {type(answer).__name__}.")


def _findings(checks):
    """The table of checks without its prose. If a remedy moves nothing, rounding picks the effect that moves most."""
    findings = checks.drop(columns=["test", "remedy"])
    findings.loc[findings["std_errs_moved"] < NO_MOVE, ["effect", "before", "after", "std_err_after"]] = np.nan
    return findings


def _label(label):
    if isinstance(label, tuple):
        return ", ".join(map(_label, label))
    return f"{label + 0.0:.5g}" if isinstance(label, float) else str(label)


def _digest(values):
    """Eight of the values, and sums that move if any value changes or two change places."""
    values = values.astype(float).ravel()
    finite = np.where(np.isfinite(values), values, 0)
    sums = [finite.mean(), np.abs(finite).mean(), finite @ np.sin(np.arange(len(values))) / len(values) ** 0.5]
    return [len(values), np.isfinite(values).sum(), *values[np.linspace(0, len(values) - 1, 8).astype(int)], *sums]
