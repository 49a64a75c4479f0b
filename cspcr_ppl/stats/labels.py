"""Labels: which of L equal bands a score's rank among its counterfeits falls in."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

_GRID = 2**14
_NARROW = 1e-7  # below this width an interval is a point, and a difference would cancel


@dataclass(frozen=True)
class Labelling:
    """`n_labels` (L) bands of `label_size` (K) ranks each."""

    n_labels: int = 3
    label_size: int = 20

    @property
    def n_counterfeits(self) -> int:
        """M = KL − 1."""
        return self.n_labels * self.label_size - 1

    def drawn(self, below: np.ndarray, tied: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Hard labels in 0..L−1 from counts of counterfeits, with ties broken at random."""
        return (below + rng.integers(tied + 1) if tied.any() else below) // self.label_size

    def shared(self, below: np.ndarray, tied: np.ndarray) -> np.ndarray:
        """Centred label probabilities (..., L) from counts, with ties shared evenly."""
        edges = self.label_size * np.arange(1, self.n_labels)
        return self._centre(np.clip((edges - below[..., None]) / (tied[..., None] + 1), 0, 1))

    def expected(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """Centred label probabilities (..., L), with nothing drawn.

        `lo` and `hi` are the chances that a counterfeit's score is below, and at most, the row's.
        The number of counterfeits beaten is Binomial(M, p), with p uniform on [lo, hi].
        """
        lo, hi = np.clip(lo, 0, 1), np.clip(hi, 0, 1)
        m, edges = self.n_counterfeits, self.label_size * np.arange(1, self.n_labels)
        wide = hi - lo > _NARROW
        cumulative = np.empty((*lo.shape, len(edges)))
        cumulative[~wide] = special.bdtr(edges - 1, m, ((lo + hi) / 2)[~wide][:, None])
        lo, hi = lo[wide][:, None], hi[wide][:, None]
        cumulative[wide] = (_area(hi, edges, m) - _area(lo, edges, m)) / (hi - lo)
        return self._centre(cumulative)

    def tabulated(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """`expected` read from a table: far faster, and good to about 1e-4.

        That is enough for a control variate, which may be any function of the row.
        """
        points, areas = _tables(self)
        first = (np.clip(lo, 0, 1) * _GRID + 0.5).astype(np.intp)
        if hi is lo:
            return points.take(first, axis=0)
        last = (np.clip(hi, 0, 1) * _GRID + 0.5).astype(np.intp)
        width = (last - first)[..., None]
        means = (areas.take(last, axis=0) - areas.take(first, axis=0)) / np.maximum(width, 1)
        return np.where(width > 0, means, points.take(first, axis=0))

    def _centre(self, cumulative: np.ndarray) -> np.ndarray:
        return np.diff(cumulative, axis=-1, prepend=0.0, append=1.0) - 1 / self.n_labels


def _area(p: np.ndarray, k: np.ndarray, m: int) -> np.ndarray:
    """∫₀ᵖ P(Binomial(m, t) < k) dt, which is E[min(Binomial(m + 1, p), k)] / (m + 1)."""
    return p * special.bdtr(k - 1, m, p) + k * special.bdtrc(k, m + 1, p) / (m + 1)


@cache
def _tables(labelling: Labelling) -> tuple[np.ndarray, np.ndarray]:
    grid = np.linspace(0, 1, _GRID + 1)
    points = labelling.expected(grid, grid)
    return points, np.cumsum(points, axis=0) - (points + points[0]) / 2


def rank_bounds(
    score: np.ndarray, others: np.ndarray, probabilities: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """P(T̃ < T) and P(T̃ ≤ T), where T̃ takes the values along the first axis of `others`."""
    return ((others < score) * probabilities).sum(0), ((others <= score) * probabilities).sum(0)
