"""An X of several columns, with one joint test."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import cspcr_ppl as cs
from tests.support import report_of

COVARIANCE = np.array([[1, 0.8], [0.8, 1]])


def doses(z):
    numpyro.sample("x", dist.MultivariateNormal(z * jnp.ones(2), COVARIANCE))


MODEL = cs.CovariateModel(x=doses)


def rows(outcome, n=600, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=n)
    x = z[:, None] + rng.multivariate_normal([0, 0], COVARIANCE, n)
    return cs.Data(x=x, z=z, y=rng.normal(z + outcome(*(x.T - z))))


@pytest.mark.parametrize("slopes", [(0.15, 0.15), (0.4, -0.4), (0.0, 0.3)])
def test_any_direction_is_found_and_each_effect_holds_the_other_fixed(slopes):
    data = rows(lambda a, b: slopes[0] * a + slopes[1] * b)
    result = cs.ShiftedCITest(MODEL, MODEL).run(
        data, rng=0, target_data=cs.Data(x=data.x, z=data.z)
    )
    assert result.pvalue < 1e-3 and result.effect is None
    least_squares = np.linalg.lstsq(np.c_[data.x, data.z, np.ones(600)], data.y)[0][:2]
    for effect, own, slope in zip(
        result.effects, result.context.source_effects, least_squares, strict=True
    ):
        assert effect.estimate == pytest.approx(slope, abs=effect.se / 2)
        assert own.estimate == pytest.approx(slope, abs=own.se / 2)
        assert effect.se == pytest.approx(1 / np.sqrt(600 * 0.36), rel=0.2)


def test_an_effect_of_the_product_alone_is_found():
    data = rows(lambda a, b: (a + b) * (a - b) / 2)
    assert cs.ShiftedCITest(MODEL, MODEL).run(data, rng=0).pvalue < 1e-3


def test_a_steady_trend_shows_in_no_curve():
    def skewed(z):
        numpyro.sample("x", dist.Exponential(jnp.ones((len(z), 2))))

    rng, model = np.random.default_rng(0), cs.CovariateModel(x=skewed)
    x = rng.exponential(size=(2000, 2))
    data = cs.Data(x=x, z=rng.normal(size=2000), y=rng.normal(0.3 * x[:, 0]))
    parts = cs.ShiftedCITest(model, model).run(data, rng=0).components
    assert [part.kind for part in parts if part.pvalue < 0.01] == ["trend"]


def mixed(effect, seed, n=800):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.normal(size=n), "arm": rng.choice(["a", "b", "c"], n)})
    frame["dose"] = rng.normal(frame.age + (frame.arm == "b"))
    frame["marker"] = rng.normal(frame.age + effect * (frame.arm == "c"))
    frame["y"] = rng.normal(frame.marker)
    return frame


def test_families_model_columns_of_different_kinds(tmp_path):
    roles = {"z": "age", "v": "marker", "y": "y"}
    source = cs.Data.from_frame(mixed(0.0, 0), x=["arm", "dose"], **roles)
    target = cs.Data.from_frame(mixed(0.6, 1), x=["dose", "arm"], **roles)
    families = {"arm": cs.models.Categorical(), "dose": cs.models.Linear()}
    model = cs.CovariateModel(x=families, v=cs.models.Linear())
    fitted = model.fit(source, rng=0), model.fit(target, rng=0)
    assert fitted[0].counterfeits(source.z, 5, rng=0).shape == (800, 5, 2)
    result = cs.ShiftedCITest(*fitted).run(source, rng=0)
    effects = {effect.contrast: effect for effect in result.effects}
    truth = {
        "'arm' = 'b' against 'a'": 0,
        "'arm' = 'c' against 'a'": 0.6,
        "one unit more of 'dose'": 0,
    }
    assert result.pvalue < 0.01 and list(effects) == list(truth)
    assert all(abs(effects[k].estimate - truth[k]) < 3 * effects[k].se for k in truth)
    assert "X ('arm' and 'dose')" in result.summary()
    assert cs.Result.from_json(result.to_json()).summary() == result.summary()
    report_of(result, tmp_path / "report.html")


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (cs.ShiftedCITest(MODEL, MODEL, score="sign"), "A ranked score"),
        (cs.ShiftedCITest.published(MODEL, MODEL), "Method 'algorithm1'"),
    ],
)
def test_what_takes_one_column_says_so(test, message):
    with pytest.raises(cs.InputError, match=f"{message} takes one column of X"):
        test.run(rows(lambda a, b: a))


def test_the_reference_from_the_rows_tests_the_columns_jointly():
    test = cs.ShiftedCITest(MODEL, MODEL, reference="rows")
    other = rows(np.add, seed=1)
    target = cs.Data(x=other.x, z=other.z)
    assert test.run(rows(lambda a, b: 0.5 * b), rng=0, target_data=target).pvalue < 0.01
    assert test.run(rows(lambda a, b: 0 * b), rng=0, target_data=target).pvalue > 0.01
