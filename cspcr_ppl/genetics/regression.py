"""Least squares on a window of SNPs: one factorisation serves every SNP in it."""

from functools import cached_property

import numpy as np

_NEGLIGIBLE = 1e-10  # A smaller eigenvalue of the correlation matrix shows a collinearity.
_IMPUTATION_ROUNDS = 4


class LeastSquares:
    """Regressions on an intercept and columns of about unit size, even constant or collinear ones.

    Attributes
    ----------
    unexplained_squares : (columns,) array
        The sum of squares of what the other columns leave unexplained of each; 0 for a column
        that they determine.
    df : int
        The residual degrees of freedom.
    """

    def __init__(self, *parts: np.ndarray) -> None:
        self.centred = np.concatenate([part.T for part in parts], dtype=float).T
        self.means = self.centred.mean(0)
        self.centred -= self.means
        self._factorise(self.centred.T @ self.centred)

    def first(self, count: int) -> "LeastSquares":
        """The regressions on only the first `count` columns."""
        other = object.__new__(LeastSquares)
        other.centred, other.means = self.centred[:, :count], self.means[:count]
        other._factorise(self._gram[:count, :count])
        return other

    def _factorise(self, gram: np.ndarray) -> None:
        squares = np.diag(gram)
        scale = _divide_or_zero(1.0, np.sqrt(squares) * (squares > _NEGLIGIBLE))
        values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
        kept = values > _NEGLIGIBLE
        self._gram, self._root = gram, scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        self._inverse = self._root @ self._root.T
        in_no_collinearity = (vectors[:, ~kept] ** 2).sum(1) < 1e-8
        self.unexplained_squares = _divide_or_zero(in_no_collinearity, np.diag(self._inverse))
        self.df = len(self.centred) - 1 - int(kept.sum())

    def slopes(self, values: np.ndarray) -> np.ndarray:
        return self._inverse @ (values.T @ self.centred).T

    def slope_weights(self, columns: np.ndarray | slice) -> np.ndarray:
        """Weights whose products with a response are the slopes of these columns.

        Times `unexplained_squares`, they are what the other columns leave unexplained of each.
        """
        return (self._inverse[columns] @ self.centred.T).T

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - values.mean(0) - (self.slopes(values).T @ self.centred.T).T

    @cached_property
    def _orthonormal(self) -> np.ndarray:
        """Orthonormal rows that span the columns. Screening and leverages need few digits."""
        return self._root.T.astype(np.float32) @ self.centred.T.astype(np.float32)

    def screen(self, calls: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Roughly, the |t| that each row of calls would have as one more column."""
        rows = mean_filled(calls.T, np.float32).T
        rows -= rows.mean(1, keepdims=True)
        total = np.einsum("ij,ij->i", rows, rows)
        left = np.maximum(
            total - ((rows @ self._orthonormal.T) ** 2).sum(1), 1e-4 * total + _NEGLIGIBLE
        )
        products = rows @ residuals.astype(np.float32)
        return np.abs(products) / np.sqrt(left * (residuals @ residuals) / self.df)

    def variances(self, weights: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """The variance of each column of `weights` summed against noise like `residuals`.

        It is the larger of the usual estimate and the sandwich (HC2). The first is wrong when
        the noise varies with genotype; the second is erratic when a few rows carry the weight.
        """
        squares, noise = weights**2, residuals**2
        usual = squares.sum(0) * noise.sum(0) / self.df
        leverage = np.einsum("ij,ij->j", self._orthonormal, self._orthonormal) + 1 / len(weights)
        sandwich = np.einsum("i,ij,ij->j", 1 / np.maximum(1 - leverage, 1e-3), squares, noise)
        return np.maximum(usual, sandwich)


def _divide_or_zero(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(bottom), where=bottom > 0)


def mean_filled(calls: np.ndarray, dtype: type = float) -> np.ndarray:
    """Calls as floats, with each missing one at its column's mean."""
    values: np.ndarray = calls.astype(dtype)
    missing = calls < 0
    if missing.any():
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
