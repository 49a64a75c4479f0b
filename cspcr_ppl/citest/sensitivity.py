"""The p-value under each shift of the target's X→V slope, for every test.

A statistic is a sum over points (x, z, v), real or drawn. A shift multiplies each point's summand
by the shifted density over the target's. All that was fitted stays as it was.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.sensitivity import SHIFTS, Sensitivity, SlopeShift, trace_curve
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.moments import Moments


@dataclass(frozen=True)
class Points:
    """D points for each of n values of Z, and their `summands` (D, n, K) in the statistic.

    Given each row's whole `influence` (n, K), the variance follows the shift too.
    """

    z: np.ndarray
    x: np.ndarray
    v: np.ndarray
    summands: np.ndarray
    influence: np.ndarray | None = None


def points_of(
    rows: Data, summands: np.ndarray, influence: np.ndarray | None = None
) -> Iterable[Points]:
    """One point for each row."""
    for some in row_chunks(len(rows)):
        part, own = rows[some], None if influence is None else influence[some]
        yield Points(
            part.z, part.codes["x"][None], part.codes["v"][None], summands[None, some], own
        )


def sensitivity(
    setting: Setting, moments: Moments, points: Iterable[Points], alpha: float, seed: int
) -> list[Sensitivity]:
    """A curve for each column of V that can be shifted."""
    columns, factors = _shiftable_columns(setting), setting.working.factors
    if not columns:
        return []
    rng = stream(seed, Stream.SENSITIVITY)
    deviations = np.tile(moments.deviation, (len(columns), len(SHIFTS), 1))
    covariances = np.tile(moments.covariance, (len(columns), len(SHIFTS), 1, 1))
    for some in points:
        slope = SlopeShift(factors["x"].given(some.z), factors["v"], some.z, some.x, some.v, rng)
        counted = some.summands.any(axis=-1)  # A point that the target rules out has no ratio.
        for i, j in np.ndindex(deviations.shape[:2]):
            ratios = np.where(counted, slope.ratio(columns[i], float(SHIFTS[j])), 1)
            changes = np.einsum("dn,dnk->nk", ratios - 1, some.summands)
            deviations[i, j] += changes.sum(axis=0)
            if some.influence is not None:
                moved = some.influence + changes
                covariances[i, j] += moved.T @ moved - some.influence.T @ some.influence

    curves = []
    for column, totals, squares in zip(columns, deviations, covariances, strict=True):
        pairs = zip(totals, squares, strict=True)
        shifted = [replace(moments, deviation=total, covariance=square) for total, square in pairs]
        curves.append(trace_curve(_curve_name(setting, column), shifted, alpha))
    return curves


def _shiftable_columns(setting: Setting) -> list[int]:
    """V's columns that have an up and a down. There are none unless X is one such column."""
    schema, factors = setting.data.schema, setting.working.factors
    if setting.kind == "custom" or "v" not in factors:
        return []
    if len(schema.x) > 1 or factors["x"].nominal or schema.x.columns[0].nominal:
        return []
    return [k for k, column in enumerate(schema.v.columns) if not column.nominal]


def _curve_name(setting: Setting, index: int) -> str:
    """For two categories, the name says which of them a positive shift favours."""
    column = setting.data.schema.v.columns[index]
    return column.design_names[0] if len(column.levels or ()) == 2 else column.name
