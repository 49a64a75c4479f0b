"""`Scenario`: the truth, and what the analyst makes of it."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data, aligned
from cspcr_ppl.models.model import CovariateModel, check_model, own_population, parts_of
from cspcr_ppl.models.supplied import Supplied
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.runtime.fingerprint import fingerprint
from cspcr_ppl.runtime.seeds import Stream, as_seed, stream
from cspcr_ppl.studies.flaws import Flaw, Truth
from cspcr_ppl.studies.outcome import OutcomeModel, outcome_arguments, with_outcome
from cspcr_ppl.studies.replicate import Replicate, Shared, Simulator

_SOURCE, _TARGET = 0, 1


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
            if "z" not in parts_of(model).declared:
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
        self._analyst()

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
        """
        flaw = Flaw(kind, factor, strength)
        if kind == "overlap":
            part = parts_of(self._analyst()[_TARGET]).declared.get(factor)
            if self.n_fit is None or (part and isinstance(part.known, Supplied)):
                raise InputError(
                    "The analyst sees poor overlap only by fitting that factor to the target's "
                    "rows. Set n_fit and leave the factor unfitted, or move the target's own model."
                )
        return replace(self, _flaws=(*self._flaws, flaw))

    def simulate(self, *, rng: Any = None) -> Replicate:
        """Draw one replicate.

        It has the labelled `data`, the analyst's `source` and `target` models, and the
        `source_rows` and `target_rows` that they were fitted to. With a `seed` from a study's
        p-values as `rng`, it is the very replicate behind that row.
        """
        return self._simulator()(Shared(as_seed(rng)))

    def _analyst(self) -> tuple[CovariateModel, CovariateModel]:
        if self.assumed is None:
            if self.n_fit is None:
                return self.source, self.target
            return _forgetting(self.source), _forgetting(self.target)
        pair = self.assumed if isinstance(self.assumed, tuple | list) else (self.assumed,) * 2
        if len(pair) != 2 or not all(isinstance(model, CovariateModel) for model in pair):
            raise InputError(
                "assumed must be a CovariateModel, or a pair (source, target) of them, got "
                f"{self.assumed!r}."
            )
        return pair[0], pair[1]

    def _digest(self) -> str:
        models = self.source, self.target, self._analyst()
        values = {k: np.asarray(v, dtype=float) for k, v in sorted(self.outcome_params.items())}
        sizes = int(self.n), int(self.n_fit or 0), int(self.n_target_outcomes)
        return fingerprint((models, self.outcome, values, sizes, self._flaws))

    def _kin(self) -> str:
        return fingerprint((self.source, self._flaws))

    def _simulator(self) -> Simulator:
        return _Simulator(self)

    def _rehearse(self) -> None:
        """Raise what is wrong with the scenario itself, before it fails in every replicate."""
        simulator = _Simulator(self)
        simulator._labelled(Shared(0), _SOURCE, self.n)
        simulator._rows(Shared(0), Stream.SCENARIO_LABELLED, _TARGET, self.n)
        for model in simulator.assumed if self.n_fit is None else ():
            own_population(model, simulator.truths[_SOURCE].population.schema.z)


def check_rows(name: str, count: Any, least: int) -> None:
    limits.check_count(name, count, least)
    limits.check_limit(name, count, limits.MAX_ROWS, "Simulate fewer rows.")


def _forgetting(model: CovariateModel) -> CovariateModel:
    if all(part.known is None for part in parts_of(model).declared.values()):
        raise InputError(
            "n_fit is set, but the true models have no parameters to estimate. Pass the models "
            "that the analyst fits as `assumed`."
        )
    return CovariateModel(**{role: part.spec for role, part in parts_of(model).declared.items()})


class _Simulator:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.assumed = scenario, scenario._analyst()
        models = scenario.source, scenario.target
        self.truths = [
            Truth(own_population(model), scenario._flaws, side == _TARGET)
            for side, model in enumerate(models)
        ]
        self.truth_keys = [(fingerprint(model), scenario._flaws) for model in models]
        self.assumed_keys = [fingerprint(model) for model in self.assumed]
        integer_x = self.truths[_SOURCE].population.factors["x"].is_integer
        self.outcome = OutcomeModel(scenario.outcome, scenario.outcome_params, integer_x)

    def __call__(self, shared: Shared) -> Replicate:
        scenario = self.scenario
        data = self._labelled(shared, _SOURCE, scenario.n)
        extra = scenario.n_target_outcomes
        outcomes = self._labelled(shared, _TARGET, extra) if extra else None
        if scenario.n_fit is None:
            return Replicate(data, *self.assumed, target_outcomes=outcomes)
        source, source_rows = self._fitted(shared, _SOURCE, scenario.n_fit)
        target, target_rows = self._fitted(shared, _TARGET, scenario.n_fit)
        return Replicate(data, source, target, source_rows, target_rows, outcomes)

    def _rows(self, shared: Shared, use: int, side: int, n: int) -> tuple[Data, np.ndarray]:
        key = use, side, n, self.truth_keys[side]
        return shared.once(key, lambda: self.truths[side].draw(n, stream(shared.seed, use, side)))

    def _labelled(self, shared: Shared, side: int, n: int) -> Data:
        rows, hidden = self._rows(shared, Stream.SCENARIO_LABELLED, side, n)
        rows = aligned(rows, self.truths[_SOURCE].population.schema)
        y = self.outcome.draw(rows, stream(shared.seed, Stream.SCENARIO_OUTCOME, side))
        return with_outcome(rows, y + self._y_sd * hidden if hidden.any() else y)

    @cached_property
    def _y_sd(self) -> float:
        y = self.outcome.draw(self.truths[_SOURCE].reference, stream(0, Stream.SCENARIO_OUTCOME))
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
        return shared.once(key, lambda: self.assumed[side].fit(rows, rng=rng)), rows
