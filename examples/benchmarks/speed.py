"""Speed as ratios to a floor, and memory, measured in one run.

Usage: python examples/benchmarks/speed.py [--quick] [--actg FILE]

The floor is NumPy drawing n × 59 normals, multiplying, comparing and counting. The scenario is
the paper's, with known models and 55 columns of Z. FILE is ACTG 175, as examples/trial.py takes it.
"""

import argparse
import os
import platform
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import psutil

import cspcr_ppl as cs

numpyro.enable_x64()
warnings.simplefilter("ignore", cs.ReliabilityWarning)
RNG = np.random.default_rng(0)
U = np.array([0, -1, 0.5, -0.5, 1])
SD = np.r_[np.ones(5), np.full(50, 0.1)]
SOURCE = np.zeros(55), np.array([-1, -0.5, 0, 1, 1.5]), 1.0
TARGET = np.r_[np.full(5, 0.1), np.zeros(50)], np.array([1, -1, 0.5, -0.5, -1]), 0.0


def known_model(mean, slopes, effect):
    def confounders(n):
        with numpyro.plate("rows", n):
            numpyro.sample("z", dist.Normal(mean, SD).to_event(1))

    def treatment(z):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Normal(z[:, :5] @ U, 1.0))

    def surrogate(z, x):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("v", dist.Normal(z[:, :5] @ slopes + effect * x, 5.0))

    return cs.CovariateModel(z=confounders, x=treatment, v=surrogate)


def rows(n, population=SOURCE):
    mean, slopes, effect = population
    z = RNG.normal(mean, SD, (n, 55))
    x = RNG.normal(z[:, :5] @ U)
    v = RNG.normal(z[:, :5] @ slopes + effect * x, 5)
    return cs.Data(x=x, z=z, v=v, y=RNG.normal(z[:, :5].sum(axis=1) ** 2 + v))


def floor(data):
    scores = RNG.standard_normal((len(data), 59)) * data.y[:, None]
    return (scores < (data.x * data.y)[:, None]).sum(axis=1)


def literal_loop(data):
    """Algorithm 1, one row and one counterfeit at a time."""
    totals, squares = np.zeros(3), np.zeros(3)
    for x, z, v, y in zip(data.x, data.z, data.v, data.y, strict=True):
        rank = sum(y * RNG.normal(z[:5] @ U) < y * x for _ in range(59))
        source, target = (
            (((z - mean) / SD) ** 2).sum() + ((v - z[:5] @ slopes - effect * x) / 5) ** 2
            for mean, slopes, effect in (SOURCE, TARGET)
        )
        totals[rank // 20] += np.exp((source - target) / 2)
        squares[rank // 20] += np.exp(source - target)
    n = len(data)
    eigenvalues = np.linalg.eigvalsh(np.diag(3 / n * squares) - 1 / 3).clip(0)
    return cs.weighted_chi2_sf(3 / n * ((totals - n / 3) ** 2).sum(), eigenvalues)


def seconds(work, inputs):
    """The median time over `inputs`, after one warm-up."""
    work(inputs[0])
    times = []
    for item in inputs:
        start = time.perf_counter()
        work(item)
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def megabytes():
    return psutil.Process().memory_info().rss / 1e6


def extra_memory(work):
    """How far resident memory rises above its level at the start."""
    seen, done = [megabytes()], threading.Event()

    def watch():
        while not done.wait(0.01):
            seen.append(megabytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    work()
    done.set()
    watcher.join()
    return max(seen) - seen[0]


def show(work, spent, base, base_name, target=None):
    limit = f"at most {target}" if target else ""
    print(
        f"| {work} | {1000 * spent:,.1f} ms | {spent / base:.1f} × {base_name} | {limit} |",
        flush=True,
    )


def process_time(*arguments):
    command = [sys.executable, *arguments]
    return seconds(lambda _: subprocess.run(command, check=True, capture_output=True), range(5))


def main(quick, actg):
    models = known_model(*SOURCE), known_model(*TARGET)
    published, default = cs.ShiftedCITest.published(*models), cs.ShiftedCITest(*models)
    families = cs.CovariateModel(z=cs.models.Gaussian(), x=cs.models.Linear(), v=cs.models.Linear())
    unlabelled = rows(1000), rows(1000, TARGET)

    def algorithm_1(data):
        return published.run(data, rng=0).diagnostics.verdict

    def ours(data):
        return default.run(data, rng=0).diagnostics.verdict

    def fit_and_test(data):
        return cs.ShiftedCITest(*(families.fit(part, rng=0) for part in unlabelled)).run(
            data, rng=0
        )

    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | Time | Ratio | Target |\n|---|---|---|---|")
    small = [rows(500) for _ in range(3 if quick else 20)]
    for name, work, count, target in [
        ("A literal per-row loop, n = 500", literal_loop, 2, None),
        ("Algorithm 1, n = 500", algorithm_1, 20, 12),
        ("Default test, n = 500", ours, 10, 120),
        ("Both fits and the default test", fit_and_test, 5, 750),
    ]:
        # A machine's speed drifts, so the floor is timed again beside each round of work.
        rounds = [
            (seconds(work, small[:count]), seconds(floor, small)) for _ in range(1 if quick else 15)
        ]
        spent, base = np.median(rounds, axis=0)
        show(name, spent, base, f"the floor of {1000 * base:.2f} ms", target)

    last = None
    for n in (1000, 2000) if quick else (10_000, 100_000, 1_000_000):
        large = [rows(n)] * 3
        peak = extra_memory(lambda large=large: ours(large[0]))
        spent = seconds(ours, large)
        step = ("the last", 12) if last else ("itself", None)
        show(f"Default test, n = {n:,} ({peak:,.0f} MB more)", spent, last or spent, *step)
        last = spent
    show(
        f"Algorithm 1, n = {n:,}",
        seconds(algorithm_1, large),
        seconds(floor, large),
        "its floor",
        3,
    )
    del large

    if actg:
        z = "age,wtkg,hemo,homo,drugs,karnof,race,gender,symptom,cd40,cd80"
        split = ("population", "target") if "population" in cs.read_table(actg) else ("str2", "1")
        options = [
            "--population",
            split[0],
            "--target",
            split[1],
            "--x=treat",
            "--y=cens",
            f"--z={z}",
        ]
        spent = process_time("-m", "cspcr_ppl", "test", actg, *options, "--v=cd420")
        show(
            "`cspcr test` on ACTG 175",
            spent,
            process_time("-c", "import numpyro"),
            "importing NumPyro",
            6,
        )

    runs, levels = 10 if quick else 10_000, []
    for run in range(runs + 1):
        (fit_and_test if run % 20 == 0 else ours if run % 4 == 0 else algorithm_1)(rows(500))
        if run in (runs // 10, runs):
            levels.append(megabytes())
    print(
        f"\nResident memory after {runs // 10:,} and {runs:,} mixed runs: "
        f"{levels[0]:.0f} and {levels[1]:.0f} MB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--actg", metavar="FILE")
    main(**vars(parser.parse_args()))
