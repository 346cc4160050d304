"""A digest of a fit's parameters, which pickling and refitting leave unchanged."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from nonsep._typing import Array


def content_digest(parameters: Any) -> bytes:
    """Return a hash of the arrays of floats that `parameters` hold, in any nesting of dataclasses and containers."""
    digest = hashlib.sha256()
    for array in _float_arrays(parameters):
        digest.update(array.tobytes())
    return digest.digest()


def _float_arrays(value: Any) -> Iterator[Array]:
    """Yield every array of floats in a dataclass, a mapping, a list or a tuple, at any depth."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        yield value
    elif is_dataclass(value):
        yield from _float_arrays([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _float_arrays(item)
