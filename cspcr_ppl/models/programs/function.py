"""A user's NumPyro function: how to call it, and what it computes at this moment."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np
import numpyro

from cspcr_ppl.models.guards import LOCK, as_model_error
from cspcr_ppl.models.programs.arguments import POPULATION, Argument, Rows, Signature, Table
from cspcr_ppl.models.programs.formulas import Formulas, array_digest, hashed, read_formulas
from cspcr_ppl.models.programs.inspector import Inspector
from cspcr_ppl.models.programs.layout import Parameter, Site
from cspcr_ppl.models.programs.recorder import Recorder
from cspcr_ppl.models.programs.tracing import Trace, blank, trace
from cspcr_ppl.models.programs.walk import Handler
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.errors import ModelError

AnyHandler = TypeVar("AnyHandler", bound=Handler)

# A prime that no other axis is likely to have, so that shapes show where the rows are.
TRIAL_ROWS = 1019
NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
SOURCES = (POPULATION, "v", "x", "z")  # in the order of a traced table's entries


@dataclass(frozen=True)
class Behaviour:
    """What one trace showed. Functions with equal digests have the same law and priors."""

    digest: str
    sites: dict[str, Site]
    parameters: dict[str, Parameter]
    prior_sites: list[str]  # the parameters, and any other site that has no value for each row
    held: list[str]  # each `numpyro.param`, which stays at its initial value
    custom_sites: set[str]
    formulas: Formulas
    symbols: list[str]  # the site of each of the trace's symbols
    scans: dict[str, int]  # by site, the scan that holds it


@dataclass(frozen=True, eq=False)
class ModelFunction:
    """`fn`, with the way to call it. It gets the roles in `integers` as integers.

    A function that needs the rows' values, as NumPy does, runs uncompiled and is traced at the
    rows `trial`. If it also counts groups in them, `anchors` has a row of each group, and goes
    with every chunk of rows so that the count stays the same.
    """

    fn: Callable[..., Any]
    signature: Signature
    arguments: list[Argument]
    vector_z: bool = False
    integers: str = ""
    trial: Table | None = None
    anchors: Table | None = None

    @property
    def subject(self) -> str:
        return f"The model of {self.signature.role!r}"

    def run(self, handler: AnyHandler, z: Any, x: Any, data: Any) -> AnyHandler:
        """Run it with the factor's own values `data` in view, as NumPyro does to score them."""
        table = self.signature.table(z, x, data)
        # The factor reads no later role, so any values will do that give the same shapes.
        for role in "zxv".partition(self.signature.role)[2]:
            rows = (self.anchors or self.trial or self.signature.stand_ins(1))[role]
            table[role] = rows[np.arange(len(z)) % len(rows)]
        return self.call(handler, table)

    def call(self, handler: AnyHandler, table: Table) -> AnyHandler:
        handler.table = table
        with LOCK, as_model_error(self.subject), handler:
            how = self.signature, self.vector_z, self.integers
            self.fn(**{given.name: given.value(table, *how) for given in self.arguments})
        return handler

    def anchored(self, z: Any, x: Any, data: Any) -> Rows:
        if self.anchors is None:
            return z, x, data
        more = self.signature.rows(self.anchors)
        z, x, data = (np.concatenate(pair) for pair in zip((z, x, data), more, strict=True))
        return z, x, data

    def _blank_table(self) -> Table:
        return {source: blank(TRIAL_ROWS, self.signature.width(source)) for source in SOURCES}

    def behaviour(self) -> Behaviour:
        """Trace the function as it is now, and refuse a model that cannot be exact."""
        table = self.trial or self._blank_table()
        n, width = table["z"].shape
        inspector = Inspector(self.signature.role, n)
        try:
            formulas = self.formulas(inspector, table)
        except ModelError as error:
            cause = error.__cause__
            if self.signature.by_population and isinstance(cause, ValueError):
                raise ModelError(
                    f"{error}\n`population` has a value for each row, so write "
                    "`effect[population]` or use `jnp.where`."
                ) from cause
            if not isinstance(cause, TypeError | IndexError) and str(n) not in str(cause):
                raise
            raise ModelError(
                f"{error}\nIt was tried on {n} rows with {width} columns of z. It must accept "
                "any number of rows, and use jax.numpy on sampled values."
            ) from cause
        inspector.check_modules()
        sites, parameters = inspector.sites, inspector.parameters
        return Behaviour(
            digest=hashed(dict(inspector.settings), formulas.digests, sites, parameters),
            sites=sites,
            parameters=parameters,
            prior_sites=[name for name in inspector.shapes if name not in sites],
            held=inspector.held,
            custom_sites=inspector.custom,
            formulas=formulas,
            symbols=inspector.symbols,
            scans={name: site.scan for name, site in sites.items() if site.scan is not None},
        )

    def site_digests(self, names: list[str], rows: Rows) -> str:
        """A digest of the distributions of some sites at these rows."""
        recorder = Recorder()
        digests = self.formulas(recorder, rows).digests
        return hashed(
            [(recorder.settings[k], digests["law"].get(k), digests["value"].get(k)) for k in names]
        )

    def site_shapes(self, rows: Rows) -> dict[str, tuple[int, ...]]:
        recorder = Recorder()
        self.formulas(recorder, rows)
        return recorder.shapes

    def observed_values(self, table: Table) -> dict[str, np.ndarray]:
        """What each site outside a scan is given by `obs=`, at these rows."""
        with LOCK, as_model_error(self.subject):
            traced = self._trace(Recorder(), table, lambda noted: noted["value"]).pruned()
            values = traced() if self.trial is not None else traced(table)
        return {name: np.asarray(arrays[0], dtype=float) for name, arrays in values.items()}

    def formulas(self, recorder: Recorder, rows: Table | Rows) -> Formulas:
        with LOCK, as_model_error(self.subject):
            traced = self._trace(recorder, rows)
            formulas = read_formulas(traced)
            if formulas.opaque and self.trial is not None:
                # Only its results can show a change in a callback.
                formulas.digests = jax.tree.map(array_digest, traced())
            return formulas

    def _trace(
        self, recorder: Recorder, rows: Table | Rows, pick: Callable[[Any], Any] = lambda all: all
    ) -> Trace:
        def record(rows: Table | Rows = rows) -> Any:
            if isinstance(rows, dict):
                self.call(recorder, rows)
            else:
                self.run(recorder, *rows)
            return pick(recorder.take_arrays())

        if self.trial is not None:
            return trace(record)
        # NumPyro's checks take a third of the time, and the kernels make them anyway.
        with numpyro.validation_enabled(False):
            return trace(record, rows)


def examine(
    function: ModelFunction, rows: Callable[[], Table | None]
) -> tuple[ModelFunction, Behaviour]:
    """Trace a function without the rows' values if it can be, and otherwise at `rows()`."""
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
    return _examine_at(function, rows()) if behaviour.formulas.opaque else (function, behaviour)


def _examine_at(function: ModelFunction, rows: Table | None) -> tuple[ModelFunction, Behaviour]:
    """Compare real rows with rows of ones, to learn whether the function counts groups."""
    signature = function.signature
    ones = signature.stand_ins(TRIAL_ROWS)
    if rows is None:
        at_ones = replace(function, trial=ones)
        return at_ones, at_ones.behaviour()
    real = {k: v for k, v in rows.items() if v.shape[1] == signature.width(k)}
    trial, anchors = trial_rows(signature.stand_ins(len(rows["z"])) | real)
    ones[POPULATION] = np.ones_like(ones[POPULATION])
    at_ones, at_rows, plain = replace(function, trial=ones), replace(function, trial=trial), None
    with suppress(ModelError), np.errstate(all="ignore"):
        plain = at_ones.behaviour()
    try:
        behaviour = at_rows.behaviour()
    except ModelError as error:
        if plain is None or error.__cause__ is None:
            raise
        return at_ones, plain  # Some row is at fault, and will be named if it is ever scored.
    if plain is None or plain.parameters != behaviour.parameters:
        at_rows = replace(at_rows, anchors=anchors)
    return at_rows, behaviour


def trial_rows(table: Table) -> tuple[Table, Table]:
    """Rows to trace a function at, and the first of them, which show every group in the table."""
    n = len(table["z"])
    spread = np.arange(n)[spread_rows(n, TRIAL_ROWS)]
    picks = [spread[:: len(spread) // 8 + 1]]  # These give continuous columns some spread.
    for column in (column for values in table.values() for column in values.T):
        if (column[spread] % 1 == 0).all():
            firsts = np.unique(column, return_index=True)[1]
            if len(firsts) <= limits.MAX_PARAMETERS:
                picks.append(firsts)
    anchors = np.unique(np.concatenate(picks))
    count = TRIAL_ROWS * (1 + len(anchors) // TRIAL_ROWS)
    trial = np.resize(np.concatenate([anchors, np.setdiff1d(spread, anchors)]), count)
    return {k: v[trial] for k, v in table.items()}, {k: v[anchors] for k, v in table.items()}
