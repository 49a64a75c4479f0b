"""Weights that move the source's V towards the target's, from normal models of V."""

import numpy as np

from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.regression import LeastSquares, checked_residuals
from cspcr_ppl.stats.tuning import LOG_CAP_V, SPREAD_V

_FAR = 1.0  # in standard deviations of V
_MAX_RESIDUAL = 4.0  # The normal density ratio is not trusted for larger residuals.
_LEAST_T = 3.0  # Other columns' effects on V count as shared unless their t for a change is larger.


class SurrogateShift:
    """How V's mean given the SNPs and Z differs in the target, in units of the source's noise."""

    def __init__(self, cohort: Cohort, source: LeastSquares, target: LeastSquares) -> None:
        shared = slice(len(target.unexplained_squares))
        slopes, in_target = source.slopes(cohort.source.v), target.slopes(cohort.target.v)
        noise = checked_residuals(source, cohort.source.v, slopes, "the source's V")
        # V is rescaled so that its noise in the source is uncorrelated, with unit variance.
        values, vectors = np.linalg.eigh(noise.T @ noise / source.df)
        whiten = vectors / np.sqrt(np.maximum(values, 1e-12)) @ vectors.T
        v_source, v_target = cohort.source.v @ whiten, cohort.target.v @ whiten

        # The change in each column's effect on V is shrunk to 0 unless it is clear.
        slopes, in_target = slopes[shared] @ whiten, in_target @ whiten
        change = in_target - slopes
        with np.errstate(divide="ignore", invalid="ignore"):
            target_variance = (target.residuals(v_target, in_target) ** 2).sum(0) / target.df
            error = (
                1 / source.unexplained_squares[shared, None]
                + target_variance / target.unexplained_squares[:, None]
            )
            shrunk = change * np.fmax(0, 1 - _LEAST_T**2 * error / change**2)
        difference = target.means - source.means[shared]
        level = v_target.mean(0) - v_source.mean(0) - difference @ slopes
        shift = (level - difference @ shrunk + source.fitted(shrunk)).T
        noise = (noise @ whiten).clip(-_MAX_RESIDUAL, _MAX_RESIDUAL).T

        self._change = change
        self._own = change - shrunk  # A tested SNP's own change is never shrunk to 0.
        self._variances = source.unexplained_squares / len(noise.T)
        self._sizes, self._products = (shift**2).sum(axis=0), (shift * noise).sum(axis=0)
        self._noise_and_shift = np.vstack([noise, shift]).astype(source.rows.dtype)

    def far(self, tested: np.ndarray) -> np.ndarray:
        """The share of people whose V differs by over one sd, or 1 if a SNP's own shift does."""
        own = (self._change[tested] ** 2).sum(axis=1) * self._variances[tested]
        return np.where(own > _FAR**2, 1.0, np.mean(self._sizes > _FAR**2))

    def weights(self, tested: np.ndarray, unexplained: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Weights (SNPs, people) and their effective sizes. `unexplained` is each x − E[x | z].

        A normal mean that moves by s has the log ratio s · (noise − s / 2). Here s is the shared
        shift plus the SNP's own, scaled down as the general test scales V's ratio.
        """
        own = self._own[tested]
        own_sizes = (own**2).sum(axis=1)
        spread = np.sqrt(self._sizes.mean() + own_sizes * self._variances[tested])
        scale = (SPREAD_V / np.maximum(spread, SPREAD_V))[:, None]
        logs = (
            np.hstack([scale * own, -(scale**2) * own]).astype(unexplained.dtype)
            @ self._noise_and_shift
        )
        logs -= (scale**2 * own_sizes[:, None] / 2).astype(unexplained.dtype) * unexplained
        logs *= unexplained
        shared = np.array([self._products, self._sizes], unexplained.dtype)
        logs += np.hstack([scale, -(scale**2) / 2]).astype(unexplained.dtype) @ shared
        weights = np.exp(logs.clip(-30, LOG_CAP_V, out=logs), out=logs)
        return weights, weights.sum(axis=1) ** 2 / np.einsum("ij,ij->i", weights, weights)
