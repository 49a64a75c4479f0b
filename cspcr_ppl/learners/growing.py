"""A regression that takes, one at a time, the best of some candidates that passes its bar."""

import math

import numpy as np

from cspcr_ppl.learners.candidates import Candidate, Scan
from cspcr_ppl.learners.terms import Term
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.projection import Projection

_NEGLIGIBLE = 1e-7  # of a candidate's square, which is all that a fit that spans it leaves
_DIGITS = 5  # Of gains that agree to these, the first wins, so that rounding has no say.


class Growing:
    """The regression so far, in rows that are multiplied by the root of their weight.

    `noise` is added to each response's variance. If it `takes_rare` terms, they face a lower bar.
    """

    def __init__(
        self,
        given: np.ndarray,
        weights: np.ndarray | None,
        responses: np.ndarray,
        noise: np.ndarray | None,
        clusters: Clusters | None,
        takes_rare: bool,
    ) -> None:
        self.clusters, self.takes_rare = clusters, takes_rare
        self.noise = np.zeros(responses.shape[1]) if noise is None else noise
        self.weights = np.ones(len(given)) if weights is None else weights
        self.root = np.sqrt(self.weights)
        self.given = given if weights is None else given * self.root[:, None]
        self.projection = Projection(self.given)
        self.axes = np.empty((0, len(given)))  # orthonormal, one for each added term
        centred = (responses - self.weights @ responses / len(given)).T * self.root
        self.rounding = 1e-14 * _squares(centred) + 1e-24 * _squares(responses.T)
        self.residuals = centred - self.projection.solve((centred @ self.given).T).T @ self.given.T
        self._measure()

    def _measure(self) -> None:
        """Mark the residuals that are more than rounding, and find their variances."""
        squares = _squares(self.residuals)
        self.alive = squares > self.rounding
        free = max(len(self.root) - self.projection.rank - len(self.axes), 1)
        self.variances = (squares / free + self.noise)[self.alive, None]

    def scaled_residuals(self) -> np.ndarray:
        return self.residuals[self.alive] * self.root / np.sqrt(self.variances)

    def add_best(self, candidates: list[Candidate], scan: Scan, room: int) -> list[Term]:
        """Add candidates one at a time, the best first, while any passes its bar.

        Their products with the fit give their gains. Only the winner has the fit taken out of it.
        """
        if not candidates:
            return []
        values = scan.values([candidate.term for candidate in candidates], self.root)
        bars = np.array([candidate.bar for candidate in candidates]) + math.log(len(self.residuals))
        squares, totals = _squares(values), self.residuals @ values.T
        along = values @ self.given @ self.projection.root
        sizes, least = squares - _squares(along), _NEGLIGIBLE * squares + 1e-300
        if len(self.axes):
            sizes -= _squares(values @ self.axes.T)
        added: list[Term] = []
        while len(added) < room:
            gains = totals[self.alive] ** 2 / (
                self.variances * np.where(sizes > least, sizes, np.inf)
            )
            hopes, best, axis, margin = gains.max(axis=0, initial=0) - bars, 0, None, 0.0
            for k in np.argsort(-hopes.round(_DIGITS), kind="stable").tolist():
                if hopes[k] <= margin:
                    break
                rest = values[k] - self.given @ (self.projection.root @ along[k])
                rest -= (self.axes @ rest) @ self.axes
                if rest @ rest > least[k] and (own := self._margin(rest, bars[k])) > margin:
                    best, axis, margin = k, rest / math.sqrt(rest @ rest), own + 10.0**-_DIGITS
            if axis is None:
                break
            slopes, shared = self.residuals @ axis, values @ axis
            self.residuals -= slopes[:, None] * axis
            totals -= slopes[:, None] * shared
            sizes -= shared**2
            self.axes = np.vstack([self.axes, axis])
            self._measure()
            added.append(candidates[best].term)
        return added

    def _margin(self, rest: np.ndarray, bar: float) -> float:
        """By how much a candidate, less the fit, passes its bar for any response.

        It must also pass with each row's or cluster's own variance, or it could chase one outlier.
        A term of k rows cannot have a squared t over k by that variance, however large it is.
        """
        products = self.residuals[self.alive] * rest
        totals = products.sum(axis=1) ** 2
        needed = _squares(products) * (min(bar, tuning.BAR_RARE) if self.takes_rare else bar)
        if self.clusters is not None:
            needed = np.maximum(needed, bar * _squares(self.clusters.totals(products.T).T))
        gains = totals / (self.variances[:, 0] * (rest @ rest))
        return float(gains.max(initial=0, where=totals > needed) - bar)


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.vecdot(rows, rows))
