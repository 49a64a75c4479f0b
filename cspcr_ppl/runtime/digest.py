"""A digest of plain data, the same in every process.

What a function computes cannot be read from its code, so callables and opaque objects are refused.
"""

import dataclasses
import datetime
import hashlib
from collections.abc import Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

# The repr of each of these holds its whole value.
_SCALARS = (
    *(type(None), bool, int, float, complex, str, bytes, range, slice, Decimal, Fraction),
    *(datetime.date, datetime.time, datetime.timedelta),
    *(type(pd.NA), type(pd.NaT), pd.Interval, pd.Period),
)


class NotPlainError(TypeError):
    """A value that holds code, or state that cannot be read."""


def digest(value: Any) -> str:
    """Return 32 hexadecimal digits that only equal data shares.

    `value` may hold numbers, text, dates, arrays, pandas objects, containers, and dataclasses,
    which count by their class and their compared fields. A mapping's order counts, and a list
    equals a tuple. Anything else raises `NotPlainError`.
    """
    total = hashlib.sha256()
    for part in _parts(value):
        total.update(len(part).to_bytes(8, "little"))
        total.update(part)
    return total.hexdigest()[:32]


def _parts(value: Any) -> Iterator[bytes]:
    if callable(value):
        raise NotPlainError(f"Only plain data has a digest, got the callable {value!r}.")
    if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
        value = value.item()
    if isinstance(value, _SCALARS):
        yield repr(value).encode()
    elif dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value) if field.compare]
        yield _heading(value, "dataclass")
        yield from _parts({name: getattr(value, name) for name in fields})
    elif isinstance(value, list | tuple):
        yield _heading(value, len(value)) if hasattr(value, "_fields") else b"[%d" % len(value)
        for item in value:
            yield from _parts(item)
    elif isinstance(value, Mapping):
        yield b"mapping"
        yield from _parts(list(value.items()))
    elif isinstance(value, set | frozenset):
        yield b"set"
        yield from _parts(sorted(map(digest, value)))
    elif isinstance(value, pd.DataFrame):
        yield b"frame"
        yield from _parts((value.index, [(name, column.array) for name, column in value.items()]))
    elif isinstance(value, pd.Series):
        yield b"series"
        yield from _parts((value.name, value.index, value.array))
    elif isinstance(value, pd.Categorical):
        yield b"categorical"
        yield from _parts((value.categories, value.ordered, value.codes))
    elif hasattr(value, "__array__"):
        yield from _array_parts(np.asarray(value))
    else:
        raise NotPlainError(f"Only plain data has a digest, got a {type(value).__name__}.")


def _array_parts(array: np.ndarray) -> Iterator[bytes]:
    yield f"array {array.dtype.descr} {array.shape}".encode()
    if array.dtype.hasobject:
        yield from _parts(array.tolist())
    else:
        yield array.tobytes()


def _heading(value: Any, detail: object) -> bytes:
    return f"{type(value).__module__}.{type(value).__qualname__} {detail}".encode()
