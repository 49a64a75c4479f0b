"""Families with `terms="auto"`."""

import numpy as np
import pytest
from scipy import special, stats

import cspcr_ppl as cs
from cspcr_ppl.models.model import bind


def rows(seed, effect=0.5):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(2000, 3))
    chance = special.expit(2 * (z[:, 0] > 0.5) - 1)
    x = 1.0 * (rng.random(2000) < chance)
    mean = effect * x + 2 * (z[:, 0] > 0.5) + z[:, 1] * z[:, 2]
    v = rng.normal(mean)
    truth = stats.bernoulli.logpmf(x, chance) + stats.norm.logpdf(v, mean)
    return cs.Data(x=x, z=z, v=v, y=rng.normal(v)), truth


def model(**terms):
    return cs.CovariateModel(x=cs.models.Logistic(**terms), v=cs.models.Linear(**terms))


FITTED = model(terms="auto").fit(rows(0)[0], rng=0)


def test_the_fit_is_near_the_truth_and_a_plain_family_stays_linear():
    fresh, truth = rows(1)
    assert np.mean(truth - FITTED.log_prob(fresh)) < 0.02
    assert np.mean(truth - model().fit(rows(0)[0], rng=0).log_prob(fresh)) > 0.3


def test_an_exported_posterior_keeps_its_terms():
    loaded = model(terms="auto").with_posterior(**{k: cs.to_arviz(FITTED, k) for k in "xv"})
    fresh, _ = rows(1)
    # The loaded model stands at the mean of the draws, which has Monte Carlo error.
    np.testing.assert_allclose(loaded.log_prob(fresh), FITTED.log_prob(fresh), rtol=1e-3)


def test_the_gradient_covers_the_terms():
    data, (population,) = bind(rows(1)[0][:50], FITTED)
    factor, arguments = population.factors["v"], (data.z, data.codes["x"])
    mean = factor.posterior.gaussian.mean
    steps = 1e-6 * np.eye(len(mean))
    ends = [
        [
            factor.at(p).given(*arguments).log_prob(data.codes["v"]).sum()
            for p in factor.constrain(at)
        ]
        for at in (mean + steps, mean - steps)
    ]
    found = factor.gradient(data.codes["v"], *arguments, np.ones((1, 50)))[0]
    np.testing.assert_allclose(found, np.subtract(*ends) / 2e-6, rtol=1e-4, atol=1e-5)


def test_declared_families_with_terms_give_the_targets_effect():
    target = model(terms="auto").fit(rows(2, effect=0.0)[0], rng=0)
    result = cs.ShiftedCITest(FITTED, target, "surrogate").run(rows(0)[0], rng=0)
    assert result.pvalue > 0.001 and abs(result.effect.estimate) < 3.3 * result.effect.se < 0.4


@pytest.mark.parametrize("family", [cs.models.Count, cs.models.Ordinal, cs.models.Categorical])
def test_the_other_families_find_a_curve(family):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3000, 2))
    data = cs.Data(
        x=np.minimum(rng.poisson(np.exp(1 - z[:, 0] ** 2)), 3 + 99 * (family is cs.models.Count)),
        z=z,
    )
    fits = [cs.CovariateModel(x=family(terms=k)).fit(data[:1500]) for k in ("auto", "linear")]
    assert np.mean(fits[0].log_prob(data[1500:]) - fits[1].log_prob(data[1500:])) > 0.15


def test_other_terms_are_refused_with_advice():
    with pytest.raises(cs.InputError, match=r"'linear' or 'auto'.*add them to Z"):
        cs.models.Linear(terms=["age:sex"])
