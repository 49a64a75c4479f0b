"""Measure what a run's checks need, above all for a test that rests on its covariate models."""

import copy
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cspcr_ppl.citest.checks import Facts, ModelFacts, WeightFacts, judge
from cspcr_ppl.citest.nodes import Nodes, x_nodes
from cspcr_ppl.citest.setting import Setting, custom_log_ratio
from cspcr_ppl.data.data import Data, without_x
from cspcr_ppl.diagnostics.assumption import MIN_OUTCOMES, Assumption, check_assumption
from cspcr_ppl.diagnostics.direction import Direction
from cspcr_ppl.diagnostics.fit import ModelFit, check_fit
from cspcr_ppl.diagnostics.pathways import Backing
from cspcr_ppl.diagnostics.pooling import Pooling, measure_pooling
from cspcr_ppl.diagnostics.posterior import Convergence, describe_convergence, ess_interval
from cspcr_ppl.diagnostics.record import Control, Diagnostics, Extras
from cspcr_ppl.diagnostics.sampling import independent_rows
from cspcr_ppl.diagnostics.sensitivity import Sensitivity
from cspcr_ppl.diagnostics.sites import Sites
from cspcr_ppl.diagnostics.subgroups import Subgroups
from cspcr_ppl.diagnostics.verdict import Check
from cspcr_ppl.diagnostics.weights import (
    Balance,
    Overlap,
    balance,
    describe_weights,
    overlap_of,
)
from cspcr_ppl.models.binding import kept_while_steady
from cspcr_ppl.models.estimators import EstimatedRatio
from cspcr_ppl.models.factor import TITLES, Factor
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.ratio import log_ratios
from cspcr_ppl.results.notes import Note
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.deferred import Deferred
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.stats.effects import Effect
from cspcr_ppl.stats.moments import Moments

_PROBES = 2048
_BALANCE_ROWS = 20_000
_PROBED: OrderedDict[Any, Overlap] = OrderedDict()


@dataclass(frozen=True)
class Description:
    """All that a result holds beside its p-value."""

    diagnostics: Diagnostics
    effects: list[Effect] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    sites: list[Sites] = field(default_factory=list)
    by_group: list[Subgroups] = field(default_factory=list)


@dataclass(frozen=True)
class Computed:
    """The statistic with and without the fitted models' uncertainty.

    A simulation that needs only p-values never calls `describe`.
    """

    corrected: Moments
    plugin: Moments
    describe: Callable[[], Description]


@dataclass(frozen=True)
class Evidence:
    """What the diagnostics need from a test. `influence` is each row's part of the variance."""

    influence: np.ndarray
    direction: Callable[[], list[Direction]]
    control: Control = field(default_factory=lambda: Control(None, None))
    variance_shares: dict[str, float] = field(default_factory=lambda: {"sampling": 1.0})
    counts_posterior: bool = False
    sensitivity: Callable[[], list[Sensitivity]] = list
    checks: list[Check] = field(default_factory=list)
    backing: Backing | None = None
    nodes: Nodes | None = None  # any that the test drew, at all the rows or at some


def working_rows(setting: Setting, count: int, rng: np.random.Generator) -> Data | None:
    """Rows from the working law, or None if a black-box ratio comes with no way to get them."""
    working, data = setting.working, setting.data
    if setting.kind == "custom" and setting.target_data is not None:
        return setting.target_data
    if len(data.schema.v) and "v" not in working.factors:
        return None
    if "z" in working.factors:
        return working.draw(working.draw_z(count, rng), rng)
    if setting.kind == "custom" and len(data.schema.z):
        return None
    chances = setting.z_weights / setting.z_weights.sum()
    return working.draw(data.codes["z"][rng.choice(len(data), count, p=chances)], rng)


def measure_overlap(setting: Setting, seed: int) -> Overlap | None:
    """Judge overlap from working-law draws. A draw that the source rules out is an error."""
    source, target, n = setting.source, setting.target, len(setting.data)
    if target is None:
        return None
    if setting.kind != "custom" and source and "z" in source.factors and "z" in target.factors:
        overlap = _target_overlap(source, target, n)
        if setting.kind == "full" and setting.ratio is None:
            return overlap
    rng = stream(seed, Stream.OVERLAP_CHECK)
    rows = working_rows(setting, _PROBES, rng)
    if rows is None:
        return None
    if setting.kind == "custom":
        assert setting.ratio is not None
        return overlap_of({"ratio": custom_log_ratio(setting.ratio, rows, "weights")}, n)
    assert source is not None
    source, target = source.without_z(), target.without_z()
    if setting.kind == "surrogate" and source.factors["x"].key != target.factors["x"].key:
        log_ratios(source, target, target.draw(rows.codes["z"], rng), drawn=True)
    log_parts = log_ratios(source, setting.working, rows, drawn=True)
    if setting.ratio is not None and setting.kind == "full":
        level = np.log(setting.z_weights.mean())
        log_parts["z"] = custom_log_ratio(setting.ratio, rows, "z_ratio") - level
    return overlap_of(log_parts, n)


def _target_overlap(source: Population, target: Population, n: int) -> Overlap:
    """From draws of the whole target. It depends on the models and n alone, so it is kept."""
    key = n, *(f.key for population in (source, target) for f in population.factors.values())
    overlap = _PROBED.pop(key, None)
    if overlap is None:
        rows = target.draw(*_probed_z(target))
        overlap = overlap_of(log_ratios(source, target, rows, drawn=True), n)
    _PROBED[key] = overlap
    if len(_PROBED) > 64:
        _PROBED.popitem(last=False)
    return overlap


def _probed_z(target: Population) -> tuple[np.ndarray, np.random.Generator]:
    """Draws of Z, and their stream. A study keeps the last, as it often refits only X and V."""
    last, key = kept_while_steady("probed Z"), target.factors["z"].key
    if key not in last:
        rng = stream(0, Stream.SUPPORT_CHECK)
        last.clear()
        last[key] = target.draw_z(2 * _PROBES, rng), rng
    z, rng = last[key]
    return z, copy.deepcopy(rng)


def assess(setting: Setting, evidence: Evidence, alpha: float, seed: int) -> Diagnostics:
    """The diagnostics of a test that rests on its covariate models."""
    overlap = measure_overlap(setting, seed)
    data, relative = setting.data, evidence.counts_posterior
    baseline = setting.z_weights if relative else np.ones(len(data))
    weights = describe_weights(setting.log_parts, baseline, evidence.influence)
    fits, shared = model_fits(setting, seed, slope=True), assumption(setting, seed)
    convergence = convergence_of(_factors_used(setting, relative))
    omitted = _omitted_errors(setting, convergence, relative and setting.kind != "custom")
    facts = Facts(
        source=data,
        target=setting.target_rows,
        alpha=alpha,
        weights=WeightFacts(kind=setting.kind, weights=weights, overlap=overlap, exact=True),
        # Where no declared model of Z enters the weights, only the rows can show that Z differs.
        ranges="z" not in setting.working.factors,
        counted=data[setting.weights > 0],
        sampling=True,
        follow_up=setting.follow_up,
        derived=relative,
        unexplained=_unexplained_x(setting, evidence.nodes, seed) if relative else [],
        models=ModelFacts(
            fits=fits,
            convergence=convergence,
            omitted=omitted,
            variance_shares=evidence.variance_shares,
            pooling=_pooling(setting, seed),
        ),
        assumption=shared,
        backing=evidence.backing,
    )

    @one_thread
    def extras() -> Extras:
        signs = {"source": -1.0, "target": 1.0}
        moving = [
            (f, signs[name])
            for name, f in _factors_used(setting, False)
            if f.role in setting.log_parts
        ]
        return Extras(
            _balance(setting, seed),
            ess_interval(data, setting.log_weights, moving, seed),
            evidence.sensitivity(),
        )

    return Diagnostics(
        checks=[*evidence.checks, *judge(facts)],
        weights=weights,
        overlap=overlap,
        fits=Deferred(lambda: fits),
        convergence=convergence,
        variance_shares=evidence.variance_shares,
        control=evidence.control,
        label_shares=Deferred(one_thread(evidence.direction)),
        assumption=shared,
        extras=Deferred(extras),
    )


def _pooling(setting: Setting, seed: int) -> list[Pooling]:
    if setting.source is None or setting.target is None:
        return []
    return measure_pooling(
        setting.source, setting.target, setting.data[setting.z_weights > 0], seed
    )


def _factors_used(setting: Setting, default_test: bool) -> list[tuple[str, Factor]]:
    """The factors whose error can bias the p-value. The default test needs no model of Z."""
    roles = {"source": "xv", "target": "v"} if default_test else {"source": "zxv", "target": "zxv"}
    if setting.kind == "custom":
        roles = {"source": "", "target": "xv"}
    return factors_of(setting, roles)


def factors_of(setting: Setting, roles: dict[str, str]) -> list[tuple[str, Factor]]:
    """Each population's factors of the given roles, with the population's name."""
    return [
        (name, factor)
        for name, population in (("source", setting.source), ("target", setting.target))
        for role, factor in (population.factors.items() if population else ())
        if role in roles[name]
    ]


def model_fits(setting: Setting, seed: int, slope: bool = False) -> list[ModelFit]:
    """`slope` is for a test that takes X's effect on V from the target's model."""
    fits, source, target = [], setting.source, setting.target
    if source is not None:
        factors = [factor for role, factor in source.factors.items() if role != "z"]
        fits += _checked_fit("source", factors, setting.data, stream(seed, Stream.FIT_CHECK))
    if target is not None:
        rows = setting.target_rows
        roles = "v" if setting.kind == "surrogate" else "xv"
        factors = [factor for role, factor in target.factors.items() if role in roles]
        if rows and factors:
            fits += _checked_fit("target", factors, rows, stream(seed, Stream.FIT_CHECK, 1), slope)
    return fits


def _checked_fit(
    population: str,
    factors: list[Factor],
    rows: Data,
    rng: np.random.Generator,
    slope: bool = False,
) -> list[ModelFit]:
    plain = independent_rows(rows, rng)
    if plain is not rows and len(plain) < limits.MIN_FIT_ROWS:
        return []
    return check_fit(population, factors, plain, rng, slope)


def convergence_of(factors: list[tuple[str, Factor]]) -> list[Convergence]:
    return [fit for name, factor in factors if (fit := describe_convergence(name, factor))]


def assumption(setting: Setting, seed: int) -> Assumption | None:
    source, target = setting.data, setting.target_outcomes
    if setting.assume == "surrogacy":
        source, target = without_x(source), target and without_x(target)
    return compare_outcomes(source, target, seed, setting.may_clip)


def compare_outcomes(
    source: Data, target: Data | None, seed: int, spreads: bool
) -> Assumption | None:
    """The check of the main assumption, if the target has enough outcomes for it."""
    if target is None or len(target) < MIN_OUTCOMES:
        return None
    return check_assumption(source, target, stream(seed, Stream.ASSUMPTION_CHECK), spreads)


def _unexplained_x(setting: Setting, nodes: Nodes | None, seed: int) -> list[float]:
    """For each column of X, the share of its variance that Z leaves, under the working law."""
    rows = setting.data[spread_rows(len(setting.data), 2048)]
    law = setting.working.factors["x"].given(rows.z)
    if nodes and nodes.weight.shape[1] == len(setting.data):
        values, chances = nodes.x, nodes.weight
    else:
        values, chances = x_nodes(law, stream(seed, Stream.NODES))
    chances = chances.reshape(-1, len(rows))
    if setting.x_categories is not None and law.finite() is not None:
        within = (1 - (chances**2).sum(axis=0)).mean()
        return [float(within / (1 - np.sum(chances.mean(axis=1) ** 2)))]
    values, chances = values.reshape(*chances.shape, -1), chances[..., None]
    means = (chances * values).sum(axis=0)
    within = (chances * (values - means) ** 2).sum(axis=0).mean(axis=0)
    return [float(share) for share in within / np.maximum(within + means.var(axis=0), 1e-300)]


def _balance(setting: Setting, seed: int) -> list[Balance]:
    if setting.kind == "none":
        return []
    assert setting.target is not None
    rng = stream(seed, Stream.BALANCE)
    working, target = working_rows(setting, _BALANCE_ROWS, rng), setting.target_rows
    if working is None:
        return []
    if target is None and setting.kind not in ("full", "custom"):
        drawn = "z" in setting.target.factors
        z = setting.target.draw_z(_BALANCE_ROWS, rng) if drawn else working.codes["z"]
        target = setting.target.draw(z, rng)
    return balance(setting.data, setting.weights, target or working, working)


def _omitted_errors(setting: Setting, fits: list[Convergence], counted: bool) -> list[str]:
    """What was estimated and is taken as exact. `counted` says that posteriors are allowed for."""
    omitted = [
        f"{fit.population} {TITLES[fit.factor]}"
        for fit in fits
        if (fit.has_uncertainty and not counted) or (fit.n_rows and not fit.has_uncertainty)
    ]
    if isinstance(setting.ratio, EstimatedRatio) and not counted:
        omitted.append("ratio")
    return omitted
