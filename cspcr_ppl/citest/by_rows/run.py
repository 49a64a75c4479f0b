"""One run of the default test on both tables' rows: the steps in order."""

from functools import cached_property

import numpy as np

from cspcr_ppl.citest.by_rows.given import Choices, given_columns
from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.by_rows.specification import Specification
from cspcr_ppl.citest.by_rows.weighting import modelled_ratios
from cspcr_ppl.citest.naming import effect_names, trend_names
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.stats.contrasts import ContrastMoments, plan_contrasts
from cspcr_ppl.stats.effects import Effect, describe_effect
from cspcr_ppl.stats.sums import Centring, OutcomeFit, slack_for, two_sums


class RowsStatistic:
    """The two sums and the effect, once the weights and the terms are chosen."""

    def __init__(self, found: Specification) -> None:
        self.specification, self.pooled = found, found.pooled
        self.weighting, self.effect_weighting = found.weightings
        pooled = self.pooled

        self.fit = found.fit(found.y)
        self.centring = found.centring(self.weighting.mass)
        self.contrasts = found.contrasts(self.centring)
        self.slack = slack_for(len(pooled.source_rows))
        self.sums = two_sums(
            self.fit,
            self.centring,
            self.contrasts,
            pooled.trends.shape[1],
            self.weighting.weights,
            self.slack,
        )

        modifiers = [pooled.names[k] for k in found.modifiers]
        plan = plan_contrasts(trend_names(pooled.data, pooled.categories), found.curved, modifiers)
        self.moments = ContrastMoments(
            self.sums.total, self.sums.covariance, plan, self.sums.freedom
        )

    @cached_property
    def effect_centring(self) -> Centring:
        return self.specification.centring(self.effect_weighting.mass)

    @cached_property
    def unclipped_fit(self) -> OutcomeFit:
        found = self.specification
        return self.fit if found.y is self.pooled.y else found.fit(self.pooled.y)

    def effects(self) -> list[Effect]:
        """Each trend's slope, with Y unclipped and the tilt that is nearest to none."""
        pooled, centring, weighting = self.pooled, self.effect_centring, self.effect_weighting
        trends, effects = centring(pooled.trends), []
        spreads = centring.mass @ trends[pooled.target] ** 2
        for k, name in enumerate(effect_names(pooled.data[pooled.source], pooled.categories)):
            if spreads[k] <= 1e-12 * pooled.trends[:, k].var():  # Z determines it, so it has none
                continue
            sums = two_sums(self.unclipped_fit, centring, trends[:, [k]], 1, weighting.weights)
            unit = pooled.y_unit / spreads[k]
            estimate, se = unit * sums.total[0], unit * np.sqrt(sums.covariance[0, 0])
            effects.append(describe_effect(name, estimate, se, sums.freedom[0], weighting.covered))
        return effects


class RowsRun(RowsStatistic):
    """The statistic in a test's setting. `target` has the rows that stand for the target."""

    def __init__(self, setting: Setting, target: Data, choices: Choices, seed: int) -> None:
        self.setting = setting
        categories = None if setting.x_categories is None else np.unique(target.x)
        pooled = Pooled(setting.data, target, categories)
        self.ratios = modelled_ratios(pooled, setting)
        weightings = [self.ratios.for_test(setting.kind), self.ratios.for_effect()]
        given = given_columns(pooled, setting, choices, seed)
        search = choices.terms.search
        super().__init__(Specification(pooled, weightings, given, search, setting.may_clip))
