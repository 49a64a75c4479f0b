"""Summaries, plots and stored results."""

import json
import pickle
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import cspcr_ppl as cs
from tests.analysis.admissions import ROLES, study

NASTY = "<b>$\\oops{[bold]$"


@pytest.fixture(scope="module")
def result():
    frames = [frame.rename(columns={"stay": NASTY}) for frame in study()]
    return cs.shifted_ci_test(*frames, **ROLES | {"v": [NASTY, "fever"]}, rng=0)


def test_the_summary_fits_a_screen_and_shows_thresholds(result):
    lines = result.summary().splitlines()
    assert len(lines) <= 35 and max(map(len, lines)) <= 100
    assert any(line.startswith("effective sample size") and "≥ 50" in line for line in lines)


def test_html_escapes_names(result):
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()


def test_plots_render_together_and_alone(result, tmp_path):
    figure = result.plot()
    figure.savefig(tmp_path / "panel.png", dpi=30)
    assert len(figure.axes) == 6
    ax = Figure().add_subplot()
    assert result.plot("sensitivity", ax=ax) is ax
    curves = [curve.pvalues for curve in result.diagnostics.sensitivity]
    assert list(ax.lines[0].get_ydata()) in curves
    with pytest.raises(cs.InputError, match="must be one of"):
        result.plot("trace")


def test_json_and_pickle_round_trips(result, tmp_path):
    result.to_json(tmp_path / "result.json")
    loaded = cs.Result.from_json(str(tmp_path / "result.json"))
    assert loaded == result == pickle.loads(pickle.dumps(result))
    assert loaded.summary() == result.summary()


def test_a_result_stored_in_format_1_opens_whole():
    text = (Path(__file__).parent / "result-v1.json").read_text()
    stored = cs.Result.from_json(text)
    added = {"version": 2, "effect": None, "effects": [], "components": [], "background": None}
    assert stored.to_dict() == json.loads(text) | added
    assert "Verdict" in stored.summary() and len(stored.plot().axes) == 6


def test_a_result_stored_in_format_2_opens_whole():
    text = (Path(__file__).parent / "result-v2.json").read_text()
    stored = cs.Result.from_json(text)
    assert stored.to_dict() == json.loads(text)
    assert stored.effect.low < stored.effect.estimate and stored.components[0].kind == "trend"
    assert "Verdict" in stored.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "Upgrade"),
        ({"format": "other"}, "not a stored"),
        ({"pvalue": "x"}, "damaged"),
    ],
)
def test_unreadable_records(result, change, message):
    with pytest.raises(cs.InputError, match=message):
        cs.Result.from_dict(result.to_dict() | change)
