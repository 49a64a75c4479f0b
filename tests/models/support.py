"""Small pieces from which the tests of NumPyro functions build their models."""

import numpyro
import numpyro.distributions as dist

from cspcr_ppl.models.model import own_population


def normal_rows(z, loc, scale=1.0, site="x"):
    with numpyro.plate("rows", len(z)):
        numpyro.sample(site, dist.Normal(loc, scale))


def factor_of(model, role="x"):
    return own_population(model).factors[role]
