"""Groups and their indices: out of bounds they are named, and plates may be sized from them."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import cspcr_ppl as cs
from cspcr_ppl.studies.outcome import OutcomeModel
from tests.models.support import factor_of, normal_rows

EFFECTS = np.array([-1.0, 0.5, 0.0, -2.0, 2.0])
RNG = np.random.default_rng(0)
GROUP = RNG.integers(5, size=60)  # The audit of a model compiles for as many as 64 rows anyway.
X = RNG.normal(EFFECTS[GROUP])


def with_code(code, row=17):
    return np.where(np.arange(len(GROUP)) == row, code, GROUP)


def looking_up(read):
    return cs.CovariateModel(
        x=lambda z: normal_rows(z, read(jnp.asarray(EFFECTS), z[:, 0].astype(int)))
    )


def in_scan(table, k):
    return jax.lax.scan(lambda total, _: (total + table[k] / 2, None), 0.0 * k, length=2)[0]


READS = {
    "brackets": lambda table, k: table[k],
    "take": jnp.take,
    "set": lambda table, k: jnp.zeros((len(k), 5)).at[jnp.arange(len(k)), k].set(1) @ table,
    "scan": in_scan,
    "vmap": lambda table, k: jax.vmap(lambda one: table[one])(k),
    "numpy index": lambda table, k: table[np.asarray(k)],
    "numpy table": lambda table, k: EFFECTS[k],
}


@pytest.mark.parametrize("how", READS)
def test_an_index_out_of_bounds_is_named_with_its_row(how):
    model = looking_up(READS[how])
    found = model.log_prob(cs.Data(x=X, z=GROUP))
    np.testing.assert_allclose(found, stats.norm.logpdf(X, EFFECTS[GROUP]))
    for code in (5,) if how == "numpy table" else (5, -1):
        with pytest.raises(cs.ModelError, match=f"'x' fails at row 17 .*index {code} is out of"):
            model.log_prob(cs.Data(x=X, z=with_code(code)))


def test_rows_are_numbered_across_chunks_and_in_draws():
    model, group = looking_up(READS["brackets"]), np.zeros(16_400)
    group[16_390] = 9
    with pytest.raises(cs.ModelError, match=r"row 16390 .*index 9"):
        model.log_prob(cs.Data(x=np.zeros(len(group)), z=group))
    with pytest.raises(cs.ModelError, match=r"row 17 .*index 9"):
        model.counterfeits(with_code(9), 3, rng=0)


@pytest.mark.parametrize(
    ("read", "mean"),
    [
        (lambda table, k: jnp.where(k < 0, 0.25, table[k]), 0.25),
        (lambda table, k: table[k % 5] + 0 * table[-1], 2.0),
        (lambda table, k: jnp.take(table, k, mode="clip"), -1.0),
    ],
)
def test_an_index_that_the_model_handles_is_allowed(read, mean):
    found = looking_up(read).log_prob(cs.Data(x=X, z=with_code(-1)))
    assert found[17] == pytest.approx(stats.norm.logpdf(X[17], mean))


@pytest.mark.slow
def test_an_index_from_x_in_a_scan_of_sites():
    def counts(z):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Poisson(4.0))

    def surrogate(z, x):
        def step(carry, _):
            with numpyro.plate("rows", len(z)):
                logits = jnp.outer(EFFECTS, jnp.arange(3))[x]
                return carry, numpyro.sample("v", dist.Categorical(logits=logits))

        scan(step, None, None, length=2)

    model = cs.CovariateModel(x=counts, v=surrogate)
    with pytest.raises(cs.ModelError, match=r"'v' fails at row 17 .*x = 6\): index 6"):
        model.log_prob(cs.Data(x=with_code(6), z=X, v=np.zeros((len(X), 2))))
    with pytest.raises(cs.ModelError, match=r"'v' fails at .* size 5"):
        model.sample(z=X, rng=0)


def test_an_index_in_an_outcome_model():
    def outcome(z):
        normal_rows(z, jnp.asarray(EFFECTS)[z[:, 0].astype(int)], site="y")

    with pytest.raises(cs.ModelError, match="row 17: index 5"):
        OutcomeModel(outcome, {}, False).draw(cs.Data(x=X, z=with_code(5)), RNG)


def varying_means(number_groups):
    def treatment(z):
        count, group = number_groups(z[:, 0].astype(int))
        with numpyro.plate("groups", count):
            means = numpyro.sample("means", dist.Normal(0.0, 2.0))
        normal_rows(z, means[group])

    return cs.CovariateModel(x=treatment)


def test_a_fit_names_an_index_in_the_rows_or_in_a_prior():
    with pytest.raises(cs.ModelError, match=f"row {(GROUP == 4).argmax()} .*index 5"):
        varying_means(lambda codes: (5, codes)).fit(cs.Data(x=X, z=GROUP + 1), rng=0)

    def nested(z):
        regions = numpyro.sample("regions", dist.Normal(0.0, 1.0).expand([2]))
        sites = numpyro.sample("sites", dist.Normal(regions[np.array([1, 1, 2, 2, 2])], 1.0))
        normal_rows(z, sites[z[:, 0].astype(int)])

    with pytest.raises(cs.ModelError, match="in a prior: index 2"):
        cs.CovariateModel(x=nested).fit(cs.Data(x=X, z=GROUP), rng=0)


def renumber(codes):
    levels, group = np.unique(codes, return_inverse=True)
    return len(levels), group


@pytest.mark.parametrize(
    ("number_groups", "step"),
    [
        (renumber, 10),
        pytest.param(lambda codes: (int(codes.max()) + 1, codes), 1, marks=pytest.mark.slow),
    ],
)
def test_a_plate_may_be_sized_from_the_groups(number_groups, step):
    model = varying_means(number_groups).fit(cs.Data(x=X, z=step * GROUP), rng=0)
    means = np.bincount(GROUP, X) / (np.bincount(GROUP) + 1 / 4)
    np.testing.assert_allclose(factor_of(model).params["means"], means)
    some = GROUP % 2 == 1
    found = model.log_prob(cs.Data(x=X[some], z=step * GROUP[some]))
    np.testing.assert_allclose(found, stats.norm.logpdf(X, means[GROUP])[some])
    with pytest.raises(cs.ModelError, match=r"row 17 .*index"):
        model.log_prob(cs.Data(x=X, z=step * with_code(5)))
