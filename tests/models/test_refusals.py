"""Models whose density would be wrong in silence."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan

import cspcr_ppl as cs

RNG = np.random.default_rng(0)
DATA = cs.Data(x=RNG.integers(2, size=80), z=RNG.integers(2, size=(80, 3)))
NORMAL = dist.Normal(0.0, 1.0)


def in_rows(body, **plate):
    def model(z):
        with numpyro.plate("rows", plate.get("size") or len(z), plate.get("subsample")):
            body(z)

    return model


def x_from(make, **plate):
    return in_rows(lambda z: numpyro.sample("x", make(z)), **plate)


def with_factor(z):
    numpyro.factor("tilt", numpyro.sample("x", NORMAL))


def latent(name, fn):
    return x_from(lambda z: dist.Normal(jnp.sum(jnp.atleast_2d(numpyro.sample(name, fn).T), 0), 1))


class Clipped(dist.Laplace):
    def sample(self, key, sample_shape=()):
        return jnp.maximum(super().sample(key, sample_shape), 0)


BAD_X = {
    "'x'.*own `cdf`": x_from(lambda z: Clipped(0.0, 1.0)),
    "'x'.*censored": x_from(lambda z: dist.RightCensoredDistribution(NORMAL, z[:, 0] > 0)),
    "'frailties'.*5 continuous.*at most 4": latent("frailties", NORMAL.expand([5]).to_event(1)),
    "'visits'.*finite": latent("visits", dist.Poisson(2.0)),
    "'many'.*limit": latent("many", dist.Bernoulli(0.5).expand([40]).to_event(1)),
    "'tilt'.*factor": in_rows(with_factor),
    r"'x'.*\(n, n\)": x_from(lambda z: dist.Normal(z[:, :1], 1.0)),
    "'x'.*other rows": x_from(lambda z: dist.Normal(z[:, 0] - z[:, 0].mean(), 1.0)),
    "'x'.*their number": x_from(lambda z: dist.Normal(z[:, 0], len(z) ** -0.5)),
    "'x'.*rows have no density": x_from(lambda z: dist.Normal(z[:, 0] - z[:, 0].max(), 1.0)),
    "'x' failed with KeyError": x_from(lambda z: {}["slope"]),
    "'x'.*position": x_from(lambda z: dist.Normal(jnp.roll(z[:, 0], 1), 1.0)),
    "'x'.*obs=": in_rows(lambda z: numpyro.sample("x", NORMAL, obs=DATA.x[:1])),
    "named 'x'.*'ex'": in_rows(lambda z: numpyro.sample("ex", NORMAL)),
    "named 'x'.*plate": x_from(lambda z: NORMAL, size=1),
    "'rows'.*subsample": x_from(lambda z: NORMAL, subsample=10),
    "'x'.*`scale`": handlers.scale(x_from(lambda z: NORMAL), 2.0),
    "'x'.*`mask`": handlers.mask(x_from(lambda z: NORMAL), False),
    "'x'.*invalid 'scale'": x_from(lambda z: dist.Normal(0.0, z[:, 0] - 0.5)),
    "'x'.*invalid 'loc'": x_from(lambda z: dist.Normal(jnp.log(z[:, 0] - 0.5), 1.0)),
    "'x'.*invalid 'probs'": x_from(lambda z: dist.Categorical(z + 1.0)),
    "out of bounds": x_from(lambda z: dist.Normal(z[:, 3], 1.0)),
    "any number": x_from(lambda z: dist.Normal(z[:, 0], 1.0), size=80),
    "'x' has 3 values": x_from(lambda z: dist.Normal(z, 1.0).to_event(1)),
    "parents by name": lambda covariates: None,
    "unfitted.*Linear": cs.models.Linear(),
}


@pytest.mark.parametrize("message", BAD_X)
def test_bad_treatment_models(message):
    with pytest.raises(cs.InputError, match=message):
        cs.CovariateModel(x=BAD_X[message]).log_prob(DATA)


def chain(length=3, second_order=False, read_after=False):
    def model(n):
        def step(carry, _):
            with numpyro.plate("rows", n):
                state = numpyro.sample("state", dist.Bernoulli(0.2 + 0.3 * sum(carry)))
                if not read_after:
                    numpyro.sample("z", dist.Bernoulli(0.1 + 0.7 * state))
            return (state, carry[0] if second_order else state), state

        _, states = scan(step, (jnp.zeros(n, int),) * 2, None, length=length)
        if read_after:
            with numpyro.plate("rows", n):
                numpyro.sample("z", dist.Bernoulli(0.1 + 0.7 * states.T).to_event(1))

    return cs.CovariateModel(z=model, x=x_from(lambda z: NORMAL))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 5}, r"'z'.*5 scan steps.*\(n, 3\)"),
        ({"second_order": True}, "'state'.*first-order"),
        ({"read_after": True}, "'z'.*after it has ended"),
    ],
)
def test_bad_chains(options, message):
    with pytest.raises(cs.ModelError, match=message):
        chain(**options).log_prob(DATA)


@pytest.mark.parametrize(
    ("make", "value"),
    [
        (lambda z: dist.Bernoulli(0.0), 1),
        (lambda z: dist.Bernoulli(0.5), 2),
        (lambda z: dist.Poisson(1.0), 0.5),
        (lambda z: dist.Categorical(jnp.array([0.5, 0.0, 0.5])), 1.0),
        (lambda z: dist.Gamma(2.0, 1.0), -1),
    ],
)
def test_a_row_outside_the_support_is_named(make, value):
    model = cs.CovariateModel(x=x_from(make))
    x = model.counterfeits(DATA.z, 1, rng=0)
    x[17] = value
    data = cs.Data(x=x, z=DATA.z)
    assert np.flatnonzero(np.isinf(model.log_prob(data))).tolist() == [17]
    with pytest.raises(cs.InputError, match="rules out row 17"):
        cs.log_density_ratio(model, model, data)


def test_a_value_outside_the_support_inside_a_scan():
    z = DATA.z.copy()
    z[3, 1] = 2
    assert np.flatnonzero(np.isinf(chain().log_prob(cs.Data(x=DATA.x, z=z)))).tolist() == [3]


def test_a_probability_mass_is_never_divided_by_a_density():
    models = [cs.CovariateModel(x=x_from(f)) for f in (lambda z: NORMAL, lambda z: dist.Poisson(1))]
    with pytest.raises(cs.ModelError, match="discrete in one"):
        cs.log_density_ratio(*models, DATA)
