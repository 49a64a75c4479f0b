"""Helpers that several test modules share."""

import os
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]


def public_data(name):
    """A file of public data that is kept outside the checkout; the test skips without it."""
    path = Path(os.environ.get("CSPCR_TEST_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"the public data file {name} is missing; docs/architecture.md has its origin")
    return path


def report_of(result, *path):
    """The HTML report. Its plots are drawn, but not made into pixels, which takes far longer."""

    def draw(figure, *_, **__):
        figure.set_layout_engine("none")
        figure.draw_without_rendering()

    with mock.patch("matplotlib.figure.Figure.savefig", draw):
        return result.to_html(*path)


ACTG = {
    "x": "treat",
    "y": "cens",
    "z": "age,wtkg,hemo,homo,drugs,karnof,race,gender,symptom,cd40,cd80".split(","),  # noqa: SIM905
    "v": ["cd420"],
}
IST = {
    "x": "aspirin",
    "y": "dead_or_dependent_6m",
    "z": ["AGE", "SEX", "RSBP", "RDELAY", "RCONSC", "STYPE"],
    "v": ["discharged_alive_14d", "ISC14"],
}


def populations(name):
    """The source's and the target's rows of a public table."""
    frame = pd.read_csv(public_data(name))
    return frame[frame.population == "source"], frame[frame.population == "target"]
