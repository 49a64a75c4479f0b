"""The columns of the two regressions: on Z in the target, and of Y on X, V and Z in the source."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cspcr_ppl.citest.by_rows.contrasts import Contrasts
from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.by_rows.weighting import Weighting
from cspcr_ppl.learners.dictionary import design_type
from cspcr_ppl.learners.terms import Term, describe
from cspcr_ppl.runtime.arrays import Matrix, combine, side_by_side, standardise, widened
from cspcr_ppl.runtime.long_matrix import LongMatrix
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.nuisance import Centring, OutcomeFit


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
    matrix: Matrix
    of_z: np.ndarray

    @classmethod
    def of_lines(cls, pooled: Pooled, rows: np.ndarray, others: np.ndarray, **more: Any) -> Self:
        """The intercept, the lines of Z if there are rows enough, and those of the `others`."""
        fits = (len(pooled.z) + len(others)) * tuning.ROWS_A_LINE <= len(rows)
        whole, free = (pooled.z, pooled.z[:0]) if fits else (pooled.z[:0], pooled.z)
        lines, dictionary = np.r_[whole, others], pooled.dictionary
        intercept = np.broadcast_to(1.0, (len(pooled.data), 1))
        if isinstance(dictionary.columns, LongMatrix):
            terms = [(dictionary.lines[k],) for k in lines]
            matrix: Matrix = LongMatrix.of(intercept, dictionary.matrix(terms))
        else:
            matrix = side_by_side(intercept, dictionary.line_values(slice(None), lines))
        of_z = np.r_[True, np.isin(lines, pooled.z)]
        return cls(pooled, rows, lines, free, [], matrix, of_z, **more)

    @property
    def width(self) -> int:
        return int(self.matrix.shape[1])

    def with_terms(self, terms: Sequence[Term]) -> Self:
        new = [term for term in terms if term not in self.terms]
        if not new:
            return self
        of_z = [self.pooled.is_of_z(term) for term in new]
        return self._grown(self.pooled.dictionary.matrix(new), of_z, new)

    def with_columns(self, values: np.ndarray, of_z: bool) -> Self:
        if not values.shape[1]:
            return self
        standard = standardise(values)[0].astype(design_type(len(values)), order="F", copy=False)
        return self._grown(standard, [of_z] * values.shape[1])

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

    def _grown(self, columns: Matrix, of_z: list[bool], terms: Sequence[Term] = ()) -> Self:
        matrix, marks = widened(self.matrix, columns), np.append(self.of_z, of_z)
        return replace(self, terms=[*self.terms, *terms], matrix=matrix, of_z=marks)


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

    @cached_property
    def trends(self) -> np.ndarray:
        """The first of the contrasts."""
        return self.contrasts[:, : self.plan.n_trends].copy(order="F")

    @cached_property
    def unexplained(self) -> list[float]:
        """For each column of X, the share of its variance in the tilted target that Z leaves."""
        centring, x = self.centring, self.plan.trends[self.pooled.target]
        mass, rest = centring.mass, centring.projection.residuals(x)
        spare, columns = 1 - centring.projection.rank / len(mass), self.pooled.data.schema.x.columns
        starts = np.cumsum([0, *(len(c.design_names) if c.nominal else 1 for c in columns[:-1])])
        left, whole = (np.add.reduceat(mass @ part**2, starts) for part in (rest, x - mass @ x))
        return [float(share) for share in left / np.maximum(whole, 1e-300) / spare]

    def keep_only_trends(self) -> None:
        """Free the other contrasts, which are computed again if anything asks for them."""
        vars(self)["trends"] = self.trends
        vars(self).pop("contrasts", None)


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

    def _grown(self, columns: Matrix, of_z: list[bool], terms: Sequence[Term] = ()) -> Self:
        grown = super()._grown(columns, of_z, terms)
        if "fit" in vars(self) and self.fit.logistic:  # Only a fit that is at hand saves time.
            grown = replace(grown, start=self.fit.slopes)
        return grown
