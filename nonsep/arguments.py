"""The guard on public calls: misspelt keywords, and arguments that are not of the kind that their annotations say."""

from __future__ import annotations

import functools
import inspect
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from nonsep._typing import Array
from nonsep.errors import KeywordError, NonsepError, OutOfMemory, check_choice
from nonsep.progress import watched
from nonsep.threads import ONE_THREAD

F = TypeVar("F", bound=Callable[..., Any])


def _is_flag(value: Any) -> bool:
    return value is None or (isinstance(value, numbers.Integral | np.bool_) and value in (0, 1))


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, numbers.Real)
        or (np.isscalar(value) or getattr(value, "ndim", 1) == 0)
        and np.asarray(value).dtype.kind in "iuf"
    )


_KINDS: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "bool": ("True or False", _is_flag),
    "float": ("a number", _is_number),
    "str": ("text", lambda value: isinstance(value, str)),
    "Mapping": ("a dict", lambda value: isinstance(value, Mapping)),
    "Axes": ("matplotlib Axes", lambda value: hasattr(value, "get_xlim")),
}
# Where an argument has its own check, with a better message, these let its usual mistakes through to that.
_LEFT_ALONE = ("formula", "alpha")


def checked(function: F) -> F:
    parameters = inspect.signature(function).parameters
    valid, kinds = [name for name in parameters if name != "self"], {}
    for name, parameter in parameters.items():
        annotation = str(parameter.annotation).removesuffix(" | None")
        kind = "str" if re.fullmatch(r"Literal\[[^|]*\]", annotation) else annotation.replace("[str, Any]", "")
        if kind in _KINDS and name not in _LEFT_ALONE:
            kinds[name] = kind

    @functools.wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            check_choice("option", name, valid, KeywordError)
        for name, value in [*zip(parameters, arguments, strict=False), *keywords.items()]:
            if name in kinds and not (value is None and "None" in str(parameters[name].annotation)):
                what, is_right = _KINDS[kinds[name]]
                if not is_right(value):
                    raise NonsepError(f"{name} must be {what}, not {value!r:.60}.")
            if isinstance(value, list) and _is_ragged(value):
                raise NonsepError(f"{name} holds lists of different lengths.")
        try:
            with ONE_THREAD, watched():
                return function(*arguments, **keywords)
        except MemoryError as error:
            raise OutOfMemory(
                "Memory ran out. It grows with the square of the columns, so write a categorical with many levels as "
                "fe(g), not C(g), or use fewer rows."
            ) from error

    return cast(F, guarded)


class Checked:
    """A class whose public methods, and those of its subclasses, are `checked`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if name[0] != "_" and inspect.isfunction(member):
                setattr(cls, name, checked(member))


def floats(values: Any, name: str) -> Array:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise NonsepError(f"{name} must be a number or an array of them.") from None


def _is_ragged(values: list[Any]) -> bool:
    lengths = {
        len(own) if isinstance(own, list) else -1
        for own in values[:100]
        if isinstance(own, numbers.Real) or isinstance(own, list) and all(isinstance(x, numbers.Real) for x in own[:1])
    }
    return len(lengths) > 1
