"""Probes: a few replicates, read in detail, by which two runs show that they compute alike.

One p-value says too little. It may be saturated, or come from a failure, and a small change in a
discrete law may leave every drawn value as it was. So a probe also reads the simulated rows, the
densities of NumPyro models and more draws of a discrete Y. A user's method also runs with Y
shuffled, where its p-value is rarely saturated, and on further replicates until it has varied.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.model import parts_of
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime.seeds import stream
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.studies.cells import Group, Runner
from cspcr_ppl.studies.methods import Method, Record, apply, failure
from cspcr_ppl.studies.outcome import Outcome, with_outcome
from cspcr_ppl.studies.replicate import Replicate
from cspcr_ppl.studies.world import World

# By what was read: text, or the three numbers of `_summary`. It is stored as JSON.
Readings = dict[str, Any]
# One column's readings in each of the study's first replicates.
Probe = list[Readings]

_MOST_PROBES = 6
TOLERANCE = 1e-5  # relative; another machine may round differently
_ENOUGH_PVALUES = 3  # distinct ones, for a user's method
_OUTCOME_DRAWS, _MOST_OUTCOME_CALLS = 20_000, 100
_PVALUES = ("the p-value", "the p-value with Y shuffled")


@one_thread
def take_probes(group: Group) -> list[Probe]:
    """Probe each column on the first replicate, and on more of them while it has shown little."""
    runner = Runner(group)
    probes: list[Probe] = [[] for _ in group.columns]
    for seed in group.seeds(_MOST_PROBES):
        wanted = [
            column
            for column, (_, method) in enumerate(group.columns)
            if not _is_enough(probes[column], method)
        ]
        for world, columns, replicate in runner.replicates(seed, wanted):
            if isinstance(replicate, Record):
                for column in columns:
                    probes[column].append({"the simulation's error": replicate.error_type})
                continue
            simulated = _read_world(world, replicate, seed)
            for column in columns:
                tested = _read_method(group.columns[column][1], replicate, seed, group.diagnostics)
                probes[column].append(simulated | tested)
    return probes


def difference(first: Probe, second: Probe) -> str | None:
    """The name of the first reading on which two probes of a column disagree."""
    for one, other in zip(first, second, strict=False):
        for name in one | other:
            if not _agree(one.get(name), other.get(name)):
                return name
    return None if len(first) == len(second) else _PVALUES[0]


def is_telling(probe: Probe, method: Method) -> bool:
    """Whether a change would have shown. Failures, and p-values of 0 or 1, hide most changes."""
    if method.built_in:
        return any("the simulated Y" in readings for readings in probe)
    return bool(_inner_pvalues(probe))


def _is_enough(probe: Probe, method: Method) -> bool:
    if method.built_in:
        return is_telling(probe, method)
    return len(_inner_pvalues(probe)) >= _ENOUGH_PVALUES


def _inner_pvalues(probe: Probe) -> set[float]:
    summaries = (readings.get(name) for readings in probe for name in _PVALUES)
    return {summary[0] for summary in summaries if isinstance(summary, list) and 0 < summary[0] < 1}


def _read_world(world: World, replicate: Replicate, seed: int) -> Readings:
    data, outcome = replicate.data, world.true_outcome()
    samples = {
        "the simulated": data,
        "the unlabelled source's": replicate.source_rows,
        "the target's": replicate.target_rows,
        "the labelled target's": replicate.target_outcomes,
    }
    readings: Readings = {}
    for title, rows in samples.items():
        if rows is not None:
            readings |= _read_rows(rows, title)
    true_source, true_target = world.true_models()
    models = {
        "the true source's density": true_source,
        "the true target's density": true_target,
        "the analyst's density for the source": replicate.source,
        "the analyst's density for the target": replicate.target,
    }
    for name, model in models.items():
        if model is not None and parts_of(model).has_programs:
            readings[name] = _read_values(model.log_prob, data)
    if outcome is not None and len(np.unique(data.codes["y"])) < len(data):
        readings["the law of Y"] = _read_values(_more_outcomes, outcome, data, seed)
    return readings


def _more_outcomes(outcome: Outcome, rows: Data, seed: int) -> list[np.ndarray]:
    rng, count = stream(seed), min(_MOST_OUTCOME_CALLS, _OUTCOME_DRAWS // len(rows))
    return [outcome.draw(rows, rng) for _ in range(count)]


def _read_values(compute: Callable[..., Any], *arguments: Any) -> list[float] | str:
    """The study itself does not need these values, so an error is only another reading."""
    try:
        return _summary(compute(*arguments))
    except Exception as error:
        return failure(error).error_type


def _read_rows(rows: Data, title: str) -> Readings:
    """Each column counts in units of its own sd, so that a large one cannot hide a small one."""
    readings = {}
    for role in sorted(rows.codes, key="xzvy".index):
        codes = rows.codes[role]
        sd = np.where(np.ptp(codes, axis=0) > 0, codes.std(axis=0), 1)
        readings[f"{title} {role.upper()}"] = _summary(np.vstack([codes / sd, np.log(sd)]))
    return readings


def _read_method(method: Method, replicate: Replicate, seed: int, diagnostics: bool) -> Readings:
    if method.built_in:
        return _read_result(*apply(method, replicate, seed, diagnostics))
    # With diagnostics, the library's tests also give their statistic and options.
    real = _read_result(*apply(method, replicate, seed, True))
    null = _read_result(*apply(method, _with_y_shuffled(replicate, seed), seed, False))
    return real | {f"{name} with Y shuffled": reading for name, reading in null.items()}


def _with_y_shuffled(replicate: Replicate, seed: int) -> Replicate:
    data = replicate.data
    y = stream(seed).permutation(data.codes["y"][:, 0])
    return replace(replicate, data=with_outcome(data, y, data.outcome))


def _read_result(record: Record, result: Any) -> Readings:
    if record.error:
        return {"the method's error": record.error_type}
    readings: Readings = {_PVALUES[0]: _summary(record.pvalue)}
    if isinstance(statistic := getattr(result, "statistic", None), int | float | np.number):
        readings["the statistic"] = _summary(statistic)
    if isinstance(result, Result):
        readings["the test's options"] = json.dumps([result.method, result.options], default=str)
    return readings


def _summary(values: Any) -> list[float]:
    """The mean, the sd and a fixed random projection, which a change in any value would move."""
    flat = np.nan_to_num(np.asarray(values, dtype=float).ravel(), nan=-1, posinf=-2, neginf=-3)
    if not flat.size:
        return [0.0, 0.0, 0.0]
    direction = stream(0).standard_normal(flat.size) / np.sqrt(flat.size)
    return [float(flat.mean()), float(flat.std()), float(direction @ (flat - flat.mean()))]


def _agree(one: Any, other: Any) -> bool:
    if not (isinstance(one, list) and isinstance(other, list)):
        return bool(one == other)
    mean, sd, _ = one
    scales = np.array([abs(mean) + sd, sd, sd])
    return bool((np.abs(np.subtract(one, other)) <= TOLERANCE * scales).all())
