import mpmath
import numpy as np
import pytest
from scipy import stats

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats.chi2 import weighted_chi2_sf


def reference(x, eigenvalues):
    """Talbot inversion of the distribution function, at enough digits to subtract from 1."""
    with mpmath.workdps(70):
        weights = [mpmath.mpf(float(value)) for value in eigenvalues]

        def transform(s):
            return 1 / (s * mpmath.fprod(mpmath.sqrt(1 + 2 * w * s) for w in weights))

        return float(1 - mpmath.invertlaplace(transform, x, method="talbot"))


def spectra():
    rng = np.random.default_rng(0)
    yield [1.0]
    yield [2.0, 2.0, 0.0]
    yield [1.0, 1.0 - 1e-9, 1e-8]
    yield [1.0] + [0.05] * 19
    yield list(np.logspace(0, -8, 20))
    for size in (2, 5, 20):
        yield list(10 ** rng.uniform(-4, 4, size))


@pytest.mark.parametrize("eigenvalues", list(spectra()))
def test_matches_mpmath_down_to_1e_30(eigenvalues):
    total, top = sum(eigenvalues), max(eigenvalues)
    for x in [1e-6 * total, 0.3 * total, 0.999 * total, *(total + top * np.array([0, 9, 50, 140]))]:
        expected = reference(x, eigenvalues)
        assert weighted_chi2_sf(x, eigenvalues) == pytest.approx(expected, rel=1e-9, abs=0)
    assert expected < 1e-30


@pytest.mark.parametrize("df", [1, 2, 7, 60, 2000])
def test_equal_weights_give_the_chi_squared_tail(df):
    tails = np.array([1 - 1e-12, 0.9, 0.5, 0.05, 1e-8, 1e-100, 1e-290])
    x = stats.chi2.isf(tails, df)
    np.testing.assert_allclose(weighted_chi2_sf(3 * x, [3] * df), stats.chi2.sf(x, df), rtol=1e-9)


def test_ends_of_the_range():
    assert weighted_chi2_sf([-1, 0, 1e9, np.inf], [1, 2]).tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("x", "eigenvalues"), [(np.nan, [1]), (1, []), (1, [0, 0]), (1, [1, -0.5]), (1, [np.nan])]
)
def test_refuses_nonsense(x, eigenvalues):
    with pytest.raises(InputError):
        weighted_chi2_sf(x, eigenvalues)
