"""Redo a test under tilted versions of the target's V model, for the sensitivity curve."""

import numpy as np

from cspcr_ppl.citest.estimate import Estimate
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.citest.terms import Terms
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.sensitivity import SHIFTS, Sensitivity, Tilt, trace_curve
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.moments import Moments


def tiltable_columns(setting: Setting) -> list[int]:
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


def tilt_ratios(setting: Setting, rows: Data, column: int, seed: int) -> np.ndarray:
    """(shifts, n): how each shift reweighs rows that the working law allows."""
    factors, rng, blocks = setting.working.factors, stream(seed, Stream.SENSITIVITY), []
    for part in (rows[picked] for picked in row_chunks(len(rows))):
        law = factors["x"].given(part.z)
        tilt = Tilt(law, factors["v"], part.z, part.x[None], part.codes["v"][None], rng)
        blocks.append([tilt.ratio(column, shift)[0] for shift in SHIFTS])
    return np.hstack(blocks)


def default_sensitivity(terms: Terms, found: Estimate, n: int, alpha: float) -> list[Sensitivity]:
    """The labels, γ and the fitted models' variance stay as they were."""
    setting, columns = terms.setting, tiltable_columns(terms.setting)
    if not columns:
        return []
    rng, scale = stream(terms.seed, Stream.SENSITIVITY), terms.recipe.labelling.n_labels / n
    sums = np.zeros((len(columns), len(SHIFTS), terms.width))
    squares = np.zeros((*sums.shape, terms.width))
    for chunk in terms.chunks():
        data, nodes = setting.data[chunk.rows], chunk.nodes
        w, u = setting.weights[chunk.rows, None], setting.z_weights[chunk.rows, None]
        x, v = chunk.x[None], data.codes["v"][None]
        if nodes:
            x, v = np.concatenate([x, nodes.x]), np.concatenate([v, nodes.v])
        tilt = Tilt(chunk.law, setting.working.factors["v"], data.z, x, v, rng)
        own = w * (chunk.labels[0] - found.gamma * chunk.controls[0])
        for i, j in np.ndindex(sums.shape[:2]):
            ratio = tilt.ratio(columns[i], float(SHIFTS[j]))[..., None]
            rows = np.where(w > 0, ratio[0], 0) * own
            if nodes:
                rows += found.gamma * u * nodes.average(ratio[1:] * chunk.node_controls)
            sums[i, j] += rows.sum(axis=0)
            squares[i, j] += rows.T @ rows
    extra = sum(found.posterior.values(), found.allowance)
    curves = []
    for column, totals, products in zip(columns, sums, squares, strict=True):
        moments = [
            Moments(np.sqrt(scale) * total, scale * product + extra).projected(found.projection)
            for total, product in zip(totals, products, strict=True)
        ]
        curves.append(trace_curve(curve_name(setting, column), moments, alpha))
    return curves
