"""Rows that are copies, as opposed to rows that are equal by chance.

Among a few discrete columns, equal rows are natural. But then rows that agree on all the other
columns often differ in X, V or Y. Copies never do.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from cspcr_ppl.data.data import Data

_LEAST_COPIES = 5
# Rows are copies if under this share of the sets differ, of the number expected by chance.
_DIFFERING, _LEAST_EXPECTED = 0.15, 4
# The other columns predict each one, so by chance as few as this share of those may differ.
_PREDICTED, _LEVEL = 0.3, 1e-3
_MOST_COARSE, _RARE_VALUE = 10, 0.02
_LEAST_MULTIPLES = 20  # distinct rows, all of whose counts share a factor only if they were copied
_CELLS = 100_000  # that are hashed at once
_ODD = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Repeats:
    """`count` rows are copies of others, such as the row whose values are in `example`.

    `inflation` is the factor by which they make a variance too small.
    """

    count: int
    n_rows: int
    inflation: float
    example: str


class _Keys:
    """A number for each row that only equal rows share: the sum of one for each of its values."""

    def __init__(self, tables: list[Data], roles: str) -> None:
        self.total = np.zeros(sum(map(len, tables)), np.uint64)
        self.noisy: list[np.ndarray] = []  # the parts of X, V and Y
        step, number = max(1, _CELLS // len(self.total)), 0
        for role in roles:
            for start in range(0, tables[0].codes[role].shape[1], step):
                parts = [rows.codes[role][:, start : start + step].T + 0.0 for rows in tables]
                bits = np.concatenate(parts, axis=1).view(np.uint64)
                bits += number + np.arange(len(bits), dtype=np.uint64)[:, None]
                number += len(bits)
                for _ in range(2):
                    bits ^= bits >> np.uint64(31)
                    bits *= _ODD
                self.total += bits.sum(axis=0)
                if role != "z":
                    self.noisy += [own for own in bits if own.min() < own.max()]

    def are_copies(self, rows: np.ndarray | slice) -> bool:
        """Whether the equal ones among these rows are more alike than chance would make them."""
        total = self.total[rows]
        repeated = pd.Index(total).duplicated()
        agreeing, excused = np.zeros(2), 0
        for part in (own[rows] for own in self.noisy):
            values, sets = pd.factorize(part)[0], pd.factorize(total - part)[0]
            shares, sizes = np.bincount(values) / len(values), np.bincount(sets)
            commonest = np.sort(shares)[-1000:]
            sets_of_size = np.bincount(sizes.clip(max=30))
            expected = sum(
                n * (1 - np.sum(commonest**m)) for m, n in enumerate(sets_of_size) if m > 1
            )
            differing = np.sum(np.bincount(sets[~repeated]) > 1)
            if expected >= _LEAST_EXPECTED and differing <= _DIFFERING * expected:
                agreeing += np.array([differing, _PREDICTED * expected])
            elif len(shares) > _MOST_COARSE and np.median(shares[values[repeated]]) < _RARE_VALUE:
                excused += 1  # This column may be the only one that tells the rows apart.
            elif expected >= _LEAST_EXPECTED:
                return False
        return bool(special.pdtr(*agreeing) < _LEVEL) and excused <= 1


def _example(rows: Data, row: int) -> str:
    """Its values in the two columns that have the most."""
    columns = [
        (column, codes)
        for role in "zxv"
        for column, codes in zip(rows.schema[role].columns, rows.codes[role].T, strict=True)
    ]
    columns.sort(key=lambda pair: -len(np.unique(pair[1][:1000])))
    return " and ".join(
        f"{column.name!r} = {column.show(codes[row])}" for column, codes in columns[:2]
    )


def _may_have_copies(tables: list[Data]) -> bool:
    """Equal rows are equal in each column, so a few columns can spare the look at them all."""
    for role in "xvz":
        values = np.sort(np.concatenate([rows.codes[role][:, :1] for rows in tables]), axis=None)
        if len(values) and np.count_nonzero(values[1:] == values[:-1]) < _LEAST_COPIES:
            return False
    return True


def repeated_rows(rows: Data) -> Repeats | None:
    if not _may_have_copies([rows]):
        return None
    keys = _Keys([rows], "zxv" if rows.y is None else "zxvy")
    places = pd.factorize(keys.total)[0]
    sizes = np.bincount(places)
    if (count := len(rows) - len(sizes)) < _LEAST_COPIES:
        return None
    is_multiple = len(sizes) >= _LEAST_MULTIPLES and np.gcd.reduce(sizes) > 1
    if not (is_multiple or keys.are_copies(slice(None))):
        return None
    inflation = np.gcd.reduce(sizes) if is_multiple else sizes @ sizes / len(rows)
    return Repeats(
        count, len(rows), float(inflation), _example(rows, int((sizes[places] > 1).argmax()))
    )


def shared_rows(source: Data, target: Data) -> tuple[np.ndarray, Repeats] | None:
    """A mask of the target's rows that are the source's, in every column that both have."""
    if not _may_have_copies([source, target]):
        return None
    keys = _Keys([source, target], "zxv" if target.y is None else "zxvy")
    first, second = (pd.Index(part) for part in np.split(keys.total, [len(source)]))
    shared = second.isin(first)
    if shared.sum() < _LEAST_COPIES:
        return None
    if not keys.are_copies(~np.r_[first.duplicated(), second.duplicated()]):
        return None
    return shared, Repeats(
        int(shared.sum()), len(target), 1.0, _example(target, int(shared.argmax()))
    )
