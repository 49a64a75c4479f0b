"""Time a scan of a simulated PLINK file against `plink2 --glm`, each on one thread.

Needs the `genetics` extra. Without `plink2` on the path, only the scan is timed.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import create_bed
from threadpoolctl import threadpool_limits

from cspcr_ppl import genetics

COVARIATES = [f"c{k}" for k in range(12)]


def simulate(folder: Path, people: int, snps: int) -> pd.DataFrame:
    """Unlinked SNPs, so that clustering spares the scan no work. They are written one at a time."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(people, 12)), columns=COVARIATES)
    frame.insert(0, "IID", [f"p{k}" for k in range(people)])
    frame["target"] = np.arange(people) >= 0.8 * people
    properties = {
        "iid": frame["IID"],
        "chromosome": ["1"] * snps,
        "bp_position": range(1, snps + 1),
    }
    causal = []
    with create_bed(folder / "people.bed", people, snps, properties) as bed:
        for snp in range(snps):
            calls = (rng.random((2, people), np.float32) < rng.uniform(0.1, 0.5)).sum(0, np.int8)
            bed.write(calls)
            causal += [calls] if snp in (snps // 4, snps // 2, 3 * snps // 4) else []
    frame["v"] = rng.normal(0.2 * np.where(frame["target"], causal[0], causal[1]) + frame["c0"])
    frame["v"] += 0.5 * frame["target"]
    frame["y"] = rng.normal(frame["v"] + 0.2 * causal[2] + frame["c1"])
    return frame


def time_plink(folder: Path, frame: pd.DataFrame) -> float:
    table = frame.rename(columns={"IID": "#IID"})
    table[["#IID", "y"]].to_csv(folder / "y.txt", sep="\t", index=False)
    table[["#IID", *COVARIATES]].to_csv(folder / "z.txt", sep="\t", index=False)
    command = "plink2 --bfile people --pheno y.txt --covar z.txt --glm hide-covar --threads 1"
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [*command.split(), "--memory", "2000"], cwd=folder, check=True, capture_output=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=50_000)
    parser.add_argument("--snps", type=int, default=4000)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
        folder = Path(name)
        frame = simulate(folder, options.people, options.snps)
        roles = {"population": "target", "target": True, "y": "y", "v": "v", "z": COVARIATES}
        genetics.scan(folder / "people.bed", frame, **roles, region="1:1-5")  # It loads the code.
        start = time.process_time()
        result = genetics.scan(folder / "people.bed", frame, **roles)
        seconds = time.process_time() - start
        print(f"{options.people:,} people and {options.snps:,} SNPs, in processor time")
        print(f"The scan: {seconds:.1f} s, with {(result.loci['Q'] < 0.05).sum()} loci found")
        if shutil.which("plink2"):
            plink = time_plink(folder, frame)
            print(
                f"plink2 --glm: {plink:.1f} s, so the scan takes {seconds / plink:.1f} times that"
            )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"Peak memory: {peak / (1e9 if sys.platform == 'darwin' else 1e9 / 1024):.2f} GB")


if __name__ == "__main__":
    main()
