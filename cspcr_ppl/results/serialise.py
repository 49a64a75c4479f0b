"""Nested dataclasses to and from plain data. Their field names are the stored format.

A field's metadata may leave it out, or give the name that it is stored under.
"""

import dataclasses
import types
import typing
from enum import Enum
from typing import Any

import numpy as np

from cspcr_ppl.runtime.deferred import Deferred


def _stored(record: Any) -> dict[str, dataclasses.Field[Any]]:
    fields = (field for field in dataclasses.fields(record) if field.metadata.get("stored", True))
    return {field.metadata.get("name", field.name): field for field in fields}


def dump(value: Any) -> Any:
    if isinstance(value, Deferred):
        return dump(value.get())
    if isinstance(value, Enum):
        return value.value
    if dataclasses.is_dataclass(value):
        return {name: dump(getattr(value, field.name)) for name, field in _stored(value).items()}
    if isinstance(value, dict):
        return {key: dump(item) for key, item in value.items()}
    if isinstance(value, list):
        return [dump(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def load(kind: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):  # always `X | None`
        return None if value is None else load(arguments[0], value)
    if origin is Deferred:
        loaded = load(arguments[0], value)
        return Deferred(lambda: loaded)
    if origin is list:
        return [load(arguments[0], item) for item in value]
    if origin is dict:
        return {key: load(arguments[1], item) for key, item in value.items()}
    if isinstance(kind, type) and issubclass(kind, Enum):
        return kind(value)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return kind(**{f.name: load(f.type, value[name]) for name, f in _stored(kind).items()})
    if kind is not Any and not isinstance(value, int | float if kind is float else kind):
        raise TypeError(f"expected {kind.__name__}, got {value!r}")
    return value
