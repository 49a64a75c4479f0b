"""`Scenario`: declared models as the truth, and what the analyst makes of them."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data, aligned
from cspcr_ppl.models.model import CovariateModel, check_model, draws_z, own_population, parts_of
from cspcr_ppl.models.supplied import Supplied
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.runtime.seeds import Stream, as_seed, stream
from cspcr_ppl.studies.flaws import Flaw, TruePopulation
from cspcr_ppl.studies.keys import sharing_key
from cspcr_ppl.studies.outcome import OutcomeModel, outcome_arguments, with_outcome
from cspcr_ppl.studies.replicate import Replicate
from cspcr_ppl.studies.world import SOURCE, TARGET, Shared, World, check_rows


@dataclass(frozen=True, eq=False)
class Scenario:
    """The truth in both populations, and what the analyst uses in its place.

    Parameters
    ----------
    source, target : CovariateModel
        The true laws. They declare Z, and their parameters are supplied or fitted.
    outcome : callable
        A NumPyro model of Y in both populations. It takes any of `z`, `x` and `v` by name, and
        draws a site "y". It may have latent sites of any kind.
    outcome_params : dict, optional
        A value for each of its sites outside the row plate.
    n : int
        The labelled source rows that are tested.
    assumed : CovariateModel or a pair of them, optional
        The analyst's models of the source and the target; one model serves for both. By default
        they are the true ones.
    n_fit : int, optional
        The paper's n_e: each replicate fits the analyst's models to this many fresh unlabelled rows
        from each population. Without `assumed`, the true models' parameters are estimated.
    n_target_outcomes : int
        Labelled target rows, which serve only the check of the covariate-shift assumption.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from cspcr_ppl import CovariateModel, models, studies
    >>> guess = CovariateModel(x=models.Linear(), v=models.Linear())
    >>> scenario = replace(studies.paper_scenario(), assumed=guess, n_fit=400)
    >>> len(scenario.simulate(rng=0).target_rows)
    400
    """

    source: CovariateModel
    target: CovariateModel
    outcome: Callable[..., Any]
    _: KW_ONLY
    outcome_params: Mapping[str, Any] = field(default_factory=dict)
    n: int = 500
    assumed: CovariateModel | tuple[CovariateModel, CovariateModel] | None = None
    n_fit: int | None = None
    n_target_outcomes: int = 0
    _flaws: tuple[Flaw, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        for model in (self.source, self.target):
            check_model(model)
            if not draws_z(model):
                raise ModelError(
                    "A scenario's true models must declare Z, so that rows can be drawn. To keep "
                    "the Z of your own rows, use check_calibration or estimate_power."
                )
        if parts_of(self.source).declared.keys() != parts_of(self.target).declared.keys():
            raise ModelError("The true models must both declare V, or neither.")
        outcome_arguments(self.outcome)
        if not isinstance(self.outcome_params, Mapping):
            raise InputError(f"outcome_params must be a dict, got {self.outcome_params!r}.")
        check_rows("n", self.n, limits.MIN_ROWS)
        check_rows("n_target_outcomes", self.n_target_outcomes, 0)
        if self.n_fit is not None:
            check_rows("n_fit", self.n_fit, limits.MIN_FIT_ROWS)
        _analysts_models(self)

    def misspecified(self, kind: str, factor: str, strength: float = 1.0) -> "Scenario":
        """Return this scenario with a flaw in the truth of which the analyst is not told.

        No flaw gives X an effect on Y in the target, so any rejection that it adds is false. Flaws
        add up over repeated calls.

        Parameters
        ----------
        kind : {"nonlinearity", "confounder", "scale", "spread", "tails", "overlap"}
            A curve in the mean; a hidden cause shared with Y; another sd; an sd that varies among
            rows; Student's t; or a target that moves away from the source.
        factor : {"z", "x", "v"}
            The factor that has the flaw, in both populations.
        strength : float
            Free of units: 0.25 is mild and 1 is severe.

        Returns
        -------
        Scenario
            A new one; this one is unchanged.
        """
        flaw = Flaw(kind, factor, strength)
        if kind == "overlap":
            part = parts_of(_analysts_models(self)[TARGET]).declared.get(factor)
            if self.n_fit is None or (part and isinstance(part.known, Supplied)):
                raise InputError(
                    "The analyst sees poor overlap only by fitting that factor to the target's "
                    "rows. Set n_fit and leave the factor unfitted, or move the target's own model."
                )
        return replace(self, _flaws=(*self._flaws, flaw))

    def simulate(self, *, rng: Any = None) -> Replicate:
        """Draw one replicate.

        Parameters
        ----------
        rng : int, Generator or None
            With a `seed` from a study's p-values, the replicate is the very one behind that row.

        Returns
        -------
        Replicate
            It has the labelled `data`, the analyst's `source` and `target` models, the
            `source_rows` and `target_rows` that they were fitted to, and any `target_outcomes`.
        """
        return world_of(self).draw(Shared(as_seed(rng)))


def _analysts_models(scenario: Scenario) -> tuple[CovariateModel, CovariateModel]:
    assumed = scenario.assumed
    if assumed is None:
        if scenario.n_fit is None:
            return scenario.source, scenario.target
        return _without_parameters(scenario.source), _without_parameters(scenario.target)
    pair = assumed if isinstance(assumed, tuple | list) else (assumed, assumed)
    if len(pair) != 2 or not all(isinstance(model, CovariateModel) for model in pair):
        raise InputError(
            "assumed must be a CovariateModel, or a pair (source, target) of them, got "
            f"{assumed!r}."
        )
    return pair[0], pair[1]


def _without_parameters(model: CovariateModel) -> CovariateModel:
    if all(part.known is None for part in parts_of(model).declared.values()):
        raise InputError(
            "n_fit is set, but the true models have no parameters to estimate. Pass the models "
            "that the analyst fits as `assumed`."
        )
    return CovariateModel(**{role: part.spec for role, part in parts_of(model).declared.items()})


def world_of(scenario: Scenario) -> "ScenarioWorld":
    """What the rest of the package may know of a scenario."""
    return ScenarioWorld(
        models=(scenario.source, scenario.target),
        flaws=scenario._flaws,  # noqa: SLF001  (a field, so that `replace` keeps it, but not public)
        outcome=scenario.outcome,
        outcome_params={k: np.asarray(v) for k, v in sorted(scenario.outcome_params.items())},
        assumed=_analysts_models(scenario),
        n=scenario.n,
        n_fit=scenario.n_fit,
        n_target_outcomes=scenario.n_target_outcomes,
    )


@dataclass(frozen=True, eq=False)
class ScenarioWorld(World):
    """A `Scenario` with its defaults filled in. Each pair has the source's and the target's."""

    models: tuple[CovariateModel, CovariateModel]
    flaws: tuple[Flaw, ...]
    outcome: Callable[..., Any]
    outcome_params: dict[str, np.ndarray]
    assumed: tuple[CovariateModel, CovariateModel]
    n: int
    n_fit: int | None
    n_target_outcomes: int

    def draw(self, shared: Shared) -> Replicate:
        data = self._labelled(shared, SOURCE, self.n)
        extra = self.n_target_outcomes
        outcomes = self._labelled(shared, TARGET, extra) if extra else None
        if self.n_fit is None:
            return Replicate(data, *self.assumed, target_outcomes=outcomes)
        source, source_rows = self._fitted(shared, SOURCE, self.n_fit)
        target, target_rows = self._fitted(shared, TARGET, self.n_fit)
        return Replicate(data, source, target, source_rows, target_rows, outcomes)

    def common(self) -> Any:
        return self.models[SOURCE], self.flaws

    def true_models(self) -> tuple[CovariateModel, CovariateModel]:
        return self.models

    def true_outcome(self) -> OutcomeModel:
        return self._outcome

    def rehearse(self) -> None:
        """Raise what is wrong with the scenario itself, before it fails in every replicate."""
        shared = Shared(0)
        self._labelled(shared, SOURCE, self.n)
        self._rows(shared, Stream.SCENARIO_LABELLED, TARGET, self.n)
        if self.n_fit is None:
            for model in self.assumed:
                own_population(model, self._truths[SOURCE].population.schema.z)

    def _rows(self, shared: Shared, use: int, side: int, n: int) -> tuple[Data, np.ndarray]:
        key = use, side, n, self._truth_keys[side]
        return shared.once(key, lambda: self._truths[side].draw(n, stream(shared.seed, use, side)))

    def _labelled(self, shared: Shared, side: int, n: int) -> Data:
        rows, hidden = self._rows(shared, Stream.SCENARIO_LABELLED, side, n)
        rows = aligned(rows, self._truths[SOURCE].population.schema)
        y = self._outcome.draw(rows, stream(shared.seed, Stream.SCENARIO_OUTCOME, side))
        return with_outcome(rows, y + self._y_sd * hidden if hidden.any() else y)

    def _fitted(self, shared: Shared, side: int, n: int) -> tuple[CovariateModel, Data]:
        rows, _ = self._rows(shared, Stream.SCENARIO_UNLABELLED, side, n)
        key = Stream.SCENARIO_FIT, side, n, self._truth_keys[side], self._assumed_keys[side]
        rng = stream(shared.seed, Stream.SCENARIO_FIT, side)
        return shared.once(key, lambda: self.assumed[side].fit(rows, rng=rng)), rows

    @cached_property
    def _truths(self) -> list[TruePopulation]:
        return [
            TruePopulation(own_population(model), self.flaws, side == TARGET)
            for side, model in enumerate(self.models)
        ]

    @cached_property
    def _truth_keys(self) -> list[str]:
        return [sharing_key((model, self.flaws)) for model in self.models]

    @cached_property
    def _assumed_keys(self) -> list[str]:
        return [sharing_key(model) for model in self.assumed]

    @cached_property
    def _outcome(self) -> OutcomeModel:
        integer_x = self._truths[SOURCE].population.factors["x"].is_integer
        return OutcomeModel(self.outcome, self.outcome_params, integer_x)

    @cached_property
    def _y_sd(self) -> float:
        y = self._outcome.draw(self._truths[SOURCE].reference, stream(0, Stream.SCENARIO_OUTCOME))
        if (y == np.round(y)).all():
            raise InputError(
                "The flaw 'confounder' adds to Y, so it needs a continuous Y. For a discrete one, "
                "write the confounder into your own models."
            )
        return float(y.std())
