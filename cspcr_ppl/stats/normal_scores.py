"""Means of the standard normal quantile, and of its size, over an interval of probability."""

import numpy as np
from scipy import special

_EDGE = 1e-7


def normal_scores(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The mean of Φ⁻¹ over [low, high]."""
    middle = _middle(low, high)
    if high is low:
        return middle
    wide = high - low > _EDGE
    areas = _density(low) - _density(high)
    return np.where(wide, areas / np.where(wide, high - low, 1), middle)


def absolute_scores(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The mean of |Φ⁻¹| over [low, high]."""
    wide, peak = high - low > _EDGE, 1 / np.sqrt(2 * np.pi)
    first, second = (np.sign(end - 0.5) * (peak - _density(end)) for end in (low, high))
    means = (second - first) / np.where(wide, high - low, 1)
    return np.where(wide, means, np.abs(_middle(low, high)))


def _middle(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return special.ndtri(np.clip((low + high) / 2, _EDGE, 1 - _EDGE))


def _density(probability: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * special.ndtri(np.clip(probability, 0, 1)) ** 2) / np.sqrt(2 * np.pi)
