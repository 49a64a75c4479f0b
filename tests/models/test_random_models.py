"""Random small models, held to NumPyro run plainly: densities by row, and the fitted mode."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp
from numpyro import handlers
from numpyro.distributions import biject_to

import cspcr_ppl as cs
from tests.models.support import factor_of

RESPONSES = [
    lambda eta, scale: dist.Normal(eta, scale),
    lambda eta, scale: dist.StudentT(5.0, eta, scale),
    lambda eta, scale: dist.LogNormal(eta, scale),
    lambda eta, scale: dist.Gumbel(eta, scale),
    lambda eta, scale: dist.Bernoulli(logits=eta),
    lambda eta, scale: dist.Poisson(jnp.exp(eta)),
    lambda eta, scale: dist.Binomial(4, logits=eta),
    lambda eta, scale: dist.Categorical(logits=eta[:, None] * jnp.arange(3)),
    lambda eta, scale: dist.OrderedLogistic(eta, jnp.array([-0.5, 0.5]) * scale),
]
SLOPE_PRIORS = [
    lambda z: dist.Normal(0.0, 0.7),
    lambda z: dist.Normal(0.0, 0.5 / z[:, 1:].std(0)),
    lambda z: dist.Normal(z[:, 1].mean(), 4 / len(z) ** 0.5),
    lambda z: dist.Uniform(-z[:, 1:].std(), z[:, 1:].std()),
]
SCALE_PRIORS = [dist.LogNormal(0.0, 0.3), dist.Gamma(8.0, 8.0), dist.Uniform(0.5, 2.0)]
LOOKUPS = [None, lambda effects, k: effects[k], jnp.take, lambda effects, k: effects.at[k].get()]


def random_model(rng):
    """A model of X, the number of states of its latent, and z, whose first column is a group."""
    response, slope_prior, scale_prior, lookup = (
        options[rng.integers(len(options))]
        for options in (RESPONSES, SLOPE_PRIORS, SCALE_PRIORS, LOOKUPS)
    )
    n, width, n_groups, n_states = (int(k) for k in rng.integers([40, 1, 2, 1], [140, 4, 6, 4]))

    def model(z, x=None):
        with numpyro.plate("columns", width):
            eta = z[:, 1:] @ numpyro.sample("slopes", slope_prior(z))
        scale = numpyro.sample("scale", scale_prior)
        if lookup:
            with numpyro.plate("groups", n_groups):
                effects = numpyro.sample("effects", dist.Normal(0.0, 0.5))
            eta += scale * lookup(effects, z[:, 0].astype(int))
        shares = (
            numpyro.sample("shares", dist.Dirichlet(jnp.full(n_states, 4.0)))
            if n_states > 1
            else None
        )
        with numpyro.plate("rows", len(z)):
            if n_states > 1:
                eta += 0.5 * numpyro.sample("state", dist.Categorical(shares))
            numpyro.sample("x", response(eta, scale), obs=x)

    z = np.c_[rng.integers(n_groups, size=n), rng.normal(size=(n, width))]
    return model, n_states, z[np.argsort(z[:, 1])]


def plain_sites(model, values, z, x):
    values = jax.tree.map(jnp.asarray, values)
    sites = handlers.trace(handlers.substitute(model, values)).get_trace(z, x)
    return {name: site for name, site in sites.items() if site["type"] == "sample"}


def plain_densities(model, n_states, params, z, x):
    by_state = []
    for state in range(n_states):
        sites = plain_sites(model, params | {"state": jnp.full(len(z), state)}, z, x)
        rows = [site for name, site in sites.items() if name not in params]
        by_state.append(sum(site["fn"].log_prob(site["value"]) for site in rows))
    return logsumexp(jnp.stack(by_state), axis=0)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 24))]
)
def test_densities_and_fits_match_plain_numpyro(seed):
    model, n_states, z = random_model(np.random.default_rng(seed))
    x = jax.jit(lambda: handlers.trace(handlers.seed(model, seed)).get_trace(z)["x"]["value"])()
    fitted = cs.CovariateModel(x=model).fit(cs.Data(x=np.asarray(x), z=z), rng=0)
    factor = factor_of(fitted)
    sites = plain_sites(model, factor.params | {"state": np.zeros(len(z), int)}, z, x)
    priors = {name: sites[name]["fn"] for name in factor.params}
    maps = {name: biject_to(prior.support) for name, prior in priors.items()}
    mode, unravel = ravel_pytree([maps[name].inv(value) for name, value in factor.params.items()])

    def potential(flat):
        params, log_prior = {}, 0.0
        for name, free in zip(maps, unravel(flat), strict=True):
            params[name] = maps[name](free)
            log_prior += priors[name].log_prob(params[name]).sum()
            log_prior += maps[name].log_abs_det_jacobian(free, params[name]).sum()
        densities = plain_densities(model, n_states, params, z, x)
        return -log_prior - densities.sum(), densities

    def slope(flat):
        gradient, densities = jax.grad(potential, has_aux=True)(flat)
        return gradient, (gradient, densities)

    hessian, (gradient, densities) = jax.jit(jax.jacfwd(slope, has_aux=True))(mode)
    some = cs.Data(x=np.asarray(x)[::3], z=z[::3])
    np.testing.assert_allclose(fitted.log_prob(some), densities[::3], atol=1e-9)
    root = factor.posterior.gaussian.root
    np.testing.assert_allclose(root.T @ gradient, 0, atol=1e-5)  # in posterior sd from the mode
    np.testing.assert_allclose(root.T @ hessian @ root, np.eye(len(root)), atol=1e-4)
