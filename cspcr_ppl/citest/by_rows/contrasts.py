"""The contrasts of X on both tables' rows: its trends, its curve and its interactions with Z."""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.citest.by_rows.pooled import Pooled
from cspcr_ppl.citest.naming import trend_names
from cspcr_ppl.learners.terms import evaluate
from cspcr_ppl.runtime.arrays import pick_rows, weighted_squares
from cspcr_ppl.stats.contrasts import Contrast, choose_modifiers, plan_contrasts, stack_contrasts
from cspcr_ppl.stats.effects import whitening
from cspcr_ppl.stats.nuisance import Centring
from cspcr_ppl.stats.projection import Projection, clipping_limit


@dataclass(frozen=True, eq=False)
class Contrasts:
    """`trends` are at all rows, and not yet centred.

    `curved` are places among the trends, and `modifiers` among the columns.
    """

    pooled: Pooled
    trends: np.ndarray
    curved: list[int]
    modifiers: np.ndarray

    @classmethod
    def of(cls, pooled: Pooled) -> "Contrasts":
        trends = pooled.trends
        if pooled.categories is None and pooled.data.schema.x.numeric:  # The line has X's fence.
            trends = pooled.dictionary.line_values(slice(None), pooled.x)
        curved = [
            k for k, own in enumerate(trends[pooled.target][:5000].T) if len(np.unique(own)) > 2
        ]
        z = pick_rows(pooled.dictionary.columns, pooled.source, pooled.z)
        return cls(pooled, trends, curved, pooled.z[choose_modifiers(z, pooled.y, trends.shape[1])])

    @property
    def n_trends(self) -> int:
        return int(self.trends.shape[1])

    def described(self) -> list[Contrast]:
        pooled = self.pooled
        modifiers = [pooled.names[k] for k in self.modifiers]
        names = trend_names(pooled.data, pooled.categories)
        return plan_contrasts(names, [names[k] for k in self.curved], modifiers)

    def centred(self, centring: Centring) -> np.ndarray:
        """All of them (all rows, K), each with mean zero given Z."""
        dictionary, target, mass = self.pooled.dictionary, self.pooled.target, centring.mass
        trend = centring(self.trends)
        if self.curved:  # Clipped, a few far values of X cannot carry the test.
            limits = np.full(self.n_trends, np.inf)
            limits[self.curved] = [clipping_limit(trend[target, k]) for k in self.curved]
            trend = centring(trend.clip(-limits, limits))
        curve = centring(trend[:, self.curved] ** 2)
        if len(self.pooled.data.schema.x) > 1:
            # Uncorrelated, they show a difference of two similar columns as well as their sum.
            trend = trend @ whitening(trend[target].T @ (mass[:, None] * trend[target]))

        # A trend that is the same for all must show in neither the interactions nor the curve.
        shares = mass * (trend[target] ** 2).sum(axis=1)
        spread = shares.sum() or 1
        modifiers = evaluate(
            [(dictionary.normal_score(k),) for k in self.modifiers], dictionary.columns
        )
        modifiers -= shares @ modifiers[target] / spread
        if self.curved:
            curve -= trend @ Projection(trend[target], mass).slopes(curve[target])

        contrasts = stack_contrasts(trend, curve, modifiers)
        contrasts = centring.in_place(contrasts)
        # A contrast that does not vary in the target would be nothing but rounding.
        sizes = weighted_squares(contrasts[target], mass)
        contrasts[:, sizes <= 1e-14 * sizes.max()] = 0
        return contrasts
