import json

import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from tests.analysis import field
from tests.cli.support import cspcr


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_screen_of_one_table_by_pattern(tmp_path):
    source, target, roles = field.candidates(np.random.default_rng(0), 400, 6, 0.4)
    table = pd.concat([source.assign(xwave="early"), target.assign(xwave="late")])
    table.rename(columns={"x5": "=x5"}).to_csv(tmp_path / "all.csv", index=False)
    run = cspcr(
        *("screen", "all.csv", "--population", "xwave", "--target", "late", "--x", "x*,=x5"),
        *("--y", "y", "--z", "z0,z1,z2", "--v", "v", "--out", "found.csv", "--plot", "forest.svg"),
        "--json",
    )
    assert run.returncode == 0, run.stderr
    expected, written = (
        cs.screen(source, target, **roles).table,
        pd.read_csv(tmp_path / "found.csv"),
    )
    assert written.pvalue.tolist() == pytest.approx(expected.pvalue.tolist(), rel=1e-5)
    assert [row["pvalue"] for row in json.loads(run.stdout)] == pytest.approx(
        written.pvalue.tolist()
    )
    assert written.name.iloc[-1] == "'=x5" and "of 6 candidates" in run.stderr
    assert "=x5" in (tmp_path / "forest.svg").read_text()


def test_the_designs_flags_reach_the_test(tmp_path):
    source, target, roles = field.censored(np.random.default_rng(0), n=400)
    for name, table in (("source", source), ("target", target)):
        table["site"], table["weight"] = table.index % 40, 1 + table.index % 3
        table["z1"] = table.z1.mask(table.index % 7 == 0)
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    run = cspcr(
        *(
            "test",
            "source.csv",
            "target.csv",
            "--x",
            "x",
            "--y",
            "y",
            "--z",
            "z0,z1,z2",
            "--v",
            "v",
        ),
        *("--event", "died", "--horizon", "2", "--cluster", "site", "--row-weights", "weight"),
        *("--missing", "indicate", "--json"),
    )
    options = {"cluster": "site", "row_weights": "weight", "missing": "indicate"}
    expected = cs.shifted_ci_test(source, target, **roles, **options)
    assert json.loads(run.stdout)["pvalue"] == pytest.approx(expected.pvalue, rel=1e-5)
