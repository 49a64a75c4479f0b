"""Limits of detection: NumPyro's censored distributions as a law that can be drawn from.

NumPyro scores a flagged value by its tail, but draws as if there were no limit. Here the limit is
found as the value at which the function's own flag changes, and draws beyond it are moved to it.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from cspcr_ppl.models.programs.tails import log_tails

CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)
Flags = Callable[[Any], Any]  # from values (n, columns) to whether each is (below, above)


class Limited(dist.Distribution):
    """`base`, with the tail's mass at each value that is flagged as `below` or `above` a limit."""

    def __init__(self, base: Any, below: Any, above: Any, shape: tuple[int, ...]) -> None:
        self.base, self.below, self.above = base, jnp.asarray(below), jnp.asarray(above)
        super().__init__(shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.base.support

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        return self.base.expand(self.batch_shape).sample(key, sample_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        lower, upper = log_tails(self.base, value)
        inside = jnp.where(self.above, upper, self.base.log_prob(value))
        return jnp.where(self.below, lower, inside)

    def cdf_bounds(self, value: Any) -> tuple[Any, Any]:
        cdf = self.base.cdf(value)
        return jnp.where(self.below, 0, cdf), jnp.where(self.above, 1, cdf)


def with_limits(fn: Any, censored: Any, observed: Any) -> tuple[Limited, Any]:
    """The site `fn`, which is `censored` under plates, as `Limited`; and its one observed value."""
    shape, below, above = fn.shape(), False, False
    if type(censored) is dist.IntervalCensoredDistribution:
        shape, below, above = shape[:-1], censored.left_censored, censored.right_censored
        if observed is not None:  # A true interval is not a value, so it will match no data.
            low, high = observed[..., 0], observed[..., 1]
            observed = jnp.where(below, high, jnp.where(above | (low == high), low, jnp.nan))
    elif type(censored) is dist.LeftCensoredDistribution:
        below = censored.censored
    else:
        above = censored.censored
    return Limited(censored.base_dist, below, above, shape), observed


def find_limits(
    flags: Flags, ends: np.ndarray, n: int, numbers: Iterable[float], compiled: bool
) -> Any:
    """The last flagged value on each side (n, columns, 2), or ∓inf where there is none.

    `ends` (columns, 2) bound the values. A flag such as `v == 0` has no side to search from, so
    the `numbers` in the function's formulas are tried too.
    """
    kind = jnp.result_type(float)
    largest = float(jnp.finfo(kind).max) / 4
    ends = np.clip(np.where(np.isnan(ends), [-np.inf, np.inf], ends), -largest, largest)
    flagged_end = jnp.broadcast_to(jnp.asarray(ends, kind), (n, *ends.shape))

    def flagged(values: Any) -> Any:
        sides = [values[..., k] if compiled else np.asarray(values[..., k]) for k in (0, 1)]
        return jnp.stack([flags(side)[..., k] for k, side in enumerate(sides)], axis=-1)

    def halve(_: Any, bracket: tuple[Any, Any]) -> tuple[Any, Any]:
        inside, outside = bracket
        middle = (inside >> 1) + (outside >> 1) + (inside & outside & 1)
        is_inside = flagged(_as_float(middle, kind))
        return jnp.where(is_inside, middle, inside), jnp.where(is_inside, outside, middle)

    # Halving the floats' own order ends on the limit itself, whatever its size.
    bracket = _as_ordinal(flagged_end), _as_ordinal(flagged_end[..., ::-1])
    if compiled:
        bracket = jax.lax.fori_loop(0, 8 * kind.itemsize, halve, bracket)
    else:
        for step in range(8 * kind.itemsize):
            bracket = halve(step, bracket)
    limits = jnp.where(
        flagged(flagged_end), _as_float(bracket[0], kind), jnp.array([-1, 1]) * jnp.inf
    )
    for number in numbers:
        at_number = flagged(jnp.full(limits.shape, number, kind))
        limits = jnp.where(at_number & jnp.isinf(limits), number, limits)
    return limits


def _as_ordinal(values: Any) -> Any:
    """Integers in the same order as the floats."""
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    size = jax.lax.bitcast_convert_type(jnp.abs(values), kind)
    return jnp.where(values < 0, -size, size)


def _as_float(ordinals: Any, kind: Any) -> Any:
    size = jax.lax.bitcast_convert_type(jnp.abs(ordinals), kind)
    # A processor may take a denormal number for zero, so none is ever returned.
    return jnp.where(size < jnp.finfo(kind).tiny, 0, jnp.where(ordinals < 0, -size, size))
