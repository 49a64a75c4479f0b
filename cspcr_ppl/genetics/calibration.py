"""Standard errors and tails from each person's share of an estimate's error.

They cost several passes over the people, so only a result that could matter gets them.
"""

import numpy as np

from cspcr_ppl.genetics.balanced import normal_deviate
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.regression import LeastSquares
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.saddlepoint import BinaryNoise, Noise, normal_equivalent

_NORMAL_WITHIN = 2.0  # The normal tail is good enough within this many standard errors.
# Plain p-values below these get the full test. The first holds all that could fall below 0.05.
WIDE_NET, _NARROW_NET = 0.1, 0.005
_MANY_PEOPLE = 20_000  # Among fewer, the wide net costs little, and small scans use larger levels.
# Counts of informative people, below which the normal law is doubtful, and no guide at all.
_FEW, _VERY_FEW = 200, 10


def net(cohort: Cohort, squares: np.ndarray, wide: bool) -> np.ndarray:
    """For variants with these sums of squares, the plain p-value below which a result could matter.

    Rare alleles, rare cases and heavy tails get the wide net, as does all that is near a signal.
    """
    if cohort.source.families is not None or cohort.is_far:
        return np.full(len(squares), np.inf)
    counts = squares / cohort.tail_weight
    wide = wide or len(cohort.y) < _MANY_PEOPLE
    return np.select([counts < _VERY_FEW, wide | (counts < _FEW)], [np.inf, WIDE_NET], _NARROW_NET)


class Residuals:
    """One population's residuals, and the variance of sums of them."""

    def __init__(
        self, fit: LeastSquares, residuals: np.ndarray, law: Noise, families: Clusters | None
    ) -> None:
        self.law, self.families, self.df = law, families, float(fit.df)
        self.usual = residuals @ residuals / fit.df
        self.restored = fit.restored(residuals, families).astype(fit.rows.dtype)
        if families is not None:
            self.df = min(self.df, max(families.effective_count() - 1, 1))

    def variances(self, squares: np.ndarray) -> np.ndarray:
        """For squared weights (SNPs, people), as if the people were unrelated.

        It is the larger of the usual estimate and the sandwich. The first is wrong when the noise
        varies with genotype; the second is erratic when a few people carry the weight.
        """
        if isinstance(self.law, BinaryNoise):
            return squares @ self.law.variances.astype(squares.dtype)
        return np.maximum(squares.sum(axis=1) * self.usual, squares @ self.restored**2)


class ErrorShare:
    """One population's share of the estimates' error: Σ weights · noise, for each SNP."""

    def __init__(self, weights: np.ndarray, noise: Residuals) -> None:
        self.weights, self.noise, shares = weights, noise, weights**2
        self.variance = noise.variances(shares).astype(float)
        if isinstance(noise.law, BinaryNoise):
            shares *= noise.law.variances.astype(shares.dtype)
        # Under the scaled weights, the noise law has the estimated variance.
        total = np.maximum(shares.sum(axis=1).astype(float), 1e-300)
        self.scale = np.sqrt(self.variance / total)
        self.squared_shares = row_products(shares, shares) / total * self.scale**2 * self.variance


def row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)


def _between_relatives(parts: list[ErrorShare]) -> np.ndarray | float:
    """What the products of relatives' summands add to the variance, across both populations."""
    totals, own = 0.0, 0.0
    for part in parts:
        if part.noise.families is None:
            return 0.0
        summands = (part.weights * part.noise.restored).T
        totals, own = totals + part.noise.families.totals(summands), own + (summands**2).sum(axis=0)
    return np.maximum(np.sum(np.square(totals), axis=0) - own, 0)


def calibrate(
    effect: np.ndarray, parts: list[ErrorShare], testable: np.ndarray
) -> dict[str, np.ndarray]:
    """Standard errors, normal deviates, and how many people each estimate rests on."""
    variance = np.where(testable, sum(part.variance for part in parts), np.nan)
    error = np.sqrt(variance + _between_relatives(parts))
    size = np.abs(effect) / error
    for k in np.flatnonzero(size > _NORMAL_WITHIN):
        unit = 1 / np.sqrt(variance[k])
        summands = [(p.weights[k].astype(float) * (p.scale[k] * unit), p.noise.law) for p in parts]
        size[k] = normal_equivalent(size[k], summands)
    # The variances are estimates, with Satterthwaite's degrees of freedom.
    size = normal_deviate(size, variance**2 / sum(p.variance**2 / p.noise.df for p in parts))
    people = variance**2 / sum(part.squared_shares for part in parts)
    return {"error": error, "z": np.copysign(size, effect), "people": people}
