"""The tutorials show what their code prints and draws."""

import re
import shlex

import pytest

from tests.cli.support import cspcr
from tests.support import ROOT
from tests.tutorials import STEP, agree, run

pytestmark = pytest.mark.filterwarnings("ignore:This p-value is unreliable")


def follow(name, folder):
    page = ROOT / "docs" / name
    text, printed = page.read_text(), run(page)
    shown = [output for _, output in STEP.findall(text)]
    assert sum(map(bool, shown)) == text.count("```text")
    for old, new in zip(shown, printed, strict=True):
        assert agree(old, new), f"Run `python -m tests.tutorials`. Shown:\n{old}\nPrinted:\n{new}"
    plots = set(re.findall(r"\]\(images/(.*?)\)", text)) - {"tutorial-report.png"}
    assert plots == {picture.name for picture in folder.glob("*.png")}
    return text, printed


def test_the_tutorial_on_tables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, printed = follow("tutorial-tables.md", tmp_path)

    (command,) = re.findall(r"^```sh\ncspcr (.*?)^```", text, re.DOTALL | re.MULTILINE)
    arguments = shlex.split(command.replace("\\\n", ""))
    done = cspcr(*arguments)
    assert done.returncode == 0, done.stderr
    (summary,) = (output for output in printed if "Verdict: caution" in output)
    assert agree(summary, done.stdout), done.stdout
    assert (tmp_path / arguments[-1]).exists()


def test_the_tutorial_on_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow("tutorial-models.md", tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("-0.365", "-0.368", True),
        ("1.6e-05", "1.8e-05", True),
        ("+0.00", "-0.01", True),
        (" rows", "\nrows", True),
        ("-0.365", "-0.390", False),
        ("-0.365", "+0.365", False),
        ("1.6e-05", "4.0e-05", False),
        ("1,000", "900", False),
        ("V5", "V4", False),
        ("ok", "caution", False),
        ("rows", "rows 3", False),
    ],
)
def test_only_last_digits_and_line_breaks_may_differ(old, new, expected):
    shown = "V5: -0.365, p = 1.6e-05, ok, location +0.00, 1,000 rows"
    assert agree(shown, shown.replace(old, new)) == expected
