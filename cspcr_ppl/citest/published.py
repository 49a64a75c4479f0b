"""The paper's tests as printed, and its two baselines: drawn counterfeits and hard labels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspcr_ppl.citest.assess import Evidence, working_rows
from cspcr_ppl.citest.base import Outcome, Test, contrast_names, name_of
from cspcr_ppl.citest.scores import control_rows, count_below, score_rows
from cspcr_ppl.citest.setting import Setting, unweighted
from cspcr_ppl.citest.tilting import curve_name, tilt_ratios, tiltable_columns
from cspcr_ppl.data.arrays import row_chunks
from cspcr_ppl.data.data import Data
from cspcr_ppl.data.errors import InputError
from cspcr_ppl.data.seeds import stream
from cspcr_ppl.diagnostics import verdict
from cspcr_ppl.diagnostics.direction import describe_direction
from cspcr_ppl.diagnostics.report import Check, Control
from cspcr_ppl.diagnostics.sensitivity import Sensitivity, trace_curve
from cspcr_ppl.stats import published
from cspcr_ppl.stats.moments import Moments

_LABELS, _REFERENCE, _RESAMPLE = 30, 31, 32  # random streams


class _HardLabelTest(Test):
    def _labels(
        self, setting: Setting, data: Data, rng: np.random.Generator, outcome: str = "y"
    ) -> np.ndarray:
        """Each row's label among fresh counterfeits, with the first column of `outcome` as Y."""
        count, factor = self._labelling.n_counterfeits, setting.working.factors["x"]
        labels, informative = np.empty(len(data), dtype=np.intp), False
        for rows in row_chunks(len(data), max(64, 2**18 >> count.bit_length())):
            part = data[rows]
            x, y, z = part.x, part.codes[outcome][:, 0], part.z
            counterfeits = factor.given(z).draw(rng, count)[..., 0]
            if self._score is None:
                counterfeits *= y
                below, tied = count_below(counterfeits, y * x)
            else:
                scores = score_rows(self._score, np.vstack([x, counterfeits]), y, z)
                below, tied = count_below(scores[1:], scores[0])
            labels[rows] = self._labelling.drawn(below, tied, rng)
            informative = informative or bool(tied.min() < count)
        if not informative:
            raise InputError(
                "Every row ties with all its counterfeits, so there is nothing to test. The score "
                "must depend on x, and X must vary given Z."
            )
        return labels

    def _outcome(
        self, setting: Setting, moments: Moments, weights: np.ndarray, n: int, **more: Any
    ) -> Outcome:
        """`weights` are what the rows count for in `moments`, which is scaled for `n` rows."""
        data, checks = setting.data, more.pop("checks", [])
        assert data.y is not None
        if self._score is None and (data.y.min() > 0 or data.y.max() < 0):
            checks = [*checks, _ONE_SIGN]
        direction = describe_direction(moments, contrast_names(data), n, weights.sum() / n)
        return Outcome(moments, moments, Evidence(weights**2, direction, checks=checks, **more))


_ONE_SIGN = Check(
    "signs of Y",
    "one",
    "both",
    "unreliable",
    "Y never changes sign, so the score y · x ranks by X alone and the p-value says nothing about "
    "Y. Centre Y, or use the default test.",
)


@dataclass(frozen=True)
class _Controls:
    """Algorithm 2's control variate at the tested rows, and at rows from the target."""

    own: np.ndarray
    rows: Data
    theirs: np.ndarray
    paired: bool  # whether `rows` are draws given the tested rows' own Z, one set after another

    def mean(self, ratio: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """E_T[a] with the target's rows reweighed by `ratio`, and its sampling covariance."""
        values = self.theirs * np.reshape(ratio, (-1, 1))
        if self.paired:  # the noise is then inside each row's own term
            return values.reshape(-1, *self.own.shape).mean(axis=0), np.zeros(1)
        return values.mean(axis=0), np.cov(values.T) / len(values)


class PublishedTest(_HardLabelTest):
    def __init__(self, *shared: Any, enhanced: bool, control: Callable[..., Any] | None) -> None:
        super().__init__(*shared)
        self._enhanced, self._control = enhanced, control
        self.method = "algorithm2" if enhanced else "algorithm1"

    def _options(self) -> dict[str, Any]:
        return {"control_variate": name_of(self._control) or "V's label"} if self._enhanced else {}

    def _compute(self, setting: Setting, seed: int) -> Outcome:
        data, n_labels = setting.data, self._labelling.n_labels
        if self._enhanced and self._control is None and not len(data.schema.v):
            raise InputError("Algorithm 2 needs a surrogate V, or a control_variate of your own.")
        labels = self._labels(setting, data, stream(seed, _LABELS))
        controls = self._controls(setting, seed) if self._enhanced else None

        def moments(own: Any = 1.0, theirs: Any = 1.0) -> Moments:
            weights = setting.weights * own
            if controls is None:
                return published.weighted_counts(labels, weights, n_labels)
            mean = controls.mean(theirs)
            return published.controlled_counts(labels, weights, n_labels, controls.own, *mean)

        def sensitivity() -> list[Sensitivity]:
            return [
                self._curve(setting, k, controls, moments, seed) for k in tiltable_columns(setting)
            ]

        found, removed = moments(), None
        if controls is not None:
            plain = published.weighted_counts(labels, setting.weights, n_labels)
            removed = float(1 - np.trace(found.covariance) / max(plain.eigenvalues().sum(), 1e-300))
        more = {"control": Control(removed, None), "sensitivity": sensitivity}
        return self._outcome(setting, found, setting.weights, len(data), **more)

    def _controls(self, setting: Setting, seed: int) -> _Controls:
        data, n_labels, rng = setting.data, self._labelling.n_labels, stream(seed, _REFERENCE)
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
            if self._control is None:
                return np.eye(n_labels)[self._labels(setting, part, rng, "v")]
            v = part.codes["v"][None]
            return control_rows(self._control, part.x[None], part.z, v, n_labels)[0]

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
        ratios = tilt_ratios(setting, setting.subset(alive).data, column, seed)
        own = np.zeros((len(ratios), len(alive)))
        own[:, alive] = ratios
        theirs = (
            tilt_ratios(setting, controls.rows, column, seed) if controls else np.ones(len(own))
        )
        found = [moments(*pair) for pair in zip(own, theirs, strict=True)]
        return trace_curve(curve_name(setting, column), found, self._alpha)


class ResampledTest(_HardLabelTest):
    method = "is"

    def _compute(self, setting: Setting, seed: int) -> Outcome:
        kept = published.resample(setting.weights, stream(seed, _RESAMPLE))
        data, count = setting.data[kept], int(kept.sum())
        labels = self._labels(setting, data, stream(seed, _LABELS))
        check = verdict.graded(
            "rows kept",
            f"{count} of {len(kept)}",
            f"≥ {verdict.ESS[0]}",
            count < verdict.ESS[0],
            count < verdict.ESS[1],
            f"Resampling kept only {count} rows. The default test uses them all.",
        )
        moments = published.pearson_counts(labels, self._labelling.n_labels)
        return self._outcome(setting, moments, kept.astype(float), count, checks=[check])


class SourceOnlyTest(_HardLabelTest):
    method = "pcr"

    def _prepare(self, data: Data, target_data: Data | None, outcomes: Data | None) -> Setting:
        assert self._source is not None
        return unweighted(self._source, data)

    def _compute(self, setting: Setting, seed: int) -> Outcome:
        data = setting.data
        labels = self._labels(setting, data, stream(seed, _LABELS))
        check = Check(
            "population tested",
            "source",
            "target",
            "caution",
            "This baseline ignores the target, where X and Y may be related quite differently. "
            "Use the default test to ask about the target.",
        )
        moments = published.pearson_counts(labels, self._labelling.n_labels)
        return self._outcome(setting, moments, setting.weights, len(data), checks=[check])
