import warnings
from functools import partial

import jax.monitoring
import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.studies import run_study
from tests.studies.support import plain, small, trial


def test_a_row_is_the_public_test_on_the_scenarios_own_replicate():
    scenario, test = small(n_fit=100), cs.ShiftedCITest
    doors = {
        "default": test,
        "surrogate": partial(test, weights="surrogate"),
        "algorithm1": test.published,
        "algorithm2": partial(test.published, enhanced=True),
        "is": test.resampled,
        "pcr": lambda source, target: test.source_only(source),
    }
    for row in run_study(scenario, list(doors), replicates=2, rng=3).pvalues.itertuples():
        one = scenario.simulate(rng=row.seed)
        with warnings.catch_warnings(action="ignore", category=cs.ReliabilityWarning):
            result = doors[row.method](one.source, one.target).run(one.data, rng=row.seed)
        assert (row.pvalue, row.verdict) == (result.pvalue, result.diagnostics.verdict)


def test_a_cell_depends_on_nothing_else_in_the_study():
    grid = {"beta": [2, 1], "a_target": [0, 1], "n_fit": [50, 80]}
    whole = run_study(small, ["is", "algorithm1"], grid=grid, replicates=5, rng=1)
    alone = run_study(small(n_fit=80), "algorithm1", replicates=3, rng=1, diagnostics=False)
    cell = whole.where(beta=1, a_target=0, n_fit=80, method="algorithm1").pvalues
    np.testing.assert_array_equal(cell["pvalue"][:3], alone.pvalues["pvalue"])
    assert whole.pvalues["pvalue"].nunique() > 35
    assert list(whole.rates().columns[:5]) == ["beta", "a_target", "n_fit", "method", "rate"]


def test_without_common_seeds_a_scenario_has_its_own_whatever_else_is_run():
    options = {"replicates": 3, "rng": 1, "diagnostics": False}
    grid = {"beta": [2, 1], "gamma": [0, 1]}
    common = run_study(small, "is", grid=grid, **options).pvalues
    whole = run_study(small, ["pcr", "is"], grid=grid, common_seeds=False, **options)
    assert (common["seed"].nunique(), whole.pvalues["seed"].nunique()) == (3, 12)
    assert (whole.pvalues.groupby(["beta", "gamma", "replicate"])["seed"].nunique() == 1).all()
    alone = run_study(small, "is", grid={"gamma": 1, "beta": 1.0}, common_seeds=False, **options)
    cell = whole.where(beta=1, gamma=1, method="is").pvalues
    assert cell[["seed", "pvalue"]].equals(alone.pvalues[["seed", "pvalue"]])
    # A later release must give a published table the same seeds.
    assert cell["seed"][0] == 4801091354058134


def test_a_fresh_seed_is_recorded():
    first = run_study(small(), "is", replicates=3)
    again = run_study(small(), "is", replicates=3, rng=first.seed)
    pd.testing.assert_frame_equal(first.pvalues, again.pvalues)
    assert run_study(small(), "is", replicates=3).seed != first.seed


def test_equal_cells_and_shared_fits_are_computed_once(monkeypatch):
    calls, fit = [], cs.CovariateModel.fit
    monkeypatch.setattr(
        cs.CovariateModel, "fit", lambda *a, **k: calls.append("fit") or fit(*a, **k)
    )
    counted = plain(lambda data, rng: calls.append("test") or 0.5)
    scenarios = {"a": small(n_fit=50), "again": small(n_fit=50), "b": small(n_fit=50, beta=2)}
    result = run_study(scenarios, {"counted": counted}, replicates=3, rng=0)
    assert (calls.count("fit"), calls.count("test"), len(result.pvalues)) == (6, 6, 9)


def test_a_method_can_use_the_unlabelled_rows():
    def classifier(source, target, source_rows, target_rows):
        ratio = cs.models.estimate_ratio(source_rows, target_rows, roles="z", rng=0)
        return cs.ShiftedCITest(source, target, z_ratio=ratio)

    result = run_study(small(n_fit=100), {"mine": classifier}, replicates=2, rng=0)
    assert result.pvalues["pvalue"].between(0, 1).all()
    with pytest.warns(cs.ReliabilityWarning, match="must set n_fit"):
        run_study(small(), {"mine": classifier}, replicates=1)


def test_failures_are_counted_and_reported():
    def fragile(data, rng):
        if data.x[0] > 0:
            raise RuntimeError("no convergence")
        return 0.0

    methods = {"fragile": plain(fragile), "nan": plain(lambda data, rng: np.nan), "is": "is"}
    with pytest.warns(cs.ReliabilityWarning, match=r"\d+ of 60 tests failed"):
        result = run_study(small(), methods, replicates=20, rng=0)
    fragile, nan, sound = result.rates().itertuples()
    assert 0 < fragile.failed < fragile.replicates == 20
    assert (fragile.rate, fragile.high) == ((20 - fragile.failed) / 20, 1)
    assert (nan.failed, np.isnan(nan.rate), sound.failed) == (20, True, 0)
    assert f"Failed {fragile.failed} times: RuntimeError: no convergence" in result.summary()


def test_a_decision_is_not_taken_for_a_pvalue():
    with pytest.warns(cs.ReliabilityWarning, match="2 of 2 tests failed.*must return one p-value"):
        run_study(small(), {"mine": plain(lambda data, rng: True)}, replicates=2, rng=0)


@pytest.mark.filterwarnings("ignore:This p-value is unreliable")
def test_a_test_of_ones_own_that_gives_a_result_keeps_its_verdict():
    def wrapped(source, target):
        return plain(cs.ShiftedCITest(source, target).run)(source, target)

    rows = run_study(small(), {"mine": wrapped, "ours": "default"}, replicates=1, rng=0).pvalues
    mine, ours = rows[["pvalue", "verdict", "findings"]].to_numpy().tolist()
    assert mine == ours
    assert mine[1] != ""


def test_a_failed_fit_fails_every_method():
    scenario = small(n_fit=50, fit={"v": cs.models.Count()})
    with pytest.warns(cs.ReliabilityWarning, match="Count cannot model"):
        result = run_study(scenario, ["is", "pcr"], replicates=2)
    assert result.rates()["failed"].tolist() == [2, 2]


def test_nothing_compiles_after_the_first_replicate():
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    run_study(trial(n=90, n_fit=120), replicates=1, rng=0)
    assert any("compile" in event for event in events)
    events.clear()
    run_study(partial(trial, n=90, n_fit=120), grid={"target": [0.1, 0.2]}, replicates=4, rng=1)
    assert not events


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": "algorithm3"}, "methods must be names"),
        ({"methods": [cs.ShiftedCITest]}, "or a dict"),
        ({"methods": []}, "empty"),
        ({"replicates": 0}, "replicates must be"),
        ({"checkpoint": "unused"}, "same seed"),
        ({"common_seeds": "no"}, "True or False"),
        (
            {"scenarios": {(lambda: 0): small(), (lambda: 1): small()}, "common_seeds": False},
            "name",
        ),
        ({"grid": {"betta": [1]}}, "betta"),
        ({"grid": {"beta": [1, 1.0]}}, "no repeats"),
        ({"grid": {"u": [[1, 2]]}}, "functools.partial"),
        ({"grid": {"seed": [1]}}, "rename that knob"),
        ({"scenarios": small(), "grid": {"beta": [1]}}, "needs a function"),
        ({"scenarios": [small()]}, "scenarios must be"),
        ({"scenarios": {"a": 1}}, "Expected a Scenario"),
    ],
)
def test_bad_studies_are_refused(arguments, message):
    with pytest.raises(cs.InputError, match=message):
        run_study(**{"scenarios": cs.studies.paper_scenario} | arguments)
