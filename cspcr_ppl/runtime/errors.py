"""The library's own errors and warnings."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_VERDICTS_ARE_RECORDED = ContextVar("verdicts_are_recorded", default=False)


class InputError(ValueError):
    """Data or options from which no honest p-value can be computed."""


class ModelError(InputError):
    """A model that is malformed, unfitted, or has no exact density."""


class ReliabilityWarning(UserWarning):
    """The diagnostics say that a p-value should not be believed."""


class PrecisionWarning(UserWarning):
    """Single precision would distort the data that a model sees."""


class RustPanic(RuntimeError):
    """A panic in a library written in Rust, as an error that `except Exception` catches."""


def warn_unreliable(message: str, stacklevel: int) -> None:
    """`stacklevel` counts from the caller, as it would in `warnings.warn`."""
    if not _VERDICTS_ARE_RECORDED.get():
        warnings.warn(message, ReliabilityWarning, stacklevel=stacklevel + 1)


@contextmanager
def recording_verdicts() -> Iterator[None]:
    """For a study, which needs no warning of them. Unlike a filter, it holds in one thread only."""
    token = _VERDICTS_ARE_RECORDED.set(True)
    try:
        yield
    finally:
        _VERDICTS_ARE_RECORDED.reset(token)


@contextmanager
def panics_as_errors() -> Iterator[None]:
    """Each library has its own class for a panic, which is no `Exception` and has only a name."""
    try:
        yield
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        raise RustPanic(str(error)) from None
