"""Cox models of censored times, and outcomes that stand in for a restricted survival time."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.newton import Objective, laplace

_MOST_NODES = 40


@dataclass(frozen=True)
class Exits:
    """How each row's follow-up ended, cut at the horizon.

    A row that is censored at the time of another's event was still at risk of that event. So each
    time has two *ticks*: an even one for its events, and the odd one after it for its censorings.
    """

    time: np.ndarray
    event: np.ndarray
    censored: np.ndarray
    horizon: float

    @classmethod
    def before(cls, horizon: float, time: np.ndarray, event: np.ndarray) -> "Exits":
        early = time < horizon
        return cls(np.minimum(time, horizon), event & early, ~event & early, horizon)

    @cached_property
    def times(self) -> np.ndarray:
        """The distinct times, with the horizon last."""
        return np.unique(np.append(self.time, self.horizon))

    @cached_property
    def ticks(self) -> np.ndarray:
        return 2 * np.searchsorted(self.times, self.time) + self.censored

    @property
    def n_ticks(self) -> int:
        return 2 * len(self.times)


@dataclass(frozen=True)
class Hazard:
    """Row i's cumulative hazard through tick t is Σ over periods of risks[p, i] · curves[p, t]."""

    risks: np.ndarray
    curves: np.ndarray

    def through(self, tick: int) -> np.ndarray:
        return self.curves[:, tick] @ self.risks

    def before(self, ticks: np.ndarray) -> np.ndarray:
        """Up to each row's own tick, but without it."""
        earlier = np.pad(self.curves, ((0, 0), (1, 0)))[:, ticks]
        return (earlier * self.risks).sum(axis=0)


class Cox:
    """Breslow's partial likelihood for the exits that `happened` at ticks from `start` to `end`."""

    def __init__(
        self, exits: Exits, happened: np.ndarray, weights: np.ndarray, start: int, end: int
    ) -> None:
        self.ticks, self.weights, n = exits.ticks, weights, len(weights)
        self.ended = weights * (happened & (self.ticks >= start) & (self.ticks < end))
        self.n_ticks = exits.n_ticks
        counts = np.bincount(self.ticks, self.ended, self.n_ticks)
        self.moments = np.flatnonzero(counts)  # the ticks at which something happened
        self.counts = counts[self.moments]
        # Each row is at risk at this many of those moments.
        self.reach = np.searchsorted(self.moments, self.ticks, side="right")
        shape = len(self.moments) + 1, n
        self._adder = sparse.csr_array((weights, (self.reach, np.arange(n))), shape=shape)

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """At each moment, the weighted sum of values (n, ...) over the rows still at risk."""
        return np.cumsum((self._adder @ values)[:0:-1], axis=0)[::-1]

    def expected(self, risk: np.ndarray) -> np.ndarray:
        """Each row's expected number of exits over its own follow-up."""
        return risk * np.r_[0, np.cumsum(self.counts / self._at_risk(risk))][self.reach]

    def fit(self, design: np.ndarray, ridge: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Each row's log risk, at the slopes that minimise the loss plus Σ ridge · slope² / 2."""

        def value(slopes: np.ndarray) -> float:
            log_risk = offset + design @ slopes
            totals = self._at_risk(relative_risk(log_risk))
            fit = self.counts @ np.log(totals) - self.ended @ (log_risk - log_risk.max())
            return float(fit + ridge @ slopes**2 / 2)

        def derivatives(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            risk = relative_risk(offset + design @ slopes)
            expected = self.weights * self.expected(risk)
            means = self._at_risk(risk[:, None] * design) / self._at_risk(risk)[:, None]
            hessian = (design.T * expected) @ design - (means.T * self.counts) @ means
            return (expected - self.ended) @ design + ridge * slopes, hessian + np.diag(ridge)

        start, tolerance = np.zeros(design.shape[1]), 1e-4 * self.counts.sum()
        mode = laplace(Objective(value, derivatives), [start], "a Cox model", tolerance)
        return offset + design @ mode.mean

    def baseline(self, risk: np.ndarray) -> np.ndarray:
        """The cumulative hazard at each tick for a risk of 1. With equal risks, Kaplan–Meier's."""
        ended = np.bincount(self.ticks, self.ended * risk, self.n_ticks)[self.moments]
        share = np.minimum(ended / self._at_risk(risk), 1 - 1e-9)
        jumps = np.zeros(self.n_ticks)
        jumps[self.moments] = -np.log1p(-share) * self.counts / ended
        return np.cumsum(jumps)


def relative_risk(log_risk: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(log_risk - log_risk.max(), -200))


def stand_in_times(exits: Exits, event: Hazard, censoring: Hazard) -> tuple[np.ndarray, float]:
    """Outcomes whose mean given the covariates is that of min(T, horizon), if either model holds.

    With G the chance of being followed and Q(t) = E[min(T, horizon) | T > t], a row that leaves at
    u gets  A / G(u) − ∫ Q d(1 / G)  up to u, where A is u, or for a censored row Q(u).

    The second value is the share of rows that are expected to outlive any real chance of being
    followed. Only the model of the event speaks for those.
    """

    def inverse_chance(cumulative: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(cumulative, -np.log(tuning.LEAST_FOLLOWED)))

    own, n = inverse_chance(censoring.before(exits.ticks)), len(exits.time)
    outcome, unseen = np.where(exits.censored, 0, exits.time * own), np.zeros(n)
    later, remaining = exits.n_ticks - 1, np.zeros(n)

    # Q is held constant over each group of censoring times, and is found from the last backwards.
    for first, middle, last in reversed(_censoring_groups(exits)):
        remaining = _time_alive(exits, event, middle, later) + remaining * np.exp(
            event.through(middle) - event.through(later)
        )
        expected, later = exits.times[middle // 2] + remaining, middle

        low, high = (inverse_chance(censoring.through(tick)) for tick in (first - 1, last))
        outcome -= expected * (np.minimum(high, own) - np.minimum(low, own))
        inside = exits.censored & (exits.ticks >= first) & (exits.ticks <= last)
        outcome += inside * expected * own
        lost = censoring.through(last) > -np.log(tuning.LEAST_FOLLOWED)
        unseen = np.where(lost, np.exp(-event.through(last)), unseen)
    return outcome, float(unseen.mean())


def _time_alive(exits: Exits, event: Hazard, start: int, end: int) -> np.ndarray:
    """The time that each row, if alive at one tick, can expect to live before a later one."""
    steps = np.arange(start // 2, end // 2)
    widths = exits.times[steps + 1] - exits.times[steps]
    rises = event.curves[:, 2 * steps] - event.curves[:, [start]]
    # Within a short stretch, the hazard at its mean stands for all of it.
    stretches = (_MOST_NODES * (exits.times[steps] - exits.times[steps[0]]) / exits.horizon).astype(
        int
    )
    total = np.zeros(event.risks.shape[1])
    for inside in stretches == np.unique(stretches)[:, None]:
        width = widths[inside].sum()
        total += width * np.exp(-(rises[:, inside] @ widths[inside] / width) @ event.risks)
    return total


def _censoring_groups(exits: Exits) -> list[tuple[int, int, int]]:
    """The first, middle and last tick of each group. None is long in time, or has many rows."""
    ticks = np.sort(exits.ticks[exits.censored])
    by_rank = ticks[:: max(1, len(ticks) // _MOST_NODES)]
    by_time = 2 * np.searchsorted(exits.times, np.linspace(0, exits.horizon, _MOST_NODES))
    starts = np.unique(np.searchsorted(ticks, np.r_[by_rank, by_time, exits.n_ticks]))
    return [
        (int(ticks[start]), int(ticks[(start + end) // 2]), int(ticks[end - 1]))
        for start, end in itertools.pairwise(starts)
    ]
