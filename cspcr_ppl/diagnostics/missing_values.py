"""Missing values that mislead: codes such as −999 read as numbers, and outcomes lost selectively.

A code is told by its look and by its distance from the other values. A pile of zeros is never
one, and neither is a pile at a top code, which the other values run up to.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from cspcr_ppl.data.data import Data
from cspcr_ppl.models.regression.families import Logistic
from cspcr_ppl.runtime.arrays import spread_rows, standardise
from cspcr_ppl.runtime.spelling import level_name
from cspcr_ppl.runtime.threads import one_thread
from cspcr_ppl.stats.regression import Problem

# These are 7 to 9, 96 to 99, 990 to 999, 99.9, 77, 888 and so on, and more that are negative.
_CODE = re.compile(r"-?([7-9]|9+[6-9]|99+\d|99+\.9+|77+|88+|6666+)|-([1-6]|111+|100+|9\.9+|9[0-5])")
_MOST_CODES = 6  # A column has few codes at one end, so only this many values are looked at.
_PILE = 5  # This many rows are a pile, wherever they lie.
_EDGE = 10  # The spacing at the edge of the other values is taken from this many of them.
_PROBED_ROWS = 10_000
_SELECTIVE_LEVEL = 0.01


@dataclass(frozen=True)
class Pile:
    """`remote` says that the distance is wider than the whole range of the other values."""

    codes: list[float]
    n_rows: int
    remote: bool


def code_piles(values: np.ndarray) -> list[Pile]:
    """The codes at either end of a column's finite values."""
    distinct, counts = np.unique(values, return_counts=True)
    # Each end is judged without the other end's codes, which would widen the range.
    low, high = (_count_large_codes(end) for end in (distinct, distinct[::-1]))
    top = len(distinct) - high
    ends = [(distinct[:top], counts[:top]), (distinct[low:][::-1], counts[low:][::-1])]
    return [pile for end in ends if (pile := _pile_at_start(*end))]


def may_have_codes(columns: np.ndarray) -> np.ndarray:
    """For each of (columns, n), whether a value near an end is repeated or could be a code.

    In most measurements none is. This shows it for many columns at once.
    """
    count = _MOST_CODES + 1
    if len(columns) == 1 and columns.size > _PROBED_ROWS:
        # The ends of a long column lie beyond those of its first rows, so only they need sorting.
        low, high = np.sort(columns[0, :_PROBED_ROWS])[[count, -1 - count]]
        columns = columns[~((columns > low) & (columns < high))][None]
    ordered = np.sort(columns, axis=1)
    ends = np.hstack([ordered[:, :count], ordered[:, -count:]])
    is_plain = (np.diff(ends) > 0).all(axis=1)  # A gap sorts last, and so fails this too.
    return np.asarray(~is_plain | _is_whole_or_nines(ends).any(axis=1))


def _is_whole_or_nines(values: Any) -> Any:
    """Whether each is whole, or is like 9.9 and 99.99, which are just below a multiple of ten."""
    sizes = np.abs(values)
    return (sizes % 1 == 0) | (sizes % 10 >= 9.89)


def spell_code(value: float) -> str:
    """In full, since the user will type it, but without the noise of single precision."""
    is_single = not value.is_integer() and abs(value) < 1e7 and float(np.float32(value)) == value
    return str(np.float32(value)) if is_single else level_name(value)


def _looks_like_code(value: float) -> bool:
    return bool(_is_whole_or_nines(value) and _CODE.fullmatch(spell_code(float(value))))


def _count_large_codes(values: np.ndarray) -> int:
    """How many of the first values look like codes, and dwarf the values that do not."""
    first = values[:_MOST_CODES]
    count = next((k for k, value in enumerate(first) if not _looks_like_code(value)), 0)
    return int((np.abs(first[:count]) > 2 * np.abs(values[count : count + 1]) + 5).sum())


def _pile_at_start(values: np.ndarray, counts: np.ndarray) -> Pile | None:
    """The longest run of codes at the start of distinct values, which are sorted either way."""
    for size in range(min(_MOST_CODES, len(values) - 2), 0, -1):
        outer, rest = values[:size], values[size:]
        distance, span = abs(rest[0] - outer[-1]), abs(rest[-1] - rest[0])
        is_code = np.array([_looks_like_code(value) for value in outer])
        # So far out, any repeated value but 0 is a code.
        if distance > 20 * span and len(rest) >= _EDGE:
            is_code |= (counts[:size] >= _PILE) & (outer != 0)
        n_rows = int(counts[:size][is_code].sum())
        # A few stray values may lie beyond a pile, unless it is of small numbers in a long tail.
        n_strays = counts[:size].sum() - n_rows
        if not is_code[-1] or n_strays > (n_rows / 10 if abs(outer[-1]) >= 7 else 0):
            continue
        codes = outer[is_code]
        if _stands_apart(codes[-1], counts[:size][is_code], rest, counts[size:]):
            return Pile(codes.tolist(), n_rows, bool(distance > span))
    return None


def _stands_apart(nearest: float, piled: np.ndarray, rest: np.ndarray, counts: np.ndarray) -> bool:
    """`piled` counts each code's rows. `rest` runs inwards from the `nearest` code."""
    n_rows = piled.sum()
    distance, span = abs(rest[0] - nearest), abs(rest[-1] - rest[0])
    if n_rows < _PILE:  # So few rows could be a tail's chance values, unless they are far out.
        return bool(abs(nearest) >= 90 and distance > span * (1 if n_rows > 1 else 3))
    if nearest < 0 <= rest[0] < rest[-1] and len(rest) >= _EDGE:
        # Among values that are never negative, the sign sets it apart. But −1 may end a tail.
        return bool(nearest <= -7 or rest[0] >= 3 or piled.max() >= counts[:2].sum() + _PILE)
    steps = np.abs(np.diff(rest[:_EDGE]))
    # A scale of 1 to 5 has codes from 8 on, but uneven steps, as in doses, allow a wider distance.
    least_steps = 3 if (steps == 1).all() else 4
    deviation = np.sqrt(np.cov(rest, fweights=counts))
    return bool(distance >= least_steps * steps.max() and distance > deviation / 4)


@one_thread
def outcomes_are_selective(data: Data, has_outcome: np.ndarray) -> bool:
    """A Wald test that having Y depends on X, V or their products, given Z."""
    if min(has_outcome.sum(), (~has_outcome).sum()) < 5:
        return False
    picked = spread_rows(len(data), 200_000)
    data, has_outcome = data[picked], has_outcome[picked]
    x, v = (standardise(data.schema[role].design(data.codes[role]))[0] for role in "xv")
    products = (x[:, :5, None] * v[:, None, :20]).reshape(len(x), -1)
    others = np.hstack([x, v, products])
    problem = Problem.build("outcome", Logistic.likelihood, 1 * has_outcome, 2, data.z, others)
    fit, tested = problem.laplace(), slice(-others.shape[1], None)
    slopes, root = problem.raw(fit.mean)[tested], problem.to_raw[tested] @ fit.root
    statistic = slopes @ np.linalg.pinv(root @ root.T) @ slopes
    return bool(special.chdtrc(len(slopes), statistic) < _SELECTIVE_LEVEL)
