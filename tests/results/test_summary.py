"""What a result says in words."""

from dataclasses import replace

import numpy as np
import pytest

from cspcr_ppl.results import wording
from cspcr_ppl.results.sections import assumptions, effects, methods, populations
from cspcr_ppl.runtime.deferred import Deferred
from cspcr_ppl.stats.effects import Effect
from tests.results.cases import KINDS, case, patients, run, words
from tests.support import report_of


def brief(kind):
    return words(case(kind).summary())


@pytest.mark.parametrize("kind", KINDS)
def test_the_summary_fits_a_screen_and_loses_no_finding(kind):
    result = case(kind)
    lines = result.summary().splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 80
    assert all(
        part in brief(kind)
        for f in result.diagnostics.findings
        for part in (f.problem, *f.remedies)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_details_hold_every_check_and_note(kind):
    result = case(kind)
    details = result.summary(details=True)
    assert details.startswith(result.summary().split("\n\n")[0])
    assert max(map(len, details.splitlines())) <= 80
    assert all(words(note) in words(details) for note in result.notes)
    assert all(f"\n{check.name[:12]}" in details for check in result.diagnostics.checks)


def test_a_crowded_summary_keeps_its_notes_and_only_the_main_assumption():
    notes = [f"Skipped line {k} of the file, which is not data." for k in range(3)]
    summary = replace(case("incomplete"), notes=notes).summary()
    assert len(summary.splitlines()) <= 24 and all(note in words(summary) for note in notes)
    assert "'pain' given X, Z and V" in summary and "More assumptions: summary(" in summary
    assert "no confounder" not in words(summary) and "no confounder" in brief("plain")


def test_the_summary_computes_nothing_that_was_deferred():
    result = run(patients())
    deferred = [result.diagnostics.extras]
    deferred += [value for value in vars(result).values() if isinstance(value, Deferred)]
    result.summary()
    assert len(deferred) == 2 and all(value._compute is not None for value in deferred)


def test_the_answer_comes_first_in_the_users_names():
    effect = case("plain").effect
    assert brief("plain").startswith(
        "Is the treatment 'treated' (X) related to 'pain' in the target, given the confounders Z "
        "('age' and 'clinic')?"
    )
    size = f"{effect.estimate:+.2f} (95% interval {effect.low:+.2f} to {effect.high:+.2f})"
    assert f"'treated' = 1 against 0 goes with larger 'pain': {size}" in brief("plain")
    assert "goes with smaller 'pain'" in brief("bare")
    assert "in the source" in brief("pcr") and "in the weighted target" in brief("survey")
    assert "restricted mean survival ('days' up to 120)" in brief("survival")
    assert all(wording.size(effect) in brief("arms") for effect in case("arms").effects)


def test_a_direction_needs_a_reliable_rejection_and_an_interval_beyond_zero():
    unsettled = words(replace(case("plain"), pvalue=0.06).summary())
    assert "no evidence" in unsettled and "direction is unsettled" in unsettled
    assert "cannot say" in brief("breached") and brief("breached").count("95% interval") == 1
    assert wording.size(case("breached").assumption_free[0]) in brief("breached")
    for text in (unsettled, *map(brief, ("null", "curve", "breached", "release 0.1"))):
        assert "goes with" not in text


def test_the_plug_in_pvalue_is_never_shown():
    result = replace(case("sign"), pvalue_plugin=0.000777)
    assert "0.00078" not in result.summary(details=True) + report_of(result)
    assert "0.00078" in replace(result, pvalue=0.000777).summary()


def test_rounding_never_crosses_the_level_or_reaches_zero():
    assert wording.p_text(0.04996, 0.05) == "p = 0.04996"
    assert wording.p_text(0.0504, 0.05) == "p = 0.050"
    assert (
        wording.size(Effect("", 19.604, 10, 0.004, 39.2, 1)) == "+20 (95% interval +0.004 to +39)"
    )
    assert (wording.percent(0.998), wording.percent(1.0)) == (">99%", "100%")


def test_rows_that_were_dropped_and_unknown_notes_are_on_the_first_screen():
    assert "Source: 370 rows used; left out 70 with missing values, 60 without Y" in brief(
        "incomplete"
    )
    assert "Target: 430 rows used; left out 70 with missing values" in brief("incomplete")
    assert "of the target's complete rows" in methods.findings(case("incomplete"))
    assert "missing values filled in 70" in brief("filled")
    note = "Left out 3 of 900 rows for a missing 'wave'."
    assert note in words(replace(case("plain"), notes=[note]).summary())


@pytest.mark.parametrize("kind", ["incomplete", "filled", "survey", "survival", "release 0.1"])
def test_the_flow_of_rows_adds_up(kind):
    rows = {row[0]: row[1:] for row in populations.flow(case(kind)).rows}
    for side in range(2):
        lost = [row[side] for label, row in rows.items() if label.startswith("Left out")]
        left = int(rows["Given"][side]) - sum(int(count) for count in lost if count.isdigit())
        assert left == int(rows["Used in the test"][side])


def statuses(result):
    return {premise.claim: premise.status for premise in assumptions.assumptions(result)}


def test_each_assumption_says_whether_it_was_checked():
    shared = "'pain' given X, Z and V is the same in both populations"
    found = [statuses(case(kind)).get(shared) for kind in ("plain", "unchecked", "breached", "pcr")]
    assert found == ["No breach found", "Not checked", "In doubt", None]
    for kind, claim in {
        "plain": "rows are independent",
        "bare": "no confounder is missing",
        "survey": "the clusters in 'ward' are independent",
        "survival": "censoring is unrelated to the event time",
        "incomplete": "outcomes are missing at random",
        "filled": "gaps in Z and V are missing at random",
    }.items():
        assert statuses(case(kind))[claim] == "Cannot be checked"


def test_a_small_pvalue_is_never_called_no_breach():
    old = case("release 0.1")
    assert old.diagnostics.verdict == "ok" and old.diagnostics.assumption.pvalue < 0.05
    assert "in doubt: 'pain' given X, Z and V" in words(old.summary())


def test_a_target_model_without_rows_is_not_called_checked():
    result, claim = case("models"), "the covariate models are right"
    fits = [fit for fit in result.diagnostics.model_fit if fit.population == "source"]
    diagnostics = replace(result.diagnostics, fits=Deferred(lambda: fits))
    declared = replace(result, diagnostics=diagnostics)
    assert (statuses(result)[claim], statuses(declared)[claim]) == (
        "No breach found",
        "Not checked",
    )


@pytest.mark.parametrize("x", ["treated", "dose"])
def test_a_breach_adds_its_own_size_to_the_targets_effect(x):
    """The estimate cannot see the breach, so the truth is what the target's outcomes show."""

    def tables(delta):
        source, target = patients(lambda t: t[x] * (-0.9 + delta * t.in_target), 4000, slope=0.3)
        return source, target

    def true_effect(delta):
        target = tables(delta)[1]
        design = np.c_[target[x], target.age, np.ones(len(target))]
        return np.linalg.lstsq(design, target.pain)[0][0]

    source, target = tables(0)
    effect = run([source, target.drop(columns="pain")], x=x).effect
    delta = effects.breach_to_zero(effect)
    assert abs(true_effect(0) - effect.estimate) < 3 * effect.se
    assert abs(true_effect(-effect.estimate)) < 3 * effect.se
    # Had the source shown that direct effect too, the interval would just touch zero.
    source = source.assign(pain=source.pain + delta * source[x])
    moved = run([source, target.drop(columns="pain")], x=x).effect
    assert abs(moved.high) < 0.1 * effect.se < delta


def test_the_breach_is_stated_only_as_far_as_it_holds():
    def said(kind):
        return " ".join(effects.breach(case(kind)))

    assert f"were {case('plain').effect.low:.2f} lower in the target" in said("plain")
    assert said("plain").startswith("If, at equal Z and V, the direct effect of 'treated' = 1")
    assert f"a breach of +{-case('bare').effect.high:.2f}" in said("bare")
    assert "that effect's size" in said("bare") and "that effect's size" not in said("plain")
    own, effect = case("plain").assumption_free[0], case("plain").effect
    assert f"differs from the estimate by {own.estimate - effect.estimate:+.2f}" in said("plain")
    assert "own outcomes" not in said("unchecked")
    assert "includes zero with no breach" in said("null")
    assert "rejected only through a curve in 'dose'" in said("curve")
    assert "'heparin'" in said("arms") and len(effects.breach_table(case("arms")).rows) == 3
    for kind in ("breached", "algorithm2", "pcr", "release 0.1"):
        assert not any(map(str.isdigit, said(kind)))


# Each phrase must be in the methods of these kinds of result, and of no other.
_RANKED = {"sign", "algorithm2", "pcr", "release 0.1"}
_MODELLED = _RANKED | {"models"}
PHRASES = {
    "doubly robust extension": set(KINDS) - _MODELLED,
    "forward search": set(KINDS) - _MODELLED - {"bare"},
    "(HC2)": set(KINDS) - _MODELLED - {"survey"},
    "clustering by 'ward' (CR2)": {"survey"},
    "survey weights in 'weight'": {"survey"},
    "Cox models": {"survival"},
    "regression imputation": {"filled"},
    "70 source rows with missing values": {"incomplete"},
    "Šidák": set(KINDS) - _RANKED - {"bare"},
    "a curve": {"curve"},
    "slope of": {"curve"},
    "59 counterfeit": _RANKED,
    "posterior uncertainty included": {"models", "sign", "release 0.1"},
    "treated as exact": {"algorithm2", "pcr"},
    "kept the source's distribution": {"models", "sign", "release 0.1"},
    "The effect is": set(KINDS) - {"algorithm2", "pcr", "release 0.1"},
    "was not checked": {"unchecked"},
    "surrogate": set(KINDS) - {"bare", "pcr"},
}


@pytest.mark.parametrize("phrase", PHRASES)
def test_the_methods_are_true_of_the_options(phrase):
    assert {kind for kind in KINDS if phrase in methods.methods(case(kind))} == PHRASES[phrase]


def test_the_methods_say_how_categories_of_the_outcome_were_scored():
    result = run([t.assign(pain=np.where(t.pain > 0, "worse", "better")) for t in patients()])
    assert "scored 0, 1, … in the order 'better' < 'worse'." in methods.methods(result)
    assert "scored" not in methods.methods(case("plain"))


def test_the_results_sentence_carries_the_verdict():
    assert "advised caution (source rows left out, 14.0%" in methods.findings(case("incomplete"))
    assert "We found no evidence" in methods.findings(case("null"))
    unreliable = methods.findings(case("breached"))
    assert "no conclusion" in unreliable and "p = " not in unreliable
