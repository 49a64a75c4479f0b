"""Is there anything to test? X must vary given Z, and no column of Z may be made from X."""

from functools import lru_cache
from itertools import compress

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.runtime.arrays import standardise

_MOST_ROWS = 1000
_LEAST_ROWS = 10
_MOST_PAIRED = 300
_MOST_ERROR = 1e-3  # as a share of a made column's variance


def closest_column(data: Data, values: np.ndarray) -> str:
    """The column of Z that goes most with `values`, or whose square does."""
    z, values = standardise(data.z[:20_000])[0], standardise(values[:20_000, None])[0][:, 0]
    relevance = np.maximum(np.abs(values @ z), np.abs(values @ standardise(z**2)[0]))
    return data.z_names[int(relevance.argmax())]


def made_from_x(data: Data) -> tuple[str, str | None] | None:
    """A column of Z that is a function of X, or that is X times the second column given."""
    rows = _shuffled_rows(len(data))
    x, columns, names = data.x[rows], data.z.take(rows, axis=0).T.copy(), data.z_names
    ordered = np.sort(columns)
    varied = np.count_nonzero(ordered != ordered[:, len(x) // 2, None], axis=1) >= _LEAST_ROWS
    if not varied.any():
        return None
    if not varied.all():
        columns, ordered, names = columns[varied], ordered[varied], list(compress(names, varied))
    if (function := _function_of(x, columns, ordered)) is not None:
        return names[function], None
    if (pair := _product_with(x, columns[:_MOST_PAIRED].T)) is not None:
        return names[pair[0]], names[pair[1]]
    return None


@lru_cache(maxsize=8)
def _shuffled_rows(n: int) -> np.ndarray:
    """So that a table that is sorted by a column shows no false pattern among ties."""
    return np.random.default_rng(0).permutation(n)[:_MOST_ROWS].copy()


def _function_of(x: np.ndarray, columns: np.ndarray, ordered: np.ndarray) -> int | None:
    """One of `columns` (p, n) whose rank hardly changes between rows that are neighbours in x."""
    n, order = len(x), np.argsort(x, kind="stable")
    # A smooth function travels each rank once or twice, and unrelated rows n / 3 times.
    most = min(0.1, 0.01 + 10 / n)
    # A leap from the lowest third to the highest travels n / 3, so many leaps rule a column out.
    by_x = columns.take(order, axis=1)
    low, high = by_x <= ordered[:, n // 3, None], by_x > ordered[:, 2 * n // 3, None]
    leaps = np.count_nonzero(low[:, 1:] & high[:, :-1] | high[:, 1:] & low[:, :-1], axis=1)
    suspects = np.flatnonzero(leaps < 3 * most * n)
    if not len(suspects):
        return None
    ranks = np.array([ordered[k].searchsorted(columns[k]) for k in suspects])
    shares = np.abs(np.diff(ranks[:, order])).sum(axis=1) / np.abs(np.diff(ranks)).sum(axis=1)
    return int(suspects[shares.argmin()]) if shares.min() < most else None


def _product_with(x: np.ndarray, z: np.ndarray) -> tuple[int, int] | None:
    """Columns (j, k) such that z[j] is a line in x, z[k] and x · z[k], and needs the product."""
    # A few rows mostly show more squared error than all of them may have.
    few = len(x) // 16 + 16
    by_line, by_product, squares = _explained(x[:few], z[:few])
    errors = (1 - by_line - by_product) * squares[:, None]
    np.fill_diagonal(errors, np.inf)
    spreads = (z - z[0]).T  # About any value, the squares are at least those about the mean.
    if (errors.min(axis=1) > _MOST_ERROR * np.vecdot(spreads, spreads)).all():
        return None
    by_line, by_product, _ = _explained(x, z)
    is_exact = by_line + by_product > 1 - _MOST_ERROR
    pairs = np.argwhere(is_exact & (by_product > 1e-3 + 0.02 * by_line))
    if not len(pairs):
        return None
    # With a two-valued X the roles can be read either way; the product is the one that X explains.
    with_x = np.abs(standardise(x[:, None])[0][:, 0] @ standardise(z)[0])
    j, k = max(pairs.tolist(), key=lambda pair: with_x[pair[0]])
    return j, k


def _explained(x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of what a line in x leaves of z[j], the shares (j, k) that z[k] and then x · z[k] explain.

    Last comes the sum of squares of what that line leaves.
    """
    x, (z, _, inverse_sd) = standardise(x[:, None])[0], standardise(z)
    line = np.hstack([np.ones_like(x), x]) / np.sqrt(len(x))

    def sizes(columns: np.ndarray) -> np.ndarray:
        return np.maximum(np.sqrt(np.einsum("ij,ij->j", columns, columns)), 1e-6)

    plain, products = (part - line @ (line.T @ part) for part in (z, x * z))
    left = sizes(plain)
    plain /= left
    products /= sizes(products)
    products -= plain * np.einsum("ij,ij->j", plain, products)
    products /= sizes(products)
    squares = (left / np.where(inverse_sd > 0, inverse_sd, np.inf)) ** 2
    return (plain.T @ plain) ** 2, (plain.T @ products) ** 2, squares
