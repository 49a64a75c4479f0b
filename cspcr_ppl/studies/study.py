"""`run_study`: a grid of scenarios and methods."""

import inspect
import itertools
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.progress import Progress
from cspcr_ppl.studies.cells import Cell, series_of
from cspcr_ppl.studies.designs import DesignWorld, TableDesign
from cspcr_ppl.studies.methods import Methods, read_methods
from cspcr_ppl.studies.result import RESERVED, StudyResult
from cspcr_ppl.studies.running import run_cells
from cspcr_ppl.studies.scenario import Scenario, world_of
from cspcr_ppl.studies.world import World

Simulated = Scenario | TableDesign
Scenarios = Simulated | Mapping[str, Simulated] | Callable[..., Simulated]


def run_study(
    scenarios: Scenarios,
    methods: Methods = "default",
    *,
    grid: Mapping[str, Any] | None = None,
    replicates: int = 1000,
    rng: Any = None,
    common_seeds: bool = True,
    diagnostics: bool = True,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = True,
) -> StudyResult:
    """Run every method in every scenario, the methods on the same simulated data.

    Parameters
    ----------
    scenarios : Scenario or TableDesign, dict of them by name, or callable
        A callable makes one from the keyword arguments in `grid`. A study cannot mix the two kinds.
    methods : names, or a dict by name
        The names are "default", "surrogate", "algorithm1", "algorithm2", "is" and "pcr". A dict may
        also hold functions `(source, target)` that return a test: anything whose
        `run(data, rng=)` gives a result or a p-value. With arguments named `source_rows` and
        `target_rows`, a function also gets the unlabelled rows.

        With table designs, the names run `shifted_ci_test`, and "surrogate_index" is the linear
        surrogate index. A function is then `(source, target, roles, rng)`: it gets two frames, the
        names of their columns and a Generator, and returns a p-value or an object with a `pvalue`.
    grid : dict, optional
        Each knob's values, or its one value. Every combination is run.
    replicates : int
        The simulated data sets for each scenario. 1,000 give a rate near 0.05 to within 0.014.
    rng : int, Generator or None
        A replicate depends on this seed and its own number alone: not on the workers, the other
        cells, or how many replicates follow it.
    common_seeds : bool
        True gives every scenario the same seeds, so curves are smooth but the rates' errors go
        together. False gives each its own, made from `rng` and its name or its knobs' values, so
        the errors are independent. The methods in one scenario share its data either way.
    diagnostics : bool
        Whether to record each verdict. False gives the same p-values, and in scenarios is faster.
    n_jobs : int, optional
        As in joblib. Under `joblib.parallel_config(backend="dask")` the study runs on the cluster.
        If workers cannot be shown to compute as this process does, it warns and runs here.
    checkpoint : path, optional
        A folder that keeps finished work, from which the same call resumes. With more `replicates`,
        it computes only the new ones; with fewer, it returns the first ones and keeps the rest.
        `read_checkpoint` opens it.
    progress : bool or callable
        True shows a bar on a terminal. A callable gets (finished, total).

    Returns
    -------
    StudyResult
        Every p-value, with the rates and plots that they give.

    Raises
    ------
    InputError
        If the checkpoint belongs to another study, or a function has changed since it was written.

    Warns
    -----
    ReliabilityWarning
        If a test failed in some replicates.

    Examples
    --------
    >>> from cspcr_ppl.studies import paper_scenario
    >>> grid = {"a_source": 0, "a_target": 2, "beta": [0, 2]}
    >>> result = run_study(paper_scenario, ["is", "algorithm1"], grid=grid, replicates=10, rng=0)
    >>> result.pvalues.groupby(["beta", "method"]).size().tolist()
    [10, 10, 10, 10]
    """
    settings = _settings(scenarios, grid)
    by_name = read_methods(methods, _are_designs([scenario for _, scenario in settings]))
    if not isinstance(common_seeds, bool | np.bool_):
        raise InputError(f"common_seeds must be True or False, got {common_seeds!r}.")
    series = [None] * len(settings) if common_seeds else _own_series([k for k, _ in settings])
    cells = []
    for (labels, scenario), own in zip(settings, series, strict=True):
        world = _world(scenario)
        cells += [Cell(labels | {"method": name}, world, by_name[name], own) for name in by_name]
    frame, seed = run_cells(
        cells,
        replicates=replicates,
        rng=rng,
        diagnostics=diagnostics,
        n_jobs=n_jobs,
        checkpoint=checkpoint,
        progress=progress,
    )
    return StudyResult(frame, seed)


def _own_series(labels: list[dict[str, Any]]) -> list[int]:
    series = [series_of(own) for own in labels]
    if len(set(series)) < len(series):
        raise InputError(
            "With common_seeds=False a scenario's seeds come from its labels, but two scenarios "
            "have labels with the same name, as two lambdas do. Pass a dict of scenarios by name."
        )
    return series


def _are_designs(scenarios: list[Any]) -> bool:
    for scenario in scenarios:
        if not isinstance(scenario, Simulated):
            raise InputError(
                f"Expected a Scenario or a TableDesign, got {type(scenario).__name__}."
            )
    kinds = {isinstance(scenario, TableDesign) for scenario in scenarios}
    if len(kinds) > 1:
        raise InputError(
            "A method gets models from a Scenario and tables from a TableDesign, so one study "
            "cannot have both. Run a study for each kind."
        )
    return kinds.pop()


def _world(scenario: Simulated) -> World:
    if isinstance(scenario, TableDesign):
        return DesignWorld.of(scenario)
    world = world_of(scenario)
    world.rehearse()
    return world


def _settings(
    scenarios: Scenarios, grid: Mapping[str, Any] | None
) -> list[tuple[dict[str, Any], Simulated]]:
    if not callable(scenarios):
        if grid is not None:
            raise InputError("grid needs a function that makes scenarios, such as paper_scenario.")
        if isinstance(scenarios, Simulated):
            return [({}, scenarios)]
        if not isinstance(scenarios, Mapping) or not scenarios:
            raise InputError(
                "scenarios must be a Scenario, a TableDesign, a dict of them by name such as "
                f"table_designs() gives, or a function with a grid, got {scenarios!r}."
            )
        return [({"scenario": name}, scenario) for name, scenario in scenarios.items()]
    if not isinstance(grid, Mapping | None):
        raise InputError(f"grid must be a dict of each knob's values, got {grid!r}.")
    knobs = {name: knob_values(name, values) for name, values in (grid or {}).items()}
    if taken := sorted(knobs.keys() & RESERVED):
        raise InputError(f"The results have their own column {taken[0]!r}; rename that knob.")
    try:
        inspect.signature(scenarios).bind(**knobs)
    except TypeError as error:
        raise InputError(f"The grid does not suit the scenario's function: {error}.") from error
    points = [dict(zip(knobs, point, strict=True)) for point in itertools.product(*knobs.values())]
    return [(point, scenarios(**point)) for point in points]


def knob_values(name: str, values: Any) -> list[Any]:
    """A knob's distinct values, as plain Python objects that can label rows."""
    many = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    plain = [v.item() if isinstance(v, np.generic) else v for v in (values if many else [values])]
    if not all(isinstance(value, Hashable) for value in plain):
        raise InputError(
            f"The values of {name!r} label the results, so they must be numbers, text or tuples. "
            "Fix other arguments with functools.partial, or pass a dict of named scenarios."
        )
    if not plain or len(set(plain)) < len(plain):
        raise InputError(f"{name} must have at least one value and no repeats, got {plain}.")
    return plain
