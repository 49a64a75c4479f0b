"""Known NumPyro models: the source-only test is fooled, and the shifted test is not.

Usage: python examples/declared_models.py

X raises Y through V in the source. In the target that path is cut, so the null is true there.
"""

import numpy as np
import numpyro
import numpyro.distributions as dist

import cspcr_ppl as cs

numpyro.enable_x64()


def confounders(n):
    shift = numpyro.sample("shift", dist.Normal(0.0, 1.0))
    with numpyro.plate("rows", n):
        numpyro.sample("z", dist.Normal(shift, 1.0).expand([3]).to_event(1))


def treatment(z):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Bernoulli(logits=z[:, 0] - z[:, 1]))


def surrogate(z, x):
    effect = numpyro.sample("effect", dist.Normal(0.0, 2.0))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(z[:, 2] + effect * x, 1.5))


model = cs.CovariateModel(z=confounders, x=treatment, v=surrogate)
source = model.with_posterior(z={"shift": 0.0}, v={"effect": 1.0})
true_target = model.with_posterior(z={"shift": 0.2}, v={"effect": 0.0})

# The target's parameters are learned from rows that have no outcome.
target = model.fit(true_target.sample(2000, rng=1), rng=0)

rows = source.sample(1500, rng=2)
outcome = rows.v + rows.z[:, 0] + np.random.default_rng(3).normal(size=len(rows))
data = cs.Data(x=rows.x, z=rows.z, v=rows.v, y=outcome)

print("Source only:", cs.ShiftedCITest.source_only(source).run(data, rng=0), end="\n\n")
print(cs.ShiftedCITest(source, target).run(data, rng=0).summary())
