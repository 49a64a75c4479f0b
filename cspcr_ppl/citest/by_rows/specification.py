"""Choose the terms of both regressions, and whether to clip Y.

A bias needs both regressions to lack a term of Z, so one that either finds is given to the other.
"""

from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.citest.by_rows.contrasts import Contrasts
from cspcr_ppl.citest.by_rows.fixed_columns import FixedColumns
from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.by_rows.regressors import OnZ, Outcome, Regressors
from cspcr_ppl.citest.by_rows.weighting import Weighting
from cspcr_ppl.learners.selection import (
    search_room,
    search_rows,
    searched_rows,
    select_logistic,
    select_terms,
)
from cspcr_ppl.learners.terms import Term, evaluate
from cspcr_ppl.learners.thresholds import improves, sharpened_score, soft_step
from cspcr_ppl.runtime.arrays import (
    add_combined,
    combine,
    pick_rows,
    side_by_side,
    weighted_squares,
)
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.nuisance import first_guess, suits_logistic
from cspcr_ppl.stats.projection import Projection, clipping_limit


@dataclass(frozen=True, eq=False)
class Specification:
    """The two regressions.

    Attributes
    ----------
    search : bool
        Whether curves, steps and products are searched for.
    selected : tuple of terms
        Those that a search chose.
    unbalanced : tuple of terms
        Those on which the tables differ so much that the source cannot stand for the target.
    exhausted : bool
        Whether a search ran out of room.
    """

    pooled: Pooled
    on_z: OnZ
    outcome: Outcome
    search: bool
    selected: tuple[Term, ...] = ()
    unbalanced: tuple[Term, ...] = ()
    exhausted: bool = False

    @property
    def is_clipped(self) -> bool:
        return self.outcome.y is not self.pooled.y


def specify(start: Specification, may_clip: bool) -> Specification:
    """Search for what V follows, then Y, then X and μ, and last for what the weights leave."""
    spec = settle_outcome(search_surrogates(start), may_clip)
    spec = settle_centring(spec)
    return _lend_to_centring(_search_for_balance(spec))


def unsearched(
    pooled: Pooled, weightings: tuple[Weighting, Weighting], fixed: FixedColumns, search: bool
) -> Specification:
    """What is in the regressions before any search."""
    tilts = dict(zip(("for_test", "for_effect"), weightings, strict=True))
    on_z = OnZ.of_lines(
        pooled, pooled.target_rows, pooled.z[:0], **tilts, plan=Contrasts.of(pooled)
    )
    outcome = Outcome.of_lines(
        pooled, pooled.source_rows, np.r_[pooled.given_x, pooled.v], y=pooled.y
    )
    on_z, outcome = on_z.with_columns(fixed.of_z, True), outcome.with_columns(fixed.of_z, True)
    outcome = outcome.with_columns(fixed.others, False)
    return with_spare_terms(Specification(pooled, on_z, outcome, search))


def with_spare_terms(spec: Specification) -> Specification:
    on_z = spec.on_z.with_terms(_spare_terms(spec.on_z, spec.search))
    outcome = spec.outcome.with_terms(_spare_terms(spec.outcome, spec.search))
    return replace(spec, on_z=on_z, outcome=outcome)


def _spare_terms(regressors: Regressors, search: bool) -> list[Term]:
    """Terms of Z that cost next to nothing, and guard against many small curves."""
    pooled, lines = regressors.pooled, regressors.lines
    dictionary, z = pooled.dictionary, np.intersect1d(lines, pooled.z)
    # With its far values apart, a typing error costs only its own row, even without a search.
    terms = [term for k in lines for term in dictionary.beyond_fence(k)]
    terms = terms[: len(regressors.rows) // tuning.ROWS_A_TERM]
    n = min(len(pooled.source_rows), len(pooled.target_rows))
    room = n // tuning.ROWS_A_SPARE_TERM if search and n < tuning.ENOUGH_ROWS else 0
    if len(z) <= room:
        terms += dictionary.smooth_terms(z)
    if len(z) * (len(z) + 3) // 2 <= room:
        terms += dictionary.products(z, z)
    return pooled.affordable(terms)


def search_surrogates(spec: Specification) -> Specification:
    """Give Y's regression the terms of Z that V follows, in both tables together.

    A shape of Z that both V and Y follow, and that μ lacks, acts as a hidden cause of the two. V is
    measured in more rows than Y and with less noise than X, so it shows shapes that they hide.
    """
    pooled, outcome = spec.pooled, spec.outcome
    if not (spec.search and len(pooled.v) and len(pooled.z)):
        return spec
    width = int(outcome.of_z.sum()) + 1 + 2 * len(pooled.x)
    rows = np.arange(len(pooled.data))
    rows = rows[searched_rows(rows, width, len(pooled.surrogates), len(pooled.of_z))]
    in_target = 1.0 * (rows >= len(pooled.source_rows))[:, None]
    x = pooled.dictionary.line_values(rows, pooled.x)
    on_z = pick_rows(outcome.matrix, rows, np.flatnonzero(outcome.of_z))
    given = side_by_side(on_z, in_target, x * in_target, x * (1 - in_target))
    responses = pooled.dictionary.line_values(rows, pooled.surrogates)
    room = min(len(pooled.source_rows), len(pooled.target_rows)) // tuning.ROWS_A_TERM
    terms = select_terms(
        pooled.dictionary,
        rows,
        responses,
        given,
        pooled.of_z,
        chosen=outcome.terms,
        free_lines=outcome.free_lines,
        deep=min(room, 2 * tuning.MOST_TERMS),
    )
    return replace(spec, outcome=outcome.with_terms(terms), selected=(*spec.selected, *terms))


def settle_outcome(spec: Specification, may_clip: bool) -> Specification:
    """Y's terms, and whether to clip it. Heavy tails hide terms, so a clipped Y is searched too."""
    spec = _search_outcome(spec)
    if may_clip and (clipped := clip_outcome(spec)).is_clipped:
        return _search_outcome(clipped)
    return spec


def clip_outcome(spec: Specification) -> Specification:
    """Clip Y if its tails are heavy. Clipping about a function of Z keeps the null."""
    outcome, y = spec.outcome, spec.pooled.y
    if ((y == 0) | (y == 1)).all():
        return spec
    on_z = outcome.matrix[spec.pooled.source][:, outcome.of_z]
    centre = combine(on_z, Projection(on_z).robust_slopes(y))
    limit = clipping_limit(y - centre)
    clipped = np.clip(y - centre, -limit, limit)
    if clipped.var() >= tuning.HEAVY_TAILS * np.var(y - centre):
        return spec
    return replace(spec, outcome=outcome.with_outcome(centre + clipped))


def settle_centring(spec: Specification) -> Specification:
    """The terms of Z that μ or X follows in the target, in both regressions."""
    spec = _lend_to_centring(spec)
    pooled, on_z, fit = spec.pooled, spec.on_z, spec.outcome.fit
    terms = select_terms(
        pooled.dictionary,
        on_z.rows,
        side_by_side(fit.mean[pooled.target, None], on_z.plan.trends[pooled.target]),
        on_z.matrix[pooled.target],
        pooled.of_z if spec.search else pooled.z[:0],
        weights=on_z.for_test.mass,
        chosen=on_z.terms,
        free_lines=on_z.free_lines,
        noise=np.r_[tuning.NOISE_OF_MEAN * fit.residuals.var(), np.zeros(on_z.plan.n_trends)],
    )
    spec = _recorded(replace(spec, on_z=on_z.with_terms(terms)), terms, len(on_z.rows))
    spec = _with_threshold(spec, spec.on_z, terms, on_z.plan.trends[pooled.target, -1])
    return _lend_to_outcome(_with_splines(spec))


def _with_splines(spec: Specification) -> Specification:
    """A search stops short of a curve's whole shape, and both regressions miss the rest."""
    pooled, on_z, dictionary = spec.pooled, spec.on_z, spec.pooled.dictionary
    curves = [term for term in spec.selected if pooled.is_of_z(term)]
    columns = [term[0].column for term in curves if len({c.column for c in term}) == 1]
    bent = [k for k in dict.fromkeys(columns) if dictionary.many_valued[k]]
    room = min(len(on_z.rows), len(spec.outcome.rows)) // tuning.ROWS_A_TERM
    for column in bent[: min(room, tuning.MOST_TERMS) // tuning.SPLINE_TERMS]:
        on_z = on_z.with_terms(pooled.affordable(dictionary.spline(column, tuning.SPLINE_TERMS)))
    return replace(spec, on_z=on_z)


def _lend_to_outcome(spec: Specification) -> Specification:
    on_z, x = spec.on_z, spec.on_z.plan.trends[spec.pooled.target]
    outcome = spec.outcome.borrowing(on_z, lambda: on_z.centring.projection.slopes(x))
    return replace(spec, outcome=outcome)


def _lend_to_centring(spec: Specification) -> Specification:
    return replace(spec, on_z=spec.on_z.borrowing(spec.outcome, lambda: spec.outcome.fit.slopes))


def _search_outcome(spec: Specification) -> Specification:
    pooled, outcome = spec.pooled, spec.outcome
    logistic = suits_logistic(outcome.y, outcome.width)
    terms = (select_logistic if logistic else select_terms)(
        pooled.dictionary,
        outcome.rows,
        outcome.y if logistic else outcome.y[:, None],
        outcome.matrix[pooled.source],
        pooled.outcome_columns if spec.search else pooled.z[:0],
        weights=pooled.source_sample.weights,
        chosen=outcome.terms,
        free_lines=outcome.free_lines,
    )
    spec = _recorded(replace(spec, outcome=outcome.with_terms(terms)), terms, len(outcome.rows))
    return _with_threshold(spec, spec.outcome, terms, outcome.y)


def _with_threshold(
    spec: Specification, regressors: Regressors, terms: list[Term], response: np.ndarray
) -> Specification:
    """A shape of an index of Z may be a threshold on a score. If so, both regressions get it."""
    pooled = spec.pooled
    indexes = [c.column for term in terms for c in term if c.column in pooled.indexes_of_z]
    if not indexes:
        return spec
    some = search_rows(regressors.rows, regressors.width)
    rows, response = regressors.rows[some], response[some]
    lines, matrix = (
        pooled.dictionary.line_values(rows, pooled.z),
        pick_rows(regressors.matrix, rows),
    )
    linear = Projection(matrix[:, : 1 + len(regressors.lines)])
    weights = sharpened_score(lines, pooled.dictionary.columns[rows, indexes[0]], response, linear)
    if not improves(soft_step(lines, weights), len(weights), response, Projection(matrix)):
        return spec
    step = soft_step(pooled.dictionary.line_matrix(pooled.z), weights)[:, None]
    on_z, outcome = spec.on_z.with_columns(step, True), spec.outcome.with_columns(step, True)
    return replace(spec, on_z=on_z, outcome=outcome)


def _recorded(spec: Specification, terms: list[Term], n_rows: int) -> Specification:
    exhausted = len(terms) >= max(search_room(n_rows), tuning.FEW_TERMS)
    return replace(spec, selected=(*spec.selected, *terms), exhausted=spec.exhausted or exhausted)


def _search_for_balance(spec: Specification) -> Specification:
    """Give μ the terms that α leaves unbalanced. Y may follow them too faintly to be seen."""
    if not spec.search:
        return spec
    pooled, outcome, fit = spec.pooled, spec.outcome, spec.outcome.fit
    on_z, rows = spec.on_z, np.arange(len(pooled.data))
    count = on_z.contrasts.shape[1] + on_z.plan.n_trends
    rows = rows[searched_rows(rows, outcome.width, count, 0)]
    responses = side_by_side(
        _imbalances(spec, on_z.contrasts, on_z.for_test, rows),
        _imbalances(spec, on_z.effect_centring(on_z.plan.trends), on_z.for_effect, rows),
    )
    given, columns = pick_rows(fit.design, rows), pooled.outcome_columns
    terms = select_terms(pooled.dictionary, rows, responses, given, columns, chosen=outcome.terms)
    if not terms:
        return spec

    # Balancing a term costs its imbalance squared, over what the source's rows show of it.
    values = evaluate(terms, pooled.dictionary.columns)
    add_combined(values, fit.design, -fit.projection.slopes(values[pooled.source]))
    support = weighted_squares(values[pooled.source], fit.projection.weights)
    trend = _imbalances(spec, on_z.contrasts[:, :1], on_z.for_test, np.arange(len(values)))[:, 0]
    variance = np.sum(trend[pooled.source] ** 2 / fit.projection.weights)
    cheap = (trend @ values) ** 2 < variance * support
    kept = [term for term, ok in zip(terms, cheap, strict=True) if ok]
    outcome = outcome.with_terms(kept[: search_room(len(outcome.rows))])
    unbalanced = tuple(term for term in terms if term not in outcome.terms)
    return replace(spec, outcome=outcome, unbalanced=unbalanced)


def _imbalances(
    spec: Specification, contrasts: np.ndarray, weighting: Weighting, rows: np.ndarray
) -> np.ndarray:
    """What the error in μ at each of the `rows`, which are in order, adds to each contrast's T."""
    fit, mass, in_target = spec.outcome.fit, weighting.mass, contrasts[spec.pooled.target]
    alpha = first_guess(weighting.weights, fit.in_source(contrasts, mass), in_target)
    alpha = fit.balanced(alpha, in_target, mass)
    source, target = np.split(rows, [rows.searchsorted(len(alpha))])
    wanted = pick_rows(contrasts, target) * mass[target - len(alpha), None]
    return np.vstack([-pick_rows(alpha, source), wanted]) * fit.gradient[rows, None]
