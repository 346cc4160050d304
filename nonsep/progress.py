"""A progress bar for any call that has run for a while, in a terminal or a notebook."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

DELAY = 2.0  # seconds


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """The number of passes is not known ahead, so the bar counts them, and shows how far the present one is."""

    def __init__(self, is_shown: bool) -> None:
        self._due = time.monotonic() + DELAY if is_shown else float("inf")
        self._passes = 0
        self._bar: Any = None

    def start_pass(self) -> None:
        self._passes += 1

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def show(self, share: float) -> None:
        if not self.is_due:
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
            self._bar = tqdm(total=1.0, desc=self._description, bar_format=layout, leave=False, miniters=0)
        self._bar.desc, self._bar.n, self._due = self._description, share, time.monotonic() + DELAY / 20
        self._bar.refresh()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def _description(self) -> str:
        return f"Pass {self._passes} over the data"


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def watched(silently: bool = False) -> Iterator[Progress]:
    """The outermost call owns the bar. Work that has a bar of its own runs `silently`."""
    if (outer := _current.get()) and not silently:
        yield outer
        return
    progress = Progress(not silently and is_interactive())
    token = _current.set(progress)
    try:
        yield progress
    finally:
        _current.reset(token)
        progress.close()
