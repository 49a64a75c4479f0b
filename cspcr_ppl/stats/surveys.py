"""Survey weights: the part that the covariates explain, and the rest."""

import numpy as np

from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.projection import Projection


def normalised(weights: np.ndarray | None) -> np.ndarray | None:
    """Weights of mean 1, or None if they are all equal."""
    if weights is None or np.ptp(weights) <= 1e-12 * weights.max():
        return None
    scaled = weights / weights.max()
    return np.maximum(scaled / scaled.mean(), 1e-100)


def log_mean_weight(weights: np.ndarray, rows: slice, columns: np.ndarray) -> np.ndarray:
    """About log E[weight | columns] at all rows, from the positive `weights` of some `rows`."""
    design, logs = np.c_[np.ones(len(columns)), columns], np.log(weights)
    if design.shape[1] * tuning.ROWS_A_HELPER_TERM > len(weights):
        return np.zeros(len(columns))
    fitted = design @ Projection(design[rows]).robust_slopes(logs)
    fitted = fitted.clip(fitted[rows].min(), fitted[rows].max())
    return fitted - np.log(np.exp(fitted[rows]).mean())


def unexplained_weights(weights: np.ndarray | None, columns: np.ndarray) -> np.ndarray | None:
    """The weights over their mean given the columns, if that makes them more even.

    Dividing by any function of the columns keeps the weighted law of Y given those columns. So a
    regression need pay only for the part of the weights that may depend on Y.
    """
    if weights is None:
        return None
    rest = normalised(weights / np.exp(log_mean_weight(weights, slice(None), columns)))
    return rest if rest is None or rest.var() < weights.var() else weights
