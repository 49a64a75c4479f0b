"""X's effects in the target: slopes, or differences and ratios of its arms' means.

They use Y unclipped, and the tilt that is nearest to none.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cspcr_ppl.citest.by_rows.specification import Specification
from cspcr_ppl.citest.by_rows.statistic import corrected_sums, sums_on_rows
from cspcr_ppl.citest.naming import comparison_name, effect_names, is_two_valued
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.diagnostics.verdict import Check
from cspcr_ppl.diagnostics.verdict.of_outcomes import average_check
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.arms import LEAST_ROWS, ArmMeans, Arms, Comparison
from cspcr_ppl.stats.effects import Effect, Mean, effects_of, holding_others
from cspcr_ppl.stats.nuisance import Centring
from cspcr_ppl.stats.variance import Influence

# A ratio needs a true zero. A few values below it, such as refunds, do not spoil that.
_SELDOM = 0.05
# Of the means of an arm and of the baseline, then the same under the plain average: the difference,
# each mean, and how far the plain average is from the difference.
_COMBINATIONS = np.array([[1, 1, 0, -1], [-1, 0, 1, 1], [0, 0, 0, 1], [0, 0, 0, -1.0]])


@dataclass(frozen=True)
class Estimate:
    """The effect is the first of the `influence`'s sums, up to a factor."""

    effect: Effect
    influence: Influence
    check: Check | None = None


def slopes(spec: Specification, within: np.ndarray | None = None) -> list[Estimate]:
    """Of each trend, in the rows `within` a group. Several columns of X hold each other fixed."""
    pooled, centring, weighting = spec.pooled, spec.on_z.effect_centring, spec.on_z.for_effect
    fit, covered = spec.outcome.with_outcome(pooled.y).fit, weighting.covered
    if within is not None:
        design, rows = centring.design, within[pooled.target]
        if rows.sum() < tuning.ROWS_A_HELPER_TERM * design.shape[1]:
            # Too few rows for every term still allow for the sums of them that matter.
            both = np.c_[fit.mean, pooled.trends]
            design = np.c_[design[:, 0], both - centring(both)]
        weighting = weighting.tilted(np.where(within, 1, tuning.IGNORED))
        covered = weighting.covered / pooled.target_sample.weighted(1.0 * rows).mean()
        centring = Centring(design, weighting.mass, pooled.target_sample)
    trends, estimates = centring(pooled.trends), []
    if len(pooled.data.schema.x) > 1:
        rests = trends[pooled.target]
        trends = trends @ holding_others(rests.T @ (centring.mass[:, None] * rests))
    if within is not None:
        trends *= within[:, None]
    spreads = centring.mass @ trends[pooled.target] ** 2
    for k, name in enumerate(effect_names(pooled.data[pooled.source], pooled.categories)):
        # Otherwise Z determines it.
        if spreads[k] > tuning.DETERMINED * pooled.trends[:, k].var():
            influence = sums_on_rows(fit, centring, trends[:, [k]], 1, weighting.weights)
            (effect,) = effects_of(influence, [name], min(covered, 1.0), pooled.y_unit)
            estimates.append(Estimate(effect, influence))
    return estimates


class Effects:
    """Under the setting's comparison, or else as slopes. A two-valued X has its arms' means too."""

    def __init__(self, spec: Specification, setting: Setting) -> None:
        pooled, comparison = spec.pooled, setting.comparison
        # Y is unclipped once, so that the slopes and the arms of every group share one fit.
        self.spec = replace(spec, outcome=spec.outcome.with_outcome(pooled.y))
        # A stand-in for a censored time may be negative, though the time is not.
        is_positive = np.mean(setting.data.codes["y"] < 0) < _SELDOM
        self.has_ratio = setting.follow_up is not None or is_positive
        self.fit = self.spec.outcome.fit
        self.is_asked, self.comparison = comparison is not None, comparison
        if comparison is None and len(pooled.data.schema.x) == 1 and is_two_valued(pooled.data):
            self.comparison = Comparison("overlap", 0.0)
        if self.comparison is not None:
            centring, n_lines = spec.on_z.effect_centring, 1 + len(spec.on_z.lines)
            self.arms = Arms(centring, pooled.data.x, self.fit.corrected[0], n_lines)

    def estimates(self, within: np.ndarray | None = None) -> list[Estimate]:
        if self.comparison is None:
            return slopes(self.spec, within)
        means, baseline = (
            ArmMeans(self.arms, within),
            self.comparison.baseline,
        )
        if not means.has(baseline):
            if self.is_asked and within is None:
                raise InputError(
                    f"The baseline has fewer than {LEAST_ROWS} rows in the target, so nothing can "
                    "be compared with it. Give another `baseline`."
                )
            return [] if self.is_asked else slopes(self.spec, within)
        others = [value for value in self.arms.values if value != baseline and means.has(value)]
        if not (others or self.is_asked):
            return slopes(self.spec, within)
        estimates = (self._against(means, value, self.comparison, within) for value in others)
        return [estimate for estimate in estimates if estimate is not None]

    def _sums(
        self, means: ArmMeans, pair: tuple[float, float], average: str
    ) -> tuple[Influence, float, float]:
        """Those of the combinations, and the mix's share of rows that are kept and its evenness."""
        mixes = [self.arms.mix(own, *pair) for own in (average, "all")]
        about = means.covered(mixes[0]), means.evenness(mixes[0])
        target, contrasts = means.sums(pair, mixes, _COMBINATIONS)
        del mixes  # In a long table, they would otherwise add to the peak of memory.
        return corrected_sums(
            self.fit, target, contrasts, self.spec.on_z.for_effect.weights
        ), *about

    def _against(
        self, means: ArmMeans, arm: float, comparison: Comparison, within: np.ndarray | None
    ) -> Estimate | None:
        pooled, pair = self.spec.pooled, (arm, comparison.baseline)
        sums, share, evenness = self._sums(means, pair, comparison.average)
        name, covered = comparison_name(pooled.data, *pair), self.spec.on_z.for_effect.covered
        if within is not None:
            rows = pooled.target_sample.weighted(1.0 * within[pooled.target])
            covered = min(1.0, covered * means.mass.sum() / rows.mean())
        effect, first, second, gap = effects_of(sums, [name] * 4, covered, pooled.y_unit)
        influence = sums
        if comparison.average == "overlap" and np.isin(pooled.data.x, pair).all():
            # With two arms this average is the slope, which needs no model of the arms' chances.
            if not (found := slopes(self.spec, within)):
                return None
            effect, influence = found[0].effect.times(arm - pair[1], name), found[0].influence
        level = second.estimate + pooled.y_origin
        effect = replace(
            effect,
            covered=covered * share,
            mean=Mean.around(level + effect.estimate, first),
            baseline_mean=Mean.around(level, second),
        )
        if self.has_ratio:
            effect = _with_ratio(effect, sums, pooled.y_unit)
        if comparison.average != "overlap":
            return Estimate(effect, influence)
        return Estimate(effect, influence, average_check(effect, gap, evenness))


def effects_on_rows(spec: Specification, setting: Setting) -> list[Effect]:
    return [estimate.effect for estimate in Effects(spec, setting).estimates()]


def _with_ratio(effect: Effect, sums: Influence, unit: float) -> Effect:
    """Its interval is symmetric in the logarithm."""
    assert effect.mean is not None and effect.baseline_mean is not None
    means = np.array([effect.mean.estimate, effect.baseline_mean.estimate])
    if not (means > 0).all():
        return effect
    gradient = unit / means * [1, -1]
    error = np.sqrt(max(gradient @ sums.covariance[1:3, 1:3] @ gradient, 0))
    ratio = float(means[0] / means[1])
    factor = float(np.exp(min(special.stdtrit(sums.freedom[0], 0.975) * error, 300)))
    return replace(effect, ratio=ratio, ratio_low=ratio / factor, ratio_high=ratio * factor)
