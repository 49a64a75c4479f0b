"""One function for several factors, and one posterior for both populations."""

import json
from pathlib import Path

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import optimize, special, stats

import cspcr_ppl as cs
from tests.models.support import coin, means


def rows(effect, n=400, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(0.3, 1, n)
    x = rng.binomial(1, special.expit(0.8 * z))
    v = rng.normal(0.8 * z + effect * x)
    return cs.Data(x=x, z=z, v=v, y=rng.normal(v + z))


DATA = rows(0.5)


def whole(n, z=None, x=None, v=None):
    centre, slope, effect = numpyro.sample("theta", dist.Normal(0, 2).expand([3]))
    with numpyro.plate("rows", n):
        z = numpyro.sample("z", dist.Normal(centre, 1).expand([1]).to_event(1), obs=z)[:, 0]
        x = numpyro.sample("x", dist.Bernoulli(logits=slope * z), obs=x)
        numpyro.sample("v", dist.Normal(slope * z + effect * x, 1), obs=v)


def without_obs(n):
    centre, slope, effect = numpyro.sample("theta", dist.Normal(0, 2).expand([3]))
    with numpyro.plate("rows", n):
        z = numpyro.sample("z", dist.Normal(centre, 1))
        x = numpyro.sample("x", dist.Bernoulli(logits=slope * z))
        numpyro.sample("v", dist.Normal(slope * z + effect * x, 1))


def without_plate(z, x, v):
    centre, slope, effect = numpyro.sample("theta", dist.Normal(0, 2).expand([3]))
    numpyro.sample("age", dist.Normal(centre, 1), obs=z[:, 0])
    numpyro.sample("dose", dist.Bernoulli(logits=slope * z[:, 0]), obs=x)
    numpyro.sample("marker", dist.Normal(slope * z[:, 0] + jnp.array([0, effect])[x], 1), obs=v)


def with_numpy(z, x=None, v=None):
    without_plate(np.asarray(z), x, v)


def given_z(z, x=None, v=None):
    _, slope, effect = numpyro.sample("theta", dist.Normal(0, 2).expand([3]))
    x = numpyro.sample("x", dist.Bernoulli(logits=slope * z[:, 0]), obs=x)
    mean = numpyro.deterministic("mean", slope * z[:, 0] + effect * x)
    numpyro.deterministic("doubled", 2 * effect)
    numpyro.sample("v", dist.Normal(mean, 1), obs=v)


def terms(theta, data=DATA):
    z = data.z[:, 0]
    return {
        "z": stats.norm.logpdf(z, theta[0]),
        "x": stats.bernoulli.logpmf(data.x, special.expit(theta[1] * z)),
        "v": stats.norm.logpdf(data.v, theta[1] * z + theta[2] * data.x),
    }


@pytest.mark.parametrize(
    ("function", "roles"),
    [*((f, "zxv") for f in (whole, without_obs, without_plate, with_numpy)), (given_z, "xv")],
)
def test_one_function_is_fitted_and_scored_as_a_whole(function, roles):
    def potential(theta):
        return theta @ theta / 8 - sum(terms(theta)[role].sum() for role in roles)

    mode = optimize.minimize(potential, np.zeros(3), tol=1e-10).x
    model = cs.CovariateModel(function).fit(DATA, rng=0)
    np.testing.assert_allclose(means(model)["theta"], mode, atol=1e-5)
    np.testing.assert_allclose(model.log_prob(DATA), sum(terms(mode)[k] for k in roles), atol=1e-4)
    drawn = model.sample(3000, rng=0) if "z" in roles else model.sample(z=np.ones(3000), rng=0)
    assert stats.kstest(drawn.v - mode[1] * drawn.z[:, 0] - mode[2] * drawn.x, "norm")[1] > 1e-3


@pytest.mark.parametrize("function", [whole, without_obs])
def test_known_parameters_need_no_data(function):
    drawn = cs.CovariateModel(function).with_posterior({"theta": [1.0, 0, 2]}).sample(3000, rng=0)
    assert stats.kstest(drawn.z[:, 0] - 1, "norm").pvalue > 1e-3
    assert stats.kstest(drawn.v - 2 * drawn.x, "norm").pvalue > 1e-3


def test_a_function_that_needs_z_cannot_draw_it():
    model = cs.CovariateModel(given_z).with_posterior({"theta": [0.0, 1, 2]})
    with pytest.raises(cs.ModelError, match="no factor for Z"):
        model.sample(10)
    np.testing.assert_allclose(model.log_prob(DATA), sum(list(terms([0, 1, 2]).values())[1:]))


def test_a_shared_posterior_is_one_part_of_the_variance():
    source, target = (cs.CovariateModel(given_z).fit(data, rng=0) for data in (rows(0), DATA))
    result = cs.ShiftedCITest(source, target).run(rows(0), rng=0)
    assert set(result.diagnostics.variance_shares) == {"sampling", "source X,V|Z", "target V|X,Z"}
    assert result.pvalue < 0.01


def backwards(z, x=None, v=None):
    v = numpyro.sample("v", dist.Normal(z[:, 0], 1), obs=v)
    numpyro.sample("x", dist.Bernoulli(logits=v), obs=x)


def confounded(z, x=None, v=None):
    frailty = numpyro.sample("frailty", dist.Normal(z[:, 0], 1))
    numpyro.sample("x", dist.Bernoulli(logits=frailty), obs=x)
    numpyro.sample("v", dist.Normal(frailty, 1), obs=v)


@pytest.mark.parametrize(
    ("function", "message"),
    [(backwards, "'x'.*depends on 'v'.*Write Z first"), (confounded, "'frailty'.*'x' depends on")],
)
def test_a_function_that_does_not_factor_is_refused(function, message):
    with pytest.raises(cs.ModelError, match=message):
        cs.CovariateModel(function).log_prob(DATA)


def test_the_export_has_deterministic_sites_and_log_likelihoods():
    model = cs.CovariateModel(given_z).fit(DATA, rng=0)
    exported = cs.to_arviz(model, log_likelihood=True)
    theta = exported.posterior["theta"].values[2, 7]
    assert exported.posterior["doubled"].values[2, 7] == pytest.approx(2 * theta[2])
    mean = theta[1] * DATA.z[:, 0] + theta[2] * DATA.x
    np.testing.assert_allclose(exported.posterior["mean"].values[2, 7], mean)
    np.testing.assert_allclose(exported.log_likelihood["v"].values[2, 7], terms(theta)["v"])

    poorer = cs.CovariateModel(x=coin, v=cs.models.Linear()).fit(
        cs.Data(x=DATA.x, z=np.cos(np.arange(400)), v=DATA.v), rng=0
    )
    scores = [arviz.loo(e) for e in (exported, cs.to_arviz(poorer, "v", log_likelihood=True))]
    better, worse = (getattr(s, "elpd_loo", None) or s.elpd for s in scores)
    assert better > worse + 30


def test_a_large_fit_asks_for_its_rows():
    data = rows(0.5, 5001)
    model = cs.CovariateModel(given_z).fit(data, rng=0)
    assert set(cs.to_arviz(model).posterior.data_vars) == {"theta", "doubled"}
    with pytest.raises(cs.InputError, match="data="):
        cs.to_arviz(model, log_likelihood=True)
    exported = cs.to_arviz(model, "x", log_likelihood=True, data=data[:50])
    assert exported.log_likelihood["x"].shape == (4, 500, 50)


def both(z, population, x=None, v=None, prior_sd=2.0):
    start, slope, effect = numpyro.sample("theta", dist.Normal(0, 2).expand([3]))
    shift = prior_sd * numpyro.sample("shift", dist.Normal(0, 1))
    x = numpyro.sample("x", dist.Bernoulli(logits=slope * z[:, 0]), obs=x)
    mean = start + slope * z[:, 0] + (effect + shift * population) * x
    numpyro.sample("v", dist.Normal(mean, 1), obs=v)


def narrow(z, population, x=None, v=None):
    both(z, population, x, v, prior_sd=0.1)


SOURCE, TARGET = rows(0.0, 600, seed=1), rows(1.0, 100, seed=2)


def test_fit_together_is_the_fit_to_all_rows():
    source, target = cs.fit_together(cs.CovariateModel(both), SOURCE, TARGET, rng=0)
    z, x, v = (np.concatenate([getattr(d, k) for d in (SOURCE, TARGET)]) for k in "zxv")
    arguments = z, np.repeat([0, 1], [600, 100]), x, v

    @jax.jit
    def potential(flat):
        return -log_density(both, arguments, {}, {"theta": flat[:3], "shift": flat[3]})[0]

    start, slope, effect, shift = optimize.minimize(potential, np.zeros(4), tol=1e-10).x
    mean = start + slope * SOURCE.z[:, 0] + effect * SOURCE.x
    expected = stats.norm.logpdf(SOURCE.v, [mean, mean + 2 * shift * SOURCE.x])
    ratios = cs.log_density_ratio(source, target, SOURCE, by_factor=True)
    np.testing.assert_allclose(ratios["v"], expected[1] - expected[0], atol=1e-4)
    assert not ratios["x"].any()

    again = [cs.CovariateModel(both).with_posterior(cs.to_arviz(m)) for m in (source, target)]
    np.testing.assert_allclose(cs.log_density_ratio(*again, SOURCE), ratios["v"], atol=1e-6)
    results = [
        cs.ShiftedCITest(*pair).run(SOURCE, rng=0, target_data=TARGET)
        for pair in ((source, target), again)
    ]
    assert set(results[1].diagnostics.variance_shares) == {"sampling", "shared X,V|Z"}
    assert results[0].effect.se == pytest.approx(results[1].effect.se, rel=0.15)


@pytest.mark.parametrize("method", ["laplace", "nuts"])
@pytest.mark.parametrize(("function", "pooled"), [(both, False), (narrow, True), (given_z, True)])
def test_pooling_the_effect_on_v_is_a_finding(function, pooled, method):
    options = {"method": method, "chains": 2} if method == "nuts" else {}
    models = cs.fit_together(cs.CovariateModel(function), SOURCE, TARGET, rng=0, **options)
    checks = cs.ShiftedCITest(*models).run(SOURCE, rng=0).diagnostics.checks
    (check,) = [check for check in checks if check.kind == "pooled_effect"]
    assert (check.level == "caution") == pooled
    if function is narrow:  # The prior's precision is 100, and the rows' about 50.
        assert check.facts["prior_share"] == pytest.approx(2 / 3, abs=0.15)


def test_a_family_is_fitted_to_each_population():
    model = cs.CovariateModel(x=coin, v=cs.models.Linear())
    together = cs.fit_together(model, SOURCE, TARGET, rng=0)[1]
    np.testing.assert_allclose(together.log_prob(TARGET), model.fit(TARGET).log_prob(TARGET))


def test_a_function_of_the_population_needs_one():
    with pytest.raises(cs.ModelError, match="fit_together"):
        cs.CovariateModel(both).fit(SOURCE)
    known = {"theta": [0.0, 0.8, 0.0], "shift": 0.5}
    target = cs.CovariateModel(both).with_posterior(known, population=1)
    expected = sum(list(terms([0, 0.8, 1], TARGET).values())[1:])
    np.testing.assert_allclose(target.log_prob(TARGET), expected)


def test_a_posterior_stored_in_format_2_keeps_its_population():
    import xarray

    stored = json.loads((Path(__file__).parent / "posterior-v2.json").read_text())
    model = cs.CovariateModel(both).with_posterior(xarray.Dataset.from_dict(stored))
    theta, shift = (np.mean(stored["data_vars"][k]["data"], (0, 1)) for k in ("theta", "shift"))
    mean = theta[0] + theta[1] * TARGET.z[:, 0] + (theta[2] + 2 * shift) * TARGET.x
    expected = terms(theta, TARGET)["x"] + stats.norm.logpdf(TARGET.v, mean)
    np.testing.assert_allclose(model.log_prob(TARGET), expected)
