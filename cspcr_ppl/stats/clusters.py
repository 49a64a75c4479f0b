"""Rows that come in clusters: their totals, and what a regression hides of their noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cspcr_ppl.stats.projection import Projection

MOST_LEVERAGE = 0.95
_COARSE = 0.5  # the correlation within clusters above which a column mostly describes the cluster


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

    def are_coarse(self, columns: np.ndarray) -> np.ndarray:
        """Which columns (n, K) vary more between the clusters than within them."""
        return self.correlation(columns - columns.mean(axis=0)) > _COARSE

    def by_size(self) -> Iterator[np.ndarray]:
        """For each size, the rows (clusters, size) of all the clusters that have it."""
        order, starts = np.argsort(self.numbers, kind="stable"), np.cumsum(self.sizes) - self.sizes
        for size in np.unique(self.sizes[self.sizes > 0]):
            yield order[starts[self.sizes == size, None] + np.arange(size)]


@dataclass(frozen=True, eq=False)
class ClusteredFit:
    """A regression on clustered rows, and what it hides of each cluster's noise."""

    fit: Projection
    clusters: Clusters

    @cached_property
    def _root(self) -> np.ndarray:
        return np.sqrt(self.fit.weights)[:, None]

    @cached_property
    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """By size: the clusters' rows, and the eigenvectors and gains of their hat matrices."""
        blocks = []
        for rows in self.clusters.by_size():
            directions, singular, _ = np.linalg.svd(self.fit.axes[rows], full_matrices=False)
            gains = 1 / np.sqrt(1 - np.minimum(singular**2, MOST_LEVERAGE)) - 1
            blocks.append((rows, directions, gains[..., None]))
        return blocks

    def _stretched(self, rooted: np.ndarray) -> np.ndarray:
        """Each cluster's values (n, K) times (I − H)^(−1/2), with H its block of the hat matrix."""
        result = rooted.copy()
        for rows, directions, gains in self._blocks:
            result[rows] += directions @ (gains * (directions.swapaxes(1, 2) @ rooted[rows]))
        return result

    def _unrooted(self, values: np.ndarray) -> np.ndarray:
        return np.divide(values, self._root, out=np.zeros(values.shape), where=self._root > 0)

    def restored(self, residuals: np.ndarray) -> np.ndarray:
        """Bell and McCaffrey's correction (CR2). For clusters of one row it is HC2."""
        return self._unrooted(self._stretched(self._root * residuals[:, None]))[:, 0]

    @cached_property
    def _shifts(self) -> np.ndarray:
        """How a shift of 1 in each cluster moves the fit along its axes: (clusters, rank)."""
        return self.clusters.totals(self.fit.axes * self._root)

    def seen_shifts(self, multipliers: np.ndarray) -> np.ndarray:
        """The variance (K,) that CR2 would find if the noise were one unit shift for each cluster.

        The true one is the sum of the multipliers' squared totals. Large clusters pull the fit
        towards their own shifts, so CR2 finds less.
        """
        shifts, stretched = self._shifts, self._stretched(self._unrooted(multipliers))
        gram, seen = shifts.T @ shifts, []
        for column, own in zip(
            stretched.T, self.clusters.totals(stretched * self._root).T, strict=True
        ):
            pulls = self.clusters.totals(self.fit.axes * column[:, None])
            cross = own @ (pulls * shifts).sum(axis=1)
            seen.append(own @ own - 2 * cross + np.sum((pulls @ gram) * pulls))
        return np.maximum(seen, 0)

    def spare_share(self) -> float:
        """The share of the clusters' degrees of freedom that the regression leaves them."""
        sizes = np.maximum(self.clusters.totals(self.fit.weights), 1e-300)
        used = (self._shifts**2).sum(axis=1) @ (1 / sizes)
        return float(max(self.clusters.present - used, 1) / self.clusters.present)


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
