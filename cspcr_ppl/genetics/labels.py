"""Expected labels of genotypes, by enumeration of the three values."""

from functools import cache

import numpy as np

from cspcr_ppl.genetics.genotypes import MISSING, nearest_calls
from cspcr_ppl.stats.labels import Labelling

_CELLS = 4096


def genotype_law(means: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P(0) and P(2) for a law with these means and, on average, this variance.

    It lies between Hardy–Weinberg, which is right with no LD, and the law on the two genotypes
    nearest the mean, which is right when the neighbours nearly settle the matter.
    """
    means = means.clip(0, 2)
    # These are P(2) under those two laws. With the mean fixed, the variance is linear in P(2).
    least, most = np.maximum(means - 1, 0), means**2 / 4
    least_variance = (means - means**2 + 2 * least).mean(0)
    variance_range = 2 * (most - least).mean(0)
    share = ((variance - least_variance) / np.maximum(variance_range, 1e-12)).clip(0, 1)
    p_two = least + share * (most - least)
    return 1 - means + p_two, p_two


def label_contrasts(x: np.ndarray, p_zero: np.ndarray, p_two: np.ndarray) -> np.ndarray:
    """The chance that x ranks in the top band of its counterfeits, less that of the bottom band.

    The counterfeits are 0 with chance `p_zero`, and 2 with chance `p_two`. A missing call gives 0.
    A dosage gets the weighted mean of the contrasts of the two counts around it.
    """
    if not np.array_equal(x, nearest_calls(x)):
        floor = np.floor(x)
        below, above = (label_contrasts(whole, p_zero, p_two) for whole in (floor, np.ceil(x)))
        return below + (x - floor) * (above - below)
    # Single precision is ample for finding a cell.
    low, high = p_zero.T.astype(np.float32), 1 - p_two.T.astype(np.float32)
    is_zero, is_one, is_two = (count == x.T for count in range(3))
    below, at_most = low * is_one + high * is_two, low * is_zero + high * is_one + is_two
    first = (below * (_CELLS - 0.001)).astype(np.intp)
    last = np.maximum((at_most * (_CELLS - 0.001)).astype(np.intp), first) + 1
    areas = _areas()
    return ((areas.take(last) - areas.take(first)) / (last - first)).T * (x != MISSING)


@cache
def _areas() -> np.ndarray:
    """Running sums of the contrast over equal cells of the counterfeits' distribution function."""
    edges = np.linspace(0, 1, _CELLS + 1)
    labels = Labelling().expected(edges[:-1], edges[1:])
    return np.r_[0, np.cumsum(labels[:, -1] - labels[:, 0])]
