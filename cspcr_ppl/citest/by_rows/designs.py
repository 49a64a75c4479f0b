"""The terms of the two regressions: on Z in the target, and of Y on X, V and Z in the source."""

import copy
from collections.abc import Callable

import numpy as np

from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.learners.terms import Term, describe, evaluate
from cspcr_ppl.runtime.arrays import standardise

_ROWS_A_LINE = 2
_ROWS_A_BORROWED_TERM = 5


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
        self.pooled, self.rows = pooled, rows
        fits = (len(pooled.z) + len(other_lines)) * _ROWS_A_LINE <= len(rows)
        self.free_lines = pooled.z[: 0 if fits else None]
        self.lines = np.r_[pooled.z[: None if fits else 0], other_lines]
        values = pooled.dictionary.line_values(slice(None), self.lines)
        self.matrix = np.column_stack([np.ones(len(values)), values])
        self.of_z = np.r_[True, np.isin(self.lines, pooled.z)]
        self.terms: list[Term] = []

    @property
    def width(self) -> int:
        return int(self.matrix.shape[1])

    def is_of_z(self, term: Term) -> bool:
        return all(curve.column in self.pooled.of_z for curve in term)

    def add_terms(self, terms: list[Term]) -> None:
        new = [term for term in terms if term not in self.terms]
        if new:
            self.terms = self.terms + new
            values = evaluate(new, self.pooled.dictionary.columns)
            self.matrix = np.hstack([self.matrix, values])
            self.of_z = np.r_[self.of_z, [self.is_of_z(term) for term in new]]

    def add_columns(self, values: np.ndarray, of_z: bool) -> None:
        self.matrix = np.hstack([self.matrix, standardise(values)[0]])
        self.of_z = np.r_[self.of_z, np.full(values.shape[1], of_z)]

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
