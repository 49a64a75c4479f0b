"""The paper's two algorithms and its baselines, from hard labels onwards."""

import numpy as np

from cspcr_ppl.stats.moments import Moments


def weighted_counts(labels: np.ndarray, weights: np.ndarray, n_labels: int) -> Moments:
    """Algorithm 1."""
    n = len(labels)
    totals = np.bincount(labels, weights, n_labels)
    squares = np.bincount(labels, weights**2, n_labels)
    covariance = np.diag(n_labels / n * squares) - 1 / n_labels
    return Moments(np.sqrt(n_labels / n) * (totals - n / n_labels), covariance)


def control_slopes(indicators: np.ndarray, weights: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Algorithm 2's slope of each label's indicator on its control, which is (n, 1) or (n, L)."""
    centred = controls - weights @ controls / weights.sum()
    spread = weights @ centred**2
    varies = spread > 1e-20 * (weights @ controls**2)
    return weights @ (centred * indicators) / np.where(varies, spread, np.inf)


def controlled_counts(
    own: np.ndarray, slopes: np.ndarray, expected: np.ndarray, expected_covariance: np.ndarray
) -> tuple[Moments, np.ndarray]:
    """Algorithm 2 and each row's term in it, from `own` = w · (indicators − slopes · controls).

    `expected` is the controls' target mean, overall or given each row's Z. `expected_covariance` is
    the sampling covariance of an overall mean.
    """
    n, n_labels = own.shape
    rows = np.sqrt(n_labels / n) * (own + slopes * expected - 1 / n_labels)
    extra = n_labels * n * np.outer(slopes, slopes) * expected_covariance
    return Moments(rows.sum(axis=0), rows.T @ rows + extra), rows


def pearson_counts(labels: np.ndarray, n_labels: int) -> Moments:
    """The PCR test: χ² with L − 1 degrees of freedom."""
    deviation = weighted_counts(labels, np.ones(len(labels)), n_labels).deviation
    return Moments(deviation, np.eye(n_labels) - 1 / n_labels)


def resample(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Keep each row with probability min(1, w / the 98th percentile of w)."""
    return rng.random(len(weights)) * np.quantile(weights, 0.98) < weights
