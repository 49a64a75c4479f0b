"""The default test on declared models, from the weights to the p-value and the effect."""

from dataclasses import replace

import numpy as np

from cspcr_ppl.citest.assess import Computed, Description, Evidence, assess, working_rows
from cspcr_ppl.citest.by_models.backing import backing_by_models
from cspcr_ppl.citest.by_models.effect import model_effects
from cspcr_ppl.citest.by_models.estimate import Estimate, estimate
from cspcr_ppl.citest.by_models.outcomes import Outcomes
from cspcr_ppl.citest.by_models.summands import Summands
from cspcr_ppl.citest.by_rows.effects import effects_on_rows
from cspcr_ppl.citest.by_rows.statistic import run_on_rows
from cspcr_ppl.citest.naming import trend_names
from cspcr_ppl.citest.options import Options
from cspcr_ppl.citest.sensitivity import sensitivity
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.direction import Direction, describe_direction
from cspcr_ppl.diagnostics.record import Control
from cspcr_ppl.learners.formulas import read_terms
from cspcr_ppl.results.notes import no_effect_note
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.effects import Effect


def compute_by_models(setting: Setting, options: Options, seed: int) -> Computed:
    live = setting.subset(setting.z_weights > 0)
    outcomes = Outcomes(live, options.learner, options.repeats, seed)
    reference = _reference(setting, options, seed)
    result = estimate(Summands(live, options, outcomes, seed), len(setting.data), reference)

    def describe() -> Description:
        diagnostics = assess(setting, _evidence(setting, result, reference), options.alpha, seed)
        if options.verdict_only and setting.target_outcomes is None:
            return Description(diagnostics)
        effects = _effects(setting, options, outcomes, seed)
        return Description(diagnostics, effects, [] if effects else [no_effect_note()])

    return Computed(result.corrected, result.plugin, describe)


def _reference(setting: Setting, options: Options, seed: int) -> Data | None:
    """With a black-box ratio, the rows that give the control variate's target mean."""
    if setting.kind != "custom" or options.control_variate is None:
        return None
    rows = _black_box_rows(setting, seed)
    if rows is None:
        raise InputError(
            "With a black-box ratio, the control variate needs the target's covariates. Pass "
            f"at least {limits.MIN_ROWS} rows as run(..., target_data=), declare Z and V in "
            "the target's model, or set control_variate=None."
        )
    return rows


def _effects(setting: Setting, options: Options, outcomes: Outcomes, seed: int) -> list[Effect]:
    if setting.kind != "custom":
        return model_effects(setting, outcomes, seed)
    # A black box comes with no model of V to draw from, so rows stand for the target.
    rows = setting.target_rows or _black_box_rows(setting, seed)
    if rows is None or len(setting.data.schema.x) > 1:
        return []
    searched = replace(options, terms=read_terms("auto"), learner=None)
    return effects_on_rows(run_on_rows(setting, rows, searched, seed).spec, setting)


def _evidence(setting: Setting, result: Estimate, reference: Data | None) -> Evidence:
    summands, squares = result.summands, np.zeros(len(setting.data))
    options, live = summands.options, summands.setting
    squares[setting.z_weights > 0] = (result.rows[:, result.leading] ** 2).sum(axis=1)
    removed = 1 - squares.sum() / np.sum(result.plain[:, result.leading] ** 2)
    learned = options.control_variate == "learned" or not callable(options.score)
    return Evidence(
        influence=squares,
        direction=lambda: _direction(setting, result, reference),
        control=Control(
            None if options.control_variate is None else float(removed),
            float(np.mean([fit.fit for fit in summands.outcomes.fits])) if learned else None,
        ),
        variance_shares=result.variance_shares(),
        counts_posterior=True,
        nodes=result.nodes,
        backing=backing_by_models(result, reference, options.alpha),
        sensitivity=lambda: sensitivity(
            live, result.corrected, result.points(), options.alpha, summands.seed
        ),
    )


def _direction(setting: Setting, result: Estimate, reference: Data | None) -> list[Direction]:
    """The labels' shares. Contrasts have no labels, so those of the sign score stand in."""
    n, summands = len(setting.data), result.summands
    if len(setting.data.schema.x) > 1:  # Several columns have no ranks.
        return []
    if summands.options.score is None:
        signed = replace(summands.options, score="sign")
        summands = Summands(summands.setting, signed, summands.outcomes, summands.seed)
        result = estimate(summands, n, reference)
    baseline = setting.weights if setting.kind == "custom" else setting.z_weights
    unit = np.sqrt(summands.options.labelling.n_labels * n) * baseline.mean()
    names = trend_names(setting.data, summands.categories)
    return describe_direction(result.widened.projected(summands.basis), names, unit)


def _black_box_rows(setting: Setting, seed: int) -> Data | None:
    count = int(np.clip(10 * len(setting.data), 5000, 200_000))
    rows = working_rows(setting, count, stream(seed, Stream.REFERENCE_ROWS))
    return rows if rows is not None and len(rows) >= limits.MIN_ROWS else None
