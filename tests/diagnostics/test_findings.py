"""Each diagnostic, on a case where the right answer is known."""

import warnings
from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import cspcr_ppl as cs
from cspcr_ppl.diagnostics.weights import overlap_of
from tests.cells import CELLS, NULL
from tests.citest import small

T = cs.ShiftedCITest


def findings(result):
    return {check.name: check for check in result.diagnostics.findings}


def test_weights_are_described_exactly():
    source, target, data = small.model(0.0), small.model(0.5, shift=0.4), small.rows(0.0, 3000)
    found = T(source, target).run(data, rng=0).diagnostics
    terms = cs.log_density_ratio(source, target, data, by_factor=True)
    logs = sum(terms.values())
    w = np.exp(logs)
    assert found.ess == pytest.approx(w.sum() ** 2 / (w**2).sum())
    assert found.weights.factor_shares["z"] == pytest.approx(
        np.cov(terms["z"], logs)[0, 1] / logs.var(ddof=1)
    )
    assert all(row.weight == pytest.approx(w[row.row]) for row in found.weights.influential)
    gaps = {gap.column: gap for gap in found.balance}
    assert gaps["z0"].before == pytest.approx(-0.4, abs=0.06) and gaps["x × v"].before < -0.15
    assert max(abs(gap.after) for gap in found.balance) < 0.12


def test_unseen_share_of_a_normal_shift():
    draws = np.random.default_rng(0).normal(2, 1, 200_000)
    found = overlap_of({"v": 2 * draws - 2}, 500).unseen
    assert found == pytest.approx(stats.norm.sf(stats.norm.isf(1 / 500) - 2), abs=0.005)


@pytest.mark.parametrize("make", [T, lambda *m: T(*m, "surrogate"), T.published, T.resampled])
def test_poor_overlap_is_unreliable_and_warns(make):
    harsh = CELLS["harsh null"]
    with pytest.warns(cs.ReliabilityWarning, match="unreliable"):
        result = make(*harsh.models()).run(harsh.data(np.random.default_rng(0)), rng=0)
    assert findings(result)["target beyond the source"].level == "unreliable"
    assert "cannot say" in result.summary()


def test_surrogate_weights_are_advised_when_z_is_the_cause():
    with pytest.warns(cs.ReliabilityWarning, match="weights='surrogate'"):
        T(small.model(0.0), small.model(0.0, shift=2.0)).run(small.rows(0.0), rng=0)


def test_identical_models_are_ok():
    result = T(small.model(0.0), small.model(0.0)).run(small.rows(0.0), rng=0)
    found = result.diagnostics
    assert (found.verdict, found.ess, found.pareto_k) == ("ok", 400, None)
    assert "not applicable" in result.summary(details=True)


@pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
@pytest.mark.parametrize(
    ("truth", "name", "words"),
    [
        ({"x_sd": 0.5}, "fit of source X|Z", "sd is 0.5"),
        ({"square": 1}, "fit of source V|X,Z", "square of x"),
    ],
)
def test_a_wrong_factor_is_named(truth, name, words):
    data = replace(NULL, source=replace(NULL.source, **truth)).data(np.random.default_rng(0), 2000)
    found = findings(T(*NULL.models()).run(data, rng=0))
    assert found[name].level == "unreliable" and words in found[name].advice
    assert [key for key in found if key.startswith("fit")] == [name]


def misfit_of(x, z, family):
    data = cs.Data(x=x, z=z, y=np.random.default_rng(9).normal(size=len(x)))
    model = cs.CovariateModel(x=family).fit(data, rng=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.ReliabilityWarning)
        return findings(T(model, model).run(data, rng=0)).get("fit of source X|Z")


def test_wrong_tails_links_and_spreads_are_found():
    rng, linear = np.random.default_rng(0), cs.models.Linear()
    z = rng.normal(size=(2000, 3))
    assert "shape" in misfit_of(rng.standard_t(3, 2000), z, linear).advice
    assert "spread" in misfit_of(rng.normal(0, np.exp(z[:, 0] / 3)), z, linear).value
    binary = rng.random(2000) < 0.2 + 0.8 * special.expit(4 * z.sum(axis=1) - 5)
    assert "link" in misfit_of(binary, z, cs.models.Logistic()).advice


def test_on_large_data_a_trifling_misfit_is_let_pass():
    rng = np.random.default_rng(0)
    z = rng.normal(size=20_000)
    assert misfit_of(rng.normal(0.035 * z**2), z, cs.models.Linear()) is None
    assert misfit_of(rng.normal(0.1 * z**2), z, cs.models.Linear()).level == "caution"


def test_the_population_that_needs_more_rows_is_named():
    blank = cs.CovariateModel(x=small.normal_x, v=small.surrogate)
    source, target = blank.fit(small.rows(0.0, 4000, 1)), blank.fit(small.rows(0.0, 40, 2))
    result = T(source, target).run(small.rows(0.0, 4000), rng=0)
    assert "More unlabelled target rows" in findings(result)["variance from the fits"].advice
    low, high = result.diagnostics.ess_interval
    assert low < result.diagnostics.ess < high <= 4000
    assert "estimation error" in findings(T.published(source, target).run(small.rows(0.0), rng=0))


def test_draws_that_have_not_mixed_are_unreliable():
    stuck = np.random.default_rng(0).normal([[0.0], [0.2]], 0.03, (2, 200))
    with pytest.warns(cs.ReliabilityWarning, match="have not mixed"):
        T(small.model(0.0), small.model(stuck)).run(small.rows(0.0), rng=0)


def test_the_published_score_is_blind_to_a_positive_outcome():
    data = small.rows(0.0, outcome=lambda y, rng: np.exp(y))
    with pytest.warns(cs.ReliabilityWarning, match="never changes sign"):
        T.published(small.model(0.0), small.model(0.5)).run(data, rng=0)


@pytest.mark.parametrize("make", [T, T.published, lambda *m: T.published(*m, enhanced=True)])
def test_the_tipping_point_is_where_a_refitted_target_tips(make):
    data = small.rows(0.0, 5000)
    (curve,) = make(small.model(0.0), small.model(0.6)).run(data, rng=0).diagnostics.sensitivity
    assert -0.3 < curve.tipping_point < -0.15

    def pvalue(shift):  # X has sd 1 given Z, and V has sd 2
        return make(small.model(0.0), small.model(0.6 + 2 * shift)).run(data, rng=0).pvalue

    assert pvalue(curve.tipping_point + 0.025) < 0.05 < pvalue(curve.tipping_point - 0.02)


@pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
def test_target_outcomes_check_the_assumption_and_nothing_else():
    test, data = T(small.model(0.0), small.model(0.5)), small.rows(0.0)
    outcomes = {
        "same": lambda y, rng: y,
        "shifted": lambda y, rng: y + 0.7,
        "noisier": lambda y, rng: rng.normal(y, 1.5),
    }
    results = {
        name: test.run(data, rng=0, target_data=small.rows(0.5, seed=1, outcome=outcome))
        for name, outcome in outcomes.items()
    }
    assert {result.pvalue for result in results.values()} == {test.run(data, rng=0).pvalue}
    assert [result.diagnostics.verdict for result in results.values()] == [
        "ok",
        "unreliable",
        "unreliable",
    ]
    assert results["shifted"].diagnostics.assumption.gap == pytest.approx(0.7, abs=0.2)


def slope_finding(target, target_data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cs.ReliabilityWarning)
        result = T(small.model(0.0), target).run(small.rows(0.0), target_data=target_data, rng=0)
    (fit,) = (
        f for f in result.diagnostics.model_fit if (f.population, f.factor) == ("target", "v")
    )
    return fit.misfits[-1], findings(result).get("fit of target V|X,Z")


def test_the_slopes_check_is_the_partial_correlation_of_the_residuals():
    rows = small.rows(0.0, 3000, seed=1)
    slope, finding = slope_finding(small.model(0.3), rows)
    residuals = rows.codes["v"][:, 0] - rows.z[:, 1] - 0.3 * rows.x
    design, both = np.c_[np.ones(3000), rows.z], np.c_[residuals, rows.x]
    expected = stats.pearsonr(*(both - design @ np.linalg.lstsq(design, both)[0]).T)
    assert slope.kind == "slope" and slope.size == pytest.approx(expected.statistic, abs=1e-3)
    assert np.log(slope.pvalue) == pytest.approx(np.log(expected.pvalue), rel=0.1)
    assert finding.level == "unreliable" and "larger slope" in finding.advice


def test_no_wrong_slope_in_the_target_is_a_trifle():
    rows = small.rows(0.0, 20_000, seed=1)
    slope, finding = slope_finding(small.model(0.08), rows)
    assert abs(slope.size) < 0.08 and finding.level == "caution"
    assert slope_finding(small.model(0.0), rows)[1] is None


def test_a_prior_that_overrules_the_targets_rows_is_unreliable():
    def opinionated(z, x):
        effect = numpyro.sample("effect", dist.Normal(0.6, 0.02))
        with numpyro.plate("rows", len(z)):
            numpyro.sample("v", dist.Normal(z[:, 1] + effect * x, 2.0))

    rows = small.rows(0.0, 600, seed=1)
    model = cs.CovariateModel(z=small.confounders, x=small.normal_x, v=opinionated)
    finding = slope_finding(model.fit(rows, rng=0), rows)[1]
    assert finding.level == "unreliable" and "wide prior" in finding.advice


def test_a_slope_within_its_posteriors_doubt_is_no_finding():
    """Each fit is to 60 rows, so 20,000 others can tell that it is off."""
    model = cs.CovariateModel(z=small.confounders, x=small.normal_x, v=small.surrogate)
    rows = small.rows(0.0, 20_000, seed=1)
    fits = [model.fit(small.rows(0.0, 60, seed=seed), rng=0) for seed in range(2, 8)]
    slopes = [slope_finding(fit, rows)[0] for fit in fits]
    assert max(abs(slope.size) for slope in slopes) > 5 / np.sqrt(20_000)
    assert min(slope.pvalue for slope in slopes) > 0.005
