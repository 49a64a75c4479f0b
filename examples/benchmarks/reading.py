"""The time to read a clean CSV, as a ratio to pandas' time in the same run.

Usage: python examples/benchmarks/reading.py [--rows N] [--repeats N]
"""

import argparse
import csv
import platform
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cspcr_ppl as cs


def tables(rows):
    """Each table's name, its frame, and the options that it is written with."""
    rng = np.random.default_rng(0)
    yield "8 floats in full", pd.DataFrame(rng.normal(size=(rows, 8))).add_prefix("z"), {}
    yield "8 small integers", pd.DataFrame(rng.integers(9, size=(rows, 8))).add_prefix("z"), {}
    people = pd.DataFrame(
        {
            "id": np.char.add("P", np.arange(rows).astype(str)),
            "site": rng.choice(["Zürich", "Leeds", "Porto, north"], rows),
            "sex": rng.choice(["F", "M"], rows),
            "treated": rng.choice(["yes", "no"], rows),
            "age": rng.integers(18, 90, rows),
            "marker": rng.normal(5, 1, rows).round(3),
            "pain": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(size=rows).round(2)),
        }
    )
    yield "IDs, words, numbers and gaps", people, {}
    as_r_writes = {"quoting": csv.QUOTE_NONNUMERIC, "na_rep": "NA", "lineterminator": "\r\n"}
    yield "no IDs, with quotes and CRLF", people.drop(columns="id"), as_r_writes
    yield "semicolons and decimal commas", people, {"sep": ";", "decimal": ","}


def seconds(read, path):
    """Wall and CPU time."""
    start = np.array([time.perf_counter(), time.process_time()])
    read(path)
    return np.array([time.perf_counter(), time.process_time()]) - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(f"{options.rows:,} rows; pandas {pd.__version__}; {platform.machine()}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, frame, written in tables(options.rows):
            frame.to_csv(path, index=False, **written)
            form = {key: written[key] for key in ("sep", "decimal") if key in written}
            readers = cs.read_table, partial(pd.read_csv, **form)
            times = [[seconds(read, path) for read in readers] for _ in range(options.repeats)]
            ours, floor = np.min(times, axis=0)
            wall, cpu = ours / floor
            print(f"{name:30} {ours[1]:5.2f} s of CPU; ratio {cpu:.2f} in CPU, {wall:.2f} in wall")


if __name__ == "__main__":
    main()
