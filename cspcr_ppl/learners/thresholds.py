"""A threshold on a score whose weights are unknown, such as a rule for who is treated.

A linear index finds the score's direction only roughly, so a step in it puts a band of rows on the
wrong side. The jump itself shows the direction far more sharply.
"""

import numpy as np
from scipy import special

from cspcr_ppl.stats.projection import Projection

# The widths of the soft step, in sd of the score. Each is narrow enough to gain on the last one,
# and wide enough to reach the rows that it left on the wrong side.
_WIDTHS = (0.3, 0.3, 0.2, 0.2, 0.12, 0.12, 0.07, 0.07, 0.04, 0.04, 0.025)
_STARTS = np.linspace(0.05, 0.95, 19)


def sharpened_score(
    lines: np.ndarray, index: np.ndarray, response: np.ndarray, given: Projection
) -> np.ndarray:
    """Weights (columns + 1) of the `lines` and a constant, such that the response jumps at zero.

    They start from those of the `index`, and follow Gauss–Newton steps as a soft step is narrowed.
    The regression `given` takes out what is linear.
    """
    design = np.c_[lines, np.ones(len(lines))]
    response = given.residuals(response)
    cuts = np.quantile(index, _STARTS)
    steps = given.residuals(1.0 * (index[:, None] > cuts))
    gains = (response @ steps) ** 2 / np.maximum((steps**2).sum(axis=0), 1)
    weights = Projection(design).slopes(index - cuts[gains.argmax()])
    for width in _WIDTHS:
        weights = weights / np.std(design @ weights)
        soft = special.expit(design @ weights / width)
        columns = given.residuals(np.c_[soft, design * (soft * (1 - soft) / width)[:, None]])
        jump = Projection(columns[:, :1]).slopes(response)[0]
        if not jump:
            break
        # A prior holds each move to about one width, beyond which the linearisation fails.
        ridge = np.r_[0, np.full(design.shape[1], response.var() / (jump * width) ** 2)]
        weights = weights + Projection(columns, ridge=ridge).slopes(response)[1:] / jump
    return np.asarray(weights / np.std(design @ weights))


def soft_step(lines: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(special.expit((lines @ weights[:-1] + weights[-1]) / _WIDTHS[-1]))


def improves(step: np.ndarray, n_weights: int, response: np.ndarray, given: Projection) -> bool:
    """Whether the step improves the regression, by Akaike's criterion for its free weights."""
    response, step = given.residuals(response), given.residuals(step)
    gain = (response @ step) ** 2 / max(step @ step * response.var(), 1e-300)
    return bool(gain > 2 * n_weights)
