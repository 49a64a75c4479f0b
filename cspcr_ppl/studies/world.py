"""A world is a known truth, from which replicates are drawn.

There are four kinds of truth: a `Scenario`, a `TableDesign`, the models of a user's test
(`model_pilot.py`) and the tables of a user's one call (`table_pilot.py`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from cspcr_ppl.models.model import CovariateModel
from cspcr_ppl.runtime import limits
from cspcr_ppl.studies.outcome import Outcome
from cspcr_ppl.studies.replicate import Replicate

T = TypeVar("T")

SOURCE, TARGET = 0, 1  # the sides, which also number their random streams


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


@dataclass(frozen=True, eq=False)
class World(ABC):
    """A truth and an analyst. Its fields are all that its replicates depend on.

    What serves many replicates, such as a model bound to its columns, is a cached property.
    """

    @abstractmethod
    def draw(self, shared: Shared) -> Replicate:
        """The replicate of `shared.seed`."""

    @abstractmethod
    def common(self) -> Any:
        """The fields that are the same in worlds that have work to share."""

    def true_models(self) -> tuple[CovariateModel | None, CovariateModel | None]:
        """The source's and the target's, if models are the truth. Probes read their densities."""
        return None, None

    def true_outcome(self) -> Outcome | None:
        """What draws Y for a replicate's rows, if probes can ask it for more draws."""
        return None

    def fresh(self) -> Self:
        """A copy with nothing cached, which can go to a worker and shares nothing with a thread."""
        return replace(self)


def check_rows(name: str, count: Any, least: int) -> None:
    limits.check_count(name, count, least)
    limits.check_limit(name, count, limits.MAX_ROWS, "Simulate fewer rows.")
