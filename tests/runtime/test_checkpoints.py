import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cspcr_ppl.runtime.checkpoints import run_pieces
from cspcr_ppl.runtime.errors import InputError

FIXTURE = Path(__file__).parent / "fixtures" / "checkpoint_v1"
TASKS = {f"cell/{seed}": seed for seed in range(4)}


def draw(seed):
    matrix = np.random.default_rng(seed).normal(size=(300, 300))
    return {"value": (matrix @ matrix).sum(0), "file": f"seed {seed}"}


def never(task):
    raise AssertionError(f"{task} ran again")


def assert_same(first, second):
    assert list(first) == list(second)
    np.testing.assert_equal(first, second)


def python(code, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    run = subprocess.run(
        [sys.executable, "-c", code], env=inherited | environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_results_do_not_depend_on_workers(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        parallel = run_pieces(draw, TASKS, identity="a")
    assert_same(parallel, run_pieces(draw, TASKS, identity="a"))


def test_dask_gives_the_same_results_and_another_precision_is_refused():
    distributed = pytest.importorskip("distributed")

    def work(seed):
        return {"value": np.random.default_rng(seed).normal(size=3)}

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            remote = run_pieces(work, TASKS, identity="a")
            client.run(lambda: os.environ.update(JAX_ENABLE_X64="0"))
            with pytest.raises(InputError, match="JAX_ENABLE_X64=1"):
                run_pieces(work, TASKS, identity="a")
            assert_same(run_pieces(work, TASKS, identity="a", uses_jax=False), remote)
        assert_same(remote, run_pieces(work, TASKS, identity="a"))


def test_an_interrupted_run_resumes(tmp_path):
    ran, seen = [], []

    def interrupt(finished, total):
        if finished == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_pieces(draw, TASKS, identity="a", checkpoint=tmp_path, progress=interrupt)
    (tmp_path / ".partial-left-by-a-kill.npz").write_bytes(b"PK")
    resumed = run_pieces(
        lambda seed: ran.append(seed) or draw(seed),
        TASKS,
        identity="a",
        checkpoint=tmp_path,
        progress=lambda *counts: seen.append(counts),
    )
    assert ran == [2, 3]
    assert seen == [(2, 4), (3, 4), (4, 4)]
    assert_same(resumed, run_pieces(draw, TASKS, identity="a"))


@pytest.mark.parametrize("kept", [0, 100])
def test_a_damaged_piece_is_run_again(tmp_path, kept):
    whole = run_pieces(draw, TASKS, identity="a", checkpoint=tmp_path)
    piece = next(tmp_path.glob("*.npz"))
    piece.write_bytes(piece.read_bytes()[:kept])
    assert_same(run_pieces(draw, TASKS, identity="a", checkpoint=tmp_path), whole)
    assert_same(run_pieces(never, TASKS, identity="a", checkpoint=tmp_path), whole)


def test_version_1_stores_are_read(tmp_path):
    store = shutil.copytree(FIXTURE, tmp_path / "store")
    found = run_pieces(never, {"first": 0}, identity="fixture", checkpoint=store)
    np.testing.assert_equal(found, {"first": {"p": [0.25, np.nan], "note": ["", "é"]}})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"identity": "other"}, "other data"),
        ({"version": 2}, "format version 2"),
        ({"jax_bits": 32}, "32-bit"),
        ({"format": "weights"}, "another program"),
    ],
)
def test_another_store_is_refused(tmp_path, change, message):
    manifest = json.loads((FIXTURE / "checkpoint.json").read_text())
    (tmp_path / "checkpoint.json").write_text(json.dumps(manifest | change))
    with pytest.raises(InputError, match=message):
        run_pieces(never, TASKS, identity="fixture", checkpoint=tmp_path)


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("draft")
    with pytest.raises(InputError, match=r"thesis\.tex"):
        run_pieces(never, TASKS, identity="a", checkpoint=tmp_path)
    with pytest.raises(InputError, match="is a file"):
        run_pieces(never, TASKS, identity="a", checkpoint=tmp_path / "thesis.tex")
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_objects_and_zero_workers_are_refused():
    with pytest.raises(TypeError, match="'value' of piece"):
        run_pieces(lambda _: {"value": [None]}, TASKS, identity="a")
    with pytest.raises(InputError, match="n_jobs"):
        run_pieces(draw, TASKS, identity="a", n_jobs=0)


def test_blas_has_one_thread_inside_and_is_restored():
    def threads(_=None):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        return {"most": max(pool["num_threads"] for pool in pools)}

    with threadpool_limits(2):
        assert run_pieces(threads, {"one": 0}, identity="a")["one"]["most"] == 1
        assert threads()["most"] == 2


def test_workers_follow_the_callers_precision_and_jax_is_not_imported_for_it():
    code = """
import sys
from cspcr_ppl.runtime.checkpoints import run_pieces
run_pieces(lambda task: {"x": task}, {"a": 1}, identity="a")
print("jax" in sys.modules)
import jax
for x64 in (True, False):
    jax.config.update("jax_enable_x64", x64)
    work = lambda task: {"x": jax.numpy.ones(1)}
    print(run_pieces(work, {"a": 1}, identity="a", n_jobs=2)["a"]["x"].dtype)
"""
    assert python(code) == ["False", "float64", "float32"]


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_only_on_a_terminal(monkeypatch, capsys, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    run_pieces(draw, TASKS, identity="a", description="[/cells]")
    assert ("[/cells]" in stream.getvalue()) == terminal
    assert capsys.readouterr().out == ""
