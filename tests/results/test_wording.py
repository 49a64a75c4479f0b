"""The words follow from typed facts, whatever the names hold and whichever table has what."""

import json
import pickle
import re
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import cspcr_ppl as cs
from cspcr_ppl.diagnostics.verdict import CheckKind
from cspcr_ppl.diagnostics.verdict.of_overlap import coverage_check
from cspcr_ppl.diagnostics.verdict.of_sampling import freedom_check
from cspcr_ppl.results.notes import NoteKind, Unused, table_note, unused_option_note
from cspcr_ppl.results.sections import answer, methods
from cspcr_ppl.runtime.deferred import Deferred
from tests.results.cases import KINDS, case, patients, run, words
from tests.support import report_of

CONTROLS = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")
STORED = sorted(Path(__file__).parents[1].glob("re*/**/result-*.json"))


def as_version_2(result):
    """The result as release 0.2 would have stored it, read back."""
    record = result.to_dict() | {"version": 2}
    del record["typed_notes"], record["setup"]
    kept = "name", "value", "threshold", "level", "advice"
    checks = record["diagnostics"]["checks"]
    record["diagnostics"]["checks"] = [{key: check[key] for key in kept} for check in checks]
    return cs.Result.from_dict(record)


@pytest.mark.parametrize("kind", KINDS)
def test_notes_are_plain_text_beside_their_typed_values_and_survive_storage(kind):
    result = case(kind)
    assert result.notes == [note.text for note in result.typed_notes] == result.to_dict()["notes"]
    assert all(type(note) is str for note in result.notes)
    assert cs.Result.from_json(result.to_json()) == result == pickle.loads(pickle.dumps(result))
    assert json.loads(result.to_json()) == result.to_dict()


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_with_only_its_words_stored_gives_the_same_report(kind):
    # Release 0.2 had none of these, nor the check of a finding's backing.
    context = case(kind).context and Deferred(
        lambda: replace(case(kind).context, pathways=[], by_arm=[])
    )
    effects = [effect.times(1, effect.contrast) for effect in case(kind).effects]
    checks = [check for check in case(kind).diagnostics.checks if check.kind != "average"]
    added = {"assumption_free": [], "diagnostics": replace(case(kind).diagnostics, checks=checks)}
    result = replace(case(kind), effects=effects, background=context, **added)
    old = as_version_2(result)
    assert old.summary(details=True) == result.summary(details=True)
    assert old.setup == result.setup
    kinds = [c.kind if c.kind != "backing" else "other" for c in result.diagnostics.checks]
    assert [c.kind for c in old.diagnostics.checks] == kinds


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_stored_check_gets_a_kind_and_keeps_its_advice(path):
    for check in cs.Result.from_json(path).diagnostics.checks:
        assert check.kind != CheckKind.OTHER
        assert " ".join([check.problem, *check.remedies]) == check.advice


@pytest.mark.parametrize("kind", KINDS)
def test_the_report_learns_nothing_from_the_words_of_notes_checks_or_contrasts(kind):
    result = case(kind)
    checks = [replace(check, name="?", value="?") for check in result.diagnostics.checks]
    reworded = replace(
        result,
        notes=["?"] * len(result.notes),
        typed_notes=[replace(note, text="?") for note in result.typed_notes],
        diagnostics=replace(result.diagnostics, checks=checks),
        effects=[replace(effect, contrast="?") for effect in result.effects],
    )
    assert methods.methods(reworded) == methods.methods(result)
    statuses = [re.findall(r"\[[A-Z][a-z ]+\]", words(r.summary(True))) for r in (reworded, result)]
    assert statuses[0] == statuses[1] != []


def test_a_tables_note_is_never_taken_for_another_kind():
    texts = ["Y has heavy tails, says a cell.", "'pain' is ordered by date."]
    result = case("plain").with_notes(after=[table_note(text) for text in texts])
    assert answer.notices(result)[-2:] == texts
    assert methods.methods(result) == methods.methods(case("plain"))


def test_rows_that_were_left_out_are_noted_once_with_their_facts():
    notes = [note for note in case("incomplete").typed_notes if "Left out" in note.text]
    assert [(note.kind, note.routine, note.facts) for note in notes] == [
        (NoteKind.INCOMPLETE_ROWS, True, {"population": side, "count": 70, "lacking": {"age": 70}})
        for side in ("source", "target")
    ]
    assert sum("Kept 70 source" in note for note in case("filled").notes) == 1
    assert "Kept 70 source" not in words(case("filled").summary())


@pytest.mark.parametrize("reason", Unused)
def test_an_unused_option_is_named_beside_the_answer(reason):
    result = case("plain").with_notes(after=[unused_option_note("repeats", reason)])
    assert "The option `repeats` was given but not used: " in words(result.summary())
    stored = cs.Result.from_json(result.to_json())
    assert stored.typed_notes[-1].facts == {"option": "repeats", "reason": reason}


def with_checks(result, *checks):
    return replace(result, diagnostics=replace(result.diagnostics, checks=list(checks)))


def test_a_fact_that_is_not_finite_can_be_stored():
    result = with_checks(case("plain"), freedom_check(np.inf, clustered=False))
    (check,) = cs.Result.from_json(result.to_json()).diagnostics.checks
    assert (check.value, check.facts) == ("inf", {"freedom": None})


def test_a_shared_remedy_is_said_once():
    summary = words(with_checks(case("plain"), coverage_check(0.2), coverage_check(0.3)).summary())
    assert summary.count("The source has enough rows") == 2
    assert summary.count("Add labelled rows") == 1


def test_a_full_stop_in_a_name_cuts_no_advice():
    rng, names = np.random.default_rng(1), ["Dr. Li's No. 1", "No. of drugs", "No. of falls"]
    frames = [
        t.assign(**{n: np.where(np.arange(500) % 50, rng.random(500), -999) for n in names})
        for t in patients()
    ]
    result = run(frames, z=names)
    for shown in (result, as_version_2(result)):
        findings = [c for c in shown.diagnostics.findings if c.kind == CheckKind.MISSING_CODES]
        assert [len(finding.remedies) for finding in findings] == [1, 1, 1]
        assert all(finding.advice in words(shown.summary()) for finding in findings)


@cache
def tables_with_controls():
    """Every name and category has control characters, and a code in Z gives a finding."""
    mark = "\x1b[2J\x07\x9b\u202e"
    names = {name: f"{name}{mark}" for name in patients()[0]}
    frames = [
        t.assign(
            age=t.age.mask(np.arange(500) < 10, -999), pain=t.pain + t.treated * (1 + t.dose**2)
        )
        .replace({"north": f"north{mark}", "heparin": f"heparin{mark}"})
        .rename(columns=names)
        for t in patients()
    ]
    roles = {"y": names["pain"], "z": [names[n] for n in ("age", "clinic", "dose")]}
    return frames, names, roles | {"v": names["marker"], "cluster": names["ward"]}


@pytest.mark.parametrize("x", ["treated", "arm"])
def test_no_control_character_is_shown_for_a_result(x):
    frames, names, roles = tables_with_controls()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = cs.shifted_ci_test(*frames, x=names[x], **roles, rng=0)
        result = result.with_notes(after=[table_note("Sheet \x1b]0;title\x07 was read.")])
        texts = [result.summary(), result.summary(True), report_of(result), result._repr_html_()]
    assert any(warning.category is cs.ReliabilityWarning for warning in caught)
    texts += [str(warning.message) for warning in caught]
    texts += map(repr, (result, result.diagnostics, result.diagnostics.checks, result.effects))
    assert [CONTROLS.findall(text) for text in texts] == [[]] * len(texts)
    assert r"age\x1b[2J" in texts[1] and max(map(len, texts[1].splitlines())) <= 80
    assert result.columns["z"] == roles["z"]


@pytest.mark.filterwarnings("ignore::cspcr_ppl.ReliabilityWarning")
@pytest.mark.parametrize("coded", [False, True])
def test_no_control_character_is_shown_for_a_screen(coded):
    frames, names, roles = tables_with_controls()
    roles = roles | {"z": roles["z"] if coded else roles["z"][1:]}
    screened = cs.screen(*frames, x=[names["treated"], names["arm"]], **roles, progress=False)
    screened.notes.append("Sheet \x1b]0;title\x07 was read.")
    ax = screened.plot().axes[0]
    labels = [ax.get_xlabel(), *(label.get_text() for label in ax.get_yticklabels())]
    assert not CONTROLS.search("".join([screened.summary(), repr(screened), *labels]))
    assert (r"age\x1b[2J" if coded else r"treated\x1b[2J") in screened.summary()


@cache
def sampled(role, source_name, target_name):
    """A test from models, whose tables have the role's column under these names, or lack it."""
    column, tables = {"cluster": "ward", "row_weights": "weight"}[role], []
    for frame, name, y in zip(patients(), (source_name, target_name), ("pain", None), strict=True):
        given = {role: frame[column].rename(name)} if name else {}
        given |= {"y": frame[y]} if y else {}
        tables.append(cs.Data(x=frame.dose, z=frame[["age"]], v=frame[["marker"]], **given))
    model = cs.CovariateModel(x=cs.models.Linear(), v=cs.models.Linear())
    test = cs.ShiftedCITest(*(model.fit(rows, rng=0) for rows in tables), reference="rows")
    return test.run(tables[0], target_data=tables[1], rng=0)


WEIGHTED = "so the hypothesis and the effect are those of the weighted target."


@pytest.mark.parametrize(
    ("source", "target", "applied", "baseline"),
    [
        ("w", None, "in 'w' to the source.", "with survey weights in the source only."),
        (None, "w", f"in 'w' to the target, {WEIGHTED}", "with survey weights in the target only."),
        ("w", "w", f"in 'w', {WEIGHTED}", "with survey weights."),
        ("a", "b", f"in 'a' (source) and 'b' (target), {WEIGHTED}", "with survey weights."),
    ],
)
def test_survey_weights_are_said_only_of_the_table_that_has_them(source, target, applied, baseline):
    result = sampled("row_weights", source, target)
    details = words(result.summary(details=True))
    assert f"We applied the survey weights {applied}" in details and baseline in details
    for text in (details, result._repr_html_(), as_version_2(result).summary()):
        assert ("weighted target" in words(text)) == bool(target)


@pytest.mark.parametrize(
    ("source", "target", "claim", "variance"),
    [
        (
            "c",
            None,
            "source's clusters in 'c' and the target's rows",
            "'c' (CR2) in the source only",
        ),
        (
            None,
            "c",
            "target's clusters in 'c' and the source's rows",
            "'c' (CR2) in the target only",
        ),
        ("c", "c", "clusters in 'c'", "'c' (CR2),"),
        ("a", "b", "clusters in 'a' (source) and 'b' (target)", "and 'b' (target) (CR2),"),
    ],
)
def test_clusters_are_said_only_of_the_table_that_has_them(source, target, claim, variance):
    details = words(sampled("cluster", source, target).summary(details=True))
    assert f"The {claim} are independent." in details and variance in details
    assert ("and that clusters are independent" in details) == bool(source and target)


@pytest.mark.parametrize("lacking", [0, 1])
def test_the_one_call_knows_which_table_has_which_column(lacking):
    frames = list(patients())
    frames[lacking] = frames[lacking].drop(columns=["ward", "weight"])
    result = run(frames, y="days", event="died", cluster="ward", row_weights="weight")
    expected = {"source": {"event": "died"}, "target": {}}
    expected["source" if lacking else "target"] |= {"cluster": "ward", "row_weights": "weight"}
    assert result.setup.sampling == as_version_2(result).setup.sampling == expected
