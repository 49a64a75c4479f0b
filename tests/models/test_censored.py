"""Limits of detection."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import cspcr_ppl as cs
from cspcr_ppl.models.programs.tails import log_tails
from tests.models.support import means, parents, v_density, with_coin

Z, X, RNG = parents(300)
LEFT, RIGHT = dist.LeftCensoredDistribution, dist.RightCensoredDistribution


def censored(wrap):
    def marker(z, x, v=None):
        law = dist.Normal(z[:, 0] + x, 1.0)
        with numpyro.plate("rows", len(z)):
            numpyro.sample("v", law if v is None else wrap(law, v, z[:, 0]), obs=v)

    return with_coin(marker)


def both_limits(z, x, v):
    low, high = v <= -0.3, v >= 1.7
    law = dist.IntervalCensoredDistribution(dist.Normal(z[:, 0] + x, 1.0), low, high)
    ends = jnp.where(low, -jnp.inf, v), jnp.where(high, jnp.inf, v)
    numpyro.sample("v", law, obs=jnp.stack(ends, axis=-1))


CASES = {
    "left": (censored(lambda law, v, z: LEFT(law, v <= 0.1)), lambda z: (0.1, np.inf)),
    "right": (censored(lambda law, v, z: RIGHT(law, v >= 1e-3)), lambda z: (-np.inf, 1e-3)),
    "far tail": (censored(lambda law, v, z: RIGHT(law, v >= 12)), lambda z: (-np.inf, 12)),
    "equal": (censored(lambda law, v, z: LEFT(law, v == -0.5)), lambda z: (-0.5, np.inf)),
    "by row": (censored(lambda law, v, z: LEFT(law, v <= z / 2)), lambda z: (z / 2, np.inf)),
    "NumPy": (censored(lambda law, v, z: LEFT(law, np.asarray(v) <= 0)), lambda z: (0, np.inf)),
    "both": (with_coin(both_limits), lambda z: (-0.3, 1.7)),
}


@pytest.mark.parametrize("name", CASES)
def test_density_and_draws(name):
    model, limits = CASES[name]
    z, x = np.resize(Z, 4000), np.resize(X, 4000)  # One shape serves the density and the draws.
    (low, high), law = limits(z), stats.norm(z + x)
    v = np.clip(np.r_[20, np.random.default_rng(2).normal(z + x)[1:]], low, high)
    expected = np.select([v == low, v == high], [law.logcdf(v), law.logsf(v)], law.logpdf(v))
    np.testing.assert_allclose(v_density(model, z, x, v), expected, atol=1e-9)

    drawn = model.sample(z=z, rng=0)
    (low, high), cdf = limits(drawn.z[:, 0]), stats.norm.cdf(drawn.v - drawn.z[:, 0] - drawn.x)
    assert ((drawn.v >= low) & (drawn.v <= high)).all()
    spread = np.random.default_rng(1).uniform(
        cdf * (drawn.v > low), np.maximum(cdf, drawn.v == high)
    )
    assert stats.kstest(spread, "uniform").pvalue > 1e-3


def test_a_censored_gamma_law_is_fitted():
    def marker(z, x, v=None):
        shape, rate = numpyro.sample("theta", dist.LogNormal(0, 2).expand([2]))
        numpyro.sample("v", LEFT(dist.Gamma(shape, rate), v <= 1), obs=v)

    def potential(flat):
        law = stats.gamma(np.exp(flat[0]), scale=np.exp(-flat[1]))
        return flat @ flat / 8 - np.where(v > 1, law.logpdf(v), law.logcdf(1)).sum()

    v = np.maximum(np.random.default_rng(1).gamma(2.0, size=300), 1)
    found = means(with_coin(marker).fit(cs.Data(x=X, z=Z, v=v), rng=0))["theta"]
    np.testing.assert_allclose(found, np.exp(optimize.minimize(potential, [0, 0]).x), rtol=0.02)


LAWS = {
    "Weibull": (dist.Weibull(1.0, 3.0), stats.weibull_min(3)),
    "Exponential": (dist.Exponential(20.0), stats.expon(scale=0.05)),
    "Gamma": (dist.Gamma(3.0, 20.0), stats.gamma(3, scale=0.05)),
    "LogNormal": (dist.LogNormal(0.0, 0.1), stats.lognorm(0.1)),
    "StudentT": (dist.StudentT(30.0, 1.0, 0.05), stats.t(30, 1, 0.05)),
    "Logistic": (dist.Logistic(1.0, 0.05), stats.logistic(1, 0.05)),
    "Laplace": (dist.Laplace(1.0, 0.05), stats.laplace(1, 0.05)),
    "inverse gamma": (
        dist.TransformedDistribution(dist.Gamma(3.0, 1.0), dist.transforms.PowerTransform(-1.0)),
        stats.invgamma(3),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_far_tails_are_exact(name):
    (law, exact), values = LAWS[name], np.array([0.05, 0.9, 1.1, 4.0])
    found = log_tails(law, jnp.array(values))
    np.testing.assert_allclose(found, [exact.logcdf(values), exact.logsf(values)], 1e-7, 1e-12)


def test_a_tail_has_two_derivatives_in_its_shape():
    def tail(at, module=jnp):
        if module is np:
            return stats.t.logcdf(at[1], at[0])
        return log_tails(dist.StudentT(at[0]), at[1])[0]

    def slope(at):
        return optimize.approx_fprime(at, tail, 1e-5, np)

    at = np.array([4.0, -1.3])
    np.testing.assert_allclose(jax.jit(jax.grad(tail))(at), slope(at), rtol=1e-3)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(tail))(at), optimize.approx_fprime(at, slope, 1e-3), rtol=5e-3
    )


def test_a_censored_treatment_is_tested():
    def dose(z, x=None):
        numpyro.sample("x", LEFT(dist.Normal(z[:, 0], 1.0), x <= 0), obs=x)

    rng = np.random.default_rng(1)
    model, x = cs.CovariateModel(x=dose), np.maximum(rng.normal(Z), 0)
    tested = [cs.Data(x=x, z=Z, y=rng.normal(Z + effect * x)) for effect in (0, 1)]
    null, alternative = (cs.ShiftedCITest(model, model).run(data, rng=0) for data in tested)
    assert null.pvalue > 0.01 > alternative.pvalue and null.diagnostics.verdict == "ok"


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda law, v, z: LEFT(law, v <= 0.5), "row .*'v'.*beyond its limit of 0.5.*Record"),
        (lambda law, v, z: LEFT(law, v < 0), "row .*'v'.*is not flagged.*`<=`"),
        (lambda law, v, z: LEFT(law, z > 0), "'v'.*flag is not set by its own value"),
        (lambda law, v, z: LEFT(law, jnp.abs(v) < 0.1), "'v'.*no limit was found"),
        (lambda law, v, z: RIGHT(dist.Poisson(2.0), v >= 3), "'v'.*capped count"),
        (lambda law, v, z: RIGHT(LEFT(law, v <= 0), v >= 9), "'v'.*IntervalCensored"),
    ],
)
def test_a_limit_that_draws_cannot_match_is_refused(wrap, message):
    with pytest.raises(cs.ModelError, match=message):
        v_density(censored(wrap), Z, X, np.maximum(RNG.normal(Z + X), 0))


@pytest.mark.parametrize(("other", "shown"), [("equal", "-0.5"), ("plain", "none")])
def test_a_mass_at_a_limit_is_never_divided_by_a_density(other, shown):
    data = cs.Data(x=X, z=Z, v=np.full(300, 0.1))
    target = CASES["equal"][0] if other == "equal" else censored(lambda law, v, z: law)
    with pytest.raises(cs.ModelError, match=f"different limits.*0.1 in the source, {shown} in"):
        cs.log_density_ratio(CASES["left"][0], target, data)
