"""The effect of X on Y in the target, in Y's units."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.variance import Influence, as_correlations


@dataclass(frozen=True)
class Mean:
    """One arm's mean of Y in the target, with a 95% interval."""

    estimate: float
    low: float
    high: float

    @classmethod
    def around(cls, estimate: float, like: "Effect") -> "Mean":
        margin = like.high - like.estimate
        return cls(estimate, estimate - margin, estimate + margin)


@dataclass(frozen=True)
class Effect:
    """The target's average slope of Y on X given Z. In a trial, it is the difference in means.

    Attributes
    ----------
    contrast : str
        The change in X that the effect is for.
    estimate, se : float
        In Y's units.
    low, high : float
        The ends of a 95% interval.
    covered : float
        The share of the target that the estimate describes. It is below 1 where the source has
        less than a fifth of the target's density, or where rows could never be in one of the arms.
    mean, baseline_mean : Mean or None
        Where two arms are compared on the target's rows, each one's mean.
    ratio, ratio_low, ratio_high : float or None
        The ratio of those means with its 95% interval, if Y is seldom or never negative.
    """

    contrast: str
    estimate: float
    se: float
    low: float
    high: float
    covered: float
    mean: Mean | None = field(default=None, repr=False)
    baseline_mean: Mean | None = field(default=None, repr=False)
    ratio: float | None = field(default=None, repr=False)
    ratio_low: float | None = field(default=None, repr=False)
    ratio_high: float | None = field(default=None, repr=False)

    def times(self, factor: float, contrast: str) -> "Effect":
        """For a change in X that is `factor` times as large."""
        low, high = sorted((factor * self.low, factor * self.high))
        return Effect(
            contrast, factor * self.estimate, abs(factor) * self.se, low, high, self.covered
        )


def effects_of(
    influence: Influence,
    names: list[str],
    covered: float,
    unit: float = 1.0,
    added: np.ndarray | float = 0.0,
) -> list[Effect]:
    """Each trend's slope, in a `unit` of Y. `added` is variance beyond the rows' own."""
    assert influence.spread is not None
    sampling = influence.errors**2
    # The added variance is taken as known, so Satterthwaite's degrees of freedom rise with it.
    freedom = np.minimum(influence.freedom * (1 + added / sampling) ** 2, 1e6)
    estimates = unit * influence.total / influence.spread
    errors = unit * np.sqrt(sampling + added) / influence.spread
    margins = special.stdtrit(freedom, 0.975) * errors
    rows = zip(names, estimates.tolist(), errors.tolist(), margins.tolist(), strict=True)
    return [Effect(name, b, se, b - margin, b + margin, covered) for name, b, se, margin in rows]


def holding_others(covariance: np.ndarray) -> np.ndarray:
    """The matrix that takes from each of several trends its regression on the others."""
    matrix = np.eye(len(covariance))
    correlation, scale = as_correlations(covariance)
    for k, others in enumerate(matrix == 0):
        slopes = np.linalg.lstsq(correlation[others][:, others], correlation[others, k], 1e-10)[0]
        matrix[others, k] = -slopes * scale[others] / scale[k]
    return matrix


def whitening(covariance: np.ndarray) -> np.ndarray:
    """The inverse symmetric root of several trends' correlations, over their sds."""
    correlation, scale = as_correlations(covariance)
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-6  # Columns that determine each other have no contrast between them.
    return scale[:, None] * (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T


def effect_tilt(log_ratio: np.ndarray) -> np.ndarray:
    """1, except where the target is over five times as dense as the source."""
    return np.exp(np.minimum(0, np.log(tuning.EFFECT_RATIO) - log_ratio))
