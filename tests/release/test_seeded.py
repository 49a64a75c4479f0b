"""Seeded results equal those of release 0.1, which users may have published."""

import json

import numpy as np
import pytest
from scipy import special

from tests.release.programs import FIXTURES, PINNED

RELEASED = json.loads((FIXTURES / "seeded.json").read_text())


@pytest.mark.parametrize("name", [name for name in RELEASED if not name.startswith("scan")])
def test_seeded_values_are_those_of_the_release(name):
    np.testing.assert_allclose(PINNED[name](), RELEASED[name], rtol=1e-4, atol=0, strict=True)


@pytest.mark.parametrize("name", ["scan, continuous", "scan, binary"])
def test_a_scan_tests_the_same_variants_and_keeps_its_hits(name):
    """Its statistic has less noise than the release's, so its p-values are near and not equal."""
    now, before = (-special.ndtri(np.array(p) / 2) for p in (PINNED[name](), RELEASED[name]))
    assert np.array_equal(np.isnan(now), np.isnan(before))
    assert (before > 4).any() and (now[before > 4] > 4).all()
    assert np.nanmedian(np.abs(now - before)) < 0.5
