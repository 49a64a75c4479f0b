"""Helpers that several test modules share."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def public_data(name):
    """A file of public data kept beside the checkout; the test skips without it."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data file {name} is not beside the checkout")
    return path
