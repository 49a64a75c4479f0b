"""The vectorised algorithms against the printed ones, row by row."""

import numpy as np
import pytest
from scipy import stats

from cspcr_ppl.stats import published

N, L = 200, 4
RNG = np.random.default_rng(0)
LABELS, WEIGHTS = RNG.integers(L, size=N), RNG.lognormal(-0.1, 0.5, N)


def literal_algorithm_1(labels, weights, n_labels):
    n, totals, squares = len(labels), [0.0] * n_labels, [0.0] * n_labels
    for label, weight in zip(labels, weights, strict=True):
        totals[label] += weight
        squares[label] += weight**2
    omega = n_labels / n * np.diag(squares) - np.ones((n_labels, n_labels)) / n_labels
    return n_labels / n * sum((total - n / n_labels) ** 2 for total in totals), omega


def test_algorithm_1():
    statistic, omega = literal_algorithm_1(LABELS, WEIGHTS, L)
    found = published.weighted_counts(LABELS, WEIGHTS, L)
    assert found.statistic == pytest.approx(statistic, rel=1e-12)
    np.testing.assert_allclose(found.covariance, omega, atol=1e-12)


@pytest.mark.parametrize("width", [1, L])
def test_algorithm_2(width):
    controls = (LABELS[:, None] == np.arange(width)) + np.random.default_rng(1).random((N, width))
    expected, noise = np.full(width, 0.7), 1e-4 * np.eye(width)
    matrix, gammas = np.empty((L, N)), []
    for label in range(L):
        a, mean = controls[:, label % width], expected[label % width]
        gammas.append(gamma := np.polyfit(a, label == LABELS, 1, w=np.sqrt(WEIGHTS))[0])
        for j in range(N):
            matrix[label, j] = WEIGHTS[j] * ((LABELS[j] == label) - gamma * a[j]) + gamma * mean
    omega = L / N * (matrix - 1 / L) @ (matrix - 1 / L).T + L * N * np.outer(gammas, gammas) * noise
    slopes = published.control_slopes(np.eye(L)[LABELS], WEIGHTS, controls)
    own = WEIGHTS[:, None] * (np.eye(L)[LABELS] - slopes * controls)
    found, _ = published.controlled_counts(own, slopes, expected, noise)
    assert found.statistic == pytest.approx(L / N * ((matrix.sum(axis=1) - N / L) ** 2).sum())
    np.testing.assert_allclose(found.covariance, omega, atol=1e-10)


def test_pcr_is_pearsons_test():
    expected = stats.chisquare(np.bincount(LABELS)).pvalue
    assert published.pearson_counts(LABELS, L).pvalue() == pytest.approx(expected)


def test_a_negative_eigenvalue_is_clipped():
    found = published.weighted_counts(LABELS, np.full(N, 0.9), L)
    assert np.linalg.eigvalsh(found.covariance).min() < 0 == found.eigenvalues().min()
