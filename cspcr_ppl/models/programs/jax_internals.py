"""The one module that uses JAX's private and unstable names.

`tests/models/test_internals.py` says which of them a new JAX has changed. It also checks the
fields of a jaxpr's equations, which `formulas.py` and `indices.py` read.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from jax.api_util import debug_info, shaped_abstractify
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive
from jax.extend.linear_util import wrap_init
from jax.interpreters import mlir
from jax.interpreters.partial_eval import trace_to_jaxpr_dynamic

__all__ = [
    "CALLS",
    "CALLS_WITH_DERIVATIVE",
    "ClosedJaxpr",
    "Jaxpr",
    "Literal",
    "ShapedArray",
    "Tracer",
    "apply_primitive",
    "eval_jaxpr",
    "is_described_by_text",
    "new_source",
    "shaped_abstractify",
    "trace_flat",
]

# Beside the function itself these hold its derivative rule, which has no bearing on its value.
CALLS_WITH_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call")
# The operations that only call an inner jaxpr.
CALLS = ("jit", "closed_call", "remat2", "checkpoint", *CALLS_WITH_DERIVATIVE)


def trace_flat(function: Callable[..., list[Any]], inputs: Sequence[Any]) -> tuple[Any, list[Any]]:
    """The jaxpr and constants of a function from arrays to a list of arrays. Nothing is cached."""
    wrapped = wrap_init(function, debug_info=_debug_info(len(inputs)))
    jaxpr, _, constants = trace_to_jaxpr_dynamic(wrapped, list(map(shaped_abstractify, inputs)))
    return jaxpr, list(constants)


@cache
def _debug_info(n_arguments: int) -> Any:
    """JAX wants names for its messages, and working them out for each trace would be slow."""
    return debug_info("model", lambda *inputs: None, [0] * n_arguments, {})


def new_source(name: str, compute: Callable[..., Any]) -> Callable[..., Any]:
    """`compute(shape=, dtype=, ...)` as an operation without inputs, which a trace keeps whole."""
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda *, shape, dtype, **_: ShapedArray(shape, dtype))
    primitive.def_impl(compute)
    mlir.register_lowering(primitive, mlir.lower_fun(compute, multiple_results=False))
    return primitive.bind


def apply_primitive(primitive: Any, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Compute an equation's operation, with `options` in the form that the equation holds."""
    return primitive.bind(*inputs, **primitive.get_bind_params(options))


def is_described_by_text(option: object) -> bool:
    """Whether an equation's option is callable or holds functions, yet its text identifies it."""
    return type(option).__name__ in ("Mesh", "AbstractMesh", "PRNGImpl")
