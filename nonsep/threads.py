"""One BLAS thread for products so small that more would only wait for each other."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneThread:
    """The limit holds for the whole process, so the last thread to leave restores the user's setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limiter = _libraries().limit(limits=1)
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limiter.restore_original_limits()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """The user's setting for a large product, unless something besides the public call wants the limit."""
        if not self._inside:
            yield
            return
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()


ONE_THREAD = _OneThread()
