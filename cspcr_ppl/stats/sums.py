"""The two sums whose total estimates a contrast's covariance with Y in the tilted target.

    T = Σ over the target of  mass · ξ · (μ − m)   +   Σ over the source of  α · (y − μ)

Arrays of all rows hold the source's first. The bias of T is (error of α) × (error of μ) plus
(error of E[ξ | Z]) × (error of m), so one of each pair may be wrong.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from cspcr_ppl.runtime.arrays import combine
from cspcr_ppl.stats.clusters import INDEPENDENT, Sample
from cspcr_ppl.stats.gaps import Hidden, Imputations
from cspcr_ppl.stats.logistic import shrunken_logistic
from cspcr_ppl.stats.projection import Projection
from cspcr_ppl.stats.variance import Part, sandwich

SPREAD_V = 0.35  # the most that the sd of V's log weights may be
LOG_CAP_V = math.log(3.0)
_SLACK, _SLACK_ROWS = 0.17, 1000
_ROWS_A_VARIANCE_TERM = 10
_EVENTS_A_TERM = 5  # with fewer, a logistic fit follows its own rows too closely


class Centring:
    """Takes from any values their mean given Z in the tilted target, whose rows have `mass`."""

    def __init__(self, design: np.ndarray, mass: np.ndarray, sample: Sample = INDEPENDENT) -> None:
        self.design, self.mass, self.sample = design, mass, sample
        self.target = slice(len(design) - len(mass), None)
        self.projection = Projection(design[self.target], mass)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        fitted = combine(self.design, self.projection.slopes(values[self.target]))
        return np.subtract(values, fitted, out=fitted)  # So the result is stored by column too.


class OutcomeFit:
    """μ at all rows, from the source's `y`. It is logistic for 0 and 1 with enough events.

    `smaller` is a fit to the design's first columns, from which a logistic one starts.
    """

    def __init__(
        self,
        design: np.ndarray,
        y: np.ndarray,
        sample: Sample = INDEPENDENT,
        imputations: Imputations | None = None,
        smaller: "OutcomeFit | None" = None,
    ) -> None:
        self.design, self.y, self.sample, self.imputations = design, y, sample, imputations
        self.source, self.target = slice(len(y)), slice(len(y), None)
        self.logistic = suits_logistic(y, design.shape[1])
        self.gradient = np.ones(len(design))  # of μ in its linear predictor
        if self.logistic:
            known = smaller.slopes if smaller is not None and smaller.logistic else None
            self.slopes: np.ndarray = shrunken_logistic(
                design[self.source], y, sample.weights, known
            )
            self.mean = special.expit(design @ self.slopes)
            self.gradient = np.maximum(self.mean * (1 - self.mean), 1e-6)
        self.projection = Projection(
            design[self.source], sample.weighted(self.gradient[self.source])
        )
        if not self.logistic:
            self.slopes = self.projection.slopes(y)
            self.mean = design @ self.slopes
        self.residuals = y - self.mean[self.source]

    @cached_property
    def hidden(self) -> Hidden | None:
        return self.imputations.hidden(self.y) if self.imputations else None

    @cached_property
    def corrected(self) -> tuple[np.ndarray, np.ndarray]:
        """μ and the residuals, once μ has what filled gaps hide in place of its own guess at it."""
        if self.hidden is None:
            return self.mean, self.residuals
        offsets = self.hidden.offsets / self.gradient[self.source].mean()
        change = offsets - self.design @ self.projection.slopes(offsets[self.source])
        change *= self.gradient
        return self.mean + change, self.residuals - change[self.source]

    def balanced(self, alpha: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The nearest α with which an error in μ's slopes cancels between the two sums.

        `alpha` (source rows, K) is a first guess, and `wanted` (target rows, K) is mass · ξ.
        """
        source, target = (
            (values.T * self.gradient[rows]) @ self.design[rows]
            for values, rows in ((alpha, self.source), (wanted, self.target))
        )
        moves = self.projection.solve((target - source).T)
        return alpha + self.sample.weighted(combine(self.design[self.source], moves))

    def trimmed(self, alpha: np.ndarray, slack: float) -> np.ndarray:
        """Shorten the part of α that μ's terms do not need, by `slack` times α's length.

        That part guards against terms that μ lacks, and is mostly noise. A term that would have a
        t statistic of t in μ's regression can then move the test's by at most slack · t.
        """
        rest = self.sample.weighted(self.projection.residuals(self.sample.unweighted(alpha)))
        variances = self.gradient[self.source]
        return alpha - rest * (1 - kept_share(variances @ rest**2, variances @ alpha**2, slack))


def slack_for(n_rows: int) -> float:
    """It falls with the rows, so that the bias that it allows stays the same size."""
    return _SLACK * min(1, math.sqrt(_SLACK_ROWS / n_rows))


def kept_share(rest: np.ndarray, whole: np.ndarray, slack: float) -> np.ndarray:
    """How much is left of α's rest once it is shortened. Both are given as squared lengths."""
    return np.maximum(0, 1 - slack * np.sqrt(whole / np.maximum(rest, 1e-30 * whole + 1e-37)))


def suits_logistic(y: np.ndarray, n_terms: int) -> bool:
    counts = np.count_nonzero(y == 0), np.count_nonzero(y == 1)
    return bool(min(counts) >= _EVENTS_A_TERM * n_terms and sum(counts) == len(y))


@dataclass(frozen=True)
class Sums:
    """T for K contrasts. `source` and `target` are the rows' parts in its variance."""

    total: np.ndarray
    covariance: np.ndarray
    freedom: np.ndarray
    source: Part
    target: Part
    surprise: np.ndarray  # μ − m at the target's rows


def two_sums(
    outcome: OutcomeFit,
    centring: Centring,
    contrasts: np.ndarray,
    n_trends: int,
    weights: np.ndarray,
    slack: float | None = None,
) -> Sums:
    """`contrasts` (all rows, K) are centred, and begin with the trends.

    `weights` carry the source's rows to the tilted target, and sum to 1 as the masses do. A test
    gives a `slack` for `OutcomeFit.trimmed`. Its variance is then also held near the one that the
    null implies, under which the noise given Z has the same size at every X.
    """
    source, target = outcome.source, outcome.target
    wanted = centring.mass[:, None] * contrasts[target]
    alpha = outcome.balanced(first_guess(contrasts, weights), wanted)
    if slack is not None:
        alpha = outcome.trimmed(alpha, slack)
    mean, residuals = outcome.corrected
    surprise = centring(mean)[target]
    total = surprise @ wanted + residuals @ alpha

    # What the trend explains of μ − m is signal, not noise.
    noise_fit = centring.projection.extended(contrasts[target, :n_trends])
    in_source = Part(alpha, residuals, outcome.projection, None, outcome.sample.clusters)
    in_target = Part(
        wanted, noise_fit.residuals(surprise), noise_fit, None, centring.sample.clusters
    )
    if outcome.hidden is not None:
        scale = outcome.gradient / outcome.gradient[source].mean()
        errors = outcome.hidden.summands(np.vstack([-alpha, wanted]) * scale[:, None])
        in_source = replace(in_source, further=errors[source])
        in_target = replace(in_target, further=errors[target])
    # A survey weight may go with the size of its row's noise, and counts twice in the variance.
    squares = None if outcome.sample.weights is None else outcome.sample.weights**2
    if outcome.logistic:
        variances = outcome.gradient[source]
        if squares is not None:
            variances = variances * (squares @ in_source.noise**2) / (squares @ variances)
        in_source = in_source.with_variances(variances)
    elif slack is not None:
        in_source = _with_variances(in_source, Projection(centring.design[source], squares))
    if slack is not None:
        on_z = centring.projection
        if centring.sample.weights is not None:
            on_z = Projection(on_z.design, centring.sample.weighted(centring.mass))
        in_target = _with_variances(in_target, on_z)
    return Sums(total, *sandwich([in_source, in_target]), in_source, in_target, surprise)


def _with_variances(part: Part, on_z: Projection) -> Part:
    """The part with each row's variance given Z alone."""
    squares = part.noise**2
    if on_z.rank * _ROWS_A_VARIANCE_TERM > len(squares):
        return part.with_variances(np.full(len(squares), np.average(squares, weights=on_z.weights)))
    return part.with_variances(np.maximum(squares - on_z.residuals(squares), 0))


def first_guess(contrasts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """α before it is balanced. A contrast is held to the range that it has in the target."""
    source, target = contrasts[: len(weights)], contrasts[len(weights) :]
    alpha = np.clip(source, target.min(axis=0), target.max(axis=0))
    alpha *= weights[:, None]
    return alpha
