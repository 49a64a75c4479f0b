"""From both tables' rows to a p-value. `run_on_rows` has the steps in order."""

from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.citest.by_rows.fixed_columns import fixed_columns, sort_columns
from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.by_rows.specification import (
    Specification,
    settle_outcome,
    specify,
    unsearched,
)
from cspcr_ppl.citest.by_rows.weighting import Ratios, classified_ratios, modelled_ratios
from cspcr_ppl.citest.options import Options
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.runtime.arrays import combine
from cspcr_ppl.stats.contrasts import ContrastMoments
from cspcr_ppl.stats.engine import Correction, TargetRows, two_sums
from cspcr_ppl.stats.nuisance import Centring, OutcomeFit
from cspcr_ppl.stats.variance import Influence


@dataclass(frozen=True, eq=False)
class RowsRun:
    """A finished test. Its p-value is `moments.pvalue()`.

    The `influence` is on the trends alone. `spreads` has each contrast's mean square in the target.
    """

    ratios: Ratios
    spec: Specification
    influence: Influence
    moments: ContrastMoments
    spreads: np.ndarray


def run_on_rows(setting: Setting, target: Data, options: Options, seed: int) -> RowsRun:
    """Test with the rows of `target` standing for the target."""
    # 1. Stack the tables, the source's rows first.
    categories = None if setting.x_categories is None else np.unique(target.x)
    pooled = Pooled(setting.data, target, categories, has_x=setting.assume != "surrogacy")

    # 2. Tilt the target to where the test looks, and weigh the source's rows to match it.
    modelled = setting.assume == "same_outcome"
    ratios = modelled_ratios(pooled, setting) if modelled else classified_ratios(pooled)
    weightings = ratios.for_test(setting.kind), ratios.for_effect()

    # 3. Choose the terms of the regression on Z, and of Y's regression on X, V and Z.
    fixed = fixed_columns(pooled, setting, options, seed)
    if setting.assume == "nothing":
        fixed = replace(fixed, others=np.c_[fixed.others, _fit_in_source(pooled, setting, options)])
    spec = specify(unsearched(pooled, weightings, fixed, options.terms.search), setting.may_clip)
    return run_specified(ratios, spec)


def _fit_in_source(pooled: Pooled, setting: Setting, options: Options) -> np.ndarray:
    """The source's μ at these rows. It is only one more term, so it cannot bias the test."""
    assert setting.given_source is not None
    helper = Pooled(setting.given_source, pooled.data, pooled.categories)
    ratios, none = classified_ratios(helper), sort_columns(helper, [])
    start = unsearched(helper, (ratios.for_effect(),) * 2, none, options.terms.search)
    fit = settle_outcome(start, setting.may_clip).outcome.fit
    return combine(fit.design[fit.target], fit.slopes)


def run_specified(ratios: Ratios, spec: Specification) -> RowsRun:
    """The rest of the test, which a screen does for each of its candidates."""
    on_z, plan = spec.on_z, spec.on_z.plan

    # 4. Centre X's contrasts given Z, and take the two sums for each.
    fit, weights = spec.outcome.fit, on_z.for_test.weights
    influence = sums_on_rows(fit, on_z.centring, on_z.contrasts, plan.n_trends, weights, null=True)

    # 5. Refer each sum to its standard error, at its contrast's share of the level.
    described, freedom = plan.described(), influence.freedom
    moments = ContrastMoments(influence.total, influence.covariance, described, freedom)
    assert influence.spread is not None
    return RowsRun(ratios, spec, influence.first(plan.n_trends), moments, influence.spread)


def sums_on_rows(
    fit: OutcomeFit,
    centring: Centring,
    contrasts: np.ndarray,
    n_trends: int,
    weights: np.ndarray,
    null: bool = False,
) -> Influence:
    """The engine, with the target's rows standing for it and the source's rows correcting μ."""
    target = TargetRows(centring, contrasts[fit.target], fit.corrected[0][fit.target], n_trends)
    return corrected_sums(fit, target, contrasts, weights, null)


def corrected_sums(
    fit: OutcomeFit,
    target: TargetRows,
    contrasts: np.ndarray,
    weights: np.ndarray,
    null: bool = False,
) -> Influence:
    in_source = fit.in_source(contrasts, target.centring.mass)
    correction = Correction(weights, in_source, fit.corrected[1], fit.sample.clusters, fit)
    return two_sums(target, correction, null)
