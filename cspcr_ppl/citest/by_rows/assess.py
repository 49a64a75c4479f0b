"""The diagnostics of a run on both tables' rows.

The covariate models only guide the weights here, so their misfit is a note. The verdict rests on
what could change the p-value: overlap, the terms, and how much X varies given Z.
"""

import numpy as np

from cspcr_ppl.citest import assess
from cspcr_ppl.citest.by_rows.robustness import hidden_confounding, richer_terms, unexplained_x
from cspcr_ppl.citest.by_rows.run import RowsRun, RowsStatistic
from cspcr_ppl.citest.naming import trend_names
from cspcr_ppl.citest.procedure import Description
from cspcr_ppl.citest.scores import upward_labels
from cspcr_ppl.citest.sensitivity import curve_name, shift_ratios, shiftable_columns
from cspcr_ppl.diagnostics.direction import Direction, describe_direction
from cspcr_ppl.diagnostics.fit import ModelFit
from cspcr_ppl.diagnostics.posterior import describe_convergence, ess_interval
from cspcr_ppl.diagnostics.record import Control, Diagnostics, Extras
from cspcr_ppl.diagnostics.sensitivity import Sensitivity, trace_curve
from cspcr_ppl.diagnostics.verdict import Check, of_outcomes, of_overlap
from cspcr_ppl.diagnostics.verdict.of_models import misfitted_columns
from cspcr_ppl.diagnostics.verdict.of_sampling import freedom_check
from cspcr_ppl.diagnostics.weights import Overlap, balance, describe_weights, overlap_of
from cspcr_ppl.results.notes import (
    Note,
    clipped_note,
    rough_fit_note,
    searched_terms_note,
    target_sample_note,
)
from cspcr_ppl.runtime.arrays import row_chunks, spread_rows
from cspcr_ppl.runtime.deferred import Deferred
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.stats.labels import Labelling
from cspcr_ppl.stats.moments import Moments
from cspcr_ppl.stats.sums import two_sums

_MOST_PROBES = 20_000


def describe_run(run: RowsRun, labelling: Labelling, alpha: float, seed: int) -> Description:
    setting, sums, n_trends = run.setting, run.sums, run.pooled.trends.shape[1]
    source, target = (
        (part.summands[:, :n_trends] ** 2).sum(axis=1) for part in (sums.source, sums.target)
    )
    weights = describe_weights(run.weighting.log_parts, np.ones(len(source)), source)
    overlap = _overlap(run)
    fits, assumption = assess.model_fits(setting, seed), assess.assumption(setting, seed)
    checks = [
        of_overlap.size_check(weights, overlap, setting.kind),
        *([of_overlap.overlap_check(weights, overlap, setting.kind)] if overlap else []),
        *assess.range_checks(setting),
        of_overlap.coverage_check(run.effect_weighting.covered),
        freedom_check(float(sums.freedom[:n_trends].max()), run.pooled.clusters is not None),
        *term_checks(run, alpha),
        *assess.rarity_checks(setting.data[setting.weights > 0]),
        *assess.design_checks(setting),
        *assess.collinearity_checks(setting.data, unexplained_x(run)),
        *([of_outcomes.assumption_check(assumption)] if assumption else []),
    ]
    factors = assess.factors_of(setting, {"source": "v", "target": "xv"})
    total = source.sum() + target.sum()
    diagnostics = Diagnostics(
        checks=checks,
        weights=weights,
        overlap=overlap,
        model_fit=fits,
        convergence=[found for pair in factors if (found := describe_convergence(*pair))],
        variance_shares={
            "sampling": float(source.sum() / total),
            "target rows": float(target.sum() / total),
        },
        control=_control(run, total),
        label_shares=Deferred(lambda: _direction(run, labelling, seed)),
        assumption=assumption,
        extras=Deferred(lambda: _extras(run, alpha, seed)),
    )
    return Description(diagnostics, run.effects(), _notes(run, fits))


def term_checks(run: RowsStatistic, alpha: float, richer: bool = True) -> list[Check]:
    found = run.specification
    checks = (
        [of_outcomes.richer_terms_check(richer_terms(run), alpha, found.search)] if richer else []
    )
    if moved := hidden_confounding(run):
        checks.append(of_outcomes.hidden_confounding_check(moved, alpha))
    if found.exhausted:
        checks.append(of_outcomes.exhausted_check())
    if len(found.on_z.free_lines) or len(found.outcome.free_lines):
        rows = min(len(run.pooled.source_rows), len(run.pooled.target_rows))
        checks.append(of_outcomes.wide_check(len(run.pooled.z), rows))
    return checks


def _overlap(run: RowsRun) -> Overlap | None:
    """How much of the target's V lies where the source has no rows, at equal X and Z."""
    setting, pooled = run.setting, run.pooled
    if setting.source is None or setting.target is None or "v" not in setting.terms:
        return None
    mass = run.weighting.mass
    count = min(len(mass), _MOST_PROBES)
    picked = np.searchsorted(np.cumsum(mass), (np.arange(count) + 0.5) / count)
    rows = pooled.data[pooled.target_rows[picked]]
    with np.errstate(invalid="ignore"):
        ratio = setting.target.log_prob("v", rows) - setting.source.log_prob("v", rows)
    ratio = run.ratios.signal * np.nan_to_num(ratio).clip(-50, 50)
    return overlap_of({"v": ratio}, len(pooled.source_rows))


def _control(run: RowsRun, variance: float) -> Control:
    """Against weighting alone, with no regression of Y on X and V."""
    fit, source, n_trends = run.fit, run.pooled.source, run.pooled.trends.shape[1]
    surprise = fit.residuals + run.centring(fit.mean)[source]
    plain = run.weighting.weights[:, None] * run.contrasts[source, :n_trends] * surprise[:, None]
    left_out = fit.residuals / (1 - np.minimum(fit.projection.leverage, 0.95))
    return Control(
        float(1 - variance / max(np.sum(plain**2), 1e-300)),
        float(1 - np.mean(left_out**2) / fit.y.var()),
    )


@one_thread
def _direction(run: RowsRun, labelling: Labelling, seed: int) -> list[Direction]:
    """The labels' shares under the score (y − m(z)) · x, in the law that the effect describes."""
    assert run.setting.target is not None
    pooled, centring, fit = run.pooled, run.effect_centring, run.fit
    factor, rng, blocks = run.setting.target.factors["x"], stream(seed, Stream.NODES), []
    # Only the part that is odd in the labels counts, and half of the labels settle it.
    identity = np.eye(labelling.n_labels)
    folding = (identity - identity[::-1])[:, : labelling.n_labels // 2] / 2
    for rows in row_chunks(len(pooled.data)):
        law = factor.given(pooled.data.z[rows])
        labels = upward_labels(labelling, law, run.pooled.categories, pooled.data.x[rows], rng)
        blocks.append(labels.reshape(-1, labelling.n_labels) @ folding)
    sides = np.sign(fit.y - (fit.mean - centring(fit.mean))[pooled.source])
    sides_fit = pooled.outcome_fit(fit.design, sides)
    contrasts, weights = (
        centring(np.vstack(blocks).reshape(len(pooled.data), -1)),
        run.effect_weighting.weights,
    )
    sums = two_sums(sides_fit, centring, contrasts, 0, weights)
    unfolding = np.kron(np.eye(pooled.trends.shape[1]), 2 * folding)
    moments = Moments(unfolding @ sums.total, unfolding @ sums.covariance @ unfolding.T)
    return describe_direction(moments, trend_names(run.setting.data, run.pooled.categories), 1.0)


@one_thread
def _extras(run: RowsRun, alpha: float, seed: int) -> Extras:
    setting, weighting = run.setting, run.weighting
    target = setting.target_rows
    assert target is not None
    signs = {"source": -run.ratios.shrinkage, "target": run.ratios.shrinkage}
    factors = assess.factors_of(setting, dict.fromkeys(signs, "v" * ("v" in setting.terms)))
    logs = weighting.log_parts["z"] + weighting.log_parts["v"]
    return Extras(
        balance(setting.data, weighting.weights, target, target, weighting.mass),
        ess_interval(
            setting.data, logs, [(f, signs[name]) for name, f in factors], seed, bound=1.0
        ),
        [_sensitivity(run, column, alpha, seed) for column in shiftable_columns(setting)],
    )


def _sensitivity(run: RowsRun, column: int, alpha: float, seed: int) -> Sensitivity:
    """The target's rows are reweighed to each shift. The variance stays as it was."""
    pooled, moments = run.pooled, run.moments
    some = spread_rows(len(pooled.target_rows), _MOST_PROBES)
    ratios = shift_ratios(run.setting, pooled.data[pooled.target_rows[some]], column, seed)
    summands = run.sums.target.multipliers[some] * run.sums.surprise[some, None]
    changes = (ratios - 1) @ summands / run.weighting.mass[some].sum()
    shifted = [moments.moved(moments.deviation + change) for change in changes]
    return trace_curve(curve_name(run.setting, column), shifted, alpha)


def _notes(run: RowsRun, model_fits: list[ModelFit]) -> list[Note]:
    found, notes, target = run.specification, [], run.setting.target
    assert target is not None
    fits = [
        factor.posterior.report.n_rows or 0
        for factor in target.factors.values()
        if factor.posterior
    ]
    if run.setting.target_data is None and max(fits, default=0) > len(run.pooled.target_rows):
        notes.append(target_sample_note(len(run.pooled.target_rows), max(fits)))
    if names := found.outcome.describe(found.found):
        notes.append(searched_terms_note(names))
    if found.y is not run.pooled.y:
        count = np.count_nonzero(np.abs(found.y - run.pooled.y) > 1e-9)
        notes.append(clipped_note(int(count)))
    if columns := misfitted_columns(model_fits):
        notes.append(rough_fit_note(columns))
    return notes
