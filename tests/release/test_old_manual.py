"""The Python code in the README, docs and examples of each release runs unchanged."""

import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from tests.release.releases import RELEASES
from tests.support import ACTG, ROOT

# Each script's arguments, which keep it short, and something that it must print.
COMMON_SCRIPTS = {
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
COMMON_PAGES = [
    "README.md",
    "docs/diagnostics.md",
    "docs/genetics.md",
    "docs/models.md",
    "docs/options.md",
    "docs/studies.md",
]
SCRIPTS = {
    "0.1": COMMON_SCRIPTS,
    "0.2": {
        **COMMON_SCRIPTS,
        "examples/benchmarks/reading.py": (["--rows=1000", "--repeats=1"], "ratio"),
        "examples/benchmarks/screen.py": (["--rows=200", "--candidates=6"], "times as fast"),
    },
}
PAGES = {
    "0.1": [*COMMON_PAGES, "docs/paper.md"],
    "0.2": [
        *COMMON_PAGES,
        "docs/designs.md",
        "docs/report.md",
        "docs/screen.md",
        "docs/tutorial-models.md",
        "docs/tutorial-tables.md",
        "docs/upgrading.md",
    ],
}


def each(names):
    return [(version, name) for version in RELEASES for name in names[version]]


def git(*arguments):
    command = ["git", "-C", ROOT, *arguments]
    return subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout


@pytest.fixture
def commit(version):
    name = RELEASES[version].COMMIT
    try:
        git("cat-file", "-e", f"{name}^{{commit}}")
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"the commit {name} is not in this checkout")
    return name


def python_blocks(commit, page):
    text = git("show", f"{commit}:{page}")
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


@pytest.mark.parametrize("version", RELEASES)
def test_every_page_with_code_and_every_script_is_listed(version, commit):
    files = git("ls-tree", "-r", "--name-only", commit, "README.md", "docs", "examples").split()
    assert {name for name in files if name.endswith(".py")} == set(SCRIPTS[version])
    pages = {name for name in files if name.endswith(".md") and python_blocks(commit, name)}
    assert pages == set(PAGES[version])


@pytest.mark.slow
@pytest.mark.parametrize(("version", "page"), each(PAGES))
def test_the_code_of_a_page_runs(commit, page, tmp_path):
    run_program("\n".join(python_blocks(commit, page)), [], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "script"), each(SCRIPTS))
def test_a_script_runs(version, commit, script, tmp_path):
    rng = np.random.default_rng(0)
    trial = pd.DataFrame(rng.normal(size=(400, 12)), columns=[*ACTG["z"], *ACTG["v"]])
    trial = trial.assign(treat=rng.integers(2, size=400), str2=rng.integers(2, size=400))
    trial.assign(cens=trial.treat + trial.cd420 > 0.5).to_csv(tmp_path / "trial.csv", index=False)
    arguments, expected = SCRIPTS[version][script]
    assert expected in run_program(git("show", f"{commit}:{script}"), arguments, tmp_path)
