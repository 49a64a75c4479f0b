"""The effect's two parts, and how much of V's slope would have to be non-causal to undo it.

The target's effect is the source's own, plus V's slope times the change in X's effect on V. If a
share s of that slope is not causal, then so is the share s of that correction.
"""

from cspcr_ppl.diagnostics.pathways import Pathway
from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.sections import answer, effects, populations
from cspcr_ppl.results.wording import Table
from cspcr_ppl.runtime.spelling import quoted
from cspcr_ppl.stats.effects import Effect

SOURCE, CORRECTION, TARGET = (
    "The source's own effect",
    "Correction through V",
    "The target's effect",
)


def clearest(result: ResultRecord) -> tuple[Effect, Pathway] | None:
    """The clearest effect and its parts, if the result has them and can be believed."""
    if not result.effects or result.context is None or answer.is_unreliable(result):
        return None
    effect = wording.clearest(result.effects)
    own = (p for p in result.context.pathways if p.source.contrast == effect.contrast)
    return next(((effect, pathway) for pathway in own), None)


def share_to_undo(effect: Effect, pathway: Pathway) -> float | None:
    """The non-causal share of V's slope at which the interval reaches zero, if there is one."""
    needed, correction = effects.breach_to_zero(effect), effect.estimate - pathway.source.estimate
    if needed is None or needed * correction >= 0 or abs(needed) > abs(correction):
        return None
    return -needed / correction


def paragraphs(result: ResultRecord) -> list[str]:
    if (found := clearest(result)) is None:
        return []
    effect, pathway = found
    v, y = wording.named(result.columns["v"], 2), wording.name(result, "y")
    correction = wording.amount(effect.estimate - pathway.source.estimate, effect)
    if not wording.excludes_zero(effect):
        undoing = "The 95% interval includes zero even if all of V's slope is causal."
    elif (share := share_to_undo(effect, pathway)) is None:
        undoing = "The 95% interval would exclude zero even if none of V's slope were causal."
    else:
        part = f"{wording.percent(share)} of V's slope"
        undoing = f"If {part} were not causal, the 95% interval would reach zero."
    return [
        undoing,
        f"The target's effect of {wording.amount(effect.estimate, effect)} is the source's own, "
        f"{wording.amount(pathway.source.estimate, effect)}, plus a correction of {correction} "
        f"because {wording.name(result, 'x')} moves {v} differently in the target.",
        f"That correction takes the slope of {y} on V as causal. Part of it is not, if something "
        "unrecorded, such as frailty, moves both. Randomising X does not prevent that.",
    ]


def table(result: ResultRecord) -> Table | None:
    if (found := clearest(result)) is None:
        return None
    effect, pathway = found
    has_rows = populations.used(result, "target") is not None

    def line(label: str, shown: Effect, interval: bool = True) -> list[str]:
        return [
            label,
            wording.amount(shown.estimate, shown),
            wording.interval(shown) if interval else "–",
        ]

    rows = [[f"On {wording.outcome(result)}"], line(SOURCE, pathway.source)]
    rows += [[CORRECTION, wording.amount(effect.estimate - pathway.source.estimate, effect), "–"]]
    rows += [line(TARGET, effect)]
    for part in pathway.on_v:
        rows += [[f"On {quoted(part.column)}"], line("In the source", part.source)]
        rows += [line("In the target", part.target, has_rows)]
    caption = f"The effects are of {effect.contrast}"
    caption += ", and the source's are at the target's mix of Z." if result.columns["z"] else "."
    return Table(["", "Effect", "95% interval"], rows, caption)
