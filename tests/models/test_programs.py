"""NumPyro functions as factors: densities against SciPy and enumeration, draws against both."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import cspcr_ppl as cs
from cspcr_ppl.models.model import bind

U = np.array([0.5, -1.0, 0.25])
Z = np.random.default_rng(0).normal(size=(70, 3))


def treatment(make):
    def model(z, x=None):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", make(z @ U), obs=x)

    return model


def ordinal(eta):
    edges = special.expit(np.array([-np.inf, -1, 0.5, np.inf]) - eta)
    return stats.rv_discrete(values=(range(3), np.diff(edges)))


LAWS = {
    "normal": (lambda e: dist.Normal(e, 2.0), lambda e: stats.norm(e, 2)),
    "student": (lambda e: dist.StudentT(4.0, e, 1.5), lambda e: stats.t(4, e, 1.5)),
    "lognormal": (lambda e: dist.LogNormal(e, 0.5), lambda e: stats.lognorm(0.5, 0, np.exp(e))),
    "gamma": (lambda e: dist.Gamma(2.0, jnp.exp(e)), lambda e: stats.gamma(2, 0, np.exp(-e))),
    "uniform": (lambda e: dist.Uniform(e, e + 2), lambda e: stats.uniform(e, 2)),
    "binary": (lambda e: dist.Bernoulli(logits=e), lambda e: stats.bernoulli(special.expit(e))),
    "poisson": (lambda e: dist.Poisson(jnp.exp(e)), lambda e: stats.poisson(np.exp(e))),
    "negative binomial": (
        lambda e: dist.NegativeBinomial2(jnp.exp(e), 3.0),
        lambda e: stats.nbinom(3, 3 / (3 + np.exp(e))),
    ),
    "beta-binomial": (
        lambda e: dist.BetaBinomial(jnp.exp(e), 2.0, 20),
        lambda e: stats.betabinom(20, np.exp(e), 2),
    ),
    "dosage": (
        lambda e: dist.Binomial(2, jax.nn.sigmoid(e)),
        lambda e: stats.binom(2, special.expit(e)),
    ),
    "ordinal": (lambda e: dist.OrderedLogistic(e, jnp.array([-1, 0.5])), ordinal),
}


@pytest.mark.parametrize("name", LAWS)
def test_density_cdf_and_counterfeits_match_scipy(name):
    make, reference = LAWS[name]
    model, z = cs.CovariateModel(x=treatment(make)), Z[:60]
    # The model's audit has already compiled the sampler for 64 draws of up to 64 rows.
    draws = np.hstack([model.counterfeits(z, 64, rng=seed) for seed in range(2)])
    laws = [reference(eta) for eta in z @ U]
    discrete = hasattr(laws[0], "pmf")
    data = cs.Data(x=draws[:, 0], z=z)
    expected = [(f.logpmf if discrete else f.logpdf)(x) for f, x in zip(laws, data.x, strict=True)]
    np.testing.assert_allclose(model.log_prob(data), expected, rtol=0, atol=1e-9)

    hi = np.array([law.cdf(row) for law, row in zip(laws, draws, strict=True)])
    lo = np.array([law.cdf(row - discrete) for law, row in zip(laws, draws, strict=True)])
    pit = lo + (hi - lo) * np.random.default_rng(1).random(hi.shape)
    assert stats.kstest(pit.ravel(), "uniform").pvalue > 1e-3
    ends = bind(data, model)[1][0].factors["x"].given(z).cdf_bounds(data.codes["x"])
    np.testing.assert_allclose(np.hstack(ends), np.c_[lo[:, 0], hi[:, 0]], atol=1e-9)


def mixed_population(shift):
    def confounders(n):
        with numpyro.plate("rows", n):
            numpyro.sample("z", dist.Normal(shift, 1.0).expand([3]).to_event(1))

    def surrogates(z, x):
        with numpyro.plate("rows", len(z)):
            sick = numpyro.sample("sick", dist.Bernoulli(logits=shift + jnp.array([0.0, 1.0])[x]))
            numpyro.sample("marker", dist.Normal(z[:, 0] + shift * sick, 2.0))

    x = treatment(lambda eta: dist.Bernoulli(logits=eta + shift))
    return cs.CovariateModel(z=confounders, x=x, v=surrogates)


def test_ratio_of_mixed_blocks_matches_scipy_by_factor():
    source, target = mixed_population(0.0), mixed_population(0.7)
    drawn = source.sample(100, rng=0)
    z, x, (sick, marker) = drawn.z, drawn.x, drawn.v.T
    data = cs.Data(x=x, z=z, v={"marker": marker, "sick": sick > 0})  # in the other order

    def terms(shift):
        return {
            "z": stats.norm.logpdf(z, shift).sum(axis=1),
            "x": stats.bernoulli.logpmf(x, special.expit(z @ U + shift)),
            "v": stats.bernoulli.logpmf(sick, special.expit(shift + x))
            + stats.norm.logpdf(marker, z[:, 0] + shift * sick, 2),
        }

    expected = {role: terms(0.7)[role] - terms(0.0)[role] for role in "zxv"}
    found = cs.log_density_ratio(source, target, data, by_factor=True)
    for role in "zxv":
        np.testing.assert_allclose(found[role], expected[role], rtol=0, atol=1e-9)
    for rows in (data, cs.Data(x=x, z=z, v=drawn.v)):
        total = cs.log_density_ratio(source, target, rows)
        np.testing.assert_allclose(total, sum(expected.values()), rtol=0, atol=1e-9)


FAIR = treatment(lambda eta: dist.Bernoulli(0.5))
FREQUENCIES = np.array([[0.1, 0.5, 0.9], [0.7, 0.2, 0.0]])


def test_ancestry_mixture_is_summed_out():
    def genotypes(n):
        with numpyro.plate("rows", n, dim=-2):
            ancestry = numpyro.sample("ancestry", dist.Categorical(jnp.array([0.3, 0.7])))
            with numpyro.plate("snps", 3):
                numpyro.sample("z", dist.Binomial(2, jnp.asarray(FREQUENCIES)[ancestry[:, 0]]))

    grid = np.array(list(itertools.product(range(3), repeat=3)))
    exact = stats.binom.pmf(grid[:, None], 2, FREQUENCIES).prod(axis=2) @ [0.3, 0.7]
    check_against_enumeration(genotypes, grid, exact)


def check_against_enumeration(confounders, grid, exact):
    model = cs.CovariateModel(z=confounders, x=FAIR)
    found = model.log_prob(cs.Data(x=np.zeros(len(grid)), z=grid))
    np.testing.assert_allclose(found, np.log(exact / 2), rtol=0, atol=1e-9)
    counts = (model.sample(20_000, rng=0).z[:, None] == grid).all(axis=2).sum(axis=0)
    assert stats.chisquare(counts, 20_000 * exact).pvalue > 1e-3


MOVE = np.array([[0.8, 0.2], [0.0, 1.0]])
EMIT = np.array([[0.1, 0.8], [0.3, 0.6], [0.5, 0.95]])


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("drawn_start", [False, True])
def test_hidden_chain_is_summed_out(reverse, drawn_start):
    def chain(n):
        def step(state, emit):
            with numpyro.plate("rows", n):
                state = numpyro.sample("state", dist.Categorical(jnp.asarray(MOVE)[state]))
                numpyro.sample("z", dist.Bernoulli(emit[state]))
            return state, None

        start = 0
        if drawn_start:
            with numpyro.plate("rows", n):
                start = numpyro.sample("start", dist.Bernoulli(0.4))
        scan(step, start, EMIT, reverse=reverse)

    grid = np.array(list(itertools.product(range(2), repeat=3)))
    exact, order = np.zeros(8), [2, 1, 0] if reverse else [0, 1, 2]
    for path in itertools.product(range(2), repeat=4):
        chance = ([0.6, 0.4] if drawn_start else [1, 0])[path[0]] * MOVE[path[:-1], path[1:]].prod()
        exact += chance * stats.bernoulli.pmf(grid[:, order], EMIT[order, path[1:]]).prod(axis=1)
    check_against_enumeration(chain, grid, exact)


def test_observed_chain():
    move = np.array([[0.8, 0.2], [0.4, 0.6]])

    def chain(n):
        def step(previous, _):
            with numpyro.plate("rows", n):
                return numpyro.sample("z", dist.Categorical(jnp.asarray(move)[previous])), None

        scan(step, jnp.zeros(n, int), None, length=3)

    grid = np.array(list(itertools.product(range(2), repeat=3)))
    exact = np.array([move[(0, *row[:-1]), row].prod() for row in grid])
    check_against_enumeration(chain, grid, exact)


def test_counterfeits_of_a_latent_mixture():
    def model(z):
        with numpyro.plate("rows", len(z)):
            side = numpyro.sample("side", dist.Bernoulli(0.3))
            numpyro.sample("x", dist.Normal(4.0 * side, 1.0))

    draws = cs.CovariateModel(x=model).counterfeits(Z, 59, rng=0).ravel()
    assert (
        stats.kstest(draws, lambda x: 0.7 * special.ndtr(x) + 0.3 * special.ndtr(x - 4)).pvalue
        > 1e-3
    )


def test_numpy_functions_of_the_parents_and_a_vector_z():
    def model(z):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Normal(np.sin(z), 1.0))

    found = cs.CovariateModel(x=model).log_prob(cs.Data(x=Z[:, 1], z=Z[:, 0]))
    np.testing.assert_allclose(found, stats.norm.logpdf(Z[:, 1], np.sin(Z[:, 0])))


def test_chunks_and_padding_do_not_change_rows():
    z = np.random.default_rng(0).normal(size=(40_001, 3))
    model = cs.CovariateModel(x=treatment(lambda eta: dist.Laplace(eta, 1.0)))
    found = model.log_prob(cs.Data(x=z[:, 0], z=z))
    np.testing.assert_allclose(found, stats.laplace.logpdf(z[:, 0], z @ U))
    assert len(np.unique(model.sample(z=z * 0, rng=0).x)) == len(z)
