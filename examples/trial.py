"""Does the treatment matter for experienced patients, judging from naive patients' outcomes?

Usage: python examples/trial.py [FILE]

FILE is the ACTG 175 trial (Hammer et al., NEJM 1996), as in the R package speff2trial, or any
table with its columns. The target is `population == "target"`, or failing that `str2 == 1`.
Without FILE, it analyses a simulated stand-in, whose numbers say nothing about the real trial.
"""

import argparse

import numpy as np
import pandas as pd

import cspcr_ppl as cs

CONFOUNDERS = ["age", "wtkg", "hemo", "homo", "drugs", "karnof", "race", "gender", "symptom"]
ROLES = {"x": "treat", "z": [*CONFOUNDERS, "cd40", "cd80"], "v": ["cd420"]}


def stand_in(n: int = 2000) -> pd.DataFrame:
    """Invented patients. Treatment prevents events (`cens`) by raising the CD4 count at week 20,
    and raises it less in the experienced patients (`str2`), who also start lower."""
    rng = np.random.default_rng(0)
    shares = {"treat": 0.75, "str2": 0.6, "hemo": 0.1, "homo": 0.65, "drugs": 0.15}
    shares |= {"race": 0.3, "gender": 0.8, "symptom": 0.2}
    table = pd.DataFrame({name: rng.binomial(1, share, n) for name, share in shares.items()})
    table["age"], table["wtkg"] = rng.normal(35, 8, n), rng.normal(75, 13, n)
    table["karnof"] = rng.choice([80, 90, 100], n, p=[0.1, 0.3, 0.6])
    table["cd40"], table["cd80"] = rng.normal(380 - 40 * table.str2, 90), rng.gamma(5, 200, n)
    table["cd420"] = rng.normal(table.cd40 + table.treat * (70 - 25 * table.str2), 70)
    risk = (270 - table.cd420) / 100 + 0.5 * table.symptom
    return table.assign(cens=(risk > rng.logistic(size=n)).astype(int))


def main(path: str | None) -> None:
    if path is None:
        print("No FILE was given, so these patients are simulated. This is not ACTG 175.\n")
    table = stand_in() if path is None else cs.read_table(path)
    in_target = table["population"] == "target" if "population" in table else table["str2"] == 1
    source_data = cs.Data.from_frame(table[~in_target], **ROLES, y="cens")
    target_data = cs.Data.from_frame(table[in_target], **ROLES)  # its outcomes are never read

    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear(terms="auto"))
    source, target = model.fit(source_data, rng=0), model.fit(target_data, rng=0)
    test = cs.ShiftedCITest(source, target, weights="overlap", reference="rows")
    result = test.run(source_data, rng=0, target_data=target_data)
    print(result.summary())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("file", nargs="?", metavar="FILE")
    try:
        main(parser.parse_args().file)
    except (cs.InputError, KeyError) as error:
        parser.error(f"{type(error).__name__}: {error}")
