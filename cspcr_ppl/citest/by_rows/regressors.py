"""The columns of the two regressions: on Z in the target, and of Y on X, V and Z in the source."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cspcr_ppl.citest.by_rows.contrasts import Contrasts
from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.by_rows.weighting import Weighting
from cspcr_ppl.learners.terms import Term, describe, evaluate
from cspcr_ppl.runtime.arrays import cached_chunks, combine, design_type, row_chunks, standardise
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.nuisance import Centring, OutcomeFit

_SPARE_COLUMNS, _SPARE_CELLS = 80, 60_000_000
_CHUNK_ROWS = 16_384


class _Store:
    """Room for a matrix to grow in without being copied. Unused columns take no real memory."""

    def __init__(self, n_rows: int, width: int = 0) -> None:
        spare = min(_SPARE_COLUMNS, _SPARE_CELLS // n_rows + 8)
        self.space: np.ndarray = np.empty((n_rows, width + spare), design_type(n_rows), order="F")
        self.used = 0


@dataclass(frozen=True, eq=False)
class Regressors:
    """One regression's `matrix` at all rows. It is fitted on `rows`, and begins with the intercept.

    A method that adds nothing returns the same value, which keeps the fits that it has made.

    Attributes
    ----------
    lines : array of int
        The columns that are in the matrix whole.
    free_lines : array of int
        Columns of a Z too wide to go in whole. A search may still pick them.
    of_z : array of bool
        Which of the matrix's columns are functions of Z alone.
    """

    pooled: Pooled
    rows: np.ndarray
    lines: np.ndarray
    free_lines: np.ndarray
    terms: list[Term]
    matrix: np.ndarray
    of_z: np.ndarray
    store: _Store

    @classmethod
    def of_lines(cls, pooled: Pooled, rows: np.ndarray, others: np.ndarray, **more: Any) -> Self:
        """The intercept, the lines of Z if there are rows enough, and those of the `others`."""
        fits = (len(pooled.z) + len(others)) * tuning.ROWS_A_LINE <= len(rows)
        whole, free = (pooled.z, pooled.z[:0]) if fits else (pooled.z[:0], pooled.z)
        lines, store = np.r_[whole, others], _Store(len(pooled.data))
        empty = cls(
            pooled, rows, lines, free, [], store.space[:, :0], np.empty(0, bool), store, **more
        )
        grown, space = empty._grown(np.r_[True, np.isin(lines, pooled.z)])
        space[:, 0] = 1
        for some in cached_chunks(space):
            space[some, 1:] = pooled.dictionary.line_values(some, lines)
        return grown

    @property
    def width(self) -> int:
        return int(self.matrix.shape[1])

    def with_terms(self, terms: Sequence[Term]) -> Self:
        new = [term for term in terms if term not in self.terms]
        if not new:
            return self
        grown, space = self._grown([self.pooled.is_of_z(term) for term in new], new)
        for some in row_chunks(len(space), _CHUNK_ROWS):
            evaluate(new, self.pooled.dictionary.columns[some], out=space[some])
        return grown

    def with_columns(self, values: np.ndarray, of_z: bool) -> Self:
        if not values.shape[1]:
            return self
        grown, space = self._grown([of_z] * values.shape[1])
        space[:] = standardise(values)[0]
        return grown

    def borrowing(self, other: "Regressors", slopes: Callable[[], np.ndarray]) -> Self:
        """With the terms of Z that matter to another regression, or failing room, their sum."""
        terms = [t for t in other.terms if self.pooled.is_of_z(t) and t not in self.terms]
        room = (len(self.rows) - len(self.lines)) // tuning.ROWS_A_BORROWED_TERM
        roomy = len(self.terms + terms) <= room
        grown = self.with_terms(terms) if roomy else self
        if roomy and not len(self.free_lines):
            return grown
        of_z = slopes().reshape(other.width, -1) * other.of_z[:, None]
        return grown.with_columns(combine(other.matrix, of_z), True)

    def describe(self, terms: Sequence[Term]) -> list[str]:
        return list(dict.fromkeys(describe(term, self.pooled.names) for term in terms))

    def _grown(self, of_z: Any, terms: Sequence[Term] = ()) -> tuple[Self, np.ndarray]:
        """A wider value, and its new columns for the caller to fill."""
        old, new, store = self.width, self.width + len(of_z), self.store
        # Another value that grew from this one may already have written beyond its last column.
        if store.used != old or new > store.space.shape[1]:
            store = _Store(len(self.matrix), new)
            store.space[:, :old] = self.matrix
        store.used, matrix = new, store.space[:, :new]
        of_z = np.concatenate([self.of_z, np.asarray(of_z, dtype=bool)])
        grown = replace(self, terms=[*self.terms, *terms], matrix=matrix, of_z=of_z, store=store)
        return grown, matrix[:, old:]


@dataclass(frozen=True, eq=False)
class OnZ(Regressors):
    """The regression on Z in the target, under the test's tilt and under the effect's."""

    for_test: Weighting
    for_effect: Weighting
    plan: Contrasts

    @cached_property
    def centring(self) -> Centring:
        return Centring(self.matrix, self.for_test.mass, self.pooled.target_sample)

    @cached_property
    def effect_centring(self) -> Centring:
        return Centring(self.matrix, self.for_effect.mass, self.pooled.target_sample)

    @cached_property
    def contrasts(self) -> np.ndarray:
        """The test's, at all rows."""
        return self.plan.centred(self.centring)


@dataclass(frozen=True, eq=False)
class Outcome(Regressors):
    """The regression of `y` in the source. A logistic fit starts from the slopes `start`."""

    y: np.ndarray
    start: np.ndarray | None = None

    @cached_property
    def fit(self) -> OutcomeFit:
        pooled = self.pooled
        about = pooled.source_sample, pooled.imputations, self.start, pooled.has_x
        return OutcomeFit(self.matrix, self.y, *about)

    def with_outcome(self, y: np.ndarray) -> Self:
        return self if y is self.y else replace(self, y=y, start=None)

    def _grown(self, of_z: Any, terms: Sequence[Term] = ()) -> tuple[Self, np.ndarray]:
        grown, space = super()._grown(of_z, terms)
        if "fit" in vars(self) and self.fit.logistic:  # Only a fit that is at hand saves time.
            grown = replace(grown, start=self.fit.slopes)
        return grown, space
