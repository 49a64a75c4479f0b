"""Ranked scores, and the expected, centred labels that their ranks give."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cspcr_ppl.citest.callbacks import call_user
from cspcr_ppl.learners.crossfit import Prediction
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats.labels import Labelling, rank_bounds
from cspcr_ppl.stats.laws import Law

Score = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]

_TILE = 2**22  # numbers in the copy of z that a user's function receives
_REFERENCES = 12
ALL_TIED = (
    "Every row ties with all its counterfeits, so there is nothing to test. The score must "
    "depend on x, and X must vary given Z."
)


class Feature(ABC):
    """What a test sees of Y: labels (D, n, L) or a size (D, n, 1), at D values of X in n rows."""

    @abstractmethod
    def observed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """At the rows' own outcomes."""

    @abstractmethod
    def predicted(self, x: np.ndarray, prediction: Prediction) -> np.ndarray:
        """About its mean under the learner's law of Y."""


class SignScore(Feature):
    """(y − m(z)) · x, which ranks X upwards where y > m(z) and downwards where y < m(z).

    Unordered categories have no up or down, so each of `categories` is scored against the rest.
    """

    def __init__(
        self,
        labelling: Labelling,
        law: Law,
        centre: np.ndarray,
        categories: np.ndarray | None,
        rng: np.random.Generator,
    ) -> None:
        self.labelling, self.law, self.centre = labelling, law, centre
        self.categories, self.rng = categories, rng
        self.counterfeits: np.ndarray | None = None

    def upward(self, x: np.ndarray, labels: Callable[..., np.ndarray]) -> np.ndarray:
        """(D, n, scores, L)."""
        if self.categories is not None:
            rest = 1 - np.exp(self.law.log_prob(self.categories[:, None, None])).T
            own = x[..., None] == self.categories
            return labels(np.where(own, rest, 0), np.where(own, 1, rest))
        ends = self.law.cdf_bounds(x[..., None])
        if ends is not None:
            return labels(*ends)
        if self.counterfeits is None:
            self.counterfeits = self.law.draw(self.rng, self.labelling.n_counterfeits)[..., 0]
        counts = np.array([count_below(self.counterfeits, row) for row in x])
        return self.labelling.shared(counts[:, 0], counts[:, 1])[:, :, None]

    @staticmethod
    def _mixed(upward: np.ndarray, above: np.ndarray, below: np.ndarray) -> np.ndarray:
        mixed = above[..., None, None] * upward + below[..., None, None] * upward[..., ::-1]
        return mixed.reshape(*mixed.shape[:2], -1)

    def observed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._mixed(
            self.upward(x, self.labelling.expected), y > self.centre, y < self.centre
        )

    def predicted(self, x: np.ndarray, prediction: Prediction) -> np.ndarray:
        return self._mixed(self.upward(x, self.labelling.tabulated), *prediction.sides(self.centre))


def upward_labels(
    labelling: Labelling,
    law: Law,
    categories: np.ndarray | None,
    x: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The centred labels (n, scores, L) of rows whose Y is above its mean."""
    score = SignScore(labelling, law, np.zeros(len(x)), categories, rng)
    return score.upward(x[None], labelling.tabulated)[0]


class CustomScore(Feature):
    def __init__(
        self, labelling: Labelling, law: Law, z: np.ndarray, score: Score, rng: np.random.Generator
    ) -> None:
        self.labelling, self.law, self.z, self.score, self.rng = labelling, law, z, score, rng
        self.table = law.finite()

    def _rivals(self, count: int, balanced: bool) -> np.ndarray:
        if self.table is None:
            return self.law.draw(self.rng, count, balanced)[..., 0]
        return np.broadcast_to(self.table.values[:, None], self.table.probs.T.shape)

    def observed(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        rivals = self._rivals(self.labelling.n_counterfeits, balanced=False)
        scores = score_rows(self.score, np.concatenate([x, rivals]), y, self.z)
        own, others = scores[: len(x)], scores[len(x) :]
        if self.table is not None:
            ends = np.array([rank_bounds(row, others, self.table.probs.T) for row in own])
            return self.labelling.expected(ends[:, 0], ends[:, 1])
        counts = np.array([count_below(others, row) for row in own])
        return self.labelling.shared(counts[:, 0], counts[:, 1])

    def predicted(self, x: np.ndarray, prediction: Prediction) -> np.ndarray:
        rivals = self._rivals(_REFERENCES, balanced=True)
        chances = (
            np.full(rivals.shape, 1 / len(rivals)) if self.table is None else self.table.probs.T
        )
        total, atoms = np.zeros((*x.shape, self.labelling.n_labels)), list(prediction.atoms())
        for rows, z in tiles(self.z, len(x) * (1 + len(rivals))):
            xs = np.stack(np.broadcast_arrays(x[:, rows], *rivals[:, rows]))
            for y, chance in atoms:
                scores = _call(self.score, xs, y[:, rows], z)
                ends = rank_bounds(scores[0], scores[1:], chances[:, None, rows])
                total[:, rows] += chance[:, rows, None] * self.labelling.tabulated(*ends)
        return total


def count_below(others: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many along the first axis of `others` are below `own`, and how many tie with it."""
    below, tied = others < own, others == own
    ties = tied.sum(axis=0, dtype=np.int16) if tied.any() else np.zeros(own.shape, np.int16)
    return below.sum(axis=0, dtype=np.int16), ties


def tiles(z: np.ndarray, copies: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Even blocks of rows, each with its z stacked `copies` times.

    A row and all its rivals reach a user's function in one call. If it centres or scales by the
    arrays that it is given, it still treats them alike.
    """
    blocks = copies * len(z) * (z.shape[1] + 2) // _TILE + 1
    for rows in row_chunks(len(z), -(-len(z) // blocks)):
        yield rows, np.tile(z[rows], (copies, 1))


def score_rows(score: Score, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The user's score for x (D, n), y (n,) and z (n, p)."""
    return np.hstack([_call(score, x[:, rows], y[rows], tiled) for rows, tiled in tiles(z, len(x))])


def _call(score: Score, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    xs, ys = x.flatten(), np.broadcast_to(y, x.shape).flatten()
    values = call_user(score, "score", x=xs, y=ys, z=z)
    if values.shape not in ((x.size,), (x.size, 1)):
        raise InputError(
            f"score(x, y, z) must return one value a row: shape ({x.size},) for x and y of that "
            f"shape and z of shape {z.shape}, got {values.shape}."
        )
    if not np.isfinite(values).all():
        k = np.isfinite(values).argmin()
        raise InputError(
            f"The score returned {values.flat[k]} at x = {xs[k]:g}, y = {ys[k]:g}. It must not be "
            "NaN or infinite, at the data or at any counterfeit X."
        )
    return values.reshape(x.shape)


def control_rows(
    control: Callable[..., Any], x: np.ndarray, z: np.ndarray, v: np.ndarray, n_labels: int
) -> np.ndarray:
    """The user's `a(x, z, v)` for x (D, n) and v (D, n, columns): (D, n, 1) or (D, n, L)."""
    blocks = []
    for rows, tiled in tiles(z, len(x)):
        size, width = len(tiled), v.shape[-1]
        vs = v[:, rows].reshape(size, width)
        given = vs[:, 0] if width == 1 else vs if width else None
        values = call_user(control, "control_variate", x=x[:, rows].flatten(), z=tiled, v=given)
        if values.shape not in ((size,), (size, 1), (size, n_labels)):
            raise InputError(
                f"control_variate(x, z, v) must return shape ({size},) or ({size}, {n_labels}) for "
                f"{size} rows, got {values.shape}."
            )
        if not np.isfinite(values).all():
            raise InputError("The control variate returned a NaN or infinite value.")
        blocks.append(values.reshape(len(x), size // len(x), -1))
    return np.concatenate(blocks, axis=1)
