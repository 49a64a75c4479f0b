"""Time a screen of correlated candidates against one `shifted_ci_test` call for each."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import cspcr_ppl as cs


def population(rng: np.random.Generator, rows: int, names: list[str], first: int) -> pd.DataFrame:
    """Every tenth candidate from the `first` moves V."""
    x = rng.normal(size=(rows, len(names) + 1))
    table = pd.DataFrame(x[:, 1:] + x[:, :-1], columns=names)
    table["age"] = rng.normal(first / 10, 1, rows)
    table["v"] = rng.normal(0.2 * table[names[first::10]].sum(axis=1))
    return table.assign(y=rng.normal(0.6 * table["v"] + table["age"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--candidates", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cs.ReliabilityWarning)
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(options.candidates)]
    source, target = (population(rng, options.rows, names, first) for first in (0, 3))
    target = target.drop(columns="y")

    def one_call(name: str) -> float:
        start, others = time.process_time(), [other for other in names if other != name]
        cs.shifted_ci_test(source, target, x=name, y="y", z=[*others, "age"], v="v")
        return time.process_time() - start

    calls = len(names) * np.median([one_call(name) for name in names[:6]][1:])
    start = time.process_time()
    cs.screen(source, target, x=names, y="y", z="age", v="v", progress=False)
    seconds = time.process_time() - start
    print(f"The screen: {seconds:.1f} s. One call for each candidate, from five: {calls:.1f} s.")
    print(f"The screen is {calls / seconds:.1f} times as fast.")


if __name__ == "__main__":
    main()
