"""The engine's two regressions: on Z in the target, and of Y on X, V and Z in the source.

Arrays of all rows hold the source's first.
"""

import math
from functools import cached_property

import numpy as np

from cspcr_ppl.runtime.arrays import Matrix, add_combined, combine, totals, weighted_squares
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.clusters import INDEPENDENT, Sample
from cspcr_ppl.stats.gaps import Hidden, Imputations
from cspcr_ppl.stats.logistic import chance_of, shrunken_logistic
from cspcr_ppl.stats.projection import Projection


class Centring:
    """Takes from any values their mean given Z in the tilted target, whose rows have `mass`."""

    def __init__(self, design: Matrix, mass: np.ndarray, sample: Sample = INDEPENDENT) -> None:
        self.design, self.mass, self.sample = design, mass, sample
        self.target = slice(len(design) - len(mass), None)
        self.projection = Projection(design[self.target], mass)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.in_place(np.array(values, dtype=float, order="F"))

    def in_place(self, values: np.ndarray) -> np.ndarray:
        return add_combined(values, self.design, -self.projection.slopes(values[self.target]))

    def for_variances(self) -> Projection:
        """The regression of squares on Z. A survey weight counts twice in a variance."""
        if self.sample.weights is None:
            return self.projection
        return Projection(self.projection.design, self.sample.weighted(self.mass))


class OutcomeFit:
    """μ at all rows, from the source's `y`. It is logistic for 0 and 1 with enough events.

    A logistic fit starts from `start`, the slopes of one to the design's first columns. Unless the
    source `has_x`, the design does not involve X.
    """

    def __init__(
        self,
        design: Matrix,
        y: np.ndarray,
        sample: Sample = INDEPENDENT,
        imputations: Imputations | None = None,
        start: np.ndarray | None = None,
        has_x: bool = True,
    ) -> None:
        self.has_x = has_x
        self.design, self.y, self.sample, self.imputations = design, y, sample, imputations
        self.source, self.target = slice(len(y)), slice(len(y), None)
        self.logistic = suits_logistic(y, design.shape[1])
        self.gradient = np.broadcast_to(1.0, len(design))  # of μ in its linear predictor
        if self.logistic:
            self.slopes: np.ndarray = shrunken_logistic(
                design[self.source], y, sample.weights, start
            )
            self.mean = chance_of(combine(design, self.slopes))
            self.gradient = np.maximum(self.mean * (1 - self.mean), 1e-6)
        else:
            self.slopes = self.projection.slopes(y)
            self.mean = combine(design, self.slopes)
        self.residuals = y - self.mean[self.source]

    @cached_property
    def projection(self) -> Projection:
        weights = self.sample.weighted(self.gradient[self.source])
        return Projection(self.design[self.source], np.ascontiguousarray(weights))

    @cached_property
    def hidden(self) -> Hidden | None:
        return self.imputations.hidden(self.y) if self.imputations else None

    @cached_property
    def corrected(self) -> tuple[np.ndarray, np.ndarray]:
        """μ and the residuals, once μ has what filled gaps hide in place of its own guess at it."""
        if self.hidden is None:
            return self.mean, self.residuals
        offsets = self.hidden.offsets / self.gradient[self.source].mean()
        change = offsets - combine(self.design, self.projection.slopes(offsets[self.source]))
        change *= self.gradient
        return self.mean + change, self.residuals - change[self.source]

    def in_source(self, contrasts: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """The contrasts at the source's rows. Without X, their mean given Z and V in the target."""
        if self.has_x:
            return contrasts[self.source]
        slopes = Projection(self.design[self.target], mass).slopes(contrasts[self.target])
        return combine(self.design[self.source], slopes)

    def balanced(self, alpha: np.ndarray, contrasts: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """The nearest α with which an error in μ's slopes cancels between the two sums.

        `alpha` (source rows, K) is a first guess, which is moved in place. The `contrasts` and the
        `mass` are the target's.
        """
        source = totals(alpha, self.design[self.source], self.gradient[self.source])
        target = totals(contrasts, self.design[self.target], mass * self.gradient[self.target])
        moves = self.projection.solve((target - source).T)
        return add_combined(alpha, self.design[self.source], moves, self.sample.weights)

    def trimmed(self, alpha: np.ndarray, slack: float) -> np.ndarray:
        """Shorten the part of α that μ's terms do not need, by `slack` times α's length.

        That part guards against terms that μ lacks, and is mostly noise. A term that would have a
        t statistic of t in μ's regression can then move the test's by at most slack · t.
        """
        rest = self.sample.weighted(self.projection.residuals(self.sample.unweighted(alpha)))
        variances = self.gradient[self.source]
        left, whole = (weighted_squares(part, variances) for part in (rest, alpha))
        rest *= 1 - kept_share(left, whole, slack)
        return np.subtract(alpha, rest, out=rest)


def first_guess(weights: np.ndarray, in_source: np.ndarray, in_target: np.ndarray) -> np.ndarray:
    """α before it is balanced: the weights times the contrasts, held to their range in the target.

    Terms that are nearly collinear in the target can give a source row beyond it any contrast.
    """
    alpha = in_source.clip(in_target.min(axis=0), in_target.max(axis=0))
    alpha *= weights[:, None]
    return alpha


def slack_for(n_rows: int) -> float:
    """It falls with the rows, so that the bias that it allows stays the same size."""
    return tuning.SLACK * min(1, math.sqrt(tuning.SLACK_ROWS / n_rows))


def kept_share(rest: np.ndarray, whole: np.ndarray, slack: float) -> np.ndarray:
    """How much is left of α's rest once it is shortened. Both are given as squared lengths."""
    return np.maximum(0, 1 - slack * np.sqrt(whole / np.maximum(rest, 1e-30 * whole + 1e-37)))


def suits_logistic(y: np.ndarray, n_terms: int) -> bool:
    counts = np.count_nonzero(y == 0), np.count_nonzero(y == 1)
    return bool(min(counts) >= tuning.EVENTS_A_TERM * n_terms and sum(counts) == len(y))
