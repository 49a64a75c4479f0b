"""What a simulation hands to the methods, and what can be simulated."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.model import CovariateModel

T = TypeVar("T")


@dataclass(frozen=True)
class Replicate:
    """All that the analyst has: labelled rows, models, and any other rows."""

    data: Data
    source: CovariateModel
    target: CovariateModel | None
    source_rows: Data | None = None
    target_rows: Data | None = None
    target_outcomes: Data | None = None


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


Simulator = Callable[[Shared], Replicate]


class World(Protocol):
    def _digest(self) -> str:
        """Equal for worlds that give the same replicates."""

    def _kin(self) -> str:
        """Equal for worlds that have work to share."""

    def _simulator(self) -> Simulator:
        """Bind the models, once for many replicates."""
