"""Traces: what a function computed at one moment, with its own copy of every constant."""

import gc
import weakref
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from cspcr_ppl.models.guards import LOCK, in_float32
from cspcr_ppl.models.programs.jax_internals import (
    Literal,
    ShapedArray,
    eval_jaxpr,
    shaped_abstractify,
    trace_flat,
)

# While anything holds the float32 copy that JAX made of a NumPy array, JAX reuses that copy even
# if the array has been edited in place. So traces never hold these, and they are watched here.
_conversions: list[weakref.ref[np.ndarray]] = []


@dataclass(frozen=True, eq=False)
class Trace:
    """Callable like the function it came from, on arguments of the traced shapes."""

    jaxpr: Any
    constants: list[Any]
    result_tree: Any

    def __call__(self, *args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        inputs = self.jaxpr.invars[len(self.jaxpr.invars) - len(leaves) :]
        typed = [_cast(leaf, var.aval.dtype) for leaf, var in zip(leaves, inputs, strict=True)]
        results = eval_jaxpr(self.jaxpr, self.constants, *typed)
        return jax.tree.unflatten(self.result_tree, results)

    def pruned(self) -> "Trace":
        """Without the operations that no result needs."""
        needed, kept = {v for v in self.jaxpr.outvars if not isinstance(v, Literal)}, []
        for equation in reversed(self.jaxpr.eqns):
            if needed.intersection(equation.outvars):
                kept.append(equation)
                needed.update(v for v in equation.invars if not isinstance(v, Literal))
        return Trace(self.jaxpr.replace(eqns=kept[::-1]), self.constants, self.result_tree)


def _cast(value: Any, dtype: Any) -> Any:
    same = shaped_abstractify(value).dtype == dtype
    return value if same else jax.lax.convert_element_type(value, dtype)


def blank(*shape: int, dtype: type = float) -> Any:
    """An argument for `trace` that has a shape and no values."""
    return ShapedArray(shape, jax.dtypes.canonicalize_dtype(dtype))


def trace(function: Callable[..., Any], *args: Any) -> Trace:
    """Run `function` afresh on the shapes of `args`. Unlike `make_jaxpr`, it caches nothing."""
    leaves, argument_tree = jax.tree.flatten(args)
    result_trees = []

    def flat(*inputs: Any) -> list[Any]:
        results, tree = jax.tree.flatten(function(*jax.tree.unflatten(argument_tree, inputs)))
        result_trees.append(tree)
        return results

    with LOCK:
        _release_conversions()
        jaxpr, constants = trace_flat(flat, leaves)
        return Trace(_with_own_literals(jaxpr), list(map(_own_copy, constants)), result_trees[0])


def _own_copy(constant: Any) -> Any:
    if not isinstance(constant, np.ndarray):
        return constant
    if in_float32():
        _conversions.append(weakref.ref(constant))
    return constant.copy()


def _with_own_literals(jaxpr: Any) -> Any:
    """An array of no dimensions is written into the equations, and can be edited in place too."""

    def is_array(atom: Any) -> bool:
        return isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)

    def own(atoms: list[Any]) -> list[Any]:
        return [Literal(_own_copy(a.val), a.aval) if is_array(a) else a for a in atoms]

    equations = [
        equation.replace(invars=own(equation.invars))
        if any(map(is_array, equation.invars))
        else equation
        for equation in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=equations, outvars=own(jaxpr.outvars))


def _release_conversions() -> None:
    """Free the copies that only garbage still holds, trying the quick collection first."""
    for generation in (1, 2):
        if any(conversion() is not None for conversion in _conversions):
            gc.collect(generation)
    _conversions.clear()


def _kind(leaf: Any) -> Hashable:
    """A shape and a type. To ask JAX for those of a NumPy array would outlast a small kernel."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):
        return leaf.shape, leaf.dtype
    kind: Hashable = shaped_abstractify(leaf)
    return kind


class Kernel:
    """`compute`, traced inside `guard` and compiled once for each shape of its arguments.

    `variant` names anything else that the trace depends on.
    """

    def __init__(
        self,
        compute: Callable[..., Any],
        guard: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        self._compute, self._guard = compute, guard
        self._known: dict[Hashable, tuple[Trace, Callable[..., Any]]] = {}

    def __call__(self, *args: Any, variant: Hashable = None) -> Any:
        return self._find(args, variant)[1](*args)

    def traced(self, *args: Any, variant: Hashable = None) -> Trace:
        return self._find(args, variant)[0]

    def _find(self, args: Any, variant: Hashable) -> tuple[Trace, Callable[..., Any]]:
        leaves, tree = jax.tree.flatten(args)
        key = variant, tree, in_float32(), *map(_kind, leaves)
        if key not in self._known:
            with self._guard():
                traced = trace(self._compute, *args)
            self._known.setdefault(key, (traced, jax.jit(traced)))
        return self._known[key]
