"""With `detect="any"`, test X's trends against features of Y beyond its mean.

Any function of y and z keeps the null. Each of these is one of y less its mean given Z.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg, special

from cspcr_ppl.citest.by_rows.specification import settle_centring, settle_outcome
from cspcr_ppl.citest.by_rows.statistic import RowsRun, sums_on_rows
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.contrasts import ContrastMoments
from cspcr_ppl.stats.nuisance import suits_logistic
from cspcr_ppl.stats.projection import clipping_limit

_GRID, _NOISES = 201, 200

Feature = Callable[[np.ndarray], np.ndarray]


def _features(deviations: np.ndarray) -> dict[str, Feature]:
    limit, middle = clipping_limit(deviations), np.median(deviations)
    far = np.quantile(np.abs(deviations), 1 - tuning.TAIL_SHARE)
    return {
        "spread": lambda values: np.minimum(np.abs(values), limit) / limit,
        "tails": lambda values: 1.0 * (np.abs(values) > far),
        "skew": lambda values: 1.0 * (values > middle),
    }


def _predicted(feature: Feature, shifts: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The feature's mean, were Y its regression plus noise of one law. No search would find it."""
    grid = np.unique(np.quantile(shifts, np.linspace(0, 1, _GRID)))
    noises = np.quantile(residuals, (np.arange(_NOISES) + 0.5) / _NOISES)
    return np.interp(shifts, grid, feature(grid[:, None] + noises).mean(axis=1))


def with_features(run: RowsRun) -> ContrastMoments:
    """The run's contrasts, and then the trends for each feature. Two values have only a mean."""
    spec, pooled, fit = run.spec, run.spec.pooled, run.spec.outcome.fit
    if len(np.unique(pooled.y)) <= 2:
        return run.moments
    shifts, n_trends = spec.on_z.centring(fit.mean), spec.on_z.plan.n_trends
    deviations = pooled.y - (fit.mean - shifts)[pooled.source]
    residuals = pooled.y - fit.mean[pooled.source]
    plan, sums = [], []
    for kind, feature in _features(deviations).items():
        if np.ptp(values := feature(deviations)) == 0:
            continue
        predicted = _predicted(feature, shifts, residuals)
        if suits_logistic(values, spec.outcome.width + 1):
            predicted = special.logit(predicted.clip(0.01, 0.99))
        outcome = spec.outcome.with_outcome(values).with_columns(predicted[:, None], False)
        own = settle_centring(settle_outcome(replace(spec, outcome=outcome), False))
        on_z, trends = own.on_z, own.on_z.contrasts[:, :n_trends]
        weights = on_z.for_test.weights
        sums.append(sums_on_rows(own.outcome.fit, on_z.centring, trends, n_trends, weights, True))
        share = tuning.FEATURE_SHARES[kind] / n_trends
        plan += [replace(trend, kind=kind, share=share) for trend in run.moments.plan[:n_trends]]
    moments, left = run.moments, 1 - sum(contrast.share for contrast in plan)
    return ContrastMoments(
        np.concatenate([moments.deviation, *(part.total for part in sums)]),
        # Only its diagonal is read.
        linalg.block_diag(moments.covariance, *(part.covariance for part in sums)),
        [replace(contrast, share=left * contrast.share) for contrast in moments.plan] + plan,
        np.concatenate([moments.freedom, *(part.freedom for part in sums)]),
    )
