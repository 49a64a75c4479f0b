"""Trace a model once, without computing, to learn its sites and refuse what cannot be exact."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.distribution import Unit

from cspcr_ppl.models.programs import sites
from cspcr_ppl.models.programs.layout import Parameter, Site
from cspcr_ppl.models.programs.walk import Handler, Step, unrolled_scan
from cspcr_ppl.runtime.errors import ModelError

# A prime that no other axis is likely to have, so that shapes show where the rows are.
PROBE_ROWS = 1019
_CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)


class Survey(Handler):
    def __init__(self, role: str, unknown: Any) -> None:
        super().__init__()
        self.role = role
        self.unknown = unknown  # a traced zero, so that nothing computed from a site looks fixed
        self.sites: dict[str, Site] = {}
        self.parameters: dict[str, Parameter] = {}
        self.current: tuple[int | None, int] = None, 1
        self.names: set[str] = set()

    def refuse(self, name: str, problem: str) -> ModelError:
        return ModelError(f"Site {name!r} in the model of {self.role!r} {problem}")

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise self.refuse(msg["name"], "is a plate with `subsample_size`; remove that.")
        if msg["type"] in ("param", "mutable") and msg["value"] is None:
            raise self.refuse(
                msg["name"], "is a `numpyro.param`; give it a prior with `numpyro.sample`."
            )
        if msg["type"] == "prng_key":
            raise ModelError(
                f"The model of {self.role!r} calls `prng_key`; its density would miss that "
                "randomness. Draw through `numpyro.sample`."
            )
        super().process_message(msg)

    def scan(self, index: int, body: Step, init: Any, xs: Any, length: int, reverse: bool) -> Any:
        if self.current[0] is not None:
            raise ModelError(f"The model of {self.role!r} nests scans; only one level is exact.")
        self.current, outer = (index, length), self.names

        def step(carry: Any, x: Any) -> tuple[Any, Any]:
            self.names = set(outer)
            return body(carry, x)

        result = unrolled_scan(step, init, xs, length, reverse)
        self.current = None, 1
        return result

    def site(self, msg: dict[str, Any]) -> Any:
        name, fn = msg["name"], msg["fn"]
        shape = fn.shape(msg["kwargs"].get("sample_shape", ()))
        rows = [frame for frame in msg["cond_indep_stack"] if frame.size == PROBE_ROWS]
        self._check(msg, in_rows=bool(rows))
        if rows:
            self.sites[name] = self._row_site(name, fn, len(fn.batch_shape) + rows[0].dim)
        elif msg["value"] is not None and name != self.role:
            return msg["value"]  # fixed by `condition` or `substitute`
        elif PROBE_ROWS in shape:
            raise self.refuse(
                name,
                f"has a value for each row (shape {_shown(shape)}) but is not in a plate of "
                "that size. Put it inside `numpyro.plate('rows', len(z))`.",
            )
        elif self.current[0] is not None:
            raise self.refuse(
                name,
                "is inside `scan` but outside the row plate. Put the plate inside the scan's "
                "body, and declare parameters before the scan.",
            )
        else:
            free = None if fn.support.is_discrete else biject_to(fn.support).inverse_shape(shape)
            self.parameters[name] = Parameter(shape, free)
        return (jnp.ones(shape) + self.unknown).astype(int if fn.support.is_discrete else float)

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
        if PROBE_ROWS in rest:
            raise self.refuse(
                name,
                f"has shape {_shown(fn.shape())}, where one value a row, (n,), was expected. An "
                "argument of shape (n, 1) does that: drop its last axis, as in `z[:, 0]`.",
            )
        base, ends = sites.unwrap(fn), sites.static_ends(fn)
        discrete = bool(fn.support.is_discrete)
        return Site(
            name,
            rest,
            axis,
            *self.current,
            discrete=discrete,
            ends=ends,
            fixed_ends=not constraints.is_dependent(type(base).support)
            or isinstance(base, dist.CategoricalProbs | dist.CategoricalLogits),
            enumerable=discrete and not base.event_shape and ends[1] - ends[0] < 2**20,
            normal=type(base) is dist.Normal,
            has_cdf=_cdf(fn),
        )


def _cdf(fn: Any) -> bool:
    try:
        jax.eval_shape(lambda value: sites.cdf_bounds(fn, value), jnp.ones(fn.shape()))
    except NotImplementedError:
        return False
    return True


def _shown(shape: tuple[int, ...]) -> str:
    return str(shape).replace(str(PROBE_ROWS), "n")
