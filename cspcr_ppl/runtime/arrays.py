"""Small array routines that every layer needs."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from cspcr_ppl.runtime.long_matrix import LongMatrix

Matrix = np.ndarray | LongMatrix

_CACHED_CELLS = 60_000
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


def blocks(matrix: Matrix) -> Iterator[tuple[slice, np.ndarray]]:
    """Rows so few that a copy of them stays in the processor's cache, and their values."""
    if isinstance(matrix, LongMatrix):
        return matrix.blocks()
    size = max(_CACHED_CELLS // (matrix.shape[1] + 1), 1024)
    return ((rows, matrix[rows]) for rows in row_chunks(len(matrix), size))


def weighted_gram(matrix: Matrix, weights: np.ndarray | None = None) -> np.ndarray:
    """matrixᵀ diag(weights) matrix, without a weighted copy of the whole matrix."""
    if weights is None and isinstance(matrix, np.ndarray):
        return matrix.T @ matrix
    gram = np.zeros((matrix.shape[1],) * 2)
    for rows, block in blocks(matrix):
        if weights is not None:
            spare = block if isinstance(matrix, LongMatrix) else None
            block = np.multiply(block, np.sqrt(weights[rows, None]), out=spare)
        gram += block.T @ block
    return gram


def weighted_squares(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum of squares of each column."""
    return np.sum([weights[rows] @ block**2 for rows, block in blocks(values)], axis=0)


def combine(matrix: Matrix, slopes: np.ndarray) -> np.ndarray:
    """`matrix @ slopes`, stored by column. NumPy is slow to loop along rows of a few values."""
    if isinstance(matrix, np.ndarray):
        return (slopes.T @ matrix.T).T
    result = np.empty((*slopes.shape[1:], len(matrix)))
    for rows, block in matrix.blocks():
        np.matmul(slopes.T, block.T, out=result[..., rows])
    return result.T


def add_combined(
    values: np.ndarray, matrix: Matrix, slopes: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Add diag(weights) `matrix @ slopes` to the values in place, and return them."""
    whole = [(slice(None), matrix)] if isinstance(matrix, np.ndarray) else matrix.blocks()
    for rows, block in whole:
        fitted = slopes.T @ block.T
        values.T[..., rows] += fitted if weights is None else fitted * weights[rows]
    return values


def totals(values: np.ndarray, matrix: Matrix, weights: np.ndarray | None = None) -> np.ndarray:
    """valuesᵀ diag(weights) matrix, for values (n,) or (n, responses)."""

    def over(rows: slice, block: np.ndarray) -> np.ndarray:
        return (values[rows].T if weights is None else values[rows].T * weights[rows]) @ block

    if isinstance(matrix, np.ndarray):
        return over(slice(None), matrix)
    return np.sum([over(*block) for block in matrix.blocks()], axis=0)


def side_by_side(*blocks: np.ndarray) -> np.ndarray:
    """The matrices joined, and stored by column."""
    shape = len(blocks[0]), sum(block.shape[1] for block in blocks)
    return np.concatenate(blocks, axis=1, out=np.empty(shape, order="F"))


def one_after_another(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The matrices' rows, stored by column. If they were cut from one matrix, it is that one."""
    ends, whole = np.cumsum([len(part) for part in parts]), parts[0].base
    shape = ends[-1], parts[0].shape[1]
    if isinstance(whole, np.ndarray) and whole.shape == shape and whole.flags.f_contiguous:
        pairs = zip(np.split(whole, ends[:-1]), parts, strict=True)
        if all(_place(cut) == _place(part) for cut, part in pairs):
            return whole
    return np.concatenate(parts, out=np.empty(shape, order="F"))


def _place(values: np.ndarray) -> tuple[object, ...]:
    return values.ctypes.data, values.shape, values.strides, values.dtype


def widened(matrix: Matrix, more: Matrix) -> Matrix:
    """The two side by side. A long matrix stays one, and shares the columns of both."""
    if isinstance(matrix, LongMatrix):
        return LongMatrix.of(matrix, more)
    return side_by_side(matrix, np.asarray(more))


def pick_rows(
    matrix: Matrix, rows: slice | np.ndarray, columns: np.ndarray | None = None
) -> np.ndarray:
    """Some rows, stored by column if the matrix is. With `columns`, always a copy."""
    if isinstance(matrix, LongMatrix):
        return np.asarray(matrix[rows, slice(None) if columns is None else columns])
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
