"""Can the rows answer the question, and does the answer rest on the choice of terms?"""

from dataclasses import replace

import numpy as np

from cspcr_ppl.citest.by_rows.specification import Specification, specify, with_spare_terms
from cspcr_ppl.citest.by_rows.statistic import RowsRun, sums_on_rows
from cspcr_ppl.citest.checks import TermFacts
from cspcr_ppl.data.data import by_x_column
from cspcr_ppl.diagnostics.collinearity import closest_column
from cspcr_ppl.diagnostics.verdict.of_outcomes import Movement
from cspcr_ppl.learners.terms import Term
from cspcr_ppl.runtime.arrays import totals
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import listing
from cspcr_ppl.stats.projection import Projection

# The richer regressions may add 9% to the variance, within these bounds on memory and time.
_ROWS_A_TERM = 12
_MOST_CELLS = 10_000_000
_MOST_TERMS = 150


def check_testable(spec: Specification) -> None:
    """Refuse an X that Z determines, and a source that cannot tell X and V apart."""
    pooled = spec.pooled
    for data, share in zip(by_x_column(pooled.data), spec.on_z.unexplained, strict=True):
        if not share > 1e-8:
            raise InputError(
                f"X (column {data.schema.x.names[0]!r}) does not vary given Z: it is set by "
                f"{closest_column(data, data.x)!r}, alone or with other columns, so there is "
                "nothing to test. Take out of Z any column that X is set by or made from."
            )
    if spec.outcome.fit.projection.null_space.shape[1] == 0:
        return
    # These sums of columns are zero in the source. The statistic must not depend on them.
    lines = spec.outcome.lines
    matrix = spec.outcome.matrix[:, : 1 + len(lines)]
    null_space = Projection(matrix[pooled.source]).null_space
    mass, trend = spec.on_z.for_test.mass, spec.on_z.contrasts[pooled.target, 0]
    unseen = totals(trend, matrix[pooled.target], mass) @ null_space
    least = 1e-4 * np.abs(null_space).max(initial=0) * np.sqrt(mass @ trend**2)
    if np.abs(unseen).max(initial=0) > least:
        loadings = np.abs(null_space[1:] @ unseen)
        names = [pooled.names[k] for k in lines[loadings > 0.01 * loadings.max()]]
        raise InputError(
            f"In the source, but not in the target, one of the columns {listing(names)} is "
            "constant or an exact linear function of the others, so its own effect on Y is "
            "unknown. Leave it out."
        )


def term_facts(run: RowsRun, richer: bool = True) -> TermFacts:
    spec, pooled = run.spec, run.spec.pooled
    wide = len(spec.on_z.free_lines) or len(spec.outcome.free_lines)
    rows = min(len(pooled.source_rows), len(pooled.target_rows))
    return TermFacts(
        searched=spec.search,
        richer=_richer_terms(run) if richer else None,
        hidden=_hidden_confounding(run),
        exhausted=spec.exhausted,
        too_wide=(len(pooled.z), rows) if wide else None,
    )


def _richer_terms(run: RowsRun) -> Movement:
    """Compute the trends again with many more terms in both regressions."""
    spec, pooled, n_trends = run.spec, run.spec.pooled, run.spec.on_z.plan.n_trends
    base = spec if spec.search else specify(with_spare_terms(replace(spec, search=True)), False)
    rows = min(len(pooled.source_rows), len(pooled.target_rows))
    room = min(rows // _ROWS_A_TERM, _MOST_CELLS // len(pooled.data), _MOST_TERMS)
    further = [term for term in _further_terms(spec) if term not in base.outcome.terms]
    terms = [*base.unbalanced, *pooled.affordable(further[:room])]
    outcome = base.outcome.with_terms(terms)
    on_z = base.on_z.with_terms([term for term in terms if pooled.is_of_z(term)])
    trends, weights = on_z.centring(spec.on_z.trends), on_z.for_test.weights
    richer = sums_on_rows(outcome.fit, on_z.centring, trends, n_trends, weights, null=True)

    errors = run.influence.errors
    before, after = run.influence.total / errors, richer.total / errors
    noise = run.influence.error_of_change(richer) / errors
    k = int(np.argmax(np.abs(after - before) / np.maximum(noise, 0.1)))
    suspects = outcome.describe(base.unbalanced if spec.search else base.selected)
    return Movement(float(before[k]), float(after[k]), float(noise[k]), suspects)


def _hidden_confounding(run: RowsRun) -> Movement | None:
    """Each trend if X followed the hidden values of Z in no way, not as it does the known ones."""
    hidden = run.spec.outcome.fit.hidden
    if hidden is None or not hidden.confounding.any():
        return None
    errors, multipliers = run.influence.errors, run.influence.parts["target"].multipliers
    summands = multipliers * hidden.confounding[run.spec.pooled.target, None]
    moves, before = summands.sum(axis=0) / errors, run.influence.total / errors
    noise = np.sqrt(2 * (summands**2).sum(axis=0)) / errors  # twice, for the imputation's own error
    k = int(np.abs(moves).argmax())
    return Movement(float(before[k]), float(before[k] + moves[k]), float(noise[k]), [])


def _further_terms(spec: Specification) -> list[Term]:
    """Squares and products, those that involve X or V first."""
    pooled, dictionary = spec.pooled, spec.pooled.dictionary
    z = pooled.z[dictionary.varies[pooled.z]][:_MOST_TERMS]
    few, others = spec.on_z.plan.modifiers[:10], np.r_[pooled.given_x[:5], pooled.v[:5]]
    return [
        *dictionary.smooth_terms(np.r_[others, z]),
        *dictionary.products(pooled.given_x[:5], pooled.v[:5]),
        *dictionary.products(others, few),
        *dictionary.products(z[:15], z[:15]),
    ]
