"""The terms of the two regressions: on Z in the target, and of Y on X, V and Z in the source."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.learners.terms import Term, describe, evaluate
from cspcr_ppl.runtime.arrays import standardise

_ROWS_A_LINE = 2
_ROWS_A_BORROWED_TERM = 5
_SPARE_COLUMNS, _SPARE_CELLS = 80, 60_000_000


class _Store:
    """Room for a matrix to grow in without being copied. Unused columns take no real memory."""

    def __init__(self, n_rows: int, width: int = 0) -> None:
        spare = min(_SPARE_COLUMNS, _SPARE_CELLS // n_rows + 8)
        self.space, self.used = np.empty((n_rows, width + spare), order="F"), 0


class Design:
    """One regression's columns at all rows. It is fitted on `rows`, and begins with the intercept.

    Attributes
    ----------
    free_lines : array of int
        Columns of a Z too wide to go in whole. A search may still pick them.
    of_z : array of bool
        Which of the matrix's columns are functions of Z alone.
    """

    def __init__(self, pooled: Pooled, rows: np.ndarray, other_lines: np.ndarray) -> None:
        self.pooled, self.rows, self._z_columns = pooled, rows, set(pooled.of_z.tolist())
        fits = (len(pooled.z) + len(other_lines)) * _ROWS_A_LINE <= len(rows)
        self.free_lines = pooled.z[: 0 if fits else None]
        self.lines = np.r_[pooled.z[: None if fits else 0], other_lines]
        values = pooled.dictionary.line_values(slice(None), self.lines)
        self._store = _Store(len(values))
        self.matrix, self.of_z = self._store.space[:, :0], np.empty(0, dtype=bool)
        self._grow([True])[:] = 1
        self._grow(np.isin(self.lines, pooled.z))[:] = values
        self.terms: list[Term] = []

    @property
    def width(self) -> int:
        return int(self.matrix.shape[1])

    def is_of_z(self, term: Term) -> bool:
        return all(curve.column in self._z_columns for curve in term)

    def add_terms(self, terms: list[Term]) -> None:
        new = [term for term in terms if term not in self.terms]
        if new:
            self.terms = self.terms + new
            space = self._grow([self.is_of_z(term) for term in new])
            evaluate(new, self.pooled.dictionary.columns, out=space)

    def add_columns(self, values: np.ndarray, of_z: bool) -> None:
        if values.shape[1]:
            self._grow([of_z] * values.shape[1])[:] = standardise(values)[0]

    def _grow(self, of_z: Sequence[bool] | np.ndarray) -> np.ndarray:
        """Widen the matrix, and return its new columns for the caller to fill."""
        old, new = self.width, self.width + len(of_z)
        # A copy of this design may already have written beyond its last column.
        if self._store.used != old or new > self._store.space.shape[1]:
            self._store = _Store(len(self.matrix), new)
            self._store.space[:, :old] = self.matrix
        self._store.used, self.matrix = new, self._store.space[:, :new]
        self.of_z = np.concatenate([self.of_z, np.asarray(of_z, dtype=bool)])
        return self.matrix[:, old:]

    def borrow(self, other: "Design", slopes: Callable[[], np.ndarray]) -> None:
        """Take the terms of Z that matter to another regression, or failing room, their sum."""
        terms = [term for term in other.terms if other.is_of_z(term) and term not in self.terms]
        roomy = len(self.terms + terms) * _ROWS_A_BORROWED_TERM <= len(self.rows) - len(self.lines)
        if roomy:
            self.add_terms(terms)
        if not roomy or len(self.free_lines):
            of_z = slopes().reshape(other.width, -1) * other.of_z[:, None]
            self.add_columns(other.matrix @ of_z, True)

    def with_terms(self, terms: list[Term]) -> "Design":
        other = copy.copy(self)
        other.add_terms(terms)
        return other

    def describe(self, terms: list[Term]) -> list[str]:
        return list(dict.fromkeys(describe(term, self.pooled.names) for term in terms))
