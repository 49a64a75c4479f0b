"""Which rows serve which purpose, and the account of them that a result gives."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd

from cspcr_ppl.citest.procedure import renumber_rows, with_uncovered
from cspcr_ppl.data.data import Data, from_codes, with_sampling
from cspcr_ppl.data.frames import plain_numbers
from cspcr_ppl.data.labelled import MOST_LABELS
from cspcr_ppl.data.pair import POPULATIONS, Pair
from cspcr_ppl.data.sampling import Sampling
from cspcr_ppl.data.schema import Block, Schema, YesNoColumn
from cspcr_ppl.diagnostics.assumption import MIN_OUTCOMES
from cspcr_ppl.diagnostics.context import Context, describe_arms, describe_baseline
from cspcr_ppl.diagnostics.missing_values import outcomes_are_selective
from cspcr_ppl.diagnostics.verdict import Check, CheckKind
from cspcr_ppl.diagnostics.verdict.of_columns import (
    code_checks,
    lost_outcomes_check,
    missing_check,
)
from cspcr_ppl.diagnostics.verdict.of_slips import lost_kind_check
from cspcr_ppl.results.notes import (
    Note,
    filled_rows_note,
    incomplete_rows_note,
    table_note,
    target_outcomes_note,
    weightless_rows_note,
    without_outcome_note,
    x_order_note,
    y_order_note,
)
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime.deferred import Deferred
from cspcr_ppl.runtime.spelling import level_name


@dataclass(frozen=True)
class Rows:
    """`fitting` has each population's rows for its model, and `covariates` has all of both."""

    covariates: Data
    fitting: tuple[Data, Data]
    tested: Data
    target_outcomes: Data | None
    notes: list[Note]


def split_rows(pair: Pair, horizon: float | None) -> Rows:
    table, roles, has_y, in_target = pair.table, pair.roles, pair.has_y, pair.in_target
    (y,), with_y, numbers = roles["y"], _without_copy(has_y), plain_numbers(table, table.columns)
    blocks = {
        role: {name: numbers[name] if name in numbers else table[name] for name in roles[role]}
        for role in "xzv"
    }
    covariates = _with_words(Data(x=blocks["x"], z=blocks["z"], v=blocks["v"]), pair.words)
    outcomes = Data(x=covariates.x[with_y], y=table[y].iloc[with_y])
    codes = covariates[with_y].codes | {"y": outcomes.codes["y"]}
    labelled = from_codes(covariates.schema, codes, outcomes.outcome)

    source, target = (
        with_sampling(covariates[_without_copy(rows)], _sampling(pair, rows).without("event"))
        for _, rows in pair.sides()
    )
    tested, checked = (
        with_sampling(labelled[_without_copy(rows[has_y])], _sampling(pair, rows & has_y, horizon))
        for _, rows in pair.sides()
    )
    notes, without_y = [], len(source) - len(tested)
    # The weights must describe the tested rows, so the others help only if they are alike.
    if len(tested) < len(source) and not source.sampling.is_simple:
        source = source[has_y[~in_target]]
        notes.append(without_outcome_note(without_y, fitted=False))
    elif outcomes_are_selective(source, has_y[~in_target]):
        source = source[has_y[~in_target]]
        notes.append(without_outcome_note(without_y, fitted=False, selective=True))
    elif len(tested) < len(source):
        notes.append(without_outcome_note(without_y, fitted=True))
    return Rows(covariates, (source, target), tested, checked or None, notes)


def _without_copy(mask: np.ndarray) -> slice | np.ndarray:
    """The mask as a slice, if its rows are all together."""
    first, count = int(mask.argmax()), int(mask.sum())
    return slice(first, first + count) if mask[first : first + count].all() else mask


def _with_words(data: Data, words: dict[str, tuple[str, str]]) -> Data:
    """The same rows, with their yes-or-no columns named in messages as the user wrote them."""

    def worded(block: Block) -> Block:
        columns = (
            YesNoColumn(c.name, c.levels, c.ordered, words[c.name]) if c.name in words else c
            for c in block.columns
        )
        return replace(block, columns=tuple(columns))

    return from_codes(Schema(**{role: worded(data.schema[role]) for role in "zxv"}), data.codes)


def _sampling(pair: Pair, rows: np.ndarray, horizon: float | None = None) -> Sampling:
    """Of some rows of one population, with the columns that it has."""
    given = {role: values[rows] for role, values in pair.sampling.items()}
    given = {role: values for role, values in given.items() if values.notna().all()}
    return Sampling(
        cluster=given["cluster"].array if "cluster" in given else None,
        row_weights=given["row_weights"].to_numpy() if "row_weights" in given else None,
        event=given["event"].to_numpy() == 1 if "event" in given else None,
        sites=given["sites"].array if "sites" in given else None,
        horizon=horizon,
        names={role: pair.sampling_names[role] for role in given},
        gaps={name: marks.to_numpy()[rows] for name, marks in pair.filled.items()},
    )


def row_checks(pair: Pair) -> list[Check]:
    """Of the rows that were left out, had no outcome, or seem to hold codes for missing."""
    checks = [*_missing_code_checks(pair), *map(lost_kind_check, pair.lost)]
    for population in POPULATIONS:
        share = pair.rows[f"{population} rows left out"] / pair.rows[f"{population} rows"]
        lack_x = sum(pair.rows.get(f"{population} rows missing {x}", 0) for x in pair.roles["x"])
        if share:
            could_keep = pair.rows[f"{population} rows left out"] > lack_x
            checks.append(missing_check(population, share, could_keep))
    if lost := float(np.mean(~pair.has_y[~pair.in_target])):
        checks.append(lost_outcomes_check(pair.roles["y"][0], lost))
    return checks


def _missing_code_checks(pair: Pair) -> list[Check]:
    names = list(chain.from_iterable(pair.given_roles.values()))
    numbers = plain_numbers(pair.table, names)
    columns = {name: numbers[name] for name in names if name in numbers}
    if "row_weights" in pair.sampling:
        columns[pair.sampling_names["row_weights"]] = pair.sampling["row_weights"].to_numpy()
    return code_checks(columns)


def order_notes(values: pd.Series) -> list[Note]:
    """The order that the test gives to X, if its values could be mere codes."""
    numeric = not isinstance(values.dtype, pd.CategoricalDtype)
    if not numeric:
        levels = values.cat.remove_unused_categories().cat.categories if values.cat.ordered else []
        shown = [level_name(level) for level in levels]
    else:
        numbers = np.unique(values.to_numpy())
        few = len(numbers) <= MOST_LABELS and (numbers % 1 == 0).all()
        shown = [level_name(number) for number in numbers.tolist()] if few else []
    return [x_order_note(str(values.name), shown, numeric=numeric)] if len(shown) > 2 else []


def table_notes(pair: Pair) -> list[Note]:
    """The tables' own notes, and one for each count of rows that were left out or filled."""
    counts, counted = pair.rows, []
    for side in POPULATIONS:
        if left_out := counts[f"{side} rows left out"]:
            names = (name for role in "xzv" for name in pair.given_roles[role])
            lacking = {
                name: n for name in names if (n := counts.get(f"{side} rows missing {name}"))
            }
            counted.append(incomplete_rows_note(side, left_out, counts[f"{side} rows"], lacking))
        if weightless := counts.get(f"{side} rows of weight zero"):
            counted.append(weightless_rows_note(side, weightless))
    if pair.filled.shape[1]:
        source, target = (counts[f"{side} rows filled"] for side in POPULATIONS)
        counted.append(filled_rows_note(source, target, list(pair.filled)))
    return [*map(table_note, dict.fromkeys(pair.notes)), *counted]


def row_counts(pair: Pair) -> dict[str, int]:
    return pair.rows | {
        "source rows without Y": int((~pair.has_y & ~pair.in_target).sum()),
        "target rows with Y": int((pair.has_y & pair.in_target).sum()),
    }


def account_for_rows(result: Result, pair: Pair, rows: Rows, notes: list[Note]) -> Result:
    """Add the counts and their checks, and number rows as the source's frame does."""
    notes, checked = notes + rows.notes, len(rows.target_outcomes or ())
    for check in (c for c in result.diagnostics.checks if c.kind == CheckKind.SHARED_ROWS):
        checked -= check.facts["count"]
    if len(result.effects) <= len(pair.roles["x"]):  # Unordered categories have an effect each.
        notes = [note for x in pair.roles["x"] for note in order_notes(pair.table[x])] + notes
    (y,) = pair.roles["y"]
    if words := pair.words.get(y):  # The test saw only 0 and 1.
        notes.append(y_order_note(y, list(words)))
    in_target = result.options.get("assume") == "nothing"  # where the tested rows are
    if checked and result.method != "pcr" and not in_target:
        enough, compared = checked >= MIN_OUTCOMES, result.diagnostics.assumption is not None
        notes.append(target_outcomes_note(checked, enough=enough, compared=compared))
    result = renumber_rows(result, pair.numbers[pair.has_y & (pair.in_target == in_target)])
    result = with_uncovered(result, pair.uncovered)
    diagnostics, background = result.diagnostics, result.background
    return replace(
        result.with_notes(notes, table_notes(pair)),
        diagnostics=replace(diagnostics, checks=diagnostics.checks + row_checks(pair)),
        columns=result.columns | pair.given_roles,
        options=result.options | ({"missing": "indicate"} if pair.filled.shape[1] else {}),
        rows=row_counts(pair) | result.rows,
        background=background and Deferred(lambda: _as_given(background.get(), pair)),
    )


def _as_given(context: Context, pair: Pair) -> Context:
    """With a baseline of the user's own columns, before any was recoded or filled."""
    table = pd.DataFrame({name: pair.as_written(name).array for name in pair.table})
    roles = pair.given_roles
    if "source rows without X" in pair.rows:
        table[roles["x"][0]] = table[roles["x"][0]].where(pair.in_target)
    if "event" in pair.sampling:  # The mean of censored times says nothing.
        roles = roles | {"y": []}
    baseline = describe_baseline(table, roles, pair.in_target, pair.row_weights)
    if "event" in pair.sampling:
        table[event := pair.sampling_names["event"]] = pair.sampling["event"].array
        roles = roles | {"y": [event]}
    by_arm = describe_arms(table, roles, pair.in_target, pair.row_weights)
    return replace(context, baseline=baseline, by_arm=by_arm)
