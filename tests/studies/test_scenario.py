from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import cspcr_ppl as cs
from cspcr_ppl.models.model import parts_of
from cspcr_ppl.studies import paper_scenario, run_study
from tests import cells
from tests.rates import most_by_chance, rate
from tests.studies.support import MODEL, confounders, marker, small, treatment, trial


def slopes(columns, response):
    design = np.column_stack(columns)
    found = np.linalg.lstsq(design, response)[0]
    return found, np.std(response - design @ found)


def test_the_papers_densities_match_an_independent_statement_of_them():
    data = cells.NULL.data(np.random.default_rng(0))
    scenario = paper_scenario()
    for ours, theirs in zip((scenario.source, scenario.target), cells.NULL.models(), strict=True):
        np.testing.assert_allclose(ours.log_prob(data), theirs.log_prob(data), rtol=1e-10)


def test_the_papers_knobs_reach_the_data():
    knobs = {"a_source": 3, "theta": 0.25, "beta": 1.5, "gamma": -2, "v_sd": 0.5, "y_sd": 0.3}
    one = paper_scenario(**knobs, x_sd=2, z_shift=1, n_nuisance=2, n=20_000, n_fit=20_000)
    one = one.simulate(rng=1)
    z, x, v = one.data.z, one.data.x, one.data.v
    for (found, sd), wanted in [
        (slopes([z[:, :5]], x), [*cells.U, 2]),
        (slopes([z[:, :5], x, np.sin(x)], v), [*cells.C_SOURCE, 2.25, 0.75, 0.5]),
        (slopes([z[:, :5].sum(axis=1) ** 2, v, x], one.data.y), [1, 1.5, -2, 0.3]),
    ]:
        np.testing.assert_allclose([*found, sd], wanted, atol=0.06)
    np.testing.assert_allclose(one.target_rows.z.mean(axis=0), [1] * 5 + [0] * 2, atol=0.03)
    np.testing.assert_allclose(z.std(axis=0), [1] * 5 + [0.1] * 2, rtol=0.03)


def test_the_analyst_has_the_truth_other_models_or_fits():
    truth, other = trial(), MODEL.with_posterior(v={"effect": 9.0})
    assert truth.simulate(rng=0).target is truth.target
    one = replace(truth, assumed=other).simulate(rng=0)
    assert one.source is one.target is other
    fitted = replace(truth, n_fit=4000).simulate(rng=0)
    np.testing.assert_array_equal(fitted.data.y, one.data.y)
    assert not np.isin(fitted.data.v, fitted.source_rows.v).any()
    for model, effect in ((fitted.source, 0.6), (fitted.target, 0.0)):
        assert 0 < abs(parts_of(model).declared["v"].known.point["effect"] - effect) < 0.1


def test_an_outcome_may_have_latents_parameters_and_index_by_x():
    def outcome(x, y=None):
        means = numpyro.sample("means", dist.Normal(0, 1).expand([2]).to_event(1))
        with numpyro.plate("rows", len(x)):
            frailty = numpyro.sample("frailty", dist.Uniform(0.5, 1.5))
            numpyro.sample("y", dist.Bernoulli(means[x] * frailty), obs=y)

    data = trial(outcome=outcome, outcome_params={"means": [0.3, 0.6]}, n=4000).simulate(rng=0).data
    np.testing.assert_allclose([data.y[data.x == k].mean() for k in (0, 1)], [0.3, 0.6], rtol=0.1)


def test_an_outcome_may_use_numpy():
    def outcome(v):
        numpyro.sample("y", dist.Normal(np.sin(v), 1e-9))

    data = trial(outcome=outcome).simulate(rng=0).data
    np.testing.assert_allclose(data.y, np.sin(data.v), atol=1e-6)


def test_an_edited_outcome_is_not_served_stale():
    size = [1.0]

    def outcome(v):
        numpyro.sample("y", dist.Normal(size[0] * v, 1e-9))

    scenario = trial(outcome=outcome)
    first = scenario.simulate(rng=0).data.y
    size[0] = 2.0
    np.testing.assert_allclose(scenario.simulate(rng=0).data.y, 2 * first, atol=1e-6)


def free_parameter(v):
    numpyro.sample("y", dist.Normal(numpyro.sample("slope", dist.Normal()) * v))


@pytest.mark.parametrize(
    ("outcome", "values", "message"),
    [
        (free_parameter, {}, "'slope' has no value"),
        (free_parameter, {"slope": 1.0, "slop": 1.0}, "has 'slop'"),
        (lambda v: numpyro.sample("out", dist.Normal(v)), {}, "site 'y'"),
        (lambda v: numpyro.sample("y", dist.Normal(v[:, None] + v)), {}, r"\(200, 200\)"),
        (lambda v: numpyro.sample("y", dist.Normal(v), obs=v), {}, "obs="),
        (lambda v: numpyro.sample("y", dist.Normal(jnp.log(v))), {}, "NaN|invalid"),
        (lambda v: numpyro.sample("y", dist.Normal(0.0, v)), {}, "invalid"),
        (lambda z: numpyro.sample("y", dist.Normal(z @ jnp.ones(7))), {}, "failed on parents"),
        (lambda dose: None, {}, "by name"),
        (3, {}, "NumPyro function"),
    ],
)
def test_a_faulty_outcome_is_refused_before_the_study(outcome, values, message):
    with pytest.raises(cs.ModelError, match=message):
        run_study(trial(outcome=outcome, outcome_params=values), replicates=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: trial(n=5), "n must be"),
        (lambda: trial(n_fit=1e3), "n_fit must be"),
        (lambda: trial(assumed="linear"), "assumed must be"),
        (lambda: run_study(trial(assumed=MODEL)), "unfitted"),
        (lambda: replace(trial(), source=cs.CovariateModel(x=treatment, v=marker)), "declare Z"),
        (lambda: replace(trial(), source=MODEL, target=MODEL, n_fit=50), "no parameters"),
        (lambda: paper_scenario(v_sd=0), "v_sd must be a positive"),
        (lambda: paper_scenario(beta=np.nan), "beta must be a finite"),
        (lambda: paper_scenario(u=(1, 2)), "equally long"),
        (lambda: paper_scenario(fit={"v": cs.models.Linear()}), "needs n_fit"),
        (lambda: small().misspecified("bias", "x"), "kind must be"),
        (lambda: small().misspecified("scale", "y"), "factor must be"),
        (lambda: small().misspecified("tails", "x", 0), "above 0"),
        (lambda: small().misspecified("overlap", "v"), "Set n_fit"),
        (lambda: small(n_fit=50).misspecified("overlap", "z"), "leave the factor unfitted"),
        (lambda: run_study(trial().misspecified("tails", "x")), "one normal column"),
    ],
)
def test_bad_scenarios_are_refused(make, message):
    with pytest.raises(cs.InputError, match=message):
        make()


@cache
def flawed(kind, factor, strength=1.0):
    fit = {factor: cs.models.Gaussian() if factor == "z" else cs.models.Linear()}
    scenario = replace(small(n=20_000, n_fit=20_000, fit=fit), n_target_outcomes=20_000)
    return scenario.misspecified(kind, factor, strength).simulate(rng=2)


def residual(rows, factor, c=cells.C_SOURCE, effect=1):
    return {
        "z": rows.z[:, 1],
        "x": rows.x - rows.z @ cells.U,
        "v": (rows.v - rows.z @ c - effect * rows.x) / 5,
    }[factor]


@pytest.mark.parametrize("factor", ["z", "x", "v"])
def test_each_flaw_does_what_its_name_says(factor):
    assert residual(flawed("scale", factor, 0.5).data, factor).std() == pytest.approx(1.5, 0.03)

    heavy = residual(flawed("tails", factor).data, factor)
    assert stats.kstest(heavy, stats.t(3, scale=3**-0.5).cdf).statistic < 0.025

    for kind in ("nonlinearity", "spread"):
        data = flawed(kind, factor).data
        driver = {"z": data.z[:, 0], "x": data.z.sum(axis=1), "v": data.x}[factor]
        driver, noise = driver / driver.std(), residual(data, factor)
        if kind == "spread":
            assert slopes([driver], np.log(np.abs(noise)))[0] == pytest.approx(0.5, abs=0.05)
        else:
            bend = 2**0.5 * np.sin(2 * driver) if factor == "v" else (driver**2 - 1) / 2**0.5
            assert slopes([bend], noise)[0] == pytest.approx(1, abs=0.08)

    data = flawed("confounder", factor).data
    noise = data.z[:, 0] if factor == "z" else residual(data, factor)
    y_noise = data.y - data.z.sum(axis=1) ** 2 - data.v
    assert noise.std() == pytest.approx(1, 0.03)
    assert np.corrcoef(noise, y_noise)[0, 1] == pytest.approx(0.5**0.5, abs=0.03)

    far = flawed("overlap", factor, 0.5)
    moved = residual(far.target_rows, factor, cells.C_TARGET, 0)
    moved = far.target_rows.z[:, 0] - 0.1 if factor == "z" else moved
    assert moved.mean() == pytest.approx(1.5, abs=0.06)
    assert abs(residual(far.data, factor).mean()) < 0.03


@pytest.mark.parametrize("kind", ["nonlinearity", "confounder", "spread", "tails"])
def test_a_flaw_in_v_leaves_the_targets_null_true(kind):
    rows = flawed(kind, "v").target_outcomes
    x, y = residual(rows, "x"), rows.y - rows.z.sum(axis=1) ** 2 - rows.z @ cells.C_TARGET
    for pair in ((x, y), (x, np.abs(y)), (np.abs(x), y)):
        assert abs(stats.spearmanr(*pair).statistic) < 4 / len(x) ** 0.5


def test_flaws_add_up():
    twice = small(n=20_000).misspecified("scale", "x", 1).misspecified("scale", "x", 1)
    assert residual(twice.simulate(rng=0).data, "x").std() == pytest.approx(4, 0.03)


def test_a_binary_x_is_flawed_on_the_logit_scale():
    plain = trial(n=20_000)
    for scenario, least, most in [
        (plain, -0.03, 0.03),
        (plain.misspecified("nonlinearity", "x"), 0.3, 1),
    ]:
        data = scenario.simulate(rng=0).data
        gap = data.x - 1 / (1 + np.exp(-data.z[:, 0]))
        assert set(data.x) == {0, 1}
        assert least < np.corrcoef(gap, data.z.sum(axis=1) ** 2)[0, 1] < most


def test_a_hidden_confounder_is_not_added_to_a_binary_outcome():
    scenario = trial(outcome=lambda v: numpyro.sample("y", dist.Bernoulli(logits=v)))
    with pytest.raises(cs.InputError, match="continuous Y"):
        run_study(scenario.misspecified("confounder", "v"))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "role"), [("scale", "v"), ("overlap", "x")])
def test_the_size_holds_under_a_flaw_that_a_fit_absorbs(kind, role):
    fit = {"x": cs.models.Linear(), "v": cs.models.Linear()}
    null = cs.studies.paper_scenario(n_nuisance=5, n_fit=1000, fit=fit)
    flawed = null.misspecified(kind, role, 0.25)
    found = cs.studies.run_study(flawed, ["surrogate"], replicates=1000, rng=1, diagnostics=False)
    assert rate(f"{role}: {kind}", found.pvalues["pvalue"] <= 0.05) <= most_by_chance(0.05, 1000)


def guessing(settings):
    """The analyst's model of X reads an object, which no snapshot can vouch for."""

    def guess(z):
        settings.calls += 1
        numpyro.sample("x", dist.Bernoulli(logits=settings.slope * z[:, 0]))

    model = cs.CovariateModel(z=confounders, x=guess, v=marker)
    return trial(assumed=tuple(model.with_posterior(v={"effect": k}) for k in (0.6, 0.0)))


def pvalues_of(scenario, methods, replicates=4):
    study = run_study(scenario, methods, replicates=replicates, rng=0, progress=False)
    return study.pvalues["pvalue"].tolist()


def test_a_study_traces_once_and_the_next_sees_a_change():
    settings, calls = SimpleNamespace(slope=1.0, calls=0), []
    scenario = guessing(settings)
    before = pvalues_of(scenario, "algorithm1")
    for replicates in (4, 12):
        settings.calls = 0
        pvalues_of(scenario, "algorithm1", replicates)
        calls.append(settings.calls)
    assert 0 < calls[0] == calls[1]
    settings.slope = -1.0
    assert pvalues_of(scenario, "algorithm1") != before


def test_a_users_method_may_change_what_a_model_reads():
    settings = SimpleNamespace(slope=1.0, calls=0)

    def with_slope(slope):
        def method(source, target):
            settings.slope = slope
            return cs.ShiftedCITest.published(source, target)

        return method

    both = pvalues_of(guessing(settings), {"right": with_slope(1.0), "wrong": with_slope(-1.0)})
    assert both[4:] == pvalues_of(guessing(settings), "algorithm1") != both[:4]
