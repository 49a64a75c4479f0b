"""The engine and its parts, against literal linear algebra and SciPy."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats

from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.contrasts import ContrastMoments, plan_contrasts
from cspcr_ppl.stats.effects import effects_of
from cspcr_ppl.stats.engine import Correction, TargetDraws, TargetRows, two_sums
from cspcr_ppl.stats.normal_scores import absolute_scores, normal_scores
from cspcr_ppl.stats.nuisance import Centring, OutcomeFit
from cspcr_ppl.stats.projection import Projection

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


def on_rows(fit, centring, trend, weights, null=False):
    target = TargetRows(centring, trend[TARGET], fit.mean[TARGET], 1)
    return two_sums(target, Correction(weights, trend[SOURCE], fit.residuals, fit=fit), null)


def test_a_ridge_is_least_squares_with_a_row_for_each_penalty(rows):
    _, _, design, y, _, weights = rows
    ridge, root = np.array([0, 0.5, 2, 0.1, 0.01]), np.sqrt(weights)
    stacked = np.r_[design[SOURCE] * root[:, None], np.diag(np.sqrt(ridge))]
    expected = np.linalg.lstsq(stacked, np.r_[y * root, np.zeros(5)])[0]
    np.testing.assert_allclose(Projection(design[SOURCE], weights, ridge).slopes(y), expected)


def test_a_projection_with_redundant_columns_equals_least_squares(rows):
    _, _, design, y, _, weights = rows
    design = design[SOURCE]
    fit = Projection(np.c_[design, design[:, 1] - 2 * design[:, 3], np.zeros(N_SOURCE)], weights)
    plain = sm.OLS(y * weights**0.5, design * weights[:, None] ** 0.5).fit()
    np.testing.assert_allclose(fit.residuals(y) * weights**0.5, plain.resid, atol=1e-10)
    np.testing.assert_allclose(fit.leverage, plain.get_influence().hat_matrix_diag)
    assert fit.null_space.shape[1] == 2
    np.testing.assert_allclose(fit.design @ fit.null_space, 0, atol=1e-9)


def test_without_weights_the_sums_are_two_regressions_with_their_hc2_variances(rows):
    z, x, design, y, _, _ = rows
    centring = Centring(z, np.full(N_TARGET, 1 / N_TARGET))
    trend = centring(x[:, None])
    sums = on_rows(OutcomeFit(design, y), centring, trend, np.zeros(N_SOURCE))

    first = sm.OLS(y, design[SOURCE]).fit(cov_type="HC2")
    second = sm.OLS(design[TARGET] @ first.params, design[TARGET, :4]).fit(cov_type="HC2")
    carried = np.linalg.lstsq(design[TARGET, :4], design[TARGET])[0][3]
    variance = carried @ first.cov_params() @ carried + second.bse[3] ** 2
    spread = np.mean(trend[TARGET] ** 2)
    assert sums.total[0] / spread == pytest.approx(second.params[3])
    assert sums.covariance[0, 0] / spread**2 == pytest.approx(variance)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("null", [False, True])
def test_an_error_in_the_outcomes_slopes_cancels(rows, binary, null):
    z, x, design, y, mass, weights = rows
    y, link = ((y > 0) * 1.0, special.expit) if binary else (y, lambda eta: eta)
    centring, fit = Centring(z, mass), OutcomeFit(design, y)
    trend = centring(x[:, None])
    sums = on_rows(fit, centring, trend, weights, null)
    assert fit.logistic == binary

    def total(slopes):
        mean, alpha = link(design @ slopes), sums.parts["correction"].multipliers[:, 0]
        given_z = sm.WLS(mean[TARGET], z[TARGET], mass).fit()
        in_target = sum(mass * trend[TARGET, 0] * given_z.resid)
        return in_target + sum(alpha * (y - mean[SOURCE]))

    assert sums.total[0] == pytest.approx(total(fit.slopes))
    assert total(fit.slopes + 1e-4) == pytest.approx(sums.total[0], abs=1e-7)


def test_influence_values_are_what_leaving_a_row_out_does(rows):
    z, x, design, y, _, _ = rows

    def run(kept):
        in_source, n = kept[kept < N_SOURCE], np.sum(kept >= N_SOURCE)
        centring, fit = Centring(z[kept], np.full(n, 1 / n)), OutcomeFit(design[kept], y[in_source])
        trend = centring(x[kept, None])
        target = TargetRows(centring, trend[fit.target], fit.mean[fit.target], 1)
        correction = Correction(np.zeros(len(in_source)), trend[fit.source], fit.residuals, fit=fit)
        return two_sums(target, correction)

    everyone = np.arange(len(z))
    whole = run(everyone)
    others = [run(np.delete(everyone, row)) for row in everyone]
    moves = np.array([whole.total / whole.spread - o.total / o.spread for o in others])
    values = (
        np.r_[whole.parts["correction"].values(), whole.parts["target"].values()] / whole.spread
    )
    # They differ by a root of each row's leverage, which is below 0.15 here.
    np.testing.assert_allclose(values, moves, rtol=0.08, atol=1e-9)


def test_rows_with_their_own_outcomes_give_the_regressions_slope_and_its_hc2_error(rows):
    z, x, design, y, _, _ = rows
    centring = Centring(z[SOURCE], np.full(N_SOURCE, 1 / N_SOURCE))
    influence = two_sums(TargetRows(centring, centring(x[SOURCE, None]), y, 1), None)
    (effect,), plain = (
        effects_of(influence, ["x"], 1.0),
        sm.OLS(y, design[SOURCE, :4]).fit("pinv", "HC2"),
    )
    assert (effect.estimate, effect.se) == pytest.approx((plain.params[3], plain.bse[3]))


@pytest.mark.parametrize("size", [1, 4])
def test_paired_draws_are_added_to_their_rows_before_they_are_squared(size):
    rng, n = np.random.default_rng(1), 40
    (mass, weights, residuals), (products, contrasts) = (
        rng.random((3, n)),
        rng.normal(size=(2, n, 2)),
    )
    clusters = Clusters.numbered(np.arange(n) // size) if size > 1 else None
    target = TargetDraws(mass, products, clusters=clusters, paired=True)
    influence = two_sums(target, Correction(weights, contrasts, residuals, clusters))
    units = np.zeros((n // size, 2))
    for k in range(n):
        units[k // size] += mass[k] * products[k] + weights[k] * contrasts[k] * residuals[k]
    np.testing.assert_allclose(influence.total, units.sum(axis=0))
    np.testing.assert_allclose(influence.covariance, units.T @ units)


def test_under_the_null_rare_outcomes_cannot_hide_their_variance():
    """No event falls among the 20 rows that carry the contrast, so their own squares are small."""
    contrast, y = 1.0 * (np.arange(1000) < 20), 1.0 * (np.arange(1000) >= 950)
    correction = Correction(np.ones(1000), (contrast - 0.02)[:, None], y - 0.05)
    pooled = 1000 * contrast.var() * y.var()
    assert two_sums(None, correction).covariance[0, 0] < 0.1 * pooled
    assert two_sums(None, correction, null=True).covariance[0, 0] == pytest.approx(0.9 * pooled)


def test_trimming_leaves_the_stated_slack(rows):
    _, _, design, y, _, weights = rows
    alpha = (weights * design[SOURCE, 3])[:, None]
    trimmed = OutcomeFit(design, y).trimmed(alpha, 0.1)
    assert np.linalg.norm(alpha - trimmed) == pytest.approx(0.1 * np.linalg.norm(alpha))
    np.testing.assert_allclose(design[SOURCE].T @ (alpha - trimmed), 0, atol=1e-12)


def test_the_joint_pvalue_is_uniform_for_independent_contrasts_and_safe_for_others():
    plan, rng = plan_contrasts(["x"], ["x"], ["a", "b", "c"]), np.random.default_rng(0)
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
        np.array([2 * size]), np.array([[4.0]]), plan_contrasts(["x"], [], []), np.array([50])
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
