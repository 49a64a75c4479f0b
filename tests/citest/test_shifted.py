"""The default test: its arithmetic against literal loops, and each of its options."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import cspcr_ppl as cs
from tests.citest import small
from tests.stats.test_published import literal_algorithm_1

T = cs.ShiftedCITest
SOURCE, TARGET = small.model(0.0), small.model(0.6, shift=0.2)
DATA = small.rows(0.0, 1000)


def literal_rows(data, effect):
    """w s for a binary X and the score y · x, one row at a time."""

    def bands(p):
        return stats.binom.pmf(np.arange(12), 11, p).reshape(3, 4).sum(axis=1)

    terms = []
    for x, z, v, y in zip(data.x, data.z, data.v, data.y, strict=True):
        chances = {1.0: special.expit(z[0]), 0.0: special.expit(-z[0])}
        lo = sum(p for other, p in chances.items() if y * other < y * x)
        hi = sum(p for other, p in chances.items() if y * other <= y * x)
        s = integrate.quad_vec(bands, lo, hi)[0] / (hi - lo) - 1 / 3
        terms.append(s * stats.norm.pdf(v, z[1] + effect * x, 2) / stats.norm.pdf(v, z[1], 2))
    return np.array(terms)


def test_statistic_and_posterior_variance_equal_a_literal_loop():
    data, draws = (
        small.rows(0.0, 60, binary=True),
        0.5 + np.outer(np.random.default_rng(0).normal(0, 0.1, 100), [1, -1]).ravel(),
    )
    source, target = (small.model(e, x=small.binary_x) for e in (0.0, draws))
    test = T(source, target, control_variate=None, score=lambda x, y, z: x * y, label_size=4)
    result, c = test.run(data, rng=0), literal_rows(data, 0.5)
    assert result.statistic == pytest.approx(3 * 60 * (c.mean(axis=0) ** 2).sum())

    def log_target(effect):
        return stats.norm.logpdf(data.v, data.z[:, 1] + effect * data.x, 2)

    moves = np.array([(log_target(effect) - log_target(0.5)) @ c / 60 for effect in draws])
    share = result.diagnostics.variance_shares["target V|X,Z"]
    assert share * sum(result.eigenvalues) == pytest.approx(3 * 60 * (moves**2).sum() / len(draws))
    assert (1 - share) * sum(result.eigenvalues) >= 3 / 60 * (c**2).sum() - 1e-9
    assert result.pvalue > result.pvalue_plugin


def test_algorithm_1_equals_a_literal_loop_on_its_own_labels():
    from cspcr_ppl.runtime.seeds import stream

    data, rng = small.rows(0.0, 100), stream(3, 30)
    counterfeits = data.z[:, 0] + rng.standard_normal((59, 100))
    labels = [sum(data.y[j] * counterfeits[:, j] < data.y[j] * data.x[j]) // 20 for j in range(100)]
    weights = np.exp(cs.log_density_ratio(SOURCE, TARGET, data))
    statistic, omega = literal_algorithm_1(labels, weights, 3)
    result = T.published(SOURCE, TARGET).run(data, rng=3)
    assert result.statistic == pytest.approx(statistic)
    assert result.pvalue == pytest.approx(
        cs.weighted_chi2_sf(statistic, np.linalg.eigvalsh(omega).clip(0))
    )


def test_gradients_and_draws_give_the_same_posterior_variance():
    blank = cs.CovariateModel(x=small.normal_x, v=small.surrogate)
    fits = [blank.fit(small.rows(effect, seed=seed), rng=0) for seed, effect in ((1, 0), (2, 0.6))]
    drawn = [blank.with_posterior(v=cs.to_arviz(fit, "v", rng=k)) for k, fit in enumerate(fits)]
    first, second = (
        T(*pair).run(DATA, rng=0).diagnostics.variance_shares for pair in (fits, drawn)
    )
    assert first["target V|X,Z"] > 0.5
    assert second == pytest.approx(first, abs=0.05)


def test_one_posterior_in_both_populations_cancels_in_the_weights():
    draws = np.random.default_rng(0).normal(0, 0.3, (2, 200))
    shared = T(small.model(draws[0]), small.model(draws[0].copy()), control_variate=None)
    apart = T(small.model(draws[0]), small.model(draws[1]), control_variate=None)
    assert shared.run(DATA, rng=0).diagnostics.variance_shares["sampling"] == pytest.approx(1)
    assert apart.run(DATA, rng=0).diagnostics.variance_shares["sampling"] < 0.5


def black_box(x, z, v):
    return np.exp(cs.log_density_ratio(SOURCE, TARGET, cs.Data(x=x, z=z, v=v)))


OPTIONS = {
    "default": {},
    "surrogate": {"weights": "surrogate"},
    "no control": {"control_variate": None},
    "score": {"score": lambda x, y, z: (y - y.mean() - z.sum(axis=1)) * (x - z[:, 0])},
    "scalar control": {"control_variate": lambda x, z, v: np.tanh((x - z[:, 0]) * (v - z[:, 1]))},
    "label control": {
        "control_variate": lambda x, z, v: np.outer(np.sign((x - z[:, 0]) * v), [0, 1, 2])
    },
    "learner": {"learner": make_pipeline(StandardScaler(), LinearRegression())},
    "black box": {"weights": black_box},
    "z ratio": {"z_ratio": lambda z: np.exp(0.2 * z.sum(axis=1))},
    "labels": {"n_labels": 6, "label_size": 5},
    "repeats": {"repeats": 3},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_finds_the_targets_effect_and_its_sign(name):
    result = T(SOURCE, TARGET, **OPTIONS[name]).run(DATA, rng=0)
    assert result.pvalue < 0.01
    assert result.diagnostics.direction[0].effect_low > 0
    assert cs.Result.from_json(result.to_json()) == result


@pytest.mark.parametrize("name", [name for name in OPTIONS if name != "black box"])
def test_no_option_is_fooled_by_the_sources_effect(name):
    """With 20,000 rows, a bias of a thirtieth of the source's own effect would show."""
    test = T(small.model(0.6), small.model(0.0, shift=0.2), **OPTIONS[name])
    assert test.run(small.rows(0.6, 20_000), rng=0).pvalue > 0.001


def test_a_black_box_ratio_needs_no_normalising_and_no_source_model():
    target, theirs = cs.CovariateModel(x=small.normal_x), small.rows(0.6, 3000, seed=1, shift=0.2)
    runs = [
        T(None, target, lambda x, z, v, k=k: k * black_box(x, z, v)).run(
            DATA, rng=0, target_data=theirs
        )
        for k in (1.0, 1.2)
    ]
    assert runs[0].pvalue == pytest.approx(runs[1].pvalue) and runs[0].pvalue < 0.01
    with pytest.raises(cs.InputError, match="target_data"):
        T(None, target, black_box).run(DATA, rng=0)


@pytest.mark.parametrize(
    ("outcome", "learner"),
    [
        (lambda y, rng: y > 1, None),
        (lambda y, rng: y > 1, LogisticRegression()),
        (lambda y, rng: y > 1, LinearSVC()),
        (lambda y, rng: y > 1, LinearRegression()),
        (lambda y, rng: rng.poisson(np.exp(y / 3)), None),
        (lambda y, rng: np.digitize(y, [-1, 1]), LogisticRegression()),
        (lambda y, rng: np.exp(y / 3), None),
    ],
)
def test_binary_count_and_positive_outcomes(outcome, learner):
    data = small.rows(0.0, 1000, outcome=outcome)
    result = T(SOURCE, TARGET, learner=learner).run(data, rng=0)
    assert result.pvalue < 0.01 and result.diagnostics.control.variance_removed > 0.1


def test_one_enormous_weight_is_unreliable_and_does_not_round_the_variance_away():
    for row in range(20):
        x, v = DATA.x.copy(), DATA.v.copy()
        x[row], v[row] = 2, 200
        with pytest.warns(cs.ReliabilityWarning):
            result = T(SOURCE, TARGET).run(cs.Data(x=x, z=DATA.z, v=v, y=DATA.y)[:200], rng=0)
        assert result.diagnostics.ess == pytest.approx(1) and result.eigenvalues[0] > 0


def test_the_seed_is_recorded_and_reproduces_even_a_random_learner():
    test = T(SOURCE, TARGET, learner=RandomForestRegressor(3))
    first, other = (test.run(DATA[:100], rng=None) for _ in range(2))
    assert test.run(DATA[:100], rng=first.seed) == first
    assert other.pvalue != first.pvalue


def test_repeats_average_out_the_seed():
    def spread(repeats):
        test = T(SOURCE, TARGET, repeats=repeats)
        return np.std([test.run(DATA[:150], rng=seed).statistic for seed in range(12)])

    assert spread(10) < 0.7 * spread(1)


def test_unordered_x_is_tested_category_by_category():
    rng = np.random.default_rng(0)
    x, z = rng.choice(["a", "b", "c"], 400), rng.normal(size=400)
    data = cs.Data(x=x, z=z, y=(x == "b") + rng.normal(z))  # no trend along a, b, c
    model = cs.CovariateModel(x=cs.models.Categorical()).fit(data, rng=0)
    result = T(model, model).run(data, rng=0)
    assert result.pvalue < 1e-4
    assert [np.sign(part.effect) for part in result.diagnostics.direction] == [-1, 1, -1]


def test_an_x_without_a_cdf_is_ranked_among_draws():
    def mixture(z):
        with numpyro.plate("rows", len(z)):
            side = numpyro.sample("side", dist.Bernoulli(0.5))
            numpyro.sample("x", dist.Normal(z[:, 0] + 2.0 * side, 1.0))

    source, target = small.model(0.4, x=mixture), small.model(0.0, x=mixture)
    rows = source.sample(3000, rng=0)
    data = cs.Data(x=rows.x, z=rows.z, v=rows.v, y=rows.v + rows.z[:, 0])
    result = T(source, target).run(data, rng=0)
    assert T(source, source).run(data, rng=0).pvalue < 1e-6 < 1e-3 < result.pvalue
    assert result.diagnostics.sensitivity[0].tipping_point is not None


def test_deferred_diagnostics_use_the_model_as_it_was():
    def surrogate(z, x):
        with numpyro.plate("rows", len(z)):
            numpyro.sample("v", dist.Normal(z[:, 1] + effect * x, 2.0))

    effect, source = 0.5, cs.CovariateModel(x=small.normal_x, v=small.surrogate)
    target = cs.CovariateModel(x=small.normal_x, v=surrogate)
    result = T(source.with_posterior(v={"effect": 0.0}), target).run(DATA, rng=0)
    effect = -0.5
    gap = result.diagnostics.balance[-1]
    assert gap.before < -0.15 and abs(gap.after) < 0.1


def test_new_data_of_the_same_shape_compiles_nothing(caplog):
    import jax

    blank = cs.CovariateModel(x=small.normal_x, v=small.surrogate)

    def analyse(seed):
        fits = [blank.fit(small.rows(effect, seed=seed), rng=seed) for effect in (0.0, 0.5)]
        return T(*fits).run(small.rows(0.0, seed=seed), rng=seed)

    analyse(1)
    with jax.log_compiles():
        analyse(2)
        assert not caplog.records
        jax.jit(lambda value: value + 1)(1.0)
    assert caplog.records
