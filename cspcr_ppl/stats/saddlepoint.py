"""The tail of a weighted sum of independent noise terms.

With a rare allele, few cases or a skewed trait, the normal tail is wrong by orders of magnitude
at the levels that a scan uses. The saddlepoint approximation has a small relative error there.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

_GRID = np.sinh(np.linspace(-4, 4, 80)) / 2  # an even count leaves out 0
_MAX_STEPS = 50
_MOST_VALUES = 10_000  # More residuals are put in this many bins, each at its own mean.
_SMALL_TILT = 0.2


class BinaryNoise:
    """For each row, a 0/1 outcome minus its chance."""

    def __init__(self, logits: np.ndarray) -> None:
        self.logits = logits
        self.chances = special.expit(logits)
        self.variances = self.chances * (1 - self.chances)

    @cached_property
    def shape(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's third and fourth cumulants."""
        return self.variances * (1 - 2 * self.chances), self.variances * (1 - 6 * self.variances)

    def cumulants(self, at: np.ndarray) -> np.ndarray:
        """Each row's cumulant generating function and its first two derivatives."""
        tilted = special.expit(self.logits + at)
        value = np.logaddexp(0, self.logits + at) - np.logaddexp(0, self.logits)
        return np.array([value - at * self.chances, tilted - self.chances, tilted * (1 - tilted)])


class ResidualNoise:
    """For each row, a draw from the residuals, scaled to variance 1."""

    variances = 1.0

    def __init__(self, residuals: np.ndarray) -> None:
        self.residuals = residuals

    @cached_property
    def shape(self) -> tuple[float, float]:
        values = (self.residuals - self.residuals.mean()) / self.residuals.std()
        squares = values * values
        return float(squares @ values) / len(values), float(squares @ squares) / len(values) - 3

    @cached_property
    def _table(self) -> list[np.ndarray]:
        values = (self.residuals - self.residuals.mean()) / self.residuals.std()
        counts: np.ndarray = np.ones(len(values))
        if len(values) > _MOST_VALUES:
            bins = ((values - values.min()) * (_MOST_VALUES / np.ptp(values))).astype(int)
            counts, sums = np.bincount(bins), np.bincount(bins, values)
            values, counts = sums[counts > 0] / counts[counts > 0], counts[counts > 0]
        peaks = np.maximum(_GRID * values.max(), _GRID * values.min())
        tilts = np.exp(np.outer(_GRID, values) - peaks[:, None]) * counts
        total = tilts.sum(1)
        mean, square = tilts @ values / total, tilts @ values**2 / total
        # These ratios are nearly constant, so they interpolate well.
        return [(np.log(total / counts.sum()) + peaks) / _GRID**2, mean / _GRID, square - mean**2]

    def cumulants(self, at: np.ndarray) -> np.ndarray:
        value, slope, curve = (np.interp(at, _GRID, column) for column in self._table)
        return np.array([value * at**2, slope * at, curve])


Noise = BinaryNoise | ResidualNoise
Term = tuple[np.ndarray, Noise]


def normal_equivalent(z: float, terms: Sequence[Term]) -> float:
    """The normal deviate whose two-sided tail is P(|Σ weights · noise| ≥ z).

    The sum must have variance 1. The answer is at most z: a tail lighter than the normal's comes
    from the noise being bounded, and a sample's residuals are more bounded than their law.
    """
    if _is_nearly_normal(z, terms):
        return z
    mirrored = [(-weights, noise) for weights, noise in terms]
    log_p = np.logaddexp(_log_tail(z, terms), _log_tail(z, mirrored))
    return min(z, max(0.0, -float(special.ndtri_exp(min(log_p, 0.0) - math.log(2)))))


def _is_nearly_normal(z: float, terms: Sequence[Term]) -> bool:
    """Whether no row is far tilted, and the next two cumulants move the tail by under 1%."""
    third = fourth = 0.0
    for weights, noise in terms:
        if z * np.abs(weights).max() > _SMALL_TILT:
            return False
        squares = weights * weights
        third += float(np.sum(squares * weights * noise.shape[0]))
        fourth += float(np.sum(squares * squares * noise.shape[1]))
    # The skew cancels between the two tails, up to its square.
    return (third * z**3 / 6) ** 2 / 2 + abs(fourth) * z**4 / 24 < 0.01


def _log_tail(z: float, terms: Sequence[Term]) -> float:
    """log P(sum ≥ z), by Barndorff-Nielsen's formula."""
    tilt, low, high = z, 0.0, math.inf
    for _ in range(_MAX_STEPS):
        value = slope = curve = 0.0
        for weights, noise in terms:
            rows = noise.cumulants(tilt * weights)
            value += rows[0].sum()
            slope += rows[1] @ weights
            curve += rows[2] @ weights**2
        # Chernoff's bound, exp(−rate), holds at any tilt.
        rate = tilt * z - value
        if rate > z**2 / 2 + 20:
            break  # negligible beside the normal tail
        if rate > 0 and (slope - z) ** 2 < 1e-6 * curve:
            root = math.sqrt(2 * rate)
            deviate = root + math.log(tilt * math.sqrt(curve) / root) / root
            return min(-rate, float(special.log_ndtr(-deviate)))
        low, high = (low, tilt) if slope > z else (tilt, high)
        step = tilt + (z - slope) / max(curve, 1e-12)
        tilt = step if low < step < min(high, 4 * tilt) else min((low + high) / 2, 4 * tilt)
    return min(0.0, -rate)
