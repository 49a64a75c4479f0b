import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import stats

import cspcr_ppl as cs
from cspcr_ppl import genetics


def test_hardy_weinberg_is_binomial():
    model = cs.CovariateModel(z=genetics.hardy_weinberg([0.1, 0.6]), x=genetics.hardy_weinberg(0.3))
    data = model.sample(5000, rng=0)
    calls, frequencies = np.c_[data.z, data.x], [0.1, 0.6, 0.3]
    np.testing.assert_allclose(calls.mean(0) / 2, frequencies, atol=0.02)
    np.testing.assert_allclose(
        model.log_prob(data), stats.binom.logpmf(calls, 2, frequencies).sum(1)
    )


def test_balding_nichols_has_the_conjugate_posterior():
    rng = np.random.default_rng(0)
    z, x = rng.binomial(2, [0.2, 0.7], (40, 2)), rng.binomial(2, 0.4, 40)
    factors = {"z": genetics.balding_nichols([0.5, 0.1], fst=0.05), "x": genetics.hardy_weinberg()}
    model = cs.CovariateModel(**factors).fit(cs.Data(x=x, z=z), rng=0)
    # On the logit scale, a beta posterior's mode is at its mean.
    means = [*(z.sum(0) + 19 * np.array([0.5, 0.1])) / (80 + 19), (x.sum() + 1) / (80 + 2)]
    expected = stats.binom.logpmf(np.c_[z, x], 2, means).sum(1)
    np.testing.assert_allclose(model.log_prob(cs.Data(x=x, z=z)), expected, rtol=1e-3)


@pytest.mark.parametrize("fit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_admixture(fit):
    rng = np.random.default_rng(0)
    shares, frequencies = rng.dirichlet([0.5] * 3, 4000), [0.1, 0.5, 0.8]
    z, x = np.c_[rng.normal(size=4000), shares[:, :2]], rng.binomial(2, shares @ frequencies)
    data, expected = cs.Data(x=x, z=z), stats.binom.logpmf(x, 2, shares @ frequencies)
    factor = genetics.admixture(frequencies, columns=[1, 2])
    np.testing.assert_allclose(cs.CovariateModel(x=factor).log_prob(data), expected)
    total = jax.jit(lambda *values: log_density(factor, values, {}, {})[0])(z, x)
    assert float(total) == pytest.approx(expected.sum())
    if fit:
        fitted = cs.CovariateModel(x=genetics.admixture(columns=[1, 2])).fit(data, rng=0)
        assert 0 < 2 * (fitted.log_prob(data).sum() - expected.sum()) < stats.chi2.isf(1e-3, 3)
    with pytest.raises(cs.ModelError, match="invalid"):
        cs.CovariateModel(x=factor).log_prob(cs.Data(x=x, z=100 * z))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: genetics.hardy_weinberg([0.2, 1.0]), "frequencies must"),
        (lambda: genetics.balding_nichols(0.2, fst=0), "fst must"),
        (lambda: genetics.admixture([0.2, 0.3], columns=[0, 1]), "must have 3 values"),
        (lambda: genetics.admixture(columns=["afr"]), "positions in Z"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(cs.ModelError, match=message):
        build()
