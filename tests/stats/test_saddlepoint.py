import numpy as np
import pytest
from scipy import special, stats

from cspcr_ppl.stats.saddlepoint import BinaryNoise, ResidualNoise, normal_equivalent


def two_sided(z):
    return 2 * special.ndtr(-z)


@pytest.mark.parametrize("z", [3.0, 5.45, 8.0])
def test_a_rare_allele_and_a_rare_disease_against_the_exact_tail(z):
    carriers, others, risk = 100, 9900, 0.02
    weights = np.r_[np.full(carriers, 0.99), np.full(others, -0.01)]
    scale = np.sqrt(risk * (1 - risk) * (weights**2).sum())
    first, second = np.arange(carriers + 1)[:, None], np.arange(others + 1)
    chances = stats.binom.pmf(first, carriers, risk) * stats.binom.pmf(second, others, risk)
    sizes = np.abs(0.99 * first - 0.01 * second) / scale
    # The law is lumpy, so the tail is bracketed half a case to each side.
    low, high = (chances[sizes >= z + step / scale].sum() for step in (0.5, -0.5))
    noise = BinaryNoise(np.full(len(weights), special.logit(risk)))
    assert two_sided(z) < low < two_sided(normal_equivalent(z, [(weights / scale, noise)])) < high


@pytest.mark.parametrize("z", [3.0, 5.45])
def test_skewed_residuals_against_the_gamma_tail(z):
    noise = ResidualNoise(stats.expon.ppf((np.arange(20_000) + 0.5) / 20_000))
    half = np.full(15, 30**-0.5)
    exact = stats.gamma.sf(30 + z * 30**0.5, 30) + stats.gamma.cdf(30 - z * 30**0.5, 30)
    found = normal_equivalent(z, [(half, noise), (half, noise)])
    assert two_sided(found) == pytest.approx(exact, rel=0.25)


def test_the_tail_is_never_lighter_than_the_normal_and_is_monotone():
    rng = np.random.default_rng(0)
    coin = [(np.full(16, 0.5), BinaryNoise(np.zeros(16)))]
    assert [normal_equivalent(z, coin) for z in (3.9, 4.0, 50.0)] == [3.9, 4.0, 50.0]
    weights = rng.standard_t(2, 500)
    terms = [(weights / np.linalg.norm(weights), ResidualNoise(rng.lognormal(size=500)))]
    assert (np.diff([normal_equivalent(z, terms) for z in np.geomspace(2, 200, 40)]) > 0).all()
