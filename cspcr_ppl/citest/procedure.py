"""What every test shares: its options, and the order of a run."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cspcr_ppl.citest.setting import Setting, prepare
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.record import Diagnostics
from cspcr_ppl.models.model import CovariateModel, parts_of
from cspcr_ppl.results.result import Result, installed_versions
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
    notes: list[str] = field(default_factory=list)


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

    @one_thread
    def pvalue(self, data: Data, seed: int, target_data: Data | None = None) -> float:
        """The p-value without its diagnostics, for simulations that need nothing else."""
        return self.compute(self.prepare(data, target_data, None), seed).corrected.pvalue()

    @one_thread
    def run(
        self, data: Data, seed: int, target_data: Data | None, target_outcomes: Data | None = None
    ) -> Result:
        setting = self.prepare(data, target_data, target_outcomes)
        computed = self.compute(setting, seed)
        pvalue, schema = computed.corrected.pvalue(), setting.data.schema
        described, moments = computed.describe(), computed.corrected
        assert setting.data.outcome is not None
        models = {"source": self.source, "target": self.target}
        return Result(
            method=self.method,
            statistic=computed.corrected.statistic,
            pvalue=pvalue,
            pvalue_plugin=pvalue
            if computed.plugin is computed.corrected
            else computed.plugin.pvalue(),
            eigenvalues=computed.corrected.eigenvalues().tolist(),
            alpha=self.alpha,
            seed=seed,
            columns={k: list(schema[k].names) for k in "xzv"} | {"y": [setting.data.outcome.name]},
            options={
                "weights": setting.kind,
                "z_ratio": name_of(self.z_ratio),
                "score": name_of(self.score) or "default",
                "n_labels": self.labelling.n_labels,
                "label_size": self.labelling.label_size,
                **self.options(),
            },
            models={
                name: parts_of(model).describe()
                for name, model in models.items()
                if model is not None
            },
            diagnostics=described.diagnostics,
            rows={"tested": len(data)},
            notes=described.notes + _notes(setting),
            versions=installed_versions(),
            effects=described.effects,
            components=moments.components() if isinstance(moments, ContrastMoments) else [],
        )

    def prepare(self, data: Data, target_data: Data | None, outcomes: Data | None) -> Setting:
        assert self.target is not None
        return prepare(
            self.source, self.target, data, self.weights, self.z_ratio, target_data, outcomes
        )

    @abstractmethod
    def compute(self, setting: Setting, seed: int) -> Computed: ...

    def options(self) -> dict[str, Any]:
        return {}


def _notes(setting: Setting) -> list[str]:
    data, outcome = setting.data, setting.data.outcome
    unseen = setting.target.unseen_z(data) if setting.target and "z" in setting.terms else {}
    notes = [
        f"{rows.sum()} source rows have a value of {name!r} that no target row has, and no weight."
        for name, rows in unseen.items()
    ]
    if outcome is not None and outcome.levels:  # the direction speaks of larger and smaller Y
        notes.append(f"{outcome.name!r} is ordered {' < '.join(map(repr, outcome.levels))}.")
    return notes


def name_of(option: Any) -> str | None:
    if option is None or isinstance(option, str):
        return option
    return str(getattr(option, "__name__", type(option).__name__))
