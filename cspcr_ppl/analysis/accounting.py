"""Which rows serve which purpose, and the account of them that a result gives."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.diagnostics import verdict
from cspcr_ppl.diagnostics.assumption import MIN_OUTCOMES
from cspcr_ppl.diagnostics.missingness import outcomes_are_selective
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.tables.pair import POPULATIONS, Pair


@dataclass(frozen=True)
class Rows:
    """`fitting` has each population's rows for its model. `has_y` is over the whole table."""

    fitting: tuple[Data, Data]
    tested: Data
    target_outcomes: Data | None
    has_y: np.ndarray
    notes: list[str]


def split_rows(table: pd.DataFrame, roles: dict[str, list[str]], in_target: np.ndarray) -> Rows:
    (x,), (y,) = roles["x"], roles["y"]
    has_y = table[y].notna().to_numpy()
    count = (has_y & ~in_target).sum()
    if count < limits.MIN_ROWS:
        raise InputError(
            f"Too few rows to test: {count} complete source rows have {y!r}, and at least "
            f"{limits.MIN_ROWS} are needed."
        )
    covariates = Data.from_frame(table, x=x, z=roles["z"], v=roles["v"])
    outcomes = Data(x=covariates.x[has_y], y=table[y][has_y])
    codes = covariates[has_y].codes | {"y": outcomes.codes["y"]}
    labelled = from_codes(covariates.schema, codes, outcomes.outcome)
    source, notes = covariates[~in_target], []
    without_y = f"{len(source) - count} source rows have no outcome"
    # The weights must describe the tested rows, so the others help only if they are alike.
    if outcomes_are_selective(source, has_y[~in_target]):
        source = source[has_y[~in_target]]
        notes.append(f"{without_y}; they differ from the rest in X or V, so no model uses them.")
    elif count < len(source):
        notes.append(f"{without_y} and served only to fit the models.")
    tested, checked = labelled[~in_target[has_y]], labelled[in_target[has_y]]
    return Rows((source, covariates[in_target]), tested, checked or None, has_y, notes)


def account_for_rows(result: Result, pair: Pair, rows: Rows, notes: list[str]) -> Result:
    """Add the counts and their checks, and number rows as the source's frame does."""
    in_source, checked = ~pair.in_target, len(rows.target_outcomes or ())
    without_y = int((~rows.has_y & in_source).sum())
    counts = pair.rows | {"source rows without Y": without_y, "target rows with Y": checked}
    notes = notes + rows.notes
    if checked and result.method != "pcr":
        use = "served only to" if checked >= MIN_OUTCOMES else "are too few to"
        notes.append(f"{checked} target outcomes {use} check the assumption.")

    left_out = {k: counts[f"{k} rows left out"] / counts[f"{k} rows"] for k in POPULATIONS}
    checks = [verdict.missing_check(name, share) for name, share in left_out.items() if share]
    if without_y:
        checks.append(verdict.lost_outcomes_check(pair.roles["y"][0], without_y / in_source.sum()))
    found, numbers = result.diagnostics, pair.numbers[rows.has_y & in_source]
    influential = [replace(row, row=int(numbers[row.row])) for row in found.weights.influential]
    weights = replace(found.weights, influential=influential)
    return replace(
        result,
        diagnostics=replace(found, checks=found.checks + checks, weights=weights),
        columns=pair.roles,
        rows=counts | result.rows,
        notes=notes + result.notes + pair.notes,
    )
