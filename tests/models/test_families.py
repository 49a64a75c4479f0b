"""The ready-made families: against their NumPyro definitions, and against the truth."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import optimize, special, stats

import cspcr_ppl as cs
from cspcr_ppl.models.declared import arguments
from cspcr_ppl.models.model import bind
from cspcr_ppl.models.regression.program import RegressionProgram

RESPONSES = {
    "Linear": lambda eta, rng: rng.normal(eta, 2),
    "Logistic": lambda eta, rng: eta > rng.logistic(size=len(eta)),
    "Ordinal": lambda eta, rng: 10 * np.digitize(eta + rng.logistic(size=len(eta)), [-1, 0, 2]),
    "Categorical": lambda eta, rng: (
        np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(len(eta), 3))
    ).argmax(1),
    "Count": lambda eta, rng: rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
}


def rows(name, n=3000, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 2))
    x = z[:, 0] + rng.normal(size=n)
    return cs.Data(x=x, z=z, v=RESPONSES[name](0.5 * x - 0.8 * z[:, 1], rng))


def fitted(name, data, **options):
    family = getattr(cs.models, name)()
    return cs.CovariateModel(x=cs.models.Linear(), v=family).fit(data, rng=0, **options)


def v_factor(model, data):
    return bind(data, model)[1][0].factors["v"]


@pytest.mark.parametrize("name", RESPONSES)
def test_numpy_posterior_equals_the_numpyro_model(name):
    _, problem, _ = getattr(cs.models, name)().prepare("v", rows(name, 200), 0)
    program = RegressionProgram(problem.likelihood, problem.n_levels)
    potential = jax.jit(
        jax.value_and_grad(lambda t: program(t, (problem.design, problem.y, problem.scales)))
    )
    first, second = 0.3 * np.random.default_rng(0).normal(size=(2, len(problem.scales)))
    change = problem.objective.value(first) - problem.objective.value(second)
    assert change == pytest.approx(float(potential(first)[0] - potential(second)[0]), abs=1e-3)
    np.testing.assert_allclose(
        problem.objective.derivatives(first)[0], potential(first)[1], atol=1e-3
    )


@pytest.mark.parametrize("name", RESPONSES)
def test_fit_recovers_the_slopes_and_its_draws_follow_its_density(name):
    data = rows(name)
    model = fitted(name, data)
    factor = v_factor(model, data)
    slopes = factor.params["slopes"].reshape(3, -1)[:, 0]
    np.testing.assert_allclose(slopes, [0, -0.8, 0.5], atol=0.2)
    drawn = model.sample(z=data.z, rng=0)
    lo, hi = factor.given(drawn.z, drawn.codes["x"]).cdf_bounds(drawn.codes["v"])
    pit = lo + (hi - lo) * np.random.default_rng(0).random(lo.shape)
    assert stats.kstest(pit.ravel(), "uniform").pvalue > 1e-3


def mixed(n=400):
    rng = np.random.default_rng(0)
    v = {name: make(rng.normal(size=n), rng) for name, make in RESPONSES.items()}
    data = cs.Data(x=rng.choice(["a", "b", "c"], n), z=rng.normal(size=(n, 2)), v=v)
    families = {name: getattr(cs.models, name)() for name in v}
    return data, cs.CovariateModel(x=cs.models.Categorical(), v=families).fit(data, rng=0)


def test_gradient_of_a_mixed_block_matches_differences():
    data, model = mixed()
    factor, (value, z, x) = v_factor(model, data), arguments(data, "v")
    weights = np.random.default_rng(1).normal(size=len(data))

    def total(flat):
        return weights @ factor.at(factor.constrain(flat[None])[0]).given(z, x).log_prob(value)

    expected = optimize.approx_fprime(factor.posterior.gaussian.mean, total)
    np.testing.assert_allclose(factor.gradient(value, z, x, weights[None])[0], expected, atol=5e-3)


def test_x_is_not_shrunk_even_when_many_confounders_are():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(300, 60))
    x = z.sum(axis=1) / 4 + rng.normal(size=300)
    data = cs.Data(x=x, z=z, v=z.sum(axis=1) / 4 + rng.normal(size=300))
    factor = v_factor(fitted("Linear", data), data)
    design = np.c_[np.ones(300), z, x]
    error = np.sqrt(np.linalg.inv(design.T @ design)[-1, -1])
    least_squares = np.linalg.lstsq(design, data.v)[0]
    assert factor.params["slopes"][-1] == pytest.approx(least_squares[-1], abs=error)
    assert np.linalg.norm(factor.posterior.gaussian.root[-2]) == pytest.approx(error, rel=0.2)


def test_counts_without_overdispersion_are_always_fitted():
    model = cs.CovariateModel(x=cs.models.Count())
    for seed in range(450, 600):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(500, 3))
        data = cs.Data(x=rng.poisson(2 * np.exp(0.35 * z[:, 0] - 0.2 * z[:, 1])), z=z)
        assert bind(data, model.fit(data))[1][0].factors["x"].params["concentration"] > 4


def test_units_do_not_matter():
    data = rows("Logistic", 300)
    scaled = cs.Data(x=1e-4 * data.x, z=data.z * [1e6, 1] + [0, 1e7], v=data.v)
    before, after = (fitted("Logistic", d).log_prob(d) for d in (data, scaled))
    np.testing.assert_allclose(after + np.log(1e-4), before, atol=1e-6)


@pytest.mark.parametrize("method", ["nuts", "svi"])
def test_other_methods_agree_with_laplace(method):
    data = rows("Logistic", 500)
    model = cs.CovariateModel(x=cs.models.Logistic())
    data = cs.Data(x=data.v, z=np.c_[data.z, data.x])
    fits = [cs.to_arviz(model.fit(data, method=m, rng=0), "x") for m in ("laplace", method)]
    laplace, other = (np.asarray(fit.posterior["slopes"]).reshape(-1, 3) for fit in fits)
    np.testing.assert_allclose(other.mean(axis=0), laplace.mean(axis=0), atol=0.04)
    np.testing.assert_allclose(other.std(axis=0), laplace.std(axis=0), rtol=0.2)


def test_a_family_is_an_ordinary_numpyro_model():
    data = rows("Linear", 300)
    mcmc = MCMC(NUTS(cs.models.Linear()), num_warmup=200, num_samples=200, progress_bar=False)
    mcmc.run(jax.random.key(0), z=data.z, x=data.x)
    model, data = cs.CovariateModel(x=cs.models.Linear()), cs.Data(x=data.x, z=data.z)
    difference = model.with_posterior(x=mcmc).log_prob(data) - model.fit(data, rng=0).log_prob(data)
    assert np.abs(difference).mean() < 0.02


def test_gaussian_density_and_shrinkage():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(500, 20)) * np.arange(1, 21)
    data = cs.Data(x=z[:, 0] > rng.logistic(size=500), z=z)
    model = cs.CovariateModel(z=cs.models.Gaussian(), x=cs.models.Logistic()).fit(data, rng=0)
    (population,) = bind(data, model)[1]
    loc, root = population.factors["z"].params.values()
    expected = stats.multivariate_normal(loc, root @ root.T).logpdf(z)
    np.testing.assert_allclose(population.log_prob("z", data), expected, atol=1e-9)
    assert np.abs(np.tril(root / np.diag(root)[:, None], -1)).max() < 0.05
    np.testing.assert_allclose(model.sample(4000, rng=0).z.std(axis=0), z.std(axis=0), rtol=0.06)


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("Linear", ["a", "b", "c"], "holds categories"),
        ("Linear", [0, 1], "only two values"),
        ("Logistic", [0, 1, 2], "has 3 values"),
        ("Count", [0, 1.5, 2], "1.5 in row 1"),
        ("Ordinal", ["a", "b", "c"], "unordered"),
        ("Linear", [2.0], "constant"),
    ],
)
def test_a_column_that_does_not_suit_the_family(family, values, message):
    data = rows("Linear", 60)
    with pytest.raises(cs.InputError, match=message):
        fitted(family, cs.Data(x=data.x, z=data.z, v=np.resize(values, 60)))


def sites(levels, seed, n=400):
    rng = np.random.default_rng(seed)
    site, age = rng.choice(levels, n), rng.normal(size=n)
    x = rng.random(n) < special.expit((site == "c") - age)
    return pd.DataFrame({"site": site, "age": age, "x": x, "v": rng.normal(x + (site == "c"))})


def test_populations_share_one_encoding_whatever_they_saw():
    ours, theirs = sites(["a", "b", "c"], 0), sites(["b", "c"], 1)
    model = cs.CovariateModel(x=cs.models.Logistic(), v=cs.models.Linear())

    def build(frame, z=("site", "age")):
        return cs.Data.from_frame(frame, x="x", z=z, v="v")

    source, target = model.fit(build(ours)), model.fit(build(theirs, ("age", "site")))
    ratio, shared = cs.log_density_ratio(source, target, build(ours)), (ours.site != "a").to_numpy()
    common = build(ours[shared])
    np.testing.assert_allclose(ratio[shared], target.log_prob(common) - source.log_prob(common))
    assert (ratio[~shared] == -np.inf).all()
    with pytest.raises(cs.InputError, match="'site' has the category 'a'"):
        target.log_prob(build(ours))
    with pytest.raises(cs.InputError, match="other columns of Z"):
        source.log_prob(build(ours.rename(columns={"age": "years"}), ("site", "years")))
    assert source.counterfeits(ours[["age", "site"]], 5, rng=0).tolist() == (
        source.counterfeits(build(ours).z, 5, rng=0).tolist()
    )


def test_estimated_ratio_is_near_the_true_one():
    def draw(shift, slope, seed):
        rng = np.random.default_rng(seed)
        z, x = rng.normal(shift, 1, (2, 4000))
        return cs.Data(x=x, z=z, v=rng.normal(slope * x))

    source = draw(0, 0, 0)
    ratio = cs.models.estimate_ratio(source, draw(0.3, 0.5, 1), rng=0)
    true = 0.3 * (source.z[:, 0] + source.x) - 0.09 + 0.5 * source.x * source.v - source.x**2 / 8
    assert np.abs(np.log(ratio(source.x, source.z, source.v)) - true).mean() < 0.08
