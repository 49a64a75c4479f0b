"""The linear surrogate index, which is what most analysts would use in place of this library."""

import numpy as np
from scipy import linalg, special

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.studies.replicate import Tables


def surrogate_index(tables: Tables) -> tuple[float, float]:
    """X's slope in the target, and its standard error.

    The index is the source's least-squares prediction of Y from X, Z and V. The slope is X's in the
    target's regression of the index on X and Z. Its variance adds the two fits' sandwich (HC1)
    variances, since the tables are independent.
    """
    roles = tables.roles
    names = [roles["x"], *roles["z"], *roles["v"]]
    source, target = (
        np.column_stack([np.ones(len(table)), table[names].to_numpy(float)])
        for table in (tables.source, tables.target)
    )
    without_v = target[:, : 2 + len(roles["z"])]
    y = tables.source[roles["y"]].to_numpy(float)

    source_solver, target_solver = _solver(source, "source"), _solver(without_v, "target")
    coefficients = source_solver @ y
    index = target @ coefficients
    # The slope is a weighted sum of the target's indices, and so also of the source's outcomes.
    target_weights = target_solver[1]
    source_weights = target_weights @ target @ source_solver
    variance = _sandwich(source_weights, y - source @ coefficients, source.shape[1])
    residuals = index - without_v @ (target_solver @ index)
    variance += _sandwich(target_weights, residuals, without_v.shape[1])
    return float(target_weights @ index), variance**0.5


def surrogate_index_pvalue(tables: Tables) -> float:
    slope, error = surrogate_index(tables)
    return float(2 * special.ndtr(-abs(slope) / error))


def _solver(columns: np.ndarray, population: str) -> np.ndarray:
    """The matrix that takes a response to its least-squares coefficients."""
    solver, rank = linalg.pinv(columns, return_rank=True)
    rows, count = columns.shape
    if rank < count or rows <= count:
        raise InputError(
            f"The surrogate index cannot fit {count} coefficients to the {population}'s {rows} "
            "rows. Simulate more rows."
        )
    return np.asarray(solver)


def _sandwich(weights: np.ndarray, residuals: np.ndarray, n_coefficients: int) -> float:
    rows = len(residuals)
    return float(np.sum((weights * residuals) ** 2) * rows / (rows - n_coefficients))
