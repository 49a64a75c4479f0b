"""The logs of a distribution's two tails. NumPyro clips both, which is wrong a few sd out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy import special, stats

Tails = tuple[Any, Any]  # log P(≤ value) and log P(> value)


def log_tails(law: Any, value: Any) -> Tails:
    """Exact for the usual laws. Any other's come from its CDF, as in NumPyro."""
    while isinstance(law, dist.ExpandedDistribution):
        law = law.base_dist
    if type(law) in _SYMMETRIC:
        standard = (value - law.loc) / law.scale
        return _SYMMETRIC[type(law)](law, standard), _SYMMETRIC[type(law)](law, -standard)
    if type(law) in _HAZARDS:
        hazard = _HAZARDS[type(law)](law, value)
        return _log(-jnp.expm1(-hazard)), -hazard
    if type(law) is dist.Gamma:
        arguments = jnp.broadcast_arrays(1.0 * law.concentration, law.rate * value)
        return _gamma_lower(*arguments), _gamma_upper(*arguments)
    if type(law) in (dist.LogNormal, dist.TransformedDistribution):
        rising: Any = True
        for transform in reversed(law.transforms):
            value, rising = transform.inv(value), rising == (transform.sign > 0)
        lower, upper = log_tails(law.base_dist, value)
        return jnp.where(rising, lower, upper), jnp.where(rising, upper, lower)
    cdf = law.cdf(value)
    return _log(cdf), jnp.log1p(-jnp.clip(cdf, 0, 1 - jnp.finfo(cdf.dtype).eps))


def _log(probability: Any) -> Any:
    return jnp.log(jnp.maximum(probability, 100 * jnp.finfo(probability.dtype).tiny))


def _differentiable(log_tail: Callable[..., Any], log_slope: Callable[..., Any], sign: int) -> Any:
    """A log tail of (shape, value), whose derivatives in the shape JAX lacks, by differences."""
    function = jax.custom_jvp(log_tail)

    @function.defjvp
    def _(arguments: Any, tangents: Any) -> Any:
        shape, value = arguments
        result, step = function(shape, value), shape * jnp.finfo(shape.dtype).eps ** 0.25
        by_shape = (function(shape + step, value) - function(shape - step, value)) / (2 * step)
        by_value = sign * jnp.exp(log_slope(value, shape) - result)
        return result, by_shape * tangents[0] + by_value * tangents[1]

    return function


def _student(df: Any, standard: Any) -> Any:
    far = special.betainc(df / 2, 0.5, df / (df + standard**2)) / 2
    return _log(jnp.where(standard < 0, far, 1 - far))


_student_lower = _differentiable(_student, stats.t.logpdf, 1)
_gamma_lower = _differentiable(lambda a, x: _log(special.gammainc(a, x)), stats.gamma.logpdf, 1)
_gamma_upper = _differentiable(lambda a, x: _log(special.gammaincc(a, x)), stats.gamma.logpdf, -1)

# The lower tail at a standardised value.
_SYMMETRIC: dict[type, Callable[[Any, Any], Any]] = {
    dist.Normal: lambda law, t: special.log_ndtr(t),
    dist.Logistic: lambda law, t: jax.nn.log_sigmoid(t),
    dist.Laplace: lambda law, t: jnp.where(
        t < 0, t - jnp.log(2), jnp.log1p(-jnp.exp(-jnp.abs(t)) / 2)
    ),
    dist.StudentT: lambda law, t: _student_lower(*jnp.broadcast_arrays(1.0 * law.df, t)),
}
# The cumulative hazard.
_HAZARDS: dict[type, Callable[[Any, Any], Any]] = {
    dist.Exponential: lambda law, value: law.rate * value,
    dist.Weibull: lambda law, value: (value / law.scale) ** law.concentration,
}
