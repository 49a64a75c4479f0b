"""Is there anything to test? X must vary given Z, and no column of Z may be made from X."""

import numpy as np

from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.record import Check
from cspcr_ppl.diagnostics.verdict import graded
from cspcr_ppl.runtime.arrays import standardise

# Each pair is the threshold for "caution", then that for "unreliable". A model that is not
# exactly right leaves more of a discrete X's variance, so its thresholds are higher.
UNEXPLAINED = {"continuous": (0.05, 0.01), "discrete": (0.2, 0.08)}
_MOST_ROWS = 1000
_LEAST_ROWS = 10
_MOST_PAIRED = 300


def closest_column(data: Data, values: np.ndarray) -> str:
    """The column of Z that goes most with `values`, or whose square does."""
    z, values = standardise(data.z[:20_000])[0], standardise(values[:20_000, None])[0][:, 0]
    relevance = np.maximum(np.abs(values @ z), np.abs(values @ standardise(z**2)[0]))
    return data.z_names[int(relevance.argmax())]


def variation_check(data: Data, unexplained: float) -> Check:
    """`unexplained` is the share of X's variance that Z leaves."""
    few = len(np.unique(data.x[:5000])) <= _LEAST_ROWS
    caution, unreliable = UNEXPLAINED["discrete" if few else "continuous"]
    advice = ""
    if unexplained < caution:
        advice = (
            f"Z, above all {closest_column(data, data.x)!r}, all but determines "
            f"{data.schema.x.names[0]!r}, so few rows differ in X at equal Z and the result rests "
            "on the form of the models. Take out of Z any column that X is set by or made from."
        )
    return graded(
        "variance of X left by Z",
        f"{min(unexplained, 1):.0%}",
        f"≥ {caution:.0%}",
        unexplained < caution,
        unexplained < unreliable,
        advice,
    )


def derived_checks(data: Data) -> list[Check]:
    """A finding for a column of Z that is a function of X, or X times another column."""
    # Shuffled, so that a table that is sorted by a column shows no false pattern among ties.
    rows = data[np.random.default_rng(0).permutation(len(data))[:_MOST_ROWS]]
    ranks = _ranks(rows.z.T)
    usual = np.partition(ranks, len(rows) // 2, axis=1)[:, len(rows) // 2, None]
    varied = np.count_nonzero(ranks != usual, axis=1) >= _LEAST_ROWS
    if not varied.any():
        return []
    z, names = rows.z[:, varied], np.array(data.z_names)[varied].tolist()
    x_name, made = data.schema.x.names[0], None
    if (function := _function_of(rows.x, ranks[varied])) is not None:
        made = names[function], f"a function of {x_name!r}"
    elif (pair := _product_with(rows.x, z[:, :_MOST_PAIRED])) is not None:
        made = names[pair[0]], f"{x_name!r} times {names[pair[1]]!r}"
    if made is None:
        return []
    advice = (
        f"Column {made[0]!r} of Z is {made[1]}, so holding it fixed changes the question. Take it "
        "out of Z: the test looks for curves and interactions itself, and terms=[...] adds others."
    )
    return [Check("Z made from X", repr(made[0]), "none", "unreliable", advice)]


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
    found = np.argwhere((by_line + by_product > 0.999) & (by_product > 1e-3 + 0.02 * by_line))
    if not len(found):
        return None
    # With a two-valued X the roles can be read either way; the product is the one that X explains.
    j, k = max(found.tolist(), key=lambda pair: abs(x[:, 0] @ z[:, pair[0]]))
    return j, k
