"""Step 1: tilt the target, and weigh the source's rows to match it.

Multiplying the target's law by any positive t(x, z) keeps the null. The weights need only be
roughly right, since the outcome's regression protects the level too. So they are shrunk and capped.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.learners.membership import classified_log_ratio
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.stats.effects import effect_tilt
from cspcr_ppl.stats.surveys import log_mean_weight

_LOG_CAP_V = np.log(3.0)
_LOG_CAP_XZ = np.log(20.0)
_LOG_BOUND = 30.0
_SPREAD_V = 0.35  # the most that the sd of V's log weights may be


@dataclass(frozen=True)
class Weighting:
    """`mass` is over the target's rows and `weights` over the source's. Each sums to 1."""

    mass: np.ndarray
    weights: np.ndarray
    log_parts: dict[str, np.ndarray]  # of the source's weights: "z" for X and Z, and "v"
    covered: float  # the target's mean tilt


class Ratios:
    """Log density ratios: `xz` at all rows by a classifier, and `v` from the covariate models.

    Attributes
    ----------
    signal : float
        The share of the variance of V's log ratio that is more than the fits' noise.
    shrinkage : float
        What V's log ratio is multiplied by. Balancing restores the part of it that matters.
    """

    def __init__(self, pooled: Pooled, setting: Setting) -> None:
        self.pooled = pooled
        in_target = np.arange(len(pooled.data)) >= len(pooled.source_rows)
        columns = np.r_[pooled.z, pooled.x]
        self.xz = classified_log_ratio(pooled.dictionary, columns, in_target)
        self.ruled_out = setting.log_weights == -np.inf
        self.signal, v = 1.0, setting.terms.get("v", np.zeros(len(self.ruled_out)))
        if setting.kind == "custom":
            v = setting.terms["ratio"] - self.xz[pooled.source]
        elif (survey := pooled.target_sample.weights) is not None:
            # The classifier and the models describe the target's sample, not its population.
            by_xz, by_all = (
                log_mean_weight(
                    survey, pooled.target, pooled.dictionary.line_values(slice(None), k)
                )
                for k in (columns, np.r_[columns, pooled.v])
            )
            self.xz, v = self.xz + by_xz, v + (by_all - by_xz)[pooled.source]
        spread = float(v.clip(-3, 3).var())
        if "v" in setting.terms:
            assert setting.source is not None and setting.target is not None
            noise = _noise(setting.source.factors["v"]) + _noise(setting.target.factors["v"])
            self.signal = 1 - noise / spread if spread > noise else 0.0
        self.shrinkage = min(self.signal, _SPREAD_V / max(spread, 1e-12) ** 0.5)
        self.v = self.shrinkage * v.clip(-_LOG_BOUND, _LOG_BOUND)

    def for_test(self, kind: str) -> Weighting:
        if kind == "overlap":
            odds = len(self.pooled.target_rows) / len(self.pooled.source_rows)
            return self._weighting(special.expit(-self.xz - np.log(odds)))
        if kind == "surrogate":
            return self._weighting(np.exp(np.minimum(-self.xz, _LOG_CAP_XZ)))
        return self._weighting(np.ones(len(self.xz)))

    def for_effect(self) -> Weighting:
        return self._weighting(effect_tilt(self.xz))

    def _weighting(self, tilt: np.ndarray) -> Weighting:
        pooled = self.pooled
        mass = pooled.target_sample.weighted(tilt[pooled.target])
        covered = float(mass.mean())
        xz = np.minimum((np.log(tilt / covered) + self.xz)[pooled.source], _LOG_CAP_XZ)
        if pooled.source_sample.weights is not None:
            xz += np.log(pooled.source_sample.weights)
        xz = np.where(self.ruled_out, -np.inf, xz)
        v = np.minimum(self.v - np.log(np.exp(np.minimum(self.v, _LOG_CAP_V)).mean()), _LOG_CAP_V)
        weights = np.exp(xz + v)
        parts = {"z": xz - np.log(weights.mean()), "v": v}
        return Weighting(mass / mass.sum(), weights / weights.sum(), parts, covered)


def _noise(factor: Factor) -> float:
    """The variance that fitting adds to a log density: about its parameters over its rows."""
    posterior = factor.posterior
    if posterior is None or not posterior.report.n_rows:
        return 0.0
    fixed = ("levels", "terms")
    sizes = (np.size(value) for name, value in posterior.point.items() if not name.endswith(fixed))
    return sum(sizes) / posterior.report.n_rows
