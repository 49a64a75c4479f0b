"""Seeded results equal those of each release, which users may have published.

Where a value of release 0.2 has moved on purpose, `moved.json` has the present one, which must stay
near it. `python -m tests.release.moves` says how far each has moved.
"""

import numpy as np
import pytest
from scipy import special

from tests.release.moves import moves
from tests.release.releases import RELEASES, recorded

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")

RELEASED = {version: recorded(release, "seeded") for version, release in RELEASES.items()}
MOVED = recorded(RELEASES["0.2"], "moved")
# The scan's statistic has less noise than that of release 0.1, so these are near and not equal.
OLD_SCANS = ["scan, continuous", "scan, binary"]
EQUAL = [(v, name) for v in RELEASES for name in RELEASED[v] if name not in OLD_SCANS]


@pytest.mark.parametrize("version", RELEASES)
def test_every_program_is_recorded(version):
    assert list(RELEASED[version]) == list(RELEASES[version].PINNED)


@pytest.mark.parametrize(("version", "name"), EQUAL)
def test_seeded_values_are_those_of_the_release(version, name):
    now, before = RELEASES[version].PINNED[name](), RELEASED[version][name]
    if not isinstance(before, dict):
        now, before = {name: now}, {name: before}
    for quantity, values in (before | MOVED.get(name, {})).items():
        np.testing.assert_allclose(now[quantity], values, rtol=1e-4, err_msg=quantity, strict=True)


@pytest.mark.parametrize("name", MOVED)
def test_a_value_that_has_moved_is_near_the_releases(name):
    before = RELEASED["0.2"][name]
    moved = moves(before, before | MOVED[name])
    assert moved["z"] < 0.5 and moved.get("estimate", 0) < 0.5 and moved.get("se", 0) < 0.15
    assert name.startswith(("default", "genetic")) or "pvalue" not in MOVED[name]


@pytest.mark.parametrize("name", OLD_SCANS)
def test_a_scan_tests_the_same_variants_and_keeps_its_hits(name):
    pvalues = RELEASES["0.1"].PINNED[name](), RELEASED["0.1"][name]
    now, before = (-special.ndtri(np.array(p) / 2) for p in pvalues)
    assert np.array_equal(np.isnan(now), np.isnan(before))
    assert (before > 4).any() and (now[before > 4] > 4).all()
    assert np.nanmedian(np.abs(now - before)) < 0.5
