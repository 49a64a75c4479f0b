"""Everything that the library computes from a model, as plain JAX functions of some rows.

`RowKernels` maps those that work row by row over a batch, and gathers their argument checks.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from cspcr_ppl.models.programs import indices, integration, sites
from cspcr_ppl.models.programs.arguments import Rows
from cspcr_ppl.models.programs.censoring import find_limits
from cspcr_ppl.models.programs.function import ModelFunction
from cspcr_ppl.models.programs.integration import Rule
from cspcr_ppl.models.programs.layout import Layout
from cspcr_ppl.models.programs.tracing import Trace, trace
from cspcr_ppl.models.programs.walk import Density, Sampler, to_columns
from cspcr_ppl.models.samplers import as_key

Compute = Callable[..., Any]
MOST_NUMBERS = 2**24  # that the derivatives of one chunk may hold at once


class _LogDensity(NamedTuple):
    density: Any  # (n,), or (rules, n) for an integral
    by_site: dict[str, Any]  # each site's part of the density
    log_prior: Any
    valid: dict[tuple[str, str], Any]  # by site and argument
    other_modes: Any = False  # by row, whether the first mode of its integrand is not all


@dataclass
class Computations:
    """`density`, `sample`, `normal` and `cdf` return a result by row, and the argument checks.

    `flat` stands for the parameters as one vector of unconstrained coordinates. Continuous latents
    are integrated out by a `rule`. Without one they are held at their priors' centres, which serves
    the checks. `numbers` may be limits of detection.
    """

    function: ModelFunction
    layout: Layout
    numbers: list[float]
    _last_limits: tuple[bytes, Any] = (b"", None)

    @property
    def eager(self) -> bool:
        """Whether the function needs the rows' values, and so runs uncompiled."""
        return self.function.trial is not None

    def over_batch(self, compute: Callable[..., Any], *inputs: Any) -> Any:
        """`compute` for each item on the inputs' first axis."""
        if not self.eager:
            return jax.vmap(compute)(*inputs)
        results = [compute(*items) for items in zip(*inputs, strict=True)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)

    def _walk(self, params: Any, rows: Rows, state: Any = None, **options: Any) -> Density:
        """One run of the function. It is `shown` the rows' own values, unless others are given."""
        z, x, data = rows
        if state is None:
            state = {name: values[0] for name, values in self.layout.joint_states(None).items()}
        shown = options.pop("shown", data)
        return self.function.run(Density(self.layout, params, data, state, **options), z, x, shown)

    def _evaluate(
        self, params: Any, rows: Rows, rules: tuple[Rule, ...] = (), **options: Any
    ) -> _LogDensity:
        """The rows' density, summed over the latents outside scans. `options` go to `Density`."""

        def at(state: dict[str, Any]) -> _LogDensity:
            walk = self._walk(params, rows, state, **options)
            density, prior = sum(walk.by_site.values()), jnp.asarray(walk.log_prior)
            if not rules:
                return _LogDensity(density, walk.by_site, prior, walk.valid)
            density, valid, other_modes = self._integrate(walk.params, rows, state, rules)
            return _LogDensity(density, {}, prior, valid, other_modes)

        states = self.layout.joint_states(None)
        if not states:
            return at({})
        each = jax.vmap(at)(states)
        by_state = each.density, each.by_site
        density, by_site = jax.tree.map(lambda part: logsumexp(part, axis=0), by_state)
        valid = jax.tree.map(jnp.all, each.valid)
        return _LogDensity(density, by_site, each.log_prior[0], valid, each.other_modes.any(axis=0))

    def _integrate(
        self, params: Any, rows: Rows, state: Any, rules: tuple[Rule, ...]
    ) -> tuple[Any, Any, Any]:
        """Several rules are for checking each other, and a single one is for derivatives too."""
        # The integral does not depend on where its nodes are, so they need no derivative.
        fixed = jax.lax.stop_gradient(params)

        def start(offsets: Any) -> tuple[Any, Any]:
            walk = self._walk(fixed, rows, state, offsets=offsets)
            return jnp.concatenate(walk.starts, axis=-1), walk.valid

        def integrand_at(params: Any) -> integration.Integrand:
            def integrand(point: Any, prior: Any) -> Any:
                terms = self._walk(params, rows, state, point=point).by_site
                return sum(
                    v * (prior if k in self.layout.integrated else 1) for k, v in terms.items()
                )

            return jax.jit(integrand)  # It is then traced once, however many rules there are.

        several = len(rules) > 1 or rules[0].wide
        starts, valid = jax.vmap(start)(
            integration.start_offsets(self.layout.n_integrated, several)
        )
        integrand, scale = integrand_at(fixed), starts[0, 1]
        modes = integration.find_modes(integrand, starts[:, 0], scale)
        nodes = [integration.nodes_of(rule, modes, scale) for rule in rules]
        if len(rules) == 1:
            nodes = [integration.safe_nodes(integrand, *nodes[0], modes.point[0])]
            integrand = integrand_at(params)
        densities = jnp.maximum(integration.integrals(integrand, nodes), sites.IMPOSSIBLE)
        return densities, jax.tree.map(jnp.all, valid), integration.has_other_modes(modes)

    def density(
        self, params: Any, z: Any, x: Any, data: Any, rule: Rule | None = None
    ) -> tuple[Any, Any]:
        evaluated = self._evaluate(params, self.function.anchored(z, x, data), _only(rule))
        return evaluated.density.ravel()[: len(z)], evaluated.valid

    def integrals(
        self, params: Any, z: Any, x: Any, data: Any, rules: tuple[Rule, ...]
    ) -> tuple[Any, Any]:
        """(n, rules + 1): the density by each rule, and then whether there are other modes."""
        evaluated = self._evaluate(params, self.function.anchored(z, x, data), rules)
        return jnp.vstack([evaluated.density, evaluated.other_modes]).T[: len(z)], evaluated.valid

    def by_site(self, params: Any, row_sets: list[Any], exit_state: Any) -> list[dict[str, Any]]:
        """Each site's log densities, for each set of z, x, values and the values that are shown."""
        per_set = []
        for z, x, data, shown in row_sets:
            rows, shown = self.function.anchored(z, x, data), self.function.anchored(z, x, shown)[2]
            evaluated = self._evaluate(params, rows, exit_state=exit_state, shown=shown)
            per_set.append({name: part[: len(z)] for name, part in evaluated.by_site.items()})
        return per_set

    def _without_values(self, z: Any, x: Any) -> Rows:
        return self.function.anchored(z, x, np.ones((len(z), len(self.layout.block))))

    def sample(self, params: Any, z: Any, x: Any, key: Any) -> tuple[Any, Any]:
        n, (z, x, shown) = len(z), self._without_values(z, x)
        limits = self._limits(params, z, x) if self.layout.limited else None

        def draw(shown: Any) -> tuple[Any, Any]:
            sampler = Sampler(self.layout, params, len(z), as_key(key), limits)
            walk = self.function.run(sampler, z, x, np.asarray(shown) if self.eager else shown)
            pieces = [to_columns(site, walk.values[site.name]) for site in self.layout.observed]
            values = pieces[0] if len(pieces) == 1 else jnp.hstack(pieces)[:, self.layout.order]
            return values.astype(float), walk.valid

        # A site may read an earlier column from its argument. With the same noise, each run then
        # settles one more column, and the draw is the one that reproduces itself.
        def unsettled(state: tuple[Any, ...]) -> Any:
            return (state[0] != state[1]).any() & (state[2] < len(self.layout.block))

        def redraw(state: tuple[Any, ...]) -> tuple[Any, ...]:
            return draw(state[0])[0], state[0], state[2] + 1

        if self.layout.reads_own:
            state = jnp.asarray(shown), jnp.full(shown.shape, jnp.nan), 0
            while self.eager and unsettled(state):
                state = redraw(state)
            state = state if self.eager else jax.lax.while_loop(unsettled, redraw, state)
        values, valid = draw(state[0] if self.layout.reads_own else shown)
        return values[:n], valid

    def limits(self, params: Any, z: Any, x: Any) -> tuple[Any, Any]:
        """The limits of detection (n, columns, 2), with ∓inf where there is none."""
        return self._limits(params, *self._without_values(z, x)[:2])[: len(z)], {}

    def _limits(self, params: Any, z: Any, x: Any) -> Any:
        def flags(values: Any) -> Any:
            found = jnp.zeros((*values.shape, 2), bool)
            laws = self._walk(params, (z, x, values)).distributions
            for site in self.layout.limited:
                fn, shape = sites.unwrap(laws[site.name]), site.full_shape(len(z))
                sides = [to_columns(site, jnp.broadcast_to(f, shape)) for f in (fn.below, fn.above)]
                found = found.at[:, site.columns].set(jnp.stack(sides, axis=-1))
            return found

        ends = np.c_[self.layout.support.low, self.layout.support.high]
        if not self.eager:
            return find_limits(flags, ends, len(z), self.numbers, compiled=True)
        # Uncompiled, a search is slow, and each item of a batch would repeat it.
        question = z.tobytes() + (x.tobytes() if self.layout.limits_read_x else b"")
        known = self._last_limits
        if known[1] is None or known[0] != question or len(known[1]) != len(z):
            with np.errstate(all="ignore"):
                known = question, find_limits(flags, ends, len(z), [0.0], compiled=False)
            self._last_limits = known
        return known[1]

    def normal(self, params: Any, z: Any, x: Any) -> tuple[Any, Any]:
        """The mean and sd (n, 2) of a model whose only site is normal."""
        walk = self._walk(params, self._without_values(z, x))
        ((name, fn),) = walk.distributions.items()
        walk.valid.pop((name, sites.AS_GIVEN), None)
        base = sites.unwrap(fn)
        moments = [jnp.broadcast_to(part, fn.shape()).ravel() for part in (base.loc, base.scale)]
        return jnp.stack(moments, axis=-1)[: len(z)], walk.valid

    def cdf(self, params: Any, z: Any, x: Any, data: Any) -> tuple[Any, Any]:
        """P(< value) and P(≤ value), (n, columns, 2)."""
        walk = self._walk(params, self.function.anchored(z, x, data))
        pieces = []
        for site in self.layout.observed:
            ends = sites.cdf_bounds(walk.distributions[site.name], walk.values[site.name])
            pieces.append(jnp.stack([to_columns(site, end) for end in ends], axis=-1))
        return jnp.concatenate(pieces, axis=1)[: len(z), self.layout.order], walk.valid

    def derived(self, params: Any, rows: Rows) -> dict[str, Any]:
        """The deterministic sites."""
        return self._walk(params, rows).derived

    def constrain(self, flat: Any, prior_rows: Rows) -> dict[str, Any]:
        """The parameters by name. A prior's support may depend on the rows of the fit."""
        return self._walk(self.layout.unflatten(flat), prior_rows, unconstrained=True).params

    def gradient(self, flat: Any, prior_rows: Rows, *inputs: Any, rule: Rule | None = None) -> Any:
        """∇ Σ cotangent · log density, from z, batches of x and values, and cotangents."""
        z, xs, values, cotangents = inputs

        def densities(flat: Any) -> Any:
            density = partial(self.density, self.constrain(flat, prior_rows), z, rule=rule)
            return self.over_batch(lambda x, data: density(x, data)[0], xs, values)

        if rule is not None and len(flat) <= len(cotangents):  # The nodes make each pass dear.
            return jnp.tensordot(cotangents, jax.jacfwd(densities)(flat))
        return jax.vmap(jax.vjp(densities, flat)[1])(cotangents)[0]

    def _evaluate_free(self, flat: Any, rows: Rows, rule: Rule | None = None) -> _LogDensity:
        return self._evaluate(self.layout.unflatten(flat), rows, _only(rule), unconstrained=True)

    def log_prior(self, flat: Any, prior_rows: Rows) -> Any:
        return self._evaluate_free(flat, prior_rows).log_prior

    def potential(self, flat: Any, chunk: Any, rule: Rule | None = None) -> Any:
        """Minus the log posterior: of the chunk's real rows, and of the prior if it is counted."""
        z, x, data, is_real, count_prior = chunk
        evaluated = self._evaluate_free(flat, (z, x, data), rule)
        log_likelihood = jnp.sum(jnp.where(is_real, evaluated.density, 0))
        return -log_likelihood - count_prior * evaluated.log_prior

    def derivatives(self, flat: Any, chunk: Any, rule: Rule | None = None) -> tuple[Any, Any]:
        """The potential's gradient and Hessian."""
        slope = jax.grad(lambda point: self.potential(point, chunk, rule))
        gradient, along = jax.linearize(slope, flat)
        room = MOST_NUMBERS // (len(chunk[0]) * self.cost(rule))
        batch_size = max(1, min(len(flat), 256, room))
        return gradient, jax.lax.map(along, jnp.eye(len(flat)), batch_size=batch_size)

    def cost(self, *rules: Rule | None) -> int:
        """Roughly how many numbers one row needs at once."""
        nodes = sum(rule.size(self.layout.n_integrated) for rule in rules if rule)
        return self.layout.cost * max(nodes, 1)


def _only(rule: Rule | None) -> tuple[Rule, ...]:
    return () if rule is None else (rule,)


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
        sources: Mapping[Hashable, Compute],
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
        return result, Checks(jnp.array([ok.all() for ok in valid.values()], bool), tuple(valid))

    def _traced_density(self, params: Any, *rows: Any) -> tuple[Trace, Any, int]:
        """The density's trace, its arguments, and the number of rows that the model sees."""
        density = self._sources["density"]
        if not self._computations.eager:
            return trace(density, params, *rows), (params, *rows), len(rows[0])
        traced = trace(lambda params: density(params, *rows), params)
        return traced, (params,), len(self._computations.function.anchored(*rows)[0])

    def _misread(self, params: Any, *rows: Any) -> tuple[Any, dict[Any, Any]]:
        return indices.misread(*self._traced_density(params, *rows)), {}

    def describe_bad_index(self, params: Any, *rows: Any) -> str | None:
        return indices.describe_bad_index(*self._traced_density(params, *rows))
