"""The target's effect beside those that each population's own outcomes give."""

from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.sections.answer import is_unreliable
from cspcr_ppl.results.wording import Table
from cspcr_ppl.stats.effects import Effect

ESTIMATED = "Target, estimated"
SOURCE = "Source, own outcomes"
TARGET = "Target, own outcomes"


def beside(result: ResultRecord, effect: Effect) -> dict[str, Effect]:
    """The effect, and those of the same contrast that there are to compare it with."""
    if result.context is None:
        return {ESTIMATED: effect}
    own = {SOURCE: result.context.source_effects, TARGET: result.context.target_effects}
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
    sentences = [
        f"An effect is the average difference in {wording.outcome(result)}"
        f"{' at equal Z' * bool(result.columns['z'])}. The target's is estimated from the source's "
        f"outcomes, and describes {wording.coverage(result)}."
    ]
    sentences += wording.scoring(result)
    if is_unreliable(result):
        sentences.append("It is unreliable, and is shown only to help find the fault.")
    if SOURCE in labels:
        sentences.append("The source's own effect is for another population, so it may differ.")
    if TARGET in labels:
        sentences.append(
            "The target's own outcomes play no part in the estimate or the p-value. Their effect "
            "is for the rows that have one, covered or not."
        )
    if len(result.effects) > 1:
        sentences.append("The intervals are not adjusted for there being several.")
    return " ".join(sentences)
