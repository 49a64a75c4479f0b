"""Checks for slips in preparing the tables."""

import difflib

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.data.losses import LostKind
from cspcr_ppl.diagnostics.repeats import Repeats
from cspcr_ppl.diagnostics.units import LEAST_FACTOR
from cspcr_ppl.diagnostics.verdict import RAREST, Check, CheckKind, graded, level_of
from cspcr_ppl.runtime.spelling import quoted

# A variance that is too small by these factors takes a level of 0.05 to 0.052, and to 0.074.
INFLATION = 1.02, 1.2
_MOST_ARMS, _LEAST_ARM = 6, 20


def repeats_check(population: str, repeats: Repeats) -> Check:
    return graded(
        CheckKind.REPEATED_ROWS,
        level_of(*(repeats.inflation > bar for bar in INFLATION)),
        f"repeated rows in the {population}",
        f"{repeats.count:,} of {repeats.n_rows:,}",
        "under 1%",
        f"{repeats.count:,} of the {population}'s {repeats.n_rows:,} rows repeat another in every "
        f"column, more than chance explains, as do those with {repeats.example}. Each counts as "
        "new evidence, so the p-value is too small.",
        "Check any merge, and drop the copies or give their ID as `cluster`.",
        population=population,
        count=repeats.count,
    )


def shared_outcomes_check(repeats: Repeats, are_tested: bool) -> Check:
    effect = "They say nothing of the main assumption, so its checks leave them out."
    if are_tested:
        effect = "They are no random part of the target, which assume='nothing' needs."
    return graded(
        CheckKind.SHARED_ROWS,
        "caution",
        "source rows in the target",
        f"{repeats.count:,} of {repeats.n_rows:,} outcomes",
        "none",
        f"{repeats.count:,} of the target's {repeats.n_rows:,} rows with an outcome are the "
        f"source's own, such as that with {repeats.example}. {effect}",
        "Take them out of the target, or blank their outcomes there.",
        count=repeats.count,
    )


def units_check(column: str, factor: float) -> Check:
    wider, narrower = ("target", "source") if factor > 1 else ("source", "target")
    times = f"{max(factor, 1 / factor):,.1f}"
    return graded(
        CheckKind.UNITS,
        "caution",
        f"scale of {column!r}",
        f"{times} times as large in the {wider}",
        f"< {LEAST_FACTOR}",
        f"The values of {quoted(column)} are about {times} times as large in the {wider} as in the "
        f"{narrower}, as if they were in other units.",
        "Check that both tables measure it alike.",
        column=column,
        factor=factor,
    )


def stray_arm_checks(tables: list[Data]) -> list[Check]:
    """For a value of X that has next to no rows, beside a few arms that have many."""
    checks = []
    for k, column in enumerate(tables[0].schema.x.columns):
        codes = np.concatenate([rows.codes["x"][:, k] for rows in tables])
        values, counts = np.unique(codes, return_counts=True)
        stray = counts < RAREST[1]
        # A count or a scale thins out by degrees, so among numbers only two arms make one stray.
        most = _MOST_ARMS if column.nominal else 2
        if stray.any() and 2 <= (~stray).sum() <= most and counts[~stray].min() >= _LEAST_ARM:
            arms = [column.show(value) for value in values[~stray]]
            shown = [column.show(value) for value in values[stray]]
            checks.append(_stray_arm_check(column.name, shown, int(counts[stray].sum()), arms))
    return checks


def _stray_arm_check(column: str, values: list[str], count: int, arms: list[str]) -> Check:
    near = difflib.get_close_matches(values[0], arms, 1)
    shown, rows = " or ".join(values[:3]), f"{count} {'rows' if count > 1 else 'row'}"
    return graded(
        CheckKind.STRAY_ARM,
        "caution",
        f"stray values of {column!r}",
        f"{shown} in {rows}",
        "none",
        f"Column {quoted(column)} is {shown} in only {rows}, so X was not read as just its "
        f"{len(arms)} arms, and the effects are not their plain comparison.",
        f"If that is a slip{f' for {near[0]}' if near else ''}, correct it. Else drop those rows.",
        column=column,
        values=values,
        count=count,
    )


def lost_kind_check(lost: LostKind) -> Check:
    kind = f"no {lost.column!r}" if lost.value is None else f"{lost.column!r} = {lost.value}"
    is_outcome = lost.role in ("y", "event")
    harm = "which biases the result" if is_outcome else "so the result hardly speaks for them"
    remedy = "Find out why those values are missing, and check `na_values`."
    if lost.role == "event":
        remedy = "A censored row needs the time at which it was last seen, and 0 as its event."
    return graded(
        CheckKind.LOST_KIND,
        level_of(True, is_outcome),
        f"{lost.population} rows with {kind}",
        f"{lost.count:,} of {lost.n_rows:,} left out",
        "< 90%",
        f"Missing values take out {lost.count:,} of the {lost.population}'s {lost.n_rows:,} rows "
        f"with {kind}, and far fewer of the others, {harm}.",
        remedy,
        **vars(lost),
    )
