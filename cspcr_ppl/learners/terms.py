"""Terms of a regression: piecewise-linear curves of single columns, and their products."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from cspcr_ppl.runtime.arrays import (
    Matrix,
)

_SCORE_KNOTS = special.ndtr(np.linspace(-4, 4, 25))  # as quantiles


@dataclass(frozen=True, eq=False)
class Curve:
    """A function of one column that is linear between its knots and flat beyond them."""

    column: int
    knots: np.ndarray
    values: np.ndarray
    shape: str = "curve"  # or "line" or "step", for messages

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if len(self.knots) != 2 or self.knots[0] == self.knots[1]:
            return np.interp(values, self.knots, self.values)
        (low, high), (first, last) = self.knots.tolist(), self.values.tolist()
        inside = values.clip(low, high)  # much faster than np.interp
        inside -= low
        inside *= (last - first) / (high - low)
        if first:
            inside += first
        return inside

    @classmethod
    def step(cls, column: int, below: float, above: float, first: float, last: float) -> "Curve":
        """A jump from `first` to `last` between two neighbouring values."""
        # The ramp is short, so that rows that the search never saw fall on one side of it.
        gap = above - below
        knots = np.array([below + gap * 0.49, below + gap * 0.51])
        return cls(column, knots, np.array([first, last]), "step")

    def at(self, value: float) -> float:
        """A curve of two knots, at a value between them."""
        (low, high), (first, last) = self.knots.tolist(), self.values.tolist()
        return float((min(max(value, low), high) - low) * ((last - first) / (high - low)) + first)


Term = tuple[Curve, ...]


def evaluate(terms: Sequence[Term], *blocks: Matrix) -> np.ndarray:
    """Each term's values (..., terms). The columns are those of `blocks`, side by side.

    The blocks need only broadcast, so one z can serve many draws of x.
    """
    shapes = [block.shape[:-1] for block in blocks]
    shape = np.broadcast_shapes(*shapes) if shapes[1:] else shapes[0]
    out = np.empty((len(terms), *shape)).transpose(*range(1, len(shape) + 1), 0)
    # Only curves that serve twice are kept, as each may be millions of values.
    uses = Counter(itertools.chain(*terms))
    shared = {curve: _apply(curve, blocks) for curve, count in uses.items() if count > 1}
    for k, term in enumerate(terms):
        first, *others = (shared[c] if c in shared else _apply(c, blocks) for c in term)
        out[..., k] = first
        for values in others:
            out[..., k] *= values
    return out


def _apply(curve: Curve, blocks: Sequence[Matrix]) -> np.ndarray:
    column, (block, *later) = curve.column, blocks
    while column >= block.shape[-1]:
        column, (block, *later) = column - block.shape[-1], later
    return curve(block[..., column])


def describe(term: Term, names: Sequence[str]) -> str:
    """The term in words, such as "a step in age" or "age × dose"."""
    columns = list(dict.fromkeys(names[curve.column] for curve in term))
    if len(columns) > 1:
        return " × ".join(columns)
    shape = term[0].shape if len(term) == 1 else "curve"
    return columns[0] if shape == "line" else f"a {shape} in {columns[0]}"


def to_table(terms: Sequence[Term]) -> np.ndarray:
    """The terms as numbers, a row for each knot: term, curve in the term, column, knot, value."""
    rows = [
        (number, place, curve.column, knot, value)
        for number, term in enumerate(terms)
        for place, curve in enumerate(term)
        for knot, value in zip(curve.knots, curve.values, strict=True)
    ]
    return np.array(rows, dtype=float).reshape(-1, 5)


def from_table(table: np.ndarray) -> tuple[Term, ...]:
    """The inverse of `to_table`."""
    terms = []
    for number in np.unique(table[:, 0]):
        own = table[table[:, 0] == number]
        curves = (own[own[:, 1] == place] for place in np.unique(own[:, 1]))
        terms.append(tuple(Curve(int(rows[0, 2]), rows[:, 3], rows[:, 4]) for rows in curves))
    return tuple(terms)


def normal_score_curve(column: int, ordered: np.ndarray) -> Curve:
    """The monotone map that makes sorted values about normal. Ties get their middle rank."""
    n = len(ordered)
    knots = np.array(sorted(set(ordered[(_SCORE_KNOTS * n).astype(int)].tolist())))
    ranks = ordered.searchsorted(knots) + ordered.searchsorted(knots, "right")
    return Curve(column, knots, special.ndtri(ranks / (2 * n)))
