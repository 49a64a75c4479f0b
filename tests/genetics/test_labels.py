import numpy as np

from cspcr_ppl.genetics.labels import genotype_law, label_contrasts
from cspcr_ppl.stats.labels import Labelling, rank_bounds


def test_contrasts_are_the_general_expected_labels_and_have_mean_zero():
    laws = np.random.default_rng(0).dirichlet([0.3] * 3, 500).T
    found = [label_contrasts(np.full(500, x), laws[0], laws[2]) for x in (0, 1, 2, -1)]
    for x in range(3):
        labels = Labelling().expected(*rank_bounds(x, np.arange(3)[:, None], laws))
        np.testing.assert_allclose(found[x], labels[:, 2] - labels[:, 0], atol=2e-3)
    np.testing.assert_allclose((laws * found[:3]).sum(0), 0, atol=1e-3)
    assert not found[3].any()


def test_the_law_has_the_given_means_and_variance():
    means = np.random.default_rng(0).uniform(0, 2, (1000, 1))
    none, two = genotype_law(means, np.array([0.25]))
    one = 1 - none - two
    assert min(none.min(), one.min(), two.min()) > -1e-12
    np.testing.assert_allclose(one + 2 * two, means)
    np.testing.assert_allclose((one + 4 * two - means**2).mean(), 0.25)
    np.testing.assert_allclose(
        genotype_law(np.array([[0.6]]), np.array([0.42])), [[[0.49]], [[0.09]]]
    )
