"""Hold BLAS at one thread while the library works.

Its matrices are small. On a busy machine, NumPy's and SciPy's spinning thread pools make them many
times slower, and a sum's rounding would depend on how threads split it.
"""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ContextDecorator, ExitStack
from functools import cache
from typing import Any


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS can be limited only once loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class SharedContext(ContextDecorator):
    """A setting of the whole process. The user's returns when the last thread's call ends."""

    def __init__(self, enter: Callable[[], AbstractContextManager[Any]]) -> None:
        self._enter, self._lock = enter, threading.Lock()
        self._running = 0
        self._entered = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._running:
                self._entered.enter_context(self._enter())
            self._running += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._running -= 1
            if not self._running:
                self._entered.close()


one_thread = SharedContext(lambda: _blas().limit(limits=1))
