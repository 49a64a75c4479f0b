"""The shapes of some columns that a deep search tries, and sums over the rows for all of them.

Shapes are one-sided and not centred, so that a rule such as "old and a smoker" is a single term.
"""

import numpy as np

from cspcr_ppl.learners.dictionary import Dictionary
from cspcr_ppl.learners.terms import Curve
from cspcr_ppl.runtime.arrays import pick_rows, row_chunks

_CUTS = np.array([3, 7, 10, 13, 15, 17, 20, 23, 27])  # among the dictionary's: about the deciles
_POWERS, _CACHED_CELLS = 3, 60_000
_UPPER = _POWERS + 2 * len(_CUTS)  # the shapes of a column whose values are stored
_ALL = _UPPER + 2 * len(_CUTS)


class Shapes:
    """A column's line and powers, and both sides of each of its steps and bends.

    A column of two values has only their indicators. Each lower side follows from its upper one,
    so only those are stored, and a `Curve` is made of a shape only once it is asked for.

    Attributes
    ----------
    usable : array of bool
        Tied values leave some cuts nothing to cut.
    is_rare : array of bool
        Whether a step or a bend is on the side of its cut that has fewer rows.
    """

    def __init__(self, dictionary: Dictionary, rows: np.ndarray, columns: np.ndarray) -> None:
        is_many = dictionary.many_valued[columns]
        self.dictionary, self.many, self.few = dictionary, columns[is_many], columns[~is_many]
        self.cuts = cuts = dictionary.cuts[self.many[:, None], _CUTS]
        ordered = [dictionary.ordered[k] for k in self.many]
        ranks = [own.searchsorted(cut, "right") for own, cut in zip(ordered, cuts, strict=True)]
        after = [own.take(rank, mode="clip") for own, rank in zip(ordered, ranks, strict=True)]
        self.after = np.reshape(after, cuts.shape)
        self.knots = dictionary.as_lines(cuts.T.copy(), self.many).T
        self._fill(rows)
        self._curves: dict[int, Curve] = {}

        cutting = cuts < self.after
        cutting[:, 1:] &= cuts[:, 1:] > cuts[:, :-1]
        bending = cutting & (cuts > dictionary.low[self.many, None])
        upper = 2 * np.reshape(ranks, cuts.shape) > dictionary.ordered.shape[1]
        powers, two = np.ones((len(cuts), _POWERS), bool), np.ones(2 * len(self.few), bool)
        self.usable = np.append(np.hstack([powers, cutting, cutting, cutting, bending]), two)
        self.is_rare = np.append(np.hstack([~powers, upper, upper, ~upper, ~upper]), ~two)

    def _fill(self, rows: np.ndarray) -> None:
        dictionary, count = self.dictionary, len(self.many) * _UPPER
        self.values = np.empty((count + len(self.few), len(rows)), dtype=np.float32)
        stored = self.values[:count].reshape(len(self.many), _UPPER, len(rows))
        steps, bends = stored[:, _POWERS : -len(_CUTS)], stored[:, -len(_CUTS) :]
        raw = pick_rows(dictionary.columns, rows, self.many)
        np.greater(raw.T[:, None], (self.cuts + self.after)[..., None] / 2, out=steps)
        stored[:, 0] = dictionary.as_lines(raw, self.many).T
        for k in range(1, _POWERS):
            np.multiply(stored[:, k - 1], stored[:, 0], out=stored[:, k])
        np.subtract(stored[:, :1], self.knots[..., None].astype(np.float32), out=bends)
        bends.clip(0, np.inf, out=bends)
        for k, space in zip(self.few, self.values[count:], strict=True):
            space[:] = dictionary.columns[rows, k] > dictionary.least[k]

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """For each row of the weights (k, rows), its sum with each shape (k, shapes)."""
        whole, many, few = self._split(weights, weights @ self.values.T)
        line = many[..., :1] - self.knots * whole
        return self._with_lower_sides(whole, many, few, line)

    def sums_and_squares(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, and with each shape's square."""
        step = 1 + _CACHED_CELLS // weights.shape[1]
        chunks = (self.values[some] for some in row_chunks(len(self.values), step))
        both = np.concatenate([(weights @ part.T, weights @ (part * part).T) for part in chunks], 2)
        (whole, first, few), (_, second, _) = (self._split(weights, sums) for sums in both)
        line = first[..., :1] - self.knots * whole
        square = second[..., :1] - self.knots * (first[..., :1] + line)
        return (
            self._with_lower_sides(whole, first, few, line),
            self._with_lower_sides(whole, second, few, square),
        )

    def _split(self, weights: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, ...]:
        count, sums = len(self.many) * _UPPER, sums.astype(float)
        many = sums[:, :count].reshape(len(sums), len(self.many), _UPPER)
        return weights.sum(axis=1, dtype=float)[:, None, None], many, sums[:, count:, None]

    def _with_lower_sides(
        self, whole: np.ndarray, many: np.ndarray, few: np.ndarray, both_bends: np.ndarray
    ) -> np.ndarray:
        steps, bends = many[..., _POWERS : -len(_CUTS)], many[..., -len(_CUTS) :]
        parts = [many, whole - steps, both_bends - bends], [few, whole - few]
        return np.hstack([np.concatenate(own, axis=2).reshape(len(many), -1) for own in parts])

    def curve(self, number: int) -> Curve:
        """The same object each time, since terms are compared by their curves' identity."""
        if number not in self._curves:
            self._curves[number] = self._new_curve(number)
        return self._curves[number]

    def _new_curve(self, number: int) -> Curve:
        if number >= len(self.many) * _ALL:
            place, is_lower = divmod(number - len(self.many) * _ALL, 2)
            line = self.dictionary.lines[self.few[place]]
            return Curve(line.column, line.knots, np.array([is_lower, 1.0 - is_lower]), line.shape)
        place, kind = divmod(number, _ALL)
        line = self.dictionary.lines[self.many[place]]
        low, high = line.knots
        if kind < _POWERS:
            grid = np.linspace(low, high, 33) if kind else line.knots
            return Curve(line.column, grid, line(grid) ** (kind + 1)) if kind else line
        side, k = divmod(kind - _POWERS, len(_CUTS))
        (is_lower, is_bend), cut = divmod(side, 2), self.cuts[place, k]
        if not is_bend:
            return Curve.step(line.column, cut, self.after[place, k], is_lower, 1.0 - is_lower)
        knots = [low, cut] if is_lower else [cut, high]
        values = [line.at(end) - line.at(cut) for end in knots]
        return Curve(line.column, np.array(knots), np.array(values))
