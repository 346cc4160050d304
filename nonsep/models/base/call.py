"""Writing out the Python call that makes a fit, for the user to paste into a script."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nonsep.errors import find_user_frame
from nonsep.inference.resampling import ResamplingPlan


class Argument(NamedTuple):
    """An argument as Python `code`. If it `is_placeholder`, the code is a name that the user must define."""

    code: str
    is_placeholder: bool = False


def write_arguments(**arguments: Any) -> dict[str, Argument]:
    """Write each argument as a literal, or as the name of the caller's variable that holds it, or as its keyword."""
    frame = find_user_frame()[0]
    variables = {**frame.f_globals, **frame.f_locals}
    # Interactive shells keep recent values under names that start with an underscore.
    names = {id(value): name for name, value in variables.items() if not name.startswith("_")}

    def write(keyword: str, value: Any) -> Argument:
        if literal := _as_literal(value):
            return Argument(literal)
        if id(value) in names:
            return Argument(names[id(value)])
        # A placeholder must not be a variable that holds something else, or the call would run and give another fit.
        return Argument(f"your_{keyword}" if keyword in variables else keyword, is_placeholder=True)

    return {keyword: write(keyword, value) for keyword, value in arguments.items()}


def _as_literal(value: Any) -> str:
    """Return a short Python literal that equals `value`, or "" if it has none, as a frame or an array does not."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return repr(value)
    if not isinstance(value, list | tuple | dict) or len(value) > 20:
        return ""
    if not all(map(_as_literal, value.values() if isinstance(value, dict) else value)):
        return ""
    try:
        return repr(ast.literal_eval(repr(value)))
    except ValueError:
        return ""


def write_call(
    model: str,
    formula: str,
    arguments: Mapping[str, Argument],
    options: Mapping[str, Argument],
) -> str:
    """Return ``ns.Model(formula, data, ...).fit(...)``.

    `arguments` are the model's, starting with its data, and `options` are those of `fit`.
    """
    quoted = repr(formula) if '"' in formula or "\\" in formula else f'"{formula}"'
    data, *others = arguments.items()
    of_model = ", ".join([quoted, data[1].code, *(f"{name}={argument.code}" for name, argument in others)])
    of_fit = ", ".join(f"{name}={argument.code}" for name, argument in options.items())
    return f"ns.{model}({of_model}).fit({of_fit})"


def write_bootstrap(plan: ResamplingPlan) -> str:
    """Return the call of `bootstrap`, with its leading dot, that makes the draws in a plan."""
    return f".bootstrap({plan.reps}, kind={plan.kind!r}, seed={plan.entropy})"
