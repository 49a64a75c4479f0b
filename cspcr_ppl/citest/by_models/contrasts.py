"""The default score: contrasts in X, exactly centred by its declared law, times the size of Y."""

import numpy as np

from cspcr_ppl.citest.by_models.outcomes import GivenZ
from cspcr_ppl.citest.scores import Labeller, count_below
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.learners.crossfit import Prediction
from cspcr_ppl.learners.terms import Dictionary, evaluate
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.stats.contrasts import choose_modifiers, stack_contrasts
from cspcr_ppl.stats.laws import Law, NormalLaw
from cspcr_ppl.stats.normal_scores import absolute_scores, normal_scores

_COUNTERFEITS = 63
_MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard normal


class Modifiers:
    """The normal scores of the columns of Z that may modify the effect, centred in Q."""

    def __init__(self, setting: Setting, n_trends: int) -> None:
        some = spread_rows(len(setting.data), 20_000)
        data, weights = setting.data[some], setting.z_weights[some]
        assert data.y is not None
        self.picked = choose_modifiers(data.z, data.y, n_trends)
        self.names = [data.z_names[k] for k in self.picked]
        dictionary = Dictionary(data.z[:, self.picked])
        self.scores = [(dictionary.score(k),) for k in range(len(self.picked))]
        self.centre = weights @ evaluate(self.scores, dictionary.columns) / weights.sum()

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return evaluate(self.scores, z[:, self.picked]) - self.centre


class ContrastScore(Labeller):
    def __init__(
        self,
        law: Law,
        given_z: GivenZ,
        categories: np.ndarray | None,
        curved: bool,
        modifiers: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.law, self.given_z, self.categories = law, given_z, categories
        self.curved, self.modifiers, self.rng = curved, modifiers, rng
        self.counterfeits: np.ndarray | None = None

    def observed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._contrasts(x) * self.given_z.size(y)[:, None]

    def predicted(self, x: np.ndarray, prediction: Prediction) -> np.ndarray:
        return self._contrasts(x) * self.given_z.size(prediction.mean)[..., None]

    def _contrasts(self, x: np.ndarray) -> np.ndarray:
        if self.categories is not None:
            chances = np.exp(self.law.log_prob(self.categories[:, None, None])).T
            trend = (x[..., None] == self.categories) - chances
            return stack_contrasts(trend, trend[..., :0], self.modifiers)
        trend, curve = (part[..., None] for part in self._trend_and_curve(x))
        return stack_contrasts(trend, curve[..., : int(self.curved)], self.modifiers)

    def _trend_and_curve(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X less its mean if it has few values, and otherwise the normal score of its rank.

        A score's square is so skewed that rare outcomes would make it reject, so its size serves.
        """
        law, table = self.law, self.law.finite()
        if table is not None:
            mean = table.probs @ table.values
            gaps = table.values - mean[:, None]
            variance, third = ((table.probs * gaps**power).sum(axis=1) for power in (2, 3))
            trend = x - mean
            return trend, trend**2 - variance - trend * third.sum() / (variance.sum() or 1)
        if isinstance(law, NormalLaw):
            trend = ((x - law.loc) / law.scale).clip(-6, 6)
            return trend, np.abs(trend) - _MEAN_SIZE
        ends = law.cdf_bounds(x[..., None])
        low, high = self._rank_bounds(x) if ends is None else (end[..., 0] for end in ends)
        return normal_scores(low, high), absolute_scores(low, high) - _MEAN_SIZE

    def _rank_bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.counterfeits is None:
            self.counterfeits = self.law.draw(self.rng, _COUNTERFEITS)[..., 0]
        below, tied = np.stack([count_below(self.counterfeits, row) for row in x], axis=1)
        return below / (_COUNTERFEITS + 1), (below + tied + 1) / (_COUNTERFEITS + 1)
