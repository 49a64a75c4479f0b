"""A NumPyro function with its compiled kernels, shared by all functions that compute the same.

Each bind traces the function afresh, unless its snapshot shows that nothing has changed. The digest
of the trace finds its program. A kernel for a new shape is traced only while the function still has
that digest.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from cspcr_ppl.models.guards import LOCK, ChangedModelError, as_model_error
from cspcr_ppl.models.programs import indices
from cspcr_ppl.models.programs.arguments import Rows, Table
from cspcr_ppl.models.programs.computations import Computations, Compute, RowKernels
from cspcr_ppl.models.programs.function import Behaviour, ModelFunction, examine
from cspcr_ppl.models.programs.integration import STAGES, Rule, ladder
from cspcr_ppl.models.programs.matching import arrange
from cspcr_ppl.models.programs.snapshot import snapshot
from cspcr_ppl.models.programs.tracing import Kernel, Trace, blank, trace
from cspcr_ppl.runtime.errors import ModelError

FEWEST_ROWS = 64  # in a chunk
_MOST_PROGRAMS = 128
_PROGRAMS: OrderedDict[Any, "Program"] = OrderedDict()
# By snapshot and way to call: `vector_z`, `integers` and what the trace showed.
_EXAMINED: OrderedDict[Any, tuple[bool, str, Behaviour]] = OrderedDict()


class FitKernels(NamedTuple):
    """For one chunk of rows: kernels of the unconstrained parameters and `argument`."""

    potential: Kernel
    derivatives: Kernel
    argument: Any


def program_for(function: ModelFunction, rows: Callable[[], Table | None]) -> "Program":
    """The program of a function as it is now. Only one that needs real rows asks for `rows`."""
    return _find(*examined(function, rows))


def examined(
    function: ModelFunction, rows: Callable[[], Table | None]
) -> tuple[ModelFunction, Behaviour]:
    """The way to call it and what it computes, traced only if that may have changed."""
    with LOCK:
        before = snapshot(function.fn)
        key = before, function.signature, tuple(function.arguments), function.integers
        if key not in _EXAMINED:
            found, behaviour = _examined_afresh(function, rows)
            if before is None or found.trial is not None or snapshot(function.fn) != before:
                return found, behaviour
            _EXAMINED[key] = found.vector_z, found.integers, behaviour
            if len(_EXAMINED) > _MOST_PROGRAMS:
                _EXAMINED.popitem(last=False)
        vector_z, integers, behaviour = _EXAMINED[key]
    return replace(function, vector_z=vector_z, integers=integers), behaviour


def _examined_afresh(
    function: ModelFunction, rows: Callable[[], Table | None]
) -> tuple[ModelFunction, Behaviour]:
    """With the first way to call it that works, or else the error from the plainest way."""
    try:
        return examine(function, rows)
    except ModelError:
        for other in _other_calls(function):
            with suppress(ModelError):
                return examine(other, rows)
        raise


def _other_calls(function: ModelFunction) -> Iterator[ModelFunction]:
    """A z that was given as a vector may be wanted as one, and observed values as integers."""
    signature = function.signature
    taken = {argument.source for argument in function.arguments}
    own = [role for role in "xv" if role in taken and role not in signature.parents]
    extras = dict.fromkeys(["", *own, "".join(own)])
    for vector_z in (False, True)[: 1 + (signature.schema.z.flat and "z" in taken)]:
        for extra in extras:
            if vector_z or extra:
                yield replace(function, vector_z=vector_z, integers=function.integers + extra)


def _find(function: ModelFunction, behaviour: Behaviour) -> "Program":
    if function.trial is not None:  # A trace at some rows cannot prove that two functions agree.
        return Program(function, behaviour)
    key = behaviour.digest, function.signature, function.vector_z, function.integers
    with LOCK:
        program = _PROGRAMS.pop(key, None) or Program(function, behaviour)
        program.computations.function = function
        _PROGRAMS[key] = program
        while len(_PROGRAMS) > _MOST_PROGRAMS:
            _PROGRAMS.popitem(last=False)
    return program


class Program:
    """`live` kernels trace the function for each new shape.

    `saved` kernels replay traces of one shape that were taken at the start. They let diagnostics
    that are read later use the model as it was, after a loop has moved its variables on.
    """

    def __init__(self, function: ModelFunction, behaviour: Behaviour) -> None:
        self.role, self.behaviour = function.signature.role, behaviour
        self.layout = arrange(function, behaviour)
        numbers = sorted(behaviour.formulas.numbers)
        self.computations = compute = Computations(function, self.layout, numbers)
        self.subject, self.eager = function.subject, compute.eager
        self.has_indexing = indices.has_indexing(behaviour.formulas.operations)
        self.audited: set[str] = set()
        self.stages = STAGES.get(self.layout.n_integrated, ())
        self.rules = ladder(self.layout.n_integrated)
        sources: dict[Hashable, Compute] = {
            "density": compute.density,
            "sample": compute.sample,
            "normal": compute.normal,
            "cdf": compute.cdf,
            "limits": compute.limits,
        }
        sources |= {stage: partial(compute.integrals, rules=stage) for stage in self.stages}
        sources |= {rule: partial(compute.density, rule=rule) for rule in self.rules}
        self.live = RowKernels(compute, sources, self._compiled)
        self.by_site = self._compiled(compute.by_site)
        self.derived = self._compiled(jax.vmap(compute.derived, (0, None)))
        self.gradient = {
            rule: self._compiled(partial(compute.gradient, rule=rule))
            for rule in (None, *self.rules)
        }
        self.prior_misread = self._compiled(self._prior_misread)
        self._prior_digests: dict[Hashable, str] = {}
        self._fit_kernels: dict[Rule | None, list[Kernel]] = {}
        self._constrain = self._compiled(jax.vmap(compute.constrain, (0, None)))
        self.saved: RowKernels | None = None
        self._saved_constrain: Compute | None = None
        if not self.eager:
            with as_model_error(self.subject), self.unchanged():
                self._save(sources)

    @property
    def function(self) -> ModelFunction:
        return self.computations.function

    def _compiled(self, compute: Compute) -> Compute:
        return compute if self.eager else Kernel(compute, self.unchanged)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Surrounds a trace of the function, which must compute what it did when it was bound."""
        with LOCK:
            self.check_unchanged()
            yield
            self.check_unchanged()

    def check_unchanged(self) -> None:
        with suppress(ModelError):
            if self.function.behaviour().digest == self.behaviour.digest:
                return
        raise ChangedModelError(
            f"{self.subject} computes something else than it did when the test began: a value "
            "that it reads has changed, or it draws random numbers outside `numpyro.sample`. Run "
            "the test again, and read its diagnostics before you change the model."
        )

    def _blank_params(self) -> dict[str, Any]:
        return {
            name: blank(*parameter.shape, dtype=int if parameter.free_shape is None else float)
            for name, parameter in self.layout.parameters.items()
        }

    def _blank_rows(self, n: int) -> tuple[Any, Any, Any]:
        signature = self.function.signature
        z, x, data = (blank(n, part.shape[1]) for part in signature.rows(signature.stand_ins(1)))
        return z, x, data

    def _save(self, sources: dict[Hashable, Compute]) -> None:
        layout = self.layout
        n = 1024 if self.computations.cost(*self.rules[:3]) <= 1024 else FEWEST_ROWS
        params, (z, x, data) = self._blank_params(), self._blank_rows(n)
        inputs: dict[Hashable, tuple[Any, ...]] = dict.fromkeys(
            ["density", *self.stages[:1]], (data,)
        )
        if layout.limited:
            inputs["limits"] = ()
        if layout.is_normal:
            inputs["normal"] = ()
        elif layout.tabulated_states is None:
            inputs["sample"] = (blank(2, dtype=np.uint32),)
            inputs |= {"cdf": (data,)} if self.has_cdf else {}
        traces: dict[Hashable, Trace] = {}
        for name, more in inputs.items():
            with suppress(ModelError):  # A model that cannot be sampled can still be scored.
                traces[name] = trace(sources[name], params, z, x, *more)
        self.saved = RowKernels(self.computations, traces, Kernel, n)
        if layout.n_coordinates:
            flat, rows = blank(layout.n_coordinates), self._blank_rows(FEWEST_ROWS)
            with suppress(ModelError):
                traced = trace(self.computations.constrain, flat, rows)
                self._saved_constrain = Kernel(jax.vmap(traced, (0, None)))

    @cached_property
    def has_cdf(self) -> bool:
        if self.layout.latent or any(site.scan is not None for site in self.layout.observed):
            return False
        cdf, params, trial = self.computations.cdf, self._blank_params(), self.function.trial
        try:
            if trial is None:
                trace(cdf, params, *self._blank_rows(FEWEST_ROWS))
            else:
                trace(lambda params: cdf(params, *self.function.signature.rows(trial)), params)
        except NotImplementedError:
            return False
        return True

    def constrain(self, coordinates: np.ndarray, prior_rows: Rows) -> dict[str, Any]:
        """Rows of unconstrained coordinates as parameters, each with a leading axis of draws."""
        try:
            if self.eager:
                self.check_unchanged()
            params: dict[str, Any] = self._constrain(coordinates, prior_rows)
        except ChangedModelError:
            if self._saved_constrain is None or len(prior_rows[0]) != FEWEST_ROWS:
                raise
            params = self._saved_constrain(coordinates, prior_rows)
        return params

    def fit_kernels(self, chunk: Any, rule: Rule | None) -> FitKernels:
        compute = self.computations
        methods = [partial(m, rule=rule) for m in (compute.potential, compute.derivatives)]
        if self.eager:
            # A fit comes back to the same rows many times, so they are compiled in as constants.
            kernels = [Kernel(lambda flat, _, m=m: m(flat, chunk), self.unchanged) for m in methods]
            return FitKernels._make([*kernels, None])
        fresh = [Kernel(method, self.unchanged) for method in methods]
        return FitKernels._make([*self._fit_kernels.setdefault(rule, fresh), chunk])

    def prior_digest(self, rows: Rows) -> str:
        """Of the priors at these rows, of which a compiled function sees only the number."""
        state = None if self.eager else snapshot(self.function.fn)
        if (digest := self._prior_digests.get((state, len(rows[0])))) is None:
            digest = self.function.site_digests(self.behaviour.prior_sites, rows)
            if len(self._prior_digests) >= _MOST_PROGRAMS:
                self._prior_digests.clear()
            if state is not None:
                self._prior_digests[state, len(rows[0])] = digest
        return digest

    def traced_prior(self, flat: Any, rows: Rows) -> tuple[Trace, Any, int]:
        """The log prior's trace, its arguments, and its number of rows."""
        log_prior = self.computations.log_prior
        if self.eager:
            return trace(lambda flat: log_prior(flat, rows), flat), (flat,), len(rows[0])
        return trace(log_prior, flat, rows), (flat, rows), len(rows[0])

    def _prior_misread(self, flat: Any, rows: Rows) -> Any:
        return indices.misread(*self.traced_prior(flat, rows))
