import numpy as np
import pytest

from cspcr_ppl.stats.newton import Objective, inverse_factor, laplace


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


def test_derivatives_are_asked_for_at_the_array_whose_value_was_last_taken():
    valued, same = [], []

    def value(point):
        valued.append(point)
        return float(np.cosh(point - 2).sum())

    def derivatives(point):
        same.append(point is valued[-1])
        return np.sinh(point - 2), np.diag(np.cosh(point - 2))

    mode = laplace(Objective(value, derivatives), [np.zeros(2)], "a bowl").mean
    np.testing.assert_allclose(mode, 2)
    assert len(same) > 2 and all(same)
