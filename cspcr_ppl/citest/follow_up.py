"""Censored times become outcomes whose mean is the restricted mean survival time."""

import numpy as np

from cspcr_ppl.data.data import Data, cluster_numbers, from_codes
from cspcr_ppl.diagnostics.sampling import FollowUp
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.hazards import fit_hazards
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.surveys import normalised, unexplained_weights
from cspcr_ppl.stats.survival import Exits, stand_in_times


def restricted(data: Data) -> tuple[Data, FollowUp | None]:
    """The source's rows with stand-ins for their times, if those are censored."""
    if data.sampling.event is None:
        return data, None
    assert data.y is not None
    name, horizon = data.sampling.names["event"], data.sampling.horizon
    if horizon is None:
        horizon = float(np.quantile(data.y, 1 - tuning.REACHING_HORIZON, method="lower"))
    exits = Exits.before(horizon, data.y, data.sampling.event)
    if not exits.event.any():
        raise InputError(
            f"No source row has an event (column {name!r}) before the horizon of {horizon:g}, so "
            "there is nothing to test. Give a later `horizon`, and check that 1 marks an event."
        )
    rows, unseen = _with_stand_ins(data, exits)
    events, censored, reached = (
        int(part.sum()) for part in (exits.event, exits.censored, data.y >= horizon)
    )
    return rows, FollowUp(
        name, horizon, data.sampling.horizon is None, events, censored, reached, unseen
    )


def restricted_like(outcomes: Data, follow_up: FollowUp) -> Data | None:
    """The target's own times at the source's horizon, or None if they cannot speak for it."""
    assert outcomes.y is not None
    if outcomes.sampling.event is None:
        return None
    exits = Exits.before(follow_up.horizon, outcomes.y, outcomes.sampling.event)
    if not exits.event.any() or outcomes.y.max() < follow_up.horizon:
        return None
    return _with_stand_ins(outcomes, exits)[0]


def _with_stand_ins(data: Data, exits: Exits) -> tuple[Data, float]:
    times, unseen = exits.time, 0.0
    if exits.censored.any():
        blocks = [data.schema[role].design(data.codes[role]) for role in "xvz"]
        clusters = Clusters.numbered(cluster_numbers(data))
        dictionary = Dictionary(np.hstack(blocks), clusters)
        lines = dictionary.line_values(slice(None), np.arange(dictionary.columns.shape[1]))
        weights = unexplained_weights(normalised(data.sampling.row_weights), lines)
        leading = np.arange(blocks[0].shape[1] + blocks[1].shape[1])
        weights = np.ones(len(data)) if weights is None else weights
        times, unseen = stand_in_times(exits, *fit_hazards(exits, dictionary, leading, weights))
    codes = data.codes | {"y": times[:, None]}
    return from_codes(data.schema, codes, data.outcome, data.sampling.without("event")), unseen
