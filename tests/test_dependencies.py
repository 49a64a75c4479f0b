"""`pyproject.toml` declares what the source imports, and bounds what it reaches inside."""

import ast
import re
import subprocess
import sys
import tomllib

import pytest

from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
OPTIONAL = [line for name in EXTRAS if name not in ("test", "dev") for line in EXTRAS[name]]
# These take a module's name as text. The last two name the extra if it is missing.
IMPORTERS, OPTIONAL_IMPORTERS = ("import_module",), ("import_extra", "import_reader")


def packages(requirements):
    return {re.match(r"[\w-]+", line)[0] for line in requirements}


def package_of(module):
    top = module.partition(".")[0]
    return {"sklearn": "scikit-learn"}.get(top, top.replace("_", "-"))


def imports():
    """The packages that the source imports outright, and those that it imports as extras."""
    required, optional = set(), set()
    for path in (ROOT / "cspcr_ppl").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                required |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                required.add(node.module)
            elif (
                isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Constant)
            ):
                function = ast.unparse(node.func).rpartition(".")[2]
                if function in IMPORTERS:
                    required.add(node.args[0].value)
                elif function in OPTIONAL_IMPORTERS:
                    optional.add(node.args[0].value)
    at_hand = set(map(package_of, [*sys.stdlib_module_names, "cspcr_ppl"]))
    return [set(map(package_of, modules)) - at_hand for modules in (required, optional)]


def test_the_declared_packages_are_those_that_are_imported():
    required, optional = imports()
    assert required == packages(PROJECT["dependencies"])
    assert optional == packages(OPTIONAL) - {"dask"}  # joblib imports Dask, when the user asks.


@pytest.mark.parametrize("package", ["jax", "numpyro"])
def test_a_package_whose_insides_are_used_is_bounded_above(package):
    (line,) = (line for line in PROJECT["dependencies"] if packages([line]) == {package})
    assert ",<" in line


def test_every_package_gets_one_lowest_version():
    command = [sys.executable, ".ci/lowest_pins.py"]
    pins = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    assert packages(pins) == packages(PROJECT["dependencies"] + OPTIONAL)
    assert [pin for pin in pins if not re.fullmatch(r"[^<>=]+==[\d.]+(;.*)?", pin)] == []
