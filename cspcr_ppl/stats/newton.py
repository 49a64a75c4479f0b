"""Newton's method, and the Laplace approximation at the mode that it finds."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cspcr_ppl.runtime.errors import ModelError

_MOST_STEPS = 200
_LENGTHS = [0.5**k for k in range(40)]  # of a step, as the line search shortens it
_EXACT = 1e-12  # squared distance to the mode, in posterior standard deviations
_ENOUGH = 1e-2  # the same, when rounding stops the line search first


@dataclass(frozen=True)
class Approximation:
    """A normal posterior, mean + root @ N(0, I), in unconstrained coordinates."""

    mean: np.ndarray
    root: np.ndarray


@dataclass(frozen=True)
class Objective:
    """A negative log posterior, and its gradient and Hessian.

    If they come from quadrature, the value is not `exact`ly the gradient's integral. `values` is
    for many points at once, where that is faster.
    """

    value: Callable[[np.ndarray], float]
    derivatives: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    exact: bool = True
    values: Callable[[np.ndarray], np.ndarray] | None = None


def laplace(
    objective: Objective, starts: Iterable[np.ndarray], what: str, tolerance: float = 0.0
) -> Approximation:
    """The Gaussian at the best mode reached from `starts`.

    With a `tolerance`, the search ends early, once a step's gain and the gradient are below it.
    """
    modes = [
        mode for start in starts if (mode := _descend(objective, start, tolerance)) is not None
    ]
    if not modes:
        raise ModelError(
            f"The Laplace fit of {what} found no mode: the posterior may be flat, unbounded or a "
            "funnel. Give the parameters proper priors, or fit with method='nuts'."
        )
    if len(modes) == 1:
        return modes[0]
    return min(modes, key=lambda mode: objective.value(mode.mean))


def _descend(objective: Objective, point: np.ndarray, tolerance: float) -> Approximation | None:
    value, distance = objective.value(point), np.inf
    for _ in range(_MOST_STEPS):
        gradient, hessian = objective.derivatives(point)
        if not (
            math.isfinite(value) and np.isfinite(hessian).all() and np.isfinite(gradient).all()
        ):
            return None
        root, convex = _inverse_root(hessian)
        if convex and distance / 2 < tolerance and np.abs(gradient).max() < tolerance:
            return Approximation(point, root)
        whitened = root.T @ gradient
        step, before, distance = -root @ whitened, distance, float(whitened @ whitened)
        if convex and distance < _EXACT:
            return Approximation(point + step, root)
        if convex and not objective.exact and distance < min(1, before / 2):
            if distance < _ENOUGH**2:
                return Approximation(point + step, root)
            point, value = point + step, objective.value(point + step)
            continue
        for length in _LENGTHS[: 4 if convex and distance < _ENOUGH else None]:
            reached = point + length * step  # An objective may keep its work for this very array.
            with np.errstate(all="ignore"):
                trial = objective.value(reached)
            if trial < value - 1e-4 * length * distance:
                break
        else:
            return Approximation(point + step, root) if convex and distance < _ENOUGH else None
        point, value = reached, trial
    return None


def inverse_factor(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor of a symmetric matrix."""
    # The transpose is the same matrix in the order that LAPACK wants, which saves a slow copy.
    factor, failed = lapack.dpotrf(matrix.T, lower=1)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    inverse: np.ndarray = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    return inverse


def _inverse_root(hessian: np.ndarray) -> tuple[np.ndarray, bool]:
    """R with R Rᵀ the inverse of `hessian`, its negative curvature flipped; and if it had none."""
    scale = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-300))
    scaled = hessian * scale * scale[:, None]
    try:
        return scale[:, None] * inverse_factor(scaled).T, True
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        return scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-8)), False


def curvature_ratio(objective: Objective, gaussian: Approximation, axes: int = 12) -> float:
    """How far the log posterior falls two sd along an axis, over the 2 that a Gaussian's would.

    The smallest ratio is returned: below 1, the posterior is wider than the approximation.
    """
    picks = np.unique(np.linspace(0, len(gaussian.mean) - 1, axes).round().astype(int))
    rows = gaussian.root[picks]
    steps = 2 * (rows / np.linalg.norm(rows, axis=1, keepdims=True)) @ gaussian.root.T
    points = gaussian.mean + np.vstack([-steps, steps, np.zeros(len(gaussian.mean))])
    with np.errstate(all="ignore"):
        values = objective.values(points) if objective.values else [*map(objective.value, points)]
    sides, peak = np.reshape(values[:-1], (2, -1)), values[-1]
    return float(np.nan_to_num((sides.mean(axis=0) - peak) / 2, nan=1.0, posinf=1e6).min())
