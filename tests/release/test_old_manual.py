"""The Python code in the README, docs and examples of release 0.1 runs unchanged."""

import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.support import ACTG, ROOT

pytestmark = pytest.mark.slow

RELEASE = "d8a273f"
# Each script's arguments, which keep it short, and something that it must print.
SCRIPTS = {
    "examples/trial.py": (["trial.csv"], "'treat' and 'cens' are related"),
    "examples/nhefs.py": (["nhefs.png"], "'qsmk'"),
    "examples/declared_models.py": ([], "no evidence"),
    "examples/genetics.py": ([], "SNP"),
    "examples/study.py": (["--replicates=3"], "rate"),
    "examples/misspecification.py": (["--replicates=2"], "|"),
    "examples/benchmarks/speed.py": (["--quick"], "Resident memory"),
    "examples/benchmarks/study.py": (["--replicates=3"], "fitted"),
    "examples/benchmarks/scan.py": (["--people=400", "--snps=1000"], "SNP"),
}
PAGES = [
    "README.md",
    "docs/diagnostics.md",
    "docs/genetics.md",
    "docs/models.md",
    "docs/options.md",
    "docs/paper.md",
    "docs/studies.md",
]


def git(*arguments):
    command = ["git", "-C", ROOT, *arguments]
    return subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout


@pytest.fixture(autouse=True, scope="module")
def needs_the_release():
    try:
        git("cat-file", "-e", f"{RELEASE}^{{commit}}")
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"the commit {RELEASE} is not in this checkout")


def python_blocks(page):
    text = git("show", f"{RELEASE}:{page}")
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_program(code, arguments, folder):
    """Run the code with this checkout's library, and return what it prints."""
    (folder / "program.py").write_text(code, encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "program.py", *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_every_page_with_code_and_every_script_is_listed():
    files = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs", "examples").split()
    assert {name for name in files if name.endswith(".py")} == set(SCRIPTS)
    assert {name for name in files if name.endswith(".md") and python_blocks(name)} == set(PAGES)


@pytest.mark.parametrize("page", PAGES)
def test_the_code_of_a_page_runs(page, tmp_path):
    run_program("\n".join(python_blocks(page)), [], tmp_path)


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_runs(script, tmp_path):
    rng = np.random.default_rng(0)
    trial = pd.DataFrame(rng.normal(size=(400, 12)), columns=[*ACTG["z"], *ACTG["v"]])
    trial = trial.assign(treat=rng.integers(2, size=400), str2=rng.integers(2, size=400))
    trial.assign(cens=trial.treat + trial.cd420 > 0.5).to_csv(tmp_path / "trial.csv", index=False)
    arguments, expected = SCRIPTS[script]
    assert expected in run_program(git("show", f"{RELEASE}:{script}"), arguments, tmp_path)
