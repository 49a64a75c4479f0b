"""All that a plain function's result can depend on, so that an unchanged one need not be traced.

A plain function reaches only numbers, arrays, containers of them, other plain functions, and
library functions that are known to be pure. Anything else gives no snapshot, and is traced at each
use. So a kind of value that is not listed here costs time, and never gives a stale density.
"""

import builtins
import dis
import hashlib
import math
from collections.abc import Hashable
from functools import cache, lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import jax.scipy.special
import numpy as np
import numpyro
import numpyro.distributions as dist

from cspcr_ppl.models.binding import STEADY
from cspcr_ppl.models.programs.jax_internals import Tracer
from cspcr_ppl.models.programs.numpyro_internals import has_active_handlers

_MOST_VALUES = 500  # It ends a cycle, and keeps a snapshot cheaper than a trace.
_SCALARS = (type(None), bool, int, float, complex, str)
_VARIABLES = {"LOAD_GLOBAL", "LOAD_DEREF"}
_ATTRIBUTES = {"LOAD_ATTR", "LOAD_METHOD"}
_PURE_MODULES = (math, jax.numpy, jax.nn, jax.scipy.special, dist, dist.constraints)
_IMPURE_WORDS = ("load", "save", "file", "print", "validation")
_PURE_NAMES = {
    builtins: "abs dict enumerate float int len list max min range sum tuple zip",
    np: "arange array asarray exp eye full linspace log ones sqrt zeros",
    numpyro: "deterministic factor plate sample",
}

# A variable, whether it is a global, and the attributes that are then read from it in a row.
_Read = tuple[str, bool, tuple[str, ...]]


class _NotPlainError(Exception):
    pass


def snapshot(function: Any) -> Hashable | None:
    """Equal for functions that compute the same. None if that cannot be shown or assumed."""
    if has_active_handlers():
        return None
    parts: list[Any] = []
    try:
        _add(function, parts)
    except (_NotPlainError, RecursionError):
        return None if (owner := STEADY.get()) is None else (owner.token, id(function))
    return tuple(parts)


def _add(value: Any, parts: list[Any]) -> None:
    kind = type(value)
    inside: Any = []
    if len(parts) > _MOST_VALUES:
        raise _NotPlainError
    if kind in _SCALARS:
        parts.append(repr(value))
    elif id(value) in _pure_callables():
        parts.append(id(value))
    elif kind in (tuple, list, dict):
        parts.append((kind, len(value)))
        inside = [*value.items()] if kind is dict else value
    elif kind is partial:
        parts.append(kind)
        inside = [value.func, value.args, value.keywords, vars(value)]
    elif kind is FunctionType:
        parts.append(value.__code__)
        inside = [value.__defaults__, value.__kwdefaults__, vars(value), _reached(value)]
    elif _is_array(value):
        array = np.ascontiguousarray(value)
        content = hashlib.sha256(array.tobytes()).digest()
        parts.append((kind, getattr(value, "weak_type", None), value.dtype, value.shape, content))
    else:
        raise _NotPlainError
    for item in inside:
        _add(item, parts)


def _is_array(value: Any) -> bool:
    plain = type(value) is np.ndarray or isinstance(value, np.number | np.bool_ | jax.Array)
    return plain and not isinstance(value, Tracer) and getattr(value.dtype, "kind", "O") in "biuf"


def _reached(function: FunctionType) -> list[Any]:
    """The outer values that it reads. A module counts only through its attributes that are read."""
    reads = _reads(function.__code__)
    if reads is None:
        raise _NotPlainError
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    values = []
    for name, is_global, attributes in reads:
        if not is_global and name not in cells:  # An inner function reads a local of this one.
            continue
        try:
            scope = function.__globals__ if name in function.__globals__ else vars(builtins)
            value = scope[name] if is_global else cells[name].cell_contents
            for attribute in attributes:
                value = vars(value)[attribute] if type(value) is ModuleType else value
        except (KeyError, ValueError):
            raise _NotPlainError from None
        values.append(value)
    return values


@lru_cache(maxsize=256)
def _reads(code: CodeType) -> tuple[_Read, ...] | None:
    """None if it imports, sets a global or an attribute, or looks at an object's insides."""
    reads: list[_Read] = []
    follows = False
    for step in dis.get_instructions(code):
        if step.opname in _VARIABLES:
            reads.append((step.argval, step.opname == "LOAD_GLOBAL", ()))
        elif step.opname in _ATTRIBUTES and not _is_inside(step.argval):
            if follows:
                name, is_global, attributes = reads[-1]
                reads[-1] = name, is_global, (*attributes, step.argval)
            continue
        elif step.opcode in dis.hasname:
            return None
        follows = step.opname in _VARIABLES
    for inner in (constant for constant in code.co_consts if isinstance(constant, CodeType)):
        if (more := _reads(inner)) is None:
            return None
        reads += more
    return tuple(dict.fromkeys(reads))


def _is_inside(attribute: str) -> bool:
    """An array's `base` holds values that the array itself does not."""
    return attribute.startswith(("_", "gi_", "f_")) or attribute == "base"


@cache
def _pure_callables() -> dict[int, Any]:
    """By id, which stays theirs since they are held here."""
    found = [getattr(owner, k) for owner, names in _PURE_NAMES.items() for k in names.split()]
    for module in _PURE_MODULES:
        for name, value in vars(module).items():
            if not name.startswith("_") and not any(word in name for word in _IMPURE_WORDS):
                found.append(value)
    libraries = ("builtins", "math", "numpy", "jax", "numpyro")
    return {
        id(value): value
        for value in found
        if callable(value)
        and (getattr(value, "__module__", None) or "").partition(".")[0] in libraries
    }
