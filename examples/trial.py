"""Does the treatment matter for experienced patients, judging from naive patients' outcomes?

Usage: python examples/trial.py FILE

FILE is the ACTG 175 trial (Hammer et al., NEJM 1996), as in the R package speff2trial, or any
table with its columns. The target is `population == "target"`, or failing that `str2 == 1`.
"""

import argparse

import cspcr_ppl as cs

CONFOUNDERS = ["age", "wtkg", "hemo", "homo", "drugs", "karnof", "race", "gender", "symptom"]
ROLES = {"x": "treat", "z": [*CONFOUNDERS, "cd40", "cd80"], "v": ["cd420"]}


def main(path: str) -> None:
    table = cs.read_table(path)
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
    parser.add_argument("file")
    try:
        main(parser.parse_args().file)
    except (cs.InputError, KeyError) as error:
        parser.error(f"{type(error).__name__}: {error}")
