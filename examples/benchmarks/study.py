"""What a study's cell costs, as a ratio to the same number of warm single tests.

    python examples/benchmarks/study.py --replicates 1000

The single tests run on rows that were simulated beforehand, so only the study pays for simulating.
Times are CPU seconds of one process with one BLAS thread. The last column counts XLA compilations
in the timed study, after one replicate has warmed it. The default of 100 replicates takes about a
minute, and its ratios are noisier.
"""

import argparse
import time
import warnings
from dataclasses import replace

import jax.monitoring
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from threadpoolctl import threadpool_limits

import cspcr_ppl as cs

DATA_SETS = 20
TESTS = {"default": cs.ShiftedCITest, "algorithm1": cs.ShiftedCITest.published}


def confounders(n):
    with numpyro.plate("rows", n):
        numpyro.sample("z", dist.Normal(0.0, np.r_[[1.0] * 5, [0.1] * 50]).to_event(1))


def treatment(z):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Normal(z[:, :5] @ jnp.array([0, -1, 0.5, -0.5, 1]), 1.0))


def surrogate(z, x):
    slopes = numpyro.sample("slopes", dist.Normal(0.0, 2.0).expand([5]).to_event(1))
    effect = numpyro.sample("effect", dist.Normal(0.0, 2.0))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(z[:, :5] @ slopes + effect * x, 5.0))


def cases():
    paper = cs.studies.paper_scenario()
    model = cs.CovariateModel(z=confounders, x=treatment, v=surrogate)
    own = replace(
        paper,
        source=model.with_posterior(v={"slopes": [-1, -0.5, 0, 1, 1.5], "effect": 1.0}),
        target=model.with_posterior(v={"slopes": [1, -1, 0.5, -0.5, -1], "effect": 0.0}),
    )
    return {
        "Families, known": (paper, "default"),
        "Families, fitted": (cs.studies.paper_scenario(n_fit=1000), "default"),
        "NumPyro, known": (own, "default"),
        "NumPyro, fitted": (replace(own, assumed=(model, model), n_fit=1000), "default"),
        "Families, known, Algorithm 1": (paper, "algorithm1"),
    }


def single_tests(scenario, method, ready, count):
    start = time.process_time()
    for k in range(count):
        one, models = ready[k % len(ready)], (scenario.source, scenario.target)
        if scenario.n_fit:
            pairs = zip(scenario.assumed, (one.source_rows, one.target_rows), strict=True)
            models = [model.fit(rows, rng=k) for model, rows in pairs]
        TESTS[method](*models).run(one.data, rng=k)
    return time.process_time() - start


def study(scenario, method, count):
    start = time.process_time()
    result = cs.studies.run_study(scenario, method, replicates=count, rng=count, progress=False)
    assert not result.rates()["failed"].any(), result.summary()
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=100)
    count = parser.parse_args().replicates
    numpyro.enable_x64()
    warnings.simplefilter("ignore", cs.ReliabilityWarning)
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    print("| Models | Study ÷ single tests | Compilations after the first replicate |")
    print("|---|--:|--:|")
    for name, (scenario, method) in cases().items():
        ready = [scenario.simulate(rng=k) for k in range(min(count, DATA_SETS))]
        single_tests(scenario, method, ready, 2)
        study(scenario, method, 1)
        # Half before and half after, so that a change in the machine's load hits both alike.
        singles = single_tests(scenario, method, ready, count // 2)
        events.clear()
        cell = study(scenario, method, count)
        compiled = sum("backend_compile" in event for event in events)
        singles += single_tests(scenario, method, ready, count - count // 2)
        print(f"| {name} | {cell / singles:.2f} | {compiled} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
