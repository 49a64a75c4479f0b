"""The two populations side by side: their columns' roles, their baseline, and their rows."""

import math
from itertools import groupby

from cspcr_ppl.diagnostics.context import Baseline
from cspcr_ppl.results import wording
from cspcr_ppl.results.record import ResultRecord
from cspcr_ppl.results.wording import Table
from cspcr_ppl.runtime.spelling import quoted

ROLES = {"x": "Treatment, X", "z": "Confounders, Z", "v": "Surrogates, V", "y": "Outcome, Y"}
_SAMPLING = {"cluster": "Clusters", "row_weights": "Survey weights"}
_SIDES = "source", "target"
_MOST_LINES = 40  # of the baseline table, for each role
_NONE = "–"

# Why rows were left out, in the order in which they were. Each key follows "source" or "target".
_LOSSES = {
    "rows left out": "with missing values",
    "rows of weight zero": "of weight zero",
    "rows not covered": "unlike any source row",
    "rows without Y": "without {outcome}",
}


def roles(result: ResultRecord) -> list[tuple[str, str]]:
    pairs = [
        (title, wording.named(result.columns[role], 30) or "none")
        for role, title in (ROLES | {"event": "Event", "sites": "Sites"}).items()
        if role in result.columns
    ]
    for role, title in _SAMPLING.items():
        if role in result.columns:
            column, only = (
                wording.sampling_column(result, role),
                wording.only_table_with(result, role),
            )
            pairs.append((title, f"{column}, in the {only} only" if only else column))
    return pairs


def baseline(result: ResultRecord) -> Table | None:
    if result.context is None:
        return None
    rows, omitted = [], 0
    for role, title in ROLES.items():
        lines = [line for line in result.context.baseline if line.role == role]
        widest = sorted(range(len(lines)), key=lambda k: -abs(lines[k].gap or 0))[:_MOST_LINES]
        omitted += len(lines) - len(widest)
        if lines:
            rows.append([title])
        for _, group in groupby((lines[k] for k in sorted(widest)), lambda line: line.column):
            rows += [_baseline_row(line, k == 0) for k, line in enumerate(group)]
    caption = "Means (sd) and shares, before the test's own weighting"
    if only := wording.only_table_with(result, "row_weights"):
        caption += f", with survey weights in the {only} only"
    elif "row_weights" in result.columns:
        caption += ", with survey weights"
    caption += (
        ". The gap is the source less the target, in pooled sd. The test allows for gaps in "
        f"{wording.letters(result)}, but large ones cost precision and coverage."
    )
    if any(result.rows.get(f"{side} rows left out") for side in _SIDES):
        caption += " Rows that were left out for missing values are not counted."
    if all(line.target_mean is None for line in result.context.baseline):
        caption += " The target is known only through its model, so it has no rows to describe."
    if omitted:
        caption += f" {omitted:,} lines with smaller gaps are only in the JSON."
    return Table(["", "Source", "Target", "Gap"], rows, caption)


def _label(line: Baseline) -> str:
    return line.column if line.category is None else f"{line.column} = {line.category}"


def _cell(line: Baseline, mean: float | None, sd: float | None) -> str:
    if mean is None:
        return _NONE
    if line.category is not None:
        return "<0.1%" if 0 < mean < 0.0005 else f"{mean:.1%}"
    spread = max(line.source_sd or 0, line.target_sd or 0)
    decimals = 2 - math.floor(math.log10(spread)) if spread else 2
    style = f",.{max(decimals, 0)}f" if -6 <= decimals <= 6 else ".3g"
    return f"{mean:{style}}" + ("" if sd is None else f" ({sd:{style}})")


def cells(lines: list[Baseline], side: str) -> dict[str, str]:
    """One population's, by their labels: Y's, then V's and Z's."""
    ordered = sorted(lines, key=lambda line: "yvz".index(line.role))
    sizes = ((line, getattr(line, f"{side}_mean"), getattr(line, f"{side}_sd")) for line in ordered)
    return {_label(line): _cell(line, mean, sd) for line, mean, sd in sizes if mean is not None}


def _baseline_row(line: Baseline, is_first: bool) -> list[str]:
    """Of a column's lines, only the first counts its missing values."""

    def cell(mean: float | None, sd: float | None, missing: int) -> str:
        shown = _cell(line, mean, sd)
        return (
            f"{shown}\n{missing:,} missing" if missing and is_first and mean is not None else shown
        )

    return [
        _label(line),
        cell(line.source_mean, line.source_sd, line.source_missing),
        cell(line.target_mean, line.target_sd, line.target_missing),
        _NONE if line.gap is None else f"{line.gap:+z.2f}",
    ]


def used(result: ResultRecord, side: str) -> int | None:
    """How many of a population's rows the p-value rests on, if that is known."""
    rows = result.rows
    if side == "source":
        return rows.get("source rows used", rows["tested"])
    if result.method == "pcr":
        return None
    if "target rows used" in rows or "target rows" not in rows:
        return rows.get("target rows used")
    return rows["target rows"] - sum(losses(result, "target").values())


def losses(result: ResultRecord, side: str, outcome: str = "Y") -> dict[str, int]:
    """The rows that were left out, by the reason. `outcome` is the word for Y."""
    counts = {reason: result.rows.get(f"{side} {key}", 0) for key, reason in _LOSSES.items()}
    return {reason.format(outcome=outcome): count for reason, count in counts.items() if count}


def flow(result: ResultRecord) -> Table:
    """From the rows given to those tested."""
    counts = result.rows
    sides = [side for side in _SIDES if used(result, side) is not None]
    steps = {
        "Given": [counts.get(f"{side} rows") for side in sides],
        **{
            f"Left out: {reason.format(outcome='Y')}": [
                counts.get(f"{s} {key}") or None for s in sides
            ]
            for key, reason in _LOSSES.items()
        },
        "Used in the test": [used(result, side) for side in sides],
    }
    asides = {
        "Clusters": [counts.get(f"{side} clusters") for side in sides],
        "Kept by filling missing values": [counts.get(f"{side} rows filled") for side in sides],
        "Events before the horizon": [counts.get("events"), counts.get("target events")],
        "Censored before the horizon": [counts.get("censored"), None],
        "Reached the horizon": [counts.get("reached the horizon"), None],
        "Known outcomes"
        if wording.assumed(result) == "nothing"
        else "Outcomes, used only to compare": [None, counts.get("target rows with Y")],
    }

    def lines(parts: dict[str, list[int | None]]) -> list[list[str]]:
        return [
            [label, *(_NONE if count is None else f"{count:,}" for count in row[: len(sides)])]
            for label, row in parts.items()
            if any(row[: len(sides)])
        ]

    rows = lines(steps)
    if others := lines(asides):
        rows += [["Also counted"], *others]
    missing = [_missing(result, side) for side in sides]
    if any(missing):
        missing.append("A row may lack several.")
    return Table(["Rows", *map(str.capitalize, sides)], rows, " ".join(filter(None, missing)))


def _missing(result: ResultRecord, side: str) -> str:
    columns = (column for role in "xzv" for column in result.columns[role])
    counts = {c: n for c in columns if (n := result.rows.get(f"{side} rows missing {c}"))}
    worst = sorted(counts, key=lambda column: -counts[column])
    shown = [f"{quoted(column)} ({counts[column]:,})" for column in worst[:8]]
    if len(worst) > 8:
        shown.append(f"{len(worst) - 8:,} more columns")
    return f"Rows left out of the {side} lack {wording.joined(shown)}." if shown else ""


def flow_in_brief(result: ResultRecord) -> list[str]:
    """A sentence for each population."""
    sentences = []
    for side in _SIDES:
        if (count := used(result, side)) is None:
            continue
        text = f"{side.capitalize()}: {count:,} rows used"
        if wording.assumed(result) == "nothing":
            text += (
                ", only to sharpen the result"
                if side == "source"
                else f", {result.rows['tested']:,} with an outcome"
            )
        if (
            events := result.rows.get("events" if side == "source" else "target events")
        ) is not None:
            text += f", with {events:,} events ({wording.name(result, 'event')} = 1) by the horizon"
        if lost := losses(result, side):
            text += f"; left out {', '.join(f'{n:,} {reason}' for reason, n in lost.items())}"
        if filled := result.rows.get(f"{side} rows filled"):
            text += f"; missing values filled in {filled:,}"
        sentences.append(f"{text}.")
    return sentences
