"""Seeded results equal those of release 0.1, which users may have published."""

import json

import numpy as np
import pytest

from tests.release.programs import FIXTURES, PINNED

RELEASED = json.loads((FIXTURES / "seeded.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_seeded_values_are_those_of_the_release(name):
    np.testing.assert_allclose(PINNED[name](), RELEASED[name], rtol=1e-4, atol=0, strict=True)
