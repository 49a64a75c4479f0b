"""The contrasts of X under declared models, each centred exactly by X's own law."""

from itertools import combinations

import numpy as np

from cspcr_ppl.citest.naming import trend_names, trend_values
from cspcr_ppl.citest.scores import count_below
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.terms import evaluate
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.contrasts import choose_modifiers, plan_contrasts, stack_contrasts
from cspcr_ppl.stats.effects import whitening
from cspcr_ppl.stats.laws import Law, NormalLaw
from cspcr_ppl.stats.normal_scores import absolute_scores, normal_scores
from cspcr_ppl.stats.projection import Projection, clipping_limit

_COUNTERFEITS = 63
_MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard normal


def contrasts_for(setting: Setting, seed: int) -> "ExactContrasts | JointContrasts":
    if len(setting.data.schema.x) == 1:
        return ExactContrasts(setting)
    return JointContrasts(setting, stream(seed, Stream.JOINT_CONTRASTS))


class _Modifiers:
    """Normal scores of some of Z's columns, centred under the working law."""

    def __init__(self, setting: Setting, n_trends: int) -> None:
        some = spread_rows(len(setting.data), 20_000)
        data, weights = setting.data[some], setting.z_weights[some]
        assert data.y is not None
        self.picked = choose_modifiers(data.z, data.y, n_trends)
        self.names = [data.z_names[k] for k in self.picked]
        dictionary = Dictionary(data.z[:, self.picked])
        self.terms = [(dictionary.normal_score(k),) for k in range(len(self.picked))]
        values = evaluate(self.terms, dictionary.columns)
        self.centre = weights @ values / weights.sum()
        self._own_z, self._own_values = data.z, values - self.centre

    def at(self, z: np.ndarray) -> np.ndarray:
        if z is self._own_z:
            return self._own_values
        return evaluate(self.terms, z[:, self.picked]) - self.centre


class ExactContrasts:
    """For one column of X: the trends, the curve and the interactions that `plan` describes."""

    def __init__(self, setting: Setting) -> None:
        self.categories = setting.x_categories
        names = trend_names(setting.data, self.categories)
        self.curved = self.categories is None and len(np.unique(setting.data.x[:5000])) > 2
        self.modifiers = _Modifiers(setting, len(names))
        self.plan = plan_contrasts(names, names[: self.curved], self.modifiers.names)

    def at(self, law: Law, x: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Their values (D, n, K) at x (D, n, 1), where `law` is that of X given z."""
        if self.categories is not None:
            chances = np.exp(law.log_prob(self.categories[:, None, None])).T
            trend = (x == self.categories) - chances
            return stack_contrasts(trend, trend[..., :0], self.modifiers.at(z))
        trend, curve = (part[..., None] for part in _trend_and_curve(law, x[..., 0], rng))
        return stack_contrasts(trend, curve[..., : int(self.curved)], self.modifiers.at(z))


class JointContrasts:
    """For several columns: their trends, a curve in each, and the products of their trends.

    The trends are the uncorrelated ones that are nearest to the columns, so an effect of a
    difference between two similar columns is seen as well as one of their sum. Each contrast loses
    its mean over counterfeits, which centres it exactly under any joint law.
    """

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        data = setting.data[spread_rows(len(setting.data), 1024)]
        self.block, names = data.schema.x, trend_names(data)
        draws = self._drawn(setting.working.factors["x"].given(data.z), rng)
        rests = (draws - draws.mean(axis=0)).reshape(-1, len(names))
        continuous = np.array([len(np.unique(values)) > 2 for values in draws[:4].T])
        # A wild value would set the scale, and a rare category is no wild value.
        self.limit = np.where(continuous, [2 * clipping_limit(rest) for rest in rests.T], np.inf)
        clipped = rests.clip(-self.limit, self.limit)
        self.whitening = whitening(clipped.T @ clipped / len(clipped))

        self.curved = np.flatnonzero(continuous)
        sizes = [len(c.design_names) if c.nominal else 1 for c in self.block.columns]
        owner = np.repeat(np.arange(len(sizes)), sizes)
        pairs = [(i, j) for i, j in combinations(range(len(names)), 2) if owner[i] != owner[j]]
        self.pairs = pairs if len(pairs) <= tuning.MOST_INTERACTIONS else []
        curves = [names[k] for k in self.curved]
        curves += [f"{names[i]} with {names[j]}" for i, j in self.pairs]
        # A steady trend must show in no curve, as it would where a column is skewed.
        trend, curve = self._shapes(draws, draws.mean(axis=0))
        trend, curve = (part - part.mean(axis=0) for part in (trend, curve))
        flat = [part.reshape(len(rests), -1) for part in (trend, curve)]
        self.overlap = Projection(flat[0]).slopes(flat[1])
        self.modifiers = _Modifiers(setting, len(names))
        self.plan = plan_contrasts(names, curves, self.modifiers.names)

    def _drawn(self, law: Law, rng: np.random.Generator) -> np.ndarray:
        return trend_values(self.block, law.draw(rng, _COUNTERFEITS))

    def _shapes(self, values: np.ndarray, middle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Trends and curves. A size serves for a square, as it does for one column."""
        trends = (values - middle).clip(-self.limit, self.limit) @ self.whitening
        products = [trends[..., [i]] * trends[..., [j]] for i, j in self.pairs]
        roots = [np.sign(product) * np.sqrt(np.abs(product)) for product in products]
        return trends, np.concatenate([np.abs(trends[..., self.curved]), *roots], axis=-1)

    def at(self, law: Law, x: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Their values (D, n, K) at x (D, n, columns), where `law` is that of X given z."""
        # The middle has draws of its own, so that the counterfeits are exchangeable with x.
        middle = self._drawn(law, rng).mean(axis=0)
        own = self._shapes(trend_values(self.block, x), middle)
        usual = self._shapes(self._drawn(law, rng), middle)
        trend, curve = (part - other.mean(axis=0) for part, other in zip(own, usual, strict=True))
        return stack_contrasts(trend, curve - trend @ self.overlap, self.modifiers.at(z))


def _trend_and_curve(
    law: Law, x: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """X less its mean if it has few values, and otherwise the normal score of its rank.

    A score's square is so skewed that rare outcomes would make it reject, so its size serves.
    """
    if (table := law.finite()) is not None:
        mean = table.probs @ table.values
        centred = table.values - mean[:, None]
        variance, third = ((table.probs * centred**power).sum(axis=1) for power in (2, 3))
        trend = x - mean
        return trend, trend**2 - variance - trend * third.sum() / (variance.sum() or 1)
    if isinstance(law, NormalLaw):
        trend = ((x - law.loc) / law.scale).clip(-6, 6)
        return trend, np.abs(trend) - _MEAN_SIZE
    if (ends := law.cdf_bounds(x[..., None])) is not None:
        low, high = (end[..., 0] for end in ends)
    else:
        counterfeits = law.draw(rng, _COUNTERFEITS)[..., 0]
        below, tied = np.stack([count_below(counterfeits, row) for row in x], axis=1)
        low, high = below / (_COUNTERFEITS + 1), (below + tied + 1) / (_COUNTERFEITS + 1)
    return normal_scores(low, high), absolute_scores(low, high) - _MEAN_SIZE
