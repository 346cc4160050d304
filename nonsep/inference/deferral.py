"""Putting off standard errors, which take passes over the data: some are never read, and others can share a pass."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

T = TypeVar("T")

IS_DEFERRING = ContextVar("is_deferring", default=False)


@contextmanager
def deferring() -> Iterator[None]:
    """Within this, a fit's quantities find their errors only when those are first read."""
    token = IS_DEFERRING.set(True)
    try:
        yield
    finally:
        IS_DEFERRING.reset(token)


class Deferred(Generic[T]):
    """A value that is computed once: now, or if it `waits`, when it is first asked for."""

    def __init__(self, compute: Callable[[], T], waits: bool = False) -> None:
        self._compute: Callable[[], T] | None = compute
        if not waits:
            self()

    def __call__(self) -> T:
        if self._compute:
            self._value, self._compute = self._compute(), None
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        return {"_value": self(), "_compute": None}
