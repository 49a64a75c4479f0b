"""Does a fit to both populations tie X's effect on V in one to that in the other?

The effect is read off the model's densities, so it is found however the function spells it.
"""

import copy
from dataclasses import dataclass

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.fit import pit_bounds
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.population import Population
from cspcr_ppl.runtime.arrays import standardise
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.normal_scores import normal_scores

_POINTS = 4096
_STEP = 0.1  # in posterior sd, for a derivative


@dataclass(frozen=True)
class Pooling:
    """Of the effect of the column `x` on the column `v` in each population.

    `correlation` is that of the two in the posterior. `prior_share` is the share of the precision
    of their difference that the rows do not account for.
    """

    x: str
    v: str
    correlation: float
    prior_share: float


def measure_pooling(source: Population, target: Population, data: Data, seed: int) -> list[Pooling]:
    """For each pair of columns, at the Z of `data`. It is empty unless V's posterior is shared."""
    if not (source.together and target.together and "v" in source.factors):
        return []
    factors = source.factors["v"], target.factors["v"]
    posteriors = [factor.posterior for factor in factors if factor.uncertain and factor.posterior]
    if len(posteriors) < 2 or posteriors[0].identity != posteriors[1].identity:
        return []
    rng = stream(seed, Stream.POOLING_CHECK)
    z = data.z[rng.integers(len(data), size=_POINTS)]
    x, other = target.factors["x"].given(z).draw(rng, 2)
    # The difference of two draws has mean zero given Z, and is correlated with the first.
    trends = standardise(data.schema.x.design(x) - data.schema.x.design(other))[0]
    # Both sides share their noise, which then cancels from the difference of their effects.
    sides = [_Side(factor, z, x, trends, copy.deepcopy(rng)) for factor in factors]
    counts = _row_counts(source, target, posteriors[0].report.n_rows)

    found = []
    names = [(x, v) for x in data.schema.x.design_names for v in data.schema.v.names]
    for pair, first, second in zip(names, sides[0].effects, sides[1].effects, strict=True):
        sizes = np.linalg.norm(first) * np.linalg.norm(second)
        correlation, share = float(first @ second / sizes) if sizes else 0.0, 0.0
        if counts and (variance := np.sum((second - first) ** 2)) > 1e-6 * sizes:
            pulls = [np.mean(side.pulls(second - first)) for side in sides]
            share = max(1 - float(np.dot(counts, pulls) / variance), 0.0)
        found.append(Pooling(*pair, correlation, share))
    return found


def _row_counts(source: Population, target: Population, total: int | None) -> list[int]:
    """Those of the fit. A model keeps only some of many rows, so the smaller table tells."""
    if not (total and source.rows and target.rows):
        return []
    smaller = min(len(source.rows), len(target.rows))
    return [smaller, total - smaller][:: 1 if len(source.rows) <= len(target.rows) else -1]


class _Side:
    """Draws of V in one population. `effects` (pairs, R) say how the posterior moves each."""

    def __init__(
        self,
        factor: Factor,
        z: np.ndarray,
        x: np.ndarray,
        trends: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        law = factor.given(z, x)
        self.factor, self.z, self.x, self.values = factor, z, x, law.draw(rng, 1)[0]
        scores = normal_scores(*pit_bounds(law, self.values, rng))
        cotangent = (trends[:, :, None] * scores[:, None]).reshape(len(z), -1).T / len(z)
        self.effects = factor.effects(self.values, z, x, cotangent)

    def pulls(self, effect: np.ndarray) -> np.ndarray:
        """For each draw of V, the square of how far such a row would move an `effect` (R,)."""
        factor, posterior = self.factor, self.factor.posterior
        assert posterior is not None

        def density(params: dict[str, np.ndarray]) -> np.ndarray:
            return factor.at(params).given(self.z, self.x).log_prob(self.values)

        if posterior.gaussian is not None:
            step = _STEP / np.linalg.norm(effect)
            moves = np.outer([step, -step], posterior.gaussian.root @ effect)
            after, before = map(density, factor.constrain(posterior.gaussian.mean + moves))
            return np.asarray(((after - before) / (2 * step)) ** 2)
        # A row moves a posterior mean by its log density's covariance with it. The product of two
        # halves' estimates has no bias from their noise.
        table = np.array([density(params) for params in posterior.thinned()])
        products = (effect - effect.mean())[:, None] * (table - table.mean(axis=0))
        halves = [half.mean(axis=0) for half in np.array_split(products, 2)]
        return np.asarray(len(table) * halves[0] * halves[1])
