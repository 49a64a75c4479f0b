"""The default test for each of many columns of Z, given the others.

All of them share the weights, which depend on every column alike, and the search for Y's terms.
Each has its own regressions on the other columns, and its own two sums.
"""

from dataclasses import replace

import numpy as np

from cspcr_ppl.citest.by_rows.given import Given, formula_columns, sort_columns
from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.by_rows.run import RowsStatistic
from cspcr_ppl.citest.by_rows.specification import Specification
from cspcr_ppl.citest.by_rows.weighting import Weighting, classified_ratios
from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.data.schema import Block, Column, Schema
from cspcr_ppl.learners.formulas import TermChoice
from cspcr_ppl.learners.terms import Term
from cspcr_ppl.runtime.errors import InputError

_IGNORED = (
    1e-9  # the tilt of a row that lacks the candidate; at 0 its regressions would be singular
)


class Screening:
    """The work that the candidates share. The tables have them all in Z, and have no X."""

    def __init__(
        self, source: Data, target: Data, kind: str, terms: TermChoice, may_clip: bool
    ) -> None:
        self.pooled = pooled = Pooled(source, target, None)
        self.ratios = classified_ratios(pooled)
        self.weightings = [self.ratios.for_test(kind), self.ratios.for_effect()]
        self.formulas, self.search = formula_columns(pooled, terms), terms.search
        given = sort_columns(pooled, self.formulas)
        found = _OutcomeSearch(pooled, self.weightings, given, terms.search, may_clip)
        self.outcome_terms, self.exhausted = found.found, found.exhausted
        self.heavy_tails = found.y is not pooled.y

    def statistic(self, name: str, gaps: np.ndarray) -> RowsStatistic:
        """For one candidate, among the rows that are not its `gaps`."""
        pooled, weightings = self._about(name, gaps), self.weightings
        if gaps.any():  # Having a gap is a column of Z, so this tilt keeps the null.
            weightings = [part.tilted(np.where(gaps, _IGNORED, 1.0)) for part in weightings]
        given = sort_columns(pooled, self.formulas)
        return RowsStatistic(
            _Candidate(pooled, weightings, given, self.search, self.heavy_tails, self.outcome_terms)
        )

    def _about(self, name: str, gaps: np.ndarray) -> Pooled:
        data, block = self.pooled.data, self.pooled.data.schema.z
        place = block.names.index(name)
        column, x = block.columns[place], data.codes["z"][:, place]
        known = ~gaps
        for population, rows in (("source", self.pooled.source), ("target", self.pooled.target)):
            if len(np.unique(x[rows][known[rows]])) < 2:
                raise InputError(f"Column {name!r} is constant in the {population}.")

        values = np.unique(x[self.pooled.target][known[self.pooled.target]])
        if column.levels and gaps.any() and len(np.unique(x[known])) == 2:
            # Its gaps made it three categories, of which two count.
            levels = tuple(column.levels[int(code)] for code in values)
            column, x = Column(name, levels), 1.0 * (x == values[1])
        others = Block(block.columns[:place] + block.columns[place + 1 :])
        codes = data.codes | {"x": x[:, None], "z": np.delete(data.codes["z"], place, axis=1)}
        swapped = from_codes(Schema(others, Block((column,)), data.schema.v), codes)
        start = sum(len(earlier.design_names) for earlier in block.columns[:place])
        places = start + np.arange(len(block.columns[place].design_names))
        return self.pooled.about(swapped, places, values if column.nominal else None)


def without_x(rows: Data) -> Data:
    """The rows as a screen takes them."""
    codes = rows.codes | {"x": np.empty((len(rows), 0))}
    return from_codes(replace(rows.schema, x=Block()), codes, rows.outcome, rows.sampling)


class _OutcomeSearch(Specification):
    """Y's terms alone, among all the columns."""

    def _choose(self) -> None:
        self._settle_outcome()


class _Candidate(Specification):
    """One candidate's designs, starting from the terms that Y is known to follow."""

    def __init__(
        self,
        pooled: Pooled,
        weightings: list[Weighting],
        given: Given,
        search: bool,
        clip: bool,
        outcome_terms: list[Term],
    ) -> None:
        self.outcome_terms = outcome_terms
        super().__init__(pooled, weightings, given, search, clip)

    def _choose(self) -> None:
        self.outcome.add_terms(self.outcome_terms)
        self.found += self.outcome_terms
        self.y = self._clipped_outcome() if self.clip else self.pooled.y
        self._settle_centring()
