"""The effect of X on Y in the target, in Y's units."""

from dataclasses import dataclass

import numpy as np
from scipy import special

LARGEST_RATIO = 5.0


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
        less than a fifth of the target's density.
    """

    contrast: str
    estimate: float
    se: float
    low: float
    high: float
    covered: float


def describe_effect(
    contrast: str, estimate: float, se: float, freedom: float, covered: float
) -> Effect:
    margin = special.stdtrit(freedom, 0.975) * se
    return Effect(
        contrast, *map(float, (estimate, se, estimate - margin, estimate + margin, covered))
    )


def effect_tilt(log_ratio: np.ndarray) -> np.ndarray:
    """1, except where the target is over five times as dense as the source."""
    return np.exp(np.minimum(0, np.log(LARGEST_RATIO) - log_ratio))
