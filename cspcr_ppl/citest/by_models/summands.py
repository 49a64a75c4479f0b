"""The engine's arrays under declared models, a chunk of rows at a time.

A row's score s is its contrasts of X times its feature of Y, and its control a is the same with the
learner's prediction of that feature. A ranked score has X inside its feature, and a contrast of 1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspcr_ppl.citest.by_models.contrasts import contrasts_for
from cspcr_ppl.citest.by_models.outcomes import Outcomes
from cspcr_ppl.citest.naming import trend_names
from cspcr_ppl.citest.nodes import Nodes, draw_nodes, regressors, x_nodes
from cspcr_ppl.citest.options import Options
from cspcr_ppl.citest.scores import CustomScore, Feature, SignScore, control_rows
from cspcr_ppl.citest.setting import Setting
from cspcr_ppl.data.data import Data
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.seeds import Stream, stream
from cspcr_ppl.stats.contrasts import Contrast
from cspcr_ppl.stats.laws import Law
from cspcr_ppl.stats.moments import parity_basis


@dataclass(frozen=True)
class Chunk:
    """Some rows' values, at each row's own X and then, for a discrete X, at swapped values."""

    rows: slice
    x: np.ndarray
    contrasts: np.ndarray  # (1 + swaps, n, 1 or K)
    features: np.ndarray  # likewise
    predictions: np.ndarray  # likewise
    swap_weights: np.ndarray  # (swaps, n)
    nodes: Nodes | None  # None without a control variate, or with a black-box ratio
    node_controls: np.ndarray  # a at the nodes, (D, n, 1 or K)
    terms: np.ndarray  # Σ u φξ for the learner's terms φ, at the nodes or the rows, (terms, K)

    @property
    def scores(self) -> np.ndarray:
        return self.contrasts * self.features

    @property
    def controls(self) -> np.ndarray:
        return self.contrasts * self.predictions


class Summands:
    """Each pass over the chunks repeats the same draws.

    Attributes
    ----------
    width : int
        K, the number of contrasts, or of labels over all scores.
    plan : list of Contrast, or None
        None where the score gives labels.
    basis, tested : (K, K) and (K,) arrays
        The basis that s is kept in, and which of its directions are tested.
    """

    def __init__(self, setting: Setting, options: Options, outcomes: Outcomes, seed: int) -> None:
        self.setting, self.options, self.outcomes, self.seed = setting, options, outcomes, seed
        self.categories = None if callable(options.score) else setting.x_categories
        names = trend_names(setting.data, self.categories)
        self.plan: list[Contrast] | None = None
        self.width = len(names) * options.labelling.n_labels
        self.contrasts = contrasts_for(setting, seed) if options.score is None else None
        if self.contrasts is not None:
            self.plan, self.width = self.contrasts.plan, len(self.contrasts.plan)
        limits.check_limit(
            "Rows times labels times X's categories",
            len(setting.data) * self.width,
            limits.MAX_CELLS // 10,
            "Use fewer labels or categories.",
        )
        # With the sign score, the part of s that is even in the labels does not involve Y. It is
        # kept apart, so that its rounding cannot swamp the odd part.
        self.basis, self.tested = np.eye(self.width), np.ones(self.width, dtype=bool)
        if options.score == "sign":
            self.basis, self.tested = parity_basis(options.labelling.n_labels, len(names))

    def chunks(self) -> Iterator[Chunk]:
        return self._chunks(self.setting.data, stream(self.seed, Stream.NODES), is_source=True)

    @property
    def extrapolates(self) -> bool:
        """Whether the learner stands in for the part of the target that the weights miss."""
        return self.plan is not None and self.options.control_variate == "learned"

    def chunks_of(self, reference: Data) -> Iterator[Chunk]:
        """Of rows from the target, which are shared evenly among the folds."""
        return self._chunks(reference, stream(self.seed, Stream.REFERENCE_NODES), is_source=False)

    def _chunks(self, data: Data, rng: np.random.Generator, is_source: bool) -> Iterator[Chunk]:
        most = min(2048, 2**21 // max(self.options.labelling.n_counterfeits, 64 * self.width))
        blocks = -(-len(data) // max(most, 32))
        for rows in row_chunks(len(data), -(-len(data) // blocks)):
            yield self._chunk(data[rows], rows, rng, is_source)

    def _chunk(self, data: Data, rows: slice, rng: np.random.Generator, is_source: bool) -> Chunk:
        law = self.setting.working.factors["x"].given(data.z)
        swaps, swap_weights = self._swaps(law, len(data), rng, is_source)
        nodes = self._nodes(law, data.z, rng)
        x = self._allowed_x(data.codes["x"], law, rows, rng) if is_source else data.codes["x"]

        # The points of each row are its own X and each swap, at its own V, and then the nodes.
        n_own = 1 + len(swaps)
        xs, vs = np.vstack([x[None], swaps]), np.tile(data.codes["v"], (n_own, 1, 1))
        if nodes is not None:
            xs, vs = np.vstack([xs, nodes.x]), np.concatenate([vs, nodes.v])

        repeats, control = self.options.repeats, self.options.control_variate
        width = self.width if self.contrasts is None else 1
        features, predictions = (np.zeros((count, len(data), width)) for count in (n_own, len(xs)))
        for repeat in range(repeats):
            feature = self._feature(data, law, repeat, rows, is_source, rng)
            if is_source and data.y is not None:
                features += feature.observed(xs[:n_own, :, 0], data.y) / repeats
            if control == "learned":
                # A swap keeps the row's own law of Y, as it would under the null.
                distinct = [0, *range(n_own, len(xs))]
                points = regressors(data.schema, xs[distinct], vs[distinct])
                fit = self.outcomes.fits[repeat]
                learned = fit.predict(data.z, points, fit.folds_at(rows, is_source))
                learned = learned[np.maximum(np.arange(len(xs)) - len(swaps), 0)]
                predictions += feature.predicted(xs[..., 0], learned) / repeats
        if callable(control):
            predictions = self._own_controls(control, xs[..., 0], data.z, vs)
        features, predictions = self._in_basis(features), self._in_basis(predictions)

        contrasts = np.ones((*xs.shape[:2], 1))
        if self.contrasts is not None:
            contrasts = self.contrasts.at(law, xs, data.z, rng)
        own, at_nodes = slice(n_own), contrasts[n_own:] * predictions[n_own:]
        terms = np.empty((0, self.width))
        if self.extrapolates:
            used, chances = (slice(n_own, None), nodes.weight) if nodes else (slice(1), 1.0)
            mass = chances * (self.setting.z_weights[rows] if is_source else np.ones(len(data)))
            points = regressors(data.schema, xs[used], vs[used])
            values = self.outcomes.balancing.terms(data.z, points) * mass[..., None]
            terms = values.reshape(mass.size, -1).T @ contrasts[used].reshape(mass.size, -1)
        own_values = contrasts[own], features, predictions[own]
        return Chunk(rows, x, *own_values, swap_weights, nodes, at_nodes, terms)

    def _swaps(
        self, law: Law, n: int, rng: np.random.Generator, is_source: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Other values of a discrete X, and their chances. They set a floor on the variance."""
        discrete = self.setting.working.factors["x"].support.discrete
        if not (is_source and discrete.any()):
            return np.empty((0, n, len(discrete))), np.empty((0, n))
        values, chances = x_nodes(law, rng)
        return values.reshape(-1, n, len(discrete)), chances.reshape(-1, n)

    def _nodes(self, law: Law, z: np.ndarray, rng: np.random.Generator) -> Nodes | None:
        if self.options.control_variate is None or self.setting.kind == "custom":
            return None
        return draw_nodes(law, self.setting.working.factors.get("v"), z, rng)

    def _allowed_x(
        self, x: np.ndarray, law: Law, rows: slice, rng: np.random.Generator
    ) -> np.ndarray:
        """A ruled-out X has no rank. Its row has no weight, so any allowed value will do."""
        ruled_out = self.setting.log_weights[rows] == -np.inf
        return np.where(ruled_out[:, None], law.draw(rng, 1)[0], x) if ruled_out.any() else x

    def _own_controls(
        self, control: Callable[..., Any], x: np.ndarray, z: np.ndarray, v: np.ndarray
    ) -> np.ndarray:
        values = control_rows(control, x, z, v, self.width)
        return values - values.mean(axis=-1, keepdims=True) if values.shape[-1] > 1 else values

    def _in_basis(self, values: np.ndarray) -> np.ndarray:
        return values @ self.basis if values.shape[-1] > 1 else values

    def _feature(
        self, data: Data, law: Law, repeat: int, rows: slice, seen: bool, rng: np.random.Generator
    ) -> Feature:
        labelling, score = self.options.labelling, self.options.score
        if callable(score):
            return CustomScore(labelling, law, data.z, score, rng)
        size = self.outcomes.clipped_size(data, law, repeat, rows, seen, rng)
        if score == "sign":
            return SignScore(labelling, law, size.mean, self.categories, rng)
        return size
