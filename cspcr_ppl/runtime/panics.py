"""Errors from libraries that are written in Rust."""

from collections.abc import Iterator
from contextlib import contextmanager


class RustPanic(RuntimeError):
    """A panic, as an error that `except Exception` catches."""


@contextmanager
def panics_as_errors() -> Iterator[None]:
    """Each library has its own class for a panic, which is no `Exception` and has only a name."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise RustPanic(str(error)) from None
