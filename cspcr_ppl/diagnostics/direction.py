"""Which way X and Y go together: the labels' shares, and a signed effect."""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.stats.moments import Moments

_Z95 = 1.959964


@dataclass(frozen=True)
class Direction:
    """Each label's share of the working law, 1 / L under the null, with 95% intervals.

    `effect` is the top label's share minus the bottom one's. With a score that grows with x · y,
    it is positive where larger X goes with larger Y. It describes ranks and is not in Y's units.
    """

    contrast: str
    shares: list[float]
    low: list[float]
    high: list[float]
    effect: float
    effect_low: float
    effect_high: float


def describe_direction(moments: Moments, contrasts: list[str], unit: float) -> list[Direction]:
    """`moments` has the labels of each contrast in turn. Over `unit`, they are shares."""
    n_labels = len(moments.deviation) // len(contrasts)
    centring = np.eye(n_labels) - 1 / n_labels
    readings = np.vstack([centring, centring[-1] - centring[0]]) / unit
    directions = []
    for k, contrast in enumerate(contrasts):
        own = slice(k * n_labels, (k + 1) * n_labels)
        part = Moments(moments.deviation[own], moments.covariance[own, own]).projected(readings)
        margin = _Z95 * np.sqrt(np.maximum(np.diag(part.covariance), 0))
        ends = part.deviation + np.outer([0, -1, 1], margin)
        shares = np.clip(ends[:, :-1] + 1 / n_labels, 0, 1).tolist()
        effects = np.clip(ends[:, -1], -1, 1).tolist()
        directions.append(Direction(contrast, *shares, *effects))
    return directions
