"""Find indices that are out of bounds, which JAX clamps, wraps, fills or drops in silence.

A trace is run again with whatever such an index reads disturbed. A result that moves depends on
one. An index that the model guards against, as with `jnp.where`, moves nothing and is allowed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import GatherScatterMode

from cspcr_ppl.models.programs.jax_internals import CALLS, ClosedJaxpr, Literal, apply_primitive
from cspcr_ppl.models.programs.tracing import Trace, trace

_DISTURBANCE = 7.3
ADVICE = (
    "Number the groups from 0, and give each one an entry. To clip or wrap an index on purpose, "
    "use `jnp.clip` or `%`."
)


def has_indexing(operations: set[str]) -> bool:
    return any(name.startswith(("gather", "scatter", "dynamic_slice")) for name in operations)


def misread(traced: Trace, args: Any, n_rows: int) -> jax.Array:
    """For each element of the trace's first result, whether it depends on a bad index."""
    plain, *disturbed = (
        _Replay(shift, n_rows).first_result(traced, args)
        for shift in (0.0, _DISTURBANCE, -_DISTURBANCE)
    )
    tolerance = 1000 * float(jnp.finfo(jnp.result_type(float)).eps)
    same = [jnp.isclose(other, plain, tolerance, tolerance, equal_nan=True) for other in disturbed]
    return ~(same[0] & same[1])


def describe_bad_index(traced: Trace, args: Any, n_rows: int) -> str | None:
    """The first index out of bounds that the trace meets, in words."""
    out_of_bounds: list[tuple[int, int]] = []

    def report(index: Any, bad: Any, size: Any) -> None:
        out_of_bounds.extend((int(k), int(size)) for k in np.asarray(index)[np.asarray(bad)][:1])

    jax.block_until_ready(_Replay(0.0, n_rows, report).first_result(traced, args))
    jax.effects_barrier()
    if not out_of_bounds:
        return None
    return "index {} is out of bounds for an axis of size {}".format(*out_of_bounds[0])


@dataclass
class _Replay:
    """Evaluates a trace, and adds about `shift` to what a bad index reads."""

    shift: float
    n_rows: int
    report: Callable[..., None] | None = None
    # By a value's id: the value, which keeps that id in use, and its operation and inputs.
    origins: dict[int, tuple[Any, str, list[Any]]] = field(default_factory=dict)

    def first_result(self, traced: Trace, args: Any) -> Any:
        inputs = [*traced.constants, *map(jnp.asarray, jax.tree.leaves(args))]
        return self.evaluate(traced.jaxpr, inputs)[0]

    def evaluate(self, jaxpr: Any, inputs: list[Any]) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            results = self._step(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _step(self, equation: Any, inputs: list[Any]) -> list[Any]:
        primitive, options = equation.primitive, dict(equation.params)
        name = primitive.name
        if name in CALLS:
            inner = options.get("jaxpr") or options["call_jaxpr"]
            constants = getattr(inner, "consts", [])
            return self.evaluate(getattr(inner, "jaxpr", inner), [*constants, *inputs])
        if name == "scan":
            options["jaxpr"] = self._rewritten(options["jaxpr"])
        elif name == "cond":
            options["branches"] = tuple(map(self._rewritten, options["branches"]))
        elif name.startswith("scatter") and self.n_rows in np.shape(inputs[1]):
            options["mode"] = self._scatter_mode(inputs[0], inputs[1], options)
        result = apply_primitive(primitive, inputs, options)
        if primitive.multiple_results:
            return list(result)
        if name == "gather" and not _handled_by_model(options):
            result = self._gathered(result, inputs[0], inputs[1], options)
        elif name == "dynamic_slice":
            bad = self._outside(inputs[1:], inputs[0].shape, options["slice_sizes"])
            result = self._disturbed(result, bad)
        elif name == "select_n" and self._wraps_rows(inputs):
            result = inputs[1]
        self.origins.setdefault(id(result), (result, name, inputs))
        return [result]

    def _rewritten(self, closed: Any) -> Any:
        def body(*inputs: Any) -> list[Any]:
            return self.evaluate(closed.jaxpr, [*closed.consts, *inputs])

        traced = trace(body, *closed.in_avals)
        return ClosedJaxpr(traced.jaxpr, traced.constants)

    def _wraps_rows(self, inputs: list[Any]) -> bool:
        """Whether this is JAX's `where(i < 0, i + size, i)` on an index that has a value a row.

        A negative group code is a missing value or a ±1 coding, not a count from the end.
        """
        if len(inputs) != 3 or self.n_rows not in np.shape(inputs[1]):
            return False
        negative, index, wrapped = inputs
        _, operation, operands = self.origins.get(id(wrapped), (None, "", [None]))
        # For a NumPy index the comparison is a constant, and so has no origin.
        comparison = self.origins.get(id(negative), (None, "lt"))[1]
        integer = jnp.issubdtype(index.dtype, jnp.integer)
        return integer and comparison == "lt" and operation == "add" and operands[0] is index

    def _outside(self, starts: Any, sizes: Any, widths: Any) -> jax.Array:
        """Where a window of `widths` from `starts` leaves axes of `sizes`."""
        anywhere = jnp.asarray(False)
        for start, size, width in zip(starts, sizes, widths, strict=True):
            bad = jnp.logical_or(start < 0, start > size - width)
            if self.report:
                jax.debug.callback(self.report, start, bad, size)
            anywhere |= bad
        return anywhere

    def _gathered(self, result: Any, table: Any, indices: Any, options: dict[str, Any]) -> Any:
        numbers = options["dimension_numbers"]
        axes = numbers.start_index_map
        sizes, widths = [table.shape[k] for k in axes], [options["slice_sizes"][k] for k in axes]
        bad = self._outside(jnp.unstack(jnp.asarray(indices), axis=-1), sizes, widths)
        window = jnp.expand_dims(jnp.broadcast_to(bad, indices.shape[:-1]), numbers.offset_dims)
        return self._disturbed(result, window)

    def _scatter_mode(self, table: Any, indices: Any, options: dict[str, Any]) -> Any:
        """An update out of bounds is dropped, so applying it at the edge is the disturbance."""
        if options["mode"] != GatherScatterMode.CLIP:
            axes = options["dimension_numbers"].scatter_dims_to_operand_dims
            starts = jnp.unstack(jnp.asarray(indices), axis=-1)
            self._outside(starts, [table.shape[k] for k in axes], [1] * len(axes))
        return GatherScatterMode.CLIP if self.shift else options["mode"]

    def _disturbed(self, result: Any, bad: Any) -> Any:
        if result.dtype == bool:
            return result ^ (bad & (self.shift > 0))
        if not jnp.issubdtype(result.dtype, jnp.number):
            return result
        # The amounts differ, since a common shift of logits would change nothing.
        amounts = self.shift * (1 + jnp.cos(jax.lax.iota(float, result.size)) / 2)
        moved = jnp.nan_to_num(result) + amounts.reshape(result.shape).astype(result.dtype)
        return jax.lax.select(jnp.broadcast_to(bad, result.shape), moved, result)


def _handled_by_model(options: dict[str, Any]) -> bool:
    """Whether the model asked to clip a gather, or chose the value that fills it."""
    mode, fill = options["mode"], options["fill_value"]
    if mode == GatherScatterMode.CLIP:
        # `vmap` turns `table[i]` into a clipped gather too, but one that collapses no axis.
        return bool(options["dimension_numbers"].collapsed_slice_dims)
    if mode != GatherScatterMode.FILL_OR_DROP or fill is None:
        return False
    # JAX's own fills are NaN, True, and the end of an integer type's range.
    return bool(fill is not True and abs(float(fill)) < 2**31 - 1)
