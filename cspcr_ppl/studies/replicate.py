"""What a simulation hands to the methods, and what can be simulated."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.model import CovariateModel

T = TypeVar("T")

SOURCE, TARGET = 0, 1  # the sides, which also number their random streams


@dataclass(frozen=True)
class Replicate:
    """All that the analyst has: labelled rows, models, and any other rows."""

    data: Data
    source: CovariateModel
    target: CovariateModel | None
    source_rows: Data | None = None
    target_rows: Data | None = None
    target_outcomes: Data | None = None


@dataclass(frozen=True, eq=False)
class Tables:
    """All that the analyst has in a table design. The target has no Y."""

    source: pd.DataFrame
    target: pd.DataFrame
    roles: dict[str, Any]


class Shared:
    """One replicate's seed, and the draws and fits that its cells have in common.

    Each is made from the seed and its key alone, so sharing saves time and changes no result.
    """

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self._made: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        made: T = self._made[key]
        return made


class Outcome(Protocol):
    def draw(self, rows: Data, rng: np.random.Generator) -> np.ndarray:
        """A Y for each of the rows."""


class Simulator(Protocol):
    """A world with its models bound, once for many replicates."""

    @property
    def outcome(self) -> Outcome | None:
        """What draws Y, unless the rows keep their own."""

    def __call__(self, shared: Shared) -> Replicate | Tables: ...


class World(Protocol):
    """A truth and an analyst: a dataclass whose fields are all that its replicates depend on."""

    @property
    def source(self) -> CovariateModel | None:
        """The source's true model, unless real rows or a table design are the truth."""

    @property
    def target(self) -> CovariateModel | None:
        """The target's true model."""

    def common(self) -> Any:
        """The fields that are the same in worlds that have work to share."""

    def simulator(self) -> Simulator: ...
