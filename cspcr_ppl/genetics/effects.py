"""The library's two sums for many SNPs at once, each given the rest of its window.

With least-squares models, the sums' balanced part is the SNP's direct effect in the source plus its
effect through V in the target. The rest of α, which guards against a wrong model of Y, is shortened
as in the general test. Both parts are linear in Y, so the variance needs no resampling.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cspcr_ppl.genetics.balanced import MIN_UNEXPLAINED
from cspcr_ppl.genetics.calibration import ErrorShare, Residuals, calibrate, row_products
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.regression import LeastSquares, checked_residuals, imputed
from cspcr_ppl.genetics.shift import SurrogateShift
from cspcr_ppl.stats.nuisance import kept_share, slack_for
from cspcr_ppl.stats.saddlepoint import BinaryNoise, Noise, ResidualNoise

STRONG_T = 4.0  # A term with a larger |t| counts as having a strong effect.
MAX_STRONG = 6
_MOST_CELLS = 2**21  # SNPs are tested in groups of at most this many calls, which bounds memory.


@dataclass(frozen=True)
class Fits:
    """The regressions of one window. The columns of each start with the SNPs.

    Attributes
    ----------
    snps
        The source's calls, with the missing ones imputed. Under surrogacy they are all 0.
    source
        For X given Z, and V given X and Z, in the source.
    outcome
        For Y given X, Z and V, in the source.
    target
        For V given X and Z in the target, or None if there is no V.
    """

    cohort: Cohort
    snps: np.ndarray
    source: LeastSquares
    outcome: LeastSquares
    target: LeastSquares | None

    @classmethod
    def build(
        cls, cohort: Cohort, calls: np.ndarray, grams: Sequence[np.ndarray | None] = (None, None)
    ) -> "Fits":
        """From `calls` (SNPs, people), with the source's people first.

        `grams` are each population's products of the SNPs, Z and V's terms, if they are at hand.
        """
        source, target = np.split(calls.T, [len(cohort.y)])
        if cohort.assume == "surrogacy":
            source, grams = np.zeros_like(source), (None, grams[1])
        source = imputed(source, cohort.source.z)
        outcome = LeastSquares(source, cohort.source.z, cohort.source.basis, gram=grams[0])
        if not cohort.has_v:
            return cls(cohort, source, outcome, outcome, None)
        design = outcome.first(source.shape[1] + cohort.source.z.shape[1])
        target = imputed(target, cohort.target.z)
        in_target = LeastSquares(target, cohort.target.z, gram=grams[1])
        return cls(cohort, source, design, outcome, in_target)

    def noises(self, risk_snps: np.ndarray) -> tuple[Residuals, Residuals | None]:
        """Of Y, and of any index in the target. `risk_snps` move the variance of a binary trait."""
        cohort = self.cohort
        law: Noise = ResidualNoise(self.residuals)
        if cohort.binary:
            law = BinaryNoise(cohort.logits(self.snps[:, risk_snps]))
        in_source = Residuals(self.outcome, self.residuals, law, cohort.source.families)
        if self.target is None:
            return in_source, None
        index = self.index_residuals
        return in_source, Residuals(
            self.target, index, ResidualNoise(index), cohort.target.families
        )

    @cached_property
    def slopes(self) -> np.ndarray:
        return self.outcome.slopes(self.cohort.y)

    @cached_property
    def residuals(self) -> np.ndarray:
        return checked_residuals(self.outcome, self.cohort.y, self.slopes, "the source's Y")

    @cached_property
    def through_v(self) -> np.ndarray:
        """In the target, each column's slopes on the terms of V."""
        assert self.target is not None
        return self.target.slopes(self.cohort.target.basis)

    @cached_property
    def index_residuals(self) -> np.ndarray:
        """In the target, those of the part of the predicted Y that comes from V."""
        assert self.target is not None
        on_v = self.slopes[self.basis_columns]
        index = self.cohort.target.basis @ on_v
        return checked_residuals(self.target, index, self.through_v @ on_v, "the target's V")

    @property
    def basis_columns(self) -> slice:
        return slice(len(self.source.unexplained_squares), None)


def strong_snps(fits: Fits, skipped: int = 0) -> np.ndarray:
    """The SNP columns after the first `skipped` with the strongest effects on the source's Y."""
    design, y = fits.source, fits.cohort.y
    slopes = design.slopes(y)
    noise = np.sqrt((design.residuals(y, slopes) ** 2).sum() / design.df)
    t = np.abs(slopes * np.sqrt(design.unexplained_squares))[: fits.snps.shape[1]] / noise
    t[:skipped] = 0
    best = np.argsort(-t, kind="stable")[:MAX_STRONG]
    return best[t[best] > STRONG_T]


def estimate(
    fits: Fits,
    tested: np.ndarray,
    risk_snps: np.ndarray,
    contrasts: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Test the SNP columns `tested`. `contrasts` (SNPs, people) replace x − E[x | z], if given.

    `risk_snps` are the SNP columns that move the variance of a binary trait. For each tested SNP,
    it returns the `effect` of an allele, its standard `error` and normal deviate `z`, the weights'
    `ess`, the share of people whose V is `far` from the target's, and how many `people` decide the
    result.
    """
    sums, step = _Sums(fits, risk_snps), max(1, _MOST_CELLS // len(fits.snps))
    groups = [slice(start, start + step) for start in range(0, len(tested), step)]
    by_group = [sums(tested[g], None if contrasts is None else contrasts[g]) for g in groups]
    return {name: np.concatenate([part[name] for part in by_group]) for name in by_group[0]}


class _Sums:
    """What all the SNPs of a window share. Calling it tests some of them."""

    def __init__(self, fits: Fits, risk_snps: np.ndarray) -> None:
        self.fits, (self.in_source, self.in_target) = fits, fits.noises(risk_snps)
        self.has_x = fits.cohort.assume != "surrogacy"
        if fits.target is not None and self.has_x:
            self.shift = SurrogateShift(fits.cohort, fits.source, fits.target)

    def __call__(self, tested: np.ndarray, contrasts: np.ndarray | None) -> dict[str, np.ndarray]:
        fits, n = self.fits, len(self.fits.snps)
        testable = (fits.outcome.unexplained_squares[tested] > MIN_UNEXPLAINED) | (not self.has_x)
        # The balanced sum is this combination of the outcome model's slopes.
        combination, parts = np.eye(len(fits.slopes))[tested], []
        if fits.target is not None and self.in_target is not None:
            testable &= fits.target.unexplained_squares[tested] > MIN_UNEXPLAINED
            combination[:, fits.basis_columns] = fits.through_v[tested]
            parts.append(ErrorShare(fits.target.slope_weights(tested), self.in_target))
        effect, guess = combination @ fits.slopes, None

        estimates = {"ess": np.full(len(tested), float(n)), "far": np.zeros(len(tested))}
        if self.has_x and (fits.target is not None or contrasts is not None):
            unexplained = fits.source.unexplained(tested)
            guess = unexplained if contrasts is None else contrasts.astype(unexplained.dtype)
            if fits.target is not None:
                weights, estimates["ess"] = self.shift.weights(tested, unexplained)
                estimates["far"] = self.shift.far(tested)
                guess = np.multiply(weights, guess, out=weights)
            scale = row_products(guess, unexplained)
            testable &= scale > 1e-3
            guess /= np.where(testable, scale, np.inf)[:, None]  # so that it is for one allele
            combination = self._shorten(guess, combination)
            effect += guess @ fits.residuals.astype(guess.dtype)
        alpha = fits.outcome.weights(combination)
        if guess is not None:
            alpha += guess
        parts.append(ErrorShare(alpha, self.in_source))
        estimates |= {"effect": effect, **calibrate(effect, parts, testable)}
        return {name: np.where(testable, values, np.nan) for name, values in estimates.items()}

    def _shorten(self, guess: np.ndarray, combination: np.ndarray) -> np.ndarray:
        """Scale α's first guess in place, by the share of its rest that is kept.

        The rest is the guess less its fit, so the combination that is returned takes that fit off.
        """
        fit = self.fits.outcome
        guess -= guess.mean(axis=1, keepdims=True)
        products = guess @ fit.rows.T
        rest = np.maximum(row_products(guess, guess) - fit.explained_squares(products), 0)
        whole = rest + fit.explained_squares(combination)
        kept = kept_share(rest, whole, slack_for(guess.shape[1]))[:, None]
        guess *= kept.astype(guess.dtype)
        return combination - kept * products
