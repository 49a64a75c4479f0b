"""Trace a model once, without computing, to learn its sites and refuse what cannot be exact."""

import re
from contextlib import suppress
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.distribution import Unit

from cspcr_ppl.models.programs import sites
from cspcr_ppl.models.programs.censoring import CENSORED, Limited
from cspcr_ppl.models.programs.layout import Parameter, Site
from cspcr_ppl.models.programs.numpyro_internals import MODULE_WEIGHTS
from cspcr_ppl.models.programs.recorder import Recorder
from cspcr_ppl.models.programs.walk import Step
from cspcr_ppl.runtime.errors import ModelError

_UNMASKED = (
    "Give every row a value and a law: use `missing='indicate'` for gaps, `row_weights` for "
    "weights, and a zero-inflated or censored distribution for a pile at one value."
)


class Inspector(Recorder):
    """Tells the rows' axis from others by its size, `n_rows`."""

    def __init__(self, role: str, n_rows: int) -> None:
        super().__init__()
        self.role, self.n_rows = role, n_rows
        self.sites: dict[str, Site] = {}
        self.parameters: dict[str, Parameter] = {}
        self.held: list[str] = []
        self.scan_index: int | None = None
        self.scan_steps = 1
        self.names: set[str] = set()
        # The paths of the arrays of weights in each module; None while it is being set up.
        self.modules: dict[str, list[str] | None] = {}

    def refuse(self, name: str, problem: str) -> ModelError:
        return ModelError(f"Site {name!r} in the model of {self.role!r} {problem}")

    def process_message(self, msg: dict[str, Any]) -> None:
        kind, name = msg["type"], msg.get("name", "")
        if kind == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise self.refuse(name, "is a plate with `subsample_size`; remove that.")
        if kind == "mutable" and msg["value"] is None:
            raise self.refuse(
                name,
                "holds state that changes from call to call. Remove layers such as batch "
                "normalisation and dropout, or call a trained network directly.",
            )
        if kind == "param" and msg["value"] is None:
            if name.endswith(MODULE_WEIGHTS):
                self.modules[name] = None
            else:
                self.held.append(name)
        if kind == "prng_key" and None not in self.modules.values():
            raise ModelError(
                f"The model of {self.role!r} calls `prng_key`; its density would miss that "
                "randomness. Draw through `numpyro.sample`."
            )
        super().process_message(msg)

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "param" and msg["name"] in self.modules and msg["value"] is not None:
            leaves = jax.tree.leaves_with_path(msg["value"])
            self.modules[msg["name"]] = [jax.tree_util.keystr(path) for path, _ in leaves]

    def check_modules(self) -> None:
        """Refuse a module with weights that no prior replaced, which would keep random values."""
        with_prior = {_words(site) for site in self.shapes}
        for name, paths in self.modules.items():
            scope = name.removesuffix(MODULE_WEIGHTS)
            if paths is None or any(_words(f"{scope}/{path}") not in with_prior for path in paths):
                raise self.refuse(
                    name,
                    "holds a module's weights, and some have no prior. Use `random_flax_module`, "
                    "`random_nnx_module` or `random_eqx_module` with a prior for every weight, "
                    "such as `prior=dist.Normal(0, 1)`, or call a trained network directly.",
                )

    def scan(self, index: int, body: Step, init: Any, xs: Any, length: int, reverse: bool) -> Any:
        if self.scan_index is not None:
            raise ModelError(f"The model of {self.role!r} nests scans; only one level is exact.")
        self.scan_index, self.scan_steps, outer_names = index, length, self.names

        def step(carry: Any, x: Any) -> tuple[Any, Any]:
            self.names = set(outer_names)
            return body(carry, x)

        result = super().scan(index, step, init, xs, length, reverse)
        self.scan_index, self.scan_steps = None, 1
        return result

    def site(self, msg: dict[str, Any]) -> Any:
        name, fn = msg["name"], msg["fn"]
        shape = self._shape(msg)
        self._check(msg, in_rows=self.n_rows in shape)
        if self.n_rows in shape:
            self.sites[name] = self._row_site(name, fn, shape, msg["value"] is not None)
        elif msg["value"] is None:  # Otherwise a handler has fixed its value.
            self.parameters[name] = self._parameter(name, fn, shape)
        return super().site(msg)

    def _shape(self, msg: dict[str, Any]) -> tuple[int, ...]:
        """As NumPyro broadcasts a site against its value, unless a plate has settled it."""
        shape: tuple[int, ...] = msg["fn"].shape(msg["kwargs"].get("sample_shape", ()))
        plated = any(frame.size == self.n_rows for frame in msg["cond_indep_stack"])
        if msg["value"] is None or (plated and np.size(msg["value"]) == np.prod(shape)):
            return shape
        with suppress(ValueError):  # The data's width is then reported against the site's.
            return np.broadcast_shapes(shape, np.shape(msg["value"]))
        return shape

    def _parameter(self, name: str, fn: Any, shape: tuple[int, ...]) -> Parameter:
        if self.scan_index is not None:
            raise self.refuse(
                name,
                "is inside `scan` but outside the row plate. Put the plate inside the scan's "
                "body, and declare parameters before the scan.",
            )
        free = None if fn.support.is_discrete else biject_to(fn.support).inverse_shape(shape)
        return Parameter(shape, free)

    def _check(self, msg: dict[str, Any], in_rows: bool) -> None:
        name, fn = msg["name"], msg["fn"]
        if name in self.names:
            raise self.refuse(name, "appears twice; give each site its own name.")
        self.names.add(name)
        masked = any(isinstance(part, dist.MaskedDistribution) for part in sites.parts(fn))
        if msg["scale"] is not None or (masked and in_rows):
            raise self.refuse(
                name, "is under `scale` or `mask`, so its density is not exact. " + _UNMASKED
            )
        if not in_rows:
            return
        if isinstance(sites.unwrap(fn), Unit):
            raise self.refuse(
                name,
                "is a `numpyro.factor` for each row, which changes the density but not the "
                "sampler. Write the term into a distribution.",
            )
        awkward = isinstance(fn, Limited) and (
            fn.support.is_discrete or self.scan_index is not None
        )
        if awkward or any(isinstance(part, CENSORED) for part in sites.parts(fn)):
            raise self.refuse(
                name,
                "is censored in a way that cannot be drawn from. Put one of NumPyro's own "
                "censored distributions outermost, around a continuous law and outside `scan`. "
                "For both limits, use `IntervalCensoredDistribution` with `obs=jnp.stack([v, v], "
                "-1)`. For a capped count, use a `Categorical` whose last value has the tail.",
            )
        if isinstance(sites.unwrap(fn), dist.ImproperUniform | dist.Delta):
            raise self.refuse(name, "has no proper density; give it a distribution with one.")

    def _row_site(self, name: str, fn: Any, shape: tuple[int, ...], given: bool) -> Site:
        axis = shape.index(self.n_rows)
        rest = shape[:axis] + shape[axis + 1 :]
        if self.n_rows in rest:
            raise self.refuse(
                name,
                f"has shape {self._shown(shape)}, where one value a row, (n,), was expected. "
                "An argument of shape (n, 1) does that: drop its last axis, as in `z[:, 0]`.",
            )
        base, ends = sites.unwrap(fn), sites.static_ends(fn)
        if self.n_rows in base.event_shape:
            raise self.refuse(
                name,
                "is one joint draw for all the rows, so a row has no density of its own. Give each "
                "row its own law, with any shared part as a parameter.",
            )
        discrete, free_shape = bool(fn.support.is_discrete), None
        if not discrete and not given:
            with suppress(NotImplementedError):
                free = biject_to(base.support).inverse_shape(shape)
                free_shape = free[:axis] + free[axis + 1 :]
        return Site(
            name,
            rest,
            axis,
            self.scan_index,
            self.scan_steps,
            discrete=discrete,
            ends=ends,
            fixed_ends=not constraints.is_dependent(type(base).support)
            or isinstance(base, dist.CategoricalProbs | dist.CategoricalLogits),
            enumerable=discrete and not base.event_shape and ends[1] - ends[0] < 2**20,
            normal=type(base) is dist.Normal,
            given=given,
            limited=isinstance(fn, Limited),
            free_shape=free_shape,
        )

    def _shown(self, shape: tuple[int, ...]) -> str:
        return str(shape).replace(str(self.n_rows), "n")


def _words(name: str) -> tuple[str, ...]:
    """A weight's site is named for its module and its path, with marks between them that vary."""
    return tuple(re.findall(r"\w+", name))
