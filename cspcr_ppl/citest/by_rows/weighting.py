"""Tilt the target, and weigh the source's rows to match it.

Multiplying the target's law by any positive t(x, z) keeps the null. The weights need only be
roughly right, since the outcome's regression protects the level too. So they are shrunk and capped.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.learners.classifier import classified_log_ratio
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.effects import effect_tilt
from cspcr_ppl.stats.surveys import log_mean_weight

_LOG_BOUND = 30.0  # It only keeps the logs finite.


@dataclass(frozen=True)
class Weighting:
    """`mass` is over the target's rows and `weights` over the source's. Each sums to 1."""

    mass: np.ndarray
    weights: np.ndarray
    log_parts: dict[str, np.ndarray]  # of the source's weights: "z" for X and Z, and "v"
    covered: float  # the target's mean tilt

    def tilted(self, tilt: np.ndarray) -> "Weighting":
        """Under a further tilt, which is given at all rows."""
        n = len(self.weights)
        weights, mass = self.weights * tilt[:n], self.mass * tilt[n:]
        covered = float(self.covered * mass.sum())
        return Weighting(mass / mass.sum(), weights / weights.sum(), self.log_parts, covered)


def modelled_ratios(pooled: Pooled, setting: Setting) -> "Ratios":
    """The ratio of X and Z comes from a classifier, and V's from the models or the user's ratio."""
    xz, ruled_out = (
        _classified(pooled, np.r_[pooled.z, pooled.given_x]),
        setting.log_weights == -np.inf,
    )
    if setting.kind == "custom":
        return Ratios(pooled, xz, setting.log_parts["ratio"] - xz[pooled.source], ruled_out)
    xz, v = _of_population(pooled, xz, setting.log_parts.get("v", np.zeros(len(ruled_out))))
    if "v" not in setting.log_parts:
        return Ratios(pooled, xz, v, ruled_out)
    assert setting.source is not None and setting.target is not None
    noise = _noise(setting.source.factors["v"]) + _noise(setting.target.factors["v"])
    return Ratios(pooled, xz, v, ruled_out, noise)


def classified_ratios(pooled: Pooled) -> "Ratios":
    """Without models: V's ratio is what V adds to a classifier of the other columns."""
    others = np.r_[pooled.z, pooled.given_x]
    xz = _classified(pooled, others)
    v = _classified(pooled, np.r_[others, pooled.v]) - xz if len(pooled.v) else np.zeros(len(xz))
    ruled_out = np.zeros(len(pooled.source_rows), dtype=bool)
    ratios = Ratios(pooled, *_of_population(pooled, xz, v[pooled.source]), ruled_out)
    ratios.target_v = v[pooled.target] if len(pooled.v) else None
    return ratios


def _classified(pooled: Pooled, columns: np.ndarray) -> np.ndarray:
    in_target = np.arange(len(pooled.data)) >= len(pooled.source_rows)
    return classified_log_ratio(pooled.dictionary, columns, in_target)


def _of_population(pooled: Pooled, xz: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From ratios to the target's sample, those to the population that its weights describe."""
    survey, others = pooled.target_sample.weights, np.r_[pooled.z, pooled.given_x]
    if survey is None:
        return xz, v
    by_xz, by_all = (
        log_mean_weight(survey, pooled.target, pooled.dictionary.line_values(slice(None), columns))
        for columns in (others, np.r_[others, pooled.v])
    )
    return xz + by_xz, v + (by_all - by_xz)[pooled.source]


class Ratios:
    """Log density ratios: `xz` at all rows, and `v` at the source's, with `noise` in its variance.

    Attributes
    ----------
    signal : float
        The share of the variance of V's log ratio that is more than the fits' noise.
    shrinkage : float
        What V's log ratio is multiplied by. Balancing restores the part of it that matters.
    target_v : array or None
        V's log ratio at the target's rows, where no model could give it.
    """

    def __init__(
        self, pooled: Pooled, xz: np.ndarray, v: np.ndarray, ruled_out: np.ndarray, noise: float = 0
    ) -> None:
        self.pooled, self.xz, self.ruled_out = pooled, xz, ruled_out
        self.target_v: np.ndarray | None = None
        spread = float(v.clip(-tuning.BULK_V, tuning.BULK_V).var())
        self.signal = 1 - noise / spread if spread > noise else 0.0
        self.shrinkage = min(self.signal, tuning.SPREAD_V / max(spread, 1e-12) ** 0.5)
        v = self.shrinkage * v.clip(-_LOG_BOUND, _LOG_BOUND)
        v -= np.log(np.exp(np.minimum(v, tuning.LOG_CAP_V)).mean())
        self.v = np.minimum(v, tuning.LOG_CAP_V)

    def for_test(self, kind: str) -> Weighting:
        tilt = np.ones(len(self.xz))
        if kind == "overlap":
            odds = len(self.pooled.target_rows) / len(self.pooled.source_rows)
            tilt = special.expit(-self.xz - np.log(odds))
        elif kind == "surrogate":
            tilt = np.exp(np.minimum(-self.xz, tuning.LOG_CAP_XZ))
        # The source's own weights already count its noisy gaps for less.
        mass = (weighting := self._weighting(tilt)).mass * self.pooled.gap_tilt[self.pooled.target]
        return replace(weighting, mass=mass / mass.sum())

    def for_effect(self) -> Weighting:
        return self._weighting(effect_tilt(self.xz))

    def _weighting(self, tilt: np.ndarray) -> Weighting:
        pooled = self.pooled
        mass = pooled.target_sample.weighted(tilt[pooled.target])
        covered = float(mass.mean())
        xz = np.minimum((np.log(tilt / covered) + self.xz)[pooled.source], tuning.LOG_CAP_XZ)
        if pooled.source_sample.weights is not None:
            xz += np.log(pooled.source_sample.weights)
        xz = np.where(self.ruled_out, -np.inf, xz)
        weights = np.exp(xz + self.v)
        parts = {"z": xz - np.log(weights.mean()), "v": self.v}
        return Weighting(mass / mass.sum(), weights / weights.sum(), parts, covered)


def _noise(factor: Factor) -> float:
    """The variance that fitting adds to a log density: about its parameters over its rows."""
    posterior = factor.posterior
    if posterior is None or not posterior.report.n_rows:
        return 0.0
    return posterior.n_parameters / posterior.report.n_rows
