"""Where the library replaces NumPyro's formula for a density, the two agree."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

from cspcr_ppl.models.programs.sites import IMPOSSIBLE, log_density

COUNTS = np.array([0.0, 1, 2, 7, 40])


class Shifted(dist.NegativeBinomial2):
    """One more than a negative binomial."""

    support = dist.constraints.positive_integer

    def log_prob(self, value):
        return super().log_prob(value - 1)


def test_a_subclass_is_scored_by_its_own_density():
    found = log_density(Shifted(2.0, 3.0, validate_args=False), jnp.array(COUNTS + 1))
    np.testing.assert_allclose(found, stats.nbinom.logpmf(COUNTS, 3, 3 / 5), rtol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.GammaPoisson(30.0, 1.5),
        lambda: dist.NegativeBinomial2(20.0, 30.0),
        lambda: dist.NegativeBinomialProbs(30.0, 0.4),
        lambda: dist.NegativeBinomialLogits(30.0, special.logit(0.4)),
    ],
)
def test_each_form_of_the_negative_binomial_has_all_its_digits(make):
    expected = stats.nbinom.logpmf(COUNTS, 30, 0.6)
    np.testing.assert_allclose(log_density(make(), jnp.array(COUNTS)), expected, rtol=1e-11)


def test_a_mean_of_zero_gives_only_zeros():
    law = dist.NegativeBinomial2(jnp.array(0.0), 3.0, validate_args=False)
    found = np.asarray(log_density(law, jnp.array(COUNTS)))
    assert found[0] == pytest.approx(0, abs=1e-12) and (found[1:] == IMPOSSIBLE).all()


EDGES = {
    "no successes": lambda: dist.NegativeBinomialProbs(3.0, jnp.array(0.0)),
    "nearly Poisson": lambda: dist.NegativeBinomial2(5.0, 1e13),
    "nearly all zeros": lambda: dist.NegativeBinomial2(5.0, 1e-12),
    "a tiny mean": lambda: dist.NegativeBinomial2(1e-200, 3.0),
    "a huge mean": lambda: dist.NegativeBinomial2(1e15, 0.5),
    "nearly binomial": lambda: dist.BetaBinomial(1e12, 3e12, 40),
    "at both ends": lambda: dist.BetaBinomial(1e-9, 1e-9, 40),
    "no trials": lambda: dist.BetaBinomial(2.0, 3.0, 0),
}
LIMITS = {
    "nearly Poisson": stats.poisson(5),
    "nearly binomial": stats.binom(40, 0.25),
}


@pytest.mark.parametrize("name", EDGES)
def test_a_formula_holds_at_the_edges(name):
    law = EDGES[name]()
    inside = COUNTS[np.asarray(law.support(COUNTS))]
    expected = LIMITS[name].logpmf(inside) if name in LIMITS else law.log_prob(inside.astype(int))
    found = log_density(law, jnp.array(inside))
    np.testing.assert_allclose(found, np.maximum(expected, IMPOSSIBLE), rtol=1e-6, atol=1e-5)
