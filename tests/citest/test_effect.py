"""The contrasts, the effect and the target's rows, with declared models."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from sklearn.dummy import DummyClassifier, DummyRegressor

import cspcr_ppl as cs
from tests.citest import small

T = cs.ShiftedCITest
SOURCE, TARGET = small.model(0.0), small.model(0.6, shift=0.5)
DATA, TARGET_ROWS = small.rows(0.0, 3000), small.rows(0.6, 3000, seed=1, shift=0.5)


def with_outcome(data, extra):
    return cs.Data(x=data.x, z=data.z, v=data.v, y=data.y + extra)


def without_z(effect):
    model = cs.CovariateModel(x=small.normal_x, v=small.surrogate)
    return model.with_posterior(v={"effect": effect})


def z_ratio(z):
    return np.exp(0.5 * z.sum(axis=1))


def black_box(x, z, v):
    return np.exp(cs.log_density_ratio(SOURCE, TARGET, cs.Data(x=x, z=z, v=v)))


WAYS = {
    "full": (T(SOURCE, TARGET), None),
    "overlap": (T(SOURCE, TARGET, "overlap"), None),
    "surrogate": (T(SOURCE, TARGET, "surrogate"), None),
    "useless learner": (T(SOURCE, TARGET, learner=DummyRegressor()), None),
    "Z from rows": (T(without_z(0.0), without_z(0.6), "surrogate"), TARGET_ROWS),
    "Z from a ratio": (T(without_z(0.0), without_z(0.6), z_ratio=z_ratio), None),
    "black box": (T(None, TARGET, black_box), None),
    "rows": (T(SOURCE, TARGET, reference="rows"), TARGET_ROWS),
    "rows and a black box": (T(None, TARGET, black_box, reference="rows"), TARGET_ROWS),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_effect_is_the_targets_own_when_it_varies_with_z(way):
    """It is 0.6 through V and 2 z₁ directly, which makes 1.6 in the target and 0 in the source."""
    test, rows = WAYS[way]
    rows = rows and cs.Data(x=rows.x, z=rows.z, v=rows.v)
    effect = test.run(with_outcome(DATA, 2 * DATA.x * DATA.z[:, 1]), rng=0, target_data=rows).effect
    # A constant learner leaves all of Y's variance, so its interval need only exclude 0.
    assert abs(effect.estimate - 1.6) < 3.3 * effect.se < (1.6 if "useless" in way else 0.8)
    assert 0.95 < effect.covered < 1


def test_where_the_targets_z_is_unknown_there_is_no_effect_and_no_direction():
    result = T(without_z(0.0), without_z(0.6)).run(DATA, rng=0)
    assert result.pvalue < 1e-6 and result.effect is None and result.effects == []
    summary = " ".join(result.summary().split())
    assert "no effect to give" in summary and "goes with" not in summary


def test_the_interval_carries_the_posteriors_uncertainty():
    draws = 0.6 + np.outer(np.random.default_rng(0).normal(0, 0.15, 200), [1, -1]).ravel()
    exact, unsure = (T(SOURCE, small.model(e, 0.5)).run(DATA, rng=0).effect for e in (0.6, draws))
    assert np.sqrt(unsure.se**2 - exact.se**2) == pytest.approx(draws.std(), rel=0.15)


def count_x(z):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Poisson(4.0))


def dose_x(z):
    with numpyro.plate("rows", len(z)):
        numpyro.sample("x", dist.Binomial(3, logits=z[:, 0]))


@pytest.mark.parametrize("treatment", [small.normal_x, count_x, dose_x])
def test_a_curve_and_an_interaction_are_found_and_named(treatment):
    model = small.model(0.0, x=treatment)
    rows, rng = model.sample(2000, rng=0), np.random.default_rng(0)
    gap = rows.x - model.counterfeits(rows.z, 200, rng=0).mean(axis=1)
    gap /= gap.std()
    for kind, column, extra in (
        ("curve", "", np.abs(gap)),
        ("interaction", "z1", gap * rows.z[:, 1]),
    ):
        data = cs.Data(x=rows.x, z=rows.z, v=rows.v, y=rng.normal(rows.v + 0.6 * extra))
        result = T(model, model).run(data, rng=0)
        best = min(result.components, key=lambda part: part.pvalue)
        assert (best.kind, best.column) == (kind, column) and result.pvalue < 1e-6


def test_the_targets_rows_keep_the_level_when_its_model_is_wrong():
    data, rows = small.rows(0.6, 3000), small.rows(0.0, 3000, seed=1)
    rows, models = cs.Data(x=rows.x, z=rows.z, v=rows.v), (small.model(0.6), small.model(0.4))
    assert T(*models, reference="rows").run(data, rng=0, target_data=rows).pvalue > 0.001
    assert T(*models).run(data, rng=0).pvalue < 1e-6
    with pytest.raises(cs.InputError, match="needs at least 10 of the target's rows"):
        T(*models, reference="rows").run(data, rng=0)


def test_a_model_that_kept_only_some_of_its_rows_says_so():
    blank = cs.CovariateModel(x=cs.models.Linear(), v=cs.models.Linear())
    test = T(blank.fit(DATA), blank.fit(small.rows(0.6, 6000, seed=1)), reference="rows")
    assert "kept 5,000 of its 6,000 rows" in " ".join(test.run(DATA, rng=0).notes)


def test_a_classifier_gets_classes_numbered_without_gaps():
    class Strict(DummyClassifier):
        def fit(self, features, y):
            assert np.array_equal(np.unique(y), np.arange(y.max() + 1))
            return super().fit(features, y)

    y = np.r_[1, 2 * (DATA.y[1:200] > 0)]  # one fold lacks the middle class
    data = cs.Data(x=DATA.x[:200], z=DATA.z[:200], v=DATA.v[:200], y=y)
    assert 0 < T(SOURCE, SOURCE, learner=Strict()).run(data, rng=0).pvalue <= 1
