"""Models of V in the styles of NumPyro's examples: each fits, scores as NumPyro does, and tests.

Z has a site from 0 to 3 and two measurements, and X is binary.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib import module
from numpyro.contrib.control_flow import scan
from numpyro.contrib.hsgp.approximation import hsgp_squared_exponential
from numpyro.infer.reparam import LocScaleReparam
from scipy.special import logsumexp

import cspcr_ppl as cs
from tests.models.support import factor_of, normal_rows

N = 200
slow = pytest.mark.slow


def treatment(z):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Bernoulli(0.5))


def inputs(z, x):
    return jnp.column_stack([z[:, 1:], x])


def normal(name, scale=1.0, shape=()):
    return numpyro.sample(name, dist.Normal(0.0, scale).expand(shape).to_event(len(shape)))


@handlers.reparam(config={"intercepts": LocScaleReparam(0)})
def partial_pooling(z, x, v=None):
    site = z[:, 0].astype(int)
    mean, spread = normal("mean", 5.0), numpyro.sample("spread", dist.HalfNormal(1.0))
    with numpyro.plate("sites", len(np.unique(site))):
        intercepts = numpyro.sample("intercepts", dist.Normal(mean, spread))
    loc = intercepts[site] + inputs(z, x) @ normal("slopes", shape=(3,))
    noise = numpyro.sample("noise", dist.Exponential(1.0))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(loc, noise), obs=v)


def correlated_effects(z, x, v=None):
    root = numpyro.sample("root", dist.LKJCholesky(2, 2.0))
    spreads = numpyro.sample("spreads", dist.HalfNormal(jnp.ones(2)))
    effects = normal("means", shape=(2,)) + normal("raw", shape=(4, 2)) @ root.T * spreads
    intercept, slope = effects[z[:, 0].astype(int)].T
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Binomial(5, logits=intercept + slope * x), obs=v)


def horseshoe(z, x, v=None):
    overall = numpyro.sample("overall", dist.HalfCauchy(len(z) ** -0.5))
    local = numpyro.sample("local", dist.HalfCauchy(jnp.ones(3)))
    slopes = numpyro.deterministic("slopes", overall * local * normal("raw", shape=(3,)))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(inputs(z, x) @ slopes, 1.0), obs=v)


def ordinal(z, x, v=None):
    cuts = numpyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    eta = inputs(z, x) @ normal("slopes", shape=(3,))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.OrderedLogistic(eta, cuts), obs=v)


def zero_inflated(z, x, v=None):
    gate = numpyro.sample("gate", dist.Beta(1.0, 1.0))
    rate = jnp.exp(normal("intercept") + inputs(z, x) @ normal("slopes", shape=(3,)))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.ZeroInflatedPoisson(gate, rate), obs=v)


def mixture(z, x, v=None):
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.full(2, 2.0)))
    with numpyro.plate("components", 2):
        centres = numpyro.sample("centres", dist.Normal(0.0, 3.0))
    shift = inputs(z, x) @ normal("slopes", shape=(3,))
    with numpyro.plate("rows", len(z)):
        state = numpyro.sample("state", dist.Categorical(weights), infer={"enumerate": "parallel"})
        numpyro.sample("v", dist.Normal(centres[state] + shift, 0.8), obs=v)


def autoregression(z, x, v=None):
    memory, drift = numpyro.sample("memory", dist.Uniform(-1.0, 1.0)), normal("effect") * x

    def visit(previous, seen):
        with numpyro.plate("rows", len(z)):
            now = numpyro.sample("v", dist.Normal(memory * previous + drift, 1.0), obs=seen)
        return now, None

    scan(visit, z[:, 1], None if v is None else v.T, length=3)


def gaussian_process(z, x, v=None):
    amplitude = numpyro.sample("amplitude", dist.LogNormal(0.0, 0.5))
    length = numpyro.sample("length", dist.LogNormal(0.5, 0.3))
    curve = hsgp_squared_exponential(z[:, 1], amplitude, length, ell=6.0, m=6)
    loc = curve + normal("effect") * x
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(loc, 1.0), obs=v)


def linen_network(z, x, v=None, prior=dist.Normal(0.0, 1.0)):  # noqa: B008
    linen = pytest.importorskip("flax.linen")
    layers = linen.Sequential([linen.Dense(3), linen.tanh, linen.Dense(1)])
    network = module.random_flax_module("network", layers, prior, input_shape=(1, 3))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(network(inputs(z, x))[:, 0], 1.0), obs=v)


@pytest.fixture(scope="module")
def nnx_layers():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    return nnx.Sequential(nnx.Linear(3, 3, rngs=rngs), jnp.tanh, nnx.Linear(3, 1, rngs=rngs))


def nnx_network(layers):
    def model(z, x, v=None):
        network = module.random_nnx_module("network", layers, dist.Normal(0.0, 1.0))
        with numpyro.plate("rows", len(z)):
            numpyro.sample("v", dist.Normal(network(inputs(z, x))[:, 0], 1.0), obs=v)

    return model


OBSERVE = {
    correlated_effects: lambda rng, eta: rng.binomial(5, jax.nn.sigmoid(eta)),
    ordinal: lambda rng, eta: np.digitize(rng.logistic(eta), [-0.5, 1.0]),
    zero_inflated: lambda rng, eta: rng.poisson(np.exp(eta)) * (rng.random(N) < 0.7),
    mixture: lambda rng, eta: rng.normal(eta + 3 * (rng.random(N) < 0.4), 0.8),
    autoregression: lambda rng, eta: rng.normal(eta, size=(3, N)).T,
}


def rows(model, effect, seed):
    rng = np.random.default_rng(seed)
    z, x = np.c_[rng.integers(4, size=N), rng.normal(size=(N, 2))], rng.integers(2, size=N)
    eta = 0.3 * (z[:, 0] - 1.5) + 0.5 * z[:, 1] + effect * x
    v = OBSERVE.get(model, lambda rng, eta: rng.normal(eta))(rng, eta)
    return cs.Data(x=x, z=z, v=v, y=rng.normal(2 * x))


def plain_densities(model, params, data):
    v = data.v.astype(int) if (data.v % 1 == 0).all() else data.v

    def at(state):
        known = handlers.substitute(handlers.seed(model, 0), params | {"state": np.full(N, state)})
        sites = handlers.trace(known).get_trace(data.z, data.x.astype(int), v)
        terms = [s["fn"].log_prob(s["value"]) for k, s in sites.items() if k in ("v", "state")]
        return sum(term.reshape(-1, N).sum(0) for term in terms)

    return np.log(0.5) + (logsumexp([at(0), at(1)], axis=0) if model is mixture else at(0))


def check_fits_and_tests(model, method="laplace"):
    blank, data = cs.CovariateModel(x=treatment, v=model), rows(model, 0.0, 0)
    options = {"method": method, "rng": 0, "chains": 2, "draws": 100}
    source, target = blank.fit(data, **options), blank.fit(rows(model, 0.4, 1), **options)
    expected = plain_densities(model, factor_of(source, "v").params, data)
    np.testing.assert_allclose(source.log_prob(data), expected, atol=1e-8)
    # X moves Y by two sd, whatever V does.
    assert cs.ShiftedCITest(source, target).run(data, rng=0).pvalue < 1e-4


@slow
@pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
@pytest.mark.parametrize(
    ("model", "method"),
    [
        pytest.param(partial_pooling, "laplace", id="partial_pooling-laplace"),
        (correlated_effects, "laplace"),
        (horseshoe, "nuts"),
        (ordinal, "laplace"),
        (zero_inflated, "laplace"),
        (mixture, "laplace"),
        (autoregression, "laplace"),
        (gaussian_process, "laplace"),
        (linen_network, "nuts"),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_model_fits_and_tests(model, method):
    check_fits_and_tests(model, method)


@pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
def test_an_nnx_network_fits_and_tests(nnx_layers):
    check_fits_and_tests(nnx_network(nnx_layers))


def test_weights_without_a_prior_get_advice_that_works(nnx_layers):
    def untrained(z, x):
        normal_rows(z, module.nnx_module("network", nnx_layers)(inputs(z, x))[:, 0], site="v")

    def partly_random(z, x):
        linen_network(z, x, prior={"layers_0.kernel": dist.Normal(0.0, 1.0)})

    def called_directly(z, x):
        normal_rows(z, nnx_layers(inputs(z, x))[:, 0], site="v")

    data = rows(None, 0.0, 0)
    for model in (untrained, partly_random):
        with pytest.raises(cs.ModelError, match=r"'network\$params'.*random_flax_module.*directly"):
            cs.CovariateModel(x=treatment, v=model).fit(data)
    expected = dist.Normal(nnx_layers(inputs(data.z, data.x))[:, 0]).log_prob(data.v) + np.log(0.5)
    found = cs.CovariateModel(x=treatment, v=called_directly).log_prob(data)
    np.testing.assert_allclose(found, expected)
