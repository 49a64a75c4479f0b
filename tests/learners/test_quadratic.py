import numpy as np
import pytest
from scipy import special
from sklearn.neighbors import KNeighborsRegressor

from cspcr_ppl.learners.crossfit import cross_fit
from cspcr_ppl.learners.quadratic import fit_quadratic


def truth(z, t):
    return 2 * z[:, 3] * z[:, 17] + z[:, 8] ** 2 - t[:, 0] * z[:, 5] + t[:, 1] + z[:, 30]


def error(noise, p=60, logistic=False):
    rng = np.random.default_rng(0)
    z, t = rng.normal(size=(3000, p)), rng.normal(size=(3000, 2))
    mean, n = truth(z, t), 2000 if logistic else 400
    y = (mean + noise(rng) > 0) * 1.0 if logistic else mean + noise(rng)
    fit = fit_quadratic(z[:n], t[:n], y[:n], logistic)
    target = special.expit(mean) if logistic else mean
    return np.mean((fit.predict(z[n:], t[None, n:])[0] - target[n:]) ** 2) / target.var()


def test_finds_squares_and_interactions_among_nuisance_columns():
    assert error(lambda rng: rng.normal(size=3000)) < 0.02


def test_logistic_heavy_tailed_and_wide():
    assert error(lambda rng: rng.logistic(size=3000), logistic=True) < 0.03
    assert error(lambda rng: rng.standard_cauchy(3000) / 2) < 0.15
    assert error(lambda rng: rng.normal(size=3000), p=600) < 0.3


def test_noise_is_not_fitted():
    rng = np.random.default_rng(0)
    z, t, y = rng.normal(size=(500, 55)), rng.normal(size=(500, 2)), rng.normal(size=500)
    assert cross_fit(z, t, y, None, rng).fit == pytest.approx(0, abs=0.06)


def test_no_row_is_predicted_by_a_learner_that_saw_it():
    rng = np.random.default_rng(0)
    z, t, y = rng.normal(size=(200, 2)), rng.normal(size=(200, 1)), rng.normal(size=200)
    fitted = cross_fit(z, t, y, KNeighborsRegressor(1), rng)
    assert not (fitted.predict(z, t[None], fitted.folds).mean[0] == y).any()
    assert (fitted.predict(z, t[None], (fitted.folds + 1) % 5).mean[0] == y).all()
