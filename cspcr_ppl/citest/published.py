"""The paper's tests as printed, and its two baselines: drawn counterfeits and hard labels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from cspcr_ppl.citest.assess import Computed, Description, Evidence, assess, working_rows
from cspcr_ppl.citest.naming import trend_names
from cspcr_ppl.citest.options import Options
from cspcr_ppl.citest.scores import ALL_TIED, control_rows, count_below, score_rows
from cspcr_ppl.citest.sensitivity import Points, points_of, sensitivity
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.direction import describe_direction
from cspcr_ppl.diagnostics.record import Control
from cspcr_ppl.diagnostics.sensitivity import Sensitivity
from cspcr_ppl.diagnostics.verdict import Check
from cspcr_ppl.diagnostics.verdict.of_columns import one_sign_check
from cspcr_ppl.diagnostics.verdict.of_overlap import resampling_check, source_only_check
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats import published
from cspcr_ppl.stats.moments import Moments


@dataclass(frozen=True)
class _Counts:
    """`weights` are what the rows count for in `moments`, which is scaled for `n` rows."""

    moments: Moments
    weights: np.ndarray
    n: int
    checks: list[Check] = field(default_factory=list)
    variance_removed: float | None = None
    points: Callable[[], Iterator[Points]] | None = None


def compute_published(setting: Setting, options: Options, seed: int) -> Computed:
    methods = {"algorithm1": _algorithm1, "algorithm2": _algorithm2, "is": _resampled}
    counts, data = methods.get(options.method, _source_only)(setting, options, seed), setting.data
    moments, checks = counts.moments, counts.checks
    assert data.y is not None
    if options.score is None and (data.y.min() > 0 or data.y.max() < 0):
        checks = [*checks, one_sign_check()]

    def curves() -> list[Sensitivity]:
        if counts.points is None:
            return []
        return sensitivity(setting, moments, counts.points(), options.alpha, seed)

    unit = np.sqrt(options.labelling.n_labels / counts.n) * counts.weights.sum()
    direction = partial(describe_direction, moments, trend_names(data), unit)
    control = Control(counts.variance_removed, None)
    evidence = Evidence(counts.weights**2, direction, control, sensitivity=curves, checks=checks)
    return Computed(
        moments, moments, lambda: Description(assess(setting, evidence, options.alpha, seed))
    )


def _algorithm1(setting: Setting, options: Options, seed: int) -> _Counts:
    data, weights, n_labels = setting.data, setting.weights, options.labelling.n_labels
    labels = _labels(setting, options, data, stream(seed, Stream.PUBLISHED_LABELS))

    def points() -> Iterator[Points]:
        summands = np.sqrt(n_labels / len(data)) * weights[:, None] * np.eye(n_labels)[labels]
        yield from points_of(data, summands, summands)

    moments = published.weighted_counts(labels, weights, n_labels)
    return _Counts(moments, weights, len(data), points=points)


def _algorithm2(setting: Setting, options: Options, seed: int) -> _Counts:
    data, weights, n_labels = setting.data, setting.weights, options.labelling.n_labels
    if options.control_variate is None and not len(data.schema.v):
        raise InputError("Algorithm 2 needs a surrogate V, or a control_variate of your own.")
    labels = _labels(setting, options, data, stream(seed, Stream.PUBLISHED_LABELS))
    rng, paired = stream(seed, Stream.PUBLISHED_REFERENCE), _is_paired(setting)
    reference = _reference_rows(setting, rng)
    controls, in_target = (_controls(setting, options, rows, rng) for rows in (data, reference))

    expected, noise = in_target.mean(axis=0), np.cov(in_target.T) / len(in_target)
    if paired:  # The noise is then inside each row's own term.
        expected, noise = in_target.reshape(-1, *controls.shape).mean(axis=0), np.zeros(1)
    indicators = np.eye(n_labels)[labels]
    slopes = published.control_slopes(indicators, weights, controls)
    own = weights[:, None] * (indicators - slopes * controls)
    moments, terms = published.controlled_counts(own, slopes, expected, noise)

    def points() -> Iterator[Points]:
        scale = np.sqrt(n_labels / len(data))
        yield from points_of(data, scale * own, terms)
        yield from points_of(reference, scale * len(data) / len(reference) * slopes * in_target)

    plain = published.weighted_counts(labels, weights, n_labels).eigenvalues().sum()
    removed = float(1 - np.trace(moments.covariance) / max(plain, 1e-300))
    return _Counts(moments, weights, len(data), variance_removed=removed, points=points)


def _resampled(setting: Setting, options: Options, seed: int) -> _Counts:
    kept = published.resample(setting.weights, stream(seed, Stream.RESAMPLING))
    labels = _labels(setting, options, setting.data[kept], stream(seed, Stream.PUBLISHED_LABELS))
    moments, count = published.pearson_counts(labels, options.labelling.n_labels), len(labels)
    return _Counts(moments, kept.astype(float), count, [resampling_check(count, len(kept))])


def _source_only(setting: Setting, options: Options, seed: int) -> _Counts:
    labels = _labels(setting, options, setting.data, stream(seed, Stream.PUBLISHED_LABELS))
    moments = published.pearson_counts(labels, options.labelling.n_labels)
    return _Counts(moments, setting.weights, len(labels), [source_only_check()])


def _labels(
    setting: Setting, options: Options, data: Data, rng: np.random.Generator, outcome: str = "y"
) -> np.ndarray:
    """Each row's label among fresh counterfeits, with the first column of `outcome` as Y."""
    count, factor = options.labelling.n_counterfeits, setting.working.factors["x"]
    labels, informative = np.empty(len(data), dtype=np.intp), False
    for rows in row_chunks(len(data), max(64, 2**18 >> count.bit_length())):
        part = data[rows]
        x, y, z = part.x, part.codes[outcome][:, 0], part.z
        counterfeits = factor.given(z).draw(rng, count)[..., 0]
        if not callable(options.score):
            counterfeits *= y
            below, tied = count_below(counterfeits, y * x)
        else:
            scores = score_rows(options.score, np.vstack([x, counterfeits]), y, z)
            below, tied = count_below(scores[1:], scores[0])
        labels[rows] = options.labelling.drawn(below, tied, rng)
        informative = informative or bool(tied.min() < count)
    if not informative:
        raise InputError(ALL_TIED)
    return labels


def _is_paired(setting: Setting) -> bool:
    """Whether the target's Z is that of the tested rows, so that draws are given those."""
    return setting.kind == "full" and "z" not in setting.log_parts


def _reference_rows(setting: Setting, rng: np.random.Generator) -> Data:
    """Rows from the target, for the control variate's mean there."""
    data = setting.data
    count = int(np.clip(4 * len(data), 2000, 200_000))
    if _is_paired(setting):
        return setting.working.draw(np.tile(data.codes["z"], (max(1, count // len(data)), 1)), rng)
    rows = working_rows(setting, count, rng)
    if rows is None or len(rows) < 2:
        raise InputError(
            "With a black-box ratio, Algorithm 2 needs the target's covariates. Pass "
            "run(..., target_data=), or declare Z and V in the target's model."
        )
    return rows


def _controls(
    setting: Setting, options: Options, rows: Data, rng: np.random.Generator
) -> np.ndarray:
    control, n_labels = options.control_variate, options.labelling.n_labels
    if not callable(control):
        return np.eye(n_labels)[_labels(setting, options, rows, rng, "v")]
    return control_rows(control, rows.x[None], rows.z, rows.codes["v"][None], n_labels)[0]
