"""Running a method on a table design's two tables."""

import inspect
import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from cspcr_ppl.analysis.one_call import shifted_ci_test
from cspcr_ppl.runtime.errors import InputError, ReliabilityWarning
from cspcr_ppl.runtime.threads import SharedContext
from cspcr_ppl.studies.replicate import Tables
from cspcr_ppl.studies.surrogate_index import surrogate_index_pvalue

INDEX = "surrogate_index"

# A study records verdicts, so it silences their warnings.
_unwarned = SharedContext(
    lambda: warnings.catch_warnings(action="ignore", category=ReliabilityWarning)
)


@_unwarned
def run_built_in(name: str, tables: Tables, seed: int) -> Any:
    if name == INDEX:
        return surrogate_index_pvalue(tables)
    option: dict[str, Any] = {"weights": name} if name == "surrogate" else {"method": name}
    return shifted_ci_test(tables.source, tables.target, **tables.roles | option, rng=seed)


@_unwarned
def run_own(method: Callable[..., Any], tables: Tables, seed: int) -> Any:
    # The method gets copies, since the methods that follow it see the same tables.
    source, target, roles = tables.source.copy(), tables.target.copy(), deepcopy(tables.roles)
    result = method(source, target, roles, np.random.default_rng(seed))
    pvalue = getattr(result, "pvalue", result)
    # A decision would pass for a p-value of 0 or 1, with its meaning reversed.
    if np.ndim(pvalue) or np.asarray(pvalue).dtype.kind not in "fiu":
        raise InputError(
            "The method must return one p-value, or an object with a `pvalue`, got "
            f"{type(pvalue).__name__}."
        )
    return result


def check_own(name: str, method: Callable[..., Any]) -> None:
    """Refuse a function that would fail in every replicate, such as one meant for a `Scenario`."""
    try:
        inspect.signature(method).bind("source", "target", "roles", "rng")
    except TypeError as error:
        raise InputError(
            f"With table designs, the method {name!r} must be a function of (source, target, "
            f"roles, rng) that returns a p-value, but it cannot be called so: {error}."
        ) from error
