"""The effect under declared models: the two sums, the first over draws given the target's Z.

The tilt is a function of Z alone here, so that X and V keep their declared laws.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from cspcr_ppl.citest.by_models.estimate import posterior_effects
from cspcr_ppl.citest.by_models.outcomes import Outcomes
from cspcr_ppl.citest.naming import effect_names, trend_values
from cspcr_ppl.citest.nodes import Nodes, draw_nodes, regressors, x_nodes
from cspcr_ppl.citest.setting import Setting, custom_log_ratio
from cspcr_ppl.data.data import from_codes
from cspcr_ppl.learners.classifier import classified_log_ratio
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.models.ratio import log_ratios
from cspcr_ppl.runtime.arrays import row_chunks, spread_rows
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.effects import Effect, effect_tilt, effects_of, holding_others
from cspcr_ppl.stats.engine import Correction, TargetDraws, two_sums
from cspcr_ppl.stats.surveys import log_mean_weight, normalised

_LEAST_ROWS, _MOST_ROWS = 1000, 20_000  # of the target's Z


@dataclass(frozen=True)
class _TargetZ:
    """Rows of Z that stand for the target under `weights`, and Z's log density ratio."""

    z: np.ndarray
    weights: np.ndarray
    log_ratio: np.ndarray
    source_log_ratio: np.ndarray


def model_effects(setting: Setting, outcomes: Outcomes, seed: int) -> list[Effect]:
    """An effect for each trend, or none where the target's Z is unknown."""
    assert setting.target is not None
    rng = stream(seed, Stream.EFFECT)
    reference = _target_z(setting, rng)
    if reference is None:
        return []
    tilt = effect_tilt(reference.log_ratio)
    covered = float(np.average(tilt, weights=reference.weights))
    mass = tilt * reference.weights / (tilt @ reference.weights)

    nodes, trends, deviations = _draw_target(setting, outcomes, reference.z, rng)
    correction = _correction(setting, outcomes, reference.source_log_ratio, covered, rng)
    if len(setting.data.schema.x) > 1:  # Each effect holds the other columns fixed.
        held = holding_others(np.einsum("dn,dnj,dnk->jk", nodes.weight * mass, trends, trends))
        trends, correction = (
            trends @ held,
            replace(correction, contrasts=correction.contrasts @ held),
        )
    products, squares = nodes.average(trends * deviations[..., None]), nodes.average(trends**2)
    terms = outcomes.balancing.terms(reference.z, regressors(setting.data.schema, nodes.x, nodes.v))
    in_target = np.einsum("dnj,dnk->jk", terms, trends * (nodes.weight * mass)[..., None])
    alpha = correction.weights[:, None] * correction.contrasts
    correction = replace(correction, balancing=outcomes.balancing.summands(in_target, alpha))
    target, n = TargetDraws(mass, products, squares), len(correction.weights)
    if outcomes.clusters is not None:  # The target's draws each stand alone.
        both = Clusters.numbered(np.r_[outcomes.clusters, n + np.arange(len(mass))])
        assert both is not None
        target, correction = (
            replace(target, clusters=both[n:]),
            replace(correction, clusters=both[:n]),
        )
    influence = two_sums(target, correction)
    assert influence.spread is not None

    v, moved = setting.target.factors.get("v"), np.zeros((1, 1))
    if v is not None and v.uncertain:
        unexplained = trends * (deviations[..., None] - influence.total / influence.spread * trends)
        cotangent = np.moveaxis(unexplained, -1, 0) * nodes.weight * mass
        moved = v.effects(nodes.v, reference.z, nodes.x, cotangent)
    posterior = posterior_effects(outcomes.setting, alpha.T * correction.residuals, moved)
    added = sum(((part**2).sum(axis=1) for part in posterior.values()), np.zeros(1))

    names = effect_names(setting.data, setting.x_categories)
    varies = influence.spread > max(1e-12 * influence.spread.max(), 1e-300)
    with np.errstate(over="ignore", invalid="ignore"):  # only where a trend does not vary
        return list(compress(effects_of(influence, names, covered, added=added), varies))


def _trends(setting: Setting, x: np.ndarray) -> np.ndarray:
    return trend_values(setting.data.schema.x, x, setting.x_categories)


def _draw_target(
    setting: Setting, outcomes: Outcomes, z: np.ndarray, rng: np.random.Generator
) -> tuple[Nodes, np.ndarray, np.ndarray]:
    """The nodes, and at them the centred trends (D, n, trends) and μ − m (D, n)."""
    assert setting.target is not None
    factors = setting.target.factors
    law, folds = factors["x"].given(z), outcomes.fits[0].folds_at(slice(0, len(z)), seen=False)

    def draw() -> tuple[Nodes, np.ndarray]:
        nodes = draw_nodes(law, factors.get("v"), z, rng)
        points = regressors(setting.data.schema, nodes.x, nodes.v)
        return nodes, np.mean([fit.predict(z, points, folds).mean for fit in outcomes.fits], axis=0)

    # m has draws of its own. Each node's own share of it would hide part of the posterior's effect.
    (nodes, means), (others, other_means) = draw(), draw()
    trends = _trends(setting, nodes.x)
    return nodes, trends - nodes.average(trends), means - others.average(other_means)


def _correction(
    setting: Setting,
    outcomes: Outcomes,
    z_log_ratio: np.ndarray,
    covered: float,
    rng: np.random.Generator,
) -> Correction:
    """From the rows whose Z the target allows."""
    assert setting.source is not None and setting.target is not None
    data, z_log_ratio = outcomes.setting.data, z_log_ratio[setting.z_weights > 0]
    others = {role: part for role, part in outcomes.setting.log_parts.items() if role != "z"}
    if setting.kind == "surrogate":  # Its weights have no part for X.
        others = log_ratios(setting.source.without_z(), setting.target.without_z(), data)
    log_weights = np.minimum(z_log_ratio + sum(others.values()), 150)
    weights = effect_tilt(z_log_ratio) * np.exp(log_weights) / (covered * len(setting.data))
    if (survey := normalised(setting.data.sampling.row_weights)) is not None:
        weights *= survey[setting.z_weights > 0]
    trends = []
    for rows in row_chunks(len(data)):
        part = data[rows]
        values, chances = x_nodes(setting.target.factors["x"].given(part.z), rng)
        expected = (_trends(setting, values) * chances[..., None]).sum(axis=(0, 1))
        trends.append(_trends(setting, part.codes["x"]) - expected)
    return Correction(weights, np.vstack(trends), outcomes.residuals)


def _target_z(setting: Setting, rng: np.random.Generator) -> _TargetZ | None:
    """From the target's real rows, or else its model of Z, or else the user's ratio of Z."""
    assert setting.source is not None and setting.target is not None
    data, source, target = setting.data, setting.source, setting.target
    count = int(np.clip(len(data), _LEAST_ROWS, _MOST_ROWS))
    survey = normalised(data.sampling.row_weights)
    if not len(data.schema.z):
        return _TargetZ(np.empty((count, 0)), np.ones(count), np.zeros(count), np.zeros(len(data)))
    if setting.target_rows is not None:
        z = setting.target_rows.z[spread_rows(len(setting.target_rows), _MOST_ROWS)]
    elif "z" in target.factors:
        codes = target.draw_z(count, rng)
        z = data.schema.z.design(codes)
        if "z" in source.factors:
            drawn = from_codes(
                data.schema, {"z": codes, "x": np.zeros((count, len(data.schema.x)))}
            )
            ratios = (
                target.log_prob("z", rows) - source.log_prob("z", rows) for rows in (drawn, data)
            )
            return _TargetZ(z, np.ones(count), *ratios)
    elif setting.ratio is not None:
        ratio = custom_log_ratio(setting.ratio, data, "z_ratio")
        weights = np.exp(ratio) * (1 if survey is None else survey)
        ratio -= np.log(weights.mean())
        some = spread_rows(len(data), _MOST_ROWS)
        return _TargetZ(data.z[some], weights[some], ratio[some], ratio)
    else:
        return None
    in_target = np.arange(len(data) + len(z)) >= len(data)
    dictionary, columns = Dictionary(np.vstack([data.z, z])), np.arange(z.shape[1])
    ratio = classified_log_ratio(dictionary, columns, in_target)
    if survey is not None:  # The classifier saw the source's sample, not its population.
        lines = dictionary.line_values(slice(None), columns)
        ratio -= log_mean_weight(survey, slice(len(data)), lines)
    return _TargetZ(z, np.ones(len(z)), ratio[in_target], ratio[~in_target])
