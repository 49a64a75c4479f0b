"""A posterior's draws: the point that stands for them, their mixing, and the sampler's options."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import cspcr_ppl as cs
from cspcr_ppl.models.model import bind
from tests.models.support import parents, with_coin

Z, X, RNG = parents(300)
V = RNG.normal(0.3 * X + RNG.choice([-2, 2], 300))
DATA = cs.Data(x=X, z=Z, v=V, y=RNG.normal(V))


def point_of(function, draws):
    return bind(DATA, with_coin(function).with_posterior(v=draws))[1][0].factors["v"].params


def product(z, x):
    scale, raw, effect = (
        numpyro.sample(name, dist.Normal()) for name in ("scale", "raw", "effect")
    )
    numpyro.sample("v", dist.Normal(scale * raw * z[:, 0] + effect * x, 1))


def mixture(z, x):
    centres = numpyro.sample("centres", dist.Normal(jnp.zeros(2), 5))
    mean = centres + numpyro.sample("effect", dist.Normal(0, 2)) * x[:, None]
    numpyro.sample("v", dist.Mixture(dist.Categorical(jnp.ones(2) / 2), dist.Normal(mean, 1)))


def test_the_mean_stands_for_an_ordinary_posterior():
    draws = {name: RNG.normal(1, 0.05, 1000) for name in ("scale", "raw", "effect")}
    assert point_of(product, draws) == {name: values.mean() for name, values in draws.items()}


@pytest.mark.parametrize("spread", [0.3, 1.0])
@pytest.mark.parametrize("signs", [[1], [-1, 1]])
def test_the_point_stays_on_a_ridge_and_keeps_the_other_means(spread, signs):
    scale = RNG.lognormal(0, spread, 2000) * RNG.choice(signs, 2000)
    draws = {"scale": scale, "raw": RNG.normal(0.5, 0.03, 2000) / scale}
    draws["effect"] = RNG.normal(0.3, 0.1, 2000)
    point = point_of(product, draws)
    assert point["scale"] * point["raw"] == pytest.approx(0.5, abs=0.03)
    assert point["effect"] == draws["effect"].mean()


def chains(effects=(0.3,) * 4):
    centres = RNG.normal([-2, 2], 0.08, (4, 250, 2))
    centres[:2] = centres[:2, :, ::-1]
    return {"centres": centres, "effect": RNG.normal(np.array(effects)[:, None], 0.1, (4, 250))}


def check_of(model):
    checks = cs.ShiftedCITest(model, model).run(DATA, rng=0).diagnostics.checks
    return next(check for check in checks if check.kind == "draws")


def test_chains_that_differ_only_in_labels_agree():
    draws = chains()
    point = point_of(mixture, draws)
    np.testing.assert_allclose(np.sort(point["centres"]), [-2, 2], atol=0.04)
    assert point["effect"] == pytest.approx(draws["effect"].mean())
    assert check_of(with_coin(mixture).with_posterior(v=draws)).level == "ok"


@pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
def test_chains_that_predict_differently_do_not():
    model = with_coin(mixture).with_posterior(v=chains(effects=(0.3, 0.3, 0.3, 0.7)))
    assert check_of(model).level == "unreliable"


def funnel(z, x):
    spread = numpyro.sample("spread", dist.HalfCauchy(1))
    levels = numpyro.sample("levels", dist.Normal(0, spread).expand([3]))
    numpyro.sample("v", dist.Normal(levels[x], 2.2))


@pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
@pytest.mark.parametrize("centred", [True, False])
def test_only_a_centred_model_is_told_to_reparameterise(centred):
    function = (
        funnel if centred else numpyro.handlers.reparam(funnel, {"levels": LocScaleReparam(0)})
    )
    model = with_coin(function).fit(DATA, method="nuts", rng=0, chains=2, target_accept_prob=0.3)
    (remedy,) = check_of(model).remedies
    assert "target_accept_prob" in remedy and ("reparameterise 'levels'" in remedy) == centred


def test_the_options_reach_the_sampler():
    def moves(**options):
        model = with_coin(product).fit(DATA, method="nuts", rng=0, chains=1, draws=200, **options)
        return np.abs(np.diff(cs.to_arviz(model).posterior["effect"].values)).mean()

    assert moves(max_tree_depth=1, target_accept_prob=0.999, num_warmup=200) < moves() / 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "nuts", "target_accept_prob": 1.5}, cs.InputError, "above 0 and below 1"),
        ({"method": "nuts", "max_tree_depth": 2.5}, cs.InputError, "whole number"),
        ({"dense_mass": True}, cs.InputError, "needs method='nuts'"),
        ({"method": "nuts", "target_accept": 0.9}, TypeError, "target_accept_prob"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        with_coin(product).fit(DATA, **options)


def test_a_mixture_of_different_supports_fits_its_own_draws():
    def marker(z, x, v=None):
        parts = [dist.Normal(-x, 1.0), dist.Gamma(numpyro.sample("shape", dist.LogNormal()), 1.0)]
        parts.append(dist.Uniform(-1.0, 0.5))
        law = dist.MixtureGeneral(
            dist.Categorical(jnp.ones(3) / 3), parts, support=dist.constraints.real
        )
        numpyro.sample("v", law, obs=v)

    drawn = with_coin(marker).with_posterior(v={"shape": 3.0}).sample(z=np.resize(Z, 2000), rng=0)
    data = cs.Data(x=drawn.x, z=drawn.z, v=drawn.v, y=RNG.normal(drawn.v))
    model = with_coin(marker).fit(data, rng=0)
    factor = bind(data, model)[1][0].factors["v"]
    parts = stats.norm(-data.x), stats.gamma(factor.params["shape"]), stats.uniform(-1, 1.5)
    law = factor.given(data.z, data.codes["x"])
    expected = np.mean([part.cdf(data.v) for part in parts], axis=0)
    np.testing.assert_allclose(law.cdf_bounds(data.codes["v"])[1][:, 0], expected, atol=1e-9)
    expected = np.mean([part.pdf(data.v) for part in parts], axis=0)
    np.testing.assert_allclose(np.exp(law.log_prob(data.codes["v"])), expected)
    assert cs.ShiftedCITest(model, model).run(data, rng=0).diagnostics.verdict == "ok"
