"""Priors that read the data see the rows of the fit, and only those."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import cspcr_ppl as cs
from tests.models.support import factor_of, normal_rows

RNG = np.random.default_rng(0)
Z = np.sort(RNG.normal(size=70))  # Padding would repeat the largest value.
X = RNG.normal(Z)
DATA = cs.Data(x=X, z=Z[:, None])
SCALES = {
    "spread": lambda z: 0.2 / jnp.std(z),
    "numpy": lambda z: 0.2 * np.asarray(z).std(),
    "length": lambda z: len(z) ** -0.5,
}


@pytest.mark.parametrize(
    ("scale", "method", "error"),
    [
        ("spread", "laplace", 1e-8),
        ("length", "laplace", 1e-8),
        pytest.param("numpy", "laplace", 1e-8, marks=pytest.mark.slow),
        pytest.param("spread", "nuts", 0.15, marks=pytest.mark.slow),
        pytest.param("length", "svi", 0.1, marks=pytest.mark.slow),
    ],
)
def test_the_fit_matches_the_conjugate_posterior(scale, method, error):
    def treatment(z):
        normal_rows(z, numpyro.sample("slope", dist.Normal(0.0, SCALES[scale](z))) * z[:, 0])

    model = cs.CovariateModel(x=treatment).fit(DATA, method=method, rng=0)
    precision = Z @ Z + float(SCALES[scale](Z)) ** -2
    slope = factor_of(model).params["slope"]
    assert abs(slope - Z @ X / precision) * precision**0.5 < error
    assert model.log_prob(DATA[:1]) == pytest.approx(stats.norm.logpdf(X, slope * Z)[:1])


def test_a_support_from_the_data_holds_in_draws_and_gradients():
    def treatment(z):
        normal_rows(z, numpyro.sample("slope", dist.Uniform(0.0, 3 * z.std())) * z[:, 0])

    factor, top = factor_of(cs.CovariateModel(x=treatment).fit(DATA, rng=0)), 3 * Z.std()
    assert factor.constrain(np.zeros((1, 1)))[0]["slope"] == pytest.approx(top / 2)
    slope, z, x = factor.params["slope"], 10 * Z[:30], X[:30]
    found = factor.gradient(x[:, None], z[:, None], None, np.ones((1, 30)))
    assert found[0, 0] == pytest.approx(z @ (x - slope * z) * slope * (1 - slope / top))


def test_a_statistic_of_the_data_outside_a_prior_is_refused():
    def treatment(z):
        normal_rows(z, numpyro.sample("raw", dist.Normal(0.0, 1.0)) / len(z) ** 0.5 * z[:, 0])

    with pytest.raises(cs.ModelError, match=r"'x'.*their number"):
        cs.CovariateModel(x=treatment).fit(DATA, rng=0)
