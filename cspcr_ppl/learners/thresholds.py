"""A threshold on a score whose weights are unknown, such as a rule for who is treated.

A linear index finds the score's direction only roughly, so a step in it puts a band of rows on the
wrong side. The jump itself shows the direction far more sharply.
"""

import numpy as np

from cspcr_ppl.runtime.arrays import Matrix, combine, side_by_side, totals
from cspcr_ppl.stats.logistic import chance_of
from cspcr_ppl.stats.projection import Projection

# The widths of the soft step, in sd of the score. Each is narrow enough to gain on the last one,
# and wide enough to reach the rows that it left on the wrong side.
_WIDTHS = (0.3, 0.3, 0.2, 0.2, 0.12, 0.12, 0.07, 0.07, 0.04, 0.04, 0.025)
_STARTS = np.linspace(0.05, 0.95, 19)
_NEGLIGIBLE = 1e-12  # of the mean square of a step, which is only rounding


def sharpened_score(
    lines: np.ndarray, index: np.ndarray, response: np.ndarray, given: Projection
) -> np.ndarray:
    """Weights (columns + 1) of the `lines` and a constant, such that the response jumps at zero.

    They start from those of the `index`, and follow Gauss–Newton steps as a soft step is narrowed.
    The regression `given` takes out what is linear.
    """
    design = side_by_side(lines, np.ones((len(lines), 1)))
    response = given.residuals(response)
    cuts = np.quantile(index, _STARTS)
    gram, sums = _beyond(given, 1.0 * (index > cuts[:, None]), response)
    gains = sums**2 / np.maximum(gram.diagonal(), 1)
    weights, variance = Projection(design).slopes(index - cuts[gains.argmax()]), response.var()
    columns = np.empty((1 + design.shape[1], len(design)))
    for width in _WIDTHS:
        score = design @ weights
        spread = score.std()
        weights, columns[0] = weights / spread, (soft := chance_of(score / (spread * width)))
        np.multiply(design.T, soft * (1 - soft) / width, out=columns[1:])
        gram, sums = _beyond(given, columns, response)
        if not gram[0, 0] > _NEGLIGIBLE * len(design) or not (jump := sums[0] / gram[0, 0]):
            break
        # A prior holds each move to about one width, beyond which the linearisation fails.
        ridge = np.r_[0, np.full(design.shape[1], variance / (jump * width) ** 2)]
        weights = weights + np.linalg.lstsq(gram + np.diag(ridge), sums)[0][1:] / jump
    return np.asarray(weights / np.std(design @ weights))


def _beyond(
    given: Projection, rows: np.ndarray, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Products of what `given` leaves of the `rows` (k, n): together, and with its residuals."""
    along = totals(rows.T, given.design) @ given.root
    return rows @ rows.T - along @ along.T, rows @ residuals


def soft_step(lines: Matrix, weights: np.ndarray) -> np.ndarray:
    return chance_of((combine(lines, weights[:-1]) + weights[-1]) / _WIDTHS[-1])


def improves(step: np.ndarray, n_weights: int, response: np.ndarray, given: Projection) -> bool:
    """Whether the step improves the regression, by Akaike's criterion for its free weights."""
    response, step = given.residuals(response), given.residuals(step)
    gain = (response @ step) ** 2 / max(step @ step * response.var(), 1e-300)
    return bool(gain > 2 * n_weights)
