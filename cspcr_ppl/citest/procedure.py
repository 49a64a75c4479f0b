"""What every test shares: its options, and the order of a run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cspcr_ppl.citest.context import agreement_checks, describe_context
from cspcr_ppl.citest.follow_up import restricted, restricted_like
from cspcr_ppl.citest.setting import Setting, prepare
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.record import Diagnostics
from cspcr_ppl.diagnostics.sampling import clusters_of
from cspcr_ppl.diagnostics.verdict.of_overlap import uncovered_check
from cspcr_ppl.learners.formulas import TermChoice
from cspcr_ppl.models.model import CovariateModel, check_data, parts_of
from cspcr_ppl.results.notes import (
    Note,
    horizon_note,
    rows_for_target_note,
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
from cspcr_ppl.stats.labels import Labelling
from cspcr_ppl.stats.moments import Moments


@dataclass(frozen=True)
class Description:
    """All that a result holds beside its p-value."""

    diagnostics: Diagnostics
    effects: list[Effect] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


@dataclass(frozen=True)
class Computed:
    """The statistic with and without the fitted models' uncertainty.

    A simulation that needs only p-values never calls `describe`.
    """

    corrected: Moments
    plugin: Moments
    describe: Callable[[], Description]


@dataclass(frozen=True, kw_only=True, eq=False)
class Procedure(ABC):
    """A test with its models and options set. Users reach it through a `Test`."""

    source: CovariateModel | None
    target: CovariateModel | None
    weights: str | Callable[..., Any]
    z_ratio: Callable[..., Any] | None = None
    score: Callable[..., Any] | str | None = None
    labelling: Labelling
    alpha: float

    @property
    @abstractmethod
    def method(self) -> str: ...

    def pvalue(self, data: Data, seed: int, target_data: Data | None = None) -> float:
        """The p-value without its diagnostics, for simulations that need nothing else."""
        return self.moments(data, seed, target_data).pvalue()

    @one_thread
    def moments(self, data: Data, seed: int, target_data: Data | None) -> Moments:
        procedure = self.suited_to(data, target_data)
        return procedure.compute(procedure.setting(data, target_data, None), seed).corrected

    @one_thread
    def run(
        self, data: Data, seed: int, target_data: Data | None, target_outcomes: Data | None = None
    ) -> Result:
        procedure = self.suited_to(data, target_data)
        result = procedure.result(procedure.setting(data, target_data, target_outcomes), seed)
        if procedure is not self:
            result = result.with_notes(before=[rows_for_target_note()])
        weights = data.sampling.row_weights
        if weights is not None and (count := int((weights == 0).sum())):
            result = replace(
                renumber_rows(result, np.flatnonzero(weights)),
                rows=result.rows | {"source rows of weight zero": count},
            ).with_notes(after=[weightless_rows_note("source", count)])
        return result

    def suited_to(self, data: Data, target_data: Data | None) -> "Procedure":
        """The procedure that honours the rows' clusters, survey weights, censoring and gaps."""
        if named := self.sampling_roles(data, target_data):
            raise InputError(
                f"Method {self.method!r} takes rows as independent, equal and fully seen, so it "
                f"cannot honour `{named[0]}`. Use the default test."
            )
        return self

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

    def setting(self, data: Data, target_data: Data | None, outcomes: Data | None) -> Setting:
        """The prepared rows, with stand-ins for censored times."""
        weights = data.sampling.row_weights
        setting = self.prepare(
            data if weights is None else data[weights > 0], target_data, outcomes
        )
        data, follow_up = restricted(setting.data)
        outcomes = setting.target_outcomes
        if follow_up is None:
            if outcomes is not None and outcomes.sampling.event is not None:
                raise InputError("The target's Y is censored, so give the source's `event` too.")
            return setting
        outcomes = outcomes and restricted_like(outcomes, follow_up)
        return replace(setting, data=data, target_outcomes=outcomes, follow_up=follow_up)

    def result(self, setting: Setting, seed: int) -> Result:
        computed = self.compute(setting, seed)
        pvalue, schema = computed.corrected.pvalue(), setting.data.schema
        described, moments = computed.describe(), computed.corrected
        assert setting.data.outcome is not None
        models = {"source": self.source, "target": self.target}
        checks = described.diagnostics.checks + agreement_checks(setting, described.effects)
        choices = getattr(self, "choices", None)  # Only the test on rows has terms.
        result = Result(
            method=self.method,
            statistic=computed.corrected.statistic,
            pvalue=pvalue,
            pvalue_plugin=pvalue
            if computed.plugin is computed.corrected
            else computed.plugin.pvalue(),
            eigenvalues=computed.corrected.eigenvalues().tolist(),
            alpha=self.alpha,
            seed=seed,
            columns={k: list(schema[k].names) for k in "xzv"}
            | {"y": [setting.data.outcome.name]}
            | _sampling_columns(setting),
            options={
                "weights": setting.kind,
                "z_ratio": name_of(self.z_ratio),
                "score": name_of(self.score) or "default",
                "n_labels": self.labelling.n_labels,
                "label_size": self.labelling.label_size,
                **self.options(),
                **({"horizon": setting.follow_up.horizon} if setting.follow_up else {}),
            },
            models={
                name: parts_of(model).describe()
                for name, model in models.items()
                if model is not None
            },
            diagnostics=replace(described.diagnostics, checks=checks),
            rows=_counts(setting),
            notes=[],
            versions=installed_versions(),
            effects=described.effects,
            components=moments.components() if isinstance(moments, ContrastMoments) else [],
            background=Deferred(lambda: describe_context(setting)) if self.target else None,
            setup=_setup(setting, choices.terms if choices else None, models),
        ).with_notes(described.notes + _notes(setting))
        return with_uncovered(result, setting.covered.share if setting.covered else 0.0)

    def prepare(self, data: Data, target_data: Data | None, outcomes: Data | None) -> Setting:
        assert self.target is not None
        return prepare(
            self.source, self.target, data, self.weights, self.z_ratio, target_data, outcomes
        )

    @abstractmethod
    def compute(self, setting: Setting, seed: int) -> Computed: ...

    def options(self) -> dict[str, Any]:
        return {}


def renumber_rows(result: Result, numbers: np.ndarray) -> Result:
    """Name each tested row by its entry in `numbers`."""
    found = result.diagnostics
    influential = [replace(row, row=int(numbers[row.row])) for row in found.weights.influential]
    weights = replace(found.weights, influential=influential)
    return replace(result, diagnostics=replace(found, weights=weights))


def with_uncovered(result: Result, share: float) -> Result:
    """Account for a `share` of the target that was left out for its categories."""
    if not share:
        return result
    found = result.diagnostics
    return replace(
        result,
        effects=[replace(e, covered=e.covered * (1 - share)) for e in result.effects],
        diagnostics=replace(found, checks=[*found.checks, uncovered_check(share)]),
    )


def _sampling_names(setting: Setting) -> dict[str, dict[str, str]]:
    """For each table, its columns of clusters, survey weights and events that the test uses."""
    target = setting.target_rows.sampling.without("event").names if setting.target_rows else {}
    event = {"event": setting.follow_up.column} if setting.follow_up else {}
    return {"source": setting.data.sampling.names | event, "target": target}


def _sampling_columns(setting: Setting) -> dict[str, list[str]]:
    names = _sampling_names(setting)
    return {role: [name] for role, name in (names["target"] | names["source"]).items()}


def _setup(
    setting: Setting, terms: TermChoice | None, models: dict[str, CovariateModel | None]
) -> Setup:
    levels = setting.data.schema.x.columns[0].levels
    two_valued = np.isin(setting.data.x, (0, 1)).all() if levels is None else len(levels) == 2
    declared = {name: parts_of(model).declared for name, model in models.items() if model}
    return Setup(
        sampling=_sampling_names(setting),
        effect_is_slope=setting.x_categories is None and not two_valued,
        terms_searched=terms is not None and terms.search,
        own_terms=list(terms.formulas) if terms else [],
        by_column={
            name: [role for role, part in parts.items() if isinstance(part.spec, Mapping)]
            for name, parts in declared.items()
        },
    )


def _counts(setting: Setting) -> dict[str, int]:
    counts = {"tested": len(setting.data)}
    if covered := setting.covered:
        counts["target rows used"] = len(covered.rows)
        left_out = {"not covered": covered.uncovered, "of weight zero": covered.weightless}
        counts |= {f"target rows {why}": count for why, count in left_out.items() if count}
    for population, rows in (("source", setting.data), ("target", setting.target_rows)):
        if rows and (clusters := clusters_of(rows)):
            counts[f"{population} clusters"] = clusters.present
    return counts | (setting.follow_up.counts() if setting.follow_up else {})


def _notes(setting: Setting) -> list[Note]:
    data, outcome = setting.data, setting.data.outcome
    unseen = setting.target.unseen_z(data) if setting.target and "z" in setting.terms else {}
    notes = [unmatched_rows_note(name, int(rows.sum())) for name, rows in unseen.items()]
    if setting.follow_up:
        notes.append(horizon_note(setting.follow_up.horizon, chosen=setting.follow_up.chosen))
    if setting.covered and (count := setting.covered.uncovered):
        notes.append(uncovered_rows_note(count))
    if setting.covered and (count := setting.covered.weightless):
        notes.append(weightless_rows_note("target", count))
    if outcome is not None and outcome.levels:  # the direction speaks of larger and smaller Y
        notes.append(y_order_note(outcome.name, list(outcome.levels)))
    return notes


def name_of(option: Any) -> str | None:
    if option is None or isinstance(option, str):
        return option
    return str(getattr(option, "__name__", type(option).__name__))
