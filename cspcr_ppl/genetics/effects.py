"""The shifted test of many SNPs at once, each given the rest of its window.

For the score (y − m(z))·x, a row's expected label is φ(x, z), the chance of the top band less
that of the bottom one, turned by the sign of y − m(z). The scan also keeps the size of y − m(z).
With an outcome model μ as the control variate, a row then contributes

    w φ (y − μ(x, z, v))  +  φ (E_T[μ | x, z] − m(z)),

which has mean zero under the null if μ is right, or if w and the law of X | Z are. Every model
is least squares, so the sum is linear in the source's Y and its variance needs no resampling.
"""

from dataclasses import dataclass, field

import numpy as np

from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.regression import LeastSquares
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.stats.logistic import fit_logistic
from cspcr_ppl.stats.saddlepoint import BinaryNoise, Noise, ResidualNoise, normal_equivalent

_MIN_UNEXPLAINED = 0.5  # A SNP must vary by about one allele in one person, given the rest.
_MAX_SHIFT = 1.0  # The shift that Z explains is capped at this many standard deviations of V.
_MAX_RESIDUAL = 4.0  # The normal density ratio is not trusted for larger residuals.
_LEAST_T = 3.0  # Other columns' effects on V count as shared unless their t for a change is larger.
_NORMAL_WITHIN = 2.0  # The normal tail is good enough within this many standard errors.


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

    snps: np.ndarray
    source: LeastSquares
    outcome: LeastSquares
    target: LeastSquares | None
    _unexplained: dict[bytes, np.ndarray] = field(default_factory=dict)

    @classmethod
    def build(cls, cohort: Cohort, source: np.ndarray, target: np.ndarray | None) -> "Fits":
        outcome = LeastSquares(source, cohort.source.z, cohort.source.basis)
        if target is None:
            return cls(source, outcome, outcome, None)
        design = outcome.first(source.shape[1] + cohort.source.z.shape[1])
        return cls(source, design, outcome, LeastSquares(target, cohort.target.z))

    def unexplained(self, tested: np.ndarray) -> np.ndarray:
        """x − E[x | z] in the source, a column for each tested SNP."""
        if (key := tested.tobytes()) not in self._unexplained:
            self._unexplained[key] = (
                self.source.slope_weights(tested) * self.source.unexplained_squares[tested]
            )
        return self._unexplained[key]

    def surrogate_index(self, cohort: Cohort) -> np.ndarray:
        """For each target person, the part of the predicted Y that comes from V."""
        return cohort.target.basis @ self.outcome.slopes(cohort.y)[self.basis_columns]

    @property
    def basis_columns(self) -> slice:
        return slice(len(self.source.unexplained_squares), None)


class _ErrorShare:
    """One population's share of the estimates' error: Σ weights · noise, for each SNP."""

    def __init__(self, weights: np.ndarray, noise: Noise, variance: np.ndarray, df: int) -> None:
        self.weights, self.noise, self.variance, self.df = weights, noise, variance, df
        shares = weights.T**2 * noise.variances
        # Under the scaled weights, the noise law has the estimated variance.
        self.scale = np.sqrt(variance / np.maximum(shares.sum(1), 1e-100))
        self.squared_shares = np.einsum("ij,ij->i", shares, shares) * self.scale**4


def estimate(
    cohort: Cohort, fits: Fits, tested: np.ndarray, labels: np.ndarray, risk_snps: np.ndarray
) -> dict[str, np.ndarray]:
    """Test the SNP columns `tested`, whose label contrasts φ are `labels`.

    `risk_snps` are the SNP columns that move the variance of a binary trait. For each tested SNP,
    it returns the `effect` of an allele, its standard `error` and normal deviate `z`, the weights'
    `ess`, the share of people whose shift was `capped`, and how many `people` decide the result.
    """
    outcome, unexplained = fits.outcome, fits.unexplained(tested)
    residuals = _residuals(outcome, cohort.y, "the source's Y")
    scale = (labels * unexplained).sum(0)
    testable = (outcome.unexplained_squares[tested] > _MIN_UNEXPLAINED) & (scale > 1e-3)
    # The labels are scaled so that the sum estimates the effect of one allele.
    contrast = labels / np.where(testable, scale, np.inf)
    plug_in, parts = outcome.slope_weights(tested), []
    ess, capped = np.full(len(tested), float(len(residuals))), np.zeros(len(tested))
    from_source_v: np.ndarray | float = 0.0
    if (target := fits.target) is not None:
        testable &= target.unexplained_squares[tested] > _MIN_UNEXPLAINED
        shift = _SurrogateWeights(cohort, fits, target, tested, unexplained)
        contrast *= shift.weights
        ess, capped = shift.ess, shift.capped
        effect_weights = target.slope_weights(tested)
        through_v = cohort.target.basis.T @ effect_weights
        plug_in += (through_v.T @ outcome.slope_weights(fits.basis_columns).T).T
        index = _residuals(target, fits.surrogate_index(cohort), "the target's V")
        # A SNP's fitted effects on V also enter through the weights.
        in_source, in_target = shift.influences(contrast * residuals[:, None] * unexplained)
        from_source_v = outcome.variances(unexplained, in_source)
        from_source_v /= np.maximum(fits.source.unexplained_squares[tested], _MIN_UNEXPLAINED) ** 2
        variance = target.variances(effect_weights, index[:, None] + in_target)
        parts.append(_ErrorShare(effect_weights, ResidualNoise(index), variance, target.df))
    # Projecting the labels off the design removes any error of X | Z that is linear in Z.
    weights = plug_in + outcome.residuals(contrast)
    noise: Noise
    if cohort.binary:
        noise = BinaryNoise(_logits(cohort, fits.snps[:, risk_snps]))
        variance = noise.variances @ weights**2
    else:
        noise, variance = ResidualNoise(residuals), outcome.variances(weights, residuals[:, None])
    parts.append(_ErrorShare(weights, noise, variance + from_source_v, outcome.df))
    effect = cohort.y @ weights
    found = {"effect": effect, "ess": ess, "capped": capped, **_calibrate(effect, parts, testable)}
    return {name: np.where(testable, values, np.nan) for name, values in found.items()}


def _residuals(design: LeastSquares, values: np.ndarray, name: str) -> np.ndarray:
    residuals = design.residuals(values)
    if not (residuals.std(0) > 1e-6 * values.std(0) + 1e-12).all():
        raise InputError(
            f"There is no noise in {name}: it is constant, or the SNPs and the other columns "
            "determine it exactly. Check which columns are given as Y, V and Z."
        )
    return residuals


class _SurrogateWeights:
    """The surrogate weights, from normal models of V whose means differ between populations.

    The tested SNP's effect on V is the target's own, unshrunk. The rest of the difference is a
    function of Z, shrunk and capped: it costs power, and a SNP with no path to Y stays null under
    any such function.
    """

    def __init__(
        self,
        cohort: Cohort,
        fits: Fits,
        target: LeastSquares,
        tested: np.ndarray,
        unexplained: np.ndarray,
    ) -> None:
        source, shared = fits.source, slice(len(target.unexplained_squares))
        noise = _residuals(source, cohort.source.v, "the source's V")
        # V is rescaled so that its noise in the source is uncorrelated, with unit variance.
        values, vectors = np.linalg.eigh(noise.T @ noise / source.df)
        whiten = vectors / np.sqrt(np.maximum(values, 1e-12)) @ vectors.T
        v_source, v_target = cohort.source.v @ whiten, cohort.target.v @ whiten
        self._source_noise, self._target_noise = noise @ whiten, target.residuals(v_target)

        # The change in each column's effect on V is shrunk to 0 unless it is clear.
        slopes = source.slopes(v_source)[shared]
        change = target.slopes(v_target) - slopes
        with np.errstate(divide="ignore", invalid="ignore"):
            target_variance = (self._target_noise**2).sum(0) / target.df
            error = (
                1 / source.unexplained_squares[shared, None]
                + target_variance / target.unexplained_squares[:, None]
            )
            shrunk = change * np.fmax(0, 1 - _LEAST_T**2 * error / change**2)
        gap = target.means - source.means[shared]
        level = v_target.mean(0) - v_source.mean(0) - gap @ slopes
        shared_shift = level - gap @ shrunk + source.centred[:, shared] @ shrunk

        # A normal mean that moves by s has the log ratio s · (residual − s / 2).
        cap = _MAX_SHIFT / np.sqrt(len(level))
        self._clipped = self._source_noise.clip(-_MAX_RESIDUAL, _MAX_RESIDUAL)
        self._shifts, self.capped = [], np.zeros(len(tested))
        log_weights = np.zeros_like(unexplained)
        for k, residual in enumerate(self._clipped.T):
            rest = shared_shift[:, [k]] - shrunk[tested, k] * unexplained
            self.capped = np.maximum(self.capped, (np.abs(rest) > cap).mean(0))
            shift = rest.clip(-cap, cap) + change[tested, k] * unexplained
            log_weights += shift * (residual[:, None] - shift / 2)
            self._shifts.append(shift)
        self.weights = np.exp(log_weights.clip(-300, 300))
        self.ess = self.weights.sum(0) ** 2 / (self.weights**2).sum(0)

    def influences(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each population's noise in V, times the estimate's slope in the SNP's effect on V."""
        by_source = [_denoised_sums(terms * residual[:, None]) for residual in self._clipped.T]
        by_target = [
            _denoised_sums(terms * (residual[:, None] - shift))
            for residual, shift in zip(self._clipped.T, self._shifts, strict=True)
        ]
        return (
            (np.transpose(by_source) @ self._source_noise.T).T,
            (np.transpose(by_target) @ self._target_noise.T).T,
        )


def _denoised_sums(terms: np.ndarray) -> np.ndarray:
    """Column sums, with their sampling variance taken off their squares.

    When the outcome model is right the sums are pure noise, which the variance already holds.
    """
    sums = terms.sum(0)
    return np.sign(sums) * np.sqrt(np.maximum(sums**2 - np.einsum("ij,ij->j", terms, terms), 0))


def _logits(cohort: Cohort, snps: np.ndarray) -> np.ndarray:
    """The log odds of a binary trait, without the tested SNP, whose effect the null denies."""
    design = np.c_[np.ones(len(snps)), snps, cohort.source.z, cohort.source.basis]
    ridge = np.r_[0.0, np.ones(design.shape[1] - 1)]
    return design @ fit_logistic(design, cohort.y, ridge)


def _calibrate(
    effect: np.ndarray, parts: list[_ErrorShare], testable: np.ndarray
) -> dict[str, np.ndarray]:
    """Standard errors, normal deviates, and how many people each estimate rests on."""
    variance = np.where(testable, sum(part.variance for part in parts), np.nan)
    error = np.sqrt(variance)
    size = np.abs(effect) / error
    for k in np.flatnonzero(size > _NORMAL_WITHIN):
        terms = [(part.weights[:, k] * part.scale[k] / error[k], part.noise) for part in parts]
        size[k] = normal_equivalent(size[k], terms)
    # The variances are estimates: Student's law with Satterthwaite's degrees of freedom,
    # by Wallace's formula, which cannot underflow.
    df = variance**2 / sum(part.variance**2 / part.df for part in parts)
    size = np.sqrt((df - 0.5) * np.log1p(size**2 / df))
    people = variance**2 / sum(part.squared_shares for part in parts)
    return {"error": error, "z": np.copysign(size, effect), "people": people}
