"""From per-row terms to a statistic, its covariance and a p-value."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats.chi2 import weighted_chi2_sf


@dataclass(frozen=True)
class Moments:
    """A vector that is N(0, covariance) under the null. The statistic U is its squared length."""

    deviation: np.ndarray
    covariance: np.ndarray

    def widened(self, extra: np.ndarray) -> Self:
        return replace(self, covariance=self.covariance + extra)

    def projected(self, matrix: np.ndarray) -> "Moments":
        return Moments(matrix @ self.deviation, matrix @ self.covariance @ matrix.T)

    @property
    def statistic(self) -> float:
        return float(self.deviation @ self.deviation)

    def signal(self) -> np.ndarray:
        """The part of the deviation that a change in X's linear effect moves."""
        return self.deviation

    def eigenvalues(self) -> np.ndarray:
        """Largest first. Negative ones, which small samples can give, are clipped at zero."""
        self.check_finite()
        return np.maximum(np.linalg.eigvalsh(self.covariance)[::-1], 0)

    def pvalue(self) -> float:
        eigenvalues = self.eigenvalues()
        self.check_variance(eigenvalues[0])
        return float(weighted_chi2_sf(self.statistic, eigenvalues))

    def check_finite(self) -> None:
        if not (np.isfinite(self.covariance).all() and np.isfinite(self.deviation).all()):
            raise InputError(
                "The statistic's covariance overflows. The weights or the control variate are too "
                "large; check that the two populations overlap."
            )

    @staticmethod
    def check_variance(largest: float) -> None:
        if largest == 0:
            raise InputError(
                "The statistic's estimated variance is zero, so there is no p-value. Either the "
                "weights are all nearly zero or X does not vary given Z."
            )


def control_coefficient(terms: np.ndarray, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The γ that minimises the variance of terms − γ · controls, and each row's leverage on it.

    γ is one number for a per-label control, and one for each label for a scalar control.
    """
    sizes = np.einsum("ij,ij->i", controls, controls)
    size = float(sizes.sum())
    if size <= 1e-20 * np.sum(terms**2):
        return np.zeros(1), np.zeros(len(terms))
    products = controls[:, 0] @ terms if controls.shape[1] == 1 else np.sum(terms * controls)
    return np.atleast_1d(products / size), np.minimum(sizes / size, 0.99)


def parity_basis(n_labels: int, n_scores: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns that reversing each score's labels keeps or negates, and which negate."""
    signs, vectors = np.linalg.eigh(np.eye(n_labels)[::-1])
    return np.kron(np.eye(n_scores), vectors), np.tile(signs < 0, n_scores)


def positive_part(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T
