"""How far the target's dependence of V on X must be off to change the conclusion.

The target's law is changed so that V's normal score moves by δ for each sd of X given Z. For a
normal V, that changes X's coefficient by δ residual sd of V per sd of X.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cspcr_ppl.diagnostics.fit import pit_bounds
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.stats.laws import Law
from cspcr_ppl.stats.moments import Moments
from cspcr_ppl.stats.normal_scores import normal_scores

# Beyond this, the shifted weights' own variance would be what changes the p-value.
SHIFTS = np.linspace(-0.5, 0.5, 11)


@dataclass(frozen=True)
class Sensitivity:
    """`tipping_point` is the smallest shift that crosses alpha, or None if none up to 0.5 does."""

    column: str
    shifts: list[float]
    pvalues: list[float]
    tipping_point: float | None


class SlopeShift:
    """The shifted law's density over the target's, at x (D, n, 1) and v (D, n, columns)."""

    def __init__(
        self,
        x_law: Law,
        factor: Factor,
        z: np.ndarray,
        x: np.ndarray,
        v: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        table = x_law.finite()
        if table is None:
            self.x = normal_scores(*pit_bounds(x_law, x[:, None], rng))[:, 0, :, 0]
        else:
            mean = table.probs @ table.values
            variance = (table.probs * (table.values - mean[:, None]) ** 2).sum(axis=-1)
            self.x = (x[..., 0] - mean) / np.sqrt(np.maximum(variance, 1e-12))
        self.x = np.clip(self.x, -4, 4)
        lo, hi = (end[:, 0] for end in pit_bounds(factor.given(z, x[:, None]), v[:, None], rng))
        self.scores, self.width = normal_scores(lo, hi), hi - lo
        self.ends = special.ndtri(np.clip(lo, 0, 1)), special.ndtri(np.clip(hi, 0, 1))

    def ratio(self, column: int, shift: float) -> np.ndarray:
        move, width = shift * self.x, self.width[..., column]
        point = np.exp(move * (self.scores[..., column] - move / 2))
        wide = width > 1e-7
        if not wide.any():
            return point
        low, high = (special.ndtr(end[..., column] - move) for end in self.ends)
        return np.where(wide, (high - low) / np.where(wide, width, 1), point)


def trace_curve(column: str, moments: Sequence[Moments], alpha: float) -> Sensitivity:
    """`moments` are at SHIFTS. They are smoother than the p-value, so they are interpolated."""
    deviation = _interpolant(np.array([part.deviation for part in moments]))
    covariances = np.array([part.covariance for part in moments])

    def covariance(shift: float) -> np.ndarray:
        mix = [np.interp(shift, SHIFTS, row) for row in np.eye(len(SHIFTS))]
        return np.tensordot(mix, covariances, 1)

    def pvalue(shift: float) -> float:
        return replace(
            moments[0], deviation=deviation(np.array([shift]))[0], covariance=covariance(shift)
        ).pvalue()

    # With many rows the p-value rises only in a narrow dip, where the deviation passes zero.
    fine = np.linspace(SHIFTS[0], SHIFTS[-1], 10_001)
    signal = _interpolant(np.array([part.signal() for part in moments]))
    dip = fine[(signal(fine) ** 2).sum(axis=1).argmin()]
    shifts = np.unique(np.append(fine[::250], dip).round(9))
    pvalues = np.array([pvalue(shift) for shift in shifts])
    rejects = pvalue(0.0) < alpha
    changed = shifts[(pvalues < alpha) != rejects]
    tips = []
    for side in (changed[changed < 0][::-1], changed[changed > 0]):
        inside, outside = 0.0, side[0] if len(side) else None
        if outside is not None:
            for _ in range(16):
                middle = (inside + outside) / 2
                inside, outside = (
                    (middle, outside) if (pvalue(middle) < alpha) == rejects else (inside, middle)
                )
            tips.append(float(outside))
    return Sensitivity(column, shifts.tolist(), pvalues.tolist(), min(tips, key=abs, default=None))


def _interpolant(values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    series = np.polynomial.chebyshev.chebfit(2 * SHIFTS, values, len(SHIFTS) - 1)
    return lambda shifts: np.polynomial.chebyshev.chebval(2 * shifts, series).T
