"""A matrix that is held as separate columns gives what the array gives."""

import numpy as np
import pytest

from cspcr_ppl.runtime import arrays
from cspcr_ppl.runtime.long_matrix import LongColumn, LongMatrix

N = 40_000  # more than two blocks
ROWS = np.arange(0, N, 3)


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(0)
    single, raw = rng.normal(size=(N, 3)).astype(np.float32), rng.normal(size=N)
    matrix = arrays.widened(LongMatrix.of(single), LongMatrix([LongColumn(raw, np.tanh)], N))
    return matrix, np.c_[single, np.tanh(raw)]


@pytest.mark.parametrize(
    "key",
    [
        slice(100, -5),
        ROWS,
        np.arange(N) % 7 == 0,
        (..., 3),
        (ROWS, 1),
        (slice(None), slice(2)),
        (slice(9), np.array([True, False, False, True])),
        (slice(None), slice(0)),
    ],
)
def test_it_is_indexed_as_an_array_is(pair, key):
    matrix, exact = pair
    np.testing.assert_array_equal(np.asarray(matrix[key]), exact[key], strict=True)


@pytest.mark.parametrize("rows", [slice(None), ROWS])
def test_sums_over_it_are_exact_to_double_precision(pair, rows):
    matrix, exact = (part[rows] for part in pair)
    rng = np.random.default_rng(1)
    weights, values = rng.random(len(exact)), rng.normal(size=(len(exact), 2))
    pairs = [
        (arrays.weighted_gram(matrix, weights), exact.T * weights @ exact),
        (arrays.weighted_gram(matrix), exact.T @ exact),
        (arrays.totals(values, matrix, weights), values.T * weights @ exact),
        (arrays.totals(weights, matrix), weights @ exact),
        (arrays.combine(matrix, values[:4]), exact @ values[:4]),
        (arrays.combine(matrix, weights[:4]), exact @ weights[:4]),
        (
            arrays.add_combined(values.copy(), matrix, values[:4], weights),
            values + weights[:, None] * (exact @ values[:4]),
        ),
        (arrays.weighted_squares(values, weights), weights @ values**2),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-10)


def test_parts_are_stacked_without_a_copy_only_if_they_are_the_whole_in_order():
    whole = np.array(np.arange(20.0).reshape(10, 2), order="F")
    assert arrays.one_after_another([whole[:4], whole[4:]]) is whole
    for parts in (
        [whole[4:], whole[:4]],
        [whole[:5], whole[:5]],
        [whole[:4], whole[5:]],
        [whole[:4], whole[4:, ::-1]],
        [whole[:4], whole[4:] + 1],
    ):
        np.testing.assert_array_equal(arrays.one_after_another(parts), np.vstack(parts))
