"""A digest of what an object holds, the same in every process.

A function's digest covers its code and the values that it reads from closures and globals. Two
models built alike can then share compiled code, and a model whose constants were edited in a
notebook never meets stale code.
"""

import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(...))
_STDLIB = sysconfig.get_path("stdlib")
_LIBRARIES = {"builtins", "jax", "jaxlib", "numpy", "numpyro", "pandas", "scipy", "sklearn"}


def fingerprint(value: Any) -> str:
    """Digest arrays, containers, objects and functions by content."""
    walk = _Walk()
    walk.add(value)
    return walk.digest.hexdigest()[:32]


def snapshot(function: Any) -> Any:
    """A copy of a plain function that keeps today's values of the variables that it reads."""
    if not isinstance(function, types.FunctionType):
        return function
    names = {"__name__", "__package__", "__builtins__", *_read_code(function.__code__)[1]}
    scope = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    cells = tuple(types.CellType(_contents(cell)) for cell in function.__closure__ or ())
    copy = types.FunctionType(function.__code__, scope, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


@functools.cache
def _is_library(module: str | None) -> bool:
    top = (module or "").partition(".")[0]
    if top in _LIBRARIES:
        return True
    # A user's own module may shadow one of the standard library's names.
    path = getattr(sys.modules.get(top), "__file__", None) or _STDLIB
    return top in sys.stdlib_module_names and path.startswith(_STDLIB)


@functools.lru_cache(maxsize=1024)
def _read_code(code: types.CodeType) -> tuple[bytes, tuple[str, ...]]:
    """The code's digest, and the global and attribute names in it and in its inner functions."""
    digest = hashlib.sha256(code.co_code + repr((code.co_names, code.co_varnames)).encode())
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner, inner_names = _read_code(constant)
            digest.update(inner)
            names.update(inner_names)
        else:
            digest.update(fingerprint(constant).encode())
    return digest.digest(), tuple(sorted(names))


class _Walk:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.open: list[int] = []

    def text(self, *parts: Any) -> None:
        self.digest.update(repr(parts).encode())

    def add(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self.text(value)
        elif isinstance(value, types.ModuleType | np.ufunc):
            self.text(value.__name__)
        elif id(value) in self.open:
            self.text("cycle")
        else:
            self.open.append(id(value))
            self.compound(value)
            self.open.pop()

    def compound(self, value: Any) -> None:
        if isinstance(value, list | tuple):
            self.text("sequence", len(value))
            for item in value:
                self.add(item)
        elif isinstance(value, Mapping):
            self.text("mapping", len(value))
            for key, item in value.items():
                self.add(key)
                self.add(item)
        elif isinstance(value, set | frozenset):
            self.text(sorted(map(fingerprint, value)))
        elif isinstance(value, types.FunctionType):
            self.function(value)
        elif isinstance(value, types.MethodType):
            self.add((value.__func__, value.__self__))
        elif isinstance(value, functools.partial):
            self.add((value.func, value.args, value.keywords))
        elif isinstance(value, property):
            self.add(value.fget)
        elif isinstance(value, staticmethod | classmethod):
            self.add(value.__func__)
        elif isinstance(value, type):
            self.cls(value, _CALLED | {"__init__"})
        elif hasattr(type(value), "__array__"):
            self.array(value)
        else:
            self.instance(value)

    def array(self, value: Any) -> None:
        if type(value).__name__ == "PRNGKeyArray":
            value = sys.modules["jax"].random.key_data(value)
        if hasattr(value, "axes"):  # a pandas object is also read by its labels
            self.add([list(axis) for axis in value.axes])
        array = np.asarray(value)
        self.text(array.dtype.str, array.shape)
        if array.dtype.hasobject:
            self.add(array.tolist())
        else:
            self.digest.update(array.tobytes())

    def cls(self, value: type, special: set[str]) -> None:
        self.text(value.__qualname__)
        for base in value.__mro__:
            module = base.__module__
            if not _is_library(module) and not module.startswith("cspcr_ppl"):
                members = vars(base).items()
                self.add({k: v for k, v in members if k in special or not k.startswith(_MADE)})

    def function(self, value: types.FunctionType) -> None:
        code, names = _read_code(value.__code__)
        self.digest.update(code)
        cells = [_contents(cell) for cell in value.__closure__ or ()]
        module = value.__globals__.get("__name__")
        if _is_library(module) or str(module).startswith("cspcr_ppl"):
            self.add((cells, value.__defaults__, value.__kwdefaults__))
            return
        scope = {name: value.__globals__[name] for name in names if name in value.__globals__}
        self.add((cells, value.__defaults__, value.__kwdefaults__, scope))
        for item in [*cells, *scope.values()]:
            if isinstance(item, types.ModuleType) and not _is_library(item.__name__):
                self.add({name: vars(item)[name] for name in names if name in vars(item)})

    def instance(self, value: Any) -> None:
        self.cls(type(value), _CALLED)
        if hasattr(value, "__wrapped__") and not hasattr(value, "process_message"):
            self.add(value.__wrapped__)  # a jitted or cached function; handlers hold more
            return
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # opaque, such as a lock: equal only to itself
            self.text(id(value))
        else:
            parts = [reduced] if isinstance(reduced, str) else list(reduced[1:3])
            if isinstance(state := parts[-1], dict):
                parts[-1] = {k: item for k, item in state.items() if not _is_cache(type(value), k)}
            self.add(parts)


CACHE = {"cache": True}  # metadata for a dataclass field that fills as the object is used
_CALLED = {"__call__", "__getitem__", "__getattr__"}
_MADE = ("__", "_abc_")  # members that Python makes itself


def _is_cache(owner: type, name: str) -> bool:
    field = getattr(owner, "__dataclass_fields__", {}).get(name)
    cached = isinstance(getattr(owner, name, None), functools.cached_property)
    return cached or (field is not None and field.metadata == CACHE)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that has not been assigned yet
        return None
