"""Checks of how the rows were sampled and followed: their clusters, survey weights and events."""

import numpy as np

from cspcr_ppl.data.data import Data, by_x_column
from cspcr_ppl.diagnostics.sampling import FollowUp, clusters_of
from cspcr_ppl.diagnostics.verdict import (
    ESS,
    RAREST,
    Check,
    CheckKind,
    above,
    below,
    graded,
    level_of,
)
from cspcr_ppl.diagnostics.verdict.of_columns import gap_checks
from cspcr_ppl.diagnostics.weights import effective_size
from cspcr_ppl.stats.clusters import Clusters

FREEDOM = 10, 3
CLUSTERS = 15, 3  # as many of one size
RARER_CLUSTERS = 6, 3
UNFOLLOWED = 0.1, 0.3
REACHING, REACHING_SHARE = 20, 0.02


def freedom_check(freedom: float, clustered: bool) -> Check:
    units = "clusters" if clustered else "rows"
    return graded(
        CheckKind.FREEDOM,
        below(freedom, FREEDOM),
        "degrees of freedom",
        f"{freedom:.0f}",
        f"≥ {FREEDOM[0]}",
        f"The standard error rests on about {freedom:.0f} {units}, so the p-value is rough.",
        f"Add labelled {units} like the target's, or use fewer columns of Z and V.",
        freedom=freedom,
    )


def sampling_checks(source: Data, target: Data | None) -> list[Check]:
    tables = {"source": source} | ({} if target is None else {"target": target})
    column = next(
        (rows.sampling.names["cluster"] for rows in tables.values() if clusters_of(rows)), ""
    )
    checks = []
    for population, rows in tables.items():
        weights, clusters = rows.sampling.row_weights, clusters_of(rows)
        if clusters is not None:
            checks.append(_count_check(population, clusters, weights))
        elif column:
            checks.append(_unclustered_check(population, column))
        if weights is not None and population == "target":  # The source's are in its own check.
            checks.append(_survey_check(effective_size(weights), len(rows)))
        checks += gap_checks(population, rows)
    return checks


def _count_check(population: str, clusters: Clusters, weights: np.ndarray | None) -> Check:
    even = clusters.effective_count(weights)
    problem = f"The {population} has only {clusters.present} clusters"
    if even < 0.8 * clusters.present:
        problem += f", so uneven that they count for {even:.0f}"
    return graded(
        CheckKind.CLUSTERS,
        below(even + 0.5, CLUSTERS),  # It is judged as it is shown, rounded.
        f"{population} clusters",
        f"{clusters.present}, like {even:.0f} of one size",
        f"≥ {CLUSTERS[0]}",
        f"{problem}.",
        "The p-value has a small-sample correction for this, but is still rough.",
        "Add clusters, not rows.",
        population=population,
        count=clusters.present,
        effective_count=even,
    )


def _unclustered_check(population: str, column: str) -> Check:
    return graded(
        CheckKind.CLUSTERS,
        "caution",
        f"{population} clusters",
        "not given",
        "given",
        f"The {population} has no column {column!r}, so its rows are taken as independent.",
        "If they are, give each a value of its own in that column; if not, give their clusters.",
        population=population,
        column=column,
    )


def _survey_check(ess: float, n_rows: int) -> Check:
    return graded(
        CheckKind.SURVEY_SIZE,
        below(ess, (min(ESS[0], n_rows / 2), min(ESS[1], n_rows / 4))),
        "target's effective size",
        f"{ess:.0f} of {n_rows}",
        f"≥ {ESS[0]}",
        f"With their survey weights the target's rows count for only {ess:.0f}.",
        "Check the largest weights, and trim them if the survey allows it.",
        ess=ess,
        n_rows=n_rows,
    )


def rarer_cluster_checks(source: Data, target: Data | None) -> list[Check]:
    """Many rows with a rarer X are no help if they are all in a few clusters."""
    tables = {"source": source} | ({"target": target} if target else {})
    pairs = [(name, part) for name, rows in tables.items() for part in by_x_column(rows)]
    return [check for pair in pairs for check in _rarity_checks(*pair)]


def _rarity_checks(population: str, rows: Data) -> list[Check]:
    clusters = clusters_of(rows)
    if clusters is None or len(values := np.unique(rows.x)) > 10:
        return []
    count = min(clusters[rows.x == value].present for value in values)
    if len(values) > 2 and not rows.schema.x.columns[0].nominal:
        count = min(clusters[rows.x != value].present for value in values)
    if count >= min(RARER_CLUSTERS[0], clusters.present):
        return []
    column = rows.schema.x.names[0]
    check = graded(
        CheckKind.RARE_CLUSTERS,
        below(count, RARER_CLUSTERS),
        f"rarer {column!r} in the {population}",
        f"{count} clusters",
        f"≥ {RARER_CLUSTERS[0]}",
        f"In the {population}, a value of {column!r} occurs in only {count} clusters, so its "
        "effect is hard to tell from theirs.",
        "Add such clusters.",
        population=population,
        column=column,
        count=count,
    )
    return [check]


def follow_up_checks(follow_up: FollowUp) -> list[Check]:
    events, reached, unseen = follow_up.events, follow_up.reached, follow_up.unseen
    n_rows, horizon = events + follow_up.censored + reached, follow_up.horizon
    least, earlier = max(REACHING, round(REACHING_SHARE * n_rows)), "Give an earlier `horizon`."
    return [
        graded(
            CheckKind.REACHED_HORIZON,
            level_of(reached < least, reached == 0 and unseen > 0.01),
            "rows that reach the horizon",
            f"{reached} of {n_rows}",
            f"≥ {least}",
            f"Only {reached} rows were followed to the horizon of {horizon:g}, so the data say "
            "little about survival that late.",
            earlier,
            count=reached,
            n_rows=n_rows,
        ),
        graded(
            CheckKind.BEYOND_FOLLOW_UP,
            above(unseen, UNFOLLOWED),
            "survivors beyond follow-up",
            f"{unseen:.0%}",
            f"≤ {UNFOLLOWED[0]:.0%}",
            f"Some kinds of row are nearly all censored before the horizon of {horizon:g}, so the "
            f"survival of {unseen:.0%} of the rows is extrapolated.",
            earlier,
            share=unseen,
        ),
        graded(
            CheckKind.EVENTS,
            below(events, RAREST),
            "events before the horizon",
            str(events),
            f"≥ {RAREST[0]}",
            f"Only {events} rows have an event (column {follow_up.column!r}) before the horizon, "
            "too few for the p-value's normal limit.",
            "Add rows, or give a later `horizon`.",
            column=follow_up.column,
            count=events,
        ),
    ]
