"""Draw Y from a NumPyro model of Y | X, Z, V."""

import inspect
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.data.schema import Column
from cspcr_ppl.models.programs.program import LOCK
from cspcr_ppl.models.programs.sites import valid_arguments
from cspcr_ppl.models.samplers import as_key, new_keys
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.runtime.fingerprint import fingerprint

_PARENTS = ("z", "x", "v")
_NEEDS_VALUES = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
_MOST_KERNELS = 256
_KERNELS: OrderedDict[Any, Callable[..., Any]] = OrderedDict()


def with_outcome(rows: Data, y: np.ndarray, column: Column | None = None) -> Data:
    return from_codes(rows.schema, {**rows.codes, "y": y[:, None]}, column or Column("y"))


def outcome_arguments(model: Any) -> list[str]:
    """The arguments to pass: the parents that the model names, and `y` if it has no default."""
    if not callable(model):
        raise ModelError(f"outcome must be a NumPyro function of (z, x, v), got {model!r}.")
    parameters = inspect.signature(model).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = [p.name for p in named if p.name in _PARENTS or p.default is p.empty]
    if not names or set(names) - {*_PARENTS, "y"}:
        raise ModelError(
            f"The outcome model must take its parents by name, from {_PARENTS}, got arguments "
            f"{[p.name for p in named]}. Give any others defaults, or use functools.partial."
        )
    return names


class OutcomeModel:
    """It is only ever sampled, so unlike a covariate's model it may have any latent sites."""

    def __init__(self, model: Callable[..., Any], values: Mapping[str, Any], integer_x: bool):
        self.model, self.integer_x = model, integer_x
        self.values = {name: np.asarray(value) for name, value in values.items()}
        self.arguments = outcome_arguments(model)
        self.key = fingerprint(
            (model, sorted(values), integer_x, jax.config.read("jax_enable_x64"))
        )

    def draw(self, rows: Data, rng: np.random.Generator) -> np.ndarray:
        parents = {"z": rows.z, "x": rows.x.astype(int) if self.integer_x else rows.x, "v": rows.v}
        inputs = new_keys(rng, 1)[0], self.values, parents
        with LOCK:
            shapes = self.key, rows.z.shape, rows.codes["v"].shape
            kernel = _KERNELS.pop(shapes, None) or self._kernel(inputs, len(rows))
            _KERNELS[shapes] = kernel
            if len(_KERNELS) > _MOST_KERNELS:
                _KERNELS.popitem(last=False)
            drawn, valid = kernel(*inputs)
        for (site, argument), ok in valid.items():
            if not np.asarray(ok):
                raise ModelError(
                    f"Site {site!r} in the outcome model has an invalid {argument!r} for some "
                    "rows: NaN, or outside its range."
                )
        y = np.asarray(drawn, dtype=float)
        if not np.isfinite(y).all():
            raise ModelError("The outcome model drew a NaN or infinite Y. Check its arguments.")
        return y

    def _trace(self, key: Any, values: dict[str, Any], parents: dict[str, Any]) -> Any:
        parents = jax.tree.map(jnp.asarray, parents)
        model = handlers.substitute(handlers.seed(self.model, as_key(key)), data=values)
        return handlers.trace(model).get_trace(**{k: parents.get(k) for k in self.arguments})

    def _kernel(self, inputs: tuple[Any, ...], n: int) -> Callable[..., Any]:
        def sample(*inputs: Any) -> Any:
            trace = self._trace(*inputs)
            # NumPyro's own checks of arguments are lost under jit.
            laws = {k: site["fn"] for k, site in trace.items() if site["type"] == "sample"}
            checks = {k: valid_arguments(law) for k, law in laws.items() if k not in self.values}
            valid = {(k, name): ok for k, own in checks.items() for name, ok in own.items()}
            return trace["y"]["value"], valid

        def checked(*inputs: Any) -> Any:
            trace = self._trace(*inputs)
            self._check(trace, n)
            return trace["y"]["value"]

        try:
            try:
                jax.eval_shape(checked, *inputs)
            except _NEEDS_VALUES:  # it applies NumPy to its parents, so it runs uncompiled
                checked(*inputs)
                return sample
        except ModelError:
            raise
        except (TypeError, IndexError, ValueError) as error:
            shapes = {k: None if v is None else v.shape for k, v in inputs[2].items()}
            raise ModelError(
                f"The outcome model failed on parents of shapes {shapes}: {error}"
            ) from error
        return jax.jit(sample)

    def _check(self, trace: Mapping[str, Any], n: int) -> None:
        site = trace.get("y", {})
        if jnp.shape(site.get("value", 0)) != (n,) or site.get("is_observed"):
            found = {k: jnp.shape(s["value"]) for k, s in trace.items() if s["type"] != "plate"}
            raise ModelError(
                f"The outcome model must draw a site 'y' of shape ({n},), with no data in `obs=`. "
                f"Its sites are {found}."
            )
        free = [k for k, s in trace.items() if s["type"] in ("sample", "param") and k != "y"]
        for name in sorted(self.values.keys() - set(free))[:1]:
            raise ModelError(f"outcome_params has {name!r}, but the model's sites are {free}.")
        for name in free:
            # Drawn afresh in each replicate, a parameter would blur the effect under study.
            if name not in self.values and n not in jnp.shape(trace[name]["value"]):
                raise ModelError(
                    f"The outcome model's parameter {name!r} has no value. Write a number in its "
                    f"place, or give a Scenario outcome_params={{{name!r}: ...}}."
                )
