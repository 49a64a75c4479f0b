"""Everything that the library computes from a model, as plain JAX functions of some rows.

`RowKernels` maps those that work row by row over a batch, and gathers their argument checks.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from cspcr_ppl.models.programs import indices, sites
from cspcr_ppl.models.programs.function import ModelFunction
from cspcr_ppl.models.programs.layout import Layout
from cspcr_ppl.models.programs.tracing import Trace, trace
from cspcr_ppl.models.programs.walk import Density, Sampler, to_columns
from cspcr_ppl.models.samplers import as_key

Compute = Callable[..., Any]
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # z (n, p), x (n,) and the values (n, columns)
MOST_NUMBERS = 2**24  # that the derivatives of one chunk may hold at once


class _LogDensity(NamedTuple):
    density: Any  # (n,)
    by_site: dict[str, Any]  # each site's part of the density
    log_prior: Any
    valid: dict[tuple[str, str], Any]  # by site and argument


@dataclass
class Computations:
    """`density`, `sample`, `normal` and `cdf` return a result by row, and the argument checks.

    `flat` stands for the parameters as one vector of unconstrained coordinates.
    """

    function: ModelFunction
    layout: Layout

    @property
    def eager(self) -> bool:
        """Whether the function needs its parents' values, and so runs uncompiled."""
        return self.function.trial is not None

    def over_batch(self, compute: Callable[..., Any], *inputs: Any) -> Any:
        """`compute` for each item on the inputs' first axis."""
        if not self.eager:
            return jax.vmap(compute)(*inputs)
        results = [compute(*items) for items in zip(*inputs, strict=True)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)

    def _anchored(self, z: Any, x: Any, data: Any) -> tuple[Any, Any, Any]:
        z, x = self.function.anchored(z, x)
        if len(z) == len(data):
            return z, x, jnp.asarray(data)
        return z, x, jnp.pad(data, ((0, len(z) - len(data)), (0, 0)), mode="edge")

    def _evaluate(self, params: Any, z: Any, x: Any, data: Any, **options: Any) -> _LogDensity:
        """The rows' density, summed over the latents outside scans. `options` go to `Density`."""

        def at(state: dict[str, Any]) -> _LogDensity:
            walk = self.function.run(Density(self.layout, params, data, state, **options), z, x)
            return _LogDensity(
                sum(walk.by_site.values()), walk.by_site, jnp.asarray(walk.log_prior), walk.valid
            )

        states = self.layout.joint_states(None)
        if not states:
            return at({})
        each = jax.vmap(at)(states)
        by_state = each.density, each.by_site
        density, by_site = jax.tree.map(lambda part: logsumexp(part, axis=0), by_state)
        return _LogDensity(density, by_site, each.log_prior[0], jax.tree.map(jnp.all, each.valid))

    def density(self, params: Any, z: Any, x: Any, data: Any) -> tuple[Any, Any]:
        evaluated = self._evaluate(params, *self._anchored(z, x, data))
        return evaluated.density[: len(z)], evaluated.valid

    def by_site(self, params: Any, row_sets: list[Rows], exit_state: Any) -> list[dict[str, Any]]:
        """Each site's log densities, for each set of rows."""
        per_set = []
        for z, x, data in row_sets:
            evaluated = self._evaluate(params, *self._anchored(z, x, data), exit_state=exit_state)
            per_set.append({name: part[: len(z)] for name, part in evaluated.by_site.items()})
        return per_set

    def sample(self, params: Any, z: Any, x: Any, key: Any) -> tuple[Any, Any]:
        sampler = Sampler(self.layout, params, as_key(key))
        walk = self.function.run(sampler, *self.function.anchored(z, x))
        pieces = [to_columns(site, walk.values[site.name]) for site in self.layout.observed]
        values = pieces[0] if len(pieces) == 1 else jnp.hstack(pieces)[:, self.layout.order]
        return values.astype(float)[: len(z)], walk.valid

    def _walk(self, params: Any, z: Any, x: Any, data: Any) -> Density:
        z, x, data = self._anchored(z, x, data)
        return self.function.run(Density(self.layout, params, data, {}), z, x)

    def normal(self, params: Any, z: Any, x: Any) -> tuple[Any, Any]:
        """The mean and sd (n, 2) of a model whose only site is normal."""
        walk = self._walk(params, z, x, jnp.zeros((len(z), 1)))
        (fn,) = walk.distributions.values()
        base = sites.unwrap(fn)
        moments = [jnp.broadcast_to(part, fn.shape()).ravel() for part in (base.loc, base.scale)]
        return jnp.stack(moments, axis=-1)[: len(z)], walk.valid

    def cdf(self, params: Any, z: Any, x: Any, data: Any) -> tuple[Any, Any]:
        """P(< value) and P(≤ value), (n, columns, 2)."""
        walk = self._walk(params, z, x, data)
        pieces = []
        for site in self.layout.observed:
            ends = sites.cdf_bounds(walk.distributions[site.name], walk.values[site.name])
            pieces.append(jnp.stack([to_columns(site, end) for end in ends], axis=-1))
        return jnp.concatenate(pieces, axis=1)[: len(z), self.layout.order], walk.valid

    def constrain(self, flat: Any, prior_rows: Rows) -> dict[str, Any]:
        """The parameters by name. A prior's support may depend on the rows of the fit."""
        z, x, data = prior_rows
        state = {name: values[0] for name, values in self.layout.joint_states(None).items()}
        params = self.layout.unflatten(flat)
        walk = Density(self.layout, params, jnp.asarray(data), state, unconstrained=True)
        return self.function.run(walk, z, x).params

    def gradient(
        self, flat: Any, prior_rows: Rows, z: Any, xs: Any, values: Any, cotangents: Any
    ) -> Any:
        """∇ Σ cotangent · log density, for each cotangent (batch, n)."""

        def densities(flat: Any) -> Any:
            params = self.constrain(flat, prior_rows)
            return self.over_batch(lambda x, data: self.density(params, z, x, data)[0], xs, values)

        return jax.vmap(jax.vjp(densities, flat)[1])(cotangents)[0]

    def _evaluate_free(self, flat: Any, z: Any, x: Any, data: Any) -> _LogDensity:
        params = self.layout.unflatten(flat)
        return self._evaluate(params, z, x, jnp.asarray(data), unconstrained=True)

    def log_prior(self, flat: Any, prior_rows: Rows) -> Any:
        return self._evaluate_free(flat, *prior_rows).log_prior

    def potential(self, flat: Any, chunk: Any) -> Any:
        """Minus the log posterior: of the chunk's real rows, and of the prior if it is counted."""
        z, x, data, is_real, count_prior = chunk
        evaluated = self._evaluate_free(flat, z, x, data)
        log_likelihood = jnp.sum(jnp.where(is_real, evaluated.density, 0))
        return -log_likelihood - count_prior * evaluated.log_prior

    def derivatives(self, flat: Any, chunk: Any) -> tuple[Any, Any]:
        """The potential's gradient and Hessian."""
        gradient, along = jax.linearize(lambda point: jax.grad(self.potential)(point, chunk), flat)
        room = MOST_NUMBERS // (len(chunk[0]) * self.layout.cost)
        batch_size = max(1, min(len(flat), 256, room))
        return gradient, jax.lax.map(along, jnp.eye(len(flat)), batch_size=batch_size)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Checks:
    """Whether each (site, argument) is valid, in one array so that it is fetched once."""

    valid: Any
    names: tuple[tuple[str, str], ...] = field(metadata={"static": True})

    def failed(self) -> list[tuple[str, str]]:
        return [name for name, ok in zip(self.names, np.asarray(self.valid), strict=True) if not ok]


class RowKernels:
    """Each kernel takes parameters, z (n, p), and x and maybe one more input with a batch axis.

    `by_name` has a kernel for each of `sources`, which returns its result and its `Checks`. The
    kernel "misread" tells which densities depend on an index that is out of bounds. `n_rows` is
    set if the sources accept only that many rows.
    """

    def __init__(
        self,
        computations: Computations,
        sources: Mapping[str, Compute],
        compiled: Callable[[Compute], Compute],
        n_rows: int | None = None,
    ) -> None:
        self._computations, self._sources, self.n_rows = computations, sources, n_rows
        self.by_name = {
            name: compiled(partial(self._batched, source))
            for name, source in {**sources, "misread": self._misread}.items()
        }

    def _batched(self, source: Compute, params: Any, z: Any, *inputs: Any) -> tuple[Any, Checks]:
        result, valid = self._computations.over_batch(partial(source, params, z), *inputs)
        return result, Checks(jnp.array([ok.all() for ok in valid.values()]), tuple(valid))

    def _traced_density(self, params: Any, *rows: Any) -> tuple[Trace, Any, int]:
        """The density's trace, its arguments, and the number of rows that the model sees."""
        density = self._sources["density"]
        if not self._computations.eager:
            return trace(density, params, *rows), (params, *rows), len(rows[0])
        z, x, data = rows
        traced = trace(lambda params, data: density(params, z, x, data), params, data)
        return traced, (params, data), len(self._computations.function.anchored(z, x)[0])

    def _misread(self, params: Any, *rows: Any) -> tuple[Any, dict[Any, Any]]:
        return indices.misread(*self._traced_density(params, *rows)), {}

    def describe_bad_index(self, params: Any, *rows: Any) -> str | None:
        return indices.describe_bad_index(*self._traced_density(params, *rows))
