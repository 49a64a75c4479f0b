"""What the factors that are bound in one call share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.runtime.errors import ModelError


@dataclass(frozen=True, eq=False)
class Steady:
    """A stretch of work in which no function changes, and what is kept until it ends."""

    token: object = field(default_factory=object)  # It can outlive what is kept.
    kept: dict[str, dict[Any, Any]] = field(default_factory=dict)


STEADY: ContextVar[Steady | None] = ContextVar("steady", default=None)


@contextmanager
def steady(owner: Steady | None) -> Iterator[None]:
    """Trace each function only once for this `owner`, or as usual if it is None.

    The caller must keep the functions alive, and run none of the user's other code meanwhile.
    """
    token = STEADY.set(owner)
    try:
        yield
    finally:
        STEADY.reset(token)


def kept_while_steady(name: str) -> dict[Any, Any]:
    """The present owner's cache of this name. Without an owner, nothing is kept."""
    owner = STEADY.get()
    return {} if owner is None else owner.kept.setdefault(name, {})


@dataclass(frozen=True)
class Binding:
    """`rows` gives those at hand, for a NumPyro function that must see values.

    `populations` has a 0 or a 1 for each, if they are of both. `programs` keeps each function's
    trace, so that the call takes it only once, and `factors` those that have nothing to estimate.
    """

    rows: Callable[[], Data | None] = lambda: None
    populations: np.ndarray | None = None
    programs: dict[Any, Any] = field(default_factory=dict)
    factors: dict[Any, Factor] = field(default_factory=dict)


def binding_to(data: Data, populations: np.ndarray | None = None) -> Binding:
    return Binding(lambda: data, populations)


def unfitted(role: str, which: str) -> ModelError:
    return ModelError(
        f"The model of {role!r} has unfitted parameters {which}. Use the model that `fit(data)` "
        f"returns, or supply them with `with_posterior({role}=...)`."
    )
