"""Is Y | X, Z, V the same in both populations? It can be asked where the target has outcomes.

If it is, Y and the population are independent given (X, Z, V), so their cross-fitted residuals
are uncorrelated. The bias is the product of the two learners' errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cspcr_ppl.data.data import Data, cluster_numbers
from cspcr_ppl.learners.crossfit import cross_fit
from cspcr_ppl.runtime.arrays import spread_rows, standardise
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.engine import Correction, two_sums
from cspcr_ppl.stats.surveys import normalised, unexplained_weights

MIN_OUTCOMES = 20
_MOST_ROWS = 25_000
_MOST_SLOPES = 6  # Each takes a share of the level, and the fitted mean stands for the rest.


@dataclass(frozen=True)
class Assumption:
    """`gap` is the target's mean Y minus the source's at equal (X, Z, V), in residual sd.

    `size` also covers differences in Y's spread, and in its slopes on X, V and the fitted mean.
    """

    n_target: int
    pvalue: float
    gap: float
    size: float


def check_assumption(
    source: Data, target: Data, rng: np.random.Generator, spreads: bool = True
) -> Assumption:
    """`spreads` is false where only Y's mean is comparable, as for censored times."""
    if (
        source.outcome is None
        or target.outcome is None
        or source.outcome.levels != target.outcome.levels
    ):
        raise InputError(
            "Y has other categories in the target than in the source. Give both one pandas "
            "CategoricalDtype."
        )
    parts, units = _equally_weighted(
        [data[spread_rows(len(data), _MOST_ROWS)] for data in (source, target)], rng
    )
    x, v, y = (np.vstack([part.codes[role] for part in parts]) for role in "xvy")
    z = np.vstack([part.z for part in parts])
    t = np.hstack([source.schema.x.design(x), source.schema.v.design(v)])

    def residual(values: np.ndarray, forced: np.ndarray) -> np.ndarray:
        fitted = cross_fit(z, forced, values, None, rng, clusters=units)
        return values - fitted.own_means(z, forced)

    level = residual(y[:, 0], t)
    # Both later learners see Y's fitted mean, so that what matters to Y is balanced.
    mean = y - level[:, None]
    group = residual(np.repeat([0.0, 1.0], [len(part) for part in parts]), np.hstack([t, mean]))
    slopes = standardise(np.hstack([t[:, :_MOST_SLOPES], mean]))[0]
    slopes = slopes.clip(-tuning.CLIP_SD, tuning.CLIP_SD)
    signals = [level, *(level * slopes.T)]
    if spreads and len(np.unique(y)) > 2:
        signals.append(residual(np.abs(level), t))
    features = np.array([signal / signal.std() for signal in signals if signal.std() > 0]).T
    if not features.size:
        return Assumption(len(target), 1.0, 0.0, 0.0)

    # The population plays X. Y's regression does not involve it, so the first sum is zero.
    rows = Correction(np.ones(len(group)), group[:, None], features, Clusters.numbered(units))
    influence = two_sums(None, rows, null=True)
    pvalues = 2 * special.stdtr(influence.freedom, -np.abs(influence.total / influence.errors))
    differences, strongest = influence.total / (group @ group), int(pvalues.argmin())
    pvalue, size = min(1.0, pvalues[strongest] * len(pvalues)), abs(differences[strongest])
    return Assumption(len(target), float(pvalue), float(differences[0]), float(size))


def _equally_weighted(
    tables: list[Data], rng: np.random.Generator
) -> tuple[list[Data], np.ndarray | None]:
    """Each row repeated by its survey weight, and the clusters, which hold a row's repeats too."""
    units = cluster_numbers(*tables)
    if all(rows.sampling.row_weights is None for rows in tables):
        return tables, units
    picks = []
    for rows in tables:
        columns = np.hstack([rows.schema[role].design(rows.codes[role]) for role in "zxv"])
        weights = unexplained_weights(normalised(rows.sampling.row_weights), columns)
        weights = np.ones(len(rows)) if weights is None else weights
        repeats = np.floor(weights + rng.random(len(rows))).astype(int)
        picks.append(np.repeat(np.arange(len(rows)), repeats))
    places = np.r_[picks[0], len(tables[0]) + picks[1]]
    repeated = [rows[pick] for rows, pick in zip(tables, picks, strict=True)]
    return repeated, places if units is None else units[places]
