"""Steps 2 to 4 row by row: each row's labels s, control a, and working-law mean ā."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspcr_ppl.citest.nodes import Nodes, draw_nodes, regressors, x_nodes
from cspcr_ppl.citest.scores import CentredScore, CustomScore, Labeller, Score, control_rows
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.learners.crossfit import N_FOLDS, CrossFit, cross_fit
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.labels import Labelling
from cspcr_ppl.stats.laws import Law
from cspcr_ppl.stats.moments import parity_basis


@dataclass(frozen=True)
class Recipe:
    """The user's choices for steps 2 to 4."""

    labelling: Labelling
    score: Score | None
    learner: Any
    control: str | Callable[..., Any] | None
    repeats: int


@dataclass(frozen=True)
class Chunk:
    """Some rows' terms, at each row's own X and then, for a discrete X, at swapped values."""

    rows: slice
    law: Law
    x: np.ndarray
    labels: np.ndarray  # s, (swaps + 1, n, K)
    controls: np.ndarray  # a, likewise; its last axis is 1 for a scalar control
    swap_weights: np.ndarray  # (swaps, n)
    nodes: Nodes | None  # None without a control variate, or with a black-box ratio
    node_controls: np.ndarray  # a at the nodes, (D, n, K)


class Terms:
    """Learners are fitted once. Each pass over the chunks repeats the same draws."""

    def __init__(self, setting: Setting, recipe: Recipe, seed: int) -> None:
        self.setting, self.recipe, self.seed = setting, recipe, seed
        data, factors = setting.data, setting.working.factors
        self.categories = None
        if recipe.score is None and (data.schema.x.columns[0].nominal or factors["x"].nominal):
            table = factors["x"].given(data.z[:1]).finite()
            self.categories = np.unique(data.x) if table is None else table.values
        self.n_scores = 1 if self.categories is None else len(self.categories)
        self.width = self.n_scores * recipe.labelling.n_labels
        limits.check_limit(
            "Rows times labels times X's categories",
            len(data) * self.width,
            limits.MAX_CELLS // 10,
            "Use fewer labels or categories.",
        )
        # With the default score, the part of s that is even in the labels does not involve Y. Terms
        # are kept in a basis that sets it apart, so that its rounding cannot swamp the odd part.
        self.basis, self.tested = np.eye(self.width), np.ones(self.width, dtype=bool)
        if recipe.score is None:
            self.basis, self.tested = parity_basis(recipe.labelling.n_labels, self.n_scores)
        self.can_draw = "v" in factors or not len(data.schema.v)
        t = regressors(data.schema, data.x, data.codes["v"])
        needed = recipe.control == "learned" or (recipe.score is None and self.can_draw)
        self.outcomes = self._learn(t) if needed else []
        # Without a model of V there is nothing to average over, so m(z) is learned directly.
        self.centres = self._learn(t[:, :0]) if recipe.score is None and not self.can_draw else []

    def _learn(self, t: np.ndarray) -> list[CrossFit]:
        data = self.setting.data
        assert data.y is not None
        # Both kinds of learner must leave out the same folds, so they share a stream.
        streams = (
            stream(self.seed, Stream.LEARNER, repeat) for repeat in range(self.recipe.repeats)
        )
        return [cross_fit(data.z, t, data.y, self.recipe.learner, rng) for rng in streams]

    def chunks(self) -> Iterator[Chunk]:
        return self._chunks(self.setting.data, stream(self.seed, Stream.NODES), own=True)

    def controls_at(self, reference: Data) -> np.ndarray:
        """a at rows from the target, shared evenly among the folds."""
        chunks = self._chunks(reference, stream(self.seed, Stream.REFERENCE_NODES), own=False)
        return np.concatenate([chunk.controls[0] for chunk in chunks])

    def _chunks(self, data: Data, rng: np.random.Generator, own: bool) -> Iterator[Chunk]:
        labelling = self.recipe.labelling
        most = min(2048, 2**21 // max(labelling.n_counterfeits, 64 * self.width))
        blocks = -(-len(data) // max(most, 32))
        for rows in row_chunks(len(data), -(-len(data) // blocks)):
            yield self._chunk(data[rows], rows, rng, own)

    def _chunk(self, data: Data, rows: slice, rng: np.random.Generator, own: bool) -> Chunk:
        recipe, factors, n = self.recipe, self.setting.working.factors, len(data)
        law, v = factors["x"].given(data.z), factors.get("v")
        swaps = swap_weights = np.empty((0, n))
        if own and factors["x"].support.discrete[0]:
            swaps, swap_weights = (part.reshape(-1, n) for part in x_nodes(law, rng))
        nodes = None
        if recipe.control is not None and self.setting.kind != "custom":
            nodes = draw_nodes(law, v, data.z, rng)
        inner = nodes or Nodes(swaps[:0], np.empty((0, *data.codes["v"].shape)), swaps[:0])
        x = data.x
        if own and (dead := self.setting.log_weights[rows] == -np.inf).any():
            # A ruled-out X has no rank. Its row has no weight, so any allowed value will do.
            x = np.where(dead, law.draw(rng, 1)[0, :, 0], x)
        xs, first = np.vstack([x, swaps, inner.x]), 1 + len(swaps)
        vs = np.concatenate([np.tile(data.codes["v"], (first, 1, 1)), inner.v])
        labels, controls = np.zeros((first, n, self.width)), np.zeros((len(xs), n, self.width))
        for repeat in range(recipe.repeats):
            labeller = self._labeller(data, law, repeat, self._folds(repeat, rows, own), rng)
            if own and data.y is not None:
                labels += labeller.observed(xs[:first], data.y) / recipe.repeats
            if recipe.control == "learned":
                t = regressors(data.schema, xs[first - 1 :], vs[first - 1 :])
                t[0] = regressors(data.schema, x, vs[0])
                found = self.outcomes[repeat].predict(data.z, t, self._folds(repeat, rows, own))
                # Swapped values of X keep the row's own law of Y, as they would under the null.
                spread = np.maximum(np.arange(len(xs)) - len(swaps), 0)
                controls += labeller.predicted(xs, found[spread]) / recipe.repeats
        if callable(recipe.control):
            controls = control_rows(recipe.control, xs, data.z, vs, self.width)
            if controls.shape[-1] > 1:
                controls = controls - controls.mean(axis=-1, keepdims=True)
        labels, controls = (
            part @ self.basis if part.shape[-1] > 1 else part for part in (labels, controls)
        )
        return Chunk(rows, law, x, labels, controls[:first], swap_weights, nodes, controls[first:])

    def _folds(self, repeat: int, rows: slice, own: bool) -> np.ndarray:
        fits = self.outcomes or self.centres
        if own and fits:
            return fits[repeat].folds[rows]
        return np.arange(rows.start, rows.stop) % N_FOLDS

    def _labeller(
        self, data: Data, law: Law, repeat: int, folds: np.ndarray, rng: np.random.Generator
    ) -> Labeller:
        recipe = self.recipe
        if recipe.score is not None:
            return CustomScore(recipe.labelling, law, data.z, recipe.score, rng)
        if self.can_draw:
            nodes = draw_nodes(law, self.setting.working.factors.get("v"), data.z, rng)
            t = regressors(data.schema, nodes.x, nodes.v)
            centre = nodes.average(self.outcomes[repeat].predict(data.z, t, folds).mean)
        else:
            centre = (
                self.centres[repeat].predict(data.z, np.empty((1, len(data), 0)), folds).mean[0]
            )
        return CentredScore(recipe.labelling, law, centre, self.categories, rng)
