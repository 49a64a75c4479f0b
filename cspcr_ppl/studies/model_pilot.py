"""Size and power of the user's test, with its own models as the truth and its rows as a pilot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.citest.procedure import Procedure
from cspcr_ppl.citest.shifted import Test, procedure_of
from cspcr_ppl.data.data import Data, aligned, check_one_x
from cspcr_ppl.models.declared import Declared
from cspcr_ppl.models.model import CovariateModel, bind, model_from, parts_of
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.posterior import FitOptions, Parameters, Posterior
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.studies.cells import Cell
from cspcr_ppl.studies.keys import sharing_key
from cspcr_ppl.studies.methods import Method, run_test
from cspcr_ppl.studies.no_effect import with_fit, without_x_effect
from cspcr_ppl.studies.outcome import LearnedOutcome, Outcome, OutcomeModel, with_outcome
from cspcr_ppl.studies.replicate import Replicate
from cspcr_ppl.studies.world import SOURCE, TARGET, Shared, World

_POSTERIOR_DRAWS = 400  # Only one is used, but another count would move seeded results.


class ModelPilot:
    """The user's test and rows, and the cells that measure its size and its power."""

    def __init__(self, test: Test, data: Data, fit_method: str | None) -> None:
        self.procedure, self.data, self.fit_method = procedure_of(test), data, fit_method
        check_one_x(data, "A study of a test")
        if named := self.procedure.sampling_roles(data, None):
            raise InputError(
                f"No model can draw rows with `{named[0]}`. Pass the result of shifted_ci_test "
                "instead, with reference='rows'; its simulations keep the real rows."
            )
        if self.procedure.options.assume != "same_outcome":
            raise InputError("To study a test with `assume`, pass the result of shifted_ci_test.")
        models = [model for model in (self.procedure.source, self.procedure.target) if model]
        if any(parts_of(model).together for model in models):
            raise InputError(
                "A study refits each population on its own, so it cannot repeat `fit_together`. "
                "Study the models that `fit` gives, or simulate in a loop of your own."
            )
        self.n = len(data)

    def null_cells(self) -> list[Cell]:
        world = self._world(None)
        nulls, source, target, data = {"own Y": world}, world.source, world.target, world.data
        weights_from_models = isinstance(self.procedure.options.weights, str)
        if target is not None and "v" in parts_of(target).declared and weights_from_models:
            source_v, target_v = (side.factors["v"] for side in bind(data, source, target)[1])
            # One estimate that serves both populations says that X acts alike in both.
            estimated = source_v.uncertain or "v" in _own_fits(source)
            alike = estimated and source_v.key == target_v.key
            nulls["Y through V"] = replace(
                world,
                source=without_x_effect(source, data) if alike else source,
                target=without_x_effect(target, data),
                outcome=LearnedOutcome.of(data, direct=False),
            )
        return [self._cell({"null": name}, null) for name, null in nulls.items()]

    def power_cells(
        self, sizes: list[dict[str, int]], outcome: Callable[..., Any] | None
    ) -> list[Cell]:
        world = self._world(outcome)
        world = replace(world, outcome=outcome or LearnedOutcome.of(world.data, direct=True))
        if "n_fit" in sizes[0] and not world.has_unlabelled_fit():
            raise InputError(
                "n_fit would change nothing: no model of X or V was fitted with `fit` to rows "
                "other than `data`. Leave it out."
            )
        return [self._cell(at, replace(world, n=at["n"], n_fit=at.get("n_fit"))) for at in sizes]

    def _cell(self, labels: dict[str, Any], world: World) -> Cell:
        # The world has the models, so the method need not carry them to a worker too.
        method = SameTest(replace(self.procedure, source=None, target=None))
        return Cell(labels | {"method": self.procedure.options.method}, world, method)

    def _world(self, outcome: Callable[..., Any] | None) -> "ModelWorld":
        """The test's models on the rows' own Z and Y. `outcome` serves only for a trial run."""
        procedure = self.procedure
        if procedure.source is None:
            raise InputError("To simulate rows, the test needs a model of the source; give it one.")
        if self.procedure.options.assume != "same_outcome":
            raise InputError("To study a test with `assume`, pass the result of shifted_ci_test.")
        models = [model for model in (procedure.source, procedure.target) if model is not None]
        data, (source, *_) = bind(self.data, *models)
        if len(data.schema.v) and "v" not in source.factors:
            raise InputError(
                "The data has V, and the source's model cannot draw it. Declare v in that model, "
                "or leave V out of the data."
            )
        # One real run raises what is wrong with the input, before it fails in every replicate.
        trial = data
        if outcome is not None:
            model = OutcomeModel(outcome, {}, source.factors["x"].is_integer)
            trial = with_outcome(data, model.draw(data, stream(0)))
        procedure.pvalue(trial, 0)
        return ModelWorld(procedure.source, procedure.target, data, fit_method=self.fit_method)


@dataclass(frozen=True, eq=False)
class SameTest(Method):
    """The user's test with all its options, on a replicate's models."""

    procedure: Procedure

    def run(self, replicate: Replicate, seed: int, diagnostics: bool) -> Any:
        test = Test(replace(self.procedure, source=replicate.source, target=replicate.target))
        return run_test(test, replicate, seed, diagnostics)


@dataclass(frozen=True, eq=False)
class ModelWorld(World):
    """The user's models on rows like `data`, with each of their fits made again in a replicate.

    With no `outcome` the rows keep their own Y, and with no `n` their own Z. `n_fit` replaces the
    size of every sample that a model was fitted to, except the tested rows. `data` must already
    be bound to the models.
    """

    source: CovariateModel
    target: CovariateModel | None
    data: Data
    outcome: LearnedOutcome | Callable[..., Any] | None = None
    n: int | None = None
    n_fit: int | None = None
    fit_method: str | None = None

    def draw(self, shared: Shared) -> Replicate:
        truths = self._truths(stream(shared.seed, Stream.PILOT_PARAMETERS))
        rows = _draw(truths[SOURCE], self.data, self.n, stream(shared.seed, Stream.PILOT_LABELLED))
        y = self.data.y
        if self._outcome is not None:
            y = self._outcome.draw(rows, stream(shared.seed, Stream.PILOT_OUTCOME))
        assert y is not None
        column = None if isinstance(self._outcome, OutcomeModel) else self.data.outcome
        refits: dict[str, Posterior] = {}
        source, *target = (
            self._refitted(shared, side, truth, rows, refits) for side, truth in enumerate(truths)
        )
        return Replicate(with_outcome(rows, y, column), source, target[0] if target else None)

    def common(self) -> Any:
        return self.data

    def true_models(self) -> tuple[CovariateModel, CovariateModel | None]:
        return self.source, self.target

    def true_outcome(self) -> Outcome | None:
        return self._outcome

    def has_unlabelled_fit(self) -> bool:
        """Whether a model of X or V was fitted to rows other than `data`."""
        source = {fit.identity for fit in _own_fits(self.source).values()}
        target = {fit.identity for fit in _own_fits(self.target).values()}
        return bool(target - source or (source and not self._in_sample))

    def _truths(self, rng: np.random.Generator) -> list[Population]:
        """A supplied posterior cannot be fitted again, so the truth is drawn from it instead."""
        drawn: dict[str, Parameters] = {}
        truths = []
        for model, population in zip(self._models, self._populations, strict=True):
            factors = {role: f for role, f in population.factors.items() if role != "z"}
            for role, factor in factors.items():
                if factor.posterior and factor.uncertain and role not in _own_fits(model):
                    if factor.posterior.identity not in drawn:
                        draws = factor.parameter_draws(_POSTERIOR_DRAWS, rng)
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
        model = self._models[side]
        declared, kept = dict(parts_of(model).declared), parts_of(model).rows
        for role, old in _own_fits(model).items():
            origin = parts_of(model).origin
            assert old.report.n_rows and origin is not None
            if old.identity not in done:
                rows, key = tested, (self._key, self.n)
                if side == TARGET or not self._in_sample:
                    count = self.n_fit or old.report.n_rows
                    rows, key = self._unlabelled(shared, side, truth, count), (self._key, count)
                kept = aligned(rows, origin.schema)
                rng = stream(shared.seed, Stream.PILOT_FIT, side, "xv".index(role))
                done[old.identity] = self._fit(shared, (side, key), declared[role], kept, rng)
            declared[role] = with_fit(declared[role], done[old.identity])
        return model_from(replace(parts_of(model), declared=declared, rows=kept))

    def _unlabelled(self, shared: Shared, side: int, truth: Population, count: int) -> Data:
        pool, rng = self._pools[side], stream(shared.seed, Stream.PILOT_UNLABELLED, side)
        size = None if count == len(pool) else count
        return shared.once((self._key, side, count), lambda: _draw(truth, pool, size, rng))

    def _fit(
        self, shared: Shared, key: Any, part: Declared, rows: Data, rng: np.random.Generator
    ) -> Posterior:
        assert isinstance(part.known, Posterior)
        method = self.fit_method or part.known.report.method
        options = FitOptions(method if method in ("nuts", "svi") else "laplace")
        if part.known.draws is not None:
            chains, draws = next(iter(part.known.draws.values())).shape[:2]
            options = replace(options, chains=chains, draws=draws)
        integer_x = self._integer_x and part.role == "v"
        known = shared.once((key, part.role), lambda: part.fit(rows, integer_x, options, rng).known)
        assert isinstance(known, Posterior)
        return known

    @property
    def _models(self) -> list[CovariateModel]:
        return [model for model in (self.source, self.target) if model is not None]

    @cached_property
    def _populations(self) -> list[Population]:
        return bind(self.data, *self._models)[1]

    @property
    def _integer_x(self) -> bool:
        return self._populations[SOURCE].factors["x"].is_integer

    @cached_property
    def _outcome(self) -> Outcome | None:
        if callable(self.outcome):
            return OutcomeModel(self.outcome, {}, self._integer_x)
        return self.outcome

    @cached_property
    def _pools(self) -> list[Data]:
        """Each side's Z is resampled from the rows that its model was fitted to, if it has any."""
        kept = (parts_of(model).rows for model in self._models)
        return [self.data if rows is None else aligned(rows, self.data.schema) for rows in kept]

    @cached_property
    def _in_sample(self) -> bool:
        """Whether the source was fitted to the tested rows. A model keeps only some of many."""
        kept = self._pools[SOURCE]
        tested = self.data[spread_rows(len(self.data), len(kept))]
        return all(np.array_equal(kept.codes[role], tested.codes[role]) for role in "zx")

    @cached_property
    def _key(self) -> str:
        return sharing_key(self._models)


def _own_fits(model: CovariateModel | None) -> dict[str, Posterior]:
    """The fits of X and V that the library made, and so can make again."""
    known = {role: part.known for role, part in parts_of(model).declared.items()} if model else {}
    return {role: fit for role, fit in known.items() if role != "z" and isinstance(fit, Posterior)}


def _draw(truth: Population, pool: Data, n: int | None, rng: np.random.Generator) -> Data:
    """Fresh X and V for the pool's own Z, or for `n` rows of it drawn with replacement."""
    z = pool.codes["z"]
    return truth.draw(z if n is None else z[rng.integers(len(z), size=n)], rng)
