"""Different functions are never merged, and one that changes never gives a stale value."""

import threading
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import joblib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.studies import check_calibration, estimate_power, run_study
from cspcr_ppl.studies.keys import lasting_key, sharing_key
from tests.studies import support
from tests.studies.support import contents, correlation, plain, small

pytestmark = pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")


def study(function, scenario=None, **options):
    options = {"replicates": 40, "rng": 0} | options
    return run_study(scenario or small(), {"mine": plain(function)}, **options).pvalues


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.fixture(scope="module")
def usual():
    return study(correlation)


def test_methods_with_equal_fields_are_kept_apart():
    class Low(NamedTuple):
        step: float

        def __call__(self, source, target):
            return plain(lambda data, rng: self.step)(source, target)

    class High(NamedTuple):
        step: float

        def __call__(self, source, target):
            return plain(lambda data, rng: 1 - self.step)(source, target)

    found = run_study(small(), {"low": Low(0.25), "high": High(0.25)}, replicates=1, rng=0)
    assert list(found.pvalues["pvalue"]) == [0.25, 0.75]


def test_only_the_librarys_own_objects_are_compared_by_value():
    @dataclass(frozen=True)
    class Mine(cs.models.Linear):
        pass

    def keys(key, *specs):
        models = [cs.CovariateModel(x=spec) for spec in specs]
        return len({key(model) for model in models})

    assert keys(sharing_key, cs.models.Linear(), cs.models.Linear()) == 1
    assert keys(sharing_key, support.treatment, support.treatment) == 1
    assert keys(sharing_key, cs.models.Linear(), cs.models.ElasticNet(), Mine(), Mine()) == 4
    assert keys(sharing_key, *(lambda z: None for _ in range(2))) == 2
    assert keys(lasting_key, *(lambda z: None for _ in range(2))) == 1
    assert keys(lasting_key, *(partial(support.marker, x=value) for value in (1, 1, 2))) == 2


@pytest.mark.parametrize("change", ["everywhere", "smallest", "largest", "decisions"])
def test_a_changed_method_is_refused_and_its_checkpoint_untouched(change, usual, tmp_path):
    # The floor and the cap each change one replicate of the forty.
    _, floor, *_, cap, _ = sorted(usual["pvalue"])
    old, new = {
        "everywhere": (correlation, lambda data, rng: correlation(data) / 2),
        "smallest": (correlation, lambda data, rng: max(correlation(data), floor)),
        "largest": (lambda data, rng: min(correlation(data), cap), correlation),
        "decisions": (
            lambda data, rng: float(correlation(data) > 0.05),
            lambda data, rng: float(correlation(data) > 0.1),
        ),
    }[change]
    stored, before = study(old, checkpoint=tmp_path), contents(tmp_path)
    assert (stored["pvalue"] != study(new)["pvalue"]).any()
    with pytest.raises(cs.InputError, match=r"has changed in the cell \(method='mine'\)"):
        study(new, checkpoint=tmp_path)
    assert contents(tmp_path) == before
    assert_same(study(old, checkpoint=tmp_path), stored)


def test_a_change_shows_behind_saturated_pvalues(tmp_path):
    def floored(factor):
        return lambda data, rng: max(0.001, correlation(data) * factor)

    assert set(study(floored(1), small(gamma=20), checkpoint=tmp_path)["pvalue"]) == {0.001}
    with pytest.raises(cs.InputError, match="with Y shuffled has changed"):
        study(floored(0.5), small(gamma=20), checkpoint=tmp_path)


def test_a_change_shows_behind_probes_that_fail(usual, tmp_path):
    early = set(usual["seed"][:6])

    def late(factor):
        return lambda data, rng: np.nan if rng in early else correlation(data) * factor

    study(late(1), checkpoint=tmp_path)
    with pytest.raises(cs.InputError, match="a result has changed"):
        study(late(0.5), checkpoint=tmp_path)


def test_a_change_in_a_discrete_law_shows_though_the_first_rows_are_the_same(tmp_path):
    def scenario(chance):
        def event(z):
            with numpyro.plate("rows", len(z)):
                numpyro.sample("y", dist.Bernoulli(chance))

        return replace(small(), outcome=event, outcome_params={})

    old, new = (study(correlation, scenario(p), replicates=1) for p in (0.3, 0.301))
    assert_same(old, new)
    study(correlation, scenario(0.3), replicates=1, checkpoint=tmp_path)
    with pytest.raises(cs.InputError, match="the law of Y has changed"):
        study(correlation, scenario(0.301), replicates=1, checkpoint=tmp_path)


def test_a_change_in_a_covariates_density_shows_though_its_draws_are_the_same(tmp_path):
    def scenario(slope):
        def treatment(z):
            with numpyro.plate("rows", len(z)):
                numpyro.sample("x", dist.Bernoulli(logits=slope * z[:, 0]))

        model = cs.CovariateModel(z=support.confounders, x=treatment)
        return cs.studies.Scenario(model, model, support.shifted_outcome, n=200)

    study(correlation, scenario(1.0), replicates=1, checkpoint=tmp_path)
    with pytest.raises(cs.InputError, match="true source's density has changed"):
        study(correlation, scenario(1.001), replicates=1, checkpoint=tmp_path)


def test_failures_that_were_mended_run_again(usual, tmp_path):
    unlucky = usual["seed"][22]
    failing = study(
        lambda data, rng: np.nan if rng == unlucky else correlation(data), checkpoint=tmp_path
    )
    assert failing["pvalue"].isna().sum() == 1
    assert_same(study(correlation, checkpoint=tmp_path), usual)
    assert_same(cs.read_checkpoint(tmp_path), usual)


def test_resuming_repeats_few_replicates(tmp_path):
    calls = []

    def counted(data, rng):
        calls.append(rng)
        return correlation(data)

    study(counted, replicates=200, checkpoint=tmp_path)
    calls.clear()
    study(counted, replicates=200, checkpoint=tmp_path)
    assert len(calls) <= 30


def test_a_change_during_a_run_leaves_no_piece(tmp_path):
    factor = [1.0]

    def change(finished, total):
        factor[0] = 1.0 if finished < 5 else 0.5

    with pytest.raises(cs.InputError, match="changed during the run"):
        study(lambda data, rng: correlation(data) * factor[0], checkpoint=tmp_path, progress=change)
    assert cs.read_checkpoint(tmp_path).empty


def test_a_random_method_runs_here_and_is_not_resumed(tmp_path):
    threads, unseeded = set(), np.random.default_rng()

    def random(data, rng):
        threads.add(threading.current_thread())
        return unseeded.random()

    with joblib.parallel_config(backend="threading"), pytest.warns(RuntimeWarning) as caught:
        found = study(random, n_jobs=2, checkpoint=tmp_path)
    assert sum("other results each time" in str(each.message) for each in caught) == 2
    assert threads == {threading.current_thread()}
    assert_same(cs.read_checkpoint(tmp_path), found)
    with pytest.raises(cs.InputError, match="cannot be checked"):
        study(random, checkpoint=tmp_path)


@pytest.mark.parametrize("decisions", [False, True])
def test_one_worker_that_differs_from_the_rest_changes_nothing(decisions, tmp_path):
    caller, workers = threading.current_thread(), {}

    def method(data, rng):
        thread = threading.current_thread()
        differs = thread is not caller and workers.setdefault(thread, len(workers)) == 1
        pvalue = correlation(data) / (2 if differs else 1)
        return float(pvalue > 0.05) if decisions else pvalue

    cause = "only p-values of 0 and 1" if decisions else "on a worker, the p-value differs"
    with joblib.parallel_config(backend="threading"), pytest.warns(RuntimeWarning, match=cause):
        found = study(method, n_jobs=3, checkpoint=tmp_path)
    assert_same(found, study(method))
    assert_same(cs.read_checkpoint(tmp_path), found)


@pytest.mark.parametrize("plan", [check_calibration, partial(estimate_power, n=100)])
def test_planning_resumes_the_same_test_and_no_other(plan, tmp_path):
    one, power = small(n_fit=100).simulate(rng=0), [1]
    options = {"replicates": 2, "rng": 0, "checkpoint": tmp_path}

    def run():
        def score(x, y, z):
            return y * x ** power[0]

        test = cs.ShiftedCITest.published(one.source, one.target, score=score)
        return plan(test, one.data, **options).pvalues

    assert_same(run(), run())
    power[0] = 2
    with pytest.raises(cs.InputError, match="the p-value has changed"):
        run()
