"""Input that has no honest p-value gets a named cause."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import cspcr_ppl as cs
from tests.citest import small

T = cs.ShiftedCITest
SOURCE, TARGET, DATA = small.model(0.0), small.model(0.5), small.rows(0.0, 200)


def changed(**columns):
    return cs.Data(**{"x": DATA.x, "z": DATA.z, "v": DATA.v, "y": DATA.y} | columns)


@pytest.mark.parametrize("make", [T, T.published, T.resampled])
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA[:10], "Too few rows"),
        (changed(y=None), "outcomes"),
        (changed(v=None), "no v"),
        (changed(y=np.ones(200)), "Y .* is constant"),
        (changed(x=np.ones(200)), "X .* is constant"),
        (changed(x=np.r_[100, DATA.x[1:]], v=np.r_[50, DATA.v[1:]]), "overflow: row 0"),
        ({"x": DATA.x}, "must be a Data"),
    ],
)
def test_bad_data(make, data, message):
    with pytest.raises(cs.InputError, match=message):
        make(SOURCE, TARGET).run(data, rng=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": lambda x, y, z: np.where(x > 3, np.nan, x)}, "score returned nan"),
        ({"score": lambda x, y, z: y}, "must depend on x"),
        ({"score": lambda x, y, z: x[:, None] * z}, "one value a row"),
        ({"weights": lambda x, z, v: x}, "negative"),
        ({"weights": lambda x, z, v: np.full(len(x), np.inf)}, "overflow"),
        ({"weights": lambda x, z, v: np.full(len(x), 1e-200)}, "underflow"),
        ({"score": lambda x, y: x * y}, r"a function score\(x, y, z\)"),
        ({"weights": "exact"}, "weights must be one of"),
        ({"control_variate": lambda x, z, v: z}, "must return shape"),
        ({"control_variate": True}, "control_variate must be"),
        ({"learner": "forest"}, "scikit-learn"),
        ({"n_labels": 1}, "n_labels must be"),
        ({"label_size": 10**6}, "limit of 10,000"),
        ({"repeats": 0}, "repeats must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(cs.InputError, match=message):
        T(SOURCE, TARGET, **options).run(DATA, rng=0)


def test_a_scores_arguments_go_by_name():
    scores = [lambda x, y, z: x * y**3, lambda y, x, z: x * y**3, lambda a, b, c: a * b**3]
    assert len({T(SOURCE, TARGET, score=score).run(DATA, rng=0).pvalue for score in scores}) == 1


def test_models_that_do_not_pair_up():
    no_z = cs.CovariateModel(x=small.normal_x, v=small.surrogate).with_posterior(v={"effect": 0})
    no_v = cs.CovariateModel(x=small.normal_x)
    with pytest.raises(cs.ModelError, match=r"Only the target declares Z.*surrogate"):
        T(no_z, TARGET).run(DATA)
    with pytest.raises(cs.ModelError, match="data has V, but the models do not"):
        T(no_v, no_v).run(DATA)
    assert T(no_z, TARGET, "surrogate").run(DATA, rng=0).pvalue == (
        T(SOURCE, TARGET, "surrogate").run(DATA, rng=0).pvalue
    )


def boxed(z_top=1.0, probs=(0.3, 0.3, 0.4), v_top=None):
    def confounders(n):
        with numpyro.plate("rows", n):
            numpyro.sample("z", dist.Uniform(0.0, z_top))

    def treatment(z):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("x", dist.Categorical(jnp.array(probs)))

    def surrogate(z, x):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("v", dist.Uniform(0.0, 1 + z[:, 0] * (v_top or 1)))

    return cs.CovariateModel(z=confounders, x=treatment, v=surrogate)


def boxed_rows(model):
    rows = model.sample(400, rng=0)
    return cs.Data(x=rows.x, z=rows.z, v=rows.v, y=rows.v + rows.x - 1.5)


@pytest.mark.parametrize("weights", ["full", "surrogate"])
@pytest.mark.parametrize(
    ("narrow", "wide", "factor"),
    [
        ({}, {"z_top": 1.0001}, "Z"),
        ({"probs": (0.5, 0.5, 0.0)}, {"probs": (0.5, 0.49999, 0.00001)}, r"X\|Z"),
        ({}, {"v_top": 1.2}, r"V\|X,Z"),
    ],
)
def test_a_target_whose_support_exceeds_the_sources(weights, narrow, wide, factor):
    with pytest.raises(cs.ModelError, match=f"support for {factor} exceeds"):
        T(boxed(**narrow), boxed(**wide), weights).run(boxed_rows(boxed(**narrow)), rng=0)


def test_rows_that_the_target_rules_out():
    data = boxed_rows(boxed())
    for weights in ("full", "surrogate"):
        result = T(boxed(), boxed(z_top=0.7), weights).run(data, rng=0)
        assert result.diagnostics.weights.n_zero == (data.z > 0.7).sum()
        assert result.pvalue < 1e-6
    two_values = boxed(probs=(0.5, 0.5, 0.0))
    for test in (T(boxed(), two_values), T.published(boxed(), two_values, enhanced=True)):
        assert (
            test.run(data, rng=0).to_dict()["diagnostics"]["weights"]["n_zero"]
            == (data.x == 2).sum()
        )
    with pytest.raises(cs.InputError, match=r"rules out the X of row .* weights='full'"):
        T(boxed(), two_values, "surrogate").run(data, rng=0)
