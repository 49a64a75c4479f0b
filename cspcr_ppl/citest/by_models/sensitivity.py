"""Redo the test on declared models under each shift of the target's X→V slope."""

import numpy as np

from cspcr_ppl.citest.by_models.estimate import Estimate
from cspcr_ppl.citest.by_models.summands import Summands
from cspcr_ppl.citest.sensitivity import curve_name, shiftable_columns
from cspcr_ppl.diagnostics.sensitivity import SHIFTS, Sensitivity, SlopeShift, trace_curve
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.moments import Moments


def default_sensitivity(
    summands: Summands, found: Estimate, n: int, alpha: float
) -> list[Sensitivity]:
    """The labels, γ and the fitted models' variance stay as they were."""
    setting, columns = summands.setting, shiftable_columns(summands.setting)
    if not columns:
        return []
    rng, scale = stream(summands.seed, Stream.SENSITIVITY), summands.recipe.labelling.n_labels / n
    sums = np.zeros((len(columns), len(SHIFTS), summands.width))
    squares = np.zeros((*sums.shape, summands.width))
    for chunk in summands.chunks():
        data, nodes = setting.data[chunk.rows], chunk.nodes
        w, u = setting.weights[chunk.rows, None], setting.z_weights[chunk.rows, None]
        x, v = chunk.x[None], data.codes["v"][None]
        if nodes:
            x, v = np.concatenate([x, nodes.x]), np.concatenate([v, nodes.v])
        slope = SlopeShift(chunk.law, setting.working.factors["v"], data.z, x, v, rng)
        own = w * (chunk.labels[0] - found.gamma * chunk.controls[0])
        for i, j in np.ndindex(sums.shape[:2]):
            ratio = slope.ratio(columns[i], float(SHIFTS[j]))[..., None]
            rows = np.where(w > 0, ratio[0], 0) * own
            if nodes:
                rows += found.gamma * u * nodes.average(ratio[1:] * chunk.node_controls)
            sums[i, j] += rows.sum(axis=0)
            squares[i, j] += rows.T @ rows
    extra = sum(found.posterior.values(), found.allowance)
    curves = []
    for column, totals, products in zip(columns, sums, squares, strict=True):
        moments = [
            found.tested(Moments(np.sqrt(scale) * total, scale * product + extra))
            for total, product in zip(totals, products, strict=True)
        ]
        curves.append(trace_curve(curve_name(setting, column), moments, alpha))
    return curves
