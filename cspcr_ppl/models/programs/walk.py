"""Effect handlers that run a model: to sample it, to find its density, or to read its laws.

They interpret `scan` themselves, so that a chain's latents are summed out by a forward pass.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from numpyro.distributions import IntervalCensoredDistribution, biject_to, constraints
from numpyro.primitives import Messenger

from cspcr_ppl.models.guards import in_float32
from cspcr_ppl.models.programs import sites
from cspcr_ppl.models.programs.censoring import CENSORED, with_limits
from cspcr_ppl.models.programs.layout import Layout, Site
from cspcr_ppl.models.programs.numpyro_internals import scan_arguments, scan_result

Step = Callable[[Any, Any], tuple[Any, Any]]


class Handler(Messenger):
    """Routes sample sites to `site` and scans to `scan`. `table` has the rows in view."""

    def __init__(self) -> None:
        super().__init__()
        self.n_scans = 0
        self.table: dict[str, Any] = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            msg["value"] = self._sample(msg)
        elif msg["type"] == "deterministic":
            if isinstance(msg["value"], jax.Array | np.ndarray | float | int):
                self.deterministic(msg["name"], msg["value"])
        elif msg["type"] == "prng_key":  # A module draws first weights, which priors then replace.
            msg["value"] = jax.random.key(0)
        elif msg["type"] == "control_flow":
            arguments = scan_arguments(msg)
            if arguments is None:
                raise NotImplementedError("`cond` is not supported in a factor; use `jnp.where`.")
            body, init, xs, length, reverse = arguments
            length = len(jax.tree.leaves(xs)[0]) if length is None else length
            self.n_scans += 1
            carry, ys = self.scan(self.n_scans - 1, body, init, xs, length, reverse)
            msg["value"] = scan_result(length, carry, ys)
        msg["stop"] = True

    def _sample(self, msg: dict[str, Any]) -> Any:
        base = sites.unwrap(msg["fn"])
        if type(base) not in CENSORED:
            return self.site(msg)
        fn, observed = with_limits(msg["fn"], base, msg["value"])
        value = self.site(msg | {"fn": fn, "value": observed})
        is_pair = type(base) is IntervalCensoredDistribution
        return jnp.stack([value, value], axis=-1) if is_pair else value

    def site(self, msg: dict[str, Any]) -> Any:
        raise NotImplementedError

    def deterministic(self, name: str, value: Any) -> None:
        return

    def scan(self, index: int, body: Step, init: Any, xs: Any, length: int, reverse: bool) -> Any:
        raise NotImplementedError


def unrolled_scan(step: Step, init: Any, xs: Any, length: int, reverse: bool) -> tuple[Any, Any]:
    """`lax.scan` with the first step apart, so that the carry may grow to the rows' shape."""
    order = slice(None, None, -1 if reverse else 1)
    xs = jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], xs)
    carry, first = step(init, jax.tree.map(lambda leaf: leaf[0], xs))
    carry, rest = jax.lax.scan(step, carry, jax.tree.map(lambda x: x[1:], xs), length=length - 1)

    def join(head: Any, tail: Any) -> Any:
        return jnp.concatenate([jnp.broadcast_to(head, (1, *tail.shape[1:])), tail])[order]

    return carry, jax.tree.map(join, first, rest)


def to_columns(site: Site, value: jax.Array) -> jax.Array:
    """A site's values as (n, width)."""
    value = jnp.moveaxis(value, site.row_axis + (site.scan is not None), 0)
    return value.reshape(len(value), -1)


def _from_columns(site: Site, data: jax.Array) -> jax.Array:
    steps = () if site.scan is None else (site.steps,)
    value = data if len(site.columns or ()) == data.shape[1] else data[:, site.columns]
    return jnp.moveaxis(value.reshape(-1, *steps, *site.shape), 0, site.row_axis + len(steps))


def _all_rows(site: Site, state: jax.Array, n: int) -> jax.Array:
    return jnp.moveaxis(jnp.broadcast_to(state, (n, *site.shape)), 0, site.row_axis).astype(float)


def _by_row(site: Site, values: jax.Array, n: int) -> jax.Array:
    """The sum of each row's values. `sum` takes twice as long as this product."""
    values = jnp.moveaxis(values, site.row_axis, 0).reshape(n, -1)
    return values @ jnp.ones(values.shape[1])


class Walk(Handler):
    """Supplies parameters and the other factors' values for n rows, and records argument checks.

    `unconstrained` parameters are mapped to their supports, and their log prior is added up.
    """

    def __init__(
        self, layout: Layout, params: dict[str, Any], n: int, unconstrained: bool = False
    ) -> None:
        super().__init__()
        self.layout, self.n, self.unconstrained = layout, n, unconstrained
        self.params = {name: jnp.asarray(value) for name, value in params.items()}
        self.log_prior: Any = 0.0
        self.valid: dict[tuple[str, str], Any] = {}

    def site(self, msg: dict[str, Any]) -> Any:
        name, fn = msg["name"], msg["fn"]
        if site := self.layout.sites.get(name):
            self.valid.update({(name, k): ok for k, ok in sites.valid_arguments(fn).items()})
            if in_float32():
                self.valid[name, sites.PRECISE] = sites.is_precise_in_float32(fn)
            if fn.shape() != (shape := site.full_shape(self.n)):  # No plate has expanded it.
                fn = sites.unwrap(fn)
                fn = fn.expand(shape[: len(shape) - fn.event_dim])
            return self.row_site(site, fn, msg["value"])
        if site := self.layout.others.get(name):
            value = self._other(site, fn) if msg["value"] is None else msg["value"]
            if np.size(value) == np.prod(shape := site.full_shape(self.n)):
                value = value.reshape(shape)
            return value.astype(int) if site.discrete else value
        if name in self.params:
            return self._parameter(name, fn, fn.shape(msg["kwargs"].get("sample_shape", ())))
        if self.unconstrained and msg["is_observed"]:
            self.log_prior += jnp.sum(fn.log_prob(msg["value"]))
        return msg["value"]

    def _other(self, site: Site, fn: Any) -> Any:
        """A parent's value, or any value for a site that this factor does not read."""
        if site.columns is not None and site.scan is None:
            return _from_columns(site, self.table[site.role])
        return sites.unwrap(fn).support.feasible_like(jnp.zeros(site.full_shape(self.n)))

    def _parameter(self, name: str, fn: Any, shape: tuple[int, ...]) -> Any:
        expected = self.layout.parameters[name].shape
        if len(shape) != len(expected) or any(map(operator.gt, shape, expected)):
            raise IndexError(
                f"Parameter {name!r} has shape {expected}, but these rows need {shape}."
            )
        if self.unconstrained:
            transform, free = biject_to(fn.support), self.params[name]
            value = self.params[name] = transform(free)
            self.log_prior += jnp.sum(transform.log_abs_det_jacobian(free, value))
            self.log_prior += jnp.sum(fn.log_prob(value))
        return self.params[name]

    def row_site(self, site: Site, fn: Any, given: Any) -> Any:
        raise NotImplementedError


class Sampler(Walk):
    """Draws of censored sites are held within `limits` (n, columns, 2)."""

    def __init__(
        self, layout: Layout, params: dict[str, Any], n: int, key: jax.Array, limits: Any
    ) -> None:
        super().__init__(layout, params, n)
        self.key, self.limits = key, limits
        self.values: dict[str, Any] = {}

    def row_site(self, site: Site, fn: Any, given: Any) -> Any:
        self.key, key = jax.random.split(self.key)
        value = fn.sample(key)
        if site.limited:
            value = jnp.clip(value, *(_from_columns(site, self.limits[..., k]) for k in (0, 1)))
        self.values[site.name] = value
        return value

    def scan(self, index: int, body: Step, init: Any, xs: Any, length: int, reverse: bool) -> Any:
        values, valid, keys = self.values, self.valid, jax.random.split(self.key, length + 1)

        def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
            self.values, self.valid, self.key = {}, {}, inputs[1]
            carry, y = body(carry, inputs[0])
            return carry, (y, self.values, self.valid)

        carry, (ys, drawn, checks) = unrolled_scan(step, init, (xs, keys[1:]), length, reverse)
        self.values, self.key = values | drawn, keys[0]
        self.valid = valid | jax.tree.map(jnp.all, checks)
        return carry, ys


def _prior_range(site: Site, fn: Any, n: int) -> tuple[Any, Any]:
    """A rough centre and sd of a latent on the unconstrained scale, for a search to start from."""
    transform, shape = biject_to(fn.support), site.full_shape(n)
    is_real = isinstance(fn.support, type(constraints.real))
    plain = [getattr(fn, "loc", 0.0), getattr(fn, "scale", 1.0)] if is_real else [0.0, 1.0]
    centre, sd = (jnp.broadcast_to(1.0 * part, transform.inverse_shape(shape)) for part in plain)
    with suppress(NotImplementedError):
        moments = [jnp.broadcast_to(1.0 * part, shape) for part in (fn.mean, fn.variance**0.5)]
        mean, spread = jax.jvp(transform.inv, moments[:1], moments[1:])
        known = jnp.isfinite(mean) & jnp.isfinite(spread) & (jnp.abs(spread) > 1e-6 * sd)
        centre, sd = jnp.where(known, mean, centre), jnp.where(known, jnp.abs(spread), sd)
    # On a log scale, a long tail makes that sd far too large.
    return centre, sd if np.isinf(site.ends).all() or fn.event_shape else jnp.minimum(sd, 3)


class Density(Walk):
    """The density of `data` (n, columns), with the latents outside scans held at `state`.

    The continuous ones are at `point` (n, d), on the unconstrained scale. Without one, each is
    put `offsets` (d,) prior sd from its prior's centre, and `starts` has those places and sds.

    A scan's latents have no single value, so after a scan the model goes on with what it would
    have returned in the joint state number `exit_state`. The audit compares two of these, to
    refuse a model whose later sites read those values.
    """

    def __init__(
        self,
        layout: Layout,
        params: dict[str, Any],
        data: Any,
        state: dict[str, Any],
        unconstrained: bool = False,
        exit_state: Any = 0,
        point: Any = None,
        offsets: Any = None,
    ) -> None:
        super().__init__(layout, params, len(data), unconstrained)
        self.exit_state, self.point = exit_state, point
        self.offsets = np.zeros(layout.n_integrated) if offsets is None else offsets
        self.starts: list[Any] = []
        self.derived: dict[str, Any] = {}
        data = jnp.asarray(data)
        self.values = {site.name: _from_columns(site, data) for site in layout.observed}
        self.values |= self._spread(state)
        self.by_site: dict[str, Any] = {}
        self.distributions: dict[str, Any] = {}

    def _spread(self, state: dict[str, Any]) -> dict[str, Any]:
        return {k: _all_rows(self.layout.sites[k], value, self.n) for k, value in state.items()}

    def deterministic(self, name: str, value: Any) -> None:
        if name in self.layout.derived:
            self.derived[name] = jnp.asarray(value)

    def row_site(self, site: Site, fn: Any, given: Any) -> Any:
        if site.name in self.layout.integrated:
            return self._continuous_latent(site, sites.unwrap(fn))
        value = self.values[site.name]
        self.distributions[site.name] = fn
        self.by_site[site.name] = _by_row(site, sites.log_density(fn, value), self.n)
        if given is not None:
            given = jnp.reshape(given, value.shape) if np.size(given) == value.size else given
            self.valid[site.name, sites.AS_GIVEN] = jnp.allclose(given, value, 1e-5, 0)
        return value.astype(int) if site.discrete else value

    def _continuous_latent(self, site: Site, fn: Any) -> Any:
        transform, place = biject_to(fn.support), self.layout.integrated[site.name]
        if self.point is None:
            centre, sd = (to_columns(site, part) for part in _prior_range(site, fn, self.n))
            columns = centre + self.offsets[place] * sd
            self.starts.append(jnp.stack([columns, sd]))
        else:
            columns = self.point[:, place]
        free = jnp.moveaxis(columns.reshape(self.n, *(site.free_shape or ())), 0, site.row_axis)
        value = transform(free)
        parts = sites.log_density(fn, value), transform.log_abs_det_jacobian(free, value)
        self.by_site[site.name] = sum(_by_row(site, part, self.n) for part in parts)
        return value

    def scan(self, index: int, body: Step, init: Any, xs: Any, length: int, reverse: bool) -> Any:
        values, by_site, valid = self.values, self.by_site, self.valid
        names = [name for name, site in self.layout.sites.items() if site.scan == index]
        states, count = self.layout.joint_states(index), self.layout.n_states(index)

        def step(forward: Any, inputs: Any) -> tuple[Any, Any]:
            def transition(carry: Any, state: Any) -> tuple[Any, ...]:
                self.values, self.by_site, self.valid = inputs[1] | self._spread(state), {}, {}
                carry, y = body(carry, inputs[0])
                return carry, y, sum(self.by_site.values(), jnp.zeros(self.n)), self.valid

            # For each previous state: its carry, and the log density (n,) of the path to it.
            carries, alpha = forward
            to_each = jax.vmap(transition, (None, 0), axis_size=count)
            carries, y, density, checks = jax.vmap(to_each, (0, None), axis_size=len(alpha))(
                carries, states
            )
            checks = jax.tree.map(jnp.all, checks)
            if states:  # The forward pass is exact only if a step forgets the state before it.
                same = [jnp.all(leaf == leaf[:1]) for leaf in jax.tree.leaves(carries)]
                checks[next(iter(states)), sites.FORGETFUL] = jnp.all(jnp.array(same))
            alpha = jnp.maximum(logsumexp(alpha[:, None] + density, axis=0), sites.IMPOSSIBLE)
            y = jax.tree.map(lambda leaf: leaf[0, self.exit_state], y)
            return (jax.tree.map(lambda leaf: leaf[0], carries), alpha), (y, checks)

        start = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], init), jnp.zeros((1, self.n))
        observed = {name: values[name] for name in names if name in values}
        (carries, alpha), (ys, checks) = unrolled_scan(step, start, (xs, observed), length, reverse)
        self.values = values
        self.by_site = by_site | {k: logsumexp(alpha, axis=0) for k in names[-1:]}
        self.valid = valid | jax.tree.map(jnp.all, checks)
        return jax.tree.map(lambda leaf: leaf[self.exit_state], carries), ys
