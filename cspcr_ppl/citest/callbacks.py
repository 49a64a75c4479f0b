"""Calling the functions that users give as scores, ratios and control variates."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from cspcr_ppl.runtime.errors import InputError


def call_user(function: Callable[..., Any], option: str, **arrays: Any) -> np.ndarray:
    """Pass `arrays` by name if the function uses those names, and otherwise in order."""
    call = f"{option}({', '.join(arrays)})"
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have none
        signature = inspect.signature(lambda *_: None)
    named = {name for name, p in signature.parameters.items() if p.kind is not p.POSITIONAL_ONLY}
    args, keywords = ((), arrays) if set(arrays) <= named else (arrays.values(), {})
    try:
        signature.bind(*args, **keywords)
    except TypeError as error:
        raise InputError(f"{option} must be a function {call}, got one of {signature}.") from error
    try:
        return np.asarray(function(*args, **keywords), dtype=float)
    except Exception as error:
        shapes = ", ".join(f"{name} {np.shape(array)}" for name, array in arrays.items())
        error.add_note(
            f"{call} was given NumPy arrays of shapes {shapes}. It must work row by row, for any "
            "number of rows; Data.z_names names the columns of z."
        )
        raise
