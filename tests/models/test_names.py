"""The names of a user's sites and columns change nothing that is computed or exported."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import cspcr_ppl as cs
from cspcr_ppl.learners.terms import from_table
from cspcr_ppl.models.model import bind
from cspcr_ppl.models.supplied import exported_names

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"age": RNG.normal(size=300), "dose": RNG.integers(2, size=300)})
TABLE["marker"] = RNG.normal(TABLE.dose + TABLE.age**2, 0.5)
TABLE["level"] = RNG.normal(3 - TABLE.age, 2)
TABLE["grade"] = RNG.integers(4, size=300)
DATA = cs.Data.from_frame(TABLE, x="dose", z="age", v="marker")


def posterior_of(model, data, role):
    return bind(data, model)[1][0].factors[role].posterior


def treatment(site):
    def function(z):
        slopes = numpyro.sample(site, dist.Normal(0, 1).expand([2]).to_event(1))
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Bernoulli(logits=slopes[0] + slopes[1] * z[:, 0]))

    return function


@pytest.mark.parametrize("site", ["slopes", "terms", "linear_terms", "levels"])
def test_every_parameter_of_a_function_is_counted(site):
    model = cs.CovariateModel(x=treatment(site))
    for known in (model.fit(DATA, rng=0), model.with_posterior(x={site: np.ones((30, 2))})):
        assert posterior_of(known, DATA, "x").n_parameters == 2


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_familys_levels_and_terms_are_not_counted(method):
    data = cs.Data.from_frame(TABLE, x="dose", z="age", v=["marker", "grade"])
    families = {"marker": cs.models.Linear(terms="auto"), "grade": cs.models.Ordinal()}
    model = cs.CovariateModel(x=cs.models.Logistic(), v=families)
    fitted = model.fit(data, method=method, chains=1, draws=20, rng=0)
    loaded = model.with_posterior(**{role: cs.to_arviz(fitted, role) for role in "xv"})
    n_terms = len(from_table(posterior_of(fitted, data, "v").point["marker_terms"]))
    assert n_terms > 0
    for known in (fitted, loaded):
        assert posterior_of(known, data, "x").n_parameters == 2
        # The marker has an intercept, two slopes and a scale; the grade three slopes and cuts.
        assert posterior_of(known, data, "v").n_parameters == 4 + n_terms + 6


def test_an_elastic_nets_terms_are_not_counted():
    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.ElasticNet(terms="auto"))
    posterior = posterior_of(model.fit(DATA, rng=0), DATA, "v")
    assert posterior.n_parameters == 4 + len(from_table(posterior.point["terms"]))


def test_a_site_named_levels_leaves_x_an_index():
    def surrogate(z, x):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("v", dist.Normal(jnp.array([0.0, 1.0])[x], 1))

    def density(site):
        model = cs.CovariateModel(x=treatment(site), v=surrogate)
        return model.with_posterior(x={site: [0.3, 0.7]}).log_prob(DATA)

    np.testing.assert_allclose(density("levels"), density("slopes"))


def test_a_family_whose_levels_are_fractions_gives_no_index():
    data = cs.Data(x=TABLE.dose / 2, z=TABLE.age)
    model = cs.CovariateModel(x=cs.models.Logistic()).fit(data, rng=0)
    assert not bind(data, model)[1][0].factors["x"].is_integer


@pytest.mark.parametrize(
    "names", [("a/b", "a|b"), ("a", "a_slopes"), ("terms", "levels"), ("a.b", "v"), ("chain", "x")]
)
def test_the_names_of_columns_leave_a_familys_density_and_export_alone(names):
    def densities(first, second):
        data = cs.Data(x=TABLE.dose, z=TABLE.age, v={first: TABLE.marker, second: TABLE.level})
        model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear())
        fitted = model.fit(data, rng=0)
        loaded = model.with_posterior(**{role: cs.to_arviz(fitted, role) for role in "xv"})
        return fitted.log_prob(data), loaded.log_prob(data)

    np.testing.assert_allclose(densities(*names), densities("marker", "level"), rtol=1e-9)


def test_a_column_of_z_may_share_its_name_with_x():
    x, group = np.array(["a", "b"])[TABLE.dose], np.array(["a", "b", "c", "d"])[TABLE.grade]

    def log_ratio(name):
        data = cs.Data(x=x, z={name: group})
        model = cs.CovariateModel(x=cs.models.Logistic())
        source, target = model.fit(data, rng=0), model.fit(data[group != "d"], rng=0)
        return cs.log_density_ratio(source, target, data)

    expected = log_ratio("group")
    assert np.array_equal(expected == -np.inf, group == "d")
    np.testing.assert_allclose(log_ratio("x"), expected)


def with_latent(latent, observed, law):
    def surrogate(z):
        with numpyro.plate("rows", len(z)):
            state = numpyro.sample(latent, dist.Bernoulli(0.2))
            numpyro.sample(observed, law(2.0 * state))

    return cs.CovariateModel(x=treatment("b"), v=surrogate).with_posterior(x={"b": [0.0, 1.0]})


@pytest.mark.parametrize(("latent", "observed"), [("marker", "v"), ("v", "marker")])
def test_a_latent_may_be_named_for_a_column_or_its_role(latent, observed):
    expected = with_latent("state", "v", dist.Normal).log_prob(DATA)
    np.testing.assert_allclose(with_latent(latent, observed, dist.Normal).log_prob(DATA), expected)


def test_a_model_in_which_either_of_two_sites_could_be_the_data_is_refused():
    data = cs.Data(x=TABLE.dose, z=TABLE.age, v={"fever": TABLE.marker > 1})
    with pytest.raises(cs.ModelError, match=r"either could be the data\. Rename"):
        with_latent("fever", "v", dist.BernoulliLogits).log_prob(data)


def test_sites_that_start_with_a_modules_name_are_not_its_priors():
    linen = pytest.importorskip("flax.linen")
    from numpyro.contrib import module

    def function(z):
        bare = module.flax_module("net", linen.Dense(1), input_shape=(1, 1))
        other = module.random_flax_module(
            "net-2", linen.Dense(1), dist.Normal(), input_shape=(1, 1)
        )
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Bernoulli(logits=(bare(z) + other(z))[:, 0]))

    with pytest.raises(cs.ModelError, match=r"'net\$params'.*no prior"):
        cs.CovariateModel(x=function).fit(DATA, rng=0)


@pytest.mark.parametrize("site", ["chain", "draw", "net/kernel", "posterior", "get_samples"])
def test_a_group_of_draws_is_read_under_any_exported_name(site):
    draws = np.random.default_rng(1).normal(size=(2, 20, 2))
    name = exported_names([site])[site]
    group = xr.DataTree(xr.Dataset({name: (("chain", "draw", "k"), draws)})).to_dataset()
    model = cs.CovariateModel(x=treatment(site)).with_posterior(x=group)
    np.testing.assert_array_equal(posterior_of(model, DATA, "x").draws[site], draws)


@pytest.mark.parametrize("site", ["chain", "draw", "net/kernel"])
def test_no_site_is_lost_in_an_export(site):
    draws = np.random.default_rng(1).normal(size=(2, 20, 2))
    fitted = cs.CovariateModel(x=treatment(site)).fit(DATA, rng=0)
    exported = cs.to_arviz(fitted.with_posterior(x={site: draws}), "x")
    model = cs.CovariateModel(x=treatment(site)).with_posterior(x=exported)
    np.testing.assert_array_equal(posterior_of(model, DATA, "x").draws[site], draws)


def test_only_names_that_arviz_cannot_keep_are_changed_and_none_are_merged():
    kept = ["a|b", "chain_", "b", "c_dim_0", "a.b", "sample"]
    changed = {"a/b": "a|b_", "chain": "chain__", "b_dim_0": "b_dim_0_"}
    assert exported_names([*changed, *kept]) == changed | {name: name for name in kept}


def by_word(z, arm):
    numpyro.sample("marker", dist.Normal(z[:, 0] + (arm == "placebo"), 1.0))


def by_word_first(z, x):
    numpyro.sample("marker", dist.Normal(z[:, 0] + ("placebo" != x), 1.0))  # noqa: SIM300


def by_code(z, arm, link="plain"):
    if link == "plain":
        numpyro.sample("marker", dist.Normal(z[:, 0] + (arm == 1), 1.0))


def by_name_of_code(z, arm):
    arm = np.array(["drug", "placebo"])[np.asarray(arm)]
    numpyro.sample("marker", dist.Normal(z[:, 0] + (arm == "placebo"), 1.0))


def scored_by(function):
    table = TABLE.assign(arm=np.where(TABLE.dose, "placebo", "drug"))
    data = cs.Data.from_frame(table, x="arm", z="age", v="marker")
    model = cs.CovariateModel(x=cs.models.Logistic(), v=function).fit(data, rng=0)
    return bind(data, model)[1][0].log_prob("v", data)


@pytest.mark.parametrize(("function", "name"), [(by_word, "arm"), (by_word_first, "x")])
def test_a_column_of_codes_is_not_compared_with_a_word_in_silence(function, name):
    with pytest.raises(cs.ModelError, match=f"the text 'placebo'.*`{name} == 1`"):
        scored_by(function)


@pytest.mark.parametrize("function", [by_code, by_name_of_code])
def test_other_comparisons_with_text_are_left_alone(function):
    expected = stats.norm.logpdf(TABLE.marker, TABLE.age + TABLE.dose)
    np.testing.assert_allclose(scored_by(function), expected)
