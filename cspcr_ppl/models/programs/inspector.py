"""Trace a model once, without computing, to learn its sites and refuse what cannot be exact."""

import re
from typing import Any

import jax
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.distribution import Unit

from cspcr_ppl.models.programs import sites
from cspcr_ppl.models.programs.layout import Parameter, Site
from cspcr_ppl.models.programs.numpyro_internals import MODULE_WEIGHTS
from cspcr_ppl.models.programs.recorder import Recorder
from cspcr_ppl.models.programs.walk import Step
from cspcr_ppl.runtime.errors import ModelError

_CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)


class Inspector(Recorder):
    """Tells the row plate from others by its size, `n_rows`."""

    def __init__(self, role: str, n_rows: int) -> None:
        super().__init__()
        self.role, self.n_rows = role, n_rows
        self.sites: dict[str, Site] = {}
        self.parameters: dict[str, Parameter] = {}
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
            if not name.endswith(MODULE_WEIGHTS):
                raise self.refuse(
                    name,
                    "is a `numpyro.param`; give it a prior with `numpyro.sample`, or a value with "
                    "`numpyro.handlers.substitute`.",
                )
            self.modules[name] = None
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
        rows = [frame for frame in msg["cond_indep_stack"] if frame.size == self.n_rows]
        self._check(msg, in_rows=bool(rows))
        if rows:
            self.sites[name] = self._row_site(name, fn, len(fn.batch_shape) + rows[0].dim)
        elif msg["value"] is None or name == self.role:  # Otherwise a handler has fixed its value.
            shape = fn.shape(msg["kwargs"].get("sample_shape", ()))
            self.parameters[name] = self._parameter(name, fn, shape)
        return super().site(msg)

    def _parameter(self, name: str, fn: Any, shape: tuple[int, ...]) -> Parameter:
        if self.n_rows in shape:
            raise self.refuse(
                name,
                f"has a value for each row (shape {self._shown(shape)}) but is not in a plate of "
                "that size. Put it inside `numpyro.plate('rows', len(z))`.",
            )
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
        if isinstance(sites.unwrap(fn), Unit):
            raise self.refuse(
                name,
                "is a `numpyro.factor`, which changes the density but not the sampler. Write "
                "the term into a distribution.",
            )
        masked = any(isinstance(part, dist.MaskedDistribution) for part in sites.parts(fn))
        if msg["scale"] is not None or (masked and in_rows):
            raise self.refuse(name, "is under `scale` or `mask`, so its density is not exact.")
        if not in_rows:
            return
        if msg["value"] is not None:
            raise self.refuse(
                name,
                "has its value fixed by `obs=` or `condition`, so its counterfeits would be the "
                f"observed data. Take an argument `{self.role}=None` and use `obs={self.role}`.",
            )
        if any(isinstance(part, _CENSORED) for part in sites.parts(fn)):
            raise self.refuse(
                name,
                "is censored: its sampler does not draw from its density. Model the value seen.",
            )
        if isinstance(sites.unwrap(fn), dist.ImproperUniform | dist.Delta):
            raise self.refuse(name, "has no proper density; give it a distribution with one.")

    def _row_site(self, name: str, fn: Any, axis: int) -> Site:
        rest = fn.shape()[:axis] + fn.shape()[axis + 1 :]
        if self.n_rows in rest:
            raise self.refuse(
                name,
                f"has shape {self._shown(fn.shape())}, where one value a row, (n,), was expected. "
                "An argument of shape (n, 1) does that: drop its last axis, as in `z[:, 0]`.",
            )
        base, ends = sites.unwrap(fn), sites.static_ends(fn)
        discrete = bool(fn.support.is_discrete)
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
        )

    def _shown(self, shape: tuple[int, ...]) -> str:
        return str(shape).replace(str(self.n_rows), "n")


def _words(name: str) -> tuple[str, ...]:
    """A weight's site is named for its module and its path, with marks between them that vary."""
    return tuple(re.findall(r"\w+", name))
