"""Input past a stated limit is refused before it can use much memory."""

import subprocess
import sys

import numpy as np
import pytest

import cspcr_ppl as cs

CHECK = """
import resource, numpy as np, pandas as pd, pytest
import numpyro, numpyro.distributions as dist
import cspcr_ppl as cs

rng = np.random.default_rng(0)
small = cs.Data(x=rng.normal(size=200), z=rng.normal(size=(200, 2)), y=rng.normal(size=200))
model = cs.CovariateModel(x=cs.models.Linear()).fit(small)

def latents(z):
    with numpyro.plate("rows", len(z)):
        bits = numpyro.sample("bits", dist.Bernoulli(0.5).expand([60]).to_event(1))
        numpyro.sample("x", dist.Normal(bits.sum(-1), 1.0))

def skewed(z):
    slopes = numpyro.sample("slopes", dist.Normal().expand([2]).to_event(1))
    offsets = numpyro.sample("offsets", dist.Normal().expand([1000]).to_event(1))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Gumbel(z @ slopes + offsets.mean()))

def huge(*shape):
    return np.broadcast_to(0.0, shape)

ids = pd.DataFrame({"x": rng.normal(size=50_000), "y": 1.0, "id": [f"p{k}" for k in range(50_000)]})
many = cs.Data(x=np.arange(200) % 30, z=rng.normal(size=(200, 500)))
long = pd.DataFrame(huge(6 * 10**6, 2), columns=["x", "y"], copy=False)
function = cs.CovariateModel(x=skewed)
known = function.with_posterior(x={"slopes": np.ones(2), "offsets": np.zeros(1000)})
wide = cs.Data(x=small.x, z=rng.normal(size=(200, 100)))
with_z = cs.CovariateModel(z=cs.models.Gaussian(), x=cs.models.Linear()).fit(wide)
attempts = [
    lambda: model.fit(small, method="nuts", chains=10**6),
    lambda: model.fit(small, method="nuts", draws=10**9),
    lambda: model.fit(small, method="nuts", chains=np.int32(4096), draws=np.int32(2**20)),
    lambda: model.fit(wide, method="nuts", draws=2 * 10**6),
    lambda: function.fit(small, method="nuts", chains=10**6),
    lambda: function.fit(small, method="nuts", draws=10**6),
    lambda: function.with_posterior(x={"slopes": huge(10**10, 2)}),
    lambda: function.with_posterior(
        x={"slopes": huge(10**6, 2), "offsets": huge(1000)}
    ).log_prob(small),
    lambda: with_z.sample(10**7),
    lambda: known.counterfeits(small.z[:1], 10**8),
    lambda: model.counterfeits(small.z, np.int32(2**30)),
    lambda: cs.Data(x=huge(10**10)),
    lambda: cs.Data(x=small.x, z=huge(200, 10**8)),
    lambda: cs.Data(x=small.x, v=huge(200, 51)),
    lambda: cs.Data(x=huge(10**6), z=huge(10**6, 3000)),
    lambda: cs.Data.from_frame(ids, x="x", z=["id"]),
    lambda: cs.shifted_ci_test(ids, ids, x="x", y="y", z=["id"]),
    lambda: cs.CovariateModel(x=cs.models.Categorical()).fit(small),
    lambda: cs.CovariateModel(x=cs.models.Categorical()).fit(many),
    lambda: cs.CovariateModel(x=latents).log_prob(small),
    lambda: cs.ShiftedCITest(model, model, label_size=10**9),
    lambda: cs.ShiftedCITest.published(model, model, n_labels=10**6),
    lambda: model.counterfeits(small.z, 10**9),
    lambda: cs.shifted_ci_test(long, long, x="x", y="y"),
    lambda: cs.shifted_ci_test(ids, ids, x="x", y="y", terms=["x"] * 501),
    lambda: cs.screen(long, long, x=["x"], y="y"),
    lambda: cs.studies.TableDesign("linear", n=10**8),
    lambda: cs.studies.TableDesign("wide", n=10**7),
    lambda: cs.studies.run_study(cs.studies.table_designs(), ["default"], replicates=10**7),
]
numpyro.distributions.Normal(0.0, 1.0).log_prob(0.0)  # JAX reserves its address space now
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
for attempt in attempts:
    with pytest.raises(cs.InputError, match="limit"):
        attempt()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory through Linux's /proc")
def test_refusals_fit_under_a_cap_on_memory_and_time():
    run = subprocess.run([sys.executable, "-c", CHECK], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_chains_and_draws_are_limited_only_where_they_are_used():
    data = cs.Data(x=np.sin(np.arange(50)), z=np.cos(np.arange(50)))
    model = cs.CovariateModel(x=cs.models.Linear())
    with pytest.raises(cs.InputError, match=r"chains is 10,001, above the limit of 10,000\. Four"):
        model.fit(data, method="nuts", chains=10_001)
    unused = model.fit(data, chains=10**6, draws=10**9)
    np.testing.assert_array_equal(unused.log_prob(data), model.fit(data).log_prob(data))


LONG_RUN = """
import resource, cspcr_ppl as cs
def run(n):
    source, target, roles = cs.studies.TableDesign("step", effect=0.2, n=n).simulate(rng=0)
    return cs.shifted_ci_test(source, target, **roles, rng=0)
run(1000)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 5 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (180, 180))
effect = run(1_000_000).effect
assert abs(effect.estimate - 0.6 * 0.2) < 4 * effect.se, effect
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory through Linux's /proc")
def test_a_million_rows_a_table_run_under_a_cap_on_memory_and_time():
    run = subprocess.run([sys.executable, "-c", LONG_RUN], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
