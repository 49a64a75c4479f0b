"""Can the rows answer the question, and does the answer rest on the choice of terms?"""

import numpy as np

from cspcr_ppl.citest.by_rows.run import RowsStatistic
from cspcr_ppl.citest.by_rows.specification import Specification
from cspcr_ppl.diagnostics.collinearity import closest_column
from cspcr_ppl.diagnostics.robustness import Movement
from cspcr_ppl.learners.terms import Term
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import listing
from cspcr_ppl.stats.projection import Projection
from cspcr_ppl.stats.sums import Centring, two_sums
from cspcr_ppl.stats.variance import variance_of_difference

_ROWS_A_TERM = 12
_MOST_CELLS = 10_000_000
_MOST_TERMS = 150


def unexplained_x(run: RowsStatistic) -> float:
    """The share of X's variance in the tilted target that Z leaves."""
    mass, x = run.centring.mass, run.specification.x
    rest, x = run.centring(x)[run.pooled.target], x[run.pooled.target]
    spare = 1 - run.centring.projection.rank / len(mass)
    return float((mass @ rest**2).sum() / (mass @ (x - mass @ x) ** 2).sum() / spare)


def check_testable(run: RowsStatistic) -> None:
    """Refuse an X that Z determines, and a source that cannot tell X and V apart."""
    pooled, data = run.pooled, run.pooled.data
    if not unexplained_x(run) > 1e-8:
        raise InputError(
            f"X (column {data.schema.x.names[0]!r}) does not vary given Z: it is set by "
            f"{closest_column(data, data.x)!r}, alone or with other columns, so there is nothing "
            "to test. Take out of Z any column that X is set by or made from."
        )
    lines = run.specification.outcome.lines
    design = run.fit.design[:, : 1 + len(lines)]
    if run.fit.projection.blind.shape[1] == 0:
        return
    # These sums of columns are zero in the source. The statistic must not depend on them.
    blind = Projection(design[pooled.source]).blind
    mass, trend = run.centring.mass, run.contrasts[pooled.target, 0]
    unseen = np.abs((mass * trend) @ design[pooled.target] @ blind) / np.sqrt(mass @ trend**2)
    if unseen.max(initial=0) > 1e-4 * np.abs(blind).max(initial=0):
        loadings = np.abs(blind[1:] @ (blind.T @ ((mass * trend) @ design[pooled.target])))
        names = [pooled.names[k] for k in lines[loadings > 0.01 * loadings.max()]]
        raise InputError(
            f"In the source, but not in the target, one of the columns {listing(names)} is "
            "constant or an exact linear function of the others, so its own effect on Y is "
            "unknown. Leave it out."
        )


def richer_terms(run: RowsStatistic) -> Movement:
    """Compute the trends again with many more terms in both regressions."""
    pooled, found, n_trends = run.pooled, run.specification, run.pooled.trends.shape[1]
    base, terms = found, found.unbalanced
    if not found.search:
        base = Specification(pooled, [run.weighting], found.given, True, found.clip)
        terms = base.unbalanced
    rows = min(len(pooled.source_rows), len(pooled.target_rows))
    room = min(rows // _ROWS_A_TERM, _MOST_CELLS // len(pooled.data), _MOST_TERMS)
    further = [term for term in _further_terms(run) if term not in base.outcome.terms]
    terms = terms + pooled.affordable(further[:room])
    outcome = base.outcome.with_terms(terms)
    on_z = base.on_z.with_terms([term for term in terms if outcome.is_of_z(term)])

    centring = Centring(on_z.matrix, run.weighting.mass, pooled.target_sample)
    fit = pooled.outcome_fit(outcome.matrix, found.y, run.fit if base is found else None)
    trends = centring(run.contrasts[:, :n_trends])
    richer = two_sums(fit, centring, trends, n_trends, run.weighting.weights, run.slack)

    errors = np.sqrt(np.maximum(np.diag(run.sums.covariance)[:n_trends], 1e-300))
    before, after = run.sums.total[:n_trends] / errors, richer.total / errors
    pairs = (run.sums.source, richer.source), (run.sums.target, richer.target)
    noise = np.sqrt(variance_of_difference(pairs)) / errors
    k = int(np.argmax(np.abs(after - before) / np.maximum(noise, 0.1)))
    suspects = outcome.describe(base.unbalanced if found.search else base.found)
    return Movement(float(before[k]), float(after[k]), float(noise[k]), suspects)


def hidden_confounding(run: RowsStatistic) -> Movement | None:
    """Each trend if X followed the hidden values of Z in no way, not as it does the known ones."""
    hidden, pooled, n_trends = run.fit.hidden, run.pooled, run.pooled.trends.shape[1]
    if hidden is None or not hidden.confounding.any():
        return None
    errors = np.sqrt(np.maximum(np.diag(run.sums.covariance)[:n_trends], 1e-300))
    summands = run.sums.target.multipliers[:, :n_trends] * hidden.confounding[pooled.target, None]
    moves, before = summands.sum(axis=0) / errors, run.sums.total[:n_trends] / errors
    noise = np.sqrt(2 * (summands**2).sum(axis=0)) / errors  # twice, for the imputation's own error
    k = int(np.abs(moves).argmax())
    return Movement(float(before[k]), float(before[k] + moves[k]), float(noise[k]), [])


def _further_terms(run: RowsStatistic) -> list[Term]:
    """Squares and products, those that involve X or V first."""
    pooled, dictionary = run.pooled, run.pooled.dictionary
    z = pooled.z[dictionary.varies[pooled.z]][:_MOST_TERMS]
    few, others = run.specification.modifiers[:10], np.r_[pooled.x[:5], pooled.v[:5]]
    return [
        *dictionary.smooth_terms(np.r_[others, z]),
        *dictionary.products(pooled.x[:5], pooled.v[:5]),
        *dictionary.products(others, few),
        *dictionary.products(z[:15], z[:15]),
    ]
