"""The one value of a factor's parameters that stands for its posterior's draws.

The test uses only densities, so a point is judged by what it predicts. The draws' mean is nearly
always best. It is not where it falls between modes that differ only in their labels, or off the
bent ridge of a scale and the values that it multiplies.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import special

from cspcr_ppl.models.factor import Factor
from cspcr_ppl.models.posterior import Parameters, mean_of, pooled
from cspcr_ppl.runtime.arrays import standardise
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.runtime.seeds import stream

_DRAWS = 128
_SAMPLED = 8  # draws, from which the values that are predicted are drawn
_MOST_PREDICTIONS = 2000
_LOWEST = -1e3  # A log density below this says no more than that the value is ruled out.
# A point serves if its squared error is within this share of a typical draw's: a quarter of an sd.
_NEAR = 1 / 16

Scorer = Callable[[Parameters], np.ndarray]


def _scorer(factor: Factor, z: np.ndarray, x: np.ndarray | None) -> Scorer:
    """The log densities of values that the posterior itself predicts at z and x."""
    assert factor.posterior is not None
    rng, sampled = stream(0), factor.posterior.thinned(_SAMPLED)
    drawn = np.array([factor.at(params).given(z, x).draw(rng, 1)[0] for params in sampled])
    values = drawn[np.arange(len(z)) % len(drawn), np.arange(len(z))]
    return lambda params: np.maximum(factor.at(params).given(z, x).log_prob(values), _LOWEST)


def central_point(factor: Factor, z: np.ndarray, x: np.ndarray | None) -> Parameters:
    """The draws' mean, or else the best candidate, with every mean that it can take."""
    posterior = factor.posterior
    assert posterior is not None and posterior.draws is not None
    draws = posterior.thinned(_DRAWS)
    try:
        score = _scorer(factor, z, x)
        table = np.array([score(params) for params in draws])
    except ModelError:  # A fault is reported at the user's own rows, if they show it.
        return posterior.point
    predictive = special.logsumexp(table, axis=0) - np.log(len(draws))
    errors = ((table - predictive) ** 2).mean(axis=1)
    near = _NEAR * np.median(errors)

    def error(params: Parameters) -> float:
        with suppress(ModelError):  # A mean of valid values need not be valid.
            return float(((score(params) - predictive) ** 2).mean())
        return np.inf

    if error(posterior.point) <= near:
        return posterior.point
    flat, best = pooled(posterior.draws), draws[errors.argmin()]
    mode = _around(flat, best)
    candidates = [
        posterior.point,
        _median_of(flat, best),
        mean_of(mode),
        _median_of(mode, best),
        best,
    ]
    point = min(candidates, key=error)
    least = error(point)
    for name, mean in posterior.point.items():
        if (tried := error(point | {name: mean})) <= least + near:
            point, least = point | {name: mean}, min(least, tried)
    return point


def _median_of(draws: Parameters, usual: Parameters) -> Parameters:
    """It stays on a ridge along which each parameter only rises or only falls."""
    return {k: np.median(v, axis=0) if v.dtype.kind == "f" else usual[k] for k, v in draws.items()}


def _around(draws: Parameters, draw: Parameters) -> Parameters:
    """The quarter of the draws that is nearest to one: as much as one of four chains gives."""
    matrix = np.column_stack([values.reshape(len(values), -1) for values in draws.values()])
    standard, centre, inverse_sd = standardise(matrix.astype(float))
    own = (np.hstack([np.ravel(draw[name]) for name in draws]) - centre) * inverse_sd
    nearest = np.argsort(((standard - own) ** 2).sum(axis=1))[: len(matrix) // 4 + 1]
    return {name: values[nearest] for name, values in draws.items()}


def predictions(factor: Factor, z: np.ndarray, x: np.ndarray | None) -> np.ndarray | None:
    """(chain, draw, k): the leading ways in which the draws' log densities differ.

    Chains that disagree about any density differ most in that way, so it is among these.
    """
    assert factor.posterior is not None and factor.posterior.draws is not None
    draws = factor.posterior.draws
    chains, length = next(iter(draws.values())).shape[:2]
    kept = range(0, length, -(-length // max(_MOST_PREDICTIONS // chains, 20)))
    try:
        score = _scorer(factor, z, x)
        table = np.array(
            [score({k: v[c, d] for k, v in draws.items()}) for c in range(chains) for d in kept]
        )
    except ModelError:
        return None
    left, sizes, _ = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
    # What is under a tenth of the largest changes no density much, and is mostly its square.
    return left[:, sizes > sizes[0] / 10].reshape(chains, len(kept), -1) if sizes[0] else None
