"""Each population's own effect of X given Z, and its columns, to set beside the target's effect."""

from itertools import product

import numpy as np
import pandas as pd

from cspcr_ppl.citest.assess import working_rows
from cspcr_ppl.citest.naming import comparison_name, effect_names, trend_values
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.assumption import MIN_OUTCOMES
from cspcr_ppl.diagnostics.context import Arm, Baseline, Context, describe_arms, describe_baseline
from cspcr_ppl.diagnostics.pathways import EffectOnV, Pathway
from cspcr_ppl.diagnostics.sampling import clusters_of
from cspcr_ppl.diagnostics.verdict import Check
from cspcr_ppl.diagnostics.verdict.of_outcomes import agreement_check
from cspcr_ppl.learners.classifier import classified_log_ratio
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.selection import searched_regression
from cspcr_ppl.runtime.arrays import standardise
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.arms import ArmMeans, Arms, Comparison
from cspcr_ppl.stats.clusters import Sample
from cspcr_ppl.stats.effects import Effect, effect_tilt, effects_of, holding_others
from cspcr_ppl.stats.engine import TargetRows, two_sums
from cspcr_ppl.stats.nuisance import Centring

_MOST_SURROGATES = 6  # whose part in the effect is shown
_DRAWN_ROWS = 20_000


@one_thread
def describe_context(setting: Setting, seed: int) -> Context:
    source = setting.given_source or setting.data
    outcomes = setting.data if setting.assume == "nothing" else setting.target_outcomes
    own = (
        own_effects(setting, rows, rows.codes["y"])[0] if rows and len(rows) >= MIN_OUTCOMES else []
        for rows in (source, outcomes)
    )
    baseline, by_arm = _baseline(setting, source)
    return Context(baseline, next(own), next(own), _pathways(setting, seed), by_arm)


def agreement_checks(setting: Setting, effects: list[Effect], free: list[Effect]) -> list[Check]:
    """Of the effect that the target's outcomes contradict most.

    They are taken alone, and in the `free` effects that assume nothing. Those two go together so
    closely that the choice between them needs no correction.
    """
    outcomes = setting.target_outcomes
    if not effects or not outcomes or len(outcomes) < MIN_OUTCOMES:
        return []
    own = [*own_effects(setting, outcomes, outcomes.codes["y"])[0], *free]
    pairs = [(a, b) for a, b in product(effects, own) if a.contrast == b.contrast and b.se > 0]
    pairs.sort(key=lambda p: -abs(p[0].estimate - p[1].estimate) / np.hypot(p[0].se, p[1].se))
    return [agreement_check(*pair, len({a.contrast for a, _ in pairs})) for pair in pairs[:1]]


def own_effects(
    setting: Setting, rows: Data, responses: np.ndarray, tilt: np.ndarray | float = 1.0
) -> list[list[Effect]]:
    """For each response, its slope on X less X's mean given Z, with the terms that any follows."""
    trends = trend_values(rows.schema.x, rows.codes["x"], setting.x_categories)
    clusters, weights = clusters_of(rows), _weights(rows) * tilt
    responses = responses - responses.mean(axis=0)
    dictionary, z = Dictionary(np.c_[rows.z, trends], clusters), np.arange(rows.z.shape[1])
    on_z = searched_regression(dictionary, np.c_[trends, responses], z, weights)
    centring = Centring(on_z.design, weights / weights.sum(), Sample(clusters))
    names, several = effect_names(setting.data, setting.x_categories), len(rows.schema.x) > 1
    if setting.comparison is not None:
        arms = (Arms(centring, rows.x, values, on_z.design.shape[1]) for values in responses.T)
        return [_differences(ArmMeans(own), rows, setting.comparison) for own in arms]
    return [slopes_on(centring, trends, values, names, several) for values in responses.T]


def _differences(means: ArmMeans, rows: Data, comparison: Comparison) -> list[Effect]:
    """In one table, between each arm and the baseline."""
    effects, baseline = [], comparison.baseline
    for arm in means.arms.values if means.has(baseline) else ():
        if arm != baseline:
            mix = means.arms.mix(comparison.average, arm, baseline)
            target, _ = means.sums((arm, baseline), [mix], np.array([[1.0], [-1.0]]))
            effects += effects_of(
                two_sums(target, None), [comparison_name(rows, arm, baseline)], 1.0
            )
    return effects


def slopes_on(
    centring: Centring, trends: np.ndarray, values: np.ndarray, names: list[str], hold: bool = False
) -> list[Effect]:
    """In one table, for each trend that varies. With `hold`, the others are held fixed."""
    rests, effects = centring(trends), []
    if hold:
        rests = rests @ holding_others(rests.T @ (centring.mass[:, None] * rests))
    for name, trend, rest in zip(names, trends.T, rests.T, strict=True):
        if np.ptp(trend) > 0 and rest.var() > tuning.DETERMINED * trend.var():
            # The rows have their own values, which stand for μ, so nothing is left to correct.
            influence = two_sums(TargetRows(centring, rest[:, None], values, 1), None)
            effects += effects_of(influence, [name], 1.0)
    return effects


def _pathways(setting: Setting, seed: int) -> list[Pathway]:
    """For each trend. The surrogates that are shown are those most correlated with Y."""
    source, block = setting.data, setting.data.schema.v
    if setting.assume != "same_outcome" or not len(block):
        return []
    target = setting.target_rows or working_rows(
        setting, _DRAWN_ROWS, stream(seed, Stream.PATHWAYS)
    )
    if target is None or len(target) < MIN_OUTCOMES:
        return []
    in_target = np.arange(len(source) + len(target)) >= len(source)
    ratio = np.zeros(len(in_target))
    if source.z.shape[1]:
        dictionary = Dictionary(np.vstack([source.z, target.z]))
        ratio = classified_log_ratio(dictionary, np.arange(source.z.shape[1]), in_target)
    tilt = effect_tilt(ratio) * np.where(in_target, 1, np.exp(ratio))

    y, values = source.codes["y"], [block.design(rows.codes["v"]) for rows in (source, target)]
    relevance = np.abs(standardise(y)[0][:, 0] @ standardise(values[0])[0])
    shown = np.sort(np.argsort(-relevance)[:_MOST_SURROGATES])
    totals, *first = own_effects(setting, source, np.c_[y, values[0][:, shown]], tilt[~in_target])
    second = own_effects(setting, target, values[1][:, shown], tilt[in_target])
    return [
        Pathway(
            total,
            [
                EffectOnV(block.design_names[k], one, other)
                for k, in_source, in_other in zip(shown, first, second, strict=True)
                for one, other in product(in_source, in_other)
                if one.contrast == other.contrast == total.contrast
            ],
        )
        for total in totals
    ]


def _weights(rows: Data) -> np.ndarray:
    weights = rows.sampling.row_weights
    return np.ones(len(rows)) if weights is None else weights / weights.mean()


def _baseline(setting: Setting, source: Data) -> tuple[list[Baseline], list[Arm]]:
    schema = setting.data.schema
    tables = [source, *filter(None, [setting.target_rows])]
    columns = {
        column.name: column.values(np.concatenate([rows.codes[role][:, k] for rows in tables]))
        for role in "xzv"
        for k, column in enumerate(schema[role].columns)
    }
    roles = {role: list(schema[role].names) for role in "xzv"}
    weights = np.concatenate([_weights(rows) for rows in tables])
    in_target = np.arange(len(weights)) >= len(source)
    table = pd.DataFrame(columns)
    baseline = describe_baseline(table, roles, in_target, weights)
    if (
        source.outcome is not None
        and setting.follow_up is None
        and source.outcome.name not in table
    ):
        roles["y"] = [name := source.outcome.name]
        table[name] = pd.Series(source.outcome.values(source.codes["y"][:, 0]))
    return baseline, describe_arms(table, roles, in_target, weights)
