"""The sums of a deep search, against each shape's own curve."""

import numpy as np
import pytest

from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.shapes import Shapes


def table(rng, n=600):
    skewed, few = rng.lognormal(size=n), rng.poisson(0.7, n)
    skewed[0] = 1e4  # It lies beyond the fence.
    return np.c_[rng.normal(size=n), rng.integers(2, size=n) * 5 - 9, skewed, few]


@pytest.mark.parametrize("columns", [[0, 1, 2, 3], [1], [3, 0]])
def test_sums_are_those_of_each_shape_s_curve(columns):
    rng = np.random.default_rng(0)
    z, rows, weights = table(rng), np.arange(0, 600, 2), rng.random((3, 300), np.float32)
    shapes = Shapes(Dictionary(z), rows, np.array(columns))
    sums, squares = shapes.sums_and_squares(weights)
    np.testing.assert_allclose(shapes.sums(weights), sums, atol=1e-2)
    seen = set()
    for number in np.flatnonzero(shapes.usable):
        curve = shapes.curve(number)
        values = curve(z[rows, curve.column])
        # A power's curve is straight between 33 knots.
        rounding = 0.03 if len(curve.knots) > 2 else 1e-5
        scale = weights.sum() / 3 + weights @ values**2
        assert (np.abs(sums[:, number] - weights @ values) < rounding * scale).all()
        assert (np.abs(squares[:, number] - weights @ values**2) < rounding * scale).all()
        seen.add((curve.column, curve.knots.tobytes(), curve.values.tobytes()))
    assert len(seen) == shapes.usable.sum() and {key[0] for key in seen} == set(columns)


def test_a_rare_side_is_one_with_at_most_half_of_the_rows():
    z = table(np.random.default_rng(0))
    shapes = Shapes(Dictionary(z), np.arange(600), np.arange(4))
    assert (shapes.is_rare & shapes.usable).sum() > 30
    for curve in map(shapes.curve, np.flatnonzero(shapes.is_rare & shapes.usable)):
        assert np.mean(np.abs(curve(z[:, curve.column])) > 1e-12) <= 0.5
