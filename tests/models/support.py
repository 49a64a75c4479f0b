"""Small pieces from which the tests of NumPyro functions build their models."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import cspcr_ppl as cs
from cspcr_ppl.models.model import own_population


def normal_rows(z, loc, scale=1.0, site="x"):
    with numpyro.plate("rows", len(z)):
        numpyro.sample(site, dist.Normal(loc, scale))


def coin(z):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Bernoulli(0.5))


def with_coin(v):
    return cs.CovariateModel(x=coin, v=v)


def v_density(model, z, x, v):
    """The log density of V, in a model whose X is a `coin`."""
    return model.log_prob(cs.Data(x=x, z=z, v=v)) - np.log(0.5)


def parents(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=n), rng.integers(2, size=n), rng


def means(model, role=None):
    posterior = cs.to_arviz(model, role).posterior
    return {name: posterior[name].values.mean(axis=(0, 1)) for name in posterior.data_vars}


def factor_of(model, role="x"):
    return own_population(model).factors[role]
