"""Let each site of the source play the target, and widen the result by how far they differ.

A site's error is its own effect less the one that the other sites' μ predicts for its rows. That is
the slope of its held-out residuals on X. The target is taken for one more site.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from cspcr_ppl.citest.by_rows.regressors import Outcome
from cspcr_ppl.citest.by_rows.specification import Specification
from cspcr_ppl.citest.naming import effect_names
from cspcr_ppl.diagnostics.sites import SiteError, Sites
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import pick_rows
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.clusters import Sample
from cspcr_ppl.stats.contrasts import ContrastMoments
from cspcr_ppl.stats.effects import Effect
from cspcr_ppl.stats.nuisance import OutcomeFit
from cspcr_ppl.stats.projection import Projection
from cspcr_ppl.stats.sites import chance_variances, spread_between

_MOST_FOLDS = 40  # With more sites, leaving out a few at once changes μ no more than one would.


@dataclass(frozen=True)
class _Errors:
    """For one contrast, at the `used` sites: their own slopes, the errors, and their variances."""

    used: np.ndarray
    own: np.ndarray
    errors: np.ndarray
    variances: np.ndarray


class SitePredictions:
    """For the source's `sites`, from the column `name`."""

    def __init__(self, spec: Specification, sites: pd.Categorical, name: str) -> None:
        sites = sites.remove_unused_categories()
        self.spec, self.name, self.labels, self.codes = spec, name, sites.categories, sites.codes
        self.weights = spec.pooled.source_sample.weighted(np.ones(len(sites)))
        self.counts = np.bincount(self.codes)
        outcome = spec.outcome
        on_z = pick_rows(outcome.matrix, spec.pooled.source, np.flatnonzero(outcome.of_z))
        self.on_z = Projection(self._within(on_z), self.weights)

    def _totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes, self.weights * values)

    def _within(self, values: np.ndarray) -> np.ndarray:
        """Values (n, k) less their sites' means."""
        sizes = self._totals(np.ones(len(values)))
        return values - np.column_stack([self._totals(v) / sizes for v in values.T])[self.codes]

    def _held_out(self, outcome: Outcome) -> np.ndarray:
        design, residuals = outcome.matrix[self.spec.pooled.source], np.empty(len(outcome.y))
        folds = self.codes % _MOST_FOLDS
        for fold in np.unique(folds):
            out = folds == fold
            rows, sample = np.argsort(out, kind="stable"), Sample(None, self.weights[~out])
            fit = OutcomeFit(design[rows], outcome.y[~out], sample)
            residuals[out] = outcome.y[out] - fit.mean[fit.target]
        return residuals

    def errors(self, contrasts: np.ndarray, outcome: Outcome) -> list[_Errors]:
        """For each of the source's `contrasts` (n, K)."""
        within = self._within(contrasts)
        y, residuals = self._within(np.c_[outcome.y, self._held_out(outcome)]).T
        x = self.spec.pooled.trends[self.spec.pooled.source]
        varies = sum(map(self._totals, self._within(x).T ** 2)) > tuning.DETERMINED * x.var()
        usable, y = varies & (self.counts >= limits.MIN_FIT_ROWS), self.on_z.residuals(y)
        if usable.sum() < limits.MIN_SITES:
            raise InputError(
                f"sites={self.name!r} gives {usable.sum()} sites with at least "
                f"{limits.MIN_FIT_ROWS} rows in which X varies, and the spread between sites needs "
                f"{limits.MIN_SITES}. Use smaller sites, or leave out `sites`."
            )
        return [self._slopes(rest, y, residuals, usable) for rest in self.on_z.residuals(within).T]

    def _slopes(
        self, contrast: np.ndarray, y: np.ndarray, residuals: np.ndarray, usable: np.ndarray
    ) -> _Errors:
        squares = self._totals(contrast**2)
        used = usable & (squares > tuning.DETERMINED * squares.max())
        squares = np.where(used, squares, np.inf)
        errors = self._totals(contrast * residuals) / squares
        left = np.bincount(self.codes, (residuals - errors[self.codes] * contrast) ** 2)
        # A small site's own noise is ill known, so it is given some rows of everyone's.
        free, borrowed = np.maximum(self.counts - 2, 0), tuning.ROWS_A_MODIFIER
        noise = (left + borrowed * left.sum() / free.sum()) / (free + borrowed)
        variances = noise * self._totals(self.weights * contrast**2) / squares**2
        own = self._totals(contrast * y) / squares
        return _Errors(used, own[used], errors[used], np.maximum(variances[used], 1e-300))


def widened_test(
    sites: SitePredictions, moments: ContrastMoments, spreads: np.ndarray
) -> ContrastMoments:
    """`spreads` has each contrast's mean square in the target, which turns a slope into a sum."""
    spec = sites.spec
    found = sites.errors(spec.on_z.contrasts[spec.pooled.source], spec.outcome)
    counts = np.array([len(part.errors) for part in found])
    added = [
        spread_between(part.errors, part.variances).added if count >= limits.MIN_SITES else np.inf
        for part, count in zip(found, counts, strict=True)
    ]
    # A contrast that too few sites show cannot be judged, so it is not allowed to reject.
    judged = np.isfinite(added)
    return replace(
        moments,
        deviation=moments.deviation * judged,
        covariance=moments.covariance + np.diag(np.where(judged, added, 0) * spreads**2),
        freedom=np.minimum(moments.freedom, np.maximum(counts - 2, 1)),
    )


def widened_effects(
    sites: SitePredictions, effects: list[Effect]
) -> tuple[list[Effect], list[Sites]]:
    """The effects with intervals for a new site, and each site's error in Y's units."""
    pooled, unit = sites.spec.pooled, sites.spec.pooled.y_unit
    found = sites.errors(pooled.trends[pooled.source], sites.spec.outcome.with_outcome(pooled.y))
    by_name = dict(
        zip(effect_names(pooled.data[pooled.source], pooled.categories), found, strict=True)
    )
    widened, described = [], []
    for effect in effects:
        part = by_name[effect.contrast]
        if len(part.errors) < limits.MIN_SITES:
            continue
        spread = spread_between(unit * part.errors, unit**2 * part.variances)
        se = float(np.sqrt(effect.se**2 + spread.added))
        quantile = max(
            special.stdtrit(len(part.errors) - 2, 0.975),
            (effect.high - effect.estimate) / effect.se,
        )
        margin = float(quantile * se)
        # The sites say nothing of the arms' means, so those are not kept.
        ends = effect.estimate - margin, effect.estimate + margin
        widened.append(Effect(effect.contrast, effect.estimate, se, *ends, effect.covered))
        numbers = (
            unit * np.c_[part.own, part.own - part.errors, chance_variances(part.variances) ** 0.5]
        )
        rows = zip(
            sites.labels[part.used], sites.counts[part.used].tolist(), numbers.tolist(), strict=True
        )
        errors = [SiteError(str(label), count, *values) for label, count, values in rows]
        unused = int((~part.used).sum())
        described.append(
            Sites(effect.contrast, spread.between**0.5, spread.pvalue, effect.se, errors, unused)
        )
    return widened, described
