"""A test with its models and options set, and the order of its run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cspcr_ppl.citest.assess import Computed
from cspcr_ppl.citest.assumptions import on_known_outcomes, prepare_assuming
from cspcr_ppl.citest.by_models.statistic import compute_by_models
from cspcr_ppl.citest.by_rows.describe import compute_by_rows
from cspcr_ppl.citest.by_rows.effects import effects_on_rows
from cspcr_ppl.citest.by_rows.robustness import check_testable
from cspcr_ppl.citest.by_rows.statistic import run_on_rows
from cspcr_ppl.citest.by_rows.subgroups import place_of
from cspcr_ppl.citest.context import agreement_checks, describe_context
from cspcr_ppl.citest.follow_up import restricted, restricted_like
from cspcr_ppl.citest.naming import is_two_valued, read_comparison
from cspcr_ppl.citest.options import Options, for_sampling
from cspcr_ppl.citest.published import compute_published
from cspcr_ppl.citest.setting import Setting, prepare, prepare_rows, unweighted
from cspcr_ppl.citest.slips import Slips, without_slips
from cspcr_ppl.data.data import Data, by_x_column, check_one_x
from cspcr_ppl.diagnostics.sampling import clusters_of
from cspcr_ppl.diagnostics.verdict.of_overlap import uncovered_check
from cspcr_ppl.learners.formulas import read_terms
from cspcr_ppl.models.model import CovariateModel, check_data, check_model, parts_of
from cspcr_ppl.results.notes import (
    Note,
    horizon_note,
    known_outcomes_note,
    uncovered_rows_note,
    unmatched_rows_note,
    weightless_rows_note,
    y_order_note,
)
from cspcr_ppl.results.record import Setup
from cspcr_ppl.results.result import Result, installed_versions
from cspcr_ppl.runtime.deferred import Deferred
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.stats.contrasts import ContrastMoments
from cspcr_ppl.stats.effects import Effect


@dataclass(frozen=True, eq=False)
class Procedure:
    """Users reach it through a `Test`."""

    source: CovariateModel | None
    target: CovariateModel | None
    options: Options

    @classmethod
    def of(cls, source: Any, target: Any, options: Options) -> "Procedure":
        """With the models that the options need checked."""
        if options.assume != "same_outcome":
            source = None
        elif isinstance(options.weights, str) or source is not None:
            check_model(source)
        if options.method != "pcr":
            check_model(target)
        return cls(source, target, options)

    def pvalue(
        self, data: Data, seed: int, target_data: Data | None = None, outcomes: Data | None = None
    ) -> float:
        """The p-value without its diagnostics, for simulations that need nothing else."""
        return self.computed(data, seed, target_data, outcomes).corrected.pvalue()

    @one_thread
    def computed(
        self, data: Data, seed: int, target_data: Data | None = None, outcomes: Data | None = None
    ) -> Computed:
        options = self._options_for(data, target_data)
        outcomes = outcomes if options.assume == "nothing" else None  # They would only be compared.
        setting = _with_stand_ins(self._setting(options, data, target_data, outcomes))
        return _compute(setting, options, seed)

    @one_thread
    def run(
        self, data: Data, seed: int, target_data: Data | None, target_outcomes: Data | None = None
    ) -> Result:
        options = self._options_for(data, target_data)
        setting, slips = without_slips(self._setting(options, data, target_data, target_outcomes))
        setting = _with_stand_ins(setting)
        result = self._result(setting, options, _compute(setting, options, seed), slips, seed)
        weights = data.sampling.row_weights
        if (
            weights is not None
            and options.assume != "nothing"
            and (count := int((weights == 0).sum()))
        ):
            result = replace(
                renumber_rows(result, np.flatnonzero(weights)),
                rows=result.rows | {"source rows of weight zero": count},
            ).with_notes(after=[weightless_rows_note("source", count)])
        return result

    def sampling_roles(self, data: Data, target_data: Data | None) -> list[str]:
        """Those that the tested rows have, or the rows that stand behind the target or a model."""
        check_data(data)
        fitted = [parts_of(model).rows for model in (self.source, self.target) if model]
        others = [
            rows.sampling.without("event")
            for rows in (target_data, *fitted)
            if isinstance(rows, Data)
        ]
        return list(
            dict.fromkeys(role for part in (data.sampling, *others) for role in part.options)
        )

    def _options_for(self, data: Data, target_data: Data | None) -> Options:
        """A `ShiftedCITest` meets its rows only when it is run, so they have their say here."""
        source, target = (bool(m and parts_of(m).rows) for m in (self.source, self.target))
        roles = self.sampling_roles(data, target_data)
        options = for_sampling(self.options, roles, target or target_data is not None, source)
        if options.method != "default":
            check_one_x(data, f"Method {options.method!r}")
        elif options.score is not None:
            check_one_x(data, "A ranked score")
        elif options.assume != "same_outcome" or "sites" in roles:
            check_one_x(data, "`sites`" if "sites" in roles else f"assume={options.assume!r}")
        if options.by is not None:
            place_of(str(options.by), data.schema.z)
        return options

    def _setting(
        self, options: Options, data: Data, target_data: Data | None, outcomes: Data | None
    ) -> Setting:
        """The prepared rows."""
        if (survey := data.sampling.row_weights) is not None:
            data = data[survey > 0]
        source, target, weights = self.source, self.target, options.weights
        if target is None:
            assert source is not None
            setting = unweighted(source, data)
        elif options.assume != "same_outcome":
            setting = prepare_assuming(
                options.assume, target, data, str(weights), target_data, outcomes
            )
        elif options.reference == "rows":
            setting = prepare_rows(source, target, data, weights, target_data, outcomes)
        else:
            setting = prepare(source, target, data, weights, options.z_ratio, target_data, outcomes)
        rows = setting.target_rows or setting.data
        comparison = read_comparison(rows, options.average, options.baseline)
        return setting if comparison is None else replace(setting, comparison=comparison)

    def _result(
        self, setting: Setting, options: Options, computed: Computed, slips: Slips, seed: int
    ) -> Result:
        moments, schema, follow_up = computed.corrected, setting.data.schema, setting.follow_up
        pvalue, described = moments.pvalue(), computed.describe()
        assert setting.data.outcome is not None
        given = {"source": self.source, "target": self.target}
        models = {name: model for name, model in given.items() if model is not None}
        free = _assumption_free(setting, options, seed) if described.effects else []
        checks = described.diagnostics.checks + agreement_checks(setting, described.effects, free)
        checks += slips.checks
        result = Result(
            method=options.method,
            statistic=moments.statistic,
            pvalue=pvalue,
            pvalue_plugin=pvalue if computed.plugin is moments else computed.plugin.pvalue(),
            eigenvalues=moments.eigenvalues().tolist(),
            alpha=options.alpha,
            seed=seed,
            columns={k: list(schema[k].names) for k in "xzv"}
            | {"y": [setting.data.outcome.name]}
            | _sampling_columns(setting),
            options=options.described() | ({"horizon": follow_up.horizon} if follow_up else {}),
            models={name: parts_of(model).describe() for name, model in models.items()},
            diagnostics=replace(described.diagnostics, checks=checks),
            rows=_counts(setting),
            notes=[],
            versions=installed_versions(),
            effects=described.effects,
            components=moments.components() if isinstance(moments, ContrastMoments) else [],
            background=Deferred(lambda: describe_context(setting, seed))
            if setting.target
            else None,
            setup=_setup(setting, options, models),
            assumption_free=free,
            sites=described.sites,
            by_group=described.by_group,
        ).with_notes([*options.all_notes(), *described.notes, *slips.notes, *_notes(setting)])
        return with_uncovered(result, setting.covered.share if setting.covered else 0.0)


def _with_stand_ins(setting: Setting) -> Setting:
    """For any censored times."""
    data, follow_up = restricted(setting.data)
    outcomes = setting.target_outcomes
    if follow_up is None:
        if outcomes is not None and outcomes.sampling.event is not None:
            raise InputError("The target's Y is censored, so give the source's `event` too.")
        return setting
    if outcomes is not None and (event := outcomes.sampling.event) is not None:
        events = int(np.sum(event & (outcomes.codes["y"][:, 0] < follow_up.horizon)))
        follow_up = replace(follow_up, target_events=events)
    outcomes = outcomes and restricted_like(outcomes, follow_up)
    return replace(setting, data=data, target_outcomes=outcomes, follow_up=follow_up)


def _compute(setting: Setting, options: Options, seed: int) -> Computed:
    if options.method != "default":
        return compute_published(setting, options, seed)
    compute = compute_by_rows if options.reference == "rows" else compute_by_models
    return compute(setting, options, seed)


def _assumption_free(setting: Setting, options: Options, seed: int) -> list[Effect]:
    """The effects that `assume="nothing"` would give, where the target's outcomes allow it."""
    target, data = setting.target_rows, setting.data
    if target is None or setting.follow_up or data.sampling.gaps or len(data.schema.x) > 1:
        return []
    plain = replace(
        options, assume="nothing", reference="rows", learner=None, terms=read_terms("auto")
    )
    try:
        known = on_known_outcomes(setting)
        run = run_on_rows(known, known.target_rows or target, plain, seed)
        check_testable(run.spec)
        return effects_on_rows(run.spec, known)
    except InputError:  # They are too few or too alike, and are then only compared as they are.
        return []


def renumber_rows(result: Result, numbers: np.ndarray) -> Result:
    """Name each tested row by its entry in `numbers`."""
    weights = result.diagnostics.weights
    influential = [replace(row, row=int(numbers[row.row])) for row in weights.influential]
    weights = replace(weights, influential=influential)
    return replace(result, diagnostics=replace(result.diagnostics, weights=weights))


def with_uncovered(result: Result, share: float) -> Result:
    """Account for a `share` of the target that was left out for its categories."""
    if not share:
        return result
    checks = [*result.diagnostics.checks, uncovered_check(share)]
    return replace(
        result,
        effects=[replace(e, covered=e.covered * (1 - share)) for e in result.effects],
        diagnostics=replace(result.diagnostics, checks=checks),
    )


def _sampling_names(setting: Setting) -> dict[str, dict[str, str]]:
    """For each table, its columns of clusters, survey weights and events that the test uses."""
    target = setting.target_rows.sampling.without("event").names if setting.target_rows else {}
    event = {"event": setting.follow_up.column} if setting.follow_up else {}
    return {
        "source": (setting.given_source or setting.data).sampling.names | event,
        "target": target,
    }


def _sampling_columns(setting: Setting) -> dict[str, list[str]]:
    names = _sampling_names(setting)
    return {role: [name] for role, name in (names["target"] | names["source"]).items()}


def _setup(setting: Setting, options: Options, models: dict[str, CovariateModel]) -> Setup:
    two_valued = all(map(is_two_valued, by_x_column(setting.data)))
    declared = {name: parts_of(model).declared for name, model in models.items()}
    return Setup(
        sampling=_sampling_names(setting),
        effect_is_slope=setting.x_categories is None and not (two_valued or setting.comparison),
        terms_searched=options.reference == "rows" and options.terms.search,
        own_terms=list(options.terms.formulas),
        by_column={
            name: [role for role, part in parts.items() if isinstance(part.spec, Mapping)]
            for name, parts in declared.items()
        },
    )


def _counts(setting: Setting) -> dict[str, int]:
    counts = {"tested": len(setting.data)}
    if setting.assume == "nothing":
        counts["source rows used"] = len(setting.given_source or ())
    if covered := setting.covered:
        counts["target rows used"] = len(covered.rows)
        left_out = {"not covered": covered.uncovered, "of weight zero": covered.weightless}
        counts |= {f"target rows {why}": count for why, count in left_out.items() if count}
    for population, rows in (
        ("source", setting.given_source or setting.data),
        ("target", setting.target_rows),
    ):
        if rows and (clusters := clusters_of(rows)):
            counts[f"{population} clusters"] = clusters.present
    return counts | (setting.follow_up.counts() if setting.follow_up else {})


def _notes(setting: Setting) -> list[Note]:
    data, outcome = setting.data, setting.data.outcome
    unseen = setting.target.unseen_z(data) if setting.target and "z" in setting.log_parts else {}
    notes = [unmatched_rows_note(name, int(rows.sum())) for name, rows in unseen.items()]
    if setting.assume == "nothing":
        notes.append(known_outcomes_note(len(data)))
    if setting.follow_up:
        notes.append(horizon_note(setting.follow_up.horizon, chosen=setting.follow_up.chosen))
    if setting.covered and (count := setting.covered.uncovered):
        notes.append(uncovered_rows_note(count))
    if setting.covered and (count := setting.covered.weightless):
        notes.append(weightless_rows_note("target", count))
    if outcome is not None and outcome.levels:  # the direction speaks of larger and smaller Y
        notes.append(y_order_note(outcome.name, list(outcome.levels)))
    return notes
