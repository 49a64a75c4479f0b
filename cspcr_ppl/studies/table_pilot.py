"""Size and power of a one call, on its own tables: with a placebo for X, or resampled.

Real rows keep their clusters, survey weights, censoring and gaps, which no model could draw.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.analysis.table_analysis import TableAnalysis
from cspcr_ppl.citest.shifted import Test
from cspcr_ppl.data.data import Data
from cspcr_ppl.data.pair import Pair, covered_rows
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.selection import searched_regression
from cspcr_ppl.results.result import Result
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.contrasts import ContrastMoments
from cspcr_ppl.studies.cells import Cell
from cspcr_ppl.studies.methods import Method, run_test
from cspcr_ppl.studies.model_pilot import ModelPilot
from cspcr_ppl.studies.outcome import OutcomeModel, outcome_arguments
from cspcr_ppl.studies.replicate import Replicate
from cspcr_ppl.studies.world import Shared, World


def pilot_of_result(result: Result, fit_method: str | None) -> "TablePilot | ModelPilot":
    """A one call's tables are the truth, unless its test rests on the user's own models."""
    if result.analysis is None:
        raise InputError(
            "This result has no tables: it was stored, or came from ShiftedCITest.run. Call "
            "shifted_ci_test again, or pass the test and its data."
        )
    analysis = TableAnalysis.of(result.analysis.pair, **result.analysis.arguments)
    horizon = result.options.get("horizon")
    analysis = replace(analysis, fit=fit_method or analysis.fit, horizon=horizon)
    if analysis.models is None or result.options.get("reference") == "rows":
        return TablePilot(result, analysis)
    fitted = analysis.fitted(result.seed)
    procedure = analysis.procedure(fitted.source, fitted.target, fitted.rows.fitting, result.seed)
    return ModelPilot(Test(procedure), fitted.rows.tested, fit_method)


class TablePilot:
    """A one call's result and tables, and the cells that measure its size and its power."""

    def __init__(self, result: Result, analysis: TableAnalysis) -> None:
        if len(result.columns["x"]) > 1 or "category" in result.options:
            raise InputError(
                "To simulate a result, its X must be one column and its Y have an order."
            )
        self.result, self.analysis = result, analysis
        self.n = result.rows.get("source rows used", result.rows["tested"])

    def null_cells(self) -> list[Cell]:
        analysis, pair, nulls = self.analysis, self.analysis.pair, ["own Y"]
        # A cluster's V says more about a row's Y than its own V does, so it cannot set a true null.
        if _complete_columns(pair, "v") and not _is_given_by_cluster(pair):
            nulls.append("Y through V")
        name, method = analysis.options.method, SameCall(analysis)
        return [
            Cell({"null": null, "method": name}, TableWorld(analysis, null), method)
            for null in nulls
        ]

    def power_cells(
        self, sizes: list[dict[str, int]], outcome: Callable[..., Any] | None
    ) -> list[Cell]:
        result, analysis = self.result, self.analysis
        if outcome is None:
            counted = [(c.kind, c.column) for c in result.components if c.pvalue < result.alpha]
            method = SameCall(analysis, tuple(counted))
        elif "event" in analysis.pair.sampling:
            raise InputError("An `outcome` model draws no censoring, so it cannot go with `event`.")
        else:
            outcome_arguments(outcome)  # It refuses a function that would fail in every replicate.
            method = SameCall(analysis)  # A drawn Y has only the patterns that its model gives it.
        return [
            Cell(
                at | {"method": result.method},
                TableWorld(analysis, None, at["n"], at.get("n_fit"), outcome),
                method,
            )
            for at in sizes
        ]


@dataclass(frozen=True, eq=False)
class SameCall(Method):
    """The one call's test with all its options, on a replicate's rows.

    With `counted`, only a trend or one of those (kind, column) contrasts can reject. Resampling
    makes every chance pattern in the tables real, and larger samples would then find them all.
    """

    analysis: TableAnalysis
    counted: tuple[tuple[str, str], ...] | None = None

    def run(self, replicate: Replicate, seed: int, diagnostics: bool) -> Any:
        source, target = replicate.source, replicate.target
        source_rows, target_rows = replicate.source_rows, replicate.target_rows
        assert source and target and source_rows and target_rows
        procedure = self.analysis.procedure(source, target, (source_rows, target_rows), 0)
        if self.counted is None:
            return run_test(Test(procedure), replicate, seed, diagnostics)
        moments = procedure.computed(
            replicate.data, seed, target_rows, replicate.target_outcomes
        ).corrected
        if not isinstance(moments, ContrastMoments):
            return moments.pvalue()
        parts = moments.components()
        return min(
            c.pvalue for c in parts if c.kind == "trend" or (c.kind, c.column) in self.counted
        )


@dataclass(frozen=True, eq=False)
class TableWorld(World):
    """`null` names a placebo. Without one, the tables are resampled to `n` and `n_fit` rows."""

    analysis: TableAnalysis
    null: str | None = None
    n: int | None = None
    n_fit: int | None = None
    outcome: Callable[..., Any] | None = None

    def draw(self, shared: Shared) -> Replicate:
        rng, pair = stream(shared.seed, Stream.PILOT_LABELLED), self.analysis.pair
        if self.null is not None:
            pair = _with_column(pair, "x", self._placebo.draw(rng))
        else:
            pair = covered_rows(_resampled(pair, self.n, self.n_fit, rng))
        if self.outcome is not None:
            roles = pair.roles
            rows = Data.from_frame(pair.table, x=roles["x"][0], z=roles["z"], v=roles["v"])
            y = self._outcome.draw(rows, stream(shared.seed, Stream.PILOT_OUTCOME))
            pair = _with_column(pair, "y", np.where(pair.has_y, y, np.nan))
        fitted = replace(self.analysis, pair=pair).fitted(shared.seed)
        split, needs_outcomes = fitted.rows, self.analysis.options.assume == "nothing"
        outcomes = split.target_outcomes if needs_outcomes else None
        return Replicate(split.tested, fitted.source, fitted.target, *split.fitting, outcomes)

    def common(self) -> Any:
        return self.analysis

    @cached_property
    def _placebo(self) -> "Placebo":
        return Placebo(self.analysis.pair, through_v=self.null == "Y through V")

    @cached_property
    def _outcome(self) -> OutcomeModel:
        assert self.outcome is not None
        pair = self.analysis.pair
        x = Data.from_frame(pair.table, x=pair.roles["x"][0]).x
        return OutcomeModel(self.outcome, {}, integer_x=bool((x == x.round()).all()))


def _with_column(pair: Pair, role: str, values: Any) -> Pair:
    return replace(pair, table=pair.table.assign(**{pair.roles[role][0]: values}))


def _resampled(pair: Pair, n: int | None, n_fit: int | None, rng: np.random.Generator) -> Pair:
    """About `n` source rows with Y and `n_fit` target rows, drawn in whole clusters."""
    clusters = pair.sampling.get("cluster")
    codes = np.full(len(pair.table), -1) if clusters is None else clusters.cat.codes.to_numpy()
    picks, labels, drawn = [], [], 0
    for wanted, side in ((n, pair.has_y & ~pair.in_target), (n_fit, pair.in_target)):
        rows = np.flatnonzero(side)
        clustered = codes[rows[0]] >= 0
        units = codes[rows] if clustered else rows
        rows, sizes = (
            rows[np.argsort(units, kind="stable")],
            np.unique(units, return_counts=True)[1],
        )
        count = max(2, round(len(sizes) * (wanted or len(rows)) / len(rows)))
        chosen = rng.integers(len(sizes), size=count)
        own = np.repeat(np.arange(count), sizes[chosen])
        within = np.arange(len(own)) - (np.cumsum(sizes[chosen]) - sizes[chosen])[own]
        picks.append(rows[(np.cumsum(sizes) - sizes)[chosen][own] + within])
        labels.append(drawn + own if clustered else np.full(len(own), -1))
        drawn += count * clustered
    pair = pair.take(np.concatenate(picks))
    if clusters is None:
        return pair
    fresh = pd.Categorical.from_codes(np.concatenate(labels), np.arange(drawn).astype(str))
    return replace(pair, sampling=pair.sampling.assign(cluster=fresh))


class Placebo:
    """A stand-in for X that is confounded as X is, and can have no effect on Y.

    Each row takes the X of another whose predicted X is near its own. That keeps X's values and its
    link to the predictors, whatever its type. In the source the predictors may include V: X then
    goes with Y there, and still not in the target.
    """

    def __init__(self, pair: Pair, through_v: bool) -> None:
        (x,), z, v = pair.roles["x"], _complete_columns(pair, "z"), _complete_columns(pair, "v")
        data = Data.from_frame(pair.table, x=x, z=z, v=v)
        self.x, nominal = pair.table[x].array, data.schema.x.columns[0].nominal
        commonest = data.x == np.bincount(data.x.astype(int)).argmax() if nominal else None
        level = pd.Series(data.x if commonest is None else commonest).rank(pct=True).to_numpy()

        # `units` gives each row's unit, `first` a row of each unit, and `groups` those that swap.
        self.units = self.first = np.arange(len(data))
        source, target = (np.flatnonzero(rows) for _, rows in pair.sides())
        with_v = np.c_[data.z, data.schema.v.design(data.codes["v"])] if through_v else data.z
        groups = [(source, with_v[source]), (target, data.z[target])]
        if _is_given_by_cluster(pair):
            codes = pair.sampling["cluster"].cat.codes
            _, self.first, self.units = np.unique(codes, return_index=True, return_inverse=True)
            means = pd.DataFrame(np.c_[data.z, pair.in_target]).groupby(self.units).mean()
            groups = [(np.arange(len(self.first)), means.to_numpy())]
        self.groups = [(own, _predicted(level[self.first[own]], by)) for own, by in groups]

    def draw(self, rng: np.random.Generator) -> pd.api.extensions.ExtensionArray:
        donors = np.empty(len(self.first), dtype=int)
        for own, predicted in self.groups:
            n, reach = len(own), max(1, min(round(len(own) ** 0.5) + 2, (len(own) - 1) // 2))
            order = own[np.lexsort((rng.random(n), predicted))]
            steps = rng.integers(1, reach + 1, n) * rng.choice([-1, 1], n)
            places = np.arange(n) + steps
            donors[order] = order[
                np.where((places < 0) | (places >= n), places - 2 * steps, places)
            ]
        return self.x[self.first[donors][self.units]]


def _predicted(level: np.ndarray, predictors: np.ndarray) -> np.ndarray:
    dictionary, columns = Dictionary(np.c_[predictors, level]), np.arange(predictors.shape[1])
    fit = searched_regression(dictionary, level[:, None], columns, rows_a_line=10)
    return (level - fit.residuals(level)).round(9)


def _is_given_by_cluster(pair: Pair) -> bool:
    clusters = pair.sampling.get("cluster")
    if clusters is None or clusters.isna().any():
        return False
    x = pd.Series(pd.factorize(pair.table[pair.roles["x"][0]])[0])
    return bool(x.groupby(clusters.cat.codes.to_numpy()).nunique().max() == 1)


def _complete_columns(pair: Pair, role: str) -> list[str]:
    """A placebo that followed filled values would break what `missing="indicate"` assumes."""
    return [name for name in pair.given_roles[role] if name not in pair.filled]
