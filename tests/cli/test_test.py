"""`cspcr test`, run as a user runs it."""

import json
import re
import subprocess
import sys

import pandas as pd
import pytest

import cspcr_ppl as cs
from tests.analysis.admissions import ROLES, study
from tests.cli.support import cspcr
from tests.support import ACTG, public_data

SOURCE, TARGET = study(300)


def flags(roles):
    return [
        f"--{k}={names if isinstance(names, str) else ','.join(names)}"
        for k, names in roles.items()
    ]


@pytest.fixture
def tables(tmp_path):
    SOURCE.to_csv(tmp_path / "source.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    TARGET.to_excel(tmp_path / "target.xlsx", index=False)
    return tmp_path / "source.csv", tmp_path / "target.xlsx"


def test_json_equals_the_one_call(tables):
    command = [sys.executable, "-m", "cspcr_ppl", "test", *tables, *flags(ROLES), "--json"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    expected = cs.shifted_ci_test(SOURCE, TARGET, **ROLES, rng=0).pvalue
    assert json.loads(run.stdout)["pvalue"] == pytest.approx(expected, rel=1e-9)


def test_one_table_with_names_that_stay_text(tmp_path):
    names = {
        "treated": "<script>alert(1)</script>",
        "died": "[bold]died",
        "stay": "$\\x$, \x1b[31m",
    }
    frame = pd.concat([SOURCE.assign(wave="Early"), TARGET.assign(wave="Late")], ignore_index=True)
    frame.loc[0, "wave"] = None
    frame.rename(columns=names).to_csv(tmp_path / "all.csv", index=False)
    roles = {"x": names["treated"], "y": names["died"], "z": ["age"], "v": [names["stay"]]}
    report = tmp_path / "report.html"
    run = cspcr(
        "test",
        tmp_path / "all.csv",
        "--population=wave",
        "--target=late",
        *flags(roles),
        "--report",
        report,
    )
    assert run.returncode == 0, run.stderr
    assert (
        names["treated"] in run.stdout and "[bold]died" in run.stdout and "\x1b" not in run.stdout
    )
    page = report.read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert "Left out 1 of 600 rows for a missing" in page and "Seed 0" in page
    assert [link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:"] * 7


MODELS = """
import numpyro, numpyro.distributions as dist
print("loading")

def treatment(z):
    a, b = numpyro.sample("ab", dist.Normal(0, 5).expand([2]).to_event(1))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Bernoulli(logits=a + b * z[:, 0]))

def surrogate(z, x):
    c = numpyro.sample("c", dist.Normal(0, 5).expand([3]).to_event(1))
    with numpyro.plate("rows", len(z)):
        numpyro.sample("v", dist.Normal(c[0] + c[1] * z[:, 0] + c[2] * x, 3.0))
"""


def test_the_users_own_models(tables, tmp_path):
    (tmp_path / "mine.py").write_text(MODELS)
    roles = ROLES | {"z": ["age"], "v": ["stay"]}
    run = cspcr("test", *tables, *flags(roles), "--models", tmp_path / "mine.py", "--json")
    assert json.loads(run.stdout)["models"]["target"] == {"x": "treatment", "v": "surrogate"}


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--z=agee"], "'age'"),
        (["--population=ward"], "two tables"),
        (["--models=absent.py"], "does not exist"),
        (["--report=absent/report.html"], "does not exist"),
        (["--family=stay"], "COLUMN=count"),
    ],
)
def test_errors_have_no_traceback(tables, extra, message):
    run = cspcr("test", *tables, *flags(ROLES), *extra)
    assert (run.returncode, run.stdout) == (2, "")
    assert message in run.stderr and "Traceback" not in run.stderr


def test_help_shows_an_example_and_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "cspcr_ppl", "test", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "cspcr test early.csv late.csv" in run.stdout
    assert not re.search(r"\b(numpy|pandas|jax)\b", run.stderr)


def test_actg_175_from_the_clean_and_the_raw_file():
    files = {"analysis.csv": ("population", "target"), "ACTG175.txt": ("str2", "1")}
    runs = [
        cspcr(
            "test",
            public_data(f"actg175/{name}"),
            "--population",
            column,
            "--target",
            value,
            *flags(ACTG),
            "--json",
        )
        for name, (column, value) in files.items()
    ]
    clean, raw = (json.loads(run.stdout)["pvalue"] for run in runs)
    assert clean == raw < 0.02
