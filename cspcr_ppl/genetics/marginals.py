"""Each variant's effect given a few others, for all of a block at once, from cross-products.

These are the balanced sums with a plain variance. They rank variants and tell them apart; a p-value
that could matter comes from `effects.estimate`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.effects import MIN_UNEXPLAINED
from cspcr_ppl.genetics.files.dosages import Dosages
from cspcr_ppl.genetics.regression import inverse_root, mean_filled
from cspcr_ppl.runtime.arrays import row_chunks

_MOST_CELLS = 2**23  # calls that are held as floats at a time
_ROUNDING = 1e-4  # of a sum of squares in single precision, after others are taken from it


@dataclass(frozen=True)
class Partial:
    """Sums of squares and products of variants and a response, given other columns."""

    squares: np.ndarray
    floors: np.ndarray  # below which a variant has no variation of its own
    products: np.ndarray
    total: np.ndarray | float
    df: int

    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each variant's slope as one more column, and its variance, which may be infinite."""
        varies = self.squares > self.floors
        squares = np.where(varies, self.squares, 1.0)
        slopes = varies * self.products / squares
        noise = np.maximum(self.total - slopes * self.products, 1e-6 * self.total) / self.df
        return slopes, np.where(varies, noise / squares, np.inf)

    def given_each(self, lead: int, crossed: np.ndarray) -> "Partial":
        """Of the `lead`, given each variant in turn. `crossed` has its products with them."""
        inverse = (self.squares > self.floors) / np.maximum(self.squares, self.floors)
        return replace(
            self,
            squares=self.squares[lead] - crossed**2 * inverse,
            floors=self.floors[[lead]],
            products=self.products[lead] - crossed * self.products * inverse,
            total=self.total - self.products**2 * inverse,
        )


def deviates(parts: Sequence[Partial]) -> np.ndarray:
    """The sum of the parts' slopes, over its standard error."""
    slopes, variances = np.sum([part.slopes() for part in parts], axis=0)
    return slopes / np.sqrt(np.maximum(variances, 1e-300))


class _Products:
    """One population's products of the variants with `fixed` columns, and with some variants."""

    def __init__(self, people: slice, fixed: np.ndarray, count: int) -> None:
        self.people, self.fixed = people, fixed - fixed.mean(axis=0)
        self.gram = self.fixed.T @ self.fixed
        self.squares, self.with_fixed = np.empty(count), np.empty((count, fixed.shape[1]))
        self.with_variant: dict[int, np.ndarray] = {}

    def centred(self, calls: np.ndarray) -> np.ndarray:
        values = mean_filled(calls[:, self.people].T, np.float32).T
        values -= values.mean(axis=1, keepdims=True)
        return values

    def regress(
        self, rows: np.ndarray, given: Sequence[int], held: slice, response: np.ndarray
    ) -> "_Regression":
        """Of `fixed @ response` on the variants `given` and the fixed columns that are `held`."""

        def columns(picked: Sequence[int] | np.ndarray) -> np.ndarray:
            variants = [self.with_variant[k][picked] for k in given]
            return np.column_stack([*variants, self.with_fixed[picked]])

        given = list(given)
        upper = columns(np.array(given, int))
        gram = np.vstack([upper, np.hstack([upper[:, len(given) :].T, self.gram])])
        used = np.r_[np.arange(len(given)), len(given) + np.arange(len(self.gram))[held]]
        wanted = np.r_[np.zeros(len(given)), response]
        root = _inverse_root(gram[np.ix_(used, used)])
        crossed = columns(rows)
        axes, fitted = crossed[:, used] @ root, root.T @ (gram @ wanted)[used]
        partial = Partial(
            self.squares[rows] - (axes**2).sum(axis=1),
            np.maximum(_ROUNDING * self.squares[rows], MIN_UNEXPLAINED),
            crossed @ wanted - axes @ fitted,
            float(wanted @ gram @ wanted - fitted @ fitted),
            max(len(self.fixed) - 2 - root.shape[1], 1),
        )
        return _Regression(partial, (root @ fitted)[len(given) :], axes)


@dataclass(frozen=True)
class _Regression:
    partial: Partial
    slopes: np.ndarray  # of the fixed columns that were held
    axes: np.ndarray  # each variant's coordinates in the span of all that was given


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    if not len(gram):
        return gram
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-6))
    return inverse_root(gram / np.outer(sizes, sizes), _ROUNDING / 10)[0] / sizes[:, None]


class Marginals:
    """For `calls` (variants, people). Variants among `wanted` will be conditioned on."""

    def __init__(self, cohort: Cohort, calls: np.ndarray | Dosages, wanted: Sequence[int]) -> None:
        self.calls, self.n_z = calls, cohort.source.z.shape[1]
        n, source, target = len(cohort.y), cohort.source, cohort.target
        self.sides = [_Products(slice(n), np.c_[source.z, source.basis, cohort.y], len(calls))]
        if cohort.has_v:
            self.sides.append(_Products(slice(n, None), np.c_[target.z, target.basis], len(calls)))
        self._cross(list(wanted), first=True)

    def _cross(self, wanted: list[int], first: bool = False) -> None:
        """One pass over the calls, for their products with the `wanted` ones."""
        wanted = [k for k in dict.fromkeys(wanted) if k not in self.sides[0].with_variant]
        if not wanted and not first:
            return
        picked = self.calls[np.array(wanted, int)]
        others = [
            np.vstack([side.centred(picked), *[side.fixed.T] * first], dtype=np.float32)
            for side in self.sides
        ]
        by_side = [np.empty((len(self.calls), len(other))) for other in others]
        for rows in row_chunks(len(self.calls), max(1, _MOST_CELLS // self.calls.shape[1])):
            calls = self.calls[np.arange(rows.start, rows.stop)]
            for side, other, products in zip(self.sides, others, by_side, strict=True):
                values = side.centred(calls)
                products[rows] = values @ other.T
                if first:
                    side.squares[rows] = np.einsum("ij,ij->i", values, values)
        for side, products in zip(self.sides, by_side, strict=True):
            side.with_variant |= dict(zip(wanted, products.T, strict=False))
            if first:
                side.with_fixed = products[:, len(wanted) :]

    def _regressions(self, rows: np.ndarray, given: Sequence[int]) -> list[_Regression]:
        self._cross(list(given))
        source, *targets = self.sides
        on_y = source.regress(rows, given, slice(-1), np.eye(len(source.gram))[-1])
        through_v = on_y.slopes[self.n_z :]
        regressions = [on_y]
        for target in targets:
            n_z = len(target.gram) - len(through_v)
            regressions.append(
                target.regress(rows, given, slice(n_z), np.r_[np.zeros(n_z), through_v])
            )
        return regressions

    def parts(self, rows: np.ndarray, given: Sequence[int]) -> list[Partial]:
        """The variants' direct effects in the source, and any through V in the target."""
        return [regression.partial for regression in self._regressions(rows, given)]

    def lead_given_each(self, rows: np.ndarray, given: Sequence[int], lead: int) -> np.ndarray:
        """The deviate of `rows[lead]`, with each of the `rows` in turn among those given."""
        self._cross([int(rows[lead])])
        parts = []
        for side, regression in zip(self.sides, self._regressions(rows, given), strict=True):
            crossed = (
                side.with_variant[int(rows[lead])][rows] - regression.axes @ regression.axes[lead]
            )
            parts.append(regression.partial.given_each(lead, crossed))
        return deviates(parts)
