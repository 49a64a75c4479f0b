"""Small array routines that every layer needs."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

_CACHED_CELLS = 60_000
_MOST_DOUBLE_ROWS = 100_000
_LONG = 5000  # rows, beyond which a call for each column costs less than a copy


def row_chunks(n: int, size: int = 8192) -> Iterator[slice]:
    """Slices that cover n rows, to keep memory bounded."""
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def spread_rows(n: int, most: int) -> slice | np.ndarray:
    """All rows, or `most` of them picked at random, the same on every call."""
    if n <= most:
        return slice(None)
    return _picked_rows(n, most)


@lru_cache(maxsize=16)
def _picked_rows(n: int, most: int) -> np.ndarray:
    rows = np.sort(np.random.default_rng(n).choice(n, most, replace=False))
    rows.flags.writeable = False
    return rows


def standardise(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Standard columns, their means, and 1 / sd. A constant column becomes zeros."""
    centre = matrix.mean(axis=0)
    centred = matrix - centre
    sd = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(matrix))
    varies = sd > 1e-13 * np.abs(centre)
    inverse = np.divide(1, sd, out=np.zeros_like(sd), where=varies)
    centred *= inverse
    return centred, centre, inverse


def medians(values: np.ndarray) -> np.ndarray:
    """Of each column of finite values. A sort is several times faster than `np.median`."""
    ordered, n = np.sort(values.T), len(values)
    return (ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2


def cached_chunks(matrix: np.ndarray) -> Iterator[slice]:
    """Slices of rows so few that a copy of them stays in the processor's cache."""
    return row_chunks(len(matrix), max(_CACHED_CELLS // (matrix.shape[1] + 1), 1024))


def design_type(n_rows: int) -> type:
    """A long design is stored in single precision, and computed with in double.

    Rounding a regressor only gives another function of the same columns. The sums over rows need
    double precision, so they go through `weighted_gram`, `combine` and `totals`.
    """
    return np.float32 if n_rows > _MOST_DOUBLE_ROWS else float


def weighted_gram(matrix: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """matrixᵀ diag(weights) matrix, without a weighted copy of the whole matrix."""
    if weights is None and matrix.dtype == float:
        return matrix.T @ matrix
    gram = np.zeros((matrix.shape[1],) * 2)
    for rows in cached_chunks(matrix):
        rooted = matrix[rows].astype(float)
        if weights is not None:
            rooted *= np.sqrt(weights[rows, None])
        gram += rooted.T @ rooted
    return gram


def combine(matrix: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """`matrix @ slopes`, stored by column. NumPy is slow to loop along rows of a few values."""
    if matrix.dtype != np.float32:
        return (slopes.T @ matrix.T).T
    result = np.empty((*slopes.shape[1:], len(matrix)))
    for rows in cached_chunks(matrix):
        np.matmul(slopes.T, matrix[rows].astype(float).T, out=result[..., rows])
    return result.T


def totals(values: np.ndarray, matrix: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """valuesᵀ diag(weights) matrix, for values (n,) or (n, responses)."""

    def over(rows: slice) -> np.ndarray:
        weighted = values[rows].T if weights is None else values[rows].T * weights[rows]
        return weighted @ matrix[rows].astype(float, copy=False)

    if matrix.dtype != np.float32:
        return over(slice(None))
    return np.sum([over(rows) for rows in cached_chunks(matrix)], axis=0)


def side_by_side(*blocks: np.ndarray, dtype: Any = float) -> np.ndarray:
    """The matrices joined, and stored by column."""
    shape = len(blocks[0]), sum(block.shape[1] for block in blocks)
    return np.concatenate(blocks, axis=1, out=np.empty(shape, dtype, order="F"))


def pick_rows(
    matrix: np.ndarray, rows: slice | np.ndarray, columns: np.ndarray | None = None
) -> np.ndarray:
    """Some rows, stored by column if the matrix is. With `columns`, always a copy."""
    if isinstance(rows, slice) or matrix.strides[0] > matrix.itemsize:
        return matrix[rows] if columns is None else matrix[rows][:, columns]
    if len(matrix) < _LONG:
        return (matrix.T if columns is None else matrix.T[columns]).take(rows, 1).T
    columns = np.arange(matrix.shape[1]) if columns is None else columns
    picked = np.empty((len(rows), len(columns)), matrix.dtype, order="F")
    for k, space in zip(columns, picked.T, strict=True):
        matrix[:, k].take(rows, out=space, mode="clip")
    return picked


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """An empty float64 array on a 64-byte boundary, which JAX can read without a copy."""
    size = math.prod(shape)
    space = np.empty(size + 8)
    start = -space.ctypes.data % 64 // 8
    return space[start : start + size].reshape(shape)


def aligned_copy(values: np.ndarray) -> np.ndarray:
    copy = aligned_empty(values.shape)
    copy[:] = values
    return copy


def take_rows(matrix: np.ndarray, rows: slice | np.ndarray) -> np.ndarray:
    if isinstance(rows, slice):
        return matrix[rows]
    return matrix.take(rows, 0, aligned_empty((len(rows), *matrix.shape[1:])), mode="clip")
