"""Rows that come in clusters: their totals, and what a regression hides of their noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.projection import Extended, Projection


@dataclass(frozen=True, eq=False)
class Clusters:
    """Each row's number among `count` clusters. Two tables share one numbering."""

    numbers: np.ndarray
    count: int

    @classmethod
    def numbered(cls, numbers: np.ndarray | None) -> "Clusters | None":
        return None if numbers is None else cls(numbers, int(numbers.max()) + 1)

    def __getitem__(self, rows: slice | np.ndarray) -> "Clusters":
        return Clusters(self.numbers[rows], self.count)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.numbers, minlength=self.count)

    @cached_property
    def present(self) -> int:
        """How many clusters have rows here."""
        return int(np.count_nonzero(self.sizes))

    @cached_property
    def _adder(self) -> sparse.csr_array:
        n = len(self.numbers)
        return sparse.csr_array((np.ones(n), (self.numbers, np.arange(n))), shape=(self.count, n))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sums (count,) or (count, K) of values (n,) or (n, K)."""
        totals: np.ndarray = self._adder @ values
        return totals

    def effective_count(self, weights: np.ndarray | None = None) -> float:
        """How many clusters of one size would weigh as evenly."""
        sizes = self.sizes if weights is None else self.totals(weights)
        return float(sizes.sum() ** 2 / (sizes @ sizes))

    def correlation(self, values: np.ndarray) -> np.ndarray:
        """For each column (n, K) of mean zero, that of a row with another in its cluster."""
        shared = self.sizes > 1
        squares = self.totals(values**2)[shared]
        products = (self.totals(values)[shared] ** 2 - squares) / (self.sizes[shared, None] - 1)
        return np.clip(products.sum(axis=0) / np.maximum(squares.sum(axis=0), 1e-300), 0, 1)

    def between_share(self, values: np.ndarray) -> np.ndarray:
        """The share of each column's squares (n, K) that its clusters' means account for."""
        between = (1 / np.maximum(self.sizes, 1)) @ self.totals(values) ** 2
        return between / np.maximum((values**2).sum(axis=0), 1e-300)

    def are_coarse(self, columns: np.ndarray) -> np.ndarray:
        """Which columns (n, K) vary more between the clusters than within them."""
        return self.correlation(columns - columns.mean(axis=0)) > tuning.COARSE_CORRELATION

    def by_size(self) -> Iterator[np.ndarray]:
        """For each size, the rows (clusters, size) of all the clusters that have it."""
        order, starts = np.argsort(self.numbers, kind="stable"), np.cumsum(self.sizes) - self.sizes
        for size in np.unique(self.sizes[self.sizes > 0]):
            yield order[starts[self.sizes == size, None] + np.arange(size)]

    def restored(self, residuals: np.ndarray, axes: np.ndarray, root: np.ndarray) -> np.ndarray:
        """Each cluster's residuals times (I − H)^(−1/2), with H its block of the hat matrix.

        This is Bell and McCaffrey's correction (CR2). For clusters of one row it is HC2. `axes`
        are the fit's, and `root` is that of its weights.
        """
        rooted = residuals * root
        for rows in self.by_size():
            directions, singular, _ = np.linalg.svd(axes[rows], full_matrices=False)
            gains = 1 / np.sqrt(1 - np.minimum(singular**2, tuning.MOST_LEVERAGE)) - 1
            along = np.einsum("cnk,cn->ck", directions, rooted[rows])
            rooted[rows] += np.einsum("cnk,ck->cn", directions, gains * along)
        return np.divide(rooted, root, out=residuals.copy(), where=root > 0)

    def spare_share(self, fit: Projection | Extended) -> float:
        """The share of the clusters' degrees of freedom that the regression leaves them."""
        overlaps = self.totals(fit.axes * np.sqrt(fit.weights)[:, None]) ** 2
        used = overlaps.sum(axis=1) @ (1 / np.maximum(self.totals(fit.weights), 1e-300))
        return float(max(self.present - used, 1) / self.present)


@dataclass(frozen=True)
class Sample:
    """How one table's rows count: in `clusters`, and by survey `weights` whose mean is 1."""

    clusters: Clusters | None = None
    weights: np.ndarray | None = None

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Values (n,) or (n, K), times the survey weights."""
        return values if self.weights is None else (values.T * self.weights).T

    def unweighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else (values.T / self.weights).T


INDEPENDENT = Sample()
