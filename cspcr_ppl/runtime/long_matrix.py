"""A matrix of many rows, held as separate columns and read a block of rows at a time.

Several regressions then share the columns that they have in common, and adding one copies nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

LONG_ROWS = 20_000  # Past these, a call for each column costs less than a copy of them all.
_BLOCK_CELLS = 500_000  # A block then stays in the processor's cache.
_LEAST_BLOCK_ROWS, _MOST_BLOCK_ROWS = 2048, 16_384


@dataclass(frozen=True)
class LongColumn:
    """Its `values` in any precision, or a `function` of them that is applied at each reading."""

    values: np.ndarray
    function: Callable[[np.ndarray], np.ndarray] | None = None

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        values = self.values[rows]
        return values if self.function is None else self.function(values)


class LongMatrix:
    """It is indexed as an array is. One column is an array, and anything else is not copied.

    Whatever its columns are stored in, they are read in double precision.
    """

    def __init__(self, columns: Sequence[LongColumn], n_rows: int) -> None:
        self.columns, self.shape = list(columns), (n_rows, len(columns))

    @classmethod
    def of(cls, *matrices: "np.ndarray | LongMatrix") -> "LongMatrix":
        """The matrices side by side, without a copy."""
        columns: list[LongColumn] = []
        for matrix in matrices:
            columns += (
                matrix.columns if isinstance(matrix, LongMatrix) else map(LongColumn, matrix.T)
            )
        return cls(columns, len(matrices[0]))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        rows, places = key if isinstance(key, tuple) else (key, slice(None))
        rows = slice(None) if rows is Ellipsis else rows
        if isinstance(places, int | np.integer):
            return self.columns[places].read(rows).astype(float, copy=False)
        columns = [self.columns[k] for k in np.arange(self.shape[1])[places].tolist()]
        if isinstance(rows, slice):
            sliced = [LongColumn(column.values[rows], column.function) for column in columns]
            return LongMatrix(sliced, len(range(len(self))[rows]))
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return LongMatrix([LongColumn(rows, column.read) for column in columns], len(rows))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self._read(slice(None), np.empty(self.shape[::-1], dtype))

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Some rows and their values. The caller may change those, and the next overwrite them."""
        n, width = self.shape
        size = min(max(_BLOCK_CELLS // (width + 1), _LEAST_BLOCK_ROWS), _MOST_BLOCK_ROWS)
        space = np.empty(width * size)
        for start in range(0, n, size):
            count = min(size, n - start)
            rows, own = slice(start, start + count), space[: width * count].reshape(width, count)
            yield rows, self._read(rows, own)

    def _read(self, rows: slice, space: np.ndarray) -> np.ndarray:
        for k, column in enumerate(self.columns):
            space[k] = column.read(rows)
        return space.T
