"""Posteriors of NumPyro functions: fitted, supplied, exported and loaded back."""

import json
import subprocess
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import cspcr_ppl as cs
from cspcr_ppl.models.model import bind

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(150, 2))
DATA = cs.Data(x=Z @ [1.0, -0.5] + RNG.normal(size=150), z=Z)
COVARIANCE = np.linalg.inv(Z.T @ Z + np.eye(2) / 4)
MEAN = COVARIANCE @ Z.T @ DATA.x


def regression(z, x=None):
    slopes = numpyro.sample("slopes", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Normal(numpyro.deterministic("mean", z @ slopes), 1.0), obs=x)


MODEL = cs.CovariateModel(x=regression)


def posterior_of(model, data=DATA, role="x"):
    return bind(data, model)[1][0].factors[role].posterior


@pytest.mark.parametrize(("method", "error"), [("laplace", 1e-9), ("svi", 0.1), ("nuts", 0.15)])
def test_fit_matches_the_conjugate_posterior(method, error):
    posterior = posterior_of(MODEL.fit(DATA, method=method, rng=0))
    if posterior.gaussian:
        sd = np.linalg.norm(posterior.gaussian.root, axis=1)
    else:
        sd = posterior.draws["slopes"].std(axis=(0, 1))
    exact = np.sqrt(np.diag(COVARIANCE))
    np.testing.assert_allclose(sd, exact, rtol=error)
    np.testing.assert_allclose((posterior.point["slopes"] - MEAN) / exact, 0, atol=error)
    with pytest.raises(cs.ModelError, match=r"unfitted parameters \['slopes'\]"):
        MODEL.log_prob(DATA)


def test_laplace_on_raw_units_and_on_a_mixture():
    def mixture(z):
        gap = numpyro.sample("gap", dist.HalfNormal(1000.0))
        scale = numpyro.sample("scale", dist.HalfNormal(1000.0))
        share = numpyro.sample("share", dist.Beta(2.0, 2.0))
        with numpyro.plate("rows", len(z)):
            side = numpyro.sample("side", dist.Bernoulli(share))
            numpyro.sample("x", dist.Normal(gap * side, scale))

    rng = np.random.default_rng(0)
    data = cs.Data(x=rng.normal(400 * (rng.random(1000) < 0.3), 80))
    point = posterior_of(cs.CovariateModel(x=mixture).fit(data, rng=0), data).point
    np.testing.assert_allclose(
        [point["gap"], point["scale"], point["share"]], [400, 80, 0.3], rtol=0.15
    )


def test_a_numpy_model_is_fitted_too():
    def model(z):
        slopes = numpyro.sample("slopes", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Normal(jnp.dot(np.asarray(z), slopes), 1.0))

    point = posterior_of(cs.CovariateModel(x=model).fit(DATA, rng=0)).point
    np.testing.assert_allclose(point["slopes"], MEAN)


def test_every_kind_of_supplied_posterior():
    import arviz

    mcmc = MCMC(NUTS(regression), num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(0), z=Z[:40], x=DATA.x[:40])  # "mean" now has 40 rows
    expected = stats.norm.logpdf(DATA.x, Z @ mcmc.get_samples()["slopes"].mean(axis=0))
    exported = arviz.from_numpyro(mcmc)
    by_chain = mcmc.get_samples(group_by_chain=True)
    for source in (mcmc, mcmc.get_samples(), by_chain, exported, exported.posterior):
        np.testing.assert_allclose(MODEL.with_posterior(x=source).log_prob(DATA), expected)
    assert not posterior_of(MODEL.with_posterior(x={"slopes": [1.0, 2.0]})).uncertain


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"slope": np.ones(2)}, "lacks the parameter 'slopes'"),
        ({"slopes": np.ones((50, 3))}, r"shape \(2,\).*\(50, 3\)"),
        ({"slopes": [np.nan, 1]}, "NaN"),
        ([1, 2], "dict of draws"),
    ],
)
def test_bad_posteriors(values, message):
    with pytest.raises(cs.ModelError, match=message):
        MODEL.with_posterior(x=values).log_prob(DATA)


def named_data():
    rng = np.random.default_rng(0)
    z = {"age": rng.normal(size=200), "site": rng.choice(["a", "b", "c"], 200)}
    return z, cs.Data(x=rng.normal(z["age"]), z=z, v=rng.integers(3, size=200))


def test_export_loads_back_with_its_columns():
    z, data = named_data()
    blank = cs.CovariateModel(x=cs.models.Linear(), v=cs.models.Ordinal())
    model = blank.fit(data, rng=0)
    loaded = blank.with_posterior(**{role: cs.to_arviz(model, role) for role in "xv"})
    reordered = cs.Data(x=data.x, z=dict(reversed(z.items())), v=data.v)
    np.testing.assert_allclose(loaded.log_prob(reordered), model.log_prob(data), atol=0.05)


def test_a_posterior_exported_in_format_1_still_loads():
    import xarray

    stored = json.loads((Path(__file__).parent / "posterior-v1.json").read_text())
    exported = types.SimpleNamespace(posterior=xarray.Dataset.from_dict(stored))
    model = cs.CovariateModel(x=cs.models.Linear()).with_posterior(x=exported)
    z, data = named_data()
    draws = {name: np.mean(v["data"], axis=(0, 1)) for name, v in stored["data_vars"].items()}
    expected = stats.norm.logpdf(
        data.x, draws["intercept"] + data.z @ draws["slopes"], draws["scale"]
    )
    np.testing.assert_allclose(
        model.log_prob(cs.Data(x=data.x, z=dict(reversed(z.items())))), expected
    )


SINGLE_PRECISION = """
import warnings
import jax, matplotlib, numpy as np, numpyro, numpyro.distributions as dist, pandas, scipy.stats

def state():
    return jax.config.jax_enable_x64, np.random.get_state()[1].tobytes(), dict(matplotlib.rcParams)

before, filters = state(), list(warnings.filters)
import cspcr_ppl as cs
cs.ShiftedCITest, cs.shifted_ci_test, cs.models.Linear
assert warnings.filters == filters

def treatment(z):
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Normal(slope * z[:, 0], 1))

z, x, y = np.random.default_rng(0).normal(size=(3, 300))
data = cs.Data(x=x + z, z=z, y=y + x)
model = cs.CovariateModel(x=treatment).fit(data, rng=0)
result = cs.ShiftedCITest(model, model).run(data, rng=0)
result.plot()
assert result.pvalue < 1e-6 and state() == before and not jax.config.jax_enable_x64
with warnings.catch_warnings(record=True) as caught:
    model.log_prob(cs.Data(x=x, z=z + 1e7))
assert [w.category for w in caught] == [cs.PrecisionWarning]
"""


def test_single_precision_works_warns_and_is_left_alone(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64")
    run = subprocess.run([sys.executable, "-c", SINGLE_PRECISION], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
