"""Simulating a `Scenario`: rows from its truth, and the analyst's fits to them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data, aligned
from cspcr_ppl.models.model import CovariateModel, own_population
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.studies.flaws import Flaw, Truth
from cspcr_ppl.studies.keys import sharing_key
from cspcr_ppl.studies.outcome import OutcomeModel, with_outcome
from cspcr_ppl.studies.replicate import SOURCE, TARGET, Replicate, Shared


@dataclass(frozen=True, eq=False)
class ScenarioWorld:
    """A `Scenario` as a `World`, with the analyst's two models spelt out."""

    source: CovariateModel
    target: CovariateModel
    flaws: tuple[Flaw, ...]
    outcome: Callable[..., Any]
    outcome_params: dict[str, np.ndarray]
    assumed: tuple[CovariateModel, CovariateModel]
    n: int
    n_fit: int | None
    n_target_outcomes: int

    def common(self) -> Any:
        return self.source, self.flaws

    def simulator(self) -> "_Simulator":
        return _Simulator(self)

    def rehearse(self) -> None:
        """Raise what is wrong with the scenario itself, before it fails in every replicate."""
        _Simulator(self).rehearse()


class _Simulator:
    def __init__(self, world: ScenarioWorld) -> None:
        self.world = world
        models = world.source, world.target
        self.truths = [
            Truth(own_population(model), world.flaws, side == TARGET)
            for side, model in enumerate(models)
        ]
        self.truth_keys = [sharing_key((model, world.flaws)) for model in models]
        self.assumed_keys = [sharing_key(model) for model in world.assumed]
        integer_x = self.truths[SOURCE].population.factors["x"].is_integer
        self.outcome = OutcomeModel(world.outcome, world.outcome_params, integer_x)

    def __call__(self, shared: Shared) -> Replicate:
        world = self.world
        data = self._labelled(shared, SOURCE, world.n)
        extra = world.n_target_outcomes
        outcomes = self._labelled(shared, TARGET, extra) if extra else None
        if world.n_fit is None:
            return Replicate(data, *world.assumed, target_outcomes=outcomes)
        source, source_rows = self._fitted(shared, SOURCE, world.n_fit)
        target, target_rows = self._fitted(shared, TARGET, world.n_fit)
        return Replicate(data, source, target, source_rows, target_rows, outcomes)

    def rehearse(self) -> None:
        shared, n = Shared(0), self.world.n
        self._labelled(shared, SOURCE, n)
        self._rows(shared, Stream.SCENARIO_LABELLED, TARGET, n)
        if self.world.n_fit is None:
            for model in self.world.assumed:
                own_population(model, self.truths[SOURCE].population.schema.z)

    def _rows(self, shared: Shared, use: int, side: int, n: int) -> tuple[Data, np.ndarray]:
        key = use, side, n, self.truth_keys[side]
        return shared.once(key, lambda: self.truths[side].draw(n, stream(shared.seed, use, side)))

    def _labelled(self, shared: Shared, side: int, n: int) -> Data:
        rows, hidden = self._rows(shared, Stream.SCENARIO_LABELLED, side, n)
        rows = aligned(rows, self.truths[SOURCE].population.schema)
        y = self.outcome.draw(rows, stream(shared.seed, Stream.SCENARIO_OUTCOME, side))
        return with_outcome(rows, y + self._y_sd * hidden if hidden.any() else y)

    @cached_property
    def _y_sd(self) -> float:
        y = self.outcome.draw(self.truths[SOURCE].reference, stream(0, Stream.SCENARIO_OUTCOME))
        if (y == np.round(y)).all():
            raise InputError(
                "The flaw 'confounder' adds to Y, so it needs a continuous Y. For a discrete one, "
                "write the confounder into your own models."
            )
        return float(y.std())

    def _fitted(self, shared: Shared, side: int, n: int) -> tuple[CovariateModel, Data]:
        rows, _ = self._rows(shared, Stream.SCENARIO_UNLABELLED, side, n)
        key = Stream.SCENARIO_FIT, side, n, self.truth_keys[side], self.assumed_keys[side]
        rng = stream(shared.seed, Stream.SCENARIO_FIT, side)
        return shared.once(key, lambda: self.world.assumed[side].fit(rows, rng=rng)), rows
