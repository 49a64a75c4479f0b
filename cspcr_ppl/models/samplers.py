"""NumPyro's NUTS and SVI on a potential, compiled once for each potential and shape."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.hmc import hmc

from cspcr_ppl.models.guards import LOCK
from cspcr_ppl.models.posterior import FitOptions
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.stats.newton import Approximation

Potential = Callable[[jax.Array, Any], jax.Array]

_SVI_STEPS = 3000


def new_keys(rng: np.random.Generator, count: int) -> np.ndarray:
    """Raw key data, so that making keys compiles nothing."""
    return rng.integers(2**32, size=(count, 2), dtype=np.uint32)


def as_key(data: Any) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def nuts(
    potential: Potential,
    args: Any,
    frame: Approximation,
    starts: np.ndarray,
    options: FitOptions,
    rng: np.random.Generator,
) -> tuple[np.ndarray, int]:
    """Draws (chains, draws, coordinates) and the number of divergences.

    The chains move, from `starts`, in coordinates that `frame` would make standard normal.
    """
    chains = [
        _chain(potential, (options.draws, options.nuts), args, frame.mean, frame.root, start, key)
        for start, key in zip(starts, new_keys(rng, len(starts)), strict=True)
    ]
    whitened = np.array([chain for chain, _ in chains], dtype=float)
    return frame.mean + whitened @ frame.root.T, sum(int(count) for _, count in chains)


@partial(jax.jit, static_argnums=(0, 1))
def _chain(
    potential: Potential, settings: Any, args: Any, mean: Any, root: Any, start: Any, key: Any
) -> tuple[jax.Array, jax.Array]:
    def whitened(point: jax.Array) -> jax.Array:
        with LOCK:
            return potential(mean + root @ point, args)

    initialise, advance = hmc(whitened, algo="NUTS")
    draws, options = settings[0], dict(settings[1])
    warmup = options.pop("num_warmup", max(draws, 500))

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = advance(state)
        return state, (state.z, state.diverging)

    state = initialise(start, warmup, rng_key=as_key(key), **options)
    points, diverging = jax.lax.scan(step, state, length=warmup + draws)[1]
    return points[warmup:], diverging[warmup:].sum()


def svi(
    potential: Potential, args: Any, frame: Approximation, rng: np.random.Generator
) -> tuple[Approximation, bool]:
    """The best full-rank Gaussian, starting from `frame`, and whether the ELBO levelled off."""
    optimum = _optimise(potential, args, frame.mean, frame.root, new_keys(rng, 1)[0])
    loc, tril, losses = (np.asarray(part, dtype=float) for part in optimum)
    earlier, later = np.split(losses[_SVI_STEPS // 2 :], 2)
    if not np.isfinite(later).all():
        raise ModelError("SVI met a log density that is not finite. Fit with method='nuts'.")
    noise = np.sqrt((earlier.var() + later.var()) / len(later))
    converged = bool(earlier.mean() - later.mean() < 1 + 4 * noise)
    return Approximation(frame.mean + frame.root @ loc, frame.root @ tril), converged


@partial(jax.jit, static_argnums=0)
def _optimise(potential: Potential, args: Any, mean: Any, root: Any, key: Any) -> tuple[Any, ...]:
    size = len(mean)

    def model() -> None:
        point = numpyro.sample("point", dist.ImproperUniform(dist.constraints.real, (), (size,)))
        with numpyro.handlers.block():  # The potential's own sites must not count twice.
            value = potential(mean + root @ point, args)
        numpyro.factor("posterior", -value)

    def guide() -> None:
        loc = numpyro.param("loc", jnp.zeros(size))
        tril = numpyro.param(
            "tril", jnp.eye(size), constraint=dist.constraints.scaled_unit_lower_cholesky
        )
        numpyro.sample("point", dist.MultivariateNormal(loc, scale_tril=tril))

    optimiser = numpyro.optim.Adam(lambda step: 0.01 * 0.01 ** (step / _SVI_STEPS))
    engine = SVI(model, guide, optimiser, Trace_ELBO(num_particles=8))
    with LOCK:  # It is held only while this function is traced, not while the steps run.
        start = engine.init(as_key(key))
        state, losses = jax.lax.scan(
            lambda state, _: engine.stable_update(state), start, length=_SVI_STEPS
        )
        params = engine.get_params(state)
    return params["loc"], params["tril"], losses
