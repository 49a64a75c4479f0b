"""Errors from the user's code, threads, and single precision."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import cspcr_ppl as cs
from tests.models.support import normal_rows
from tests.support import ROOT

RNG = np.random.default_rng(0)
DATA = cs.Data(x=RNG.normal(size=50), z=RNG.normal(size=(50, 2)))


class Unsampled(dist.Normal):
    def sample(self, key, sample_shape=()):
        raise OSError("no sampler")


def test_an_error_in_the_users_code_names_the_factor_and_keeps_its_cause():
    with pytest.raises(cs.ModelError, match="'x' failed with ZeroDivisionError") as caught:
        cs.CovariateModel(x=lambda z: 1 / 0).fit(DATA)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)

    def surrogate(z):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("v", Unsampled(0.0, 1.0))

    model = cs.CovariateModel(x=lambda z: normal_rows(z, 0.0), v=surrogate)
    with pytest.raises(cs.ModelError, match="'v' failed with OSError") as caught:
        model.sample(z=DATA.z)
    assert isinstance(caught.value.__cause__, OSError)


def regression(z):
    normal_rows(z, z @ numpyro.sample("slopes", dist.Normal(0.0, 1.0).expand([z.shape[1]])))


@pytest.mark.parametrize(
    "jobs",
    [
        [(cs.models.Linear(), "svi"), (regression, "laplace"), (regression, "svi")],
        pytest.param(
            [(spec, m) for spec in (cs.models.Linear(), regression) for m in ("nuts", "svi")],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_fits_in_threads_equal_fits_in_turn(jobs):
    def fit(k):
        spec, method = jobs[k]
        z = np.random.default_rng(k).normal(size=(50, 3 + k))
        data = cs.Data(x=DATA.x + z[:, 0], z=z)
        model = cs.CovariateModel(x=spec).fit(data, method=method, rng=0, chains=1, draws=50)
        return model.log_prob(data).sum()

    with ThreadPoolExecutor(len(jobs)) as pool:
        threaded = list(pool.map(fit, range(len(jobs))))
    assert threaded == list(map(fit, range(len(jobs))))


SINGLE_PRECISION = """
import warnings
import jax, numpy as np, numpyro, numpyro.distributions as dist, pytest
from scipy import stats
import cspcr_ppl as cs

def model(make):
    def treatment(z):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", make(z))
    return cs.CovariateModel(x=treatment)

warnings.simplefilter("error", cs.PrecisionWarning)
rng = np.random.default_rng(0)
z = rng.normal(size=(50, 1))

slopes = np.ones(1)
edited = model(lambda z: dist.Normal(z @ slopes, 1.0))
for slopes[0] in (1.0, 3.0):
    found = edited.log_prob(cs.Data(x=z[:, 0], z=z))
    np.testing.assert_allclose(found, stats.norm.logpdf(z[:, 0], z @ slopes), rtol=1e-5)

counts = model(lambda z: dist.Poisson(z[:, 0]))
for rate in (1e5, 1e6, 4e3):
    data = cs.Data(x=rng.poisson(rate, 50), z=np.full(50, rate))
    if rate < 5e3:
        assert abs(counts.log_prob(data) - stats.poisson.logpmf(data.x, rate)).max() < 0.02
        continue
    with pytest.raises(cs.PrecisionWarning, match="'x'.*float32.*enable_x64"):
        counts.log_prob(data)

tail = model(lambda z: dist.Bernoulli(jax.nn.sigmoid(z[:, 0])))
data = cs.Data(x=[0, 1], z=[25.0, 0.0])
with pytest.raises(cs.PrecisionWarning, match="row 0.*enable_x64"):
    tail.log_prob(data)
with pytest.raises(cs.InputError, match="row 0.*enable_x64"):
    cs.log_density_ratio(tail, tail, data)
"""


def test_float32_is_named_where_it_is_the_cause_and_hides_no_edit(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64")
    command = [sys.executable, "-c", SINGLE_PRECISION]
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == 0, run.stderr
