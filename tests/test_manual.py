"""The docs' code, the docstrings' examples and the example scripts all run."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from tests import tutorials
from tests.support import ACTG, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [  # test_tutorials.py runs the tutorials
    page for page in PAGES if "```python" in page.read_text() and page not in tutorials.TUTORIALS
]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert tutorials.run(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_examples_in_docstrings():
    names = [found.name for found in pkgutil.walk_packages(cs.__path__, "cspcr_ppl.")]
    modules = [importlib.import_module(name) for name in names if not name.endswith("__main__")]
    failed, attempted = np.sum([tuple(doctest.testmod(module))[:2] for module in modules], axis=0)
    assert failed == 0 < attempted


def test_the_public_names_are_those_that_the_api_page_lists():
    listed = set(re.findall(r"^\| `(cs\.[\w.]+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE))
    packages = {"cs": cs, **{f"cs.{k}": getattr(cs, k) for k in ("models", "studies", "genetics")}}
    public = {
        f"{prefix}.{name}" for prefix, package in packages.items() for name in package.__all__
    }
    assert listed == public - set(packages)


SCRIPTS = {
    "trial.py": ([], "simulated"),
    "nhefs.py": ([], "'qsmk'"),
    "declared_models.py": ([], "no evidence"),
    "genetics.py": ([], "SNP"),
    "study.py": (["--replicates=3"], "rate"),
    "misspecification.py": (["--replicates=1"], "|"),
    "benchmarks/speed.py": (["--quick"], "Resident memory"),
    "benchmarks/reading.py": (["--rows=1000", "--repeats=1"], "ratio"),
    "benchmarks/screen.py": (["--rows=200", "--candidates=6"], "times as fast"),
    "benchmarks/study.py": (["--replicates=2"], "fitted"),
    "benchmarks/scan.py": (["--people=400", "--snps=1000"], "SNP"),
}


def test_every_script_is_listed():
    found = {
        path.relative_to(ROOT / "examples").as_posix() for path in ROOT.glob("examples/**/*.py")
    }
    assert found == set(SCRIPTS)


# One script shows that a new process has all that it needs, and the other pins its own to a core.
# The rest run in this process, and share its imports and its compiled models.
IN_A_NEW_PROCESS = {"trial.py", "benchmarks/speed.py"}


@pytest.fixture
def output_of(tmp_path, monkeypatch, capsys):
    def output(script, arguments):
        command = [str(ROOT / "examples" / script), *arguments]
        if script in IN_A_NEW_PROCESS:
            run = subprocess.run([sys.executable, *command], capture_output=True, text=True)
            assert run.returncode == 0, run.stderr
            return run.stdout
        monkeypatch.setattr(sys, "argv", command)
        runpy.run_path(command[0], run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return output


@pytest.mark.parametrize("script", SCRIPTS)
def test_scripts_run_outside_the_checkout(script, output_of):
    arguments, expected = SCRIPTS[script]
    assert expected in output_of(script, arguments)


def test_the_trial_example_reads_a_file(tmp_path, output_of):
    rng = np.random.default_rng(0)
    trial = pd.DataFrame(rng.normal(size=(400, 12)), columns=[*ACTG["z"], *ACTG["v"]])
    trial = trial.assign(treat=rng.integers(2, size=400), str2=rng.integers(2, size=400))
    trial.assign(cens=trial.treat + trial.cd420 > 0.5).to_csv(tmp_path / "trial.csv", index=False)
    output = output_of("trial.py", ["trial.csv"])
    assert "'treat' and 'cens' are related" in output
    assert "simulated" not in output
