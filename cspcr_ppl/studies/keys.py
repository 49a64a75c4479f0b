"""Which worlds and methods are provably the same, and what a checkpoint can know of them.

The library's own objects are the same if their fields are. What the user's code computes cannot be
read from it, so a user's object is the same only as itself.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.model import CovariateModel, parts_of
from cspcr_ppl.models.posterior import Posterior
from cspcr_ppl.models.supplied import Supplied
from cspcr_ppl.runtime.digest import NotPlainError, digest


def sharing_key(value: Any) -> str:
    """Equal only for values that give the same results. It holds while they live, in a process."""
    return digest(_outline(value, id))


def lasting_key(value: Any) -> str:
    """The same in every process. It leaves out the user's code, which probes must check."""
    return digest(_outline(value, _bound_numbers))


def _bound_numbers(code: Any) -> Any:
    """The numbers that a partial function binds, which are data and so can be compared."""
    if not isinstance(code, partial):
        return None
    arguments = [*enumerate(code.args), *sorted(code.keywords.items())]
    return [(name, value) for name, value in arguments if isinstance(value, int | float)]


def _outline(value: Any, stand_in: Callable[[Any], Any]) -> Any:
    """`value` as plain data, with `stand_in(part)` for each part that is the user's own."""
    if isinstance(value, CovariateModel):
        return _outline(parts_of(value), stand_in)
    if isinstance(value, Data):
        return value.schema, value.codes, value.outcome, value.sampling
    # These two also hold caches, which fill as they are used.
    if isinstance(value, Posterior):
        return value.identity, value.report
    if isinstance(value, Supplied):
        return value.values, value.report, value.origin
    if type(value) in (list, tuple):
        return [_outline(item, stand_in) for item in value]
    if type(value) is dict:
        return {name: _outline(item, stand_in) for name, item in value.items()}
    if dataclasses.is_dataclass(value):
        if not type(value).__module__.startswith("cspcr_ppl."):
            return "the user's", stand_in(value)
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        return type(value).__name__, [_outline(getattr(value, name), stand_in) for name in names]
    try:
        return digest(value)
    except NotPlainError:
        return "the user's", stand_in(value)
