"""A NumPyro function with its compiled kernels, shared by every model that is built alike."""

import inspect
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from cspcr_ppl.data.schema import Block
from cspcr_ppl.models.programs import sites
from cspcr_ppl.models.programs.layout import Layout, arrange
from cspcr_ppl.models.programs.survey import PROBE_ROWS, Survey
from cspcr_ppl.models.programs.walk import Density, Sampler, to_columns
from cspcr_ppl.models.samplers import as_key
from cspcr_ppl.runtime.errors import InputError, ModelError
from cspcr_ppl.runtime.fingerprint import fingerprint, snapshot

_PARENTS = {"z": ("n",), "x": ("z", "n"), "v": ("z", "x", "n")}
_NEEDS_VALUES = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
_MOST_PROGRAMS = 128
_ANY_ROWS = f"It was tried on {PROBE_ROWS} rows, and must accept any number of them."

# NumPyro keeps one stack of handlers for all threads, so only one may run a model at a time.
LOCK = threading.RLock()
_PROGRAMS: OrderedDict[Any, "Program"] = OrderedDict()


@dataclass(frozen=True)
class Signature:
    """All that a compiled program depends on, besides its function and the number of rows."""

    role: str
    block: Block | None
    z_width: int
    flat_z: bool
    integer_x: bool
    x64: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Checks:
    """Whether each (site, argument) is valid, in one array so that it is fetched once."""

    valid: Any
    names: tuple[tuple[str, str], ...] = field(metadata={"static": True})

    def failed(self) -> list[tuple[str, str]]:
        return [name for name, ok in zip(self.names, np.asarray(self.valid), strict=True) if not ok]


def program_for(fn: Callable[..., Any], signature: Signature) -> "Program":
    key = fingerprint(fn), signature
    with LOCK:
        program = _PROGRAMS.pop(key, None) or Program(fn, signature, key[0])
        _PROGRAMS[key] = program
        program.fn = fn
        while len(_PROGRAMS) > _MOST_PROGRAMS:
            _PROGRAMS.popitem(last=False)
    return program


class Program:
    """Each kernel takes parameters, z (n, p), and x and one more input with a leading batch axis.

    It returns its result and the sites' argument checks.
    """

    def __init__(self, fn: Callable[..., Any], signature: Signature, digest: str) -> None:
        self.fn, self.signature, self.digests = fn, signature, {digest}
        self.original = snapshot(fn)
        self.arguments = _arguments(fn, signature.role)
        self.flat_z = self.eager = False
        self.layout = self._survey()
        self.audited: set[str] = set()
        self.density = self._batched(self._density)
        self.sample = self._batched(self._sample)
        self.normal = self._batched(self._normal)
        self.cdf = self._batched(self._cdf)
        self.terms = self.compiled(self._terms)
        self.gradient = self.compiled(self._gradient)
        self.constrain = self.compiled(jax.vmap(self._constrain, (0, None, None, None)))
        self.value = self.compiled(self.potential)
        self.derivatives = self.compiled(self._derivatives)

    def compiled(self, kernel: Callable[..., Any]) -> Callable[..., Any]:
        """A model that applies NumPy functions to its parents runs uncompiled, and slower."""
        return kernel if self.eager else jax.jit(kernel)

    def _batched(self, kernel: Callable[..., Any]) -> Callable[..., Any]:
        def batched(params: Any, z: Any, *inputs: Any) -> tuple[Any, Checks]:
            result, valid = self._map(lambda *items: kernel(params, z, *items), inputs)
            return result, Checks(jnp.array([ok.all() for ok in valid.values()]), tuple(valid))

        return self.compiled(batched)

    def _map(self, function: Callable[..., Any], inputs: tuple[Any, ...]) -> Any:
        if not self.eager:
            return jax.vmap(function)(*inputs)
        results = [function(*items) for items in zip(*inputs, strict=True)]
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with LOCK:
            # Deferred diagnostics may come after a loop has moved the model's variables on.
            if fingerprint(self.fn) not in self.digests:
                self.fn = self.original
            if fingerprint(self.fn) not in self.digests:
                raise ModelError(
                    f"A value that the model of {self.signature.role!r} reads has changed since "
                    "the test ran. Run the test again."
                )
            try:
                yield
            except InputError:
                raise
            except ValueError as error:  # NumPyro's own checks, such as on a negative scale
                rows = f"\n{_ANY_ROWS}" * (str(PROBE_ROWS) in str(error))
                message = f"The model of {self.signature.role!r} failed: {error}{rows}"
                raise ModelError(message) from error
            finally:
                self.digests.add(digest := fingerprint(self.fn))
            # A model that logs its own calls changes its digest, and is still the same model.
            if hasattr(self, "layout"):
                _PROGRAMS[digest, self.signature] = self

    def _run(self, handler: Any, z: Any, x: Any) -> Any:
        x = x.astype(int) if self.signature.integer_x else x
        parents = {"n": len(z), "z": z[:, 0] if self.flat_z else z, "x": x}
        own = _PARENTS[self.signature.role]
        with self._running(), handler:
            self.fn(**{name: parents[name] if name in own else None for name in self.arguments})
        return handler

    def _survey(self) -> Layout:
        """Try z as a matrix, then, if it was given as a vector, as a vector."""
        try:
            return self._trace()
        except (ModelError, TypeError) as error:
            if not self.signature.flat_z:
                raise
            self.flat_z = True
            try:
                return self._trace()
            except (ModelError, TypeError, IndexError):
                raise error from None

    def _trace(self) -> Layout:
        role, width, found = self.signature.role, self.signature.z_width, []
        z, x = np.ones((PROBE_ROWS, width)), np.ones(PROBE_ROWS)

        def run(unknown: Any, *traced: Any) -> None:
            found.append(self._run(Survey(role, unknown), *(traced or (z, x))))

        try:
            try:
                jax.eval_shape(run, 0.0, z, x)
            except _NEEDS_VALUES:
                self.eager = True
            try:
                jax.eval_shape(run, 0.0)
            except Exception as error:
                # JAX reads past z's last column in silence. NumPy objects, and only that matters
                # if the model has been traced already.
                if self.eager or (isinstance(error, IndexError) and "out of bounds" in str(error)):
                    raise
        except (TypeError, IndexError) as error:
            raise ModelError(
                f"The model of {role!r} failed on a trial z of shape ({PROBE_ROWS}, {width}): "
                f"{error}\nIt must accept any number of rows, and use jax.numpy on sampled values."
            ) from error
        survey = found[0]
        if self.eager:  # the trial parents were concrete, so ends may only look fixed
            survey.sites = {k: s.without_ends() for k, s in survey.sites.items()}
        layout = arrange(role, survey.sites, survey.parameters, self.signature.block)
        _PROGRAMS[fingerprint(self.fn), self.signature] = self
        return layout

    def _score(
        self, params: Any, z: Any, x: Any, data: Any, free: bool = False, witness: Any = 0
    ) -> tuple[Any, ...]:
        """Log densities (n,), each site's part of them, the log prior, and the checks."""

        def one(state: dict[str, Any]) -> tuple[Any, ...]:
            walk = self._run(Density(self.layout, params, data, state, free, witness), z, x)
            return sum(walk.terms.values()), walk.terms, jnp.asarray(walk.log_prior), walk.valid

        states = self.layout.joint_states(None)
        if not states:
            return one({})
        total, terms, prior, valid = jax.vmap(one)(states)
        terms = jax.tree.map(lambda term: logsumexp(term, axis=0), terms)
        return logsumexp(total, axis=0), terms, prior[0], jax.tree.map(jnp.all, valid)

    def _density(self, params: Any, z: Any, x: Any, data: Any) -> tuple[Any, Any]:
        total, _, _, valid = self._score(params, z, x, jnp.asarray(data))
        return total, valid

    def _terms(self, params: Any, z: Any, x: Any, data: Any, witness: Any) -> dict[str, Any]:
        terms: dict[str, Any] = self._score(params, z, x, jnp.asarray(data), witness=witness)[1]
        return terms

    def _sample(self, params: Any, z: Any, x: Any, key: Any) -> tuple[Any, Any]:
        walk = self._run(Sampler(self.layout, params, as_key(key)), z, x)
        pieces = [to_columns(site, walk.values[site.name]) for site in self.layout.observed]
        values = pieces[0] if len(pieces) == 1 else jnp.hstack(pieces)[:, self.layout.order]
        return values.astype(float), walk.valid

    def _normal(self, params: Any, z: Any, x: Any) -> tuple[Any, Any]:
        walk = self._run(Density(self.layout, params, jnp.zeros((len(z), 1)), {}), z, x)
        (fn,) = walk.distributions.values()
        base = sites.unwrap(fn)
        moments = [jnp.broadcast_to(part, fn.shape()).ravel() for part in (base.loc, base.scale)]
        return jnp.stack(moments, axis=-1), walk.valid

    def _cdf(self, params: Any, z: Any, x: Any, data: Any) -> tuple[Any, Any]:
        walk = self._run(Density(self.layout, params, jnp.asarray(data), {}), z, x)
        pieces = []
        for site in self.layout.observed:
            ends = sites.cdf_bounds(walk.distributions[site.name], walk.values[site.name])
            pieces.append(jnp.stack([to_columns(site, end) for end in ends], axis=-1))
        return jnp.concatenate(pieces, axis=1)[:, self.layout.order], walk.valid

    def _gradient(self, flat: Any, z: Any, x: Any, data: Any, cotangent: Any) -> Any:
        def densities(flat: Any) -> Any:
            params = self.layout.unflatten(flat)
            return self._map(lambda x, rows: self._score(params, z, x, rows, True)[0], (x, data))

        return jax.vmap(jax.vjp(densities, flat)[1])(cotangent)[0]

    def _constrain(self, flat: Any, z: Any, x: Any, data: Any) -> dict[str, Any]:
        state = {name: values[0] for name, values in self.layout.joint_states(None).items()}
        walk = Density(self.layout, self.layout.unflatten(flat), jnp.asarray(data), state, True)
        params: dict[str, Any] = self._run(walk, z, x).params
        return params

    def potential(self, flat: Any, args: Any) -> Any:
        """Minus the log posterior: of the rows in `mask`, and of the prior if it is counted."""
        z, x, data, mask, count_prior = args
        total, _, prior, _ = self._score(self.layout.unflatten(flat), z, x, jnp.asarray(data), True)
        return -jnp.sum(jnp.where(mask, total, 0)) - count_prior * prior

    def _derivatives(self, flat: Any, args: Any) -> tuple[Any, Any]:
        gradient, along = jax.linearize(lambda point: jax.grad(self.potential)(point, args), flat)
        return gradient, jax.lax.map(along, jnp.eye(len(flat)), batch_size=min(len(flat), 256))


def _arguments(fn: Callable[..., Any], role: str) -> list[str]:
    """The names to pass: the parents, and None for any other required argument for data."""
    parameters = inspect.signature(fn).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = [p.name for p in named if p.name in _PARENTS[role] or p.default is p.empty]
    unknown = set(names) - {*_PARENTS[role], role}
    if unknown or not names:
        raise ModelError(
            f"The model of {role!r} must take its parents by name, from {_PARENTS[role]}, got "
            f"arguments {[p.name for p in named]}. Give any others a default."
        )
    return names
