"""Checks of the study's design: its clusters, survey weights, follow-up and gaps."""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.data.data import Data, cluster_numbers, with_sampling
from cspcr_ppl.data.sampling import Sampling
from cspcr_ppl.diagnostics.record import Check
from cspcr_ppl.diagnostics.verdict import ESS, RAREST, graded
from cspcr_ppl.diagnostics.weights import effective_size
from cspcr_ppl.stats.clusters import Clusters

# Each pair is the threshold for "caution", then that for "unreliable".
CLUSTERS = 15, 3  # as many of one size
RARER_CLUSTERS = 6, 3
V_GAPS = 0.5, 0.9
UNFOLLOWED = 0.1, 0.3
REACHING, REACHING_SHARE = 20, 0.02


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

    def counts(self) -> dict[str, int]:
        return {
            "events": self.events,
            "censored": self.censored,
            "reached the horizon": self.reached,
        }

    def note(self) -> str:
        origin = ", which a fifth of the source's rows reach; set `horizon` to change it"
        return f"Y is survival time up to the horizon of {self.horizon:g}{origin * self.chosen}."


def follow_up_checks(found: FollowUp) -> list[Check]:
    n = found.events + found.censored + found.reached
    least = max(REACHING, round(REACHING_SHARE * n))
    return [
        graded(
            "rows that reach the horizon",
            f"{found.reached} of {n}",
            f"≥ {least}",
            found.reached < least,
            found.reached == 0 and found.unseen > 0.01,
            f"Only {found.reached} rows were followed to the horizon of {found.horizon:g}, so the "
            "data say little about survival that late. Give an earlier `horizon`.",
        ),
        graded(
            "survivors beyond follow-up",
            f"{found.unseen:.0%}",
            f"≤ {UNFOLLOWED[0]:.0%}",
            found.unseen > UNFOLLOWED[0],
            found.unseen > UNFOLLOWED[1],
            f"Some kinds of row are nearly all censored before the horizon of {found.horizon:g}, "
            f"so the survival of {found.unseen:.0%} of the rows is extrapolated. Give an earlier "
            "`horizon`.",
        ),
        graded(
            "events before the horizon",
            str(found.events),
            f"≥ {RAREST[0]}",
            found.events < RAREST[0],
            found.events < RAREST[1],
            f"Only {found.events} rows have an event (column {found.column!r}) before the horizon, "
            "too few for the p-value's normal limit. Add rows, or give a later `horizon`.",
        ),
    ]


def clusters_of(rows: Data) -> Clusters | None:
    return Clusters.numbered(cluster_numbers(rows))


def sampling_checks(source: Data, target: Data | None) -> list[Check]:
    tables = {"source": source} | ({} if target is None else {"target": target})
    name = next(
        (rows.sampling.names["cluster"] for rows in tables.values() if clusters_of(rows)), ""
    )
    checks = []
    for population, rows in tables.items():
        weights, clusters = rows.sampling.row_weights, clusters_of(rows)
        if clusters is not None:
            checks.append(_count_check(population, clusters, weights))
        elif name:
            checks.append(_unclustered_check(population, name))
        if weights is not None and population == "target":  # The source's are in its own check.
            checks.append(_survey_check(effective_size(weights), len(rows)))
        checks += _gap_checks(population, rows)
    return checks


def _gap_checks(population: str, rows: Data) -> list[Check]:
    """The effect through a column of V that is mostly missing rests on its imputation."""
    shares = {
        n: rows.sampling.gaps[n].mean() for n in rows.schema.v.names if n in rows.sampling.gaps
    }
    if not any(shares.values()):
        return []
    name = max(shares, key=lambda column: shares[column])
    check = graded(
        f"gaps in the {population}'s V",
        f"{shares[name]:.0%}",
        f"≤ {V_GAPS[0]:.0%}",
        shares[name] > V_GAPS[0],
        shares[name] > V_GAPS[1],
        f"Column {name!r} is missing in {shares[name]:.0%} of the {population}, so what X does "
        "through it is mostly imputed. Compare with missing='drop', or leave the column out.",
    )
    return [check]


def _count_check(population: str, clusters: Clusters, weights: np.ndarray | None) -> Check:
    even = clusters.effective_count(weights)
    uneven = f", so uneven that they count for {even:.0f}" * (even < 0.8 * clusters.present)
    return graded(
        f"{population} clusters",
        f"{clusters.present}, like {even:.0f} of one size",
        f"≥ {CLUSTERS[0]}",
        even < CLUSTERS[0] - 0.5,
        even < CLUSTERS[1] - 0.5,
        f"The {population} has only {clusters.present} clusters{uneven}. The p-value has a "
        "small-sample correction for this, but is still rough. Add clusters, not rows.",
    )


def rarer_cluster_checks(source: Data, target: Data | None) -> list[Check]:
    """Many rows with a rarer X are no help if they are all in a few clusters."""
    return _rarity_checks("source", source) + (_rarity_checks("target", target) if target else [])


def _rarity_checks(population: str, rows: Data) -> list[Check]:
    clusters = clusters_of(rows)
    if clusters is None or len(values := np.unique(rows.x)) > 10:
        return []
    count = min(clusters[rows.x == value].present for value in values)
    if len(values) > 2 and not rows.schema.x.columns[0].nominal:
        count = min(clusters[rows.x != value].present for value in values)
    if count >= min(RARER_CLUSTERS[0], clusters.present):
        return []
    name = rows.schema.x.names[0]
    advice = (
        f"In the {population}, a value of {name!r} occurs in only {count} clusters, so its effect "
        "is hard to tell from theirs. Add such clusters."
    )
    value, wanted = f"{count} clusters", f"≥ {RARER_CLUSTERS[0]}"
    rare = count < RARER_CLUSTERS[1]
    return [graded(f"rarer {name!r} in the {population}", value, wanted, True, rare, advice)]


def _unclustered_check(population: str, column: str) -> Check:
    return Check(
        f"{population} clusters",
        "not given",
        "given",
        "caution",
        f"The {population} has no column {column!r}, so its rows are taken as independent. If they "
        "are, give each a value of its own in that column; if not, give their clusters.",
    )


def _survey_check(size: float, n: int) -> Check:
    return graded(
        "target's effective size",
        f"{size:.0f} of {n}",
        f"≥ {ESS[0]}",
        size < min(ESS[0], n / 2),
        size < min(ESS[1], n / 4),
        f"With their survey weights the target's rows count for only {size:.0f}. Check the largest "
        "weights, and trim them if the survey allows it.",
    )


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
