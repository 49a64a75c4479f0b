"""The question, its answer and what to do, in the user's column names."""

from cspcr_ppl.diagnostics.verdict import CheckKind
from cspcr_ppl.results import wording
from cspcr_ppl.results.notes import NoteKind
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.sections import arms, sites
from cspcr_ppl.stats.effects import Effect
from cspcr_ppl.stats.tuning import FEATURE_SHARES

_MOSTLY_COVERED = 0.9
_EVEN = 0.9  # Below this, the effect's weights count for less than this share of the target's rows.
_ACTIONS = {
    "ok": "No check found a problem. Report the result with its assumptions.",
    "caution": "Mend what follows, or report it with the result.",
    "unreliable": "Draw no conclusion. Mend what follows, and run again.",
}


def question(result: ResultRecord) -> str:
    z = result.columns["z"]
    given = f", given the confounders Z ({wording.named(z, 2)})" if z else ""
    x = wording.name(result, "x")
    x = f"{x} (X)" if len(result.columns["x"]) == 1 else x
    pair = f"the treatment {x} related to {wording.tested_outcome(result)}"
    return f"Is {pair} in {wording.population(result)}{given}?"


def rejects(result: ResultRecord) -> bool:
    return result.pvalue < result.alpha


def is_unreliable(result: ResultRecord) -> bool:
    return result.diagnostics.verdict == "unreliable"


def conclusion(result: ResultRecord) -> str:
    p, level = wording.p_text(result.pvalue, result.alpha), f"at the {result.alpha:g} level"
    related = f"{wording.name(result, 'x')} and {wording.tested_outcome(result)} are related"
    if is_unreliable(result):
        return f"This test cannot say whether {related}: its p-value is unreliable ({p})."
    if rejects(result):
        return f"Yes, {level}, {related} ({p})."
    return f"There is no evidence {level} that {related} ({p})."


def explanation(result: ResultRecord) -> str:
    """What follows the conclusion: the relation's shape, and the effect."""
    if not result.effects:
        effect = no_effect(result)
    elif is_unreliable(result):
        effect = "The estimate of the effect is unreliable too."
    else:
        clearest = wording.clearest(result.effects)
        pieces = _effect(result, clearest), _clipping(result, clearest), arms.sentence(clearest)
        effect = " ".join(filter(None, pieces))
    effect = " ".join(filter(None, [effect, sites.sentence(result), without_assumption(result)]))
    if is_unreliable(result):
        return effect
    if rejects(result):
        return f"{shape(result)} {effect}".strip()
    return f"That does not rule out an effect. {effect}"


def without_assumption(result: ResultRecord) -> str:
    """The clearest effect as the target's own outcomes give it, or nothing."""
    contrast = wording.clearest(result.effects).contrast if result.effects else None
    for effect in (e for e in result.assumption_free if e.contrast == contrast):
        return f"The target's own outcomes (assume='nothing') give {wording.size(effect)}."
    return ""


def action(result: ResultRecord) -> str:
    return _ACTIONS[result.diagnostics.verdict]


def advice(result: ResultRecord) -> list[tuple[str, str]]:
    """Each finding's level and words. Those with one cause share a remedy, which is said once."""
    said: set[str] = set()
    pieces = []
    for finding in result.diagnostics.findings:
        fresh = [remedy for remedy in finding.remedies if remedy not in said]
        said.update(fresh)
        pieces.append((finding.level, " ".join([finding.problem, *fresh])))
    return pieces


def notices(result: ResultRecord) -> list[str]:
    """The notes that a reader of the answer must see, with any that the user added to `notes`."""
    routine = routine_notes(result)
    return [text for text in result.notes if text not in routine]


def routine_notes(result: ResultRecord) -> list[str]:
    return [note.text for note in result.typed_notes if note.routine]


def no_effect(result: ResultRecord) -> str:
    """Why the result has none."""
    if result.method != "default":
        return "This method estimates no effect; the default test does."
    if "reference" not in result.options:
        return "The release that stored this result estimated no effect."
    reasons = (note.text for note in wording.notes_of(result, NoteKind.NO_EFFECT))
    return next(reasons, "There is no effect to give.")


def shows_trend(result: ResultRecord) -> bool:
    return any(c.kind == "trend" and c.pvalue < result.alpha for c in result.components)


def other_shapes(result: ResultRecord) -> str:
    """What the test found other than a steady trend, or nothing."""
    significant = [part for part in result.components if part.pvalue < result.alpha]
    significant.sort(key=lambda part: part.pvalue)
    shapes = [f"a curve in {wording.name(result, 'x')}" for c in significant if c.kind == "curve"][
        :1
    ]
    columns = list(dict.fromkeys(c.column for c in significant if c.kind == "interaction"))
    if columns:
        shapes.append(f"an interaction with {wording.named(columns, 3)}")
    if features := [kind for kind in FEATURE_SHARES if any(c.kind == kind for c in significant)]:
        shapes.append(f"a change in the {wording.joined(features)} of {wording.name(result, 'y')}")
    return " and ".join(shapes)


def shape(result: ResultRecord) -> str:
    """A sentence on those shapes, or nothing."""
    shapes = other_shapes(result)
    if not shapes:
        return ""
    if shows_trend(result):
        return f"Beside a trend, there are signs of {shapes}."
    if any(map(wording.excludes_zero, result.effects)):
        return f"The test's evidence is for {shapes}, so the effect is not the same for all."
    return f"The evidence is for {shapes}, not for a steady trend."


def _clipping(result: ResultRecord, effect: Effect) -> str:
    """Where it is why the test finds a trend and the interval does not."""
    notes = wording.notes_of(result, NoteKind.CLIPPED)
    if not notes or not shows_trend(result) or wording.excludes_zero(effect):
        return ""
    return (
        f"The two disagree because {wording.name(result, 'y')} has heavy tails: the test clips its "
        "extreme values, and the effect keeps them."
    )


def _covering(result: ResultRecord, effect: Effect) -> str:
    shares = [c.facts.get("share") for c in wording.checks_of(result, CheckKind.COVERAGE)]
    if effect.mean is None or (shares and (shares[0] or 1) < _MOSTLY_COVERED):
        return "the source covers"
    return "can be compared"


def _average(result: ResultRecord) -> str:
    """Which average the effect is, where that matters."""
    average = result.options.get("average", "overlap")
    if average != "overlap":
        return " over the treated" if average == "treated" else " over all rows"
    checks = wording.checks_of(result, CheckKind.AVERAGE)
    if any(check.facts.get("evenness", 1) < _EVEN for check in checks):
        return ", weighted towards where both arms are common"
    return ""


def _effect(result: ResultRecord, effect: Effect) -> str:
    """A direction is given only if the test rejects and the interval excludes zero."""
    where = "On average"
    if effect.covered < _MOSTLY_COVERED:
        where = f"In the {wording.coverage(result)} that {_covering(result, effect)}"
    if average := _average(result):
        where += f", on average{average}" if effect.covered < _MOSTLY_COVERED else average
    y, size, clear = wording.outcome(result), wording.size(effect), wording.excludes_zero(effect)
    picked = ""
    if len(result.effects) > 1:
        picked = f" That is the clearest of {len(result.effects)} effects."
    if clear and rejects(result):
        side = "larger" if effect.estimate > 0 else "smaller"
        return f"{where}, {effect.contrast} goes with {side} {y}: {size}.{picked}"
    stated = f"{where}, the effect of {effect.contrast} on {y} is {size}"
    if clear:
        return (
            f"{stated}.{picked} The interval excludes zero, but the test weighs the evidence "
            "differently, so the direction is unsettled."
        )
    return f"{stated}, so it could have either sign.{picked}"
