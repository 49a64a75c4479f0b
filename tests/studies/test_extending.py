"""A study's checkpoint serves any number of replicates, and loses none."""

import json
import shutil
from pathlib import Path

import joblib
import pandas as pd
import pytest
from typer.testing import CliRunner

import cspcr_ppl as cs
from cspcr_ppl.cli.main import app
from cspcr_ppl.studies import cells, run_study, running
from tests.studies.support import contents, correlation, plain, small

pytestmark = pytest.mark.filterwarnings("error:The study runs without workers")

# The two sources make two groups, whose pieces are stored apart.
SCENARIOS = {"effect": small(), "none": small(a_source=0)}


def study(replicates, function=correlation, **options):
    options = {"replicates": replicates, "rng": 0, "common_seeds": False} | options
    return run_study(SCENARIOS, {"mine": plain(function)}, **options).pvalues


def interrupt(replicates, pieces, folder):
    def stop(finished, total):
        if finished == pieces:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        study(replicates, checkpoint=folder, progress=stop)


@pytest.fixture(scope="module")
def whole():
    return study(34)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    study(17, checkpoint=folder)  # Each group has eight pieces of two replicates, and one of one.
    return folder


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "copy")


@pytest.fixture
def computed(monkeypatch):
    """The seeds of the replicates that this process computes for pieces, and not as checks."""
    seeds = []

    def noting(piece, runner):
        seeds.extend(piece.seeds)
        return cells.run_piece(piece, runner)

    monkeypatch.setattr(running, "run_piece", noting)
    return seeds


def assert_first(count, whole, *frames):
    first = whole[whole["replicate"] < count].reset_index(drop=True)
    for frame in frames:
        pd.testing.assert_frame_equal(frame, first, check_exact=True)


def test_more_replicates_compute_only_the_new_ones(whole, folder, computed):
    before = contents(folder)
    del before["checkpoint.json"]
    for count in (18, 34):
        assert_first(count, whole, study(count, checkpoint=folder), cs.read_checkpoint(folder))
    assert sorted(computed) == sorted(whole.query("replicate >= 17")["seed"])
    assert before.items() <= contents(folder).items()
    assert cs.read_checkpoint(folder).attrs == {"damaged": [], "missing": 0}


def test_a_study_of_fewer_replicates_than_a_probe_reads_is_extended(whole, tmp_path):
    for count in (1, 3):
        assert_first(count, whole, study(count, checkpoint=tmp_path))


def test_interrupted_runs_are_extended_and_no_replicate_is_computed_twice(
    whole, tmp_path, computed
):
    interrupt(17, 3, tmp_path)
    interrupt(20, 19, tmp_path)
    partial = cs.read_checkpoint(tmp_path)
    assert (len(partial), partial.attrs) == (35, {"damaged": [], "missing": 5})
    assert_first(22, whole, study(22, checkpoint=tmp_path), cs.read_checkpoint(tmp_path))
    assert len(computed) == len(set(computed)) == 44


def test_workers_extend_a_checkpoint(whole, folder, computed):
    with joblib.parallel_config(backend="threading"):
        found = study(21, checkpoint=folder, n_jobs=2)
    assert_first(21, whole, found, cs.read_checkpoint(folder))
    assert not computed


def test_fewer_replicates_are_the_first_ones_and_change_nothing(whole, folder, computed):
    before = contents(folder)
    assert_first(5, whole, study(5, checkpoint=folder))
    assert contents(folder) == before
    assert not computed


def test_fewer_replicates_finish_only_the_pieces_that_they_need(whole, tmp_path):
    interrupt(17, 1, tmp_path)
    assert_first(3, whole, study(3, checkpoint=tmp_path))
    assert_first(4, whole, partial := cs.read_checkpoint(tmp_path))
    assert partial.attrs["missing"] == 14


@pytest.mark.parametrize("change", ["seed", "probed", "last replicate"])
def test_a_refused_extension_writes_nothing(change, whole, folder):
    last, before = whole["seed"][16], contents(folder)
    options = {
        "seed": {"rng": 1},
        "probed": {"function": lambda data, rng: correlation(data) / 2},
        "last replicate": {"function": lambda data, rng: correlation(data) / (1 + (rng == last))},
    }[change]
    with pytest.raises(cs.InputError, match="belongs to a run with other"):
        study(20, checkpoint=folder, **options)
    assert contents(folder) == before


def test_a_manifest_that_cannot_be_replaced_stays_as_it_was(folder, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    before = contents(folder)
    monkeypatch.setattr(Path, "replace", full)
    with pytest.raises(cs.InputError, match=r"Cannot keep a checkpoint.*No space"):
        study(20, checkpoint=folder)
    assert contents(folder) == before


def test_a_piece_of_another_extension_is_not_taken_for_one_of_another_length(whole, folder):
    # Two calls that extend one folder at once each start from the same manifest.
    manifest = (folder / "checkpoint.json").read_bytes()
    study(18, checkpoint=folder)
    (folder / "checkpoint.json").write_bytes(manifest)
    assert_first(34, whole, study(34, checkpoint=folder))
    assert "0:17:19" in json.loads((folder / "checkpoint.json").read_text())["keys"]


def test_the_command_extends_its_checkpoint(tmp_path, computed):
    for count in (2, 3):
        arguments = ["--study=tables", "--designs=step", "--methods=surrogate_index"]
        arguments += [f"--replicates={count}", f"--out={tmp_path}", f"--checkpoint={tmp_path}/kept"]
        assert CliRunner().invoke(app, ["reproduce", *arguments]).exit_code == 0
    assert len(computed) == 3
    grid, options = {"name": "step", "effect": 0}, {"replicates": 3, "rng": 0}
    fresh = run_study(
        cs.studies.TableDesign, "surrogate_index", grid=grid, common_seeds=False, **options
    )
    written = pd.read_csv(tmp_path / "pvalues.csv")
    assert written["seed"].equals(fresh.pvalues["seed"])
    assert list(written["pvalue"]) == pytest.approx(list(fresh.pvalues["pvalue"]), rel=1e-12)
