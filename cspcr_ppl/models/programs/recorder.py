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
from cspcr_ppl.models.programs.jax_internals import new_source
from cspcr_ppl.models.programs.numpyro_internals import defining_fields
from cspcr_ppl.models.programs.walk import Handler, Step, unrolled_scan


def _some_value(*, shape: tuple[int, ...], dtype: Any, number: int) -> jax.Array:
    return jnp.full(shape, 0.37 * number, dtype)


# An operation that no model can write. It is computed only for a trace that calls back to Python.
_symbol = new_source("cspcr_site_value", _some_value)


class Recorder(Handler):
    """Gives each site a symbol for its value, and notes its distribution.

    By site, `settings` has the plain values and `arrays` the traced ones. `custom` names the sites
    whose distributions run code other than NumPyro's.
    """

    def __init__(self) -> None:
        super().__init__()
        self.n_symbols = 0
        self.settings: dict[str, list[Any]] = defaultdict(list)
        self.arrays: dict[str, list[Any]] = defaultdict(list)
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.custom: set[str] = set()

    def symbol(self, shape: tuple[int, ...], dtype: type = float) -> Any:
        """A traced array with a formula of its own, so that no two sites look alike."""
        self.n_symbols += 1
        kind = jax.dtypes.canonicalize_dtype(dtype)
        return _symbol(shape=shape, dtype=kind, number=self.n_symbols)

    def site(self, msg: dict[str, Any]) -> Any:
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        shape = self.shapes[name] = fn.shape(msg["kwargs"].get("sample_shape", ()))
        plates = [(frame.size, frame.dim) for frame in msg["cond_indep_stack"]]
        settings, arrays = self.settings[name], self.arrays[name]
        settings.append((shape, plates, value is None, msg["is_observed"]))
        if value is None:
            value = self.symbol(shape, int if fn.support.is_discrete else float)
        else:
            arrays.append(jnp.asarray(value))
        if not _note_stock(fn, settings, arrays):
            self.custom.add(name)
            arrays.extend(self._methods(fn, shape))
        return value

    def _methods(self, fn: Any, shape: tuple[int, ...]) -> list[Any]:
        """A user's own distribution may read anything, so what its methods compute is traced."""
        value = self.symbol(shape)
        methods = (
            lambda: sites.log_density(fn, value),
            lambda: fn.sample(jax.random.key(0)),
            lambda: sites.cdf_bounds(fn, value),
            lambda: biject_to(fn.support)(self.symbol(biject_to(fn.support).inverse_shape(shape))),
        )
        results = []
        for method in methods:
            with suppress(Exception):  # A method that fails will do so again if it is ever needed.
                results.append(method())
        return jax.tree.leaves(results)

    def scan(self, index: int, body: Step, init: Any, xs: Any, length: int, reverse: bool) -> Any:
        outer = self.arrays

        def step(carry: Any, x: Any) -> tuple[Any, Any]:
            self.arrays = defaultdict(list)
            carry, y = body(carry, x)
            # Steps must return one shape. Only the formula of this sum is read, so nothing is lost.
            arrays = jax.tree.leaves(self.arrays)
            return carry, (y, sum((jnp.sum(array) for array in arrays), jnp.zeros(())))

        carry, (ys, total) = unrolled_scan(step, init, xs, length, reverse)
        self.arrays = outer
        self.arrays[f"<scan {index}>"].append(total)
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
