"""The cluster sandwich against whole matrices and statsmodels."""

import numpy as np
import pytest
from scipy import linalg

from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.projection import Projection
from cspcr_ppl.stats.variance import Part, sandwich

RNG = np.random.default_rng(0)
NUMBERS = RNG.permutation(np.repeat(np.arange(12), [1, 1, 2, 3, 3, 5, 8, 8, 9, 12, 14, 20]))
DESIGN = np.c_[np.ones(86), RNG.normal(size=(86, 2)), RNG.normal(size=12)[NUMBERS]]
Y = RNG.normal(size=86) + RNG.normal(size=12)[NUMBERS]


def slope_part(weights, numbers):
    fit = Projection(DESIGN, weights)
    multipliers = (DESIGN * weights[:, None]) @ fit.solve(np.eye(4))
    return Part(Y @ multipliers, multipliers, fit.residuals(Y), fit, Clusters.numbered(numbers))


def test_it_is_bell_and_mccaffreys():
    weights = RNG.uniform(0.3, 3, 86)
    rooted, y = DESIGN * np.sqrt(weights)[:, None], Y * np.sqrt(weights)
    bread = np.linalg.inv(rooted.T @ rooted)
    rest = np.eye(86) - rooted @ bread @ rooted.T
    expected = np.zeros((4, 4))
    for cluster in range(12):
        rows = np.flatnonzero(np.equal(NUMBERS, cluster))
        stretch = linalg.fractional_matrix_power(rest[np.ix_(rows, rows)], -0.5).real
        score = bread @ rooted[rows].T @ stretch @ (rest @ y)[rows]
        expected += np.outer(score, score)
    totals = slope_part(weights, NUMBERS).unit_values()
    assert totals.T @ totals == pytest.approx(expected)


def test_clusters_of_one_row_give_hc2():
    api = pytest.importorskip("statsmodels.api")
    totals = slope_part(np.ones(86), np.arange(86)).unit_values()
    assert totals.T @ totals == pytest.approx(api.OLS(Y, DESIGN).fit().cov_HC2)


def test_a_cluster_in_two_parts_is_added_before_it_is_squared():
    part = slope_part(np.ones(86), NUMBERS)
    (_, freedom), (twice, same) = sandwich([part]), sandwich([part, part])
    assert np.diag(twice) == pytest.approx(4 * np.diag(part.unit_values().T @ part.unit_values()))
    assert same == pytest.approx(freedom) and freedom.max() < 12


def test_an_extended_projection_is_the_whole_one():
    weights, more = RNG.uniform(0.3, 3, 86), np.c_[RNG.normal(size=86), DESIGN @ [1, 2, 0, 1]]
    extended = Projection(DESIGN, weights).extended(more)
    whole = Projection(np.c_[DESIGN, more], weights)
    assert extended.rank == whole.rank == 5
    assert extended.leverage == pytest.approx(whole.leverage)
    assert extended.added.residuals(extended.first.residuals(Y)) == pytest.approx(
        whole.residuals(Y)
    )
    assert extended.axes @ extended.axes.T == pytest.approx(whole.axes @ whole.axes.T)
