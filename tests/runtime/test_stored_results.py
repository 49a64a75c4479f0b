"""`read_checkpoint` opens every format. `fixtures/write.py` wrote format 1 with release 0.1."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cspcr_ppl as cs
from cspcr_ppl.runtime.checkpoints import run_pieces
from cspcr_ppl.runtime.store import file_name
from tests.studies.support import contents, small

FIXTURES = Path(__file__).parent / "fixtures"


def expected(version, kind):
    path = FIXTURES / f"format_{version}" / f"{kind}.csv"
    return pd.read_csv(path, keep_default_na=False)


def copied(version, kind, tmp_path):
    return shutil.copytree(FIXTURES / f"format_{version}" / kind, tmp_path / kind)


@pytest.mark.parametrize(
    ("version", "kind", "columns"),
    [
        (1, "study", ["replicate", "pvalue", "verdict", "findings", "ess", "error"]),
        (1, "scan", ["P"]),
        (2, "study", list(expected(2, "study"))),
        (2, "scan", ["POS", "ID", "P", "BETA", "SE"]),
        (3, "study", list(expected(3, "study"))),
        (3, "scan", ["POS", "ID", "P", "BETA", "SE"]),
    ],
)
def test_each_format_opens_whole_and_in_order(version, kind, columns):
    found = cs.read_checkpoint(FIXTURES / f"format_{version}" / kind)
    pd.testing.assert_frame_equal(found[columns], expected(version, kind)[columns], rtol=1e-12)
    assert found.attrs == {"damaged": [], "missing": None if version == 1 else 0}


def test_a_partial_study_of_format_1_keeps_its_places(tmp_path):
    folder = copied(1, "study", tmp_path)
    for path in folder.glob("*.npz"):
        if path.name != file_name("1:16:2"):  # the second group's short last piece
            path.unlink()
    found, whole = cs.read_checkpoint(folder), expected(1, "study")
    assert found[["group", "cell", "replicate"]].values.tolist() == [[1, k, 16] for k in range(4)]
    assert list(found.pvalue) == list(whole.query("a_source == 0 and replicate == 16").pvalue)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("kind", "rows"), [("study", 136), ("scan", 24)])
def test_damage_is_reported_and_nothing_is_changed(version, kind, rows, tmp_path):
    folder = copied(version, kind, tmp_path)
    pieces = sorted(folder.glob("*.npz"))
    pieces[0].write_bytes(pieces[0].read_bytes()[:-40])
    before = contents(folder)
    with pytest.warns(cs.ReliabilityWarning, match=f"1 of the {len(pieces)} pieces"):
        found = cs.read_checkpoint(folder)
    assert found.attrs["damaged"] == [pieces[0].name]
    assert rows - 8 <= len(found) < rows
    assert contents(folder) == before
    for piece in pieces:
        piece.unlink()
    assert cs.read_checkpoint(folder)["pvalue" if kind == "study" else "P"].empty


@pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
def test_no_wrong_byte_in_format_1_gives_a_wrong_value(tmp_path):
    folder = copied(1, "scan", tmp_path)
    piece = folder / file_name("0")
    for other in set(folder.glob("*.npz")) - {piece}:
        other.unlink()
    sound, whole, reported = piece.read_bytes(), cs.read_checkpoint(folder), 0
    for place in range(0, len(sound), 7):
        piece.write_bytes(sound[:place] + bytes([sound[place] ^ 0xFF]) + sound[place + 1 :])
        found = cs.read_checkpoint(folder)
        reported += found.empty
        assert found.attrs["damaged"] == [piece.name] if found.empty else found.equals(whole)
    assert reported > len(sound) / 14


def test_an_interrupted_study_reads_as_the_rows_that_it_finished(tmp_path):
    def interrupt(finished, total):
        if finished == 3:
            raise KeyboardInterrupt

    grid = {"a_source": [1, 0], "n_fit": [None, 50], "u": [(0, 1, 0.5, 0, 1)]}
    options = {"methods": {"a": "is", "same": "is"}, "grid": grid, "replicates": 2, "rng": 0}
    with pytest.raises(KeyboardInterrupt):
        cs.studies.run_study(small, **options, checkpoint=tmp_path, progress=interrupt)
    partial = cs.read_checkpoint(tmp_path)
    whole = cs.studies.run_study(small, **options, checkpoint=tmp_path).pvalues
    finished = whole.query("a_source == 1 or replicate == 0").reset_index(drop=True)
    pd.testing.assert_frame_equal(partial, finished, check_exact=True)
    pd.testing.assert_frame_equal(cs.read_checkpoint(tmp_path), whole, check_exact=True)
    assert partial.attrs["missing"] == 1


def test_a_study_of_release_0_1_is_not_resumed(tmp_path):
    folder = copied(1, "study", tmp_path)
    before = contents(folder)
    with pytest.raises(cs.InputError, match=r"release 0\.1.*read_checkpoint"):
        cs.studies.run_study(small(), replicates=17, rng=7, checkpoint=folder)
    assert contents(folder) == before


def test_other_work_gives_a_row_for_each_piece(tmp_path):
    run_pieces(lambda k: {"p": [k, 0.5]}, {"a": 1}, identity="a", checkpoint=tmp_path)
    (row,) = cs.read_checkpoint(tmp_path).itertuples()
    assert (row.piece, row.p.tolist()) == ("a", [1, 0.5])
    (row,) = cs.read_checkpoint(FIXTURES / "checkpoint_v1").itertuples()
    np.testing.assert_equal([row.p, row.note], [[0.25, np.nan], ["", "é"]])


def test_a_folder_that_is_no_checkpoint_is_refused(tmp_path):
    with pytest.raises(cs.InputError, match=r"Cannot read .*checkpoint\.json"):
        cs.read_checkpoint(tmp_path)
