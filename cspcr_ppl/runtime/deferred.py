"""Values that a result computes only if they are read."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Deferred(Generic[T]):
    """A costly value, computed on first use. It pickles and compares as that value."""

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute

    def get(self) -> T:
        if self._compute is not None:
            self._value: T = self._compute()
            self._compute = None
        return self._value

    def __getstate__(self) -> dict[str, Any]:
        self.get()
        return vars(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Deferred) and self.get() == other.get()
