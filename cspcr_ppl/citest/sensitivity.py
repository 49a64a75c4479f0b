"""How a shift of the target's X→V slope reweighs rows, for the sensitivity curve."""

import numpy as np

from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.sensitivity import SHIFTS, SlopeShift
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.seeds import Stream, stream


def shiftable_columns(setting: Setting) -> list[int]:
    """V's columns that have an up and a down. There are none unless X has them too."""
    schema, factors = setting.data.schema, setting.working.factors
    if setting.kind == "custom" or "v" not in factors:
        return []
    if factors["x"].nominal or schema.x.columns[0].nominal:
        return []
    return [k for k, column in enumerate(schema.v.columns) if not column.nominal]


def curve_name(setting: Setting, index: int) -> str:
    """For two categories, the name says which of them a positive shift favours."""
    column = setting.data.schema.v.columns[index]
    return column.design_names[0] if len(column.levels or ()) == 2 else column.name


def shift_ratios(setting: Setting, rows: Data, column: int, seed: int) -> np.ndarray:
    """(shifts, n): how each shift reweighs rows that the working law allows."""
    factors, rng, blocks = setting.working.factors, stream(seed, Stream.SENSITIVITY), []
    for part in (rows[picked] for picked in row_chunks(len(rows))):
        law = factors["x"].given(part.z)
        slope = SlopeShift(law, factors["v"], part.z, part.x[None], part.codes["v"][None], rng)
        blocks.append([slope.ratio(column, shift)[0] for shift in SHIFTS])
    return np.hstack(blocks)
