"""Continuous latent variables of each row, against integrals on fine grids."""

from itertools import pairwise

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import integrate, optimize, special, stats

import cspcr_ppl as cs
from tests.models.support import means, parents, v_density, with_coin

Z, X, RNG = parents(60)


def in_rows(body):
    def function(z, x, v=None):
        with numpyro.plate("rows", len(z)):
            body(z[:, 0] + x, v)

    return with_coin(function)


def reading(law, prior=lambda mean: dist.Normal(mean, 1.0)):
    return in_rows(lambda m, v: numpyro.sample("v", law(numpyro.sample("u", prior(m))), obs=v))


def by_quad(log_joint, v, breaks):
    """SciPy's adaptive integral in each row, between `breaks(v)`."""

    def one(mean, value):
        ends = np.unique(breaks(value))
        pieces = pairwise(ends)
        integrand = lambda u: np.exp(log_joint(u, mean, value))  # noqa: E731
        return sum(integrate.quad(integrand, a, b, epsabs=0, epsrel=1e-7)[0] for a, b in pieces)

    return np.log([one(*row) for row in zip(Z + X, v, strict=True)])


def normal(u, mean, sd=1.0):
    return -0.5 * ((u - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def around(width):
    return lambda v: [-30, 30, *(v + width * np.array([-300, -30, -3, 0, 3, 30, 300]))]


CASES = {
    "sharp normal": (
        reading(lambda u: dist.Normal(u, 1e-3)),
        lambda u, m, v: normal(u, m) + normal(v, u, 1e-3),
        around(1e-3),
    ),
    "sharp, heavy tails": (
        reading(lambda u: dist.StudentT(3.0, u, 0.01)),
        lambda u, m, v: (
            normal(u, m)
            + np.log(2 / (np.pi * 3**0.5 * 0.01) / (1 + ((v - u) / 0.01) ** 2 / 3) ** 2)
        ),
        around(0.01),
    ),
    "a kink": (
        reading(lambda u: dist.Laplace(u, 0.02)),
        lambda u, m, v: normal(u, m) - abs(v - u) / 0.02 - np.log(0.04),
        around(0.02),
    ),
    "two modes": (
        reading(lambda u: dist.Normal(u**2, 0.1)),
        lambda u, m, v: normal(u, m) + normal(v, u**2, 0.1),
        lambda v: [
            -30,
            0,
            30,
            *np.outer([-1, 1], abs(v) ** 0.5 + np.array([-0.2, 0, 0.2])).ravel(),
        ],
    ),
    "large counts": (
        reading(lambda u: dist.Poisson(jnp.exp(3 * u))),
        lambda u, m, v: normal(u, m) + 3 * u * v - np.exp(3 * u) - special.gammaln(v + 1),
        lambda v: [-12, 9, *np.log(v + 0.5) / 3 + np.array([-3, 0, 3]) / np.sqrt(v + 1)],
    ),
    "a positive latent, far from zero": (
        reading(lambda u: dist.Normal(u, 0.5), lambda m: dist.Gamma(2.0, jnp.exp(-m - 4))),
        lambda u, m, v: np.log(u) - u * np.exp(-m - 4) - 2 * (m + 4) + normal(v, u, 0.5),
        lambda v: [1e-12, max(v - 5, 1e-9), abs(v) + 6],
    ),
    "a bounded latent": (
        reading(lambda u: dist.Binomial(40, u), lambda m: dist.Beta(jnp.exp(m / 3), 2.0)),
        lambda u, m, v: stats.betabinom.logpmf(v, 40, np.exp(m / 3), 2),
        lambda v: [0, 1],
    ),
    "bounds that differ by row": (
        reading(lambda u: dist.Normal(u, 0.5), lambda m: dist.Uniform(m - 1, m + 1)),
        lambda u, m, v: np.log((special.ndtr(2 * (m + 1 - v)) - special.ndtr(2 * (m - 1 - v))) / 2),
        lambda v: [0, 1],
    ),
    "a limit on a sharp reading": (
        in_rows(
            lambda m, v: numpyro.sample(
                "v",
                dist.LeftCensoredDistribution(
                    dist.Normal(numpyro.sample("u", dist.Normal(m, 1.0)), 0.02), v <= 0.5
                ),
                obs=v,
            )
        ),
        lambda u, m, v: (
            normal(u, m) + (special.log_ndtr((0.5 - u) / 0.02) if v <= 0.5 else normal(v, u, 0.02))
        ),
        around(0.02),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_one_latent_variable(name):
    model, log_joint, breaks = CASES[name]
    drawn = model.fit(cs.Data(x=X, z=Z, v=np.ones(60))).sample(z=Z, rng=0)
    v = drawn.v.copy()
    v[0] = 7.0  # It is an outlier in most of these.
    np.testing.assert_allclose(v_density(model, Z, X, v), by_quad(log_joint, v, breaks), atol=2e-4)


LOADINGS = np.array([[1.5, 0.0], [0.7, 1.2], [-0.4, 2.0], [1.0, 1.0]])


@pytest.mark.parametrize("noise", [1.0, 0.01])
def test_two_factors_give_a_normal_law(noise):
    def factors(mean, v):
        first = numpyro.sample("first", dist.Normal(mean, 1.0))
        scores = jnp.stack([first, numpyro.sample("second", dist.Normal(0.0, 1.0))], axis=-1)
        numpyro.sample("v", dist.Normal(scores @ LOADINGS.T, noise).to_event(1), obs=v)

    law = stats.multivariate_normal(cov=LOADINGS @ LOADINGS.T + noise**2 * np.eye(4), seed=0)
    rest = law.rvs(60)
    found = v_density(in_rows(factors), Z, X, rest + np.outer(Z + X, LOADINGS[:, 0]))
    np.testing.assert_allclose(found, law.logpdf(rest), atol=1e-6)


def test_items_with_two_traits():
    def items(mean, v):
        traits = numpyro.sample("traits", dist.Normal(mean[:, None], jnp.ones(2)).to_event(1))
        numpyro.sample("v", dist.Bernoulli(logits=2 * traits @ LOADINGS.T).to_event(1), obs=v)

    v, grid = RNG.integers(2, size=(60, 4)), np.linspace(-8, 8, 161)
    points = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 1, 2)
    logits = 2 * (points + (Z + X)[:, None]) @ LOADINGS.T
    terms = special.log_expit(np.where(v, logits, -logits)).sum(-1) + normal(points, 0).sum(-1)
    expected = special.logsumexp(terms, axis=0) + 2 * np.log(0.1)
    np.testing.assert_allclose(v_density(in_rows(items), Z, X, v), expected, atol=2e-4)


def test_a_class_and_a_continuous_latent():
    def mixed(mean, v):
        kind = numpyro.sample("kind", dist.Bernoulli(0.3))
        numpyro.sample("v", dist.Normal(numpyro.sample("u", dist.Normal(4 * kind + mean, 1)), 0.1))

    v, sd = RNG.normal(2, 3, 60), np.hypot(1, 0.1)
    expected = np.log(np.array([0.7, 0.3]) @ stats.norm.pdf(v, [Z + X, Z + X + 4], sd))
    np.testing.assert_allclose(v_density(in_rows(mixed), Z, X, v), expected, atol=1e-6)


def counts(z, x, v=None):
    effect, spread = (
        numpyro.sample("effect", dist.Normal(0, 2)),
        numpyro.sample("sd", dist.LogNormal()),
    )
    log_rate = numpyro.sample("log_rate", dist.Normal(0.5 * z[:, 0] + effect * x, spread))
    numpyro.sample("v", dist.Poisson(jnp.exp(log_rate)), obs=v)


def test_draws_follow_the_density():
    model = with_coin(counts).with_posterior(v={"effect": 0.0, "sd": 0.8})
    n = 2**15  # Two whole chunks of rows compile one shape.
    seen = np.bincount(model.sample(z=np.ones(n), rng=0).v.astype(int).clip(0, 15))
    chances = np.exp(v_density(model, np.ones(15), np.arange(15) % 2, np.arange(15)))
    assert stats.chisquare(seen, n * np.r_[chances, 1 - chances.sum()]).pvalue > 1e-3


def test_the_fit_is_that_of_the_integral():
    z, x, rng = parents(400)
    v, grid = rng.poisson(np.exp(rng.normal(0.5 * z + 0.5 * x, 1.2))), np.linspace(-8, 8, 801)

    def potential(flat):
        log_rate = 0.5 * z + flat[0] * x + np.exp(flat[1]) * grid[:, None]
        terms = v * log_rate - np.exp(log_rate) - grid[:, None] ** 2 / 2
        return flat[0] ** 2 / 8 + flat[1] ** 2 / 2 - special.logsumexp(terms, axis=0).sum()

    mode = optimize.minimize(potential, np.zeros(2)).x
    sd = np.sqrt(
        np.diag(
            np.linalg.inv(
                optimize.approx_fprime(
                    mode, lambda at: optimize.approx_fprime(at, potential, 1e-4), 1e-4
                )
            )
        )
    )
    draws = cs.to_arviz(with_coin(counts).fit(cs.Data(x=x, z=z, v=v), rng=0)).posterior
    draws = np.stack([draws["effect"].values.ravel(), np.log(draws["sd"].values.ravel())])
    np.testing.assert_allclose((draws.mean(axis=1) - mode) / sd, 0, atol=0.05)
    np.testing.assert_allclose(draws.std(axis=1), sd, rtol=0.07)


def test_a_latent_model_tests_as_its_marginal_law_does():
    def marker(z, x, v=None, latent=True):
        mean, sd = z[:, 0] + numpyro.sample("effect", dist.Normal(0, 2)) * x, np.hypot(1, 0.3)
        if latent:
            mean, sd = numpyro.sample("level", dist.Normal(mean, 1)), 0.3
        numpyro.sample("v", dist.Normal(mean, sd), obs=v)

    z, x, rng = parents(500)
    source, target = (cs.Data(x=x, z=z, v=(v := rng.normal(z + a * x)), y=v) for a in (0, 0.3))
    results = []
    for function in (marker, lambda z, x, v=None: marker(z, x, v, latent=False)):
        models = [with_coin(function).fit(data, rng=0) for data in (source, target)]
        results.append(cs.ShiftedCITest(*models).run(source, rng=0))
        assert means(models[1])["effect"] == pytest.approx((target.v - z)[x == 1].mean(), abs=0.01)
    assert results[0].effect.estimate == pytest.approx(results[1].effect.estimate, abs=0.01)
    assert results[0].effect.se == pytest.approx(results[1].effect.se, rel=0.1)
    assert results[0].diagnostics.verdict == results[1].diagnostics.verdict


def drifting(z, x):
    def step(level, _):
        level = numpyro.sample("level", dist.Normal(level, 1.0))
        return level, numpyro.sample("v", dist.Normal(level, 1.0))

    scan(step, z[:, 0], None, length=1)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (reading(lambda u: dist.Normal(jnp.sin(40 * u), 0.01)), r"row \d+.*\['u'\].*not settle"),
        (reading(lambda u: dist.Normal(0.0, u + 1)), "'v'.*invalid 'scale'"),
        (with_coin(drifting), "'level'.*inside `scan`.*MultivariateNormal"),
    ],
)
def test_an_integral_that_cannot_be_trusted_is_refused(model, message):
    with pytest.raises(cs.ModelError, match=message):
        v_density(model, Z, X, np.linspace(-0.9, 0.9, 60))
