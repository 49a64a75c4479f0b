"""The contrasts of X under declared models, each centred exactly by X's own law."""

import numpy as np

from cspcr_ppl.citest.naming import trend_names
from cspcr_ppl.citest.scores import count_below
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.learners.terms import Dictionary, evaluate
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.stats.contrasts import choose_modifiers, plan_contrasts, stack_contrasts
from cspcr_ppl.stats.laws import Law, NormalLaw
from cspcr_ppl.stats.normal_scores import absolute_scores, normal_scores

_COUNTERFEITS = 63
_MEAN_SIZE = np.sqrt(2 / np.pi)  # of a standard normal


class ExactContrasts:
    """The trends, the curve and the interactions that `plan` describes."""

    def __init__(self, setting: Setting) -> None:
        self.categories = setting.x_categories
        names = trend_names(setting.data, self.categories)
        self.curved = self.categories is None and len(np.unique(setting.data.x[:5000])) > 2

        # The modifiers are normal scores of Z's columns, centred under the working law.
        some = spread_rows(len(setting.data), 20_000)
        data, weights = setting.data[some], setting.z_weights[some]
        assert data.y is not None
        self.picked = choose_modifiers(data.z, data.y, len(names))
        dictionary = Dictionary(data.z[:, self.picked])
        self.modifiers = [(dictionary.normal_score(k),) for k in range(len(self.picked))]
        self.centre = weights @ evaluate(self.modifiers, dictionary.columns) / weights.sum()
        self.plan = plan_contrasts(names, self.curved, [data.z_names[k] for k in self.picked])

    def at(self, law: Law, x: np.ndarray, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Their values (D, n, K) at x (D, n), where `law` is that of X given z."""
        modifiers = evaluate(self.modifiers, z[:, self.picked]) - self.centre
        if self.categories is not None:
            chances = np.exp(law.log_prob(self.categories[:, None, None])).T
            trend = (x[..., None] == self.categories) - chances
            return stack_contrasts(trend, trend[..., :0], modifiers)
        trend, curve = (part[..., None] for part in _trend_and_curve(law, x, rng))
        return stack_contrasts(trend, curve[..., : int(self.curved)], modifiers)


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
