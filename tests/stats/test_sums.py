"""The two sums and their parts, against literal linear algebra and SciPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats

from cspcr_ppl.stats.contrasts import ContrastMoments, plan_contrasts
from cspcr_ppl.stats.normal_scores import absolute_scores, normal_scores
from cspcr_ppl.stats.projection import Projection
from cspcr_ppl.stats.sums import Centring, OutcomeFit, two_sums

N_SOURCE, N_TARGET = 400, 150
SOURCE, TARGET = slice(N_SOURCE), slice(N_SOURCE, None)


@pytest.fixture
def rows():
    rng, n = np.random.default_rng(0), N_SOURCE + N_TARGET
    z = np.c_[np.ones(n), rng.normal(size=(n, 2))]
    x = rng.normal(z[:, 1])
    v = rng.normal(x * (np.arange(n) >= N_SOURCE))
    y = rng.normal(v + z[:, 2], 1 + np.abs(x))[SOURCE]
    mass, weights = (part / part.sum() for part in (rng.random(N_TARGET), rng.random(N_SOURCE)))
    return z, x, np.c_[z, x, v], y, mass, weights


def test_a_projection_with_redundant_columns_equals_least_squares(rows):
    _, _, design, y, _, weights = rows
    design = design[SOURCE]
    fit = Projection(np.c_[design, design[:, 1] - 2 * design[:, 3], np.zeros(N_SOURCE)], weights)
    plain = sm.OLS(y * weights**0.5, design * weights[:, None] ** 0.5).fit()
    np.testing.assert_allclose(fit.residuals(y) * weights**0.5, plain.resid, atol=1e-10)
    np.testing.assert_allclose(fit.leverage, plain.get_influence().hat_matrix_diag)
    assert fit.blind.shape[1] == 2
    np.testing.assert_allclose(fit.design @ fit.blind, 0, atol=1e-9)


def test_without_weights_the_sums_are_two_regressions_with_their_hc2_variances(rows):
    z, x, design, y, _, _ = rows
    centring = Centring(z, np.full(N_TARGET, 1 / N_TARGET))
    trend = centring(x[:, None])
    sums = two_sums(OutcomeFit(design, y), centring, trend, 1, np.zeros(N_SOURCE))

    first = sm.OLS(y, design[SOURCE]).fit(cov_type="HC2")
    second = sm.OLS(design[TARGET] @ first.params, design[TARGET, :4]).fit(cov_type="HC2")
    carried = np.linalg.lstsq(design[TARGET, :4], design[TARGET])[0][3]
    variance = carried @ first.cov_params() @ carried + second.bse[3] ** 2
    spread = np.mean(trend[TARGET] ** 2)
    assert sums.total[0] / spread == pytest.approx(second.params[3])
    assert sums.covariance[0, 0] / spread**2 == pytest.approx(variance)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("slack", [None, 0.2])
def test_an_error_in_the_outcomes_slopes_cancels(rows, binary, slack):
    z, x, design, y, mass, weights = rows
    y, link = ((y > 0) * 1.0, special.expit) if binary else (y, lambda eta: eta)
    centring, fit = Centring(z, mass), OutcomeFit(design, y)
    trend = centring(x[:, None])
    sums = two_sums(fit, centring, trend, 1, weights, slack)
    assert fit.logistic == binary

    def total(slopes):
        mean, alpha = link(design @ slopes), sums.source.multipliers[:, 0]
        given_z = sm.WLS(mean[TARGET], z[TARGET], mass).fit()
        in_target = sum(mass * trend[TARGET, 0] * given_z.resid)
        return in_target + sum(alpha * (y - mean[SOURCE]))

    assert sums.total[0] == pytest.approx(total(fit.slopes))
    assert total(fit.slopes + 1e-4) == pytest.approx(sums.total[0], abs=1e-7)


def test_trimming_leaves_the_stated_slack(rows):
    _, _, design, y, _, weights = rows
    alpha = (weights * design[SOURCE, 3])[:, None]
    trimmed = OutcomeFit(design, y).trimmed(alpha, 0.1)
    assert np.linalg.norm(alpha - trimmed) == pytest.approx(0.1 * np.linalg.norm(alpha))
    np.testing.assert_allclose(design[SOURCE].T @ (alpha - trimmed), 0, atol=1e-12)


def test_the_joint_pvalue_is_uniform_for_independent_contrasts_and_safe_for_others():
    plan, rng = plan_contrasts(["x"], True, ["a", "b", "c"]), np.random.default_rng(0)
    assert [contrast.share for contrast in plan] == pytest.approx([0.8, 0.1, *[0.1 / 3] * 3])

    def pvalues(deviations):
        return np.array(
            [ContrastMoments(d, np.eye(5), plan, np.full(5, 8)).pvalue() for d in deviations]
        )

    draws = rng.standard_t(8, (3000, 5))
    assert stats.kstest(pvalues(draws), "uniform").pvalue > 0.001
    assert np.mean(pvalues(np.tile(draws[:, :1], 5)) < 0.2) < 0.2


@pytest.mark.parametrize("size", [0.1, 2.5, 9.0, 30.0])
def test_one_contrast_gives_students_pvalue_and_a_statistic_that_matches_it(size):
    moments = ContrastMoments(
        np.array([2 * size]), np.array([[4.0]]), plan_contrasts(["x"], False, []), np.array([50])
    )
    assert moments.pvalue() == pytest.approx(2 * stats.t.sf(size, 50), rel=1e-9, abs=0)
    assert stats.chi2.sf(moments.statistic, 1) == pytest.approx(moments.pvalue(), rel=1e-8, abs=0)


@pytest.mark.parametrize("ends", [(0, 0.3), (0.2, 0.9), (0.6, 1), (0, 1), (0.7, 0.7 + 1e-9)])
def test_scores_over_an_interval(ends):
    low, high = map(np.array, ends)
    for found, shape in ((normal_scores, float), (absolute_scores, abs)):
        area = integrate.quad(lambda p, shape=shape: shape(special.ndtri(p)), *ends, epsabs=1e-12)[
            0
        ]
        assert found(low, high) == pytest.approx(area / (high - low), abs=1e-6)
