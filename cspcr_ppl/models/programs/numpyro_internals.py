"""The one module that uses NumPyro's private and unstable names.

`tests/models/test_internals.py` says which of them a new NumPyro has changed.
"""

from typing import Any

from numpyro.ops.pytree import PytreeTrace
from numpyro.primitives import _PYRO_STACK

MODULE_WEIGHTS = "$params"  # ends the name of the site that holds a module's weights


def has_active_handlers() -> bool:
    """Whether the caller is inside an effect handler, which then acts on every model."""
    return bool(_PYRO_STACK)


def scan_arguments(msg: dict[str, Any]) -> tuple[Any, ...] | None:
    """The body, init, xs, length and reverse of a control-flow message. None if it is no scan."""
    return tuple(msg["args"]) if msg["fn"].__name__ == "scan_wrapper" else None


def scan_result(length: int, carry: Any, ys: Any) -> Any:
    """The value of a scan's message, with no sites for NumPyro to replay."""
    return (length, None, carry), (PytreeTrace({}), ys)


def defining_fields(value: object) -> dict[str, Any]:
    """The fields that settle what a distribution, transform or constraint of NumPyro's does."""
    fields = dict(vars(value))
    # A transform's `_inv` is a cache that points back at it, but an inverse is defined by it.
    if type(value).__name__ != "_InverseTransform":
        fields.pop("_inv", None)
    return fields
