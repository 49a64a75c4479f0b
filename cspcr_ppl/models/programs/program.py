"""A NumPyro function with its compiled kernels, shared by all functions that compute the same.

Each bind traces the function afresh, and the digest of that trace finds its program. A kernel for
a new shape is traced only while the function still has that digest.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from cspcr_ppl.models.guards import LOCK, ChangedModelError, as_model_error
from cspcr_ppl.models.programs import indices
from cspcr_ppl.models.programs.computations import Computations, Compute, RowKernels, Rows
from cspcr_ppl.models.programs.function import (
    Behaviour,
    ModelFunction,
    Parents,
    Signature,
    argument_names,
    examine,
)
from cspcr_ppl.models.programs.layout import arrange
from cspcr_ppl.models.programs.tracing import Kernel, Trace, blank, trace
from cspcr_ppl.runtime.errors import ModelError

FEWEST_ROWS = 64  # in a chunk
_MOST_PROGRAMS = 128
_PROGRAMS: OrderedDict[Any, "Program"] = OrderedDict()


class FitKernels(NamedTuple):
    """For one chunk of rows: kernels of the unconstrained parameters and `argument`."""

    potential: Kernel
    derivatives: Kernel
    argument: Any


def program_for(
    fn: Callable[..., Any], signature: Signature, rows: Callable[[], Parents | None]
) -> "Program":
    """The program of `fn` as it is now. Only a function that needs real rows asks for `rows`."""
    function = ModelFunction(fn, signature, argument_names(fn, signature.role))
    try:
        return _find(*examine(function, rows))
    except ModelError:
        if signature.flat_z:  # A z that was given as a vector may be wanted as one.
            with suppress(ModelError):
                return _find(*examine(replace(function, vector_z=True), rows))
        raise


def _find(function: ModelFunction, behaviour: Behaviour) -> "Program":
    if function.trial is not None:  # A trace at some rows cannot prove that two functions agree.
        return Program(function, behaviour)
    key = behaviour.digest, function.signature, function.vector_z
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
        sites = behaviour.sites
        if function.trial is not None:  # The parents had values, so ends may only look fixed.
            sites = {name: site.without_ends() for name, site in sites.items()}
        self.layout = arrange(self.role, sites, behaviour.parameters, function.signature.block)
        self.computations = compute = Computations(function, self.layout)
        self.subject, self.eager = function.subject, compute.eager
        self.has_indexing = indices.has_indexing(behaviour.operations)
        self.audited: set[str] = set()
        sources: dict[str, Compute] = {
            "density": compute.density,
            "sample": compute.sample,
            "normal": compute.normal,
            "cdf": compute.cdf,
        }
        self.live = RowKernels(compute, sources, self._compiled)
        self.by_site = self._compiled(compute.by_site)
        self.gradient = self._compiled(compute.gradient)
        self.prior_misread = self._compiled(self._prior_misread)
        self._potential = Kernel(compute.potential, self.unchanged)
        self._derivatives = Kernel(compute.derivatives, self.unchanged)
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
        return blank(n, self.function.signature.z_width), blank(n), blank(n, len(self.layout.block))

    def _save(self, sources: dict[str, Compute]) -> None:
        layout = self.layout
        n = 1024 if layout.cost <= 1024 else FEWEST_ROWS
        params, (z, x, data) = self._blank_params(), self._blank_rows(n)
        inputs: dict[str, tuple[Any, ...]] = {"density": (data,)}
        if layout.is_normal:
            inputs["normal"] = ()
        elif layout.tabulated_states is None:
            inputs["sample"] = (blank(2, dtype=np.uint32),)
            inputs |= {"cdf": (data,)} if self.has_cdf else {}
        traces: dict[str, Trace] = {}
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
        trial = self.function.trial
        z, x, data = self._blank_rows(len(trial[0]) if trial else FEWEST_ROWS)

        def cdf(params: Any, data: Any, *parents: Any) -> Any:
            z, x = trial or parents
            return self.computations.cdf(params, z, x, data)

        try:
            trace(cdf, self._blank_params(), data, z, x)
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

    def fit_kernels(self, chunk: Any) -> FitKernels:
        if not self.eager:
            return FitKernels(self._potential, self._derivatives, chunk)
        # A fit comes back to the same rows many times, so it pays to compile them in as constants.
        compute = self.computations
        return FitKernels(
            Kernel(lambda flat, _: compute.potential(flat, chunk), self.unchanged),
            Kernel(lambda flat, _: compute.derivatives(flat, chunk), self.unchanged),
            None,
        )

    def traced_prior(self, flat: Any, rows: Rows) -> tuple[Trace, Any, int]:
        """The log prior's trace, its arguments, and its number of rows."""
        log_prior = self.computations.log_prior
        if self.eager:
            return trace(lambda flat: log_prior(flat, rows), flat), (flat,), len(rows[0])
        return trace(log_prior, flat, rows), (flat, rows), len(rows[0])

    def _prior_misread(self, flat: Any, rows: Rows) -> Any:
        return indices.misread(*self.traced_prior(flat, rows))
