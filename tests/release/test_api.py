"""Every name, argument and flag of each release is still there."""

import copy

import pytest

import cspcr_ppl as cs
from cspcr_ppl.cli.main import app
from tests.release.releases import RELEASES, recorded
from tests.release.surface import breaks, describe

FIRST = RELEASES["0.1"]
RELEASED = recorded(FIRST, "api")


@pytest.mark.parametrize("version", RELEASES)
def test_nothing_of_a_release_is_broken(version):
    release = RELEASES[version]
    assert breaks(recorded(release, "api"), describe(release)) == []


def test_a_removed_name_method_or_command_is_found(monkeypatch):
    monkeypatch.setattr(cs.genetics, "__all__", set(cs.genetics.__all__) - {"admixture"})
    monkeypatch.delattr(cs.Data, "z_names")
    monkeypatch.delattr(cs.genetics.ScanResult, "top")
    commands = [c for c in app.registered_commands if c.callback.__name__ != "demo"]
    monkeypatch.setattr(app, "registered_commands", commands)
    gone = ["cs.genetics.admixture", "cs.Data.z_names", "cs.genetics.ScanResult.top", "cspcr demo"]
    assert set(breaks(RELEASED, describe(FIRST))) >= {f"{name} is gone" for name in gone}


@pytest.mark.parametrize(
    ("replacement", "expected"),
    [
        (lambda model, factor, *, rng=0, draws=100: None, None),
        (lambda model, factor="x", *, rng=0: None, None),
        (lambda model, factor: None, "rng is gone"),
        (lambda model, role="x", *, rng=0: None, "factor is gone"),
        (lambda model, factor, *, rng: None, "rng is newly required"),
        (lambda model, factor, *, draws, rng=0: None, "draws is newly required"),
        (lambda factor, model, *, rng=0: None, "model changed its position from 0 to 1"),
        (
            lambda model, *, factor, rng=0: None,
            "factor changed its kind from positional or keyword to keyword-only",
        ),
    ],
)
def test_changed_arguments_are_found_and_new_options_allowed(replacement, expected, monkeypatch):
    monkeypatch.setitem(vars(cs), "to_arviz", replacement)
    found = breaks({"cs.to_arviz": RELEASED["cs.to_arviz"]}, describe(FIRST))
    if expected is None:
        assert found == []
    else:
        assert f"cs.to_arviz: {expected}" in found


def test_a_removed_flag_or_choice_is_found():
    current = copy.deepcopy(RELEASED)
    del current["cspcr scan"]["--maf"]
    current["cspcr test"]["--method"]["choices"].remove("pcr")
    current["cspcr test"]["--weights"]["choices"].append("another")
    assert breaks(RELEASED, current) == [
        "cspcr test: --method lost the choice pcr",
        "cspcr scan: --maf is gone",
    ]
