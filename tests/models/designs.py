"""Nulls for models that are fitted: X moves V in the source alone, and V moves Y."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

import cspcr_ppl as cs


def slopes(name, count):
    return numpyro.sample(name, dist.Normal(0, 2).expand([count]))


def treatment(z, x=None):
    start, slope = slopes("dosing", 2)
    return numpyro.sample("x", dist.Bernoulli(logits=start + slope * z[:, 0]), obs=x)


def linear(z, x):
    start, slope, effect = slopes("marker", 3)
    return start + slope * z[:, 0] + effect * x, numpyro.sample("sd", dist.LogNormal(0, 1))


def measurement_error(z, x, v=None):
    numpyro.sample(
        "v", dist.Normal(numpyro.sample("level", dist.Normal(*linear(z, x))), 0.5), obs=v
    )


def overdispersed(z, x, v=None):
    log_rate = numpyro.sample("log_rate", dist.Normal(*linear(z, x)))
    numpyro.sample("v", dist.Poisson(jnp.exp(log_rate)), obs=v)


def items(z, x, v=None):
    trait = numpyro.sample("trait", dist.Normal(linear(z, x)[0], 1.0))
    numpyro.sample("v", dist.Bernoulli(logits=1.5 * trait[:, None] - jnp.arange(-1, 3)), obs=v)


def tobit(z, x, v=None):
    numpyro.sample("v", dist.LeftCensoredDistribution(dist.Normal(*linear(z, x)), v <= 0), obs=v)


def joint(z, x=None, v=None):
    slope, start, effect = slopes("theta", 3)
    x = numpyro.sample("x", dist.Bernoulli(logits=slope * z[:, 0]), obs=x)
    noise = numpyro.sample("sd", dist.LogNormal(0, 1))
    numpyro.sample("v", dist.Normal(start + slope * z[:, 0] + effect * x, noise), obs=v)


def together(z, population, x=None, v=None):
    x = treatment(z, x)
    mean, noise = linear(z, x)
    shift = numpyro.sample("shift", dist.Normal(0, 2))
    numpyro.sample("v", dist.Normal(mean + shift * population * x, noise), obs=v)


def two_doses(z, x=None, v=None):
    first, second, link = slopes("dosing", 3)
    given = numpyro.sample("given", dist.Bernoulli(logits=first * z[:, 0]), obs=x[:, 0])
    numpyro.sample("dose", dist.Normal(second * z[:, 0] + link * given, 1), obs=x[:, 1])
    mean, noise = linear(z, given)
    other = numpyro.sample("other", dist.Normal(0, 2))
    numpyro.sample("v", dist.Normal(mean + other * x[:, 1], noise), obs=v)


@dataclass(frozen=True)
class Design:
    model: cs.CovariateModel
    reading: Callable = lambda mean, rng: rng.normal(mean)
    columns: int = 1
    shared: bool = False

    def rows(self, effect, shift, n, rng):
        z = rng.normal(shift, 1, n)
        x = rng.binomial(1, special.expit(0.5 * z))
        if self.columns == 2:
            x = np.c_[x, rng.normal(0.5 * z + x)]
        v = self.reading(0.5 * z + effect * x.reshape(n, -1).mean(axis=1), rng)
        return cs.Data(x=x, z=z, v=v, y=rng.normal(v.reshape(n, -1).sum(axis=1) + np.sin(z)))

    def replicate(self, target_effect, rng):
        """The test, and the source's rows. Its models are fitted to those same rows."""
        source = self.rows(0.5, 0.0, 500, rng)
        target = self.rows(target_effect, 0.3, 120 if self.shared else 500, rng)
        if self.shared:
            return cs.ShiftedCITest(*cs.fit_together(self.model, source, target, rng=rng)), source
        return cs.ShiftedCITest(*(self.model.fit(d, rng=rng) for d in (source, target))), source


def apart(v, reading):
    return Design(cs.CovariateModel(x=treatment, v=v), reading)


DESIGNS = {
    "measurement error": apart(measurement_error, lambda m, rng: rng.normal(rng.normal(m), 0.5)),
    "Poisson-lognormal": apart(
        overdispersed, lambda m, rng: rng.poisson(np.exp(rng.normal(m, 0.6)))
    ),
    "four items": apart(
        items,
        lambda m, rng: rng.binomial(
            1, special.expit(1.5 * rng.normal(m)[:, None] - np.arange(-1, 3))
        ),
    ),
    "limit of detection": apart(tobit, lambda m, rng: np.maximum(rng.normal(m), 0)),
    "one function": Design(cs.CovariateModel(joint)),
    "fitted together": Design(cs.CovariateModel(together), shared=True),
    "two columns of X": Design(cs.CovariateModel(two_doses), columns=2),
}
