"""What surrounds every run of a NumPyro function: a lock, and errors that say where to look."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cspcr_ppl.runtime.errors import InputError, ModelError, PrecisionWarning

# NumPyro keeps one stack of handlers for all threads, so only one may run a model at a time.
LOCK = threading.RLock()

USE_X64 = "call numpyro.enable_x64() before you define the models"


class ChangedModelError(ModelError):
    """A function that no longer computes what it did when it was bound."""


class UnmatchedError(ModelError):
    """A function whose sites are not the columns that it was taken to have."""


class RowError(ModelError):
    """A fault in one row. Its number is `shown` only if it counts rows that the user gave."""

    def __init__(self, subject: str, problem: str, row: int) -> None:
        super().__init__(subject, problem, row)
        self.subject, self.problem, self.row, self.shown = subject, problem, row, False

    def __str__(self) -> str:
        place = f"row {self.row}" if self.shown else "a simulated row"
        return f"{self.subject} fails at {place}{self.problem}"


@contextmanager
def renumbered(rows: slice | np.ndarray = slice(None), *, shown: bool = True) -> Iterator[None]:
    """Work on `rows` (a slice or row numbers) of a table, and name faults by the table's rows."""
    try:
        yield
    except RowError as error:
        if isinstance(rows, slice):
            error.row += rows.start or 0
        else:
            error.row = int(rows[error.row])
        error.shown = shown
        raise


@contextmanager
def as_model_error(subject: str, where: str = "") -> Iterator[None]:
    """Turn an error from the user's code, NumPyro or JAX into a `ModelError` about `subject`."""
    try:
        yield
    except (InputError, PrecisionWarning):
        raise
    except Exception as error:
        kind = type(error).__name__
        raise ModelError(f"{subject} failed{where} with {kind}: {error}") from error


def in_float32() -> bool:
    import jax

    return not jax.config.read("jax_enable_x64")


def float32_note() -> str:
    """A sentence to end an error that rounding can cause; empty in double precision."""
    if not in_float32():
        return ""
    return f" The model runs in float32, where large counts and far tails can do this: {USE_X64}."
