"""Is there anything to test? X must vary given Z, and no column of Z may be made from X."""

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.runtime.arrays import standardise

_MOST_ROWS = 1000
_LEAST_ROWS = 10
_MOST_PAIRED = 300


def closest_column(data: Data, values: np.ndarray) -> str:
    """The column of Z that goes most with `values`, or whose square does."""
    z, values = standardise(data.z[:20_000])[0], standardise(values[:20_000, None])[0][:, 0]
    relevance = np.maximum(np.abs(values @ z), np.abs(values @ standardise(z**2)[0]))
    return data.z_names[int(relevance.argmax())]


def made_from_x(data: Data) -> tuple[str, str | None] | None:
    """A column of Z that is a function of X, or that is X times the second column given."""
    # Shuffled, so that a table that is sorted by a column shows no false pattern among ties.
    rows = data[np.random.default_rng(0).permutation(len(data))[:_MOST_ROWS]]
    ranks = _ranks(rows.z.T)
    usual = np.partition(ranks, len(rows) // 2, axis=1)[:, len(rows) // 2, None]
    varied = np.count_nonzero(ranks != usual, axis=1) >= _LEAST_ROWS
    if not varied.any():
        return None
    z, names = rows.z[:, varied], np.array(data.z_names)[varied].tolist()
    if (function := _function_of(rows.x, ranks[varied])) is not None:
        return names[function], None
    if (pair := _product_with(rows.x, z[:, :_MOST_PAIRED])) is not None:
        return names[pair[0]], names[pair[1]]
    return None


def _ranks(columns: np.ndarray) -> np.ndarray:
    """For (columns, n) values, how many of the same column are smaller."""
    columns = np.ascontiguousarray(columns)
    count, n = columns.shape
    places = (columns.argsort(axis=1) + n * np.arange(count)[:, None]).ravel()
    ordered, ranks = columns.take(places).reshape(count, n), np.zeros((count, n), np.int16)
    ranks[:, 1:] = (ordered[:, 1:] != ordered[:, :-1]) * np.arange(1, n, dtype=np.int16)
    ranks.put(places, np.maximum.accumulate(ranks, axis=1))
    return ranks


def _function_of(x: np.ndarray, ranks: np.ndarray) -> int | None:
    """A column whose rank hardly changes between rows that are neighbours in x."""
    by_x = np.abs(np.diff(ranks.take(np.argsort(x, kind="stable"), axis=1))).sum(axis=1)
    shares = by_x / np.abs(np.diff(ranks)).sum(axis=1)
    # A smooth function travels each rank once or twice, and unrelated rows n / 3 times.
    return int(shares.argmin()) if shares.min() < min(0.1, 0.01 + 10 / len(x)) else None


def _product_with(x: np.ndarray, z: np.ndarray) -> tuple[int, int] | None:
    """Columns (j, k) such that z[j] is a line in x, z[k] and x · z[k], and needs the product."""
    x, z = standardise(x[:, None])[0], standardise(z)[0]
    line = np.hstack([np.ones_like(x), x]) / np.sqrt(len(x))

    def unit(columns: np.ndarray) -> np.ndarray:
        return columns / np.maximum(np.sqrt(np.einsum("ij,ij->j", columns, columns)), 1e-6)

    plain, products = (unit(part - line @ (line.T @ part)) for part in (z, x * z))
    products = unit(products - plain * np.einsum("ij,ij->j", plain, products))
    by_line, by_product = (plain.T @ plain) ** 2, (plain.T @ products) ** 2
    pairs = np.argwhere((by_line + by_product > 0.999) & (by_product > 1e-3 + 0.02 * by_line))
    if not len(pairs):
        return None
    # With a two-valued X the roles can be read either way; the product is the one that X explains.
    j, k = max(pairs.tolist(), key=lambda pair: abs(x[:, 0] @ z[:, pair[0]]))
    return j, k
