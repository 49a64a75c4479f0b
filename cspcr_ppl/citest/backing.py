"""Does a finding show without holding V fixed?

V comes after X. So if anything unrecorded moves both V and Y, holding V fixed ties X to Y in the
source, and the test carries that tie to the target. A real effect shows in at least one of two
places that hold nothing after X fixed: X's total effect in the source, or its effect on V in the
target.
"""

from collections.abc import Callable

import numpy as np

from cspcr_ppl.diagnostics.pathways import Backing
from cspcr_ppl.runtime.arrays import Matrix
from cspcr_ppl.stats.clusters import Sample
from cspcr_ppl.stats.contrasts import ContrastMoments
from cspcr_ppl.stats.engine import TargetRows, two_sums
from cspcr_ppl.stats.nuisance import Centring

Statistics = Callable[[], np.ndarray]  # a t statistic for each contrast


def backing_of(
    moments: ContrastMoments, alpha: float, in_source: Statistics, on_v: Statistics
) -> Backing | None:
    """That of the best backed among the significant contrasts, or None if there are none."""
    parts = moments.components()
    significant = [k for k, part in enumerate(parts) if part.pvalue < alpha]
    if not significant:
        return None
    signs = np.sign([part.statistic for part in parts])
    source, target = signs * in_source(), signs * on_v()
    best = max(significant, key=lambda k: max(source[k], target[k]))
    return Backing(parts[best].kind, parts[best].of, float(source[best]), float(target[best]))


def association(
    design: Matrix,
    mass: np.ndarray,
    sample: Sample,
    contrasts: np.ndarray,
    values: np.ndarray,
    n_trends: int,
) -> np.ndarray:
    """The t statistics of `values` against each contrast, in one table, given its `design` of Z."""
    centring = Centring(design, mass / mass.sum(), sample)
    influence = two_sums(TargetRows(centring, centring(contrasts), values, n_trends), None)
    return influence.total / influence.errors
