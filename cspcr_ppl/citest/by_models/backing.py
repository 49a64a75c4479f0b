"""The two statistics that can back a finding from declared models."""

import numpy as np

from cspcr_ppl.citest.backing import association, backing_of
from cspcr_ppl.citest.by_models.estimate import Estimate
from cspcr_ppl.citest.by_models.summands import Summands
from cspcr_ppl.citest.nodes import draw_nodes, regressors
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.pathways import Backing
from cspcr_ppl.diagnostics.sampling import clusters_of
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.selection import searched_regression
from cspcr_ppl.runtime.arrays import row_chunks, spread_rows
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.clusters import Sample
from cspcr_ppl.stats.contrasts import ContrastMoments

_MOST_ROWS = 1024  # at whose Z the target's model is drawn from


def backing_by_models(result: Estimate, reference: Data | None, alpha: float) -> Backing | None:
    """`reference` has the target's rows, where a black-box ratio leaves no model to draw from."""
    summands, moments = result.summands, result.corrected
    setting = summands.setting
    if not isinstance(moments, ContrastMoments) or not len(setting.data.schema.v):
        return None
    if reference is None and "v" not in setting.working.factors:
        return None
    if moments.pvalue() >= alpha:
        return None
    rng = stream(summands.seed, Stream.BACKING)

    def in_source() -> np.ndarray:
        alive = setting.subset(setting.weights > 0)
        assert alive.data.y is not None
        return _at_rows(summands, alive.data, alive.data.y, alive.z_weights, rng)

    def on_v() -> np.ndarray:
        if reference is None:
            return _at_draws(summands, rng)
        other_x = setting.working.factors["x"].given(reference.z).draw(rng, 1)
        index = _index_of_v(summands, reference.z, other_x, reference.codes["v"][None])[0]
        return _at_rows(summands, reference, index, np.ones(len(reference)), rng)

    return backing_of(moments, alpha, in_source, on_v)


def _index_of_v(summands: Summands, z: np.ndarray, x: np.ndarray, v: np.ndarray) -> np.ndarray:
    """μ at v (D, n, columns), with an x (1, n, columns) that V did not follow."""
    fit, schema = summands.outcomes.fits[0], summands.setting.data.schema
    points = regressors(schema, np.broadcast_to(x, (len(v), *x.shape[1:])), v)
    return fit.predict(z, points, fit.folds_at(slice(0, len(z)), seen=False)).mean


def _at_rows(
    summands: Summands, rows: Data, values: np.ndarray, mass: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    assert summands.contrasts is not None and summands.plan is not None
    factor, n_trends = (
        summands.setting.working.factors["x"],
        sum(c.kind == "trend" for c in summands.plan),
    )
    parts = (rows[some] for some in row_chunks(len(rows)))
    contrasts = np.vstack(
        [summands.contrasts.at(factor.given(p.z), p.codes["x"][None], p.z, rng)[0] for p in parts]
    )
    clusters, responses = clusters_of(rows), np.c_[contrasts[:, :n_trends], values]
    dictionary = Dictionary(np.c_[rows.z, responses], clusters)
    design = searched_regression(dictionary, responses, np.arange(rows.z.shape[1]), mass).design
    return association(design, mass, Sample(clusters), contrasts, values, n_trends)


def _at_draws(summands: Summands, rng: np.random.Generator) -> np.ndarray:
    """Under the target's model, whose posterior then gives nearly all of the error."""
    assert summands.contrasts is not None
    setting = summands.setting
    some = spread_rows(len(setting.data), _MOST_ROWS)
    z, mass = setting.data.z[some], setting.z_weights[some]
    law, v = setting.working.factors["x"].given(z), setting.working.factors["v"]
    nodes = draw_nodes(law, v, z, rng)
    index = _index_of_v(summands, z, law.draw(rng, 1), nodes.v)
    products = (
        summands.contrasts.at(law, nodes.x, z, rng) * (index - nodes.average(index))[..., None]
    )
    products *= (nodes.weight * mass)[..., None]
    rows = products.sum(axis=0)
    variance = len(rows) * rows.var(axis=0)
    if v.uncertain:
        variance += (v.effects(nodes.v, z, nodes.x, np.moveaxis(products, -1, 0)) ** 2).sum(axis=1)
    return np.asarray(rows.sum(axis=0) / np.sqrt(np.maximum(variance, 1e-300)))
