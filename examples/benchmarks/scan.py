"""Time a scan of a simulated PLINK file against one `shifted_ci_test` call for each SNP.

Needs the `genetics` extra. All timings are warm, on one thread.
"""

import argparse
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro
import pandas as pd
from bed_reader import to_bed
from threadpoolctl import threadpool_limits

import cspcr_ppl as cs
from cspcr_ppl import genetics

NEIGHBOURS = 50  # on each side: the scan's default window
STRETCH = 1000  # SNPs simulated at a time


def simulate(people: int, snps: int) -> tuple[np.ndarray, pd.DataFrame]:
    """LD is weak, so that clustering spares the scan almost no work."""
    rng = np.random.default_rng(0)
    calls = np.empty((people, snps), np.int8, order="F")
    for start in range(0, snps, STRETCH):
        law = genetics.HaplotypeHMM(
            np.full(STRETCH, 0.3), np.full((STRETCH, 4), 0.25), rng.beta(0.7, 1, (STRETCH, 4))
        )
        drawn = np.asarray(law.sample(jax.random.key(start), (people,)))
        calls[:, start : start + STRETCH] = drawn[:, : snps - start]
    in_target = np.arange(people) >= 0.8 * people
    v = 0.4 * np.where(in_target, calls[:, 100], calls[:, 200]) + rng.normal(size=people)
    y = v + 0.3 * calls[:, 300] + rng.normal(size=people)
    return calls, pd.DataFrame({"id": np.arange(people), "target": in_target, "v": v, "y": y})


def time_scan(path: Path, frame: pd.DataFrame, snps: int) -> tuple[float, genetics.ScanResult]:
    start = time.perf_counter()
    result = genetics.scan(
        path, frame, id="id", population="target", target=True, y="y", v="v", region=f"1:1-{snps}"
    )
    return time.perf_counter() - start, result


def time_single_test(calls: np.ndarray, frame: pd.DataFrame, snp: int) -> float:
    near = pd.DataFrame(calls[:, snp - NEIGHBOURS : snp + NEIGHBOURS + 1]).add_prefix("g")
    z, table = near.columns.drop(x := f"g{NEIGHBOURS}").tolist(), frame.join(near)
    source, target = table[~table["target"]], table[table["target"]].drop(columns="y")
    start = time.perf_counter()
    cs.shifted_ci_test(source, target, x=x, y="y", z=z, v=["v"], weights="surrogate", rng=0)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=5000)
    parser.add_argument("--snps", type=int, default=20_000, help="at least 1,000")
    options = parser.parse_args()
    numpyro.enable_x64()
    warnings.simplefilter("ignore", cs.ReliabilityWarning)
    calls, frame = simulate(options.people, options.snps)

    print(f"{options.people:,} people\n   SNPs  tested  seconds  ms a tested SNP  inflation")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        path, positions = Path(folder) / "simulated.bed", np.arange(1, options.snps + 1)
        properties = {"iid": frame["id"].astype(str), "chromosome": ["1"] * options.snps}
        to_bed(path, calls, properties | {"bp_position": positions})
        time_scan(path, frame, 200)
        costs = []
        for snps in (options.snps // 4, options.snps // 2, options.snps):
            seconds, result = time_scan(path, frame, snps)
            tested = result.table["P"].notna().sum()
            costs.append(seconds / tested)
            timing = f"{seconds:8.1f} {1e3 * costs[-1]:16.2f}"
            print(f"{snps:7,} {tested:7,} {timing} {result.inflation:10.3f}")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        single = np.median([time_single_test(calls, frame, snp) for snp in range(400, 406)][1:])
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    print(f"Peak memory, simulation included: {gigabytes:.2f} GB")
    print(f"Time a SNP, all SNPs over a quarter of them: {costs[-1] / costs[0]:.2f}")
    print(f"One shifted_ci_test: {single:.2f} s, {single / costs[-1]:,.0f} times a scanned SNP")


if __name__ == "__main__":
    main()
