"""The effect beside each population's own, and how large a breach would undo it.

Suppose that, at equal Z and V, X moves Y by δ more in the target than in the source. The target's
effect is then what was estimated plus δ, since the effect is linear in Y.
"""

from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.sections import answer
from cspcr_ppl.results.wording import Table
from cspcr_ppl.stats.effects import Effect

ESTIMATED = "Target, estimated"
SOURCE = "Source, own outcomes"
TARGET = "Target, own outcomes"
FREE = "Target, nothing assumed"


def beside(result: ResultRecord, effect: Effect) -> dict[str, Effect]:
    """The effect, and those of the same contrast that there are to compare it with."""
    if result.context is None:
        return {ESTIMATED: effect}
    own = {
        SOURCE: result.context.source_effects,
        TARGET: result.context.target_effects,
        FREE: result.assumption_free,
    }
    return {ESTIMATED: effect} | {
        label: other
        for label, effects in own.items()
        for other in effects
        if other.contrast == effect.contrast
    }


def comparison(result: ResultRecord) -> Table | None:
    if not result.effects:
        return None
    rows = []
    for effect in result.effects:
        rows.append([effect.contrast])
        for label, shown in beside(result, effect).items():
            rows.append([label, wording.amount(shown.estimate, shown), wording.interval(shown)])
    return Table(["", "Effect", "95% interval"], rows, _caption(result))


def _caption(result: ResultRecord) -> str:
    labels = {label for effect in result.effects for label in beside(result, effect)}
    held = " at equal Z" if result.columns["z"] else ""
    is_free = wording.assumed(result) == "nothing"
    whose = "its own" if is_free else "the source's"
    sentences = [
        f"An effect is the average difference in {wording.outcome(result)}{held}. The target's is "
        f"estimated from {whose} outcomes, and describes {wording.coverage(result)}."
    ]
    sentences += wording.scoring(result)
    if answer.is_unreliable(result):
        sentences.append("It is unreliable, and is shown only to help find the fault.")
    if SOURCE in labels:
        sentences.append("The source's own effect is for another population, so it may differ.")
    if TARGET in labels and is_free:
        sentences.append("The line for its own outcomes uses only the rows that have one.")
    elif TARGET in labels:
        sentences.append(
            "The target's own outcomes play no part in the estimate or the p-value. Their effect "
            "is for the rows that have one, covered or not."
        )
    if FREE in labels:
        sentences.append(
            "With nothing assumed, they are joined by all the target's rows of X, Z and V."
        )
    if len(result.effects) > 1:
        sentences.append("The intervals are not adjusted for there being several.")
    return " ".join(sentences)


def breach_to_zero(effect: Effect) -> float | None:
    """The δ that brings the interval to zero, or None if the interval includes zero as it is."""
    if not wording.excludes_zero(effect):
        return None
    return -effect.low if effect.low > 0 else -effect.high


def breach(result: ResultRecord) -> list[str]:
    """The paragraphs, about the clearest effect."""
    if result.method == "pcr":
        return ["This baseline carries nothing over to the target, so no such breach bears on it."]
    if wording.assumed(result) == "nothing":
        return ["This result assumes nothing of the source, so no such breach bears on it."]
    if not result.effects:
        return ["A breach is measured against the effect in Y's units, and this result has none."]
    if answer.is_unreliable(result):
        return ["The result is unreliable even with no breach, so there is nothing to undo."]
    effect = wording.clearest(result.effects)
    paragraphs = [
        _sizes(result, effect),
        _meaning(result, effect),
        _scale(result, effect),
        _observed(result, effect),
        _reach(result, effect),
    ]
    return [paragraph for paragraph in paragraphs if paragraph]


def breach_table(result: ResultRecord) -> Table | None:
    """Every effect's breach, where there are several."""
    if (
        len(result.effects) < 2
        or answer.is_unreliable(result)
        or wording.assumed(result) == "nothing"
    ):
        return None
    rows = [
        [
            effect.contrast,
            "none needed" if (to := breach_to_zero(effect)) is None else wording.amount(to, effect),
            wording.amount(-effect.estimate, effect),
        ]
        for effect in result.effects
    ]
    return Table(["Breach that brings to zero", "The interval", "The estimate"], rows)


def _path(result: ResultRecord) -> str:
    return "direct effect" if result.columns["v"] else "effect"


def _held(result: ResultRecord) -> str:
    letters = wording.letters(result, "zv")
    return f", at equal {letters}," if letters else ""


def _sizes(result: ResultRecord, effect: Effect) -> str:
    if (delta := breach_to_zero(effect)) is None:
        return (
            "The 95% interval includes zero with no breach at all. A breach could hide an effect: "
            f"one above {wording.amount(-effect.low, effect)} would put the whole interval above "
            f"zero, and one below {wording.amount(-effect.high, effect)} would put it below."
        )
    signed = wording.amount(delta, effect)
    size = f"{signed[1:]} {'higher' if delta > 0 else 'lower'} in the target than in the source"
    if wording.assumed(result) == "surrogacy":
        size = f"{signed} in the target"
    return (
        f"If{_held(result)} the {_path(result)} of {effect.contrast} were {size}, the "
        f"95% interval would reach zero. That is a breach of {signed}; at "
        f"{wording.amount(-effect.estimate, effect)} the estimate would be zero."
    )


def _meaning(result: ResultRecord, effect: Effect) -> str:
    if wording.assumed(result) == "surrogacy":
        return "Surrogacy makes that direct effect zero. A breach adds its own size to the effect."
    return (
        f"The main assumption makes the {_path(result)} of {effect.contrast} on "
        f"{wording.outcome(result)}{_held(result)} the same in both "
        "populations. A breach is the target's less the source's, in the units of "
        f"{wording.name(result, 'y')}, and adds exactly its own size to the target's effect."
    )


def _scale(result: ResultRecord, effect: Effect) -> str:
    """Sizes that the reader knows, to set the breach against."""
    delta, source = breach_to_zero(effect), beside(result, effect).get(SOURCE)
    known = []
    if source is not None:
        known.append(f"the whole effect in the source is {wording.size(source)}")
    if sd := _outcome_sd(result):
        shown = wording.amount(sd, effect)[1:]
        known.append(f"the sd of {wording.name(result, 'y')} in the source is {shown}")
    if not known:
        return ""
    text = f"For scale, {', and '.join(known)}."
    # A ratio to an effect that may well be zero would be noise.
    if delta is not None and source is not None and wording.excludes_zero(source):
        ratio = abs(delta / source.estimate)
        times = f"{ratio:,.1f} times" if ratio >= 2 else f"{ratio:.{int(ratio < 0.01)}%} of"
        text += f" The breach that brings the interval to zero is {times} that effect's size."
    return text


def _observed(result: ResultRecord, effect: Effect) -> str:
    """What the target's own outcomes suggest, so that a large tolerance cannot falsely reassure."""
    others = beside(result, effect)
    own = others.get(FREE, others.get(TARGET))
    if own is None:
        return ""
    return (
        f"The target's own outcomes give {wording.size(own)}, which differs from the estimate by "
        f"{wording.amount(own.estimate - effect.estimate, effect)}. That difference holds any "
        "breach, but also chance, and any difference in the rows that the two describe."
    )


def _outcome_sd(result: ResultRecord) -> float | None:
    if result.context is None:
        return None
    lines = (line for line in result.context.baseline if line.role == "y")
    return next((line.source_sd for line in lines if line.category is None), None)


def _reach(result: ResultRecord, effect: Effect) -> str:
    """What these sizes do and do not say about the test."""
    shapes = answer.other_shapes(result)
    if shapes:
        verb = "also found" if answer.shows_trend(result) else "rejected only through"
        return (
            f"These sizes are about the average effect. The test {verb} {shapes}. It would take a "
            "breach of that shape to explain that away, and its size is not measured here."
        )
    if wording.excludes_zero(effect) and not answer.rejects(result):
        return "These sizes are about the interval. The test does not reject even with no breach."
    return "These sizes are about the interval. The p-value may cross its level at another size."
