"""The diagnostics of a run on both tables' rows.

The covariate models only guide the weights here, so their misfit is a note. The verdict rests on
what could change the p-value: overlap, the terms, and how much X varies given Z.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from cspcr_ppl.citest import assess
from cspcr_ppl.citest.assess import Computed, Description
from cspcr_ppl.citest.assumptions import has_x
from cspcr_ppl.citest.by_rows.backing import backing_on_rows
from cspcr_ppl.citest.by_rows.effects import Effects
from cspcr_ppl.citest.by_rows.features import with_features
from cspcr_ppl.citest.by_rows.robustness import check_testable, term_facts
from cspcr_ppl.citest.by_rows.sites import SitePredictions, widened_effects, widened_test
from cspcr_ppl.citest.by_rows.specification import Specification
from cspcr_ppl.citest.by_rows.statistic import RowsRun, run_on_rows, sums_on_rows
from cspcr_ppl.citest.by_rows.subgroups import subgroups
from cspcr_ppl.citest.checks import Facts, WeightFacts, judge
from cspcr_ppl.citest.context import slopes_on
from cspcr_ppl.citest.naming import effect_names, trend_names, trend_values
from cspcr_ppl.citest.options import Options
from cspcr_ppl.citest.scores import upward_labels
from cspcr_ppl.citest.sensitivity import points_of, sensitivity
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.diagnostics.direction import Direction, describe_direction
from cspcr_ppl.diagnostics.fit import ModelFit
from cspcr_ppl.diagnostics.posterior import ess_interval
from cspcr_ppl.diagnostics.record import Control, Diagnostics, Extras
from cspcr_ppl.diagnostics.sensitivity import Sensitivity
from cspcr_ppl.diagnostics.verdict import Check
from cspcr_ppl.diagnostics.verdict.of_models import misfitted_columns
from cspcr_ppl.diagnostics.verdict.of_outcomes import surrogacy_check
from cspcr_ppl.diagnostics.weights import Overlap, balance, describe_weights, overlap_of
from cspcr_ppl.models.scored import is_guide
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
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.effects import Effect
from cspcr_ppl.stats.labels import Labelling
from cspcr_ppl.stats.moments import Moments
from cspcr_ppl.stats.nuisance import Centring

_MOST_PROBES = 20_000


def compute_by_rows(setting: Setting, options: Options, seed: int) -> Computed:
    assert setting.target_rows is not None
    run = run_on_rows(setting, setting.target_rows, options, seed)
    check_testable(run.spec)
    sampling, sites = setting.data.sampling, None
    if sampling.sites is not None:
        sites = SitePredictions(run.spec, sampling.sites, sampling.names["sites"])
        run = replace(run, moments=widened_test(sites, run.moments, run.spreads))

    def describe() -> Description:
        described = _describe(run, setting, options, seed)
        if sites is None:
            return described
        effects, predictions = widened_effects(sites, described.effects)
        return replace(described, effects=effects, sites=predictions)

    moments = with_features(run) if options.detect == "any" else run.moments
    return Computed(moments, moments, describe)


def _describe(run: RowsRun, setting: Setting, options: Options, seed: int) -> Description:
    spec, parts = run.spec, run.influence.parts
    by_row = (parts["correction"].values() ** 2).sum(axis=1)
    source, target = float(by_row.sum()), float(np.sum(parts["target"].values() ** 2))
    weights = describe_weights(spec.on_z.for_test.log_parts, np.ones(len(by_row)), by_row)
    backing = backing_on_rows(run, options.alpha) if setting.assume == "same_outcome" else None
    spec.on_z.keep_only_trends()
    overlap, fits = (
        _overlap(run, setting),
        Deferred(lambda: one_thread(assess.model_fits)(setting, seed)),
    )
    estimates, total = Effects(spec, setting).estimates(), source + target
    effects = [estimate.effect for estimate in estimates]
    averages = [estimate.check for estimate in estimates if estimate.check]
    del estimates  # Their influence values would otherwise add to the peak of memory.
    facts = Facts(
        source=setting.data,
        target=setting.target_rows,
        alpha=options.alpha,
        weights=WeightFacts(kind=setting.kind, weights=weights, overlap=overlap),
        ranges=True,
        covered=spec.on_z.for_effect.covered,
        freedom=float(run.influence.freedom.max()),
        terms=term_facts(run),
        counted=setting.data[setting.weights > 0],
        sampling=True,
        follow_up=setting.follow_up,
        derived=True,
        unexplained=spec.on_z.unexplained,
        assumption=assess.assumption(setting, seed),
        backing=backing,
    )
    factors = assess.factors_of(setting, {"source": "v", "target": "xv"})
    worst = sorted(averages, key=lambda check: (check.level == "ok", check.facts["evenness"]))[:1]
    diagnostics = Diagnostics(
        checks=[*judge(facts), *_surrogacy_checks(spec, setting, effects), *worst],
        weights=weights,
        overlap=overlap,
        fits=fits,
        convergence=assess.convergence_of(factors),
        variance_shares={"sampling": source / total, "target rows": target / total},
        control=_control(spec, total),
        label_shares=Deferred(lambda: _direction(spec, setting, options.labelling, seed)),
        assumption=facts.assumption,
        extras=Deferred(lambda: _extras(run, setting, options, seed)),
    )
    groups = [] if options.by is None else subgroups(spec, setting, str(options.by))
    return Description(diagnostics, effects, _notes(spec, setting, fits), by_group=groups)


def _surrogacy_checks(spec: Specification, setting: Setting, effects: list[Effect]) -> list[Check]:
    """Where the source does have X, its effect on Y there at equal Z and V."""
    given, pooled = setting.given_source, spec.pooled
    if setting.assume != "surrogacy" or given is None or not has_x(given) or not effects:
        return []
    mass = pooled.source_sample.weighted(np.ones(len(given)))
    centring = Centring(spec.outcome.matrix[pooled.source], mass / mass.sum(), pooled.source_sample)
    trends = trend_values(given.schema.x, given.codes["x"], pooled.categories)
    names = effect_names(setting.data, pooled.categories)
    residuals = spec.outcome.with_outcome(pooled.y).fit.residuals * pooled.y_unit
    direct = slopes_on(centring, trends, residuals, names)
    if not direct:
        return []
    clearest = max(direct, key=lambda effect: abs(effect.estimate) / effect.se)
    pvalue = min(1.0, 2 * special.ndtr(-abs(clearest.estimate) / clearest.se) * len(direct))
    return [surrogacy_check(clearest, float(pvalue), min(effect.se for effect in effects))]


def _overlap(run: RowsRun, setting: Setting) -> Overlap | None:
    """How much of the target's V lies where the source has no rows, at equal X and Z."""
    if run.ratios.target_v is not None:
        return overlap_of({"v": run.ratios.target_v}, len(setting.data))
    if setting.source is None or setting.target is None or "v" not in setting.log_parts:
        return None
    pooled, mass = run.spec.pooled, run.spec.on_z.for_test.mass
    count = min(len(mass), _MOST_PROBES)
    picked = np.searchsorted(np.cumsum(mass), (np.arange(count) + 0.5) / count)
    rows = pooled.data[pooled.target_rows[picked]]
    with np.errstate(invalid="ignore"):
        ratio = setting.target.log_prob("v", rows) - setting.source.log_prob("v", rows)
    ratio = run.ratios.signal * np.nan_to_num(ratio).clip(-50, 50)
    return overlap_of({"v": ratio}, len(pooled.source_rows))


def _control(spec: Specification, variance: float) -> Control:
    """Against weighting alone, with no regression of Y on X and V."""
    on_z, fit, source = spec.on_z, spec.outcome.fit, spec.pooled.source
    given_z = fit.residuals + on_z.centring(fit.mean)[source]
    plain = on_z.trends[source] * (on_z.for_test.weights * given_z)[:, None]
    left_out = fit.residuals / (1 - np.minimum(fit.projection.leverage, tuning.MOST_LEVERAGE))
    return Control(
        float(1 - variance / max(np.sum(plain**2), 1e-300)) if fit.has_x else None,
        float(1 - np.mean(left_out**2) / fit.y.var()),
    )


@one_thread
def _direction(
    spec: Specification, setting: Setting, labelling: Labelling, seed: int
) -> list[Direction]:
    """The labels' shares under the score (y − m(z)) · x, in the law that the effect describes."""
    assert setting.target is not None
    if len(setting.data.schema.x) > 1:  # Several columns have no one order to rank by.
        return []
    pooled, centring, fit = spec.pooled, spec.on_z.effect_centring, spec.outcome.fit
    factor, rng, blocks = setting.target.factors["x"], stream(seed, Stream.NODES), []
    # Only the part that is odd in the labels counts, and half of the labels settle it.
    identity = np.eye(labelling.n_labels)
    folding = (identity - identity[::-1])[:, : labelling.n_labels // 2] / 2
    for rows in row_chunks(len(pooled.data)):
        law = factor.given(pooled.data.z[rows])
        labels = upward_labels(labelling, law, pooled.categories, pooled.data.x[rows], rng)
        blocks.append(labels.reshape(-1, labelling.n_labels) @ folding)
    sides = np.sign(fit.y - (fit.mean - centring(fit.mean))[pooled.source])
    contrasts = centring(np.vstack(blocks).reshape(len(pooled.data), -1))
    fit, weights = spec.outcome.with_outcome(sides).fit, spec.on_z.for_effect.weights
    sums = sums_on_rows(fit, centring, contrasts, 0, weights)
    unfolding = np.kron(np.eye(pooled.trends.shape[1]), 2 * folding)
    moments = Moments(unfolding @ sums.total, unfolding @ sums.covariance @ unfolding.T)
    return describe_direction(moments, trend_names(setting.data, pooled.categories), 1.0)


@one_thread
def _extras(run: RowsRun, setting: Setting, options: Options, seed: int) -> Extras:
    weighting, target = run.spec.on_z.for_test, setting.target_rows
    assert target is not None
    signs = {"source": -run.ratios.shrinkage, "target": run.ratios.shrinkage}
    factors = assess.factors_of(
        setting, dict.fromkeys(signs, "v" if "v" in setting.log_parts else "")
    )
    logs = weighting.log_parts["z"] + weighting.log_parts["v"]
    return Extras(
        balance(setting.data, weighting.weights, target, target, weighting.mass),
        ess_interval(
            setting.data, logs, [(f, signs[name]) for name, f in factors], seed, bound=1.0
        ),
        _sensitivity(run, setting, options.alpha, seed) if options.detect == "mean" else [],
    )


def _sensitivity(run: RowsRun, setting: Setting, alpha: float, seed: int) -> list[Sensitivity]:
    """A shift reweighs the first sum alone, since α is balanced. The variance stays as it was."""
    pooled, centring = run.spec.pooled, run.spec.on_z.centring
    some = spread_rows(len(pooled.target_rows), _MOST_PROBES)
    deviations = centring(run.spec.outcome.fit.corrected[0])[pooled.target]
    summands = (
        run.spec.on_z.contrasts[pooled.target][some] * (centring.mass * deviations)[some, None]
    )
    points = points_of(pooled.data[pooled.target_rows[some]], summands / centring.mass[some].sum())
    return sensitivity(setting, run.moments, points, alpha, seed)


def _notes(spec: Specification, setting: Setting, fits: Deferred[list[ModelFit]]) -> list[Note]:
    pooled, notes, target = spec.pooled, [], setting.target
    assert target is not None
    fitted = [
        factor.posterior.report.n_rows or 0
        for factor in target.factors.values()
        if factor.posterior
    ]
    if setting.target_data is None and max(fitted, default=0) > len(pooled.target_rows):
        notes.append(target_sample_note(len(pooled.target_rows), max(fitted)))
    if names := spec.outcome.describe(spec.selected):
        notes.append(searched_terms_note(names))
    if spec.is_clipped:
        count = np.count_nonzero(np.abs(spec.outcome.y - pooled.y) > 1e-9)
        notes.append(clipped_note(int(count)))
    # The one call's own families are not meant to fit well, so only a user's get this note.
    if not is_guide(target) and (columns := misfitted_columns(fits.get())):
        notes.append(rough_fit_note(columns))
    return notes
