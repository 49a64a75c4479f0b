"""Least squares on a window of SNPs: one factorisation serves every SNP in it."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats.clusters import Clusters

# A smaller eigenvalue of the correlation matrix shows a collinearity, in each precision.
_NEGLIGIBLE = {np.dtype(float): 1e-10, np.dtype(np.float32): 1e-5}
_DOUBLE_PEOPLE = 10_000  # Beyond this, rounding in single precision is far below the noise.
_IMPUTATION_ROUNDS = 4
_PEOPLE_A_COLUMN = 60
_SCREENED_PEOPLE = 2000


class LeastSquares:
    """Regressions on an intercept and columns of about unit size, even constant or collinear ones.

    Attributes
    ----------
    rows : (columns, people) array
        The centred columns.
    unexplained_squares : (columns,) array
        The sum of squares of what the other columns leave unexplained of each; 0 for a column
        that they determine.
    df : int
        The residual degrees of freedom.
    """

    def __init__(
        self, *parts: np.ndarray, rough: bool = False, gram: np.ndarray | None = None
    ) -> None:
        precision = np.float32 if rough else precision_for(len(parts[0]))
        self.rows = np.empty((sum(part.shape[1] for part in parts), len(parts[0])), precision)
        self.means = np.empty(len(self.rows))
        # Each column is copied and centred while it is still in the cache.
        for k, column in enumerate(column for part in parts for column in part.T):
            self.rows[k] = column
            self.means[k] = mean = self.rows[k].sum() / len(column)
            self.rows[k] -= mean
        # A `gram` that is at hand may go on to further columns.
        gram = (self.rows @ self.rows.T).astype(float) if gram is None else gram
        self._factorise(gram[: len(self.rows), : len(self.rows)])

    def first(self, count: int) -> "LeastSquares":
        """The regressions on only the first `count` columns."""
        other = object.__new__(LeastSquares)
        other.rows, other.means = self.rows[:count], self.means[:count]
        other._factorise(self._gram[:count, :count])
        return other

    def _factorise(self, gram: np.ndarray) -> None:
        self._gram, (self._root, collinear) = gram, generalised_root(gram, self.rows.dtype)
        self._inverse = self._root @ self._root.T
        self.unexplained_squares = _divide_or_zero(~collinear, np.diag(self._inverse))
        self.df = self.rows.shape[1] - 1 - self._root.shape[1]

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """For values (people,) or (people, responses)."""
        return self._inverse @ (self.rows @ (values - values.mean(0)).astype(self.rows.dtype))

    def fitted(self, slopes: np.ndarray) -> np.ndarray:
        """The centred values (people, ...) of slopes on the first columns."""
        return (slopes.T.astype(self.rows.dtype) @ self.rows[: len(slopes)]).T

    def residuals(self, values: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """`slopes` are the values' own, if they are at hand."""
        return (
            values - values.mean(0) - self.fitted(self.slopes(values) if slopes is None else slopes)
        )

    def weights(self, combinations: np.ndarray) -> np.ndarray:
        """Weights (m, people) whose products with a response are these combinations of slopes."""
        return self.fitted(self._inverse @ combinations.T).T

    def slope_weights(self, columns: np.ndarray) -> np.ndarray:
        return self.weights(np.eye(len(self._inverse))[columns])

    def unexplained(self, columns: np.ndarray) -> np.ndarray:
        """What the other columns leave unexplained of each of these: (columns, people)."""
        return self.weights(np.diag(self.unexplained_squares)[columns])

    def explained_squares(self, products: np.ndarray) -> np.ndarray:
        """Of responses whose products with the columns are the rows of `products`."""
        return ((products @ self._root) ** 2).sum(1)

    def screen(self, chunks: Iterable[np.ndarray], residuals: np.ndarray) -> np.ndarray:
        """Roughly, the |t| that each row of the chunks of calls would have as one more column."""
        # Some people are enough to show how much of a row the design leaves.
        step = max(1, len(residuals) // max(_SCREENED_PEOPLE, 12 * len(self._inverse)))
        fit = self if step == 1 else LeastSquares(self.rows[:, ::step].T, rough=True)
        single, sizes = residuals.astype(np.float32), []
        for calls in chunks:
            some = mean_filled(calls[:, ::step].T, np.float32).T
            some -= some.mean(1, keepdims=True)
            total = np.einsum("ij,ij->i", some, some)
            left = np.maximum(total - fit.explained_squares(some @ fit.rows.T), 1e-4 * total + 1e-6)
            # A few rows at a time stay in the cache between their conversion and their product.
            groups = row_chunks(len(calls), 8)
            products = np.concatenate(
                [single @ mean_filled(calls[g].T, np.float32) for g in groups]
            )
            sizes.append(np.abs(products) / np.sqrt(left / fit.df * (residuals @ residuals)))
        return np.concatenate(sizes)

    def restored(self, residuals: np.ndarray, families: Clusters | None) -> np.ndarray:
        """The residuals, with what the fit took from them put back: HC2, or in families CR2."""
        n = len(residuals)
        if n > _PEOPLE_A_COLUMN * len(self._inverse):  # Leverages then hardly differ, or matter.
            return residuals * np.sqrt(n / self.df)
        axes = self.fitted(self._root).T
        if families is not None:
            return families.restored(residuals, axes.T, np.ones(n))
        return residuals / np.sqrt(np.maximum(1 - np.einsum("ij,ij->j", axes, axes) - 1 / n, 1e-3))


def checked_residuals(
    design: LeastSquares, values: np.ndarray, slopes: np.ndarray, name: str
) -> np.ndarray:
    residuals = design.residuals(values, slopes)
    if not (residuals.std(0) > 1e-5 * values.std(0) + 1e-12).all():
        raise InputError(
            f"There is no noise in {name}: it is constant, or the SNPs and the other columns "
            "determine it exactly. Check which columns are given as Y, V and Z."
        )
    return residuals


def precision_for(n_people: int) -> type:
    return np.float32 if n_people > _DOUBLE_PEOPLE else float


def generalised_root(gram: np.ndarray, precision: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """R such that R Rᵀ is a generalised inverse, and which columns are in some collinearity."""
    if not len(gram):
        return gram, np.zeros(0, bool)
    squares, negligible = np.diag(gram).clip(0), _NEGLIGIBLE[precision]
    scale = _divide_or_zero(1.0, np.sqrt(squares) * (squares > negligible))
    root, collinear = _inverse_root(gram * np.outer(scale, scale), negligible)
    return scale[:, None] * root, collinear


def _inverse_root(correlations: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    lower, failed = lapack.dpotrf(correlations, lower=1, clean=1)
    if not failed:
        root = lapack.dtrtri(lower, lower=1)[0].T
        if np.sum(root**2) < 1 / negligible:  # This sum is at least 1 over the least eigenvalue.
            return root, np.zeros(len(root), dtype=bool)
    values, vectors = np.linalg.eigh(correlations)
    kept = values > negligible
    collinear = (vectors[:, ~kept] ** 2).sum(axis=1) > 100 * negligible
    return vectors[:, kept] / np.sqrt(values[kept]), collinear


def _divide_or_zero(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(bottom), where=bottom > 0)


def mean_filled(calls: np.ndarray, dtype: type = float) -> np.ndarray:
    """Calls as floats, with each missing one at its column's mean."""
    values: np.ndarray = calls.astype(dtype)
    if calls.min(initial=0) < 0:
        missing = calls < 0
        means = _divide_or_zero(values.sum(0, where=~missing), (~missing).sum(0, dtype=float))
        np.copyto(values, means, where=missing)
    return values


def imputed(calls: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """The calls, with each missing one predicted from the other columns.

    With the mean in their place, the SNPs in LD would pick up the effect of the missing calls.
    """
    if calls.min() >= 0:
        return calls
    values, missing = mean_filled(calls), calls < 0
    incomplete = np.flatnonzero(missing.any(0) & ~missing.all(0))
    means = values.mean(0)
    table = np.ascontiguousarray(np.c_[values - means, covariates - covariates.mean(0)])
    rows = {column: np.flatnonzero(missing[:, column]) for column in incomplete}
    for _ in range(_IMPUTATION_ROUNDS):
        # The ridge, worth about one person, keeps collinear columns apart.
        precision = np.linalg.inv(table.T @ table + 0.1 * np.eye(table.shape[1]))
        for column, absent in rows.items():
            table[absent, column] -= table[absent] @ precision[column] / precision[column, column]
    return np.where(missing, table[:, : calls.shape[1]] + means, values)


def spline(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A natural cubic basis with knots at quantiles of `reference`: linear beyond them."""
    knots = np.unique(np.quantile(reference, [0.05, 0.275, 0.5, 0.725, 0.95], method="nearest"))
    if len(knots) < 3:
        return values[:, None]
    cubes = np.maximum(values[:, None] - knots, 0) ** 3
    pieces = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.c_[values, (pieces[:, :-1] - pieces[:, -1:]) / (knots[-1] - knots[0])]
