"""Hold BLAS at one thread while the library works.

Its matrices are small. On a busy machine, NumPy's and SciPy's spinning thread pools make them many
times slower, and a sum's rounding would depend on how threads split it.
"""

import threading
from contextlib import ContextDecorator, ExitStack
from functools import cache
from typing import Any


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS can be limited only once loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _OneThread(ContextDecorator):
    """The user's setting returns when the last of this process's calls ends."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = 0
        self._limits = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._running:
                self._limits.enter_context(_blas().limit(limits=1))
            self._running += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._running -= 1
            if not self._running:
                self._limits.close()


one_thread = _OneThread()
