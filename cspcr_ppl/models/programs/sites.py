"""One sample site's exact log density, with the checks that NumPyro skips under `jit`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betaln, gammaln, logsumexp, xlog1py
from numpyro.distributions import constraints

from cspcr_ppl.models.programs.censoring import Limited
from cspcr_ppl.models.programs.jax_internals import Tracer

# Stands for −inf inside JAX, where a true −inf would make gradients NaN.
IMPOSSIBLE = -1e30
# The log of a count's factorial grows until float32 cannot hold its hundredths.
LARGEST_IN_FLOAT32 = 5000
# These checks are reported beside those of a site's arguments.
PRECISE, FORGETFUL, AS_GIVEN = "<precise>", "<forgetful>", "<as given>"
# A formula replaces only these exact types', since a subclass may have a density of its own.
_GAMMA_POISSONS = (dist.GammaPoisson, dist.NegativeBinomial2, dist.NegativeBinomialProbs)
_COUNT_ARGUMENTS = ("total_count", "concentration", "concentration0", "concentration1", "df")


def unwrap(fn: Any) -> Any:
    """The distribution under plates and `to_event`."""
    while isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        fn = fn.base_dist
    return fn


def parts(fn: Any) -> Iterator[Any]:
    """A distribution and all those that it is built from."""
    yield fn
    for value in vars(fn).values():
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, dist.Distribution):
                yield from parts(item)


def static_ends(fn: Any) -> tuple[float, float]:
    """The ends of a support, NaN where they depend on parents or parameters."""
    support = unwrap(fn).support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if isinstance(support, type(constraints.boolean)):
        return 0.0, 1.0
    if isinstance(support, type(constraints.real)):
        return -np.inf, np.inf
    if not hasattr(support, "lower_bound") and not hasattr(support, "upper_bound"):
        return np.nan, np.nan
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return (
        np.nan if isinstance(low, Tracer) else float(np.asarray(low).min()),
        np.nan if isinstance(high, Tracer) else float(np.asarray(high).max()),
    )


def valid_arguments(fn: Any) -> dict[str, jax.Array]:
    """Whether each argument of the distribution is within its constraint."""
    checks: dict[str, Any] = {}
    for part in parts(fn):
        for name, constraint in part.arg_constraints.items():
            value = vars(part).get(name)
            if value is None or constraints.is_dependent(constraint):
                continue
            if isinstance(constraint, type(constraints.simplex)):  # The sum has room for float32.
                valid = (value >= 0).all(-1) & (jnp.abs(value.sum(-1) - 1) < 1e-4)
            elif name == "logits":  # An infinite logit is how a model rules a value out.
                valid = ~jnp.isnan(value)
            else:
                valid = constraint(value)
            checks[name] = checks.get(name, True) & jnp.all(valid)
    return checks


def is_precise_in_float32(fn: Any) -> jax.Array:
    """Whether every count and shape that the density takes a log gamma function of is small."""
    counts = [vars(part).get(name) for part in parts(fn) for name in _COUNT_ARGUMENTS]
    counts += [
        part.mean for part in parts(fn) if isinstance(part, dist.Poisson | dist.GammaPoisson)
    ]
    large = [jnp.any(count > LARGEST_IN_FLOAT32) for count in counts if count is not None]
    return ~jnp.any(jnp.array(large))


def log_density(fn: Any, value: jax.Array) -> jax.Array:
    """Elementwise log densities of float `value`, with IMPOSSIBLE outside the support."""
    fn = unwrap(fn)
    inside = fn.support(value)
    mask = jnp.expand_dims(inside, tuple(range(-fn.support.event_dim, 0)))
    safe = jnp.where(mask, value, fn.support.feasible_like(value))
    density = _log_prob(fn, safe.astype(int) if fn.support.is_discrete else safe)
    inside = inside.all(axis=tuple(range(density.ndim, inside.ndim)))
    return jnp.where(inside, jnp.maximum(density, IMPOSSIBLE), IMPOSSIBLE)


def _log_prob(fn: Any, value: jax.Array) -> jax.Array:
    """NumPyro clamps probabilities away from 0 and 1, which would hide a ruled-out value."""
    if type(fn) is dist.BernoulliProbs:
        return _log(jnp.where(value == 1, fn.probs, 1 - fn.probs))
    if type(fn) is dist.BernoulliLogits:
        return jax.nn.log_sigmoid(jnp.where(value == 1, fn.logits, -fn.logits))
    if type(fn) is dist.CategoricalProbs:
        chosen = value[..., None] == jnp.arange(fn.probs.shape[-1])
        return _log(jnp.where(chosen, fn.probs, 0).sum(-1))
    if type(fn) is dist.BinomialProbs:
        never = ((fn.probs == 0) & (value > 0)) | ((fn.probs == 1) & (value < fn.total_count))
        return jnp.where(never, IMPOSSIBLE, fn.log_prob(value))
    if type(fn) is dist.MixtureGeneral:  # Outside a part's support, its derivative would be NaN.
        pairs = zip(_shares(fn), fn.component_distributions, strict=True)
        terms = [_log(share) + _joint_log_density(part, 1.0 * value) for share, part in pairs]
        return logsumexp(jnp.stack(jnp.broadcast_arrays(*terms)), axis=0)
    density: jax.Array = fn.log_prob(value)
    if density.dtype != jnp.float64:
        return density
    # JAX's `betaln` has only six digits, so in double precision `gammaln` replaces it.
    if type(fn) in _GAMMA_POISSONS:
        shape, rate = fn.concentration, fn.rate
        ways = -_log_beta(shape, value + 1.0) - jnp.log(shape + value)
        return ways - shape * jnp.log1p(1 / rate) - xlog1py(1.0 * value, rate)
    if type(fn) is dist.BetaBinomial:
        a, b, rest = fn.concentration1, fn.concentration0, fn.total_count - value
        ways = -_log_beta(value + 1.0, rest + 1.0) - jnp.log1p(fn.total_count)
        return ways + _log_rise(a, value) + _log_rise(b, rest) - _log_rise(a + b, fn.total_count)
    return density


def _shares(mixture: Any) -> jax.Array:
    return jnp.moveaxis(mixture.mixing_distribution.probs, -1, 0)


def _joint_log_density(fn: Any, value: jax.Array) -> jax.Array:
    """`log_density`, summed over the axes that `to_event` joined."""
    joined = len(fn.event_shape) - len(unwrap(fn).event_shape)
    return log_density(fn, value).sum(axis=tuple(range(-joined, 0)))


def _log_rise(a: jax.Array, k: jax.Array) -> jax.Array:
    """log Γ(a + k) − log Γ(a), without their cancellation at a large a."""
    return gammaln(k + 1.0) - _log_beta(a, k + 1.0) - jnp.log(a + k)


def _log_beta(a: jax.Array, b: jax.Array) -> jax.Array:
    """Where the two differ vastly the log gammas cancel, and JAX's own series is exact."""
    apart = jnp.maximum(a, b) > 1e6 * jnp.minimum(a, b).clip(1)
    return jnp.where(apart, betaln(a, b), gammaln(a) + gammaln(b) - gammaln(a + b))


def _log(probability: jax.Array) -> jax.Array:
    zero = probability == 0
    return jnp.where(zero, IMPOSSIBLE, jnp.log(jnp.where(zero, 1, probability)))


def cdf_bounds(fn: Any, value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """P(< value) and P(≤ value). Raises NotImplementedError where NumPyro has no CDF."""
    fn = unwrap(fn)
    if fn.event_shape:
        raise NotImplementedError
    if isinstance(fn, Limited):
        return fn.cdf_bounds(value)
    if type(fn) is dist.MixtureGeneral:
        ends = [jnp.stack(_part_cdf_bounds(part, value)) for part in fn.component_distributions]
        terms = [share * end for share, end in zip(_shares(fn), ends, strict=True)]
        low, high = jnp.stack(terms).sum(axis=0)
        return low, high
    if not fn.support.is_discrete:
        return (fn.cdf(value),) * 2
    low, high = static_ends(fn)
    if fn.has_enumerate_support and high - low < 256:
        states = jnp.arange(low, high + 1).reshape(-1, *(1,) * value.ndim)
        probs = jnp.exp(jax.vmap(lambda s: log_density(fn, s + 0 * value))(states))
        return (probs * (states < value)).sum(0), (probs * (states <= value)).sum(0)
    top = fn.cdf(value)
    return top - jnp.exp(log_density(fn, value)), top


def _part_cdf_bounds(part: Any, value: jax.Array) -> list[jax.Array]:
    """For a part of a mixture, whose own CDF means nothing outside its support."""
    support = unwrap(part).support
    if not hasattr(support, "lower_bound") and np.isnan(static_ends(part)[0]):
        raise NotImplementedError
    inside, beyond = support(value), value > getattr(support, "lower_bound", -np.inf)
    ends = cdf_bounds(part, jnp.where(inside, value, support.feasible_like(value)))
    return [jnp.where(inside, end, beyond) for end in ends]
