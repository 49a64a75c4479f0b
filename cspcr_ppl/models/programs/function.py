"""A user's NumPyro function: how to call it, and what it computes at this moment."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np
import numpyro
from numpyro.primitives import Messenger

from cspcr_ppl.data.schema import Block
from cspcr_ppl.models.guards import LOCK, as_model_error
from cspcr_ppl.models.programs.formulas import Formulas, array_digest, hashed, read_formulas
from cspcr_ppl.models.programs.inspector import Inspector
from cspcr_ppl.models.programs.layout import Parameter, Site
from cspcr_ppl.models.programs.recorder import Recorder
from cspcr_ppl.models.programs.tracing import blank, trace
from cspcr_ppl.models.programs.walk import Handler
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.errors import ModelError

Parents = tuple[np.ndarray, np.ndarray]  # z (n, p) and x (n,)
AnyHandler = TypeVar("AnyHandler", bound=Handler)

# A prime that no other axis is likely to have, so that shapes show where the rows are.
TRIAL_ROWS = 1019
NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_PARENTS = {"z": ("n",), "x": ("z", "n"), "v": ("z", "x", "n")}


@dataclass(frozen=True)
class Signature:
    """All that a compiled program depends on, besides its function and the number of rows."""

    role: str
    block: Block | None
    z_width: int
    flat_z: bool
    integer_x: bool
    x64: bool


@dataclass(frozen=True)
class Behaviour:
    """What one trace showed. Functions with equal digests have the same law and priors."""

    digest: str
    sites: dict[str, Site]
    parameters: dict[str, Parameter]
    prior_sites: list[str]  # the parameters, and any other site outside the row plate
    custom_sites: set[str]
    operations: set[str]
    opaque: bool


@dataclass(frozen=True, eq=False)
class ModelFunction:
    """`fn`, with the way to call it.

    A function that needs its parents' values, as NumPy does, runs uncompiled and is traced at the
    rows `trial`. If it also counts groups in them, `anchors` has a row of each group, and goes
    with every chunk of rows so that the count stays the same.
    """

    fn: Callable[..., Any]
    signature: Signature
    arguments: list[str]
    vector_z: bool = False
    trial: Parents | None = None
    anchors: Parents | None = None

    @property
    def subject(self) -> str:
        return f"The model of {self.signature.role!r}"

    def run(self, handler: AnyHandler, z: Any, x: Any) -> AnyHandler:
        x = x.astype(int) if self.signature.integer_x else x
        parents = {"n": len(z), "z": z[:, 0] if self.vector_z else z, "x": x}
        own = _PARENTS[self.signature.role]
        with LOCK, as_model_error(self.subject), handler:
            self.fn(**{name: parents[name] if name in own else None for name in self.arguments})
        return handler

    def anchored(self, z: Any, x: Any) -> Parents:
        if self.anchors is None:
            return z, x
        return np.concatenate([z, self.anchors[0]]), np.concatenate([x, self.anchors[1]])

    def behaviour(self) -> Behaviour:
        """Trace the function as it is now, and refuse a model that cannot be exact."""
        role, width = self.signature.role, self.signature.z_width
        z, x = self.trial or (blank(TRIAL_ROWS, width), blank(TRIAL_ROWS))
        (n,) = x.shape
        inspector = Inspector(role, n)
        try:
            formulas = self._record(inspector, z, x)
        except ModelError as error:
            cause = error.__cause__
            if not isinstance(cause, TypeError | IndexError) and str(n) not in str(cause):
                raise
            raise ModelError(
                f"{error}\nIt was tried on {n} rows with {width} columns of z. It must accept "
                "any number of rows, and use jax.numpy on sampled values."
            ) from cause
        inspector.check_modules()
        sites, parameters = inspector.sites, inspector.parameters
        digest = hashed(dict(inspector.settings), formulas.digests, sites, parameters)
        return Behaviour(
            digest=digest,
            sites=sites,
            parameters=parameters,
            prior_sites=[name for name in inspector.shapes if name not in sites],
            custom_sites=inspector.custom,
            operations=formulas.operations,
            opaque=formulas.opaque,
        )

    def site_digests(self, names: list[str], z: np.ndarray, x: np.ndarray) -> str:
        """A digest of the distributions of some sites at these rows."""
        recorder = Recorder()
        formulas = self._record(recorder, z, x)
        return hashed([(recorder.settings[name], formulas.digests.get(name)) for name in names])

    def site_shapes(self, z: np.ndarray, x: np.ndarray) -> dict[str, tuple[int, ...]]:
        recorder = Recorder()
        self._record(recorder, z, x)
        return recorder.shapes

    def _record(self, recorder: Recorder, z: Any, x: Any) -> Formulas:
        def record(*parents: Any) -> dict[str, list[Any]]:
            self.run(recorder, *(parents or (z, x)))
            arrays = dict(recorder.arrays)
            recorder.arrays.clear()  # Its tracers would keep the trace's constants alive.
            return arrays

        with LOCK, as_model_error(self.subject):
            if self.trial is None:
                # NumPyro's checks take a third of the time, and the kernels make them anyway.
                with numpyro.validation_enabled(False):
                    return read_formulas(trace(record, z, x))
            traced = trace(record)
            formulas = read_formulas(traced)
            if formulas.opaque:  # Only its results can show a change in a callback.
                formulas.digests = jax.tree.map(array_digest, traced())
            return formulas


def named_arguments(fn: Callable[..., Any]) -> list[inspect.Parameter]:
    """A model's arguments, other than `*args` and `**kwargs`."""
    while isinstance(fn, Messenger) and fn.fn:  # A handler used as a decorator hides them.
        fn = fn.fn
    parameters = inspect.signature(fn).parameters.values()
    return [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def argument_names(fn: Callable[..., Any], role: str) -> list[str]:
    """The names to pass: the parents, and None for any other required argument for data."""
    with as_model_error(f"The model of {role!r}"):
        named = named_arguments(fn)
    names = [p.name for p in named if p.name in _PARENTS[role] or p.default is p.empty]
    unknown = set(names) - {*_PARENTS[role], role}
    if unknown or not names:
        raise ModelError(
            f"The model of {role!r} must take its parents by name, from {_PARENTS[role]}, got "
            f"arguments {[p.name for p in named]}. Give any others a default."
        )
    return names


def examine(
    function: ModelFunction, rows: Callable[[], Parents | None]
) -> tuple[ModelFunction, Behaviour]:
    """Trace a function without its parents' values if it can be, and otherwise at `rows()`."""
    try:
        behaviour = function.behaviour()
    except ModelError as error:
        if error.__cause__ is None:  # The inspector refused it, and values would change nothing.
            raise
        if isinstance(error.__cause__, NEEDS_VALUES):
            return _examine_at(function, rows())
        with suppress(ModelError):  # Libraries such as pandas reject a tracer in their own ways.
            return _examine_at(function, rows())
        raise
    return _examine_at(function, rows()) if behaviour.opaque else (function, behaviour)


def _examine_at(function: ModelFunction, rows: Parents | None) -> tuple[ModelFunction, Behaviour]:
    """Compare real rows with rows of ones, to learn whether the function counts groups."""
    ones = np.ones((TRIAL_ROWS, function.signature.z_width)), np.ones(TRIAL_ROWS)
    at_ones = replace(function, trial=ones)
    if rows is None:
        return at_ones, at_ones.behaviour()
    trial, anchors = trial_rows(*rows)
    at_rows, plain = replace(function, trial=trial), None
    with suppress(ModelError), np.errstate(all="ignore"):
        plain = at_ones.behaviour()
    try:
        behaviour = at_rows.behaviour()
    except ModelError:
        if plain is None:
            raise
        return at_ones, plain  # Some row is at fault, and will be named if it is ever scored.
    if plain is None or plain.parameters != behaviour.parameters:
        at_rows = replace(at_rows, anchors=anchors)
    return at_rows, behaviour


def trial_rows(z: np.ndarray, x: np.ndarray) -> tuple[Parents, Parents]:
    """Rows to trace a function at, and the first of them, which show every group in the parents."""
    spread = np.arange(len(z))[spread_rows(len(z), TRIAL_ROWS)]
    picks = [spread[:: len(spread) // 8 + 1]]  # These give continuous columns some spread.
    for column in (*z.T, x):
        if (column[spread] % 1 == 0).all():
            firsts = np.unique(column, return_index=True)[1]
            if len(firsts) <= limits.MAX_PARAMETERS:
                picks.append(firsts)
    anchors = np.unique(np.concatenate(picks))
    count = TRIAL_ROWS * (1 + len(anchors) // TRIAL_ROWS)
    trial = np.resize(np.concatenate([anchors, np.setdiff1d(spread, anchors)]), count)
    return (z[trial], x[trial]), (z[anchors], x[anchors])
