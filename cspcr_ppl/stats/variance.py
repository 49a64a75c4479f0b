"""The covariance of sums of multipliers times residuals, with small-sample corrections.

Residuals are corrected for leverage (HC2). The degrees of freedom are Satterthwaite's, for the
variance that the multipliers would give with noise of one size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cspcr_ppl.stats.projection import Projection

_MOST_LEVERAGE = 0.95
_LEAST_SHARE = 0.9  # of the model's variance; chance alone often leaves the sandwich that low


@dataclass(frozen=True)
class Part:
    """One table's Σ multipliers (n, K) · residuals (n,), which `fit` left.

    `variances` are the rows' own under a model. They set a floor on the sandwich.
    """

    multipliers: np.ndarray
    residuals: np.ndarray
    fit: Projection
    variances: np.ndarray | None = None

    @cached_property
    def noise(self) -> np.ndarray:
        """The residuals, with what the fit took from them put back."""
        leverage = self.fit.leverage
        noise = self.residuals / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))
        # A row that has a term to itself shows no noise, so it is given that of the others.
        return np.where(leverage > _MOST_LEVERAGE, np.sqrt(np.mean(noise**2)), noise)

    @cached_property
    def summands(self) -> np.ndarray:
        return self.multipliers * self.noise[:, None]

    @cached_property
    def expected_squares(self) -> np.ndarray:
        """Each row's variance (n, K) if the noise were of one size, or as the model implies."""
        squares = self.multipliers**2
        if self.variances is not None:
            return squares * self.variances[:, None]
        return squares * (self.noise**2 @ squares) / np.maximum(squares.sum(axis=0), 1e-300)


def sandwich(parts: Sequence[Part]) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (K, K) of the parts' total, and each variance's degrees of freedom (K,)."""
    covariance, first, second = np.zeros((1, 1)), np.zeros(1), np.zeros(1)
    for part in parts:
        own, expected = part.summands.T @ part.summands, part.expected_squares
        # Rare events can be missing from just the rows that would show their variance.
        own += np.diag(np.maximum(_LEAST_SHARE * expected.sum(axis=0) - np.diag(own), 0))
        covariance = covariance + own
        spare = max(1 - part.fit.rank / len(expected), 1 / len(expected))
        first, second = first + expected.sum(axis=0), second + (expected**2).sum(axis=0) / spare
    freedom = np.divide(first**2, second, out=np.ones(len(first)), where=second > 0)
    return covariance, np.maximum(freedom, 1)


def variance_of_difference(pairs: Sequence[tuple[Part, Part]]) -> np.ndarray:
    """Of two totals over the same rows, for the contrasts that the second of each pair has."""
    total = np.zeros(1)
    for first, second in pairs:
        width = second.summands.shape[1]
        total = total + ((first.summands[:, :width] - second.summands) ** 2).sum(axis=0)
    return total
