import numpy as np
import pytest
from scipy import integrate, stats

from cspcr_ppl.stats.labels import Labelling


@pytest.mark.parametrize("labelling", [Labelling(3, 20), Labelling(2, 1), Labelling(5, 4)])
@pytest.mark.parametrize(("lo", "hi"), [(0, 1), (0, 0.3), (0.31, 0.36), (0.4, 0.4), (1, 1)])
def test_expected_labels_match_quadrature(labelling, lo, hi):
    m = labelling.n_counterfeits

    def bands(t):
        pmf = stats.binom.pmf(np.arange(m + 1), m, lo + t * (hi - lo))
        return pmf.reshape(labelling.n_labels, -1).sum(axis=1) - 1 / labelling.n_labels

    expected = integrate.quad_vec(bands, 0, 1)[0]
    bounds = np.array([lo], float), np.array([hi], float)
    np.testing.assert_allclose(labelling.expected(*bounds)[0], expected, atol=1e-10)
    np.testing.assert_allclose(labelling.tabulated(*bounds)[0], expected, atol=3e-4)


def test_shared_ties_are_the_mean_of_random_tie_breaking():
    labelling = Labelling(3, 4)
    below, tied = np.full(40_000, 3), np.full(40_000, 6)  # ranks 3..9: one, four and two a band
    drawn = labelling.drawn(below, tied, np.random.default_rng(0))
    shares = np.array([1, 4, 2]) / 7
    np.testing.assert_allclose(labelling.shared(below, tied)[0] + 1 / 3, shares)
    np.testing.assert_allclose(np.bincount(drawn) / len(drawn), shares, atol=0.01)
