"""Take the learner's own error out of the two sums, where the weights leave its terms unbalanced.

An error b in the slopes of the terms φ moves T by d·b, where d is the sum of ξφ over the target
less its weighted sum over the source. Good weights make d negligible. Where they carry little of
the target, T is the learner's extrapolation, and d·b is most of its error. So each row's residual
gets a further weight g, the shortest with Σ g φ = d. That cancels d·b, and the noise that takes its
place is one that the sandwich sees.
"""

import numpy as np

from cspcr_ppl.learners.crossfit import CrossFit
from cspcr_ppl.learners.quadratic import clip_residuals
from cspcr_ppl.runtime.arrays import spread_rows, standardise
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.projection import Projection

_MOST_ROWS = 25_000  # for the regression of X and V on Z


class Balancing:
    """For `fits` of y on z (n, p) and on `points` (n, q), which are the columns of X and V.

    The terms are those columns, and the products with them that the default learner chose. Each
    loses the part that Z predicts, since a learner may use it in place of a shape of Z.
    """

    def __init__(
        self, fits: list[CrossFit], z: np.ndarray, points: np.ndarray, residuals: np.ndarray
    ) -> None:
        self._pairs = sorted({p for fit in fits for p in fit.pairs if p[0] < points.shape[1]})
        some = spread_rows(len(z), _MOST_ROWS)
        self._z_mean, self._mean = z[some].mean(axis=0), points[some].mean(axis=0)
        self._slopes = _slopes_on(z[some], points[some] - self._mean)
        self._terms = self.terms(z, points)
        self._terms -= self._terms.mean(axis=0)
        self._residuals = clip_residuals(residuals) if fits[0].clips else residuals

    def terms(self, z: np.ndarray, points: np.ndarray) -> np.ndarray:
        """φ (..., n, terms) at points (..., n, q)."""
        q, points = points.shape[-1], points - self._mean
        usual = z @ self._slopes - self._z_mean @ self._slopes

        def product(t: np.ndarray, i: int, j: int) -> np.ndarray:
            return t[..., i] * (t[..., j] if j < q else z[:, j - q] - self._z_mean[j - q])

        products = [product(points, *pair) - product(usual, *pair) for pair in self._pairs]
        return np.concatenate([points - usual, *(part[..., None] for part in products)], axis=-1)

    def summands(self, in_target: np.ndarray, alpha: np.ndarray) -> np.ndarray:
        """g (y − μ) (n, K), from the first sum of φξ (terms, K) and the second's α (n, K)."""
        imbalance = in_target - self._terms.T @ alpha
        return self._terms @ Projection(self._terms).solve(imbalance) * self._residuals[:, None]


def _slopes_on(z: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """A ridge keeps a wide Z from explaining everything."""
    if not z.shape[1]:
        return np.empty((0, centred.shape[1]))
    standard, _, inverse_sd = standardise(z)
    wide = z.shape[1] * tuning.ROWS_A_LINE > len(z)
    on_z = Projection(standard, ridge=float(z.shape[1]) if wide else None)
    return inverse_sd[:, None] * on_z.slopes(centred)
