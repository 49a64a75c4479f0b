"""`Scenario`: the truth, and what the analyst makes of it."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from cspcr_ppl.models.model import CovariateModel, check_model, parts_of
from cspcr_ppl.models.supplied import Supplied
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.runtime.seeds import as_seed
from cspcr_ppl.studies.flaws import Flaw
from cspcr_ppl.studies.outcome import outcome_arguments
from cspcr_ppl.studies.replicate import TARGET, Replicate, Shared
from cspcr_ppl.studies.scenario_world import ScenarioWorld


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
        return world_of(self).simulator()(Shared(as_seed(rng)))


def world_of(scenario: Scenario) -> ScenarioWorld:
    """What the rest of the package may know of a scenario."""
    return ScenarioWorld(
        source=scenario.source,
        target=scenario.target,
        flaws=scenario._flaws,  # noqa: SLF001  (a field, so that `replace` keeps it, but not public)
        outcome=scenario.outcome,
        outcome_params={k: np.asarray(v) for k, v in sorted(scenario.outcome_params.items())},
        assumed=_analysts_models(scenario),
        n=scenario.n,
        n_fit=scenario.n_fit,
        n_target_outcomes=scenario.n_target_outcomes,
    )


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


def check_rows(name: str, count: Any, least: int) -> None:
    limits.check_count(name, count, least)
    limits.check_limit(name, count, limits.MAX_ROWS, "Simulate fewer rows.")


def _without_parameters(model: CovariateModel) -> CovariateModel:
    if all(part.known is None for part in parts_of(model).declared.values()):
        raise InputError(
            "n_fit is set, but the true models have no parameters to estimate. Pass the models "
            "that the analyst fits as `assumed`."
        )
    return CovariateModel(**{role: part.spec for role, part in parts_of(model).declared.items()})
