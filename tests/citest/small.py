"""A small design with parameters that can be supplied, so that its models compile once."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import cspcr_ppl as cs


def confounders(n):
    shift = numpyro.sample("shift", dist.Normal(0.0, 1.0))
    with numpyro.plate("rows", n):
        numpyro.sample("z", dist.Normal(shift, 1.0).expand([2]).to_event(1))


def normal_x(z):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Normal(z[:, 0], 1.0))


def binary_x(z):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Bernoulli(logits=z[:, 0]))


def surrogate(z, x):
    effect = numpyro.sample("effect", dist.Normal(0.0, 2.0))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(z[:, 1] + effect * jnp.asarray(x), 2.0))


def model(effect, shift=0.0, x=normal_x):
    blank = cs.CovariateModel(z=confounders, x=x, v=surrogate)
    return blank.with_posterior(z={"shift": shift}, v={"effect": effect})


def rows(effect, n=400, seed=0, binary=False, shift=0.0, outcome=None):
    rng = np.random.default_rng(seed)
    z = rng.normal(shift, 1, size=(n, 2))
    x = (rng.random(n) < special.expit(z[:, 0])) * 1.0 if binary else rng.normal(z[:, 0])
    v = rng.normal(z[:, 1] + effect * x, 2)
    y = v + z[:, 0] + rng.normal(size=n)
    return cs.Data(x=x, z=z, v=v, y=outcome(y, rng) if outcome else y)
