"""The cross-fitted models of Y, and Y's mean and spread given Z alone under the working law."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cspcr_ppl.citest.by_models.balancing import Balancing
from cspcr_ppl.citest.nodes import draw_nodes, regressor_names, regressors
from cspcr_ppl.citest.scores import Feature
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data, cluster_numbers
from cspcr_ppl.learners.crossfit import CrossFit, Prediction, cross_fit
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.laws import Law


@dataclass(frozen=True)
class ClippedSize(Feature):
    """y − m(z), held within a `limit`. Both depend on Z alone, which keeps the null."""

    mean: np.ndarray
    limit: np.ndarray

    def observed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        size = np.clip(y - self.mean, -self.limit, self.limit)
        return np.broadcast_to(size, x.shape)[..., None]

    def predicted(self, x: np.ndarray, prediction: Prediction) -> np.ndarray:
        return self.observed(x, prediction.mean)


class Outcomes:
    """One fit for each repeat, made when it is first needed."""

    def __init__(self, setting: Setting, learner: Any, repeats: int, seed: int) -> None:
        self.setting, self.learner, self.repeats, self.seed = setting, learner, repeats, seed
        self.clusters = cluster_numbers(setting.data)
        self.clip = tuning.CLIP_SD if setting.may_clip else np.inf
        self.can_draw = "v" in setting.working.factors or not len(setting.data.schema.v)

    def _stream(self, repeat: int) -> np.random.Generator:
        """All fits of a repeat share it, so that they leave out the same folds."""
        return stream(self.seed, Stream.LEARNER, repeat)

    def _learn(self, others: np.ndarray, learner: Any) -> list[CrossFit]:
        data, names = self.setting.data, regressor_names(self.setting.data.schema)
        assert data.y is not None
        streams = map(self._stream, range(self.repeats))
        return [
            cross_fit(data.z, others, data.y, learner, rng, names, self.clusters) for rng in streams
        ]

    @property
    def _points(self) -> np.ndarray:
        data = self.setting.data
        return regressors(data.schema, data.codes["x"], data.codes["v"])

    @cached_property
    def fits(self) -> list[CrossFit]:
        return self._learn(self._points, self.learner)

    @cached_property
    def residuals(self) -> np.ndarray:
        """y − μ, out of fold."""
        data = self.setting.data
        assert data.y is not None
        return data.y - np.mean([fit.own_means(data.z, self._points) for fit in self.fits], axis=0)

    @cached_property
    def balancing(self) -> Balancing:
        return Balancing(self.fits, self.setting.data.z, self._points, self.residuals)

    @cached_property
    def _fits_on_z(self) -> list[CrossFit]:
        """By the default learner, since a user's always gets the columns of X and V too."""
        return self._learn(np.empty((len(self.setting.data), 0)), None)

    def clipped_size(
        self, data: Data, law: Law, repeat: int, rows: slice, seen: bool, rng: np.random.Generator
    ) -> ClippedSize:
        """At `data`, which is some `rows` of those that the fits have `seen`, or of others."""
        fit = (self.fits if self.can_draw else self._fits_on_z)[repeat]
        folds = fit.folds_at(rows, seen)
        if not self.can_draw:  # there is nothing to average over, so m(z) is learned directly
            mean = fit.predict(data.z, np.empty((1, len(data), 0)), folds).mean[0]
            return ClippedSize(mean, np.full(len(data), self.clip * fit.noise_sd))
        nodes = draw_nodes(law, self.setting.working.factors.get("v"), data.z, rng)
        means = fit.predict(data.z, regressors(data.schema, nodes.x, nodes.v), folds).mean
        mean = nodes.average(means)
        return ClippedSize(
            mean, self.clip * np.sqrt(nodes.average((means - mean) ** 2) + fit.noise_sd**2)
        )
