"""The tail of a weighted sum of chi-squared variables, with a small relative error.

The tail is the inverse Laplace transform of M(s) / s, with M the moment generating function.
On a hyperbola through the saddle point the integrand has the size of the answer and hardly
oscillates, so nothing cancels and the trapezoid rule converges geometrically.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cspcr_ppl.runtime.errors import InputError

_STEP = 1 / 16
_BEND = 0.5  # below 1, so that the integrand also decays where it is nearly Gaussian
_ROUNDING = 1e-10  # a negative eigenvalue this small, relative to the largest, is a zero


def weighted_chi2_sf(statistic: ArrayLike, eigenvalues: ArrayLike) -> Any:
    """Return P(Σ λᵢ χ²₁ ≥ statistic) for independent chi-squared variables.

    Parameters
    ----------
    statistic : float or array
        Where to evaluate the tail.
    eigenvalues : array
        The weights λ: non-negative, at least one positive. They may repeat.

    Returns
    -------
    float or array
        The tail, shaped as `statistic`. It underflows to 0 below about 1e-308.

    Examples
    --------
    >>> round(weighted_chi2_sf(5.991, [1.0, 1.0]), 4)
    0.05
    """
    values = np.asarray(statistic, dtype=float)
    weights = np.atleast_1d(np.asarray(eigenvalues, dtype=float))
    if np.isnan(values).any():
        raise InputError("statistic must be a number, got NaN.")
    if weights.ndim != 1 or not np.isfinite(weights).all():
        raise InputError(f"eigenvalues must be a vector of finite numbers, got {weights}.")
    largest = weights.max(initial=0.0)
    if largest == 0 or weights.min() < -_ROUNDING * largest:
        raise InputError(f"eigenvalues must be non-negative and not all zero, got {weights}.")
    weights = weights[weights > 0] / largest
    tails = [_tail(float(value) / float(largest), weights) for value in values.flat]
    return tails[0] if values.ndim == 0 else np.reshape(tails, values.shape)


def _tail(x: float, weights: np.ndarray) -> float:
    """The tail for weights whose largest is 1."""
    total = float(weights.sum())
    if x < 1e-34:  # the lower tail is below sqrt(x), which rounds away beside 1
        return 1.0
    if x > 2 * total + 3000:  # Chernoff's bound at s = 1/4 has underflowed
        return 0.0
    upper = x >= total
    saddle, curvature = _saddle(x, weights, upper)
    width = curvature**-0.5
    steps = np.arange(0, math.acosh(1 + 60 / (_BEND * width * x)) + 1, _STEP)
    sinh, cosh = np.sinh(steps), np.cosh(steps)
    s = saddle + width * (_BEND * (cosh - 1) + 1j * sinh)
    exponent = -0.5 * np.log(1 - 2 * np.outer(s, weights)).sum(axis=1) - s * x
    peak = exponent[0].real
    terms = (np.exp(exponent - peak) * (_BEND * sinh + 1j * cosh) / s).imag
    integral = math.exp(peak) * width * _STEP * float(terms.sum() - terms[0] / 2) / math.pi
    # Left of the pole at 0 the integral is minus the lower tail.
    return min(1.0, max(0.0, integral if upper else 1 + integral))


def _saddle(x: float, weights: np.ndarray, upper: bool) -> tuple[float, float]:
    """Minimise log M(s) − s·x − log|s| on one side of 0; return s and the curvature there."""
    low, high = (0.0, 0.5) if upper else (-(len(weights) / 2 + 1) / x, -1 / x)
    s = max(0.25, 0.5 - 0.5 / x) if upper else (low + high) / 2
    while True:
        scaled = weights / (1 - 2 * s * weights)
        slope = float(scaled.sum()) - x - 1 / s
        curvature = 2 * float(scaled @ scaled) + s**-2
        # Any crossing point gives the same integral; it need only be near the saddle.
        if slope**2 < 1e-2 * curvature:
            return s, curvature
        low, high = (low, s) if slope > 0 else (s, high)
        s -= slope / curvature
        if not low < s < high:
            s = (low + high) / 2
