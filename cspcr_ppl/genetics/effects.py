"""The library's two sums for many SNPs at once, each given the rest of its window.

With least-squares models, the sums' balanced part is the SNP's direct effect in the source plus its
effect through V in the target. The rest of α, which guards against a wrong model of Y, is shortened
as in the general test. Both parts are linear in Y, so the variance needs no resampling.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.regression import LeastSquares, checked_residuals, imputed
from cspcr_ppl.genetics.shift import SurrogateShift
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.nuisance import kept_share, slack_for
from cspcr_ppl.stats.saddlepoint import BinaryNoise, Noise, ResidualNoise, normal_equivalent

MIN_UNEXPLAINED = 0.5  # A SNP must vary by about one allele in one person, given the rest.
STRONG_T = 4.0  # A term with a larger |t| counts as having a strong effect.
MAX_STRONG = 6
_NORMAL_WITHIN = 2.0  # The normal tail is good enough within this many standard errors.
_MOST_CELLS = 2**21  # SNPs are tested in groups of at most this many calls, which bounds memory.


@dataclass(frozen=True)
class Fits:
    """The regressions of one window. The columns of each start with the SNPs.

    Attributes
    ----------
    snps
        The source's calls, with the missing ones imputed.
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
    def build(cls, cohort: Cohort, calls: np.ndarray) -> "Fits":
        """From `calls` (SNPs, people), with the source's people first."""
        source, target = np.split(calls.T, [len(cohort.y)])
        source = imputed(source, cohort.source.z)
        outcome = LeastSquares(source, cohort.source.z, cohort.source.basis)
        if not cohort.has_v:
            return cls(cohort, source, outcome, outcome, None)
        design = outcome.first(source.shape[1] + cohort.source.z.shape[1])
        in_target = LeastSquares(imputed(target, cohort.target.z), cohort.target.z)
        return cls(cohort, source, design, outcome, in_target)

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


class _Noise:
    """One population's residuals, and the variance of sums of them."""

    def __init__(
        self, fit: LeastSquares, residuals: np.ndarray, law: Noise, families: Clusters | None
    ) -> None:
        self.law, self.families, self.df = law, families, float(fit.df)
        self.usual = residuals @ residuals / fit.df
        self.restored = fit.restored(residuals, families).astype(fit.rows.dtype)
        if families is not None:
            self.df = min(self.df, max(families.effective_count() - 1, 1))

    def variances(self, squares: np.ndarray) -> np.ndarray:
        """For squared weights (SNPs, people), as if the people were unrelated.

        It is the larger of the usual estimate and the sandwich. The first is wrong when the noise
        varies with genotype; the second is erratic when a few people carry the weight.
        """
        if isinstance(self.law, BinaryNoise):
            return squares @ self.law.variances.astype(squares.dtype)
        return np.maximum(squares.sum(axis=1) * self.usual, squares @ self.restored**2)


class _ErrorShare:
    """One population's share of the estimates' error: Σ weights · noise, for each SNP."""

    def __init__(self, weights: np.ndarray, noise: _Noise) -> None:
        self.weights, self.noise, shares = weights, noise, weights**2
        self.variance = noise.variances(shares).astype(float)
        if isinstance(noise.law, BinaryNoise):
            shares *= noise.law.variances.astype(shares.dtype)
        # Under the scaled weights, the noise law has the estimated variance.
        total = np.maximum(shares.sum(axis=1).astype(float), 1e-300)
        self.scale = np.sqrt(self.variance / total)
        self.squared_shares = _row_products(shares, shares) / total * self.scale**2 * self.variance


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
        self.fits, cohort = fits, fits.cohort
        law: Noise = ResidualNoise(fits.residuals)
        if cohort.binary:
            law = BinaryNoise(cohort.logits(fits.snps[:, risk_snps]))
        self.in_source = _Noise(fits.outcome, fits.residuals, law, cohort.source.families)
        if fits.target is not None:
            index = fits.index_residuals
            self.in_target = _Noise(
                fits.target, index, ResidualNoise(index), cohort.target.families
            )
            self.shift = SurrogateShift(cohort, fits.source, fits.target)

    def __call__(self, tested: np.ndarray, contrasts: np.ndarray | None) -> dict[str, np.ndarray]:
        fits, n = self.fits, len(self.fits.snps)
        testable = fits.outcome.unexplained_squares[tested] > MIN_UNEXPLAINED
        # The balanced sum is this combination of the outcome model's slopes.
        combination, parts = np.eye(len(fits.slopes))[tested], []
        if fits.target is not None:
            testable &= fits.target.unexplained_squares[tested] > MIN_UNEXPLAINED
            combination[:, fits.basis_columns] = fits.through_v[tested]
            parts.append(_ErrorShare(fits.target.slope_weights(tested), self.in_target))
        effect, guess = combination @ fits.slopes, None

        estimates = {"ess": np.full(len(tested), float(n)), "far": np.zeros(len(tested))}
        if fits.target is not None or contrasts is not None:
            unexplained = fits.source.unexplained(tested)
            guess = unexplained if contrasts is None else contrasts.astype(unexplained.dtype)
            if fits.target is not None:
                weights, estimates["ess"] = self.shift.weights(tested, unexplained)
                estimates["far"] = self.shift.far(tested)
                guess = np.multiply(weights, guess, out=weights)
            scale = _row_products(guess, unexplained)
            testable &= scale > 1e-3
            guess /= np.where(testable, scale, np.inf)[:, None]  # so that it is for one allele
            combination = self._shorten(guess, combination)
            effect += guess @ fits.residuals.astype(guess.dtype)
        alpha = fits.outcome.weights(combination)
        if guess is not None:
            alpha += guess
        parts.append(_ErrorShare(alpha, self.in_source))
        estimates |= {"effect": effect, **_calibrate(effect, parts, testable)}
        return {name: np.where(testable, values, np.nan) for name, values in estimates.items()}

    def _shorten(self, guess: np.ndarray, combination: np.ndarray) -> np.ndarray:
        """Scale α's first guess in place, by the share of its rest that is kept.

        The rest is the guess less its fit, so the combination that is returned takes that fit off.
        """
        fit = self.fits.outcome
        guess -= guess.mean(axis=1, keepdims=True)
        products = guess @ fit.rows.T
        rest = np.maximum(_row_products(guess, guess) - fit.explained_squares(products), 0)
        whole = rest + fit.explained_squares(combination)
        kept = kept_share(rest, whole, slack_for(guess.shape[1]))[:, None]
        guess *= kept.astype(guess.dtype)
        return combination - kept * products


def _row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)


def _between_relatives(parts: list[_ErrorShare]) -> np.ndarray | float:
    """What the products of relatives' summands add to the variance, across both populations."""
    totals, own = 0.0, 0.0
    for part in parts:
        if part.noise.families is None:
            return 0.0
        summands = (part.weights * part.noise.restored).T
        totals, own = totals + part.noise.families.totals(summands), own + (summands**2).sum(axis=0)
    return np.maximum(np.sum(np.square(totals), axis=0) - own, 0)


def _calibrate(
    effect: np.ndarray, parts: list[_ErrorShare], testable: np.ndarray
) -> dict[str, np.ndarray]:
    """Standard errors, normal deviates, and how many people each estimate rests on."""
    variance = np.where(testable, sum(part.variance for part in parts), np.nan)
    error = np.sqrt(variance + _between_relatives(parts))
    size = np.abs(effect) / error
    for k in np.flatnonzero(size > _NORMAL_WITHIN):
        unit = 1 / np.sqrt(variance[k])
        summands = [(p.weights[k].astype(float) * (p.scale[k] * unit), p.noise.law) for p in parts]
        size[k] = normal_equivalent(size[k], summands)
    # The variances are estimates: Student's law with Satterthwaite's degrees of freedom,
    # by Wallace's formula, which cannot underflow.
    df = variance**2 / sum(part.variance**2 / part.noise.df for part in parts)
    size = np.sqrt((df - 0.5) * np.log1p(size**2 / df))
    people = variance**2 / sum(part.squared_shares for part in parts)
    return {"error": error, "z": np.copysign(size, effect), "people": people}
