"""Both tables as one, the source's rows first, with the columns that terms are made of."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from cspcr_ppl.citest.naming import trend_values
from cspcr_ppl.data.data import Data, cluster_numbers, stacked
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.terms import Term
from cspcr_ppl.runtime.arrays import combine, side_by_side, spread_rows, standardise
from cspcr_ppl.runtime.long_matrix import LONG_ROWS, LongMatrix
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.clusters import Clusters, Sample
from cspcr_ppl.stats.gaps import Gap, Imputations
from cspcr_ppl.stats.projection import Projection
from cspcr_ppl.stats.surveys import normalised, unexplained_weights

_MOST_INDEX_ROWS = 50_000
_MOST_SURROGATES = 5  # whose regressions on Z are searched

# Its name, rows and response, the columns that are fitted, and those whose part is kept.
_Index = tuple[str, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Pooled:
    """The dictionary's columns are those of Z, X and V, then some indexes.

    An index is the linear fit of X or Y on several columns. Its curves follow a link function or
    a threshold on a risk score, which no sum of curves in single columns could.

    Attributes
    ----------
    z, x, v : arrays of int
        Each role's places among the columns.
    of_z : array of int
        The places of Z and of the indexes that are made of Z alone.
    given_x : array of int
        The places of X, or none if the source has no X, so that nothing may be fitted on it there.
    trends : (rows, trends) array
        X's value, or for unordered categories, an indicator of each.
    y : (source rows,) array
        Y, standardised or as 0 and 1. The user's is `y_origin` plus `y_unit` times it.
    source_sample, target_sample : Sample
        Their clusters and survey weights. The source keeps only the part of its weights that X,
        Z and V do not explain, and weighs rows with noisy gaps less.
    imputations : Imputations or None
        Of the values that filled gaps hide.
    gap_tilt : array
        Below 1 at the rows whose gaps in Z make them noisy.
    """

    def __init__(
        self, source: Data, target: Data, categories: np.ndarray | None, has_x: bool = True
    ) -> None:
        assert source.y is not None
        schema, n = source.schema, len(source)
        self.data, self.has_x = stacked(source, target), has_x
        codes = self.data.codes
        self.source, self.target = slice(0, n), slice(n, len(self.data))
        self.source_rows, self.target_rows = np.arange(n), np.arange(n, len(self.data))
        self._set_trends(categories)

        low, high = source.y.min(), source.y.max()
        two_valued = ((source.y == low) | (source.y == high)).all()
        self.y_unit = float(high - low if two_valued else source.y.std())
        self.y_origin = float(low if two_valued else np.median(source.y))
        self.y = (source.y - self.y_origin) / self.y_unit

        blocks = {role: schema[role].design(codes[role]) for role in "zxv"}
        self.names = [name for role in "zxv" for name in schema[role].design_names]
        if (
            categories is not None and schema.x.numeric
        ):  # numbers that stand for categories have no line
            others = np.unique(codes["x"])[1:]
            blocks["x"] = 1.0 * (codes["x"] == others)
            shown = [f"{schema.x.names[0]}={code:g}" for code in others]
            self.names = [*schema.z.design_names, *shown, *schema.v.design_names]
        ends = np.cumsum([block.shape[1] for block in blocks.values()])
        self.z, self.x, self.v = np.split(np.arange(ends[-1]), ends[:-1])
        self.clusters = clusters = Clusters.numbered(cluster_numbers(source, target))
        join = LongMatrix.of if len(self.data) > LONG_ROWS else side_by_side
        self.dictionary, self.of_z = Dictionary(join(*blocks.values()), clusters), self.z
        weights = normalised(source.sampling.row_weights)
        if weights is not None:
            lines = self.dictionary.line_values(self.source, np.r_[self.z, self.given_x, self.v])
            weights = unexplained_weights(weights, lines)
        self.source_sample = Sample(clusters and clusters[self.source], weights)
        self.target_sample = Sample(
            clusters and clusters[self.target], normalised(target.sampling.row_weights)
        )
        self.imputations = self._imputations(source, target, ends[-1])
        self.gap_tilt = np.broadcast_to(1.0, len(self.data))
        if self.imputations is not None:
            precision, self.gap_tilt = self.imputations.precisions(self.y)
            weights = normalised(self.source_sample.weighted(precision))
            self.source_sample = replace(self.source_sample, weights=weights)
        self._add_indexes([*self._indexes_of_z(), self._index_of_v()])

    def _imputations(self, source: Data, target: Data, width: int) -> Imputations | None:
        gaps = []
        for role, places in (("z", self.z), ("v", self.v)):
            block = source.schema[role]
            ends = np.cumsum([len(column.design_names) for column in block.columns], dtype=int)
            for name, own in zip(block.names, np.split(places, ends)[:-1], strict=True):
                rows = np.concatenate(
                    [
                        part.sampling.gaps.get(name, np.zeros(len(part), bool))
                        for part in (source, target)
                    ]
                )
                gaps += [Gap(own, rows)] if rows.any() and len(own) else []
        if not gaps:
            return None
        samples = (self.source_sample, source), (self.target_sample, target)
        weights = np.concatenate([sample.weighted(np.ones(len(rows))) for sample, rows in samples])
        lines = self.dictionary.line_values(slice(None), np.arange(width))
        return Imputations(lines, len(self.v), len(source), weights, gaps)

    @property
    def given_x(self) -> np.ndarray:
        return self.x if self.has_x else self.x[:0]

    @property
    def outcome_columns(self) -> np.ndarray:
        """The places of all that Y's regression may use."""
        return np.setdiff1d(np.arange(len(self.names)), self.x[: 0 if self.has_x else None])

    @property
    def indexes_of_z(self) -> np.ndarray:
        return np.setdiff1d(self.of_z, self.z)

    @property
    def surrogates(self) -> np.ndarray:
        """The places of what stands for V: its index if it has one, and otherwise its columns."""
        index = np.setdiff1d(np.arange(len(self.names)), np.r_[self.of_z, self.x, self.v])
        return index if len(index) else self.v[:_MOST_SURROGATES]

    def is_of_z(self, term: Term) -> bool:
        return {curve.column for curve in term}.issubset(self.of_z.tolist())

    def about(self, data: Data, places: np.ndarray, categories: np.ndarray | None) -> "Pooled":
        """The same rows, with the columns at `places` taken from Z as X. `data` has them so."""
        return Pooled._refocus(copy.copy(self), data, places, categories)

    def _refocus(self, data: Data, places: np.ndarray, categories: np.ndarray | None) -> "Pooled":
        self.data, self.names = data, list(self.names)
        self.x, self.z = places, np.setdiff1d(self.z, places)
        self.of_z = self.z
        self._set_trends(categories)
        self._add_indexes(self._indexes_of_z())
        return self

    def _set_trends(self, categories: np.ndarray | None) -> None:
        x, self.categories = self.data.codes["x"], categories
        self.trends = trend_values(self.data.schema.x, x, categories)

    def _indexes_of_z(self) -> list[_Index]:
        if not self.trends.size:
            return []
        return [
            ("an index of Z for X", self.target_rows, self.trends[self.target, -1], self.z, self.z),
            ("an index of Z for Y", self.source_rows, self.y, self.z, self.z),
        ]

    def _index_of_v(self) -> _Index:
        return (
            "an index of V",
            self.source_rows,
            self.y,
            np.r_[self.z, self.given_x, self.v],
            self.v,
        )

    def _add_indexes(self, wanted: list[_Index]) -> None:
        indexes = []
        for name, rows, response, fitted, kept in wanted:
            index = self._index(rows, response, fitted, kept)
            if index is not None:
                if kept is self.z:
                    self.of_z = np.append(self.of_z, len(self.names))
                self.names.append(name)
                indexes.append(index)
        if indexes:
            self.dictionary = self.dictionary.extended(np.array(indexes).T)

    def _index(
        self, rows: np.ndarray, response: np.ndarray, fitted: np.ndarray, kept: np.ndarray
    ) -> np.ndarray | None:
        """The `kept` columns' part in the regression of the response on the `fitted` ones."""
        if len(kept) < 2 or len(fitted) * tuning.ROWS_A_HELPER_TERM > len(rows):
            return None
        some = spread_rows(len(rows), _MOST_INDEX_ROWS)
        lines = self.dictionary.line_values(rows[some], fitted)
        fit = Projection(np.c_[lines, np.ones(len(lines))])
        slopes = fit.robust_slopes(response[some])[:-1][np.isin(fitted, kept)]
        lines = lines[:, np.isin(fitted, kept)]
        standard, _, inverse_sd = standardise(np.c_[lines @ slopes, lines])
        correlations = standard[:, 0] @ standard[:, 1:] / len(lines)
        if (
            not 0 < inverse_sd[0] < 1e8 / response.std()
            or np.abs(correlations).max() > tuning.SAME_COLUMN
        ):
            return None
        # Its sign is set by its skew, so that it does not follow how Y or X is coded.
        slopes *= np.copysign(inverse_sd[0], np.sum(standard[:, 0] ** 3))
        # Rounding makes rows with equal columns tie, so that no step can part them.
        index = combine(self.dictionary.line_matrix(kept), slopes)
        return index.round(9, out=index)

    def affordable(self, terms: list[Term]) -> list[Term]:
        """Of terms that no search asked for. Each one of coarse columns alone costs a cluster."""
        samples = (self.source_sample.clusters, self.target_sample.clusters)
        costly = [t for t in terms if all(self.dictionary.coarse[curve.column] for curve in t)]
        room = min((part.present for part in samples if part), default=0) // tuning.CLUSTERS_A_TERM
        return [term for term in terms if term not in costly[room:]]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The columns under their names and with their own values, for users' formulas."""
        columns = {}
        for role in "zxv":
            block = self.data.schema[role]
            for column, codes in zip(block.columns, self.data.codes[role].T, strict=True):
                columns[column.name] = column.values(codes)
        sides = ["a source row"] * len(self.source_rows) + ["a target row"] * len(self.target_rows)
        return pd.DataFrame(columns).set_axis(sides)
