"""Speed as ratios to what a user would run instead, and memory, measured in one run.

Usage: python examples/benchmarks/speed.py [--quick] [--largest] [--actg FILE] [--baseline DIR]

The one call is timed against the linear surrogate index, on the built-in table designs. Declared
models are timed against a floor: NumPy drawing n × 59 normals, multiplying, comparing and counting.
Their scenario is the paper's, with known models and 55 columns of Z. Every time includes the
verdict, and where the system allows it, the run keeps to one core.

FILE is ACTG 175, as examples/trial.py takes it. DIR is a checkout of another release, against which
the one call and a study are then timed too; their targets are for release 0.2. It needs psutil.
"""

import argparse
import os
import pickle
import platform
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import psutil
from threadpoolctl import threadpool_limits

import cspcr_ppl as cs
from cspcr_ppl.studies.replicate import Tables
from cspcr_ppl.studies.surrogate_index import surrogate_index_pvalue

numpyro.enable_x64()
warnings.simplefilter("ignore", cs.ReliabilityWarning)
RNG = np.random.default_rng(0)
U = np.array([0, -1, 0.5, -0.5, 1])
SD = np.r_[np.ones(5), np.full(50, 0.1)]
SOURCE = np.zeros(55), np.array([-1, -0.5, 0, 1, 1.5]), 1.0
TARGET = np.r_[np.full(5, 0.1), np.zeros(50)], np.array([1, -1, 0.5, -0.5, -1]), 0.0

# A fresh process, in any release, warms up. Then for each line of its input it prints the time of
# the one call on its next tables, and its peak memory.
CALL_IN_PROCESS = """
import itertools, pickle, resource, sys, time, warnings
import cspcr_ppl as cs
warnings.simplefilter("ignore", cs.ReliabilityWarning)
with open(sys.argv[1], "rb") as file:
    small, *inputs = pickle.load(file)
cs.shifted_ci_test(*small[:2], **small[2], rng=0).diagnostics.verdict
for _, (source, target, roles) in zip(sys.stdin, itertools.cycle(inputs)):
    start = time.perf_counter()
    cs.shifted_ci_test(source, target, **roles, rng=0).diagnostics.verdict
    spent, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(spent, peak / (1e9 if sys.platform == "darwin" else 1e6), flush=True)
"""
# The same for a replicate of each study of NumPyro models that study.py defines.
STUDY_IN_PROCESS = """
import sys, warnings
sys.path.append(sys.argv[1])
import numpyro, study
numpyro.enable_x64()
warnings.simplefilter("ignore")
case = study.cases()[sys.argv[2]]
study.study(*case, 10)
for count, _ in enumerate(sys.stdin, 40):  # The count is also the seed.
    print(study.study(*case, count) / count, flush=True)
"""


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


def side_by_side(work, base, inputs, rounds):
    """A machine's speed drifts, so the two take turns."""
    times = [(seconds(work, inputs), seconds(base, inputs)) for _ in range(rounds)]
    return np.median(times, axis=0)


def show(work, spent, base, base_name, *targets):
    ratio = f"{spent / base:.2f}" if spent < 3 * base else f"{spent / base:.1f}"
    judged = ", ".join(targets)
    print(f"| {work} | {1000 * spent:,.1f} ms | {ratio} × {base_name} | {judged} |", flush=True)


def judge(value, most, unit="×"):
    return f"{most:g} {unit} {'met' if value <= most else 'MISSED'}"


def in_turns(program, arguments, checkouts, rounds):
    """Each process's median numbers. A checkout of None stands for this library.

    A machine's speed drifts within seconds, so the processes stay alive and take turns.
    """
    command, processes = [sys.executable, "-P", "-c", program, *arguments], []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with ExitStack() as stack:
        for checkout in checkouts:
            paths = {"PYTHONPATH": str(Path(checkout).resolve())} if checkout else {}
            process = subprocess.Popen(command, env=os.environ | paths, **pipes)
            processes.append(stack.enter_context(process))

        def turn(process):
            print(file=process.stdin)
            if not (line := process.stdout.readline()):
                raise RuntimeError("A timed process has failed.")
            return list(map(float, line.split()))

        return np.median([list(map(turn, processes)) for _ in range(rounds)], axis=0)


def process_time(*arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def draw_tables(name, n, count):
    return [cs.studies.TableDesign(name, n=n).simulate(rng=seed) for seed in range(count)]


def one_call(tables):
    source, target, roles = tables
    return cs.shifted_ci_test(source, target, **roles, rng=0).diagnostics.verdict


def index(tables):
    return surrogate_index_pvalue(Tables(*tables))


def call_in_process(inputs, checkouts=(None,), rounds=1):
    """For each checkout, seconds and peak gigabytes, after a warm-up on a small table."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tables.pickle"
        path.write_bytes(pickle.dumps(draw_tables("binary", 1000, 1) + inputs))
        return in_turns(CALL_IN_PROCESS, [path], checkouts, rounds)


def time_tables(quick, baseline):
    for n, count, rounds in [(1000, 1, 1)] if quick else [(1000, 20, 100), (200_000, 3, 9)]:
        inputs = draw_tables("binary", n, count)
        spent, base = side_by_side(one_call, index, inputs, 1)
        show(f"The one call, `binary`, {n:,} rows a table", spent, base, "the index")
        if baseline is not None:
            spent, base = call_in_process(inputs, (None, baseline), rounds)[:, 0]
            show("The same", spent, base, "the baseline", judge(spent / base, 0.8))
    wide = draw_tables("wide", 500, 1 if quick else 10)
    show("The one call, `wide`", *side_by_side(one_call, index, wide, 1), "the index")


def time_growth(n, rounds, gigabytes, *most):
    """From n rows a table to ten times as many."""
    runs = [
        [call_in_process([design.simulate(rng=seed)])[0] for seed in range(rounds)]
        for design in (cs.studies.TableDesign("binary", n=size) for size in (n, 10 * n))
    ]
    (base, _), (spent, peak) = np.median(runs, axis=1)
    work = f"`binary`, {10 * n:,} rows a table (peak {peak:.1f} GB)"
    targets = judge(peak, gigabytes, "GB"), *(judge(spent / base, ratio) for ratio in most)
    show(work, spent, base, f"{n:,} rows", *targets)


def time_study(baseline):
    folder = Path(__file__).resolve().parent
    for models in ("known", "fitted"):
        arguments = folder, f"NumPyro, {models}"
        spent, base = in_turns(STUDY_IN_PROCESS, arguments, (None, baseline), 9)[:, 0]
        work = f"A study's replicate, {models} NumPyro models"
        show(work, spent, base, "the baseline", judge(spent / base, 0.5))


def time_command(actg):
    z = "age,wtkg,hemo,homo,drugs,karnof,race,gender,symptom,cd40,cd80"
    column, target = (
        ("population", "target") if "population" in cs.read_table(actg) else ("str2", 1)
    )
    command = ["-m", "cspcr_ppl", "test", actg, f"--population={column}", f"--target={target}"]
    command += ["--x=treat", "--y=cens", f"--z={z}", "--v=cd420"]
    times = [(process_time(*command), process_time("-c", "import numpyro")) for _ in range(8)]
    show("`cspcr test` on ACTG 175", *np.median(times[1:], axis=0), "`import numpyro`")


def time_declared(quick):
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

    small = [rows(500) for _ in range(1 if quick else 10)]
    for name, work, rounds, *most in [
        ("Default test, declared models, n = 500", ours, 15, 90),
        ("The same after fitting families to 1,000 rows a table", fit_and_test, 5),
        ("Algorithm 1, n = 500", algorithm_1, 15, 20),
        ("The same as a literal loop over rows", literal_loop, 2),
    ]:
        spent, base = side_by_side(work, floor, small, 1 if quick else rounds)
        show(name, spent, base, "the floor", *(judge(spent / base, ratio) for ratio in most))

    n = 500 if quick else 1_000_000
    large = [rows(n)]
    # The lighter test goes first, or it would reuse the memory that the other has freed.
    for name, work in (("Algorithm 1", algorithm_1), ("Default test, declared models", ours)):
        peak = extra_memory(lambda work=work: work(large[0]))
        spent, base = side_by_side(work, floor, large, 1)
        show(f"{name}, n = {n:,} ({peak:,.0f} MB more)", spent, base, "the floor")
    large.clear()

    runs, levels = 1 if quick else 1000, []
    for run in range(runs + 1):
        (fit_and_test if run % 20 == 0 else ours if run % 4 == 0 else algorithm_1)(rows(500))
        if run in (runs // 10, runs):
            levels.append(megabytes())
    print(
        f"\nResident memory after {runs // 10:,} and {runs:,} mixed runs: "
        f"{levels[0]:.0f} and {levels[1]:.0f} MB"
    )


def main(quick, largest, actg, baseline):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print(f"{platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Time | Ratio | Target |\n|---|--:|---|---|")
    with threadpool_limits(1):
        time_tables(quick, baseline)
        time_growth(*((100, 1) if quick else (100_000, 3)), 1.2, 11)
        if largest:
            time_growth(500_000, 1, 12)
        if baseline:
            time_study(baseline)
        if actg:
            time_command(actg)
        time_declared(quick)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--largest", action="store_true", help="also 10 million rows, in 12 GB")
    parser.add_argument("--actg", metavar="FILE")
    parser.add_argument("--baseline", metavar="DIR")
    main(**vars(parser.parse_args()))
