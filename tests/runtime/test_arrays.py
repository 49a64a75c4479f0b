"""The array routines that avoid copies agree with NumPy's plain forms."""

import numpy as np
import pytest

from cspcr_ppl.runtime.arrays import combine, medians, pick_rows, side_by_side, weighted_gram


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("n", [40, 20_000])
def test_they_equal_the_plain_forms(n, order):
    rng = np.random.default_rng(0)
    matrix = np.asarray(rng.normal(size=(n + 5, 9)), order=order)[5:]
    weights, rows, columns = rng.random(n), rng.integers(n, size=30), np.array([7, 2])
    assert weighted_gram(matrix, weights) == pytest.approx((matrix.T * weights) @ matrix)
    assert np.allclose(combine(matrix, matrix[:9, :2]), matrix @ matrix[:9, :2])
    assert np.array_equal(side_by_side(matrix, matrix[:, :0], -matrix), np.c_[matrix, -matrix])
    for some in (rows, slice(3, 20)):
        assert np.array_equal(pick_rows(matrix, some), matrix[some])
        picked = pick_rows(matrix, some, columns)
        assert np.array_equal(picked, matrix[some][:, columns])
        assert not np.shares_memory(picked, matrix)


@pytest.mark.parametrize("shape", [(7,), (8,), (7, 3), (8, 3)])
def test_medians_are_those_of_numpy(shape):
    values = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(medians(values), np.median(values, axis=0))
