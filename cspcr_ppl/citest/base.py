"""What every test shares: its options, the order of a run, and the warning."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cspcr_ppl.citest.assess import Evidence, assess, measure_overlap
from cspcr_ppl.citest.result import Result, installed_versions
from cspcr_ppl.citest.setting import Setting, prepare
from cspcr_ppl.data import limits
from cspcr_ppl.data.data import Data
from cspcr_ppl.data.errors import InputError, ReliabilityWarning
from cspcr_ppl.data.seeds import as_seed
from cspcr_ppl.data.threads import one_thread
from cspcr_ppl.models.model import CovariateModel, check_model
from cspcr_ppl.stats.labels import Labelling
from cspcr_ppl.stats.moments import Moments


@dataclass(frozen=True)
class Outcome:
    corrected: Moments
    plugin: Moments
    evidence: Evidence


class Test(ABC):
    """A conditional independence test with its models and options set."""

    __test__ = False  # for pytest, which collects by name
    method: str

    def __init__(
        self,
        source: CovariateModel | None,
        target: CovariateModel | None,
        weights: str | Callable[..., Any],
        z_ratio: Callable[..., Any] | None,
        score: Callable[..., Any] | None,
        n_labels: int,
        label_size: int,
        alpha: float,
    ) -> None:
        if isinstance(weights, str) or source is not None:
            check_model(source)
        if weights != "none":
            check_model(target)
        if z_ratio is not None and not (callable(z_ratio) and weights == "full"):
            raise InputError("z_ratio must be a function of z, and goes only with weights='full'.")
        if score is not None and not callable(score):
            raise InputError(f"score must be a function of (x, y, z) or None, got {score!r}.")
        limits.check_count("n_labels", n_labels, 2)
        limits.check_count("label_size", label_size, 1)
        limits.check_limit("n_labels", n_labels, limits.MAX_LABELS, "Power is best near 3.")
        limits.check_limit(
            "n_labels times label_size", n_labels * label_size, limits.MAX_RANKS, "60 is usual."
        )
        if not (isinstance(alpha, float) and 0 < alpha < 1):
            raise InputError(f"alpha must be between 0 and 1, got {alpha!r}.")
        self._source, self._target, self._weights = source, target, weights
        self._z_ratio, self._score, self._alpha = z_ratio, score, alpha
        self._labelling = Labelling(int(n_labels), int(label_size))

    def run(self, data: Data, *, rng: Any = None, target_data: Data | None = None) -> Result:
        """Test X ⫫ Y | Z in the target, from the source's rows.

        Parameters
        ----------
        data : Data
            The source's rows, with outcomes.
        rng : int, Generator or None
            The same seed gives the same result, and `Result.seed` records the one used.
        target_data : Data, optional
            Rows from the target. They check its model, and stand for it beside a black-box ratio.
            Their outcomes, if any, check the covariate-shift assumption and nothing else.
        """
        return announced(self._run(data, as_seed(rng), target_data))

    @one_thread
    def _pvalue(self, data: Data, seed: int, target_data: Data | None = None) -> float:
        """`run`'s p-value without its diagnostics, for simulations that need nothing else."""
        return self._compute(self._prepare(data, target_data, None), seed).corrected.pvalue()

    @one_thread
    def _run(
        self, data: Data, seed: int, target_data: Data | None, target_outcomes: Data | None = None
    ) -> Result:
        setting = self._prepare(data, target_data, target_outcomes)
        overlap = measure_overlap(setting, seed)
        outcome = self._compute(setting, seed)
        pvalue, schema = outcome.corrected.pvalue(), setting.data.schema
        assert setting.data.outcome is not None
        models = {"source": self._source, "target": self._target}
        return Result(
            method=self.method,
            statistic=outcome.corrected.statistic,
            pvalue=pvalue,
            pvalue_plugin=pvalue
            if outcome.plugin is outcome.corrected
            else outcome.plugin.pvalue(),
            eigenvalues=outcome.corrected.eigenvalues().tolist(),
            alpha=self._alpha,
            seed=seed,
            columns={k: list(schema[k].names) for k in "xzv"} | {"y": [setting.data.outcome.name]},
            options={
                "weights": setting.kind,
                "z_ratio": name_of(self._z_ratio),
                "score": name_of(self._score) or "default",
                "n_labels": self._labelling.n_labels,
                "label_size": self._labelling.label_size,
                **self._options(),
            },
            models={
                name: {role: part.describe() for role, part in model._declared.items()}
                for name, model in models.items()
                if model is not None
            },
            diagnostics=assess(setting, overlap, outcome.evidence, seed),
            rows={"tested": len(data)},
            notes=_notes(setting),
            versions=installed_versions(),
        )

    def _prepare(self, data: Data, target_data: Data | None, outcomes: Data | None) -> Setting:
        assert self._target is not None
        return prepare(
            self._source, self._target, data, self._weights, self._z_ratio, target_data, outcomes
        )

    @abstractmethod
    def _compute(self, setting: Setting, seed: int) -> Outcome: ...

    def _options(self) -> dict[str, Any]:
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


def announced(result: Result) -> Result:
    """Warn the caller's caller of an unreliable result."""
    if result.diagnostics.verdict == "unreliable":
        advice = result.diagnostics.findings[0].advice
        message = f"This p-value is unreliable. {advice} See result.summary()."
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return result


def name_of(option: Any) -> str | None:
    if option is None or isinstance(option, str):
        return option
    return str(getattr(option, "__name__", type(option).__name__))


def contrast_names(data: Data, categories: Any = None) -> list[str]:
    """What counts as a larger X in each score."""
    column = data.schema.x.columns[0]
    if categories is None and len(column.levels or ()) == 2:
        categories = [1]
    if categories is None:
        return [f"larger {column.name!r}"]
    return [f"{column.name!r} = {column.show(code)}" for code in categories]
