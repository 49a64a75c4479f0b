import io
import json
import os
import subprocess
import sys
import threading
import warnings

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cspcr_ppl.runtime.checkpoints import run_pieces
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.store import Store, file_name

TASKS = {f"cell/{seed}": seed for seed in range(4)}


def draw(seed):
    matrix = np.random.default_rng(seed).normal(size=(300, 300))
    return {"value": (matrix @ matrix).sum(0), "file": f"seed {seed}"}


def never(task):
    raise AssertionError(f"{task} ran again")


def assert_same(first, second):
    assert list(first) == list(second)
    np.testing.assert_equal(first, second)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_results_do_not_depend_on_workers(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        parallel = run_pieces(draw, TASKS, identity="a")
    assert_same(parallel, run_pieces(draw, TASKS, identity="a"))


def test_threads_that_overlap_in_catch_warnings_leave_no_filter_behind():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def work(is_first):
        # The second thread saves the first one's filter, and puts it back after the first has left.
        assert is_first or first_in.wait(60)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            (first_in if is_first else second_in).set()
            assert (second_in if is_first else first_out).wait(60)
        first_out.set()
        return {}

    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading"):
        run_pieces(work, {"first": True, "second": False}, identity="a", n_jobs=2)
    assert warnings.filters == before


def test_dask_gives_the_same_results_and_another_precision_is_refused():
    distributed = pytest.importorskip("distributed")

    def work(seed):
        return {"value": np.random.default_rng(seed).normal(size=3)}

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 1}
    options["threads_per_worker"] = 2  # With one in all, joblib would run the tasks here.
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


def test_a_piece_is_run_again_whichever_byte_is_wrong(tmp_path):
    run_pieces(lambda _: {"p": [0.25]}, {"a": 0}, identity="a", checkpoint=tmp_path, uses_jax=False)
    (piece,) = tmp_path.glob("*.npz")
    sound, store = piece.read_bytes(), Store(tmp_path, "a", None)
    assert list(store.load()) == ["a"]
    for place in range(len(sound)):
        flipped = sound[:place] + bytes([sound[place] ^ 1]) + sound[place + 1 :]
        for damaged in (flipped, sound[:place], sound + sound[place:]):
            piece.write_bytes(damaged)
            assert store.load() == {}


@pytest.mark.parametrize("fault", ["cut short", "another key's", "another run's"])
def test_a_wrong_piece_is_replaced(tmp_path, fault):
    own, other, name = tmp_path / "own", tmp_path / "other", file_name("cell/0")
    whole = run_pieces(draw, TASKS, identity="a", checkpoint=own)
    run_pieces(lambda seed: draw(seed + 9), TASKS, identity="b", checkpoint=other)
    wrong = {
        "cut short": (own / name).read_bytes()[:100],
        "another key's": (own / file_name("cell/1")).read_bytes(),
        "another run's": (other / name).read_bytes(),
    }
    (own / name).write_bytes(wrong[fault])
    assert_same(run_pieces(draw, TASKS, identity="a", checkpoint=own), whole)
    assert_same(run_pieces(never, TASKS, identity="a", checkpoint=own), whole)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        ({}, {"identity": "other"}, "other data"),
        ({}, {"uses_jax": False}, "64-bit"),
        ({"version": 4}, {}, "format version 4"),
        ({"version": 1}, {}, "damaged"),
        ({"keys": ["cell/0"]}, {}, "damaged"),
        ({"format": "weights"}, {}, "another program"),
    ],
)
def test_another_store_is_refused(tmp_path, edit, options, message):
    run_pieces(draw, TASKS, identity="a", checkpoint=tmp_path)
    manifest = tmp_path / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | edit))
    with pytest.raises(InputError, match=message):
        run_pieces(never, TASKS, **{"identity": "a"} | options, checkpoint=tmp_path)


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


def test_jax_is_not_imported_for_its_precision():
    code = """
import sys
from cspcr_ppl.runtime.checkpoints import run_pieces
run_pieces(lambda task: {"x": task}, {"a": 1}, identity="a")
assert "jax" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_workers_follow_the_callers_precision_and_not_its_environment(monkeypatch):
    import jax  # At the top, every worker that is given `draw` would import it too.

    def work(_):
        return {"type": jax.numpy.result_type(float).name}

    for x64, name in ((False, "float32"), (True, "float64")):
        monkeypatch.setenv("JAX_ENABLE_X64", str(int(not x64)))
        jax.config.update("jax_enable_x64", x64)
        try:
            assert run_pieces(work, {"a": 1}, identity="a", n_jobs=2)["a"]["type"] == name
        finally:
            jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_only_on_a_terminal(monkeypatch, capsys, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    run_pieces(draw, TASKS, identity="a", description="[/cells]")
    assert ("[/cells]" in stream.getvalue()) == terminal
    assert capsys.readouterr().out == ""
