"""What the checks need to know of the rows' clusters, survey weights and follow-up."""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.data.data import Data, cluster_numbers, with_sampling
from cspcr_ppl.data.sampling import Sampling
from cspcr_ppl.stats.clusters import Clusters


@dataclass(frozen=True)
class FollowUp:
    """The rows' fates by the horizon. `unseen` is the share that only the event's model follows."""

    column: str
    horizon: float
    chosen: bool
    events: int
    censored: int
    reached: int
    unseen: float
    target_events: int | None = None

    def counts(self) -> dict[str, int]:
        known = {} if self.target_events is None else {"target events": self.target_events}
        return known | {
            "events": self.events,
            "censored": self.censored,
            "reached the horizon": self.reached,
        }


def clusters_of(rows: Data) -> Clusters | None:
    return Clusters.numbered(cluster_numbers(rows))


def independent_rows(rows: Data, rng: np.random.Generator) -> Data:
    """Some of the rows that are like a plain random sample, for checks that need one."""
    if rows.sampling.is_simple:
        return rows
    weights, clusters = rows.sampling.row_weights, clusters_of(rows)
    order = rng.permutation(len(rows))
    if weights is not None:
        order = order[rng.random(len(order)) * np.quantile(weights, 0.99) < weights[order]]
    if clusters is not None:
        order = order[np.unique(clusters.numbers[order], return_index=True)[1]]
    return with_sampling(rows[np.sort(order)], Sampling())
