"""The two statistics that can back a finding from rows."""

import numpy as np

from cspcr_ppl.citest.backing import association, backing_of
from cspcr_ppl.citest.by_rows.specification import Specification
from cspcr_ppl.citest.by_rows.statistic import RowsRun
from cspcr_ppl.diagnostics.pathways import Backing
from cspcr_ppl.learners.terms import evaluate
from cspcr_ppl.runtime.arrays import pick_rows, spread_rows
from cspcr_ppl.stats.projection import Projection

_MOST_ROWS = 20_000  # that find μ's index of V


def backing_on_rows(run: RowsRun, alpha: float) -> Backing | None:
    spec, pooled, on_z = run.spec, run.spec.pooled, run.spec.on_z
    if not len(pooled.v):
        return None

    def in_source() -> np.ndarray:
        rows, outcome = pooled.source, spec.outcome
        table = outcome.matrix[rows][:, outcome.of_z], np.exp(on_z.for_test.log_parts["z"])
        sample, contrasts = pooled.source_sample, on_z.contrasts[rows]
        return association(*table, sample, contrasts, outcome.y, on_z.plan.n_trends)

    def on_v() -> np.ndarray:
        table = on_z.matrix[pooled.target], on_z.for_test.mass, pooled.target_sample
        contrasts = on_z.contrasts[pooled.target]
        return association(*table, contrasts, _index_of_v(spec), on_z.plan.n_trends)

    return backing_of(run.moments, alpha, in_source, on_v)


def _index_of_v(spec: Specification) -> np.ndarray:
    """At the target's rows, the part of μ that V has without X.

    μ is regressed on its own terms, since a link, a formula or a learner may mix them.
    """
    pooled, outcome = spec.pooled, spec.outcome
    lines = [(pooled.dictionary.lines[k],) for k in np.r_[pooled.x, pooled.v]]
    terms = [term for term in (*lines, *outcome.terms) if not pooled.is_of_z(term)]
    of_v = np.array([not any(curve.column in pooled.x for curve in term) for term in terms])
    some = pooled.source_rows[spread_rows(len(pooled.source_rows), _MOST_ROWS)]
    columns = pooled.dictionary.columns
    design = np.hstack(
        [evaluate(terms, pick_rows(columns, some)), outcome.matrix[some][:, outcome.of_z]]
    )
    slopes = Projection(design).slopes(outcome.fit.mean[some])[: len(terms)]
    own = [term for term, is_of_v in zip(terms, of_v, strict=True) if is_of_v]
    return evaluate(own, columns[pooled.target]) @ slopes[of_v]
