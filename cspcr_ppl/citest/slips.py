"""Look over a test's rows for slips in their preparation."""

from dataclasses import dataclass, field, replace

import numpy as np

from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.diagnostics.repeats import repeated_rows, shared_rows
from cspcr_ppl.diagnostics.units import rescaled_columns
from cspcr_ppl.diagnostics.verdict import Check, of_slips
from cspcr_ppl.diagnostics.verdict.of_columns import code_checks
from cspcr_ppl.results.notes import Note, shared_rows_note


@dataclass
class Slips:
    """`outcomes` are the target's, without any that are the source's."""

    outcomes: Data | None
    checks: list[Check] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def find_slips(source: Data, target: Data | None, outcomes: Data | None, tested: bool) -> Slips:
    """The tables have one schema. `tested` says that the test rests on the target's `outcomes`."""
    slips, tables = Slips(outcomes), {"source": source}
    if target is not None:
        tables["target"] = target = from_codes(
            target.schema, {role: target.codes[role] for role in "zxv"}, None, target.sampling
        )
        rescaled = rescaled_columns(source, target)
        slips.checks += [of_slips.units_check(*pair) for pair in rescaled.items()]
    for name, rows in tables.items():
        # In clusters, copies are one unit already.
        if rows.sampling.cluster is None and (repeats := repeated_rows(rows)):
            slips.checks.append(of_slips.repeats_check(name, repeats))
    slips.checks += of_slips.stray_arm_checks(list(tables.values()))
    if outcomes is not None and (shared := shared_rows(source, outcomes)):
        slips.checks.append(of_slips.shared_outcomes_check(shared[1], tested))
        slips.outcomes = outcomes[~shared[0]] or None
    elif target is not None and (shared := shared_rows(source, target)):
        slips.notes.append(shared_rows_note(shared[1].count, len(target)))
    return slips


def without_slips(setting: Setting) -> tuple[Setting, Slips]:
    tested = setting.assume == "nothing"
    outcomes = setting.data if tested else setting.target_outcomes
    slips = find_slips(setting.given_source or setting.data, setting.target_rows, outcomes, tested)
    if slips.outcomes is outcomes or tested:
        return setting, slips
    return replace(setting, target_outcomes=slips.outcomes), slips


def missing_code_checks(source: Data, target: Data | None) -> list[Check]:
    """Of rows that came with no table, where the codes must be taken out by hand."""
    values: dict[str, list[np.ndarray]] = {}
    for rows in filter(None, (source, target)):
        blocks = [(rows.schema[role].columns, rows.codes[role]) for role in "xzv"]
        blocks += [((rows.outcome,), rows.codes["y"])] if rows.outcome else []
        for columns, codes in blocks:
            for column, own in zip(columns, codes.T, strict=True):
                if column.levels is None:
                    values.setdefault(column.name, []).append(own)
    joined = {name: np.concatenate(own) if own[1:] else own[0] for name, own in values.items()}
    return code_checks(joined, from_table=False)
