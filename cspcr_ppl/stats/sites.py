"""The spread between sites, from the errors made in predicting each one from the others."""

from dataclasses import dataclass

import numpy as np
from scipy import special

_HALVINGS = 50


@dataclass(frozen=True)
class Spread:
    """`between` is τ², `added` what it adds for one more site, and `pvalue` tests τ = 0."""

    between: float
    added: float
    pvalue: float


def chance_variances(variances: np.ndarray) -> np.ndarray:
    """Of each site's error: its own estimate's variance, and that of the others' together."""
    precisions = 1 / variances
    return np.asarray(variances + 1 / (precisions.sum() - precisions))


def spread_between(errors: np.ndarray, variances: np.ndarray) -> Spread:
    """The τ² at which the errors are as large as expected, as in Paule and Mandel's estimate.

    A prediction leans on the other sites by their precision, so it carries some of their τ² too.
    """
    shares = 1 / variances / np.sum(1 / variances)
    chance, carried = (
        chance_variances(variances),
        1 + (shares @ shares - shares**2) / (1 - shares) ** 2,
    )

    def size(between: float) -> float:
        return float(np.mean(errors**2 / (chance + carried * between)))

    low, high = 0.0, float(np.max(errors**2)) * (size(0.0) > 1)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if size(middle) > 1 else (low, middle)
    pvalue = special.chdtrc(len(errors) - 1, size(0.0) * (len(errors) - 1))
    return Spread(high, high * float(1 + shares @ shares), float(pvalue))
