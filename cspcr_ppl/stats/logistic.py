"""Logistic regression's likelihood, and its ridge fit by the library's Newton solver."""

import numpy as np
from scipy import special

from cspcr_ppl.runtime.arrays import Matrix, combine, pick_rows, spread_rows, totals, weighted_gram
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.newton import Objective, laplace

_TOLERANCE = 1e-4  # of the mean log likelihood, which is far below its sampling noise
_LARGEST_EXPONENT = 700.0
_LEAST_VARIANCE = 1e-3  # It keeps a row whose chance is near 0 or 1 from throwing the step.


def chance_of(logit: np.ndarray) -> np.ndarray:
    """1 / (1 + exp(−logit)), several times faster than `special.expit` gives it."""
    chance = np.minimum(-logit, _LARGEST_EXPONENT)
    np.exp(chance, out=chance)
    chance += 1
    return np.reciprocal(chance, out=chance)


def softplus(logit: np.ndarray) -> np.ndarray:
    """log(1 + exp(logit)), several times faster than `np.logaddexp` gives it."""
    return np.log1p(np.exp(-np.abs(logit))) + np.maximum(logit, 0)


def losses(logit: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Minus each row's log likelihood."""
    return softplus(logit) - y * logit


def gradient_of(
    design: Matrix, y: np.ndarray, chance: np.ndarray, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """Of the summed losses, in the slopes."""
    return totals(weights * (chance - y), design)


def curvature_of(
    design: Matrix, chance: np.ndarray, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    return weighted_gram(design, weights * chance * (1 - chance))


def working_response(logit: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The response and weights whose least squares is one damped Newton step from `logit`."""
    chance = chance_of(logit)
    variance = np.maximum(chance * (1 - chance), _LEAST_VARIANCE)
    return logit + (y - chance) / variance, variance


def fit_logistic(
    design: Matrix,
    y: np.ndarray,
    ridge: np.ndarray,
    start: np.ndarray | None = None,
    weights: np.ndarray | float = 1.0,
) -> np.ndarray:
    """The slopes that minimise minus the log likelihood plus Σ ridge · slope² / 2."""

    tolerance, curvature = _TOLERANCE * len(y), None
    last: list[np.ndarray] = []

    def logit_at(slopes: np.ndarray) -> np.ndarray:
        """Newton's method asks for the derivatives at the point whose value it has just had."""
        if not (last and slopes is last[0]):
            last[:] = slopes, combine(design, slopes)
        return last[1]

    def value(slopes: np.ndarray) -> float:
        return float((weights * losses(logit_at(slopes), y)).sum() + ridge @ slopes**2 / 2)

    def derivatives(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal curvature
        chance = chance_of(logit_at(slopes))
        gradient = gradient_of(design, y, chance, weights) + ridge * slopes
        # The curvature is most of the work, and so near the mode the last one serves.
        if curvature is None or np.abs(gradient).max() >= tolerance:
            curvature = curvature_of(design, chance, weights) + np.diag(ridge)
        return gradient, curvature

    start = np.zeros(design.shape[1]) if start is None else start
    objective = Objective(value, derivatives)
    return laplace(objective, [start], "a logistic regression", tolerance).mean


def shrunken_logistic(
    design: Matrix,
    labels: np.ndarray,
    weights: np.ndarray | None = None,
    known: np.ndarray | None = None,
) -> np.ndarray:
    """Slopes under a prior just strong enough to keep them finite. The intercept comes first.

    The search starts from the `known` slopes of a fit to the design's first columns.
    """
    some = pick_rows(design, spread_rows(len(design), 20_000))
    centred = some - some.sum(axis=0) / len(some)
    ridge = tuning.LOGISTIC_RIDGE * np.vecdot(centred.T, centred.T) / len(some) + 1e-6
    if known is None:
        known = special.logit([(labels.sum() + 0.5) / (len(labels) + 1)])
    start = np.concatenate([known, np.zeros(design.shape[1] - len(known))])
    return fit_logistic(design, labels, ridge, start, 1.0 if weights is None else weights)
