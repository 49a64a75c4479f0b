"""The user's own rows and models as the truth, with each fit done again in every replicate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cspcr_ppl.citest.door import Test, procedure_of
from cspcr_ppl.data.data import Data, aligned
from cspcr_ppl.models.declared import Declared
from cspcr_ppl.models.model import CovariateModel, bind, model_from, parts_of
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.posterior import FitOptions, Parameters, Posterior
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.studies.blind import with_fit
from cspcr_ppl.studies.keys import sharing_key
from cspcr_ppl.studies.learned import LearnedOutcome
from cspcr_ppl.studies.outcome import OutcomeModel, with_outcome
from cspcr_ppl.studies.replicate import SOURCE, TARGET, Replicate, Shared, Simulator


def own_fits(model: CovariateModel | None) -> dict[str, Posterior]:
    """The fits of X and V that the library made, and so can make again."""
    known = {role: part.known for role, part in parts_of(model).declared.items()} if model else {}
    return {role: fit for role, fit in known.items() if role != "z" and isinstance(fit, Posterior)}


class SameTest:
    """The user's test with all its options, on other models."""

    def __init__(self, test: Test) -> None:
        self.procedure = replace(procedure_of(test), source=None, target=None)

    def __call__(self, source: CovariateModel, target: CovariateModel | None) -> Test:
        return Test(replace(self.procedure, source=source, target=target))


@dataclass(frozen=True, eq=False)
class Pilot:
    """A `World` whose truth is the user's own models, on rows like `data`.

    With no `outcome` the rows keep their own Y, and with no `n` their own Z. `n_fit` replaces the
    size of every sample that a model was fitted to, except the tested rows.
    """

    source: CovariateModel
    target: CovariateModel | None
    data: Data
    outcome: LearnedOutcome | Callable[..., Any] | None = None
    n: int | None = None
    n_fit: int | None = None
    fit_method: str | None = None

    def has_unlabelled_fit(self) -> bool:
        """Whether a model of X or V was fitted to rows other than `data`."""
        source = {fit.identity for fit in own_fits(self.source).values()}
        target = {fit.identity for fit in own_fits(self.target).values()}
        return bool(target - source or (source and not _Simulator(self).in_sample))

    def common(self) -> Any:
        return self.data

    def simulator(self) -> Simulator:
        return _Simulator(self)


class _Simulator:
    def __init__(self, pilot: Pilot) -> None:
        self.pilot = pilot
        self.models = [model for model in (pilot.source, pilot.target) if model is not None]
        self.data, self.populations = bind(pilot.data, *self.models)
        self.integer_x = self.populations[SOURCE].factors["x"].is_integer
        outcome = pilot.outcome
        self.outcome = OutcomeModel(outcome, {}, self.integer_x) if callable(outcome) else outcome
        # Each side's Z is resampled from the rows that its model was fitted to, if it has any.
        self.pools = [
            self.data if rows is None else aligned(rows, self.data.schema)
            for rows in (parts_of(model).rows for model in self.models)
        ]
        self.in_sample = _same_rows(self.pools[SOURCE], self.data)
        self.key = sharing_key(self.models)

    def __call__(self, shared: Shared) -> Replicate:
        truths = self._truths(stream(shared.seed, Stream.PILOT_PARAMETERS))
        rows = _draw(
            truths[SOURCE], self.data, self.pilot.n, stream(shared.seed, Stream.PILOT_LABELLED)
        )
        y = self.data.y
        if self.outcome is not None:
            y = self.outcome.draw(rows, stream(shared.seed, Stream.PILOT_OUTCOME))
        assert y is not None
        column = None if isinstance(self.outcome, OutcomeModel) else self.data.outcome
        refits: dict[str, Posterior] = {}
        source, *target = (
            self._refitted(shared, side, truth, rows, refits) for side, truth in enumerate(truths)
        )
        return Replicate(with_outcome(rows, y, column), source, target[0] if target else None)

    def _truths(self, rng: np.random.Generator) -> list[Population]:
        """A supplied posterior cannot be fitted again, so the truth is drawn from it instead."""
        drawn: dict[str, Parameters] = {}
        truths = []
        for model, population in zip(self.models, self.populations, strict=True):
            factors = {role: f for role, f in population.factors.items() if role != "z"}
            for role, factor in factors.items():
                if factor.posterior and factor.uncertain and role not in own_fits(model):
                    if factor.posterior.identity not in drawn:
                        draws = factor.parameter_draws(400, rng)
                        drawn[factor.posterior.identity] = draws[rng.integers(len(draws))]
                    factors[role] = factor.at(drawn[factor.posterior.identity])
            truths.append(replace(population, factors=factors))
        return truths

    def _refitted(
        self, shared: Shared, side: int, truth: Population, tested: Data, done: dict[str, Posterior]
    ) -> CovariateModel:
        """One side's model, with each of its own fits made again on simulated rows.

        `done` has the new fits by the old ones' identity, so a fit that both sides share is made
        once and stays shared.
        """
        model = self.models[side]
        declared, kept = dict(parts_of(model).declared), parts_of(model).rows
        for role, old in own_fits(model).items():
            origin = parts_of(model).origin
            assert old.report.n_rows and origin is not None
            if old.identity not in done:
                rows, key = tested, (self.key, self.pilot.n)
                if side == TARGET or not self.in_sample:
                    count = self.pilot.n_fit or old.report.n_rows
                    rows, key = self._unlabelled(shared, side, truth, count), (self.key, count)
                kept = aligned(rows, origin.schema)
                rng = stream(shared.seed, Stream.PILOT_FIT, side, "xv".index(role))
                done[old.identity] = self._fit(shared, (side, key), declared[role], kept, rng)
            declared[role] = with_fit(declared[role], done[old.identity])
        return model_from(replace(parts_of(model), declared=declared, rows=kept))

    def _unlabelled(self, shared: Shared, side: int, truth: Population, count: int) -> Data:
        pool, rng = self.pools[side], stream(shared.seed, Stream.PILOT_UNLABELLED, side)
        size = None if count == len(pool) else count
        return shared.once((self.key, side, count), lambda: _draw(truth, pool, size, rng))

    def _fit(
        self, shared: Shared, key: Any, part: Declared, rows: Data, rng: np.random.Generator
    ) -> Posterior:
        assert isinstance(part.known, Posterior)
        method = self.pilot.fit_method or part.known.report.method
        options = FitOptions(method if method in ("nuts", "svi") else "laplace")
        if part.known.draws is not None:
            chains, draws = next(iter(part.known.draws.values())).shape[:2]
            options = replace(options, chains=chains, draws=draws)
        integer_x = self.integer_x and part.role == "v"
        known = shared.once((key, part.role), lambda: part.fit(rows, integer_x, options, rng).known)
        assert isinstance(known, Posterior)
        return known


def _draw(truth: Population, pool: Data, n: int | None, rng: np.random.Generator) -> Data:
    """Fresh X and V for the pool's own Z, or for `n` rows of it drawn with replacement."""
    z = pool.codes["z"]
    return truth.draw(z if n is None else z[rng.integers(len(z), size=n)], rng)


def _same_rows(kept: Data, data: Data) -> bool:
    """Whether a model was fitted to the tested rows. It keeps only some of a large sample."""
    own = data[spread_rows(len(data), len(kept))]
    return all(np.array_equal(kept.codes[role], own.codes[role]) for role in "zx")
