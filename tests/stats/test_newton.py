import numpy as np
import pytest

from cspcr_ppl.stats.newton import inverse_factor


@pytest.mark.parametrize("order", ["C", "F"])
def test_the_inverse_factor_is_numpys_and_leaves_its_matrix_alone(order):
    columns = np.random.default_rng(0).normal(size=(30, 7))
    matrix = np.array(columns.T @ columns, order=order)
    before = matrix.copy()
    np.testing.assert_allclose(
        inverse_factor(matrix), np.linalg.inv(np.linalg.cholesky(before)), atol=1e-13
    )
    np.testing.assert_array_equal(matrix, before)


def test_an_indefinite_matrix_has_no_factor():
    with pytest.raises(np.linalg.LinAlgError):
        inverse_factor(np.array([[1.0, 2.0], [2.0, 1.0]]))
