"""The mean of each of X's arms, over one mix of Z for both.

With e the chance of an arm given Z, its rows get the weights h / e. The choice of h is the average:
1 for "all", e for the "treated", and e (1 − e) for "overlap". Each arm's weights are then moved as
little as possible to match the mix's means of the terms of Z, which makes its mean doubly robust.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from cspcr_ppl.runtime.arrays import (
    Matrix,
    add_combined,
    combine,
    row_chunks,
    totals,
    weighted_squares,
    widened,
)
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.engine import TargetArms
from cspcr_ppl.stats.logistic import chance_of, shrunken_logistic
from cspcr_ppl.stats.nuisance import Centring
from cspcr_ppl.stats.projection import Projection
from cspcr_ppl.stats.variance import Part

AVERAGES = "overlap", "all", "treated"
LEAST_ROWS = 3  # of an arm in the target, for its mean and that mean's error
_CACHED_ROWS = 32_768


@dataclass(frozen=True)
class Comparison:
    """Each other value of X is compared with the `baseline`, which is a code."""

    average: str
    baseline: float


class Arms:
    """For `x` and the `outcomes` at all the rows of the `centring`, whose mass is averaged over.

    Its design's first `n_lines` columns are always used.
    """

    def __init__(
        self, centring: Centring, x: np.ndarray, outcomes: np.ndarray, n_lines: int
    ) -> None:
        self.centring, self.x, self.target = centring, x, centring.target
        self.outcomes, self.n_lines = outcomes, n_lines
        values, counts = np.unique(x[self.target], return_counts=True)
        self.values: list[float] = values[counts >= LEAST_ROWS].tolist()

    def _responses(self) -> np.ndarray:
        x = self.x[self.target]
        return np.array([self.outcomes[self.target], *(x == value for value in self.values)]).T

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self.centring.projection.slopes(self._responses())

    @cached_property
    def given_z(self) -> np.ndarray:
        return combine(self.centring.design, self._slopes[:, 0])

    @cached_property
    def design(self) -> Matrix:
        """The terms that X or the outcomes clearly follow, and the outcomes' fit on them all.

        A needless term costs far more here than in a slope, as a rare arm must fit it alone.
        """
        design, fit = self.centring.design, self.centring.projection
        residuals = add_combined(self._responses(), fit.design, -self._slopes)
        variances = np.outer((fit.root**2).sum(axis=1), weighted_squares(residuals, fit.weights**2))
        kept = (self._slopes**2 > tuning.CLEAR_TERM**2 * variances).any(axis=1)
        kept[: self.n_lines] = True
        return design if kept.all() else widened(design[:, kept], self.given_z[:, None])

    @cached_property
    def chances(self) -> dict[float, np.ndarray]:
        """Each arm's, given Z."""
        design, mass = self.design, self.centring.mass
        is_pair = len(self.values) == 2 and np.isin(self.x[self.target], self.values).all()
        chances = {}
        for value in self.values[1:] if is_pair else self.values:
            members = 1.0 * (self.x[self.target] == value)
            slopes = shrunken_logistic(design[self.target], members, mass / mass.mean())
            chances[value] = chance_of(combine(design, slopes)).clip(1e-9, 1 - 1e-9)
        if is_pair:
            chances[self.values[0]] = 1 - chances[self.values[1]]
        return chances

    def possible(self, value: float) -> np.ndarray:
        """1, falling to 0 where a row could all but never be in the arm."""
        share = self.centring.mass @ (self.x[self.target] == value)
        least = min(tuning.LEAST_CHANCE, share / tuning.EFFECT_RATIO)
        return np.minimum(1, self.chances[value] / least)

    def mix(self, average: str, arm: float, baseline: float) -> "Mix":
        first, second, target = self.chances[arm], self.chances[baseline], self.target
        one = self.x[target] == arm
        if average == "treated":
            kept = self.possible(baseline)
            return Mix(kept * first, kept[target] * one, kept[target], one)
        kept = np.minimum(self.possible(arm), self.possible(baseline))
        everyone = np.ones(len(one), bool)
        if average == "all":
            return Mix(kept, kept[target], kept[target], everyone)
        chance, either = first / (first + second), one | (self.x[target] == baseline)
        return Mix(second * chance, either * (one - chance[target]) ** 2, kept[target], everyone)


@dataclass(frozen=True)
class Mix:
    """`tilt` is h, and `counts` stand for it row by row, with the noise of its own estimate.

    Of the rows that are `meant`, the share `kept` could be in either arm. Only the `tilt` is at
    all rows, and the others are at the target's.
    """

    tilt: np.ndarray
    counts: np.ndarray
    kept: np.ndarray
    meant: np.ndarray


class ArmMeans:
    """The arms' means of their outcomes, in the rows `within` a group, a mask of all rows."""

    def __init__(self, arms: Arms, within: np.ndarray | None = None) -> None:
        self.arms, self.values, self.target = arms, arms.outcomes, arms.target
        self.within = np.ones(len(arms.x), bool) if within is None else within
        self.mass = arms.centring.mass * self.within[self.target]

    def has(self, value: float) -> bool:
        return bool(np.sum((self.arms.x == value)[self.target] & (self.mass > 0)) >= LEAST_ROWS)

    def covered(self, mix: Mix) -> float:
        return float(np.average(mix.kept, weights=self.mass * mix.meant))

    def evenness(self, mix: Mix) -> float:
        """1 if the mix is the target's own, and less the more it favours some values of Z."""
        tilt = mix.tilt[self.target]
        return float((self.mass @ tilt) ** 2 / (self.mass @ tilt**2) / self.mass.sum())

    def _fit(self, value: float) -> tuple[Matrix, np.ndarray, Projection]:
        """The arm's design at all rows, its own places in the target, and its regression there."""
        design = self.arms.design
        rows = np.flatnonzero((self.arms.x[self.target] == value) & (self.mass > 0))
        if len(rows) < tuning.ROWS_A_HELPER_TERM * design.shape[1]:
            # Too few rows for every term still allow for the two sums of them that matter.
            odds = special.logit(self.arms.chances[value])
            design = np.c_[design[:, 0], self.arms.given_z, odds]
            design = design[:, : max(1, len(rows) // tuning.ROWS_A_HELPER_TERM)]
        return design, rows, Projection(design[self.target][rows], self.mass[rows])

    def _weights(
        self, value: float, mix: Mix, shares: np.ndarray, design: Matrix, fit: Projection
    ) -> np.ndarray:
        """The arm's weights at all rows. `shares` has each of the target's rows' in the mix."""
        target, members = self.target, (self.arms.x == value) & self.within
        weights = members * mix.tilt
        weights /= self.arms.chances[value]
        weights /= self.mass @ weights[target]
        lacking = totals(shares - self.mass * weights[target], design[target])
        return add_combined(weights, design, fit.solve(lacking), members)

    def sums(
        self, pair: tuple[float, float], mixes: list[Mix], combinations: np.ndarray
    ) -> tuple[TargetArms, np.ndarray]:
        """The engine's first sum, and its contrasts at all rows.

        The `combinations` (2 × mixes, K) are of the pair's means under each mix in turn.
        """
        target, centring, values = self.target, self.arms.centring, self.values[self.target]
        sizes, clusters = (len(self.values), len(self.mass)), centring.sample.clusters
        contrasts, further = (np.zeros((n, combinations.shape[1]), order="F") for n in sizes)
        noise = np.zeros(len(self.mass))
        for place, value in enumerate(pair):
            design, rows, fit = self._fit(value)
            fitted = combine(design[target], fit.slopes(values[rows]))
            residuals = (values - fitted)[rows]
            part = Part(
                residuals[:0], residuals[:, None], residuals, fit, clusters and clusters[rows]
            )
            noise[rows] = part.noise[:, 0]
            for mix, factors in zip(mixes, combinations[place::2], strict=True):
                shares = self.mass * mix.counts / (self.mass @ mix.counts)
                _add_multiples(contrasts, self._weights(value, mix, shares, design, fit), factors)
                _add_multiples(further, shares * (fitted - shares @ fitted), factors)
        own = centring, contrasts[target], values, 0
        return TargetArms(*own, noise, further), contrasts


def _add_multiples(columns: np.ndarray, values: np.ndarray, factors: np.ndarray) -> None:
    for rows in row_chunks(len(values), _CACHED_ROWS):
        for k in np.flatnonzero(factors):
            columns[rows, k] += factors[k] * values[rows]
