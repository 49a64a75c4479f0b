"""The covariance of sums of multipliers times residuals, with small-sample corrections.

Residuals are corrected for leverage (HC2, or in clusters CR2). The degrees of freedom are
Satterthwaite's, for the variance that the multipliers would give with noise of one size and one
correlation within clusters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from cspcr_ppl.stats.clusters import MOST_LEVERAGE, Clusters
from cspcr_ppl.stats.projection import Extended, Projection

_LEAST_SHARE = 0.9  # of the model's variance; chance alone often leaves the sandwich that low


@dataclass(frozen=True)
class Part:
    """One table's Σ multipliers (n, K) · residuals (n,), which `fit` left.

    `variances` are the rows' own under a model. They set a floor on the sandwich. Parts that are
    added have `clusters` in one numbering, or none of them has. `further` (n, K) are the
    rows' parts in the error of some other fit.
    """

    multipliers: np.ndarray
    residuals: np.ndarray
    fit: Projection | Extended
    variances: np.ndarray | None = None
    clusters: Clusters | None = None
    further: np.ndarray | None = None

    @cached_property
    def noise(self) -> np.ndarray:
        """The residuals, with what the fit took from them put back."""
        leverage = self.fit.leverage
        if self.clusters is None:
            noise = self.residuals / np.sqrt(1 - np.minimum(leverage, MOST_LEVERAGE))
        else:
            noise = self.clusters.restored(self.residuals, self.fit.axes, np.sqrt(self.fit.weights))
        # A row that has a term to itself shows no noise, so it is given that of the others.
        return np.where(leverage > MOST_LEVERAGE, np.sqrt(np.mean(noise**2)), noise)

    def with_variances(self, variances: np.ndarray) -> "Part":
        other = replace(self, variances=variances)
        vars(other)["noise"] = self.noise  # It is the same, and in clusters it is costly.
        return other

    @property
    def summands(self) -> np.ndarray:
        summands = self.multipliers * self.noise[:, None]
        return summands if self.further is None else summands + self.further

    @property
    def totals(self) -> np.ndarray:
        """The summands of each independent unit: a row, or a cluster."""
        return self.summands if self.clusters is None else self.clusters.totals(self.summands)

    def expected_squares(self) -> np.ndarray:
        """Each unit's variance (units, K) if the noise were of one size, or as the model has it."""
        rows = self.multipliers**2
        if self.variances is not None:
            rows *= self.variances[:, None]
        else:
            rows *= (self.noise**2 @ rows) / np.maximum(rows.sum(axis=0), 1e-300)
        if self.clusters is None:
            return rows
        (shared,) = self.clusters.correlation(self.noise[:, None])
        together = self.clusters.totals(np.sign(self.multipliers) * np.sqrt(rows)) ** 2
        return (1 - shared) * self.clusters.totals(rows) + shared * together

    @cached_property
    def spare_share(self) -> np.ndarray | float:
        """Of the units' degrees of freedom, after the fit."""
        of_rows = max(1 - self.fit.rank / len(self.residuals), 1 / len(self.residuals))
        if self.clusters is None:
            return of_rows
        # Terms that describe whole clusters cost nothing to a contrast within them.
        between = self.clusters.between_share(self.multipliers)
        return between * self.clusters.spare_share(self.fit) + (1 - between) * of_rows


def sandwich(parts: Sequence[Part]) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (K, K) of the parts' total, and each variance's degrees of freedom (K,)."""
    covariance, first, second = np.zeros((1, 1)), np.zeros(1), np.zeros(1)
    for group in _independent(parts):
        own = _cross_products(group)
        expected, squares = _expected_moments(group)
        # Rare events can be missing from just the rows that would show their variance.
        least = _LEAST_SHARE if group[0].clusters is None else _least_share(expected, squares)
        covariance = covariance + own + np.diag(np.maximum(least * expected - np.diag(own), 0))
        first, second = first + expected, second + squares
    freedom = np.divide(first**2, second, out=np.ones(len(first)), where=second > 0)
    return covariance, np.maximum(freedom, 1)


def _cross_products(group: Sequence[Part]) -> np.ndarray:
    totals = reduce(np.add, (part.totals for part in group))
    return totals.T @ totals


def _expected_moments(group: Sequence[Part]) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the units' expected variances, and that of their squares."""
    each = [part.expected_squares() for part in group]
    expected = reduce(np.add, (squares.sum(axis=0) for squares in each))
    for squares, part in zip(each, group, strict=True):
        squares /= part.spare_share**0.5
    uneven = reduce(np.add, each)
    return expected, np.einsum("ij,ij->j", uneven, uneven)


def _independent(parts: Sequence[Part]) -> list[Sequence[Part]]:
    """A cluster may have rows in every part, so parts with clusters are added before squaring."""
    return [[part] for part in parts] if parts[0].clusters is None else [parts]


def _least_share(expected: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """One sd of the sandwich below 1. Student's t already allows for a smaller shortfall."""
    return np.minimum(1 - np.sqrt(2 * squares) / np.maximum(expected, 1e-300), _LEAST_SHARE)


def variance_of_difference(pairs: Sequence[tuple[Part, Part]]) -> np.ndarray:
    """Of two totals over the same rows, for the contrasts that the second of each pair has."""
    changes = [first.totals[:, : second.totals.shape[1]] - second.totals for first, second in pairs]
    if pairs[0][0].clusters is not None:
        changes = [np.sum(changes, axis=0)]
    return np.sum([(change**2).sum(axis=0) for change in changes], axis=0)
