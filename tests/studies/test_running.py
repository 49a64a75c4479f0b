"""A study gives the same results however it is run."""

import os
from dataclasses import replace

import joblib
import pandas as pd
import pytest

import cspcr_ppl as cs
from tests.studies import support
from tests.studies.support import STUDY, shared_study, small, trial

# Otherwise a study whose workers disagreed would pass by running in the caller.
pytestmark = pytest.mark.filterwarnings("error:The study runs without workers")


@pytest.fixture(scope="module")
def serial():
    return shared_study().pvalues


def assert_same(result, frame):
    assert frame["pvalue"].notna().all()
    pd.testing.assert_frame_equal(result.pvalues, frame, check_exact=True)


def assert_a_setting_is_kept(monkeypatch, folder, **options):
    monkeypatch.setattr(support, "DIRECT", 1.0)
    scenario = replace(small(), outcome=support.shifted_outcome, outcome_params={})
    study = {"methods": "pcr", "replicates": 4, "rng": 0, "diagnostics": False}
    with pytest.warns(RuntimeWarning, match="on a worker, the simulated Y differs"):
        found = cs.studies.run_study(scenario, **study, checkpoint=folder, **options)
    assert_same(found, cs.studies.run_study(scenario, **study, n_jobs=1).pvalues)
    assert_same(found, cs.read_checkpoint(folder))
    assert found.pvalues["pvalue"].max() < 0.05


def test_two_processes(serial, monkeypatch, tmp_path):
    # Without verdicts, neither process has to import ArviZ. The cluster's worker gives them.
    found, columns = shared_study(n_jobs=2, diagnostics=False).pvalues, ["seed", "pvalue", "error"]
    pd.testing.assert_frame_equal(found[columns], serial[columns], check_exact=True)
    assert_a_setting_is_kept(monkeypatch, tmp_path, n_jobs=2)


def test_threads(serial):
    with joblib.parallel_config(backend="threading"):
        assert_same(shared_study(n_jobs=2), serial)


def test_a_dask_cluster_and_a_study_that_is_killed_and_resumed(serial, monkeypatch, tmp_path):
    """They share a process, since a new one takes seconds to import and to compile."""
    distributed, folder = pytest.importorskip("distributed"), tmp_path / "killed"

    def kill(done, _):
        if done == 2:
            os.kill(os.getpid(), 9)

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            assert_same(shared_study(), serial)
            assert_a_setting_is_kept(monkeypatch, tmp_path / "setting")
        # The cluster's process is now the study's caller, so the connection to it breaks.
        with pytest.raises(OSError, match=r"closed|reset"):
            client.run(lambda: shared_study(checkpoint=folder, progress=kill))
    seen = []
    assert_same(shared_study(checkpoint=folder, progress=lambda *n: seen.append(n)), serial)
    assert seen[0] == (2, 4)
    assert seen[-1] == (4, 4)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    options = {"methods": "pcr", "replicates": 1, "checkpoint": tmp_path_factory.mktemp("stored")}
    shared_study(**options)
    return options


@pytest.mark.parametrize(
    "change",
    [
        {"rng": 6},
        {"common_seeds": False},
        {"methods": "is"},
        {"diagnostics": False},
        *({"grid": STUDY["grid"] | knob} for knob in ({"gamma": 1}, {"v_sd": 4}, {"n_fit": 90})),
    ],
)
def test_another_studys_store_is_refused(change, stored):
    with pytest.raises(cs.InputError, match="belongs to a run with other"):
        shared_study(**stored | change)


def test_using_a_scenario_does_not_change_its_identity(tmp_path):
    scenario, seen = trial(), []
    for own in (scenario, scenario, trial()):
        options = {"checkpoint": tmp_path, "progress": lambda *n: seen.append(n)}
        cs.studies.run_study(own, "is", replicates=1, rng=0, **options)
    assert seen == [(0, 1), (1, 1), (1, 1), (1, 1)]
    with pytest.raises(cs.InputError, match="belongs to a run with other"):
        cs.studies.run_study(own.misspecified("scale", "v"), "is", replicates=1, rng=0, **options)
