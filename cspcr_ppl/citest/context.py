"""Each population's own effect of X given Z, and its columns, to set beside the target's effect."""

import numpy as np
import pandas as pd

from cspcr_ppl.citest.naming import effect_names, trend_values
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.assumption import MIN_OUTCOMES
from cspcr_ppl.diagnostics.context import Baseline, Context, describe_baseline
from cspcr_ppl.diagnostics.sampling import clusters_of
from cspcr_ppl.diagnostics.verdict import Check
from cspcr_ppl.diagnostics.verdict.of_outcomes import agreement_check
from cspcr_ppl.learners.selection import searched_regression
from cspcr_ppl.learners.terms import Dictionary
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.stats.clusters import Sample
from cspcr_ppl.stats.effects import Effect, effects_of, holding_others
from cspcr_ppl.stats.engine import TargetRows, two_sums
from cspcr_ppl.stats.nuisance import Centring


@one_thread
def describe_context(setting: Setting) -> Context:
    names, categories = effect_names(setting.data, setting.x_categories), setting.x_categories
    source, target = (
        own_effects(rows, categories, names) if rows and len(rows) >= MIN_OUTCOMES else []
        for rows in (setting.data, setting.target_outcomes)
    )
    return Context(_baseline(setting), source, target)


def agreement_checks(setting: Setting, effects: list[Effect]) -> list[Check]:
    """Where the target has outcomes, of the effect that they contradict most."""
    outcomes = setting.target_outcomes
    if not effects or not outcomes or len(outcomes) < MIN_OUTCOMES:
        return []
    names = effect_names(setting.data, setting.x_categories)
    own = {e.contrast: e for e in own_effects(outcomes, setting.x_categories, names) if e.se > 0}
    pairs = [(effect, own[effect.contrast]) for effect in effects if effect.contrast in own]
    pairs.sort(key=lambda p: -abs(p[0].estimate - p[1].estimate) / np.hypot(p[0].se, p[1].se))
    return [agreement_check(*pair, len(pairs)) for pair in pairs[:1]]


def own_effects(rows: Data, categories: np.ndarray | None, names: list[str]) -> list[Effect]:
    """The slope of Y on X less its mean given Z, with terms of Z that either of them follows."""
    assert rows.y is not None
    trends = trend_values(rows.schema.x, rows.codes["x"], categories)
    clusters, weights, y = clusters_of(rows), _weights(rows), rows.y - rows.y.mean()
    dictionary, z = Dictionary(np.c_[rows.z, trends], clusters), np.arange(rows.z.shape[1])
    on_z = searched_regression(dictionary, np.c_[trends, y], z, weights)

    centring, effects = Centring(on_z.design, weights / weights.sum(), Sample(clusters)), []
    rests = centring(trends)
    if len(rows.schema.x) > 1:
        rests = rests @ holding_others(rests.T @ (weights[:, None] * rests))
    for name, trend, rest in zip(names, trends.T, rests.T, strict=True):
        if np.ptp(trend) > 0 and rest.var() > 1e-12 * trend.var():
            # The rows have their own outcomes, so y stands for μ and nothing is left to correct.
            influence = two_sums(TargetRows(centring, rest[:, None], y, 1), None)
            effects += effects_of(influence, [name], 1.0)
    return effects


def _weights(rows: Data) -> np.ndarray:
    weights = rows.sampling.row_weights
    return np.ones(len(rows)) if weights is None else weights / weights.mean()


def _baseline(setting: Setting) -> list[Baseline]:
    schema = setting.data.schema
    tables = [setting.data, *filter(None, [setting.target_rows])]
    columns = {
        column.name: column.values(np.concatenate([rows.codes[role][:, k] for rows in tables]))
        for role in "xzv"
        for k, column in enumerate(schema[role].columns)
    }
    roles = {role: list(schema[role].names) for role in "xzv"}
    weights = np.concatenate([_weights(rows) for rows in tables])
    in_target = np.arange(len(weights)) >= len(setting.data)
    return describe_baseline(pd.DataFrame(columns), roles, in_target, weights)
