"""A handler that makes everything a model's law depends on a result of its trace."""

from collections import defaultdict
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, biject_to
from numpyro.distributions.constraints import Constraint
from numpyro.distributions.transforms import Transform

from cspcr_ppl.models.programs import sites
from cspcr_ppl.models.programs.censoring import Limited
from cspcr_ppl.models.programs.formulas import SYMBOL
from cspcr_ppl.models.programs.jax_internals import Tracer, new_source
from cspcr_ppl.models.programs.numpyro_internals import defining_fields
from cspcr_ppl.models.programs.walk import Handler, Step, unrolled_scan

Noted = dict[str, dict[str, list[Any]]]


def _some_value(*, shape: tuple[int, ...], dtype: Any, number: int) -> jax.Array:
    return jnp.full(shape, 0.37 * (number + 1), dtype)


# An operation that no model can write. It is computed only for a trace that calls back to Python.
_symbol = new_source(SYMBOL, _some_value)


def scan_name(index: int) -> str:
    return f"<scan {index}>"


def _nothing_noted() -> Noted:
    return {kind: defaultdict(list) for kind in ("law", "value", "flags", "derived")}


class Recorder(Handler):
    """Gives each site a symbol for its value, and notes its distribution.

    By site, `settings` has the plain values, and `arrays` the traced ones of each kind in
    `dependence.py`. `custom` names the sites whose distributions run code other than NumPyro's.
    """

    def __init__(self) -> None:
        super().__init__()
        self.symbols: list[str] = []
        self.settings: dict[str, list[Any]] = defaultdict(list)
        self.arrays = _nothing_noted()
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.custom: set[str] = set()

    def take_arrays(self) -> Noted:
        """They are then forgotten, since their tracers would keep the trace's constants alive."""
        arrays, self.arrays, self.table = self.arrays, _nothing_noted(), {}
        return {kind: dict(by_name) for kind, by_name in arrays.items()}

    def symbol(self, name: str, shape: tuple[int, ...], dtype: type = float) -> Any:
        """A traced array with a formula of its own, so that no two sites look alike."""
        self.symbols.append(name)
        kind = jax.dtypes.canonicalize_dtype(dtype)
        return _symbol(shape=shape, dtype=kind, number=len(self.symbols) - 1)

    def deterministic(self, name: str, value: Any) -> None:
        self.arrays["derived"][name].append(jnp.asarray(value))

    def site(self, msg: dict[str, Any]) -> Any:
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        shape = self.shapes[name] = fn.shape(msg["kwargs"].get("sample_shape", ()))
        plates = [(frame.size, frame.dim) for frame in msg["cond_indep_stack"]]
        settings, arrays = self.settings[name], self.arrays["law"][name]
        settings.append((shape, plates, value is None, msg["is_observed"]))
        if isinstance(fn, Limited):
            self.arrays["flags"][name] += [fn.below, fn.above]
            fn = fn.base
        if not _note_stock(fn, settings, arrays):
            self.custom.add(name)
            arrays.extend(self._methods(name, fn, shape))
        if value is not None:
            self.arrays["value"][name].append(jnp.asarray(value))
            # Traced data gets a symbol too, to tell a site that reads it from one that reads `obs`.
            if not (msg["is_observed"] and isinstance(value, Tracer)):
                return value
            shape = shape if value.size <= np.prod(shape) else value.shape
        return self.symbol(name, shape, int if fn.support.is_discrete else float)

    def _methods(self, name: str, fn: Any, shape: tuple[int, ...]) -> list[Any]:
        """A user's own distribution may read anything, so what its methods compute is traced."""
        value = self.symbol(name, shape)

        def constrained() -> Any:
            transform = biject_to(fn.support)
            return transform(self.symbol(name, transform.inverse_shape(shape)))

        methods = (
            lambda: sites.log_density(fn, value),
            lambda: fn.sample(jax.random.key(0)),
            lambda: sites.cdf_bounds(fn, value),
            constrained,
        )
        results = []
        for method in methods:
            with suppress(Exception):  # A method that fails will do so again if it is ever needed.
                results.append(method())
        return jax.tree.leaves(results)

    def scan(self, index: int, body: Step, init: Any, xs: Any, length: int, reverse: bool) -> Any:
        outer = self.arrays

        def step(carry: Any, x: Any) -> tuple[Any, Any]:
            self.arrays = _nothing_noted()
            carry, y = body(carry, x)
            # Steps must return one shape. Only these sums' formulas are read, so nothing is lost.
            totals = {
                kind: sum(map(jnp.sum, jax.tree.leaves(self.arrays[kind])), jnp.zeros(()))
                for kind in ("law", "value")
            }
            return carry, (y, totals)

        carry, (ys, totals) = unrolled_scan(step, init, xs, length, reverse)
        self.arrays = outer
        self.arrays["law"][scan_name(index)].append(totals["law"])
        self.arrays["value"][scan_name(index)].append(totals["value"])
        return carry, ys


def _note_stock(value: Any, settings: list[Any], arrays: list[Any]) -> bool:
    """Note the fields of NumPyro's own objects, which settle their behaviour. False for others."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        settings.append("array")
        arrays.append(value)
        return True
    if value is None or isinstance(value, int | float | str):
        settings.append(value)
        return True
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, tuple | list):
        settings.append([len(value)])
        return all(_note_stock(item, settings, arrays) for item in value)
    stock = type(value).__module__.startswith("numpyro.")
    if stock and isinstance(value, Distribution | Transform | Constraint):
        fields = defining_fields(value)
        settings.append((type(value), list(fields)))
        return all(_note_stock(item, settings, arrays) for item in fields.values())
    return False
