"""The engine under every default test: two sums, and each row's influence on their total.

    T = Σ over the target of  mass · ξ · (μ − m)   +   Σ over rows with an outcome of  α · (y − μ)

ξ is a contrast of X with mean zero given Z, y is a feature of Y, μ is its regression on X, Z and
V, m is μ's mean given Z, and α is about ξ times the density ratio. T estimates the covariance of ξ
with y in the target. Its bias is (error of α) × (error of μ) plus (error of E[ξ | Z]) × (error of
m), so one of each pair may be wrong.

A caller makes five choices, and gives them as arrays:

    the contrasts of X                  `contrasts`, on both sides
    the feature of Y                    `predictions` and `residuals`
    what stands for the target          `TargetRows`, `TargetArms` or `TargetDraws`
    the rows that correct predictions   `Correction`
    the regressions and weights         `centring` and `fit`; `mass` and `weights`
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.clusters import Clusters
from cspcr_ppl.stats.nuisance import Centring, OutcomeFit, first_guess, slack_for
from cspcr_ppl.stats.projection import Projection
from cspcr_ppl.stats.variance import Influence, Part, VarianceModel


@dataclass(frozen=True)
class TargetRows:
    """The target's own rows, whose masses and regression on Z are those of `centring`."""

    centring: Centring
    contrasts: np.ndarray  # ξ, (n, K); the first `n_trends` are trends
    predictions: np.ndarray  # μ, (n,)
    n_trends: int


@dataclass(frozen=True)
class TargetArms(TargetRows):
    """The same, where `contrasts` are sums of the weights of X's arms, and m is fitted by arm."""

    noise: np.ndarray  # μ less its own arm's m, (n,)
    further: np.ndarray  # each row's influence through the mix of Z, (n, K)


@dataclass(frozen=True)
class TargetDraws:
    """Draws of X and V from the target's model, averaged at each of n values of Z.

    An effect needs the `squares`. If `paired`, the values of Z are those of the correcting rows,
    one for one.
    """

    mass: np.ndarray  # (n,)
    products: np.ndarray  # the mean of ξ · (μ − m), (n, K)
    squares: np.ndarray | None = None  # the mean of ξ², (n, K)
    clusters: Clusters | None = None
    paired: bool = False


@dataclass(frozen=True)
class Correction:
    """Rows that have an outcome, and the `weights` that carry them to the target.

    `fit` is μ's regression if it was fitted to these very rows. It is None if each row's μ comes
    from other rows, or is exact. Then `balancing` may have further summands, which cancel the
    error in μ's slopes.
    """

    weights: np.ndarray  # (n,)
    contrasts: np.ndarray  # ξ, (n, 1 or K)
    residuals: np.ndarray  # y − μ, (n,) or (n, K)
    clusters: Clusters | None = None
    fit: OutcomeFit | None = None
    balancing: np.ndarray | None = None  # (n, K)


def two_sums(
    target: TargetRows | TargetDraws | None, correction: Correction | None, null: bool = False
) -> Influence:
    """T for each contrast, with each row's influence on it.

    A sum that is zero is given as None: the second where the target's rows have their own
    outcomes, and the first where μ does not depend on X. `null` is for a test, and not for an
    interval. It shortens α, and holds the variance near the one that the null implies.
    """
    parts: dict[str, Part] = {}
    spread = None
    if isinstance(target, TargetDraws):
        parts["target"], spread = _over_draws(target)
    elif isinstance(target, TargetArms):
        parts["target"], spread = _over_arms(target), np.ones(target.contrasts.shape[1])
    elif target is not None:
        parts["target"], spread = _over_rows(target, null)
    if correction is not None and correction.fit is not None:
        assert isinstance(target, TargetRows), "μ's regression spans the target's rows too."
        corrected = _balanced(correction, correction.fit, target, null)
        parts = _with_imputation_error(correction.fit, corrected, parts["target"])
    elif correction is not None:
        parts["correction"] = _held_out(correction, null)
    paired = isinstance(target, TargetDraws) and target.paired
    return Influence(parts, spread, paired)


def _over_draws(target: TargetDraws) -> tuple[Part, np.ndarray | None]:
    """The first sum, and each contrast's mean square. What trends explain of it is not noise."""
    total, noise, spread = target.mass @ target.products, target.products, None
    if target.squares is not None:
        spread = np.maximum(target.mass @ target.squares, 1e-300)
        noise = noise - total / spread * target.squares
    return Part(total, target.mass[:, None], noise, None, target.clusters), spread


def _over_rows(target: TargetRows, null: bool) -> tuple[Part, np.ndarray]:
    """The same over real rows, where m is a regression on their Z."""
    centring, contrasts = target.centring, target.contrasts
    multipliers = centring.mass[:, None] * contrasts
    deviations = centring.projection.residuals(target.predictions)
    fit = centring.projection.extended(contrasts[:, : target.n_trends])
    total, clusters = deviations @ multipliers, centring.sample.clusters
    model = partial(_variances_given_z, centring.for_variances) if null else None
    part = Part(total, multipliers, fit.added.residuals(deviations), fit, clusters, model)
    return part, np.einsum("nk,nk->k", multipliers, contrasts)


def _over_arms(target: TargetArms) -> Part:
    """The weights balance every term of m, so m cancels from the total."""
    centring = target.centring
    multipliers, clusters = centring.mass[:, None] * target.contrasts, centring.sample.clusters
    total = target.predictions @ multipliers
    return Part(total, multipliers, target.noise, None, clusters, further=target.further)


def _held_out(correction: Correction, null: bool) -> Part:
    """The second sum, where no row's μ has seen its y."""
    alpha = correction.weights[:, None] * correction.contrasts
    residuals = correction.residuals.reshape(len(alpha), -1)
    total = np.einsum("nk,nk->k", alpha, residuals)
    if correction.balancing is not None:
        total = total + correction.balancing.sum(axis=0)
    model = _one_variance if null else None
    return Part(total, alpha, residuals, None, correction.clusters, model, correction.balancing)


def _balanced(correction: Correction, fit: OutcomeFit, target: TargetRows, null: bool) -> Part:
    """The second sum, with α moved so that an error in μ's slopes cancels between the two."""
    alpha = first_guess(correction.weights, correction.contrasts, target.contrasts)
    alpha = fit.balanced(alpha, target.contrasts, target.centring.mass)
    if null:
        alpha = fit.trimmed(alpha, slack_for(len(alpha)))

    # A survey weight may go with the size of its row's noise, and counts twice in the variance.
    squares = None if fit.sample.weights is None else fit.sample.weights**2
    model: VarianceModel | None = None
    if fit.logistic:
        model = partial(_binomial_variances, fit.gradient[fit.source, None], squares)
    elif null:
        on_z = partial(Projection, target.centring.design[fit.source], squares)
        model = partial(_variances_given_z, on_z)
    residuals = correction.residuals
    return Part(residuals @ alpha, alpha, residuals, fit.projection, correction.clusters, model)


def _with_imputation_error(fit: OutcomeFit, correction: Part, target: Part) -> dict[str, Part]:
    """The rows that gaps were filled from have an influence through those fills too."""
    if fit.hidden is not None:
        scale = fit.gradient / fit.gradient[fit.source].mean()
        multipliers = np.vstack([-correction.multipliers, target.multipliers]) * scale[:, None]
        further = fit.hidden.influence(multipliers)
        correction = replace(correction, further=further[fit.source])
        earlier = 0 if target.further is None else target.further
        target = replace(target, further=earlier + further[fit.target])
    return {"correction": correction, "target": target}


def _one_variance(noise: np.ndarray) -> np.ndarray:
    return np.mean(noise**2, axis=0)


def _binomial_variances(
    variances: np.ndarray, weights: np.ndarray | None, noise: np.ndarray
) -> np.ndarray:
    return (
        variances if weights is None else variances * (weights @ noise**2) / (weights @ variances)
    )


def _variances_given_z(regression: Callable[[], Projection], noise: np.ndarray) -> np.ndarray:
    """Under the null, the noise given Z has the same size at every X."""
    squares, on_z = noise**2, regression()
    if on_z.rank * tuning.ROWS_A_HELPER_TERM > len(squares):
        return np.average(squares, axis=0, weights=on_z.weights)
    return np.maximum(squares - on_z.residuals(squares), 0)
