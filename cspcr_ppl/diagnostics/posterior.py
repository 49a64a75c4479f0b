"""How the fitted factors' uncertainty enters a result, and whether their fits can be believed."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cspcr_ppl.data.data import Data
from cspcr_ppl.diagnostics.arviz_bridge import mixing
from cspcr_ppl.diagnostics.weights import effective_size
from cspcr_ppl.models.declared import arguments
from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.posterior import Parameters
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.seeds import Stream, stream

_DRAWS = 100
MIXED_RHAT, ENOUGH_DRAWS = 1.05, 100


@dataclass(frozen=True)
class Convergence:
    """R-hat, ESS and divergences are for draws. `curvature` is for Laplace and SVI, and is 1 where
    the log posterior falls as a Gaussian's does. `centred` names the parameters whose priors read
    other parameters."""

    population: str
    factor: str
    method: str
    n_rows: int | None
    has_uncertainty: bool
    converged: bool
    n_draws: int | None
    rhat: float | None
    ess: float | None
    divergences: int | None
    curvature: float | None
    centred: list[str]


def describe_convergence(population: str, factor: Factor) -> Convergence | None:
    posterior = factor.posterior
    if posterior is None:
        return None
    report, n_draws, rhat, ess = posterior.report, None, None, None
    if posterior.draws is not None:
        n_draws = int(np.prod(next(iter(posterior.draws.values())).shape[:2]))
        if (key := f"mixing of {population} {factor.role}") not in posterior.notes:
            posterior.notes[key] = _mixing(posterior.draws, factor.core)
        rhat, ess = posterior.notes[key]
    return Convergence(
        population=population,
        factor=factor.role,
        method=report.method,
        n_rows=report.n_rows,
        has_uncertainty=posterior.uncertain,
        converged=report.converged,
        n_draws=n_draws,
        rhat=rhat,
        ess=ess,
        divergences=report.divergences,
        curvature=report.curvature,
        centred=list(factor.core.centred),
    )


def _mixing(draws: Parameters, factor: Factor) -> tuple[float | None, float | None]:
    """Of the parameters, or if those disagree, of what they predict: the test uses nothing else."""
    rhat, ess = mixing(draws)
    if (rhat or 1) <= MIXED_RHAT and (ess or np.inf) >= ENOUGH_DRAWS:
        return rhat, ess
    predicted = factor.predicted_draws()
    return (rhat, ess) if predicted is None else mixing({"predicted": predicted})


def ess_interval(
    data: Data,
    log_weights: np.ndarray,
    moving: list[tuple[Factor, float]],
    seed: int,
    bound: float = np.inf,
) -> list[float] | None:
    """A 90% interval for the ESS, from the error of each factor in `moving`, with its sign.

    The fitted weights already hold their estimation noise. A posterior draw adds that noise again,
    which nearly always lowers the ESS, so the draws' own quantiles can all lie below the estimate.
    Each draw is therefore applied in both directions, and half the difference keeps only its
    first-order effect. Where weights are capped, a factor moves a log weight by at most `bound`.
    """
    draws, numbers = [], dict[str, int]()
    for factor, sign in moving:
        if sign and factor.posterior is not None and factor.uncertain:
            # One posterior used twice gets the same draws, so that its terms cancel.
            number = numbers.setdefault(factor.posterior.identity, len(numbers))
            rng = stream(seed, Stream.ESS_INTERVAL, number)
            params = factor.parameter_draws(_DRAWS, rng)
            draws.append(
                (factor, sign, [params[k] for k in rng.integers(len(params), size=_DRAWS)])
            )
    if not draws:
        return None
    alive = np.flatnonzero(log_weights > -np.inf)
    first, second = np.full((2, 2, _DRAWS), -np.inf)  # log Σ w and log Σ w², for each direction
    for rows in row_chunks(len(alive)):
        moves, part = np.zeros((_DRAWS, len(alive[rows]))), data[alive[rows]]
        for factor, sign, params in draws:
            value, z, x = arguments(part, factor.role)
            base = factor.given(z, x).log_prob(value)
            moved = np.array([factor.at(p).given(z, x).log_prob(value) for p in params]) - base
            moves += np.clip(sign * moved, -bound, bound)
        moves = np.nan_to_num(moves, nan=0.0, posinf=1e3, neginf=-1e3)
        logs = log_weights[alive[rows]] + np.stack([moves, -moves])
        first = np.logaddexp(first, special.logsumexp(logs, axis=-1))
        second = np.logaddexp(second, special.logsumexp(2 * logs, axis=-1))
    forward, backward = 2 * first - second
    ratio = np.exp(np.quantile(np.abs(forward - backward) / 2, 0.9))
    if ratio < 1 + 1e-9:  # The factors cancel, so the weights have no error.
        return None
    ess = effective_size(np.exp(log_weights - log_weights.max()))
    return [float(max(ess / ratio, 1)), float(min(ess * ratio, len(alive)))]
