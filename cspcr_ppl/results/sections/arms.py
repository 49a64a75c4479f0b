"""Each arm's mean and their ratio, the subgroups, and the tables' columns by arm."""

from cspcr_ppl.diagnostics.subgroups import Subgroups
from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.sections import populations
from cspcr_ppl.results.wording import Table
from cspcr_ppl.runtime.spelling import quoted
from cspcr_ppl.stats.effects import Effect, Mean

_MOST_LINES = 24  # of each population, in the table by arm


def _level(value: float, effect: Effect) -> str:
    return wording.amount(value, effect).removeprefix("+")


def _ratio(effect: Effect) -> tuple[str, str]:
    return f"{effect.ratio:#.3g}", f"{effect.ratio_low:#.3g} to {effect.ratio_high:#.3g}"


def sentence(effect: Effect) -> str:
    """Only where there is a ratio, since other means say little without their origin."""
    if effect.ratio is None or effect.mean is None or effect.baseline_mean is None:
        return ""
    first, second = (_level(mean.estimate, effect) for mean in (effect.mean, effect.baseline_mean))
    return "The means are {} and {}, a ratio of {} ({}).".format(first, second, *_ratio(effect))


def means(result: ResultRecord) -> Table | None:
    def line(label: str, mean: Mean, effect: Effect) -> list[str]:
        ends = f"{_level(mean.low, effect)} to {_level(mean.high, effect)}"
        return [label, _level(mean.estimate, effect), ends]

    rows = []
    for effect in result.effects:
        if effect.mean is not None and effect.baseline_mean is not None:
            rows += [[effect.contrast], line("The first arm", effect.mean, effect)]
            rows += [line("The second arm", effect.baseline_mean, effect)]
            rows += [["Their ratio", *_ratio(effect)]] if effect.ratio is not None else []
    caption = f"Each arm's mean of {wording.outcome(result)} in the target, over one mix of Z."
    return Table(["", "Mean", "95% interval"], rows, caption) if rows else None


def clearest(result: ResultRecord) -> Subgroups | None:
    contrast = wording.clearest(result.effects).contrast if result.effects else None
    ranked = sorted(result.by_group, key=lambda own: own.contrast != contrast)
    return next(iter(ranked), None)


def subgroups_sentence(result: ResultRecord) -> str:
    if (found := clearest(result)) is None:
        return ""
    text = f"By {quoted(found.column)}"
    if len(result.effects) > 1:
        text += f", for {found.contrast}"
    if found.pvalue is not None:
        differ = "differs" if found.pvalue < result.alpha else "does not clearly differ"
        text += f", the effect {differ} ({wording.p_text(found.pvalue, result.alpha)})"
    return f"{text}{_left_out(found)}:"


def _left_out(found: Subgroups) -> str:
    return f"; too few rows have {wording.named(found.left_out, 3)}" if found.left_out else ""


def subgroups(result: ResultRecord) -> Table | None:
    rows = []
    for own in result.by_group:
        equal = "" if own.pvalue is None else f"; for equal effects, {wording.p_text(own.pvalue)}"
        rows.append([f"{own.contrast}{equal}{_left_out(own)}"])
        for part in own.groups:
            size = wording.amount(part.effect.estimate, part.effect), wording.interval(part.effect)
            rows.append([part.group, f"{part.n_target:,}", *size])
    if not rows:
        return None
    header = [result.by_group[0].column, "Target rows", "Effect", "95% interval"]
    return Table(header, rows, "The intervals are not adjusted for there being several.")


def by_arm(result: ResultRecord) -> Table | None:
    """The outcomes come first, so that a long Z cannot push them out."""
    arms = result.context.by_arm if result.context else []
    rows = []
    for side in ("source", "target"):
        counts = [getattr(arm, f"n_{side}") for arm in arms]
        if not any(counts):
            continue
        cells = [populations.cells(arm.baseline, side) for arm in arms]
        labels = dict.fromkeys(label for own in cells for label in own)
        rows += [[side.capitalize()], ["Rows", *(f"{count:,}" for count in counts)]]
        rows += [[k, *(own.get(k, "–") for own in cells)] for k in list(labels)[:_MOST_LINES]]
    caption = (
        f"Means (sd) and shares by {wording.name(result, 'x')}, as observed, not adjusted for Z. "
        "The JSON has every column."
    )
    return Table(["", *(arm.arm for arm in arms)], rows, caption) if rows else None
