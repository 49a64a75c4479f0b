"""Weighted least squares on a design whose columns may be constant or collinear."""

from functools import cached_property

import numpy as np

_COLLINEAR = 1e-10  # an eigenvalue of the columns' correlations below this counts as zero
_CLIP = 3.0  # robust standard deviations; normal noise loses less than 1% of its variance


class Projection:
    """The regression of any values on `design` (n, k), with one weight for each row.

    Attributes
    ----------
    root : (k, rank) array
        `root @ root.T` is a generalised inverse of the weighted Gram matrix.
    blind : (k, k - rank) array
        Combinations of the columns that are zero in every row.
    """

    def __init__(self, design: np.ndarray, weights: np.ndarray) -> None:
        self.design, self.weights = design, weights
        rooted = design * np.sqrt(weights)[:, None]
        gram = rooted.T @ rooted
        sizes = np.diag(gram)
        scale = 1 / np.sqrt(np.where(sizes > 1e-20 * weights.sum(), sizes, weights.sum()))
        values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
        kept = values > _COLLINEAR
        self.root = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        self.blind = scale[:, None] * vectors[:, ~kept]

    @property
    def rank(self) -> int:
        return int(self.root.shape[1])

    def solve(self, totals: np.ndarray) -> np.ndarray:
        return self.root @ (self.root.T @ totals)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """For values (n,) or (n, responses)."""
        return self.solve(((values.T * self.weights) @ self.design).T)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - self.design @ self.slopes(values)

    @cached_property
    def axes(self) -> np.ndarray:
        """Orthonormal columns (n, rank) that span the design times the root of the weights."""
        axes = self.design @ self.root
        axes *= np.sqrt(self.weights)[:, None]
        return axes

    @cached_property
    def leverage(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.axes, self.axes)

    def robust_slopes(self, values: np.ndarray) -> np.ndarray:
        """Slopes that a few wild values (n,) cannot steer: some steps towards Huber's estimate."""
        fitted = np.full(len(values), np.median(values))
        for _ in range(4):
            limit = clipping_limit(values - fitted)
            slopes = self.slopes(np.clip(values, fitted - limit, fitted + limit))
            fitted = self.design @ slopes
        return slopes


def clipping_limit(residuals: np.ndarray) -> float:
    """About three robust sd. It is read off a high quantile, so a pile at zero cannot set it."""
    sizes = np.abs(residuals)
    place = int(0.9 * len(sizes))
    limit = _CLIP / 1.645 * float(np.partition(sizes, place)[place])
    return limit if limit > 1e-12 * sizes.max() else float(sizes.max())
