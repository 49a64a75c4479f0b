"""A function sees the observed values, as it does in NumPyro, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import optimize, stats

import cspcr_ppl as cs
from tests.models.support import means, parents, v_density, with_coin

Z, X, RNG = parents(300)
V = RNG.normal(Z + X)
PAIR = np.c_[V, RNG.normal(2 * V)]
FEW = slice(60)  # A model's audit compiles for as many as 64 rows anyway.


def only_when_observed(z, x, v=None):
    if v is not None:
        numpyro.sample("v", dist.Normal(z[:, 0] + x, 1.0), obs=v)


def another_law_when_observed(z, x, v=None):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(z[:, 0] + x, 5.0 if v is None else 1.0), obs=v)


def another_name(z, x, v):
    numpyro.sample("obs", dist.Normal(z[:, 0] + x, 1.0), obs=v)


def one_event(z, x, v=None):
    numpyro.sample("v", dist.Normal(z[:, 0] + x, 1.0).to_event(1), obs=v)


def no_plate_or_obs(z, x):
    numpyro.sample("v", dist.Normal(z[:, 0] + x, 1.0))


def numpy_on_values(z, x, v=None):
    assert not np.isnan(v).any()
    numpyro.sample("v", dist.Normal(z[:, 0] + x, 1.0), obs=np.asarray(v))


def with_an_outcome(z, x, v=None, y=None):
    v = numpyro.sample("v", dist.Normal(z[:, 0] + x, 1.0), obs=v)
    numpyro.sample("y", dist.Poisson(jnp.exp(v)), obs=y)


def held_parameter(z, x):
    numpyro.sample("v", dist.Normal(z[:, 0] + numpyro.param("slope", 1.0) * x, 1.0))


@pytest.mark.parametrize(
    "function",
    [
        only_when_observed,
        another_law_when_observed,
        another_name,
        one_event,
        no_plate_or_obs,
        numpy_on_values,
        with_an_outcome,
        held_parameter,
    ],
)
def test_each_style_gives_the_same_law(function):
    model = with_coin(function)
    found = v_density(model, Z[FEW], X[FEW], V[FEW])
    np.testing.assert_allclose(found, stats.norm.logpdf(V, Z + X)[FEW])
    drawn = model.sample(z=np.resize(Z, 3000), rng=0)
    assert stats.kstest(drawn.v - drawn.z[:, 0] - drawn.x, "norm").pvalue > 1e-3


def columns_out_of_order(z, x, v=None):
    numpyro.sample("second", dist.Normal(2 * v[:, 0], 1.0), obs=v[:, 1])
    numpyro.sample("first", dist.Normal(z[:, 0] + x, 1.0), obs=v[:, 0])


def columns_from_the_argument(z, x, v):
    numpyro.sample("first", dist.Normal(z[:, 0] + x, 1.0), obs=v[:, 0])
    numpyro.sample("second", dist.Normal(2 * v[:, 0], 1.0), obs=v[:, 1])


def columns_by_name(age, x, early=None, late=None):
    numpyro.sample("a", dist.Normal(age + x, 1.0), obs=early)
    numpyro.sample("b", dist.Normal(2 * early, 1.0), obs=late)


def columns_in_a_scan(z, x, v=None):
    def step(mean, seen):
        return 2 * numpyro.sample("v", dist.Normal(mean, 1.0), obs=seen), None

    scan(step, z[:, 0] + x, v.T)


@pytest.mark.parametrize(
    "function", [columns_from_the_argument, columns_by_name, columns_in_a_scan]
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_column_may_be_read_from_an_argument(function, order):
    columns = dict(list({"early": PAIR[:, 0], "late": PAIR[:, 1]}.items())[::order])
    data = cs.Data(x=X, z={"age": Z}, v=columns if function is columns_by_name else PAIR)
    model = with_coin(function).fit(data)
    expected = stats.norm.logpdf(PAIR, np.c_[Z + X, 2 * V]).sum(axis=1)
    np.testing.assert_allclose(model.log_prob(data[FEW]) - np.log(0.5), expected[FEW])
    drawn = model.sample(z={"age": np.resize(Z, 3000)}, rng=0)
    early, late = drawn.v.T[:: order if function is columns_by_name else 1]
    assert stats.kstest(early - drawn.z[:, 0] - drawn.x, "norm").pvalue > 1e-3
    assert stats.kstest(late - 2 * early, "norm").pvalue > 1e-3


def test_sites_are_matched_to_the_columns_that_they_observe():
    def swapped(z, x, v=None):
        numpyro.sample("wide", dist.Normal(x, 3.0), obs=v[:, 1])
        numpyro.sample("narrow", dist.Normal(x, 1.0), obs=v[:, 0])

    expected = stats.norm.logpdf(PAIR, X[:, None], [1, 3]).sum(axis=1)
    np.testing.assert_allclose(v_density(with_coin(swapped), Z, X, PAIR), expected)


def test_columns_are_found_without_data():
    def vector(z, x, v=None):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("obs", dist.Normal(jnp.arange(3.0), 0.01).to_event(1), obs=v)

    def named(z, arm=None, dose=None):
        arm = numpyro.sample("arm", dist.Bernoulli(0.5), obs=arm)
        numpyro.sample("dose", dist.Normal(5.0 * arm, 0.01), obs=dose)

    assert (with_coin(vector).sample(z=Z, rng=0).v.round() == [0, 1, 2]).all()
    arm, dose = cs.CovariateModel(x=named).counterfeits(Z, 2, rng=0).T
    assert (dose.round() == 5 * arm).all() and 0.4 < arm.mean() < 0.6


def logged(z, x, v=None):
    numpyro.sample("v", dist.Normal(x, 1.0), obs=None if v is None else jnp.log(jnp.abs(v)))


def clipped_in_one_row(z, x, v=None):
    numpyro.sample("v", dist.Normal(x, 1.0), obs=jnp.minimum(v, np.sort(V)[-2]))


def as_a_factor(z, x, v=None):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(x, 1.0), obs=v)
    if v is not None:
        numpyro.factor("extra", -jnp.sum(v**2))


def as_a_numpy_factor(z, x, v=None):
    numpyro.sample("v", dist.Normal(x, 1.0), obs=v)
    numpyro.factor("extra", -np.sum((np.asarray(v) - x) ** 2))


def factor_of_the_site(z, x):
    numpyro.factor("extra", -jnp.sum(numpyro.sample("v", dist.Normal(x, 1.0)) ** 2))


def reads_itself(z, x, v=None):
    numpyro.sample("v", dist.Normal(jnp.sign(v), 1.0), obs=v)


def a_second_view(z, x, v=None):
    numpyro.sample("positive", dist.Bernoulli(0.5), obs=v > 0)
    numpyro.sample("v", dist.Normal(x, 1.0), obs=v)


def a_column_against_a_vector(z, x, v=None):
    numpyro.sample("v", dist.Normal(z[:, :1], 1.0), obs=v)


def all_rows_at_once(z, x, v=None):
    numpyro.sample("v", dist.MultivariateNormal(z[:, 0], jnp.eye(len(z))), obs=v)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (logged, "'v'.*other values.*LogNormal"),
        (clipped_in_one_row, "'v'.*other values"),
        (as_a_factor, "'extra'.*factor.*Write it into"),
        (as_a_numpy_factor, "'extra'.*factor"),
        (factor_of_the_site, "'extra'.*factor"),
        (reads_itself, "'v'.*its own value.*Give each column"),
        (a_second_view, "'positive'.*not one of its columns"),
        (a_column_against_a_vector, r"'v'.*\(n, n\)"),
        (all_rows_at_once, "'v'.*one joint draw"),
    ],
)
def test_what_has_no_law_is_refused_by_its_site(function, message):
    with pytest.raises(cs.ModelError, match=message):
        v_density(with_coin(function), Z, X, V)


def test_a_column_that_reads_a_later_one_is_refused():
    with pytest.raises(cs.ModelError, match=r"'second'.*later site"):
        v_density(with_coin(columns_out_of_order), Z, X, PAIR)


@numpyro.handlers.reparam(config={"levels": LocScaleReparam()})
def with_priors_of_every_kind(z, x, v=None):
    start = numpyro.sample("start", dist.Normal(v.mean(), v.std()))
    levels = numpyro.sample("levels", dist.Normal(1.0, 0.5).expand([2]))
    numpyro.factor("smooth", -40 * (levels[1] - levels[0]) ** 2)
    numpyro.sample("v", dist.Normal(start + z[:, 0] + levels[x], 1.0), obs=v)


def test_the_fit_is_the_mode_of_numpyros_own_density():
    @jax.jit
    def potential(flat):
        params = {"start": flat[0], "levels_decentered": flat[1:]}
        return -log_density(with_priors_of_every_kind, (Z[:, None], X, V), {}, params)[0]

    mode = optimize.minimize(potential, np.zeros(3), method="Powell", tol=1e-10).x
    found = means(with_coin(with_priors_of_every_kind).fit(cs.Data(x=X, z=Z, v=V), rng=0))
    np.testing.assert_allclose(np.r_[found["start"], found["levels_decentered"]], mode, atol=1e-3)


def test_a_value_for_a_held_parameter_is_not_ignored():
    with pytest.raises(cs.ModelError, match=r"'slope'.*substitute"):
        v_density(with_coin(held_parameter).with_posterior(v={"slope": 2.0}), Z, X, V)
