"""A one call's own tables as the truth: with a placebo for X, or resampled to other sizes.

Real rows keep their clusters, survey weights, censoring and gaps, which no model could draw.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.analysis.table_analysis import TableAnalysis
from cspcr_ppl.citest.door import Test, procedure_of
from cspcr_ppl.data.data import Data
from cspcr_ppl.data.pair import Pair, covered_rows
from cspcr_ppl.models.model import CovariateModel
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.contrasts import ContrastMoments
from cspcr_ppl.studies.outcome import OutcomeModel
from cspcr_ppl.studies.placebo import Placebo
from cspcr_ppl.studies.replicate import Replicate, Shared, Simulator


@dataclass(frozen=True, eq=False)
class TableWorld:
    """`null` names a placebo. Without one, the tables are resampled to `n` and `n_fit` rows."""

    analysis: TableAnalysis
    null: str | None = None
    n: int | None = None
    n_fit: int | None = None
    outcome: Callable[..., Any] | None = None
    source = target = None  # No model is the truth here.

    def common(self) -> Any:
        return self.analysis

    def simulator(self) -> Simulator:
        return _Simulator(self)


class _Simulator:
    outcome = None  # Probes read the drawn Y, which is enough.

    def __init__(self, world: TableWorld) -> None:
        self.world, self.pair = world, world.analysis.pair
        self.placebo = world.null and Placebo(self.pair, through_v=world.null == "Y through V")
        x = Data.from_frame(self.pair.table, x=self.pair.roles["x"][0]).x
        self.model = world.outcome and OutcomeModel(world.outcome, {}, bool((x == x.round()).all()))

    def __call__(self, shared: Shared) -> Replicate:
        rng, pair = stream(shared.seed, Stream.PILOT_LABELLED), self.pair
        if self.placebo:
            pair = _with_column(pair, "x", self.placebo.draw(rng))
        else:
            pair = covered_rows(_resampled(pair, self.world.n, self.world.n_fit, rng))
        if self.model:
            roles = pair.roles
            rows = Data.from_frame(pair.table, x=roles["x"][0], z=roles["z"], v=roles["v"])
            y = self.model.draw(rows, stream(shared.seed, Stream.PILOT_OUTCOME))
            pair = _with_column(pair, "y", np.where(pair.has_y, y, np.nan))
        found = replace(self.world.analysis, pair=pair).fitted(shared.seed)
        return Replicate(found.rows.tested, found.source, found.target, *found.rows.fitting)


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


@dataclass(frozen=True, eq=False)
class SameCall:
    """The one call's test with all its options, on other rows.

    With `counted`, only a trend or one of those (kind, column) contrasts can reject. Resampling
    makes every chance pattern in the tables real, and larger samples would then find them all.
    """

    analysis: TableAnalysis
    counted: tuple[tuple[str, str], ...] | None = None

    def __call__(
        self, source: CovariateModel, target: CovariateModel, source_rows: Data, target_rows: Data
    ) -> Any:
        test = self.analysis.test(source, target, (source_rows, target_rows), 0)
        return test if self.counted is None else _Counting(test, target_rows, self.counted)


@dataclass(frozen=True)
class _Counting:
    test: Test
    target_rows: Data
    counted: tuple[tuple[str, str], ...]

    def run(self, data: Data, rng: int) -> float:
        moments = procedure_of(self.test).moments(data, rng, self.target_rows)
        if not isinstance(moments, ContrastMoments):
            return moments.pvalue()
        parts = moments.components()
        return min(
            c.pvalue for c in parts if c.kind == "trend" or (c.kind, c.column) in self.counted
        )
