"""Weighted, penalised least squares on a design whose columns may be constant or collinear."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from cspcr_ppl.runtime.arrays import Matrix, blocks, combine, totals, weighted_gram
from cspcr_ppl.stats import tuning

_COLLINEAR = 1e-10  # a column is redundant if the others leave less than this of its square
_NORMAL_SIZE = 1.645  # Nine tenths of a standard normal's values are smaller than this.


class Projection:
    """The regression of any values on `design` (n, k), with one weight for each row.

    A `ridge`, for all columns or for each, adds Σ ridge · slope² to the weighted sum of squares.

    Attributes
    ----------
    root : (k, rank) array
        `root @ root.T` is a generalised inverse of the weighted Gram matrix.
    null_space : (k, k - rank) array
        Combinations of the columns that are zero in every row.
    """

    def __init__(
        self,
        design: Matrix,
        weights: np.ndarray | None = None,
        ridge: np.ndarray | float | None = None,
    ) -> None:
        gram = weighted_gram(design, weights)
        if ridge is not None:
            gram.flat[:: len(gram) + 1] += ridge
        weights = np.ones(len(design)) if weights is None else weights
        self.design, self.weights = design, weights
        sizes, total = gram.diagonal(), weights.sum()
        scale = 1 / np.sqrt(np.where(sizes > 1e-20 * total, sizes, total))
        # Cholesky's factorisation with pivoting stops at the columns that the others determine.
        upper, order, rank, _ = lapack.dpstrf(gram * scale * scale[:, None], tol=_COLLINEAR)
        kept, rest = order[:rank] - 1, order[rank:] - 1
        inverse = lapack.dtrtri(upper[:rank, :rank] * _upper(rank))[0] if rank else np.empty((0, 0))
        self.root, self.null_space = np.zeros((len(gram), rank)), np.zeros((len(gram), len(rest)))
        self.root[kept] = scale[kept, None] * inverse
        if len(rest):
            self.null_space[kept] = -self.root[kept] @ upper[:rank, rank:]
            self.null_space[rest, np.arange(len(rest))] = scale[rest]

    @property
    def rank(self) -> int:
        return int(self.root.shape[1])

    def solve(self, sums: np.ndarray) -> np.ndarray:
        return self.root @ (self.root.T @ sums)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """For values (n,) or (n, responses)."""
        return self.solve(totals(values, self.design, self.weights).T)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        fitted = combine(self.design, self.slopes(values))
        return np.subtract(values, fitted, out=fitted)

    @cached_property
    def axes(self) -> np.ndarray:
        """Orthonormal columns (n, rank) that span the design times the root of the weights."""
        axes = combine(self.design, self.root)
        axes *= np.sqrt(self.weights)[:, None]
        return axes

    @cached_property
    def leverage(self) -> np.ndarray:
        squares = np.empty(len(self.design))
        for rows, block in blocks(self.design):
            axes = combine(block, self.root)
            np.einsum("ij,ij->i", axes, axes, out=squares[rows])
        return np.multiply(squares, self.weights, out=squares)

    def extended(self, columns: np.ndarray) -> "Extended":
        """With more columns (n, j). Only what this design leaves of them needs factorising."""
        rest = self.residuals(columns)
        rest *= self.weights @ rest**2 > _COLLINEAR * (self.weights @ columns**2)
        return Extended(self, Projection(rest, self.weights))

    def robust_slopes(self, values: np.ndarray) -> np.ndarray:
        """Slopes that a few wild values (n,) cannot steer: some steps towards Huber's estimate."""
        fitted = np.full(len(values), np.median(values))
        for _ in range(4):
            limit = clipping_limit(values - fitted)
            slopes = self.slopes(np.clip(values, fitted - limit, fitted + limit))
            fitted = combine(self.design, slopes)
        return slopes


@dataclass(frozen=True)
class Extended:
    """The regression on two designs that are orthogonal under the same weights."""

    first: Projection
    added: Projection

    @property
    def weights(self) -> np.ndarray:
        return self.first.weights

    @property
    def rank(self) -> int:
        return self.first.rank + self.added.rank

    @cached_property
    def axes(self) -> np.ndarray:
        return np.hstack([self.first.axes, self.added.axes])

    @property
    def leverage(self) -> np.ndarray:
        return self.first.leverage + self.added.leverage


@lru_cache(maxsize=64)
def _upper(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool).T


def clipping_limit(residuals: np.ndarray) -> float:
    """About three robust sd. It is read off a high quantile, so a pile at zero cannot set it."""
    sizes = np.abs(residuals)
    place = int(0.9 * len(sizes))
    limit = tuning.CLIP_SD / _NORMAL_SIZE * float(np.partition(sizes, place)[place])
    return limit if limit > 1e-12 * sizes.max() else float(sizes.max())
