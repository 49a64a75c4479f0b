"""The paper's tests as printed, and its two baselines: drawn counterfeits and hard labels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cspcr_ppl.citest.assess import Evidence, assess, working_rows
from cspcr_ppl.citest.naming import trend_names
from cspcr_ppl.citest.procedure import Computed, Description, Procedure, name_of
from cspcr_ppl.citest.scores import ALL_TIED, control_rows, count_below, score_rows
from cspcr_ppl.citest.sensitivity import curve_name, shift_ratios, shiftable_columns
from cspcr_ppl.citest.setting import Setting, unweighted
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.direction import describe_direction
from cspcr_ppl.diagnostics.record import Control
from cspcr_ppl.diagnostics.sensitivity import Sensitivity, trace_curve
from cspcr_ppl.diagnostics.verdict.of_columns import one_sign_check
from cspcr_ppl.diagnostics.verdict.of_overlap import resampling_check, source_only_check
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats import published
from cspcr_ppl.stats.moments import Moments


class _HardLabelProcedure(Procedure):
    def _labels(
        self, setting: Setting, data: Data, rng: np.random.Generator, outcome: str = "y"
    ) -> np.ndarray:
        """Each row's label among fresh counterfeits, with the first column of `outcome` as Y."""
        count, factor = self.labelling.n_counterfeits, setting.working.factors["x"]
        labels, informative = np.empty(len(data), dtype=np.intp), False
        for rows in row_chunks(len(data), max(64, 2**18 >> count.bit_length())):
            part = data[rows]
            x, y, z = part.x, part.codes[outcome][:, 0], part.z
            counterfeits = factor.given(z).draw(rng, count)[..., 0]
            if not callable(self.score):
                counterfeits *= y
                below, tied = count_below(counterfeits, y * x)
            else:
                scores = score_rows(self.score, np.vstack([x, counterfeits]), y, z)
                below, tied = count_below(scores[1:], scores[0])
            labels[rows] = self.labelling.drawn(below, tied, rng)
            informative = informative or bool(tied.min() < count)
        if not informative:
            raise InputError(ALL_TIED)
        return labels

    def _computed(
        self,
        setting: Setting,
        seed: int,
        moments: Moments,
        weights: np.ndarray,
        n: int,
        **more: Any,
    ) -> Computed:
        """`weights` are what the rows count for in `moments`, which is scaled for `n` rows."""
        data, checks = setting.data, more.pop("checks", [])
        assert data.y is not None
        if self.score is None and (data.y.min() > 0 or data.y.max() < 0):
            checks = [*checks, one_sign_check()]
        unit = np.sqrt(self.labelling.n_labels / n) * weights.sum()
        direction = partial(describe_direction, moments, trend_names(data), unit)
        evidence = Evidence(weights**2, direction, checks=checks, **more)
        return Computed(moments, moments, lambda: Description(assess(setting, evidence, seed)))


@dataclass(frozen=True)
class _Controls:
    """Algorithm 2's control variate at the tested rows, and at rows from the target."""

    own: np.ndarray
    rows: Data
    in_target: np.ndarray
    paired: bool  # whether `rows` are draws given the tested rows' own Z, one set after another

    def mean(self, ratio: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """E_T[a] with the target's rows reweighed by `ratio`, and its sampling covariance."""
        values = self.in_target * np.reshape(ratio, (-1, 1))
        if self.paired:  # the noise is then inside each row's own term
            return values.reshape(-1, *self.own.shape).mean(axis=0), np.zeros(1)
        return values.mean(axis=0), np.cov(values.T) / len(values)


@dataclass(frozen=True, kw_only=True, eq=False)
class PublishedProcedure(_HardLabelProcedure):
    enhanced: bool
    control: Callable[..., Any] | None

    @property
    def method(self) -> str:
        return "algorithm2" if self.enhanced else "algorithm1"

    def options(self) -> dict[str, Any]:
        return {"control_variate": name_of(self.control) or "V's label"} if self.enhanced else {}

    def compute(self, setting: Setting, seed: int) -> Computed:
        data, n_labels = setting.data, self.labelling.n_labels
        if self.enhanced and self.control is None and not len(data.schema.v):
            raise InputError("Algorithm 2 needs a surrogate V, or a control_variate of your own.")
        labels = self._labels(setting, data, stream(seed, Stream.PUBLISHED_LABELS))
        controls = self._controls(setting, seed) if self.enhanced else None

        def moments(own: Any = 1.0, in_target: Any = 1.0) -> Moments:
            weights = setting.weights * own
            if controls is None:
                return published.weighted_counts(labels, weights, n_labels)
            mean = controls.mean(in_target)
            return published.controlled_counts(labels, weights, n_labels, controls.own, *mean)

        def sensitivity() -> list[Sensitivity]:
            return [
                self._curve(setting, k, controls, moments, seed) for k in shiftable_columns(setting)
            ]

        found, removed = moments(), None
        if controls is not None:
            plain = published.weighted_counts(labels, setting.weights, n_labels)
            removed = float(1 - np.trace(found.covariance) / max(plain.eigenvalues().sum(), 1e-300))
        more = {"control": Control(removed, None), "sensitivity": sensitivity}
        return self._computed(setting, seed, found, setting.weights, len(data), **more)

    def _controls(self, setting: Setting, seed: int) -> _Controls:
        data, n_labels, rng = (
            setting.data,
            self.labelling.n_labels,
            stream(seed, Stream.PUBLISHED_REFERENCE),
        )
        count = int(np.clip(4 * len(data), 2000, 200_000))
        paired = setting.kind == "full" and "z" not in setting.terms
        if paired:
            z = np.tile(data.codes["z"], (max(1, count // len(data)), 1))
            rows: Data | None = setting.working.draw(z, rng)
        else:
            rows = working_rows(setting, count, rng)
        if rows is None or len(rows) < 2:
            raise InputError(
                "With a black-box ratio, Algorithm 2 needs the target's covariates. Pass "
                "run(..., target_data=), or declare Z and V in the target's model."
            )

        def control(part: Data) -> np.ndarray:
            if self.control is None:
                return np.eye(n_labels)[self._labels(setting, part, rng, "v")]
            v = part.codes["v"][None]
            return control_rows(self.control, part.x[None], part.z, v, n_labels)[0]

        return _Controls(control(data), rows, control(rows), paired)

    def _curve(
        self,
        setting: Setting,
        column: int,
        controls: _Controls | None,
        moments: Callable[..., Moments],
        seed: int,
    ) -> Sensitivity:
        alive = setting.weights > 0
        ratios = shift_ratios(setting, setting.subset(alive).data, column, seed)
        own = np.zeros((len(ratios), len(alive)))
        own[:, alive] = ratios
        in_target = (
            shift_ratios(setting, controls.rows, column, seed) if controls else np.ones(len(own))
        )
        found = [moments(*pair) for pair in zip(own, in_target, strict=True)]
        return trace_curve(curve_name(setting, column), found, self.alpha)


class ResampledProcedure(_HardLabelProcedure):
    method = "is"

    def compute(self, setting: Setting, seed: int) -> Computed:
        kept = published.resample(setting.weights, stream(seed, Stream.RESAMPLING))
        data, count = setting.data[kept], int(kept.sum())
        labels = self._labels(setting, data, stream(seed, Stream.PUBLISHED_LABELS))
        check = resampling_check(count, len(kept))
        moments = published.pearson_counts(labels, self.labelling.n_labels)
        return self._computed(setting, seed, moments, kept.astype(float), count, checks=[check])


class SourceOnlyProcedure(_HardLabelProcedure):
    method = "pcr"

    def prepare(self, data: Data, target_data: Data | None, outcomes: Data | None) -> Setting:
        assert self.source is not None
        return unweighted(self.source, data)

    def compute(self, setting: Setting, seed: int) -> Computed:
        data = setting.data
        labels = self._labels(setting, data, stream(seed, Stream.PUBLISHED_LABELS))
        check = source_only_check()
        moments = published.pearson_counts(labels, self.labelling.n_labels)
        return self._computed(setting, seed, moments, setting.weights, len(data), checks=[check])
