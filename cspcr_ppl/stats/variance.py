"""Influence values, and the one sandwich that turns them into a covariance.

Residuals are corrected for leverage (HC2, or in clusters CR2). The degrees of freedom are
Satterthwaite's, for the variance that the multipliers would give with noise of one size and one
correlation within clusters.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.projection import Extended, Projection

_MANY = 1e9  # degrees of freedom, at which Student's law is the normal
_BLOCK_ROWS = 8192
_ALL = slice(None)

VarianceModel = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Part:
    """One sum's `total` (K,), whose error is Σ multipliers (n, 1 or K) · residuals (n,) or (n, K).

    Attributes
    ----------
    fit : Projection, Extended or None
        The regression that left the residuals, if it was fitted to these rows.
    clusters : Clusters or None
        Parts that are added have clusters in one numbering, or none of them has.
    model : callable or None
        From the noise to the rows' variances under a model, which set a floor on the sandwich.
    further : (n, K) array or None
        The rows' influence through some other fit.
    """

    total: np.ndarray
    multipliers: np.ndarray
    residuals: np.ndarray
    fit: Projection | Extended | None = None
    clusters: Clusters | None = None
    model: VarianceModel | None = None
    further: np.ndarray | None = None

    @cached_property
    def noise(self) -> np.ndarray:
        """The residuals (n, 1 or K), with what the fit took from them put back."""
        if self.fit is None:
            return self.residuals.reshape(len(self.residuals), -1)
        leverage = self.fit.leverage
        if self.clusters is None:
            noise = self.residuals / np.sqrt(1 - np.minimum(leverage, tuning.MOST_LEVERAGE))
        else:
            noise = self.clusters.restored(self.residuals, self.fit.axes, np.sqrt(self.fit.weights))
        # A row that has a term to itself shows no noise, so it is given that of the others.
        return np.where(leverage > tuning.MOST_LEVERAGE, np.sqrt(np.mean(noise**2)), noise)[:, None]

    def first(self, count: int) -> "Part":
        """On the first contrasts alone, for residuals that all contrasts share."""
        first = replace(
            self,
            total=self.total[:count],
            multipliers=self.multipliers[:, :count].copy(order="F"),
            further=None if self.further is None else self.further[:, :count],
        )
        vars(first)["noise"] = self.noise  # It is the same, and in clusters it is costly.
        return first

    def values(self, rows: slice = _ALL) -> np.ndarray:
        """Each row's influence (n, K)."""
        values = self.multipliers[rows] * self.noise[rows]
        return values if self.further is None else values + self.further[rows]

    def unit_values(self, rows: slice = _ALL) -> np.ndarray:
        """The influence of each independent unit: a row, or a cluster."""
        values = self.values(rows)
        return values if self.clusters is None else self.clusters.totals(values)

    def blocks(self) -> Iterable[slice]:
        """Slices of the rows that split no unit, to keep memory bounded."""
        return row_chunks(len(self.residuals), _BLOCK_ROWS) if self.clusters is None else [_ALL]

    def variances(self) -> np.ndarray:
        """Each row's (n, 1 or K) as the model has it, or if the noise were of one size."""
        if self.model is not None:
            variances = self.model(self.noise)
        else:
            own = whole = np.zeros(1)
            for rows in self.blocks():
                squares = self.multipliers[rows] ** 2
                own = own + np.einsum("nk,nk->k", squares, self.noise[rows] ** 2)
                whole = whole + squares.sum(axis=0)
            variances = own / np.maximum(whole, 1e-300)
        return np.broadcast_to(variances, (len(self.residuals), variances.shape[-1]))

    def expected_squares(self) -> Iterator[np.ndarray]:
        """Each unit's variance (units, K), for each of the blocks."""
        variances = self.variances()
        for rows in self.blocks():
            own = self.multipliers[rows] ** 2 * variances[rows]
            if self.clusters is not None:
                shared = self.clusters.correlation(self.noise)
                together = self.clusters.totals(np.sign(self.multipliers) * np.sqrt(own)) ** 2
                own = (1 - shared) * self.clusters.totals(own) + shared * together
            yield own

    @cached_property
    def spare_share(self) -> np.ndarray | float:
        """Of the units' degrees of freedom, after the fit."""
        if self.fit is None:
            return 1.0
        of_rows = max(1 - self.fit.rank / len(self.residuals), 1 / len(self.residuals))
        if self.clusters is None:
            return of_rows
        # Terms that describe whole clusters cost nothing to a contrast within them.
        between = self.clusters.between_share(self.multipliers)
        return between * self.clusters.spare_share(self.fit) + (1 - between) * of_rows


@dataclass(frozen=True)
class Influence:
    """What the engine returns. A p-value, an interval or a tipping point is a function of it.

    Attributes
    ----------
    parts : dict of Part
        The sums over the "target" and the "correction", with their rows' influence values.
    spread : (K,) array or None
        Each contrast's mean square in the target, which turns T into a slope.
    paired : bool
        Whether the parts have the same rows.
    """

    parts: dict[str, Part]
    spread: np.ndarray | None = None
    paired: bool = False

    @property
    def total(self) -> np.ndarray:
        """T, for each contrast."""
        return reduce(np.add, (part.total for part in self.parts.values()))

    @cached_property
    def _sandwich(self) -> tuple[np.ndarray, np.ndarray]:
        return sandwich(list(self.parts.values()), self.paired)

    @property
    def covariance(self) -> np.ndarray:
        return self._sandwich[0]

    @property
    def freedom(self) -> np.ndarray:
        return self._sandwich[1]

    @property
    def errors(self) -> np.ndarray:
        """The standard error of each T."""
        return np.sqrt(np.maximum(np.diag(self.covariance), 1e-300))

    def first(self, count: int) -> "Influence":
        """On the first contrasts alone, which lets the others' values be freed."""
        parts = {name: part.first(count) for name, part in self.parts.items()}
        first = Influence(parts, None if self.spread is None else self.spread[:count], self.paired)
        vars(first)["_sandwich"] = self.covariance[:count, :count], self.freedom[:count]
        return first

    def error_of_change(self, other: "Influence") -> np.ndarray:
        """The standard error of T less another T of the same rows and contrasts."""
        changes = [
            part.unit_values() - other.parts[name].unit_values()
            for name, part in self.parts.items()
        ]
        if _share_units(list(self.parts.values()), self.paired):
            changes = [np.sum(changes, axis=0)]
        return np.sqrt(np.sum([(change**2).sum(axis=0) for change in changes], axis=0))


def correlations(influences: Sequence[Influence]) -> np.ndarray:
    """Between the first sums of several influences of the same rows."""
    parts = influences[0].parts
    values = [
        np.column_stack([i.parts[name].unit_values()[:, 0] for i in influences]) for name in parts
    ]
    if _share_units(list(parts.values()), influences[0].paired):
        values = [np.sum(values, axis=0)]
    return as_correlations(np.sum([own.T @ own for own in values], axis=0))[0]


def as_correlations(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlations, and 1 / sd."""
    scale = 1 / np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    return covariance * scale * scale[:, None], scale


def sandwich(parts: Sequence[Part], paired: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (K, K) of the parts' total, and each variance's degrees of freedom (K,)."""
    groups = [parts] if _share_units(parts, paired) else [[part] for part in parts]
    covariance, first, second = np.zeros((1, 1)), np.zeros(1), np.zeros(1)
    for group in groups:
        own = np.zeros((1, 1))
        for rows in group[0].blocks():
            values = reduce(np.add, (part.unit_values(rows) for part in group))
            own = own + values.T @ values
        if paired:  # Such parts may cancel, so their separate variances say nothing of the total's.
            return own, np.full(len(own), _MANY)
        expected, squares = _expected_moments(group)
        # Rare events can be missing from just the rows that would show their variance.
        least = _least_share(expected, squares, group[0].clusters is not None) * expected
        covariance = covariance + own + np.diag(np.maximum(least - np.diag(own), 0))
        first, second = first + expected, second + squares
    freedom = np.divide(first**2, second, out=np.ones(len(first)), where=second > 0)
    return covariance, np.maximum(freedom, 1)


def _share_units(parts: Sequence[Part], paired: bool) -> bool:
    """A cluster may have rows in every part. Such parts are added before they are squared."""
    return paired or parts[0].clusters is not None


def _expected_moments(group: Sequence[Part]) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the units' expected variances, and that of their squares."""
    expected, uneven = np.zeros(1), np.zeros(1)
    for block in zip(*(part.expected_squares() for part in group), strict=True):
        expected = expected + sum(squares.sum(axis=0) for squares in block)
        spared = (own / part.spare_share**0.5 for own, part in zip(block, group, strict=True))
        together = reduce(np.add, spared)
        uneven = uneven + np.einsum("ij,ij->j", together, together)
    return expected, uneven


def _least_share(expected: np.ndarray, squares: np.ndarray, clustered: bool) -> np.ndarray | float:
    """In clusters it is one sd of the sandwich below 1, as Student's t allows for that much."""
    if not clustered:
        return tuning.LEAST_VARIANCE_SHARE
    below = 1 - np.sqrt(2 * squares) / np.maximum(expected, 1e-300)
    return np.minimum(below, tuning.LEAST_VARIANCE_SHARE)
