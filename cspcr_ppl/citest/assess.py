"""Gather a run's diagnostics, and judge them."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cspcr_ppl.citest.nodes import x_nodes
from cspcr_ppl.citest.setting import Setting, custom_log_ratio
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.assumption import MIN_OUTCOMES, Assumption, check_assumption
from cspcr_ppl.diagnostics.direction import Direction
from cspcr_ppl.diagnostics.fit import ModelFit, check_fit
from cspcr_ppl.diagnostics.posterior import Convergence, describe_convergence, ess_interval
from cspcr_ppl.diagnostics.record import Control, Diagnostics, Extras
from cspcr_ppl.diagnostics.sampling import independent_rows
from cspcr_ppl.diagnostics.sensitivity import Sensitivity
from cspcr_ppl.diagnostics.verdict import RAREST, Check, of_models
from cspcr_ppl.diagnostics.verdict.of_columns import derived_checks, rarity_check, variation_check
from cspcr_ppl.diagnostics.verdict.of_outcomes import assumption_check
from cspcr_ppl.diagnostics.verdict.of_overlap import range_check, weight_checks
from cspcr_ppl.diagnostics.verdict.of_sampling import (
    follow_up_checks,
    rarer_cluster_checks,
    sampling_checks,
)
from cspcr_ppl.diagnostics.weights import (
    Balance,
    Overlap,
    balance,
    describe_weights,
    outside_range,
    overlap_of,
)
from cspcr_ppl.models.estimators import EstimatedRatio
from cspcr_ppl.models.factor import TITLES, Factor
from cspcr_ppl.models.population import Population
from cspcr_ppl.models.ratio import log_ratios
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.deferred import Deferred
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.runtime.threads import one_thread

_PROBES = 2048
_BALANCE_ROWS = 20_000
_PROBED: OrderedDict[Any, Overlap] = OrderedDict()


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
    terms = log_ratios(source, setting.working, rows, drawn=True)
    if setting.ratio is not None and setting.kind == "full":
        level = np.log(setting.z_weights.mean())
        terms["z"] = custom_log_ratio(setting.ratio, rows, "z_ratio") - level
    return overlap_of(terms, n)


def _target_overlap(source: Population, target: Population, n: int) -> Overlap:
    """From draws of the whole target. It depends on the models and n alone, so it is kept."""
    key = n, *(f.key for population in (source, target) for f in population.factors.values())
    overlap = _PROBED.pop(key, None)
    if overlap is None:
        rng = stream(0, Stream.SUPPORT_CHECK)
        rows = target.draw(target.draw_z(2 * _PROBES, rng), rng)
        overlap = overlap_of(log_ratios(source, target, rows, drawn=True), n)
    _PROBED[key] = overlap
    if len(_PROBED) > 64:
        _PROBED.popitem(last=False)
    return overlap


def assess(setting: Setting, evidence: Evidence, seed: int) -> Diagnostics:
    """The diagnostics of a test that rests on its covariate models."""
    overlap = measure_overlap(setting, seed)
    data, relative = setting.data, evidence.counts_posterior
    baseline = setting.z_weights if relative else np.ones(len(data))
    weights = describe_weights(setting.terms, baseline, evidence.influence)
    fits, shared = model_fits(setting, seed, slope=True), assumption(setting, seed)
    used = _factors_used(setting, relative)
    convergence = [found for name, f in used if (found := describe_convergence(name, f))]
    checks = [
        *evidence.checks,
        *weight_checks(weights, overlap, setting.kind),
        # Where no declared model of Z enters the weights, only the rows can show a gap in Z.
        *([] if "z" in setting.working.factors else range_checks(setting)),
        *rarity_checks(data[setting.weights > 0]),
        *design_checks(setting),
        *(collinearity_checks(data, _unexplained_x(setting, seed)) if relative else []),
        *of_models.fit_checks(fits),
        *_posterior_checks(setting, convergence, evidence),
        *([assumption_check(shared)] if shared else []),
    ]

    @one_thread
    def extras() -> Extras:
        signs = {"source": -1.0, "target": 1.0}
        moving = [
            (f, signs[name]) for name, f in _factors_used(setting, False) if f.role in setting.terms
        ]
        return Extras(
            _balance(setting, seed),
            ess_interval(data, setting.log_weights, moving, seed),
            evidence.sensitivity(),
        )

    return Diagnostics(
        checks=checks,
        weights=weights,
        overlap=overlap,
        model_fit=fits,
        convergence=convergence,
        variance_shares=evidence.variance_shares,
        control=evidence.control,
        label_shares=Deferred(one_thread(evidence.direction)),
        assumption=shared,
        extras=Deferred(extras),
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


def design_checks(setting: Setting) -> list[Check]:
    tables = setting.data, setting.target_rows
    censored = follow_up_checks(setting.follow_up) if setting.follow_up else []
    return [*sampling_checks(*tables), *rarer_cluster_checks(*tables), *censored]


def assumption(setting: Setting, seed: int) -> Assumption | None:
    outcomes = setting.target_outcomes
    if outcomes is None or len(outcomes) < MIN_OUTCOMES:
        return None
    rng = stream(seed, Stream.ASSUMPTION_CHECK)
    return check_assumption(setting.data, outcomes, rng, spreads=setting.may_clip)


def range_checks(setting: Setting) -> list[Check]:
    if setting.target_rows is None:
        return []
    return [range_check(*outside_range(setting.data, setting.target_rows))]


def rarity_checks(rows: Data) -> list[Check]:
    """Of X and of Y, if the rows have them."""
    columns = [("x", column) for column in rows.schema.x.columns]
    checks = []
    for role, column in columns + ([("y", rows.outcome)] if rows.outcome else []):
        values = rows.codes[role][:, 0]
        usual = np.partition(values, len(values) // 2)[len(values) // 2]
        if (count := int(np.count_nonzero(values != usual))) < RAREST[0]:
            checks.append(rarity_check(column.name, count))
    return checks


def collinearity_checks(data: Data, unexplained: float) -> list[Check]:
    if not len(data.schema.z):
        return []
    return [*derived_checks(data), variation_check(data, unexplained)]


def _unexplained_x(setting: Setting, seed: int) -> float:
    """The share of X's variance that Z leaves, under the working law of X."""
    rows = setting.data[spread_rows(len(setting.data), 2048)]
    law = setting.working.factors["x"].given(rows.z)
    values, chances = x_nodes(law, stream(seed, Stream.NODES))
    values, chances = (part.reshape(-1, len(rows)) for part in (values, chances))
    if setting.x_categories is not None and law.finite() is not None:
        return float(
            (1 - (chances**2).sum(axis=0)).mean() / (1 - np.sum(chances.mean(axis=1) ** 2))
        )
    means = (chances * values).sum(axis=0)
    within = (chances * (values - means) ** 2).sum(axis=0).mean()
    return float(within / max(within + means.var(), 1e-300))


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


def _posterior_checks(setting: Setting, fits: list[Convergence], evidence: Evidence) -> list[Check]:
    checks = of_models.convergence_checks(fits)
    counted = evidence.counts_posterior and setting.kind != "custom"
    omitted = [
        f"{fit.population} {TITLES[fit.factor]}"
        for fit in fits
        if (fit.has_uncertainty and not counted) or (fit.n_rows and not fit.has_uncertainty)
    ]
    if isinstance(setting.ratio, EstimatedRatio) and not counted:
        omitted.append("ratio")
    if omitted:
        checks.append(of_models.omitted_uncertainty_check(omitted))
    if len(evidence.variance_shares) > 1:
        checks.append(of_models.posterior_share_check(evidence.variance_shares))
    return checks
