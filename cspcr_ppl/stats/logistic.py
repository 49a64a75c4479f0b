"""Logistic regression's likelihood, and its ridge fit by the library's Newton solver."""

import numpy as np
from scipy import special

from cspcr_ppl.stats.newton import Objective, laplace

_TOLERANCE = 1e-4  # of the mean log likelihood, which is far below its sampling noise


def newton_equations(
    design: np.ndarray,
    y: np.ndarray,
    logit: np.ndarray,
    weights: np.ndarray | float = 1.0,
    least_variance: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The sides of gram @ slopes = moment, whose solution is one Newton step from `logit`.

    `least_variance` damps a step that is taken without a line search.
    """
    chance = special.expit(logit)
    variance = np.maximum(chance * (1 - chance), least_variance)
    rooted = design * np.sqrt(weights * variance)[:, None]
    return rooted.T @ rooted, (weights * (variance * logit + y - chance)) @ design


def fit_logistic(
    design: np.ndarray,
    y: np.ndarray,
    ridge: np.ndarray,
    weights: np.ndarray | float = 1.0,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """The slopes that minimise minus the log likelihood plus Σ ridge · slope² / 2."""

    def value(slopes: np.ndarray) -> float:
        logit = design @ slopes
        losses = np.log1p(np.exp(-np.abs(logit))) + np.maximum(logit, 0) - y * logit
        return float(np.sum(weights * losses) + ridge @ slopes**2 / 2)

    def derivatives(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gram, moment = newton_equations(design, y, design @ slopes, weights)
        hessian = gram + np.diag(ridge)
        return hessian @ slopes - moment, hessian

    start = np.zeros(design.shape[1]) if start is None else start
    objective, tolerance = Objective(value, derivatives), _TOLERANCE * len(y)
    return laplace(objective, [start], "a logistic regression", tolerance).mean
