"""Summaries, plots and stored results."""

import json
import pickle
from pathlib import Path

import pytest

import cspcr_ppl as cs
from tests.analysis.admissions import ROLES, study
from tests.release.test_stored import lost

NASTY = "<b>$\\oops{[bold]$"


@pytest.fixture(scope="module")
def result():
    frames = [frame.rename(columns={"stay": NASTY}) for frame in study()]
    return cs.shifted_ci_test(*frames, **ROLES | {"v": [NASTY, "fever"]}, rng=0)


def test_json_and_pickle_round_trips(result, tmp_path):
    result.to_json(tmp_path / "result.json")
    loaded = cs.Result.from_json(str(tmp_path / "result.json"))
    assert loaded == result == pickle.loads(pickle.dumps(result))
    assert loaded.summary() == result.summary()


def test_a_result_stored_in_format_1_opens_whole():
    text = (Path(__file__).parent / "result-v1.json").read_text()
    stored = cs.Result.from_json(text)
    assert lost(json.loads(text) | {"version": 3}, stored.to_dict()) == []
    assert "Verdict" in stored.summary() and len(stored.plot().axes) == 6


def test_a_result_stored_in_format_2_opens_whole():
    text = (Path(__file__).parent / "result-v2.json").read_text()
    stored = cs.Result.from_json(text)
    assert lost(json.loads(text) | {"version": 3}, stored.to_dict()) == []
    assert stored.effect.low < stored.effect.estimate and stored.components[0].kind == "trend"
    assert "Verdict" in stored.summary()


def test_a_result_stored_in_format_3_opens_whole():
    text = (Path(__file__).parent / "result-v3.json").read_text()
    stored = cs.Result.from_json(text)
    assert lost(json.loads(text), stored.to_dict()) == []
    assert stored.setup.sampling == {"source": {"row_weights": "weight"}, "target": {}}
    (finding,) = [check for check in stored.diagnostics.findings if check.kind == "missing_codes"]
    assert finding.facts == {"column": "No. of visits", "codes": [-999], "count": 12}
    assert "in the target," in stored.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "Upgrade"),
        ({"format": "other"}, "not a stored"),
        ({"pvalue": "x"}, "damaged"),
        ({"typed_notes": [{"kind": "?", "text": "", "routine": False, "facts": {}}]}, "damaged"),
        ({"version": 2, "notes": [1]}, "damaged"),
    ],
)
def test_unreadable_records(result, change, message):
    with pytest.raises(cs.InputError, match=message):
        cs.Result.from_dict(result.to_dict() | change)
