"""Draw Y for simulated rows, from a NumPyro model or from a fit to the user's own outcomes."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from cspcr_ppl.citest.nodes import regressors
from cspcr_ppl.data.data import Data, from_codes
from cspcr_ppl.data.schema import Column
from cspcr_ppl.learners.quadratic import QuadraticFit, fit_quadratic
from cspcr_ppl.models.guards import (
    LOCK,
    ChangedModelError,
    as_model_error,
    float32_note,
    in_float32,
)
from cspcr_ppl.models.programs import indices
from cspcr_ppl.models.programs.arguments import named_arguments
from cspcr_ppl.models.programs.formulas import hashed, read_formulas
from cspcr_ppl.models.programs.function import NEEDS_VALUES
from cspcr_ppl.models.programs.sites import valid_arguments
from cspcr_ppl.models.programs.snapshot import snapshot
from cspcr_ppl.models.programs.tracing import Trace, trace
from cspcr_ppl.models.samplers import as_key, new_keys
from cspcr_ppl.runtime.errors import ModelError
from cspcr_ppl.runtime.seeds import stream

_FOLDS = 5
_MOST_LEARNED_ROWS = 25_000
_PARENTS = ("z", "x", "v")
_MOST_KERNELS = 256
# By the digest of their traces, and by the snapshot of a plain function that gave them.
_KERNELS: OrderedDict[Any, "_Kernel"] = OrderedDict()


def with_outcome(rows: Data, y: np.ndarray, column: Column | None = None) -> Data:
    return from_codes(rows.schema, {**rows.codes, "y": y[:, None]}, column or Column("y"))


def outcome_arguments(model: Any) -> list[str]:
    """The arguments to pass: the parents that the model names, and `y` if it has no default."""
    if not callable(model):
        raise ModelError(f"outcome must be a NumPyro function of (z, x, v), got {model!r}.")
    named = named_arguments(model)
    names = [p.name for p in named if p.name in _PARENTS or p.default is p.empty]
    if not names or set(names) - {*_PARENTS, "y"}:
        raise ModelError(
            f"The outcome model must take its parents by name, from {_PARENTS}, got arguments "
            f"{[p.name for p in named]}. Give any others defaults, or use functools.partial."
        )
    return names


class _Kernel:
    """A compiled trace of the outcome model for n rows, which refuses indices out of bounds."""

    def __init__(self, traced: Trace, digest: str, n: int, has_indexing: bool) -> None:
        self.traced, self.digest, self.n, self.has_indexing = traced, digest, n, has_indexing
        self.sample = jax.jit(traced)
        self.misread = jax.jit(lambda *inputs: indices.misread(traced, inputs, n))

    def __call__(self, *inputs: Any) -> Any:
        if self.has_indexing and (faults := np.asarray(self.misread(*inputs))).any():
            key, values, parents = inputs
            copies = jax.tree.map(lambda part: part[np.full(self.n, faults.argmax())], parents)
            # Only the whole table shows an index that comes from one of the model's own draws.
            for rows in (copies, parents):
                if problem := indices.describe_bad_index(self.traced, (key, values, rows), self.n):
                    raise ModelError(
                        f"The outcome model fails at row {faults.argmax()}: {problem}. "
                        f"{indices.ADVICE}"
                    )
        return self.sample(*inputs)


class OutcomeModel:
    """It is only ever sampled, so unlike a covariate's model it may have any latent sites.

    The function is traced when rows of a new shape are first drawn for, unless its snapshot is
    known. Functions whose traces are equal share their compiled code.
    """

    def __init__(self, model: Callable[..., Any], values: Mapping[str, Any], integer_x: bool):
        self.model, self.integer_x = model, integer_x
        self.values = {name: np.asarray(value) for name, value in values.items()}
        self.arguments = outcome_arguments(model)
        self._kernels: dict[Any, Callable[..., Any]] = {}
        self._first_trace: tuple[Any, str] | None = None  # its inputs and its digest

    def draw(self, rows: Data, rng: np.random.Generator) -> np.ndarray:
        parents = {"z": rows.z, "x": rows.x.astype(int) if self.integer_x else rows.x, "v": rows.v}
        inputs = new_keys(rng, 1)[0], self.values, parents
        shapes = {name: part.shape for name, part in parents.items() if part is not None}
        key = tuple(shapes.items())
        with LOCK, as_model_error("The outcome model", f" on parents of shapes {shapes}"):
            if key not in self._kernels:
                self._kernels[key] = self._kernel(inputs, len(rows))
            drawn, valid = self._kernels[key](*inputs)
            y = np.asarray(drawn, dtype=float)
        for (site, argument), ok in valid.items():
            if not np.asarray(ok):
                raise ModelError(
                    f"Site {site!r} in the outcome model has an invalid {argument!r} for some "
                    f"rows: NaN, or outside its range.{float32_note()}"
                )
        if not np.isfinite(y).all():
            raise ModelError(
                f"The outcome model drew a NaN or infinite Y. Check its arguments.{float32_note()}"
            )
        return y

    def _sample(self, key: Any, values: dict[str, Any], parents: dict[str, Any]) -> Any:
        """Y, and whether each (site, argument) is valid: NumPyro does not check that under jit."""
        parents = jax.tree.map(jnp.asarray, parents)
        model = handlers.substitute(handlers.seed(self.model, as_key(key)), data=values)
        sites = handlers.trace(model).get_trace(**{k: parents.get(k) for k in self.arguments})
        self._check(sites, len(parents["x"]))
        valid = {
            (name, argument): ok
            for name, site in sites.items()
            if site["type"] == "sample" and name not in values
            for argument, ok in valid_arguments(site["fn"]).items()
        }
        return sites["y"]["value"], valid

    def _kernel(self, inputs: tuple[Any, ...], n: int) -> Callable[..., Any]:
        leaves, tree = jax.tree.flatten(inputs)
        call = tree, in_float32(), *((leaf.shape, leaf.dtype) for leaf in leaves)
        state = snapshot(self.model)
        kernel = _KERNELS.get((state, call)) or self._traced(inputs, n, call)
        if kernel is None:
            return self._sample
        if self._first_trace is None:
            self._first_trace = inputs, kernel.digest
        else:
            self._check_unchanged(*self._first_trace)
        is_plain = state is not None and snapshot(self.model) == state
        for key in [kernel.digest, state] if is_plain else [kernel.digest]:
            _KERNELS[key, call] = kernel
            _KERNELS.move_to_end((key, call))
        while len(_KERNELS) > _MOST_KERNELS:
            _KERNELS.popitem(last=False)
        return kernel

    def _traced(self, inputs: tuple[Any, ...], n: int, call: Any) -> _Kernel | None:
        """None for a model that must run uncompiled."""
        try:
            traced = trace(self._sample, *inputs)
        except NEEDS_VALUES:  # It applies NumPy to its parents.
            return None
        formulas = read_formulas(traced)
        if formulas.opaque:
            return None
        digest, has_indexing = hashed(formulas.digests), indices.has_indexing(formulas.operations)
        return _KERNELS.get((digest, call)) or _Kernel(traced, digest, n, has_indexing)

    def _check_unchanged(self, inputs: tuple[Any, ...], digest: str) -> None:
        if hashed(read_formulas(trace(self._sample, *inputs)).digests) != digest:
            raise ChangedModelError(
                "The outcome model has changed during the study: a value that it reads has been "
                "edited, or it draws random numbers outside `numpyro.sample`."
            )

    def _check(self, sites: Mapping[str, Any], n: int) -> None:
        site = sites.get("y", {})
        if jnp.shape(site.get("value", 0)) != (n,) or site.get("is_observed"):
            shapes = {k: jnp.shape(s["value"]) for k, s in sites.items() if s["type"] != "plate"}
            raise ModelError(
                f"The outcome model must draw a site 'y' of shape ({n},), with no data in `obs=`. "
                f"Its sites are {shapes}."
            )
        free = [k for k, s in sites.items() if s["type"] in ("sample", "param") and k != "y"]
        if unknown := self.values.keys() - set(free):
            raise ModelError(
                f"outcome_params has {min(unknown)!r}, but the model's sites are {free}."
            )
        for name in free:
            # Drawn afresh in each replicate, a parameter would blur the effect under study.
            if name not in self.values and n not in jnp.shape(sites[name]["value"]):
                raise ModelError(
                    f"The outcome model's parameter {name!r} has no value. Write a number in its "
                    f"place, or give a Scenario outcome_params={{{name!r}: ...}}."
                )


@dataclass(frozen=True)
class LearnedOutcome:
    """The default learner's mean, with out-of-fold residuals; or its chances, for a binary Y.

    `values` are those that a discrete Y has taken. Without `direct`, X is no input.
    """

    fit: QuadraticFit
    residuals: np.ndarray
    values: np.ndarray | None
    direct: bool

    @classmethod
    def of(cls, data: Data, direct: bool) -> "LearnedOutcome":
        assert data.y is not None
        values, rows = np.unique(data.y), stream(0).permutation(len(data))[:_MOST_LEARNED_ROWS]
        z, t, y = data.z[rows], _inputs(data, direct)[rows], data.y[rows]
        if len(values) == 2:
            return cls(fit_quadratic(z, t, (y == values[1]) * 1.0, True), y[:0], values, direct)
        residuals = np.empty(len(y))
        for fold in range(_FOLDS):
            out = np.arange(len(y)) % _FOLDS == fold
            fit = fit_quadratic(z[~out], t[~out], y[~out], False)
            residuals[out] = y[out] - fit.predict(z[out], t[None, out])[0]
        discrete = (values == np.round(values)).all()
        return cls(fit_quadratic(z, t, y, False), residuals, values if discrete else None, direct)

    def draw(self, rows: Data, rng: np.random.Generator) -> np.ndarray:
        mean = self.fit.predict(rows.z, _inputs(rows, self.direct)[None])[0]
        if self.values is not None and len(self.values) == 2:
            return self.values[(rng.random(len(mean)) < mean).astype(int)]
        y = mean + rng.choice(self.residuals, len(mean))
        if self.values is None:
            return y
        return self.values[np.searchsorted((self.values[1:] + self.values[:-1]) / 2, y)]


def _inputs(rows: Data, direct: bool) -> np.ndarray:
    v = rows.codes["v"]
    return regressors(rows.schema, rows.codes["x"], v) if direct else rows.schema.v.design(v)


Outcome = OutcomeModel | LearnedOutcome
