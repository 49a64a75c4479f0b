"""The default test for each of many columns of Z, given the others.

All of them share the weights, which depend on every column alike, and the search for Y's terms.
Each has its own regressions on the other columns, and its own two sums.
"""

from dataclasses import replace

import numpy as np

from cspcr_ppl.citest.by_rows.fixed_columns import formula_columns, sort_columns
from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.by_rows.specification import (
    clip_outcome,
    search_surrogates,
    settle_centring,
    settle_outcome,
    unsearched,
)
from cspcr_ppl.citest.by_rows.statistic import RowsRun, run_specified
from cspcr_ppl.citest.by_rows.weighting import classified_ratios
from cspcr_ppl.citest.options import Options
from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.data.schema import Block, Column, Schema
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats import tuning


class Screening:
    """The work that the candidates share. The tables have them all in Z, and have no X."""

    def __init__(self, source: Data, target: Data, options: Options, may_clip: bool) -> None:
        self.pooled = pooled = Pooled(source, target, None)
        self.ratios = classified_ratios(pooled)
        self.weightings = self.ratios.for_test(str(options.weights)), self.ratios.for_effect()
        self.formulas, self.search = formula_columns(pooled, options.terms), options.terms.search
        start = unsearched(
            pooled, self.weightings, sort_columns(pooled, self.formulas), self.search
        )
        spec = settle_outcome(search_surrogates(start), may_clip)
        self.outcome_terms, self.exhausted = spec.selected, spec.exhausted
        self.heavy_tails, self.alpha = spec.is_clipped, options.alpha

    def run(self, name: str, gaps: np.ndarray) -> RowsRun:
        """For one candidate, among the rows that are not its `gaps`."""
        pooled, (for_test, for_effect) = self._about(name, gaps), self.weightings
        if gaps.any():  # Having a gap is a column of Z, so this tilt keeps the null.
            tilt = np.where(gaps, tuning.IGNORED, 1.0)
            for_test, for_effect = for_test.tilted(tilt), for_effect.tilted(tilt)
        fixed = sort_columns(pooled, self.formulas)
        spec = unsearched(pooled, (for_test, for_effect), fixed, self.search)
        outcome = spec.outcome.with_terms(self.outcome_terms)
        spec = replace(spec, outcome=outcome, selected=self.outcome_terms)
        if self.heavy_tails:
            spec = clip_outcome(spec)
        return run_specified(self.ratios, settle_centring(spec))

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
