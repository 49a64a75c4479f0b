"""A study gives the same results however it is run."""

import os
import subprocess
import sys

import joblib
import pandas as pd
import pytest

import cspcr_ppl as cs
from tests.studies.support import STUDY, shared_study, trial
from tests.support import ROOT


@pytest.fixture(scope="module")
def serial():
    return shared_study().pvalues


def assert_same(result, frame):
    assert frame["pvalue"].notna().all()
    pd.testing.assert_frame_equal(result.pvalues, frame, check_exact=True)


def test_two_processes(serial):
    assert_same(shared_study(n_jobs=2), serial)


def test_a_dask_cluster(serial):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert_same(shared_study(), serial)


@pytest.mark.skipif(os.name != "posix", reason="it sends SIGKILL")
def test_killed_and_resumed(serial, tmp_path):
    script = (
        "import os, sys; from tests.studies.support import shared_study;"
        "shared_study(checkpoint=sys.argv[1],"
        " progress=lambda done, _: done == 2 and os.kill(os.getpid(), 9))"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path], cwd=ROOT).returncode == -9
    seen = []
    assert_same(shared_study(checkpoint=tmp_path, progress=lambda *n: seen.append(n)), serial)
    assert seen[0] == (2, 4)
    assert seen[-1] == (4, 4)


@pytest.mark.parametrize(
    "change",
    [
        {"rng": 6},
        {"replicates": 2},
        {"methods": "is"},
        {"diagnostics": False},
        *({"grid": STUDY["grid"] | knob} for knob in ({"gamma": 1}, {"v_sd": 4}, {"n_fit": 90})),
    ],
)
def test_another_studys_store_is_refused(change, tmp_path):
    stored = {"methods": "pcr", "replicates": 1, "checkpoint": tmp_path}
    shared_study(**stored)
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


def test_a_version_1_piece_is_read(tmp_path):
    options = {"replicates": 1, "rng": 0, "checkpoint": tmp_path}
    cs.studies.run_study(trial(), ["is", "pcr"], **options)
    (piece,) = tmp_path.glob("*.npz")
    piece.write_bytes((ROOT / "tests/studies/fixtures/piece_v1.npz").read_bytes())
    with pytest.warns(cs.ReliabilityWarning, match="InputError: stored"):
        found = cs.studies.run_study(trial(), ["is", "pcr"], **options).pvalues.iloc[0]
    assert found[["pvalue", "verdict", "findings", "ess"]].tolist() == [0.25, "caution", "a; b", 40]
